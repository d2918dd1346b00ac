"""Behaviour that must be that of EPICS base. Each test here runs on base too, which shows that it is."""

import pytest

from parity.compare import differences, show
from support import processes
from support.processes import until
from support.rawca import (
    ALARM,
    CALC,
    CHAR,
    CTRL,
    DOUBLE,
    INVALID,
    LOG,
    MAJOR,
    NORMAL,
    PROPERTY,
    PUT_FAILED,
    STRING,
    VALUE,
)


@pytest.fixture(params=["base", "asynd"])
def serve(request, keep, write):
    start = getattr(processes, request.param)
    return lambda text: keep(keep(start(write("test.db", text + "record(bi, ready)"), "ready")).client())


def test_random_records_and_puts_give_what_base_gives():
    compared, found = differences(range(54))
    assert compared > 50_000 and not found, "\n".join(found)


def test_every_dbr_type_of_every_kind_of_field_is_as_in_base(keep, write):
    database = write(
        "types.db",
        """record(ao, a) { field(VAL, -1234.5678) field(PINI, YES) field(TSE, -2)
               field(PREC, 2) field(EGU, "milliampere") field(DESC, "12")
               field(HOPR, 70000) field(DRVH, 1e40) field(DRVL, -1e4) field(LOW, -3) field(LSV, MINOR) }
           record(mbbi, m) { field(VAL, 1) field(ONST, on) field(THST, last) }
           record(waveform, w) { field(FTVL, FLOAT) field(NELM, 5) field(PREC, 1) field(INP, [1.25, -300, 7e4]) }
           record(waveform, s) { field(FTVL, STRING) field(NELM, 2) field(INP, ["1", "2"]) }
           record(int64in, i) { field(VAL, 5000000000) field(HIGH, 4) }""",
    )
    names = ["a", "a.DESC", "a.PREC", "a.ROFF", "a.LSV", "a.UDF", "m", "w", "s", "i"]
    requests = [(name, kind) for name in names for kind in [*range(35), 37]]
    requests += [("a", 38), ("a.RTYP", STRING), ("a.DESC$", CHAR)]
    readings = []
    for start in (processes.base, processes.asynd):
        client = keep(keep(start(database, "a")).client())
        readings.append(
            {request: show(reading) for request, reading in zip(requests, client.read_all(requests), strict=True)}
        )
    assert readings[1] == readings[0]


def test_high_sets_a_bo_back(serve):
    client = serve('record(bo, b) { field(HIGH, 0.05) field(OUT, "n.PROC") } record(calc, n) { field(CALC, "VAL+1") }')
    client.put("b", 1)
    until(lambda: client.get("b") == 0 and client.get("n") == 2)


def test_completion_waits_for_the_whole_asynchronous_chain(serve):
    client = serve(
        """record(ao, first) { field(OUT, "slow.A PP") }
           record(calcout, slow) { field(CALC, A) field(ODLY, 0.05) field(FLNK, steps) }
           record(seq, steps) { field(DLY0, 0.05) field(DOL0, slow) field(LNK0, "last PP") }
           record(ao, last) { field(SIMM, YES) field(SDLY, 0.05) field(SIOL, end) }
           record(ao, end)"""
    )
    assert (client.put("first", 5), client.get("end")) == (NORMAL, 5)


def test_puts_to_a_busy_record_process_it_once_more_with_the_last_value(serve):
    client = serve(
        """record(calcout, slow) { field(CALC, A) field(ODLY, 1) field(OUT, "out PP") }
           record(ao, out) { field(FLNK, runs) } record(calc, runs) { field(CALC, "VAL+1") }"""
    )
    client.open("slow.A")
    for value in (1, 2, 3):
        client.start_put("slow.A", value, completion=False)
    until(lambda: client.get("out") == 3 and not client.get("slow.PACT"))
    assert client.get("runs") == 2


def test_scan_calc_and_links_change_while_running(serve):
    client = serve(
        'record(calc, c) { field(CALC, "VAL+1") } record(ao, a) { field(VAL, 4) } record(ao, b) { field(VAL, 5) }'
    )
    client.put("c.SCAN", ".1 second")
    until(lambda: client.get("c") >= 2)
    client.put("c.SCAN", "Passive")
    client.put("c.INPA", "a")
    client.put("c.CALC$", b"A*10" + b"+0" * 40 + b"\0")
    assert client.get("c") == 40
    client.put("c.INPA", "b CP")
    client.put("b", 6)
    until(lambda: client.get("c") == 60)
    assert client.get("c.INPA") == "b CP NMS"
    assert client.put("c.CALC", "A+") == PUT_FAILED
    assert client.read("c").alarm == (CALC, INVALID)


def test_phase_orders_a_scan_and_an_event(serve):
    client = serve(
        """record(calc, late) { field(SCAN, ".1 second") field(PHAS, 1) field(INPA, early) field(CALC, "A-B;B:=B+1") }
           record(calc, early) { field(SCAN, ".1 second") field(CALC, "VAL+1") }
           record(event, fire) { field(VAL, "7.0") }
           record(calc, second) { field(SCAN, Event) field(EVNT, 7) field(PHAS, 2) field(INPA, one) field(CALC, A) }
           record(calc, one) { field(SCAN, Event) field(EVNT, 7) field(CALC, 9) }"""
    )
    client.put("fire.PROC", 1)
    until(lambda: client.get("early") >= 3 and client.get("second.UDF") == 0)
    assert (client.get("late"), client.get("second")) == (1, 9)


def test_tsel_takes_the_time_of_another_record(serve):
    client = serve('record(ao, a) { field(FLNK, b) } record(ai, b) { field(TSEL, "a.TIME") }')
    client.put("a", 1)
    assert client.read("b").time == client.read("a").time > 1e9


def test_ca_links_write_and_process_local_records(serve):
    client = serve(
        """record(ao, a) { field(OUT, "b CA") field(FLNK, "n.PROC CA") } record(ao, b) { field(DRVH, 3) }
           record(calc, n) { field(SCAN, Event) field(CALC, "VAL+1") }
           record(calcout, c) { field(INPA, "n CA") field(OUT, "b CA") }"""
    )
    until(lambda: client.put("c.PROC", 1) and client.read("c.OUTV", STRING).value == "Ext PV OK")
    until(lambda: client.put("a", 8) and client.get("b") == 3 and client.get("n") >= 1)


def test_each_mask_gets_its_own_events(serve):
    client = serve(
        "record(ao, a) { field(VAL, 0) field(PINI, YES) field(MDEL, 1) field(ADEL, 5)"
        " field(HIHI, 20) field(HHSV, MAJOR) }"
    )
    value, log, alarm = (client.subscribe("a", mask=mask) for mask in (VALUE, LOG, ALARM))
    properties = client.subscribe("a", CTRL + DOUBLE, PROPERTY)
    for number in (0.5, 2, 6, 20):
        client.put("a", number)
    client.put("a.EGU", "kV")
    until(lambda: client.drain() or [len(updates) for updates in (value, log, alarm, properties)] == [4, 3, 2, 2])
    assert [[update.value for update in updates] for updates in (value, log, alarm)] == [
        [0, 2, 6, 20],
        [0, 6, 20],
        [0, 20],
    ]
    assert properties[1].prefix[3] == "kV"


def test_alarms_are_acknowledged(serve):
    client = serve("record(ao, a) { field(VAL, 0) field(HIHI, 1) field(HHSV, MAJOR) }")
    client.put("a", 2)
    client.put("a", 0)
    assert client.get("a.ACKS") == MAJOR
    client.start_put("a", MAJOR, kind=36, completion=False)
    assert client.get("a.ACKS") == 0


def test_long_strings_pass_through_links(serve):
    client = serve(
        """record(lso, out) { field(SIZV, 200) field(OUT, "bytes PP") }
           record(waveform, bytes) { field(FTVL, CHAR) field(NELM, 200) field(FLNK, in) }
           record(lsi, in) { field(SIZV, 200) field(INP, bytes) }"""
    )
    text = "0123456789" * 12
    client.put("out.VAL$", text.encode() + b"\0", CHAR)
    assert (client.text("in.VAL$"), client.get("in"), client.get("in.LEN")) == (text, text[:39], 121)
