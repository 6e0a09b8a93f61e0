"""The embedded curve beside interpolations in space, which need many integer models a point."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.embedding.domain import Domain
from markovembed.errors import AccuracyError, ParameterError, TooLargeError, UnstableError
from markovembed.exact.averages import Floats
from markovembed.exact.kept import Kept
from markovembed.exact.solve import solve_point
from markovembed.exact.truncation import Budget
from markovembed.modeling.model import ModelLike, as_model
from markovembed.modeling.point import Point
from markovembed.smoothness import spans
from markovembed.support.checks import warn_all, whole_number
from markovembed.support.progress import task
from markovembed.support.tables import ByMeasure, Table, Tabular

KINDS = ("embedded", "multilinear", "simplex")
_MOST_MOVING = 8  # multilinear interpolation solves 2 to this power models in each cell

AtIntegers = Callable[[tuple[int, ...]], Any]


def _cell(domains: Sequence[Domain], y: Sequence[float]) -> list[tuple[int, int, float]]:
    """Return for each coordinate the integers below and above, and the share of the way."""
    ends = [domain.stencil(value, 2) for domain, value in zip(domains, y)]
    return [(e[0], e[-1], (value - e[0]) / (e[-1] - e[0] or 1)) for e, value in zip(ends, y)]


def multilinear(function: AtIntegers, domains: Sequence[Domain], y: Sequence[float]) -> Any:
    """Interpolate a function of integers from the 2ⁿ corners of the cell around y.

    >>> multilinear(math.prod, [Domain(range(5))] * 2, [1.5, 2.5])
    3.75
    """
    choices = [((low, 1 - share), (high, share)) for low, high, share in _cell(domains, y)]
    corners = (tuple(zip(*corner)) for corner in itertools.product(*choices))
    return sum(math.prod(shares) * function(k) for k, shares in corners if all(shares))


def simplex(function: AtIntegers, domains: Sequence[Domain], y: Sequence[float]) -> Any:
    """Interpolate from n + 1 corners: raise the coordinates in order of their shares.

    >>> simplex(math.prod, [Domain(range(5))] * 2, [1.5, 2.5])
    4.0
    """
    cell = _cell(domains, y)
    corner, remaining, total = [low for low, _, _ in cell], 1.0, 0.0
    for axis in sorted(range(len(cell)), key=lambda i: -cell[i][2]):
        _, high, share = cell[axis]
        if remaining > share:
            total = total + (remaining - share) * function(tuple(corner))
        corner[axis], remaining = high, share
    return total + remaining * function(tuple(corner)) if remaining else total


@dataclass(frozen=True, eq=False)
class Interpolations(ByMeasure[Mapping[str, Floats]], Tabular):
    """Three curves along a straight line. `result["blocking"]["simplex"]` is one of them.

    `positions` holds each moving parameter's values. A point with no answer is NaN.
    """

    point: Point
    positions: Mapping[str, Floats]
    measures: Mapping[str, Mapping[str, Floats]]
    warnings: tuple[str, ...]

    def contents(self) -> dict[str, Any]:
        return {
            "model": self.point.model.name,
            "positions": self.positions,
            "measures": self.measures,
            "warnings": self.warnings,
        }

    def table(self) -> Table:
        columns = dict(self.positions) | {
            f"{name} {kind}": self[name][kind] for name in self.measures for kind in KINDS
        }
        return Table(list(columns), np.transpose(list(columns.values())).tolist(), digits=6)


def compare_interpolations(
    model: ModelLike,
    parameters: Mapping[str, Any],
    *,
    pieces: int = 8,
    max_states: int = spans.MAX_STATES,
) -> Interpolations:
    """Return the exact embedded curve, and multilinear and simplex interpolation of the integers.

    The parameters that are given a range, such as `(1, 5)`, move together from their lower ends to
    their upper ones. Each interval of the first is cut into `pieces`.

    Examples
    --------
    >>> import markovembed as me
    >>> curves = me.compare_interpolations(me.load_model("geo-geo"), {"C": (1, 2)}, pieces=2)
    >>> [round(float(curves["blocking"][kind][1]), 4) for kind in curves["blocking"]]
    [0.2642, 0.2575, 0.2575]
    """
    point, ranges = spans.split_ranges(as_model(model), parameters)
    if not 1 <= len(ranges) <= _MOST_MOVING:
        raise ParameterError(f"Give 1 to {_MOST_MOVING} parameters a range, such as (1, 5).")
    pieces = whole_number("pieces", pieces, most=1000)
    result = interpolations(point, ranges, pieces, spans.budget_of(max_states))
    warn_all(result.warnings)
    return result


def subdivided(integers: Sequence[int], pieces: int) -> Floats:
    """Return the integers, and evenly spaced values between each two."""
    steps = np.arange((len(integers) - 1) * pieces + 1) / pieces
    return np.interp(steps, np.arange(len(integers)), integers)


def interpolations(
    point: Point, ranges: Mapping[str, Sequence[int]], pieces: int, budget: Budget
) -> Interpolations:
    """Do the work of `compare_interpolations`, and leave its warnings in the result."""
    model, names = as_model(point.model), point.model.measure_names
    kinds: Any = model.parameters
    domains = [kinds[name].domain for name in ranges]
    first = subdivided(next(iter(ranges.values())), pieces)
    share = (first - first[0]) / (first[-1] - first[0])
    positions = {name: (k[0] + share * (k[-1] - k[0])).round(9) for name, k in ranges.items()}
    refusals: list[Exception] = []

    @functools.cache
    def exact(y: tuple[float, ...]) -> Floats:
        try:
            solution = solve_point(
                model.at({**point.values, **dict(zip(ranges, y))}), budget=budget
            )
        except (UnstableError, TooLargeError, AccuracyError, ParameterError) as error:
            refusals.append(error)
            return np.full(len(names), math.nan)
        return np.array([solution[name].value for name in names])

    rows = []
    with Kept().keeping(), task("Solving along the curve", len(first)) as advance:
        for y in zip(*(values.tolist() for values in positions.values())):
            rows.append([exact(y), multilinear(exact, domains, y), simplex(exact, domains, y)])
            advance(1)
    measures = {name: dict(zip(KINDS, curves)) for name, curves in zip(names, np.transpose(rows))}
    warnings = [f"{len(refusals):,} points have no value. The first: {e}" for e in refusals[:1]]
    return Interpolations(point, positions, measures, tuple(warnings))
