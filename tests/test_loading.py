"""Files in, and errors out."""

import codecs
import re

import pytest

from support.processes import ROOT, run
from support.rawca import NORMAL

PORT = '[ports.P0]\ndriver = "spss"\nhost = "127.0.0.1"\nversion = "V"\nstates = { port = 1, size = 64 }\n'


def errors(done):
    """Each error's file, line and message."""
    return [(name, int(line), text) for name, line, text in re.findall(r"([^/\n]+):(\d+): error: (.*)", done.stderr)]


def test_every_example_installation_passes():
    examples = [*(ROOT / "config").glob("*.toml"), *(ROOT / "config").glob("*.acf"), ROOT / "config/hades/st.cmd"]
    done = run("check", *examples)
    assert done.returncode == 0 and done.stdout.count(": ok") == len(examples) > 10, done.stderr


@pytest.mark.parametrize("command", ["check", "run"])
def test_all_errors_come_in_one_run_each_with_its_line(write, command):
    write(
        "a.db",
        """record(ai, a) { field(SCNA, "1 second") }
           record(ai, b) { field(DTYP, asynInt32) field(INP, "@asyn(P1_cfg 58)INT16") }
           record(ai, c) { field(DTYP, asynInt32) field(INP, "@asyn(P0_cfg 63)INT16") }
           record(calc, d) { field(CALC, "A+*B") }
           record(scalcout, e) { field(AA, 1) }
           record(ai, f) { field(LINR, typeKdegC) }
           record(ai, "$(Q)g") { field(DTYP, "Soft Timestamp") }""",
    )
    done = run(command, write("a.toml", f'[ca]\nprot = 1\ninterface = []\n{PORT}[[records]]\nfiles = "*.db"\n'))
    found = errors(done)
    assert done.returncode == 1
    assert [place[:2] for place in found] == [("a.toml", 2), ("a.toml", 3)] + [
        ("a.db", line) for line in (1, 2, 3, 4, 5, 6, 7, 7)
    ]
    assert all(f"did you mean `{word}`?" in done.stderr for word in ("port", "interfaces", "SCAN", "P0_cfg"))
    assert [line for _, line, text in found if "unsupported" in text] == [5, 6, 7]


def test_a_wrong_port_has_its_own_errors_and_no_others(write):
    write("a.db", 'record(ai, c) { field(DTYP, asynInt32) field(INP, "@asyn(P0_cfg 58)INT16") }')
    config = PORT.replace("host", "hots").replace("size", "bytes") + 'timeout = 2\n[[records]]\nfiles = "a.db"\n'
    assert [line for _, line, _ in errors(run("check", write("a.toml", config)))] == [3, 5, 5, 6]


def test_a_lone_file_lists_its_needs(write):
    text = """record(ai, "$(P)a") { field(DTYP, stream) field(INP, "@x.proto get($(N)) $(PORT) 1")
                                    field(PREC, $(PREC)) }
              record(ai, "$(P)b") { field(DTYP, "GPIB thing") field(INP, "#L0 A1 @2") }
              record(bi, "$(P)c") { field(DTYP, asynInt32) field(INP, "@asyn(L0 1)X") }"""
    done = run("check", write("a.template", text))
    assert done.returncode == 0, done.stderr
    needs = [
        "macros: N, P, PORT, PREC",
        "ports: $(PORT), L0",
        "device types: GPIB thing (unsupported), asynInt32, stream",
    ]
    assert done.stdout.splitlines()[1:] == [f"  needs {line}" for line in needs]


def test_a_link_to_no_local_record_is_a_warning_with_the_nearest_name(write):
    done = run("check", write("a.db", "record(ai, pressure)\nrecord(calc, c) { field(INPA, presure) }"))
    assert done.returncode == 0 and "a.db:2: warning" in done.stderr and "did you mean `pressure`?" in done.stderr


def test_a_dump_expands_substitutions_and_includes_and_loads_again(write, tmp_path):
    write("lib/common.db", 'record("*", "$(P)$(N)") { field(EGU, "$(UNIT=V)") alias("$(P)$(N):old") }')
    write(
        "one.template", 'record(ai, "$(P)$(N)") { field(DESC, "a \\"$(N)\\"") info(x, {a: [1]}) }\ninclude "common.db"'
    )
    path = write(
        "all.substitutions",
        "global { P=G: }\nfile one.template { pattern { N UNIT } { 1 kV } }\nfile one.template { { N=2 } }",
    )
    dump = run("check", "--dump", "-I", tmp_path / "lib", path).stdout
    assert all(text in dump for text in ('record(ai, "G:1")', '"kV"', '"V"', r'"a \"2\""', 'alias("G:2:old")'))
    assert run("check", "--dump", write("dump.db", dump)).stdout == dump


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("\n", "\r\n").replace(" ", "\t").encode().rstrip(),
    ],
    ids=["mark", "utf-16", "latin-1", "windows"],
)
def test_the_encoding_makes_no_difference(write, encode):
    write("a.template", encode('# für\nrecord(ai, $(N)) { field(EGU, "µ$(U)$(V)") }\n'))
    write("a.substitutions", encode('# größer\nfile a.template { { N=a, U="°" } }\n'))
    done = run(
        "check",
        "--dump",
        write("a.toml", encode('# ä\n[[records]]\nfiles = "a.substitutions"\nmacros = { V = "²" }\n')),
    )
    assert done.stdout == 'record(ai, "a") {\n    field(EGU, "µ°²")\n}\n', done.stderr


@pytest.mark.parametrize(
    ("text", "macros"),
    [
        ('include "a.db"', ""),
        ("record(ai, $(A))", "A=$(B),B=$(A)"),
        ("record(ai, $(M40))", "M0=x" + "".join(f",M{n + 1}=$(M{n})$(M{n})" for n in range(40))),
        (f'record(calc, a) {{ field(CALC, "{"(" * 9999}1") }}', ""),
        ("record(waveform, a) { field(FTVL, DOUBLE) field(NELM, 2000000000) }", ""),
        ("".join(f"record(aai, a{n}) {{ field(FTVL, DOUBLE) field(NELM, 30000000) }}" for n in range(20)), ""),
        (None, ""),
    ],
    ids=["includes", "macro depth", "macro size", "calc", "array", "arrays", "file"],
)
def test_past_a_limit_loading_refuses_and_names_it(write, text, macros):
    path = write("a.db", text or "")
    if text is None:
        with path.open("wb") as file:
            file.truncate(300 << 20)
    done = run("check", "-m", macros, path)
    assert done.returncode == 1 and "limit of" in done.stderr


@pytest.mark.parametrize(
    "link", ["field(INPA, r{before}) field(FLNK, r{after})", 'field(INPA, "r{before} PP")'], ids=["forward", "input"]
)
def test_a_chain_of_100000_records_does_not_overflow_the_stack(daemon, keep, link):
    def record(n):
        return f'record(calc, r{n}) {{ field(CALC, "A+1") {link.format(before=n - 1, after=n + 1)} }}\n'

    client = keep(daemon("record(ai, r0) record(ai, r100001)\n" + "".join(map(record, range(1, 100_001)))).client())
    assert client.put("r1.PROC" if "FLNK" in link else "r100000.PROC", 1) == NORMAL
    assert client.get("r100000") == 100_000


def test_a_deleted_record_frees_its_name_and_aliases(daemon, keep):
    text = 'record(ai, a) { alias(b) } alias(a, c) record(ai, d) { alias(e) } record("#", b)'
    client = keep(daemon(text + "".join(f" record(longin, {n}) {{ field(VAL, 7) }}" for n in "abc")).client())
    assert [client.get(f"{name}.RTYP") for name in "abcde"] == ["longin"] * 3 + ["ai"] * 2
