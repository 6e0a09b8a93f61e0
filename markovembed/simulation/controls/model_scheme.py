"""Controls Ph - h for any model. Ph is exact: the step is replayed over all its paths."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import sparse

from markovembed.errors import AccuracyError, ModelError, ParameterError, TooLargeError
from markovembed.jit.compiler import compiled
from markovembed.modeling.point import Point
from markovembed.modeling.state_table import StateTable
from markovembed.modeling.walk import Walk
from markovembed.simulation.controls.blocks import Blocks
from markovembed.simulation.controls.functions import (
    Polynomials,
    Truncation,
    UserFunction,
    far_states,
)
from markovembed.simulation.controls.path import ControlledPath
from markovembed.simulation.controls.point_scheme import PointScheme
from markovembed.simulation.controls.scheme import (
    MAX_CONTROLS,
    STEPS_PER_CONTROL,
)
from markovembed.simulation.controls.selection import Family
from markovembed.simulation.controls.shapes import Products, Shapes
from markovembed.simulation.controls.survey import Survey
from markovembed.simulation.path import Path, Report
from markovembed.simulation.steps.path import StepPath
from markovembed.support import progress
from markovembed.support.notices import Kind, Notice
from markovembed.support.seeds import derive_seed

DEFAULT_TRUNCATION = 2000
OWN, POLYNOMIAL, BOUNDARY, TRUNCATION = "own", "polynomial", "boundary", "truncation"
_FEW_CUBICS = 60
_STEPS_AUDITED = 512  # at a time, in Python
_MOST_TRUNCATED_PATHS = 100_000
_CACHE_NUMBERS = 2**24
_TRACED_NUMBERS = 2**21


class ModelScheme(PointScheme):
    """The drifts of some families of functions, each of which has `labels` and maps states."""

    def __init__(
        self, point: Point, estimator: str, steps: float, families: Mapping[str, Sequence[Any]]
    ) -> None:
        super().__init__(point, estimator, steps)
        self._all = {name: own for name, own in families.items() if any(f.labels for f in own)}
        self._truncation: Truncation | None = self._all.get(TRUNCATION, [None])[0]
        self._keep(self._all, 1)
        self.rewards = not self.is_whole  # which has seen all that can happen
        if not all(getattr(each, "complete", True) for each in self._functions):
            degree = self._all[POLYNOMIAL][0].degree
            text = (
                f"The state has too many polynomials of degree {degree} to fit, so the "
                "controls take powers of its parts and leave out their products."
            )
            self.warnings += (Notice(text, Kind.TOO_LARGE),)
        if self._truncation and self.is_whole and self._truncation.closed_classes > 1:
            text = "The chain has several closed classes, and a run sees only the one it enters."
            remedy = "Use many replications, or solve the model."
            self.warnings += (Notice(text, Kind.ABSORBED, remedy),)

    @classmethod
    def of(
        cls,
        point: Point,
        estimator: str,
        steps: float,
        functions: Sequence[Callable[..., Any]] = (),
        degree: int | None = None,
        truncation: int | None = None,
    ) -> "ModelScheme":
        """Take a user's functions, polynomials and a truncation's Poisson solutions.

        `degree=None` is 3 if the cubics are few, and otherwise 2. `truncation=None` takes a small
        one if the model has one.
        """
        room = min(MAX_CONTROLS - len(point.model.measures), steps / STEPS_PER_CONTROL)
        degree = _usual_degree(point.layout.width, room) if degree is None else degree
        box = Truncation(point, truncation) if truncation else None
        box = _small_truncation(point) if truncation is None else box
        families: dict[str, list[Any]] = {
            OWN: [UserFunction(point, h, i) for i, h in enumerate(functions)],
            POLYNOMIAL: [Polynomials(point, degree, room)] if degree else [],
            TRUNCATION: [box] if box else [],
        }
        scheme = cls(point, estimator, steps, families)
        if scheme.controls > MAX_CONTROLS:
            raise TooLargeError(
                f"{scheme.title} would have {scheme.controls:,} controls, and the limit is "
                f"{MAX_CONTROLS}. Give a few functions of the state as controls instead."
            )
        if not scheme.controls:
            raise ParameterError("controls, degree and truncation leave no control to combine.")
        return scheme

    @classmethod
    def fitted(
        cls, survey: Survey, steps: float, room: int, names: Collection[str]
    ) -> "ModelScheme":
        """Take about `room` functions that suit what a survey saw, for the named measures."""
        point = survey.point
        rewards = PointScheme(point, "combined", steps).behind(names)
        most = min(DEFAULT_TRUNCATION, int(_MOST_TRUNCATED_PATHS / survey.paths))
        box = _small_truncation(point, most, rewards)
        families: dict[str, list[Any]] = {}
        if not (box and box.whole):
            levels = min(point.layout.width, int(math.sqrt(room)))
            edges = (room - levels * (levels + 3) // 2) // (levels + 1)
            shapes = Shapes(survey, levels, edges)
            degrees = range(1, 1 + _usual_degree(len(shapes.levels), room / 4))
            powers = [t for n in degrees for t in combinations_with_replacement(shapes.levels, n)]
            near_edges = [(edge, k) for edge in shapes.edges for k in (0, *shapes.levels)]
            families = {
                POLYNOMIAL: [Products(shapes, powers)],
                BOUNDARY: [Products(shapes, near_edges)],
            }
        scheme = cls(point, "combined", steps, {**families, TRUNCATION: [box] if box else []})
        scheme.blended = rewards
        return scheme.costed(survey)

    def costed(self, survey: Survey) -> Self:
        """Count this scheme's costs from a survey of its model, and return it."""
        self.survey, self.plain_cost = survey, survey.plain_cost
        states = len(self._truncation.states) if self._truncation else DEFAULT_TRUNCATION
        self.setup = 2e7 + states * (10_000 + 4 * self._replay_cost)
        return self

    @property
    def is_whole(self) -> bool:
        """Whether the truncation holds the whole chain, so that nothing is left to chance."""
        return bool(self._truncation and self._truncation.whole)

    @property
    def _replay_cost(self) -> float:
        return 200 + self.survey.paths * (100 + 2 * self.survey.step_cost)

    def _share_of_steps(self, every: int) -> float:
        """Return the share of steps at which a new state is replayed."""
        return self.survey.distinct(self.steps / every) / self.steps

    def families(self, every: int) -> list[Family]:
        each = 1 / every + 4 * self.survey.paths * self._share_of_steps(every)
        return [Family(name, own, each * len(own)) for name, own in self._columns.items()]

    def overhead(self, every: int) -> float:
        each = 40 + 80 * (every > 1) + 4 * self.point.layout.width + 2 * self.prior.shape[1]
        return each / every + self._replay_cost * self._share_of_steps(every)

    def keeping(self, families: Collection[str], every: int) -> Self:
        kept = copy.copy(self)
        kept._keep(families, every)
        return kept

    def _keep(self, families: Collection[str], every: int) -> None:
        self.every, self.labels = every, ()
        self._functions, self._columns = list[Any](), dict[str, range]()
        self._probes: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        for name, own in self._all.items():
            if name in families:
                first = len(self.labels)
                self._functions += own
                self.labels += tuple(label for each in own for label in each.labels)
                self._columns[name] = range(first, len(self.labels))
        self.may_miss_jumps = every > 1 and not self.is_whole
        measures = len(self.point.model.measures)
        self.prior = np.zeros((len(self.labels), measures))
        if self._truncation and TRUNCATION in families:
            self.prior[self._columns[TRUNCATION], self._truncation.rewards] = 1
        self.columns = self.point.layout.width + measures + len(self.labels)
        self.chunk = every * min(2**16, max(256, _TRACED_NUMBERS // self.columns))

    def path(self, seed: int = 0) -> Path:
        return _ModelPath(self, StepPath(self.point, seed, self.steps))

    def functions(self, states: np.ndarray) -> np.ndarray:
        columns = [family(states) for family in self._functions]
        return np.hstack([np.empty((len(states), 0)), *columns])

    def expectations(self, states: np.ndarray, walk: Walk | None = None) -> np.ndarray:
        """Return a row for each of some distinct states: the mean rewards, then the drifts."""
        measures = self.prior.shape[1]
        rows = np.empty((len(states), measures + len(self.labels)))
        walk = (walk or Walk(self.point, [])).restart(states)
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
        return super().known_stable() or self.is_whole


def _usual_degree(width: int, room: float) -> int:
    return 3 if math.comb(width + 3, 3) <= min(room, _FEW_CUBICS) else 2


def _small_truncation(
    point: Point, most: int = DEFAULT_TRUNCATION, rewards: Sequence[int] | None = None
) -> Truncation | None:
    with suppress(TooLargeError, AccuracyError):
        return Truncation(point, most, rewards)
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
        self._walk: Walk | None = None
        self._table = StateTable(self.scheme.point.layout.width)
        self._rows = np.empty((0, sum(self.scheme.prior.shape)))

    def skip(self, steps: int, report: Report) -> None:
        for done in range(0, steps, self.scheme.chunk):  # with the kernel that the run will need
            size = min(self.scheme.chunk, steps - done)
            if self.scheme.every == 1:
                self._steps.trace(size)
            else:
                self._steps.sample(np.arange(0, size, _STEPS_AUDITED), np.array([size]))
            report(size)

    def _take(self, lengths: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, ...]:
        """Return a state from each block, each batch's rewards, and the states between batches."""
        steps, ends, start = self._steps, np.cumsum(lengths), self._steps.state.copy()
        if self.scheme.every == 1:
            states, rewards = steps.trace(int(ends[-1]))
            between = np.vstack([states[ends - lengths], steps.state])
            return states, np.add.reduceat(rewards, ends - lengths), between
        # A step at a fixed place in each block could keep in time with a cycle of the model.
        random = np.random.default_rng(derive_seed(steps.seed, "blocks", steps.steps))
        picks = (
            np.cumsum(blocks.sizes)
            - 1
            - (random.random(len(blocks.sizes)) * blocks.sizes).astype(int)
        )
        states, rewards = steps.sample(np.concatenate([picks, ends]), ends)
        return states[: len(picks)], rewards, np.vstack([start, states[len(picks) :]])

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        scheme, blocks = self.scheme, Blocks.of(lengths, self.scheme.every)
        states, plain, between = self._take(lengths, blocks)
        if self._table.size * scheme.columns > _CACHE_NUMBERS:
            self.finish()
        known, numbers = self._table.size, self._table.add(states)
        if (size := self._table.size) > len(self._rows):
            self._rows = np.resize(self._rows, (2 * size, self._rows.shape[1]))
        if size > known:
            self._walk = self._walk or Walk(scheme.point, [])
            self._rows[known:size] = scheme.expectations(self._table.states[known:], self._walk)
        visits = sparse.csr_array((1.0 * blocks.sizes, numbers, blocks.edges), (len(lengths), size))
        changes = np.diff(scheme.functions(between), axis=0)
        return np.hstack([plain, visits @ self._rows[:size], changes])
