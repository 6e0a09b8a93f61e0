"""The paths of a PRISM model at one point, listed without running its step."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from markovembed.files.formats.prism.running.outcomes import POOL_FULL, REFUSED, Reader
from markovembed.files.formats.prism.running.search import (
    BITS,
    POOL_START,
    RECENT,
    WORD,
    Moves,
    Packing,
    compiled_search,
    search,
)
from markovembed.files.formats.prism.running.states import Ends
from markovembed.files.formats.prism.running.step import STACK_SIZE
from markovembed.files.formats.prism.running.tables import Group
from markovembed.jit.policy import interpreting, should_compile
from markovembed.modeling.kernels import FAILED
from markovembed.modeling.picks import Picks
from markovembed.modeling.walk_compiled import ENOUGH, FOUND, LAST, SOURCE

MOST_DESIGNS = 64  # each is listed in every state, where the step draws only what it reads
_MOST_CASES = 2**16  # of the variables that one group reads, for its outcomes to be remembered
_MOST_CASES_IN_ALL = 2**22
_PATHS_IN_PYTHON = 256  # between chances to compile
_STATES_FORESEEN = 16  # for each that has been found, unless the ranges allow fewer
_MOST_JOINED, _STATES_PER_CASE = 2**10, 64  # so that a joined group's outcomes are often reused
_FEWEST_FOR_RECENT = 2**14  # a smaller table of states stays in the processor's cache


def _groups(groups: Sequence[Group], ends: Ends, designs: int) -> tuple[Any, Any, Any, Any]:
    """Join small groups, and give each that reads few variables a place for each of their values.

    The others share the place 0, which stays empty.
    """
    sizes = [high - low + 1 for low, high in ends]
    every_state = math.prod(sizes)
    most_joined = min(_MOST_JOINED, every_state // _STATES_PER_CASE)

    def cases(variables: frozenset[int]) -> int:
        return math.prod(sizes[variable] for variable in variables)

    joined: list[tuple[int, frozenset[int]]] = []  # each one's first part, and what it reads
    for part, group in enumerate(groups):
        if part > 1 and cases(both := joined[-1][1] | group.reads) <= most_joined:
            joined[-1] = joined[-1][0], both
        else:
            joined.append((part, group.reads))
    rows, reads, places = [], [(0, 0)], 1
    for part, own in joined:
        room = min(_MOST_CASES, _MOST_CASES_IN_ALL // designs - places, every_state - 1)
        origin, stride, first_read = 0, 1, len(reads)
        if cases(own) <= room:
            origin, places = places, places + cases(own)
            for variable in sorted(own):
                reads.append((variable, stride))
                origin, stride = origin - ends[variable][0] * stride, stride * sizes[variable]
        rows.append((part, first_read, origin))
    rows.append((len(groups), len(reads), 0))
    records, memory = [group[:2] for group in groups], np.zeros((designs, places), np.int32)
    return np.array(rows, np.int64), np.array(records, np.int64), np.array(reads, np.int64), memory


def _fields(ends: Ends) -> Any:
    """Give each variable some bits of a word.

    >>> _fields(((0, 1), (-2, 2))).tolist()  # the word, the shift, the mask and the lowest value
    [[0, 0, 1, 0], [0, 1, 7, -2]]
    """
    fields, word, shift = [], 0, 0
    for low, high in ends:
        bits = (high - low).bit_length()
        if shift + bits > BITS:
            word, shift = word + 1, 0
        fields.append((word, shift, 2**bits - 1, low))
        shift += bits
    return np.array(fields, dtype=np.int64)


def _views(parts: Sequence[Any]) -> list[Any]:
    """Python reads a view sooner than an array, and gets its own numbers from it."""
    return [part.data if isinstance(part, np.ndarray) else part for part in parts]


class Listing:
    """Gives a walk the paths that the step would. `drawn` are the integers to list designs of."""

    def __init__(
        self, point: Any, groups: Sequence[Group], drawn: Sequence[str], picks: Picks, limits: Any
    ) -> None:
        rate, *numbers = point.reals()
        ends, code = point.layout.ends, np.array(numbers, dtype=float)
        width, measures, fields = len(ends), len(point.model.measures), _fields(ends)
        choices = itertools.product(*(picks.options[name] for name in drawn))
        designs = [dict(zip(drawn, choice)) for choice in choices]
        self._reader = Reader(
            code,
            words=np.nan_to_num(code).clip(-(2.0**62), 2.0**62).astype(np.int64),
            ends=len(point.model.reals) + 1,
            state=np.zeros(width, dtype=np.int64),
            integers=np.zeros(len(point.laws), dtype=np.int64),
            stack=np.empty(STACK_SIZE),
            effects=np.empty(2 * (width + measures)),
            waiting=np.empty((len(code) // 2, 3)),
        )
        self._moves = Moves(
            float(rate),
            np.array([[own.get(name, 0) for name in point.laws] for own in designs], np.int64),
            np.array([picks.codes(own) for own in designs], np.int64),
            *_groups(groups, ends, len(designs)),
            np.resize(POOL_START, 2**10),
            np.zeros(measures),
        )
        words = fields[-1, WORD] + 1
        self._packing = Packing(
            fields,
            limits if (np.abs(ends).max(axis=1) > limits).any() else limits[:0],
            source=np.zeros(words, dtype=np.int64),
            targets=np.zeros((0, words), dtype=np.int64),
            unpacked=np.zeros(width, dtype=np.int32),
            recent=np.zeros(0, dtype=np.int64),
        )
        self._most_states = math.prod(high - low + 1 for low, high in ends)
        self._states: Any = None  # those that `recent` refers to
        self._seconds, self._listed = 0.0, 0  # in Python

    def __call__(self, _: Any, __: Any, states: Any, slots: Any, status: Any, *block: Any) -> Any:
        """Run `search`, and grow its arrays as it needs."""
        paths, words = len(block[-1]), len(self._packing.source)
        if len(self._packing.targets) < paths:
            self._packing = self._packing._replace(targets=np.empty((paths, words), np.int64))
        if states is not self._states:
            rows = RECENT if words == 1 and len(states) > _FEWEST_FOR_RECENT else 0
            self._packing = self._packing._replace(recent=np.zeros(rows, np.int64))
            self._states = states
        while (outcome := self._search(states, slots, status, *block)) == POOL_FULL:
            pool = np.resize(self._moves.pool, 4 * len(self._moves.pool))
            self._moves = self._moves._replace(pool=pool)
        return FAILED if outcome == REFUSED else outcome

    def _search(self, states: Any, slots: Any, status: Any, *block: Any) -> int:
        own: Any = (self._reader, self._moves, self._packing)
        if self._compiles(int(status[FOUND]), int(status[LAST])):
            return compiled_search()(*own, states, slots, status, *block)
        status[ENOUGH], first, started = _PATHS_IN_PYTHON, int(status[SOURCE]), time.thread_time()
        own = (part._make(_views(part)) for part in own)
        with interpreting(search):  # `states` is read by rows, which a view does not give
            outcome = search(*[*own, states, *_views((slots, status, *block))])
        self._seconds += time.thread_time() - started
        self._listed += int(status[SOURCE]) - first
        return outcome

    def _compiles(self, found: int, sources: int) -> bool:
        """One large job is reason to compile, and so are many small ones."""
        foreseen = min(_STATES_FORESEEN * found, self._most_states, sources)
        is_large = should_compile(self._seconds * max(foreseen / max(self._listed, 1), 1))
        return is_large or should_compile(
            0, search, ready=bool(compiled_search.cache_info().currsize)
        )
