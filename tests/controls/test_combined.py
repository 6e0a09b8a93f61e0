"""Drifts at some steps only, and the pilot that chooses among them."""

import numpy as np
import pytest

import markovembed as me
from markovembed.simulation.controls.choose import choose_scheme
from markovembed.simulation.controls.model_scheme import ModelScheme
from markovembed.simulation.controls.scheme import Sums
from markovembed.simulation.length import Length
from markovembed.simulation.steps.path import StepPath
from validation.variance_networks import equal_line, wafer_line


def z_score(estimate, truth):
    return abs(estimate.value - truth) / estimate.stderr


def thinned(model, every, steps, parameters=None, **options):
    scheme = ModelScheme.of(model.at(parameters), "combined", steps, truncation=0, **options)
    scheme.blended = range(len(model.measures))
    scheme, length = scheme.keeping(["own", "polynomial"], every), Length.of(steps=steps)
    path = scheme.path(1)
    return path.assess(path.run(length, 400), length, 0.95, 20).estimates


def test_sampled_steps_are_those_of_the_plain_path(walk):
    states, rewards = StepPath(walk.at(), 3).trace(200)
    picks, path = np.array([150, 0, 7, 7, 100]), StepPath(walk.at(), 3)
    picked, sums = path.sample(picks, np.array([100, 200]))
    assert np.array_equal(picked, states[picks]) and path.steps == 200
    assert np.array_equal(sums, rewards.reshape(2, 100, -1).sum(axis=1))


def test_blocks_do_not_keep_time_with_a_cycle():
    @me.model(state={"day": 0}, measures=["rest"])
    def week(s, x, draw, out):
        out.rest = (s.day == 0) * draw.integer(1, 3)
        s.day = (s.day + 1) % 4

    assert z_score(thinned(week, 4, 6400, degree=1)["rest"], 0.5) < 4


def test_a_reward_or_a_reset_that_the_sampled_steps_missed_is_not_lost():
    @me.model(state={"age": 0}, measures=["renewed", "age"])
    def part(s, x, draw, out):
        out.renewed, out.age = s.age == 1, s.age
        s.age = (s.age + 1) % 2000

    found = thinned(part, 64, 20_000)
    assert found["renewed"].covers(1 / 2000) and found["age"].covers(999.5)


def test_a_long_line_is_thinned_and_agrees_with_its_product_form():
    run = me.simulate(equal_line(0.8), steps=2e6, estimator="combined", seed=1)
    assert run.choice.kept == ("quadratic", "boundary") and run.choice.every > 1
    assert z_score(run["jobs"], 40) < 4 < z_score(run["jobs"], 40.6)
    assert z_score(run["jobs.s7"], 4) < 4 and run.reductions["jobs"] > 15
    assert run.choice.note() in str(run) and run.choice.gain > 1


def test_a_weighted_sum_of_classes_has_the_networks_own_controls(line):
    cost = "3*jobs.first-jobs.second"
    run = me.simulate(line, {"load": 0.6}, steps=1e5, estimator="combined", measures=cost, seed=1)
    assert "fluid" in run.choice.kept and run.reductions[cost] > 100
    assert z_score(run[cost], 3 * 6 / 16 - 6 / 4) < 4


def test_stale_slopes_of_the_fluid_value_keep_the_mean():
    network, length = wafer_line(0.8), Length.of(steps=400_000)
    scheme = choose_scheme(network, None, "fluid", length.measured)
    sums = Sums.of(scheme.path(1).run(length, 400), scheme.prior.shape[1])
    martingales = sums.changes - sums.controls
    assert scheme.block > 8
    assert (np.abs(martingales.sum(axis=0)) < 4 * np.linalg.norm(martingales, axis=0)).all()
    run = me.simulate(network, steps=400_000, estimator="fluid", seed=1)
    assert z_score(run["jobs"], 8.983) < 4 and run.reductions["jobs"] > 3


@pytest.mark.slow
def test_a_networks_pilot_is_counted_and_drops_the_dear_fluid_value():
    choice = choose_scheme(equal_line(0.8), None, "combined", 1e8).choice
    assert choice.pilot > 0 and choice.dropped == ("fluid",) and choice.gain > 5
    assert choice == choose_scheme(equal_line(0.8), None, "combined", 1e8).choice


@pytest.mark.slow
def test_where_nothing_pays_the_run_is_the_plain_one():
    @me.model(state={"x": 1}, measures=["odd"])
    def scrambled(s, x, draw, out):
        s.x = (s.x * 48271 + draw.integer(0, 2**20)) % 1_000_003
        out.odd = s.x % 2

    run = me.simulate(scrambled, steps=2e7, estimator="combined", seed=1)
    assert not run.choice.kept and run.choice.pilot and "the run is plain" in str(run)
    assert run["odd"] == me.simulate(scrambled, steps=2e7, seed=1)["odd"]


@pytest.mark.slow
def test_a_tail_is_controlled_in_a_long_run(line):
    tail = "tail(jobs,10)"
    exact = me.solve(line, {"load": 0.6}, measures=tail)[tail].value
    run = me.simulate(line, {"load": 0.6}, steps=5e6, estimator="combined", measures=tail, seed=1)
    assert run.choice.pilot and "boundary" in run.choice.kept
    assert z_score(run[tail], exact) < 4 and run.reductions[tail] > 10
