"""Models given as matrices, with no step function.

All such models share one step, which looks its moves up in a table. So whatever reads a step reads
them too: simulation, derivatives and fractions. The table follows the real parameters, because that
is how numbers of any kind reach a compiled step without compiling it again.

It begins with each integer parameter's stencil and the number of states. Then come records of one
width: (where its moves start, how many, rewards...) for each state of each design, and
(target, weight, rewards...) for each move.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from markovembed.errors import ModelError, TooLargeError
from markovembed.modeling.model import Model
from markovembed.modeling.parameters import Integer, Parameter, Real
from markovembed.modeling.point import Point, Values
from markovembed.support.checks import unknown_name, whole_number
from markovembed.support.dual import Dual, value_of
from markovembed.support.functions import accepting_duals
from markovembed.support.names import match_columns
from markovembed.support.numerals import show_value

_MOST_DESIGNS = 4096
_ROW_TOLERANCE = 1e-9


def _weight(entry: int, moves: tuple[int, int], x: Any) -> Any:
    start, stride = moves
    return x.real(start + entry * stride + 1)


def _whole(x: Any, place: int) -> int:
    return int(value_of(x.real(place)))


def _table_step(reals: int, integers: int, measures: int, continuous: bool) -> Callable[..., None]:
    """Return a step that reads the table which `_Tables` puts after the real parameters."""
    stride = 2 + measures

    def step(s: Any, x: Any, draw: Any, out: Any) -> None:
        place, design = reals, 0
        for index in range(integers):
            count, drawn, position = _whole(x, place), x.integer(index), 0
            while _whole(x, place + 1 + position) != drawn:
                position += 1
            design = design * count + position
            place += 1 + count
        record = place + 1 + (design * _whole(x, place) + s.state) * stride
        start, entries = _whole(x, record), _whole(x, record + 1)
        for measure in range(measures):
            out.add(measure, x.real(record + 2 + measure))
        if continuous:
            entry = draw.race_by(_weight, entries, (start, stride), x)
        else:
            entry = draw.categorical_by(_weight, entries, (start, stride), x)
        if entry >= 0:
            s.state = _whole(x, start + entry * stride)
            for measure in range(measures):
                out.add(measure, x.real(start + entry * stride + 2 + measure))

    return step


@dataclass(frozen=True)
class _Tables:
    """Calls the user's function, checks its matrices, and lays them out as the table."""

    function: Callable[[Any], tuple[Any, Mapping[str, Any]]]
    measures: tuple[str, ...]
    counts: tuple[str, ...]
    continuous: bool
    start: int

    def __call__(self, point: Point, carried: Mapping[str, Any]) -> list[Any]:
        stencils = [law.points for law in point.laws.values()]
        if np.prod([len(points) for points in stencils]) > _MOST_DESIGNS:
            raise TooLargeError(f"{point} mixes more than {_MOST_DESIGNS:,} matrices.")
        has_duals = any(isinstance(value, Dual) for value in carried.values())
        function = accepting_duals(self.function) if has_duals else self.function
        designs = []
        for design in itertools.product(*stencils):
            x = Values({**point.values, **carried, **dict(zip(point.laws, design))})
            where = ", ".join(
                f"{name}={show_value(value_of(value))}" for name, value in dict.items(x)
            )
            returned = point.call("matrix function", function, x)
            designs.append(self._records(returned, f"{point.model.name} at {where}"))
        sizes = sorted({len(states) for states, _ in designs})
        if len(sizes) > 1 or self.start >= sizes[0]:
            raise ModelError(
                f"The matrices of {point} have {sizes} states. "
                f"All must share one state space, which holds the start, {self.start}."
            )
        header = [*(n for points in stencils for n in (len(points), *points)), *sizes]
        states, moves = map(np.vstack, zip(*designs))
        first_move = len(point.model.reals) + len(header) + states.size
        states[:, 0] = first_move + moves.shape[1] * (states[:, 1].cumsum() - states[:, 1])
        return [*header, *states.flat, *moves.flat]

    def _records(self, returned: Any, where: str) -> tuple[np.ndarray, np.ndarray]:
        if not (isinstance(returned, tuple) and len(returned) == 2):
            raise ModelError(f"{where} must return a pair: the matrix, and the rewards by measure.")
        size, sources, targets, weights = _entries(returned[0], where)
        rewards = returned[1]
        for name in [*self.measures, *rewards]:
            if name not in self.measures or name not in rewards:
                known = rewards if name in self.measures else self.measures
                raise ModelError(f"The rewards of {where}: {unknown_name('measure', name, known)}")
        totals = np.bincount(sources, [float(value_of(w)) for w in weights], minlength=size)
        wrong = ~(np.abs(totals - 1) <= _ROW_TOLERANCE)
        if not self.continuous and wrong.any():
            row = int(np.argmax(wrong))
            raise ModelError(f"Row {row} of {where} sums to {totals[row]:.15g}, not 1.")

        width = 2 + len(self.measures)
        states, moves = np.zeros((size, width), object), np.zeros((len(sources), width), object)
        for column, name in enumerate(self.measures, start=2):
            given = rewards[name]
            given = sparse.csr_array(given) if sparse.issparse(given) else np.asarray(given)
            if given.shape == (size,) and name not in self.counts:
                states[:, column] = given
            elif given.shape == (size, size) and (name in self.counts or not self.continuous):
                moves[:, column] = np.asarray(given[sources, targets]).ravel()
            else:
                raise ModelError(
                    f"The reward {name} of {where} has the shape {given.shape}. Give ({size},) for "
                    f"states or ({size}, {size}) for transitions; in continuous time the second "
                    "kind, and only that, must be listed under counts."
                )
        moves[:, 0], moves[:, 1] = targets, weights
        kept = np.argsort(sources, kind="stable")
        if self.continuous:
            kept = kept[sources[kept] != targets[kept]]
        states[:, 1] = np.bincount(sources[kept], minlength=size)
        return states, moves[kept]

    def rate(self, x: Any) -> Any:
        size, sources, targets, weights = _entries(self.function(x)[0], "The model")
        exits = [0] * size
        for source, target, weight in zip(sources.tolist(), targets.tolist(), weights):
            exits[source] += weight if source != target else 0
        return max(exits, key=value_of)


def _entries(matrix: Any, where: str) -> tuple[int, Any, Any, list[Any]]:
    if hasattr(matrix, "columns"):  # a DataFrame, whose labels may be in any order
        places = match_columns(*(list(map(str, axis)) for axis in matrix.axes))
        if None not in places and len(places) == len(matrix.columns):
            matrix = matrix.take(places, axis=1)
        elif any(place is not None for place in places):
            raise ModelError(f"{where} must give each state both a row and a column.")
    matrix = sparse.coo_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"{where} gives a matrix of the shape {matrix.shape}. It must be square.")
    if sparse.issparse(matrix):
        return matrix.shape[0], matrix.row, matrix.col, matrix.data.tolist()
    plain = matrix.dtype != object
    present = matrix != 0 if plain else np.vectorize(lambda w: not _is_plain_zero(w))(matrix)
    sources, targets = np.nonzero(present)
    return len(matrix), sources, targets, matrix[present].tolist()


def _is_plain_zero(weight: Any) -> bool:
    return isinstance(weight, int | float) and weight == 0


def model_from_matrices(
    function: Callable[[Any], tuple[Any, Mapping[str, Any]]],
    *,
    parameters: Mapping[str, Parameter] | None = None,
    measures: Sequence[str],
    start: int = 0,
    continuous: bool = False,
    counts: Sequence[str] = (),
    derived: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    name: str | None = None,
) -> Model:
    """Make a model from a function of `x` that returns P^j and its rewards.

    The function sees each integer parameter as an integer, and returns a square matrix, dense or
    sparse, and a mapping from measures to rewards: one for each state, or a matrix of one for each
    transition. All its matrices share one state space. With `continuous` they hold rates, and
    `counts` names the measures that are earned on transitions. For gradients in real parameters,
    build the matrix from nested lists or `np.array([...])`.

    Examples
    --------
    A machine that is mended with probability 1/days:

    >>> import markovembed as me
    >>> def matrices(x):
    ...     return [[0.9, 0.1], [1 / x.days, 1 - 1 / x.days]], {"up": [1, 0]}
    >>> machine = me.model_from_matrices(
    ...     matrices, parameters=dict(days=me.Integer(1, 9)), measures=["up"]
    ... )
    >>> round(me.solve(machine, {"days": 1.5})["up"].value, 6)  # 0.75 / 0.85
    0.882353
    """
    kinds = dict(parameters or {})
    reals, integers = (sum(isinstance(k, of) for k in kinds.values()) for of in (Real, Integer))
    start = whole_number("start", start, least=0)
    tables = _Tables(function, tuple(measures), tuple(counts), continuous, start)
    return Model(
        _table_step(reals, integers, len(tables.measures), continuous),
        {"state": start},
        kinds,
        tables.measures,
        derived=dict(derived or {}),
        rate=tables.rate if continuous else None,
        counts=counts,
        name=name or getattr(function, "__name__", "model"),
        data=tables,
    )
