"""get, put, monitor and info, against EPICS base and asynd."""

import json
import os
import re
import subprocess

import pytest

from support import processes
from support.processes import ASYND, Process, ca_environment, run

RECORDS = """
record(ao, volts) { field(VAL, 1234.5678) field(PINI, YES) field(PREC, 1) field(HIGH, 2000) field(HSV, MINOR) }
record(mbbo, mode) { field(ZRST, off) field(ONST, "slow ramp") field(VAL, 1) field(PINI, YES) }
record(waveform, trace) { field(FTVL, SHORT) field(NELM, 5) field(INP, [1, -2, 3]) }
record(waveform, note) { field(FTVL, CHAR) field(NELM, 99) }
"""


@pytest.fixture(params=["base", "asynd"])
def server(request, keep, write):
    return keep(getattr(processes, request.param)(write("tools.db", RECORDS), "note"))


def out(server, command, *arguments):
    done = server.run(command, "-w", 20, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout.rstrip("\n")


def test_get_prints_as_caget_does(server):
    assert out(server, "get", "volts", "mode", "trace").splitlines() == [
        f"{'volts':30} 1234.57",
        f"{'mode':30} slow ramp",
        "trace 3 1 -2 3",
    ]
    for flags, expected in [
        ("-e2 volts", "1.23e+03"),
        ("-f 3 volts", "1234.568"),
        ("-g8 volts", "1234.5678"),
        ("-s volts", "1234.6"),
        ("-n mode", "1"),
        ("-# 2 trace", "2 1 -2"),
    ]:
        assert out(server, "get", "-t", "-c", *flags.split()) == expected
    assert re.fullmatch(r"volts +\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{6} 1234.57 +", out(server, "get", "-a", "volts"))
    assert json.loads(out(server, "get", "--json", "trace"))["value"] == [1, -2, 3]


def test_put_writes_numbers_states_arrays_and_long_strings(server):
    assert out(server, "put", "volts", "-5").splitlines() == [f"Old : {'volts':30} 1234.57", f"New : {'volts':30} -5"]
    assert [out(server, "put", "-t", "mode", *words) for words in (["off"], ["slow", "ramp"], ["0"])] == [
        "off",
        "slow ramp",
        "off",
    ]
    assert out(server, "put", "-t", "-c", "-a", "trace", 2, 7, -8) == "2 7 -8"
    assert out(server, "put", "-t", "-S", "note", "long " * 12 + "text") == "long " * 12 + "text"
    for arguments in (["mode", "fast"], ["volts", "many"], ["volts.SEVR", 1]):
        assert server.run("put", "-w", 20, *arguments).returncode == 1


def test_monitor_prints_updates_alarms_and_the_disconnect(server, keep):
    monitor = keep(Process(ASYND, "monitor", "volts", env=ca_environment(server.port)))
    monitor.expect("1234.57")
    out(server, "put", "volts", 2500)
    monitor.expect("2500 HIGH MINOR")
    server.kill()
    monitor.expect(r"volts +\*\*\* disconnected")


def test_info_describes_the_channel(server):
    lines = [line.split(":", 1)[-1].strip() for line in out(server, "info", "trace").splitlines()]
    assert lines == ["trace", "connected", f"127.0.0.1:{server.port}", "read, write", "DBF_SHORT", "DBR_SHORT", "5"]


def test_a_link_named_caget_is_caget(server, tmp_path):
    (tmp_path / "caget").symlink_to(ASYND)
    command = [tmp_path / "caget", "-w", "20", "-t", "mode"]
    assert subprocess.check_output(command, env=os.environ | ca_environment(server.port), text=True) == "slow ramp\n"


def test_exit_status_tells_failure_from_wrong_usage():
    missing = run("get", "-w", 0.1, "nothing", port=processes.free_port())
    assert missing.returncode == 1 and "loopback only" in missing.stderr and not missing.stdout
    assert run("get").returncode == run("run").returncode == 2
