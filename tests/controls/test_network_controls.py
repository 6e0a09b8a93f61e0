"""The compiled network run and its controls, against brute force and the printed formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovembed as me
from markovembed.networks.fluid.paths import fluid_values
from markovembed.simulation.controls import network_paths
from markovembed.simulation.controls.events import network_events, total_rate
from markovembed.simulation.controls.network_scheme import NetworkScheme, relaxation_time
from markovembed.simulation.controls.quadratic import norm_weights, quadratic_controls
from markovembed.simulation.controls.scheme import Sums
from markovembed.simulation.length import Length


def random_network(seed):
    """Light enough to be stable under any priorities, with feedback and self-loops."""
    random = np.random.default_rng(seed)
    names = [f"c{k}" for k in range(random.integers(1, 6))]
    classes = {
        name: me.CustomerClass(
            str(random.choice(["A", "B", "C"])),
            service=random.uniform(15, 30),
            arrival=random.uniform(0.3, 1),
            next=dict(zip(names, (random.dirichlet(np.ones(len(names))) * 0.6).tolist())),
        )
        for name in names
    }
    return me.Network({name: me.Station() for name in "ABC"}, classes)


def scheme_for(network, estimator):
    return NetworkScheme(network, estimator, title="", offered=(), steps=np.inf)


def served(network, jobs):
    working = np.zeros(len(jobs))
    for members in network.members.values():
        working[[k for k in members if jobs[k] > 0][:1]] = 1
    return working


def brute_drift(network, function, jobs):
    unit, working, total = np.eye(len(jobs)), served(network, jobs), 0
    for k in range(len(jobs)):
        moves = [(network.arrival_rates[k], unit[k])]
        if working[k]:
            rates = network.service_rates[k] * network.routing[k]
            moves += [(rate, unit[j] - unit[k]) for j, rate in enumerate(rates)]
            moves.append((network.service_rates[k] - rates.sum(), -unit[k]))
        total += sum(rate * (function(jobs + move) - function(jobs)) for rate, move in moves)
    return total / total_rate(network)


def controls_at(scheme, jobs):
    path = scheme.path()
    path.jobs[:-1] = jobs
    return Sums.of(path.advance(np.ones(1, dtype=np.int64)), scheme.prior.shape[1]).controls[0]


def random_jobs(network, seed):
    return np.random.default_rng(seed).choice([0, 0, 1, 2, 7], len(network.classes))


@given(st.integers(0, 10**6), st.sampled_from(["quadratic", "fluid", "combined"]))
def test_each_control_is_the_drift_of_its_function(seed, estimator):
    network = random_network(seed)
    scheme, jobs = scheme_for(network, estimator), random_jobs(network, seed)
    expected = brute_drift(network, lambda y: scheme.functions(y[None])[0], jobs)
    assert controls_at(scheme, jobs) == pytest.approx(expected, abs=1e-8)


@given(st.integers(0, 10**6))
def test_the_fluid_function_is_the_value_in_steps(seed):
    network = random_network(seed)
    jobs = random_jobs(network, seed)
    value = next(fluid_values(network, [jobs.tolist()])) * total_rate(network)
    assert scheme_for(network, "fluid").functions(jobs[None])[0, 0] == pytest.approx(value)


@given(st.integers(0, 10**6))
def test_quadratic_controls_have_the_mean_in_place_of_who_is_served(seed):
    network = random_network(seed)
    jobs, routing, rate = random_jobs(network, seed), network.routing, total_rate(network)
    arrivals, flows = network.arrival_rates / rate, network.flows / rate
    serving = network.service_rates / rate * served(network, jobs)
    drift = arrivals - serving + serving @ routing
    moves = flows[:, None] * routing
    noise = np.diag(arrivals + flows + flows @ routing) - moves - moves.T
    expected = (np.outer(jobs, drift) + np.outer(drift, jobs) + noise)[np.triu_indices(len(jobs))]
    assert controls_at(scheme_for(network, "best quadratic"), jobs) == pytest.approx(expected)


@pytest.mark.parametrize("zero_constraints", [False, True])
def test_each_norm_is_least_under_its_own_weights(line, zero_constraints):
    network = line.network({"load": 0.6})
    events = network_events(network)
    # By hand: d_k = Σ_i drift[i, k] W_i + λ_k, and Y_b = Σ Z_ib over the classes at b's station.
    drift = np.array([[-22, 22, 0], [0, -10, 10], [0, 0, -22]]) / 60
    together = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    kept = np.ones((3, 3), dtype=bool)
    kept[2, 0] = not zero_constraints

    def left(nu):
        square = np.zeros((3, 3))
        square[np.triu_indices(3)] = nu
        square += square.T
        return (together + drift @ square + together * 0.1 * square[0])[kept]

    norms = (1, 2, np.inf)
    best = [
        norm_weights(network, events, np.ones((3, 1)), n, zero_constraints)[:, 0] for n in norms
    ]
    nudges = np.random.default_rng(0).normal(0, 0.05, (300, 6))
    for norm, own in zip(norms, best):
        rivals = [np.linalg.norm(left(nu), norm) for nu in [*best, *(own + nudges)]]
        assert np.linalg.norm(left(own), norm) <= min(rivals) + 1e-9
    assert quadratic_controls(network, events).shape == (9, 6)


@given(st.integers(0, 10**6))
def test_the_alias_table_gives_each_event_its_probability(seed):
    events = network_events(random_network(seed))
    own = events.threshold / 2.0**52
    mass = (own + np.bincount(events.alias, 1 - own, len(own))) / len(own)
    assert mass[: len(events.source)] == pytest.approx(events.probability, abs=1e-13)
    assert not own[len(events.source) :].any()


def test_a_run_is_the_same_however_it_is_cut_or_cached(monkeypatch):
    network, lengths = random_network(4), Length("steps", 20_003).pieces(7)
    scheme = scheme_for(network, "combined")
    whole = scheme.path(5).advance(lengths).sums
    plain = scheme_for(network, "standard").path(5).advance(lengths).sums
    assert np.array_equal(plain, whole[:, : plain.shape[1]])
    monkeypatch.setattr(network_paths, "_CACHE_BYTES", 1)
    scheme.chunk = 999
    assert scheme.path(5).advance(lengths).sums == pytest.approx(whole, abs=1e-7)


def test_relaxation_time_of_mm1(mm1):
    assert relaxation_time(mm1) == pytest.approx(2 * 0.8 / (5 * 0.2**2))


def test_the_controls_give_every_measure_of_a_network():
    classes = {"a": me.CustomerClass("A", 4, 1, {"b": 0.5}), "b": me.CustomerClass("B", 2)}
    network = me.Network({"A": me.Station(), "B": me.Station()}, classes)
    exact = me.analyze(network).exact
    run = me.reduce_variance(network, steps=50_000, seed=1, measures=list(exact))
    for name, value in exact.items():
        assert run[name].value == pytest.approx(value, abs=4 * run[name].stderr + 1e-12)
    assert (run["throughput.b"].value, run["utilisation"].value) == (0.5, 0.25)
