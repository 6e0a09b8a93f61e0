"""Gradient estimators: one estimate's intervals, or a study's comparison."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from markovembed.plots.style import COLORS, label_points, new_figure, new_panels, plain, wrapped
from markovembed.simulation.gradients.result import METHODS, GradientEstimate, direction_label
from markovembed.studies.gradient_comparison import GradientStudy

_MOST_PANELS = 6


def plot_gradients(result: GradientStudy | GradientEstimate) -> Figure:
    """Draw a study's bias, coverage and cost by method, or an estimate's derivatives by measure."""
    return _study(result) if isinstance(result, GradientStudy) else _estimate(result)


def _estimate(result: GradientEstimate) -> Figure:
    names = list(result.measures)[:_MOST_PANELS]
    figure = new_panels(len(names), 2)
    for panel, name in zip(figure.axes, names):
        derivatives = result[name].derivatives
        values = [each.value for each in derivatives.values()]
        reach = np.abs(np.transpose([each.interval for each in derivatives.values()]) - values)
        panel.errorbar(values, range(len(values)), xerr=reach, fmt="o", capsize=4)
        panel.set_yticks(range(len(values)), [wrapped(direction_label(d), 20) for d in derivatives])
        panel.locator_params(axis="x", nbins=5)
        panel.set(ylim=(len(values) - 0.5, -0.5), xlabel=f"derivative of {plain(name)}")
        panel.axvline(0, color="0.4", linewidth=0.8)
    figure.suptitle(
        f"{plain(result.name)}: {METHODS[result.method]}, {result.confidence:.0%} intervals"
    )
    return figure


def _study(study: GradientStudy) -> Figure:
    rows: list[Any] = [row for row in study.rows if not row.refused]
    parameters = list(dict.fromkeys(row.parameter for row in rows))[:_MOST_PANELS]
    points = list(dict.fromkeys(tuple(row.point.values()) for row in study.rows))
    methods = list(dict.fromkeys(row.method for row in rows))
    exact = all(row.exact is not None for row in rows)
    figure, axes = new_figure(max(1, len(parameters)), 3 if exact else 2, squeeze=False)
    for panels, parameter in zip(axes, parameters):
        for order, method in enumerate(methods):
            own = [row for row in rows if (row.method, row.parameter) == (method, parameter)]
            shift = (order - (len(methods) - 1) / 2) * 0.14
            places = [points.index(tuple(row.point.values())) + shift for row in own]
            index = list(METHODS).index(method)
            look = {"color": COLORS[index], "marker": "os^D"[index], "linestyle": "none"}
            errors = [2 * row.stderr for row in own]
            centers = [row.bias if exact else row.mean for row in own]
            panels[0].errorbar(places, centers, errors, capsize=3, label=METHODS[method], **look)
            panels[-1].plot(places, [row.cost for row in own], **look)
            if exact:
                panels[1].plot(places, [row.coverage for row in own], **look)
        panels[0].set_ylabel(f"{'bias' if exact else 'mean'} ± 2 standard errors")
        panels[-1].set_ylabel("variance × seconds (lower is better)")
        if all(row.cost for row in rows if row.parameter == parameter):
            panels[-1].set_yscale("log")
        if exact:
            _mark_targets(panels, study)
        for panel in panels:
            label_points(panel, study.rows[0].point, points, most=8)
            panel.set_title(f"in {plain(parameter)}", fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(f"{plain(study.name)}: derivatives of {plain(study.measure)}")
    return figure


def _mark_targets(panels: Any, study: GradientStudy) -> None:
    """Draw zero bias, and the band in which honest coverage falls by chance."""
    level = study.confidence
    spread = 2 * (level * (1 - level) / study.replications) ** 0.5
    panels[0].axhline(0, color="0.4", linewidth=0.8)
    panels[1].axhline(level, color="0.4", linewidth=0.8)
    panels[1].axhspan(level - spread, min(1, level + spread), color="0.92", zorder=0)
    panels[1].set_ylabel("coverage of the intervals")
    panels[1].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
