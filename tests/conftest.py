import json
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from support.processes import ASYND, Server, ca_environment

HTTP = '[http]\nlisten = "127.0.0.1:0"\n'


@pytest.fixture
def keep():
    """Ends what it is given when the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture
def daemon(keep, write):
    """Starts asynd on these records, in db/main.db, with these further sections."""

    def daemon(records, sections="", **options):
        write("db/main.db", records)
        config = write("asynd.toml", f'{sections}\n{HTTP}[[records]]\nfiles = "db/*.db"\n')
        return keep(Server(ASYND, "run", config, **options))

    return daemon


@pytest.fixture
def demo(keep, tmp_path):
    return keep(Server(ASYND, "demo", "--http-port", 0, cwd=tmp_path, env={"TMPDIR": str(tmp_path)}))


@pytest.fixture
def peer():
    """Runs Python with pyepics on libca in a process of its own, and gives the value of its `result`."""

    def peer(server, code):
        start = "import json, epicscorelibs.path.pyepics, epics\nfrom support.processes import *\n"
        environment = os.environ | ca_environment(server.port) | {"PYTHONPATH": os.path.dirname(__file__)}
        command = [sys.executable, "-c", f"{start}{code}\nprint(json.dumps(result))"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120, check=False)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return peer
