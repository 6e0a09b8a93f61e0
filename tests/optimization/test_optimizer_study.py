import json

import pytest

import markovembed as me
from markovembed.studies import optimizers as module

ASK = {"minimize": "distance", "over": ["a", "size"], "budget": 100_000, "seed": 1}


def answers(study):
    return [[(run.start, run.best, run.true_value) for run in row.runs] for row in study.summaries]


def test_methods_share_their_starts_and_are_judged_by_true_values(noisy):
    study = me.study_optimizers(noisy, **ASK, methods=["cma", "discrete-spsa"], starts=3)
    default, discrete = study.summaries
    assert [run.start for run in default.runs] == [run.start for run in discrete.runs]
    assert len({tuple(run.start.values()) for run in default.runs}) == 3
    for run in default.runs + discrete.runs:
        truth = abs(run.best["size"] - 4) + abs(run.best["a"] - 120) / 4 + 0.5
        assert run.true_value == pytest.approx(truth) and run.true_stderr is None
        assert run.success == (run.best == {"a": 120, "size": 4})
    assert default.success_rate == 1 > discrete.success_rate
    assert len(me.plot(study).axes) == 1


def test_a_given_value_is_every_runs_start(noisy):
    vary = {"r": [0.1, 0.2]}
    study = me.study_optimizers(noisy, {"a": 7}, **ASK, methods="spsa", starts=2, vary=vary)
    assert [row.case for row in study.summaries] == [{"r": 0.1}, {"r": 0.2}]
    assert {run.start["a"] for row in study.summaries for run in row.runs} == {7}


def test_a_study_resumes_and_grows(noisy, tmp_path, monkeypatch):
    ask = {**ASK, "methods": "spsa", "store": tmp_path / "study.jsonl"}
    whole = me.study_optimizers(noisy, **ASK, methods="spsa", starts=3)
    me.study_optimizers(noisy, **ask, starts=2)
    calls, search = [], module.search
    monkeypatch.setattr(module, "search", lambda *given: calls.append(1) or search(*given))
    assert answers(me.study_optimizers(noisy, **ask, starts=3)) == answers(whole)
    assert len(calls) == 1
    with pytest.raises(me.FileError, match="objective"):
        me.study_optimizers(noisy, **ask | {"minimize": "heads"})


def test_infeasible_runs_count_as_failures(noisy):
    with pytest.warns(me.MarkovEmbedWarning, match="2 of 2 runs of cma have no feasible"):
        study = me.study_optimizers(noisy, **ASK, methods="cma", starts=2, constraints="heads<0.1")
    assert study.summaries[0].mean is None and study.summaries[0].success_rate == 0
    assert "cma" in str(study) and me.plot(study).axes


def test_the_command(cli):
    ask = ["--minimize", "blocking + C/20", "--over", "C=1:6", "--budget", "1e6", "--seed", "1"]
    printed = cli("study", "geo-geo", *ask, "--method", "cma", "--starts", "2", "--json").stdout
    [row] = json.loads(printed)["methods"]
    assert row["best"] == pytest.approx(0.133275 + 3 / 20, abs=1e-6)


def test_the_best_of_several_simulated_answers_is_measured_afresh(noisy, monkeypatch):
    monkeypatch.setattr(module, "_is_solvable", lambda problem: False)
    monkeypatch.setattr(module, "_TRUE_STEPS", 10**4)
    [row] = me.study_optimizers(noisy, **ASK, methods="discrete-spsa", starts=4).summaries
    winner = min(row.runs, key=lambda run: run.true_value)
    truth = abs(winner.best["size"] - 4) + abs(winner.best["a"] - 120) / 4 + 0.5
    assert row.best != winner.true_value
    assert row.best == pytest.approx(truth, abs=4 * winner.true_stderr)
