"""Optimisers run from many starts, and judged by the true value of each answer."""

import dataclasses
import json
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from markovembed.errors import ParameterError, TooLargeError
from markovembed.execution.store import StudyStore
from markovembed.modeling.model import ModelLike, as_model
from markovembed.optimization.evaluate.budget import checked_budget
from markovembed.optimization.evaluate.simulated import Simulator
from markovembed.optimization.evaluate.solved import Solver, states_for
from markovembed.optimization.methods.registry import checked_method, method_name, usual_over
from markovembed.optimization.optimize import search
from markovembed.optimization.problem.problem import DesignProblem, pose
from markovembed.optimization.result import OptimizationError
from markovembed.studies.optimizer_comparison import MethodSummary, OptimizerRun, OptimizerStudy
from markovembed.studies.runner import Experiment, Grid, Stage, run_study
from markovembed.support.atomic import PathLike
from markovembed.support.checks import warn_all, whole_number
from markovembed.support.fingerprint import fingerprint
from markovembed.support.notices import Notice
from markovembed.support.seeds import derive_seed

MOST_RUNS = 100_000
_USUAL_METHODS = ("cma", "cobyla", "spsa", "discrete-spsa")
_WORK_PER_TRUE_VALUE = 2.0
_TRUE_STEPS, _TRUE_HORIZONS = 10**7, 200


def study_optimizers(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    over: Any = None,
    constraints: Any = None,
    methods: str | Iterable[str] | None = None,
    starts: int = 20,
    budget: int | None = None,
    horizon: int | None = None,
    vary: Mapping[str, Any] | None = None,
    tolerance: float = 0.02,
    seed: int | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
) -> OptimizerStudy:
    """Run each method from the same random starts, and find the true value of every answer.

    A true value is exact where the chain is small, and else from a long independent run. An
    optimised parameter that is given a value always starts there. The other options are those of
    `study` and `optimize`.

    Parameters
    ----------
    methods
        By default those of "cma", "cobyla", "spsa" and "discrete-spsa" that fit the problem.
    tolerance
        A run succeeds if it is this close, relatively, to the best answer of any method.

    Examples
    --------
    >>> import markovembed as me
    >>> study = me.study_optimizers(
    ...     me.load_model("geo-geo"), minimize="blocking + C / 5", over={"C": (1, 4)},
    ...     methods="cma", starts=2, budget=10_000, seed=1,
    ... )
    >>> [(run.best, round(run.true_value, 4)) for run in study.summaries[0].runs]
    [({'C': 1}, 0.5245), ({'C': 1}, 0.5245)]
    """
    grid = Grid.of(as_model(model), parameters, vary, MOST_RUNS)
    names = [] if methods is None else _method_names(methods)
    for name in names:
        over = usual_over(grid.model, name) if over is None else over
    asked = (minimize, maximize, over, constraints, horizon)
    problems = [pose(grid.model, design, *asked) for design in grid.designs]
    names = _fitting(names, problems[0])
    starts, budget = whole_number("starts", starts), checked_budget(budget, problems[0].horizon)
    if (runs := starts * len(names) * len(problems)) > MOST_RUNS:
        raise TooLargeError(f"A study may have {MOST_RUNS:,} runs, not {runs:,}.")
    if not isinstance(tolerance, float | int) or not 0 <= tolerance < 1:
        raise ParameterError(f"tolerance is relative, from 0 up to 1, not {tolerance!r}.")
    experiment = _Optimizers(grid, problems, names, starts, budget, tolerance)
    result = run_study(experiment, seed, store, executor)
    warn_all(result.warnings)
    return result


@dataclasses.dataclass
class _Optimizers(Experiment[OptimizerStudy]):
    """Runs of each method from each start, the true value of each answer, and of the best again."""

    kind = "optimizers"
    problems: list[DesignProblem]
    methods: list[str]
    starts: int
    budget: int
    tolerance: float

    def __post_init__(self) -> None:
        self._labels = list(map(_label, self.problems, self.grid.designs))

    def settings(self) -> dict[str, Any]:
        problem = self.problems[0]
        functions = [getattr(q.function, "text", q.function) for q in problem.quantities]
        return {
            "objective": ("maximize " if problem.sign < 0 else "minimize ") + problem.goal.label,
            "constraints": [constraint.label for constraint in problem.constraints],
            "functions": fingerprint(functions),
            "budget": self.budget,
            "horizon": problem.horizon,
        }

    def stages(self, done: StudyStore) -> Iterator[Stage]:
        given = tuple(self.grid.designs[0])
        runs = {
            f"{name} {number} {label}": (problem, name, self.budget, done.seed, number, given)
            for label, problem in zip(self._labels, self.problems)
            for number in range(self.starts)
            for name in self.methods
        }
        yield Stage("Optimising", _run, runs)
        truths: dict[str, tuple] = {}
        seed = derive_seed(done.seed, "truth")
        for label, problem in zip(self._labels, self.problems):
            own = (run for name in self.methods for run in self._runs(done, name, label))
            answers = {_truth_key(run, label): run["best"] for run in own if not run["failure"]}
            solvable = any(key not in done for key in answers) and _is_solvable(problem)
            truths |= {key: (problem, best, solvable, seed) for key, best in answers.items()}
        yield Stage("Finding true values", true_value, truths)
        # The best of many noisy values is a lucky one, so each method's winner is measured afresh.
        again, seed = {}, derive_seed(done.seed, "again")
        for label in self._labels:
            for name in self.methods:
                if key := self._noisy_winner(done, name, label):
                    again[f"again {key}"] = (*truths[key][:2], False, seed)
        yield Stage("Measuring the best again", true_value, again)

    def _noisy_winner(self, done: StudyStore, method: str, label: str) -> str | None:
        """Return the key of a method's best true value, if that was simulated and had rivals."""
        keys = (_truth_key(run, label) for run in self._runs(done, method, label))
        truths = {key: done[key] for key in keys if "true_value" in done.get(key, {})}
        if len(truths) < 2:
            return None
        key = min(truths, key=lambda key: self.problems[0].sign * truths[key]["true_value"])
        return None if truths[key]["true_stderr"] is None else key

    def _runs(self, done: StudyStore, method: str, label: str) -> list[dict[str, Any]]:
        return [done[f"{method} {number} {label}"] for number in range(self.starts)]

    def result(self, done: StudyStore) -> OptimizerStudy:
        problem, rows = self.problems[0], []
        for point, label in zip(self.grid.points, self._labels):
            by_method = {
                name: [
                    OptimizerRun(**run | done.get(_truth_key(run, label), {}))
                    for run in self._runs(done, name, label)
                ]
                for name in self.methods
            }
            for row in _summaries(point, by_method, problem.sign, self.tolerance):
                again = done.get(f"again {self._noisy_winner(done, row.method, label)}", {})
                rows.append(dataclasses.replace(row, best_again=again.get("true_value")))
        warnings = tuple(
            Notice(
                f"{len(failures)} of {self.starts} runs of {row.method} have no feasible answer, "
                f"and are left out of its mean. The first: {failures[0]}"
            )
            for row in rows
            if (failures := [run.failure for run in row.runs if run.failure])
        )
        asked = (problem.goal.label, self.starts, self.budget, problem.horizon, self.tolerance)
        return OptimizerStudy(problem.model.name, tuple(rows), done.seed, warnings, *asked)


def _method_names(methods: Any) -> list[str]:
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    names = list(dict.fromkeys(map(method_name, methods if several else [methods])))
    if not names:
        raise ParameterError("Name at least one method.")
    return names


def _fitting(names: list[str], problem: DesignProblem) -> list[str]:
    """Check the user's methods, or return the usual ones that fit."""
    fitting = []
    for name in names or _USUAL_METHODS:
        with nullcontext() if names else suppress(ParameterError):
            checked_method(name, problem, None)
            fitting.append(name)
    return fitting


def _label(problem: DesignProblem, case: Mapping[str, Any]) -> str:
    """Name a case by all that its runs depend on."""
    region = problem.region
    given = {name: problem.parameters[name] for name in sorted(case)}
    return json.dumps([given, [(a.name, a.low, a.high) for a in region.axes], region.pinned])


def _truth_key(run: Mapping[str, Any], label: str) -> str:
    return f"truth {json.dumps(run['best'])} {label}"


def _run(
    problem: DesignProblem, method: str, budget: int, seed: int, number: int, given: tuple[str, ...]
) -> dict[str, Any]:
    region = problem.region
    drawn = region.pick(
        np.random.default_rng(derive_seed(seed, "start", number)).random(len(region))
    )
    start = tuple(
        own if name in given else other
        for name, own, other in zip(region.names, region.start, drawn)
    )
    problem = dataclasses.replace(problem, region=dataclasses.replace(region, start=start))
    began, failure = time.thread_time(), None
    try:
        result: Any = search(problem, method, budget, derive_seed(seed, "run", number))
    except OptimizationError as error:
        if error.__cause__ is not None:  # a fault of the model or the objective spoils every run
            raise
        result, failure = error.result, str(error)
    return {
        "start": region.named(start),
        "best": None if failure else dict(result.best),
        "value": None if failure else result.value,
        "steps_used": getattr(result, "steps_used", 0),
        "evaluations": getattr(result, "evaluations", 0),
        "seconds": time.thread_time() - began,
        "failure": failure,
    }


def _solver(problem: DesignProblem) -> Solver:
    return Solver(problem, max(states_for(_WORK_PER_TRUE_VALUE, problem.horizon), 1))


def _is_solvable(problem: DesignProblem) -> bool:
    """Try exact values only where the middle design has one, as a failure costs most."""
    middle = problem.region.pick([0.5] * len(problem.region))
    return not _solver(problem).outcome(middle).unknown


def true_value(
    problem: DesignProblem, best: Mapping[str, Any], solvable: bool, seed: int
) -> dict[str, Any]:
    """Return the objective at an answer: exact, or from random numbers that no search has seen."""
    design = tuple(best[name] for name in problem.region.names)
    if solvable and (outcome := _solver(problem).outcome(design)).obstacle is None:
        value, stderr = outcome.readings[0], None
        ends = [(reading, reading) for reading in outcome.readings[1:]]
    else:
        steps = max(_TRUE_STEPS, _TRUE_HORIZONS * (problem.horizon or 0))
        estimates, *_ = Simulator(problem, steps, seed).assess(design, steps)
        value, stderr = estimates[0].value, estimates[0].stderr
        ends = [estimates[1 + place].interval for place in range(len(problem.constraints))]
    for constraint, own in zip(problem.constraints, ends):
        if min(map(constraint.excess, own)) > 0:
            return {"failure": f"{problem.region.describe(design)} breaks {constraint.label}."}
    return {"true_value": value, "true_stderr": stderr}


def _summaries(
    case: Mapping[str, Any], runs: Mapping[str, list[OptimizerRun]], sign: int, tolerance: float
) -> list[MethodSummary]:
    values = [run.true_value for own in runs.values() for run in own if run.true_value is not None]
    best = min(values, key=lambda value: sign * value, default=None)

    def judged(run: OptimizerRun) -> OptimizerRun:
        if run.true_value is None or best is None:
            return run
        return dataclasses.replace(run, success=abs(run.true_value - best) <= tolerance * abs(best))

    return [
        MethodSummary(case, name, tuple(map(judged, own)), sign < 0, best)
        for name, own in runs.items()
    ]
