"""Interlock texts through the daemon, at their largest."""

from support.plc import Plc
from support.processes import ROOT, Simulator, run, until


def test_the_largest_interlock_table_goes_through_the_daemon_while_other_ports_go_on(keep, daemon, write, tmp_path):
    large, line = tmp_path / "large", tmp_path / "line"
    keep(Simulator("usi", "--largest", "--link", large))
    keep(Simulator("usi", "--link", line))
    plc = keep(Plc(lambda number: (number % 30000).to_bytes(2, "big")))
    server = daemon(
        (ROOT / "db/usi/interlocks.template").read_text().replace("$(P)", "MFU").replace("$(PORT)", "MFU")
        + 'record(longin, frame) { field(DTYP, asynInt32) field(INP, "@asyn(P_cfg 58)INT16") field(SCAN, "I/O Intr") }',
        f'[ports.MFU]\ndriver = "usi"\nendpoint = "{line}"\n' + plc.section(64),
    )
    client = keep(server.client())
    until(lambda: client.read("frame").severity == 0)
    frames = client.subscribe("frame")
    table = write("table.txt", run("interlocks", "read", "--endpoint", large).stdout)
    written = server.run("interlocks", "write", table, "--pv", "MFU", "--backup", tmp_path / "backup.txt")
    assert written.returncode == 0, written.stderr
    assert client.get("MFU:COUNT") == 88 * 255
    assert server.run("interlocks", "read", "--pv", "MFU").stdout == table.read_text()
    client.drain()
    assert [frame.value - frames[0].value for frame in frames] == list(range(len(frames))) and len(frames) > 1
