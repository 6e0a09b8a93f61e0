"""The differences between runs that shared their random numbers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from markovembed.simulation import doubts
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.jackknife import Jackknife
from markovembed.support.notices import Kind

_ROUNDING = 1e-9  # of the designs' own errors
_NEVER_DIFFERED = doubts.Doubt(
    "The run never saw {} vary. It may be fixed, or rest on an event that did not happen, so its "
    "interval is as wide as the designs' own.",
    Kind.NEVER_VARIED,
)


class Gap(NamedTuple):
    """The name of a difference: a design's measure less the base's."""

    measure: str
    design: str

    def __str__(self) -> str:
        return f"the difference in {self.measure} at {self.design}"


def difference(
    base: Assessment, others: Mapping[str, Assessment], names: Sequence[str], confidence: float
) -> Assessment:
    """Assess each other design less the base, batch against batch. Its names are `Gap`s."""
    gaps = tuple(Gap(name, label) for name in names for label in others)
    with np.errstate(all="ignore"):
        pairs = [_pair(base, others[label], name, confidence) for name, label in gaps]
    values, stderrs, reaches, doubted = zip(*pairs)
    jackknife = Jackknife(np.array(values), np.array([stderrs, np.zeros(len(gaps))]))
    found = Assessment(gaps, jackknife, np.array(reaches).T)
    found.doubts = {gap: doubt for gap, doubt in zip(gaps, doubted) if doubt}
    return found


def _pair(
    base: Assessment, other: Assessment, name: str, confidence: float
) -> tuple[float, float, np.ndarray, doubts.Doubt | None]:
    """Return a difference, its standard error, its reaches, and the most telling doubt."""
    first, second = base.only(name), other.only(name)
    value = (second.jackknife.values - first.jackknife.values).item()
    stderrs = np.r_[first.jackknife.stderr, second.jackknife.stderr]
    own = np.array([first.reaches[::-1, 0], second.reaches[:, 0]])  # a low base is a high gap
    doubt = first.doubts.get(name) or second.doubts.get(name)
    (early, rest), (late, other_rest) = first.errors_by_batch(), second.errors_by_batch()
    if name in first.whole or early.shape != late.shape or not all(0 < x < np.inf for x in stderrs):
        return value, stderrs.sum(), own.sum(axis=0), doubt  # true however they are correlated
    paired = Jackknife(np.array([value]), np.vstack([late - early, rest, other_rest]))
    stderr, apart = paired.stderr.item(), np.hypot(*stderrs)
    if stderr <= _ROUNDING * apart:
        return value, 0.0, own.max(axis=0), doubt or _NEVER_DIFFERED
    # Whatever lengthened the designs' own intervals lengthens this one in proportion.
    inherited = np.hypot(*own) * stderr / apart
    reaches = np.maximum(paired.reaches(confidence, len(late) - 1)[:, 0], inherited)
    if first.pieces is None or second.pieces is None or first.pieces.shape != second.pieces.shape:
        signs = {doubts.RARE: doubts.rest_on_few((late - early)[None])}
    else:
        signs = doubts.signs(second.pieces - first.pieces, warmed_up=False)
    return value, stderr, reaches, doubt or next((d for d, flag in signs.items() if flag), None)
