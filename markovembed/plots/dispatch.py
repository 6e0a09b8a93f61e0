"""One function that draws any result."""

import functools
from typing import Any

from matplotlib.figure import Figure

from markovembed.errors import ParameterError
from markovembed.plots import (
    convergence,
    distributions,
    estimators,
    fit,
    fluid,
    gradients,
    logs,
    over_time,
    paths,
    sweep,
    theorem,
    tuning,
    versus,
)
from markovembed.plots.style import save_figure, use_installed_fonts
from markovembed.studies.sweep_result import Sweep
from markovembed.support.atomic import PathLike


@functools.singledispatch
def _draw(result: Any) -> Figure:
    raise ParameterError(f"There is no plot of a {type(result).__name__}. Plot a sweep.")


# Each is registered for the class that its argument is annotated with.
for _function in (
    convergence.plot_convergence,
    convergence.plot_optimizers,
    distributions.plot_chain,
    distributions.plot_distribution,
    distributions.plot_solution,
    estimators.plot_estimators,
    fit.plot_fit,
    fluid.plot_fluid,
    gradients.plot_gradients,
    logs.plot_log,
    over_time.plot_over_time,
    paths.plot_sample_path,
    sweep.plot_sweep,
    theorem.plot_interpolations,
    theorem.plot_theorem,
    tuning.plot_tuning,
    versus.plot_versus,
):
    _draw.register(_function)


def plot(result: Any, path: PathLike | None = None, *, kind: str | None = None) -> Figure:
    """Draw a result, and save the figure if a path is given.

    It draws solutions, distributions, chains, sweeps, studies, optimisations, tunings, theorem
    checks, network analyses, gradient estimates, designs compared and sample paths. For a sweep,
    `kind` is "curve", "contour" or "surface".

    >>> import markovembed as me
    >>> figure = me.plot(me.sweep(me.load_model("geo-geo"), vary={"C": "1:3:0.5"}))
    >>> [panel.get_ylabel() for panel in figure.axes]
    ['blocking', 'jobs', 'throughput']
    """
    if kind is not None and not isinstance(result, Sweep):
        raise ParameterError("Only the plot of a sweep has a kind.")
    figure = _draw(result) if kind is None else sweep.plot_sweep(result, kind)
    use_installed_fonts(figure)
    if path is not None:
        save_figure(figure, path)
    return figure
