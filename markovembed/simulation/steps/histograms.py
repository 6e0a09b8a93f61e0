"""Histograms of counts over the steps of a run, for their quantiles."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from markovembed.errors import ParameterError, TooLargeError
from markovembed.modeling.definition import Definition
from markovembed.modeling.layout import Layout
from markovembed.modeling.point import Point
from markovembed.simulation.batches import PIECES_PER_BATCH
from markovembed.simulation.quantiles import Quantile
from markovembed.support.notices import option

_MOST_SUMS = 2**26
_NEARLY = 1e-12  # 3 * 0.1 lies on the edge 0.3


@cache
def _edges(whole: bool) -> np.ndarray:
    """Return the numbers with few digits: all from 1 to 1000 that have three, and two elsewhere."""

    def of_digits(digits: int, powers: range) -> list[float]:
        numbers = range(10 ** (digits - 1), 10**digits)
        return [float(f"{n}e{power + 1 - digits}") for power in powers for n in numbers]

    above = [*range(1000), *of_digits(2, range(3, 12))]
    below = [*range(1000), *of_digits(2, range(3, 6))]
    if not whole:
        above += [*of_digits(2, range(-6, 0)), *of_digits(3, range(2))]
        below += of_digits(2, range(-3, 2))
    return np.unique([-np.inf, *np.negative(below), *above, np.inf]) + 0.0


class Histograms:
    """The columns of a path's sums, from `first` on, that the model's asked quantiles need.

    Each count has one for each edge, and then one for the values that were no edge.
    """

    def __init__(self, model: Definition, first: int) -> None:
        self._model, self.quantiles, self.width = model, dict[str, Quantile](), 0
        self._firsts: dict[str, int] = {}
        for each in model.beyond_rewards:
            if each.law in model.countable:
                edges = _edges(model.countable[each.law].whole)
                if each.law not in self._firsts:
                    self._firsts[each.law] = first + self.width
                    self.width += len(edges) + 1
                own = self._firsts[each.law]
                self.quantiles[each.text] = Quantile(each.argument, edges, own, own + len(edges))

    def add(
        self,
        sums: np.ndarray,
        layout: Layout,
        states: np.ndarray,
        rewards: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        """Count some steps, given the state before each and its rewards."""
        for name, first in self._firsts.items():
            count = self._model.countable[name]
            edges, values = (
                _edges(count.whole),
                count.along(layout, self._model.measures, states, rewards),
            )
            slack = _NEARLY * np.abs(values)
            places = edges.searchsorted(values - slack)
            sums[first : first + len(edges)] += np.bincount(places, weights, len(edges))
            sums[first + len(edges)] += np.count_nonzero(edges[places] > values + slack)

    def beside(self, means: Mapping[str, Any], sums: np.ndarray) -> dict[str, Any]:
        """Return some means, and the quantiles that the sums show."""
        return {**means, **{name: each.value(sums) for name, each in self.quantiles.items()}}

    def require_unmixed(self, point: Point) -> None:
        """Refuse to count rewards that a path gives only as means over the integer models."""
        is_mixed = any(len(law.points) > 1 for law in point.laws.values())
        if is_mixed and any(self._model.countable[name].rewards for name in self._firsts):
            raise ParameterError(
                f"Between integers, a simulated quantile of a reward needs a rate= in {point}. "
                "Ask for its tails, or solve the model."
            )


def require_no_times(model: Definition) -> None:
    """Refuse the asked measures that no run by steps shows."""
    model.require_plain_properties("A simulation")
    for each in model.beyond_rewards:
        if each.law not in model.countable:
            raise ParameterError(
                f"Steps do not follow single customers, so they cannot give {each.text}. Simulate "
                f"the network's events instead, with {option('customers')} or {option('time')}."
            )


def require_room_for(point: Point, replications: int) -> None:
    """Refuse more replications than there is room to keep histograms for."""
    each = PIECES_PER_BATCH * Histograms(point.model, 0).width
    if each * replications > _MOST_SUMS:
        raise TooLargeError(
            f"These quantiles allow {_MOST_SUMS // each:,} replications, not {replications:,}. "
            "Make fewer and longer runs."
        )
