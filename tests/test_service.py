"""What an administrator relies on: systemd, reload, access rules and the HTTP interface."""

import json
import shutil
import socket
import subprocess
import urllib.error
import urllib.request

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from support import rawca
from support.plc import Plc
from support.processes import ASYND, ROOT, Process, Server, run, until
from support.rawca import NO_READ_ACCESS, NO_WRITE_ACCESS, NORMAL

COUNTER = 'record(calc, counter) { field(SCAN, ".01 second") field(CALC, "VAL+1") }\n'
OUTPUT = (
    'record(longout, hv) { field(DTYP, asynInt32) field(OUT, "@asyn(P_cfg 0)UINT8") field(VAL, 1) field(ASG, HV) }\n'
)
ACCESS = '[ca]\naccess = "site.acf"\n'


@pytest.fixture
def plc(keep):
    return keep(Plc(lambda _: b""))


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_unit_passes_systemd_analyze(write):
    text = (ROOT / "config/asynd.service").read_text().replace("/usr/bin/asynd", ASYND)
    done = subprocess.run(
        ["systemd-analyze", "verify", "--man=no", write("asynd.service", text)],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0 and "asynd.service" not in done.stdout + done.stderr, done.stderr


def test_systemd_hears_ready_watchdog_status_reloading_and_stopping(daemon, keep, plc):
    manager = keep(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind("")
    manager.settimeout(30)
    server = daemon(COUNTER, plc.section(62, 1), env={"NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()})

    def hear(*wanted):
        heard = ""
        while not all(text in heard for text in wanted):
            heard += manager.recv(4096).decode()

    hear("READY=1", "WATCHDOG=1", "STATUS=1 records, 1 of 1 ports connected")
    assert server.reload()
    hear("RELOADING=1", "READY=1")
    server.process.terminate()
    hear("STOPPING=1")


def test_sigterm_saves_exits_0_and_changes_no_output(daemon, keep, plc):
    records = OUTPUT + 'record(ao, a) { info(autosaveFields, "VAL") }'
    sections = '[state]\ndir = "state"\n' + plc.section(62, 1)
    server = daemon(records, sections)
    client = keep(server.client())
    until(lambda: plc.received and plc.received[0])
    client.start_put("a", 8, completion=False)
    client.drain()
    assert server.terminate() == 0 and set(plc.received[0]) == {1}
    assert keep(daemon(records, sections).client()).get("a") == 8


def test_logs_can_be_json(keep, write):
    server = keep(Server(ASYND, "--log-format", "json", "run", "-d", write("a.db", "record(ao, a)")))
    keep(server.client("ann")).put("a", 2.5)
    server.expect('"write"')
    line = json.loads(server.output().splitlines()[-1])
    assert [line[key] for key in ("channel", "user", "host", "old", "new")] == ["a.VAL", "ann", "127.0.0.1", "0", "2.5"]


def test_a_dropped_in_file_appears_while_libca_misses_nothing(daemon, peer, tmp_path):
    server = daemon(COUNTER)
    code = f"""
import os, signal
result = []
monitor = epics.PV("counter", callback=lambda value, **_: result.append(value))
until(lambda: len(result) > 5)
for number in range(5):
    text = f'record(calc, new{{number}}) {{{{ field(INPA, "counter CP") field(CALC, A) }}}}'
    Path("{tmp_path}", "db", f"{{number}}.db").write_text(text)
    os.kill({server.process.pid}, signal.SIGHUP)
    until(lambda: epics.caget(f"new{{number}}", connection_timeout=20))"""
    values = peer(server, code)
    assert [value - values[0] for value in values] == list(range(len(values)))


def test_a_reload_keeps_changes_and_removes(daemon, keep, write):
    same = 'record(ao, same) { field(VAL, 1) field(PINI, YES) field(OUT, "moved PP") }\n'
    server = daemon(same + "record(ao, changed) record(ao, moved) record(ao, gone) record(ao, retyped)")
    client = keep(server.client())
    assert all(client.put(name, 5) == NORMAL for name in ("same", "changed", "gone", "retyped", "same.HOPR"))
    updates = client.subscribe("changed")
    write(
        "db/main.db",
        "record(ao, moved) record(ao, changed) { field(EGU, V) field(VAL, 2) } record(bo, retyped)\n" + same,
    )
    assert server.reload() and "added=1 changed=1 removed=2" in server.output()
    until(lambda: client.drain() or client.channel("gone").state == client.channel("retyped").state == "disconnected")
    assert [client.get(name) for name in ("same", "same.HOPR", "changed", "changed.EGU")] == [5, 5, 5, "V"]
    assert client.put("changed", 6) == client.put("same", 7) == NORMAL
    assert (updates[-1].value, client.get("moved")) == (6, 7)


def test_a_follower_whose_source_a_reload_removes_is_invalid(daemon, keep, write):
    follower = 'record(ai, copy) { field(INP, "counter CP") }'
    server = daemon(COUNTER + follower)
    client = keep(server.client())
    until(lambda: client.get("copy") > 0)
    write("db/main.db", follower)
    assert server.reload()
    until(lambda: client.read("copy").alarm == (rawca.LINK, rawca.INVALID))


def test_a_broken_file_changes_nothing_and_is_reported(daemon, keep, write):
    server = daemon(COUNTER)
    write("db/good.db", "record(ai, new)")
    broken = write("db/broken.db", "\nrecord(ai, b) { field(NOPE, 1) }")
    assert not server.reload() and "broken.db:2" in server.output()
    assert keep(server.client()).channel("new").state == "missing"
    assert "broken.db:2" in server.json("/api/status")["problems"][0]["cause"] and server.metric("reload_failed") == 1
    broken.unlink()
    assert server.reload() and server.json("/health")["healthy"]


def test_a_changed_port_needs_a_restart_and_stays_connected(daemon, plc, tmp_path):
    server = daemon(OUTPUT, plc.section(62, 1))
    until(lambda: plc.received)
    config = tmp_path / "asynd.toml"
    config.write_text(config.read_text().replace('"V1"', '"V2"'))
    assert server.reload() and "port P has changed, which needs a restart" in server.output()
    assert server.json("/api/ports")[0]["connected"] and len(plc.received) == 1


def test_access_rules_judge_user_address_and_condition(daemon, keep, write, plc):
    write(
        "site.acf",
        """UAG(ops) { ann } HAG(room) { localhost }
           ASG(DEFAULT) { RULE(1, WRITE) }
           ASG(HV) { INPA(key) RULE(1, READ) RULE(0, WRITE) { UAG(ops) HAG(room) CALC("A=1") } }
           ASG(SECRET) { RULE(1, READ) { UAG(ops) } }""",
    )
    server = daemon(OUTPUT + "record(bo, key) record(ai, secret) { field(ASG, SECRET) }", ACCESS + plc.section(62, 1))
    ann, bob = keep(server.client("ann")), keep(server.client("bob"))
    elsewhere = keep(rawca.Client(server.port, "ann", source="127.0.0.2", host="localhost"))
    until(lambda: plc.received and plc.received[0])
    assert ann.channel("hv").rights == 1 and ann.put("hv", 2) == NO_WRITE_ACCESS
    bob.put("key", 1)
    until(lambda: ann.drain() or ann.channel("hv").rights == 3)
    assert [bob.put("hv", 3), elsewhere.put("hv", 4), ann.put("hv.ASG", "DEFAULT")] == [NO_WRITE_ACCESS] * 3
    bob.start_put("hv", 5, completion=False)
    bob.drain()
    assert ann.put("hv", 6) == NORMAL
    until(lambda: 6 in plc.received[0])
    assert set(plc.received[0]) == {1, 6}
    server.expect('write channel="hv.VAL" user="ann" host=127.0.0.1 old="1" new="6"')
    assert server.output().count("write denied") == server.metric("ca_denied_writes_total") == 5
    assert (ann.read("secret").code, bob.read("secret").code) == (NORMAL, NO_READ_ACCESS)
    assert [record["name"] for record in server.json("/api/records")["records"]] == ["hv", "key"]

    write("site.acf", "ASG(DEFAULT) { RULE(1, READ) }")
    assert server.reload()
    until(lambda: ann.drain() or ann.channel("hv").rights == 1)


def test_libca_is_told_its_rights(daemon, write, peer):
    write("site.acf", "ASG(DEFAULT) { RULE(1, READ) } ASG(OPEN) { RULE(1, WRITE) }")
    server = daemon("record(ao, a) record(ao, b) { field(ASG, OPEN) }", ACCESS)
    assert peer(server, "result = [epics.get_pv(name, connect=True, timeout=20).access for name in 'ab']") == [
        "read-only",
        "read/write",
    ]


@pytest.mark.parametrize(
    "rules", [None, "", "ASG(DEFAULT) { RULE(1, WRITE) { UAG(nobody) } }", 'ASG(A) { RULE(1, WRITE) { CALC("A+") } }']
)
def test_a_rule_file_that_does_not_load_stops_the_start(write, rules):
    if rules is not None:
        write("site.acf", rules)
    done = run("run", write("a.toml", ACCESS))
    assert done.returncode == 1 and "site.acf" in done.stderr


def test_a_stopped_device_shows_in_ports_health_and_metrics(daemon):
    with Plc(lambda _: b"") as plc:
        server = daemon(OUTPUT + COUNTER, plc.section(62, 1))
        until(lambda: server.metric("port_connected") == 1)
        assert server.json("/health") == {"healthy": True, "problems": []}
    until(lambda: "connection" in run("ports", "--url", server.url).stdout)
    families = {family.name: family.samples for family in text_string_to_metric_families(server.fetch("/metrics"))}
    assert "connection" in families["asynd_port_fault"][0].labels["cause"]
    assert families["asynd_port_connected"][0].value == 0 and families["asynd_scans"][0].value > 0
    assert {"asynd_scan_overruns", "asynd_ca_clients", "asynd_ca_dropped_updates"} <= families.keys()
    with pytest.raises(urllib.error.HTTPError, match="503"):
        server.fetch("/health")
    assert "COMM INVALID connection" in run("list", "--alarm", "--url", server.url).stdout


def test_list_and_trace_read_the_http_interface(daemon, keep, plc):
    server = daemon(
        OUTPUT + "".join(f"record(ai, r{n}) {{ field(VAL, {n}) }}" for n in range(12_000)), plc.section(62, 1)
    )
    listed = run("list", "r*", "--url", server.url).stdout.splitlines()
    assert [line.split()[:2] for line in listed] == [[f"r{n}", str(n)] for n in range(12_000)]
    assert server.json("/api/records/hv")["fields"]["OUT"] == "@asyn(P_cfg 0)UINT8"
    keep(Process(ASYND, "trace", "P", "--url", server.url)).expect(r"received .*States.*\| 02 f0 80 00 00 3e")
    assert "did you mean `P`?" in run("trace", "Q", "--url", server.url).stderr


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_http_only_reads(daemon, method):
    request = urllib.request.Request(daemon("record(ao, a)").url + "/api/records/a", b"1", method=method)
    with pytest.raises(urllib.error.HTTPError, match="405"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
