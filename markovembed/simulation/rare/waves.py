"""A wave: copies that are split as they near a rare event, until all have returned or ended.

A copy that is expected to become n copies gives each 1/n of its weight. Sums are therefore
unbiased whatever the importance, which decides only their variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from markovembed.simulation.rare.importance import Importance
from markovembed.simulation.rare.learning import Trail
from markovembed.simulation.rare.mover import Crowd, Mover
from markovembed.simulation.rare.rarity import Lead

_GRADES = 64  # in which copies are sorted, to each factor e of importance
_LINGERING = 0.98  # a wave that lasts far longer than the pilot's shrinks by this at each stage

_USUAL_TURNOVER = 0.4


@dataclass(frozen=True)
class Route:
    """One way to the rare event, with its importance. `worth` weighs the `columns` of the sums.

    A sum counts for the route whose lead is the rarest at the start of its stage; this one's is
    `leads[place]`. A stage has `stage` steps. A wave takes `cost` steps for each copy, in about
    `stages` stages.
    """

    importance: Importance
    columns: np.ndarray
    worth: np.ndarray
    leads: tuple[Lead, ...]
    place: int
    stage: int
    cost: float = 0
    stages: float = np.inf

    def owns(self, features: np.ndarray, rows: np.ndarray) -> Any:
        """Mark, in a column, the rows whose next sums count for this route."""
        if len(self.leads) == 1:
            return True
        rarest = np.argmax([lead.rarity.gradual(features) for lead in self.leads], axis=0)
        return rarest[rows, None] == self.place


@dataclass
class Wave:
    """What a wave added up, the worth that came from each first copy, and its mean turnover."""

    sums: np.ndarray
    by_ancestor: np.ndarray = field(default_factory=lambda: np.zeros(0))
    work: float = 0
    stages: int = 0
    turnover: float = 0


class Caution(NamedTuple):
    """How a wave guards against a wrong importance.

    Each level of importance gets copies by its share of the answer to the power 1 − `evenness`, in
    case the importance is too steep or too flat. The share `along_lead` of the copies go by the
    route's lead alone, in case it has overlooked a way to the event.
    """

    evenness: float
    along_lead: float


class Chosen(NamedTuple):
    """The copies that go on, and by how much their expected numbers differed from 1 on average."""

    rows: np.ndarray
    weights: np.ndarray
    turnover: float


def choose(weights: np.ndarray, expected: np.ndarray, order: np.ndarray, rng: Any) -> Chosen:
    """Make `expected` copies of each on average, by systematic sampling in this order.

    >>> rng = np.random.default_rng(1)
    >>> choose(np.array([6.0, 1.0]), np.array([3.0, 1.0]), np.arange(2), rng).weights.tolist()
    [2.0, 2.0, 2.0, 1.0]
    """
    edges = (np.cumsum(expected[order]) + rng.random()).astype(np.int64)
    edges[1:] -= edges[:-1].copy()
    rows = np.repeat(order, edges)
    turnover = float(np.abs(expected - 1).sum() / len(expected))
    return Chosen(rows, weights[rows] / expected[rows], turnover)


def restaged(mover: Mover, stage: float, turnover: float, power: float) -> float:
    """Return a length of stage after which about the usual share of copies is replaced."""
    factor = min(max(_USUAL_TURNOVER / max(turnover, 1e-3), 0.5), 2) ** power
    return min(max(stage * factor, 1.0), mover.longest_stage)


def _evened(shares: np.ndarray, levels: np.ndarray, evenness: float) -> np.ndarray:
    """Raise the shares of the copies at levels that have little, smoothly from level to level."""
    nearby = np.convolve(np.bincount(levels.astype(np.int64), shares), [0.5, 1, 0.5])
    factors = np.maximum(nearby, 1e-300) ** -evenness
    return shares * np.interp(levels, np.arange(len(factors)) - 0.5, factors)


def starting_from(mover: Mover, route: Route, crowd: Crowd) -> Crowd:
    """Return the copies with which a wave starts, given states of a plain run or the start alone.

    By Kac's formula, the mean of a sum in one stage is what a usual state adds up before the
    next usual one, times the share of those states.
    """
    if route.importance.usual == -np.inf:
        return crowd
    first = crowd.at(np.flatnonzero(route.importance(crowd.features)[1]))
    return first._replace(weights=first.weights / route.stage / mover.fineness)


def run_wave(
    mover: Mover,
    route: Route,
    crowd: Crowd,
    size: float,
    caution: Caution,
    rng: np.random.Generator,
    report: Callable[[float], None],
    trail: Trail | None = None,
) -> Wave:
    """Follow about `size` copies of a crowd, each for one stage and then while it is not usual."""
    wave, collected, copies = Wave(np.zeros(len(route.columns))), 0.0, 0
    (states, features, weights), (rarity, depth) = crowd, route.leads[route.place]
    alive, ancestors = np.arange(len(weights)), None
    log_h = route.importance(features)[0] if len(weights) else weights
    if trail is not None:
        trail.begin(features)
    while len(weights):
        levels, mass = log_h - np.floor(log_h.min()), weights * np.exp(log_h)
        if not mass.any():
            break
        led = weights * np.exp(np.minimum(rarity(features)[alive], depth))
        mass += caution.along_lead * (led * (mass.sum() / led.sum()) - mass)
        expected = _evened(mass / (collected + mass.sum()), levels, caution.evenness)
        expected *= size / max(expected.sum(), 1)
        order = (levels * _GRADES).astype(np.uint16).argsort(kind="stable")
        rows, weights, turnover = choose(weights, expected, order, rng)
        if not len(rows):
            break
        if ancestors is None:
            ancestors, wave.by_ancestor = np.arange(len(rows)), np.zeros(len(rows))
        else:
            ancestors = ancestors[rows]
            copies += len(rows)
            wave.turnover += (turnover - wave.turnover) * len(rows) / copies
        moved = mover.move(states[alive[rows]], route.stage, route.columns, rng)
        weights, ancestors = weights[moved.origin] * moved.chance, ancestors[moved.origin]
        worth = np.zeros(len(weights))
        if moved.sums.any():
            sums = moved.sums * route.owns(features, alive[rows][moved.origin])
            worth = np.einsum("nc,c->n", np.abs(sums), route.worth)
            wave.sums += np.einsum("n,nc->c", weights, sums)
            wave.by_ancestor += np.bincount(ancestors, weights * worth, len(wave.by_ancestor))
            collected = wave.by_ancestor.sum()
        states, features = moved.states, moved.features
        log_h, is_usual = route.importance(features)
        goes_on = moved.goes_on * ~is_usual
        weights = weights * goes_on
        alive = np.flatnonzero(weights > 0)
        if trail is not None:
            trail.add(rows, moved, worth, goes_on, alive)
        weights, ancestors, log_h = weights[alive], ancestors[alive], log_h[alive]
        wave.work, wave.stages = wave.work + moved.work, wave.stages + 1
        report(moved.work)
        size *= _LINGERING if wave.stages > 5 * route.stages + 100 else 1
    return wave
