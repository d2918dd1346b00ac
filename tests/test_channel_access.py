"""The server's protocol and limits, and the links to other IOCs."""

import shutil
import socket
import struct
import subprocess
import sys

import pytest

from support import processes, rawca
from support.processes import ASYND, ROOT, Server, free_port, until
from support.rawca import DOUBLE, INVALID, LINK, MAJOR, NORMAL, message

EVENTS_OFF, EVENTS_ON = message(8), message(9)


def test_libca_carries_large_arrays_with_their_present_length(daemon, peer):
    server = daemon("record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 500000) }")
    code = """
import numpy
lengths = []
monitor = epics.PV("w", auto_monitor=True, callback=lambda value, **_: lengths.append(len(value)))
until(lambda: lengths)
sent = numpy.arange(300000) / 3
epics.caput("w", sent, wait=True)
same = bool((epics.caget("w", use_monitor=False) == sent).all())
epics.caput("w", [1, 2, 3], wait=True)
until(lambda: len(lengths) == 3)
result = same, lengths"""
    assert peer(server, code) == [True, [0, 300000, 3]]


def test_beacons_count_up_and_name_the_port(daemon, keep):
    repeater = keep(socket.socket(type=socket.SOCK_DGRAM))
    repeater.bind(("127.0.0.1", 0))
    repeater.settimeout(30)
    server = daemon("", env={"EPICS_CA_REPEATER_PORT": str(repeater.getsockname()[1])})
    beacons = [struct.unpack(">4HI4s", repeater.recv(64)) for _ in range(3)]
    assert beacons == [(13, 0, 13, server.port, number, b"\x7f\0\0\1") for number in range(3)]


def test_a_search_is_answered_only_for_a_name_that_is_there(daemon):
    server = daemon("record(ai, a) { alias(b) }")
    assert until(lambda: rawca.search(server.port, "b.EGU")) == server.port
    assert not any(rawca.search(server.port, name, seconds=0.1) for name in ("c", "a.NONE", "a.VAL$"))


def test_several_servers_share_a_port_and_are_found_by_broadcast(tmp_path):
    script = """
import os, subprocess, sys
from pathlib import Path
from support.processes import *
for command in ("link set lo up", "link add one type veth peer name two",
                "addr add 10.9.0.1/24 brd + dev one", "link set one up", "link set two up"):
    subprocess.run(["ip", *command.split()], check=True)
for name in [name for name in os.environ if name.startswith("EPICS_CA")]: del os.environ[name]
def servers(prefix, **env):
    for name in (prefix + "1", prefix + "2"): Path(name).write_text(f"record(ai, {name}) {{ field(VAL, {name[1]}) }}")
    return [Server(ASYND, "run", "-d", prefix + digit, port=5064, env=env) for digit in "12"]
one, two = servers("a")
with one, two:
    assert run("get", "-t", "-w", 20, "a1", "a2", port=5064).stdout.split() == ["1", "2"]
    assert not rawca.search(5064, "a1", "10.9.0.1", 0.2) and not rawca.search(5064, "a2", "10.9.0.1", 0.2)
import epicscorelibs.path.pyepics, epics
for prefix, env in [("b", {"EPICS_CA_AUTO_ADDR_LIST": "YES"}), ("c", {"EPICS_CAS_INTF_ADDR_LIST": "10.9.0.1"})]:
    one, two = servers(prefix, **env)
    with one, two: assert [epics.caget(prefix + digit, connection_timeout=20) for digit in "12"] == [1, 2]
"""
    isolated = ["unshare", "--net", "--map-root-user"]
    probe = [*isolated, "ip", "link", "add", "one", "type", "veth"]
    if not shutil.which("ip") or subprocess.run(probe, capture_output=True, check=False).returncode:
        pytest.skip("needs network namespaces and iproute2")
    command = [*isolated, "env", f"PYTHONPATH={ROOT / 'tests'}", f"ASYND={ASYND}", sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_flow_control_holds_updates_and_loses_none(daemon, keep):
    client = keep(daemon("record(ao, a)").client())
    updates = client.subscribe("a")
    client.send(EVENTS_OFF)
    assert all(client.put("a", value) == NORMAL for value in range(1, 101))
    assert len(updates) == 1
    client.send(EVENTS_ON)
    client.drain()
    assert [update.value for update in updates] == list(range(101))


def test_a_stalled_client_gets_the_last_value_and_slows_nobody(daemon, keep):
    server = daemon("record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 20000) }")
    stalled, other = keep(server.client()), keep(server.client())
    missed, seen = stalled.subscribe("w", DOUBLE), other.subscribe("w", DOUBLE)
    stalled.drain()
    before = server.resident_bytes()
    assert all(other.put("w", [value] * 20000) == NORMAL for value in range(1, 401))
    assert len(seen) == 401 and server.resident_bytes() - before < 20e6
    while not missed[-1].values or missed[-1].value != 400:
        stalled.receive()
    assert len(missed) < 300 and server.metric("ca_dropped_updates_total") > 0


def test_a_client_that_floods_and_never_reads_is_slowed(daemon, keep):
    server = daemon("record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 1000) }")
    flooder, other = keep(server.client()), keep(server.client())
    requests = message(15, DOUBLE, 1000, flooder.channel("w").server_number) * 4096
    before = server.resident_bytes()
    flooder.socket.settimeout(1)
    with pytest.raises(TimeoutError):
        for _ in range(2000):
            flooder.send(requests)
    assert other.put("w", [1]) == NORMAL and server.resident_bytes() - before < 20e6


@pytest.mark.parametrize(
    "nonsense",
    [
        b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n",
        message(999),
        message(15, DOUBLE, 1, 12345),
        message(4, DOUBLE, 1000, 0, 0, bytes(8)),
        message(4, 99, 1, 0, 0, bytes(8)),
        message(1, DOUBLE, 1, 0, 0),
        struct.pack(">4H4I", 4, 0xFFFF, DOUBLE, 0, 0, 0, 0xFFFFFFF0, 1),
    ],
    ids=["text", "command", "channel", "short put", "type", "no mask", "size"],
)
def test_nonsense_drops_its_sender_and_writes_nothing(daemon, keep, nonsense):
    server = daemon("record(ao, a) { field(VAL, 5) }")
    sender, other = keep(server.client()), keep(server.client())
    sender.open("a")
    sender.send(nonsense)
    with pytest.raises(ConnectionError):
        sender.drain()
    assert other.get("a") == 5
    server.expect("client dropped")


def test_clients_channels_and_subscriptions_have_limits(daemon, keep):
    server = daemon("record(ao, a)", "[ca]\nmax_clients = 1\nmax_channels = 2\nmax_subscriptions = 3")
    client = keep(server.client())
    assert [client.channel(name).state for name in ("a", "a.EGU", "a.DESC")] == ["open", "open", "missing"]
    monitors = [client.subscribe("a") for _ in range(4)]
    client.drain()
    assert [len(updates) for updates in monitors] == [1, 1, 1, 0] and client.channel("a").errors
    with pytest.raises(ConnectionError):
        keep(server.client()).drain()
    client.close()
    until(lambda: server.metric("ca_clients") == server.metric("ca_channels") == server.metric("ca_subscriptions") == 0)


def test_a_waiting_put_of_a_client_that_has_gone_is_never_carried_out(daemon, keep):
    server = daemon("record(calcout, c) { field(CALC, A) field(ODLY, 2) }")
    stays, leaves = keep(server.client()), keep(server.client())
    first = stays.start_put("c.A", 1)
    stays.drain()
    assert not leaves.is_answered(leaves.start_put("c.A", 2))
    leaves.close()
    assert stays.answer(first).code == stays.put("c.B", 0) == NORMAL and stays.get("c.A") == 1


@pytest.mark.parametrize("other", [processes.base, processes.asynd], ids=["base", "asynd"])
def test_links_reach_another_ioc_alarm_while_it_is_gone_and_replay_nothing(daemon, keep, write, other):
    port = free_port()
    theirs = write(
        "theirs.db",
        """record(ao, far) { field(VAL, 1) field(PINI, YES) field(HIHI, 5) field(HHSV, MAJOR) }
           record(mbbo, mode) { field(ONST, run) field(VAL, 1) field(PINI, YES) }
           record(waveform, trace) { field(FTVL, LONG) field(NELM, 9) field(INP, [4, 5]) }""",
    )
    server = daemon(
        """record(ai, follows) { field(INP, "far CP MS") } record(ao, sets) { field(OUT, far) }
           record(stringin, word) { field(INP, "mode CP") }
           record(waveform, copy) { field(FTVL, DOUBLE) field(NELM, 9) field(INP, "trace CP") }""",
        env={"EPICS_CA_ADDR_LIST": f"127.0.0.1:{port}"},
    )
    client = keep(server.client())
    with other(theirs, "far", port):
        until(
            lambda: client.get("follows") == 1 and client.get("word") == "run" and client.read("copy").values == (4, 5)
        )
        until(lambda: client.put("sets", 7) and client.read("sets").severity == 0)
        until(lambda: client.get("follows") == 7 and client.read("follows").alarm == (LINK, MAJOR))
    until(lambda: client.read("follows").alarm == (LINK, INVALID))
    until(lambda: client.put("sets", 9) and client.read("sets").alarm == (LINK, INVALID))
    with other(theirs, "far", port) as again, again.client() as direct:
        updates = direct.subscribe("far")
        until(lambda: client.read("follows").severity == 0)
        until(lambda: client.put("sets", 2) and direct.get("far") == 2)
        assert {update.value for update in updates} <= {1, 2}


def test_any_period_is_scanned(keep, write):
    database = write("a.db", 'record(calc, "$(P)c") { field(SCAN, "$(SCAN)") field(CALC, "VAL+1") }')
    server = keep(
        Server(ASYND, "run", "-m", "P=a:,SCAN=50 Hz", "-d", database, "-m", "P=b:,SCAN=.02 second", "-d", database)
    )
    client = keep(server.client())
    updates = client.subscribe("b:c")
    while len(updates) < 30:
        client.receive()
    assert client.get("a:c") >= 30 and updates[-1].time - updates[1].time > 0.02 * 20
