"""What a run writes down as it goes: tallies, histograms and the log.

Here and in the rest of the engine, `extras` is None for a plain run. Numba then compiles none of
the code that asks for it.
"""

from typing import Any

from markovembed.jit.compiler import compiled, inlined, internal
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.layout import NOBODY, World


@inlined
def note(world: World, log: Any, event: int, who: int, kind: int) -> None:
    """Write a row of the log, if there is one."""
    if len(log):
        head = world.head[0]
        row = log[head.logged]
        head.logged += 1
        row.time, row.event = head.origin + head.clock, event
        row.slot, row.kind, row.number = who, kind, world.customers[who].number
        row.work = world.customers[who].work
        row.at_station = world.stations[world.classes[kind].station].present
        row.in_network = head.present


@inlined
def note_station(world: World, log: Any, event: int, here: int, duration: float) -> None:
    """Write a row that is about no customer. Its `kind` counts on from the last class.

    Its `work` is the time until the station's next change of this sort, and `slot` its servers.
    """
    if len(log):
        head = world.head[0]
        row = log[head.logged]
        head.logged += 1
        row.time, row.event, row.work = head.origin + head.clock, event, duration
        row.slot, row.kind, row.number = world.stations[here].servers, len(world.classes) + here, 0
        row.at_station, row.in_network = world.stations[here].present, head.present


@inlined
def note_draw(
    world: World, log: Any, event: int, kind: int, time: float, number: int, joins: int
) -> None:
    """Write down a class's draw that no other row shows, if draws are wanted.

    `number` is the customers of a batch who are still to come, or the class that a route leads to.
    `joins` is the class that the customer will join, once any dispatcher has chosen.
    """
    if len(log) and world.head[0].notes_draws:
        head = world.head[0]
        row = log[head.logged]
        head.logged += 1
        row.time, row.event, row.work = head.origin + head.clock, event, time
        row.slot, row.kind, row.number = joins, kind, number


@inlined
def note_state(world: World, states: Any) -> None:
    """Write down the time, and each class's numbers present and waiting."""
    head, classes = world.head[0], len(world.classes)
    states[head.states, 0] = head.origin + head.clock
    for kind in range(classes):
        states[head.states, 1 + kind] = world.classes[kind].present
        states[head.states, 1 + classes + kind] = world.classes[kind].waiting
    head.states += 1


@internal
def _add(gauge: Any, bins: Any, value: float, weight: float) -> None:
    """Add to the first of a gauge's bins whose edge is not below the value."""
    place, size = gauge.first, gauge.size
    while size > 1:
        half = size >> 1
        place += half * (bins[place + half - 1].edge < value)
        size -= half
    bins[place].weight += weight


@inlined
def observe(world: World, extras: Any, kind: int, quantity: int, scope: int, time: float) -> None:
    """Count a customer's time in the histogram of the WHOLE network, or of those of its VISIT."""
    if extras is not None and len(extras.gauges):
        for level in range(scope, 1 + 2 * scope):
            place = extras.gauge_of[kind, quantity, level]
            if place != NOBODY:
                _add(extras.gauges[place], extras.bins, time, 1.0)


@inlined
def _move_gauge(gauge: Any, bins: Any, now: float, change: int) -> None:
    _add(gauge, bins, float(gauge.count), now - gauge.changed)
    gauge.changed = now
    gauge.count += change


@inlined
def virtual_time(station: Any, now: float) -> float:
    """Return how much service a customer would have had who had always shared this station."""
    return station.virtual + (now - station.updated) * station.speed


@inlined
def recount(world: World, extras: Any, kind: int, present: int, waiting: int) -> None:
    """Bring a class's time integrals up to now, and then add to its counts."""
    group, now = world.classes[kind], world.head[0].clock
    elapsed = now - group.changed
    group.changed = now
    world.tallies[kind, at.JOBS] += elapsed * group.present
    world.tallies[kind, at.QUEUE] += elapsed * group.waiting
    if extras is not None:
        if world.stations[group.station].shares:
            virtual = virtual_time(world.stations[group.station], now)
            missed = elapsed - (virtual - group.virtual)
            world.tallies[kind, at.SLOWED] += missed * (group.present - group.waiting)
            group.virtual = virtual
        if len(extras.gauges):
            for quantity in range(2):
                change = present if quantity == at.OF_JOBS else waiting
                for level in range(3 if change else 0):
                    place = extras.gauge_of[kind, quantity, level]
                    if place != NOBODY:
                        _move_gauge(extras.gauges[place], extras.bins, now, change)
    group.present += present
    group.waiting += waiting


@compiled
def settle_all(world: World, extras: Any) -> None:
    """Bring every tally and histogram up to now."""
    head = world.head[0]
    for kind in range(len(world.classes)):
        recount(world, extras, kind, at.ZERO, at.ZERO)
        world.tallies[kind, at.TIME] += head.clock - head.tallied
    head.tallied = head.clock
    if extras is not None:
        for gauge in extras.gauges:
            if gauge.over_time:
                _move_gauge(gauge, extras.bins, head.clock, at.ZERO)


@inlined
def end_visit(world: World, extras: Any, who: int) -> None:
    """Take a customer who is not waiting from its station, and count its times there."""
    customer = world.customers[who]
    kind, sojourn = customer.kind, world.head[0].clock - customer.entered
    recount(world, extras, kind, at.LESS, at.ZERO)
    world.stations[world.classes[kind].station].present -= 1
    world.tallies[kind, at.SOJOURN] += sojourn
    world.tallies[kind, at.WAITING] += customer.waited
    customer.waited_before += customer.waited
    observe(world, extras, kind, at.OF_SOJOURN, at.VISIT, sojourn)
    observe(world, extras, kind, at.OF_WAITING, at.VISIT, customer.waited)


@inlined
def observe_start(world: World, extras: Any, who: int, time: float) -> None:
    """Count how long a customer took to start: for ever, if it is lost or abandons."""
    customer = world.customers[who]
    observe(world, extras, customer.kind, at.OF_START, at.VISIT, time)
    if extras is not None and customer.came_by == at.ARRIVE:
        observe(world, extras, customer.kind, at.OF_START, at.WHOLE, time)


@inlined
def depart(world: World, extras: Any, who: int, was_admitted: bool) -> None:
    """Take a customer from the network, and count its whole stay."""
    head, customer = world.head[0], world.customers[who]
    kind, stay = customer.kind, head.clock - customer.born
    world.tallies[kind, at.STAY] += stay
    world.tallies[kind, at.STAY_WAITING] += customer.waited_before
    if was_admitted:
        observe(world, extras, kind, at.OF_SOJOURN, at.WHOLE, stay)
        observe(world, extras, kind, at.OF_WAITING, at.WHOLE, customer.waited_before)
    head.present -= 1
    head.left += 1
    customer.kind, customer.after, head.free = NOBODY, head.free, who
