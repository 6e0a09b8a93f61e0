"""Using the page as a person does: by the words on it."""

import csv
import io
import json
import re
import shlex
from pathlib import Path


def expect(locator):
    from playwright.sync_api import expect  # absent where these tests are skipped

    return expect(locator)


def shown(page, selector):
    return page.locator(selector).filter(visible=True)


def open_tab(page, title):
    tab = page.get_by_role("tab", name=title, exact=True)
    tab.click()
    expect(tab).to_have_attribute("aria-selected", "true")


def open_screen(page, title, landmark):
    open_tab(page, title)
    expect(shown(page, landmark)).to_be_visible()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def field(place, label):
    return place.get_by_role("textbox", name=label, exact=True)


def group(page, label):
    return page.get_by_role("group", name=label, exact=True)


def choose(page, label, option, within=None):
    name = page.locator(".q-field__label", has_text=re.compile(f"^{label}$"))
    shown(within or page, ".q-select").filter(has=name).click()
    page.get_by_role("option", name=option, exact=True).click()
    expect(page.get_by_role("listbox")).to_have_count(0)


def wait_for(page, state):
    expect(shown(page, ".output")).to_have_attribute("data-state", state)


def run(page, action, state="done"):
    button(page, action).click()
    wait_for(page, state)


def download(page, name):
    with page.expect_download() as waiting:
        button(page, name).click()
    return waiting.value.suggested_filename, Path(waiting.value.path()).read_bytes()


def csv_rows(page):
    return list(csv.DictReader(io.StringIO(download(page, "CSV")[1].decode())))


def upload(page, name, content, action="Open"):
    with page.expect_file_chooser() as waiting:
        button(page, action).click()
    waiting.value.set_files({"name": name, "mimeType": "text/plain", "buffer": content})


def repeat(page, cli, *more, file=None):
    """Run the commands on show in the current folder, and return what each prints as JSON."""
    if file:
        Path(file).write_bytes(download(page, file)[1])
    printed = []
    for command in shown(page, ".command").all_inner_texts():
        program, *words = shlex.split(command)
        result = cli(*words, *more, "--json")
        assert (program, result.exit_code) == ("markovembed", 0), result.output
        printed.append(json.loads(result.stdout))
    return printed


def entry(page, name):
    """Unfold a station or a class, and return it."""
    button(page, f'Expand "{name}"').click()
    return page.locator(".entry").filter(has=button(page, f'Collapse "{name}"'))


def saved(page):
    return download(page, "Save")[1].decode()


def drawn(page, *words):
    """Wait until the diagram is up to date, and says all of these."""
    for each in words:
        expect(shown(page, ".preview .diagram:not(.faded)")).to_contain_text(each)


# What the chart draws, once it has caught up with what the server sent.
DRAWN_SERIES = """() => {
    const {chart, options} = getElement(document.querySelector(".chart"));
    const list = (from) => from?.series?.map((each) => [each.name, each.data]);
    const drawn = list(chart?.getOption());
    return JSON.stringify(drawn) === JSON.stringify(list(options)) && drawn;
}"""


def drawn_curve(page, ending):
    expect(shown(page, ".command")).to_contain_text(ending)
    wait_for(page, "done")
    series = page.wait_for_function(DRAWN_SERIES).json_value()
    return {name: data for name, data in series if any(y is not None for _, y in data)}


def erlang_queue(arrival, servers=3, capacity=10):
    """Mean jobs and blocking of M/M/c/K with unit service rate, from the birth-death formula."""
    weights = [1.0]
    for jobs in range(1, capacity + 1):
        weights.append(weights[-1] * arrival / min(jobs, servers))
    return sum(n * w for n, w in enumerate(weights)) / sum(weights), weights[-1] / sum(weights)
