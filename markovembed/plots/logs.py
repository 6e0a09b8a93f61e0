"""The laws that a log shows, against those declared."""

from matplotlib.figure import Figure

from markovembed.errors import ParameterError
from markovembed.plots.style import COLORS, new_panels, plain, wrapped
from markovembed.support.verdicts import FAIL
from markovembed.verification.logs.results import LogVerification

_MOST_PANELS = 12


def plot_log(result: LogVerification) -> Figure:
    """Draw the tail of each law, and the routes. In a large network, those that fail come first."""
    failed = {check.subject.partition(":")[0] for check in result.findings}
    curves = sorted(result.curves, key=lambda curve: curve.title.partition(":")[0] not in failed)
    routes = [c for c in result.checks if c.rule == "routing" and c.interval and c.count]
    routes = sorted(routes, key=lambda check: check.verdict != FAIL)[:_MOST_PANELS]
    curves = curves[: _MOST_PANELS - bool(routes)]
    if not curves:
        raise ParameterError("The log is too short to show any law, so there is nothing to plot.")
    figure = new_panels(len(curves) + bool(routes), 3 if len(curves) > 3 else 2)
    for panel, curve in zip(figure.axes, curves):
        panel.step(curve.times, curve.observed, where="post", linewidth=2.2, label="observed")
        panel.plot(curve.times, curve.declared, linestyle="--", label="declared")
        panel.set(title=plain(curve.title), xlabel="time", ylabel="share that is longer")
        panel.set(xlim=(0, curve.times[-1] or 1), ylim=(-0.02, 1.02))
    figure.axes[0].legend(frameon=False)
    if routes:
        panel = figure.axes[-1]
        for row, check in enumerate(routes):
            assert check.interval and check.declared is not None and check.estimate is not None
            ends = [end - check.declared for end in check.interval]
            panel.plot(ends, [row, row], color=COLORS[0])
            panel.plot(check.estimate - check.declared, row, "o", color=COLORS[0])
        panel.locator_params(axis="x", nbins=4)
        panel.axvline(0, color=COLORS[1], linestyle="--")
        panel.set_yticks(range(len(routes)), [wrapped(check.subject, 20) for check in routes])
        panel.set(title="routing", xlabel="observed less declared", ylim=(len(routes) - 0.5, -0.5))
    figure.suptitle(f"{result.verdict.upper()}: {plain(result.model)}")
    return figure
