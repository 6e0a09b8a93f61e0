"""A search that is kept for a cell gives what a new search gives, to the last bit."""

import numpy as np
import pytest

import markovembed as me
from markovembed.exact import cells, finding, kept
from markovembed.exact.kept import Kept
from markovembed.jit import policy
from markovembed.modeling import walk


@pytest.fixture(autouse=True)
def searches(monkeypatch):
    """The points that were searched. They are run in Python, in small blocks."""
    monkeypatch.setattr(policy, "STEP_SECONDS", 1e9)
    monkeypatch.setattr("markovembed.exact.space._PROBE_LIMIT", 20)
    monkeypatch.setattr("markovembed.exact.past_cut._MOST_PATHS", 30)
    monkeypatch.setattr("markovembed.exact.averages.SLICE_ROWS", 16)
    monkeypatch.setattr(walk.Walk._interpreted, "__defaults__", (70, True))
    seen, walked = [], finding.Search._walked
    monkeypatch.setattr(
        finding.Search, "_walked", lambda s, at, *rest: seen.append(at) or walked(s, at, *rest)
    )
    return seen


@me.model(
    state=dict(n=0, down=0),
    parameters=dict(
        C=me.Integer(1, 6, default=3, skew=-2),
        K=me.Integer(1, 4, default=2, stencil=4),
        p=me.Probability(0.6),
    ),
    measures=["n", "pay"],
)
def shop(s, x, draw, out):
    out.n = s.n
    if draw.bernoulli(x.p) and s.n < x.C:
        s.n += 1
        s.down ^= x.p > 0.5  # so the paths themselves change with a real parameter
    served = draw.binomial(min(s.n, x.K), 0.2 + 0.1 * s.down)
    s.n -= served
    out.pay = served / 3 - x.p * x.K


@me.model(
    state=dict(a=0, b=0),
    parameters=dict(K=me.Integer(1, 4), B=me.Integer(1, 3, default=2), load=me.Rate(0.05)),
    measures=["jobs", "done"],
    counts=["done"],
)
def endless(s, x, draw, out):
    """It has no rate and no bound, so it is uniformised afterwards and truncated."""
    out.jobs = s.a + s.b
    event = draw.race((x.load, min(s.a, x.K) * (s.b < x.B), 2.0 * s.b))
    s.a += (event == 0) - (event == 1)
    s.b += (event == 1) - (event == 2)
    out.done = event == 2


def assert_as_solved(model, vary, **options):
    swept = me.sweep(model, vary=vary, **options)
    options["gradient"] = list(vary) if options["gradient"] is True else options["gradient"]
    for row in swept.points:
        alone = me.solve(model, row["parameters"], **options).contents()["measures"]
        assert row["exact"] == alone, row["parameters"]


@pytest.mark.parametrize("block", [50, 2**16])  # faces are taken only from a cell of one block
@pytest.mark.parametrize(
    ("model", "vary", "options"),
    [
        (shop, {"C": [2, 2.25, 2.5, 3], "K": [2.75, 2, 2.5]}, {"gradient": True}),
        (shop, {"C": [1.25, 1.5, 2], "p": [0.4, 0.6, 1]}, {"gradient": True}),
        (shop, {"C": [1.25, 1.5, 2]}, {"gradient": ["C", "p"], "horizon": 7}),
        (endless, {"K": [1.5, 1.75, 2]}, {"gradient": ["K", "load"], "max_states": 10**5}),
    ],
)
@pytest.mark.filterwarnings("ignore::markovembed.MarkovEmbedWarning")
def test_each_point_of_a_sweep_is_what_solve_gives(model, vary, options, block, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_PATHS", block)
    assert_as_solved(model, vary, **options)


def test_a_cell_is_searched_once_in_any_order(searches):
    me.sweep(shop, vary={"C": [2, 1.2, 2.2, 1.4, 2.4], "p": [0.3, 0.7]}, gradient=["C"])
    found = sorted((at.laws["C"].points, at.values["p"]) for at in searches)
    assert found == [((1, 2), 0.3), ((1, 2), 0.7), ((2, 3), 0.3), ((2, 3), 0.7)]


def test_compiled_sums_give_the_same_bits(monkeypatch):
    alone = me.state_space(shop, {"C": 4.3, "K": 2.9})
    monkeypatch.setattr(cells, "should_compile", lambda _: True)
    with Kept().keeping():
        me.state_space(shop, {"C": 4.5, "K": 2.5})
        monkeypatch.setattr(cells, "reweighted", None)
        space = me.state_space(shop, {"C": 4.3, "K": 2.9})
    assert np.array_equal(space.matrix.toarray(), alone.matrix.toarray())
    assert np.array_equal(space.rewards, alone.rewards)


def test_a_cell_is_the_mixture_of_its_integer_models():
    with Kept().keeping():
        me.state_space(shop, {"C": 2.5, "K": 1.5})
        space = me.state_space(shop, {"C": 2.125, "K": 1.75})
    mixture = sum(part.weight * part.matrix for part in space.components())
    assert np.allclose(space.matrix.toarray(), mixture.toarray(), rtol=1e-14, atol=0)


@pytest.mark.parametrize("most", [5_000, 11_000, 20_000])
def test_what_is_kept_stays_within_its_bound_and_changes_nothing(most, monkeypatch, searches):
    designs = [{"C": c, "K": 1.5} for c in (1.5, 4.5, 1.25, 4.25)]
    alone = [me.solve(shop, design, gradient=["C"]).contents() for design in designs]
    monkeypatch.setattr(kept, "MOST_BYTES", most)
    store = Kept()
    for design, expected in zip(designs, alone):
        with store.keeping():
            assert me.solve(shop, design, gradient=["C"]).contents() == expected
        assert 0 <= store._size == sum(entry.size for entry in store._entries.values()) <= most
    assert len(searches) == 2 * len(designs)  # there was never room for both cells


def test_a_kept_refusal_names_the_point_that_is_refused(searches):
    with Kept().keeping():
        for capacity in (4.5, 4.25):
            with pytest.raises(me.TooLargeError, match=f"C={capacity}, .* more than 3 states"):
                me.solve(shop, {"C": capacity}, max_states=3)
    assert len(searches) == 1


def test_solves_in_turn_start_from_the_last_law(monkeypatch):
    guesses, start_from = [], me.Chain.start_from
    monkeypatch.setattr(
        me.Chain, "start_from", lambda chain, law: guesses.append(law) or start_from(chain, law)
    )
    with Kept(in_turn=True).keeping():
        found = [me.solve(shop, {"C": c}, gradient=["C"]) for c in (4.5, 4.6)]
    assert len(guesses) == 1 and np.array_equal(guesses[0], found[0].stationary)
    cold = me.solve(shop, {"C": 4.6}, gradient=["C"], method="gth")["pay"]
    assert found[1]["pay"].value == pytest.approx(cold.value, rel=1e-9)
    assert found[1]["pay"].gradient == pytest.approx(cold.gradient, rel=1e-8)
