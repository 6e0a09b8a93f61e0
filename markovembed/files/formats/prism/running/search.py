"""The kernel of a walk over a PRISM model: one for all models, in plain Python or under Numba.

It lists the paths of a batch of states, with each target packed in a word or a few, and then
numbers those targets. Reads that miss the processor's cache take most of the time, and in a batch
they overlap. So one thread is quicker here than several with tables of their own.
"""

import functools
from typing import Any, NamedTuple

from markovembed.files.formats.prism.running import outcomes
from markovembed.files.formats.prism.running.outcomes import (
    REFUSED,
    TOO_MANY,
    Reader,
    write_outcomes,
)
from markovembed.modeling import walk_compiled as walk
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.state_table import slot_of
from markovembed.modeling.walk_compiled import move_among, number_in

RECORDS, READS, MEMORY = range(3)  # columns of `groups`, whose last row only ends the spans
WORD, SHIFT, MASK, LOW = range(4)  # columns of `fields`
BITS = 51  # of a word, so that a row of `recent` has room for a number too
RECENT = 648_059  # a prime far from any power of 2, so that packed states spread over the rows
POOL_START = (0.0, 0.0, -1.0, 4.0)  # an outcome that does nothing, and how much of the pool is used
_AT_REST, _NO_OUTCOME, _USED = 0, 2, 3
_BATCH = 512  # paths
_MOST_REMEMBERED = 2**21  # numbers in the pool
_FASTEST = UNBOUNDED**0.5  # a faster event could not be told from a step at rest


class Moves(NamedTuple):
    """What a model can do, by groups. The first group holds the rewards of the state."""

    rate: float  # 0 in discrete time
    designs: Any  # the integer parameters of each model that is mixed
    picks: Any  # and their codes
    groups: Any
    records: Any  # where each part of a group starts and stops
    reads: Any  # each group's variables, with the strides that lead to its place in `memory`
    memory: Any  # where in the pool the outcomes are, by design and place; 0 if not known
    pool: Any
    held: Any  # the rewards of the state


class Packing(NamedTuple):
    """States as words."""

    fields: Any
    limits: Any  # empty if the ranges lie within them
    source: Any
    targets: Any  # a row for each path
    unpacked: Any
    recent: Any  # by word % RECENT, the quotient and the number from 1 of a state; may be empty


def _outcomes_of(group: int, design: int, reader: Reader, moves: Moves) -> int:
    """Return where a group's outcomes are in the pool, or a reason below 0."""
    groups, reads, pool = moves.groups, moves.reads, moves.pool
    place = groups[group, MEMORY]
    for k in range(groups[group, READS], groups[group + 1, READS]):
        place += reader.state[reads[k, 0]] * reads[k, 1]
    if moves.memory[design, place]:
        return int(moves.memory[design, place])
    at = end = int(pool[_USED])
    for k in range(groups[group, RECORDS], groups[group + 1, RECORDS]):
        end = write_outcomes(moves.records[k, 0], moves.records[k, 1], reader, pool, end)
        if end < 0:
            return end
    if place and end < _MOST_REMEMBERED:
        moves.memory[design, place], pool[_USED] = at, end + 1
    return at


def _at_rest(weights: Any, first: int, last: int, moves: Moves) -> int:
    """Turn the moves' weights into chances. Return where the outcome of none is, or REFUSED."""
    total, rate = 0.0, moves.rate
    for k in range(first, last):
        total += weights[k, 0]
    if rate and not total <= min(rate * (1 + 1e-12), _FASTEST):
        return REFUSED
    for k in range(first, last):
        weights[k, 0] /= rate or total
    idle = moves.pool[_AT_REST] = (rate - total) / rate if rate else 0.0 if total else 1.0
    return _AT_REST if idle >= 1e-14 else _NO_OUTCOME  # less is what rounding leaves of a full race


def _follow(at: int, path: int, moves: Moves, packing: Packing, amounts: Any) -> None:
    """Write the target and the rewards of an outcome."""
    pool, fields, targets = moves.pool, packing.fields, packing.targets
    for k in range(len(packing.source)):
        targets[path, k] = packing.source[k]
    for k in range(len(moves.held)):
        amounts[path, k] = moves.held[k]
    for k in range(at + 2, at + 2 + 2 * int(pool[at + 1]), 2):
        i = int(pool[k])
        if i < len(fields):
            word, shift, level = (
                fields[i, WORD],
                fields[i, SHIFT],
                int(pool[k + 1]) - fields[i, LOW],
            )
            targets[path, word] = targets[path, word] & ~(fields[i, MASK] << shift) | level << shift
        else:
            amounts[path, i - len(fields)] += pool[k + 1]


def _list(filled: int, reader: Reader, moves: Moves, packing: Packing, block: Any) -> int:
    """Record the paths of the reader's state. Return their end, or a reason below 0."""
    state, fields, pool, held = reader.state, packing.fields, moves.pool, moves.held
    weights, picks, amounts = block
    for k in range(len(packing.source)):
        packing.source[k] = 0
    for i in range(len(state)):
        if not fields[i, LOW] <= state[i] <= reader.words[reader.ends + 2 * i + 1]:
            return REFUSED
        packing.source[fields[i, WORD]] |= (state[i] - fields[i, LOW]) << fields[i, SHIFT]
    for design in range(len(moves.designs)):
        for i in range(len(reader.integers)):
            reader.integers[i] = moves.designs[design, i]
        first = filled
        for group in range(len(moves.groups)):
            if group < len(moves.groups) - 1:
                at = _outcomes_of(group, design, reader, moves)
            else:
                at = _at_rest(weights, first, filled, moves)
            if at < 0:
                return at
            if group == 0:
                for k in range(len(held)):
                    held[k] = 0.0
                for k in range(at + 2, at + 2 + 2 * int(pool[at + 1]), 2):
                    held[int(pool[k]) - len(state)] += pool[k + 1]
            while group and pool[at] >= 0:
                if filled == len(weights):
                    return TOO_MANY
                _follow(at, filled, moves, packing, amounts)
                weights[filled, 0] = pool[at]
                for k in range(picks.shape[1]):
                    picks[filled, k] = moves.picks[design, k]
                filled, at = filled + 1, at + 2 + 2 * int(pool[at + 1])
    return filled


def _recalled(word: int, recent: Any) -> int:
    """Return the number of a state that was met lately, or else -1."""
    row = recent[word % RECENT]
    return (row & (2**31 - 1)) * (row >> 31 == word // RECENT) - 1


def _number(path: int, packing: Packing, found: Any, slots: Any, status: Any, cuts: Any) -> int:
    """Return the number of a path's target, or -1 if there is no room for it."""
    fields, limits, _, targets, state, recent = packing
    word = targets[path, 0]
    number = _recalled(word, recent) if len(recent) else -1
    if number >= 0:
        return number
    for i in range(len(state)):
        level = targets[path, fields[i, WORD]] >> fields[i, SHIFT] & fields[i, MASK]
        state[i] = level + fields[i, LOW]
    for i in range(len(limits)):
        if abs(state[i]) > limits[i]:
            cuts[path] |= 1 << min(i, 62)
            state[i] = max(-limits[i], min(state[i], limits[i]))
    number = number_in(found, slots, status, state)
    if len(recent) and not cuts[path]:
        recent[word % RECENT] = (word // RECENT) << 31 | (number + 1)
    return number


def search(
    reader: Reader,
    moves: Moves,
    packing: Packing,
    found: Any,
    slots: Any,
    status: Any,
    marks: Any,
    offsets: Any,
    landing: Any,
    move: Any,
    weights: Any,
    picks: Any,
    amounts: Any,
    cuts: Any,
) -> int:
    """Do as `walk_kernel` does with one table of states, or return POOL_FULL or REFUSED."""
    first, recent, outcome = status[walk.FIRST], packing.recent, 0
    while outcome >= 0:
        batch = last = status[walk.SOURCE] - first  # the rows of its sources
        enough = min(offsets[0, batch] + _BATCH, status[walk.ENOUGH])
        while (
            first + last < min(status[walk.FOUND], status[walk.LAST]) and offsets[0, last] < enough
        ):
            for i in range(len(reader.state)):
                reader.state[i] = found[first + last, i]
            outcome = _list(offsets[0, last], reader, moves, packing, (weights, picks, amounts))
            if outcome < 0:
                break
            last += 1
            offsets[0, last] = outcome
        if last == batch and outcome >= 0:
            return walk.DONE
        for path in range(offsets[0, batch], offsets[0, last]):  # with no branch to wait for
            cuts[path] = 0
            move[path] = _recalled(packing.targets[path, 0], recent) if len(recent) else -1
        for row in range(batch, last):
            begin = end = offsets[1, row]
            for path in range(offsets[0, row], offsets[0, row + 1]):
                number = move[path]
                if number < 0:
                    number = _number(path, packing, found, slots, status, cuts)
                    if number < 0:
                        return walk.STATES_FULL
                move[path] = own = move_among(number, marks, landing, begin, end)
                if own < 0:
                    return -own
                end += own == end
            offsets[1, row + 1] = end
            status[walk.SOURCE] += 1
    return walk.PATHS_FULL if outcome == TOO_MANY else outcome


@functools.cache
def compiled_search() -> Any:
    from markovembed.jit.compiler import also_compiled, compiled

    shared = (*outcomes.INLINED, slot_of, number_in, move_among)
    for function in (*shared, _outcomes_of, _at_rest, _follow, _list, _recalled, _number):
        also_compiled(function, forceinline=True)
    also_compiled(write_outcomes)
    return compiled(search)
