"""The controls that are offered for a network, in families, the most useful first.

A draw moves the excess that is still to come, h, by about h(after) - E h(after). The quadratic
family is that change for every h of degree 2 in the groups' outlooks. The others let the effect of
a draw bend: near an empty station, for a long draw, at thresholds, and with several servers.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from markovembed.simulation.events.controls import slots as s
from markovembed.simulation.events.controls.moments import has_heavy_tail
from markovembed.simulation.events.controls.sources import Geography, Source
from markovembed.simulation.events.controls.sums import Control, Products, Term

QUADRATIC, ROOT, LONG, SERVER, THRESHOLD = "quadratic", "root", "long-draw", "server", "threshold"

_LITTLE = (s.LITTLE_OWN, s.LITTLE_UPSTREAM, s.LITTLE_FEEDING, s.LITTLE_NEXT, s.LITTLE_REST)
_NEAR = (s.OWN, s.TOTAL, s.NEXT, s.LITTLE_OWN, s.ROOT_OWN)
_AROUND = (
    *(s.COMING, s.FEEDING, s.REST, s.AHEAD, s.LITTLE_AHEAD, *_LITTLE[1:]),
    *(s.ROOT_TOTAL, s.ROOT_UPSTREAM, s.ROOT_NEXT, s.ROOT_REST, s.TOTAL_IF_OWN, s.TOTAL_IF_NEXT),
    *(s.TOTAL_IF_REST, s.OWN_IF_UPSTREAM, s.OWN_IF_FEEDING, s.TOTAL_OR_NEXT, s.TOTAL_OR_REST),
    *(s.OWN_OR_NEXT, s.OWN_OR_REST),
)
_ABOVE = (s.ABOVE_USUAL, s.ABOVE_HIGH, s.ABOVE_RARE)
_LONGEST = (s.LONGEST, s.SECOND, s.OWN_IF_LONGEST)
_STATION_ENDS = {
    QUADRATIC: [(s.COUNT, s.ONE), (s.OWN, s.ONE), (s.OWN, s.OWN), (s.OWN, s.COMING)],
    ROOT: [
        *((s.OWN, s.ROOT_OWN), (s.TOTAL, s.ROOT_TOTAL), (s.UPSTREAM, s.ROOT_OWN)),
        *((s.OWN, s.ROOT_NEXT), (s.OWN, s.OWN_OR_NEXT), (s.TOTAL, s.TOTAL_OR_NEXT)),
    ],
    LONG: [],
    SERVER: [(s.LONGEST, other) for other in (s.ONE, s.OWN, s.LONGEST, s.SECOND)],
    THRESHOLD: [(slot, slot) for slot in (s.COUNT, s.WAITING, *_ABOVE)],
}
_LEVELS = (0.5, 0.85, 0.97)
_MOST_STATIONS_WITH_ENDS = 12
_TOSSES_TO_BEND, _DRAWS_BEYOND_LONG, _DRAWS_BEYOND_RARE = 100, 7_500, 50_000
_LONG_TAIL = 12  # a kurtosis; the exponential law's is 9
_NEW_FUNCTION, _NEW_END = 1e-4, 1e-12  # the share of its variance that the others must leave
_OFTEN = {s.DRAW: 0.02, s.OVER_MIDDLE: 0.1}
_OFTEN_FOR_LONG_DRAWS = 0.25
_MOST_WORK, _MOST_HEAVY_WORK = 1e4, 50  # times the usual work


class Offer:
    """The controls for runs of `total` customers, given some `states` that the network was in.

    With `thresholds`, the measures turn on levels of work at every station. Without `ends`, every
    control has the mean 0 over any horizon.
    """

    def __init__(
        self,
        geography: Geography,
        sources: list[Source],
        states: s.State,
        total: float,
        *,
        thresholds: bool,
        ends: bool,
    ) -> None:
        self._geography, self._sources, self._states = geography, sources, states
        self._total, self._thresholds, self._has_ends = total, thresholds, ends
        self.groups, self.most = geography.groups(1), math.inf
        work = self._values([Term(source, s.OWN, s.ONE) for source in sources])
        for source, mean, levels in zip(
            sources, work.mean(axis=0), np.quantile(work, _LEVELS, 0).T
        ):
            source.levels = (max(mean, 1.0), *levels)
        # Bounded functions of the state give every control a finite variance.
        is_heavy = any(source.law and has_heavy_tail(source.law) for source in sources)
        self.most = (_MOST_HEAVY_WORK if is_heavy else _MOST_WORK) * (1 + work.mean(axis=0).max())
        by_spread = [sources[place] for place in np.argsort(-work.var(axis=0), kind="stable")]
        self._drawn = [source for source in by_spread if source.moments]
        stations = {self._station(each): each for each in by_spread if each.what == s.SERVICE}
        self._lookouts = list(stations.values())[:_MOST_STATIONS_WITH_ENDS]
        slots = range(s.ONE, s.GROUPS)
        seen = self._values([Term(source, slot, s.ONE) for source in self._drawn for slot in slots])
        self._seen = dict(zip(self._drawn, np.hsplit(seen, max(len(self._drawn), 1))))
        self._spans: dict[tuple[Source, int], _Span] = {}
        self._end_span = _Span(_NEW_END)

    @property
    def view(self) -> s.View:
        """How the controls that were last offered sum up a state."""
        return self._geography.view(self.groups, self.most)

    def controls(self, most: int) -> list[Control]:
        """Return up to `most` controls. The groups are as fine as that leaves room for."""
        found = list[Control]()
        for count in range(s.MOST_GROUPS, 0, -1):
            self.groups = self._geography.groups(count)
            if self.groups.shape[1] == count or count == 1:
                self._end_span = _Span(_NEW_END)
                found = self._quadratic(most)
                if len(found) <= most:
                    break
        if not any(not control.is_end for control in found[:most]):
            return []
        for family in self._bending():
            more = [control for source in self._drawn for control in self._bent(family, source)]
            ends = self._station_ends(family) if more else []
            if len(found) + len(more) + len(ends) <= most:
                found += more + ends
            elif most - len(found) >= len(more) / 3:  # the stations that vary most come first
                ends = ends[: len(ends) * (most - len(found)) // (len(more) + len(ends))]
                found += more[: most - len(found) - len(ends)] + ends
        return found[:most]

    def _bending(self) -> list[str]:
        families = [ROOT, SERVER, LONG]
        return [THRESHOLD, *families] if self._thresholds else [*families, THRESHOLD]

    def _quadratic(self, room: int) -> list[Control]:
        sources = sorted(self._drawn, key=lambda source: -source.draws)[: max(room // 5, 2)]
        jumps = {source: source.jump @ self.groups for source in sources}
        pairs = list(itertools.combinations_with_replacement(range(self.groups.shape[1]), 2))
        found = [Term(source, s.DRAW, s.ONE) for source in sources]
        found += [Term(each, s.SQUARE, s.ONE) for each in sources if each.what != s.ROUTE]
        found += [Term(each, s.DRAW, s.TOTAL) for each in sources if _is_breakdown(each)]
        controls = [Control(QUADRATIC, (term,)) for term in found]
        for pair in pairs:
            terms = tuple(
                Term(source, s.DRAW, s.GROUPS + other, jump[one])
                for source, jump in jumps.items()
                for one, other in {pair, pair[::-1]}
                if abs(jump[one]) > 1e-12
            )
            controls += [Control(QUADRATIC, terms)] * bool(terms)
        anywhere, groups = self._sources[0], range(s.GROUPS, s.GROUPS + self.groups.shape[1])
        ends = [Term(anywhere, group, s.ONE) for group in groups]
        ends += [Term(anywhere, s.GROUPS + one, s.GROUPS + other) for one, other in pairs]
        for source in sources:
            others = [s.ONE, s.CLOCK, *[s.TOTAL] * _is_breakdown(source)]
            if source.what == s.GAP or _is_breakdown(source):
                ends += [Term(source, s.CLOCK, other) for other in others]
        return controls + self._ends(QUADRATIC, ends) + self._station_ends(QUADRATIC, room // 12)

    def _station_ends(self, family: str, stations: int | None = None) -> list[Control]:
        lookouts = [each for each in self._lookouts[:stations] if self._suits(family, each)]
        terms = [Term(source, *pair) for source in lookouts for pair in _STATION_ENDS[family]]
        return self._ends(family, terms)

    def _ends(self, family: str, terms: list[Term]) -> list[Control]:
        if not self._has_ends:
            return []
        return [
            Control(family, (term,))
            for term, values in zip(terms, self._values(terms).T)
            if np.ptp(values) > 0 and self._end_span.takes(values - values.mean())
        ]

    def _suits(self, family: str, source: Source) -> bool:
        network, here = self._geography.network, self._station(source)
        station = list(network.stations.values())[here]
        if family == SERVER:
            return (
                1 < station.mean_servers < math.inf and not self._states.stations[0, here]["shares"]
            )
        if family == THRESHOLD:
            leaves = any(kind.patience for kind in network.classes.values())
            return bool(self._thresholds or leaves or station.capacity or station.mean_servers > 1)
        return True

    def _bent(self, family: str, source: Source) -> Iterator[Control]:
        """Yield a source's controls whose function of the state is new, and often not constant."""
        if source.tosses * self._total < _TOSSES_TO_BEND or not self._suits(family, source):
            return
        for function, slots in _products(family, source):
            if not self._is_known(source, function):
                continue
            span = self._spans.setdefault((source, function), _Span(_NEW_FUNCTION))
            for slot in (s.ONE, *slots):
                values = self._seen[source][:, slot - s.ONE]
                unusual = np.mean(np.abs(values - np.median(values)) > 1e-6)
                is_often = slot == s.ONE or unusual >= _OFTEN.get(function, _OFTEN_FOR_LONG_DRAWS)
                is_quadratic = slot == s.ONE and function in (s.DRAW, s.SQUARE)
                if is_often and span.takes(values) and not is_quadratic:
                    yield Control(family, (Term(source, function, slot),))

    def _is_known(self, source: Source, function: int) -> bool:
        """Tell whether a function of a draw has a known mean, and will be seen often enough."""
        if function < s.OVER_MIDDLE:
            return True
        assert source.moments is not None
        place = function - s.OVER_MIDDLE
        needed = (
            0 if source.what == s.PATIENCE else (0, _DRAWS_BEYOND_LONG, _DRAWS_BEYOND_RARE)[place]
        )
        return source.draws * self._total >= needed and source.moments.excesses[place] > 0

    def _station(self, source: Source) -> int:
        return self._geography.station_of(source.kind)

    def _values(self, terms: Sequence[Term]) -> np.ndarray:
        products = Products(self._geography, [Control("", (term,)) for term in terms])
        return products.at_states(self._states, self.view)


def _is_breakdown(source: Source) -> bool:
    return source.what in (s.UPTIME, s.DOWNTIME)


def _products(family: str, source: Source) -> Iterable[tuple[int, Sequence[int]]]:
    """Return functions of a source's draw, each with the functions of the state to multiply it."""
    assert source.moments is not None
    counts = (s.COUNT, s.WAITING)
    if source.what == s.PATIENCE:
        return [
            (function, counts) for function in range(s.OVER_MIDDLE, s.ONE) if family == THRESHOLD
        ]
    if source.law is None:
        return {ROOT: [(s.DRAW, _NEAR)], THRESHOLD: [(s.DRAW, counts + _ABOVE)]}.get(family, [])
    has_long_tail = source.moments.kurtosis > _LONG_TAIL
    little = _LITTLE if has_long_tail else _LITTLE[:1]
    rare = [(s.OVER_RARE, (s.TOTAL, s.LITTLE_OWN))] * has_long_tail
    offers: dict[str, list[tuple[int, Sequence[int]]]] = {
        ROOT: [(s.DRAW, _NEAR + _AROUND)],
        LONG: [(s.SQUARE, little), (s.OVER_LONG, (s.TOTAL, *little)), *rare],
        SERVER: [(s.DRAW, _LONGEST), *[(s.OVER_LONG, _LONGEST)] * has_long_tail],
        THRESHOLD: [(s.DRAW, counts + _ABOVE), (s.OVER_MIDDLE, (*counts, s.OWN, s.ABOVE_USUAL))],
    }
    return offers[family]


class _Span:
    """The vectors that were taken so far, as an orthonormal basis."""

    def __init__(self, least_share: float) -> None:
        self._least_share, self._basis = least_share, list[np.ndarray]()

    def takes(self, vector: np.ndarray) -> bool:
        """Take a vector if enough of its sum of squares lies outside the span."""
        rest = vector
        if self._basis:
            basis = np.array(self._basis)
            for _ in range(2):  # the second pass removes the rounding of the first
                rest = rest - basis @ rest @ basis
        spread = vector - vector.mean() * (np.ptp(vector) > 0)
        if not rest @ rest > self._least_share * (spread @ spread):
            return False
        self._basis.append(rest / np.linalg.norm(rest))
        return True
