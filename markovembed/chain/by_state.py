"""What can be expected from every state of a chain at once, with derivatives.

Values are dual numbers over the states: `value[state]` and `partials[direction, state]`. A partial
is NaN where the value jumps, or where rounding would swamp the derivative.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from markovembed.chain.chain import Chain
from markovembed.chain.evolution import MAX_WORK, poisson_weights
from markovembed.chain.inputs import off_diagonal
from markovembed.chain.solvers import EPSILON
from markovembed.chain.structure import Structure, reachable
from markovembed.errors import TooLargeError
from markovembed.support.dual import Dual
from markovembed.support.lazy import cached_property
from markovembed.support.progress import task

Mask = NDArray[np.bool_]

_TINY = 5e-324
_LOOSEST_SLOPE = 1e-6
_CALL = 5_000  # the cost of one call to SciPy, in operations


def _rows(matrix: sparse.csr_array, kept: Mask) -> sparse.csr_array:
    rows = sparse.csr_array(sparse.diags_array(kept.astype(float)) @ matrix)
    rows.eliminate_zeros()
    return rows


def _fates(matrix: sparse.csr_array, moving: Mask, targets: Mask) -> tuple[Mask, Mask]:
    """Mark the states that can reach the targets through moving ones, and those sure to."""
    backward = _rows(matrix, moving).T.tocsr()
    possible = reachable(backward, np.flatnonzero(targets))
    return possible, ~reachable(backward, np.flatnonzero(~possible))


class ChainByState(Chain):
    """A chain of steps, `rate` of them to a unit of time if time is continuous.

    `changes` are the derivatives of its matrix. Rewards are per step or per unit of time.

    >>> matrix = sparse.csr_array([[0.5, 0.5], [0.0, 1.0]])
    >>> chain = ChainByState.trusted(matrix).with_changes([], None)
    >>> chain.reward_until(chain.constant(1), np.array([False, True])).value
    array([2., 0.])
    """

    rate: float | None
    _changes: Sequence[sparse.csr_array]

    def with_changes(
        self, changes: Sequence[sparse.csr_array], rate: float | None
    ) -> "ChainByState":
        """Set the derivatives, of which the diagonals are not read, and the rate."""
        moves = [off_diagonal(change) for change in changes]
        self._changes = [sparse.csr_array(m - sparse.diags_array(m.sum(axis=1))) for m in moves]
        self.rate = rate
        return self

    def constant(self, values: float | NDArray) -> Dual:
        """Return values that have no slope."""
        return Dual(np.zeros(self.size) + values, np.zeros((len(self._changes), self.size)))

    def _changed(self, values: NDArray, absolute: bool = False) -> NDArray:
        rows = [(abs(change) if absolute else change) @ values for change in self._changes]
        return np.array(rows).reshape(len(rows), self.size)

    @cached_property
    def _opened(self) -> sparse.csr_array | None:
        """The moves of the chains just beside this one, if they have more than it has."""
        own = self.matrix + sparse.eye_array(self.size) if self._changes else self.matrix
        opened = sum((abs(change) for change in self._changes), own)
        return opened if opened.nnz > own.nnz else None

    def _on_leaving(self, inside: Mask, outside: Dual, earned: Dual | None = None) -> Dual:
        """Return the value on leaving a set that is surely left, plus what is earned in it."""
        found = Dual(np.where(inside, 0, outside.value), np.where(inside, 0, outside.partials))
        if not len(states := np.flatnonzero(inside)):
            return found
        passage, earned = self._passage(states), self.constant(0) if earned is None else earned
        found.value[states] = passage.right((self.matrix @ found.value + earned.value)[states])
        if self._changes:
            sources = self._changed(found.value) + found.partials @ self.matrix.T + earned.partials
            rounding = EPSILON * self._changed(np.abs(found.value), absolute=True)
            both = passage.right(np.ascontiguousarray(np.vstack([sources, rounding]).T[states]))
            slopes, errors = np.split(both.T, 2)
            allowed = _LOOSEST_SLOPE * (np.abs(slopes) + np.abs(found.value[states]))
            found.partials[:, states] = np.where(errors <= allowed, slopes, np.nan)
        return found

    def chance_until(self, moving: Mask, targets: Mask, negated: bool = False) -> Dual:
        """Return the chance of reaching the targets through moving states, or of not doing so.

        Neither is found from the other, so a small chance keeps its digits and 0 means never.
        """
        possible, sure = _fates(self.matrix, moving, targets)
        is_smooth = True
        if self._opened is not None:
            may, must = _fates(self._opened, moving, targets)
            is_left = _fates(self.matrix, may & ~must, must | ~may)[1]
            if is_smooth := bool(is_left.all() and sure[must].all()):
                return self._on_leaving(may & ~must, self.constant(~may if negated else must))
        unsure = possible & ~sure
        found = self._on_leaving(unsure, self.constant(~possible if negated else sure))
        found.value[unsure] = found.value[unsure].clip(_TINY, 1)
        return found if is_smooth else found + self._unknown_slope

    @property
    def _unknown_slope(self) -> Dual:
        opens = [(abs(c) + self.matrix).nnz > self.matrix.nnz for c in self._changes]
        return Dual(0.0, np.where(opens, np.nan, 0.0)[:, None])

    def reward_until(self, rewards: Dual, targets: Mask) -> Dual:
        """Return the reward earned before the targets; infinite if they may never be reached."""
        sure = _fates(self.matrix, ~targets, targets)[1]
        found = self._on_leaving(sure & ~targets, self.constant(0), rewards / (self.rate or 1))
        found.value[~sure] = np.inf
        if self._opened is not None:
            sure &= _fates(self._opened, ~targets, targets)[1]
        found.partials[:, ~sure] = np.nan
        return found

    def total_reward(self, rewards: Dual) -> Dual:
        """Return the reward earned for ever; infinite if some closed class that earns is met."""
        structure = self._structure
        earning = np.bincount(structure.class_of, rewards.value[structure.recurrent] != 0) > 0
        silent = np.zeros(self.size, dtype=bool)
        silent[structure.recurrent] = ~earning[structure.class_of]
        found = self.reward_until(rewards, silent)
        found.partials[rewards.partials[:, silent].any(axis=1)] = np.nan
        return found if self._opened is None else found + self._unknown_slope

    def long_run(self, rewards: Dual) -> Dual:
        """Return the long-run average of a reward."""
        structure, law = self._structure, self._laws_within_classes
        earned = [rewards.value]
        if self._changes:
            earned += list(rewards.partials + self._changed(self.poisson(rewards.value)[1]))
        means = self._by_class(law[structure.recurrent]) @ np.transpose(earned)
        gains = np.tile(means[0], (self.size, 1))
        gains[structure.recurrent] = means[structure.class_of]
        found = Dual(gains[:, 0], gains[:, 1:].T)
        if structure.closed_count > 1:
            found = self._on_leaving(np.isin(np.arange(self.size), self.transient), found)
        opened = self._opened
        is_smooth = opened is None or Structure(opened).closed_count == structure.closed_count
        return found if is_smooth else found + self._unknown_slope

    def after_a_step(self, values: Dual) -> Dual:
        """Return the expected value after one step."""
        slopes = values.partials @ self.matrix.T + self._changed(values.value)
        return Dual(self.matrix @ values.value, slopes)

    def after_a_jump(self, values: Dual, outflow: Dual) -> Dual:
        """Return the expected value after the next event, given rates that count self-loops too."""
        moves, rate = off_diagonal(self.matrix), self.rate or 1
        steps = Dual(np.where(outflow.value > 0, outflow.value / rate, 1), outflow.partials / rate)
        leaving = Dual(moves.sum(axis=1), self.constant(0).partials)
        arriving = Dual(moves @ values.value, self._changed(values.value))
        staying = steps - leaving  # the changes' diagonals hold the slope of what leaves
        staying.value[staying.value < 100 * EPSILON * steps.value] = 0
        found = (arriving + staying * values) / steps
        is_stuck = outflow.value == 0
        found.partials[is_stuck & (outflow.partials != 0)] = np.nan
        return found

    def over_time(self, values: Dual, time: Dual, moving: Mask) -> tuple[Dual, Dual]:
        """Return the expected value at a time, and its sum or integral up to then.

        The chain stops in any state that is not moving.
        """
        if self.rate is None:
            step, speed = _rows(self.matrix, moving) + sparse.diags_array(1.0 * ~moving), 1.0
        else:
            moves = self.rate * _rows(off_diagonal(self.matrix), moving)
            outflow = moves.sum(axis=1)
            speed = 1.02 * float(outflow.max()) or 1 / (time.value or 1)
            step = moves / speed + sparse.diags_array(1 - outflow / speed)
        scale = (self.rate or 1) / speed
        changes = [scale * _rows(change, moving) for change in self._changes]
        at, summed = _stepped(
            sparse.csr_array(step), changes, values, speed * time.value, self.rate
        )
        if self.rate is None:
            return at, summed
        summed, rise = summed / speed, moves @ at.value - outflow * at.value
        summed.partials = summed.partials + time.partials * at.value
        at.partials = at.partials + time.partials * rise
        if time.value and values.value.min() >= 0 and not at.value.all():  # it may have underflowed
            possible = _fates(self.matrix, moving, values.value > 0)[0]
            at.value[possible] = np.maximum(at.value[possible], _TINY)
        return at, summed


def _stepped(
    step: sparse.csr_array, changes: list, values: Dual, steps: float, rate: float | None
) -> tuple[Dual, Dual]:
    """Take so many steps backward or, if there is a rate, a Poisson number with that mean."""
    if not steps * ((1 + 2 * len(changes)) * step.nnz + _CALL) <= MAX_WORK:
        raise TooLargeError(
            f"That time takes {steps:.3g} steps of {step.nnz:,} transitions, past the limit of "
            f"{MAX_WORK:.0e} operations."
        )
    first, weights = poisson_weights(steps) if rate and steps else (math.floor(steps), np.ones(1))
    later = np.append(np.cumsum(weights[:0:-1])[::-1], 0)
    current = np.column_stack([values.value, *values.partials]) if changes else values.value
    at, summed = np.zeros(current.shape), np.zeros(current.shape)
    stacked = sparse.vstack(changes, format="csr") if changes else None
    with task("Stepping the values", first + len(weights)) as advance:
        for count in range(first + len(weights)):
            if count:
                before, current = current, step @ current
                if stacked is not None:
                    current[:, 1:] += (stacked @ before[:, 0]).reshape(len(changes), -1).T
            if count < first:
                summed += current
            else:
                at += weights[count - first] * current
                summed += later[count - first] * current
            advance(1)
    at, summed = (both.reshape(len(both), -1) for both in (at, summed))
    return Dual(at[:, 0], at[:, 1:].T), Dual(summed[:, 0], summed[:, 1:].T)
