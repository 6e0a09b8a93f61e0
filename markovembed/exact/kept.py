"""What a sweep or a search keeps from one solve for the next, within a bound on memory."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

from markovembed.execution.threads import using_core
from markovembed.support.progress import task

MOST_BYTES = 2**30
_OVERHEAD = 10_000  # the bytes of any kept thing, apart from its arrays

Claim = Callable[[int], bool]  # asks for bytes, or gives some back, and tells if there was room

_kept: ContextVar["Kept | None"] = ContextVar("kept", default=None)


def now_kept() -> "Kept | None":
    """Return where searches are being kept, if anywhere."""
    return _kept.get()


@dataclass
class _Entry:
    turn: threading.Lock = field(default_factory=threading.Lock)
    thing: Any = None
    size: int = 0
    is_full: bool = False


class Kept:
    """Keeps things within `MOST_BYTES`, for any number of threads. The stalest go first.

    Another process gets an empty one. Solves that come `in_turn` also start from the last law
    found on their states, which moves digits beyond the solver's accuracy.
    """

    def __init__(self, in_turn: bool = False) -> None:
        self.in_turn = in_turn
        self.recent: deque[int] = deque(maxlen=32)  # the latest keys of `by_states` that have faces
        self.by_states: WeakValueDictionary[int, Any] = WeakValueDictionary()  # cells, by an id
        self._entries: dict[Hashable, _Entry] = {}
        self._size = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return Kept, ()

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """Have the searches inside the block kept here, and found here."""
        token = _kept.set(self)
        try:
            yield
        finally:
            _kept.reset(token)

    def once(self, key: Hashable, make: Callable[[Claim], Any]) -> Any:
        """Return what is kept under a key, made by the first thread to ask.

        `make` returns None if it finds no room, and is then not called again.
        """
        with self._lock:
            entry = self._entries[key] = self._entries.pop(key, _Entry())
        if not entry.turn.acquire(blocking=False):
            with using_core(False), task("Finding states") as advance:
                while not entry.turn.acquire(timeout=0.1):
                    advance(0)  # where a listener cancels
        try:
            if entry.thing is None and not entry.is_full and self._claim(entry, _OVERHEAD):
                entry.thing = make(lambda size: self._claim(entry, size))
            return entry.thing
        finally:
            if entry.thing is None:
                self._claim(entry, -entry.size)
            entry.turn.release()

    def _claim(self, entry: _Entry, size: int) -> bool:
        with self._lock:
            entry.is_full |= entry.size + size > MOST_BYTES
            while size > 0 and not entry.is_full and self._size + size > MOST_BYTES:
                entries = self._entries.items()
                idle = (key for key, other in entries if other.size and not other.turn.locked())
                if (stalest := next(idle, None)) is None:
                    entry.is_full = True
                else:
                    self._size -= self._entries.pop(stalest).size
            if size > 0 and entry.is_full:
                return False
            entry.size += size
            self._size += size
            return True
