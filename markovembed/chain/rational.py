"""Exact elimination for small chains, on fractions or on rational functions of SymPy symbols."""

import heapq
import numbers
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat
from scipy import sparse

from markovembed.chain import report
from markovembed.chain.accuracy import Accuracy
from markovembed.chain.chain import Chain
from markovembed.chain.inputs import ROW_TOLERANCE, row_label
from markovembed.chain.structure import Structure
from markovembed.errors import MatrixError, TooLargeError
from markovembed.support.lazy import cached_property
from markovembed.support.progress import task
from markovembed.support.tables import Table, Tabular

MAX_STATES = 20_000
MAX_UPDATES = 3_000_000
MAX_DIGITS = 4_000  # Python refuses to print integers much longer than this
_CHEAP, _SHORT_BITS, _LARGEST_CORE = 30, 400, 1_500

Rows = Sequence[Mapping[int, Any]]


def _pattern(rows: Rows) -> sparse.csr_array:
    """Return a stochastic matrix with the same edges: tiny fractions would vanish as floats."""
    edges = [sorted(row) or [state] for state, row in enumerate(rows)]
    counts = np.array([len(targets) for targets in edges])
    parts = (np.repeat(1 / counts, counts), np.concatenate(edges), np.append(0, counts.cumsum()))
    return sparse.csr_array(parts, shape=(len(rows), len(rows)))


class _Elimination:
    """Solves with M = diag(outflow) - rates, on all states but the first of each closed class.

    States are removed one by one, fewest new edges first. With fractions that ends when it grows
    costly, and FLINT solves for the `core` that is left.
    """

    def __init__(self, rows: Rows, one: Any) -> None:
        if len(rows) > MAX_STATES:
            raise TooLargeError(
                f"Exact arithmetic is limited to {MAX_STATES:,} states, and this chain has "
                f"{len(rows):,}. Solve it in floating point."
            )
        self.one, self.zero, self.size = one, one - one, len(rows)
        self.structure = Structure(_pattern(rows))
        self.roots = self.structure.first_states.tolist()
        self.class_of = dict(
            zip(self.structure.recurrent.tolist(), self.structure.class_of.tolist())
        )
        self._rates = [{j: v for j, v in row.items() if j != i} for i, row in enumerate(rows)]
        self._rows = [dict(row) for row in self._rates]
        for root in self.roots:
            self._rows[root] = {}
        # For each state removed: its outflow, where it went next, and the rates into it.
        self._steps: list[tuple[int, Any, dict[int, Any], dict[int, Any]]] = []
        self._core = self._eliminate(self._rows)

    def _eliminate(self, rows: list[dict[int, Any]]) -> list[int]:
        sources: list[set[int]] = [set() for _ in rows]
        for i, row in enumerate(rows):
            for j in row:
                sources[j].add(i)
        waiting = set(range(self.size)) - set(self.roots)
        queue = sorted((len(rows[k]) * len(sources[k]), -k) for k in waiting)
        updates = 0
        with task("Eliminating exactly", len(waiting)) as advance:
            while waiting:
                cost, k = heapq.heappop(queue)
                k = -k
                if k not in waiting or cost != len(rows[k]) * len(sources[k]):
                    continue
                outflow = sum(rows[k].values(), self.zero)
                if _suits_dense_solve(cost, len(waiting), outflow):
                    break
                waiting.remove(k)
                updates += cost
                _require_affordable(updates, outflow)
                onward = {j: rate / outflow for j, rate in rows[k].items()}
                inward = {i: rows[i].pop(k) for i in sources[k]}
                for j, chance in onward.items():
                    sources[j].remove(k)
                    for i, rate in inward.items():
                        if i != j:
                            rows[i][j] = rows[i].get(j, self.zero) + rate * chance
                            sources[j].add(i)
                for state in waiting.intersection([*onward, *inward]):
                    heapq.heappush(queue, (len(rows[state]) * len(sources[state]), -state))
                self._steps.append((k, outflow, onward, inward))
                advance(1)
        return sorted(waiting)

    @cached_property
    def _core_matrix(self) -> Any:
        place = {state: k for k, state in enumerate(self._core)}
        matrix = fmpq_mat(len(place), len(place))
        for i, state in enumerate(self._core):
            matrix[i, i] = sum(self._rows[state].values())
            for j in self._rows[state].keys() & place.keys():
                matrix[i, place[j]] = -self._rows[state][j]
        return matrix

    def _left(self, inflow: Iterable[Any]) -> list[Any]:
        """Solve x M = inflow. At the first state of a class, x is the flow that ends there."""
        x = [self.one * amount for amount in inflow]
        for k, _, onward, _ in self._steps:
            if x[k]:
                for j, chance in onward.items():
                    x[j] += x[k] * chance
        if any(x[state] for state in self._core):
            given = fmpq_mat([[x[k]] for k in self._core])
            solved = self._core_matrix.transpose().solve(given, algorithm="dixon")
            for state, value in zip(self._core, solved.entries()):
                _require_affordable(0, value)
                x[state] = value
                for root in self._rows[state].keys() & self.roots:
                    x[root] += value * self._rows[state][root]
        for k, outflow, _, inward in reversed(self._steps):
            x[k] = sum((x[i] * rate for i, rate in inward.items()), x[k]) / outflow
        return x

    def _right(self, b: list[dict[int, Any]]) -> list[dict[int, Any]]:
        """Solve M x = b in place. Each state's row maps columns to entries that are not 0."""

        def add(row: dict[int, Any], factor: Any, other: dict[int, Any]) -> None:
            for column, value in other.items():
                row[column] = row.get(column, self.zero) + factor * value

        for k, outflow, _, inward in self._steps:
            b[k] = {column: value / outflow for column, value in b[k].items()}
            for i, rate in inward.items():
                add(b[i], rate, b[k])
        if columns := sorted({column for state in self._core for column in b[state]}):
            given = fmpq_mat([[b[k].get(column, 0) for column in columns] for k in self._core])
            solved = self._core_matrix.solve(given, algorithm="dixon")
            for state, row in zip(self._core, solved.tolist()):
                b[state] = {column: value for column, value in zip(columns, row) if value}
        for k, _, onward, _ in reversed(self._steps):
            for j, chance in onward.items():
                add(b[k], chance, b[j])
        return b

    @cached_property
    def laws(self) -> list[Any]:
        """Return each state's stationary share of its own closed class."""
        fed = {j: rate for root in self.roots for j, rate in self._rates[root].items()}
        weights = self._left(fed.get(state, 0) for state in range(self.size))
        for root in self.roots:
            weights[root] = self.one
        totals = [self.zero] * len(self.roots)
        for state, number in self.class_of.items():
            totals[number] += weights[state]
        for state, number in self.class_of.items():
            weights[state] /= totals[number]
        return weights

    def limit(self, start: Iterable[Any]) -> list[Any]:
        """Return the long-run law from a distribution."""
        law = list(self.laws)
        if len(self.roots) > 1:
            ending = self._left(start)
            for state, number in self.class_of.items():
                law[state] *= ending[self.roots[number]]
        return law

    def visits(self, start: Iterable[Any]) -> list[Any]:
        """Return the time spent in each transient state, from a distribution."""
        times = self._left(0 if k in self.class_of else p for k, p in enumerate(start))
        return [self.zero if k in self.class_of else time for k, time in enumerate(times)]

    def absorption(self) -> list[dict[int, Any]]:
        """Return, for each state, the chance of each closed class that it can reach."""
        if len(self.roots) == 1:
            return [{0: self.one}] * self.size
        numbers = {root: number for number, root in enumerate(self.roots)}
        chances = self._right(
            [{numbers[j]: v for j, v in row.items() if j in numbers} for row in self._rates]
        )
        for root, number in numbers.items():
            chances[root] = {number: self.one}
        return chances

    def times(self) -> list[Any]:
        """Return the mean time from each state until a closed class is reached."""
        ones = [{} if k in self.class_of else {0: self.one} for k in range(self.size)]
        return [row.get(0, self.zero) for row in self._right(ones)]


def _suits_dense_solve(cost: int, states: int, outflow: Any) -> bool:
    """Long entries slow a dense solve, so with them the states must be richly joined."""
    if not isinstance(outflow, fmpq) or cost <= _CHEAP or states > _LARGEST_CORE:
        return False
    return outflow.height_bits() <= _SHORT_BITS or cost >= states


def _require_affordable(updates: int, value: Any) -> None:
    if updates > MAX_UPDATES:
        raise TooLargeError(
            f"Exact elimination needs more than the limit of {MAX_UPDATES:,} operations on this "
            "chain. Solve it in floating point."
        )
    if isinstance(value, fmpq) and value.height_bits() * 0.30103 > MAX_DIGITS:
        raise TooLargeError(
            f"The exact fractions grow past the limit of {MAX_DIGITS:,} digits. "
            "Solve the chain in floating point."
        )


def _quick(value: Fraction | float) -> fmpq:
    exact = Fraction(value)
    return fmpq(int(exact.numerator), int(exact.denominator))


def _plain(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def _in_fractions(rows: Rows) -> _Elimination:
    return _Elimination([{j: _quick(v) for j, v in row.items()} for row in rows], fmpq(1))


def _text(value: Fraction) -> str:
    _require_affordable(0, quick := _quick(value))
    return str(quick)


def exact_limit(rows: Rows, start: int) -> list[Any]:
    """Return the long-run law from `start`, given each state's {target: probability or rate}.

    Entries are all fractions, or all elements of one SymPy fraction field, and the result is of the
    same kind. The diagonal adds nothing. An entry that is not identically zero is an edge.

    >>> exact_limit([{1: Fraction(1, 10)}, {0: Fraction(1, 2)}], 0)
    [Fraction(5, 6), Fraction(1, 6)]
    """
    edges = [{target: value for target, value in row.items() if value} for row in rows]
    one = next(value**0 for row in edges for value in row.values())
    initial = [int(state == start) for state in range(len(rows))]
    if isinstance(one, Fraction):
        return list(map(_plain, _in_fractions(edges).limit(initial)))
    return _Elimination(edges, one).limit(initial)


def exact_mean(law: Sequence[Any], values: Sequence[Any]) -> Any:
    """Return the mean of values under a law: all fractions, or all of one SymPy fraction field.

    >>> exact_mean([Fraction(5, 6), Fraction(1, 6)], [Fraction(0), Fraction(3)])
    Fraction(1, 2)
    """
    if not isinstance(law[0], Fraction):
        return sum(share * value for share, value in zip(law, values))
    # The shares have few denominators, and adding over one of them takes no common factor.
    tops: dict[tuple[int, int], int] = defaultdict(int)
    for share, value in zip(law, values):
        tops[share.denominator, value.denominator] += share.numerator * value.numerator
    return _plain(sum((fmpq(top, a * b) for (a, b), top in tops.items()), fmpq(0)))


def _fraction(value: Any) -> Fraction:
    """A float stands for the decimal that it prints as."""
    exact = isinstance(value, numbers.Rational | str)
    return Fraction(value if exact else repr(float(value)))


class RationalChain(Tabular):
    """A small chain solved in fractions. Rows are lists, or mappings from target to entry.

    The options are those of `Chain`.

    >>> RationalChain([["9/10", "1/10"], ["1/2", "1/2"]]).to_dict()["stationary"]
    ['5/6', '1/6']
    """

    def __init__(
        self,
        rows: Sequence[Mapping[int, Any] | Sequence[Any]],
        *,
        names: Iterable[Hashable] | None = None,
        continuous: bool | None = None,
        start: Any = None,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
        warnings: Iterable[str] = (),
    ) -> None:
        self.size = len(rows)
        self.names = None if names is None else tuple(names)
        self.warnings = tuple(warnings)
        self.accuracy = Accuracy("rational", 0.0, 0.0, self.warnings)
        self._rows = [self._checked_row(state, row) for state, row in enumerate(rows)]
        entries = [(float(v), i, j) for i, row in enumerate(self._rows) for j, v in row.items()]
        values, sources, targets = zip(*entries) if entries else ((), (), ())
        rounded = sparse.coo_array((values, (sources, targets)), shape=(self.size, self.size))
        checked = Chain(
            rounded,
            names=self.names,
            continuous=continuous,
            start=start,
            labels=labels,
            rewards=rewards,
        )
        self.continuous, self.labels = checked.continuous, checked.labels
        self.rewards = {name: list(map(_fraction, r)) for name, r in (rewards or {}).items()}
        self.start = None
        if checked.start is not None:
            finest = int(1 / ROW_TOLERANCE)
            self.start = np.array([Fraction(p).limit_denominator(finest) for p in checked.start])
        shape = Chain.trusted(_pattern(self._rows))
        self.closed_classes, self.transient = shape.closed_classes, shape.transient
        self.period = 1 if self.continuous else shape.period
        self.class_periods = [1 if self.continuous else p for p in shape.class_periods]

    def _checked_row(self, state: int, row: Any) -> dict[int, Fraction]:
        label = row_label(state, None)
        if not isinstance(row, Mapping):
            if len(row) != self.size:
                raise MatrixError(f"{label} has {len(row)} columns, in {self.size} rows.")
            row = dict(enumerate(row))
        if not all(0 <= target < self.size for target in row):
            raise MatrixError(f"{label} leads to a state outside 0 to {self.size - 1}.")
        try:
            return {int(j): value for j, entry in row.items() if (value := _fraction(entry))}
        except (TypeError, ValueError, ZeroDivisionError):
            raise MatrixError(f"{label} has an entry that is not a number.") from None

    @cached_property
    def _elimination(self) -> _Elimination:
        return _in_fractions(self._rows)

    @cached_property
    def stationary(self) -> list[Fraction]:
        """Each state's share of its own closed class."""
        return list(map(_plain, self._elimination.laws))

    @cached_property
    def class_laws(self) -> list[list[Fraction]]:
        """The stationary law of each closed class, over all states."""
        laws = [[Fraction(0)] * self.size for _ in self.closed_classes]
        for state, number in self._elimination.class_of.items():
            laws[number][state] = self.stationary[state]
        return laws

    @cached_property
    def absorption_probabilities(self) -> list[list[Fraction]]:
        """The chance of ending in each closed class (columns) from each state (rows)."""
        classes, zero = range(len(self.closed_classes)), fmpq(0)
        return [
            [_plain(row.get(c, zero)) for c in classes] for row in self._elimination.absorption()
        ]

    @cached_property
    def mean_time_to_absorption(self) -> list[Fraction]:
        """The mean steps, or time, from each state until a closed class is reached."""
        return list(map(_plain, self._elimination.times()))

    def limit(self, start: np.ndarray) -> np.ndarray:
        """Return the long-run share of time in each state, from a distribution."""
        return np.array(list(map(_plain, self._elimination.limit(map(_quick, start)))))

    def visits(self, start: np.ndarray) -> np.ndarray:
        """Return the expected steps, or time, spent in each transient state."""
        return np.array(list(map(_plain, self._elimination.visits(map(_quick, start)))))

    def hitting_probabilities(self, targets: np.ndarray) -> list[Fraction]:
        """Return the chance from each state of ever being in one of these."""
        if not len(targets):
            return [Fraction(0)] * self.size
        goal, *others = np.unique(targets).tolist()
        rows = list(self._rows)
        for state in (goal, *others):
            rows[state] = {goal: Fraction(1)}
        elimination = _in_fractions(rows)
        return [
            _plain(row.get(elimination.class_of[goal], fmpq(0))) for row in elimination.absorption()
        ]

    def contents(self) -> dict[str, Any]:
        """Return the keys of `Chain.to_dict`, with fractions as text."""
        if self.size * len(self.closed_classes) > report.MAX_ENTRIES:
            raise TooLargeError(
                f"The report would hold {self.size:,} states by {len(self.closed_classes):,} "
                f"closed classes, past the limit of {report.MAX_ENTRIES:,} entries."
            )
        return report.as_dict(self, _text)

    def table(self) -> Table:
        """Return one row for each state, in fractions."""
        return report.as_table(self, self.stationary, _text)
