"""The arrays through which a compiled step receives its parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.embedding.coefficients import IntegerLaw
from markovembed.modeling import branching
from markovembed.modeling.picks import Picks
from markovembed.modeling.point import Point
from markovembed.support.dual import Dual, partials_of, value_of

UNDRAWN = -(2**62)
STENCIL = branching.WORDS  # in a replay's words: the length of a parameter's row, then the integers
INTEGERS = STENCIL + 1
LANE = 2**32  # an integer parameter is sampled with 32 random bits


@dataclass(frozen=True)
class Derivatives:
    """The parameters whose derivatives a replay carries.

    A path's slopes are those in `reals`, then those in every integer parameter, of which only
    `integers` are not zero. The uniformisation rate is held constant unless `through_rate`.
    """

    reals: tuple[str, ...] = ()
    integers: tuple[str, ...] = ()
    through_rate: bool = False

    @classmethod
    def of(cls, point: Point, names: Collection[str], through_rate: bool = False) -> "Derivatives":
        """Sort some of a point's parameters into reals and integers."""
        kinds = (point.model.reals, point.model.integers)
        reals, integers = (tuple(name for name in kind if name in names) for kind in kinds)
        return cls(reals, integers, through_rate)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that were asked for."""
        return (*self.reals, *self.integers)

    def __bool__(self) -> bool:
        return bool(self.reals or self.integers)

    def directions(self, point: Point) -> tuple[str, ...]:
        """Return the parameter that each of a path's slopes belongs to."""
        return (*self.reals, *point.model.integers) if self else ()

    def seeds(self, point: Point) -> dict[str, Dual]:
        """Return the chosen parameters as dual numbers."""
        directions = self.directions(point)
        return {
            name: Dual(point.values[name], unit)
            for name, unit in zip(directions, np.eye(len(directions)))
            if name in self.reals or name in self.integers
        }

    def real_numbers(self, point: Point) -> list[Any]:
        """Return `point.reals()` as dual numbers."""
        seeds = {name: seed for name, seed in self.seeds(point).items() if name in self.reals}
        varies = self.through_rate and point.model.continuous
        return point.reals(seeds, point.rate_with(seeds) if varies else None)

    def dual_laws(self, point: Point) -> dict[str, IntegerLaw]:
        """Return the point's laws, with dual numbers as the weights of the chosen ones."""
        laws = dict(point.laws)
        for name, seed in self.seeds(point).items():
            if name in laws:
                law = laws[name]
                weights: Any = [Dual(w, s * seed.partials) for w, s in zip(law.weights, law.slopes)]
                laws[name] = IntegerLaw(law.points, tuple(weights), law.slopes)
        return laws


def _widest(laws: Mapping[str, IntegerLaw]) -> int:
    return max([2, *(len(law.points) for law in laws.values())])


def sampling_arrays(point: Point) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Return `reals` for `sample_step`, and `laws` for `draw_integers`.

    `laws` holds the widest stencil (0 if nothing is drawn), the fixed parameters, and then for each
    place in the stencils every parameter's point and the threshold from which it is drawn.
    """
    width = _widest(point.laws)
    table = np.zeros((width, len(point.laws), 2), dtype=np.int64)
    table[:, :, 1] = LANE
    for index, law in enumerate(point.laws.values()):
        below = np.cumsum([0, *law.weights[:-1]])
        table[: len(law.points), index] = np.transpose([law.points, np.round(below * LANE)])
    if all(len(law.points) == 1 for law in point.laws.values()):
        width = 0
    laws = np.array([width, *point.fixed_numbers(), *table.ravel()], dtype=np.int64)
    return np.array(point.reals(), dtype=float), laws


def replay_arrays(
    point: Point, derivatives: Derivatives, picks: Picks
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
    """Return `words`, `reals` and `path` for `replay_step`.

    Each integer parameter has a row of words: the number of its options, the word that notes which
    was read, the stride there, and the options.
    """
    options, fixed = picks.options, point.fixed_numbers()
    settled = [points[0] if len(points) == 1 else UNDRAWN for points in options.values()]
    rows = np.zeros((len(options), 3 + max(map(len, options.values()), default=0)), dtype=np.int64)
    first_pick = INTEGERS + 2 * len(options) + len(fixed) + rows.size
    for row, (name, points) in zip(rows, options.items()):
        column, stride = picks.places.get(name, (0, 0))
        row[: 3 + len(points)] = len(points), first_pick + column, stride, *points
    words = np.zeros(first_pick + picks.columns, dtype=np.int64)
    words[STENCIL:first_pick] = rows.shape[1], *settled, *fixed, *settled, *rows.ravel()

    count = len(derivatives.reals)
    numbers = derivatives.real_numbers(point) if count else point.reals()
    reals = np.zeros((len(numbers), 1 + count))
    reals[:, 0] = [value_of(number) for number in numbers]
    if count:
        reals[:, 1:] = [partials_of(number, count)[:count] for number in numbers]
    path = np.zeros((2 + branching.MOST_FORKS, 1 + count))
    path[1, 0] = 1
    return words, reals.ravel(), path.ravel()
