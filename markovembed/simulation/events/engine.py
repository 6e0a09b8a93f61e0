"""The compiled event loop. Every simulation and every gradient estimator of a network runs it.

At one instant, shifts change and stations come up first. Then services end, stations go down, and
customers run out of patience. Then those who were served move on, oldest first, and after them
the blocked who have been given a place. Then customers arrive from outside, in the order of their
classes.
"""

import math
from typing import Any

from markovembed.jit.compiler import compiled, inlined, internal
from markovembed.jit.splitmix import GOLDEN, mix
from markovembed.simulation.events import draws, routing, service
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.layout import MORE, NOBODY, ZERO, Plan, World
from markovembed.simulation.events.queues import join_by_age, join_line, quit_line, unschedule
from markovembed.simulation.events.sampling import exponential, subkey
from markovembed.simulation.events.tallying import (
    depart,
    end_visit,
    note,
    note_draw,
    note_state,
    note_station,
    observe_start,
    recount,
    settle_all,
)
from markovembed.simulation.events.timers import set_due

# Why `advance` returned.
REACHED, INTERRUPTED, PAUSED, FULL = range(4)
# As `head.forced`: the next arrival from outside does not happen. Otherwise it names a law, whose
# next draw is `head.forced_time`.
SKIP_ARRIVAL = -2
MAX_LOG_ROWS_PER_EVENT = 4  # a repair or a shift may add two for each customer present


@internal
def reset_clock(world: World, extras: Any) -> None:
    """Count time from now."""
    settle_all(world, extras)
    head = world.head[0]
    now = head.clock
    head.origin += now
    head.arrives -= now
    head.clock = head.tallied = 0.0
    for group in world.classes:
        group.arrives -= now
        group.changed = 0.0
    for place in range(head.serving):
        world.completions[place].time -= now
    for who in range(head.used):
        customer = world.customers[who]
        customer.born -= now
        customer.entered -= now
        customer.queued -= now
    if extras is not None:
        for station in world.stations:
            station.updated -= now
        for gauge in extras.gauges:
            gauge.changed = 0.0
        for place in range(head.timers):
            extras.timers[place].time -= now


@compiled
def begin(plan: Plan, world: World, extras: Any) -> None:
    """Draw the first arrivals and breakdowns, and start the first shifts."""
    for source in plan.sources:
        draws.draw_arrival(plan, world, extras, source)
    if extras is not None:
        for here in range(len(world.stations)):
            station = world.stations[here]
            if station.shifts:
                set_due(world, extras, at.SHIFT, here, station.every)
            if station.uptime != NOBODY:
                uptime = draws.draw_for_station(plan, world, extras, station, ZERO)
                set_due(world, extras, at.FAILURE, here, uptime)


@inlined
def _complete(plan: Plan, world: World, extras: Any, log: Any, who: int) -> None:
    """Send a served customer on, unless it is blocked, and give its server more work."""
    head, customer = world.head[0], world.customers[who]
    kind = customer.kind
    here = world.classes[kind].station
    station = world.stations[here]
    if extras is not None and customer.target != NOBODY:
        target = customer.target  # it was blocked, and has been given a place
        service.end_wait(world, extras, who)
    else:
        target = drawn = routing.next_class(plan, world, customer)
        if drawn != NOBODY:
            target = routing.dispatch(world, extras, drawn, here)
        note_draw(world, log, at.DREW_ROUTE, kind, 0.0, drawn, target)
        if extras is not None:
            service.count_halts(station, customer)
            if target != NOBODY and not routing.claim_place(world, extras, log, who, target):
                service.reshare(world, extras, here)
                return
    end_visit(world, extras, who)
    world.tallies[kind, at.SERVED] += 1
    if target == NOBODY:
        world.tallies[kind, at.EXITED] += 1
        depart(world, extras, who, at.YES)
    else:
        customer.kind, customer.came_by = target, at.MOVE
        head.moving = join_by_age(head.moving, world.customers, who)
    note(world, log, at.LEAVE if target == NOBODY else at.FINISH, who, kind)
    station.busy -= 1
    if station.first != NOBODY and service.can_start(station, extras):
        service.start_next(world, extras, log, station)
    if extras is not None:
        head.left += head.counts_services
        service.reshare(world, extras, here)
        routing.unblock(world, station)


@inlined
def _abandon(world: World, extras: Any, log: Any, who: int) -> None:
    kind = world.customers[who].kind
    here = world.classes[kind].station
    quit_line(world.stations[here], world.customers, who)
    service.end_wait(world, extras, who)
    observe_start(world, extras, who, math.inf)
    end_visit(world, extras, who)
    world.tallies[kind, at.ABANDONED] += 1
    depart(world, extras, who, at.YES)
    note(world, log, at.ABANDON, who, kind)
    service.reshare(world, extras, here)
    routing.unblock(world, world.stations[here])


@internal
def _change_station(
    plan: Plan, world: World, extras: Any, log: Any, purpose: int, here: int
) -> None:
    """Change a station's shift, or take it down or up."""
    station, now = world.stations[here], world.head[0].clock
    if purpose == at.SHIFT:
        station.shift = (station.shift + 1) % station.shifts
        station.servers = int(plan.table[station.first_shift + station.shift])
        event, following, duration = at.NEW_SHIFT, at.SHIFT, station.every
    else:
        set_due(world, extras, purpose, here, math.inf)
        duration = draws.draw_for_station(plan, world, extras, station, int(purpose == at.FAILURE))
        if purpose == at.FAILURE:
            service.halt(world, extras, here, duration)
            event, following = at.DOWN, at.REPAIR
        else:
            service.resume(world, extras, here)
            event, following = at.UP, at.FAILURE
    set_due(world, extras, following, here, now + duration)
    note_station(world, log, event, here, duration)
    service.fill(world, extras, log, here)
    service.reshare(world, extras, here)


@inlined
def _ring(plan: Plan, world: World, extras: Any, log: Any) -> int:
    """Do what the earliest timer is for. Return the customer whose service it ends, if any."""
    number, stations = extras.timers[0].who, len(world.stations)
    if number >= at.PATIENCE * stations:
        _abandon(world, extras, log, number - at.PATIENCE * stations)
    elif number // stations == at.SHARE:
        return service.end_share(world, world.stations[number % stations])
    else:
        _change_station(plan, world, extras, log, number // stations, number % stations)
    return NOBODY


@inlined
def _create(world: World, kind: int) -> int:
    head, who = world.head[0], world.head[0].free
    if who == NOBODY:
        who = head.used
        head.used += 1
    else:
        head.free = world.customers[who].after
    head.present += 1
    head.born += 1
    customer = world.customers[who]
    customer.number, customer.kind, customer.came_by = head.born, kind, at.ARRIVE
    customer.born, customer.waited_before = head.clock, 0.0
    return who


@inlined
def _rank(station: Any, customer: Any, key: Any) -> float:
    """Return a newcomer's place in the order of service; the lowest goes first."""
    if station.discipline == at.SHORTEST:
        return customer.work
    if station.discipline == at.LAST_COME:
        return float(-customer.ticket)
    if station.discipline == at.RANDOM:
        # Exponential times have no memory, so each who waits is as likely to be the next lowest.
        last_served = 0.0 if station.first == NOBODY else station.last_rank
        station.last_rank = last_served
        return last_served + exponential(subkey(key, draws.FOR_ORDER))
    return float(customer.kind)


@inlined
def _enter(plan: Plan, world: World, extras: Any, log: Any, who: int, key: Any) -> None:
    """Bring a customer to its class's station, where it is lost, waits or is served."""
    head, customer = world.head[0], world.customers[who]
    kind, from_outside = customer.kind, customer.came_by == at.ARRIVE
    group = world.classes[kind]
    station = world.stations[group.station]
    world.tallies[kind, at.TRIED] += 1
    if extras is not None:
        station.coming -= not from_outside
        customer.started, customer.target = False, NOBODY
    if station.present >= station.capacity:
        world.tallies[kind, at.LOST] += 1
        world.tallies[kind, at.OUTSIDE_LOST] += from_outside
        observe_start(world, extras, who, math.inf)
        depart(world, extras, who, not from_outside)
        note(world, log, at.LOSE, who, kind)
        return
    head.drew_service = kind
    customer.work = draws.draw_for_class(plan, world, extras, 2 * kind + 1, key)
    customer.entered, customer.waited = head.clock, 0.0
    if station.discipline != at.FIRST_COME:
        head.tickets += 1
        customer.ticket = head.tickets
        customer.rank = _rank(station, customer, key)
    recount(world, extras, kind, MORE, ZERO)
    station.present += 1
    note(world, log, at.MOVE if customer.came_by == at.MOVE else at.ARRIVE, who, kind)
    if service.can_start(station, extras) or (
        station.discipline == at.PRIORITY and service.preempt(world, extras, log, who)
    ):
        service.start(world, extras, log, station, who)
    else:
        world.tallies[kind, at.DELAYED] += 1
        world.tallies[kind, at.OUTSIDE_DELAYED] += from_outside
        service.begin_wait(world, extras, who)
        join_line(station, world.customers, who)
        if extras is not None and group.patience != NOBODY:
            patience = draws.draw(
                plan, world, extras, group.patience, subkey(key, draws.FOR_PATIENCE)
            )
            set_due(world, extras, at.PATIENCE, who, head.clock + patience)
            note_draw(world, log, at.DREW_PATIENCE, kind, patience, ZERO, NOBODY)
    service.reshare(world, extras, group.station)


@inlined
def _needs_python(world: World, extras: Any, log: Any) -> bool:
    """Tell whether a stock has run out, or the next event might not fit in what is written."""
    head = world.head[0]
    return (
        head.needs_stock > 0
        or 0 < len(extras.states) == head.states
        or 0 < len(log) < head.logged + MAX_LOG_ROWS_PER_EVENT + 2 * head.present
    )


@compiled
def advance(
    plan: Plan,
    world: World,
    extras: Any,
    log: Any,
    left: int,
    until: float,
    events: int,
    pause: int,
    most: int,
) -> int:
    """Run until `left` customers have left since the start, or to the time `until`: REACHED.

    It returns sooner after at most `events` events (INTERRUPTED), if it has no room for one more
    customer (FULL), or just before an arrival of class `pause` that finds at most `most` present
    (PAUSED). That class's next `head.passes` arrivals, which include the one paused at, go by
    unhindered. An empty `log` is not written; any other needs room for every event.
    """
    head = world.head[0]
    last_event = head.events + events
    end = min(until - head.origin, head.lap)
    while head.left < left:
        if head.events >= last_event:
            return INTERRUPTED
        ends = world.completions[0].time if head.serving else math.inf
        now = head.clock if head.moving != NOBODY else head.arrives
        rings = releases = False
        if extras is not None:
            if _needs_python(world, extras, log):
                return INTERRUPTED
            if head.timers:
                timer = extras.timers[0]
                is_early = timer.who < at.SHARE * len(world.stations)
                rings = timer.time < ends or (timer.time == ends and is_early)
                ends = min(ends, timer.time)
            if head.released != NOBODY and head.moving == NOBODY and ends > head.clock:
                releases, ends = True, head.clock
            if len(extras.states) and min(ends, now) > head.clock:
                note_state(world, extras.states)
        if min(ends, now) > end:
            head.clock = max(end, head.clock)
            if end < head.lap:
                return REACHED
            reset_clock(world, extras)
            if extras is not None:
                return INTERRUPTED  # after a deadlock, nothing but the clock may be moving
            end = min(until - head.origin, head.lap)
            continue
        if ends <= now:
            head.clock = ends
            head.events += 1
            if extras is not None and releases:
                who = head.released
                head.released = world.customers[who].after
            elif extras is not None and rings:
                who = _ring(plan, world, extras, log)
            else:
                who = world.completions[0].who
                unschedule(head, world.completions, ZERO)
            if who != NOBODY:
                _complete(plan, world, extras, log, who)
            continue
        head.clock = now
        who = head.moving
        if who != NOBODY:
            kind = world.customers[who].kind
            head.moving = world.customers[who].after
        else:
            kind = head.source
            if kind == pause and head.present <= most and not head.passes:
                head.passes = 1
                return PAUSED
            if head.present == len(world.customers):
                return FULL
            head.passes -= kind == pause and head.passes > 0
            head.drew_arrival = kind
            gap = draws.draw_arrival(plan, world, extras, kind)
            source, kind = kind, routing.dispatch(world, extras, kind, NOBODY)
            note_draw(world, log, at.DREW_GAP, source, gap, world.classes[source].batch_left, kind)
        head.events += 1
        # The stream moves for a customer who is then lost too, so that designs stay in step.
        world.classes[kind].service_stream += GOLDEN
        key = mix(world.classes[kind].service_stream)
        if who == NOBODY:
            if head.forced == SKIP_ARRIVAL:
                head.forced = NOBODY
                continue
            who = _create(world, kind)
            world.customers[who].key = mix(key)
            world.tallies[kind, at.OUTSIDE] += 1
        elif head.by_customer:
            world.classes[kind].service_stream -= GOLDEN
            world.customers[who].key += GOLDEN
            key = mix(world.customers[who].key)
        _enter(plan, world, extras, log, who, key)
    return REACHED
