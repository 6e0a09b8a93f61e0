"""The parts of the page that need no browser."""

import json
import shlex
import threading
import warnings

import numpy as np
import pytest

import markovembed as me
from markovembed.gui import jobs, reports
from markovembed.gui.calls import Call, Subject
from markovembed.support.progress import listening, task

BENT = Subject("geo-geo", {"C": 2.5, "timing": "late"}, {"skew": {"C": -2.0}, "stencil": {"C": 4}})


def printed(cli, call):
    result = cli(*shlex.split(call.command)[1:], "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.filterwarnings("ignore::markovembed.MarkovEmbedWarning")
def test_a_models_commands_repeat_its_reports(cli):
    run = {"steps": 2000, "warmup": 10, "replications": 2, "seed": 2**63 + 1}
    *_, report = reports.compare(BENT, run, 1000)
    exact, simulated = (printed(cli, call)["measures"] for call in report.calls)
    assert [row[:3] for row in report.table.rows] == [
        [name, exact[name]["value"], simulated[name]["value"]] for name in exact
    ]

    *_, report = reports.gradients(BENT, run, None, "jobs", 1000)
    exact, simulated = (printed(cli, call)["measures"]["jobs"] for call in report.calls)
    rows = {row[0]: row[1:3] for row in report.table.rows}
    assert rows["C"] == [exact["gradient"]["C"], simulated["gradient"]["C"]]
    assert rows["K (right)"] == [exact["gradient_right"]["K"], simulated["gradient_right"]["K"]]

    search = {"maximize": "-blocking - C/50", "over": {"C": "1:9"}, "method": "spsa"}
    [report] = reports.optimum(BENT, search | {"budget": 50_000, "seed": 3})
    found = printed(cli, report.calls[0])
    assert [row[2] for row in report.table.rows[:2]] == [found["best"]["C"], found["value"]]


def test_the_log_of_an_overloaded_queue_is_sized_by_its_arrivals():
    flooded = me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", 1, arrival=1000)})
    subject = Subject.of_network(flooded, "", "flooded")
    call = Call("simulate", subject, {"customers": 1000, "warmup": None})
    with pytest.raises(me.TooLargeError, match="about 1,100,000 visits"):
        next(reports.event_log(call))


def test_a_cancelled_curve_keeps_its_finished_points():
    def cancel_after_some(work):
        if work.done >= 3 and not work.finished:
            raise KeyboardInterrupt

    kept = []
    call = Call("sweep", Subject("geo-geo"), {"vary": {"C": "1:50:0.1"}})
    with listening(cancel_after_some), pytest.raises(KeyboardInterrupt):
        for report in reports.curve(call):
            kept = report.result.exact("blocking")
    assert 3 <= np.isfinite(kept).sum() < len(kept)


def test_a_miss_is_reported_as_one():
    estimate = reports.Estimate(1.0, 0.05, (0.9, 1.1))
    verdicts = [reports._side_by_side(x, estimate)["exact inside"] for x in (1.1, 1.11, None)]
    assert verdicts == ["yes", "no", None]


def test_a_job_starts_after_the_last_and_one_cancelled_meanwhile_never_does():
    started, events = threading.Event(), []

    def endless():
        yield "part"
        try:
            with task("Spinning") as advance:
                while True:
                    started.set()
                    advance(1)
        finally:
            events.append("stopped")

    first = jobs.Job(endless)
    stale = jobs.Job(lambda: [events.append("stale")], after=first)
    last = jobs.Job(lambda: [events.append("last")], after=stale)
    started.wait()
    stale.cancel()
    first.cancel()
    last.wait()
    assert (events, first.result, first.error) == (["stopped", "last"], "part", None)


def test_each_job_gets_its_own_warnings_and_errors():
    def work(name):
        warnings.warn(name, me.MarkovEmbedWarning, stacklevel=1)
        raise me.ModelError(f"{name} failed")

    with jobs.supervising():
        both = [jobs.Job(lambda name=name: work(name)) for name in "ab"]
        for job in both:
            job.wait()
    assert [(job.warnings, job.error) for job in both] == [
        (["a"], "a failed"),
        (["b"], "b failed"),
    ]
