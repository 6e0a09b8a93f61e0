"""reduce_variance against theory."""

import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest

import markovembed as me
from markovembed.simulation.controls.choose import choose_scheme
from validation.variance_networks import job_shop, random_jackson

ESTIMATORS = ["standard", "quadratic", "fluid", "combined"]
pytestmark = pytest.mark.filterwarnings("error::markovembed.errors.MarkovEmbedWarning")


def z_score(estimate, truth):
    return abs(estimate.value - truth) / estimate.stderr


def mm1_room_jobs(p, room):
    law = (p / (1 - p)) ** np.arange(room + 1)
    return law @ np.arange(room + 1) / law.sum()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_line_agrees_with_its_exact_means(line, estimator):
    run = me.reduce_variance(line, {"load": 0.6}, estimator=estimator, steps=4e6, seed=1)
    assert z_score(run["jobs"], 2.776692) < 4
    assert z_score(run["jobs.first"], 6 / 16) < 4  # it is M/M/1, and feeds one
    assert z_score(run["jobs.second"], 6 / 4) < 4


def test_the_other_priority_is_told_apart(line):
    network = line.network({"load": 0.6})
    last_first = me.Network(network.stations, dict(reversed(network.classes.items())))
    assert z_score(me.reduce_variance(last_first, steps=1e5, seed=1)["jobs"], 2.776692) > 4


@pytest.mark.parametrize("norm", [1, 2, "inf"])
def test_mm1_has_no_variance_under_the_quadratic_estimator(mm1, norm):
    run = me.reduce_variance(mm1, estimator="quadratic", steps=2000, seed=1, norm=norm)
    expected = {"jobs": 4, "queue": 3.2, "sojourn": 1, "waiting": 0.8}
    for name, value in expected.items():
        assert run[name].covers(value) and run[name].stderr < 1e-10
    assert run.reductions["jobs"] == np.inf
    json.dumps(run.to_dict()["measures"], allow_nan=False)


@pytest.mark.parametrize("seed", [1, 2])
def test_jackson_networks_agree_with_their_product_form(seed):
    network = random_jackson(seed)
    run = me.reduce_variance(network, steps=2e5, seed=seed)
    for name, load in network.loads.items():
        assert z_score(run[f"jobs.{name}"], load / (1 - load)) < 4.5
    assert run.reductions["jobs"] > 20


def test_twelve_classes_need_no_code_of_their_own():
    run = me.reduce_variance(job_shop(0.5), steps=2e5, seed=1, measures="jobs")
    plain = me.reduce_variance(job_shop(0.5), estimator="standard", steps=2e7, seed=2)["jobs"]
    assert run.reductions["jobs"] > 80 and z_score(plain, run["jobs"].value) < 4


@pytest.mark.parametrize("load", [0.001, 0.01])
def test_light_traffic_is_too_little_to_fit_many_weights(line, load):
    with pytest.warns(me.MarkovEmbedWarning, match="too short"):
        run = me.reduce_variance(line, {"load": load}, steps=1e5, seed=1)
    assert run.controls == 1 and run.reductions["jobs"] > 50


def test_with_many_stations_the_fluid_control_is_left_out():
    names = [f"s{k}" for k in range(21)]
    classes = {name: me.CustomerClass(name, 2, 1) for name in names}
    network = me.Network(dict.fromkeys(names, me.Station()), classes)
    assert me.reduce_variance(network, steps=2e4, seed=1)["jobs"].value == pytest.approx(21)
    with pytest.raises(me.TooLargeError, match="regions"):
        me.reduce_variance(network, estimator="fluid", steps=1000)


def test_a_short_run_gets_fewer_controls():
    counts = [choose_scheme(job_shop(0.5), None, "combined", n).controls for n in (1e4, 1e5)]
    assert counts == [24 + 4 * 3, 90 + 4 * 13]  # polynomials, and each station's boundary


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_load_099_is_called_too_short(line, estimator):
    with pytest.warns(me.MarkovEmbedWarning, match="too short for jobs"):
        run = me.reduce_variance(line, {"load": 0.99}, estimator=estimator, steps=1e5, seed=1)
    assert "jobs" in run.too_short


def test_many_short_replications_share_the_pull_of_the_start(line):
    options = {
        "estimator": "standard",
        "steps": 500,
        "replications": 1000,
        "seed": 1,
        "measures": "jobs",
    }
    with pytest.warns(me.MarkovEmbedWarning, match="too short"):
        cold = me.reduce_variance(line, {"load": 0.8}, warmup=0, **options)
    warm = me.reduce_variance(line, {"load": 0.8}, warmup=5000, **options)
    assert z_score(cold["jobs"], 6.89309) > 4 > z_score(warm["jobs"], 6.89309)


def test_results_do_not_depend_on_the_executor(line):
    options = {"steps": 20_000, "replications": 3, "seed": 9}
    with ThreadPoolExecutor(1) as executor:
        serial = me.reduce_variance(line, executor=executor, **options)
    assert serial == me.reduce_variance(line, **options)


@pytest.mark.parametrize("name", ["line", "walk"])
def test_a_run_goes_on_after_pickling(request, name):
    scheme = choose_scheme(request.getfixturevalue(name), None, "quadratic", 1e5)
    path, lengths = scheme.path(3), np.array([50, 70])
    path.advance(lengths)
    copy = pickle.loads(cloudpickle.dumps(path))
    assert path.advance(lengths).sums == pytest.approx(copy.advance(lengths).sums)


def test_polynomials_solve_a_plain_model_of_mm1(walk):
    run = me.reduce_variance(walk, estimator="quadratic", steps=5000, seed=1)
    for name, value in {"jobs": 2, "idle": 1 / 3, "per_busy_step": 3}.items():
        assert run[name].covers(value) and run[name].stderr < 1e-9


def test_a_users_functions_are_used(walk):
    both = me.reduce_variance(walk, controls=lambda s: [s.jobs, s.jobs**2], steps=5000, seed=1)
    assert both.controls == 2 and both["jobs"].value == pytest.approx(2, abs=1e-9)
    rough = [lambda s, x: s.jobs**1.8 / x.p, lambda s: 7]
    run = me.reduce_variance(walk, controls=rough, steps=2e5, seed=1)
    assert z_score(run["jobs"], 2) < 4 and z_score(run["per_busy_step"], 3) < 4
    assert 20 < run.reductions["jobs"] < 1e6


def test_a_truncation_that_holds_the_whole_chain_is_exact(walk):
    jobs = me.reduce_variance(walk, {"room": 6}, truncation=100, steps=2000, seed=1)["jobs"]
    assert jobs.covers(mm1_room_jobs(0.4, 6)) and jobs.stderr < 1e-10


def test_a_smaller_truncation_gives_the_whole_models_mean(walk):
    run = me.reduce_variance(walk, {"room": 12}, truncation=9, steps=4e5, seed=1)
    assert z_score(run["jobs"], mm1_room_jobs(0.4, 12)) < 4 and run.reductions["jobs"] > 3
    assert z_score(run["jobs"], mm1_room_jobs(0.4, 8)) > 4


def test_an_exact_fit_by_accident_keeps_an_interval(walk):
    # The run never fills the room, so it looks like M/M/1, whose mean is 2.
    with pytest.warns(me.MarkovEmbedWarning, match="exactly on the states visited"):
        run = me.reduce_variance(walk, {"room": 25}, estimator="quadratic", steps=5000, seed=1)
    assert run["jobs"].value == pytest.approx(2) and run["jobs"].covers(mm1_room_jobs(0.4, 25))


def test_a_limit_beyond_the_truncation_is_found():
    # Throughput less the drift of the jobs is constant until the first station fills.
    tandem, parameters = me.load_model("tandem"), {"B": 25, "lam": 0.7}
    options = {"estimator": "quadratic", "steps": 5000, "seed": 1, "measures": "throughput"}
    with pytest.warns(me.MarkovEmbedWarning, match="exactly on the states visited"):
        throughput = me.reduce_variance(tandem, parameters, **options)["throughput"]
    # Some jobs are lost: at least as many as from M/M/1/25 alone.
    assert throughput.value == pytest.approx(0.7) and throughput.covers(0.7 * (1 - 0.3 * 0.7**25))


def test_controls_cannot_make_an_unstable_model_look_stable(walk):
    # The identity behind M/M/1's zero variance gives -3 jobs here.
    for seed in range(5):
        with pytest.raises(me.UnstableError, match="may be unstable"):
            me.reduce_variance(walk, {"p": 0.6}, estimator="quadratic", steps=5000, seed=seed)


def test_a_measure_that_never_changes_is_pointed_out(walk):
    with pytest.warns(me.MarkovEmbedWarning, match="never saw jobs|no value of per_busy_step"):
        run = me.reduce_variance(walk, {"p": 1e-12}, estimator="standard", steps=1000, seed=1)
    assert run["jobs"].value == 0 and len(run.warnings) == 2


def test_networks_with_more_servers_use_the_controls_for_any_model(mm1):
    two = {"A.servers": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = me.reduce_variance(mm1, two, steps=5000, seed=1, measures="jobs")
    assert run["jobs"].value == pytest.approx(0.8 / (1 - 0.4**2), abs=1e-8)
    with pytest.raises(me.ParameterError, match=r"\[stations.A\] servers"):
        me.reduce_variance(mm1, two, estimator="fluid", steps=5000)


def test_unstable_networks_are_refused(line):
    with pytest.raises(me.UnstableError):
        me.reduce_variance(line, {"load": 1}, steps=1000)
    kind = me.CustomerClass
    classes = {
        "b": kind("B", 1.5),
        "d": kind("A", 1.5),
        "a": kind("A", 10, 1, {"b": 1}),
        "c": kind("B", 10, 1, {"d": 1}),
    }
    rybko_stolyar = me.Network({"A": me.Station(), "B": me.Station()}, classes)
    with pytest.raises(me.UnstableError):
        me.reduce_variance(rybko_stolyar, estimator="standard", steps=1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": None}, "Give `steps=`"),
        ({"steps": 3}, "steps must be at least"),
        ({"estimator": "fluid"}, "no queueing network"),
        ({"estimator": "combine"}, "Did you mean 'combined'"),
        ({"norm": 3}, "norm must be"),
        ({"batches": 2}, "batches must be at least"),
        ({"precision": "tight"}, "precision must be"),
        ({"precision": 0}, "precision must be"),
        ({"measures": ["job"]}, "Did you mean 'jobs'"),
        ({"controls": "jobs**2"}, "must be functions"),
        ({"controls": lambda: 1}, r"must take \(s\)"),
        ({"controls": lambda s: s.job}, "Did you mean 'jobs'"),
        ({"controls": lambda s: 1 / (s.jobs - 2)}, "ZeroDivisionError"),
        ({"controls": lambda s: None}, "returns None in the state jobs=0"),
        ({"controls": lambda s: [1] * (s.jobs + 1)}, "keeps its length"),
        ({"estimator": "standard", "degree": 2}, "takes none of them"),
        ({"degree": 0}, "no control"),
        ({"truncation": 1}, "smallest truncation"),
    ],
)
def test_bad_options_are_explained(walk, options, message):
    with pytest.raises(me.MarkovEmbedError, match=message):
        me.reduce_variance(walk, **{"steps": 1000, "seed": 1, **options})
