"""The search on exact values: every design if affordable, else descents from many starts."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from markovembed.errors import GradientError, TooLargeError
from markovembed.optimization.evaluate.solved import NoExactAnswer, Solver
from markovembed.optimization.problem.problem import UNUSABLE, Constraint, Score
from markovembed.optimization.problem.region import Design, Floats, Region
from markovembed.optimization.problem.rules import moved
from markovembed.support.progress import task

ALLOWANCE = 40.0  # of work, after which nothing new is begun
MOST_ENUMERATED = 1_000_000
_ALWAYS_ENUMERATED = 24
_MOST_STARTS = 8
_LONGEST_LINE = 128
_TIE = 1e-13
_MARGIN = 1e-9  # inside each constraint, since SLSQP ends on either side of it


def solves_needed(region: Region) -> float:
    """Return the fewest solves with which a search is worth trusting."""
    return min(region.count, 20 * len(region) ** 2 * (2 if region.reals else 1))


def probes(region: Region) -> list[Design]:
    """Return a few designs that show how large the chains are: the middle, the start, corners."""
    middle, high, low = (region.rounded(region.pick([unit] * len(region))) for unit in (0.5, 1, 0))
    return list(dict.fromkeys([middle, region.rounded(region.start), high, low]))


def is_affordable(solver: Solver, allowance: float) -> bool:
    """Tell, from a few solves, whether a search on exact values fits in the allowance."""
    region = solver.problem.region
    solved = unsettled = 0
    for design in [*probes(region), *region.spread(2 * len(region) + 20)]:
        outcome = solver.outcome(design)
        solved += outcome.obstacle is None
        unsettled += outcome.unknown
        # Some designs of an unbounded model are nearly unstable, and few of those are good.
        if isinstance(outcome.obstacle, TooLargeError | NoExactAnswer) or unsettled > solved + 1:
            return False
        if solved >= 4:
            break
    return solved > 0 and solver.work / solved * solves_needed(region) <= 1.5 * allowance


def can_finish(solver: Solver, allowance: float) -> bool:
    """Tell whether the designs around a given one could be solved, although a search cannot."""
    region = solver.problem.region
    if region.reals or not solver.solves or any(o.unknown for o in solver.outcomes.values()):
        return False
    return solver.work / solver.solves * 3 ** len(region) <= 2 * allowance


@contextmanager
def counting(solver: Solver, label: str, total: float | None = None) -> Iterator[None]:
    """Report each solve as progress."""
    before = solver.report
    with task(label, total) as report:
        solver.report = lambda: report(1)
        try:
            yield
        finally:
            solver.report = before


def enumerate_designs(solver: Solver) -> None:
    """Solve every design."""
    region = solver.problem.region
    with task("Solving every design", region.count) as report:
        for design in region.designs():
            solver.score(design)
            report(1)


def borders_the_unknown(solver: Solver) -> bool:
    """Tell whether a better design may lie among those that could not be solved."""
    region = solver.problem.region
    unknown = [design for design, outcome in solver.outcomes.items() if outcome.unknown]
    if solver.best is None or not unknown:
        return bool(unknown)
    reach = np.array([1.5 / (len(a.points) - 1) if a.points else 1e-3 for a in region.axes])
    best = region.units(solver.best)
    return any((abs(region.units(design) - best) <= reach).all() for design in unknown)


def _better(new: Score, old: Score) -> bool:
    """Compare without chasing rounding errors across a plateau."""
    if new.violation != old.violation:
        return new.violation < old.violation * (1 - _TIE)
    return new.loss < old.loss - _TIE * min(abs(old.loss), 1e300)


class ExactSearch:
    """Fills the region, descends from the best of each basin, then looks around the winner."""

    def __init__(self, solver: Solver, allowance: float) -> None:
        self._solver, self._allowance = solver, allowance
        self._region = solver.problem.region
        self._cells: dict[Design, Design] = {}  # the best reals found for each set of integers

    def run(self) -> None:
        """Search, leaving the answer in the solver."""
        solver, region = self._solver, self._region
        with counting(solver, "Sizing the search"):
            for design in probes(region):
                solver.score(design)
        each = max(solver.work / len(solver.outcomes), 1e-3)
        if region.count <= max(_ALWAYS_ENUMERATED, self._allowance / 2 / each):
            enumerate_designs(solver)
            return
        most = math.ceil(min(region.count, self._allowance / each))
        with counting(solver, "Solving designs, up to a limit", most):
            self._search(each)

    def _search(self, each: float) -> None:
        solver, region = self._solver, self._region
        wanted = min((30 if region.reals else 100) * len(region) ** 2, 1000)
        size = int(min(max(self._allowance / 2 / each, 16), wanted))
        sample = list(dict.fromkeys([*probes(region), *region.spread(size)]))
        if all(solver.score(design).loss == math.inf for design in sample):
            sample += self._first_usable(region.spread(50 * size))
        spacing = len(sample) ** (-1 / len(region))
        for number, start in enumerate(self._basins(sample)):
            if number < 2 or self._has_time:
                self.descend(start, spacing / 2)
        while region.integers and solver.best is not None:
            before = solver.score(solver.best)
            self._flood()
            self._scan_lines()
            self.descend(solver.best, 0)
            if not _better(solver.score(solver.best), before):
                break

    @property
    def _has_time(self) -> bool:
        return self._solver.work < self._allowance

    def _first_usable(self, designs: list[Design]) -> list[Design]:
        for design in designs:
            if not self._has_time or self._solver.score(design).loss < math.inf:
                return [design]
        return []

    def _basins(self, sample: list[Design]) -> list[Design]:
        """Return the sampled designs that beat those nearest to them, best first, and the start."""
        solver, region = self._solver, self._region
        ranked = sorted((d for d in sample if solver.score(d) < UNUSABLE), key=solver.score)
        units = np.array([region.units(design) for design in ranked])
        starts = []
        for rank, design in enumerate(ranked):
            nearest = np.argsort(((units - units[rank]) ** 2).sum(axis=1), kind="stable")
            if nearest[: 2 * len(region) + 1].min() == rank:
                starts.append(design)
        own = region.rounded(region.start)
        return list(dict.fromkeys([*starts[:_MOST_STARTS], *([own] if own in ranked else [])]))

    def descend(self, design: Design, stride: float) -> None:
        """Compass search on the integers with shrinking strides, ending with moves in pairs."""
        region, score = self._region, self._solver.score
        has_embedding = not self._solver.outcome(design).by_formula  # it holds at integers only
        if stride and len(region.integers) > 2 and has_embedding and self._has_time:
            embedded = [i for i, axis in enumerate(region.axes) if axis.embedded]
            relaxed = region.rounded(self._follow_gradient(design, embedded))
            design = min(design, relaxed, key=score)
        if stride:
            self._cells.pop(self._cell(design), None)
        design = self._settled(design)
        while region.integers:
            places = {i: round(stride * len(region.axes[i].points or ())) for i in region.integers}
            if coarse := max(places.values()) > 1:
                moves = [{i: sign * max(n, 1)} for i, n in places.items() for sign in (-1, 1)]
                near = [moved(region.axes, design, move) for move in moves]
            else:
                near = region.neighbours(design, pairs=len(region.integers) <= 8)
            improved = (d for d in map(self._settled, near) if _better(score(d), score(design)))
            if (found := next(improved, None)) is not None:
                design = found
            elif coarse:
                stride /= 2
            else:
                return

    def _flood(self) -> None:
        """Widen the solved area from its best designs, which crosses plateaus and low ridges."""
        region, solver = self._region, self._solver
        patience = (8 if region.reals else 40) * len(region.integers) ** 2
        until, opened = len(self._cells) + min(patience, 1000), set()
        while self._has_time and len(self._cells) < until:
            closed = [design for cell, design in self._cells.items() if cell not in opened]
            if not closed:
                return
            design = min(closed, key=solver.score)
            opened.add(self._cell(design))
            for other in region.neighbours(design):
                self._settled(other)

    def _scan_lines(self) -> None:
        """Try each integer across its whole range, with the others at their best."""
        best = self._solver.best
        assert best is not None
        for i in self._region.integers:
            points = self._region.axes[i].points or ()
            longest = _LONGEST_LINE // 8 if self._region.reals else _LONGEST_LINE
            for value in points[:: math.ceil(len(points) / longest)]:
                if self._has_time:
                    self._settled((*best[:i], value, *best[i + 1 :]))

    def _cell(self, design: Design) -> Design:
        return tuple(design[i] for i in self._region.integers)

    def _settled(self, design: Design) -> Design:
        """Return the design with the same integers and the best reals."""
        design = self._region.rounded(design)
        cell, reals, score = self._cell(design), self._region.reals, self._solver.score
        if cell not in self._cells:
            if reals and score(design).loss == math.inf:
                mixed = (
                    tuple(other[i] if i in reals else value for i, value in enumerate(design))
                    for other in (*probes(self._region), *self._region.spread(8))
                )
                design = min(mixed, key=score)
            score(design)
            self._cells[cell] = self._follow_gradient(design, reals) if reals else design
        return self._cells[cell]

    def _follow_gradient(self, design: Design, places: Sequence[int]) -> Design:
        """Run SLSQP along some axes, and return the best point that it met."""
        if self._solver.score(design).loss == math.inf or not places:
            return design
        descent = _Descent(self._solver, design, places)
        try:
            # Differences of a formula cost little, and its slopes might need the chain.
            descent.run(exact_slopes=not self._solver.outcome(design).by_formula)
        except GradientError:
            if descent.is_real:
                descent.run(exact_slopes=False)
        return descent.best


class _Descent:
    """The problem as SLSQP sees it: some axes, each from 0 to 1, and values near 1."""

    def __init__(self, solver: Solver, start: Design, places: Sequence[int]) -> None:
        self._solver, self._start, self._places = solver, start, places
        problem = solver.problem
        self._axes = [problem.region.axes[place] for place in places]
        self._lows = np.array([axis.low for axis in self._axes])
        self._widths = np.array([axis.high - axis.low for axis in self._axes])
        self.is_real = all(axis.points is None for axis in self._axes)
        self.best = start
        self._jacobians: dict[Design, Floats] = {}
        self._scales = np.array([1.0, *(-constraint.scale for constraint in problem.constraints)])
        rows = list(enumerate(problem.constraints, 1))
        self._rows = {
            "ineq": [row for row, constraint in rows if not constraint.is_equality],
            "eq": [row for row, c in rows if c.is_equality and self._can_change(c)],
        }

    def _can_change(self, constraint: Constraint) -> bool:
        """SLSQP fails on an equality that none of its axes can move."""
        if not constraint.is_rule:
            return True
        tried = np.random.default_rng(0).random((2, len(self._axes)))
        read = self._solver.problem.read
        return len({read(constraint.quantity, self._asked(units), {}) for units in tried}) > 1

    def _limits(self, kind: str, exact_slopes: bool) -> dict[str, Any]:
        rows = self._rows[kind]
        limits = {"type": kind, "fun": lambda u: self._values(u)[rows]}
        return limits | {"jac": lambda u: self._slopes(u)[rows]} if exact_slopes else limits

    def run(self, exact_slopes: bool) -> None:
        from scipy.optimize import minimize

        problem = self._solver.problem
        # A start near instability has a huge value, so the scale is set again from the result.
        for _ in range(4 if self.is_real else 1):
            size = abs(self._solver.score(self.best).loss) or 1.0
            self._scales[0] = problem.sign / size
            limits = [self._limits(kind, exact_slopes) for kind, rows in self._rows.items() if rows]
            before = self._solver.score(self.best)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                minimize(
                    lambda u: self._values(u)[0],
                    (np.array([self.best[place] for place in self._places]) - self._lows)
                    / self._widths,
                    jac=(lambda u: self._slopes(u)[0]) if exact_slopes else None,
                    method="SLSQP",
                    bounds=[(0, 1)] * len(self._axes),
                    constraints=limits,
                    options={"ftol": 1e-11, "maxiter": 60} if self.is_real else {"maxiter": 12},
                )
            after = self._solver.score(self.best)
            if after.violation >= before.violation and abs(after.loss - before.loss) < size / 2:
                return

    def _design(self, units: Floats) -> Design:
        """Return what is solved: SLSQP also asks for points that break the rules a little."""
        return self._solver.problem.region.projected(self._asked(units), self._places)

    def _asked(self, units: Floats) -> Design:
        design = list(self._start)
        for place, axis, value in zip(self._places, self._axes, self._lows + units * self._widths):
            design[place] = value = min(max(float(value), axis.low), axis.high)
            if axis.points is not None and value == axis.nearest(value):
                design[place] += 1e-4 if value < axis.high else -1e-4  # off the kink
        return tuple(design)

    def _values(self, units: Floats) -> Floats:
        """Return the loss, and the room left by each constraint."""
        problem, design = self._solver.problem, self._design(units)
        outcome = self._solver.outcome(design)
        if outcome.score < self._solver.score(self.best):
            self.best = design
        readings = outcome.readings or [
            math.inf,
            *(math.inf * c.scale for c in problem.constraints),
        ]
        room = []
        for c, reading in zip(problem.constraints, readings[1:]):
            value = problem.read(c.quantity, self._asked(units), {}) if c.is_rule else reading
            room.append(-c.gap(value) if c.is_equality else -c.excess(value) - _MARGIN)
        loss = readings[0] * self._scales[0] if outcome.readings else math.inf
        return np.clip([loss, *room], -1e12, 1e12)

    def _slopes(self, units: Floats) -> Floats:
        design = self._design(units)
        if design not in self._jacobians:
            self._jacobians[design] = self._solver.jacobian(design, self._places)
        slopes = self._jacobians[design] * self._scales[:, None] * self._widths
        if not np.isfinite(slopes).all():
            raise GradientError("A slope is not finite.")
        return np.ascontiguousarray(slopes)
