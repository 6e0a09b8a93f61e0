"""Building networks in the form, and how the editor looks, in Chromium."""

import re
from pathlib import Path

import pytest

import markovembed as me
from markovembed.files.network import LAWS, parse_network
from markovembed.gui.gallery import examples
from tests.gui.driver import (
    button,
    choose,
    download,
    drawn,
    entry,
    expect,
    field,
    group,
    open_tab,
    saved,
    shown,
    upload,
)

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("gui"), pytest.mark.slow]

NAMES = ["balancer", "web server 1", "web server 2", "数据库服务器集群第一号机房"]
FOUR = "".join(
    f'[stations."{name}"]\nservers = 2\ncapacity = 9\n[classes.c{k}]\nstation = "{name}"\n'
    'service = { law = "exponential", mean = 0.3 }\n'
    f"next = {{ c{(k + 1) % 4} = 0.75 }}\n{'arrival = 1.25' * (k == 0)}\n"
    for k, name in enumerate(NAMES)
)
# All that sticks out of the window, scrolls on its own, is cut short, or is too small to read.
UNREADABLE = """() => {
    const all = (selector) => [...document.querySelectorAll(selector)].filter(
        (each) => each.getClientRects().length);
    const box = (each) => each.getBoundingClientRect();
    const outside = (each, frame) => box(each).left < frame.left || box(each).right > frame.right;
    const window = {left: 0, right: document.documentElement.clientWidth};
    return [
        ...all(".banner .q-tab, .brand, .side .q-field, .side .q-btn, .preview svg").filter(
            (each) => outside(each, window)),
        ...all("html, .banner .q-tabs__content, .side, .diagram, .editor .q-select span").filter(
            (each) => each.scrollWidth > each.clientWidth + 1),
        ...all(".side, .diagram").filter((each) => each.scrollHeight > each.clientHeight + 1),
        ...all(".preview g text").filter((each) => each.textContent && (
            outside(each, box(each.parentNode.firstChild))
            || parseFloat(getComputedStyle(each).fontSize) * each.getScreenCTM().a < 11)),
    ].map((each) => each.textContent.slice(0, 40));
}"""


@pytest.fixture
def address():
    return "network"


def tick(page, label):
    page.get_by_role("checkbox", name=label).click()


def fold(page, name):
    button(page, f'Collapse "{name}"').click()
    expect(field(page, "Name")).to_have_count(0)


def test_new_a_name_and_the_gallery(page):
    button(page, "Examples").click()
    expect(page.locator(".example button svg")).to_have_count(len(examples()))
    button(page, "lu-kumar").click()
    expect(shown(page, ".verdict")).to_contain_text("Stability: unstable")
    assert download(page, "Save") == ("lu-kumar.toml", examples()["lu-kumar"].text.encode())
    button(page, "New").click()
    expect(page.locator(".entry")).to_have_count(2)
    field(page, "Name of the network").press_sequentially("Post office")
    name, content = download(page, "Save")
    assert (name, parse_network(content.decode()).name) == ("Post_office.toml", "Post office")
    button(page, "Examples").click()
    expect(page.locator(".example")).to_be_visible()
    expect(page.locator(".recent")).to_have_count(0)  # none is left for each key of the name


def test_what_is_written_stays_as_it_is_written(page):
    text = examples()["lu-kumar"].text.replace("service = 10.0", "service = 1e1  # fast\nx = 1", 1)
    upload(page, "a.toml", text.encode())
    first, second = entry(page, "first"), entry(page, "second")
    expect(field(group(first, "Service time"), "rate")).to_have_value("1e1")
    expect(field(second, "mean")).to_have_value("0.6")
    field(second, "Probability").fill("20%")
    choose(page, "Service time", "gamma", second)
    expect(field(second, "shape")).to_be_visible()
    choose(page, "Service time", "exponential", second)
    assert saved(page) == text.replace("third = 1.0", 'third = "20%"')
    expect(shown(first, ".problem")).to_contain_text("[classes.first]")
    button(first, "Remove this key").click()
    drawn(page, "0.2")


def test_every_key_of_a_station_is_set_in_the_form_and_drawn(page):
    button(page, "New").click()
    desk = entry(page, "desk")
    choose(page, "Staffing", "unlimited")
    drawn(page, "unlimited servers")
    choose(page, "Staffing", "shifts")
    field(desk, "Servers by shift").fill("3,8")
    expect(desk).to_contain_text("Put a space after each comma")
    field(desk, "Servers by shift").fill("3, 8, 5")
    field(desk, "Shift length").fill("4")
    drawn(page, "3 to 8 servers, shifts of 4")
    field(desk, "Capacity").fill("20")
    choose(page, "When full", "block")
    for shown_as, word in [("random order", "random"), ("last come (lcfs)", "lcfs")]:
        choose(page, "Discipline", shown_as)
        drawn(page, word)
    tick(page, "Breaks down")
    field(group(page, "Time to repair"), "mean").fill("25")
    drawn(page, "blocks when full", "down 20% of the time")
    assert parse_network(saved(page)).stations == {
        "desk": me.Station(me.Shifts([3, 8, 5], 4), 20, "lcfs", "block", 1 / 100, 1 / 25)
    }


def test_every_key_of_a_class_is_set_in_the_form_and_drawn(page):
    button(page, "New").click()
    button(page, "Add a station").click()
    fold(page, "station1")
    button(page, "Add a class").click()
    choose(page, "Patience", "constant")
    field(page, "value").fill("2")
    fold(page, "class1")
    button(page, "Add a class").click()
    tick(page, "A dispatcher")
    shown(page, ".q-select--multiple").click()
    for name in ("customer", "class1"):
        page.get_by_role("option", name=name).click()
        expect(shown(page, ".q-select--multiple")).to_contain_text(name)
    page.keyboard.press("Escape")
    field(page, "Looks at").fill("1")
    choose(page, "Time between arrivals", "schedule")
    field(page, "rates").fill("0.1, 0.3")
    field(page, "Chances of a batch of 1, 2, …").fill("75%, 25%")
    fold(page, "class2")
    button(page, "Add a class").click()
    field(page, "Population").fill("5")
    button(page, "Add a route").click()
    choose(page, "Then becomes", "class3")
    field(page, "Probability").fill("1")
    drawn(page, "population 5", "mean patience 2", "shortest of 1 among 2")
    drawn(page, "scheduled arrivals at 0.1 to 0.3", "batches of mean 1.25")
    assert parse_network(saved(page)).classes == {
        "customer": me.CustomerClass("desk", 1, 0.5),
        "class1": me.CustomerClass("station1", 1, patience=me.Constant(2)),
        "class2": me.CustomerClass(
            arrival=me.Schedule([0.1, 0.3], 60),
            batch=[0.75, 0.25],
            shortest=["customer", "class1"],
            sample=1,
        ),
        "class3": me.CustomerClass("station1", 1, next={"class3": 1}, population=5),
    }


@pytest.mark.parametrize("address", [""])
def test_every_law_can_be_chosen_and_times_are_loaded_from_a_file(page):
    service = group(page, "Service time")
    for name in [name for name in LAWS if name not in ("exponential", "schedule", "empirical")]:
        choose(page, "Service time", name)
        drawn(page, {"erlang": "Erlang-2", "scipy": "halfnorm"}.get(name, name) + ", mean 1")
    choose(page, "Service time", "phase-type")
    field(service, "generator").fill("-4, 4; 0, -4")
    drawn(page, "phase-type, mean 0.5")

    choose(page, "Service time", "empirical")
    times = "who,took\n" + "a,0.5\nb,1.0\n" * 150
    upload(page, "times.csv", times.encode(), "Load times")
    expect(shown(page, ".notice")).to_contain_text(re.compile("^times.csv.*“Column”"))
    field(service, "Column").fill("took")
    upload(page, "times.csv", times.encode(), "Load times")
    drawn(page, "300 samples, mean 0.75")


@pytest.mark.parametrize("address", [""])
def test_one_queue_opens_the_file_that_it_saves(page):
    field(page, "Servers").fill("5")
    choose(page, "Given by", "mean", group(page, "Service time"))
    field(page, "mean").fill("0.6")
    drawn(page, "5 servers", "mean 0.6")
    name, content = download(page, "Save")
    button(page, "New").click()
    drawn(page, "3 servers")
    upload(page, "clinic.toml", examples()["clinic"].text.encode())
    expect(shown(page, ".notice")).to_contain_text("Open it under Network")
    upload(page, name, content)
    expect(field(page, "mean")).to_have_value("0.6")
    expect(field(page, "Servers")).to_have_value("5")
    assert download(page, "Save") == (name, content)


def test_files_with_those_keys_open_whole_in_the_form(page):
    for name in ("two-choices", "day", "repair-shop"):
        text = (Path(__file__).parents[1] / "queues" / f"{name}.toml").read_text()
        upload(page, f"{name}.toml", text.encode())
        expect(shown(page, ".notice")).to_contain_text(f"Opened {name}")
        network = parse_network(text)
        for part in ([*network.stations][-1], [*network.classes][0]):
            expect(field(entry(page, part), "Name")).to_have_value(part)
        expect(shown(page, ".other, .problem, .q-field--error")).to_have_count(0)
        assert saved(page) == text


def test_the_editor_and_four_stations_are_readable_at_any_width(page):
    upload(page, "four.toml", FOUR.encode())
    entry(page, NAMES[3]), entry(page, "c0")
    for screen in ("Network", "One queue"):
        open_tab(page, screen)
        drawn(page, *NAMES if screen == "Network" else ["desk"])
        for width in (1280, 500, 390):
            page.set_viewport_size({"width": width, "height": 720})
            try:
                page.wait_for_function(f"({UNREADABLE})().length === 0", timeout=20_000)
            finally:
                assert (width, page.evaluate(UNREADABLE)) == (width, [])
