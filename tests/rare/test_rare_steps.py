"""Splitting on a model's step, against exact values."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovembed as me
from markovembed.modeling.sampling import random_unit
from markovembed.simulation.rare.lattice import spread_keys
from markovembed.simulation.rare.waves import choose
from markovembed.support.notices import Kind, of_kind

pytestmark = pytest.mark.filterwarnings("ignore::markovembed.errors.MarkovEmbedWarning")

GEO = me.load_model("geo-geo")
DEEP, SHALLOW = {"p": 0.3, "q": 0.5, "C": 21}, {"p": 0.3, "q": 0.5, "C": 8}


def rare(model, parameters=None, **options):
    return me.simulate(model, parameters, estimator="rare", **{"seed": 1, **options})


def blocking(parameters):
    return me.solve(GEO, parameters)["blocking"].value


def z_score(estimate, exact):
    return abs(estimate.value - exact) / estimate.stderr


def test_a_loss_that_simulates_as_zero_comes_out_right():
    plain = me.simulate(GEO, DEEP, steps=10_000, seed=1)
    assert plain["blocking"].value == 0
    assert "`estimator='rare'`" in of_kind(plain.warnings, Kind.NEVER_VARIED)[0].remedy
    run = rare(GEO, DEEP, steps=10**6)
    assert blocking(DEEP) == pytest.approx(7.49e-9, rel=1e-3)
    assert z_score(run["blocking"], blocking(DEEP)) < 4
    assert z_score(run["blocking"], blocking(DEEP | {"C": 20})) > 4
    assert z_score(run["jobs"], me.solve(GEO, DEEP)["jobs"].value) < 4
    assert run.splitting.measures == ("blocking",)
    assert not run.warnings
    assert 0 < run.splitting.pilot < 0.9e6 < run.splitting.work <= 10**6


def test_an_importance_that_leads_away_gives_a_bound_and_a_warning():
    run = rare(GEO, DEEP, measures="blocking", importance="0 - jobs", steps=50_000)
    assert run["blocking"].covers(blocking(DEEP))
    assert "never met" in of_kind(run.warnings, Kind.NEVER_VARIED)[0]
    assert not run.splitting.measures


def test_the_command_reports_all_the_work(cli):
    words = "simulate geo-geo p=0.3 q=0.5 C=8 --estimator rare --importance jobs --steps 200000"
    shown = json.loads(cli(*words.split(), "--seed", 1, "--json").stdout)
    assert (shown["estimator"], shown["splitting"]["importance"]) == ("rare", "given")
    assert shown["steps"] + shown["warmup"] + shown["splitting"]["pilot"] <= 200_000
    found = shown["measures"]["blocking"]
    assert abs(found["value"] - blocking(SHALLOW)) < 4 * found["stderr"]


def test_a_plain_run_that_hardly_reaches_a_condition_points_here():
    run = me.simulate(GEO, DEEP, until="jobs >= 9", at=20, steps=50, replications=20, seed=1)
    assert "`estimator='rare'`" in of_kind(run.warnings, Kind.RARE_EVENT)[0].remedy


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"until": "jobs > 9"}, me.ParameterError, "with both `until=` and `at=`"),
        ({"at": 5}, me.ParameterError, "with both `until=` and `at=`"),
        (
            {"until": "jobs > 9", "at": 5, "measures": "time_until"},
            me.ParameterError,
            "only reached",
        ),
        ({"measures": "quantile(jobs,0.9)"}, me.ParameterError, "tails, but not quantile"),
        ({"importance": "job"}, me.ParameterError, "In `importance=`.*jobs"),
        ({"importance": 3}, me.ParameterError, "a formula such as"),
        ({"importance": "log(jobs)"}, me.ModelError, "is -inf at jobs=0"),
        ({"importance": lambda s: "high"}, me.ModelError, "must return a number"),
        ({"degree": 2}, me.ParameterError, "`degree=` does not apply to the rare estimator"),
        ({"precision": "0.1%"}, me.ParameterError, "above 0.2%"),
        ({"steps": 300}, me.TooLargeError, "pilot"),
        ({"customers": 1000}, me.ModelError, "not a queueing network"),
    ],
)
def test_refusals(options, error, words):
    with pytest.raises(error, match=words):
        rare(GEO, DEEP, **options)


def test_importance_needs_the_estimator():
    with pytest.raises(me.ParameterError, match="needs `estimator='rare'`"):
        me.simulate(GEO, steps=100, importance="jobs")


class EvenOffsets:
    """Stands in for a generator, to average over its one uniform number."""

    def __init__(self, count):
        self.random = iter((np.arange(count) + 0.5) / count).__next__


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=8))
def test_choosing_copies_keeps_the_mean_of_every_weight(eighths):
    weights, offsets = 1.0 + np.arange(len(eighths)), EvenOffsets(8)
    order = np.argsort(eighths)
    chosen = [choose(weights, np.array(eighths) / 8, order, offsets) for _ in range(8)]
    kept = sum(np.bincount(each.rows, each.weights, len(weights)) for each in chosen)
    assert kept / 8 == pytest.approx(weights)


def test_one_copy_of_a_lattice_sees_independent_uniform_numbers():
    rng = np.random.default_rng(1)
    keys = [spread_keys(3, 2, rng)[-2:].tolist() for _ in range(1600)]
    draws = [[random_unit(a, 1), random_unit(a, 2), random_unit(b, 1)] for a, b in keys]
    counts = np.histogramdd(np.array(draws), 2, [(0, 1)] * 3)[0]
    assert ((counts - 200) ** 2 / 200).sum() < 24  # χ² with 7 degrees of freedom, at 0.001


@pytest.mark.slow
def test_few_ancestors_are_reported():
    run = rare(GEO, DEEP | {"C": 46}, measures="blocking", steps=900_000)
    assert run.too_short == ("blocking",)
    assert "may be far too low" in of_kind(run.warnings, Kind.RARE_EVENT)[0]


@pytest.mark.slow
def test_a_precision_with_replications_is_reached_and_repeats():
    first, second = (rare(GEO, SHALLOW, measures="blocking", replications=2) for _ in range(2))
    assert first.precision_reached
    assert first["blocking"] == second["blocking"]
    assert first["blocking"].interval[1] < 1.1 * first["blocking"].value
    assert z_score(first["blocking"], blocking(SHALLOW)) < 4
    assert len(first.runs["blocking"]) == 2


@pytest.mark.slow
def test_a_condition_in_discrete_time_along_a_curve():
    question = {"until": "jobs >= 12", "at": [5, 40, 60]}
    exact = me.solve(GEO, DEEP, measures="reached", **question)["reached"].value
    early, *later = rare(GEO, DEEP, steps=400_000, **question)["reached"].points
    assert exact[0] == early.value == early.interval[0] == 0
    assert all(z_score(*pair) < 4 for pair in zip(later, exact[1:]))
    assert z_score(later[0], exact[2]) > 4


@me.model(state=dict(pumps=0, valves=0), measures=["failed"])
def plant(s, x, draw, out):
    """Either kind of part can stop it, and failures are far slower than repairs."""
    out.failed = s.pumps == 3 or s.valves == 4
    wear = (1e-5 * (3 - s.pumps), 1e-4 * (4 - s.valves))
    event = draw.race([wear[0], wear[1], 1.0 * (s.pumps > 0), 0.7 * (s.valves > 0)])
    s.pumps += (event == 0) - (event == 2)
    s.valves += (event == 1) - (event == 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "question"), [("reached", {"until": "failed == 1", "at": 500}), ("failed", {})]
)
def test_both_ways_to_a_failure_are_found(name, question):
    exact = me.solve(plant, measures=name, **question)[name].value
    found = rare(plant, measures=name, steps=300_000, **question)[name]
    assert z_score(found, exact) < 4
    assert found.stderr < 0.03 * exact  # and each way gives over a third


@pytest.mark.slow
def test_an_impossible_condition_is_refused():
    with pytest.raises(me.ModelError, match="did not reach pumps > 3"):
        rare(plant, until="pumps > 3", at=500, steps=100_000)
