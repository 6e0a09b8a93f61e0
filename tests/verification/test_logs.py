"""The verdict on a log: its rules, its laws, its layouts, and what must not bias it."""

import datetime
import heapq
import json
import math
import random

import ciw
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovembed as me
from markovembed import CustomerClass, Network, Station
from markovembed.files.logs.columns import preview_of_file
from markovembed.networks.features import Feature
from markovembed.testing import assert_log_matches
from markovembed.verification.logs.timeline import first_covering
from markovembed.verification.logs.verify import SUPPORTED
from validation import logs_models as models
from validation.logs_sound import as_kept

HEADING = "customer,station,arrival,start,end"


def desk(rate=1.6, service=1.0, **station):
    return Network(
        {"desk": Station(**{"servers": 2} | station)}, {"job": CustomerClass("desk", service, rate)}
    )


def queue(count=5000, rate=1.6, servers=2, capacity=math.inf, service=None, seed=1):
    """First come, first served. Those who are lost leave no row."""
    rng, now, free, ends, rows = random.Random(seed), 0.0, [0.0] * servers, [], []
    for number in range(count):
        now += rng.expovariate(rate)
        while ends and ends[0] <= now:
            heapq.heappop(ends)
        if len(ends) < capacity:
            start = max(now, free[0])
            end = start + (service(rng) if service else rng.expovariate(1))
            heapq.heapreplace(free, end), heapq.heappush(ends, end)
            rows.append((number, "desk", now, start, end))
    return rows


ROWS = queue()


def saved(folder, rows, heading=HEADING):
    (folder / "log.csv").write_text("\n".join([heading, *(",".join(map(str, r)) for r in rows)]))
    return str(folder / "log.csv")


def rules(network, log, **options):
    return {finding.rule for finding in me.verify_log(network, log=log, **options).findings}


def estimate(result, rule):
    return next(check.estimate for check in result.checks if check.rule == rule)


def test_every_feature_is_judged():
    assert set(Feature) == SUPPORTED


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20))), st.lists(st.integers(0, 20)))
def test_the_first_covering_interval_is_found(intervals, moments):
    begins, ends = np.array(intervals, float).reshape(-1, 2).T
    first = [next((i for i, (a, b) in enumerate(intervals) if a < m < b), -1) for m in moments]
    assert first_covering(begins, ends, np.array(moments, float)).tolist() == first


@pytest.mark.parametrize(
    ("station", "times", "rule", "lines"),
    [
        ({}, [(0, 0, 3), (1, 2, 4)], "servers", (3,)),
        ({}, [(0, 0, 1), (0.5, 2, 3)], "idling", (3,)),
        ({}, [(0, 0, 3), (1, 4, 5), (2, 3, 4)], "order", (4,)),
        ({"discipline": "lcfs"}, [(0, 0, 3), (1, 3, 4), (2, 4, 5)], "order", (3,)),
        ({"discipline": "spt", "servers": 1}, [(0, 0, 3), (1, 3, 9), (2, 9, 9.5)], "order", (3,)),
        ({"discipline": "ps"}, [(0, 0, 3), (1, 3, 4)], "order", (3,)),
        ({"capacity": 2}, [(0, 0, 3), (1, 3, 4), (2, 4, 5)], "capacity", (4,)),
        ({"servers": "unlimited"}, [(0, 0, 3), (1, 3, 4)], "idling", (3,)),
        ({"servers": me.Shifts([1, 0], 10)}, [(0, 0, 3), (11, 14, 15)], "servers", (3,)),
    ],
)
def test_a_broken_rule_is_named_with_its_line(tmp_path, station, times, rule, lines):
    log = saved(tmp_path, [(i, "desk", *row) for i, row in enumerate(times)])
    [finding] = me.verify(desk(0.3, 0.3, **{"servers": 1} | station), log=log).findings
    assert (finding.rule, finding.station, finding.lines) == (rule, "desk", lines)


def test_a_pass_needs_every_mean_bounded():
    assert assert_log_matches(desk(), ROWS).tolerance == 0.1
    assert me.verify(desk(), log=ROWS[:300]).verdict == "inconclusive"
    assert me.verify(desk(), log=ROWS, tolerance=0.01).verdict == "inconclusive"
    with pytest.raises(AssertionError, match="mean service of job is declared as 0.9"):
        assert_log_matches(desk(service=1.1), ROWS)


def test_the_unfinished_do_not_bias_a_mean():
    """With unlimited servers and a short run, the finished have a mean about a tenth too low."""
    rows = [row for row in queue(10_000, 1000, 2000) if row[4] < 10]
    assert np.mean([row[4] - row[3] for row in rows]) < 0.92
    assert not rules(desk(1000, servers="unlimited"), rows)
    rows = [row for row in queue(20_000, 1000, 2000) if row[4] < 20]
    result = me.verify(desk(1000, servers="unlimited"), log=rows)
    assert estimate(result, "service") == pytest.approx(1, abs=0.04)


def test_losses_that_have_no_rows_bias_nothing_and_hide_no_wrong_capacity():
    rows = queue(8000, rate=3, capacity=4)
    result = me.verify(desk(3, capacity=4), log=rows)
    assert result.passed and estimate(result, "arrival") == pytest.approx(1 / 3, rel=0.05)
    assert "capacity" in rules(desk(3, capacity=5), rows) & rules(desk(3, capacity=3), rows)


def test_a_constant_passes_when_rounded_and_not_when_wrong():
    rows = queue(service=lambda _: 1 / 3)
    rows = [(*row[:2], *(float(f"{t:.5g}") for t in row[2:])) for row in rows]
    assert me.verify(desk(service=me.Constant(1 / 3)), log=rows).passed
    assert rules(desk(service=me.Constant(0.34)), rows) == {"service"}


def test_every_form_of_a_log_gives_one_result(tmp_path):
    frame = pandas.DataFrame(ROWS, columns=HEADING.split(","))
    shuffled = frame.sample(frac=1, random_state=1)
    forms = [saved(tmp_path, ROWS), shuffled, frame.to_dict("records"), frame.to_dict("list")]
    forms += [frame.to_records(index=False), list(frame.itertuples())]
    checks = me.verify(desk(), log=ROWS).checks
    assert all(me.verify(desk(), log=form).checks == checks for form in forms)


def test_dates_are_read_in_the_networks_unit(tmp_path):
    day = datetime.datetime(2024, 3, 4, 9)
    rows = [
        (*r[:2], *(day + datetime.timedelta(seconds=round(60 * t)) for t in r[2:])) for r in ROWS
    ]
    for log in (saved(tmp_path, rows), pandas.DataFrame(rows, columns=HEADING.split(","))):
        with pytest.warns(me.MarkovEmbedWarning, match="taken to be minutes"):
            assert me.verify(desk(), log=log).passed
    assert "service" in rules(desk(), rows, time_unit="hours")


def test_simmers_monitor_is_read(tmp_path):
    heading = '"","name","start_time","end_time","activity_time","resource","replication"'
    rows = [
        (f'"{i}"', f'"job{i}"', f"{a:.3f}", f"{e:.3f}", f"{e - s:.3f}", '"desk"', run)
        for run in (1, 2)
        for i, _, a, s, e in queue(3000, seed=run)
    ]
    log = saved(tmp_path, rows, heading)
    assert me.verify(desk(), log=log).passed
    assert rules(desk(servers=3), log) == {"idling"} and rules(desk(discipline="lcfs"), log) == {
        "order"
    }


@pytest.mark.parametrize(
    ("heading", "row", "message"),
    [
        ("customer,station,arrival,end", "2,desk,1,3", "line 1: there is no column start"),
        (HEADING, "2,desk,1,3,2", r"line 3: the end \(2\) is before the start \(3\)"),
        (HEADING, "2,dusk,1,2,3", "line 3: .*'dusk'"),
        (HEADING, "2,desk,soon,2,3", "line 3: .*'soon'"),
        (HEADING, "2,desk,,2,3", "line 3: the arrival is missing"),
        (HEADING, "1,desk,0,0,1", "line 3: it repeats line 2"),
        (HEADING + ",outcome", "2,desk,1,2,3,eaten", "line 3: unknown outcome 'eaten'"),
    ],
)
def test_bad_input_is_named_by_line(tmp_path, heading, row, message):
    with pytest.raises(me.FileError, match=message):
        me.verify(desk(), log=saved(tmp_path, [["1,desk,0,0,1"], [row]], heading))


def test_the_command_maps_columns_prints_findings_and_plots(cli, tmp_path):
    me.write_network(desk(), tmp_path / "desk.toml")
    log = saved(tmp_path, ROWS, "id,station,came,start,end")
    words = ["verify", str(tmp_path / "desk.toml"), "--log", log, "--column", "customer=id"]
    assert cli(*words).exit_code == 2
    words += ["--column", "arrival=came", "--json", "--plot", str(tmp_path / "laws.png")]
    result = cli(*words, "job.service=1.2")
    finding = json.loads(result.stdout)["findings"][0]
    assert (result.exit_code, finding["rule"], finding["station"]) == (1, "service", "desk")
    assert finding["interval"][0] < 1 < finding["interval"][1] and finding["declared"] == 1 / 1.2
    assert (tmp_path / "laws.png").stat().st_size


def test_what_a_log_cannot_show_is_no_pass():
    result = me.verify(desk(uptime=0.001, downtime=1), log=ROWS)
    assert {c.rule for c in result.checks if c.verdict == "inconclusive"} == {"service", "idling"}


@pytest.mark.parametrize("model", models.MODELS)
def test_a_sound_model_has_no_findings_however_its_log_is_kept(model):
    network, log = model(0.8, 800, 2)
    assert not any(rules(network, as_kept(log, random.Random(seed))[0]) for seed in range(2))


@pytest.mark.parametrize("seed", [301, 322])
def test_a_warm_up_by_the_time_of_leaving_is_not_taken_for_idling(seed):
    rng = random.Random(seed)
    network, log = models.clinic(rng.choice([0.5, 0.8, 0.95]), 500, seed)
    rows, how = as_kept(log, rng)
    assert how.startswith("customers that left") and not rules(network, rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "mistake", "rule"),
    [
        each
        for each in models.MISTAKES
        if not any(word in each[1] for word in ("4%", "0.025", "gamma"))
    ],
)
def test_a_gross_mistake_shows_in_a_short_log(model, mistake, rule):
    # Only one service in 150 is cut off, so that takes a log of the usual length.
    customers = 20_000 if "cut off" in mistake else 2000
    assert rule in rules(*model(0.7, customers, 1, mistake))


@pytest.mark.slow
@pytest.mark.parametrize(
    "station",
    [
        *({"discipline": name} for name in ("priority", "spt", "ps", "random", "lcfs")),
        {"servers": me.Shifts([1, 4], 3), "discipline": "nonpreemptive"},
        {"uptime": 1, "downtime": 9},
        {"capacity": 4},
    ],
)
def test_our_event_log_passes(tmp_path, station):
    network = Network(
        {"desk": Station(**{"servers": 2} | station)},
        {
            "first": CustomerClass("desk", me.Uniform(0, 1), me.Schedule([1.5, 0.5], 2)),
            "again": CustomerClass("desk", 2, 1, {"first": 0.2}),
        },
    )
    me.simulate(network, customers=10_000, seed=1, log=tmp_path / "log.csv")
    assert me.verify(network, log=tmp_path / "log.csv").passed
    assert "service" in rules(network.with_parameters({"again.service": 2.3}), tmp_path / "log.csv")


def ciw_network(**changes):
    one = {"number_of_servers": [2], "arrival_distributions": [ciw.dists.Exponential(1)]}
    return ciw.create_network(
        **one | {"service_distributions": [ciw.dists.Exponential(1)]} | changes
    )


@pytest.mark.parametrize(
    "law",
    [
        ciw.dists.Erlang(3, 2),
        ciw.dists.Coxian([2, 1], [0.25, 1.0]),
        ciw.dists.HyperErlang([2, 1], [0.5, 0.5], [2, 1]),
        ciw.dists.HyperExponential([2, 1], [0.25, 0.75]),
        ciw.dists.Pmf([1, 3], [0.25, 0.75]),
        ciw.dists.Lognormal(0.1, 0.5),
        ciw.dists.Gamma(2, 3),
        ciw.dists.Weibull(2, 3),
    ],
)
def test_ciws_laws_keep_their_moments(law):
    ours = me.from_ciw(ciw_network(service_distributions=[law])).classes["Customer_node1"].service
    assert (ours.mean, ours.second_moment) == pytest.approx((law.mean, law.variance + law.mean**2))


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"baulking_functions": [lambda n, **_: 0.5]}, "baulking"),
        ({"service_distributions": [ciw.dists.Normal(1, 1)]}, "Normal"),
        ({"number_of_servers": [ciw.Schedule([1, 2], [5, 10])]}, "Schedule"),
        ({"system_capacity": 4}, "system_capacity"),
        ({"routing": ciw.routing.ProcessBased(lambda *_: [])}, "ProcessBased"),
        ({"service_disciplines": [lambda line, t: line[0]]}, "service_disciplines"),
    ],
)
def test_what_ciw_does_otherwise_is_refused_by_name(changes, name):
    with pytest.raises(me.ModelError, match=name):
        me.from_ciw(ciw_network(**changes))


def test_a_preview_finds_a_foreign_heading_under_a_title(tmp_path):
    path = tmp_path / "may.csv"
    path.write_text("Visits of May;;;;\nwho;where;came;called;left\nAnn;desk;0,5;1;2\n")
    preview = preview_of_file(path)
    assert preview.heading == ["who", "where", "came", "called", "left"]
    assert preview.rows == [["Ann", "desk", "0,5", "1", "2"]]
    assert not any(preview.roles.values())
