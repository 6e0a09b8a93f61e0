"""Splitting on a network's events, against formulas and against runs that make no copies."""

import math

import numpy as np
import pytest
from scipy import stats

import markovembed as me
from markovembed.simulation.rare.events import EventMover
from markovembed.simulation.rare.hazards import hazards_of
from markovembed.support.notices import Kind, of_kind

pytestmark = pytest.mark.filterwarnings("ignore::markovembed.errors.MarkovEmbedWarning")
LONG = me.Lognormal(0.5, 0.8)


def queue(service, arrival=1.0, **station):
    return me.Network(
        {"A": me.Station(**station)}, {"job": me.CustomerClass("A", service, arrival=arrival)}
    )


def z_score(estimate, exact):
    return abs(estimate.value - exact) / estimate.stderr


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (LONG, stats.lognorm(LONG.log_sd, scale=math.exp(LONG.log_mean))),
        (me.Erlang(3, 1.5), stats.gamma(3, scale=0.5)),
        (me.Uniform(1, 3), stats.uniform(1, 2)),
    ],
)
def test_tables_of_hazards_hold_far_into_the_tail(law, peer):
    table, hazards = hazards_of([law], 1.0), np.geomspace(1e-3, 20 if law.mean == 2 else 80, 200)
    times = np.interp(hazards, table.hazards, table.times)
    assert -peer.logsf(times) == pytest.approx(hazards, abs=1e-3)


def copied_at_every_stage(network, table=None):
    """Return the mean of jobs where every stage goes on from a fresh copy of the last."""
    mover, rng = EventMover(network.to_model().at(), network, ["jobs"]), np.random.default_rng(1)
    mover._table = table or mover._table
    states, jobs = mover.start(rng).states[np.zeros(500, int)], []
    for _ in range(400):
        moved = mover.move(states[np.arange(500).repeat(2)], 1, np.zeros(0, int), rng)
        states = moved.states[np.arange(1, 1000, 2)]
        jobs.append(moved.features[1::2, 0])
    means = np.mean(jobs[150:], axis=0)
    return means.mean(), means.std() / math.sqrt(len(means))


def two_classes(**station):
    classes = {
        "high": me.CustomerClass("A", me.Empirical([0.1, 0.1, 1.3]), arrival=me.Erlang(3, 2.0)),
        "low": me.CustomerClass("A", LONG, arrival=0.7, patience=me.Uniform(1, 4)),
    }
    return me.Network({"A": me.Station(capacity=6, **station)}, classes)


BREAKS = {"uptime": me.Erlang(4, 5.0), "downtime": LONG}
NETWORKS = {
    "preemption and breakdowns": lambda: two_classes(discipline="priority", **BREAKS),
    "sharing and breakdowns": lambda: two_classes(discipline="ps", **BREAKS),
    "a law of scipy": lambda: queue(stats.invgauss(1.0, scale=0.7), capacity=5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_drawing_the_rest_of_each_time_anew_keeps_the_law(name):
    network = NETWORKS[name]()
    plain = me.simulate(network, customers=400_000, measures="jobs", seed=1)["jobs"]
    mean, stderr = copied_at_every_stage(network)
    assert abs(mean - plain.value) < 4 * math.hypot(stderr, plain.stderr)


@pytest.mark.slow
def test_forgetting_the_ages_would_be_detected():
    network = queue(LONG, arrival=1.5, capacity=6)
    plain = me.simulate(network, customers=400_000, measures="jobs", seed=1)["jobs"]
    ageless = hazards_of([None, me.Exponential(2.0), None, None, None], 1.0)
    mean, stderr = copied_at_every_stage(network, ageless)
    assert abs(mean - plain.value) > 4 * math.hypot(stderr, plain.stderr)


@pytest.mark.slow
def test_the_loss_under_lognormal_service():
    exact = 1.14e-7  # M/G/1/K's formula, as in validation/rare_events.py
    network = queue(me.Lognormal(0.5, 0.5), capacity=40)
    run = me.simulate(network, measures="blocking", estimator="rare", customers=750_000, seed=1)
    assert z_score(run["blocking"], exact) < 4 < z_score(run["blocking"], exact / 10)
    assert run.splitting.unit == "events"


@pytest.mark.slow
def test_the_tail_of_a_sojourn():
    name = "tail(sojourn,6)"
    run = me.simulate(queue(3.0), measures=name, estimator="rare", steps=10**6, seed=1)
    assert z_score(run[name], math.exp(-12)) < 4 < z_score(run[name], math.exp(-11))


@pytest.mark.slow
def test_a_condition_by_events():
    question = {"until": "jobs >= 14", "at": 10, "start": {"job": 2}}
    exact = me.solve(queue(2.0, capacity=14), measures="reached", **question)["reached"].value
    run = me.simulate(queue(2.0), estimator="rare", time=200_000, seed=1, **question)
    assert z_score(run["reached"], exact) < 4 < z_score(run["reached"], 2 * exact)


@pytest.mark.slow
def test_a_breakdown_too_rare_to_be_drawn_is_named():
    network = queue(me.Erlang(2, 0.2), capacity=6, uptime=1e-9, downtime=me.Constant(100))
    run = me.simulate(network, measures="blocking", estimator="rare", customers=200_000, seed=1)
    assert any("breakdowns of [stations.A]" in w for w in of_kind(run.warnings, Kind.RARE_EVENT))
