"""One installation with all six drivers, for the endurance run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from support.processes import ROOT, free_port


@dataclass
class Device:
    name: str
    simulator: list[object]
    # An input that must be invalid while the device is away.
    witness: str
    # A put that the device must carry out at most once, and the journal's line for it.
    command: str
    value: Any
    line: str


RECORDS = """
record(longin, can:fan) { field(DTYP, asynInt32) field(INP, "@asyn(CAN 0x304)UINT8") field(SCAN, ".2 second") }
record(longout, can:set) { field(DTYP, asynInt32) field(OUT, "@asyn(CAN 0x100)UINT8") }
record(longin, stream:fan) { field(DTYP, stream) field(INP, "@fan.proto get LINE") field(SCAN, ".2 second") }
record(longout, stream:set) { field(DTYP, stream) field(OUT, "@fan.proto set LINE") }
record("*", "MFU:TEXTS") { field(SCAN, "1 second") }
record(calc, r0) { field(SCAN, ".01 second") field(CALC, "VAL+1") field(FLNK, history) }
record(compress, history) { field(INP, r0) field(ALG, "Circular Buffer") field(NSAM, 10000) }
"""
PROTOCOL = """Terminator = LF; ReplyTimeout = 300; ExtraInput = Ignore;
get { out "SEND 304 0 1 8"; in "RECV %*x 304 %*x %x"; }
set { out "SEND 100 0 0 1 %x"; in "RECV"; }
"""


def install(folder: Path) -> list[Device]:
    """Writes asynd.toml and its files."""
    states, commands, events, can, router, unit, gateway = (free_port() for _ in range(7))

    def example(name: str, replacements: dict[str, str]) -> str:
        text = (ROOT / f"config/{name}.toml").read_text().replace("../db", str(ROOT / "db"))
        for old, new in replacements.items():
            text = text.replace(old, new)
        return text

    (folder / "db").mkdir()
    (folder / "db/main.db").write_text(RECORDS)
    (folder / "fan.proto").write_text(PROTOCOL)
    ports = {"port = 2000": f"port = {states}", "port = 2001": f"port = {commands}", "port = 2002": f"port = {events}"}
    parts = [
        '[http]\nlisten = "127.0.0.1:0"\n[state]\ndir = "state"',
        example("spss", ports),
        example("c2pak", {":4000": f":{router}"}),
        example("usi", {"/dev/ttyUSB0": f"127.0.0.1:{unit}"}),
        example("iqx", {":60368": f":{gateway}"}),
        f'[ports.CAN]\ndriver = "can"\nendpoint = "127.0.0.1:{can}"',
        f'[ports.LINE]\ndriver = "stream"\nendpoint = "{folder}/line"',
        '[[records]]\nfiles = "db/*.db"',
    ]
    (folder / "asynd.toml").write_text("\n".join(parts))
    plc: list[object] = ["spss", "--states-port", states, "--commands-port", commands, "--events-port", events]
    table = (ROOT / "db/usi/example.txt").read_bytes()
    return [
        Device("spss", plc, "D1-J3-F0:Var16in", "D1-J3-F0:Cmd4", 1, "command 4"),
        Device("can", ["can", "--listen", f"127.0.0.1:{can}"], "can:fan", "can:set", 7, "SEND 100"),
        Device("stream", ["can", "--link", folder / "line"], "stream:fan", "stream:set", 7, "SEND 100"),
        Device(
            "c2pak",
            ["c2pak", "--listen", f"127.0.0.1:{router}", "--powered"],
            "ELSA:QF:Current",
            "ELSA:QF:Breaker",
            1,
            "mcb_on",
        ),
        Device("usi", ["usi", "--listen", f"127.0.0.1:{unit}"], "MFU:TEXTS", "MFU:TEXTS_SET", table, "\n"),
        Device(
            "iqx",
            ["iqx", "--listen", f"127.0.0.1:{gateway}", "--on"],
            "UL3IP1G:VOLTAGEI",
            "UL3IP1G:RESET",
            1,
            "0x14 01\n",
        ),
    ]
