"""The event simulator's controls: their mean is 0, they pay, and their intervals are honest."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import markovembed as me
from markovembed.simulation.events.controls import moments
from markovembed.simulation.events.controls import slots as s
from markovembed.simulation.events.controls.path import ControlledEventPath
from markovembed.simulation.events.controls.pilot import EventPilot
from markovembed.simulation.events.path import EventPath
from markovembed.simulation.events.source import runs_of

QUEUES = Path(__file__).parents[1] / "queues"
Job = me.CustomerClass
pytestmark = pytest.mark.filterwarnings("ignore::markovembed.MarkovEmbedWarning")


def single(service, arrival=1.0, **station):
    return me.Network({"A": me.Station(**station)}, {"job": Job("A", service, arrival=arrival)})


def pollaczek(service):
    """The mean wait behind Poisson arrivals at rate 1."""
    return service.second_moment / (2 * (1 - service.mean))


def combined(network, measures="jobs", seed=1, **options):
    return me.simulate(network, estimator="combined", measures=measures, seed=seed, **options)


def z_score(estimate, truth):
    return abs(estimate.value - truth) / estimate.stderr


def mixed(discipline):
    """Two classes at a station that breaks down, then a blocking one, with rework."""
    stations = {
        "A": me.Station(
            servers=2, discipline=discipline, uptime=me.Uniform(5, 15), downtime=me.Uniform(0, 2)
        ),
        "B": me.Station(capacity=3, when_full="block"),
    }
    patience = None if discipline == "ps" else me.Uniform(0, 6)
    classes = {
        "rush": Job(
            "A", me.Empirical([0.2, 0.5, 2]), arrival=me.Erlang(2, mean=2), patience=patience
        ),
        "bulk": Job(
            "A", me.Gamma(2, mean=0.8), arrival=0.3, batch=[0.5, 0.2, 0.3], next={"pack": 0.7}
        ),
        "pack": Job("B", scipy.stats.chi2(3, scale=0.3), next={"bulk": 0.2}),
    }
    return me.Network(stations, classes)


def with_every_control(network, customers):
    runs = runs_of(network, customers=customers, seed=1, replications=1)
    pilot = EventPilot(network, network.measure_names, runs)
    controls = pilot.laid_out(pilot.offered(pilot.survey()[0], 400))
    return ControlledEventPath(network, "customers", network.measure_names, controls, True).fork(7)


def largest_drift(path, customers):
    """The largest mean of any martingale, in standard errors."""
    sums = path.advance(np.full(100, customers // 100)).sums
    martingales = sums[:, path.width :][:, : path.controls.first_end]
    martingales = martingales[:, martingales.any(axis=0)]  # a function may be 0 at every draw
    assert martingales.shape[1] > 15
    spreads = np.linalg.norm(martingales - martingales.mean(axis=0), axis=0)
    return np.abs(martingales.sum(axis=0) / spreads).max()


@pytest.mark.parametrize("discipline", ["priority", "spt", "ps", "random"])
def test_every_martingale_has_the_mean_0(discipline):
    assert largest_drift(with_every_control(mixed(discipline), 100_000), 100_000) < 4.5


@pytest.mark.parametrize("name", ["day", "repair-shop", "two-choices"])
def test_so_it_has_with_schedules_closed_groups_and_dispatchers(name):
    network = me.read_network(QUEUES / f"{name}.toml")
    assert largest_drift(with_every_control(network, 100_000), 100_000) < 4.5


def test_a_service_time_that_orders_the_line_must_count_as_drawn_at_once():
    path = with_every_control(single(me.Uniform(0, 1.6), discipline="spt"), 100_000)
    path.follower.state.stations["looks"] = False
    assert largest_drift(path, 100_000) > 10


def test_the_controls_know_the_work_that_the_engine_has_left():
    network = me.Network(
        {"A": me.Station(servers=2, uptime=me.Constant(7), downtime=me.Uniform(0, 1))},
        {"high": Job("A", me.Uniform(0, 2), arrival=0.7), "low": Job("A", 1.0, arrival=0.9)},
    )
    path = with_every_control(network, 5_000)
    for _ in range(50):
        path.advance(np.array([37]))
        world, known = path.engine.world, path.follower.state.classes
        now, customers = path.engine.head["clock"], world.customers[: path.engine.head["used"]]
        left = np.where(customers["kind"] < 0, 0, -customers["work"].clip(max=0))
        serving = world.completions[: path.engine.head["serving"]]
        left[serving["who"]] = serving["time"] - now
        work = np.bincount(customers["kind"].clip(min=0), left, 2) * path.engine.tick
        assert known["count"].tolist() == world.classes["present"].tolist()
        assert known["work"] == pytest.approx(work, abs=1e-8)


def test_a_controlled_path_draws_what_a_plain_one_does_and_can_be_forked_or_sent():
    network, lengths = mixed("priority"), np.full(5, 400)
    path, plain = with_every_control(network, 20_000), EventPath(network, "customers", 7)
    assert (path.advance(lengths).sums[:, : path.width] == plain.advance(lengths).sums).all()
    fork, sent = path.fork(8), pickle.loads(pickle.dumps(path))
    assert (
        fork.advance(lengths).sums[:, : path.width] == plain.fork(8).advance(lengths).sums
    ).all()
    assert (sent.advance(lengths).sums == path.advance(lengths).sums).all()


def test_the_log_is_that_of_a_plain_run(tmp_path):
    network, options = single(me.Uniform(0, 1.4)), dict(customers=20_000, seed=1, measures="jobs")
    assert me.simulate(network, estimator="combined", log=tmp_path / "a.csv", **options).controls
    me.simulate(network, log=tmp_path / "b.csv", **options)
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


@pytest.mark.parametrize("sd", [0.01, 1.5])
def test_the_mean_excess_of_a_lognormal_time_is_exact(sd):
    law = me.Lognormal(mean=1, sd=sd)
    found, spread = moments.of_law(law, 1e6, (0.5, 0.04, 0.004)), law.log_sd
    above = [
        scipy.stats.norm.sf((np.log(found.knots) + k * spread**2 / 2) / spread) for k in (-1, 1)
    ]
    assert found.excesses == pytest.approx(above[0] - found.knots * above[1], abs=1e-11)


@pytest.mark.parametrize("law", [me.Pareto(shape=3.5, scale=1), scipy.stats.pareto(3.5)])
def test_a_law_with_no_fourth_moment_is_cut_off(law):
    law = single(law).classes["job"].service
    found, low = moments.of_law(law, 1e6, (0.5, 0.04, 0.004)), 2.5 / 3.5
    assert (low / found.cap) ** 3.5 == pytest.approx(1e-4, rel=1e-3)
    assert found.mean == pytest.approx(1 - low**3.5 * found.cap**-2.5 / 2.5, abs=1e-10)
    assert found.square == pytest.approx(1 + law.scv - low**3.5 * found.cap**-1.5 / 0.75, abs=1e-9)


def test_a_route_that_is_hardly_ever_taken_gets_no_control():
    classes = {
        "job": Job("A", 1.5, arrival=1.0, next={"job": 0.1, "odd": 1e-6}),
        "odd": Job("A", 1.0),
    }
    path = with_every_control(me.Network({"A": me.Station()}, classes), 50_000)
    sources = path.controls.martingales.terms.sources
    assert sources["target"][sources["what"] == s.ROUTE].tolist() == [0]


def test_mean_waits_agree_with_theory_far_more_closely_than_a_plain_run_does():
    service = me.Lognormal(mean=0.8, sd=1.2)
    run = combined(single(service), ["waiting", "2*jobs-queue"], customers=200_000)
    wait = pollaczek(service)
    assert z_score(run["waiting"], wait) < 4 < z_score(run["waiting"], 1.01 * wait)
    assert z_score(run["2*jobs-queue"], wait + 1.6) < 4
    assert min(run.reductions.values()) > 300
    assert (run.estimator, run.choice.kept[0]) == ("combined", "quadratic")
    shown = run.to_dict()
    assert shown["controls"] == run.controls > 0 and shown["choice"]["gain"] > 10
    assert shown["measures"]["waiting"]["reduction"] == run.reductions["waiting"]
    assert "kept the quadratic" in str(run)


def test_tails_service_levels_and_quantiles_agree_with_theory():
    truths = {
        "tail(jobs,10)": 0.8**11,
        "tail(sojourn,10)": math.exp(-2.5),
        "service_level(2)": 1 - 0.8 * math.exp(-0.5),
        "quantile(sojourn,0.9)": 4 * math.log(10),
    }
    run = combined(single(1.25), [*truths, "quantile(jobs,0.85)"], customers=200_000)
    for name, truth in truths.items():
        assert z_score(run[name], truth) < 4 and run.reductions[name] > 8
    assert run["quantile(jobs,0.85)"].interval == (8, 8)


def test_the_result_does_not_depend_on_the_unit_of_time():
    seconds, hours = (
        combined(single(me.Lognormal(0.7 * unit, 0.5 * unit), 1 / unit), time=30_000 * unit)
        for unit in (3600, 1)
    )
    assert seconds.controls == hours.controls > 0
    assert seconds["jobs"].value == pytest.approx(
        hours["jobs"].value, abs=hours["jobs"].stderr / 100
    )


def test_runs_from_the_start_keep_the_mean_over_their_horizon():
    """The mean of M/M/∞ over a time t from empty is ρ(1 - (1 - exp(-t)) / t)."""
    network = single(1.0, 20.0, servers=math.inf)
    run = combined(network, time=5, warmup=0, replications=200)
    assert run.reductions["jobs"] > 3 and len(run.runs["jobs"]) == 200
    assert z_score(run["jobs"], 20 * (1 - (1 - math.exp(-5)) / 5)) < 4 < z_score(run["jobs"], 20)


def test_replications_own_values_average_to_the_estimate():
    run = combined(single(me.Uniform(0, 1.4)), customers=10_000, replications=3)
    assert run.controls and np.mean(run.runs["jobs"]) == pytest.approx(run["jobs"].value)


@pytest.mark.parametrize(
    ("service", "customers"), [(0.9, 20_000), (2.0, 300), (me.Pareto(shape=2.5, scale=0.4), 20_000)]
)
def test_an_unstable_network_a_short_run_or_a_wild_law_is_plain(service, customers):
    run = combined(single(service), customers=customers)
    plain = me.simulate(single(service), customers=customers, seed=1, measures="jobs")
    assert (run["jobs"], run.warnings) == (plain["jobs"], plain.warnings)
    assert (run.controls, run.choice.kept) == (0, ())


def test_a_measure_that_rests_on_a_few_events_stays_plain():
    network, names = single(me.Uniform(0, 1.2), capacity=9), ["jobs", "blocking"]
    run = combined(network, names, customers=20_000)
    assert list(run.reductions) == ["jobs"]
    assert (
        run["blocking"].value
        == me.simulate(network, customers=20_000, seed=1)["blocking"].value
        > 0
    )


def test_a_network_with_no_chain_goes_to_events_by_itself():
    service = me.Lognormal(mean=0.7, sd=0.7)
    by_steps = me.reduce_variance(single(service), steps=20_000, seed=1, measures="waiting")
    by_events = combined(single(service), "waiting", customers=20_000)
    by_name = me.reduce_variance(single(service), customers=20_000, seed=1, measures="waiting")
    assert by_steps["waiting"] == by_events["waiting"] == by_name["waiting"] and by_steps.controls
    precise = combined(single(service), "waiting", precision="0.2%")
    assert precise.precision_reached and precise.customers <= 10**6  # a plain run needs 10⁸
    assert z_score(precise["waiting"], pollaczek(service)) < 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "fluid"}, "unless it is combined or rare. For fluid"),
        ({"estimator": "combine"}, "combined"),
        ({"estimator": "combined", "degree": 2}, "degree.* does not apply to an event"),
    ],
)
def test_other_estimators_and_their_options_are_refused(options, message):
    with pytest.raises(me.ParameterError, match=message):
        me.simulate(single(2.0), customers=1000, **options)


@pytest.mark.slow
def test_intervals_cover_under_a_long_tail():
    service = me.Lognormal(mean=0.8, sd=1.2)
    runs = [combined(single(service), "waiting", seed, customers=50_000) for seed in range(150)]
    assert np.mean([run["waiting"].covers(pollaczek(service)) for run in runs]) >= 0.92
    assert np.mean([run["waiting"].covers(1.02 * pollaczek(service)) for run in runs]) < 0.2
