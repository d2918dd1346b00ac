"""A small Channel Access client that shows exactly what a server sends, and can misbehave."""

import socket
import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
STS, TIME, GR, CTRL = 7, 14, 21, 28
VALUE, LOG, ALARM, PROPERTY = 1, 2, 4, 8
NORMAL, PUT_FAILED, NO_READ_ACCESS, NO_WRITE_ACCESS = 1, 160, 368, 376
MINOR, MAJOR, INVALID = 1, 2, 3
READ_ALARM, WRITE_ALARM, COMM, TIMEOUT, CALC, LINK, UDF = 1, 2, 9, 10, 12, 14, 17

_ELEMENTS = ["40s", "h", "f", "H", "B", "i", "d"]
_STATES = "hhh" + "26s" * 16
# The structures of db_access.h, up to the value.
_PREFIXES = [
    *[""] * 7,
    *["hh", "hh", "hh", "hh", "hhx", "hh", "hh4x"],
    *["hhII", "hhII2x", "hhII", "hhII2x", "hhII3x", "hhII", "hhII4x"],
    *["hh", "hh8s6h", "hhh2x8s6f", _STATES, "hh8s6Bx", "hh8s6i", "hhh2x8s6d"],
    *["hh", "hh8s8h", "hhh2x8s8f", _STATES, "hh8s8Bx", "hh8s8i", "hhh2x8s8d"],
    *["", "", "hhhh", ""],
]


class Reading(NamedTuple):
    code: int
    prefix: tuple[Any, ...] = ()
    values: tuple[Any, ...] = ()

    @property
    def value(self) -> Any:
        return self.values[0]

    @property
    def alarm(self) -> tuple[int, int]:
        return self.prefix[0], self.prefix[1]

    @property
    def severity(self) -> int:
        return self.alarm[1]

    @property
    def time(self) -> float:
        """In seconds since 1970."""
        return float(self.prefix[2] + 631_152_000 + self.prefix[3] * 1e-9)


@dataclass
class Channel:
    number: int
    server_number: int = 0
    native: int = -1
    capacity: int = 0
    rights: int = 0
    state: str = "opening"
    errors: list[int] = field(default_factory=list)


def message(
    command: int, kind: int = 0, count: int = 0, first: int = 0, second: int = 0, payload: bytes = b""
) -> bytes:
    payload += bytes(-len(payload) % 8)
    if len(payload) < 0xFFFF and count < 0xFFFF:
        return struct.pack(">4H2I", command, len(payload), kind, count, first, second) + payload
    return struct.pack(">4H4I", command, 0xFFFF, kind, 0, first, second, len(payload), count) + payload


def search(port: int, name: str, address: str = "127.0.0.1", seconds: float = 0.005) -> int:
    """The TCP port of the server that has the name, or 0."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(seconds)
        udp.sendto(message(0, count=13) + message(6, 5, 13, 1, 1, name.encode() + b"\0"), (address, port))
        try:
            return int.from_bytes(udp.recv(1024)[20:22], "big")
        except OSError:
            return 0


def _decode(code: int, kind: int, count: int, payload: bytes) -> Reading:
    if code != NORMAL:
        return Reading(code)

    def unpack(layout: str, offset: int) -> tuple[Any, ...]:
        items = struct.unpack_from(">" + layout, payload, offset)
        return tuple(item.split(b"\0")[0].decode(errors="replace") if type(item) is bytes else item for item in items)

    element = _ELEMENTS[kind % 7 if kind < 35 else STRING]
    payload += bytes(40)  # A single string may come short.
    return Reading(code, unpack(_PREFIXES[kind], 0), unpack(element * count, struct.calcsize(">" + _PREFIXES[kind])))


def encode(value: Any, kind: int | None = None) -> tuple[int, int, bytes]:
    """The type, count and payload of a put."""
    items = list(value) if isinstance(value, list | tuple | bytes) else [value]
    if kind is None:
        by_type = STRING if any(isinstance(item, str) for item in items) else DOUBLE
        kind = CHAR if isinstance(value, bytes) else by_type
    items = [item.encode() if isinstance(item, str) else item for item in items]
    return kind, len(items), struct.pack(">" + _ELEMENTS[kind if kind < 7 else ENUM] * len(items), *items)


class Client:
    def __init__(self, port: int, user: str = "tester", source: str = "127.0.0.1", host: str = "localhost") -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30, source_address=(source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self.socket.makefile("rb")
        self._channels: dict[str, Channel] = {}
        self._numbered: dict[int, Channel] = {}
        self._answers: dict[int, Reading] = {}
        self._updates: dict[int, list[Reading]] = {}
        self._last = 0
        self.send(
            message(0, count=13), message(20, payload=f"{user}\0".encode()), message(21, payload=f"{host}\0".encode())
        )

    def send(self, *messages: bytes) -> None:
        self.socket.sendall(b"".join(messages))

    def _number(self) -> int:
        self._last += 1
        return self._last

    def _read(self, size: int) -> bytes:
        data = self._input.read(size)
        if len(data) < size:
            raise ConnectionError("the server has closed the connection")
        return data

    def receive(self) -> int:
        """Takes one message, and gives its command."""
        command, size, kind, count, first, second = struct.unpack(">4H2I", self._read(16))
        if size == 0xFFFF:
            size, count = struct.unpack(">2I", self._read(8))
        payload = self._read(size)
        if command == 1 and payload:
            self._updates[second].append(_decode(first, kind, count, payload))
        elif command in (15, 19):
            self._answers[second] = _decode(first, kind, count, payload) if command == 15 else Reading(first)
        elif command == 11:
            failed, _, _, _, _, number = struct.unpack_from(">4H2I", payload)
            self._numbered[first].errors.append(second)
            if failed in (15, 19):
                self._answers[number] = Reading(second)
        elif command == 22:
            self._numbered[first].rights = second
        elif command == 18:
            channel = self._numbered[first]
            channel.server_number, channel.native, channel.capacity, channel.state = second, kind, count, "open"
        elif command in (26, 27):
            self._numbered[first].state = "missing" if command == 26 else "disconnected"
        return int(command)

    def drain(self) -> None:
        """Takes all that the server has sent so far."""
        self.send(message(23))
        while self.receive() != 23:
            pass

    def open(self, *names: str) -> None:
        new = [name for name in names if name not in self._channels]
        for start in range(0, len(new), 500):
            for name in new[start : start + 500]:
                channel = self._channels[name] = Channel(self._number())
                self._numbered[channel.number] = channel
            self.send(
                *(message(18, 0, 0, self._channels[n].number, 13, f"{n}\0".encode()) for n in new[start : start + 500])
            )
            self.drain()

    def channel(self, name: str) -> Channel:
        self.open(name)
        return self._channels[name]

    def _request(
        self, command: int, name: str, kind: int | None, count: int, payload: bytes = b""
    ) -> tuple[int, bytes]:
        channel, number = self.channel(name), self._number()
        if channel.state != "open":
            raise LookupError(f"{name} is {channel.state}")
        kind = channel.native + TIME if kind is None else kind
        return number, message(command, kind, count, channel.server_number, number, payload)

    def answer(self, number: int) -> Reading:
        while number not in self._answers:
            self.receive()
        return self._answers.pop(number)

    def is_answered(self, number: int) -> bool:
        self.drain()
        return number in self._answers

    def read_all(self, requests: list[tuple[str, int | None]], count: int = 0) -> list[Reading]:
        readings = []
        for start in range(0, len(requests), 500):
            asked = [self._request(15, name, kind, count) for name, kind in requests[start : start + 500]]
            self.send(*(request for _, request in asked))
            readings += [self.answer(number) for number, _ in asked]
        return readings

    def read(self, name: str, kind: int | None = None, count: int = 0) -> Reading:
        return self.read_all([(name, kind)], count)[0]

    def get(self, name: str) -> Any:
        return self.read(name).value

    def text(self, name: str) -> str:
        """An array of characters."""
        return bytes(self.read(name, CHAR).values).split(b"\0")[0].decode(errors="replace")

    def cause(self, record: str) -> str:
        return self.text(f"{record}.AMSG$")

    def start_put(self, name: str, value: Any, kind: int | None = None, completion: bool = True) -> int:
        number, request = self._request(19 if completion else 4, name, *encode(value, kind))
        self.send(request)
        return number

    def put(self, name: str, value: Any, kind: int | None = None) -> int:
        """Waits for completion, and gives the status."""
        return self.answer(self.start_put(name, value, kind)).code

    def subscribe(self, name: str, kind: int | None = None, mask: int = VALUE | ALARM) -> list[Reading]:
        """The list grows while the client receives."""
        number, request = self._request(1, name, kind, 0, struct.pack(">12xH", mask))
        self._updates[number] = []
        self.send(request)
        return self._updates[number]

    def close(self) -> None:
        self._input.close()
        self.socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
