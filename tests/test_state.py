"""Saved state: restarts that disturb nothing."""

import random
import re
import shutil
import threading

import pytest

from support.plc import Plc
from support.processes import ASYND, ROOT, Server, Simulator, run, until
from support.rawca import NORMAL, STRING

STATE = '[state]\ndir = "state"\n'
RECORDS = """
record(ao, a) { field(VAL, 1) info(autosaveFields, "VAL HIGH DESC SCAN") }
record(int64out, i) { info(autosaveFields, VAL) }
record(lso, text) { field(SIZV, 99) info(autosaveFields, VAL) }
record(waveform, w) { field(FTVL, FLOAT) field(NELM, 4) info(autosaveFields, VAL) }
record(calc, c) { field(PINI, YES) info(autosaveFields, "CALC INPA") }
"""
PUTS = {
    "a.HIGH": float("inf"),
    "a": 0.1 + 0.2,
    "a.DESC": 'say "µ"',
    "a.SCAN": "3 hours",
    "i": "9007199254740993",
    "text.VAL$": b"two\nlines " * 6 + b"\0",
    "w": [0.1, -2],
    "c.INPA": "a NPP MS",
    "c.CALC": "A*10",
}


def assert_restored(client):
    assert [client.get(name) for name in ("a.HIGH", "a", "a.DESC", "c.INPA")] == [
        PUTS[name] for name in ("a.HIGH", "a", "a.DESC", "c.INPA")
    ]
    assert [client.read(name, STRING).value for name in ("a.SCAN", "i")] == ["3 hours", "9007199254740993"]
    assert (client.text("text.VAL$"), client.get("c")) == ("two\nlines " * 6, (0.1 + 0.2) * 10)
    assert client.read("w").values == pytest.approx([0.1, -2])


@pytest.fixture
def saved(daemon, tmp_path):
    with daemon(RECORDS, STATE) as server, server.client() as client:
        assert [client.put(name, value) for name, value in PUTS.items()] == [NORMAL] * len(PUTS)
    return tmp_path / "state"


def test_every_kind_of_field_comes_back_exactly(saved, daemon, keep):
    assert_restored(keep(daemon(RECORDS, STATE).client()))


def test_a_version_1_file_opens_whole(daemon, keep, tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(ROOT / "tests/fixtures/state-v1", tmp_path / "state/asynd.state")
    assert_restored(keep(daemon(RECORDS, STATE).client()))


@pytest.mark.parametrize("length", [0, 10, 150, -3])
def test_a_truncated_file_is_reported_and_kept_and_loses_nothing(saved, daemon, keep, length):
    cut = (saved / "asynd.state").read_bytes()[:length]
    (saved / "asynd.state").write_bytes(cut)
    server = daemon(RECORDS, STATE)
    assert_restored(keep(server.client()))
    assert "damaged" in server.output() and (saved / "asynd.state.damaged-1").read_bytes() == cut


@pytest.mark.parametrize("content", [b"asynd-state 2 7\nfrom the future\n", b"\xff\x00garbage"])
def test_state_that_cannot_be_read_stops_the_start_and_stays(saved, content):
    for file in saved.iterdir():
        file.write_bytes(content)
    done = run("run", saved.parent / "asynd.toml")
    assert done.returncode == 1 and "state" in done.stderr
    assert [file.read_bytes() for file in saved.iterdir()] == [content] * 2


def test_a_full_disk_fails_the_put_and_loses_no_earlier_state(saved, daemon, keep):
    with daemon(RECORDS, STATE) as server:
        before = (saved / "asynd.state").read_bytes()
        (saved / "asynd.state.new").symlink_to("/dev/full")
        refused = server.run("put", "-w", 20, "a", 5)
        assert refused.returncode == 1 and "No space left" in refused.stderr
        server.expect("cannot save the state")
        assert (saved / "asynd.state").read_bytes().count(b"\n") == before.count(b"\n")
        server.expect("saved again")
    assert keep(daemon(RECORDS, STATE).client()).get("a") == 5


def test_the_values_of_a_file_that_was_away_come_back(saved, daemon, keep):
    with daemon('record(ao, other) { info(autosaveFields, "VAL") }', STATE) as server, server.client() as client:
        assert client.put("other", 1) == NORMAL
    assert_restored(keep(daemon(RECORDS, STATE).client()))


def test_two_daemons_do_not_share_a_folder(daemon, tmp_path):
    daemon(RECORDS, STATE)
    assert "another asynd" in run("run", tmp_path / "asynd.toml").stderr


@pytest.mark.timeout(900)
def test_kill_9_at_100_moments_loses_no_completed_put_and_disturbs_no_device(keep, write, tmp_path):
    plc, journal = keep(Plc(lambda _: b"")), tmp_path / "journal"
    gateway = keep(Simulator("iqx", "--listen", "127.0.0.1:0", "--on", "--journal", journal)).expect(r"on (\S+)")[1]
    write(
        "plc.db",
        'record(longout, word) { field(DTYP, asynInt32) field(OUT, "@asyn(P_cfg 0)INT32") field(VAL, 1)'
        " info(autosaveFields, VAL) }",
    )
    source = (
        (ROOT / "config/iqx.toml").read_text().replace("127.0.0.1:60368", gateway).replace("../db", str(ROOT / "db"))
    )
    config = write(
        "asynd.toml",
        f'{source}\n{STATE}[[records]]\nfiles = "plc.db"\n{plc.section(62, 4)}',
    )
    supply, chance = "UL3IP1G:VOLTAGES", random.Random(1)
    # The value that completed last, and the one that was on its way.
    possible = {"word": [1], supply: [100]}
    with Server(ASYND, "run", config) as server, server.client() as client:
        until(lambda: client.get("UL3IP1G:STATE") == "ready" and client.put(supply, 100) == NORMAL)
        until(lambda: re.search(r"0x14 06 [1-9]", journal.read_text()) and journal.read_text().count(" 01\n") == 9)
        assert client.put(supply, 100) == NORMAL
    settled, completed = len(journal.read_text()), 0

    for _ in range(100):
        connections = len(plc.received)
        with Server(ASYND, "run", config) as server, server.client() as client:
            first = until(lambda connections=connections: plc.received[connections:] and plc.received[-1][:4])
            until(lambda client=client: client.read(supply).severity == 0)
            assert int.from_bytes(first, "big") == client.get("word") in possible["word"]
            assert any(abs(client.get(supply) - value) < 0.1 for value in possible[supply])
            possible = {name: [client.get(name)] for name in possible}
            killer = threading.Timer(chance.uniform(0, 0.25), server.process.kill)
            killer.start()
            with pytest.raises(ConnectionError):
                while True:
                    name, value = chance.choice(list(possible)), chance.randint(100, 1400)
                    possible[name].append(value)
                    if client.put(name, value) == NORMAL:
                        possible[name], completed = [value], completed + 1
            killer.join()

    later = journal.read_text()[settled:]
    assert completed > 100 and later.count("0x14 06") > 100
    assert not re.search(r" 01\n|0x14 06 0\n|violation", later)
