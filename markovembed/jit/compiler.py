"""The decorators of our own kernels. Importing this module imports Numba.

`compiled` marks a kernel that Python calls. `internal`, `inlined` and `shared` mark functions that
only compiled code calls; without a way in from Python they compile much sooner. `also_compiled`
lets compiled code call a function that stays plain Python for everyone else.

In all of them a division by zero gives inf or nan, as in NumPy.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from markovembed.jit import splitmix
from markovembed.jit.cache import keep_on_disk
from markovembed.jit.linking import KernelCompiler
from markovembed.jit.policy import compiler_is_off, require_compiler


def _options(allocates: bool = False, **options: Any) -> dict[str, Any]:
    # Counting references to arrays can triple a kernel's time, and only allocation needs it.
    return {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates} | options


def compiled(function: Any = None, /, **options: Any) -> Any:
    """Compile a kernel at its first call, keep it on disk, and run it without the GIL.

    A kernel that creates arrays says `@compiled(allocates=True)`. Other options are Numba's.
    """
    if function is None:
        return functools.partial(compiled, **options)
    if compiler_is_off():
        return functools.wraps(function)(lambda *arguments, **named: require_compiler())
    options = _options(nogil=True, pipeline_class=KernelCompiler, **options)
    return keep_on_disk(numba.njit(**options)(function))


def internal(function: Any = None, /, **options: Any) -> Any:
    """Compile a function that only compiled code calls."""
    if function is None:
        return functools.partial(internal, **options)
    return numba.njit(no_cpython_wrapper=True, **_options(**options))(function)


inlined = internal(forceinline=True)


def shared(function: Any, **options: Any) -> Any:
    """Compile an internal function that many models' kernels call, and keep it on disk for them."""
    return keep_on_disk(internal(function, forceinline=False, **options))


def also_compiled(function: Any, instead: Callable[..., Any] | None = None, **options: Any) -> None:
    """Let compiled code call a plain function: as it is written, or by running `instead`."""

    @functools.wraps(instead or function)  # Numba matches arguments against this signature
    def choose(*arguments: Any, **named: Any) -> Any:
        return instead or function

    overload(function, strict=False, jit_options=_options(**options))(choose)


def _unsigned(bits: Any) -> Any:
    return np.uint64(bits)


def _signed(bits: Any) -> Any:
    return np.int64(bits)


also_compiled(splitmix.unsigned, _unsigned, forceinline=True)
also_compiled(splitmix.signed, _signed, forceinline=True)
also_compiled(splitmix.mix, forceinline=True)
also_compiled(splitmix.random_bits, forceinline=True)
