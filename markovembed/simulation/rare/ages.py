"""What a copy of an event run may know, and drawing anew all that it may not.

A time that is under way counts only by its age. Since no choice among copies has looked at more,
each new copy may draw the rest of it for itself.

`since` holds when each class last arrived from outside, and then when each station last went up
or down.
"""

import math
from typing import Any

from markovembed.jit.compiler import inlined, internal
from markovembed.simulation.events import draws, sampling, service
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.layout import NOBODY, Plan, World
from markovembed.simulation.events.queues import merge, reorder
from markovembed.simulation.events.sampling import subkey
from markovembed.simulation.events.tallying import virtual_time
from markovembed.simulation.events.timers import set_due
from markovembed.simulation.rare.hazards import Hazards, hazard_at, redrawn

# The kinds of feature, of which each class or station has one.
PRESENT, WAITING, GAP_AGE = range(3)
SERVICE_HAZARD, SERVICE_AGE, KNOWN_WORK, DOWN, DOWN_AGE, UP_AGE, STAYING, STAYING_LONG = range(8)
CLASS_FEATURES, STATION_FEATURES = 3, 8
_SPANS = (0.5, 3.0)  # STAYING counts those expected in service after so many mean services
PACES = (1.3, 1.0, 2.5)  # how many mean services each customer ahead may stand for
BUCKETS = 64


@inlined
def _due(world: World, extras: Any, purpose: int, owner: int) -> float:
    place = extras.timer_places[purpose * len(world.stations) + owner]
    return math.inf if place == NOBODY else extras.timers[place].time


@inlined
def _resumes(world: World, extras: Any, here: int) -> float:
    """Return the time from which a station serves."""
    return (
        _due(world, extras, at.REPAIR, here) if world.stations[here].down else world.head[0].clock
    )


@inlined
def _waited_in_service(world: World, extras: Any, customer: Any, here: int) -> float:
    ahead = _resumes(world, extras, here) - world.head[0].clock
    return customer.waited + world.stations[here].halted - customer.halted - ahead


@inlined
def _shared_age(station: Any, customer: Any, now: float) -> float:
    return customer.work - (customer.rank - virtual_time(station, now))


@internal
def _redraw_stations(world: World, extras: Any, table: Hazards, since: Any, key: Any) -> None:
    head = world.head[0]
    for here in range(len(world.stations)):
        station = world.stations[here]
        if station.uptime != NOBODY:
            purpose = at.REPAIR if station.down else at.FAILURE
            age = head.origin + head.clock - since[len(world.classes) + here]
            due = _due(world, extras, purpose, here)
            whole = age + due - head.clock
            law = station.uptime + station.down
            more = redrawn(table, law, age, whole, subkey(key, here)) - whole
            set_due(world, extras, purpose, here, max(due + more, head.clock))
            if station.down:
                station.halted += more
                for completion in world.completions[: head.serving]:
                    if world.classes[world.customers[completion.who].kind].station == here:
                        completion.time += more


@internal
def _redraw_arrivals(
    plan: Plan, world: World, extras: Any, table: Hazards, since: Any, key: Any
) -> None:
    head = world.head[0]
    head.arrives = math.inf
    for kind in plan.sources:
        group, own = world.classes[kind], subkey(key, kind)
        if plan.laws[2 * kind].kind in (sampling.EXPONENTIAL, sampling.SCHEDULE):
            group.arrives = head.clock + draws.draw(plan, world, extras, 2 * kind, own)
        else:
            age = head.origin + head.clock - since[kind]
            whole = age + group.arrives - head.clock
            more = redrawn(table, 2 * kind, age, whole, own) - whole
            if plan.laws[2 * kind].kind == sampling.EMPIRICAL and abs(more - round(more)) < 1e-6:
                more = float(round(more))  # whole ticks stay whole, so that ties stay ties
            group.arrives = max(group.arrives + more, head.clock)
        if group.arrives < head.arrives:
            head.arrives, head.source = group.arrives, kind


@internal
def redraw(
    plan: Plan, world: World, extras: Any, table: Hazards, since: Any, serving: Any, key: Any
) -> None:
    """Draw the rest of every time under way, but for work by which a station orders its line."""
    head, now = world.head[0], world.head[0].clock
    _redraw_stations(world, extras, table, since, subkey(key, 0))
    _redraw_arrivals(plan, world, extras, table, since, subkey(key, 1))
    for who in range(head.used):
        serving[who] = NOBODY
    for place in range(head.serving):
        serving[world.completions[place].who] = place
    for station in world.stations:
        station.sharing = NOBODY
    for who in range(head.used):
        customer, own = world.customers[who], subkey(key, 2 + who)
        if customer.kind == NOBODY or customer.target != NOBODY:  # gone, or blocked
            continue
        group, law = world.classes[customer.kind], 2 * customer.kind + 1
        here, station = group.station, world.stations[group.station]
        due = _due(world, extras, at.PATIENCE, who)
        if due < math.inf:
            age = now - customer.entered
            whole = redrawn(table, group.patience, age, due - customer.entered, subkey(own, 0))
            set_due(world, extras, at.PATIENCE, who, max(customer.entered + whole, now))
        if station.discipline == at.SHORTEST:
            continue
        if not customer.started:
            if plan.laws[law].kind == sampling.STOCKED:
                customer.work = redrawn(table, law, 0.0, customer.work, own)
            else:
                customer.work = sampling.sample(plan.laws[law], plan.table, own)
        elif station.shares:
            whole = redrawn(table, law, _shared_age(station, customer, now), customer.work, own)
            customer.rank, customer.work = customer.rank + (whole - customer.work), whole
            customer.after = customer.other = NOBODY
            station.sharing = merge(world.customers, station.sharing, who)
        elif serving[who] == NOBODY:  # preempted
            age = customer.queued - customer.entered - customer.waited
            customer.work = min(age - redrawn(table, law, age, age - customer.work, own), -1e-300)
        else:
            completion, resumes = world.completions[serving[who]], _resumes(world, extras, here)
            age = now - customer.entered - _waited_in_service(world, extras, customer, here)
            whole = customer.work if customer.work > 0 else age + completion.time - resumes
            more = redrawn(table, law, age, whole, own) - whole
            completion.time = max(completion.time + more, resumes)
            customer.work += more if customer.work > 0 else 0.0
    reorder(head, world.completions)
    for here in range(len(world.stations)):
        service.reshare(world, extras, here)


@internal
def describe(world: World, extras: Any, table: Hazards, since: Any, row: Any) -> None:
    """Write the features of each class, and then those of each station, kind by kind."""
    head, classes, stations = world.head[0], len(world.classes), len(world.stations)
    now, first = head.clock, CLASS_FEATURES * classes
    for kind in range(classes):
        row[PRESENT * classes + kind] = world.classes[kind].present
        row[WAITING * classes + kind] = world.classes[kind].waiting
        row[GAP_AGE * classes + kind] = head.origin + now - since[kind]
    for place in range(STATION_FEATURES * stations):
        row[first + place] = 0.0
    for here in range(stations):
        down, age = world.stations[here].down, head.origin + now - since[classes + here]
        row[first + DOWN * stations + here] = down
        row[first + (DOWN_AGE if down else UP_AGE) * stations + here] = age
    for place in range(head.serving + head.used):
        is_on_server = place < head.serving
        who = world.completions[place].who if is_on_server else place - head.serving
        customer = world.customers[who]
        if customer.kind == NOBODY or customer.target != NOBODY:
            continue
        here = world.classes[customer.kind].station
        station, own = world.stations[here], first + here
        if station.discipline == at.SHORTEST:
            if is_on_server:
                row[own + KNOWN_WORK * stations] += world.completions[place].time - _resumes(
                    world, extras, here
                )
            elif not customer.started:
                row[own + KNOWN_WORK * stations] += customer.work
        elif is_on_server or (station.shares and customer.started):
            if is_on_server:
                age = now - customer.entered - _waited_in_service(world, extras, customer, here)
            else:
                age = _shared_age(station, customer, now)
            law = 2 * customer.kind + 1
            hazard = hazard_at(table, law, age)
            row[own + SERVICE_HAZARD * stations] += hazard
            for span in range(len(_SPANS) if station.servers > 1 else 0):
                later = age + _SPANS[span] * table.means[law]
                is_over = table.first[law] == table.first[law + 1] and later > table.means[law]
                stays = 0.0 if is_over else math.exp(hazard - hazard_at(table, law, later))
                row[own + (STAYING + span) * stations] += stays
            row[own + SERVICE_AGE * stations] = max(row[own + SERVICE_AGE * stations], age)


@internal
def describe_delays(
    world: World, extras: Any, delay: Any, members: Any, scratch: Any, row: Any
) -> None:
    """Write how long the worst-placed member may stay or wait, at each of `PACES`, and so far.

    Those who have been delayed longer are taken to be ahead of it.
    """
    head, longest = world.head[0], 0.0
    elapsed = scratch[2 * BUCKETS :]
    for who in range(head.used):
        customer = world.customers[who]
        is_member = customer.kind != NOBODY and members[customer.kind]
        elapsed[who] = (
            head.clock - (customer.born if delay.whole else customer.entered) if is_member else -1.0
        )
        if is_member and delay.waits:
            elapsed[who] = customer.waited + delay.whole * customer.waited_before
            if not customer.started or customer.target != NOBODY:
                elapsed[who] += head.clock - customer.queued
            else:
                here = world.classes[customer.kind].station
                elapsed[who] += _waited_in_service(world, extras, customer, here) - customer.waited
        longest = max(longest, elapsed[who])
    for place in range(2 * BUCKETS):
        scratch[place] = 0.0
    for who in range(head.used):
        if elapsed[who] >= 0:
            bucket = int((1 - elapsed[who] / longest) * (BUCKETS - 1)) if longest > 0 else 0
            scratch[bucket] += 1
            scratch[BUCKETS + bucket] = max(scratch[BUCKETS + bucket], elapsed[who])
    for place in range(len(PACES)):
        ahead = row[place] = 0.0
        for bucket in range(BUCKETS):
            ahead += scratch[bucket]
            row[place] = max(
                row[place], scratch[BUCKETS + bucket] + PACES[place] * delay.service * ahead
            )
    row[len(PACES)] = longest
