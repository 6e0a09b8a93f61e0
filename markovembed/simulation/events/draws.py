"""Drawing a run's times from its laws, and its arrivals."""

import math
from typing import Any

from markovembed.jit.compiler import inlined
from markovembed.jit.splitmix import GOLDEN, mix
from markovembed.simulation.events import layout as at
from markovembed.simulation.events import sampling
from markovembed.simulation.events.layout import NOBODY, Plan, World

# Far above the numbers of the subkeys that a law uses for itself.
FOR_BATCH, FOR_PATIENCE, FOR_ORDER = (at.NEVER + use for use in range(3))


@inlined
def draw(plan: Plan, world: World, extras: Any, place: int, key: Any) -> float:
    """Return a time from any law."""
    law, head = plan.laws[place], world.head[0]
    if extras is not None:
        if law.kind == sampling.STOCKED:
            extras.in_stock[law.first] -= 1
            head.needs_stock |= extras.in_stock[law.first] == 0
            return extras.stock[law.first, extras.in_stock[law.first]]
        if law.kind == sampling.SCHEDULE:
            phase = (head.origin % law.b + head.clock) % law.b
            return sampling.scheduled_gap(law, plan.table, phase, key)
    return sampling.sample(law, plan.table, key)


@inlined
def count_surplus(law: Any, owner: Any, is_second: int, time: float) -> None:
    """Hold a time against its law's moments, for a class or a station."""
    if law.kind != sampling.EXPONENTIAL and law.rate:
        size = time * law.rate
        if is_second:
            owner.seconds += size - 1
            owner.second_squares += size * size - law.square
        else:
            owner.firsts += size - 1
            owner.first_squares += size * size - law.square


@inlined
def draw_for_class(plan: Plan, world: World, extras: Any, law: int, key: Any) -> float:
    """Return a gap between arrivals or a service time, as the gradient estimators need it."""
    head = world.head[0]
    if head.forced == law:
        head.forced = NOBODY
        return head.forced_time
    time = draw(plan, world, extras, law, key)
    count_surplus(plan.laws[law], world.classes[law >> 1], law & 1, time)
    if head.scoring:
        slope = sampling.score(plan.laws[law], plan.table, time)
        world.tallies[law >> 1, at.ARRIVAL_SCORE + (law & 1)] += slope
    return time


@inlined
def draw_arrival(plan: Plan, world: World, extras: Any, kind: int) -> float:
    """Draw the time of a class's next arrival from outside, and find the earliest of all.

    Return the gap: for a schedule, in mean arrivals. Within a batch there is none, and it is -1.
    """
    head, group = world.head[0], world.classes[kind]
    if extras is not None and group.batch_left > 1:
        group.batch_left -= 1
        return -1.0
    group.arrival_stream += GOLDEN
    key = mix(group.arrival_stream)
    gap = draw_for_class(plan, world, extras, 2 * kind, key)
    group.arrives = head.clock + gap
    if extras is not None and plan.laws[2 * kind].kind == sampling.SCHEDULE:
        gap = sampling.exponential(key)
    if extras is not None and group.batch != NOBODY:
        chance = sampling.uniform(sampling.subkey(key, FOR_BATCH))
        group.batch_left = 1
        while plan.table[group.batch + group.batch_left - 1] < chance:
            group.batch_left += 1
    head.arrives = math.inf
    for source in plan.sources:
        if world.classes[source].arrives < head.arrives:
            head.arrives, head.source = world.classes[source].arrives, source
    return gap


@inlined
def draw_for_station(plan: Plan, world: World, extras: Any, station: Any, is_down: int) -> float:
    """Return a station's next time up, or down."""
    station.stream += GOLDEN
    time = draw(plan, world, extras, station.uptime + is_down, mix(station.stream))
    count_surplus(plan.laws[station.uptime + is_down], station, is_down, time)
    return time
