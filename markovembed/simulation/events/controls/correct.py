"""Correcting a run's plain estimates by its controls."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from markovembed.simulation import doubts
from markovembed.simulation.analysis import MOST_RUNS_INSPECTED, Assessment
from markovembed.simulation.batches import Batches
from markovembed.simulation.controls.assess import assess
from markovembed.simulation.controls.regression import by_group, centred, fitting_pieces
from markovembed.simulation.controls.scheme import Martingales, Sums
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls.moments import has_heavy_tail
from markovembed.simulation.events.drawn import UNTYPICAL, allow_for_draws
from markovembed.simulation.jackknife import Jackknife
from markovembed.simulation.length import Length
from markovembed.simulation.quantiles import Quantile

MOST_RUNS = MOST_RUNS_INSPECTED  # more are fitted in this many groups
LEAST_PIECES_PER_CONTROL = 3
_FEWEST_EVENTS, _MOST_EDGES = 50, 12
_HEAVY_SKEWNESS = 0.4  # to expect, either way, where a run shows none
_WIDER = 1.5  # than a quantile's plain interval, so that the corrected one lies within


def correct(
    found: Assessment,
    path: Any,
    batches: Batches,
    length: Length,
    confidence: float,
) -> None:
    """Replace each estimate that the controls can improve, in a plain assessment.

    A measure that never varied, or that rests on a few events, stays as it is: the weights would
    fit those events, and tell nothing of the ones that the run missed.
    """
    controls, groups = path.controls, len(found.jackknife.errors)
    if path.cycle:  # a piece goes on to the end of a cycle, so it is not of the length asked for
        batches = replace(batches, lengths=path.tallies(batches.sums)[:, 0, at.TIME])
    has_ends = controls.first_end < len(controls)
    if not has_ends:  # then only long pieces show all that a draw does
        batches = batches.merged(
            math.ceil(2 * LEAST_PIECES_PER_CONTROL * len(controls) / batches.runs)
        )
    batches = _in_groups(batches, groups, fitting_pieces(len(controls)))
    if len(batches.lengths) < LEAST_PIECES_PER_CONTROL * len(controls) or groups < 10:
        return
    stderr = dict(zip(found.names, found.jackknife.stderr.tolist()))
    names = [name for name in found.names if 0 < stderr[name] < math.inf]
    fractions: dict[Any, Any] = path.fractions(batches.sums, by_little=has_ends)
    edges = {
        name: _edges_near(each, found, name)
        for name, each in path.quantiles.items()
        if name in names
    }
    telling = dict(fractions)
    for name, own in edges.items():
        fractions |= {(name, k): tail_fraction(path.quantiles[name], batches.sums, k) for k in own}
        telling[name] = fractions[name, own[len(own) // 2]]
    enough = max(_FEWEST_EVENTS, len(controls))
    names = [name for name in names if name not in telling or _events(*telling[name]) >= enough]
    fitted = _fit(fractions, path, batches, length, confidence, groups) if names else None
    if fitted is None:
        return
    if any(law and has_heavy_tail(law) for law in at.all_laws(path.network)):
        # The controls leave the longest times alone, so what is left rests on those.
        fitted.pieces = fitted.jackknife.errors[:groups].reshape(
            batches.runs, -1, len(fitted.names)
        )
        drawn = path.surplus(by_group(batches.sums, groups).reshape(*fitted.pieces.shape[:2], -1))
        skewed = fitted.jackknife.reaches(confidence, skewness=_HEAVY_SKEWNESS)
        fitted.reaches = np.maximum(fitted.reaches, skewed.max(axis=0))
        allow_for_draws(fitted, path.network, drawn, ())
    if not has_ends:  # then the runs are meant to feel their start
        fitted.doubts = {key: why for key, why in fitted.doubts.items() if why != doubts.DRIFTING}
    extra = len(fitted.jackknife.errors) - groups
    errors = np.pad(found.jackknife.errors, [(0, extra), (0, 0)])
    found.jackknife, found.batches = Jackknife(found.jackknife.values, errors), groups
    for name in names:
        if name not in edges:
            _adopt(found, name, fitted, name)
        elif not _adopt_quantile(found, name, fitted, edges[name], path, batches.total[0]):
            continue
        found.plain[name] = stderr[name]


def _events(above: np.ndarray, below: np.ndarray) -> int:
    """Count the pieces in which a ratio was not 0, or those in which it was not 1 if fewer."""
    return int(min(np.count_nonzero(above), np.count_nonzero(~np.isclose(above, below, 1e-12, 0))))


def _in_groups(batches: Batches, groups: int, wanted: int) -> Batches:
    """Add up neighbouring rows, to leave each group equally many, and at most twice `wanted`."""
    if batches.runs > groups:
        bounds = np.arange(groups + 1) * batches.runs // groups * batches.per_run
    else:
        bounds = np.arange(groups + 1) * len(batches.lengths) // groups
    sizes = np.diff(bounds)
    each = max(1, min(sizes.min(), 2 * math.ceil(wanted / groups)))
    starts = (bounds[:-1, None] + sizes[:, None] * np.arange(each) // each).ravel()
    sums, lengths = batches.sums, batches.lengths
    if len(starts) < len(lengths):
        sums, lengths = np.add.reduceat(sums, starts), np.add.reduceat(lengths, starts)
    return Batches(sums, lengths, min(batches.runs, groups))


def _fit(
    fractions: Mapping[Any, Any],
    path: Any,
    batches: Batches,
    length: Length,
    confidence: float,
    groups: int,
) -> Assessment | None:
    """Fit each distinct numerator and denominator that varies, and assess their ratios."""
    sides = [np.ascontiguousarray(side) for pair in fractions.values() for side in pair]
    distinct = {side.tobytes(): side for side in sides}
    place = {key: number for number, key in enumerate(distinct)}
    above, below = np.array([place[side.tobytes()] for side in sides]).reshape(-1, 2).T
    columns = np.column_stack(list(distinct.values()))
    means, deviations = centred(columns, batches.lengths)
    varies = deviations.any(axis=0)
    if not varies.any():
        return None

    def ratios(sums: np.ndarray, length: float) -> dict[Any, float]:
        whole = means * length
        whole[varies] = sums
        values = dict(zip(fractions, (whole[above] / whole[below]).tolist()))
        return values | {text: each(values) for text, each in path.weighted_sums.items()}

    martingales, ends = np.hsplit(batches.sums[:, path.width :], [path.controls.first_end])
    sums = Sums.of_martingales(columns[:, varies], martingales, ends)
    fitting = Martingales(ratios, int(varies.sum()), len(path.controls))
    return assess(fitting, sums.batches(batches.lengths, batches.runs), length, confidence, groups)


def _adopt(found: Assessment, name: str, fitted: Assessment, key: Any) -> None:
    own, place = found.names.index(name), fitted.names.index(key)
    found.jackknife.values[own] = fitted.jackknife.values[place]
    found.jackknife.errors[:, own] = fitted.jackknife.errors[:, place]
    found.reaches[:, own] = fitted.reaches[:, place]
    if found.doubts.get(name) == UNTYPICAL:  # which is what the controls correct
        del found.doubts[name]
    if key in fitted.doubts:
        found.doubts.setdefault(name, fitted.doubts[key])


def _edges_near(quantile: Quantile, found: Assessment, name: str) -> list[int]:
    """Return some of the histogram's edges, from below a quantile's interval to above it."""
    place = found.names.index(name)
    ends = found.jackknife.values[place] + _WIDER * found.reaches[:, place] * [-1, 1]
    first, last = (np.searchsorted(quantile.edges, ends) + [-2, 1]).clip(0, len(quantile.edges) - 2)
    return np.unique(np.linspace(first, last, _MOST_EDGES).round().astype(int)).tolist()


def tail_fraction(quantile: Quantile, sums: np.ndarray, edge: int) -> tuple[Any, Any]:
    """Return the numerator and the denominator of the tail beyond one of a histogram's edges."""
    weights = sums[:, quantile.first : quantile.first + len(quantile.edges)]
    return weights[:, edge + 1 :].sum(axis=1), weights.sum(axis=1)


def _adopt_quantile(
    found: Assessment, name: str, fitted: Assessment, edges: list[int], path: Any, total: np.ndarray
) -> bool:
    """Read a quantile off the corrected tails at some edges, if they are on both sides of it."""
    quantile, own = path.quantiles[name], found.names.index(name)
    places = [fitted.names.index((name, edge)) for edge in edges]
    values, reaches = fitted.jackknife.values[places], fitted.reaches[:, places]
    share, tails = 1 - quantile.level, quantile.tails(total)
    is_above = edges[0] == 0 or values[0] - reaches[0, 0] > share
    if not (is_above and values[-1] + reaches[1, -1] < share):
        return False

    def crossing(corrected: np.ndarray) -> float:
        shifted = tails + np.interp(np.arange(len(tails)), edges, corrected - tails[edges])
        falling, sums = np.minimum.accumulate(np.r_[1, shifted[:-1].clip(0), 0]), total.copy()
        sums[quantile.first : quantile.first + len(tails)] = -np.diff(falling)
        return float(quantile.value(sums))

    low, value, high = map(crossing, (values - reaches[0], values, values + reaches[1]))
    nearest = int(np.argmin(np.abs(values - share)))
    _adopt(found, name, fitted, (name, edges[nearest]))
    found.jackknife.values[own] = value
    found.reaches[:, own] = np.maximum(
        [value - low, high - value], path.gauges.resolution(name, total)
    )
    if reaches[:, nearest].any():  # the errors of the tail, over its slope
        found.jackknife.errors[:, own] *= (high - low) / reaches[:, nearest].sum()
    return True
