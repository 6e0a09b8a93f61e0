"""What the questions report, and in what words. No browser is needed."""

import ast
import json
import math
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovembed as me
from markovembed.files.network import network_to_toml
from markovembed.gui import presets
from markovembed.gui.calls import Call, Subject
from markovembed.gui.event_log import event_log
from markovembed.gui.questions.comparison import Comparison
from markovembed.gui.questions.curve import curve
from markovembed.gui.questions.every import OF_NETWORKS
from markovembed.gui.questions.gradients import Gradients
from markovembed.gui.questions.optimisation import Optimisation
from markovembed.gui.renaming import new_names, replaced
from markovembed.gui.reports import Exact, Report, compared, side_by_side, state_limit
from markovembed.gui.wording import worded
from markovembed.simulation.estimates import Estimate
from markovembed.support.grids import grid_values
from markovembed.support.notices import Kind, Notice
from markovembed.support.progress import listening
from markovembed.support.tables import Table

BENT = Subject("geo-geo", {"C": 2.5, "timing": "late"}, {"skew": {"C": -2.0}, "stencil": {"C": 4}})
# The parts of the library whose messages can reach the page.
REACHED = "catalog chain embedding exact files/logs files/tables gui modeling networks optimization"
REACHED += " simulation verification/logs"


def line(first="web", second="db", kind="query"):
    return me.Network(
        {first: me.Station(2), second: me.Station(2)},
        {
            "visit": me.CustomerClass(first, 1, 1.5, next={kind: 1}),
            kind: me.CustomerClass(second, 2),
        },
    )


def printed(cli, command):
    result = cli(*shlex.split(command)[1:], "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.filterwarnings("ignore::markovembed.MarkovEmbedWarning")
def test_a_models_commands_repeat_its_reports(cli):
    run = {"steps": 2000, "warmup": 10, "replications": 2, "seed": 2**63 + 1, "max_states": 1000}
    *_, report = Comparison.answer(BENT, run)
    exact, simulated = (printed(cli, command)["measures"] for command in report.commands)
    assert [row[:3] for row in report.table.rows] == [
        [name, exact[name]["value"], simulated[name]["value"]] for name in exact
    ]

    *_, report = Gradients.answer(BENT, run | {"gradient": True, "measures": "jobs"})
    exact, simulated = (printed(cli, command)["measures"]["jobs"] for command in report.commands)
    rows = {row[0]: row[1:3] for row in report.table.rows}
    assert rows["C"] == [exact["gradient"]["C"], simulated["gradient"]["C"]]
    assert rows["K (right)"] == [exact["gradient_right"]["K"], simulated["gradient_right"]["K"]]

    search = {"maximize": "-blocking - C/50", "over": {"C": "1:9"}, "method": "spsa"}
    [report] = Optimisation.answer(BENT, search | {"budget": 50_000, "seed": 3})
    found = printed(cli, report.commands[0])
    assert [row[2] for row in report.table.rows[:2]] == [found["best"]["C"], found["value"]]


def test_the_log_of_an_overloaded_queue_is_sized_by_its_arrivals():
    flooded = me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", 1, arrival=1000)})
    with pytest.raises(me.TooLargeError, match="about 1,100,000 visits"):
        next(event_log("flooded.toml", network_to_toml(flooded), {"customers": 1000}))


def test_a_cancelled_curve_keeps_its_finished_points():
    def cancel_after_some(work):
        if work.done >= 3 and not work.finished:
            raise KeyboardInterrupt

    kept = []
    call = Call("sweep", Subject("geo-geo"), {"vary": {"C": "1:50:0.1"}})
    with listening(cancel_after_some), pytest.raises(KeyboardInterrupt):
        for report in curve(call):
            kept = report.result[0].exact("blocking")
    assert 3 <= np.isfinite(kept).sum() < len(kept)


@pytest.mark.parametrize(
    ("exact", "estimate", "inside", "by_chance"),
    [
        (1.1, Estimate(1.0, 0.05, (0.9, 1.1)), "yes", False),
        (1.11, Estimate(1.0, 0.05, (0.9, 1.1)), "no", True),
        (0.5, Estimate(1.0, 0.05, (0.9, 1.1)), "no, far", False),
        (1e-9, Estimate(0.0, 0.0, (0.0, 0.0)), "not seen", False),
        (0.0, Estimate(0.0, 0.0, (0.0, 0.0)), "yes", False),
        (math.nan, Estimate(1.0, 0.05, (0.9, 1.1)), None, False),
        (None, Estimate(1.0, 0.05, (0.9, 1.1)), None, False),
    ],
)
def test_only_a_near_miss_is_put_down_to_chance(exact, estimate, inside, by_chance):
    cells = side_by_side(exact, estimate)
    assert cells.get("exact inside") == inside
    for warnings in ([], [Notice("Too short.", Kind.SHORT_RUN)]):
        run = SimpleNamespace(table=lambda: Table([], []), warnings=warnings)
        notes = " ".join(compared([cells], Exact(None, (), ()), run).notes)
        assert ("One interval in twenty" in notes) == (by_chance and not warnings)


def test_a_formula_is_not_held_to_the_limit_on_states():
    subject = Subject.of_network(line(), "", "line")
    assert state_limit(subject, 10, "sojourn", ["visit.service"]) is None
    assert state_limit(subject, 10, "sojourn", ["web.servers"]) == 10


def test_a_kept_report_comes_back_whole():
    table = Table(["a", "b"], [[math.inf, np.int64(3)], [None, np.float64(0.1)]], "T", ["note"])
    report = Report(table, ["command"], "q.toml", "text", folded=[table], result=object())
    again = Report.from_json(report.to_json())
    assert again.table.to_csv() == again.folded[0].to_csv() == "a,b\r\ninf,3\r\n,0.1\r\n"
    assert (again.commands, again.text, again.result) == (["command"], "text", None)


def library_nodes():
    package = Path(me.__file__).parent
    for path in (path for folder in REACHED.split() for path in (package / folder).rglob("*.py")):
        if path.name != "server.py":  # it speaks in the terminal
            nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
            docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            yield from (node for node in nodes if id(node) not in docstrings)


def test_no_message_advises_a_flag_or_a_function():
    keywords, texts = set(), []
    for node in library_nodes():
        match node:
            case ast.Call(func=ast.Name(id="option"), args=[ast.Constant(value=keyword), *_]):
                keywords.add(keyword)
            case ast.Constant(value=str(text)):
                texts.append(text)
    assert [text for text in texts if re.search(r"\bme\.\w|\s--[a-z]|`markovembed", text)] == []
    assert {"max_states", "window", "column"} < keywords
    for question in OF_NETWORKS:
        for keyword in keywords:
            said = worded(
                f"It stopped. Give `{keyword}=`. Wait, or give `{keyword}=2`.", question.fields
            )
            assert said == "It stopped. Wait." or said.count("“") >= 2, said
            assert not re.search("[`=_\0]|--", said), said


@pytest.mark.parametrize(
    ("after", "renames", "expected"),
    [
        (line("app"), {("stations", "web"): "app"}, "jobs.app + tail(jobs.db,2) + app.servers"),
        # A class has that name, and so takes the short names of the measures.
        (
            line("query"),
            {("stations", "web"): "query"},
            "jobs.stations.query + tail(jobs.db,2) + query.servers",
        ),
        (
            line("db", "web"),
            {("stations", "web"): "db", ("stations", "db"): "web"},
            "jobs.db + tail(jobs.web,2) + db.servers",
        ),
        (line(kind="q"), {("classes", "query"): "q"}, "jobs.web + tail(jobs.db,2) + web.servers"),
    ],
)
def test_a_formula_follows_new_names(after, renames, expected):
    names = new_names(line(), after, renames)
    assert replaced("jobs.web + tail(jobs.db,2) + web.servers", names) == expected
    assert set(names.values()) >= {*after.parameters, *after.measure_names} - {
        *line().measure_names
    }


@settings(max_examples=30)
@given(st.integers(100, 3000), st.integers(1, 3000))
def test_a_curve_has_both_ends_and_every_integer_between(start, width):
    low, high = start / 100, (start + width) / 100
    points = [float(x) for x in grid_values("C", presets.grid(me.Integer(1, 100), low, high))]
    assert (points[0], points[-1]) == (low, high)
    assert points == sorted(set(points)) and len(points) <= 44
    assert set(range(math.ceil(low), math.floor(high) + 1)) <= set(points)


@pytest.mark.parametrize(("over", "total"), [("2:4", 9), ("2:200", 199**2)])
def test_a_search_of_two_stations_has_a_total(over, total):
    def stop_at_a_total(work):
        if work.total and not work.finished:
            totals.append(work.total)
            raise KeyboardInterrupt

    totals = []
    with listening(stop_at_a_total), pytest.raises(KeyboardInterrupt):
        me.optimize(line(), minimize="jobs", over={"web.servers": over, "db.servers": over})
    assert 9 <= totals[0] <= total
