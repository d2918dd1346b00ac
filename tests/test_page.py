"""The page, in headless Chromium."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from support.plc import Plc

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
expect.set_options(timeout=30_000)


@pytest.fixture
def visit(keep):
    browser = keep(sync_playwright()).chromium.launch(
        executable_path=shutil.which("chromium"), chromium_sandbox=os.geteuid() != 0
    )
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)

    def visit(server):
        page.on("request", lambda request: request.url.startswith(server.url) or faults.append(request.url))
        page.goto(server.url)
        return page

    yield visit
    browser.close()
    assert not faults


def test_the_page_says_what_is_wrong_and_since_when(daemon, visit):
    with Plc(lambda _: b"\0\7") as plc:
        server = daemon(
            'record(longin, level) { field(DTYP, asynInt32) field(INP, "@asyn(P_cfg 58)INT16")'
            ' field(SCAN, "I/O Intr") }',
            plc.section(64),
        )
        page = visit(server)
        expect(page.locator("#headline")).to_have_text("All ports work, no record in alarm")
    expect(page.locator("#headline")).to_have_text("1 fault, 1 record in alarm")
    for table, words in [
        ("#problems", ["port P: connection", "since"]),
        ("#ports", ["down", "connection"]),
        ("#alarms", ["level", "INVALID", " s)"]),
    ]:
        for word in words:
            expect(page.locator(table)).to_contain_text(word)
    server.kill()
    expect(page.locator("#headline")).to_have_text("The daemon does not answer")


def test_one_of_100000_records_is_found_and_plotted(daemon, visit):
    records = "".join(f"record(ai, r{n}) {{ field(VAL, {n}) }}\n" for n in range(99_999))
    page = visit(daemon(records + 'record(calc, "Ramp:UP") { field(SCAN, ".1 second") field(CALC, "VAL+1") }'))
    expect(page.locator("#record-count")).to_have_text("1 to 100 of 100,000")
    page.click("#next")
    expect(page.locator("#records td").first).to_have_text("r100")
    page.fill("#search", "up ramp")
    expect(page.locator("#record-count")).to_have_text("1 to 1 of 1")
    value = page.locator("#records td").nth(1)
    expect(value).not_to_have_text(value.inner_text())
    page.click("#records a")
    expect(page.locator("#trend-name")).to_have_text("Ramp:UP")
    blue = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
        .filter((part, at, all) => at % 4 == 2 && part > all[at - 2] + 100).length"""
    while page.locator("#trend").evaluate(blue) < 100:
        page.wait_for_timeout(50)


def test_text_from_files_and_devices_stays_text(daemon, visit):
    markup = "<img src=x onerror=alert(1)>"
    with Plc(lambda _: b"", version=markup) as plc:
        server = daemon(
            f'record(stringin, "<b>x") {{ field(DESC, "{markup}") field(VAL, "{markup}") }}',
            plc.section(62),
        )
        page = visit(server)
        page.click("#records a")
        for part in ("#records", "#ports", "#problems", "#trend-value", "#fields"):
            expect(page.locator(part)).to_contain_text(markup)
        assert page.locator("img, b").count() == 0
