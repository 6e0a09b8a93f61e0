"""A study of estimators: reduction, reduction for equal time, and coverage."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from markovembed.plots.style import COLORS, label_points, new_figure, plain
from markovembed.studies.estimator_comparison import EstimatorRow, EstimatorStudy

_COLORS = {"standard": "0.45", "quadratic": COLORS[0], "fluid": COLORS[2], "combined": COLORS[1]}
_COLORS |= {"draws": COLORS[3], "rare": COLORS[4], "independent": COLORS[6]}


def plot_estimators(result: EstimatorStudy) -> Figure:
    """Plot each estimator against the varied parameters, which are spaced evenly.

    >>> import markovembed as me
    >>> line = me.load_model("reentrant-line")
    >>> study = me.study_estimators(line, {"load": 0.2}, replications=5, seed=1)
    >>> plot_estimators(study).axes[2].get_ylabel()
    'coverage of 95% intervals'
    """
    figure, (reduction, per_time, coverage) = new_figure(1, 3)
    points = list(dict.fromkeys(tuple(row.point.values()) for row in result.rows))
    names = list(dict.fromkeys(row.estimator for row in result.rows))
    # A line suggests values in between, which only one numeric parameter has.
    joined = all(len(point) == 1 and isinstance(point[0], Real) for point in points)
    finite = [row.reduction_interval[1] for row in result.rows if math.isfinite(row.reduction)]
    ceiling = 10 * max([1.0, *finite])
    for order, name in enumerate(names):
        rows = [row for row in result.rows if row.estimator == name]
        x = np.array([points.index(tuple(row.point.values())) for row in rows], dtype=float)
        x += 0.04 * (order - (len(names) - 1) / 2)
        style = {"color": _COLORS[name], "linestyle": "-" if joined else "", "linewidth": 1.3}
        for axes, values in (
            (reduction, [row.reduction for row in rows]),
            (per_time, [row.reduction_per_time for row in rows]),
            (coverage, [row.coverage for row in rows]),
        ):
            _draw(axes, x, np.array(values), rows, ceiling, style)
        low, high = np.minimum([row.reduction_interval for row in rows], ceiling).T
        reduction.vlines(x, low, high, color=_COLORS[name], linewidth=1)
        exact = [row.exact_reduction or math.nan for row in rows]
        reduction.plot(x, np.where(np.isinf(exact), np.nan, exact), "k_", markersize=12, zorder=4)

    coverage.axhline(result.confidence, color="black", linestyle=":", linewidth=1)
    reduction.set(yscale="log", ylabel="variance reduction")
    per_time.set(yscale="log", ylabel="variance reduction for equal time")
    coverage.set_ylabel(f"coverage of {100 * result.confidence:g}% intervals")
    for axes in figure.axes:
        label_points(axes, result.rows[0].point, points, most=10)
    figure.legend(handles=_keys(result.rows, names), loc="outside lower center", ncols=7)
    figure.suptitle(plain(f"{result.model}: estimators of {result.estimated}, {result.runs}"))
    return figure


def _draw(
    axes: Any,
    x: np.ndarray,
    values: np.ndarray,
    rows: Sequence[EstimatorRow],
    ceiling: float,
    style: dict[str, Any],
) -> None:
    heights = np.where(np.isinf(values), ceiling, values)
    axes.plot(x, heights, **style)
    for place, height, value, row in zip(x, heights, values, rows):
        face = "white" if row.too_short > 0.5 else style["color"]
        marker = "^" if math.isinf(value) else "o"
        axes.plot(place, height, marker, color=style["color"], markerfacecolor=face, markersize=5)


def _keys(rows: Sequence[EstimatorRow], names: Sequence[str]) -> list[Line2D]:
    keys = [Line2D([], [], color=_COLORS[name], marker="o", label=name) for name in names]
    marks = {
        "exact": ("_", "black", any(row.exact_reduction for row in rows)),
        "run too short": ("o", "white", any(row.too_short > 0.5 for row in rows)),
        "no variance": ("^", "black", any(math.isinf(row.reduction) for row in rows)),
    }
    return keys + [
        Line2D([], [], color="black", linestyle="", marker=marker, mfc=face, label=label)
        for label, (marker, face, present) in marks.items()
        if present
    ]
