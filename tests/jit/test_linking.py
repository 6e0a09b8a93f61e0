"""Helpers that stop short of machine code give the same results, and disturb no other code."""

import gc
import math

import numba
import pytest
from numba.core.registry import cpu_target

from markovembed.jit.compiler import compiled, internal, shared


@pytest.fixture(autouse=True)
def fresh_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MARKOVEMBED_CACHE", str(tmp_path))


def root(x):
    return math.sqrt(max(x, 0.0, -1.0))


def test_a_shared_helper_is_compiled_once_for_all_kernels():
    first, second = shared(root), shared(root)

    def doubled(x):
        return 2 * first(x)

    def tripled(x):
        return 3 * second(x)

    assert (compiled(doubled)(9.0), compiled(tripled)(9.0)) == (6, 9)
    assert second.stats.cache_hits and not first.stats.cache_hits


def test_a_kernel_loaded_for_another_kernel_still_runs_by_itself():
    compiled(root)(4.0)
    loaded = compiled(root)
    assert compiled(lambda x: loaded(x) + 1)(4.0) == 3
    assert loaded.stats.cache_hits and loaded(16.0) == 4


@internal
def is_even(n):
    return True if n == 0 else is_odd(n - 1)


@internal
def is_odd(n):
    return False if n == 0 else is_even(n - 1)


def test_helpers_may_call_each_other():
    kernel = compiled(lambda n: is_even(n))
    assert [kernel(6), kernel(7)] == [True, False]


def test_a_failed_compilation_leaves_numba_as_it_was():
    generator = cpu_target.target_context.codegen()
    before = generator._library_class, cpu_target.typing_context.resolve_function_type
    with pytest.raises(numba.TypingError):
        compiled(lambda x: x.no_such_part)(1.0)
    assert before == (generator._library_class, cpu_target.typing_context.resolve_function_type)
    assert gc.isenabled()
    assert numba.njit(root)(25.0) == 5
