"""A network's sources of chance, and how each of them sees its state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.networks.laws import Law
from markovembed.networks.network import Network
from markovembed.networks.schedules import Schedule
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls import moments
from markovembed.simulation.events.controls import slots as s
from markovembed.simulation.events.controls.moments import Moments

_BEYOND_KNOTS = (0.5, 0.04, 0.004)
_BEYOND_PATIENCE_KNOTS = (0.95, 0.8, 0.4)  # only the least patient leave
_CLOSED_DISCOUNT = 0.5  # customers who never leave would bring endless work
_LEAST_TOSSES = 30


@dataclass(eq=False)
class Source:
    """One sort of draw, such as a class's service times or one of its routes.

    It sees the state from the class `kind`. `draws` is their number for each customer. A draw that
    is too long by its mean changes each class's outlook by `jump`. A source whose `moments` are
    None gives no control. `levels` are the mean of the work at its station, and three quantiles.
    """

    what: int
    owner: int
    kind: int
    draws: float
    rate: float
    jump: np.ndarray
    law: Law | None = None
    moments: Moments | None = None
    target: int = at.NOBODY
    levels: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0)

    @property
    def tosses(self) -> float:
        """How many tosses of a coin a customer's draws are worth, as a guide to their mean."""
        return self.draws / self.moments.kurtosis if self.moments else 0.0


class Geography:
    """Where each class's work is, and where it goes. Dispatchers are taken to split evenly."""

    def __init__(self, network: Network) -> None:
        self.network, count = network, len(network.classes)
        dispatchers = network.station_of < 0
        # Row k: the classes that one who is sent to class k joins.
        self.joins = np.where(dispatchers[:, None], network.routing, np.eye(count))
        self.onward = (network.routing * ~dispatchers[:, None]) @ self.joins
        self.is_at = (network.station_of[:, None] == np.arange(len(network.stations))).astype(float)
        means, flows = 1 / network.service_rates, network.flows + 1e-9 * network.flows.max()
        with np.errstate(invalid="ignore"):
            self.mean_service = np.nan_to_num(flows * means @ self.is_at / (flows @ self.is_at))
        # A class's service, in mean services of each station.
        self.work = self.is_at * means[:, None] / np.where(self.mean_service, self.mean_service, 1)
        fading = np.where(network.closed, _CLOSED_DISCOUNT, 1 - 1e-9)[:, None]
        self.visits = np.linalg.inv(np.eye(count) - fading * self.onward)
        shared = self.joins[dispatchers] @ self.is_at
        self._siblings = shared.T @ shared > 0

    def station_of(self, kind: int) -> int:
        """Return a class's station, or that of a dispatcher's first choice."""
        return int(np.argmax(self.joins[kind] @ self.is_at))

    def weights(self, kind: int) -> np.ndarray:
        """Return the weights with which a source at this class adds up the classes."""
        start = self.joins[kind]
        here = start @ self.is_at
        elsewhere = here == 0
        following = start @ self.onward @ self.is_at * elsewhere
        later = np.minimum(start @ self.visits @ self.is_at, 1) + self._siblings @ here
        weights = np.zeros((len(start), s.SUMS))
        weights[:, s.TO_OWN] = own = self.work @ here
        weights[:, s.TO_COUNT] = self.is_at @ here
        weights[:, s.TO_TOTAL] = self.visits @ own
        weights[:, s.TO_FEEDING] = self.onward @ own * (own == 0)
        weights[:, s.TO_NEXT] = self.work @ following
        weights[:, s.TO_REST] = self.work @ (later * (later > 1e-9) * elsewhere * (following == 0))
        weights[: kind + 1, s.TO_AHEAD] = own[: kind + 1]
        return weights

    def groups(self, count: int) -> np.ndarray:
        """Return each class's weight in at most `count` groups: classes, or runs of stations."""
        served = self.is_at.any(axis=1)
        if served.sum() <= count:
            return np.eye(len(served))[:, served]
        stations = self.work.shape[1]
        return np.add.reduceat(self.work, np.unique(np.arange(count) * stations // count), axis=1)

    def view(self, groups: np.ndarray, most: float) -> s.View:
        """Return how a state is summed up into these groups."""
        inward = self.joins * (self.network.arrival_rates > 0)[:, None]
        return s.View(_links(self.onward), _links(inward), _links(groups), float(most))


def _links(matrix: np.ndarray) -> np.ndarray:
    links = np.zeros(np.count_nonzero(matrix), s.LINK)
    links["origin"], links["target"] = np.nonzero(matrix)
    links["weight"] = matrix[np.nonzero(matrix)]
    return links


def sources_of(
    geography: Geography, tick: float, tallies: np.ndarray, total: float, most: int
) -> list[Source]:
    """Return the `most` frequent sources, given a run's `tallies` for each customer.

    Those that `total` customers would not draw often enough get no moments: the sum of their draws
    would be far from normal, and the part that takes off their mean could mimic any measure.
    """
    found = [*_class_sources(geography, tick, tallies), *_breakdowns(geography, tick, tallies)]
    found = sorted(found, key=lambda source: -source.draws)[:most]
    for source in found:
        if source.law is not None and source.draws * total > _LEAST_TOSSES:
            knots = _BEYOND_PATIENCE_KNOTS if source.what == s.PATIENCE else _BEYOND_KNOTS
            source.moments = moments.of_law(source.law, source.draws * total, knots)
        if source.tosses * total < _LEAST_TOSSES:
            source.moments = None
    return sorted(found, key=lambda source: (source.what, source.owner))


def _timed(
    what: int, owner: int, kind: int, draws: float, law: Law, tick: float, jump: Any
) -> Source:
    rate = 1.0 if isinstance(law, Schedule) else tick / law.mean
    return Source(what, owner, kind, draws, rate, jump, law)


def _class_sources(geography: Geography, tick: float, tallies: np.ndarray) -> list[Source]:
    network, found = geography.network, []
    for k, kind in enumerate(network.classes.values()):
        own, joins = tallies[k], geography.joins[k]
        if kind.service:
            jump = joins - geography.onward[k]
            found.append(_timed(s.SERVICE, k, k, own[at.SERVED], kind.service, tick, jump))
            for target in np.flatnonzero((network.routing[k] > 0) & (network.routing[k] < 1)):
                chance = network.routing[k, target]
                toss = moments.of_values(np.array([0, 1]), np.array([1 - chance, chance]))
                route = (int(target), own[at.SERVED], 1 / chance, chance * geography.joins[target])
                found.append(Source(s.ROUTE, k, *route, moments=toss, target=int(target)))
        if kind.patience:
            found.append(_timed(s.PATIENCE, k, k, own[at.DELAYED], kind.patience, tick, 0 * joins))
        if kind.arrival:
            batches = kind.arrival.rate * own[at.TIME]
            found.append(_timed(s.GAP, k, k, batches, kind.arrival, tick, -kind.mean_batch * joins))
        if kind.arrival and kind.batch:
            chances = np.divide(kind.batch, sum(kind.batch))
            sizes = np.arange(1, len(chances) + 1)
            mean, known = float(sizes @ chances), moments.of_values(sizes, chances)
            found.append(Source(s.BATCH, k, k, batches, 1 / mean, mean * joins, moments=known))
    return found


def _breakdowns(geography: Geography, tick: float, tallies: np.ndarray) -> list[Source]:
    network, found = geography.network, []
    for here, (name, station) in enumerate(network.stations.items()):
        if station.uptime and station.downtime and network.members[name]:
            draws = tallies[0, at.TIME] / (station.uptime.mean + station.downtime.mean)
            kind, none = network.members[name][-1], np.zeros(len(network.classes))
            found.append(_timed(s.UPTIME, here, kind, draws, station.uptime, tick, none))
            found.append(_timed(s.DOWNTIME, here, kind, draws, station.downtime, tick, none))
    return found
