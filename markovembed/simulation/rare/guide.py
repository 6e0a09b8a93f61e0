"""The importance that a user gives: a formula in text, or a function of the state."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from markovembed.errors import ModelError, ParameterError
from markovembed.modeling.point import Point, Values
from markovembed.support.formulas import Condition, Formula
from markovembed.support.notices import option


class Guide:
    """Evaluates it on many states. `names` are the counts that it reads, of those on offer."""

    def __init__(self, given: Any, point: Point, counts: Collection[str]) -> None:
        self._point, self._function, self._formula = point, given, None
        self._takes_arrays: bool | None = None
        self.names = tuple(counts)
        if isinstance(given, str):
            numbers = [name for name, value in point.values.items() if not isinstance(value, str)]
            try:
                self.names = tuple(sorted(Formula(given, counts, numbers).measures))
            except ParameterError as error:
                raise ParameterError(f"In {option('importance')}: {error}") from None
            self._formula = Condition(f"({given}) >= 0", counts, numbers)
        elif not callable(given):
            raise ParameterError(
                f'{option("importance")} is a formula such as "jobs", or a function of the state, '
                f"not {given!r}."
            )

    @property
    def is_formula(self) -> bool:
        """Whether it was given as text."""
        return self._formula is not None

    def of_counts(self, counts: np.ndarray) -> np.ndarray:
        """Return the importance of each row, which holds the values of `names`."""
        return self._of(counts, lambda row: dict(zip(self.names, row)))

    def of_states(self, states: np.ndarray) -> np.ndarray:
        """Return the importance of each state of the model."""
        fields = self._point.layout.fields
        return self._of(
            states,
            lambda row: {
                name: row[at] if n is None else row[at : at + n] for name, at, n in fields
            },
        )

    def _of(self, rows: np.ndarray, named: Callable[[Any], Mapping[str, Any]]) -> np.ndarray:
        def singly(some: np.ndarray) -> np.ndarray:
            call, function = self._point.call, self._function
            values = [call("importance", function, Values(named(row))) for row in some.tolist()]
            with suppress(TypeError, ValueError):
                return np.array(values, float).reshape(len(some))
            raise ModelError(f"{option('importance')} must return a number, not {values[0]!r}.")

        values: Any = None
        with np.errstate(all="ignore"):
            if self._formula is not None:
                [values] = self._formula.margins(named(rows.T), self._point.values)
            elif self._takes_arrays is not False and len(rows) > 1:
                # Arrays are much quicker, if the function means the same for them.
                with suppress(Exception):
                    values = np.array(self._function(Values(named(rows.T.copy()))), float)
                ends = [0, len(rows) // 2, -1]
                fits = values is not None and values.shape == (len(rows),)
                self._takes_arrays = fits and np.allclose(values[ends], singly(rows[ends]))
                values = values if self._takes_arrays else None
        if values is None:
            distinct, places = np.unique(rows, axis=0, return_inverse=True)
            values = singly(distinct)[places.ravel()]
        values = np.broadcast_to(values, len(rows))
        if not np.isfinite(values).all():
            where = int(np.argmin(np.isfinite(values)))
            state = ", ".join(f"{k}={v}" for k, v in named(rows[where].tolist()).items())
            raise ModelError(f"{option('importance')} is {values[where]} at {state}.")
        return values
