"""Choosing among families of controls by the variance that they remove for their cost.

Costs are counted and never timed, so that a seed gives one result on any machine. Their unit is
the work of a nanosecond on the machine on which the counts were calibrated.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from markovembed.simulation.choice import MOST_REDUCTION, Choice, typical
from markovembed.simulation.controls.regression import centred, fitting_cost

_LEAST_GAIN = 0.9  # that any one measure may be left with
_MARGIN = 1.3  # over the plain run, since a pilot's figures are rough
_NEARLY_BEST = 0.75
_LONG_BATCHES = 40
_RIDGE = 1e-11


class Family(NamedTuple):
    """Some `columns` of the controls, their `cost` for each unit of length, and a one-off cost."""

    name: str
    columns: Sequence[int]
    cost: float
    setup: float = 0.0


class Pilot(NamedTuple):
    """What a short run with every family added up. Each array has a row for each short batch.

    There should be at least three batches for each control. `slopes` has a row for each measure
    that matters: its derivatives in the responses. `changes` is h(end) - h(start) for a control
    that is the drift of h or is that change itself, and 0 for a martingale. `plain` is what stands
    for the responses in a run with no controls, if that differs. `cost` is all that the pilot
    cost, set-up included.
    """

    responses: np.ndarray
    controls: np.ndarray
    lengths: np.ndarray
    cost: float
    slopes: np.ndarray | None = None
    changes: np.ndarray | None = None
    plain: np.ndarray | None = None
    unit: str = "steps"


def choose(
    pilot: Pilot, families: Sequence[Family], length: float, plain_cost: float, overhead: float = 0
) -> Choice:
    """Return the families that do most for their cost, or none if a plain run does as well.

    `length` is that of all the runs together. A unit of it costs `plain_cost` in a plain run, and
    `overhead` more with any controls at all. No measure is made to lose for the sake of the others.

    >>> noise, other = np.random.default_rng(1).normal(size=(2, 400, 1))
    >>> pilot = Pilot(noise + other / 10, np.hstack([noise, other]), np.ones(400), cost=0)
    >>> families = [Family("cheap", [0], cost=1), Family("dear", [1], cost=1e6)]
    >>> choose(pilot, families, length=1e9, plain_cost=1).kept
    ('cheap',)
    """
    return best_of(weigh(pilot, families, length, plain_cost, overhead))


def weigh(
    pilot: Pilot, families: Sequence[Family], length: float, plain_cost: float, overhead: float = 0
) -> list[Choice]:
    """Return the plain run, and each set of families worth a thought, as `choose` sees them."""
    variances, whole = _Variances(pilot), length * plain_cost
    names = tuple(family.name for family in families)
    plain = Choice((), names, 1.0, 1 + pilot.cost / whole, pilot.lengths.sum().item(), pilot.unit)

    def tried(kept: Sequence[Family]) -> tuple[Choice, float]:
        columns = sorted({int(column) for family in kept for column in family.columns})
        work = length * (overhead + sum(family.cost for family in kept))
        work += sum(family.setup for family in kept)
        work += fitting_cost(len(columns), pilot.responses.shape[1])
        reductions, own = variances.reductions(columns), tuple(family.name for family in kept)
        choice = replace(
            plain,
            kept=own,
            dropped=tuple(name for name in names if name not in own),
            reduction=typical(reductions),
            cost=plain.cost + work / whole,
        )
        return choice, reductions.min(initial=math.inf) / choice.cost

    found, left = [tried(families)] if families else [], list(families)
    while len(left) > 1:  # drop the family that is missed least, one at a time
        fewer = [tried(left[:k] + left[k + 1 :]) for k in range(len(left))]
        left.pop(max(range(len(left)), key=lambda k: fewer[k][0].gain))
        found += fewer
    return [plain, *(choice for choice, least in found if least >= _LEAST_GAIN * plain.gain)]


def best_of(choices: Sequence[Choice]) -> Choice:
    """Of those that gain nearly the most, return the one with the greatest reduction."""
    plain = max((choice for choice in choices if not choice.kept), key=lambda choice: choice.gain)
    least = max(_MARGIN * plain.gain, _NEARLY_BEST * max(choice.gain for choice in choices))
    good = [choice for choice in choices if choice.gain >= least]
    most = max((choice.reduction for choice in good), default=0)
    good = [choice for choice in good if choice.reduction >= 0.95 * most]
    return max(good, key=lambda choice: (-choice.every, choice.gain), default=plain)


class _Variances:
    """The long-run variance of each measure that varied in a pilot, under any of its controls."""

    def __init__(self, pilot: Pilot) -> None:
        lengths, count = pilot.lengths, pilot.responses.shape[1]
        slopes = np.eye(count) if pilot.slopes is None else np.nan_to_num(pilot.slopes)
        plain = pilot.responses if pilot.plain is None else pilot.plain
        plain = centred(plain @ slopes.T, lengths)[1]
        varied = plain.any(axis=0)
        self._y = centred(pilot.responses @ slopes[varied].T, lengths)[1]
        x = centred(pilot.controls, lengths)[1]
        spread = np.linalg.norm(x, axis=0)
        self._varies = spread > 0
        scale = 1 / np.where(self._varies, spread, 1)
        self._x = x * scale
        self._gram, self._cross = self._x.T @ self._x, self._x.T @ self._y
        self._starts = np.unique(np.arange(_LONG_BATCHES) * len(lengths) // _LONG_BATCHES)
        self._plain = self._long_run(plain[:, varied])
        if pilot.changes is not None:
            # With what is still to come added, even a short batch shows the long-run variance.
            weights = self._weights(np.flatnonzero(self._varies)) * scale[:, None]
            whole = plain[:, varied] - centred(pilot.changes, lengths)[1] @ weights
            self._plain = np.maximum(self._plain, np.minimum(*self._spreads(whole)))

    def reductions(self, columns: Sequence[int]) -> np.ndarray:
        """Return each measure's reduction, allowing for the freedom that the fit takes."""
        used = np.array([column for column in columns if self._varies[column]], dtype=int)
        freedom = 1 - (len(used) + 1) / len(self._y)
        if freedom < 0.2:
            return np.zeros(len(self._plain))
        left = self._long_run(self._y - self._x @ self._weights(used)) / freedom
        return self._plain / np.maximum(left, self._plain / MOST_REDUCTION)

    def _weights(self, used: np.ndarray) -> np.ndarray:
        weights = np.zeros_like(self._cross)
        if len(used) and weights.size:
            gram = self._gram[np.ix_(used, used)] + _RIDGE * np.eye(len(used))
            weights[used] = cho_solve(cho_factor(gram), self._cross[used])
        return weights

    def _spreads(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (errors**2).sum(axis=0), (np.add.reduceat(errors, self._starts) ** 2).sum(axis=0)

    def _long_run(self, errors: np.ndarray) -> np.ndarray:
        return self._spreads(errors)[1]
