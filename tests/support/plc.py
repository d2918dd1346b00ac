"""A PLC's States and Config channel, written from the frame layout and sharing nothing with the driver."""

import contextlib
import socket
import struct
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Self


def states_frame(version: str, alive: int, data: bytes) -> bytes:
    now = datetime.now(UTC)
    clock = bytes.fromhex(f"{now:%y%m%d%H%M%S}{now.microsecond // 1000:03}{now.isoweekday() % 7 + 1}")
    header = struct.pack(">IHBB40sH", 0x02F08000, 62 + len(data), 40, len(version), version.encode(), alive % 65536)
    return header + clock + data + bytes.fromhex("FD0F7FFF")


class Plc:
    """Sends `data(frame number)` at a fixed rate, and keeps what each connection has sent to it."""

    def __init__(self, data: Callable[[int], bytes], rate: float = 50, version: str = "V1") -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self.received: list[bytearray] = []
        self._running = True
        threading.Thread(target=self._serve, args=(data, rate, version), daemon=True).start()

    def section(self, states: int, config: int = 0) -> str:
        """The configuration of port P, with these frame sizes."""
        channels = f"states = {{ port = {self.port}, size = {states} }}\nconfig = {{ size = {config} }}\n"
        return f'[ports.P]\ndriver = "spss"\nhost = "127.0.0.1"\nversion = "V1"\n{channels}'

    def _serve(self, data: Callable[[int], bytes], rate: float, version: str) -> None:
        number = 0
        while self._running:
            with contextlib.suppress(OSError), self._listener.accept()[0] as peer:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.received.append(bytearray())
                due = time.monotonic()
                while self._running:
                    number, due = number + 1, due + 1 / rate
                    peer.sendall(states_frame(version, number, data(number)))
                    time.sleep(max(0.0, due - time.monotonic()))
                    with contextlib.suppress(BlockingIOError):
                        self.received[-1] += peer.recv(65536, socket.MSG_DONTWAIT)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._running = False
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
