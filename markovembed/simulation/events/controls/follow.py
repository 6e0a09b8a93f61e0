"""Adding up the controls from a run's event log.

A control is a sum, over draws, of (a function of the state before the draw) × (a function of the
draw, less its mean). The engine draws a service time when the customer comes, but nothing depends
on it until service starts, so it stays out of the state until then. Where the line is ordered by
service time it counts as drawn at once.
"""

import math
from typing import Any

from markovembed.jit.compiler import compiled, inlined, internal
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls import slots as s
from markovembed.simulation.events.controls.slots import State, Terms, View
from markovembed.simulation.events.layout import NOBODY

_WORK, _OUTLOOK = range(2)  # rows of the scratch array


@inlined
def _look(now: float, classes: Any, view: View, scratch: Any, values: Any) -> None:
    """Find each class's work, and its outlook: the work with what the drawn times will bring.

    An outlook changes by a mean of 0 at every event, and otherwise only drifts.
    """
    for kind in range(len(classes)):
        group = classes[kind]
        work = group.count - group.known + min(group.work, view.most)
        scratch[_WORK, kind] = scratch[_OUTLOOK, kind] = min(max(work, 0.0), view.most)
    for link in view.onward:
        group = classes[link.origin]
        scratch[_OUTLOOK, link.target] += link.weight * (group.known - min(group.work, view.most))
    for link in view.inward:
        group = classes[link.origin]
        withheld = min(max(group.due - now, 0.0) * group.flow, view.most)
        scratch[_OUTLOOK, link.target] += link.weight * (group.pending - withheld)
    for slot in range(s.GROUPS, s.SLOTS):
        values[slot] = 0.0
    for link in view.groups:
        values[s.GROUPS + link.target] += link.weight * scratch[_OUTLOOK, link.origin]


@inlined
def _curve(source: Any, values: Any) -> None:
    own, upstream, level = values[s.OWN], values[s.UPSTREAM], source.level
    total, following, rest = max(values[s.TOTAL], 0.0), values[s.NEXT], values[s.REST]
    little_own, little_upstream = level / (level + own), level / (level + upstream)
    little_next, little_rest = level / (level + following), level / (level + rest)
    little_feeding = level / (level + values[s.FEEDING])
    values[s.LITTLE_OWN], values[s.LITTLE_UPSTREAM] = little_own, little_upstream
    values[s.LITTLE_NEXT], values[s.LITTLE_REST] = little_next, little_rest
    values[s.LITTLE_FEEDING] = little_feeding
    values[s.LITTLE_AHEAD] = level / (level + 4 * values[s.AHEAD])
    values[s.ROOT_OWN], values[s.ROOT_TOTAL] = math.sqrt(own), math.sqrt(total)
    values[s.ROOT_NEXT], values[s.ROOT_REST] = math.sqrt(following), math.sqrt(rest)
    values[s.ROOT_UPSTREAM] = math.sqrt(upstream)
    values[s.TOTAL_IF_OWN] = total * little_own
    values[s.TOTAL_IF_NEXT], values[s.TOTAL_IF_REST] = total * little_next, total * little_rest
    values[s.OWN_IF_UPSTREAM] = own * little_upstream
    values[s.OWN_IF_FEEDING] = own * little_feeding
    values[s.TOTAL_OR_NEXT] = total * following / (total + following + level)
    values[s.TOTAL_OR_REST] = total * rest / (total + rest + level)
    values[s.OWN_OR_NEXT] = own * following / (own + following + level)
    values[s.OWN_OR_REST] = own * rest / (own + rest + level)
    values[s.ABOVE_USUAL] = max(own - source.usual, 0.0)
    values[s.ABOVE_HIGH] = max(own - source.high, 0.0)
    values[s.ABOVE_RARE] = max(own - source.highest, 0.0)
    values[s.OWN_IF_LONGEST] = own * level / (level + values[s.LONGEST])


@inlined
def _see(
    now: float,
    classes: Any,
    station: Any,
    view: View,
    weights: Any,
    source: Any,
    scratch: Any,
    values: Any,
) -> None:
    """Fill the slots of the state as one source sees it, after `_look`."""
    own = total = feeding = following = rest = ahead = count = coming = 0.0
    for kind in range(len(classes)):
        work, outlook = scratch[_WORK, kind], scratch[_OUTLOOK, kind]
        own += work * weights[kind, s.TO_OWN]
        coming += (outlook - work) * weights[kind, s.TO_OWN]
        total += outlook * weights[kind, s.TO_TOTAL]
        feeding += work * weights[kind, s.TO_FEEDING]
        following += work * weights[kind, s.TO_NEXT]
        rest += work * weights[kind, s.TO_REST]
        ahead += work * weights[kind, s.TO_AHEAD]
        count += classes[kind].count * weights[kind, s.TO_COUNT]
    count, unchanged = min(count, view.most), max(station.changes - now, 0.0)
    if station.down:
        missed = min(unchanged * station.rate * min(station.servers, count + 1), view.most)
        own, total = own + missed, total + missed
    clock = 0.0
    if source.what == s.GAP and classes[source.owner].flow:
        clock = max(classes[source.owner].due - now, 0.0)
    elif source.what == (s.DOWNTIME if station.down else s.UPTIME):
        clock = unchanged
    values[s.ONE], values[s.CLOCK] = 1.0, min(clock * source.rate, view.most)
    values[s.OWN], values[s.COMING], values[s.AHEAD] = own, coming, ahead
    values[s.TOTAL], values[s.UPSTREAM] = total, max(total - own - coming, 0.0)
    values[s.FEEDING], values[s.NEXT], values[s.REST] = feeding, following, rest
    values[s.COUNT], values[s.WAITING] = count, max(count - station.servers, 0.0)
    if source.curved:
        values[s.LONGEST] = min(max(station.longest - now, 0.0) * station.rate, view.most)
        values[s.SECOND] = min(max(station.second - now, 0.0) * station.rate, view.most)
        _curve(source, values)


@inlined
def _add_terms(source: Any, pairs: Any, values: Any, sums: Any) -> None:
    own, added = pairs[source.first : source.last], sums[source.first : source.last]
    for term in range(len(added)):
        added[term] += values[own[term, 0]] * values[own[term, 1]]


@inlined
def _control(
    state: State,
    view: View,
    terms: Terms,
    place: int,
    drawn: float,
    scratch: Any,
    values: Any,
    sums: Any,
) -> None:
    """Add a draw's terms. The state must hold its mean in its place. A route draws its target."""
    now, first = state.clock[0], terms.sources[place]
    _look(now, state.classes, view, scratch, values)
    while place < len(terms.sources):
        source = terms.sources[place]
        if source.what != first.what or source.owner != first.owner:
            break
        station = state.stations[source.station]
        _see(now, state.classes, station, view, terms.weights[place], source, scratch, values)
        size = (1.0 if drawn == source.target else 0.0) if source.what == s.ROUTE else drawn
        size = min(size * source.rate, source.cap)
        values[s.DRAW], values[s.SQUARE] = size - source.mean, size * size - source.square
        values[s.OVER_MIDDLE] = max(size - source.middle, 0.0) - source.over_middle
        values[s.OVER_LONG] = max(size - source.long, 0.0) - source.over_long
        values[s.OVER_RARE] = max(size - source.rare, 0.0) - source.over_rare
        _add_terms(source, terms.pairs, values, sums)
        place += 1


@inlined
def _pass_time(state: State, now: float) -> None:
    elapsed = now - state.clock[0]
    if elapsed > 0:
        state.clock[0] = now
        for group in state.classes:
            done = elapsed * group.active * group.rate * state.stations[group.station].speed
            group.work = max(group.work - done, 0.0)


@inlined
def _set_speed(station: Any) -> None:
    station.speed = 0.0 if station.down else 1.0
    if station.shares and station.count > station.servers:
        station.speed *= station.servers / station.count


@inlined
def _recount(state: State, kind: int, change: float) -> None:
    station = state.stations[state.classes[kind].station]
    state.classes[kind].count += change
    station.count += change
    if station.shares:
        _set_speed(station)


@inlined
def _forget(group: Any, work: float) -> None:
    """Take away a customer whose service time was known."""
    group.known -= 1
    group.work = max(group.work - work * group.rate, 0.0) if group.known else 0.0


@internal
def _change_station(station: Any, row: Any) -> None:
    station.servers = row.slot
    if row.event != at.NEW_SHIFT:
        station.down, station.changes = row.event == at.DOWN, row.time
    _set_speed(station)


@compiled
def follow(
    rows: Any, state: State, view: View, terms: Terms, scratch: Any, values: Any, sums: Any
) -> None:
    """Bring the state through some rows of the log, and add each draw's terms to `sums`.

    A customer counts at its next class from when that is chosen, even while it is blocked.
    """
    kinds = len(state.classes)
    for row in rows:
        event, owner = row.event, row.kind
        if event == at.FINISH or event == at.LEAVE or event == at.BLOCK:
            continue
        group = state.classes[min(owner, kinds - 1)]
        station = state.stations[group.station if owner < kinds else owner - kinds]
        comes = event == at.ARRIVE or event == at.MOVE
        if comes and not station.looks:
            continue
        _pass_time(state, row.time)
        # Put what is known before the draw into the state, and the draw at its mean.
        what, drawn, draws = NOBODY, row.work, 1
        if comes or (event == at.START and not station.looks):
            what = s.SERVICE
            group.known += 1
            group.work += 1
        elif event == at.DREW_ROUTE:
            what, drawn = s.ROUTE, float(row.number)
        elif event == at.DREW_GAP:
            _recount(state, row.slot, 1.0)
            group.pending, group.due = 0.0, row.time
            what, draws = (s.GAP, 2) if drawn >= 0 else (NOBODY, 1)
        elif event == at.DREW_PATIENCE:
            what = s.PATIENCE
        elif owner >= kinds:
            _change_station(station, row)
            owner -= kinds
            if event != at.NEW_SHIFT:
                what = s.DOWNTIME if event == at.DOWN else s.UPTIME
        for second in range(draws if what != NOBODY else 0):  # a batch's size comes with its gap
            sort = s.BATCH if second else what
            place = terms.places[sort, owner]
            if place != NOBODY:
                size = float(row.number) if second else drawn
                _control(state, view, terms, place, size, scratch, values, sums)
        if what == s.SERVICE:
            group.work += drawn * group.rate - 1
        elif what == s.UPTIME or what == s.DOWNTIME:
            station.changes += drawn
        if event == at.START or event == at.RESUME:
            group.active += 1
            if event == at.START:
                station.second = max(station.second, min(station.longest, row.time + drawn))
                station.longest = max(station.longest, row.time + drawn)
        elif event == at.DREW_ROUTE:
            group.active -= 1
            _forget(group, 0.0)
            _recount(state, owner, -1.0)
            if row.slot != NOBODY:
                _recount(state, row.slot, 1.0)
        elif event == at.DREW_GAP:
            group.pending, group.due = max(row.number, 1), row.time + max(drawn, 0.0)
        elif event == at.PREEMPT:
            group.active -= 1
        elif event == at.LOSE or event == at.ABANDON:
            if event == at.ABANDON and (station.looks or drawn < 0):
                _forget(group, abs(drawn))
            _recount(state, owner, -1.0)


@compiled
def evaluate(states: State, view: View, terms: Terms, scratch: Any, values: Any, sums: Any) -> None:
    """Add the terms, which must not use a draw, at each of many states to its row of `sums`."""
    for row in range(len(states.clock)):
        now, classes = states.clock[row], states.classes[row]
        _look(now, classes, view, scratch, values)
        for place in range(len(terms.sources)):
            source = terms.sources[place]
            station = states.stations[row, source.station]
            _see(now, classes, station, view, terms.weights[place], source, scratch, values)
            _add_terms(source, terms.pairs, values, sums[row])
