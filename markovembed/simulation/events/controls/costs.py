"""The counted work of an event simulation for each customer, in the unit of `selection`."""

from collections.abc import Sequence

import numpy as np

from markovembed.networks.network import Network
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls import slots as s
from markovembed.simulation.events.controls.sums import Control, is_curved
from markovembed.simulation.events.run import Run
from markovembed.simulation.events.source import pace

_VISIT, _VISIT_WITH_EXTRAS, _OTHER_LAW = 75.0, 110.0, 25.0
_LOGGED_VISIT, _CLASS_FOLLOWED = 35.0, 2.5
_DRAW, _CLASS_SEEN, _LINK, _CURVES, _TERM = 10.0, 2.0, 1.0, 20.0, 0.6
_PIECE, _CELL, _SOURCE_OFFERED = 40_000.0, 30.0, 2e6


def _visits(network: Network) -> np.ndarray:
    """Return each class's visits for one customer, if nobody is lost."""
    return network.flows * (network.station_of >= 0) / pace(network)


def plain(network: Network, run: Run) -> float:
    """Return the cost of a plain run."""
    visits = _visits(network)
    draws = np.column_stack([network.arrival_rates / pace(network), visits]).ravel()
    is_dear = [not at.is_poisson(law) for law in at.class_laws(network)]
    each = _VISIT if run.extras is None else _VISIT_WITH_EXTRAS
    return float(each * visits.sum() + _OTHER_LAW * (draws @ is_dear))


def following(network: Network) -> float:
    """Return the cost of writing the log and keeping the state from it."""
    return float(_visits(network).sum() * (_LOGGED_VISIT + _CLASS_FOLLOWED * len(network.classes)))


def looking(network: Network, controls: Sequence[Control]) -> float:
    """Return the cost of summing up the state at each draw, but for the curved functions."""
    sources = {term.source for each in controls if not each.is_end for term in each.terms}
    return sum(source.draws for source in sources) * _look(network)


def _look(network: Network) -> float:
    return _DRAW + _CLASS_SEEN * len(network.classes) + _LINK * np.count_nonzero(network.routing)


def adding(controls: Sequence[Control]) -> float:
    """Return the cost of some controls' terms. Each family pays a part of the curved functions."""
    terms = {term[:3]: term for each in controls if not each.is_end for term in each.terms}.values()
    curved = {term.source for term in terms if is_curved(term)}
    draws = sum(term.source.draws for term in terms)
    return _TERM * draws + _CURVES / 2 * sum(source.draws for source in curved)


def guess(network: Network) -> float:
    """Return about what all the controls will add, before any is known."""
    draws = _visits(network).sum() + 1
    return following(network) + float(draws * (_look(network) + _CURVES + s.GROUPS * _TERM))


def pieces(count: int, width: int) -> float:
    """Return the cost, once, of taking and keeping so many rows of sums."""
    return count * (_PIECE + _CELL * width)


def offering(sources: int, states: int) -> float:
    """Return the cost, once, of finding the controls."""
    return sources * _SOURCE_OFFERED + pieces(states, 0)
