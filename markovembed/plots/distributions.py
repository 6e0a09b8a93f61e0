"""Distributions: of one measure, of the parts of a solved model, and on the states of a chain."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from markovembed.chain.chain import Chain
from markovembed.exact.distribution_table import DistributionTable, exact_table
from markovembed.exact.results import Solution
from markovembed.exact.solve import solve_point
from markovembed.modeling.counts import parts_of
from markovembed.modeling.model import as_model, with_measures
from markovembed.plots.style import COLORS, new_figure, new_panels, plain
from markovembed.simulation.steps.simulate import title_of

_MOST_PANELS, _MOST_BARS, _MOST_NAMES = 6, 150, 30
_FAINT = 1e-4  # of the highest bar: what is lower cannot be seen


def plot_distribution(result: DistributionTable) -> Figure:
    """Draw the probabilities, or a time's density, and the tail on a logarithmic scale."""
    figure, (left, right) = new_figure(1, 2)
    _draw_probabilities(left, result)
    values, style = result.values, "default" if result.is_time else "steps-post"
    if result.tails is not None and result.tails.any():
        shown = result.tails > 0
        marker = "." if len(values) <= _MOST_NAMES and not result.is_time else ""
        right.plot(
            values[shown], result.tails[shown], marker=marker, drawstyle=style, label="exact"
        )
    if result.estimates is not None:
        tails, lows, highs = np.array([(e.value, *e.interval) for e in result.estimates]).T
        seen = tails > 0
        reaches = np.array([tails - np.maximum(lows, tails / 100), highs.clip(max=1) - tails])
        bars = {"fmt": "o", "markersize": 3, "linewidth": 1, "color": COLORS[1]}
        right.errorbar(values[seen], tails[seen], reaches[:, seen], **bars, label="simulated")
        right.legend(frameon=False, loc="lower left")
    right.set(xlabel=plain(result.name), ylabel="chance of more")
    if right.lines and len(right.lines[0].get_xdata()):
        right.set_yscale("log")
    right.xaxis.set_major_locator(_ticks(result))
    figure.suptitle(plain(result.title))
    return figure


def plot_solution(result: Solution) -> Figure:
    """Draw the laws behind the asked measures, or else those of stations or the state's parts."""
    model = as_model(result.point.model)
    names = [each.law for each in model.asked if each.kind in ("tail", "quantile")]
    if not names and model.is_design:
        stations = [f"jobs.{name}" for name in model.network.stations]
        names = [
            "jobs",
            *(name for name in stations if len(stations) > 1 and name in model.countable),
        ]
    names = list(dict.fromkeys(names or parts_of(result.point.layout)))[:_MOST_PANELS]

    def solving(measures: list[str]) -> Solution:
        extended, keys = with_measures(model, measures)
        return solve_point(extended.at(result.parameters), measures=keys, horizon=result.horizon)

    tables = [exact_table(model, name, solving) for name in names]
    tables = [table for table in tables if len(table.values) > 1] or tables
    figure = new_panels(len(tables), 3)
    for panel, table in zip(figure.axes, tables):
        _draw_probabilities(panel, table)
    figure.suptitle(plain(title_of(result.point)))
    return figure


def plot_chain(chain: Chain) -> Figure:
    """Draw the long-run law from the start, and for a small chain the moves between its states."""
    start = chain.start if chain.start is not None else 0
    is_unique = len(chain.closed_classes) == 1
    law, states = chain.stationary if is_unique else chain.limit(start), np.arange(chain.size)
    is_small = chain.size <= _MOST_NAMES
    figure, _ = new_figure(1, 1 + is_small)
    panel = figure.axes[0]
    _bars(panel, states, law)
    source = "the start" if chain.start is not None else "the first state"
    title = "stationary law" if is_unique else f"long-run law from {source}"
    panel.set(title=title, xlabel="state", ylabel="probability")
    if is_small:
        names = [plain(name) for name in chain.names or states]
        turn = 90 * (sum(map(len, names)) > 45)
        panel.set_xticks(states, names, rotation=turn)
        moves, matrix = figure.axes[1], chain.matrix.toarray()
        image = moves.imshow(np.ma.masked_less_equal(matrix, 0), cmap="viridis_r", vmin=0)
        moves.set_xticks(states, names, rotation=turn)
        moves.set_yticks(states, names)
        moves.set(title="moves", xlabel="to", ylabel="from")
        moves.grid(False)
        figure.colorbar(image, label="rate" if chain.continuous else "probability")
        figure.set_figheight(4 + 0.08 * max(map(len, names)) * bool(turn) + 0.05 * chain.size)
    return figure


def _draw_probabilities(panel: Any, result: DistributionTable) -> None:
    values, kinds = result.values, (result.probabilities, result.simulated_probabilities)
    chances = next(each for each in kinds if each is not None)
    if result.is_time and len(values) > 1:
        exact, simulated = (None if c is None else c[1:] / np.diff(values) for c in kinds)
        if exact is not None:
            panel.stairs(exact, values, fill=True, color=COLORS[0], alpha=0.7)
        if simulated is not None:
            panel.plot((values[1:] + values[:-1]) / 2, simulated, ".", color=COLORS[1])
        if chances[0] > _FAINT:
            panel.set_title(f"{chances[0]:.1%} are exactly 0", fontsize="medium")
        panel.set(ylabel="density", ylim=(0, None))
    else:
        visible = np.flatnonzero(chances >= _FAINT * chances.max())
        shown = slice(visible[0], visible[-1] + 1)
        if kinds[0] is not None:
            _bars(panel, values[shown], kinds[0][shown])
        if kinds[1] is not None:
            panel.plot(values[shown], kinds[1][shown], "o", markersize=3, color=COLORS[1])
        panel.set(ylabel="probability", ylim=(0, None))
    panel.set_xlabel(plain(result.name))
    panel.xaxis.set_major_locator(_ticks(result))


def _bars(panel: Any, values: np.ndarray, heights: np.ndarray) -> None:
    if len(values) > _MOST_BARS:
        panel.plot(values, heights, drawstyle="steps-mid", linewidth=1)
        return
    gap = np.diff(values).min() if len(values) > 1 else 1
    panel.bar(values, heights, 0.8 * gap, color=COLORS[0], edgecolor=COLORS[0], alpha=0.7)


def _ticks(result: DistributionTable) -> MaxNLocator:
    is_whole = not result.is_time and not (result.values % 1).any()
    return MaxNLocator("auto", integer=is_whole, min_n_ticks=1, steps=[1, 2, 5, 10])
