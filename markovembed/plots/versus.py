"""The differences between designs, with their intervals."""

from typing import Any

from matplotlib.figure import Figure

from markovembed.exact.over_time.results import Curve
from markovembed.plots.style import COLORS, new_panels, plain
from markovembed.simulation.versus import Versus

_MOST_PANELS = 9


def plot_versus(result: Versus) -> Figure:
    """Draw a panel for each measure. Where there are many, only a network's totals."""
    names = list(result.measures)
    if len(names) > _MOST_PANELS:
        names = ([name for name in names if "." not in name] or names)[:_MOST_PANELS]
    base, *labels = result.designs
    figure = new_panels(len(names), 2 if len(names) < 5 else 3)
    for panel, name in zip(figure.axes, names):
        (_draw_curves if isinstance(result[name], Curve) else _draw_gaps)(
            panel, result[name], labels
        )
        panel.set_title(plain(name))
    figure.suptitle(plain(f"Each design less {base}"))
    return figure


def _draw_gaps(panel: Any, measure: Any, labels: list[str]) -> None:
    for row, gap in enumerate(measure.differences.values()):
        panel.plot(gap.interval, [row, row], color=COLORS[0], marker="|")
        panel.plot(gap.value, row, "o", color=COLORS[0])
    panel.axvline(0, color="0.4", linestyle="--")
    panel.set_yticks(range(len(labels)), map(plain, labels))
    panel.set(xlabel="difference", ylim=(len(labels) - 0.5, -0.5))
    panel.locator_params("x", nbins=5)


def _draw_curves(panel: Any, curve: Curve, labels: list[str]) -> None:
    for label in labels:
        gaps = [point.differences[label] for point in curve.points]
        [line] = panel.plot(curve.times, [gap.value for gap in gaps], label=plain(label))
        low, high = zip(*(gap.interval for gap in gaps))
        panel.fill_between(curve.times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    panel.axhline(0, color="0.4", linestyle="--")
    panel.set(xlabel="time", ylabel="difference")
    panel.legend(frameon=False)
