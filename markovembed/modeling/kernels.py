"""Loops that run any model's step: written once, and bound to each model by `specialise`.

A kernel is a plain function of arrays and numbers that Numba can compile. It calls the placeholders
below, its own plain helpers, and `sampling.random_bits` or `random_unit`. `modeling.workspace`
makes the arrays. `simulation/steps/runner.py` is the example.

`Kernel` is the one place that chooses between Python and Numba for a step, repeats in Python what
compiled code could not do, and checks that the two agree.
"""

import operator
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from markovembed.errors import MarkovEmbedWarning, ModelError
from markovembed.jit import policy
from markovembed.modeling.chance import ChanceWatch
from markovembed.modeling.interpreter import Interpreter
from markovembed.modeling.point import Point
from markovembed.modeling.sampling import random_bits
from markovembed.modeling.workspace import LANE, Derivatives
from markovembed.support.fingerprint import digest
from markovembed.support.functions import rebind
from markovembed.support.notices import Kind, Notice

_UNBOUND = "a placeholder, which only a kernel from specialise() may call"
_MOST_KEPT = 256
_SECONDS_PER_STEP = 2.3e-5  # in Python
_COMPILED_PIECE, _INTERPRETED_PIECE = 2**22, 2**14  # the steps between reports of progress
_RETRIED_PIECE = 256  # a piece that fails is halved until Python can afford it
_AUDITED_PIECE, _LONGEST_AUDIT = 32, 50_000
_AUDIT_SECONDS, _AUDIT_SHARE = 0.005, 0.01  # audits get this long, and this much of compiled time

FAILED: Any = object()


def new_state() -> Any:
    """Return a zeroed state. This and the next two cost nothing, and must not leave the kernel."""
    raise NotImplementedError(_UNBOUND)


def new_integers() -> Any:
    """Return room for the integer parameters, followed by the fixed ones."""
    raise NotImplementedError(_UNBOUND)


def new_rewards() -> Any:
    """Return room for the rewards. In a replay each is followed by its slopes in the reals."""
    raise NotImplementedError(_UNBOUND)


def draw_integers(laws: Any, key: int, integers: Any) -> None:
    """Draw the integer parameters of the step whose key is `random_bits(seed, step number)`."""
    raise NotImplementedError(_UNBOUND)


def sample_step(state: Any, reals: Any, integers: Any, key: int, out: Any) -> None:
    """Take one random step in place, and put its rewards in `out`."""
    raise NotImplementedError(_UNBOUND)


def noted_step(
    state: Any, reals: Any, integers: Any, key: int, out: Any, words: Any, notes: Any
) -> None:
    """Do as `sample_step` does, and fill in a row of `noting.room_for_notes`."""
    raise NotImplementedError(_UNBOUND)


def hold_step(state: Any, reals: Any, integers: Any, key: int, out: Any) -> float:
    """Do as `sample_step` does, with no event winning the race, and return the race's total.

    In its place comes NO_RACE or DRAWS_FIRST, if the step has no race or draws before it.
    """
    raise NotImplementedError(_UNBOUND)


def sample_steps(
    state: Any, reals: Any, laws: Any, seed: int, first: int, last: int, sums: Any
) -> None:
    """Draw and take the steps from `first` up to `last`, faster than singly, adding to `sums`."""
    raise NotImplementedError(_UNBOUND)


def replay_step(state: Any, words: Any, reals: Any, path: Any, out: Any) -> bool:
    """Take the next path from a state, in place, and tell whether more remain.

    `path` then starts with the chance of its draws and that chance's slopes, and the last words
    are its picks, if they were 0 before. Restore the state before each call, and go on until it
    returns False. It is for compiled kernels only, specialised with `replay=True`.
    """
    raise NotImplementedError(_UNBOUND)


def truncate_state(state: Any, limits: Any) -> None:
    """Apply the model's own rule of truncation, if it has one."""
    raise NotImplementedError(_UNBOUND)


class Kernel:
    """A kernel bound to a model, for one thread. Its results are those of plain Python."""

    def __init__(
        self,
        function: Any,
        point: Point,
        replay: bool,
        derivatives: Derivatives,
        expected_steps: int,
    ) -> None:
        self._function, self._point = function, point
        self._replay, self._derivatives = replay, derivatives
        self._expected_steps = expected_steps
        self._identity: str | None = None
        self._in_python: Any = None
        self._why_in_python: str | None = None
        self._has_warned = False

    def at(self, point: Point) -> "Kernel":
        """Return this kernel for another point of the same model, with the same state layout."""
        moved = Kernel(self._function, point, self._replay, self._derivatives, self._expected_steps)
        moved._identity, moved._has_warned = self._identity, self._has_warned
        return moved

    def run(
        self,
        first: int,
        last: int,
        *arguments: Any,
        changes: Sequence[np.ndarray],
        fills: Sequence[np.ndarray] = (),
        steps_each: int = 1,
        report: Callable[[float], None] | None = None,
    ) -> None:
        """Call `kernel(start, stop, *arguments)` on pieces of the items from `first` to `last`.

        An item takes up to `steps_each` steps, and `report` is told of steps. The kernel must
        give the same however the items are split. `changes` are the arrays that it updates, and
        `fills` those in which it only writes the row `item - first` of each item.
        """
        seconds = max((last - first) * steps_each, self._expected_steps) * _SECONDS_PER_STEP
        start, steps = first, _COMPILED_PIECE
        unaudited = max(first, last - max(_AUDITED_PIECE // steps_each, 1))
        while start < last:
            compiles = self.compiles(seconds)
            size = max((steps if compiles else _INTERPRETED_PIECE) // steps_each, 1)
            stop = min(start + size, last)
            audits = compiles and steps_each <= _LONGEST_AUDIT and self.is_due_for_audit
            if audits and start < unaudited < stop:
                stop, audits = unaudited, False
            before = [array.copy() for array in changes] if compiles else []
            if not compiles or self.attempt(start, stop, *arguments) is FAILED:
                _restore(changes, before)
                steps = max((stop - start) * steps_each // 2, _RETRIED_PIECE)
                if compiles and stop - start > max(_RETRIED_PIECE // steps_each, 1):
                    continue
                with self.in_python():
                    self.interpreted(start, stop, *arguments)
            else:
                steps = min(2 * steps, _COMPILED_PIECE)
                if audits and start >= unaudited:
                    written = [*changes, *(array[start - first : stop - first] for array in fills)]
                    self._audit_piece((start, stop, *arguments), written, before)
            if report:
                report((stop - start) * steps_each)
            start = stop

    def compiles(self, seconds: float) -> bool:
        """Tell whether to `attempt` a job that would take about so long in Python."""
        built = _built.get(self.identity)
        ready = built is not None and built.kernel.is_compiled
        if not policy.should_compile(seconds, self.identity, ready=ready):
            return False
        if built is not None and built.obstacle is not None:
            self._why_in_python = built.obstacle
            return False
        return True

    def attempt(self, *arguments: Any) -> Any:
        """Run compiled. If the result is FAILED, do the unfinished work under `in_python`."""
        built = self._build()
        if built.obstacle is None:
            was_compiled, started = built.kernel.is_compiled, time.thread_time()
            try:
                return built.kernel.dispatcher(*arguments)
            except Exception as error:
                if built.kernel.is_compiled:
                    self._why_in_python = (
                        f"Compiled code cannot take some steps of {self._point.model.name} "
                        f"({error}). Those run in plain Python, about 100 times slower."
                    )
                    return FAILED
                cause = built.kernel.why_not_compiled()
                if cause is None:
                    raise
                built.obstacle = (
                    f"The step of {self._point.model.name} is not compiled, since compiled code "
                    f"might not agree with Python here: {cause}. "
                    "It runs in plain Python instead, about 100 times slower."
                )
            finally:
                built.audit_seconds += was_compiled * _AUDIT_SHARE * (time.thread_time() - started)
        self._why_in_python = built.obstacle
        return FAILED

    @contextmanager
    def in_python(self) -> Iterator[None]:
        """Surround work on the step in Python. It counts towards compiling, or earns a warning."""
        with policy.interpreting(self.identity):
            yield
        if self._why_in_python and not self._has_warned:  # afterwards: an error says more
            self._has_warned = True
            warnings.warn(Notice(self._why_in_python, Kind.INTERPRETED), MarkovEmbedWarning, 2)

    def interpreted(self, *arguments: Any) -> Any:
        """Run in plain Python: slowly, with the same numbers, and with errors that say where."""
        if self._in_python is None:
            self._in_python = _interpreted(self._function, self._point)
        return self._in_python(*arguments)

    @property
    def is_due_for_audit(self) -> bool:
        """Whether there is time to repeat some compiled work in Python."""
        return self._build().audit_seconds > 0

    def audit(self, compiled: Sequence[Any], repeat: Callable[[], Sequence[Any]]) -> None:
        """Refuse the job unless `repeat`, which runs in Python, returns these same arrays."""
        started = time.thread_time()
        agree = all(map(_agree, compiled, repeat()))
        if not agree:
            raise ModelError(
                f"The step of {self._point} gave one result compiled and another in Python, so "
                "neither is reported. A step must depend only on s, x and draw. If this one does, "
                "set the environment variable NUMBA_DISABLE_JIT=1 to run it in Python alone."
            )
        self._build().audit_seconds -= time.thread_time() - started

    def _audit_piece(self, arguments: tuple, written: list, before: list) -> None:
        def repeat() -> list:
            _restore(written, before)
            self.interpreted(*arguments)
            return written

        compiled = [array.copy() for array in written]
        self.audit(compiled, repeat)
        _restore(written, compiled)  # so that no last digit depends on when the audits fell

    @property
    def identity(self) -> str:
        """A hash of all that the machine code depends on."""
        if self._identity is None:
            model, derivatives = self._point.model, self._derivatives
            options = [getattr(kind, "options", type(kind)) for kind in model.parameters.values()]
            self._identity = digest(
                (self._function, model.step, model.truncate, self._point.layout.fields),
                (tuple(model.parameters), options, model.measures, model.data is None),
                (self._replay, derivatives.reals),
            )
        return self._identity

    def _build(self) -> "_Built":
        with _building:
            if self.identity not in _built:
                from markovembed.modeling.compiled.build import CompiledKernel

                ChanceWatch(self._point.model.step)  # which refuses a source that the step names
                if len(_built) >= _MOST_KEPT:
                    del _built[next(iter(_built))]
                kernel = CompiledKernel(
                    self._function, self._point, self._replay, self._derivatives, self.identity
                )
                _built[self.identity] = _Built(kernel)
            return _built[self.identity]


@dataclass
class _Built:
    kernel: Any
    obstacle: str | None = None
    audit_seconds: float = _AUDIT_SECONDS


_built: dict[str, _Built] = {}
_building = threading.Lock()


def _restore(arrays: Sequence[np.ndarray], copies: Sequence[np.ndarray]) -> None:
    for array, copy in zip(arrays, copies):
        array[...] = copy


def _agree(compiled: np.ndarray, interpreted: np.ndarray) -> bool:
    if np.array_equal(compiled, interpreted):
        return True
    if compiled.shape != interpreted.shape or compiled.dtype.kind != "f":
        return False
    return np.allclose(compiled, interpreted, rtol=1e-9, atol=1e-12, equal_nan=True)


def specialise(
    kernel: Callable[..., Any],
    point: Point,
    *,
    replay: bool = False,
    derivatives: Derivatives | None = None,
    expected_steps: int = 0,
) -> Kernel:
    """Bind a kernel to a model's step, as a sampler or, with `replay`, path by path.

    The machine code serves every point with the same state layout, and is kept on disk.
    `expected_steps` is the size of the whole job, so that a long one is compiled at once.
    """
    return Kernel(kernel, point, replay, derivatives or Derivatives(), expected_steps)


def _interpreted(kernel: Any, point: Point) -> Any:
    """Bind a kernel to Python versions of the placeholders."""
    model = point.model
    count, fixed = len(model.integers), len(model.fixed)
    sampler = Interpreter(point)

    def draw(laws: Any, key: int, integers: Any) -> None:
        table = laws.tolist()[1 + fixed :]
        for i in range(count):
            place = 0
            if laws[0]:
                lane = (random_bits(key, -1 - (i >> 1)) >> (32 * (i & 1))) & (LANE - 1)
                place = sum(lane >= least for least in table[2 * (count + i) + 1 :: 2 * count])
            integers[i] = table[2 * (place * count + i)]

    def sample(state: Any, reals: Any, integers: Any, key: int, out: Any) -> None:
        sampler.set_reals(reals.tolist())
        state[:], out[:] = sampler.sample(state.tolist(), integers, key)

    def noted(
        state: Any, reals: Any, integers: Any, key: int, out: Any, words: Any, notes: Any
    ) -> None:
        sampler.set_reals(reals.tolist())
        state[:], out[:] = sampler.noted(state.tolist(), integers, key, words, notes)

    def hold(state: Any, reals: Any, integers: Any, key: int, out: Any) -> float:
        sampler.set_reals(reals.tolist())
        state[:], out[:], total = sampler.hold(state.tolist(), integers, key)
        return total

    def sample_many(
        state: Any, reals: Any, laws: Any, seed: int, first: int, last: int, sums: Any
    ) -> None:
        sampler.set_reals(reals.tolist())
        current, integers, totals = state.tolist(), [0] * count, sums.tolist()
        for number in range(first, last):
            key = random_bits(seed, number)
            if laws[0] or number == first:
                draw(laws, key, integers)
            current, rewards = sampler.sample(current, integers, key)
            totals = list(map(operator.add, totals, rewards))
        state[:], sums[:] = current, totals

    def truncate(state: Any, limits: Any) -> None:
        state[:] = sampler.truncated(tuple(state.tolist()), limits.tolist())

    versions: dict[Any, Any] = {
        new_state: lambda: np.zeros(point.layout.width, dtype=np.int64),
        new_integers: lambda: np.zeros(count + fixed, dtype=np.int64),
        new_rewards: lambda: np.zeros(len(model.measures)),
        draw_integers: draw,
        sample_step: sample,
        noted_step: noted,
        hold_step: hold,
        sample_steps: sample_many,
        truncate_state: truncate,
    }
    return rebind(kernel, lambda f: versions.get(f, f) if isinstance(f, FunctionType) else f)
