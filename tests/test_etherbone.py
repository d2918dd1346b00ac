"""Checks the IQX driver's and simulator's Etherbone against the codec of LiteX (litex==2024.12)."""

import select
import socket
import struct
import subprocess
import time
from contextlib import contextmanager

import pytest
from litex.tools.remote.etherbone import EtherbonePacket, EtherboneReads, EtherboneRecord, EtherboneWrites

from support.processes import ASYND, PATIENCE

DATA, COMMAND, STATUS = 0x9000, 0x9004, 0x9008
WORD_RECEIVED, READY_TO_SEND = 0x20, 0x80
CARD = 0x11
FLAGS = 8  # where a packet has its record's flags

CONFIG = """
[ca]
interfaces = ["127.0.0.1"]
port = {ca_port}

[ports.UL3]
driver = "iqx"
bus = {{ etherbone = "127.0.0.1:{port}", base = 0x9000 }}
timeout = "20s"

[ports.UL3.devices.K]
address = 0x11
kind = "supply"
nominal = 10.0
nominal_second = 100.0
comparator = true
"""


@contextmanager
def asynd(*arguments):
    process = subprocess.Popen([ASYND, *arguments], stdout=subprocess.PIPE)
    with process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def udp():
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(PATIENCE)
        yield udp


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def encode(writes=None, reads=None):
    record, packet = EtherboneRecord(), EtherbonePacket()
    if writes:
        record.writes = EtherboneWrites(base_addr=writes[0], datas=writes[1])
    if reads:
        record.reads = EtherboneReads(base_ret_addr=reads[0], addrs=reads[1])
    packet.records = [record]
    packet.encode()
    return bytes(packet.bytes)


def decode(datagram):
    """Gives writes and reads, and checks that LiteX encodes them to the same bytes."""
    packet = EtherbonePacket(init=datagram)
    packet.decode()
    (record,) = packet.records
    writes = reads = None
    if record.wcount:
        writes = record.writes.base_addr, record.writes.get_datas()
    if record.rcount:
        # LiteX's decoder drops the return address.
        reads = struct.unpack_from(">I", record.reads.bytes)[0], record.reads.get_addrs()
    # GSI ends a cycle with the flag 0x08. LiteX has that flag at 0x10, and gives 0x08 no meaning.
    assert datagram[FLAGS] == 0x08
    assert datagram[:FLAGS] + b"\0" + datagram[FLAGS + 1 :] == encode(writes, reads)
    return writes, reads


def serve_as_mil_master(udp, enough):
    """Plays the master with one healthy card. Gives each code that it was sent: code, word or None, time."""
    codes, data, received = [], None, None
    deadline = time.monotonic() + PATIENCE
    while not enough([code for code, _, _ in codes]):
        assert time.monotonic() < deadline, codes
        datagram, peer = udp.recvfrom(2048)
        writes, (tag, addresses) = decode(datagram)
        if writes:
            register, (word,) = writes
            if register == DATA:
                data = word
            else:
                assert (register, word & 0xFF) == (COMMAND, CARD)
                codes.append((word >> 8, data, time.monotonic()))
                data, received = None, {0xC0: 0xFF, 0xC1: 0xFF, 0x81: 0, 0x82: 0}.get(word >> 8)
        values = []
        for address in addresses:
            if address == DATA:
                values.append(received)
                received = None
            else:
                assert address == STATUS
                values.append(READY_TO_SEND | (0 if received is None else WORD_RECEIVED))
        udp.sendto(encode(writes=(tag, values)), peer)
    return codes


def test_the_daemon_cold_starts_a_card_behind_a_litex_gateway(udp, tmp_path):
    config = tmp_path / "iqx.toml"
    config.write_text(CONFIG.format(port=udp.getsockname()[1], ca_port=free_port()))
    with asynd("run", str(config)):
        codes = serve_as_mil_master(udp, lambda codes: codes.count(0x06) >= 3 and {0x12, 0x18} <= set(codes))
    sent = [(code, word) for code, word, _ in codes]
    assert sent[:6] == [(0xC0, None), (0xC1, None), (0x81, None), (0x82, None), (0x01, None), (0x06, 0)]
    assert codes[5][2] - codes[4][2] >= 0.6
    assert {entry for entry in sent[5:] if entry[0] < 0x80} == {(0x06, 0), (0x12, 0x8000), (0x18, None)}


def test_a_litex_client_sets_and_reads_a_simulated_supply(udp):
    def read(address):
        udp.send(encode(reads=(0x1234, [address])))
        (tag, (value,)), reads = decode(udp.recv(2048))
        assert (tag, reads) == (0x1234, None)
        return value

    def read_card(code):
        udp.send(encode(writes=(COMMAND, [code << 8 | CARD])))
        assert read(STATUS) == READY_TO_SEND | WORD_RECEIVED
        return read(DATA)

    with asynd("sim", "iqx", "--listen", "127.0.0.1:0", "--on") as simulator:
        assert select.select([simulator.stdout], [], [], PATIENCE)[0]
        udp.connect(("127.0.0.1", int(simulator.stdout.readline().rsplit(b":", 1)[1])))
        assert read(STATUS) == READY_TO_SEND
        assert read_card(0xC0) == 0xFD  # on, with its transformer at zero

        udp.send(encode(writes=(DATA, [0x4000, 0x06 << 8 | CARD])))  # a burst: data, then command
        deadline = time.monotonic() + PATIENCE
        while read_card(0x81) != 0x4000:
            assert time.monotonic() < deadline
            time.sleep(0.05)

        udp.send(encode(writes=(COMMAND, [0xC0 << 8 | 0x77])))
        assert read(STATUS) == READY_TO_SEND, "an absent card never answers"
