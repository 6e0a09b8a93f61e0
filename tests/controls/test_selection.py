"""The choice among families, and the fit of martingales, on sums whose truth is known."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.assess import assess
from markovembed.simulation.controls.scheme import Martingales, Sums
from markovembed.simulation.controls.selection import Family, Pilot, choose
from markovembed.simulation.length import Length

NOISE = np.random.default_rng(1).normal(size=(800, 4))


def chosen(responses, *families, cost=0.0):
    pilot = Pilot(np.column_stack(responses), NOISE[:, :3], np.ones(len(NOISE)), cost)
    return choose(pilot, families, length=1e9, plain_cost=1)


def test_a_family_is_kept_only_if_it_pays():
    response = NOISE @ [1, 0.1, 0, 0.01]  # the second control gives a further 100-fold
    first, useless = Family("first", [0], 1), Family("useless", [2], 1)
    assert chosen([response], first, useless, Family("second", [1], 10)).dropped == ("useless",)
    assert chosen([response], first, useless, Family("second", [1], 1000)).kept == ("first",)
    assert chosen([response], first, Family("second", [1], 0, setup=1e12)).kept == ("first",)


def test_the_pilot_is_counted():
    choice = chosen([NOISE @ [1, 0, 0, 0.1]], Family("first", [0], 1), cost=5e8)
    assert choice.cost == pytest.approx(2.5, abs=0.01) and choice.pilot == 800
    assert 50 < choice.reduction < 200 and choice.gain == choice.reduction / choice.cost


def test_no_measure_loses_for_the_sake_of_another():
    responses = [NOISE @ [1, 0, 0, 0.001], NOISE[:, 3]]
    assert not chosen(responses, Family("first", [0], 1)).kept
    assert chosen(responses, Family("first", [0], 0.05)).kept


def test_a_measure_that_never_varied_has_no_vote():
    assert chosen([NOISE @ [1, 0, 0, 0.1], np.zeros(800)], Family("first", [0], 1)).kept
    assert not chosen([np.zeros(800)], Family("first", [0], 1)).kept


def test_a_choice_is_shown_with_what_the_run_gained():
    choice = Choice(("a", "b"), (), 5.0, 2.0, 1000, every=8).after([10, 1000])
    assert json.loads(json.dumps(choice.to_dict()))["gain"] == pytest.approx(50)
    assert "a and b controls at one step in 8" in choice.note()
    assert "the run is plain" in Choice((), ("a",), pilot=10).after([7]).note()


def test_martingales_and_ends_cut_the_error_of_a_ratio():
    # A level that decays by 0.95 a batch, about a mean of 3, over batches of 2 units of time.
    covered, errors = [], []
    for seed in range(100):
        shocks, other = np.random.default_rng(seed).normal(size=(2, 601, 1))
        level = lfilter([1], [1, -0.95], shocks, axis=0)[200:]
        responses = np.hstack([6 + level[:-1] + other[201:] / 10, np.full((400, 1), 2.0)])
        sums = Sums.of_martingales(responses, shocks[201:], np.diff(level, axis=0))
        fitting = Martingales(lambda sums, _: {"mean": sums[0] / sums[1]}, 2, 2)
        found = assess(fitting, sums.batches(np.ones(400)), Length("steps", 400, 40), 0.95, 20)
        covered.append(found.estimates["mean"].covers(3))
        errors.append(found.estimates["mean"].value - 3)
    assert np.mean(covered) > 0.9 and np.sqrt(np.mean(np.square(errors))) < 0.004  # plain: 0.5
