"""What asynd costs, beside EPICS base. Usage: tests/benchmark [base] [plc] [scale] [clients] [idle] [protection]"""

import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from epicscorelibs import path as epics

from support.plc import Plc
from support.processes import ASYND, ROOT, Process, Server, Simulator, asynd, base, ca_environment, free_port, until

Start = Callable[[Path, str], Server]
ANALOG = 'record(ai, "r{0}") {{ field(DESC, "Gauge {0}") field(EGU, "Pa") field(HIHI, "5") field(HHSV, "MAJOR") }}\n'
COUNTER = 'record(calc, "r{0}") {{ field(CALC, "VAL+1") field(SCAN, "{1}") }}\n'
_folder = tempfile.TemporaryDirectory()
FOLDER = Path(_folder.name)


def write(name: str, text: str) -> Path:
    (FOLDER / name).write_text(text)
    return FOLDER / name


def records(template: str, count: int, scan: str = ".1 second") -> Path:
    return write("records.db", "".join(template.format(number, scan) for number in range(count)))


def percentile(values: list[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]


def start_load(server: Server, *arguments: object) -> Process:
    client = Process(FOLDER / "load", *arguments, env=ca_environment(server.port))
    client.expect("ready")
    client.tell("")
    return client


def under_load(server: Server, *arguments: object) -> tuple[float, float, float, list[float]]:
    """The server's CPU seconds, the updates or reads, the values skipped, and the ages."""
    with start_load(server, *arguments) as client:
        before = server.cpu_seconds()
        client.process.wait()
        updates, skipped, *ages = map(float, client.expect("result (.*) end")[1].split())
        return server.cpu_seconds() - before, updates, skipped, ages


def start_costs(start: Start, count: int = 100_000) -> dict[str, float]:
    with start(records(ANALOG, 1), "r0") as empty:
        seconds, size = empty.start_seconds, empty.resident_bytes()
    with start(records(ANALOG, count), "r0") as full:
        time.sleep(0.5)
        return {
            "start, ms for 100,000 records": (full.start_seconds - seconds) * 1e8 / count,
            "memory, bytes for a record": (full.resident_bytes() - size) / count,
        }


def scan_cost(start: Start, count: int = 50_000, scan: str = ".1 second") -> dict[str, float]:
    with start(records(COUNTER, count, scan), "r0") as server, server.client() as client:
        scans = client.subscribe(f"r{count - 1}")

        def after_a_scan(earliest: float) -> tuple[float, float]:
            client.drain()
            while client.receive() != 1 or time.monotonic() < earliest:
                pass
            return server.cpu_seconds(), scans[-1].value

        first = after_a_scan(time.monotonic() + 0.5)
        last = after_a_scan(time.monotonic() + 3)
        return {"scan, CPU ns for a record": (last[0] - first[0]) / (last[1] - first[1]) / count * 1e9}


def read_cost(start: Start) -> dict[str, float]:
    with start(records(ANALOG, 10_000), "r0") as server:
        cpu, reads, _, _ = under_load(server, "read", 10_000, 2)
        return {"read, CPU ns": cpu / reads * 1e9}


def monitor_cost(start: Start) -> dict[str, float]:
    with start(records(COUNTER, 10_000), "r0") as server:
        cpu, updates, skipped, _ = under_load(server, "monitor", 10_000, 3)
        return {"monitored update, CPU ns": cpu / updates * 1e9, "monitored updates skipped": skipped}


def best(runs: list[dict[str, float]]) -> dict[str, float]:
    return {name: (max if "skipped" in name else min)(run[name] for run in runs) for name in runs[0]}


def beside_base() -> None:
    print(f"{'':34}{'base':>8}{'asynd':>8}{'ratio':>8}")
    for measure in (start_costs, scan_cost, read_cost, monitor_cost):
        runs = [(measure(base), measure(asynd)) for _ in range(3)]
        theirs, ours = (best([run[side] for run in runs]) for side in (0, 1))
        for name in ours:
            ratio = f"{theirs[name] / ours[name]:8.1f}" if ours[name] else ""
            print(f"{name:34}{theirs[name]:8.0f}{ours[name]:8.0f}{ratio}")


def plc() -> None:
    link = 'field(SCAN, "I/O Intr") field(DTYP, {}) field(INP, "@asyn(P_cfg {}){}")'.format
    text = "".join(f"record(ai, r{n}) {{ {link('asynInt32', 58 + 4 * n, 'INT32')} }}\n" for n in range(1000))
    write("plc.db", text + f"record(ai, sent) {{ {link('asynFloat64', 4058, 'FLOAT64')} }}")
    frames: dict[str, Callable[[int], bytes]] = {
        "all 1,000 values change": lambda number: (
            struct.pack(">i", number) * 1000 + struct.pack(">d", time.monotonic())
        ),
        "one value changes": lambda _: bytes(4000) + struct.pack(">d", time.monotonic()),
    }
    for case, frame in frames.items():
        with Plc(frame, rate=100) as device:
            config = write("plc.toml", f'[[records]]\nfiles = "plc.db"\n{device.section(4070)}')
            with Server(ASYND, "run", config) as server:
                cpu, updates, skipped, ages = under_load(server, "latency", 1000, 10)
        each = (
            f", {cpu / updates * 1e9:.0f} ns for an update, {skipped:.0f} of {updates:.0f} skipped" if updates else ""
        )
        print(f"PLC at 100 Hz, {case}: {cpu * 10:.1f} % of a core{each}")
        print(
            f"  from the frame to libca: median {statistics.median(ages):.0f} us, p99 {percentile(ages, 0.99):.0f} us"
        )


def scale() -> None:
    for count in (100_000, 1_000_000):
        figures = best([start_costs(asynd, count) | scan_cost(asynd, count, ".5 second") for _ in range(2)])
        print(f"{count:9,} records:", "; ".join(f"{name} {value:.0f}" for name, value in figures.items()))


def clients() -> None:
    with asynd(records(COUNTER, 100), "r0") as server, ExitStack() as stack:
        loads = [
            stack.enter_context(Process(FOLDER / "load", "monitor", 100, 5, env=ca_environment(server.port)))
            for _ in range(200)
        ]
        for load in loads:
            load.expect("ready")
        before, begun = server.cpu_seconds(), time.monotonic()
        for load in loads:
            load.tell("")
        results = [[float(word) for word in load.expect("result (.*) end")[1].split()] for load in loads]
        share = (server.cpu_seconds() - before) / (time.monotonic() - begun) * 100
    least, skipped = min(result[0] for result in results), sum(result[1] for result in results)
    print(
        f"200 clients, 100 values at 10 Hz for 5 s: "
        f"at least {least:.0f} updates each, {skipped:.0f} skipped, {share:.0f} % of a core"
    )


def idle() -> None:
    with Server(ASYND, "demo", "--http-port", 0) as demo:
        time.sleep(5)
        before = demo.cpu_seconds()
        time.sleep(30)
        print(f"idle demo, simulators included: {(demo.cpu_seconds() - before) / 30 * 100:.2f} % of a core")
        demo.terminate()


def protection(seconds: int = 600) -> None:
    subprocess.run(["cargo", "build", "--release", "--quiet", "--example", "idle_timer"], cwd=ROOT, check=True)
    records(COUNTER, 50_000)
    write("late.db", 'record("*", "UL3:CYCLE_LATE") { field(MDEL, -1) }')
    with ExitStack() as stack:
        source = stack.enter_context(Simulator("iqx", "--listen", "127.0.0.1:0", "--on", "--absent", "0x16"))
        text = (ROOT / "config/iqx.toml").read_text().replace("../db", str(ROOT / "db"))
        text = text.replace("127.0.0.1:60368", source.expect(r"on (\S+)")[1])
        dead = f'[ports.DEAD]\ndriver = "can"\nendpoint = "127.0.0.1:{free_port()}"\n'
        config = write("protection.toml", f'{text}\n[[records]]\nfiles = ["records.db", "late.db"]\n{dead}')
        server = stack.enter_context(Server(ASYND, "run", config))
        client = stack.enter_context(server.client())
        until(lambda: client.get("UL3IP1K:STATE") == "ready" and client.put("UL3IP1K:CURRCTRL", 1) == 1)
        reader = stack.enter_context(start_load(server, "read", 10_000, seconds))
        floor = stack.enter_context(Process(Path(ASYND).parent / "examples/idle_timer"))
        late = client.subscribe("UL3:CYCLE_LATE")
        while reader.process.poll() is None:
            client.receive()
        reads = float(reader.expect(r"result (\d+)")[1])
        missed = client.get("UL3:CYCLES_MISSED")
        print(f"{seconds} s with {reads / seconds:,.0f} reads a second: {missed:.0f} cycles missed")
        for name, times in [
            ("cycle", [update.value for update in late]),
            ("idle thread", list(map(float, floor.output().split()))),
        ]:
            print(
                f"  {name}: {len(times)} wake-ups, "
                f"late by p99 {percentile(times, 0.99) * 1e3:.2f} ms, at most {max(times) * 1e3:.2f} ms"
            )


def main(wanted: list[str]) -> None:
    parts: dict[str, Callable[[], None]] = {
        "base": beside_base,
        "plc": plc,
        "scale": scale,
        "clients": clients,
        "idle": idle,
        "protection": protection,
    }
    if set(wanted) - parts.keys():
        sys.exit(__doc__)
    libraries = [epics.get_lib("ca"), epics.get_lib("Com"), f"-Wl,-rpath,{epics.lib_path}"]
    subprocess.run(
        [
            "cc",
            "-O2",
            "-pthread",
            f"-I{epics.include_path}",
            "-o",
            FOLDER / "load",
            Path(__file__).with_name("load.c"),
            *libraries,
        ],
        check=True,
    )
    for name in wanted or parts:
        parts[name]()
        sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
