"""The page, end to end in Chromium."""

import io
import re
import zipfile
from pathlib import Path

import pytest

import markovembed as me
from tests.gui.driver import (
    button,
    choose,
    csv_rows,
    download,
    drawn_curve,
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

EVERY_LAW = b"""# Every law.
name = "A title"

[stations.A]
servers = 2
discipline = "spt"

[stations.B]
capacity = 7  # with the one in service

[classes.late]
station = "B"
service = { law = "empirical", samples = [0.1, 0.30000000000000004] }
arrival = { law = "uniform", low = 3, high = 9 }

[classes.early]
station = "A"
arrival = { law = "hyperexponential", probabilities = [0.25, 0.75], means = [3, 7] }
service = { law = "lognormal", mu = -1, sigma = 0.5 }
next = { late = "1/3", again = 0.5 }

[classes.again]
station = "A"
arrival = { law = "constant", value = 11 }
service = { law = "erlang", shape = 3, mean = 0.2 }
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def open_network(page):
    open_screen(page, "Network", ".modes")


def test_the_queue_is_checked_as_it_is_typed(page):
    rate = field(group(page, "Time between arrivals"), "rate")
    rate.fill("fast")
    field(page, "Capacity").fill("2")
    expect(shown(page, ".problem")).to_have_text(
        [
            re.compile("customer. arrival must be .*'fast'"),
            re.compile(r"capacity \(2\) is below"),
        ]
    )
    expect(button(page, "Run")).to_be_disabled()

    rate.fill("7/2")
    field(page, "Capacity").fill("")
    expect(shown(page, ".verdict")).to_contain_text("Stability: unstable")
    expect(shown(page, ".diagram")).to_contain_text("load 1.167")
    expect(button(page, "Run")).to_be_enabled()

    field(page, "Replications").fill("0")
    expect(shown(page, ".problem")).to_have_text("Replications must be at least 1, not 0.")
    expect(button(page, "Run")).to_be_disabled()


def test_exact_and_simulated_agree_with_theory_and_with_their_commands(page, cli):
    field(page, "Seed").fill("")  # the command must then give the seed that was drawn
    field(page, "Replications").fill("2")
    field(page, "Length").fill("5e3")
    run(page, "Run")
    jobs, blocking = erlang_queue(2.4)
    expect(shown(page, ".table tbody tr").first).to_contain_text(f"jobs{jobs:.6g}")
    rows = {row["measure"]: row for row in csv_rows(page)}
    assert float(rows["blocking"]["exact"]) == pytest.approx(blocking, rel=1e-12)

    exact, simulated = repeat(page, cli, file="queue.toml")
    assert rows.keys() == simulated["measures"].keys()
    for name, row in rows.items():
        assert float(row["exact"]) == exact["measures"][name]["value"]
        assert float(row["simulated"]) == simulated["measures"][name]["value"]
        assert [float(row["low"]), float(row["high"])] == simulated["measures"][name]["interval"]

    name, content = download(page, "Event log")
    logs = zipfile.ZipFile(io.BytesIO(content))
    assert (name, logs.namelist()) == ("events.zip", ["events-1.csv", "events-2.csv"])
    cli(*shown(page, ".command").last.inner_text().split()[1:], "--log", "again.csv")
    assert logs.read("events-2.csv") == Path("again-2.csv").read_bytes()

    field(page, "Servers").fill("4")
    expect(shown(page, ".message.outdated")).to_contain_text("The inputs have changed")


def test_warnings_and_refusals_are_shown(page):
    choose(page, "Service time", "lognormal")
    expect(field(group(page, "Service time"), "mean")).to_have_value("1")
    field(page, "Replications").fill("1")
    field(page, "Length").fill("100")
    run(page, "Run")
    expect(shown(page, ".output")).to_contain_text(re.compile("No exact values.*lognormal", re.I))
    expect(shown(page, ".warning").filter(has_text="Fewer than 500 customers")).to_have_count(1)

    open_tab(page, "Gradients")
    choose(page, "Estimator", "perturbation analysis")  # it is biased where customers are lost
    run(page, "Estimate", "refused")
    expect(shown(page, ".refusal")).to_contain_text("capacity")
    expect(shown(page, ".table")).to_have_count(0)


def test_the_sample_path_is_that_of_its_log_and_its_command(page, cli):
    open_tab(page, "Sample path")
    run(page, "Draw")
    page.wait_for_function("document.querySelector('.figure').naturalWidth > 0")
    counts = [int(row["desk"]) for row in csv_rows(page)]
    assert counts[0] == 0 and 1 < max(counts) <= 10 and len(counts) > 150
    name, log = download(page, "Event log")
    repeat(page, cli, "--log", "again.csv", file="queue.toml")
    assert (name, log) == ("events.csv", Path("again.csv").read_bytes())
    assert Path("path.png").exists()


@pytest.mark.slow
def test_gradients_agree_with_theory_and_with_their_commands(page, cli):
    field(page, "Servers").fill("1")
    field(page, "Capacity").fill("unlimited")
    field(group(page, "Service time"), "rate").fill("4.4")
    open_tab(page, "Gradients")
    run(page, "Estimate")
    row = {row["parameter"]: row for row in csv_rows(page)}["customer.service"]
    assert float(row["exact"]) == pytest.approx(-1 / (4.4 - 2.4) ** 2)
    assert float(row["simulated"]) == pytest.approx(-0.25, rel=0.1)
    assert row["in its"] == "rate"
    expect(shown(page, ".output")).to_contain_text("derivatives in the rate of customer.")
    solved, estimated = repeat(page, cli, file="queue.toml")
    for printed, column in ((solved, "exact"), (estimated, "simulated")):
        assert float(row[column]) == printed["measures"]["sojourn"]["gradient"]["customer.service"]


def test_the_optimum_is_the_best_design_and_its_command_finds_it(page, cli):
    open_tab(page, "Optimise")
    field(page, "Objective").fill("jobs + desk.servers")
    field(page, "Constraints").fill("blocking <= 0.3%")
    run(page, "Optimise")
    expect(shown(page, ".figure")).to_be_visible()
    designs = {servers: erlang_queue(2.4, servers) for servers in range(1, 11)}
    cost, best = min((jobs + k, k) for k, (jobs, lost) in designs.items() if lost <= 0.003)
    design, objective, *_ = csv_rows(page)
    assert (int(design["value"]), float(objective["value"])) == (best, pytest.approx(cost))
    [printed] = repeat(page, cli, file="queue.toml")
    assert (printed["best"], printed["value"]) == (
        {"desk.servers": best},
        float(objective["value"]),
    )

    field(page, "Objective").fill("open('made.txt', 'w')")
    run(page, "Optimise", "refused")
    expect(shown(page, ".refusal")).to_contain_text("Cannot read")


def test_long_work_shows_progress_and_cancel_keeps_what_is_finished(page):
    field(page, "Length").fill("1e12")
    run(page, "Run", "running")
    expect(shown(page, ".progress")).to_contain_text(re.compile(r"Simulating: \d+%"))
    run(page, "Cancel", "cancelled")
    expect(shown(page, ".table th")).to_have_text(["measure", "exact"])


def test_a_file_that_is_not_unicode_opens_with_a_warning(page):
    open_network(page)
    upload(page, "old.toml", "# café\n".encode("cp1252") + EVERY_LAW)
    expect(shown(page, ".diagram")).to_contain_text("Erlang-3")
    expect(shown(page, ".notice")).to_contain_text("read as cp1252: line 1 has 'café'")


def test_a_file_survives_opening_editing_and_saving(page):
    open_network(page)
    upload(page, "every law.toml", EVERY_LAW.decode().replace("\n", "\r\n").encode("utf-16"))
    expect(shown(page, ".diagram")).to_contain_text("Erlang-3")
    assert download(page, "Save") == ("every_law.toml", EVERY_LAW)

    button(page, 'Expand "A"').click()
    field(page, "Servers").fill("3")
    expect(shown(page, ".diagram")).to_contain_text("3 servers")
    saved = download(page, "Save")[1].decode()
    assert saved == EVERY_LAW.decode().replace("servers = 2", "servers = 3")


@pytest.mark.slow
def test_a_network_is_built_in_the_form_and_solved(page, cli):
    open_network(page)
    upload(page, "line.toml", b'[stations.A]\n[classes.a]\nstation="A"\narrival=1\nservice=3')
    expect(shown(page, ".entry")).to_have_count(2)
    button(page, "Add a station").click()
    field(page, "Name").fill("B")
    button(page, 'Collapse "B"').click()
    button(page, "Add a class").click()
    field(group(page, "Service time"), "mean").fill("1/2")
    button(page, "Raise its priority").click()
    button(page, 'Collapse "class1"').click()
    expect(field(page, "Name")).to_have_count(0)
    button(page, 'Expand "a"').click()
    button(page, "Add a route").click()
    choose(page, "Then becomes", "class1")
    field(page, "Probability").fill("1.5")
    expect(shown(page, ".verdict")).to_contain_text("[classes.a] next: the probabilities sum to")
    field(page, "Probability").fill("1")
    expect(shown(page, ".diagram")).to_contain_text("load 0.5")

    run(page, "Run")
    jobs = csv_rows(page)[0]
    assert float(jobs["exact"]) == pytest.approx(1 / (3 - 1) + 1 / (2 - 1))
    _, simulated = repeat(page, cli, file="line.toml")
    assert float(jobs["simulated"]) == simulated["measures"]["jobs"]["value"]
    assert list(me.read_network("line.toml").classes) == ["class1", "a"]


def test_the_diagram_follows_the_text_and_names_stay_text(page):
    name = "<img src=x onerror=window.ran=1>"
    text = f'[stations."{name}"]\n[classes."=<b>&"]\nstation="{name}"\narrival=1\nservice=4\n'
    text += '[classes."${window.ran=1}`"]\n' + f'station="{name}"\narrival=1\nservice=4\n'
    open_network(page)
    open_tab(page, "TOML")
    shown(page, ".cm-content").fill(text.replace("arrival", "arival"))
    expect(shown(page, ".verdict")).to_contain_text("Did you mean 'arrival'?")
    expect(button(page, "Run")).to_be_disabled()
    shown(page, ".cm-content").fill(text)
    expect(shown(page, ".diagram")).to_contain_text("=<b>&")
    expect(shown(page, ".diagram .name")).to_have_text(name)
    open_tab(page, "Form")
    expect(shown(page, ".entry").first).to_contain_text(name)
    run(page, "Run")
    button(page, 'Expand "By class and by station"').click()
    expect(shown(page, ".parts")).to_contain_text(f"jobs.{name}")
    assert page.locator("img[src=x], b").count() == 0
    assert page.evaluate("window.ran") is None


@pytest.mark.slow
def test_the_curve_follows_the_sliders(page, cli):
    open_screen(page, "Catalogue", ".chart")
    before = dict(drawn_curve(page, "sweep geo-geo C=1:6")["exact"])
    assert before[1] == pytest.approx(0.245 / (0.245 + 0.51))

    skew = shown(page, "[data-name=skew] .q-slider__track-container")
    skew.focus()
    for _ in range(10):
        page.keyboard.press("ArrowRight")
    bent = dict(drawn_curve(page, "--skew C=2 ")["exact"])
    assert bent[2] == pytest.approx(before[2]) and bent[2.5] > before[2.5] + 1e-3

    field(page, "skew of C").fill("0")
    expect(shown(page, ".refusal")).to_contain_text("A skew of 0 is not allowed")
    expect(shown(page, ".outdated")).to_contain_text("This result is for earlier inputs.")
    field(page, "skew of C").fill("-2")
    field(page, "spread of C").fill("1.5")
    field(page, "p").fill("40%")
    page.get_by_role("checkbox", name="Slope").click()
    series = drawn_curve(
        page, "p=0.4 C=1:6:0.125 --skew C=-2 --spread C=1.5 --measure blocking --g"
    )
    assert dict(series["exact"])[1] == pytest.approx(0.196 / (0.196 + 0.51))
    assert [x for x, _ in series["integer models"]] == [1, 2, 3, 4, 5, 6]
    [printed] = repeat(page, cli)
    points = {each["parameters"]["C"]: each["exact"]["blocking"] for each in printed["points"]}
    assert dict(series["exact"]) == {x: point["value"] for x, point in points.items()}
    assert dict(series["slope"])[2.5] == points[2.5]["gradient"]["C"]


@pytest.mark.slow
def test_moving_a_slider_cancels_stale_work(page):
    open_screen(page, "Catalogue", ".chart")
    field(page, "Length").fill("1e12")
    page.get_by_role("checkbox", name="Simulated").click()
    expect(shown(page, ".progress")).to_contain_text("Sweeping")
    field(page, "Length").fill("1000")
    assert len(drawn_curve(page, "--steps 1000 ")["simulated"]) == 41
    page.get_by_role("checkbox", name="Exact").click()
    assert list(drawn_curve(page, "--no-exact")) == ["95% interval", "simulated"]


@pytest.mark.slow
def test_every_catalogue_model_opens_with_a_whole_curve(page):
    from markovembed.catalog.index import NAMES

    open_screen(page, "Catalogue", ".chart")
    for name in NAMES:
        choose(page, "Model", name)
        series = drawn_curve(page, f"sweep {name} ")
        values = [y for _, y in series.get("exact") or series["simulated"]]
        assert len(values) > 10 and None not in values and min(values) < max(values), name
