"""This process's cores: the default executor, and the sharing of those that it leaves spare."""

import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

is_pool_worker: ContextVar[bool] = ContextVar("is_pool_worker", default=False)  # a process of one
_has_core: ContextVar[bool] = ContextVar("has_core", default=False)
_counting = threading.Lock()
_busy = 0  # the cores taken by jobs, and by the threads of `side_by_side`


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _take_cores(wanted: int, most_busy: float) -> int:
    global _busy
    with _counting:
        taken = int(min(wanted, max(most_busy - _busy, 0)))
        _busy += taken
    return taken


@contextmanager
def using_core(is_used: bool = True) -> Iterator[None]:
    """Count this thread's core as busy, as a job does; or as spare, while the job waits."""
    change = 0 if is_pool_worker.get() else is_used - _has_core.get()
    token = _has_core.set(is_used)
    if change:
        _take_cores(change, math.inf)
    try:
        yield
    finally:
        _has_core.reset(token)
        if change:
            _take_cores(-change, math.inf)


def side_by_side(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function(item)` for each item, on this thread and on any cores that are spare.

    It is for short work that does without the GIL. Of several errors, the first item's is raised.

    >>> side_by_side(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    if len(items) < 2 or is_pool_worker.get():
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    waiting = deque(range(len(items)))

    def work() -> None:
        with suppress(IndexError):  # none is left
            while not errors:
                place = waiting.popleft()
                try:
                    results[place] = function(items[place])
                except BaseException as error:
                    errors[place] = error

    with using_core():
        limit = os.environ.get("NUMBA_NUM_THREADS", "")  # joblib sets it in its workers
        cores = min(usable_cores(), int(limit)) if limit.isdecimal() else usable_cores()
        helpers = [
            threading.Thread(target=work, name="markovembed", daemon=True)
            for _ in range(_take_cores(len(items) - 1, cores))
        ]
        try:
            for helper in helpers:
                helper.start()
            work()
            for helper in helpers:
                helper.join()
        finally:
            waiting.clear()
            _take_cores(-len(helpers), math.inf)
    if errors:
        raise errors[min(errors)]
    return results


class DaemonThreads(Executor):
    """A thread pool that lets the program exit on Ctrl-C even if a job is stuck in a user's code.

    The standard library's pool joins its threads at exit, however long they take.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._waiting: queue.SimpleQueue[tuple[Future, Callable[[], Any]] | None]
        self._waiting = queue.SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._work, name="markovembed", daemon=True).start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        self._waiting.put((future, lambda: fn(*args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for _ in range(self._count):
            self._waiting.put(None)

    def _work(self) -> None:
        for future, job in iter(self._waiting.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)
