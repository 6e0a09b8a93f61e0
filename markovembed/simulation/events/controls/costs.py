"""The counted work of an event simulation, in the unit of `selection`."""

from collections.abc import Sequence

import numpy as np

from markovembed.networks.network import Network
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls.sums import Control, is_curved
from markovembed.simulation.events.run import Run
from markovembed.simulation.events.source import pace

_VISIT, _VISIT_WITH_EXTRAS, _OTHER_LAW = 75.0, 110.0, 25.0
_LOGGED_VISIT, _CLASS_FOLLOWED = 35.0, 2.5
_DRAW, _CLASS_SEEN, _LINK, _CURVES, _TERM = 10.0, 2.0, 1.0, 25.0, 0.9
_USUAL_TERMS = 40
_PIECE, _CELL, _SOURCE_OFFERED = 55_000.0, 30.0, 2e6


class Costs:
    """The cost of a customer who makes so many `visits` to each class: unless given, with no loss.

    `plain` is that in a plain run, and `following` what it adds to keep the state from the log.
    """

    def __init__(self, run: Run, visits: np.ndarray | None = None) -> None:
        network: Network = run.network
        if visits is None:
            visits = network.flows * (network.station_of >= 0) / pace(network)
        draws = np.column_stack([network.arrival_rates / pace(network), visits]).ravel()
        is_dear = [not at.is_poisson(law) for law in at.class_laws(network)]
        each, classes = _VISIT if run.extras is None else _VISIT_WITH_EXTRAS, len(visits)
        self.plain = float(each * max(visits.sum(), 1) + _OTHER_LAW * (draws @ is_dear))
        self.following = float(visits.sum() * (_LOGGED_VISIT + _CLASS_FOLLOWED * classes))
        self._look = _DRAW + _CLASS_SEEN * classes + _LINK * np.count_nonzero(network.routing)
        self._draws = float(draws.sum())

    @property
    def controlled(self) -> float:
        """About the whole cost with controls, before any is known."""
        each = self._look + _CURVES + _USUAL_TERMS * _TERM
        return self.plain + self.following + self._draws * each

    def overhead(self, controls: Sequence[Control]) -> float:
        """Return the cost of keeping the state, and of summing it up at each controlled draw."""
        sources = _in_order(
            term.source for each in controls if not each.is_end for term in each.terms
        )
        return self.following + float(sum(source.draws for source in sources) * self._look)


def adding(controls: Sequence[Control]) -> float:
    """Return a customer's cost in terms. Each family pays a part of the curved functions."""
    terms = {term[:3]: term for each in controls if not each.is_end for term in each.terms}.values()
    curved = _in_order(term.source for term in terms if is_curved(term))
    draws = sum(term.source.draws for term in terms)
    return float(_TERM * draws + _CURVES / 2 * sum(source.draws for source in curved))


def pieces(count: int, width: int) -> float:
    """Return the cost of taking and keeping so many rows of sums."""
    return count * (_PIECE + _CELL * width)


def offering(sources: int, states: int) -> float:
    """Return the cost of finding the controls."""
    return sources * _SOURCE_OFFERED + pieces(states, 0)


_in_order = dict.fromkeys  # a set's order, and so the rounding of a sum, would vary between runs
