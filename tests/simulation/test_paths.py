"""Paths, and the one `simulate` that runs them."""

import numpy as np
import pytest
from scipy import stats

import markovembed as me
from markovembed.simulation import analysis
from markovembed.simulation.analysis import estimate
from markovembed.simulation.batches import Batches
from markovembed.simulation.events.path import EventPath
from markovembed.simulation.steps.path import StepPath

pytestmark = pytest.mark.filterwarnings("ignore::markovembed.errors.MarkovEmbedWarning")
geo = me.load_model("geo-geo")


def queue(service=2.0):
    return me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", service, 1.0)})


def test_the_jackknife_of_a_mean_is_its_standard_error():
    y = np.random.default_rng(0).normal(size=(20, 1))
    found = estimate(Batches(5 * y, np.full(20, 5)), lambda sums, n: {"y": sums[0] / n})
    assert found.estimates["y"].value == pytest.approx(y.mean())
    assert found.estimates["y"].stderr == pytest.approx(stats.sem(y[:, 0]))


@pytest.mark.parametrize(
    "start", [lambda: StepPath(geo.at({"C": 50}), 1), lambda: EventPath(queue(1.1), "customers", 1)]
)
def test_a_fork_goes_on_from_the_same_place_and_leaves_the_path_alone(start):
    path, untouched, lengths = start(), start(), np.array([300, 300])
    path.advance(lengths), untouched.advance(lengths)
    first, again, other = (path.fork(seed).advance(lengths).sums for seed in (7, 7, 8))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert not np.array_equal(first, start().fork(7).advance(lengths).sums)
    assert np.array_equal(path.advance(lengths).sums, untouched.advance(lengths).sums)


@pytest.mark.parametrize("replications", [1, 3, 12])
def test_one_path_has_one_interval(replications):
    options = dict(parameters={"C": 4}, steps=5000, seed=1, replications=replications)
    plain = me.simulate(geo, **options)
    assert plain.measures == me.reduce_variance(geo, estimator="standard", **options).measures


def test_the_other_functions_are_forms_of_simulate():
    options = dict(customers=5000, seed=1)
    assert (
        me.simulate(queue(), **options).measures == me.simulate_events(queue(), **options).measures
    )
    slopes = me.simulate(queue(), gradient=True, **options)
    assert slopes.measures == me.estimate_gradient(queue(), method="ipa", **options).measures
    options = dict(steps=5000, seed=1, estimator="quadratic")
    assert me.simulate(queue(), **options) == me.reduce_variance(queue(), **options)


@pytest.mark.parametrize(
    ("service", "options", "measure", "truth"),
    [
        (2.0, {}, "throughput", 1),
        (2.0, {"estimator": "quadratic"}, "utilisation.A", 0.5),
        (me.Constant(0.5), {}, "waiting", 0.25),
        (me.Constant(0.5), {"time": 1e7, "replications": 2}, "waiting", 0.25),
    ],
)
def test_any_measure_of_any_network_runs_to_a_precision(service, options, measure, truth):
    run = me.simulate(queue(service), precision="1%", measures=measure, seed=1, **options)
    low, high = run[measure].interval
    assert run.precision_reached and high - low <= 0.02 * run[measure].value
    assert abs(run[measure].value - truth) <= 4 * run[measure].stderr


@pytest.mark.parametrize(
    ("options", "refused"),
    [
        ({"steps": 100, "log": "a.csv"}, "log"),
        ({"steps": 100, "window": 3}, "window"),
        ({"steps": 100, "degree": 2}, "degree"),
        ({"customers": 100, "estimator": "fluid"}, "estimator"),
        ({"customers": 100, "precision": 1, "path": True}, "path"),
        ({"customers": 100, "precision": 1, "gradient": "ipa"}, "precision"),
    ],
)
def test_an_option_that_does_not_apply_is_refused_by_name(options, refused):
    with pytest.raises(me.ParameterError, match=f"`{refused}=` does not apply"):
        me.simulate(queue(), **options)


def test_an_empty_piece_does_not_hide_a_reward_that_never_changed():
    batches = Batches(np.zeros((3, 1)), np.array([50.0, 0.0, 50.0]))

    def share(sums, length):
        return {"lost": sums[0] / length}

    found = analysis.estimate(batches, share)
    analysis.allow_for_unseen(found, batches, share, 0.95)
    assert found.estimates["lost"].interval == pytest.approx((0, 0.03), abs=1e-4)
