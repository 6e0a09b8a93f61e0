"""The pilot: a plain look, a search for the event, and waves from which importance is learned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from markovembed.errors import TooLargeError
from markovembed.modeling.when import REACHED
from markovembed.simulation.rare.importance import Importance
from markovembed.simulation.rare.learning import Trail, fitted
from markovembed.simulation.rare.mover import Crowd, Mover, varied
from markovembed.simulation.rare.rarity import Lead
from markovembed.simulation.rare.search import Found, search
from markovembed.simulation.rare.targets import Targets, targets_of
from markovembed.simulation.rare.waves import (
    Caution,
    Route,
    Wave,
    restaged,
    run_wave,
    starting_from,
)
from markovembed.support.notices import option
from markovembed.support.seeds import derive_seed

# Shares of the budget. The pilot stops growing with it at SIZING steps.
_LOOK, _SEARCH, _LONGEST_SEARCH, _ROUND, _MOST = 0.01, 0.04, 0.4, 0.03, 0.9
SIZING = 1e9
_STRETCHES, _LONGEST_STRETCH = 8192, 32
_ROUNDS, _STATES_PER_ROUND = 3, 70_000
_FIRST_WAVE, _DIVERSE_COPIES, _DIVERSE_ANCESTORS = 100, 450, 4
_DEAREST_ROUND = 2.5  # times its share, to afford a diverse wave
_CAUTION = Caution(evenness=0.4, along_lead=0.25)


@dataclass(frozen=True)
class Pilot:
    """What it found. `guesses[r]` is the most that a round gave as route r's worth in a step."""

    targets: Targets
    routes: tuple[Route, ...] = ()
    guesses: tuple[float, ...] = ()
    work: float = 0


class _Meter:
    """Counts the pilot's work, and stops a pilot that would leave nothing of the budget."""

    def __init__(self, budget: float, unit: str, report: Callable[[float], None]) -> None:
        self.work, self._budget, self._unit, self._report = 0.0, budget, unit, report

    def __call__(self, work: float) -> None:
        self.work += work
        self._report(work)
        if self.work > _MOST * self._budget:
            raise TooLargeError(
                f"The pilot of the rare estimator alone needs more than the {self._budget:,.0f} "
                f"{self._unit} that it was given. Run longer, or give only a {option('precision')}."
            )


def run_pilot(
    mover: Mover, names: Sequence[str], budget: float, seed: int, report: Callable[[float], None]
) -> Pilot:
    """Learn how to split for these measures, with a part of a budget of steps."""
    rng, sizing = np.random.default_rng(derive_seed(seed, "pilot")), min(budget, SIZING)
    meter, crowd, times = _Meter(budget, mover.unit, report), mover.start(rng), None
    if mover.has_horizon:
        last = (np.arange(mover.columns) == mover.columns - 1)[:, None] * 1.0
        targets = Targets((REACHED,), np.arange(mover.columns), last, np.zeros(1))
    else:
        rows = int(min(max(_LOOK * sizing / 2, 256), _STRETCHES, 4 * mover.most_copies))
        stride = min(max(_LOOK * sizing / 2 / rows, 1), _LONGEST_STRETCH)
        for _ in range(2):  # the first is a warm-up
            lengths = varied(stride, rows, rng)
            moved = mover.stroll(crowd.states[np.array([-1])], lengths, rng)
            crowd = Crowd(moved.states, moved.features, np.full(rows, 1 / rows))
            meter(moved.work)
        targets, times = targets_of(mover, moved.sums, lengths.sum(), names), lengths.cumsum()
    if not targets.names:
        return Pilot(targets, work=meter.work)
    usual, longest = _SEARCH * sizing, _LONGEST_SEARCH * sizing
    found = search(mover, crowd, targets, (usual, longest), rng, meter)
    if mover.adapt(found.crowd):
        found = search(mover, crowd, targets, (usual, longest / 2), rng, meter)
    routes, guesses = [], []
    for lead in found.leads:
        route = _first_route(found, lead, targets)
        route = route if mover.has_horizon else replace(route, stages=found.stages)
        route, guess = _learn(
            mover, route, crowd, times, _ROUND * sizing / len(found.leads), rng, meter
        )
        routes.append(route)
        guesses.append(guess)
    return Pilot(targets, tuple(routes), tuple(guesses), meter.work)


def _first_route(found: Found, lead: Lead, targets: Targets) -> Route:
    scales = np.maximum(found.sizes, targets.known)
    worth = np.einsum("cm,m->c", targets.worth, 1 / np.where(scales > 0, scales, np.inf))
    first = Importance.along(lead.rarity, found.crowd.features.shape[1], lead.depth)
    place = [each is lead for each in found.leads].index(True)
    return Route(
        first, targets.columns, worth / worth.max(), tuple(found.leads), place, round(found.stage)
    )


def _staged(route: Route, stage: float, crowd: Crowd, times: Any) -> Route:
    """Say which states are usual, and shorten the stage until no period keeps a run from them."""
    if times is None:
        return replace(route, stage=round(stage))
    importance, steps = route.importance.with_usual(crowd.features), round(stage)
    usual = times[importance(crowd.features)[1]]
    while steps > 1 and not np.bincount(usual % steps, minlength=steps).all():
        steps -= 1
    return replace(route, importance=importance, stage=steps)


def _learn(
    mover: Mover, route: Route, crowd: Crowd, times: Any, share: float, rng: Any, meter: _Meter
) -> tuple[Route, float]:
    """Send waves and fit their importance, in rounds of about `share` steps."""
    every = np.arange(crowd.features.shape[1])
    state, clocks = np.split(every, [len(every) - mover.clocks])
    free = clocks if mover.is_guided else np.append(clocks, state)
    guess, size, stage, trail = 0.0, float(_FIRST_WAVE), float(route.stage), Trail()
    for number in range(_ROUNDS):
        trail = Trail() if trail.size > 3 * _STATES_PER_ROUND else trail
        route, before, waves = _staged(route, stage, crowd, times), trail.size, []
        first, copies, is_diverse = starting_from(mover, route, crowd), 0.0, False
        while True:
            size = min(max(size, _FIRST_WAVE), mover.most_copies // 4 + _DIVERSE_COPIES)
            wave = run_wave(mover, route, first, size, _CAUTION, rng, meter, trail)
            waves.append((size, wave))
            work, copies = sum(wave.work + size for size, wave in waves), copies + size
            used = max(work / share, (trail.size - before) / _STATES_PER_ROUND)
            is_diverse |= _is_diverse(size, wave)
            can_pay = work * (1 + _DIVERSE_COPIES / copies) < _DEAREST_ROUND * share
            if used >= 0.7 and (is_diverse or not can_pay):
                break
            size = max(copies * (1 - used) / used, _DIVERSE_COPIES * (can_pay and not is_diverse))
        worth = sum(size * wave.by_ancestor.sum() for size, wave in waves) / copies
        guess, stage = max(guess, worth), restaged(mover, route.stage, wave.turnover, 1)
        size = max(copies / used, min(_DIVERSE_COPIES, _DEAREST_ROUND * share * copies / work))
        if worth > 0:
            expected = np.einsum("n,n", first.weights, np.exp(route.importance(first.features)[0]))
            importance = route.importance.times(worth / expected)
            if is_diverse:
                in_index = None if mover.is_guided or number == _ROUNDS - 1 else state
                importance = fitted(importance, trail, free, in_index)
            route = replace(route, importance=importance)
    stages = max(wave.stages for _, wave in waves)
    return replace(_staged(route, stage, crowd, times), cost=work / copies, stages=stages), guess


def _is_diverse(size: float, wave: Wave) -> bool:
    """Tell whether a wave shows more than one lineage, to which a fit would cling."""
    worth = wave.by_ancestor / (wave.by_ancestor.sum() or 1)
    return size >= _DIVERSE_COPIES or 0 < np.square(worth).sum() <= 1 / _DIVERSE_ANCESTORS
