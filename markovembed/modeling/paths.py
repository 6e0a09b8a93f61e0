"""A block of paths: as the step gives it, and as it is weighted at a point."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.modeling.own_rates import events_of, uniformised
from markovembed.modeling.picks import Picks
from markovembed.modeling.point import Point
from markovembed.modeling.workspace import Derivatives
from markovembed.support.lazy import cached_property

Floats = NDArray[np.float64]

LEAST_CHANCE = 5e-324


@dataclass(frozen=True)
class Branches:
    """The paths from consecutive states, without the weights of the integer parameters.

    The paths from one source to one target make a *move*. Each chance and each reward is followed
    by its slopes in the reals.
    """

    first: int
    offsets: NDArray[np.int64]  # where each source's paths begin, and where the last ones end
    move_offsets: NDArray[np.int64]  # the same for its moves
    landing: NDArray[np.int32]  # the target of each move
    move: NDArray[np.int32]  # this and the rest have a row for each path
    weights: Floats
    picks: NDArray[np.uint16]
    amounts: NDArray[Any]
    cut: NDArray[np.int64]

    @property
    def by_path(self) -> tuple[NDArray[Any], ...]:
        return self.move, self.weights, self.picks, self.amounts, self.cut


@dataclass(frozen=True)
class Paths:
    """The paths from consecutive states, in order of their source.

    `slopes[path, direction]` are the derivatives of the probability, and
    `reward_slopes[path, measure, real]` those of the rewards. Bit i of `cut` is set where the i-th
    integer of the state was truncated; bit 62 also stands for all later ones.
    """

    branches: Branches
    probability: Floats
    slopes: Floats
    rewards: Floats
    reward_slopes: Floats

    @property
    def first(self) -> int:
        return self.branches.first

    @property
    def offsets(self) -> NDArray[np.int64]:
        """Where each source's paths begin, and where the last ones end."""
        return self.branches.offsets

    @property
    def cut(self) -> NDArray[np.int64]:
        return self.branches.cut

    @property
    def rows(self) -> slice:
        """The source states."""
        return slice(self.first, self.first + len(self.offsets) - 1)

    @cached_property
    def source(self) -> NDArray[np.int64]:
        return np.arange(self.rows.start, self.rows.stop).repeat(np.diff(self.offsets))

    @cached_property
    def target(self) -> NDArray[np.int32]:
        return self.branches.landing.take(self.branches.move)

    @cached_property
    def move_chances(self) -> Floats:
        """The probability of each move."""
        moves = len(self.branches.landing)
        return np.bincount(self.branches.move, self.probability, moves)  # type: ignore[return-value]

    @cached_property
    def mean_rewards(self) -> Floats:
        """The expected rewards of a step from each source."""
        return self.sum_by_source(self.probability[:, None] * self.rewards)

    def sum_by_source(self, amounts: Floats) -> Floats:
        """Add up, for each source, an amount given for each path."""
        return np.add.reduceat(amounts, self.offsets[:-1], axis=0)

    def uniformised(self, point: Point) -> "Paths":
        """Return paths that were run at the rate UNBOUNDED as they are at the point's own."""
        return replace(self, **uniformised(self, events_of(self), point))


class Weighing:
    """Turns branches into the paths of one point.

    Branches that were coded `within` wider picks lose the paths that the point cannot take.
    """

    def __init__(self, point: Point, derivatives: Derivatives, within: Picks | None = None):
        self.picks = Picks(point.laws, derivatives.integers)
        self._tables = self.picks.tables(within)
        self._is_narrower = within is not None and within.options != self.picks.options
        self._reals, self._directions = len(derivatives.reals), len(derivatives.directions(point))

    def __call__(self, branches: Branches) -> Paths:
        if self._is_narrower:
            branches = self.possible(branches)
        amounts = branches.amounts.reshape(len(branches.move), -1, 1 + self._reals)
        probability, slopes = branches.weights[:, 0], branches.weights[:, 1:]
        if self._tables:
            probability, slopes = self._weighted(branches)
        if missing := self._directions - slopes.shape[1]:
            slopes = np.hstack([slopes, np.zeros((len(slopes), missing))])
        return Paths(branches, probability, slopes, amounts[:, :, 0], amounts[:, :, 1:])

    def _weighted(self, branches: Branches) -> tuple[Floats, Floats]:
        parts = (table.take(codes, axis=0) for table, codes in zip(self._tables, branches.picks.T))
        picked = next(parts)
        for part in parts:
            more = picked[:, :1] * part[:, 1:]
            picked *= part[:, :1]
            picked[:, 1:] += more
        chance, weight = branches.weights[:, :1], picked[:, :1]
        probability = chance[:, 0] * weight[:, 0]
        if not probability.min() > 0:  # a path that can be taken must not be lost to underflow
            probability[(probability == 0) & (chance[:, 0] > 0) & (weight[:, 0] > 0)] = LEAST_CHANCE
        slopes = chance * picked[:, 1:]
        if self._reals:
            slopes = np.hstack([branches.weights[:, 1:] * weight, slopes])
        return probability, slopes

    def possible(self, branches: Branches) -> Branches:
        """Return the paths that the point can take. Their moves keep their numbers."""
        kept = np.ones(len(branches.move), dtype=bool)
        for table, codes in zip(self._tables, branches.picks.T):
            kept &= table.any(axis=1).take(codes)
        paths = kept.nonzero()[0]
        offsets = paths.searchsorted(branches.offsets)
        rows = (array[paths] for array in branches.by_path)
        return Branches(branches.first, offsets, branches.move_offsets, branches.landing, *rows)
