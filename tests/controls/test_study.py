"""Studies of estimators, and their plot."""

import json
import math

import numpy as np
import pytest

import markovembed as me
from markovembed.plots.estimators import plot_estimators
from markovembed.studies import estimators as study_module
from markovembed.studies.estimator_comparison import summarise

SMALL = {"vary": {"load": [0.2, 0.3]}, "steps": 16_000, "replications": 30, "max_states": 0}


def figures(study):
    return [(row.point, row.estimator, row.mean, row.variance, row.coverage) for row in study.rows]


@pytest.mark.slow
def test_simulated_reductions_agree_with_exact_ones(line):
    study = me.study_estimators(line, {"load": 0.4}, replications=100, confidence=0.999, seed=1)
    for row in study.rows:
        low, high = row.reduction_interval
        assert low <= row.exact_reduction <= high
        assert abs(row.mean - 1.259976) < 4 * math.sqrt(row.variance / 100)
    assert study.row("fluid").reduction_interval[1] < study.row("quadratic").exact_reduction


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Runs this long")
def test_the_combined_estimator_meets_its_targets(line):
    means = {0.2: 0.4759213, 0.4: 1.259976, 0.6: 2.776692, 0.8: 6.89309, 0.9: 13.851}
    means |= {0.95: 25.696, 0.99: 108.15}
    study = me.study_estimators(
        line, vary={"load": means}, estimators="combined", replications=400, seed=1, max_states=0
    )
    for load, mean in means.items():
        row = study.row("combined", load=load)
        assert row.reduction_interval[0] > 400
        if load < 0.99:
            assert row.coverage >= 0.92 and row.too_short < 0.2
            assert abs(row.mean - mean) < 4 * math.sqrt(row.variance / 200)
    assert study.row("combined", load=0.99).too_short == 1


def test_the_reductions_interval_covers_a_known_ratio():
    random, covered = np.random.default_rng(0), []
    for _ in range(400):
        plain, noise = random.normal(size=(2, 200))
        values = {"standard": plain, "fluid": 0.3 * plain + 0.4 * noise}
        samples = {name: np.c_[v, np.ones((200, 4))] for name, v in values.items()}
        low, high = summarise({}, samples, None, 1, 0.95)[1].reduction_interval
        covered.append(low < 4 < high)
    assert 0.92 < np.mean(covered) < 0.98


def test_an_interrupted_study_resumes(line, tmp_path, monkeypatch):
    whole = me.study_estimators(line, seed=3, **SMALL)
    replicate, calls, allowed = study_module._replicate, [], [5]

    def counted(*arguments):
        if len(calls) >= allowed[0]:
            raise KeyboardInterrupt
        calls.append(arguments)
        return replicate(*arguments)

    monkeypatch.setattr(study_module, "_replicate", counted)
    path = tmp_path / "study.jsonl"
    with pytest.raises(KeyboardInterrupt):
        me.study_estimators(line, seed=3, store=path, **SMALL)
    saved, allowed[0] = len(path.read_text().splitlines()) - 1, 100
    calls.clear()
    resumed = me.study_estimators(line, store=path, **SMALL)
    assert saved >= 4 and len(calls) == 16 - saved
    assert figures(resumed) == figures(whole)
    with pytest.raises(me.FileError, match="steps was 16000"):
        me.study_estimators(line, store=path, **{**SMALL, "steps": 20_000})


def test_no_variance_survives_json_csv_and_the_plot(mm1, tmp_path):
    study = me.study_estimators(
        mm1, vary={"job.arrival": [1, 2]}, steps=20_000, replications=10, seed=1
    )
    row = study.row("quadratic", **{"job.arrival": 2})
    assert (row.reduction, row.exact_reduction, row.coverage) == (math.inf, math.inf, 1)
    assert len(json.loads(json.dumps(study.to_dict(), allow_nan=False))["rows"]) == 8
    assert study.table().to_csv().startswith("job.arrival,estimator,mean,exact mean")
    figure = plot_estimators(study)
    figure.savefig(tmp_path / "study.png")
    assert "no variance" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_any_model_can_be_studied(walk):
    study = me.study_estimators(walk, {"room": 5}, steps=5000, replications=10, seed=1)
    assert [row.estimator for row in study.rows] == ["standard", "quadratic", "combined"]
    assert 1 < study.row("quadratic").reduction < study.row("combined").reduction


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"lod": [0.2]}}, "Did you mean 'load'"),
        ({"vary": {"load": []}}, "no values"),
        ({"vary": {"load": [0.5, 1.5]}}, "load"),
        ({"parameters": {"load": 0.2}, "vary": {"load": [0.3]}}, "both fixed and varied"),
        ({"replications": 1}, "at least 3"),
        ({"measure": "job"}, "Did you mean 'jobs'"),
    ],
)
def test_bad_studies_are_refused_before_any_work(line, options, message):
    with pytest.raises(me.MarkovEmbedError, match=message):
        me.study_estimators(line, **options)


def one_server(law):
    return me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", law, arrival=0.5)})


def test_event_simulations_are_compared_under_any_law():
    queue = one_server(me.Lognormal(1.0, 1.0))
    study = me.study(queue, estimator="all", customers=200_000, replications=8, seed=1)
    standard, combined = study.rows
    assert combined.exact_value == pytest.approx(1.0)  # Pollaczek and Khinchine
    assert combined.reduction > 10 and combined.coverage >= 0.75
    assert "200,000 customers" in str(study) and standard.reduction == 1


def test_a_difference_is_held_against_independent_runs(cli):
    words = ["--versus", "C=4", "--estimator", "standard", "--steps", 2000, "--replications", 12]
    said = cli("study", "geo-geo", "C=3", *words, "--measure", "blocking", "--seed", 1, "--json")
    apart, common = json.loads(said.stdout)["rows"]
    exact = [me.solve(me.load_model("geo-geo"), {"C": c})["blocking"].value for c in (3, 4)]
    assert (apart["estimator"], common["estimator"]) == ("independent", "standard")
    assert common["exact_value"] == pytest.approx(exact[1] - exact[0])
    assert common["reduction"] > 3 and min(apart["coverage"], common["coverage"]) >= 0.75


@pytest.mark.parametrize(("constants", "reduction"), [({}, np.nan), ({"standard": 2e-9}, 3e6)])
def test_runs_that_miss_a_rare_event_are_no_yardstick(constants, reduction):
    blind = np.array([[0, 0, 3e-3, 0, 1.0]] * 3)
    seeing = np.array([[value, 0, 1e-8, 0, 1.0] for value in (1e-9, 2e-9, 3e-9)])
    exact = {"value": 2e-9, "error": 0, "constants": constants}
    samples = {"standard": blind, "rare": seeing}
    standard, rare = study_module.summarise({}, samples, exact, 1000, 0.95)
    assert standard.reduction == 1 and rare.reduction == pytest.approx(reduction, nan_ok=True)
    study = study_module.EstimatorStudy("queue", (standard, rare), 1, (), "lost", 1000, 3, 0.95)
    assert "rare" in str(study) and len(plot_estimators(study).axes) == 3
