"""Gives compiled steps the draws of `sampling` and `branching`, and their integer parameters."""

import functools
import inspect
from types import FunctionType
from typing import Any

from markovembed.jit.compiler import also_compiled, internal, shared
from markovembed.jit.steps import handles
from markovembed.jit.steps.duals import part
from markovembed.jit.steps.handles import Shape, as_draw, plain_number
from markovembed.jit.steps.translation import KEYWORDS
from markovembed.modeling import branching, draws, noting, sampling
from markovembed.modeling.branching import LAST
from markovembed.modeling.workspace import INTEGERS, STENCIL, UNDRAWN

_NOT_INLINED = (
    draws.log_factorial,
    draws.binomial_probability,
    draws.poisson_probability,
)


_search = shared(sampling._binomial_by_search, error_model="python", allocates=True)


def _binomial_by_search(n: int, p: float, rest: float) -> int:
    return _search(n, p, rest)


def _refuse(message: str, value: Any) -> None:
    raise ValueError("invalid draw")


def _weight_at(weight_of: Any, index: int, first: Any, second: Any) -> Any:
    return plain_number(weight_of(index, first, second))


def _weigh(draw: Any, depth: int, weight: Any) -> None:
    here = (depth + 1) * (1 + draw.directions)  # the first place is for the whole path
    there = here + 1 + draw.directions
    before, factor = draw.path[here], part(weight, 0)
    draw.path[there] = before * factor
    for k in range(1, 1 + draw.directions):
        draw.path[there + k] = draw.path[here + k] * factor + before * part(weight, k)


@functools.cache
def _integer_parameter(shape: Shape) -> Any:
    count = len(shape.integers)
    rows = INTEGERS + 2 * count + len(shape.fixed)

    def drawn(x: Any, index: int) -> int:
        if not 0 <= index < count:
            raise IndexError("no such parameter")
        return as_draw(x).words[index]

    def drawn_on_first_use(x: Any, index: int) -> int:
        if not 0 <= index < count:
            raise IndexError("no such parameter")
        draw = as_draw(x)
        if draw.words[INTEGERS + index] == UNDRAWN:
            draw.words[INTEGERS + index] = _fork(draw, rows + index * draw.words[STENCIL])
        return draw.words[INTEGERS + index]

    return handles.for_shape(drawn_on_first_use if shape.replay else drawn, shape)


@internal(forceinline=True)
def _fork(draw: Any, row: int) -> int:
    """Take and note the next option of the parameter whose row, as `Picks` has it, starts here."""
    if branching.is_repeated(draw):
        option = branching.repeat(draw)
    else:
        option = branching.resume(draw)
        branching.take(draw, option, option + 1 if option + 1 < draw.words[row] else LAST, 1.0)
    draw.words[draw.words[row + 1]] += (option + 1) * draw.words[row + 2]
    return draw.words[row + 3 + option]


def _by_reading(name: str, shape: Shape) -> Any:
    return getattr(branching if shape.replay else noting if shape.notes else sampling, name)


def _register() -> None:
    instead: dict[Any, Any] = {
        draws.refuse: _refuse,
        draws.weight_at: _weight_at,
        branching.weigh: _weigh,
        sampling._binomial_by_search: _binomial_by_search,
    }
    for module in (draws, sampling, noting, branching):
        for function in vars(module).values():
            if isinstance(function, FunctionType) and function.__module__ == module.__name__:
                inline = function not in _NOT_INLINED
                also_compiled(
                    function,
                    instead.get(function),
                    forceinline=inline,
                    error_model="python",
                    allocates=True,
                )
    handles.METHODS[handles.ParametersType, "integer"] = _integer_parameter
    for name in draws.METHODS:
        handles.METHODS[handles.DrawType, name] = functools.partial(_by_reading, name)
        KEYWORDS["method", name] = tuple(inspect.signature(getattr(sampling, name)).parameters)


_register()
