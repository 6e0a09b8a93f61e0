"""Measures against time."""

from matplotlib.figure import Figure

from markovembed.errors import ParameterError
from markovembed.exact.over_time.results import OverTime
from markovembed.plots.style import COLORS, new_panels, plain
from markovembed.support.notices import option

_MOST_PANELS, _MOST_MARKS, _MOST_MARKERS = 6, 50, 25


def plot_over_time(result: OverTime, exact: OverTime | None = None) -> Figure:
    """Draw a panel for each curve, with a band if it is simulated, and a schedule's periods.

    `exact` curves are drawn beside simulated ones.
    """
    curves = result.curves
    if not curves:
        raise ParameterError(f"A plot needs several times, such as {option('at', '0:10:0.5')}.")
    if len(curves) > _MOST_PANELS:  # of a network, only the totals
        curves = {name: own for name, own in curves.items() if "." not in name} or curves
    shown, point = list(curves)[: 2 * _MOST_PANELS], result.point
    figure = new_panels(len(shown), 2 if len(shown) < 5 else 3)
    for panel, name in zip(figure.axes, shown):
        times, points = curves[name].times, curves[name].points
        color = COLORS[0]
        if exact is not None and name in exact.curves:
            panel.plot(times, exact.curves[name].value, label="exact", color=color)
            color = COLORS[1]
        marker, label = (
            "." if len(times) <= _MOST_MARKERS else "",
            "simulated" * (exact is not None),
        )
        panel.plot(times, curves[name].value, marker=marker, label=label, color=color)
        if hasattr(points[0], "interval"):
            label = f"{100 * result.evidence['confidence']:.6g}% intervals"
            low, high = zip(*(estimate.interval for estimate in points))
            panel.fill_between(times, low, high, alpha=0.25, linewidth=0, label=label, color=color)
        for change in _changes(result):
            panel.axvline(change, color="0.5", linestyle=":", linewidth=1)
        panel.set(xlabel="time" if point.model.continuous else "steps", ylabel=plain(name))
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.axes[0].legend(frameon=False)
    until = "" if result.when.until is None else f": the chance of {result.when.until} by each time"
    figure.suptitle(plain(point.model.name + until))
    return figure


def _changes(result: OverTime) -> list[float]:
    """Return the times at which a schedule changes, unless they are too many to draw."""
    durations, now = [duration for duration, _ in result.point.cycle()], 0.0
    changes: list[float] = []
    while durations and len(changes) <= _MOST_MARKS:
        now += durations[len(changes) % len(durations)]
        if now > result.times[-1]:
            return [change for change in changes if change >= result.times[0]]
        changes.append(now)
    return []
