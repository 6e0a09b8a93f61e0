"""The library's work on a thread: its progress, its warnings, and cancelling it."""

import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from markovembed.errors import MarkovEmbedError, MarkovEmbedWarning
from markovembed.execution.imports import importing_in_turn
from markovembed.support.progress import Task, listening

Work = Callable[[], Iterable[Any]]

_GRACE_SECONDS = 5.0
_current: ContextVar["Job | None"] = ContextVar("job", default=None)
_running: set["Job"] = set()


class Job:
    """Work that yields ever fuller results, so that cancelling it keeps what is finished.

    It starts once the job `after` has ended, so stale work never piles up.

    >>> job = Job(lambda: [1, 2])
    >>> job.wait()
    >>> job.result, job.error
    (2, None)
    """

    def __init__(self, work: Work, after: "Job | None" = None) -> None:
        self.result: Any = None
        self.error: str | None = None
        self.warnings: list[str] = []
        self.task: Task | None = None
        self.cancelled = False
        self._ended = threading.Event()
        _running.add(self)
        threading.Thread(target=self._run, args=(work, after), daemon=True).start()

    @property
    def ended(self) -> bool:
        """Whether the work has stopped, for whatever reason."""
        return self._ended.is_set()

    def cancel(self) -> None:
        """Stop the work when it next reports progress."""
        self.cancelled = True

    def wait(self, seconds: float | None = None) -> None:
        """Block until the work has stopped."""
        self._ended.wait(seconds)

    def _listen(self, task: Task) -> None:
        self.task = None if task.finished else task
        if self.cancelled and not task.finished:
            raise KeyboardInterrupt

    def _run(self, work: Work, after: "Job | None") -> None:
        _current.set(self)
        try:
            if after is not None:
                after.wait()
            with listening(self._listen), importing_in_turn():
                for result in () if self.cancelled else work():
                    self.result = result
                    if self.cancelled:
                        break
        except KeyboardInterrupt:
            self.cancelled = True
        except MarkovEmbedError as error:
            self.error = str(error)
        except MemoryError:
            self.error = "The job needs more memory than this machine has."
        except Exception as error:  # the page must say something, and stay up
            logging.getLogger(__name__).exception("A job failed.")
            self.error = f"markovembed failed ({error!r}). The terminal has the details."
        finally:
            _running.discard(self)
            self._ended.set()


@contextmanager
def supervising() -> Iterator[None]:
    """Give each job the library's warnings, and stop every job on leaving."""
    with warnings.catch_warnings():
        otherwise = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
            job = _current.get()
            if job is not None and issubclass(category, MarkovEmbedWarning):
                job.warnings.append(str(message))
            else:
                otherwise(message, category, *place, **options)

        warnings.simplefilter("always", MarkovEmbedWarning)
        # The browser draws the text of plots, with fonts of its own.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from|Matplotlib currently does not support"
        )
        warnings.showwarning = show
        try:
            yield
        finally:
            unfinished, deadline = _running.copy(), time.monotonic() + _GRACE_SECONDS
            for job in unfinished:
                job.cancel()
            for job in unfinished:
                job.wait(max(0, deadline - time.monotonic()))
