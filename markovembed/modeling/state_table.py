"""Numbering states in the order in which they are met."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.embedding.domain import LARGEST_INTEGER
from markovembed.errors import TooLargeError
from markovembed.jit.policy import should_compile
from markovembed.jit.splitmix import random_bits

_SECONDS_PER_LOOK = 4e-6  # in Python


def slot_of(slots: Any, states: Any, state: Any, width: int = 0) -> int:
    """Return the slot that holds the state's number, or the empty one (-1) where it belongs.

    It gives the same in Python and in any kernel, so both can work on one table. A kernel that
    knows the `width` when it is compiled is quicker for saying so.
    """
    code, factor, width = 0, 1, width or states.shape[1]
    for i in range(width):  # a sum, whose terms a processor can work out all at once
        factor = (factor * 0x5851F42D) & (2**31 - 1)
        code = (code + int(state[i]) * factor) & (2**48 - 1)
    mask = len(slots) - 1
    slot = random_bits(code, 1) & mask
    while slots[slot] >= 0:
        held, differs = states[slots[slot]], 0
        for i in range(width):
            differs |= int(held[i]) ^ int(state[i])
        if not differs:
            break
        slot = (slot + 1) & mask
    return slot


def empty_slots(capacity: int) -> NDArray[np.int32]:
    """Return the slots for up to so many states."""
    return np.full(2 ** (2 * capacity - 1).bit_length(), -1, dtype=np.int32)


def _look_up(slots: Any, states: Any, size: int, rows: Any, add: bool, numbers: Any) -> int:
    for row in range(len(rows)):
        slot = slot_of(slots, states, rows[row])
        if add and slots[slot] < 0:
            for i in range(states.shape[1]):
                states[size, i] = rows[row, i]
            slots[slot] = size
            size += 1
        numbers[row] = slots[slot]
    return size


@functools.cache
def _compiled_look_up() -> Any:
    from markovembed.jit.compiler import also_compiled, compiled

    also_compiled(slot_of, forceinline=True)
    return compiled(_look_up)


class StateTable:
    """A hash table from states to their numbers. A kernel may fill `room`, `slots` and `size`.

    >>> table = StateTable(width=2)
    >>> table.add([[0, 1], [5, 5], [0, 1]]), table.find([[5, 5], [1, 0]])
    (array([0, 1, 0]), array([ 1, -1]))
    """

    def __init__(self, width: int) -> None:
        self.is_busy = False  # then even small jobs are compiled, since there will be many
        self.room = np.empty((0, width), dtype=np.int32)
        self.slots = empty_slots(1)
        self.size = 0
        self._numbers: dict[tuple[int, ...], int] = {}  # quicker for Python than the slots

    @property
    def states(self) -> NDArray[np.int32]:
        """The states, in order of their numbers."""
        return self.room[: self.size]

    def reserve(self, count: int, most: int = LARGEST_INTEGER) -> None:
        """Make room for `count` more states, and spare room up to `most` in all."""
        if self.size + count > len(self.room):
            known, growth = self.states, 4 if self.size < 2**21 else 2
            capacity = max(self.size + count, min(max(growth * self.size, 1024), most))
            self.room = np.empty((capacity, known.shape[1]), dtype=np.int32)
            self.slots, self.size = empty_slots(capacity), 0
            self._look_up(known, add=True)

    def clear(self) -> None:
        """Forget the states, and keep the room."""
        self.slots.fill(-1)
        self.size, self._numbers = 0, {}

    def add(self, states: Any) -> NDArray[np.int64]:
        """Return each state's number, giving new states the next ones."""
        rows = np.asarray(states).reshape(-1, self.room.shape[1])
        if rows.dtype != np.int32 and rows.size and max(rows.max(), -rows.min()) > LARGEST_INTEGER:
            raise TooLargeError(f"The integers of a state must stay within ±{LARGEST_INTEGER:,}.")
        self.reserve(len(rows))
        return self._look_up(rows, add=True)

    def find(self, states: Any) -> NDArray[np.int64]:
        """Return each state's number, or -1 if it has none."""
        return self._look_up(np.asarray(states).reshape(-1, self.room.shape[1]), add=False)

    def number(self, state: tuple[int, ...]) -> int:
        """Do as `add` does, for one state."""
        if state not in self._numbers:
            self.reserve(1)
            slot = slot_of(self.slots, self.room, state)
            if self.slots[slot] < 0:
                self.room[self.size], self.slots[slot] = state, self.size
                self.size += 1
            self._numbers[state] = int(self.slots[slot])
        return self._numbers[state]

    def _look_up(self, rows: NDArray[Any], add: bool) -> NDArray[np.int64]:
        rows = np.ascontiguousarray(rows, np.int32 if rows.dtype == np.int32 else np.int64)
        is_loaded = _compiled_look_up.cache_info().currsize
        compiles = is_loaded or self.is_busy or should_compile(len(rows) * _SECONDS_PER_LOOK)
        look_up = _compiled_look_up() if compiles else _look_up
        numbers = np.empty(len(rows), dtype=np.int64)
        self.size = look_up(self.slots, self.room, self.size, rows, add, numbers)
        return numbers
