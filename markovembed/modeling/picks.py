"""The values that a path read of the integer parameters, and their weight at a point.

A path's probability is the chance of its draws times the weight of its picks. Only that weight
changes between integers, so the same paths serve a whole cell.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.embedding.coefficients import IntegerLaw

_MOST_CODES = 2**13  # in one column


class Picks:
    """Numbers the ways to read the parameters that are drawn, in columns of small codes.

    A parameter's digit is 0 if it was not read, and else counts its `options` from 1. Those are
    its points that have a weight, or a slope if the parameter is among the `differentiated`.

    >>> picks = Picks({"C": IntegerLaw((2, 3), (0.75, 0.25), (-1.0, 1.0))}, ["C"])
    >>> picks.codes({"C": 3}), picks.tables()[0].tolist()
    ([2], [[1.0, 0.0], [0.75, -1.0], [0.25, 1.0]])
    """

    def __init__(self, laws: Mapping[str, IntegerLaw], differentiated: Collection[str] = ()):
        self._laws, self._differentiated = laws, differentiated
        self.options: dict[str, tuple[int, ...]] = {}
        self.places: dict[str, tuple[int, int]] = {}  # the column and stride of each that forks
        self._groups: dict[str, int] = {}
        self._sizes: dict[int, int] = {}
        group, size = 0, 1
        for name, law in laws.items():
            parts = zip(law.points, law.weights, law.slopes)
            points = tuple(k for k, w, slope in parts if w or (slope and name in differentiated))
            # A fixed parameter has room too, so that a cell and its faces multiply in one order.
            if (size := size * (radix := 1 + max(len(points), 2))) > _MOST_CODES:
                group, size = group + 1, radix
            self.options[name], self._groups[name] = points, group
            if len(points) > 1:
                stride = self._sizes.setdefault(group, 1)
                self.places[name] = len(self._sizes) - 1, stride
                self._sizes[group] *= 1 + len(points)
        self.columns = len(self._sizes)

    def codes(self, read: Mapping[str, int]) -> list[int]:
        """Return the codes of a path that read these values."""
        codes = [0] * self.columns
        for name, (column, stride) in self.places.items():
            if name in read:
                codes[column] += stride * (1 + self.options[name].index(read[name]))
        return codes

    def includes(self, other: "Picks") -> bool:
        """Tell whether the other's paths are among these, with the same weights to the last bit."""
        return self._groups == other._groups and all(
            set(points) <= set(self.options[name]) for name, points in other.options.items()
        )

    def tables(self, within: "Picks | None" = None) -> list[NDArray[np.float64]]:
        """Return for each column the weight of each code, and then any slopes in every integer.

        The codes are those of `within`, which includes these picks.
        """
        coding, names = within or self, list(self._laws)
        layers = 1 + len(names) * bool(self._differentiated)
        tables = [np.eye(1, layers) for _ in range(coding.columns)]
        for name, (column, _) in coding.places.items():
            weights, slopes = np.array([(1.0, 0.0), *self._parts(name, coding.options[name])]).T
            table = weights[:, None, None] * tables[column]
            if name in self._differentiated:
                table[:, :, 1 + names.index(name)] = slopes[:, None] * tables[column][:, 0]
            tables[column] = table.reshape(-1, layers)
        return tables

    def _parts(self, name: str, points: tuple[int, ...]) -> list[Any]:
        law, own = self._laws[name], self.options[name]
        parts = dict(zip(law.points, zip(law.weights, law.slopes)))
        if len(own) == 1:
            parts[own[0]] = 1.0, 0.0
        return [parts[k] if k in own else (0.0, 0.0) for k in points]
