"""Families of functions h of the state, for any model. Each maps rows of states to columns."""

import inspect
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from markovembed.embedding.domain import LARGEST_INTEGER
from markovembed.errors import ModelError, ParameterError, TooLargeError
from markovembed.exact.space import StateSpace, explore
from markovembed.modeling.point import Point, Values
from markovembed.modeling.search import outermost, search
from markovembed.modeling.state_table import StateTable
from markovembed.modeling.walk import TooManyStates, Walk
from markovembed.simulation.controls.scheme import MAX_CONTROLS
from markovembed.simulation.controls.shapes import padded, products

_FAR_ROUNDS = 300
_FAR_STATES = 2000


class Polynomials:
    """The monomials of the state up to a degree; without products of parts if `room` is short."""

    def __init__(self, point: Point, degree: int, room: float) -> None:
        width, names = point.layout.width, point.layout.names
        self.complete = width == 1 or degree == 1 or math.comb(width + degree, degree) - 1 <= room
        powers = range(1, degree + 1)
        if self.complete:
            by_power = (itertools.combinations_with_replacement(range(width), n) for n in powers)
            self._terms = list(itertools.chain.from_iterable(by_power))
        else:
            self._terms = [(part,) * power for power in powers for part in range(width)]
        self.labels = [
            "·".join(names[part] + f"^{n}" * (n > 1) for part, n in Counter(term).items())
            for term in self._terms
        ]
        self.degree, self._factors = degree, padded([[k + 1 for k in t] for t in self._terms])

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return products(np.column_stack([np.ones(len(states)), states]), self._factors)


class UserFunction:
    """A user's `h(s)` or `h(s, x)`, which returns a number or a list of numbers."""

    def __init__(self, point: Point, function: Callable[..., Any], position: int) -> None:
        self._point, self._function = point, function
        name = getattr(function, "__name__", "")
        self._name = name if name.isidentifier() else f"h{position + 1}"
        self._takes_parameters = not self._accepts(1)
        if not (self._accepts(1) or self._accepts(2)):
            raise ParameterError(f"The control {self._name} must take (s) or (s, x).")
        count = len(self._at(np.array(point.layout.initial)))
        self.labels = [self._name + f"[{i}]" * (count > 1) for i in range(count)]

    def _accepts(self, count: int) -> bool:
        try:
            inspect.signature(self._function).bind(*range(count))
        except (TypeError, ValueError):
            return False
        return True

    def _at(self, state: np.ndarray) -> list[float]:
        point = self._point
        parts = point.layout.unpack(state).items()
        s = Values({name: np.array(v) if isinstance(v, list) else v for name, v in parts})
        arguments = (s, Values(point.values))[: 1 + self._takes_parameters]
        result = point.call(f"control {self._name}", self._function, *arguments)
        try:
            values = [float(v) for v in (result if np.ndim(result) else [result])]
        except (TypeError, ValueError, OverflowError):
            values = []
        expected = len(getattr(self, "labels", values))
        if not values or len(values) != expected or not all(abs(v) < 1e100 for v in values):
            raise ModelError(
                f"The control {self._name} returns {result!r:.60} in the state "
                f"{point.layout.describe(state)}. It must return a finite number, or a list of "
                "them that keeps its length."
            )
        return values

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return np.array([self._at(state) for state in states])


class Truncation:
    """The Poisson solutions of the model cut to the widest box of at most `most` states.

    Beyond the box, a solution goes on from the nearest face as the quadratic that fits it best.
    Given `rewards`, it solves only for those of them that are earned in the box.
    """

    def __init__(self, point: Point, most: int, rewards: Sequence[int] | None = None) -> None:
        self._space = space = _widest_box(point, most)
        self.states, self.whole = space.states, space.cuts is None
        chain = space.chain
        self.law, self.closed_classes = chain.limit(space.start), len(chain.closed_classes)
        self._limits = LARGEST_INTEGER if space.limits is None else space.limits
        at_cut = (np.abs(self.states) >= self._limits).any(axis=1)
        self.mass_at_cut = float(self.law[at_cut].sum())
        self.rewards = list(range(len(point.model.measures)))
        if rewards is not None:
            self.rewards = [k for k in rewards if space.rewards[:, k].any()] or [*rewards][:1]
        self.labels = [f"poisson[{point.model.measures[k]}]" for k in self.rewards]
        solutions = chain.poisson(space.rewards[:, self.rewards])[1]
        self._trend = Polynomials(point, 0 if self.whole else 2, MAX_CONTROLS)
        design = np.column_stack([np.ones(len(solutions)), self._trend(self.states)])
        root = np.sqrt(self.law)[:, None]
        self._slopes = np.linalg.lstsq(root * design, root * solutions)[0]
        rest = solutions - design @ self._slopes
        self._rest = np.vstack([rest, np.zeros(rest.shape[1])])  # the last is for unknown states

    def __call__(self, states: np.ndarray) -> np.ndarray:
        nearest = self._space.index(np.clip(states, -self._limits, self._limits))
        return self._rest[nearest] + self._trend(states) @ self._slopes[1:]


def far_states(point: Point, known: np.ndarray) -> np.ndarray:
    """Return states beyond those known, found by pushing each integer outwards, step by step.

    They show the limits, such as a full buffer, that a run may never reach.
    """
    table = StateTable(point.layout.width)
    table.add(known)
    blocks = search(Walk(point, []), known, outermost, math.inf)
    for states, _ in itertools.islice(blocks, _FAR_ROUNDS):
        table.add(states)
        if table.size - len(known) > _FAR_STATES:
            break
    return table.states[len(known) :].astype(np.int64)


def _widest_box(point: Point, most: int) -> StateSpace:
    """Double the limit on every integer of the state, and then bisect, while the states fit."""
    best, fits, overflows = None, 0, math.inf
    while overflows - fits > max(1, fits // 8):
        limit = max(1, 4 * fits) if overflows == math.inf else int(fits + overflows) // 2
        limits = np.maximum(min(limit, LARGEST_INTEGER), np.abs(point.layout.initial))
        try:
            best, fits = explore(point, limits, max_states=most), limit
        except TooManyStates:
            overflows = limit
        if best and (best.cuts is None or fits >= LARGEST_INTEGER):
            break
    if best is None:
        raise TooLargeError(
            f"Even the smallest truncation of {point} has more than {most:,} states. "
            "Raise truncation, or use degree or controls."
        )
    return best
