"""The main job: a PLC behind the daemon, and what its faults look like to clients."""

import struct
from itertools import pairwise

import pytest

from support.plc import Plc
from support.processes import ROOT, Simulator, until
from support.rawca import COMM, INVALID, NORMAL, PUT_FAILED, TIMEOUT, WRITE_ALARM

IN, OUT, COMMAND, EVENT = (f"D1-J3-F0:{name}" for name in ("Var16in", "Var16out", "Cmd4", "Evt1"))


@pytest.fixture
def stand(keep, daemon, tmp_path):
    journal = tmp_path / "journal"
    ports = [word for channel in ("states", "commands", "events") for word in (f"--{channel}-port", 0)]
    plc = keep(Simulator("spss", *ports, "--journal", journal, "--event-period", "0s", "--rate", 50))
    states, commands, events = plc.expect(r":(\d+) .*:(\d+) .*:(\d+)").groups()
    server = daemon(
        (ROOT / "db/spss/stand.db").read_text(),
        f"""[ports.P0]
        driver = "spss"
        host = "127.0.0.1"
        version = "Cub_Mon_Proto"
        states = {{ port = {states}, size = 64 }}
        config = {{ size = 2 }}
        commands = {{ port = {commands}, size = 4 }}
        events = {{ port = {events}, size = 24 }}""",
    )
    client = keep(server.client())
    until(lambda: client.get(IN) == 2 and client.read(COMMAND).severity == 0)
    return plc, server, client, lambda: journal.read_text().splitlines()


@pytest.mark.parametrize(
    ("fault", "status", "cause"),
    [
        ("version", COMM, "version is"),
        ("length", COMM, "length is"),
        ("pattern", COMM, "pattern is"),
        ("clock", COMM, "clock is off"),
        ("stuck", COMM, "alive counter"),
        ("silence", TIMEOUT, "no States frame"),
        ("closed", COMM, "connection"),
    ],
)
def test_a_fault_alarms_names_its_cause_and_heals_with_no_replay(stand, fault, status, cause):
    plc, server, client, journal = stand
    assert client.put(COMMAND, 1) == NORMAL
    until(lambda: "command 4" in journal())
    plc.tell(f"fault {fault}")
    until(lambda: client.read(IN).alarm == (status, INVALID) and cause in client.cause(IN))
    assert [client.read(name).severity for name in (OUT, COMMAND, EVENT)] == [INVALID] * 3
    until(lambda: cause in client.text("D1-J3-SYSM--:PLCMyplc-FAULT"))
    assert (client.put(COMMAND, 1), client.put(OUT, 50), client.get(OUT)) == (PUT_FAILED, PUT_FAILED, 1)

    plc.tell("heal")
    until(lambda: client.read(IN).severity == client.read(COMMAND).severity == 0)
    assert client.put(OUT, 7) == NORMAL
    until(lambda: client.get(IN) == 14)
    assert journal().count("command 4") == 1 and "config 50" not in journal()
    assert server.output().count(" WARN ") <= 3 and "recovered" in server.output()


def test_frames_may_be_split_at_any_byte(stand):
    plc, _, client, _ = stand
    plc.tell("split on")
    alive = client.subscribe("D1-J3-SYSM--:PLCMyplc-ALIVEC")
    while len(alive) < 140:
        client.receive()
    assert all(later.value == earlier.value + 1 and later.severity == 0 for earlier, later in pairwise(alive))


def test_a_burst_of_events_reaches_libca_whole_and_in_order(stand, peer):
    plc, server, client, _ = stand
    plc.tell("burst 1")
    until(lambda: client.read(EVENT).severity == 0)
    code = """
result = []
note = lambda value, timestamp, **_: result.append((value, timestamp))
monitor = epics.PV("D1-J3-F0:Evt1", form="time", callback=note)
until(lambda: result)
epics.caput("D1-J3-F0:Cmd3", 1, wait=True)
until(lambda: len(result) > 1000)"""
    events = peer(server, code)
    assert len(events) == 1001
    assert all(earlier[0] != later[0] and earlier[1] < later[1] for earlier, later in pairwise(events))


@pytest.mark.parametrize("value", [40000, float("nan"), -1e12])
def test_a_value_that_does_not_fit_is_refused_and_never_wrapped(stand, value):
    _, server, client, journal = stand
    refused = server.run("put", OUT, value)
    assert refused.returncode == 1 and client.cause(OUT) in refused.stderr
    reading = client.read(OUT)
    assert (reading.value, reading.alarm) == (1, (WRITE_ALARM, INVALID))
    assert client.put(OUT, 3) == NORMAL and client.read(OUT).severity == 0
    until(lambda: journal() == ["config 1", "config 3"])


def test_simulation_mode_leaves_the_plc_and_comes_back(stand):
    _, _, client, _ = stand
    client.put(f"{IN}.SVAL", 99)
    client.put("D1-J3-SYSM--:PLCMyplc-SIM-NOPLC", 1)
    until(lambda: client.get(IN) == 99 and client.read(f"{IN}.SCAN", 0).value == ".5 second")
    client.put("D1-J3-SYSM--:PLCMyplc-SIM-NOPLC", 0)
    until(lambda: client.get(IN) == 2 and client.read(f"{IN}.SCAN", 0).value == "I/O Intr")


def test_a_reload_fires_no_command_and_changes_no_output(stand, write):
    _, server, client, journal = stand
    assert client.put(OUT, 9) == NORMAL
    text = (ROOT / "db/spss/stand.db").read_text().replace("that the PLC doubles", "to double")
    write(
        "db/main.db",
        text.replace('field(ONAM, "Fire")', 'field(ONAM, "Fire") field(PINI, "YES")').replace(
            'field(VAL, "0")', 'field(VAL, "1")'
        ),
    )
    assert server.reload()
    assert (client.get(f"{OUT}.DESC"), client.get(OUT)) == ("Value to double", 9)
    assert client.put(OUT, 10) == NORMAL
    until(lambda: client.get(IN) == 20)
    assert journal() == ["config 1", "config 9", "config 10"]


def test_literal_frames_go_through_each_record_type(keep, daemon):
    plc = keep(
        Plc(lambda _: struct.pack(">hIfB3h", -16384, 4_000_000_000, 2.5, 0b0010_0110, 1, -2, 3) + b"\x04\x02hi\0\0")
    )

    def record(kind, name, device, link, more=""):
        way = (
            f'field(OUT, "{link}")'
            if "o" in kind[1:] and kind not in ("longin", "waveform")
            else f'field(INP, "{link}") field(SCAN, "I/O Intr")'
        )
        return f"record({kind}, {name}) {{ field(DTYP, {device}) {way} {more} }}\n"

    linear = "field(LINR, LINEAR) field(EGUL, -10) field(EGUF, 10)"
    server = daemon(
        record("ai", "volts", "asynInt32", "@asyn(P_cfg 58)INT16", linear)
        + record("ai", "wide", "asynInt32", "@asyn(P_cfg 60)UINT32")
        + record("ai", "scaled", "asynFloat64", "@asyn(P_cfg 64)FLOAT32", "field(ASLO, 2) field(AOFF, 1)")
        + record("bi", "bit", "asynUInt32Digital", "@asynMask(P_cfg 68 0x20)UINT8")
        + record("mbbi", "state", "asynUInt32Digital", "@asynMask(P_cfg 68 0x06)UINT8", "field(TWVL, 3)")
        + record("waveform", "array", "asynInt16ArrayIn", "@asyn(P_cfg 69)INT16", "field(FTVL, SHORT) field(NELM, 3)")
        + record("stringin", "text", "asynOctetRead", "@asyn(P_cfg 75)STRING len=4")
        + record("ao", "set", "asynInt32", "@asyn(P_cfg 0)INT16", f"{linear} field(VAL, 10)")
        + record("longout", "count", "asynInt32", "@asyn(P_cfg 2)INT32_LE", "field(VAL, 258)")
        + record(
            "mbbo",
            "mode",
            "asynUInt32Digital",
            "@asynMask(P_cfg 6 0x30)UINT8",
            "field(ONVL, 2) field(TWVL, 7) field(VAL, 1)",
        )
        + record("bo", "flag", "asynUInt32Digital", "@asynMask(P_cfg 6 0x01)UINT8", "field(VAL, 1)"),
        plc.section(85, 7),
    )
    client = keep(server.client())
    until(lambda: client.read("text").severity == 0 and plc.received[0])
    assert client.get("volts") == pytest.approx(-5, abs=1e-3)
    assert [client.get(name) for name in ("wide", "scaled", "bit", "state", "text")] == [4e9, 6, 1, 2, "hi"]
    assert client.read("array").values == (1, -2, 3)
    block = bytes.fromhex("7fff 02010000 21")
    assert plc.received[0][:7] == block
    for name, value in [("count", 3e9), ("count", "1e3"), ("mode", 2), ("mode", 16)]:
        assert client.put(name, value) == PUT_FAILED, (name, value)
    assert (client.get("count"), client.get("mode")) == (258, 1)
    sent = len(plc.received[0])
    until(lambda: len(plc.received[0]) > sent + 14)
    assert not plc.received[0].replace(block, b"")
