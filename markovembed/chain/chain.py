"""A finite Markov chain, and everything that can be asked of it."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from markovembed.chain import deviation, evolution, frames, inputs, report
from markovembed.chain.accuracy import Accuracy, Ledger
from markovembed.chain.choice import METHODS, Setup
from markovembed.chain.solvers import Equilibrium, Passage
from markovembed.chain.structure import Structure, exit_rates, groups, reachable, submatrix
from markovembed.errors import MatrixError, ParameterError, TooLargeError
from markovembed.support.checks import require_known, warn_all
from markovembed.support.lazy import cached_property
from markovembed.support.tables import Table, Tabular

MAX_TABLE_ENTRIES = 10**8


def _frozen(array: np.ndarray) -> np.ndarray:
    """Cached answers are shared, so a caller must not be able to change them."""
    array.flags.writeable = False
    return array


class Chain(Tabular):
    """A Markov chain in discrete or continuous time. Answers are computed when first asked for.

    `matrix` is nested lists, an array, a sparse matrix, a NetworkX graph with weights, or a pandas
    DataFrame, whose columns are matched to its rows by label. Rows that sum to 1 hold probabilities
    and rows that sum to 0 hold rates; with `continuous=True` the
    diagonal may be left out. `start` is a state or a distribution. `labels` maps names to sets of
    states, and `rewards` maps names to a value for each state, per step or per unit of time.
    `method` is "auto", "gth", "banded", "sparse" or "multilevel". `coordinates`, a row of integers
    for each state, may help the solver to find a cheap order of elimination.

    >>> weather = Chain([[0.9, 0.1], [0.5, 0.5]], names=["sun", "rain"])
    >>> weather.stationary.round(4)
    array([0.8333, 0.1667])
    >>> weather.first_passage_times("rain")
    array([10.,  0.])
    """

    start: np.ndarray | None
    _index: inputs.StateIndex
    _ledger: Ledger

    def __init__(
        self,
        matrix: Any,
        *,
        names: Iterable[Hashable] | None = None,
        continuous: bool | None = None,
        start: Any = None,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
        method: str = "auto",
        coordinates: np.ndarray | None = None,
        warnings: Iterable[str] = (),
    ) -> None:
        matrix, own_names, assumed = frames.named_matrix(matrix, continuous)
        names = own_names if names is None else names
        warn_all(assumed)
        listed = None if names is None else tuple(names)
        checked, continuous = inputs.transition_matrix(matrix, continuous, listed)
        self._adopt(checked, continuous, listed, method, coordinates, (*warnings, *assumed))
        self._ledger.announces = True
        if start is not None:
            self.start = _frozen(self._index.distribution(start))
        self.labels = {name: self._index.several(s) for name, s in (labels or {}).items()}
        for name, values in (rewards or {}).items():
            self.rewards[name] = self._index.vectors(f"Reward {name!r}", values).copy()
            if self.rewards[name].ndim != 1:
                raise ParameterError(f"Reward {name!r} must be one number for each state.")

    def _adopt(
        self,
        matrix: sparse.csr_array,
        continuous: bool,
        names: tuple[Hashable, ...] | None,
        method: str,
        coordinates: np.ndarray | None,
        warnings: tuple[str, ...] = (),
    ) -> None:
        require_known("method", method, METHODS)
        self.matrix = matrix
        self.size: int = matrix.shape[0]
        self.continuous = continuous
        self.names = names
        self.start = None
        self.labels = {}
        self.rewards: dict[str, np.ndarray] = {}
        self._index = inputs.StateIndex(self.size, names)
        self._given_warnings, self._ledger = warnings, Ledger(warnings)
        self._setup = Setup(method, self._ledger, inputs.coordinates(coordinates, self.size))
        self._last_visits: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def trusted(
        cls, matrix: Any, *, coordinates: np.ndarray | None = None, method: str = "auto"
    ) -> "Chain":
        """Wrap a CSR matrix of probabilities, sorted and free of stored zeros, without checks.

        Its warnings are kept in `accuracy` for the caller to pass on, and are not raised.
        """
        chain = cls.__new__(cls)
        chain._adopt(sparse.csr_array(matrix), False, None, method, coordinates)
        return chain

    def with_method(self, method: str) -> "Chain":
        """Return the same chain, to be solved afresh by another method.

        >>> chain = Chain([[0.9, 0.1], [0.5, 0.5]]).with_method("sparse")
        >>> chain.to_dict()["method"]
        'sparse'
        """
        return self._renew(Chain.__new__(Chain), self.matrix, self.continuous, method)

    def start_from(self, guess: Any) -> None:
        """Let iteration start from a rough stationary law, or from that of a chain solved earlier.

        The states must be the same and in the same order. The guess can save multilevel cycles,
        and costs no accuracy however poor it is. Call this before asking for anything.

        >>> earlier = Chain([[0.9, 0.1], [0.5, 0.5]])
        >>> chain = Chain([[0.8, 0.2], [0.5, 0.5]])
        >>> chain.start_from(earlier)
        >>> chain.stationary.round(4)
        array([0.7143, 0.2857])
        """
        if isinstance(guess, Chain):
            if guess._structure.describes(self.matrix):
                self._structure = guess._structure
            guess = guess._laws_within_classes
        law = self._index.vectors("The guess", guess)
        if law.ndim != 1 or law.min() < 0:
            raise ParameterError("The guess must be one number for each state, none below 0.")
        self._setup = replace(self._setup, guess=law)

    def _renew(self, chain: Any, matrix: sparse.csr_array, continuous: bool, method: str) -> Any:
        """Fill a blank chain with this one's states, start, labels and rewards, and a matrix."""
        coordinates = self._setup.coordinates
        chain._adopt(matrix, continuous, None, method, coordinates, self._given_warnings)
        chain.names, chain._index = self.names, self._index
        chain.start, chain.labels, chain.rewards = self.start, self.labels, self.rewards
        chain._ledger.announces = self._ledger.announces
        return chain

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.matrix)

    @cached_property
    def communicating_classes(self) -> list[np.ndarray]:
        """The states of each communicating class, in order of their first states."""
        return groups(self._structure.labels, np.arange(self.size))

    @cached_property
    def closed_classes(self) -> list[np.ndarray]:
        """The states of each class that is never left, in order of their first states."""
        return groups(self._structure.class_of, self._structure.recurrent)

    @property
    def transient(self) -> np.ndarray:
        """The states outside every closed class."""
        return _frozen(self._structure.transient)

    @property
    def class_periods(self) -> list[int]:
        """The period of each closed class; 1 in continuous time."""
        structure = self._structure
        return [1] * structure.closed_count if self.continuous else structure.periods.tolist()

    @property
    def period(self) -> int:
        """The least common multiple of the periods of the closed classes."""
        return math.lcm(*set(self.class_periods))

    def _passage(self, states: np.ndarray) -> Passage:
        inner = submatrix(self.matrix, states)
        return Passage(inner, exit_rates(self.matrix, states), self._setup.on(states))

    @cached_property
    def _absorption(self) -> Passage:
        return self._passage(self.transient)

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        states, class_of = self._structure.recurrent, self._structure.class_of
        inner = submatrix(self.matrix, states)
        setup = replace(self._setup.on(states), layers=self._structure.layers)
        return Equilibrium(inner, class_of, setup)

    def _by_class(self, values: np.ndarray) -> sparse.csr_array:
        """Spread values on the recurrent states over one row for each closed class."""
        structure = self._structure
        where = (structure.class_of, structure.recurrent)
        return sparse.csr_array((values, where), shape=(structure.closed_count, self.size))

    def _require_table(self, what: str, limit: int = MAX_TABLE_ENTRIES) -> None:
        count = self._structure.closed_count
        if count > 1 and count * self.size > limit:
            raise TooLargeError(
                f"{what} would hold {self.size:,} states by {count:,} closed classes, past the "
                f"limit of {limit:,} entries. Chain.limit(start) gives the law from one start."
            )

    @cached_property
    def class_laws(self) -> np.ndarray:
        """The stationary law of each closed class: one row each, over all states."""
        self._require_table("The class laws")
        return _frozen(self._by_class(self._equilibrium.law).toarray())

    @cached_property
    def stationary(self) -> np.ndarray:
        """The stationary law, if there is only one."""
        if (count := self._structure.closed_count) > 1:
            raise MatrixError(
                f"The chain has {count:,} closed classes, so its stationary law is not unique. "
                "Use class_laws, or limit(start)."
            )
        return self._laws_within_classes

    @cached_property
    def _laws_within_classes(self) -> np.ndarray:
        law = np.zeros(self.size)
        law[self._structure.recurrent] = self._equilibrium.law
        return _frozen(law)

    def _start(self, start: Any) -> np.ndarray:
        if start is not None:
            return self._index.distribution(start)
        if self.start is None:
            raise ParameterError("The answer depends on the start. Give a state or a distribution.")
        return self.start

    def visits(self, start: Any = None) -> np.ndarray:
        """Return the expected steps, or time, spent in each transient state; 0 for the others.

        >>> Chain([[0.75, 0.25], [0, 1]]).visits(0)
        array([4., 0.])
        """
        return self._timed(self._visits(self._start(start)))

    def _visits(self, initial: np.ndarray) -> np.ndarray:
        inflow, visits = initial[self.transient], np.zeros(self.size)
        if inflow.any():
            if self._last_visits is None or not np.array_equal(self._last_visits[0], inflow):
                self._last_visits = inflow, self._absorption.left(inflow)
            visits[self.transient] = self._last_visits[1]
        return visits

    def _timed(self, times: np.ndarray) -> np.ndarray:
        if not np.isfinite(times).all():
            self._ledger.warn("Some mean times are finite but above 1e308, and show as infinite.")
        return times

    def limit(self, start: Any = None) -> np.ndarray:
        """Return the long-run share of time in each state, from a state or a distribution.

        >>> Chain([[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]]).limit(1)
        array([0.25, 0.  , 0.75])
        """
        structure = self._structure
        if structure.closed_count == 1:
            if start is not None:
                self._start(start)
            return self.stationary.copy()
        initial = self._start(start)
        visits = self._visits(initial)
        if np.isfinite(visits).all():
            entered = (initial + visits @ self.matrix)[structure.recurrent]
            chances = np.bincount(structure.class_of, entered)
        else:
            chances = initial @ self.absorption_probabilities
        law = np.zeros(self.size)
        law[structure.recurrent] = (chances / chances.sum())[
            structure.class_of
        ] * self._equilibrium.law
        return law

    @cached_property
    def absorption_probabilities(self) -> np.ndarray:
        """The chance of ending in each closed class (columns) from each state (rows)."""
        self._require_table("The absorption probabilities")
        structure, transient = self._structure, self.transient
        if structure.closed_count == 1:
            return _frozen(np.ones((self.size, 1)))
        members = self._by_class(np.ones(len(structure.recurrent))).T
        chances = members.toarray(order="C")
        if len(transient):
            found = self._absorption.right((self.matrix[transient] @ members).toarray())
            chances[transient] = found / found.sum(axis=1, keepdims=True)
        return _frozen(chances)

    @cached_property
    def mean_time_to_absorption(self) -> np.ndarray:
        """The mean steps, or time, from each state until a closed class is reached."""
        times = np.zeros(self.size)
        if len(self.transient):
            times[self.transient] = self._absorption.right(np.ones(len(self.transient)))
        return _frozen(self._timed(times))

    def _fates(self, targets: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mark the targets, the states that can reach them, and those that are sure to."""
        is_label = isinstance(targets, str) and targets in self.labels
        states = self.labels[targets] if is_label else self._index.several(targets)
        is_target = np.zeros(self.size, dtype=bool)
        is_target[states] = True
        stopped = self.matrix.copy()
        stopped.data[is_target[inputs.entry_rows(stopped)]] = 0
        stopped.eliminate_zeros()
        backward = stopped.T.tocsr()
        possible = reachable(backward, states)
        return is_target, possible, ~reachable(backward, np.flatnonzero(~possible))

    def hitting_probabilities(self, targets: Any) -> np.ndarray:
        """Return the chance from each state of ever being in a state, set of states or label.

        >>> Chain([[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]]).hitting_probabilities(2)
        array([0.  , 0.75, 1.  ])
        """
        _, possible, sure = self._fates(targets)
        chances = sure.astype(float)
        if len(unsure := np.flatnonzero(possible & ~sure)):
            found = self._passage(unsure).right((self.matrix @ chances)[unsure])
            chances[unsure] = np.minimum(found, 1)
        return chances

    def first_passage_times(self, targets: Any) -> np.ndarray:
        """Return the mean time from each state to a state, set of states or label.

        It is 0 on the targets, and infinite where they may never be reached.

        >>> Chain([[-2, 2], [1, -1]]).first_passage_times(1)
        array([0.5, 0. ])
        """
        is_target, _, sure = self._fates(targets)
        times = np.where(sure, 0.0, np.inf)
        if len(states := np.flatnonzero(sure & ~is_target)):
            times[states] = self._timed(self._passage(states).right(np.ones(len(states))))
        return times

    def _rewards(self, rewards: Any) -> np.ndarray:
        if isinstance(rewards, str):
            require_known("reward or label", rewards, [*self.rewards, *self.labels])
            if rewards in self.rewards:
                return self.rewards[rewards]
            return np.bincount(self.labels[rewards], minlength=self.size).astype(float)
        return self._index.vectors("The reward", rewards)

    def poisson(self, rewards: Any, *, guess: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the gain g and the bias h of a reward r, or of each column of rewards.

        Both have the shape of r. The gain is the long-run average from each state. The bias solves
        (I - P) h = r - g, or -Q h = r - g, and its long-run average is 0 from every state.
        Iteration starts from `guess`, such as the bias of a similar chain, if there is one.

        >>> Chain([[0.75, 0.25], [0.25, 0.75]]).poisson([0, 1])
        (array([0.5, 0.5]), array([-1.,  1.]))
        """
        given = self._rewards(rewards)
        values = given.reshape(self.size, -1)
        if guess is not None:
            guess = self._index.vectors("The guess", guess).reshape(self.size, -1)
            if guess.shape != values.shape:
                raise ParameterError("The guess must have as many columns as the reward.")
        gain, bias = self._recurrent_poisson(values, guess)
        if len(transient := self.transient):
            leaving = self.matrix[transient]
            if self._structure.closed_count == 1:
                gain[transient] = gain[self._structure.first_states]
            else:
                # Above the least gain nothing is negative, and equal gains come out exactly equal.
                least = gain[self._structure.first_states].min(axis=0)
                gain[transient] = least
                gain[transient] += self._absorption.right(leaving @ (gain - least))
            collected = values[transient] - gain[transient] + leaving @ bias
            bias[transient] = deviation.finite(self._absorption.right(collected))
        return gain.reshape(given.shape), bias.reshape(given.shape)

    def _recurrent_poisson(
        self, values: np.ndarray, guess: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        gain, bias = deviation.on_classes(self._equilibrium, self._structure, values, guess)
        deviation.check_differences(self.matrix, self._laws_within_classes, bias, self._ledger)
        return gain, bias

    def variance_constant(self, rewards: Any) -> Any:
        """Return lim t·Var(average reward up to time t), for a reward or for each column.

        >>> round(Chain([[0.75, 0.25], [0.25, 0.75]]).variance_constant([0, 1]), 12)
        0.75
        """
        given, law = self._rewards(rewards), self.stationary
        values = given.reshape(self.size, -1)
        gain, bias = deviation.on_classes(self._equilibrium, self._structure, values)
        centred = np.zeros(values.shape) if self.continuous else values - gain
        found = deviation.variance_constants(self.matrix, law, centred, bias, self._ledger)
        return float(found[0]) if given.ndim == 1 else found

    def sensitivity(self, change: Any) -> np.ndarray:
        """Return the derivative of the stationary law of P + t·change at t = 0.

        The rows of `change` sum to 0; or its diagonal is all 0, and is taken to complete them.

        >>> Chain([[0.75, 0.25], [0.25, 0.75]]).sensitivity([[-1, 1], [0, 0]])
        array([-1.,  1.])
        """
        law = self.stationary
        moved = inputs.change_matrix(change, self.size, self.names)
        rest = np.delete(np.arange(self.size), np.argmax(law))
        if not len(rest):
            return np.zeros(1)
        return deviation.law_derivative(self._passage(rest), rest, law, moved, self._ledger)

    def law_at(self, time: Any, start: Any = None) -> np.ndarray:
        """Return the law after a number of steps, or at a time. Several times give a row each.

        >>> Chain([[0.5, 0.5], [0, 1]]).law_at(3, start=0)
        array([0.125, 0.875])
        """
        return self._over_time(time, start, lambda law, total: law)

    def reward_at(self, time: Any, rewards: Any, start: Any = None) -> Any:
        """Return the mean of a reward, a label or each column of rewards, at one time or several.

        >>> Chain([[0.5, 0.5], [0, 1]]).reward_at([1, 3], [8, 0], start=0)
        array([4., 1.])
        """
        values = self._rewards(rewards)
        return self._over_time(time, start, lambda law, total: law @ values)

    def accumulated(self, time: Any, rewards: Any, start: Any = None) -> Any:
        """Return the mean of a reward added up until a time, or until each of several.

        In discrete time it is earned in the states at the steps 0, 1, ..., time - 1.

        >>> Chain([[0.5, 0.5], [0, 1]]).accumulated([1, 3], [8, 0], start=0)
        array([ 8., 14.])
        """
        values = self._rewards(rewards)
        return self._over_time(time, start, lambda law, total: total @ values)

    def _over_time(self, time: Any, start: Any, read: Any) -> Any:
        laws = evolution.follow(
            self.matrix, self.continuous, self._start(start), time, self._ledger
        )
        found = {place: read(law, total) for place, law, total in laws}
        return np.array([found[k] for k in sorted(found)]) if np.ndim(time) else found[0]

    @cached_property
    def spectral_gap(self) -> float:
        """1 - |λ| for the second largest eigenvalue, or -Re λ in continuous time.

        It is 0 for a periodic chain and for one with several closed classes.

        >>> round(Chain([[0.9, 0.1], [0.5, 0.5]]).spectral_gap, 12)
        0.6
        """
        from markovembed.chain.spectrum import spectral_gap

        if self._structure.closed_count > 1 or self.period > 1:
            return 0.0
        return spectral_gap(self.matrix, self._structure, self.continuous, self._setup)

    @property
    def accuracy(self) -> Accuracy:
        """The solvers, residual, error estimate and warnings of the answers so far."""
        return self._ledger.summary()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reservations about the input and about the answers so far."""
        return self.accuracy.warnings

    def contents(self) -> dict[str, Any]:
        """Return the long-run behaviour as the object that `--json` prints."""
        self._require_table("The report", report.MAX_ENTRIES)
        return report.as_dict(self)

    def table(self) -> Table:
        """Return the long-run behaviour as a table."""
        return report.as_table(self, self._laws_within_classes)

    def __repr__(self) -> str:
        time = "continuous" if self.continuous else "discrete"
        return f"<Chain of {self.size:,} states in {time} time>"
