"""Dropping a log of customers on a queue, in Chromium."""

import heapq
import re
from pathlib import Path

import numpy as np
import pytest

from markovembed.gui.guard import MAX_LOG_BYTES
from tests.gui.driver import button, choose, csv_rows, expect, field, open_tab, repeat, run, shown

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("gui")]

DROP = """([name, content]) => {
    const dataTransfer = new DataTransfer();
    const bytes = typeof content == "number" ? new Uint8Array(content) : content;
    dataTransfer.items.add(new File([bytes], name));
    const send = (selector, kind) => document.querySelector(selector).dispatchEvent(
        new DragEvent(kind, {dataTransfer, bubbles: true, cancelable: true}));
    send(".drop .q-uploader", "dragover");
    requestAnimationFrame(() => send(".drop .q-uploader__dnd", "drop"));
}"""


def three_servers(count, service_rate=1.0):
    """The page's first queue with no limit on its room, under headings of another program."""
    generator, free, now = np.random.default_rng(5), [0.0] * 3, 0.0
    lines = ["Visits of May", "<b>ticket</b>;Station;came;called;End"]
    for number in range(count):
        now += generator.exponential(1 / 2.4)
        start = max(now, free[0])
        end = start + generator.exponential(1 / service_rate)
        heapq.heapreplace(free, end)
        lines.append(f"T{number};desk;{now:.9f};{start:.9f};{end:.9f}")
    return "\n".join(lines)


def drop(page, name, content):
    page.evaluate(DROP, [name, content])


@pytest.mark.slow
def test_a_log_is_matched_and_judged(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field(page, "Capacity").fill("")
    open_tab(page, "Verify")
    Path("may's log.csv").write_text(three_servers(25_000))
    assert Path("may's log.csv").stat().st_size > 1_100_000  # more than a network may have
    with page.expect_file_chooser() as waiting:
        shown(page, ".drop").click()
    waiting.value.set_files("may's log.csv")
    columns = shown(page, ".columns")
    expect(columns.locator("th")).to_have_text(
        ["<b>ticket</b>", "Station", "came", "called", "End"]
    )
    expect(columns.locator("tbody tr").first).to_contain_text("T0desk")
    expect(columns.locator(".q-select").nth(4)).to_contain_text("End")
    run(page, "Verify", "refused")
    expect(shown(page, ".refusal")).to_contain_text("one for each of: customer, arrival, start.")

    for role, heading in (("customer", "<b>ticket</b>"), ("arrival", "came"), ("start", "called")):
        choose(page, role, heading)
    run(page, "Verify")
    expect(shown(page, ".judged")).to_contain_text(
        re.compile("^Pass: .* 25,000 visits in may's log")
    )
    expect(shown(page, ".figure")).to_be_visible()
    assert page.locator("b").count() == 0
    [printed] = repeat(page, cli, file="queue.toml")
    assert [row["verdict"] for row in csv_rows(page)] == [c["verdict"] for c in printed["checks"]]

    drop(page, "fast.csv", three_servers(3000, service_rate=1.3))
    expect(columns).to_contain_text("Columns of fast.csv")
    button(page, "Verify").click()
    for _ in range(2):
        expect(shown(page, ".judged")).to_contain_text("Fail: the 3,000 visits in fast.csv")
        expect(shown(page, ".finding").first).to_contain_text("Service at desk: ")
        expect(shown(page, ".outdated")).to_have_count(0)
        page.reload()
    run(page, "Verify", "refused")
    expect(shown(page, ".refusal")).to_contain_text("Drop fast.csv again.")


@pytest.mark.slow
def test_a_large_or_foreign_file_gets_one_message(page):
    open_tab(page, "Verify")
    for name, content, message in (
        ("huge.csv", MAX_LOG_BYTES + 1, "The page takes one log, of up to 100 MB."),
        ("empty.csv", "", "empty.csv is empty."),
        ("report.pdf", "%PDF-1.7", "report.pdf is not plain text: it is a PDF document."),
        ("../model.py", "open('made.txt', 'w')\nprint(1)", "model.py is not a log of customers."),
        ("book.xlsx", "not one", "book.xlsx is not a workbook that can be read"),
    ):
        drop(page, name, content)
        expect(shown(page, ".message")).to_have_text([re.compile(re.escape(message))])
        expect(shown(page, ".columns .table")).to_have_count(0)

    drop(page, "till.csv", "customer,station,arrival,start,end\n1,till,0,0,1")
    expect(shown(page, ".columns .table")).to_be_visible()
    run(page, "Verify", "refused")
    expect(shown(page, ".message")).to_have_text([re.compile("^till.csv, line 2: .*'till'")])
