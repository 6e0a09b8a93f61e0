"""What the schemes for any model share: its rewards are the responses."""

from collections.abc import Collection, Iterable

import numpy as np

from markovembed.modeling.point import Point
from markovembed.simulation.always_zero import always_zero
from markovembed.simulation.controls.scheme import Scheme, with_slopes
from markovembed.simulation.controls.survey import Survey
from markovembed.simulation.path import Path
from markovembed.simulation.steps.jumps import JumpPath
from markovembed.simulation.steps.path import StepPath
from markovembed.simulation.steps.simulate import title_of


class PointScheme(Scheme):
    """A plain run of some steps in all. By jumps, the time is one more response, the last."""

    survey: Survey  # if the estimator is to choose

    def __init__(self, point: Point, estimator: str, steps: float, by_jumps: bool = False) -> None:
        self.point, self.estimator, self.steps, self.by_jumps = point, estimator, steps, by_jumps
        self.title, self.exact = title_of(point), always_zero(point.model.network, point.values)
        self.names, self.rate = point.model.measure_names, None if by_jumps else point.rate
        self.labels, self.prior = (), np.zeros((0, len(point.model.measures) + by_jumps))
        self._scales = np.ones(len(point.model.measures)) if by_jumps else point.scales

    def path(self, seed: int = 0) -> Path:
        return (JumpPath if self.by_jumps else StepPath)(self.point, seed, self.steps)

    def shown(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, measures = self.point, self.point.model.measures
        if point.model.derived or self.by_jumps:
            values, slopes = with_slopes(self._derived, means)
        else:
            values, slopes = (
                np.array([*self._derived(means)]),
                np.zeros((len(self.names), len(means))),
            )
        for k, name in enumerate(measures):
            if name in self.names:
                slopes[self.names.index(name), k] = self._scales[k] / self._time(means)
        return values, slopes

    def measures(self, sums: np.ndarray, steps: float) -> dict[str, float]:
        return dict(zip(self.names, map(float, self._derived(sums / steps))))

    def _time(self, means: np.ndarray) -> float:
        return means[-1] if self.by_jumps else 1.0

    def _derived(self, means: np.ndarray) -> Iterable[float]:
        own = means[: len(self._scales)] * self._scales / self._time(means)
        return self.point.derive(dict(zip(self.point.model.measures, own.tolist()))).values()

    def behind(self, names: Collection[str]) -> list[int]:
        """Return the responses on which some measures depend."""
        slopes = self.shown(np.linspace(0.3, 0.4, self.prior.shape[1]) ** 2)[1]
        return np.flatnonzero(slopes[np.isin(self.names, list(names))].any(axis=0)).tolist()

    def functions(self, states: np.ndarray) -> np.ndarray:
        return np.empty((len(states), 0))

    def known_stable(self) -> bool:
        return self.point.model.stable is not None
