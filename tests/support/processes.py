"""Starts asynd, its simulators and EPICS base, all on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

from . import rawca

ROOT = Path(__file__).resolve().parents[2]
ASYND = str(Path(os.environ.get("ASYND", ROOT / "target/release/asynd")).resolve())
PATIENCE = 30.0
T = TypeVar("T")

# EPICS tools broadcast unless they are told not to.
LOOPBACK = {
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CA_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
    "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
    "EPICS_CA_MAX_ARRAY_BYTES": "10000000",
    "EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO",
}
os.environ.update(LOOPBACK)

_BASE = "import sys; from epicscorelibs.ioc import start_ioc; start_ioc(sys.argv[1], sys.argv[2]); sys.stdin.read()"
_given_ports: set[int] = set()


def free_port() -> int:
    """Free for TCP and UDP, and below the range from which the kernel picks."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2), "big") % 20_000
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _given_ports:
            _given_ports.add(port)
            return port


def until(condition: Callable[[], T | None], seconds: float = PATIENCE, pause: float = 0.01) -> T:
    """Waits for a true result, and gives it."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"not true within {seconds} s")
        time.sleep(pause)
    return result


def ca_environment(port: int) -> dict[str, str]:
    return {"EPICS_CA_SERVER_PORT": str(port), "EPICS_CAS_SERVER_PORT": str(port)}


def run(*arguments: object, port: int = 1, cwd: Path | None = None) -> subprocess.CompletedProcess[str]:
    """One asynd command, as a client of the server on this port."""
    command = [ASYND, *map(str, arguments)]
    environment = os.environ | ca_environment(port)
    return subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=120, check=False)


class Process:
    def __init__(self, *command: object, env: dict[str, str] | None = None, cwd: Path | None = None) -> None:
        self._log = tempfile.NamedTemporaryFile("ab")
        self.begun = time.monotonic()
        self.process = subprocess.Popen(
            list(map(str, command)),
            env=os.environ | (env or {}),
            cwd=cwd,
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
        )

    def output(self) -> str:
        return Path(self._log.name).read_text(errors="replace")

    def expect(self, pattern: str, times: int = 1) -> re.Match[str]:
        """Waits until the output has matched this often."""
        try:
            return until(lambda: list(re.finditer(pattern, self.output()))[times - 1 :])[0]
        except TimeoutError:
            raise TimeoutError(f"no {pattern!r} in:\n{self.output()[-3000:]}") from None

    def tell(self, line: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{line}\n".encode())
        self.process.stdin.flush()

    def _statistics(self) -> list[str]:
        return Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()

    def state(self) -> str:
        return self._statistics()[0]

    def cpu_seconds(self) -> float:
        fields = self._statistics()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def terminate(self) -> int:
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


class Simulator(Process):
    def __init__(self, device: str, *flags: object) -> None:
        super().__init__(ASYND, "sim", device, *flags)
        self.expect(r"\n")


class Server(Process):
    """A Channel Access server that has come up far enough to serve `ready`, or to say that it has started."""

    def __init__(
        self,
        *command: object,
        ready: str = "",
        port: int = 0,
        env: dict[str, str] | None = None,
        cwd: Path | None = None,
    ) -> None:
        self.port = port or free_port()
        super().__init__(*command, env=ca_environment(self.port) | (env or {}), cwd=cwd)

        def is_up() -> bool:
            if self.process.poll() is not None:
                raise RuntimeError(f"the server ended:\n{self.output()[-3000:]}")
            return bool(rawca.search(self.port, ready) if ready else re.search(r"\bstarted\b", self.output()))

        try:
            until(is_up, seconds=120, pause=0.002)
        except Exception:
            self.kill()
            raise
        self.start_seconds = time.monotonic() - self.begun

    def client(self, user: str = "tester") -> rawca.Client:
        return rawca.Client(self.port, user)

    def run(self, *arguments: object) -> subprocess.CompletedProcess[str]:
        return run(*arguments, port=self.port)

    def reload(self) -> bool:
        """Tells whether the reload worked."""
        outcomes = "reloaded|reload failed"
        earlier = len(re.findall(outcomes, self.output()))
        self.process.send_signal(signal.SIGHUP)
        return self.expect(outcomes, earlier + 1)[0] == "reloaded"

    @property
    def url(self) -> str:
        return "http://" + self.expect(r"http=(\S+)")[1]

    def fetch(self, path: str) -> str:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            self.url + path, timeout=PATIENCE
        ) as reply:
            return str(reply.read().decode())

    def json(self, path: str) -> Any:
        return json.loads(self.fetch(path))

    def metric(self, name: str) -> float:
        lines = self.fetch("/metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if re.match(rf"asynd_{name}[ {{]", line))


def base(database: Path, ready: str, port: int = 0) -> Server:
    """EPICS base, as PyPI's epicscorelibs has it."""
    return Server(sys.executable, "-c", _BASE, database, "", ready=ready, port=port)


def asynd(database: Path, ready: str, port: int = 0) -> Server:
    return Server(ASYND, "run", "-d", database, ready=ready, port=port)
