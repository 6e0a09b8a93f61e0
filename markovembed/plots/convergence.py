"""The course of an optimisation, and a comparison of optimisers."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from markovembed.optimization.result import Optimum
from markovembed.plots.style import COLORS, new_figure, new_panels, plain, wrapped
from markovembed.studies.optimizer_comparison import OptimizerStudy

_MOST_NAMED = 14
_MOST_PANELS = 12


def plot_convergence(result: Optimum) -> Figure:
    """Draw the objective and the design against the work done.

    >>> import markovembed as me
    >>> found = me.optimize(me.load_model("geo-geo"), minimize="blocking + C/50", over="C")
    >>> [panel.get_ylabel() for panel in plot_convergence(found).axes]
    ['blocking + C/50', 'C']
    """
    figure, (upper, lower) = new_figure(2, sharex=True)
    figure.set_size_inches(7.5, 6)
    end = result.evaluations if result.exact else result.steps_used
    costs = [iterate.cost for iterate in result.history]
    values = [iterate.value for iterate in result.history]
    if result.exact:
        upper.step([*costs, end], [*values, result.value], where="post", label="best so far")
        upper.plot(costs, values, "o", color=COLORS[0], markersize=4)
    else:
        upper.plot(costs, values, ".-", linewidth=0.6, markersize=3, label="single samples")
    reach = 0 if result.interval is None else result.interval[1] - result.value
    label = "answer" if result.exact else "answer, on fresh random numbers"
    upper.errorbar(end, result.value, reach, fmt="D", color=COLORS[1], capsize=3, label=label)
    upper.set(ylabel=wrapped(result.objective, 22), title=plain(f"{result.model}: {result.method}"))
    upper.legend(frameon=False)

    for number, (name, value) in enumerate(result.best.items()):
        course = [*(iterate.design[name] for iterate in result.history), value]
        style = {"color": COLORS[number % len(COLORS)], "linestyle": "-:"[number // 7 % 2]}
        label = plain(f"{name} = {value:.6g}")
        lower.step([*costs, end], course, where="post", linewidth=1.2, label=label, **style)
        lower.plot(end, value, "D", color=style["color"], markersize=4)
    single = len(result.best) == 1
    lower.set_ylabel(wrapped(next(iter(result.best)), 22) if single else "design")
    lower.set_xlabel("exact solves" if result.exact else "simulated steps")
    lower.xaxis.set_major_locator(MaxNLocator(integer=True))
    lower.xaxis.set_major_formatter(EngFormatter(sep=""))
    if len(result.best) <= _MOST_NAMED:
        lines = [line for line in lower.lines if not str(line.get_label()).startswith("_child")]
        names = [line.get_label() for line in lines]
        figure.legend(lines, names, frameon=False, loc="outside lower center", ncols=3)
    return figure


def plot_optimizers(study: OptimizerStudy) -> Figure:
    """Draw the true value of every run's answer, by method, with each mean and the best known."""
    cases = list(dict.fromkeys(tuple(row.case.items()) for row in study.summaries))[:_MOST_PANELS]
    figure = new_panels(len(cases), 3)
    for panel, case in zip(figure.axes, cases):
        rows = [row for row in study.summaries if tuple(row.case.items()) == case]
        for place, row in enumerate(rows):
            values = [run.true_value for run in row.runs if run.true_value is not None]
            heights = place + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
            panel.plot(values, heights, ".", color=COLORS[place % len(COLORS)], alpha=0.6)
            if row.mean is not None:
                mean = panel.vlines(row.mean, place - 0.35, place + 0.35, color="black")
                mean.set_label("" if place else "mean")
        if rows[0].reference is not None:
            panel.axvline(rows[0].reference, color="grey", linestyle="--", label="best found")
            panel.legend(frameon=False)
        panel.set_yticks(range(len(rows)), [f"{r.method}\n{r.success_rate:.0%}" for r in rows])
        panel.set_ylim(len(rows) - 0.5, -0.5)
        where = ", ".join(f"{name} = {value}" for name, value in case)
        panel.set(xlabel=plain(f"true {study.objective}"), title=plain(where or study.model))
        panel.set_ylabel("method, and its share of successes")
    return figure
