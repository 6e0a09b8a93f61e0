"""Controls from the draws of a step, against theory."""

import json

import numpy as np
import pytest

import markovembed as me
from markovembed.modeling.noting import NOTES
from markovembed.simulation.steps.jumps import JumpPath
from markovembed.simulation.steps.path import StepPath

EVERY_NOTE = np.arange(NOTES)


def z_score(estimate, truth):
    return abs(estimate.value - truth) / estimate.stderr


@me.model(state={"n": 0}, measures=["n"], rate=7)
def every_draw(s, x, draw, out):
    out.n = s.n
    s.n = draw.bernoulli(0.2 + 0.1 * s.n) + (draw.binomial(3 + 3 * s.n, 0.3) > 2)
    s.n += draw.poisson(1.5) + draw.geometric(0.4) + draw.integer(-2, 3)
    s.n = (s.n + draw.categorical((0.5, 0.2, 0.3))) % 3
    if draw.race((1.0 + s.n, 3.0)) == 1:
        s.n = draw.bernoulli(0.6)


@me.model(state={"jobs": 0}, measures=["jobs", "served"], counts=["served"])
def no_waiting(s, x, draw, out):
    """M/M/∞, whose jobs are Poisson with the mean 6."""
    out.jobs = s.jobs
    event = draw.race((3.0, 0.5 * s.jobs))
    if event >= 0:
        s.jobs += 1 - 2 * event
        out.served = event


@me.model(state={"on": [0] * 12}, measures=["on"])
def switches(s, x, draw, out):
    """It has 4,096 paths. Each switch is on for a third of the time."""
    for k in range(12):
        if draw.bernoulli(0.2 if s.on[k] else 0.1):
            s.on[k] = 1 - s.on[k]
        out.on += s.on[k]


def test_every_note_has_the_mean_zero_whatever_the_state():
    states, rewards, notes = StepPath(every_draw.at(), 1).noted(4000, EVERY_NOTE)
    notes = notes[:, notes.any(axis=0)]
    assert notes.shape[1] == 1 + 4 * 2 + 3 + 2 + 1
    for n in range(3):
        own = notes[states[:, 0] == n]
        assert (np.abs(own.sum(axis=0)) < 4 * np.linalg.norm(own, axis=0)).all()
    plain = StepPath(every_draw.at(), 1).trace(500)
    assert np.array_equal(plain[0], states[:500]) and np.array_equal(plain[1], rewards[:500])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "model"), [(StepPath, every_draw), (JumpPath, no_waiting)])
def test_compiled_notes_are_those_of_python(kind, model):
    in_python = kind(model.at(), 1).noted(300, EVERY_NOTE)
    for own, compiled in zip(in_python, kind(model.at(), 1, 1e9).noted(300, EVERY_NOTE)):
        assert compiled == pytest.approx(own, abs=1e-12)


def test_a_model_with_no_bound_on_its_rates_is_controlled():
    names = ["jobs", "served", "tail(jobs,9)"]
    run = me.simulate(no_waiting, steps=8000, estimator="combined", measures=names, seed=1)
    assert run.choice.kept == ("draws",) and run.rate is None
    assert run["jobs"].covers(6) and run["served"].covers(3)
    assert run["jobs"].value == pytest.approx(6)  # its Poisson solution is linear
    assert z_score(run["tail(jobs,9)"], 0.08392402) < 4 and run.reductions["tail(jobs,9)"] > 10
    assert json.loads(json.dumps(run.to_dict()))["choice"]["kept"] == ["draws"]


@pytest.mark.slow
def test_a_step_with_too_many_paths_is_not_replayed():
    run = me.simulate(switches, steps=30_000, estimator="combined", seed=1)
    assert run.choice.kept == ("draws",) and run.reductions["on"] > 30
    assert z_score(run["on"], 4) < 4 < z_score(run["on"], 4.02)


def test_a_draw_that_never_comes_up_is_no_control():
    # Its notes would all be -p, and -p times the jobs would seem to explain the jobs away.
    @me.model(state={"jobs": 0}, measures=["jobs"])
    def lucky(s, x, draw, out):
        draw.bernoulli(1e-5)
        s.jobs = max(0, min(3, s.jobs + (1 if draw.bernoulli(0.5) else -1)))
        out.jobs = s.jobs

    jobs = me.simulate(lucky, steps=3000, estimator="draws", seed=1)["jobs"]
    assert jobs.covers(1.5) and jobs.stderr < 0.01


def test_draws_cannot_make_an_unstable_model_look_stable(walk):
    with pytest.raises(me.UnstableError, match="may be unstable"):
        me.simulate(walk, {"p": 0.6}, estimator="draws", steps=5000, seed=1)


def test_draws_have_no_exact_figures(walk):
    with pytest.raises(me.ParameterError, match="no exact figures"):
        me.exact_reduction(walk, estimators="draws")
