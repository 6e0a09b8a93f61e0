"""Differences between designs against formulas, and each replication's own values."""

import csv
import json

import numpy as np
import pytest

import markovembed as me
from markovembed.support.notices import Kind, of_kind

GEO = me.load_model("geo-geo")
SHORT = dict(steps=8000, seed=1)


def blocking(capacity, p=0.5, q=0.51):
    """By the birth-death formula, for the jobs that an arrival finds."""
    up, down = p * (1 - q), (1 - p) * q
    weights = [(up / down) ** n for n in range(capacity)]
    full = weights[-1] * up / q
    return full / (sum(weights) + full)


def queue(service=1.25, name="queue"):
    job = me.CustomerClass("A", service, arrival=1.0)
    return me.Network({"A": me.Station()}, {"job": job}, name=name)


def test_a_difference_is_the_other_design_less_the_base_and_far_surer_than_either():
    found = me.simulate(GEO, {"C": 3}, versus=[{"C": 4}, {"C": 2}], **SHORT)
    for capacity, gap in zip((4, 2), found["blocking"].differences.values()):
        assert abs(gap.value - blocking(capacity) + blocking(3)) < 4 * gap.stderr
        assert abs(gap.value - blocking(capacity + 1) + blocking(3)) > 4 * gap.stderr
        assert gap.stderr < found["blocking"].stderr / 2
    assert found.designs["C=4"] == me.simulate(GEO, {"C": 4}, **SHORT)


def test_networks_of_different_make_are_compared_by_customers():
    faster = queue(me.Erlang(2, 0.8), "erlang")
    found = me.simulate(queue(), versus=faster, customers=200_000, seed=1)
    gap = found["waiting"].differences["erlang"]
    assert gap.covers(2.4 - 3.2) and not gap.covers(0)  # Pollaczek and Khinchine
    assert found["blocking"].difference.interval == (0, 0)


def test_a_precision_is_that_of_the_difference():
    asked = dict(precision="3%", measures="sojourn", seed=1)
    found = me.simulate(queue(), versus={"job.service": 1.26}, **asked)
    gap = found["sojourn"].difference
    assert found.precision_reached and gap.covers(1 / 0.26 - 4)
    assert np.ptp(gap.interval) <= 0.06 * abs(gap.value) < found["sojourn"].stderr * 2


def test_a_difference_that_the_run_never_saw_is_not_called_zero():
    found = me.simulate(GEO, {"p": 0.3, "C": 14}, versus={"C": 15}, measures="jobs", **SHORT)
    values = [me.solve(GEO, {"p": 0.3, "C": c})["jobs"].value for c in (14, 15)]
    gap = found["jobs"].difference
    assert gap.value == 0 < values[1] - values[0] < gap.interval[1]
    assert of_kind(found.warnings, Kind.NEVER_VARIED)


def test_quantiles_of_counts_span_both_intervals():
    name = "quantile(jobs,0.9)"  # the least n with 0.8ⁿ⁺¹ ≤ 0.1, and with (2/3)ⁿ⁺¹ ≤ 0.1
    found = me.simulate(
        queue(), versus={"job.service": 1.5}, measures=name, customers=10**5, seed=1
    )
    (a, b), (c, d) = (own[name].interval for own in found.designs.values())
    assert found[name].difference.interval == (c - b, d - a)
    assert found[name].difference.covers(5 - 10)


def test_curves_from_the_start_are_compared_at_each_time():
    asked = dict(at="0:12:6", measures="jobs")
    found = me.simulate(GEO, {"C": 1}, versus={"C": 3}, replications=300, seed=1, **asked)
    low, high = (np.array(me.solve(GEO, {"C": c}, **asked)["jobs"].value) for c in (1, 3))
    assert all(map(lambda x, gap: x.difference.covers(gap), found["jobs"].points, high - low))
    assert len(found.to_dict()["measures"]["jobs"]["difference"]["value"]) == 3
    assert found.runs["jobs C=3"].mean(axis=0) == pytest.approx(found.designs["C=3"]["jobs"].value)
    assert len(me.plot(found).axes) == 1


def test_the_command_takes_lists_and_saves_each_replication(cli, tmp_path):
    words = ["--steps", 2000, "--replications", 3, "--seed", 1, "--measure", "jobs", "--json"]
    files = ["--runs", tmp_path / "runs.csv", "--plot", tmp_path / "gaps.png"]
    others = ["--versus", "C=2,3", "--versus", "C=2, p=0.4"]
    found = json.loads(cli("simulate", "geo-geo", "C=1", *others, *words, *files).stdout)
    assert [own["design"] for own in found["versus"]] == ["C=2", "C=3", "C=2 p=0.4"]
    jobs, other = found["measures"]["jobs"], found["versus"][0]["measures"]["jobs"]
    assert set(jobs["difference"]) == {"value", "stderr", "interval"}
    assert jobs["difference"]["value"] == pytest.approx(other["value"] - jobs["value"])
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert np.mean([float(row["jobs C=2"]) for row in rows]) == pytest.approx(other["value"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"versus": {"C": 3}}, "same as the base"),
        ({"versus": [{"C": 4}, {"C": "4"}]}, "same as C=4"),
        ({"versus": {"D": 4}}, "'D'"),
        ({"versus": "C=4"}, "parameters that differ"),
        ({"versus": []}, "parameters that differ"),
        ({"versus": {"C": 4}, "gradient": True}, "gradient"),
        ({"versus": me.load_model("inventory")}, "no measure in common"),
    ],
)
def test_a_comparison_that_means_nothing_is_refused(options, cause):
    with pytest.raises(me.ParameterError, match=cause):
        me.simulate(GEO, {"C": 3}, steps=500, seed=1, **options)


@pytest.mark.parametrize("options", [{}, {"estimator": "quadratic"}, {"gradient": "fd"}])
def test_the_replications_values_give_the_estimate_and_its_error(options):
    found = me.simulate(GEO, {"C": 4.5}, steps=1000, replications=32, seed=1, **options)
    own, jobs = np.array(found.runs["jobs"]), found["jobs"]
    assert len(own) == 32 and own.mean() == pytest.approx(jobs.value)
    if "gradient" in options:
        assert np.mean(found.runs["d jobs/d C"]) == pytest.approx(jobs.gradient["C"])
    assert own.std(ddof=1) / 32**0.5 == pytest.approx(jobs.stderr, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["standard", "combined"])
@pytest.mark.parametrize("unit", ["steps", "customers"])
def test_intervals_on_differences_cover(unit, estimator):
    length = {"steps": 200_000, "customers": 60_000}[unit]
    asked = {unit: length, "estimator": estimator, "versus": {"job.service": 1.6}}
    gaps = [
        me.simulate(queue(1.5), measures="jobs", seed=seed, **asked)["jobs"].difference
        for seed in range(100)
    ]
    truth = 1 / 0.6 - 2
    assert sum(gap.interval[0] - 1e-9 <= truth <= gap.interval[1] + 1e-9 for gap in gaps) >= 90
    assert sum(gap.covers(1 / 0.62 - 2) for gap in gaps) < 50
