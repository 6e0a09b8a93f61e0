"""The parts of the page that need no browser."""

import threading
import warnings

import markovembed as me
from markovembed.gui import jobs
from markovembed.support.progress import task


def test_a_job_starts_after_the_last_and_one_cancelled_meanwhile_never_does():
    started, events = threading.Event(), []

    def endless():
        yield "part"
        try:
            with task("Spinning") as advance:
                while True:
                    started.set()
                    advance(1)
        finally:
            events.append("stopped")

    first = jobs.Job(endless)
    stale = jobs.Job(lambda: [events.append("stale")], after=first)
    last = jobs.Job(lambda: [events.append("last")], after=stale)
    started.wait()
    stale.cancel()
    first.cancel()
    last.wait()
    assert (events, first.result, first.error) == (["stopped", "last"], "part", None)


def test_each_job_gets_its_own_warnings_and_errors():
    def work(name):
        warnings.warn(name, me.MarkovEmbedWarning, stacklevel=1)
        raise me.ModelError(f"{name} failed")

    with jobs.supervising():
        both = [jobs.Job(lambda name=name: work(name)) for name in "ab"]
        for job in both:
            job.wait()
    assert [(job.warnings, job.error) for job in both] == [
        (["a"], "a failed"),
        (["b"], "b failed"),
    ]
