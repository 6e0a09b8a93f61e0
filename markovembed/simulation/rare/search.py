"""Looking for a rare event with no idea where it lies.

Copies are spread evenly over the logarithm of the tail of every feature, upwards and downwards,
so the search goes ever deeper in all directions. Nothing that it adds up enters an estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovembed.simulation.rare.mover import Crowd, Mover, varied
from markovembed.simulation.rare.rarity import Lead, Rarity, tails
from markovembed.simulation.rare.targets import NEGLIGIBLE, Targets
from markovembed.simulation.rare.waves import choose, restaged

DEEPEST = 1e-100
_FEWEST_COPIES, _MOST_COPIES, _USUAL_STAGES = 300, 2000, 300
_MOST_COORDINATES, _STAGES_KEPT, _SHALLOW = 24, 64, 10
_SURPRISE, _FEWEST_HITS = 100, 30  # the first hits may come by a very unlikely way
_PAST_THE_EVENT = 1e-3  # other directions are searched down to this share of its chance
_MOST_ROUTES, LEAST_ROUTE = 8, 0.002


class Found(NamedTuple):
    """`sizes[m]` is a rough mean worth of a step to each measure, and 0 if that was never met."""

    leads: list[Lead]
    sizes: np.ndarray
    crowd: Crowd
    stage: float
    stages: int
    work: float


def _directions(mover: Mover, features: int) -> list[tuple[int, int, float]]:
    """Return features, signs, and how much of the search each deserves."""
    hints, first = mover.hints, mover.hints + mover.totals
    if mover.is_guided:
        return [(0, 1, 1.0)]
    last = features - mover.clocks
    coordinates = np.unique(np.linspace(first, last - 1, _MOST_COORDINATES).astype(int))
    shares = {k: len(coordinates) / 3 + 1 for k in range(hints, first)}
    shares |= dict.fromkeys(coordinates.tolist(), 1)
    ahead = [(k, 1, sum(shares.values()) / hints) for k in range(hints)]
    return ahead + [(k, sign, share) for k, share in shares.items() for sign in (1, -1)]


def search(
    mover: Mover,
    start: Crowd,
    targets: Targets,
    work: tuple[float, float],
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> Found:
    """Search for about `work[0]` steps at most, or `work[1]` while a measure has not been met."""
    directions = _directions(mover, start.features.shape[1])
    fronts, reach = np.full(len(directions), -np.inf), np.zeros(len(targets.names))
    enough = np.maximum(NEGLIGIBLE * targets.known / targets.worth.max(axis=0), DEEPEST)
    crowd, stage, done, stages, met_at, advanced_at = start, 1.0, 0.0, 0, 0, 0
    hits: list[tuple[int, np.ndarray, np.ndarray]] = []
    kept: list[Crowd] = []
    while done < work[1]:
        stages += 1
        floor = np.maximum(enough, _PAST_THE_EVENT * reach).min()
        weights, urge = crowd.weights / crowd.weights.sum(), np.zeros(len(crowd.weights))
        for place, (feature, sign, share) in enumerate(directions):
            values, places, above = tails(sign * crowd.features[:, feature], weights)
            own = 1 / (above[places] + floor)
            # A direction that runs deep quickly must not take the copies of the others.
            urge += own * (share / max(np.einsum("n,n", weights, own), _SHALLOW))
            if (front := values[above > floor][-1]) > fronts[place]:
                fronts[place], advanced_at = front, stages
        size = min(
            max(work[0] / _USUAL_STAGES / stage, _FEWEST_COPIES), _MOST_COPIES, mover.most_copies
        )
        expected = weights * urge * (size / np.einsum("n,n", weights, urge))
        rows, weights, turnover = choose(weights, expected, urge.argsort(kind="stable"), rng)
        steps = int(varied(stage, 1, rng)[0])
        moved = mover.move(crowd.states[rows], steps, targets.columns, rng)
        report(moved.work)
        done, stage = done + moved.work, restaged(mover, stage, turnover, 0.2)
        weights = weights[moved.origin] * moved.chance
        worth = np.einsum("nc,cm->nm", np.abs(moved.sums), targets.worth)
        if (hit := worth.any(axis=1)).any():
            before = crowd.features[rows[moved.origin[hit]]]
            hits.append((stages, before, weights[hit, None] * worth[hit] / steps / mover.fineness))
            level = np.einsum("n,nm->m", weights, worth > 0)
            met_at = (
                stages if ((level > _SURPRISE * reach) & (targets.known == 0)).any() else met_at
            )
            reach = np.where(level > 0, 0.8 * reach + 0.2 * level, reach)
        crowd = Crowd(moved.states, moved.features, weights * moved.goes_on)
        alive = np.flatnonzero(crowd.weights > 1e-290)
        crowd = crowd.at(alive) if len(alive) else start
        kept.append(Crowd(None, moved.features[weights > 0], weights[weights > 0]))
        if len(kept) > _STAGES_KEPT:
            del kept[rng.integers(len(kept) // 2)]
        if ((reach > 0) | (targets.known > 0)).all():
            is_settled = stages > max(1.6 * met_at, 1.2 * advanced_at) + 20
            if is_settled or (
                done > work[0] and stages > 1.2 * met_at and len(hits) > _FEWEST_HITS
            ):
                break
        elif stages > 2 * advanced_at + _USUAL_STAGES:
            break
    features, weights = (np.concatenate([each[part] for each in kept]) for part in (1, 2))
    rarities = [Rarity.of(feature, sign, features, weights) for feature, sign, _ in directions]
    sizes, leads = np.zeros(len(reach)), []
    if hits:
        features, worth = (np.concatenate([hit[part] for hit in hits]) for part in (1, 2))
        sizes = worth.sum(axis=0) / (stages - hits[0][0] + 1)
        shares = worth / np.maximum(
            worth.sum(axis=0) * np.maximum(1, targets.known / (sizes + 1e-300)), 1e-300
        )
        leads = _leads(rarities, features, shares.sum(axis=1))
    return Found(leads, sizes, crowd, stage, stages, done)


def _leads(rarities: list[Rarity], features: np.ndarray, shares: np.ndarray) -> list[Lead]:
    """Pick few directions, so that nearly every hit is about as rare in one of them as in any."""
    depths = np.array([rarity.gradual(features) for rarity in rarities])
    covers = depths >= depths.max(axis=0) - np.maximum(2.5, 0.2 * depths.max(axis=0))
    leads: list[Lead] = []
    while len(leads) < _MOST_ROUTES and shares.sum() > (LEAST_ROUTE if leads else NEGLIGIBLE):
        best = np.argmax(np.einsum("dn,dn,n->d", covers, depths + 1, shares).round(9))
        own = shares * covers[best]
        order = depths[best].argsort()
        deep = order[np.searchsorted(own[order].cumsum(), 0.8 * own.sum())]
        leads.append(Lead(rarities[best], rarities[best](features)[deep] + 1))
        shares = shares - own
    return leads
