"""An estimator set up for one model."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from markovembed.errors import ParameterError, TooLargeError
from markovembed.simulation.analysis import Statistic
from markovembed.simulation.batches import BATCHES, BATCHES_WITH_CONTROLS, Batches, pieces_per_run
from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.regression import centred, fitting_pieces
from markovembed.simulation.controls.selection import Family
from markovembed.simulation.doubts import rest_on_few
from markovembed.simulation.path import Path

BEST_QUADRATIC = "best quadratic"  # all of a network's quadratic controls, for exact figures
DRAWS = "draws"
ESTIMATORS = ("standard", "quadratic", "fluid", DRAWS, "combined")
PLAIN_SPANS = 300  # the relaxation times that a run with no control must span
MAX_CONTROLS = 400
STEPS_PER_CONTROL = 200  # a shorter run gets fewer controls
STRETCHES = 80  # a run is cut into at least this many pieces, to see how long it remembers
_MOST_NUMBERS = 10**8


class Sums(NamedTuple):
    """What a run adds up. Each part has one row for each batch."""

    plain: np.ndarray  # the rewards, as the standard estimator sees them
    responses: np.ndarray  # their expectations given the state
    controls: np.ndarray  # the drifts Ph - h
    changes: np.ndarray  # h at the end of the batch, less h at its start

    @classmethod
    def of(cls, batches: Batches, responses: int) -> "Sums":
        """Name the columns of a controlled path's batches."""
        plain, expected, rest = np.hsplit(batches.sums, [responses, 2 * responses])
        controls, changes = np.hsplit(rest, 2)
        return cls(plain, expected, controls, changes)

    @classmethod
    def of_martingales(
        cls, responses: np.ndarray, martingales: np.ndarray, ends: np.ndarray
    ) -> "Sums":
        """Take martingales as controls, and `ends`: h(end) - h(start) for some functions h.

        A batch's excess is a martingale less the change in the excess that is still to come. The
        ends stand for that change. They add up to almost nothing, but without them short batches
        give the wrong weights.
        """
        changes = np.hstack([np.zeros_like(martingales), ends])
        return cls(responses, responses, np.hstack([martingales, ends]), changes)

    def batches(self, lengths: np.ndarray, runs: int = 1) -> Batches:
        """Return the batches that `of` reads."""
        return Batches(np.hstack(self), lengths, runs)


class Fitting(ABC):
    """Some responses and their controls, as the fit and its doubts see them."""

    estimator: str
    title: str
    names: tuple[str, ...]  # the measures that results can show
    prior: np.ndarray  # controls by responses: the weights before a run says anything
    paired: bool = False  # response j has control j alone
    relaxation: float = 0.0  # a number of steps that the model is known to remember
    enough: np.ndarray  # with a relaxation: the steps that each response is known to need
    exact: Collection[str] = ()  # the measures that are known without a run
    rewards: Any = True  # marks the responses that an unseen event could add to
    by_levels: bool = False  # whether the fit has no prior to lean on: see `fit_jointly`
    may_miss_jumps: bool = False  # whether a skipped step can have a drift far beyond the others
    every: int = 1  # responses and drifts are worked out at one step in this many

    @property
    def controls(self) -> int:
        """The number of controls whose weights are fitted for a response."""
        return 1 if self.paired else len(self.prior)

    @property
    def usual_batches(self) -> int:
        """The number of long batches from which the error is judged, unless the user chooses."""
        return BATCHES_WITH_CONTROLS if self.controls else BATCHES

    def pieces(self, steps: int, runs: int, batches: int) -> int:
        """Return the pieces of each run. Weights are fitted on them, and they fill batches."""
        if not self.controls:
            return pieces_per_run(runs, batches)
        each = math.ceil(batches / runs)
        wanted = STRETCHES if self.paired else fitting_pieces(self.controls)
        least = max(each, math.ceil(10 * self.controls / runs))
        if steps < least:
            raise ParameterError(
                f"steps must be at least {least:,} to fill the batches and fit the "
                f"{self.estimator} estimator, not {steps:,}."
            )
        pieces = each * min(math.ceil(max(wanted / runs, 10) / each), steps // each)
        if runs * max(pieces * 2 * sum(self.prior.shape), each * self.controls**2) > _MOST_NUMBERS:
            raise TooLargeError(
                f"{runs * each:,} batches or replications are too many to keep with "
                f"{self.controls} controls. Use fewer, and longer ones."
            )
        return pieces

    def measures(self, sums: np.ndarray, steps: float) -> dict[str, float]:
        """Return the measures that the responses' sums over some steps stand for."""
        return dict(zip(self.names, self.shown(sums / steps)[0].tolist()))

    def sums(self, batches: Batches) -> tuple[Sums, np.ndarray]:
        """Return the parts of a path's batches as they are to be fitted, and the prior weights."""
        return Sums.of(batches, self.prior.shape[1]), self.prior

    @abstractmethod
    def shown(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the measures, and their derivatives (rows) in the responses' means per step."""

    def probes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return responses, controls and roughly the probability of states far from the start."""
        return None

    @abstractmethod
    def known_stable(self) -> bool:
        """Tell whether the model is known to have a long-run average."""


class Martingales(Fitting):
    """Controls whose mean is exactly 0, for any path and any `statistic` of its sums.

    `controls` counts the martingales and the ends: see `Sums.of_martingales`.
    """

    def __init__(
        self, statistic: Statistic, responses: int, controls: int, exact: Collection[str] = ()
    ) -> None:
        self.estimator, self.exact, self._statistic = "combined", exact, statistic
        self.prior = np.zeros((controls, responses))
        with np.errstate(all="ignore"):
            self.names = tuple(statistic(np.ones(responses), 1.0))

    def shown(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return with_slopes(lambda means: self._statistic(means, 1.0).values(), means)

    def known_stable(self) -> bool:
        return True  # or at least, a martingale has the mean 0 whether it is or not


class Scheme(Fitting):
    """A choice of controls for the responses of one model that is run by steps."""

    labels: tuple[str, ...]  # each control's function h
    rate: float | None
    steps: float  # of all the runs together
    chunk: int  # steps that take well under a second
    warnings: tuple[str, ...] = ()
    choice: Choice | None = None
    blended: Sequence[int] = ()  # the responses whose plain sums back up their thinned ones
    plain_cost: float  # of a step, counted as in `selection`
    setup: float = 0.0  # the counted cost of making this scheme

    @property
    def is_by_drifts(self) -> bool:
        """Whether the controls are the drifts of `functions` at every step, as in exact figures."""
        return self.every == 1

    def families(self, every: int) -> list[Family]:
        """Return the controls by family, with their costs if worked out at one step in `every`."""
        return []

    def overhead(self, every: int) -> float:
        """Return what a step costs beyond a plain one, whichever families are kept."""
        return 0.0

    def lasting(self, steps: float) -> Self:
        """Return this scheme with its costs counted for a run of another length."""
        other = copy.copy(self)
        other.steps = steps
        return other

    def keeping(self, families: Collection[str], every: int) -> Self:
        """Return this scheme with some of its families, worked out at one step in `every`."""
        return self

    def sums(self, batches: Batches) -> tuple[Sums, np.ndarray]:
        """Where steps are skipped, what the plain sum adds to the thinned one is a control too.

        A reward that the thinned steps hardly ever earn is taken from the plain sum alone.
        """
        sums, prior = super().sums(batches)
        if self.every == 1:
            return sums, prior
        thinned = centred(sums.responses, batches.lengths)[1]
        is_plain = ~sums.responses.any(axis=0) | rest_on_few(thinned[None])
        is_plain |= ~np.isin(range(len(is_plain)), self.blended)
        responses = np.where(is_plain & ~prior.any(axis=0), sums.plain, sums.responses)
        gaps = (sums.plain - responses)[:, list(self.blended)]
        controls, changes = np.hstack([sums.controls, gaps]), np.hstack([sums.changes, 0 * gaps])
        prior = np.vstack([prior, np.zeros((gaps.shape[1], prior.shape[1]))])
        return Sums(sums.plain, responses, controls, changes), prior

    @abstractmethod
    def path(self, seed: int = 0) -> Path:
        """Start a run."""

    @abstractmethod
    def functions(self, states: np.ndarray) -> np.ndarray:
        """Return each control's function h (columns) at each state."""


def power_of_two(least: float) -> int:
    """Return the first of 1, 2, 4, ... that is at least some number."""
    return 1 << max(math.ceil(least) - 1, 0).bit_length()


def with_slopes(
    function: Callable[[np.ndarray], Iterable[float]], means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some values, and their derivatives (rows) in those of the means that are not 0.

    >>> with_slopes(lambda m: [m[0] / m[1]], np.array([6.0, 2.0]))[1].round(6).tolist()
    [[0.5, -1.5]]
    """

    def at(means: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(list(function(means)), dtype=float)

    values = at(means)
    slopes = np.zeros((len(values), len(means)))
    for k in np.flatnonzero(means):
        nudge = np.zeros(len(means))
        nudge[k] = means[k] * 1e-6
        with np.errstate(invalid="ignore"):
            slopes[:, k] = (at(means + nudge) - at(means - nudge)) / (2 * nudge[k])
    return values, slopes
