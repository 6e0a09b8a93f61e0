"""Chains too large for dense elimination, against closed forms and a second solver."""

from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from markovembed.chain import blocks, iteration, kernels, patterns
from markovembed.chain.chain import Chain
from markovembed.errors import AccuracyError, TooLargeError
from markovembed.execution import threads
from markovembed.support.progress import listening
from validation.hard_chains import CASES, walk


@pytest.mark.parametrize("case", CASES)
def test_every_probability_is_within_the_estimate(case):
    matrix, continuous, law = CASES[case](14)
    chain = Chain(matrix, continuous=continuous, method="multilevel")
    error = np.abs(chain.stationary / law - 1).max()
    assert error <= max(chain.accuracy.error, 1e-12) <= 1e-10
    assert not chain.warnings


@pytest.mark.parametrize("case", ["coupling 1e-12", "two wells", "steep tails"])
def test_a_misleading_guess_does_no_harm(case):
    matrix, continuous, law = CASES[case](14)
    half = np.arange(len(law)) < len(law) / 2
    for guess in (law, law * np.where(half, 1 + 1e-7, 1), law * half, law[::-1]):
        chain = Chain(matrix, continuous=continuous, method="multilevel")
        chain.start_from(guess)
        assert_allclose(chain.stationary, law, rtol=1e-10)


def test_a_solve_may_start_from_the_last():
    reward = np.arange(14**3) % 14
    earlier = Chain(walk((14,) * 3, (0.9, 1.0, 0.7))[0], continuous=True, method="multilevel")
    rates, law = walk((14,) * 3, (0.9, 1.0, 0.71))
    chain = Chain(rates, continuous=True, method="multilevel")
    chain.start_from(earlier)
    assert_allclose(chain.stationary, law, rtol=1e-10)
    expected = chain.poisson(reward)[1]
    for guess in (earlier.poisson(reward)[1], 1e60 * np.cos(reward)):
        assert_allclose(chain.poisson(reward, guess=guess)[1], expected, atol=1e-7)


@pytest.mark.slow
def test_deep_wells_settle_on_many_levels():
    matrix, _, law = CASES["two wells"](48)
    assert_allclose(Chain(matrix, continuous=True, method="multilevel").stationary, law, rtol=1e-10)


def leaking(side, leak):
    rates = walk((side,) * 3, (0.9, 1.0, 0.7))[0]
    exits = sparse.csr_array(([leak, leak], ([0, side**3 - 1], [0, 1])), shape=(side**3, 2))
    return sparse.block_array([[rates, exits], [None, sparse.csr_array((2, 2))]])


@pytest.mark.parametrize("leak", [1, 1e-15])
def test_iteration_agrees_with_elimination_on_absorption(leak):
    direct = Chain(leaking(10, leak), continuous=True)
    iterated = direct.with_method("multilevel")
    assert_allclose(iterated.absorption_probabilities, direct.absorption_probabilities, rtol=1e-9)
    assert_allclose(iterated.mean_time_to_absorption, direct.mean_time_to_absorption, rtol=1e-9)
    assert_allclose(iterated.visits(5), direct.visits(5), rtol=1e-9)
    reward = np.cos(np.arange(direct.size)) + 0.5
    expected = direct.poisson(reward)[1]
    assert_allclose(iterated.poisson(reward)[1], expected, atol=1e-8 * np.abs(expected).max())


def test_the_bias_of_a_grid_and_its_progress():
    side, seen = 20, []
    chain = Chain(walk((side,) * 3, (0.9, 1.0, 0.7))[0], continuous=True)
    with listening(lambda work: seen.append(work.done / work.total)):
        bias = chain.poisson(np.arange(side**3) % side)[1]
    line = Chain(walk((side,), (0.7,))[0], continuous=True).poisson(np.arange(side))[1]
    assert_allclose(bias, np.tile(line, side**2), atol=1e-7)
    assert chain.accuracy.method == "multilevel" and len(set(seen)) > 10


def test_unsettled_iteration_is_refused_or_replaced(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_CYCLES", 4)
    rates, law = walk((18,) * 3, (0.9, 1.0, 0.7))
    with pytest.raises(AccuracyError, match="could not settle"):
        _ = Chain(rates, continuous=True, method="multilevel").stationary
    chain = Chain(rates, continuous=True)
    assert_allclose(chain.stationary, law, rtol=1e-11)
    assert chain.accuracy.method == "sparse"


def test_a_countdown_is_eliminated():
    levels, length = 150, 60
    level, left = np.indices((levels, length)).reshape(2, -1)
    targets = [(level + k * k) % levels * length + (left - 1) % length for k in range(10)]
    where = np.tile(np.arange(len(level)), 10), np.concatenate(targets)
    matrix = sparse.csr_array((np.full(10 * len(level), 0.1), where))
    chain = Chain(matrix, coordinates=np.column_stack([level, left]))
    assert_allclose(chain.stationary, 1 / len(level), rtol=1e-12)
    assert (chain.period, chain.accuracy.method) == (length, "sparse")


def test_sweeps_follow_a_countdown():
    """Each level waits its own time, and then moves to another: its share is that time."""
    levels = 200
    waits = 25 + np.arange(levels) % 7
    level = np.repeat(np.arange(levels), waits)
    ends = np.cumsum(waits) - 1
    states = np.arange(len(level))
    left = states - (ends - waits + 1)[level]
    targets = [np.where(left, states - 1, ends[(level + k * k) % levels]) for k in range(10)]
    where = np.tile(states, 10), np.concatenate(targets)
    matrix = sparse.csr_array((np.full(10 * len(level), 0.1), where))
    chain = Chain(matrix, coordinates=np.column_stack([level, left]), method="multilevel")
    assert_allclose(chain.stationary, 1 / len(level), rtol=1e-10)
    gain, bias = chain.poisson(left)
    assert_allclose(bias - matrix @ bias, left - gain, atol=1e-6)


def two_cubes(link):
    """Two equal chains that mix at once, joined by a link that is a little stronger one way."""
    rates, law = walk((2,) * 7, np.linspace(0.5, 1, 7))
    corner = sparse.csr_array(([link], ([0], [0])), shape=rates.shape)
    matrix = sparse.block_array([[rates, corner], [1.000001 * corner, rates]])
    return matrix, np.kron([1.000001, 1], law) / 2.000001


@pytest.mark.parametrize("link", [1, 1e-3, 1e-6, 1e-9, 1e-13, 1e-100])
def test_sweeps_suffice_only_without_a_weak_link(link, monkeypatch):
    matrix, law = two_cubes(link)
    assert_allclose(Chain(matrix, continuous=True, method="multilevel").stationary, law, rtol=1e-10)
    monkeypatch.setattr(iteration, "by_levels", lambda *_: (np.inf, np.inf))
    with pytest.raises(AccuracyError) if link <= 1e-6 else suppress(AccuracyError):
        found = Chain(matrix, continuous=True, method="multilevel").stationary
        assert_allclose(found, law, rtol=1e-10)


def test_a_chain_that_mixes_quickly_needs_no_levels(monkeypatch):
    monkeypatch.delattr(iteration, "by_levels")
    rates, law = walk((3,) * 8, np.linspace(0.3, 1, 8))
    assert_allclose(Chain(rates, continuous=True).stationary, law, rtol=1e-10)


def test_no_digit_depends_on_the_cores(monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_WORK", 2_000)
    rates, law = walk((120, 12, 12), (0.98, 1.0, 0.7))
    found = []
    for cores in (1, 4):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        found.append(Chain(rates, continuous=True, method="multilevel").stationary)
    assert (found[0] == found[1]).all()
    assert_allclose(found[0], law, rtol=1e-10)


@pytest.mark.parametrize("length", [9, 17, 24, 50])
def test_blocks_worked_on_at_once_share_no_neighbour(length, monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_WORK", 10)
    rates = sparse.csr_array(walk((length, 10), (1, 1))[0])
    parts = blocks.Blocks(kernels.as_graph(rates)).parts
    touched = [{*rates[begin:end].indices, *range(begin, end)} for begin, end in parts]
    assert len(parts) >= 4 and not any(a & b for a, b in zip(touched, touched[2:]))


def test_a_tail_below_the_range_of_a_double():
    chain = Chain(walk((150, 40), (1e-3, 0.5))[0], continuous=True, method="multilevel")
    law = np.kron(0.999 * 1e-3 ** np.arange(150), walk((40,), (0.5,))[1])
    assert_allclose(chain.stationary, law, rtol=1e-10, atol=1e-310)
    assert not chain.warnings


@pytest.mark.parametrize("cut", ["none", "into the first", "out of the first", "out of the last"])
def test_the_quick_search_knows_an_irreducible_chain(cut):
    rates = walk((6, 7), (1, 1))[0].toarray()
    if cut != "none":
        (rates.T if "into" in cut else rates)[0 if "first" in cut else -1] = 0
    found = patterns.layers_if_irreducible(sparse.csr_array(rates))
    assert found == ((6, 12, 1) if cut == "none" else None)


def test_very_many_classes():
    count = 50_000
    pairs = sparse.kron(sparse.eye_array(count), [[0.9, 0.1], [0.5, 0.5]])
    spread = np.full((1, 2 * count), 0.5 / count)
    chain = Chain(sparse.block_array([[sparse.csr_array((1, 1)), spread], [None, pairs]]))
    assert len(chain.closed_classes) == count
    assert_allclose(chain.limit(0)[1:], np.tile([5 / 6, 1 / 6], count) / count)
    with pytest.raises(TooLargeError, match="50,000 closed classes"):
        chain.to_dict()


@pytest.mark.filterwarnings("ignore:Values below")
@pytest.mark.parametrize("decades", [5, 40, 150])
def test_wild_rates_are_solved_or_refused(decades):
    size, solved = 200, 0
    for seed in range(6):
        random, states = np.random.default_rng(seed), np.arange(size)
        targets = np.append(states + 1, states + random.integers(-2, 3, size)) % size
        rates = 10 ** (-decades * random.random(2 * size) ** 4) * (np.tile(states, 2) > 0)
        chain = Chain(sparse.coo_array((rates, (np.tile(states, 2), targets))), continuous=True)
        try:
            times = chain.with_method("multilevel").mean_time_to_absorption
        except AccuracyError:
            continue
        assert_allclose(times, chain.mean_time_to_absorption, rtol=1e-9)
        solved += 1
    assert solved >= (6 if decades == 5 else 1)
