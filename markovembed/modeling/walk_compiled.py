"""The compiled half of a walk: a breadth-first search, whose waiting states are shared out.

Each *share* looks its targets up in the walk's table, which nobody changes meanwhile, and keeps new
ones in a table of its own. Those are then added in order, so states get the numbers that one thread
would give them. How the states are shared out does not depend on the number of cores.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from markovembed.execution.threads import side_by_side
from markovembed.modeling.branching import REPEATED
from markovembed.modeling.kernels import FAILED, new_rewards, new_state, replay_step, truncate_state
from markovembed.modeling.paths import Branches, Paths
from markovembed.modeling.state_table import StateTable, slot_of

MOST_PATHS = 2**22
# Places in `status`. The sources run from FIRST up to LAST, or until there are ENOUGH paths.
# KNOWN states are in the walk's table, if a share has its own, and FOUND ones in the other.
SOURCE, FOUND, KNOWN, FIRST, LAST, ENOUGH = range(6)
DONE, STATES_FULL, PATHS_FULL, MARKS_FULL = range(4)

_BLOCK_PATHS, _BLOCK_BYTES = 2**16, 2**22  # a block is about this large, to stay in the cache
_MOST_SHARES, _LEAST_SHARE = 16, 1 / 8  # of a block; less does not pay for a thread
_ROOM = 4  # the blocks that a share may prove to need


def move_to(
    state: Any,
    known: Any,
    known_slots: Any,
    found: Any,
    slots: Any,
    status: Any,
    marks: Any,
    landing: Any,
    begin: int,
    end: int,
) -> int:
    """Return the move to a state among a source's, from `begin` up to `end`. A new one is `end`.

    The state is numbered if it is new. Where something is full, return minus that outcome.
    """
    number = -1
    if status[KNOWN]:
        number = known_slots[slot_of(known_slots, known, state, len(state))]
    if number < 0:
        number = number_in(found, slots, status, state)
        if number < 0:
            return -STATES_FULL
        number += status[KNOWN]
    return move_among(number, marks, landing, begin, end)


def number_in(found: Any, slots: Any, status: Any, state: Any) -> int:
    """Return a state's number, which is the next one if it is new, or -1 if there is no room."""
    slot = slot_of(slots, found, state, len(state))
    if slots[slot] < 0:
        if status[FOUND] == len(found):
            return -1
        slots[slot] = status[FOUND]
        for i in range(len(state)):
            found[status[FOUND], i] = state[i]
        status[FOUND] += 1
    return slots[slot]


def move_among(number: int, marks: Any, landing: Any, begin: int, end: int) -> int:
    """Do as `move_to` does, for a state that has its number."""
    mark = (number * 0x9E3779B1 >> 9) & (len(marks) - 1)
    while marks[mark] >= begin:
        if landing[marks[mark]] == number:
            return marks[mark]
        mark = (mark + 1) & (len(marks) - 1)
    if 2 * (end - begin) > len(marks):
        return -MARKS_FULL
    marks[mark], landing[end] = end, number
    return end


def _brought_within(limits: Any, state: Any) -> int:
    """Truncate a state, and return a bit for each integer that was beyond its limit."""
    cut, is_cut = 0, False
    for i in range(len(state)):
        is_cut |= abs(state[i]) > limits[i]
    if is_cut:
        for i in range(len(state)):
            cut |= (abs(state[i]) > limits[i]) << min(i, 62)
        truncate_state(state, limits)
        for i in range(len(state)):
            state[i] = max(-limits[i], min(state[i], limits[i]))
    return cut


def walk_kernel(
    limits: Any,
    words: Any,
    reals: Any,
    path: Any,
    known: Any,
    known_slots: Any,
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
    """Record the paths of whole states until the work is done or an array is full.

    `offsets` has a row for the paths and one for the moves. A call goes on where the last stopped.
    """
    state, before, out = new_state(), new_state(), new_rewards()
    columns = picks.shape[1]
    while status[SOURCE] < min(status[KNOWN] + status[FOUND], status[LAST]):
        row = status[SOURCE] - status[FIRST]
        source, filled, begin = known[status[SOURCE]], offsets[0, row], offsets[1, row]
        if filled >= status[ENOUGH]:
            break
        words[REPEATED], moves, more, own, cut = 0, begin, True, -1, 0
        while more:
            if filled == len(move):
                return PATHS_FULL
            for i in range(len(state)):
                state[i] = source[i]
            for k in range(columns):
                words[len(words) - columns + k] = 0
            more = replay_step(state, words, reals, path, out)
            possible = False
            for k in range(weights.shape[1]):
                weights[filled, k] = path[k]
                possible |= path[k] != 0
            if not possible:
                continue
            differs = 0  # most forks change nothing, and then the target is the last path's
            for i in range(len(state)):
                differs |= state[i] ^ before[i]
            if differs or own < 0:
                for i in range(len(state)):
                    before[i] = state[i]
                cut = _brought_within(limits, state)
                own = move_to(
                    state, known, known_slots, found, slots, status, marks, landing, begin, moves
                )
                if own < 0:
                    return -own
                moves += own == moves
            move[filled], cuts[filled] = own, cut
            for k in range(columns):
                picks[filled, k] = words[len(words) - columns + k]
            for k in range(len(out)):
                amounts[filled, k] = out[k]
            filled += 1
        offsets[0, row + 1], offsets[1, row + 1] = filled, moves
        status[SOURCE] += 1
    return DONE


class _Share:
    """The arrays in which one thread records a block, grown as it needs."""

    def __init__(self, run: Callable[..., Any], widths: tuple[int, int, int], paths: int) -> None:
        self._run, self._widths = run, widths
        self._marks = np.empty(1024, dtype=np.int32)
        self._make_buffers(paths)
        self.own: StateTable | None = None
        self.has_failed = False

    def walk(
        self, table: StateTable, first: int, last: int, enough: int, max_states: int
    ) -> Branches:
        """Return the block from the first source. New states go to `own`, if there is one.

        The block is empty if its first state has failed, or has too many paths or targets.
        """
        found, known = (table, 0) if self.own is None else (self.own, table.size)
        status = np.array([first, found.size, known, first, last, enough], dtype=np.int64)
        while True:
            found.reserve(1, max_states + 1)
            self._marks.fill(-1)
            tables = (table.room, table.slots, found.room, found.slots)
            outcome = self._run(*tables, status, self._marks, self._offsets, *self._buffers)
            finished, found.size = int(status[SOURCE]) - first, int(status[FOUND])
            room = self._offsets.shape[1] - 1
            if outcome == MARKS_FULL:
                self._marks = np.empty(8 * len(self._marks), dtype=np.int32)
            elif outcome == PATHS_FULL and not finished and room < MOST_PATHS:
                self._make_buffers(min(4 * room, MOST_PATHS))
            elif outcome != STATES_FULL or found.size > max_states:
                break
        self.has_failed = outcome is FAILED
        offsets, move_offsets = self._offsets[:, : finished + 1]
        landing, *by_path = self._buffers
        rows = (buffer[: offsets[-1]] for buffer in by_path)
        return Branches(first, offsets, move_offsets, landing[: move_offsets[-1]], *rows)

    def _make_buffers(self, paths: int) -> None:
        weights, picks, amounts = self._widths
        self._offsets = np.empty((2, paths + 1), dtype=np.int64)
        self._offsets[:, 0] = 0
        self._buffers: tuple[Any, ...] = (
            np.empty(paths, dtype=np.int32),
            np.empty(paths, dtype=np.int32),
            np.empty((paths, weights)),
            np.empty((paths, picks), dtype=np.uint16),
            np.empty((paths, amounts)),
            np.empty(paths, dtype=np.int64),
        )


class CompiledWalk:
    """Runs a kernel over the waiting states, on as many cores as are spare.

    `runner` returns, for each share, a function of the arguments of `walk_kernel` from `known` on.
    `widths` are those of its weights, picks and amounts. With `is_shared=False` there is one share.
    """

    def __init__(
        self,
        runner: Callable[[], Callable[..., Any]],
        widths: tuple[int, int, int],
        is_shared: bool = True,
    ) -> None:
        self._is_shared = is_shared
        self._block = max(min(_BLOCK_PATHS, _BLOCK_BYTES // (8 * (2 + sum(widths)))), 64)
        self._new_share = lambda: _Share(runner(), widths, _ROOM * self._block)
        self._shares = [self._new_share()]
        self._paths_each = 0.0
        self._most_shares = 1  # it doubles while all goes well, so that little work is ever lost

    def advance(
        self,
        table: StateTable,
        first: int,
        sources: int,
        max_states: int,
        finish: Callable[[Branches], Any],
    ) -> list[Any] | None:
        """Return `finish` of the next blocks, or None if compiled code cannot take the first state.

        `finish` runs on threads, before the targets have their numbers. A state with too many
        paths or targets gives no block.
        """
        waiting = min(table.size, sources) - first
        blocks = waiting * self._paths_each / self._block
        count = min(self._most_shares, 2 ** int(blocks / _LEAST_SHARE).bit_length() // 2, waiting)
        if count > 1 and self._is_shared:
            taken = max(count, min(waiting, int(count * waiting / blocks)))
            ends = [first + taken * k // count for k in range(count + 1)]
            done, is_whole = self._shared_out(table, ends, max_states, finish)
        else:
            share = self._shares[0]
            share.own = None
            block = share.walk(table, first, sources, self._block, max_states)
            done, is_whole = (
                [(block, finish(block))] if len(block.move) else [],
                not share.has_failed,
            )
        self._most_shares = min(2 * self._most_shares, _MOST_SHARES) if is_whole else 1
        if not done:
            return None if self._shares[0].has_failed else []
        paths = sum(len(block.move) for block, _ in done)
        self._paths_each = paths / sum(len(block.offsets) - 1 for block, _ in done)
        return [result for _, result in done]

    def _shared_out(
        self, table: StateTable, ends: list[int], max_states: int, finish: Callable[..., Any]
    ) -> tuple[list[tuple[Branches, Any]], bool]:
        """Return the blocks up to the first that fell short, and whether none did."""
        self._shares += [self._new_share() for _ in ends[1 + len(self._shares) :]]
        jobs = list(zip(self._shares, itertools.pairwise(ends)))

        def walk(job: tuple[_Share, tuple[int, int]]) -> tuple[Branches, Paths | None]:
            share, span = job
            own = share.own = share.own or StateTable(table.room.shape[1])
            own.is_busy = True
            own.clear()
            block = share.walk(table, *span, _ROOM * self._block, max_states)
            return block, finish(block) if len(block.move) else None

        known, table.is_busy, done = table.size, True, []
        for (share, (_, last)), (block, result) in zip(jobs, side_by_side(walk, jobs)):
            new = share.own.states  # type: ignore[union-attr]
            if len(new):
                table.reserve(len(new), max_states + 1)
                places = np.flatnonzero(block.landing >= known)
                block.landing[places] = table.add(new)[block.landing[places] - known]
            if len(block.move):
                done.append((block, result))
            if block.first + len(block.offsets) - 1 < last or table.size > max_states:
                return done, False
        return done, True
