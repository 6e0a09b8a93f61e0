"""Exact values of designs: each is solved once, and the work is counted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from markovembed.errors import (
    AccuracyError,
    GradientError,
    ModelError,
    TooLargeError,
    UnstableError,
)
from markovembed.exact.kept import Kept
from markovembed.exact.results import ExactMeasure, Solution
from markovembed.exact.solve import solve_point
from markovembed.exact.truncation import Budget
from markovembed.optimization.evaluate.engines import layouts
from markovembed.optimization.problem.problem import UNUSABLE, Barred, DesignProblem, Score
from markovembed.optimization.problem.region import Design, Floats
from markovembed.optimization.result import Iterate
from markovembed.support.notices import Kind, of_kind

# Work is in rough seconds, but worked out from sizes, so that no answer depends on the machine.
_PER_SOLVE, _PER_STATE, _PER_TRANSITION = 4e-3, 4e-6, 5e-7
_PER_STEP, _PER_STEP_AND_TRANSITION = 3e-6, 1e-9
_TRANSITIONS_PER_STATE = 6


class NoExactAnswer(ModelError):
    """No chain is to be had at this design, and no formula gives the measures that are needed."""


@dataclass(frozen=True)
class Outcome:
    """What is known of one design. `obstacle` says why it has no values.

    `unknown` marks a design that may be good, but could not be solved.
    """

    score: Score
    readings: Sequence[float] = ()
    measures: dict[str, ExactMeasure] = field(default_factory=dict)
    route: str = ""
    by_formula: bool = False
    deadlocks: bool = False
    warnings: tuple[str, ...] = ()
    obstacle: Exception | None = None
    unknown: bool = False


def work_of(states: int, horizon: int | None, transitions: int | None = None) -> float:
    """Return the work of solving a chain."""
    transitions = _TRANSITIONS_PER_STATE * states if transitions is None else transitions
    stepping = (horizon or 0) * (_PER_STEP + transitions * _PER_STEP_AND_TRANSITION)
    return _PER_SOLVE + states * _PER_STATE + transitions * _PER_TRANSITION + stepping


def states_for(work: float, horizon: int | None) -> int:
    """Return the size of the chain that this much work solves."""
    fixed = work_of(0, horizon)
    return int((work - fixed) / (work_of(1, horizon) - fixed))


class Solver:
    """Solves designs, remembers them, and keeps the best that can be an answer.

    Designs in one cell share a search. If they come `in_turn`, each solve starts from the last.
    """

    def __init__(self, problem: DesignProblem, max_states: int, in_turn: bool = False) -> None:
        self.problem, self.max_states = problem, max_states
        self._kept = Kept(in_turn)
        self.outcomes: dict[Design, Outcome] = {}
        self.best: Design | None = None
        self.history: list[Iterate] = []
        self.solves, self.work = 0, 0.0
        self.report: Callable[[], None] = lambda: None

    def score(self, design: Design) -> Score:
        """Return a design's score."""
        return self.outcome(design).score

    def outcome(self, design: Design) -> Outcome:
        """Return all that is known of a design."""
        if design not in self.outcomes:
            self._keep(design, self._solve(design, ()))
        return self.outcomes[design]

    def jacobian(self, design: Design, places: Sequence[int]) -> Floats:
        """Return the slopes of the goal and of each constrained quantity along some axes."""
        problem = self.problem
        names = [problem.region.names[place] for place in places]
        outcome = self._solve(design, names)
        if outcome.obstacle is not None:
            raise GradientError(str(outcome.obstacle))
        if design not in self.outcomes:
            self._keep(design, outcome)
        slopes = {
            name: {key: _slope(measure, name) for key, measure in outcome.measures.items()}
            for name in names
        }
        values = {key: measure.value for key, measure in outcome.measures.items()}
        return np.array([problem.gradient(q, design, values, slopes) for q in problem.quantities])

    def _solve(self, design: Design, gradient: Sequence[str]) -> Outcome:
        problem = self.problem
        try:
            with problem.excusing_ends(design), self._kept.keeping():
                solution, readings = self._read(design, gradient)
        except Barred as reason:
            self._charge(_PER_SOLVE / 20)
            return Outcome(reason.score, obstacle=reason.with_traceback(None))
        except NoExactAnswer as reason:
            self._charge(_PER_SOLVE)
            return Outcome(UNUSABLE, obstacle=reason.with_traceback(None), unknown=True)
        except (TooLargeError, UnstableError, AccuracyError) as reason:
            self._charge(min(work_of(self.max_states, None), 1.0))
            return Outcome(UNUSABLE, obstacle=type(reason)(str(reason)), unknown=True)
        self.solves += 1
        self._charge(_work(solution) * (2 if gradient else 1))
        by_formula = not solution.states
        route = f"by the {solution.method}" if by_formula else f"on {solution.states:,} states"
        evidence = (route, by_formula, solution.deadlocks, solution.warnings)
        return Outcome(problem.score(readings), readings, dict(solution.measures), *evidence)

    def _read(self, design: Design, gradient: Sequence[str]) -> tuple[Solution, list[float]]:
        problem, budget = self.problem, Budget(self.max_states)
        point, horizon = problem.point(design), problem.horizon
        try:
            found = solve_point(
                point, gradient=gradient, horizon=horizon, quickest=True, budget=budget
            )
        except ModelError as error:
            if layouts(problem) is None:
                raise NoExactAnswer(str(error)) from None
            raise
        try:
            return found, problem.readings(design, {name: found[name].value for name in found})
        except ModelError:
            if any(problem.may_use(n) for n in problem.model.measure_names if n not in found):
                raise NoExactAnswer(" ".join(of_kind(found.warnings, Kind.TOO_LARGE))) from None
            raise

    def _charge(self, work: float) -> None:
        self.work += work
        self.report()

    def _keep(self, design: Design, outcome: Outcome) -> None:
        region = self.problem.region
        self.outcomes[design] = outcome
        if outcome.obstacle is not None or design != region.rounded(design):
            return
        if self.best is None or outcome.score < self.outcomes[self.best].score:
            self.best = region.rounded(design)
            self.history.append(Iterate(self.solves, region.named(self.best), outcome.readings[0]))


def _work(solution: Solution) -> float:
    if solution.built is None:
        return 4 * work_of(solution.states, None) if solution.states else work_of(1, None, 1)
    truncations = 1 if solution.space.limits is None else 2
    return truncations * work_of(solution.states, solution.horizon, solution.space.matrix.nnz)


def _slope(measure: ExactMeasure, name: str) -> float:
    """Return the derivative; at an integer that from the right, or else from the left."""
    for slopes in (measure.gradient, measure.gradient_right, measure.gradient_left):
        if name in slopes:
            return slopes[name]
    raise GradientError(f"The measures jump as {name} moves, so they have no derivative in it.")
