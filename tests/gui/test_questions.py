"""The questions and their results, in Chromium."""

import base64
import math
import re
from pathlib import Path

import pytest

from tests.gui.driver import (
    button,
    choose,
    csv_rows,
    drawn,
    drawn_curve,
    entry,
    erlang_queue,
    expect,
    field,
    group,
    open_screen,
    open_tab,
    repeat,
    run,
    shown,
    upload,
)

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("gui")]
slow = pytest.mark.slow
on_network = pytest.mark.parametrize("address", ["network"])
in_catalogue = pytest.mark.parametrize("address", ["catalogue"])

EXAMPLES = Path(__file__).parents[2] / "examples"
JACKSON = """
[stations."{0}"]
servers = 2
[stations."{1}"]
servers = 2
[classes.first]
station = "{0}"
arrival = 1.5
service = 1
next = {{ second = 1 }}
[classes.second]
station = "{1}"
service = 2
"""

# The size on the screen of the smallest letters, and the pairs of texts that cover each other.
LETTERS = """(image) => {
    const bytes = Uint8Array.from(atob(image.src.split(",")[1]), (c) => c.charCodeAt(0));
    const text = new TextDecoder().decode(bytes);
    const svg = new DOMParser().parseFromString(text, "image/svg+xml").documentElement;
    const width = image.getBoundingClientRect().width;
    const holder = document.body.appendChild(document.createElement("div"));
    holder.attachShadow({mode: "open"}).append(svg);
    Object.assign(svg.style, {width: `${width}px`, height: "auto"});
    const texts = [...svg.querySelectorAll("text")], whole = svg.getBoundingClientRect();
    const boxes = texts.map((each) => [each.textContent, each.getBoundingClientRect()]);
    const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 3
        && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
    const found = {
        size: Math.min(...texts.map((each) => parseFloat(getComputedStyle(each).fontSize)))
            * width / svg.viewBox.baseVal.width,
        overlaps: boxes.flatMap(([a, p], i) =>
            boxes.slice(0, i).filter(([, q]) => meet(p, q)).map(([b]) => [a, b])),
        cut: boxes.filter(([, b]) => b.left < whole.left - 2 || b.right > whole.right + 2)
            .map(([a]) => a),
    };
    holder.remove();
    return found;
}"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def short_runs(page):
    field(page, "Replications").fill("2")
    field(page, "Length").fill("2000")


def open_jackson(page, first="web", second="db"):
    upload(page, "line.toml", JACKSON.format(first, second).encode())
    drawn(page, "second")


def also_over(page, name):
    shown(page, ".q-select").filter(has_text=re.compile("Over")).click()
    page.get_by_role("option", name=name, exact=True).click()
    page.keyboard.press("Escape")
    expect(field(page, f"Range of {name}")).to_be_visible()


def cells(page):
    """The first table on show, by the first cell of each row and then by heading."""
    table = shown(page, ".output .table table").first
    headings = table.locator("th").all_inner_texts()
    rows = [row.split("\t") for row in table.locator("tbody tr").all_inner_texts()]
    return {row[0]: dict(zip(headings, row)) for row in rows}


def run_again(page, action="Run"):
    """Replace a result whose inputs have changed, and return its `cells`."""
    expect(shown(page, ".outdated")).to_be_visible()
    button(page, action).click()
    expect(shown(page, ".output:not(.faded)")).to_have_attribute("data-state", "done")
    return cells(page)


def assert_readable(page):
    letters = shown(page, ".figure").evaluate(LETTERS)
    assert letters["size"] >= 11.5
    assert letters["overlaps"] == letters["cut"] == []


def test_a_result_stays_and_says_whose_it_is(page):
    rate = field(group(page, "Time between arrivals"), "rate")
    field(page, "Replications").fill("1")
    field(page, "Length").fill("100")
    field(page, "Capacity").fill("")
    run(page, "Run")
    output, jobs = shown(page, ".output"), cells(page)["jobs"]
    expect(output).to_contain_text("may be unstable", use_inner_text=True)

    rate.fill("4")
    expect(shown(page, ".outdated")).to_contain_text("This result is for an earlier network.")
    run(page, "Run", "refused")
    expect(shown(page, ".refusal")).to_contain_text("is overloaded")
    rate.fill("2")
    expect(output).not_to_contain_text(re.compile("overloaded|unstable"), use_inner_text=True)
    page.reload()
    expect(shown(page, ".outdated")).to_contain_text("an earlier network")
    expect(field(page, "Length")).to_have_value("100")
    assert cells(page)["jobs"] == jobs
    button(page, "Its notes").click()
    expect(output).to_contain_text("may be unstable", use_inner_text=True)

    rate.fill("2.4")
    expect(shown(page, ".outdated")).to_have_count(0)
    field(page, "Seed").fill("2")
    expect(shown(page, ".outdated")).to_contain_text("earlier settings")


@slow
@on_network
def test_a_warning_of_instability_goes_with_its_network(page):
    upload(page, "crossing.toml", (EXAMPLES / "rybko-stolyar.toml").read_bytes())
    expect(shown(page, ".verdict")).to_contain_text("unstable")
    short_runs(page)
    field(page, "Most states").fill("100")
    button(page, "Run").click()
    output = shown(page, ".output")
    expect(output).to_have_attribute("data-state", re.compile("done|refused"))
    expect(output).to_contain_text("unstable", use_inner_text=True)
    open_jackson(page)
    expect(output).not_to_contain_text("unstable", use_inner_text=True)


@slow
def test_a_refusal_takes_no_result_away(page):
    field(page, "Length").fill("1e5")
    run(page, "Run")
    jobs = cells(page)["jobs"]
    run(page, "Event log", "refused")
    expect(shown(page, ".refusal")).to_contain_text("Lower “Length” or “Replications”")
    field(page, "Servers").fill("4")
    expect(shown(page, ".outdated")).to_contain_text("an earlier network")
    expect(shown(page, ".refusal")).to_have_count(0)
    field(page, "Measures").fill("jbs")
    run(page, "Run", "refused")
    expect(shown(page, ".refusal")).to_contain_text("Did you mean 'jobs'?")
    assert cells(page)["jobs"] == jobs


@slow
@on_network
def test_two_stations_are_optimised_and_the_settings_follow_a_new_name(page):
    open_jackson(page)
    open_tab(page, "Optimise")
    also_over(page, "db.servers")
    field(page, "Objective").fill("jobs.web + jobs.db + web.servers/2 + db.servers/2")
    field(page, "Range of web.servers").fill("2:7")
    run(page, "Optimise")
    best = {
        name: min(range(2, 8), key=lambda k: erlang_queue(load, k, 300)[0] + k / 2)
        for name, load in (("web.servers", 1.5), ("db.servers", 0.75))
    }
    assert {name: int(row["value"]) for name, row in cells(page).items()} == best
    expect(shown(page, ".output")).to_contain_text("the best of all 60 designs")
    expect(shown(page, ".warning")).to_have_count(0)

    name = field(entry(page, "web"), "Name")
    name.press("End")
    page.keyboard.type(" 2", delay=50)
    for _ in range(2):
        expect(field(page, "Range of web 2.servers")).to_have_value("2:7")
        expect(field(page, "Objective")).to_have_value(
            "jobs.web 2 + jobs.db + web 2.servers/2 + db.servers/2"
        )
        expect(shown(page, ".outdated")).to_contain_text("an earlier network")
        assert list(cells(page)) == list(best)
        page.reload()

    field(page, "Range of web 2.servers").fill("2:1000")
    run(page, "Optimise", "running")
    expect(shown(page, ".progress")).to_contain_text(re.compile(r"\d+ of [\d,]+"))
    run(page, "Cancel", "cancelled")
    expect(shown(page, ".warning").filter(has_text="The search stopped early.")).to_have_count(1)


@slow
def test_an_optimum_says_when_it_is_infeasible_or_at_the_end_of_its_range(page):
    open_tab(page, "Optimise")
    field(page, "Constraints").fill("sojourn <= 0.5")
    run(page, "Optimise", "refused")
    expect(shown(page, ".refusal")).to_contain_text("No design within the bounds meets sojourn")
    assert not re.search("not finish|stopped early", shown(page, ".output").inner_text())

    field(page, "Constraints").fill("")
    field(page, "Objective").fill("blocking + jobs")
    run_again(page, "Optimise")  # at 10 servers, but the capacity allows no more
    assert cells(page)["desk.servers"]["value"] == "10"
    expect(shown(page, ".warning")).to_have_count(0)
    also_over(page, "customer.service")
    run_again(page, "Optimise")
    expect(shown(page, ".warning")).to_have_text(
        "customer.service = 2 is at the end of its range, 0.5 to 2. A better design may lie "
        "beyond it: widen “Range of customer.service”."
    )


@slow
def test_an_optimum_can_be_read_at_any_width(page):
    open_tab(page, "Optimise")
    field(page, "Objective").fill("sojourn + 0.1 * desk.servers + 1000 * blocking")
    run(page, "Optimise")
    for width in (1280, 1024, 500, 390):
        page.set_viewport_size({"width": width, "height": 720})
        assert_readable(page)
        for table in shown(page, ".output .table").all():
            assert table.evaluate("t => t.scrollWidth <= t.clientWidth")
            assert table.evaluate("t => t.getBoundingClientRect().right") <= width


@slow
@on_network
def test_the_browser_draws_the_names_in_a_sample_path(page):
    names = "收银台", "the counter for returns, $1 and $2"
    open_jackson(page, *names)
    open_tab(page, "Sample path")
    run(page, "Draw")
    svg = base64.b64decode(shown(page, ".figure").get_attribute("src").split(",")[1]).decode()
    assert all(f">{name}</text>" in svg for name in names)
    for width in (1280, 390):
        page.set_viewport_size({"width": width, "height": 720})
        assert_readable(page)


@slow
def test_advice_names_controls_that_are_there(page):
    short_runs(page)
    field(page, "Most states").fill("3")
    choose(page, "Solver", "gth")
    run(page, "Run")
    expect(shown(page, ".output")).to_contain_text("raise “Most states”")

    field(page, "Most states").fill("")
    choose(page, "Service time", "lognormal")
    run_again(page)
    expect(shown(page, ".output")).to_contain_text("Solving with “Approximate” fits a law")
    assert not re.search(r"--|`|me\.", " ".join(shown(page, ".note, .message").all_inner_texts()))

    field(page, "Servers").fill("1")
    field(page, "Capacity").fill("1")
    page.get_by_role("checkbox", name="Approximate").click()
    field(page, "Measures").fill("jobs; delayed")
    run_again(page)
    jobs = cells(page)["jobs"]
    assert float(jobs["approximate"]) == pytest.approx(2.4 / 3.4, rel=1e-5)  # for any law
    assert "exact" not in jobs


@slow
def test_percentiles_tails_and_service_levels_are_those_of_theory(page, cli):
    short_runs(page)
    field(page, "Servers").fill("1")
    field(page, "Capacity").fill("")
    field(group(page, "Service time"), "rate").fill("4.4")
    open_tab(page, "Distribution")
    field(page, "Percentiles").fill("0.99")
    run(page, "Run", "refused")
    expect(shown(page, ".refusal")).to_contain_text("Percentiles lie from 1 to below 100")
    field(page, "Percentiles").fill("90%")
    field(page, "Tails above").fill("1")
    field(page, "Service within").fill("1/4")
    run(page, "Run")
    theory = {
        "quantile(sojourn,0.9)": math.log(10) / 2,
        "tail(sojourn,1)": math.exp(-2),
        "service_level(0.25)": 1 - 2.4 / 4.4 * math.exp(-0.5),
    }
    rows, (exact, simulated) = cells(page), repeat(page, cli, file="queue.toml")
    for name, value in theory.items():
        assert float(rows[name]["exact"]) == pytest.approx(value, rel=1e-5)
        assert exact["measures"][name]["value"] == pytest.approx(value)
        assert rows[name]["simulated"] == f"{simulated['measures'][name]['value']:.6g}"
    for row in csv_rows(page):
        assert float(row["tail"]) == pytest.approx(math.exp(-2 * float(row["sojourn"])))
    expect(shown(page, ".figure")).to_be_visible()


@slow
def test_values_over_time_are_those_of_theory(page, cli):
    field(page, "Servers").fill("1")
    field(page, "Capacity").fill("1")
    busy = 2.4 / 3.4
    open_tab(page, "Over time")
    field(page, "Times").fill("0:2:0.25")
    run(page, "Run")
    rows, (_, simulated) = csv_rows(page), repeat(page, cli, file="queue.toml")
    curve = [busy * (1 - math.exp(-3.4 * k / 4)) for k in range(9)]
    assert [float(row["exact"]) for row in rows] == pytest.approx(curve)
    assert [float(row["simulated"]) for row in rows] == simulated["measures"]["jobs"]["value"]
    assert_readable(page)

    choose(page, "Question", "time until")
    field(page, "Condition").fill("jobs >= 1")
    assert float(run_again(page)["time_until"]["exact"]) == pytest.approx(1 / 2.4, rel=1e-5)

    choose(page, "Question", "averages during")
    field(page, "Up to time").fill("1")
    field(page, "Start").fill("customer = 1")
    mean = busy + (1 - busy) * (1 - math.exp(-3.4)) / 3.4
    assert float(run_again(page)["jobs"]["exact"]) == pytest.approx(mean, rel=1e-5)


@slow
def test_the_combined_estimator_shows_what_it_gains(page, cli):
    def width():
        jobs = cells(page)["jobs"]
        return float(jobs["high"]) - float(jobs["low"])

    run(page, "Run")
    plain = width()
    choose(page, "Estimator", "combined")
    run_again(page)
    reduction = float(cells(page)["jobs"]["reduction"])
    assert reduction > 2 and width() < plain / 1.4
    _, simulated = repeat(page, cli, file="queue.toml")
    assert reduction == pytest.approx(simulated["measures"]["jobs"]["reduction"], rel=0.06)


@slow
def test_a_loss_too_rare_to_see_is_said_to_be_and_the_advice_finds_it(page):
    field(group(page, "Time between arrivals"), "rate").fill("0.4")
    short_runs(page)
    field(page, "Measures").fill("blocking")
    run(page, "Run")
    assert cells(page)["blocking"]["simulated"] == "0"
    assert "one interval in twenty" not in shown(page, ".output").inner_text().lower()
    expect(shown(page, ".warning")).to_contain_text("use “Estimator: rare”")
    choose(page, "Estimator", "rare")
    expect(field(page, "Precision")).to_have_value("10%")
    found = float(run_again(page)["blocking"]["simulated"])
    assert found == pytest.approx(erlang_queue(0.4)[1], rel=0.25)

    open_tab(page, "Over time")
    choose(page, "Question", "time until")
    choose(page, "Estimator", "rare")
    field(page, "Condition").fill("jobs >= 9")
    field(page, "Times").fill("10")
    run(page, "Run")
    reached = cells(page)["reached"]
    assert float(reached["exact"]) < 1e-5
    assert float(reached["simulated"]) == pytest.approx(float(reached["exact"]), rel=0.25)


@slow
@in_catalogue
def test_the_catalogue_keeps_its_ranges_coefficients_and_results(page):
    field(page, "Range of C").fill("1.3:6")
    field(page, "skew of C").fill("-2")
    field(page, "p").fill("0.4")
    series = drawn_curve(page, "--skew C=-2")
    assert [x for x, _ in series["integer models"]] == [2, 3, 4, 5, 6]
    assert series["exact"][0][0] == 1.3
    open_tab(page, "Exact and simulated")
    run(page, "Run")
    blocking = cells(page)["blocking"]

    open_tab(page, "Curve")
    choose(page, "Against", "q")
    drawn_curve(page, re.compile("q=.* --skew C=-2"))
    choose(page, "Against", "C")
    choose(page, "Model", "geo-d")
    drawn_curve(page, "sweep geo-d ")
    choose(page, "Model", "geo-geo")
    for _ in range(2):
        assert drawn_curve(page, re.compile(r"geo-geo p=0.4 C=1\.3,.* --skew C=-2")) == series
        page.reload()
    open_tab(page, "Exact and simulated")
    assert cells(page)["blocking"] == blocking
    expect(shown(page, ".outdated")).to_have_count(0)


def test_skew_and_spread_are_in_sight_and_the_slider_has_no_stop_at_0(page):
    page.set_viewport_size({"width": 1280, "height": 720})
    open_screen(page, "Catalogue", ".sliders")
    for name in ("skew of C", "spread of C"):
        expect(field(page, name)).to_be_in_viewport(ratio=1)
    assert shown(page, ".sliders").evaluate("side => side.scrollHeight <= side.clientHeight")
    skew = field(page, "skew of C")
    skew.fill("0.1")
    track = shown(page, "[data-name=skew]").get_by_role("slider")
    expect(track).to_have_attribute("aria-valuenow", "0.1")
    track.focus()
    for key, value in (("Left", "-0.1"), ("Left", "-0.2"), ("Right", "-0.1"), ("Right", "0.1")):
        page.keyboard.press(f"Arrow{key}")
        expect(skew).to_have_value(value)
