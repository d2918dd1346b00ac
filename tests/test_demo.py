"""The demo, as a new user tries it, with clients that others wrote."""

import re
import time
from itertools import pairwise

from support.processes import ASYND, ROOT, Process, ca_environment, until
from support.rawca import INVALID, NORMAL, STRING, WRITE_ALARM


def assert_events_alternate(events):
    """Each is a name, a value and a time stamp."""
    one, two = ({time: value for name, value, time in events if name.endswith(digit)} for digit in "12")
    shared = sorted(one.keys() & two.keys())
    assert len(shared) >= 3
    assert all(one[time] != two[time] for time in shared)
    assert all(one[earlier] != one[later] for earlier, later in pairwise(shared))
    # The PLC's clock counts milliseconds, and the daemon's nanoseconds.
    assert all(abs(stamp * 1000 - round(stamp * 1000)) < 0.002 and abs(stamp - time.time()) < 120 for stamp in shared)


def test_pyepics_reaches_the_plc(demo, peer):
    code = """
until(lambda: epics.PV("D1-J3-F0:Evt1").get_timevars()["severity"] == 0)
epics.caput("D1-J3-F0:Var16out", 21, wait=True)
until(lambda: epics.caget("D1-J3-F0:Var16in") == 42)
result = []
note = lambda pvname, value, timestamp, **_: result.append((pvname, value, timestamp))
monitors = [epics.PV(f"D1-J3-F0:Evt{n}", form="time", callback=note) for n in (1, 2)]
until(lambda: len(result) >= 10)"""
    assert_events_alternate(peer(demo, code))


def test_caproto_reaches_the_plc(demo, peer):
    code = """
from caproto.threading.client import Context
names = [f"D1-J3-F0:{name}" for name in ("Var16out", "Var16in", "Evt1", "Evt2")]
out, back, *events = Context().get_pvs(*names, timeout=30)
until(lambda: events[0].read(data_type="time").metadata.severity == 0)
out.write([21], wait=True)
until(lambda: back.read().data[0] == 42)
result = []
def note(subscription, reply): result.append((subscription.pv.name, int(reply.data[0]), reply.metadata.timestamp))
for event in events: event.subscribe(data_type="time").add_callback(note)
until(lambda: len(result) >= 10)"""
    assert_events_alternate(peer(demo, code))


def test_the_three_commands_that_the_demo_prints_work(demo, keep):
    demo.expect("Ctrl-C")
    put, get, monitor = (line.split() for line in re.findall(r"asynd ((?:put|get|monitor) .*)", demo.output()))
    until(lambda: demo.run(*put).returncode == 0)
    until(lambda: demo.run(*get).stdout.split() == ["D1-J3-F0:Var16in", "42"])
    keep(Process(ASYND, *monitor, env=ca_environment(demo.port))).expect(r"Evt2 +\d{4}-\d\d-\d\d [\d:.]+ On")


def test_every_port_of_the_demo_comes_up_with_no_warning(demo):
    until(lambda: all(port["connected"] for port in demo.json("/api/ports")))
    assert {port["driver"] for port in demo.json("/api/ports")} == {"spss", "can", "stream", "c2pak", "usi", "iqx"}
    assert "warning" not in demo.output()
    assert demo.terminate() == 0


def test_the_crate_switches_off_and_its_fans_stop(demo):
    with demo.client() as client:
        until(lambda: client.get("CRATE1:FAN1") == 0x83)
        assert client.put("CRATE1:POWER", "Off") == NORMAL
        until(lambda: client.get("CRATE1:FAN1") == 0)


def test_a_refusal_by_an_instrument_fails_the_put_and_brings_the_value_back(demo):
    with demo.client() as client:
        assert client.put("SUPPLY:Output", "On") == NORMAL
        assert client.put("SUPPLY:VoltageSet", 5) == NORMAL
        until(lambda: client.get("SUPPLY:Voltage") == 5 and client.get("SUPPLY:Current") > 0)
        refused = demo.run("put", "SUPPLY:VoltageSet", 31)
        assert refused.returncode == 1 and "ERR" in refused.stderr
        reading = client.read("SUPPLY:VoltageSet")
        assert (reading.value, reading.severity) == (5, INVALID)
        assert client.get("SUPPLY:ErrorText") != "none"


def test_a_ramp_loads_and_plays_and_an_illegal_one_leaves_it_playing(demo):
    with demo.client() as client:
        until(lambda: client.read("ELSA:DIPOLE:Current").severity == 0)
        loaded = demo.run("ramp", "load", ROOT / "db/c2pak/dipole-cycle.csv", "ELSA:DIPOLE")
        assert loaded.returncode == 0, loaded.stderr
        until(lambda: client.get("ELSA:DIPOLE:Current") > 2500)
        assert client.put("ELSA:DIPOLE:Ramp", [0, 100, 0.001, 3000]) != NORMAL
        assert client.read("ELSA:DIPOLE:Ramp").alarm == (WRITE_ALARM, INVALID)
        until(lambda: client.get("ELSA:DIPOLE:Current") < 1500)
        until(lambda: client.get("ELSA:DIPOLE:Current") > 2500)


def test_interlock_texts_are_read_changed_and_written_through_the_daemon(demo, write, tmp_path):
    with demo.client() as client:
        until(lambda: client.read("MFU:TEXT:1:1:3").severity == 0)
        table = demo.run("interlocks", "read", "--pv", "MFU").stdout
        changed = write("new.txt", table.replace(client.text("MFU:TEXT:1:1:3.VAL$"), "Tür offen", 1))
        written = demo.run("interlocks", "write", changed, "--pv", "MFU", "--backup", tmp_path / "old.txt")
        assert written.returncode == 0, written.stderr
        assert (tmp_path / "old.txt").read_text() == table
        until(lambda: client.text("MFU:TEXT:1:1:3.VAL$") == "Tür offen")


def test_the_protection_loop_lowers_the_cathode(demo):
    with demo.client() as client:
        until(lambda: all(client.read(f"UL3IP1{device}:STATE", STRING).value == "ready" for device in "BK"))
        for name, value in [("B:THRSHOLD", 0.8), ("K:CURRCTRL", 1), ("B:VOLTAGES", 2000), ("K:VOLTAGES", 8)]:
            assert client.put(f"UL3IP1{name}", value) == NORMAL, client.cause(f"UL3IP1{name}")
        until(lambda: client.get("UL3IP1K:VOLTAGES") < 7.95, seconds=90)
        assert client.put("UL3:EMERGENCY", 1) == NORMAL
        until(lambda: client.get("UL3IP1K:VOLTAGES") == 0 and client.get("UL3IP1B:VOLTAGEI") < 100)
