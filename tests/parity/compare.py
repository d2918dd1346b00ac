"""Runs graphs on both servers and compares what a client sees. Usage: python -m parity.compare FIRST_SEED COUNT"""

import functools
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from epicscorelibs import path as epics

from support import rawca
from support.processes import Server, asynd, base, until
from support.rawca import ALARM, CTRL, DOUBLE, ENUM, LOG, PROPERTY, STRING, STS, TIME, VALUE

from .graphs import ARRAYS, STRINGS, Graph

Transcript = dict[str, str]

# A put to it passes through each of base's queues in turn: callbacks, links and monitors.
BARRIER = """
record(seq, "barrier") { field(DOL0, "barrier.VAL") field(LNK0, "barrier:passed PP") }
record(ao, "barrier:passed") {}
record(calc, "barrier:seen") { field(INPA, "barrier:passed CP") field(CALC, "A") }
"""
# These differ on purpose; docs/records.md has the reasons.
OWN_CHOICES = {"DTYP", "LINR"}
UNCOMPARED = {"AMSG", "NAMSG", "INAV", "INBV", "INCV", "OUTV"}
SECONDARY = "SEVR STAT ACKS RVAL OVAL A B NORD NUSE SELN B1 LEN DO0".split()


@functools.cache
def fields_of(kind: str) -> list[str]:
    """Every field that base lets a client read."""
    text = "".join((Path(epics.base_path) / "dbd" / name).read_text() for name in ("dbCommon.dbd", f"{kind}Record.dbd"))
    found = re.findall(r"^\s*field\((\w+), ?(\w+)\)", text, re.MULTILINE)
    return sorted({name for name, type_name in found if type_name != "DBF_NOACCESS" or name == "VAL"} - UNCOMPARED)


def show(reading: rawca.Reading) -> str:
    return " ".join(
        f"{item + 0.0:.11g}" if type(item) is float else repr(item).replace("-nan", " nan").replace(" nan", "nan")
        for item in (reading.code, *reading.prefix, *reading.values)
    )


class Observer:
    def __init__(self, client: rawca.Client, graph: Graph) -> None:
        self.client, self.graph = client, graph
        self.seen: Transcript = {}
        self.monitors: dict[str, tuple[list[rawca.Reading], bool]] = {}
        self.names = [f"{record.name}.{name}" for record in graph.records for name in fields_of(record.kind)]
        client.open(*self.names)
        for record in (record for record in graph.records if not record.follower):
            watched = [("VAL", VALUE | ALARM), ("VAL", LOG), ("VAL", PROPERTY)]
            for name, mask in watched + [(name, VALUE | ALARM) for name in SECONDARY if name in fields_of(record.kind)]:
                channel = client.channel(f"{record.name}.{name}")
                # Base reads strings, arrays and an mbbo's VAL only as it sends them, and merges waiting updates.
                exact = channel.native != STRING and (
                    name != "VAL" or record.kind not in [*STRINGS, *ARRAYS, "compress", "mbbo"]
                )
                updates = client.subscribe(f"{record.name}.{name}", channel.native + STS, mask)
                self.monitors[f"{record.name}.{name} mask {mask}"] = updates, exact
        self.barrier = client.subscribe("barrier:seen", DOUBLE)

    def settle(self) -> None:
        client = self.client
        for record in (record for record in self.graph.records if record.root):
            until(functools.partial(lambda name: client.get(name) == 0, f"{record.name}.PACT"), pause=0.001)
        for _ in range(3):
            number = client.get("barrier") + 1
            client.put("barrier", number)
            while not self.barrier or self.barrier[-1].value != number:
                client.receive()

    def look(self, step: str) -> None:
        self.settle()
        requests: list[tuple[str, int | None]] = [
            (r.name, kind) for r in self.graph.records for kind in (STS + DOUBLE, STRING)
        ]
        for (name, kind), reading in zip(requests, self.client.read_all(requests), strict=True):
            self.seen[f"{step}: {name} as {kind}"] = show(reading)
        for name, (updates, exact) in self.monitors.items():
            self.seen[f"{step}: updates of {name}"] = " | ".join(map(show, updates)) if exact else str(bool(updates))
            updates.clear()

    def look_at_all_fields(self) -> None:
        followers = tuple(f"{record.name}." for record in self.graph.records if record.follower)
        requests: list[tuple[str, int | None]] = []
        for name in (name for name in self.names if not name.startswith(followers)):
            channel = self.client.channel(name)
            self.seen[f"{name} channel"] = (
                f"{channel.state} {channel.native}[{channel.capacity}] rights {channel.rights}"
            )
            states = channel.native == ENUM and name.split(".")[1] not in OWN_CHOICES
            requests += [
                (name, kind) for kind in (STRING, CTRL + DOUBLE, *[CTRL + ENUM] * states) if channel.state == "open"
            ]
        for (name, kind), reading in zip(requests, self.client.read_all(requests), strict=True):
            self.seen[f"end: {name} as {kind}"] = show(reading)
        for record in (record for record in self.graph.records if not record.kind.startswith("mbbo")):
            self.seen[f"end: {record.name} has a time"] = str(
                any(self.client.read(f"{record.name}.UDF", TIME).prefix[2:])
            )

    def transcript(self) -> Transcript:
        self.look("start")
        for number, put in enumerate(self.graph.puts):
            step = f"put {number} ({put.name} {put.value!r}{' with completion' * put.completion})"
            request = self.client.start_put(put.name, put.value, completion=put.completion)
            code = self.client.answer(request).code if put.completion else None
            self.client.drain()
            self.seen[f"{step}: result"] = f"{code} {self.client.channel(put.name).errors}"
            self.look(step)
        self.look_at_all_fields()
        return self.seen


def transcripts(start: Callable[[Path, str], Server], graphs: list[Graph]) -> list[Transcript]:
    with tempfile.TemporaryDirectory() as folder:
        database = Path(folder, "graphs.db")
        database.write_text("".join(graph.text() for graph in graphs) + BARRIER)
        with start(database, "barrier") as server:
            results = []
            for graph in graphs:
                with server.client() as client:
                    results.append(Observer(client, graph).transcript())
            return results


def differences(seeds: range) -> tuple[int, list[str]]:
    """How many observations were compared, and the first difference of each seed."""
    graphs = [Graph(seed) for seed in seeds]
    compared, found = 0, []
    for graph, expected, actual in zip(graphs, transcripts(base, graphs), transcripts(asynd, graphs), strict=True):
        compared += len(expected)
        # Under load base's own threads can change places; then another run of base agrees with asynd.
        if expected == actual or any(transcripts(base, [graph]) == [actual] for _ in range(2)):
            continue
        key = next(key for key in expected if expected[key] != actual.get(key))
        found.append(f"seed {graph.seed}: {key}\n  base:  {expected[key]}\n  asynd: {actual.get(key)}\n{graph.text()}")
    return compared, found


def main(first: int, count: int) -> bool:
    compared = 0
    found: list[str] = []
    for start in range(first, first + count, 50):
        more, new = differences(range(start, min(start + 50, first + count)))
        compared, found = compared + more, found + new
        print("".join(new), end="", flush=True)
    print(f"{count - len(found)} of {count} seeds agree with EPICS base; {compared} observations")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))
