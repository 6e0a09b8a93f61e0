"""Replays that skip work, and walks shared among threads, find what the plain ones do."""

import itertools
import threading

import numpy as np
import pytest

import markovembed as me
from markovembed.execution import threads
from markovembed.execution.tasks import run_tasks
from markovembed.modeling import walk_compiled
from markovembed.modeling.walk import Walk
from markovembed.modeling.workspace import Derivatives

MANY = [f"k{i}" for i in range(10)]  # more than one column of picks holds


def rate_of(index, s, x):
    return (0.0, 1.0, x.A / 2, 0.0, x.B / 4, 0.0)[index]


def chance_of(index, s, x):
    return 1 / x.C if index < x.C else 0.0


@me.model(
    state=dict(n=0),
    parameters={name: me.Integer(1, 4) for name in "ABC"},
    measures=["first", "event", "pick", "last"],
    rate=3,
)
def nested(s, x, draw, out):
    out.first = draw.integer(3, 4)
    out.event = draw.race_by(rate_of, 6, s, x)
    out.pick = draw.categorical_by(chance_of, 4, s, x)
    out.last = draw.bernoulli(0.25)


def test_weights_that_read_integer_parameters_have_their_law():
    [paths] = Walk(nested.at({"A": 1.25, "B": 3.5, "C": 2.75}), [0], in_python=True)
    found = {}
    for outcome, chance in zip(paths.rewards.tolist(), paths.probability):
        found[tuple(outcome)] = found.get(tuple(outcome), 0) + chance
    events = {1: 1 / 3, 2: 1.25 / 6, 4: 3.5 / 12, -1: 1 / 6}  # at A=2, B=4 it is never idle
    picks = {0: 0.375, 1: 0.375, 2: 0.25}
    laws = ({3: 0.5, 4: 0.5}, events, picks, {0: 0.75, 1: 0.25})
    ways = (zip(*way) for way in itertools.product(*(law.items() for law in laws)))
    assert found == pytest.approx({outcome: np.prod(chances) for outcome, chances in ways})


@me.model(state=dict(n=0), parameters={k: me.Integer(1, 3) for k in MANY}, measures=["product"])
def reads_many(s, x, draw, out):
    first = draw.integer(0, 1)
    out.product = x.integer(first) * x.integer(5) * x.integer(8 + first)


def test_many_parameters_between_integers_have_their_weights_and_slopes():
    y = 1.05 + np.arange(10) / 11
    found = me.solve(reads_many, dict(zip(MANY, y)), gradient=True)["product"]
    assert found.value == pytest.approx(y[5] * (y[0] * y[8] + y[1] * y[9]) / 2, rel=1e-14)
    slopes = np.zeros(10)
    slopes[[0, 1, 8, 9]], slopes[5] = y[5] * y[[8, 9, 0, 1]] / 2, found.value / y[5]
    assert list(found.gradient.values()) == pytest.approx(slopes, rel=1e-13, abs=1e-15)


def spreading(s, x, draw, out):
    """Some states have hundreds of targets, some are cut, and one is beyond compiled code."""
    out.size = s.a + (s.b == 7 and s.a == 5 and (s.a + 2**62) * 4 % 3)
    is_wide = s.a == 3 and s.b == 2
    s.a += draw.integer(0, 30 if is_wide else 1) * (s.a < x.N)
    s.b = (s.b + draw.binomial(30 if is_wide else 2, x.p)) % 40


SPREADING = me.model(
    state=dict(a=0, b=0),
    parameters=dict(N=me.Integer(1, 50, skew=2), p=me.Probability(0.3)),
    measures=["size"],
)(spreading)


def walked(**options):
    point, derivatives = SPREADING.at({"N": 28.5}), Derivatives((), ("N",))
    walk = Walk(point, [0, 0], derivatives=derivatives, limits=[28, 39], **options)
    columns = [np.c_[p.source, p.target, p.probability, p.slopes, p.rewards, p.cut] for p in walk]
    return walk.states.tolist(), np.concatenate(columns).tolist(), [len(c) for c in columns]


@pytest.mark.filterwarnings("ignore:Compiled code cannot take")
def test_a_shared_walk_finds_the_same_bits_in_the_same_order_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(walk_compiled, "_BLOCK_PATHS", 64)
    monkeypatch.setattr(Walk, "_compiles", lambda walk, *_: not walk._in_python)
    shared, side_by_side = [], threads.side_by_side
    monkeypatch.setattr(
        walk_compiled, "side_by_side", lambda f, jobs: shared.append(jobs) or side_by_side(f, jobs)
    )
    found = []
    for cores in (1, 5):
        monkeypatch.setattr(threads, "usable_cores", lambda cores=cores: cores)
        found.append(walked())
    assert max(map(len, shared)) == 16
    assert found[0] == found[1]
    assert found[0][:2] == walked(in_python=True)[:2]


def threads_used(meeting=None):
    """Count the threads of one call, each of which waits until the meeting is full."""
    wait = meeting.wait if meeting else lambda: None
    return len(set(threads.side_by_side(lambda _: (wait(), threading.get_ident())[1], range(12))))


def test_work_inside_a_job_takes_only_the_cores_that_are_spare(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    monkeypatch.setattr("markovembed.execution.tasks.usable_cores", lambda: 3)
    assert threads_used(threading.Barrier(3, timeout=30)) == 3
    together = threading.Barrier(3, timeout=30)

    def job():
        together.wait()
        count = threads_used(together)
        together.wait()
        return count

    assert run_tasks(job, dict.fromkeys("abc", ())) == dict.fromkeys("abc", 1)
    assert threads._busy == 0


def test_the_first_error_of_work_side_by_side_is_raised():
    with pytest.raises(IndexError):
        threads.side_by_side(lambda item: [][0] if item == 3 else 1 / (item - 9), range(12))
    assert threads._busy == 0
