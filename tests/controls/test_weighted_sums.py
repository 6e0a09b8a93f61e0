"""Measures such as 2*jobs.a+jobs.b, by every method, against a line of two M/M/1 queues."""

import pytest

import markovembed as me

COST = "2*jobs.cutx+jobs.b/2-1"
EXACT = 2 * 1 + 2 / 2 - 1


@pytest.fixture(scope="module")
def tandem():
    classes = {"cut x": me.CustomerClass("A", 2, 1, {"b": 1}), "b": me.CustomerClass("B", 1.5)}
    return me.Network({"A": me.Station(), "B": me.Station()}, classes)


def test_a_sum_is_solved_with_its_gradient():
    # With one place, it is full with chance p(1 - q) / (p(1 - q) + q).
    typed, place = "3 * blocking - 1", {"p": 0.5, "q": 0.5, "C": 1}
    cost = me.solve(me.load_model("geo-geo"), place, measures=typed, gradient=["p"])[typed]
    assert cost.value == pytest.approx(0) and cost.gradient["p"] == pytest.approx(4 / 3)


def test_a_formula_gives_a_sum_where_the_chain_is_too_large():
    classes = {f"c{k}": me.CustomerClass(f"S{k}", 1, 0.9) for k in range(8)}
    network = me.Network({f"S{k}": me.Station() for k in range(8)}, classes)
    assert me.solve(network, measures="jobs-3*jobs.c0")["jobs-3*jobs.c0"].value == pytest.approx(45)


@pytest.mark.parametrize("length", [{"steps": 5000}, {"customers": 20_000}])
def test_a_sum_is_simulated_with_an_interval_of_its_own(tandem, length):
    run = me.simulate(tandem, measures=[COST, "jobs-jobs.A-jobs.B"], seed=1, **length)
    assert abs(run[COST].value - EXACT) < 4 * run[COST].stderr < 3
    assert run["jobs-jobs.A-jobs.B"].stderr < 1e-12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("jobs*jobs", "must be a sum of measures"),
        ("sqrt(jobs)+1", "must be a sum of measures"),
        ("jobs/0+1", "must be a sum of measures"),
        ("1+1", "must be a sum of measures"),
        ("2*job", "Did you mean 'jobs'"),
        ("jobs.cut-x", "Did you mean 'jobs.cut x'"),
    ],
)
def test_what_is_no_weighted_sum_is_refused(tandem, text, message):
    with pytest.raises(me.ParameterError, match=message):
        me.solve(tandem, measures=text)
