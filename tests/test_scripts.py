"""EPICS startup scripts, and the installations that they describe."""

import tomllib

from support.plc import Plc
from support.processes import ASYND, ROOT, Server, Simulator, run, until
from support.rawca import CALC, COMM, INVALID, NORMAL


def test_the_hades_installation_runs_unchanged_and_survives_an_unplugged_line(keep, tmp_path):
    line = tmp_path / "hadcon"
    gateway = keep(Simulator("can", "--link", line))
    server = keep(Server(ASYND, "run", ROOT / "config/hades/st.cmd", env={"HADCON_DEVICE": str(line)}))
    client = keep(server.client())
    until(lambda: client.read("fanSpeed_1").severity == 0)
    assert [client.get(f"fanSpeed_{number}") for number in range(1, 9)] == list(
        bytes.fromhex("83 b8 31 32 31 ff ff ff")
    )
    assert client.put("cratePower", 3) == NORMAL
    assert client.put("cratePower", 256) != NORMAL
    reading = client.read("cratePower")
    assert (reading.value, reading.alarm) == (3, (CALC, INVALID))
    assert (client.get("error:errorNr"), client.get("error:error")) == (6, "Data is out of Range")

    gateway.kill()
    until(lambda: all(client.read(f"fanSpeed_{number}").alarm == (COMM, INVALID) for number in range(1, 9)))
    assert client.read("error:errorNr").severity == 0
    assert client.put("cratePower", 1) != NORMAL
    keep(Simulator("can", "--link", line))
    until(lambda: client.read("fanSpeed_1").severity == 0)
    assert client.get("fanSpeed_1") == 0x83
    assert client.read("fanSpeed_8").severity == 0
    assert server.output().count(" WARN ") <= 2


def test_a_script_from_an_ioc_tree_and_its_import_are_the_same_installation(keep, write):
    plc = keep(Plc(lambda _: b"\0\x2a"))
    write(
        "db/in.db",
        'record(longin, "$(P)in") { field(DTYP, asynInt32) field(INP, "@asyn(P0_cfg 58)INT16")'
        ' field(SCAN, "I/O Intr") }',
    )
    write("db/soft.template", 'record(stringout, "$(P)$(N)") { field(DESC, "$(D=none)") }')
    write("db/soft.substitutions", 'file "$(TOP)/db/soft.template" { { N=a } }')
    write("site.acf", "ASG($(G)) { RULE(1, READ) }")
    write(
        "iocBoot/ioc1/ports.cmd",
        f"drvAsynIPPortConfigure P0_cfg_2000 127.0.0.1:{plc.port} 0 0 0\n"
        'drvCodacHeaderConfigure("P0_cfg", "P0_cfg_2000", 64, 0, 2000, 2000, "V1")',
    )
    script = write(
        "iocBoot/ioc1/st.cmd",
        """#!../../bin/linux-x86_64/ioc
        < envPaths
        epicsEnvSet("P", "${IOC}:")
        < ports.cmd
        cd "${TOP}"
        dbLoadDatabase "$(UNSET)/dbd/ioc.dbd"
        ioc_registerRecordDeviceDriver pdbbase
        dbLoadRecords("db/in.db", "P=$(P)")
        dbLoadTemplate db/soft.substitutions "P=$(P),D='x, y'"
        asSetFilename("site.acf")
        asSetSubstitutions("G=DEFAULT")
        iocInit()
        dbpf ioc1:a "set at the start"
        dbl > names.txt
        """,
    )
    for config in (script, write("iocBoot/ioc1/imported.toml", run("import", script).stdout)):
        with Server(ASYND, "run", config) as server, server.client() as client:
            until(lambda client=client: client.get("ioc1:in") == 42)
            assert (client.get("ioc1:a"), client.get("ioc1:a.DESC"), client.channel("ioc1:a").rights) == (
                "set at the start",
                "x, y",
                1,
            )


def test_serial_options_and_terminators_are_imported(write):
    script = """drvAsynSerialPortConfigure("L0", "/dev/ttyS0", 0, 0, 0)
        asynSetOption("L0", -1, "baud", "19200")
        asynSetOption L0 0 parity even
        asynOctetSetInputEos("L0", 0, "\\r\\n")
        asynOctetSetOutputEos("L0", 0, "\\003")"""
    port = tomllib.loads(run("import", write("st.cmd", script)).stdout)["ports"]["L0"]
    expected = {
        "serial": {"baud": 19200, "parity": "even"},
        "input_eos": "\r\n",
        "output_eos": "\x03",
        "protocol_path": ["."],
    }
    assert port == {"driver": "stream", "endpoint": "/dev/ttyS0"} | expected


def test_other_commands_are_errors_with_their_lines_and_nothing_is_run(write, tmp_path):
    script = write(
        "st.cmd",
        f'system("touch {tmp_path}/ran")\n\nseq myProgram\ndbLoadRecord a.db\n'
        "asynSetOption L9 0 baud 9600\n< absent.cmd\ndbpf no 1",
    )
    done = run("run", script)
    assert done.returncode == 1 and not (tmp_path / "ran").exists()
    assert [f"st.cmd:{line}: error" in done.stderr for line in range(1, 8)] == [
        True,
        False,
        True,
        True,
        True,
        True,
        True,
    ]
    assert "did you mean `dbLoadRecords`?" in done.stderr


def test_a_malformed_protocol_is_a_load_error_with_its_line(write):
    write("a.proto", 'get {\n    out "A?";\n    exec "reboot";\n}\n')
    write("a.db", 'record(ai, a) { field(DTYP, stream) field(INP, "@a.proto get L0") }')
    done = run("check", write("st.cmd", "drvAsynIPPortConfigure L0 127.0.0.1:1\ndbLoadRecords a.db"))
    assert done.returncode == 1 and "a.proto:3: error" in done.stderr and "unsupported" in done.stderr
