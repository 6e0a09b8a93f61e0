"""A user's step, compiled with all the rules, and the reason if it cannot be."""

import re
from collections.abc import Callable
from typing import Any

import numba

from markovembed.jit.cache import keep_on_disk
from markovembed.jit.linking import KernelCompiler
from markovembed.jit.steps import arrays  # noqa: F401  (lists its rules)
from markovembed.jit.steps.operations import Operation, cause_in
from markovembed.jit.steps.translation import checked, instructions
from markovembed.support.dual import value_of
from markovembed.support.functions import rebind


class UsersCode:
    """Compiles functions and their helpers, with `constant` applied to all that they read."""

    def __init__(self, identity: str, constant: Callable[[Any], Any]) -> None:
        self._identity, self._constant = identity, constant
        self.assigned: set[str] = set()  # the attributes that they assign to
        self.lines: list[Any] = []  # where they stand, which the machine code quotes

    def compile(self, function: Any) -> Any:
        return rebind(getattr(function, "py_func", function), self._replace, self._finish)

    def _replace(self, value: Any) -> Any:
        return Operation(value_of) if value is value_of else self._constant(value)

    def _finish(self, copy: Any) -> Any:
        code = copy.__code__
        self.assigned |= {op.argval for op in instructions(code) if op.opname == "STORE_ATTR"}
        self.lines.append((code.co_filename, [line for *_, line in code.co_lines()]))
        # Cached code imports its functions' modules by name, which a user's file has none of.
        copy.__module__ = copy.__globals__["__name__"] = __name__
        return checked(copy, f"_{self._identity}")


def entry_point(function: Any, identity: str) -> Any:
    """Compile a kernel that calls users' code. It is kept on disk, and runs without the GIL."""
    function.__qualname__ = f"{function.__name__}_{identity}"  # processes must not share symbols
    compile_ = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=KernelCompiler)
    return keep_on_disk(compile_(function), identity)


def obstacle(compiled: Any, kinds: tuple) -> str | None:
    """Return the line and the cause if a user's function does not compile for these types."""
    if not hasattr(compiled, "py_func"):
        return "it is not a plain function"
    try:
        compiled.compile(kinds)
    except Exception as error:  # Numba raises many types for code that it does not support
        cause = re.sub(r"\x1b\[[0-9;]*m", "", cause_in(error))
        return cause or _numbas_cause(error, compiled.py_func.__code__)
    return None


def _numbas_cause(error: Exception, code: Any) -> str:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    places = re.findall(r'File "([^"]+)", line (\d+)', text)
    own = [p for p in places if not re.search(r"numba[/\\]|markovembed.(modeling|jit)", p[0])]
    path, line = own[0] if own else (code.co_filename, code.co_firstlineno)
    lines = (line.strip() for line in text.splitlines())
    cause = next((line for line in lines if line and not line.startswith("Failed in")), "")
    return f"{path}, line {line}: {cause[:200].rstrip('.:')}"
