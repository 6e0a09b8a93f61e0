"""Elimination in fractions and in symbols."""

from fractions import Fraction

import numpy as np
import pytest
import sympy

from markovembed.chain.chain import Chain
from markovembed.chain.rational import RationalChain, exact_limit
from markovembed.errors import MatrixError, TooLargeError


def assert_same(exact, rounded):
    if isinstance(exact, dict):
        assert exact.keys() == rounded.keys()
        for key in exact.keys() - {"method", "residual", "error_estimate"}:
            assert_same(exact[key], rounded[key])
    elif isinstance(exact, list):
        for pair in zip(exact, rounded, strict=True):
            assert_same(*pair)
    else:
        assert float(Fraction(exact)) == pytest.approx(float(rounded), rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_fractions_agree_with_floats(seed):
    targets = np.random.default_rng(seed).integers(8, size=(8, 1 + seed % 3))
    rows = [[Fraction(int(n), len(row)) for n in np.bincount(row, minlength=8)] for row in targets]
    options = {"start": 3, "labels": {"low": [0, 1]}, "rewards": {"cost": range(8)}}
    assert_same(RationalChain(rows, **options).to_dict(), Chain(rows, **options).to_dict())


@pytest.mark.parametrize("leaks", [False, True])
def test_a_dense_core_agrees_with_floats(leaks):
    counts = np.random.default_rng(0).integers(4, size=(30, 30))
    if leaks:  # two closed classes and transient states, each richly joined
        counts[10:20, :10] = counts[10:20, 20:] = counts[20:, :20] = 0
    rows = [[Fraction(int(n), int(row.sum())) for n in row] for row in counts]
    options = {"start": 3, "labels": {"some": [4, 12]}, "rewards": {"cost": range(30)}}
    exact = RationalChain(rows, **options)
    assert_same(exact.to_dict(), Chain(rows, **options).to_dict())
    assert len(exact._elimination._core) > 20
    law = np.array(exact.stationary)
    assert (law @ np.array(rows) == law).all()


def test_symbols_in_a_chain_with_two_ends():
    field, p = sympy.field("p", sympy.QQ)
    rows = [{0: field.one}, {0: 1 - p, 2: p}, {1: 1 - p, 3: p}, {3: field.one}]
    law = exact_limit(rows, 1)
    assert law[3] == p**2 / (1 - p + p**2)
    assert law[1:3] == [0, 0] and sum(law) == 1


def test_a_fraction_too_small_for_a_float_is_an_edge():
    tiny = Fraction(1, 10**400)
    chain = RationalChain([[1 - tiny, tiny], [2 * tiny, 1 - 2 * tiny]])
    assert chain.to_dict()["stationary"] == ["2/3", "1/3"]
    assert "2/3" in str(chain)


def test_bad_rows_and_huge_fractions_are_refused():
    with pytest.raises(MatrixError, match="Row 2 .* sums to 0.8"):
        RationalChain([["9/10", "1/10"], ["1/2", "3/10"]])
    tiny = Fraction(1, 10**5000)
    with pytest.raises(TooLargeError, match="digits"):
        RationalChain([[1 - tiny, tiny], [1, 0]]).to_dict()
