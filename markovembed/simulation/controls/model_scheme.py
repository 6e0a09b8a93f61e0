"""Controls Ph - h for any model. Ph is exact: the step is replayed over all its paths."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from markovembed.errors import AccuracyError, ModelError, ParameterError, TooLargeError
from markovembed.jit.compiler import compiled
from markovembed.modeling.point import Point
from markovembed.modeling.state_table import StateTable
from markovembed.modeling.walk import Walk
from markovembed.simulation.always_zero import always_zero
from markovembed.simulation.controls.functions import (
    Polynomials,
    Truncation,
    UserFunction,
    far_states,
)
from markovembed.simulation.controls.path import ControlledPath
from markovembed.simulation.controls.scheme import (
    MAX_CONTROLS,
    STEPS_PER_CONTROL,
    Scheme,
    with_slopes,
)
from markovembed.simulation.path import Path
from markovembed.simulation.steps.path import StepPath
from markovembed.support import progress
from markovembed.support.notices import Kind, Notice

DEFAULT_TRUNCATION = 2000
_FEW_CUBICS = 60
_CACHE_NUMBERS = 2**24
_TRACED_NUMBERS = 2**21


class ModelScheme(Scheme):
    """Controls from a user's functions, polynomials and a truncation's Poisson solutions.

    `degree=None` is 3 if the cubics are few, and otherwise 2. `truncation=None` takes a small one
    if the model has one.
    """

    def __init__(
        self,
        point: Point,
        estimator: str,
        *,
        title: str,
        functions: Sequence[Callable[..., Any]],
        degree: int | None,
        truncation: int | None,
        steps: float,
    ) -> None:
        self.point, self.estimator, self.steps = point, estimator, steps
        self.title, self.exact = title, always_zero(point.model.network, point.values)
        self.names, self.rate = point.model.measure_names, point.rate
        measures = len(point.model.measures)
        self._probes: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._families: list[Any] = [UserFunction(point, h, i) for i, h in enumerate(functions)]
        room = min(MAX_CONTROLS - measures, steps / STEPS_PER_CONTROL)
        if degree is None:
            degree = 3 if math.comb(point.layout.width + 3, 3) <= min(room, _FEW_CUBICS) else 2
        if degree:
            self._families.append(polynomials := Polynomials(point, degree, room))
            if not polynomials.complete:
                text = (
                    f"The state has too many polynomials of degree {degree} to fit, so the "
                    "controls take powers of its parts and leave out their products."
                )
                self.warnings += (Notice(text, Kind.TOO_LARGE),)
        self._truncation = Truncation(point, truncation) if truncation else None
        if truncation is None:
            self._truncation = _small_truncation(point)
        if self._truncation:
            self._families.append(self._truncation)
            if self._truncation.whole and self._truncation.closed_classes > 1:
                text = (
                    "The chain has several closed classes, and a run sees only the one it enters."
                )
                remedy = "Use many replications, or solve the model."
                self.warnings += (Notice(text, Kind.ABSORBED, remedy),)
        self.labels = tuple(label for family in self._families for label in family.labels)
        if len(self.labels) > MAX_CONTROLS:
            raise TooLargeError(
                f"{self.title} would have {len(self.labels):,} controls, and the limit is "
                f"{MAX_CONTROLS}. Give a few functions of the state as controls instead."
            )
        if estimator != "standard" and not self.labels:
            raise ParameterError("controls, degree and truncation leave no control to combine.")
        self.prior = np.zeros((len(self.labels), measures))
        if self._truncation:
            self.prior[-measures:] = np.eye(measures)
        self.columns = point.layout.width + measures + len(self.labels)
        self.chunk = min(2**16, max(256, _TRACED_NUMBERS // self.columns)) if self.labels else 2**24

    def path(self, seed: int = 0) -> Path:
        steps = StepPath(self.point, seed, self.steps)
        return _ModelPath(self, steps) if self.controls else steps

    def shown(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, measures = self.point, self.point.model.measures

        def derive(means: np.ndarray) -> Iterable[float]:
            return point.derive(dict(zip(measures, (means * point.scales).tolist()))).values()

        if point.model.derived:
            values, slopes = with_slopes(derive, means)
        else:
            values, slopes = np.array([*derive(means)]), np.zeros((len(self.names), len(means)))
        for k, name in enumerate(measures):
            if name in self.names:
                slopes[self.names.index(name), k] = point.scales[k]
        return values, slopes

    def functions(self, states: np.ndarray) -> np.ndarray:
        columns = [family(states) for family in self._families]
        return np.hstack([np.empty((len(states), 0)), *columns])

    def expectations(self, states: np.ndarray) -> np.ndarray:
        """Return a row for each of some distinct states: the mean rewards, then the drifts."""
        measures = self.prior.shape[1]
        rows = np.empty((len(states), measures + len(self.labels)))
        walk = Walk(self.point, states, spread=False)
        with progress.task("Working out controls", len(states)) as report:
            for paths in walk:
                count = len(paths.offsets) - 1
                sources = np.arange(paths.first, paths.first + count)
                needed, places = np.unique(np.r_[sources, paths.target], return_inverse=True)
                values = np.ascontiguousarray(self.functions(walk.states[needed]))
                chances = np.ascontiguousarray(paths.probability)
                rows[paths.rows, :measures] = paths.mean_rewards
                rows[paths.rows, measures:] = _drifts(values, places, paths.offsets, chances)
                report(count)
        if not (np.abs(rows) < 1e100).all():
            raise ModelError(f"The controls of {self.title} overflow. Use a lower degree.")
        return rows

    def probes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._probes is None:
            box = self._truncation or _small_truncation(self.point)
            states = box.states if box else np.array([self.point.layout.initial])
            chances = box.law if box else np.ones(1)
            if not (box and box.whole):
                far = far_states(self.point, states)
                states = np.vstack([states, far])
                chances = np.r_[chances, np.full(len(far), box.mass_at_cut if box else 1.0)]
            responses, controls = np.hsplit(self.expectations(states), [self.prior.shape[1]])
            self._probes = responses, controls, chances
        return self._probes

    def known_stable(self) -> bool:
        return self.point.model.stable is not None or bool(
            self._truncation and self._truncation.whole
        )


def _small_truncation(point: Point) -> Truncation | None:
    with suppress(TooLargeError, AccuracyError):
        return Truncation(point, DEFAULT_TRUNCATION)
    return None


@compiled(allocates=True)
def _drifts(
    values: np.ndarray, places: np.ndarray, offsets: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Return Ph - h at each source. `places` has the rows of the sources, then of the targets."""
    sources, columns = len(offsets) - 1, values.shape[1]
    drifts, sizes = np.zeros((sources, columns)), np.empty(columns)
    for source in range(sources):
        sizes[:] = 0.0
        for path in range(offsets[source], offsets[source + 1]):
            for j in range(columns):
                change = values[places[sources + path], j] - values[places[source], j]
                drifts[source, j] += chances[path] * change
                sizes[j] += chances[path] * abs(change)
        # Rounding noise has no mean of 0, so it must not pass for a control.
        for j in range(columns):
            if abs(drifts[source, j]) < 1e-14 * sizes[j]:
                drifts[source, j] = 0.0
    return drifts


class _ModelPath(ControlledPath):
    scheme: ModelScheme

    def __init__(self, scheme: ModelScheme, steps: StepPath) -> None:
        self.scheme, self._steps = scheme, steps
        self.finish()

    def __reduce__(self) -> tuple[Any, ...]:
        return _ModelPath, (self.scheme, self._steps)

    def fork(self, seed: int) -> "_ModelPath":
        return _ModelPath(self.scheme, self._steps.fork(seed))

    def finish(self) -> None:
        self._table = StateTable(self.scheme.point.layout.width)
        self._rows = np.empty((0, sum(self.scheme.prior.shape)))

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        scheme, edges = self.scheme, np.r_[0, np.cumsum(lengths)]
        states, rewards = self._steps.trace(int(edges[-1]))
        if self._table.size * scheme.columns > _CACHE_NUMBERS:
            self.finish()
        known, numbers = self._table.size, self._table.add(states)
        if (size := self._table.size) > len(self._rows):
            self._rows = np.resize(self._rows, (2 * size, self._rows.shape[1]))
        if size > known:
            self._rows[known:size] = scheme.expectations(self._table.states[known:])
        visits = sparse.csr_array((np.ones(len(numbers)), numbers, edges), (len(lengths), size))
        ends = scheme.functions(np.vstack([states[edges[:-1]], self._steps.state]))
        plain = np.add.reduceat(rewards, edges[:-1])
        return np.hstack([plain, visits @ self._rows[:size], np.diff(ends, axis=0)])
