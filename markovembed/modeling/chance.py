"""Finding chance that does not come from `draw`, and so could not be enumerated or seeded."""

import dis
import functools
import itertools
import os
import random
import sys
import time
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from markovembed.errors import ModelError
from markovembed.support.dual import value_of
from markovembed.support.functions import is_library, names_in, references

_CLOCKS = (time.time, time.time_ns, time.perf_counter, time.perf_counter_ns, time.monotonic)
_SOURCES = ("random", "secrets", "uuid", "numpy.random")
_SAMPLING_METHODS = {"rvs", "sample", "resample"}  # SciPy's and pandas' use NumPy's generator
_MOST_OBJECTS = 10_000
_REPEATED_AT_FIRST, _REPEATED_EVERY = 16, 31


def _refusal(cause: str) -> ModelError:
    return ModelError(
        f"The step {cause}. All chance must come from `draw`, and all memory from the state, "
        "or the exact values would be wrong."
    )


def _refuse_by_name(value: Any) -> None:
    owner = getattr(value, "__self__", value)
    home = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__module__
    if isinstance(value, FunctionType):
        home = value.__module__ or ""
    if any(home == source or home.startswith(f"{source}.") for source in _SOURCES):
        raise _refusal(f"uses {home}")
    if any(value is source for source in (*_CLOCKS, os.urandom)):
        raise _refusal(f"uses {value.__name__}()")


@functools.lru_cache(maxsize=1024)
def _operations(code: CodeType) -> tuple[tuple[str, Any], ...]:
    return tuple((each.opname, each.argval) for each in dis.get_instructions(code))


def _named(code: CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """Yield what the code reads from outside, and the attributes that it reads from modules."""
    value = None
    for operation, name in _operations(code):
        if operation in ("LOAD_GLOBAL", "LOAD_DEREF"):
            value = scope.get(name)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType):
            value = getattr(value, name, None)
        elif operation != "EXTENDED_ARG":
            value = None
        yield value
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _named(constant, scope)


def _parts(value: Any) -> list[Any]:
    """Return what an object holds: its items or attributes, and a user's class and methods."""
    if isinstance(value, dict | list | tuple):
        return list(itertools.islice(value.values() if isinstance(value, dict) else value, 100))
    if isinstance(value, MethodType | BuiltinMethodType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, ModuleType):
        return []
    if isinstance(value, type):
        is_users = not (is_library(value) or value.__module__.startswith("markovembed."))
        return [*value.__bases__, *vars(value).values()] if is_users else []
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _reached(step: Any) -> Iterator[Any]:
    """Yield the objects that a step can reach. Refuse a source of chance that it names.

    A name in a method is not refused, since the step may never call that method.
    """
    waiting = [(step, True)]
    seen: dict[tuple[int, bool], Any] = {}
    while waiting and len(seen) < _MOST_OBJECTS:
        value, is_named = waiting.pop()
        if is_named:
            _refuse_by_name(value)
        if isinstance(value, int | float | str | np.ndarray) or (id(value), is_named) in seen:
            continue
        seen[id(value), is_named] = value
        yield value
        if type(value).__module__.startswith("numba."):
            waiting.append((getattr(value, "py_func", None), is_named))
        elif not isinstance(value, FunctionType):
            waiting += [(part, False) for part in _parts(value)]
        elif not is_library(value):
            named = [*_named(value.__code__, references(value)), *(value.__defaults__ or ())]
            waiting += [(thing, is_named) for thing in named if thing is not None]
            if _SAMPLING_METHODS.intersection(names_in(value.__code__)):
                waiting.append((np.random.random.__self__, False))  # type: ignore[attr-defined]


def _state_reader(value: Any) -> Callable[[], Any] | None:
    """Return what reads the state of a random generator, or None for anything else."""
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return value.getstate
    if "numpy.random" not in sys.modules:
        return None
    if isinstance(value, np.random.RandomState):
        return lambda: _frozen(value.get_state(legacy=False))
    if isinstance(value, np.random.Generator):
        return lambda: _frozen(value.bit_generator.state)
    return None


def _frozen(state: Any) -> Any:
    if isinstance(state, dict):
        return [_frozen(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


class ChanceWatch:
    """Refuses a step that names a source of chance, advances a generator, or does not repeat."""

    def __init__(self, step: Any) -> None:
        reached = {id(value): value for value in _reached(step)}.values()
        self._readers = [reader for value in reached if (reader := _state_reader(value))]
        self._count = 0

    def run(self, take: Callable[[], tuple[Any, list, Any]]) -> tuple[Any, list, Any]:
        """Take a step: `take` returns the next state, the rewards and the probability."""
        self._count += 1
        result, moved = self._watched(take)
        if moved and self._watched(take)[1]:  # twice, since another thread may share a generator
            raise _refusal("draws from a random generator of its own, or of a library")
        repeats = self._count <= _REPEATED_AT_FIRST or self._count % _REPEATED_EVERY == 0
        if repeats and _values(result) != _values(take()):
            raise _refusal("gave two different results from one state with the same draws")
        return result

    def _watched(self, take: Callable[[], Any]) -> tuple[Any, bool]:
        if not self._readers:
            return take(), False
        before = [read() for read in self._readers]
        return take(), before != [read() for read in self._readers]


def _values(result: tuple[Any, list, Any]) -> list[Any]:
    state, rewards, probability = result
    return [state, *map(value_of, (*rewards, probability))]
