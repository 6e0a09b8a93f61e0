"""A run that can be advanced or forked."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np

from markovembed.simulation import analysis, doubts
from markovembed.simulation.batches import BATCHES, Batches
from markovembed.simulation.length import Length
from markovembed.simulation.quantiles import Quantile

Report = Callable[[float], None]


def unreported(amount: float) -> None:
    """Stand in for the report of a progress task."""


class Path(ABC):
    """One run of a model, by steps, by events or with controls. It can be pickled between calls."""

    job_length: float = 0  # runs shorter than this are too quick to be a job each
    exact: Collection[str] = ()  # measures that cannot be other than what any run shows
    vectorised = False  # whether `measures` takes many rows of sums at once
    quantiles: Mapping[str, Quantile] = {}  # those of the measures that a histogram gives

    @abstractmethod
    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        """Go on for each length in turn, and return what each stretch added up."""

    @abstractmethod
    def fork(self, seed: int) -> Self:
        """Return a path that goes on from here with other random numbers.

        A fork of a path that has not moved is an independent replication.
        """

    @abstractmethod
    def measures(self, sums: np.ndarray, length: Any) -> Mapping[str, float]:
        """Return the measures that the sums over some length stand for."""

    def by_run(self, batches: Batches, found: analysis.Assessment) -> dict[str, tuple[float, ...]]:
        """Return each replication's own values. With controls, all have the same weights."""
        if found.plain or batches.runs == 1:
            errors = np.nan_to_num(found.errors_by_batch()[0]) * (batches.runs > 1)
            shares = errors.reshape(batches.runs, -1, errors.shape[1]).sum(axis=1)
            rows = found.jackknife.values + batches.runs * np.sqrt(1 - 1 / len(errors)) * shares
            return dict(zip(found.names, map(tuple, rows.T.tolist())))
        return analysis.by_run(batches, self.measures, self.vectorised)

    def warm_up(self, length: Any, report: Report) -> None:
        """Go on for a length that is not counted."""
        if length:
            self.advance(np.array([length]), report)

    def run(self, length: Length, pieces: int = 1, report: Report = unreported) -> Batches:
        """Warm up, and then return the measured part in at most this many pieces."""
        self.warm_up(length.warmup, report)
        return self.advance(length.pieces(pieces), report)

    def known_stable(self) -> bool:
        """Tell whether the model is known to have a long-run average."""
        return False

    def finish(self) -> None:  # noqa: B027
        """Free what the path would need only to go on."""

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> analysis.Assessment:
        """Return the estimates, and the doubts, from runs of this path or of its forks."""
        edges = {name: each.telling_edge(batches.total[0]) for name, each in self.quantiles.items()}

        def with_tails_for_quantiles(sums: np.ndarray, length: Any) -> Mapping[str, Any]:
            tails = {name: self.quantiles[name].tails(sums).T[edge] for name, edge in edges.items()}
            return {**self.measures(sums, length), **tails}

        found = analysis.assess(
            batches,
            with_tails_for_quantiles,
            confidence,
            count,
            warmed_up=length.warmup > 0,
            exact=self.exact,
            vectorised=self.vectorised,
        )
        found.doubt(
            doubts.DRIFTING, doubts.feel_start(found.pieces, length.warmup / length.measured)
        )
        for name, quantile in self.quantiles.items():
            quantile.bound(found, name, batches, confidence, count)
        return found
