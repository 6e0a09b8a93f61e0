"""Running independent jobs on this machine's cores or on any executor."""

import queue
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import Context, ContextVar
from itertools import islice
from typing import Any

from markovembed.errors import MarkovEmbedError, ParameterError
from markovembed.execution.imports import importing_in_turn
from markovembed.execution.shipping import Packer, run_packed, unpack
from markovembed.execution.store import StudyStore
from markovembed.execution.threads import DaemonThreads, is_pool_worker, usable_cores, using_core
from markovembed.support import progress

_MOST_IN_FLIGHT = 2048
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 2.0
_SHORT_SECONDS, _MOST_OVERRUN = 0.03, 0.5
_FEW_JOBS = 4  # for each core

_inside_job: ContextVar[bool] = ContextVar("inside_job", default=False)


def run_tasks(
    function: Callable[..., Any],
    jobs: Mapping[str, tuple],
    *,
    executor: Executor | None = None,
    store: StudyStore | None = None,
    label: str = "Running",
    short_in_turn: bool = False,
) -> dict[str, Any]:
    """Return `function(*arguments)` for each job, by key and in the jobs' order.

    Jobs run on `executor`, or on threads, so they must not change arguments that they share.
    With a `store`, jobs already in it are not run again, each result is saved as it arrives, and
    results come back as JSON holds them (lists for tuples and arrays), whether fresh or resumed.
    Ctrl-C or the first failure cancels the rest. `short_in_turn` is for jobs that are all Python
    when they are short, which threads would only slow: they run in turn until they prove long.

    >>> run_tasks(pow, {"small": (2, 3), "large": (2, 10)})
    {'small': 8, 'large': 1024}
    """
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ParameterError(f"executor must be a concurrent.futures executor, not {executor!r}.")

    def run_again(keys: list[str]) -> dict[str, Any]:
        chosen = {key: jobs[key] for key in keys}
        return run_tasks(function, chosen, executor=executor, label="Checking saved jobs")

    if store is not None:
        store.confirm(jobs, run_again)
    results = {key: store[key] for key in jobs if store is not None and key in store}
    waiting = {key: arguments for key, arguments in jobs.items() if key not in results}

    def keep(key: str, result: Any) -> None:
        results[key] = result if store is None else store.save(key, result)

    if executor is None and len(waiting) == 1:
        [(key, arguments)] = waiting.items()
        keep(key, function(*arguments))  # with no task around it, its own progress shows
    elif waiting:
        with progress.task(label, len(jobs)) as advance:
            advance(len(results))
            if executor is not None:
                _Batch(function, waiting, _as_executor(executor), keep, advance).run()
            elif _inside_job.get():
                for key, arguments in waiting.items():
                    keep(key, function(*arguments))
                    advance(1)
            else:
                overrun = 0.0
                takes_turns = short_in_turn and len(waiting) > _FEW_JOBS * usable_cores()
                for key in list(waiting) if takes_turns else ():
                    started = time.process_time()
                    keep(key, function(*waiting.pop(key)))
                    advance(1)
                    overrun = max(overrun + time.process_time() - started - _SHORT_SECONDS, 0)
                    if overrun > _MOST_OVERRUN:
                        break
                with DaemonThreads(min(usable_cores(), len(waiting))) as threads:
                    _Batch(function, waiting, threads, keep, advance).run()
    return {key: results[key] for key in jobs}


def _as_executor(executor: Any) -> Executor:
    """Accept a Dask client too: it has `submit`, but its futures are not the standard ones."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run one job. Jobs that it starts run inline, since the cores are already busy."""
    token = _inside_job.set(True)
    try:
        with importing_in_turn(), using_core():
            return function(*arguments)
    finally:
        _inside_job.reset(token)


def _call_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run one job without the progress listener that a forked worker inherits."""
    context = Context()
    context.run(is_pool_worker.set, True)
    return context.run(_call, function, *arguments)


class _Batch:
    """Feeds jobs to an executor, and keeps each result as it arrives."""

    def __init__(
        self,
        function: Callable[..., Any],
        jobs: Mapping[str, tuple],
        executor: Executor,
        keep: Callable[[str, Any], None],
        advance: Callable[[float], None],
    ) -> None:
        self._function, self._executor = function, executor
        self._keep, self._advance = keep, advance
        self._unsent = iter(jobs.items())
        self._in_flight: dict[Future, str] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._stopping = threading.Event()
        self._shares: dict[str, float] = {}  # how much is done of each job running on a thread
        on_threads = isinstance(executor, DaemonThreads | ThreadPoolExecutor)
        self._packer = None if on_threads else Packer(function, jobs.values())

    def run(self) -> None:
        completed, reported = 0, 0.0
        try:
            while self._top_up():
                with suppress(queue.Empty):
                    future = self._finished.get(timeout=_POLL_SECONDS)
                    self._keep(self._in_flight[future], self._result(future))
                    self._shares.pop(self._in_flight.pop(future), None)
                    completed += 1
                done = completed + sum(self._shares.copy().values())
                self._advance(done - reported)  # also where a listener cancels
                reported = done
        except BaseException:
            self._stop()
            raise

    def _top_up(self) -> bool:
        """Submit jobs while there is room, and say whether any are in flight."""
        for key, arguments in islice(self._unsent, _MOST_IN_FLIGHT - len(self._in_flight)):
            future = self._submit(key, arguments)
            self._in_flight[future] = key
            future.add_done_callback(self._finished.put)
        return bool(self._in_flight)

    def _submit(self, key: str, arguments: tuple) -> Future:
        job: tuple = (self._on_thread, key, arguments)
        if self._packer is not None:
            job = (run_packed, _call_afresh, *map(self._packer.pack, (self._function, *arguments)))
        try:
            return self._executor.submit(*job)
        except Exception as error:  # each executor has errors of its own
            raise _executor_failure(key, error) from error

    def _on_thread(self, key: str, arguments: tuple) -> Any:
        def listener(work: progress.Task) -> None:
            if work.finished:
                return
            if self._stopping.is_set():
                raise KeyboardInterrupt
            if work.total:
                self._shares[key] = max(self._shares.get(key, 0), min(work.done / work.total, 1))

        def job() -> Any:
            with progress.listening(listener):
                return _call(self._function, *arguments)

        return Context().run(job)

    def _result(self, future: Future) -> Any:
        if self._packer is None:
            return future.result()
        try:
            outcome = future.result()
        except Exception as error:  # the job's own errors travel inside the outcome
            raise _executor_failure(self._in_flight[future], error) from error
        return unpack(outcome)

    def _stop(self) -> None:
        """Cancel what has not finished, and keep what has."""
        self._stopping.set()
        started = [future for future in self._in_flight if not future.cancel()]
        try:
            if self._packer is None:
                wait(started, timeout=_GRACE_SECONDS)
        finally:
            for future in started:
                if future.done() and future.exception() is None:
                    with suppress(Exception):  # the first failure is the one to report
                        self._keep(self._in_flight[future], self._result(future))


def _executor_failure(key: str, error: Exception) -> MarkovEmbedError:
    cause = f"{type(error).__name__}: {error}".rstrip(": .")
    return MarkovEmbedError(
        f"The executor could not run job {key!r} ({cause}). Check its workers and run again; "
        "a saved study resumes from the jobs that finished."
    )
