"""Running jobs on threads and in other processes."""

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import markovembed as me
from markovembed.execution import tasks
from markovembed.execution.store import StudyStore
from markovembed.execution.tasks import run_tasks
from markovembed.support import progress

JOBS = {f"job {n}": (n,) for n in (3, 1, 4, 2)}


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(tasks, "usable_cores", lambda: 2)


def process_pool():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def processes():
    with process_pool() as pool:
        yield pool


@pytest.fixture(params=["default", "threads", "processes"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    else:
        yield request.getfixturevalue("processes") if request.param == "processes" else None


@pytest.fixture
def store(tmp_path):
    return StudyStore(tmp_path / "study", kind="test", identity="model", seed=1)


def reopened(store):
    return dict(StudyStore(store.path, kind="test", identity="model"))


def test_results_are_in_the_jobs_order_however_they_finish(executor):
    scale = 10  # a closure, which plain pickle cannot send
    found = run_tasks(lambda n: time.sleep(n / 100) or n * scale, JOBS, executor=executor)
    assert list(found.items()) == [("job 3", 30), ("job 1", 10), ("job 4", 40), ("job 2", 20)]


def test_more_jobs_than_are_sent_at_once(executor, monkeypatch):
    monkeypatch.setattr(tasks, "_MOST_IN_FLIGHT", 3)
    found = run_tasks(abs, {str(n): (-n,) for n in range(20)}, executor=executor)
    assert list(found.values()) == list(range(20))


def test_a_library_error_comes_back_as_itself_and_finished_jobs_are_kept(executor, store):
    def job(n):
        if n == 2:
            time.sleep(0.2)
            raise me.UnstableError("Too much work.")
        return (n,)

    with pytest.raises(me.UnstableError, match=r"^Too much work\.$"):
        run_tasks(job, JOBS, executor=executor, store=store)
    assert reopened(store) == {"job 3": [3], "job 1": [1], "job 4": [4]}
    resumed = run_tasks(lambda n: (-n,), JOBS, executor=executor, store=store)
    assert list(resumed.values()) == [[3], [1], [4], [-2]]


def test_jobs_run_side_by_side_and_their_own_jobs_inline():
    both_running = threading.Barrier(2, timeout=30)

    def job():
        both_running.wait()
        return {threading.get_ident(), *run_tasks(threading.get_ident, {"a": (), "b": ()}).values()}

    first, second = run_tasks(job, {"first": (), "second": ()}).values()
    assert len(first) == len(second) == 1
    assert run_tasks(threading.get_ident, {"only": ()}) == {"only": threading.get_ident()}


def test_progress_counts_saved_jobs_and_rises_to_the_total(executor, store):
    store.save("job 4", 4)
    seen = []
    with progress.listening(lambda work: seen.append((work.label, work.total, work.done))):
        run_tasks(abs, JOBS, executor=executor, store=store, label="Adding")
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == (("Adding", 4, 1), ("Adding", 4, 4))


def test_cancelling_stops_running_jobs_and_keeps_finished_ones(store):
    started, stopped = [], []

    def job(n):
        started.append(n)
        if n == 3:
            return n
        try:
            with progress.task("Running for a minute", 6000) as advance:
                for _ in range(6000):
                    time.sleep(0.01)
                    advance(1)
        finally:
            stopped.append(n)
        return n

    def cancel(work):
        if work.done > 1 and len(started) == 3 and not work.finished:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.listening(cancel):
        run_tasks(job, JOBS, store=store)
    assert (sorted(started), sorted(stopped)) == ([1, 3, 4], [1, 4])
    assert reopened(store) == {"job 3": 3}


def test_a_worker_keeps_an_argument_that_the_jobs_share(processes):
    def job(shared, own):
        shared.append(None)
        own.append(None)
        return len(shared), len(own)

    shared = []
    found = run_tasks(job, {str(n): (shared, []) for n in range(6)}, executor=processes).values()
    assert max(uses for uses, _ in found) >= 3
    assert {uses for _, uses in found} == {1}


def test_what_cannot_travel_is_explained(processes):
    class Awkward(Exception):
        def __init__(self, one, two):
            super().__init__(f"{one} and {two}")

    def fail(n):
        raise Awkward(n, threading.Lock())

    with pytest.raises(me.ModelError, match="cannot be sent to other processes"):
        run_tasks(id, {"a": (threading.Lock(),)}, executor=processes)
    with pytest.raises(RuntimeError, match="Awkward: 1 and"):
        run_tasks(fail, {"a": (1,)}, executor=processes)
    with pytest.raises(me.ParameterError, match="concurrent.futures executor"):
        run_tasks(abs, JOBS, executor="tcp://127.0.0.1:8786")


def test_a_dead_worker_is_one_clear_error(store):
    path = store.path

    def job(n):
        while n == 2:
            time.sleep(0.01)
            if path.exists() and path.read_text().count('"job"') == 3:
                os._exit(1)
        return n

    with process_pool() as pool, pytest.raises(me.MarkovEmbedError, match="could not run job"):
        run_tasks(job, JOBS, executor=pool, store=store)
    assert reopened(store) == {"job 3": 3, "job 1": 1, "job 4": 4}


STUCK = """
import signal, sys, time
from markovembed.execution.store import StudyStore
from markovembed.execution.tasks import run_tasks
signal.signal(signal.SIGINT, signal.default_int_handler)
store = StudyStore(sys.argv[1], kind="test", identity="model", seed=1)
run_tasks(time.sleep, {"quick": (0,), "stuck": (600,)}, store=store)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_signal_ends_the_program_even_if_a_job_is_stuck(store, name):
    with subprocess.Popen(
        [sys.executable, "-c", STUCK, store.path], stderr=subprocess.DEVNULL
    ) as run:
        try:
            while run.poll() is None and not reopened(store):
                time.sleep(0.02)
            run.send_signal(getattr(signal, name))
            assert run.wait(timeout=30) == -getattr(signal, name)
        finally:
            run.kill()
    assert reopened(store) == {"quick": None}


def test_jobs_that_enter_a_package_by_different_modules_both_see_it_whole(tmp_path, monkeypatch):
    package = tmp_path / "heavy_library"
    package.mkdir()
    (package / "__init__.py").write_text(
        "import time\ntime.sleep(0.2)\nBASE = 7\nfrom heavy_library.part import VALUE\n"
    )
    (package / "part.py").write_text("from heavy_library import BASE\nVALUE = BASE\n")
    monkeypatch.syspath_prepend(tmp_path)

    def job(module, delay):
        time.sleep(delay)
        return importlib.import_module(module).VALUE

    jobs = {"whole": ("heavy_library", 0), "part": ("heavy_library.part", 0.05)}
    with ThreadPoolExecutor(2) as threads:
        assert run_tasks(job, jobs, executor=threads) == {"whole": 7, "part": 7}


@pytest.mark.parametrize(("seconds", "in_turn"), [(0.001, 20), (0.4, 2)])
def test_short_jobs_run_in_turn_until_they_prove_long(seconds, in_turn, monkeypatch):
    monkeypatch.setattr(tasks, "usable_cores", lambda: 2)
    done = []
    monkeypatch.setattr(tasks.time, "process_time", lambda: seconds * len(done))
    jobs = {str(number): () for number in range(20)}
    found = run_tasks(lambda: done.append(threading.get_ident()) or 1, jobs, short_in_turn=True)
    assert found == dict.fromkeys(jobs, 1)
    assert (len(done), done.count(threading.get_ident())) == (20, in_turn)
