"""The real error of an estimator beside that of a plain run, for equal length and equal time."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from markovembed.simulation.estimates import Estimate

COLUMNS = ["per step", "time", "at equal time", "coverage", "seconds"]
METHOD = (
    "Per step is the plain run's mean square error over the controlled run's. Time is the elapsed "
    "time of a whole controlled call over that of a plain one, with the pilot, the set-up and the "
    "fit, but not compiling. Seconds are those of a controlled call."
)


class Comparison(NamedTuple):
    """The figures under `COLUMNS`."""

    reduction: float
    time: float
    gain: float
    coverage: float
    seconds: float

    def cells(self) -> list[Any]:
        """Round the figures to the two digits that they deserve."""
        return [float(f"{figure:.2g}") for figure in self]


def compare(
    plain: Callable[[int], Estimate],
    controlled: Callable[[int], Estimate],
    truth: float | None,
    replications: int,
) -> Comparison:
    """Call both in turn with each seed. The controlled mean stands in for no `truth`."""
    runs, estimates, seconds = (plain, controlled), ([], []), ([], [])
    for run in runs:
        run(replications)  # which compiles
    for seed in range(replications):
        for run, own, spent in zip(runs, estimates, seconds):
            start = time.perf_counter()
            own.append(run(seed))
            spent.append(time.perf_counter() - start)
    values = np.array([[estimate.value for estimate in own] for own in estimates])
    centre = float(values[1].mean()) if truth is None else truth
    errors = ((values - centre) ** 2).sum(axis=1) / [replications, replications - (truth is None)]
    reduction = errors[0] / errors[1] if errors[1] > 1e-13 * errors[0] else np.inf
    quick, slow = np.median(seconds, axis=1)
    coverage = np.mean([estimate.covers(centre) for estimate in estimates[1]])
    return Comparison(reduction, slow / quick, reduction * quick / slow, coverage, slow)
