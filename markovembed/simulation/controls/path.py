"""A path that sums its controls beside its rewards."""

from abc import abstractmethod
from typing import Any

import numpy as np

from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import BATCHES, Batches
from markovembed.simulation.controls.assess import assess
from markovembed.simulation.controls.scheme import Scheme
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report, unreported


class ControlledPath(Path):
    """The columns of its batches are the parts of `Sums`, side by side."""

    scheme: Scheme

    @abstractmethod
    def sums(self, lengths: np.ndarray) -> np.ndarray:
        """Take the steps of some batches, `scheme.chunk` at most, and return their rows."""

    @abstractmethod
    def skip(self, steps: int, report: Report) -> None:
        """Take steps and add nothing up."""

    def warm_up(self, length: Any, report: Report) -> None:
        if length:
            self.skip(int(length), report)

    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        ends, chunk = np.cumsum(lengths), self.scheme.chunk
        rows: Any = None
        for start in range(0, int(ends[-1]), chunk):  # in chunks, so that Ctrl-C works
            stop = min(start + chunk, int(ends[-1]))
            first, last = np.searchsorted(ends, [start + 1, stop])
            part = self.sums(np.diff(np.r_[start, ends[first:last], stop]))
            rows = np.zeros((len(ends), part.shape[1])) if rows is None else rows
            rows[first : last + 1] += part
            report(stop - start)
        return Batches(rows, np.asarray(lengths))

    def measures(self, sums: np.ndarray, length: Any) -> dict[str, float]:
        """Return the measures as the standard estimator sees them."""
        return self.scheme.measures(sums[: self.scheme.prior.shape[1]], length)

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        return assess(self.scheme, batches, length, confidence, count)

    def known_stable(self) -> bool:
        return self.scheme.known_stable()
