"""All six drivers and real clients, under a steady stream of faults. Usage: tests/endurance [SECONDS]"""

import contextlib
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from support.processes import ASYND, Process, Server, Simulator, ca_environment, until
from support.rawca import INVALID, NORMAL, Client, message

from .devices import Device, install

# The slowest driver polls once a second and then waits out its timeouts.
NOTICED_WITHIN = 8.0
LIBCA = """
import epicscorelibs.path.pyepics, epics, sys
last = []
def note(value, **_):
    if last and value != last[0] + 1: print("gap", last, value, flush=True)
    last[:] = [value]
lost = lambda conn, **_: conn or print("gap: disconnected", flush=True)
counter = epics.PV("r0", callback=note, connection_callback=lost)
others = [epics.PV(name, auto_monitor=True) for name in sys.argv[1:]]
input()
print("last", last[0], flush=True)
"""


class Run:
    def __init__(self, folder: Path, server: Server, seconds: float) -> None:
        self.folder, self.server, self.end = folder, server, time.monotonic() + seconds
        self.counts: Counter[str] = Counter()
        self.slowest: dict[str, float] = {}
        self.violations: list[str] = []

    def expect(self, client: Client, device: Device, valid: bool) -> None:
        begun = time.monotonic()
        try:
            until(
                lambda: (client.read(device.witness).severity < INVALID) == valid, 30 if valid else NOTICED_WITHIN, 0.03
            )
        except TimeoutError:
            self.violations.append(
                f"{device.name}: {'not healed' if valid else 'stale and shown as good'}: {client.cause(device.witness)}"
            )
        if not valid:
            self.slowest[device.name] = max(self.slowest.get(device.name, 0), time.monotonic() - begun)

    def torment(self, device: Device) -> None:
        chance, journal = random.Random(device.name), self.folder / f"{device.name}.journal"
        journal.touch()

        def start(*flags: object) -> Simulator:
            return Simulator(
                *map(str, device.simulator), "--journal", journal, "--seed", chance.randrange(9999), *flags
            )

        def carried_out() -> int:
            return journal.read_text().count(device.line)

        with self.server.client() as client:
            simulator = start()
            try:
                self.expect(client, device, valid=True)
                # The first start resets each card of the ion source.
                until(lambda: device.name != "iqx" or carried_out())
                while time.monotonic() < self.end:
                    before, kind = carried_out(), chance.choice(["killed", "killed", "corrupt", "corrupt", "frozen"])
                    if kind == "corrupt":
                        simulator.kill()
                        simulator = start("--corrupt", 0.2)
                        time.sleep(chance.uniform(0.2, 0.8))
                    put = client.start_put(device.command, device.value)
                    time.sleep(chance.choice([0, 0.002, 0.05, 0.3]))
                    if kind == "frozen":
                        simulator.process.send_signal(signal.SIGSTOP)
                    else:
                        simulator.kill()
                    self.expect(client, device, valid=False)
                    # Job control can wake a stopped process, and then the device was not away at all.
                    if kind == "frozen":
                        until(partial(lambda frozen: frozen.state() == "T", simulator), 2)
                    self.counts["commands that completed"] += client.answer(put).code == NORMAL
                    simulator.kill()
                    at_most_once = carried_out()
                    if client.put(device.command, device.value) == NORMAL:
                        self.violations.append(f"{device.name}: a command to a dead device succeeded")
                    simulator = start()
                    self.expect(client, device, valid=True)
                    time.sleep(chance.uniform(0.1, 0.4))
                    if at_most_once > before + 1 or carried_out() != at_most_once:
                        self.violations.append(f"{device.name}: a command was repeated or replayed ({kind})")
                    self.counts["commands carried out"] += at_most_once - before
                    self.counts[f"fault: {device.name} {kind}"] += 1
            finally:
                simulator.kill()

    def misbehave(self) -> None:
        chance = random.Random(0)
        while time.monotonic() < self.end:
            with self.server.client() as stalled, self.server.client() as garbled:
                for _ in range(5):
                    stalled.subscribe("history")
                with contextlib.suppress(OSError):
                    garbled.send(message(chance.randrange(28), chance.randrange(40), 1, 77), chance.randbytes(99))
                time.sleep(chance.uniform(1, 3))
                extra = self.folder / "db/extra.db"
                broken = chance.random() < 0.3
                names = "".join(f'record(calc, x{n}) {{ field(INPA, "r0 CP") }}\n' for n in chance.sample(range(20), 5))
                extra.write_text(names + "broken" * broken)
                if self.server.reload() == broken:
                    self.violations.append("a reload did the opposite of what its files call for")
            self.counts.update(["fault: stalled client", "fault: garbled client", "fault: reload"])


def main(seconds: float) -> bool:
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        devices = install(Path(name))
        server = stack.enter_context(Server(ASYND, "run", Path(name, "asynd.toml")))
        witnesses = [device.witness for device in devices]
        libca = stack.enter_context(Process(sys.executable, "-c", LIBCA, *witnesses, env=ca_environment(server.port)))
        run, samples = Run(Path(name), server, seconds), []
        with ThreadPoolExecutor(len(devices) + 1) as pool:
            tasks = [pool.submit(run.misbehave), *(pool.submit(run.torment, device) for device in devices)]
            while not all(task.done() for task in tasks):
                samples.append((server.resident_bytes() / 1e6, server.descriptors()))
                time.sleep(0.25)
            for task in tasks:
                task.result()
        libca.tell("")
        libca.expect("last")
        run.violations += [line for line in libca.output().splitlines() if "gap" in line]
        run.violations += [line for line in server.output().splitlines() if "panic" in line]
        if server.terminate() != 0:
            run.violations.append("the daemon did not stop cleanly")

    # The first quarter fills the buffers.
    quarters = [samples[len(samples) * part // 4 : len(samples) * (part + 1) // 4] for part in range(4)]
    memory, descriptors = ([max(sample[which] for sample in quarter) for quarter in quarters] for which in (0, 1))
    if memory[3] > memory[1] * 1.1 + 8 or descriptors[3] > descriptors[1] + 6:
        run.violations.append("memory or descriptors grow")
    faults = sum(count for kind, count in run.counts.items() if kind.startswith("fault"))
    print(
        f"{faults} faults in {seconds:.0f} s on {os.cpu_count()} cores",
        *(f"{kind}: {count}" for kind, count in sorted(run.counts.items())),
        sep="\n  ",
    )
    print("most memory in each quarter, MB:", *(f"{size:.1f}" for size in memory))
    print("most descriptors in each quarter:", *descriptors)
    print("longest time to an alarm, s:", *(f"{device} {time:.1f}" for device, time in sorted(run.slowest.items())))
    print(*run.violations or ["no violation"], sep="\n")
    return bool(run.violations)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 900))
