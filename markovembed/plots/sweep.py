"""Curves, contours and surfaces of a sweep."""

import functools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from markovembed.errors import ParameterError
from markovembed.modeling.parameters import Integer
from markovembed.plots.style import COLORS, new_figure, plain
from markovembed.studies.sweep_result import Sweep
from markovembed.support.checks import require_known
from markovembed.support.numerals import show_value

KINDS = ("curve", "contour", "surface")
_MOST_MEASURES = 6
_MOST_SLOPES = 4
_MOST_CURVES = len(COLORS)


def plot_sweep(result: Sweep, kind: str | None = None) -> Figure:
    """Draw the first six measures: as curves, or over two parameters as contours or surfaces."""
    sizes = [len(values) for values in result.axes.values()]
    is_field = len(sizes) == 2 and min(sizes) > 1 and all(map(_is_numeric, result.axes.values()))
    kind = kind or ("contour" if is_field and min(sizes) > 4 else "curve")
    require_known("kind of plot", kind, KINDS)
    if kind != "curve" and not is_field:
        raise ParameterError(f"A {kind} needs two numeric parameters, each with several values.")
    # A formula may leave some measures out.
    known = [
        m for m in result.measures if np.isfinite([result.exact(m), result.simulated(m)]).any()
    ]
    measures = tuple(known or result.measures)[:_MOST_MEASURES]
    figure = _curves(result, measures) if kind == "curve" else _fields(result, measures, kind)
    figure.suptitle(plain(result.title), fontsize=11, wrap=True)
    return figure


def _is_numeric(values: tuple[Any, ...]) -> bool:
    return all(not isinstance(value, str) and math.isfinite(value) for value in values)


def _sloped(result: Sweep, measure: str) -> list[str]:
    """Return the first parameters in which some point has a derivative."""
    return [
        name
        for name in result.over
        if any(np.isfinite(result.slope(measure, name, side)).any() for side in ("left", "right"))
    ][:_MOST_SLOPES]


def _curves(result: Sweep, measures: tuple[str, ...]) -> Figure:
    names = list(result.axes)
    along = max(names, key=lambda name: (_is_numeric(result.axes[name]), len(result.axes[name])))
    across = next((name for name in names if name != along), None)
    values = result.axes[along]
    x = np.array(values, dtype=float) if _is_numeric(values) else np.arange(len(values))
    order = np.argsort(x)
    domain = getattr(result.model.parameters[along], "domain", ())
    whole = np.array([value in domain for value in values])[order]

    def curves(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, names.index(along), -1).reshape(-1, len(x))[:, order]

    sloped = _sloped(result, measures[0])
    figure, axes = new_figure(1 + len(sloped), len(measures), squeeze=False, sharex=True)
    labels = [f"{across} = {show_value(v)}" for v in result.axes[across]] if across else [""]
    for column, measure in zip(axes.T, measures):
        arrays = (result.exact(measure), result.simulated(measure), *result.interval(measure))
        for k, (label, *own) in enumerate(zip(labels, *map(curves, arrays))):
            color = COLORS[k % _MOST_CURVES]
            _draw_values(column[0], x[order], whole, own, color, plain(label))
        for panel, name in zip(column[1:], sloped):
            sides = (curves(result.slope(measure, name, side)) for side in ("left", "right"))
            for k, (left, right) in enumerate(zip(*sides)):
                if name == along:
                    _draw_slopes(panel, x[order], whole, left, right, COLORS[k % _MOST_CURVES])
                else:
                    _draw_sides(panel, x[order], left, right, COLORS[k % _MOST_CURVES])
            panel.set_ylabel(plain(f"d {measure} / d{name}"))
        column[0].set_ylabel(plain(measure))
        column[-1].set_xlabel(plain(along))
        if not _is_numeric(values):
            column[-1].set_xticks(x, [plain(show_value(value)) for value in values])
        elif isinstance(result.model.parameters[along], Integer):
            column[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0, 0].legend(frameon=False)
    return figure


def _draw_values(panel: Any, x: Any, whole: Any, arrays: list[Any], color: str, label: str) -> None:
    exact, simulated, low, high = arrays
    has_exact = np.isfinite(exact).any()
    if has_exact:
        panel.plot(x, exact, color=color, label=label or "exact")
        if whole.any():
            style = {"mfc": "white", "ms": 9, "color": color}
            panel.plot(
                x[whole], exact[whole], "o", label=None if label else "integer models", **style
            )
    if np.isfinite(simulated).any():
        panel.errorbar(
            x,
            simulated,
            np.array([simulated - low, high - simulated]),
            fmt=".",
            color=color if label else COLORS[1],
            capsize=2,
            linewidth=1,
            zorder=3,
            label=(None if has_exact else label) if label else "simulated, 95% interval",
        )


def _draw_slopes(panel: Any, x: Any, whole: Any, left: Any, right: Any, color: str) -> None:
    """Join each point's right derivative to the next one's left, so that kinks show as gaps."""
    gaps = np.full(len(x), np.nan)
    starts = np.column_stack([x, x, x]).ravel()
    panel.plot(
        starts, np.column_stack([left, np.where(whole, gaps, left), right]).ravel(), color=color
    )
    for slopes in (left, right):
        panel.plot(x[whole], slopes[whole], "o", mfc="white", ms=5, color=color)


def _draw_sides(panel: Any, x: Any, left: Any, right: Any, color: str) -> None:
    """Draw the derivative in a parameter that is held still. At an integer it has two sides."""
    panel.plot(x, right, ".-", color=color, label="from the right")
    if not np.array_equal(left, right, equal_nan=True):
        panel.plot(x, left, ".--", color=color, label="from the left")
        panel.legend(handles=panel.lines[-2:], frameon=False)


def _fields(result: Sweep, measures: tuple[str, ...], kind: str) -> Figure:
    (across, xs), (up, ys) = result.axes.items()
    order = np.ix_(np.argsort(xs), np.argsort(ys))
    x, y = np.meshgrid(sorted(xs), sorted(ys), indexing="ij")
    sources: dict[str, Any] = {"exact": result.exact, "simulated": result.simulated}
    sources = {key: get for key, get in sources.items() if np.isfinite(get(measures[0])).any()}
    values = len(sources)
    for name in _sloped(result, measures[0]):
        sources[f"d/d{name}"] = functools.partial(result.slope, parameter=name)
    projection = {"projection": "3d"} if kind == "surface" else {}
    figure, axes = new_figure(len(measures), len(sources), squeeze=False, subplot_kw=projection)
    for row, measure in zip(axes, measures):
        fields = [get(measure)[order] for get in sources.values()]
        shared = MaxNLocator(14).tick_values(np.nanmin(fields[:values]), np.nanmax(fields[:values]))
        for place, (panel, source, z) in enumerate(zip(row, sources, fields)):
            if kind == "surface":
                panel.plot_surface(x, y, z, cmap="viridis", edgecolor="k", linewidth=0.2)
            else:
                levels = shared if place < values else 14
                figure.colorbar(panel.contourf(x, y, z, levels=levels), ax=panel)
            panel.set(xlabel=plain(across), ylabel=plain(up), title=plain(f"{measure}, {source}"))
    return figure
