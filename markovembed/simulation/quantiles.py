"""Quantiles from histograms that are columns of a path's sums, so memory does not grow."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from markovembed.exact.distributions import TIE, complement
from markovembed.simulation.analysis import Assessment, estimate, unseen_events
from markovembed.simulation.batches import Batches
from markovembed.simulation.doubts import too_short
from markovembed.support.notices import Kind

_BEYOND_RUN = too_short("it saw too few values beyond the quantile", Kind.RARE_EVENT)
_OUT_OF_RANGE = too_short("the quantile is outside the range of the histogram", Kind.INACCURATE)


@dataclass(frozen=True, eq=False)
class Quantile:
    """A quantile of the histogram whose columns begin at `first`.

    Column i weighs the values in (edges[i - 1], edges[i]], and the last edge is infinite. The
    first bin is taken to hold only its edge, as a bin of waits up to 0 does. In the others values
    are spread evenly, unless `off_edges` is given, as it is for counts. Then the quantile is an
    edge. That column weighs the values which are none; if any are, intervals span whole bins.

    >>> median = Quantile(0.5, np.array([0.0, 1.0, 2.0, np.inf]), first=0)
    >>> float(median.value(np.array([1.0, 2.0, 5.0, 0.0])))
    1.2
    """

    level: float
    edges: np.ndarray
    first: int
    off_edges: int | None = None

    def tails(self, sums: np.ndarray) -> np.ndarray:
        """Return the share of the values above each edge, for one row of sums or for many."""
        # Leaving a batch out of a total may leave a rounding error where nothing was.
        weights = sums[..., self.first : self.first + len(self.edges)].clip(min=0)
        from_each = weights[..., ::-1].cumsum(axis=-1)[..., ::-1]
        with np.errstate(invalid="ignore"):
            return np.append(from_each[..., 1:], 0 * from_each[..., :1], -1) / from_each[..., :1]

    def value(self, sums: np.ndarray) -> Any:
        """Return the quantile, for one row of sums or for many."""
        if sums.ndim > 1:
            return np.array([self.value(row) for row in sums])
        return self._crossing(self.tails(sums))

    def telling_edge(self, sums: np.ndarray) -> int:
        """Return an edge beside the quantile. What is doubted of its tail is so of the quantile."""
        tails = self.tails(sums)
        place = self._first_within(tails)
        return place - 1 if place and tails[place - 1] < 1 else place

    def bound(
        self, found: Assessment, name: str, batches: Batches, confidence: float, count: int
    ) -> None:
        """Replace an assessment of the telling edge's tail by one of the quantile.

        The interval holds every x at which the tail's own interval holds 1 - level.
        """
        place, (sums, _) = found.names.index(name), batches.total
        tails, value = self.tails(sums), self.value(sums)
        found.jackknife.values[place] = value
        if math.isnan(value):
            return
        varying = np.flatnonzero((tails > 0) & (tails < 1))
        reaches = np.zeros((2, len(tails)))
        if len(varying):

            def statistic(rows: np.ndarray, _: Any) -> dict[int, Any]:
                return dict(enumerate(self.tails(rows).T[varying]))

            each = estimate(batches, statistic, confidence, count, vectorised=True)
            reaches[:, varying] = each.reaches.clip(max=1)
        # No tail is less than one further out, or more than one further in.
        least = np.maximum.accumulate((tails - reaches[0])[::-1])[::-1]
        most = np.minimum.accumulate(tails + reaches[1])
        low, high = self._crossing(least), self._crossing(most)
        if self.off_edges is not None and sums[self.off_edges]:
            low = float(self.edges[max(self._first_within(least) - 1, 0)])
        if self.off_edges is not None or value == self.edges[0]:
            found.whole = (*found.whole, name)
        is_own = np.arange(len(found.names)) == place
        if math.isinf(high):
            found.doubt(_OUT_OF_RANGE, is_own)
        holding = self.tails(batches.sums)[:, max(self._first_within(tails) - 1, 0)] > 0
        unseen = unseen_events(confidence)
        is_rare = tails[0] > complement(self.level) and holding.sum() < unseen
        if is_rare or unseen * self._one_observation(batches) > complement(self.level):
            high = math.inf
            found.doubt(_BEYOND_RUN, is_own)
        found.reaches[:, place] = np.nan_to_num([value - low, high - value], posinf=math.inf)
        stderr = found.reaches[:, place].sum() / (2 * ndtri((1 + confidence) / 2))
        errors = found.jackknife.errors[:, place]
        size = math.sqrt(errors @ errors)
        errors[:] = (
            errors * stderr / size if size and stderr < math.inf else stderr / len(errors) ** 0.5
        )

    def _one_observation(self, batches: Batches) -> float:
        """Return the share of one step or customer; in a run by time, the least that was seen."""
        if batches.lengths.dtype.kind == "i":
            return 1 / batches.lengths.sum()
        weights = batches.sums[:, self.first : self.first + len(self.edges)]
        return weights[weights > 0].min() / weights.sum()

    def _first_within(self, tails: np.ndarray) -> int:
        return int(np.argmax(tails <= complement(self.level) * TIE))

    def _crossing(self, tails: np.ndarray) -> float:
        """Return the least x at which falling tails come down to 1 - level."""
        if np.isnan(tails[0]):
            return math.nan
        place = self._first_within(tails)
        if self.off_edges is not None or place in (0, len(tails) - 1):
            return float(self.edges[place])
        near = slice(place, place - 2 if place > 1 else None, -1)
        return float(np.interp(complement(self.level), tails[near], self.edges[near]))
