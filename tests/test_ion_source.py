"""The ion source in a whole daemon: behind a PLC, and through reloads."""

import socket
import struct

from support.plc import Plc
from support.processes import ASYND, ROOT, Server, Simulator, until
from support.rawca import INVALID, NORMAL


def example(name):
    return (ROOT / "config" / name).read_text().replace("../db", str(ROOT / "db"))


def test_supplies_behind_a_plc_are_set_read_and_protected(keep, write):
    # Each supply's two ADC words, and its status: on, ready, cooled and remote.
    cathode, accelerator = [16384, 0, 0x3F, 0x81], [0, 0, 0x3F, 0x81]
    plc = keep(Plc(lambda _: struct.pack(">8h", *cathode, *accelerator), version="IQX_Supplies"))
    commands = keep(socket.create_server(("127.0.0.1", 0)))
    text = example("iqx-plc.toml").replace("port = 2000", f"port = {plc.port}")
    config = write("a.toml", text.replace("port = 2001", f"port = {commands.getsockname()[1]}"))
    client = keep(keep(Server(ASYND, "run", config)).client())

    def cathode_word():
        blocks = bytes(plc.received[-1])
        return struct.unpack(">2h", blocks[len(blocks) // 4 * 4 - 4 :][:4])[0]

    until(lambda: client.get("UL3IP1K:STATE") == client.get("UL3IP1B:STATE") == "ready")
    for name, value in [("K:VOLTAGES", 5), ("B:THRSHOLD", 1), ("K:CURRCTRL", 1)]:
        assert client.put(f"UL3IP1{name}", value) == NORMAL
    until(lambda: cathode_word() == 16384 and abs(client.get("UL3IP1K:VOLTAGEI") - 5) < 0.001)
    accelerator[1] = 30000
    until(lambda: cathode_word() < 16100)
    plc.__exit__()
    until(lambda: client.read("UL3IP1B:CURRENTI").severity == INVALID)


def test_the_cycle_goes_on_through_reloads(keep, write):
    gateway = keep(Simulator("iqx", "--listen", "127.0.0.1:0", "--on")).expect(r"on (\S+)")[1]
    text = example("iqx.toml").replace("127.0.0.1:60368", gateway) + '[[records]]\nfiles = "*.db"'
    server = keep(Server(ASYND, "run", write("a.toml", text)))
    client = keep(server.client())
    until(lambda: client.get("UL3IP1G:STATE") == "ready" and client.put("UL3IP1G:VOLTAGES", 300) == NORMAL)
    states, cycles = client.subscribe("UL3IP1G:STATE"), client.subscribe("UL3:CYCLES")
    while len(cycles) < 10:
        write("more.db", f"record(ai, r{len(cycles)})")
        assert server.reload()
        client.drain()
    assert [cycle.value - cycles[0].value for cycle in cycles] == list(range(len(cycles)))
    assert [state.value for state in states] == ["ready"] and abs(client.get("UL3IP1G:VOLTAGES") - 300) < 0.1
