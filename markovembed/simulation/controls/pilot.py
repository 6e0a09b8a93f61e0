"""A short run of each scheme on one path, to find the controls that do most for their cost."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from markovembed.simulation.batches import Batches
from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.regression import centred, fitting_cost
from markovembed.simulation.controls.scheme import Scheme
from markovembed.simulation.controls.selection import Pilot, best_of, weigh
from markovembed.simulation.doubts import rest_on_few
from markovembed.support.progress import task
from markovembed.support.seeds import derive_seed

_MOST_PILOT_COST = 3e9
_ANALYSIS_COST = 1e6  # of any run's intervals
_BATCHES_PER_CONTROL, _LEAST_BATCHES, _SAMPLES_PER_BATCH = 3, 240, 4
_COARSER, _SAVING = 4, 1.15
_BLIND_STEP = 1.1  # in plain steps: what is spent on measures too rare for the pilot to judge
_THINNINGS = (1, 2, 4, 16, 64)
_NEGLIGIBLE = 0.03  # of a plain step: thinning further saves nothing
_SEED = derive_seed(0, "pilot")  # not the user's, so that all seeds and designs choose alike


def without_pilot(scheme: Scheme, steps: float, dropped: Sequence[str] = ()) -> Scheme:
    """Return the scheme with all its families as its choice. The run will show the reduction."""
    if steps < np.inf:
        families = scheme.families(scheme.every)
        work = steps * cost_per_step(scheme) + scheme.setup + sum(each.setup for each in families)
        work += _ANALYSIS_COST + fitting_cost(scheme.controls, scheme.prior.shape[1])
        cost = work / (steps * scheme.plain_cost + _ANALYSIS_COST)
        kept = tuple(each.name for each in families)
        scheme.choice = Choice(kept, tuple(dropped), cost=cost, every=scheme.every)
    return scheme


def cost_per_step(scheme: Scheme, every: int | None = None) -> float:
    """Return the counted cost of a step with all the scheme's families."""
    every = every or scheme.every
    return scheme.plain_cost + scheme.overhead(every) + sum(f.cost for f in scheme.families(every))


def thinned(scheme: Scheme, dearest: float) -> Scheme:
    """Return the scheme with the smallest blocks that keep a step within some plain ones."""
    every = 2
    while cost_per_step(scheme, every) > dearest * scheme.plain_cost:
        every *= 2
    return scheme.keeping([family.name for family in scheme.families(every)], every)


def least_pilot(schemes: Sequence[Scheme]) -> int:
    """Return the fewest steps from which a pilot can judge the schemes."""
    return max(_batches(each) * _SAMPLES_PER_BATCH * max(each.every, 8) for each in schemes)


def pilot_cost(schemes: Sequence[Scheme], steps: float) -> float:
    """Return the counted cost of a pilot, and of setting its schemes up."""
    total = 0.0
    for scheme in schemes:
        everies, controls = list(_everies(scheme)), scheme.controls
        scheme = scheme.lasting(steps)  # a short run meets new states more often
        total += scheme.setup + steps * (scheme.plain_cost / 4 + cost_per_step(scheme))
        total += steps * cost_per_step(scheme, _COARSER * scheme.every) * (len(everies) > 1)
        total += len(everies) * (1e6 + _batches(scheme) * controls * (20 + 0.1 * controls))
    return total


def affordable_pilot(schemes: Sequence[Scheme], budget: float, least: float = 0) -> int:
    """Return the steps of the longest pilot within a counted cost, but no fewer than it needs."""
    budget, least = min(budget, _MOST_PILOT_COST), max(least, least_pilot(schemes))
    steps = budget / schemes[0].plain_cost
    while steps > least and pilot_cost(schemes, steps) > budget:
        steps *= 0.8
    return int(float(f"{max(steps, least):.2g}"))


def piloted(
    schemes: Sequence[Scheme],
    plain: Scheme,
    names: Collection[str],
    steps: float,
    pilot: int,
    untried: Sequence[str] = (),
    spent: float = 0.0,
) -> Scheme:
    """Return the scheme that a pilot finds best for the named measures, or else the plain one."""
    cost, options = spent + pilot_cost(schemes, pilot), dict[Choice, Scheme]()
    judged = 0
    with task("Choosing controls"):
        for scheme in schemes:
            lengths = np.full(_batches(scheme), max(pilot // _batches(scheme), 1))
            batches = _run(scheme, lengths)
            judged += len(slopes := _telling(scheme, batches, names))
            options |= dict.fromkeys(_weighed(scheme, batches, slopes, steps, cost), scheme)
    choice = best_of(list(options))
    if schemes[0].every > 1 and not judged:
        blind = thinned(schemes[0], _BLIND_STEP)
        kept, more = (
            tuple(f.name for f in blind.families(1)),
            cost_per_step(blind) / blind.plain_cost,
        )
        choice = replace(choice, kept=kept, cost=choice.cost + more - 1, every=blind.every)
        options[choice] = blind
    offered = [*(family.name for each in schemes for family in each.families(1)), *untried]
    dropped = tuple(name for name in dict.fromkeys(offered) if name not in choice.kept)
    scheme = options[choice].keeping(choice.kept, choice.every) if choice.kept else plain
    scheme.choice = replace(choice, dropped=dropped, pilot=pilot)
    return scheme


def _batches(scheme: Scheme) -> int:
    gaps = len(scheme.blended) * (scheme.every > 1)
    return max(_LEAST_BATCHES, _BATCHES_PER_CONTROL * (scheme.controls + gaps))


def _everies(scheme: Scheme) -> Iterator[int]:
    for times in _THINNINGS if scheme.every > 1 else (1,):
        yield times * scheme.every
        if cost_per_step(scheme, times * scheme.every) < (1 + _NEGLIGIBLE) * scheme.plain_cost:
            return


def _run(scheme: Scheme, lengths: np.ndarray) -> Batches:
    path = scheme.path(_SEED)
    path.warm_up(int(lengths.sum()) // 4, lambda steps: None)
    return path.advance(lengths)


def _weighed(
    scheme: Scheme, fine: Batches, slopes: np.ndarray, steps: float, cost: float
) -> Iterator[Choice]:
    """Yield the choices that one scheme offers, at each thinning."""
    everies, lengths, coarse = list(_everies(scheme)), fine.lengths, fine
    if len(everies) > 1:
        kept = [family.name for family in scheme.families(1)]
        coarse = _run(scheme.keeping(kept, _COARSER * scheme.every), lengths)
    plain_cost = scheme.plain_cost + _ANALYSIS_COST / steps
    for every in everies:
        # The variance that thinning adds grows with the size of the blocks, so two sizes show all.
        scale = np.sqrt((every / scheme.every - 1) / (_COARSER - 1))
        sums = scheme.sums(Batches(fine.sums + scale * (coarse.sums - fine.sums), lengths))[0]
        gaps = range(scheme.controls, sums.controls.shape[1])
        families = [f._replace(columns=[*f.columns, *gaps]) for f in scheme.families(every)]
        seen = Pilot(sums.responses, sums.controls, lengths, cost, slopes, sums.changes, sums.plain)
        plain, *others = weigh(seen, families, steps, plain_cost, scheme.overhead(every))
        yield plain
        for choice in others:  # a rough figure is no reason to drop what costs next to nothing
            if not any(
                {*o.kept} > {*choice.kept} and o.cost < _SAVING * choice.cost for o in others
            ):
                yield replace(choice, every=every)


def _telling(scheme: Scheme, batches: Batches, names: Collection[str]) -> np.ndarray:
    """Return the slopes of those of the measures that the pilot saw enough of to judge."""
    means, errors = centred(scheme.sums(batches)[0].plain, batches.lengths)
    slopes = np.nan_to_num(scheme.shown(means)[1])
    slopes = slopes[[scheme.names.index(name) for name in names if name in scheme.names]]
    errors = errors @ slopes.T
    return slopes[errors.any(axis=0) & ~rest_on_few(errors[None])]
