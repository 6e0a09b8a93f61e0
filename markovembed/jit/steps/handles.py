"""`s`, `x`, `draw` and `out` as Numba types.

Each is three raw pointers. Its type knows the model's names, so `s.jobs` compiles to one load at a
fixed offset, with no reference counting.
"""

import functools
import hashlib
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils, codegen
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, make_attribute_wrapper, models, register_model
from numba.np.arrayobj import make_array, populate_array

from markovembed.jit.compiler import inlined
from markovembed.jit.steps.duals import DualType, pack, unpack
from markovembed.jit.steps.operations import WORD, Plan, Site, calling, rule
from markovembed.jit.steps.sequences import is_sequence
from markovembed.jit.steps.values import (
    OBJECTS,
    WHOLE,
    Held,
    Table,
    as_float,
    as_integer,
    classes_of,
    dual_among,
    is_index,
    number,
)

MULTIPLIES_IN_VECTORS = "+avx512dq" in codegen.get_host_cpu_features()  # 64-bit integers, that is


class Shape(NamedTuple):
    """All that compiled code knows of a model, apart from its step."""

    fields: tuple[tuple[str, int, int | None], ...]  # name, offset, and length if an array
    reals: tuple[str, ...]
    integers: tuple[str, ...]
    fixed: tuple[tuple[str, tuple[str, ...] | None], ...]  # with the options of each choice
    measures: tuple[str, ...]
    replay: bool
    duals: tuple[str, ...]
    directions: int
    first_integer: int  # the place of the integer parameters among the words of `x`
    has_data: bool  # whether more numbers follow the real parameters
    assigned: tuple[str, ...] = ()  # the arrays of the state that the step may assign to whole
    notes: bool = False  # whether a draw notes how far it lay from its mean

    @property
    def number(self) -> Any:
        """The type of a reward."""
        return DualType(len(self.duals)) if self.duals else types.float64


class Handle(types.Type):
    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        # The name becomes part of symbols, which must differ between models in every process.
        tag = hashlib.blake2b(repr(shape).encode(), digest_size=6).hexdigest()
        super().__init__(f"{type(self).__name__}_{tag}")


class StateType(Handle):
    description = "the state"


class ParametersType(Handle):
    description = "the parameters"


class DrawType(Handle):
    description = "draw"


class RewardsType(Handle):
    description = "the rewards"


class _HandleModel(models.StructModel):
    def __init__(self, manager: Any, kind: Handle) -> None:
        floats = types.CPointer(types.float64)
        members = [("words", types.CPointer(types.int64)), ("numbers", floats), ("path", floats)]
        super().__init__(manager, kind, members)


KINDS = (StateType, ParametersType, DrawType, RewardsType)
for _kind in KINDS:
    register_model(_kind)(_HandleModel)
make_attribute_wrapper(DrawType, "words", "words")
make_attribute_wrapper(DrawType, "path", "path")


def handle_maker(kind: Handle) -> Any:
    """Return a compiled function that makes a handle from three arrays, or None for any of them."""

    @intrinsic
    def make(typing: Any, words: Any, numbers: Any, path: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            handle = cgutils.create_struct_proxy(kind)(context, builder)
            for name, array, value in zip(("words", "numbers", "path"), signature.args, arguments):
                if isinstance(array, types.Array):
                    data = make_array(array)(context, builder, value).data
                    setattr(handle, name, builder.bitcast(data, getattr(handle, name).type))
            if isinstance(kind, StateType) and kind.shape.assigned:
                handle.path = _make_slots(context, builder, kind, handle._getvalue())
            return handle._getvalue()

        return kind(words, numbers, path), generate

    return make


def array_at(context: Any, builder: Any, kind: Any, pointer: Any, length: int) -> Any:
    """Return an array over memory that it does not own."""
    array = make_array(kind)(context, builder)
    populate_array(array, pointer, [WORD(length)], [WORD(8)], WORD(8), meminfo=None)
    return array._getvalue()


def on_stack(dtype: Any, length: int) -> Any:
    """Return a function that makes a zeroed array on its caller's stack, to live in registers."""
    kind = types.Array(types.int64 if dtype is np.int64 else types.float64, 1, "C")

    @intrinsic
    def allocate(typing: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            element = context.get_data_type(kind.dtype)
            memory = cgutils.alloca_once(builder, element, size=max(length, 1))
            cgutils.memset(builder, memory, WORD(8 * length), 0)
            return array_at(context, builder, kind, memory, length)

        return kind(), generate

    return allocate


def _at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.gep(pointer, [WORD(index) if isinstance(index, int) else index], inbounds=True)


def _load_number(builder: Any, handle: Any, shape: Shape, row: Any, kind: Any) -> Any:
    """Read a row of a handle's numbers: a value, then its partials."""
    row = WORD(row) if isinstance(row, int) else row
    stride = 1 + len(shape.duals)
    start = _at(builder, builder.extract_value(handle, 1), builder.mul(row, WORD(stride)))
    if isinstance(kind, DualType):
        return pack(builder, [builder.load(_at(builder, start, k)) for k in range(stride)])
    return builder.load(start)


def _store_number(context: Any, builder: Any, handle: Any, shape: Shape, row: Any, x: Any) -> None:
    count = len(shape.duals)
    start = _at(builder, builder.extract_value(handle, 1), builder.mul(row, WORD(1 + count)))
    for k, piece in enumerate(unpack(context, builder, x, shape.number, count)):
        builder.store(piece, _at(builder, start, k))


# The state. Its single integers are behind the first pointer, and its arrays behind the second.
# `s.q = other` must leave the old array alone and make `other` an alias, as it does in Python. So
# behind the third pointer is a slot for each such array, from which `keep_arrays` copies it home.

_STATE_ARRAY = Table.of(frozenset({int}), OBJECTS)
_WORDS = _STATE_ARRAY.plain


def _field(kind: Any, name: str) -> Any:
    fields = kind.shape.fields if isinstance(kind, StateType) else ()
    return next(((offset, length) for own, offset, length in fields if own == name), None)


def _home(context: Any, builder: Any, kind: StateType, handle: Any, name: str) -> Any:
    offset, length = _field(kind, name)
    arrays = builder.bitcast(builder.extract_value(handle, 1), WORD.as_pointer())
    return array_at(context, builder, _WORDS, _at(builder, arrays, offset), length)


def _slot(context: Any, builder: Any, kind: StateType, handle: Any, name: str) -> Any:
    pointer = context.get_value_type(_WORDS).as_pointer()
    slots = builder.bitcast(builder.extract_value(handle, 2), pointer)
    return _at(builder, slots, kind.shape.assigned.index(name))


def _make_slots(context: Any, builder: Any, kind: StateType, handle: Any) -> Any:
    names = kind.shape.assigned
    slots = cgutils.alloca_once(builder, context.get_value_type(_WORDS), size=len(names))
    for place, name in enumerate(names):
        builder.store(_home(context, builder, kind, handle, name), _at(builder, slots, place))
    return builder.bitcast(slots, handle.type.elements[2])


@intrinsic
def keep_arrays(typing: Any, state: Any) -> Any:
    """End a step. The copies go by way of the stack, since two arrays may have been swapped."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        waiting = []
        for name in state.shape.assigned:
            length, place = _field(state, name)[1], (context, builder, state, arguments[0], name)
            array = builder.load(_slot(*place))
            copy = cgutils.alloca_once(builder, WORD, size=max(length, 1))
            cgutils.memcpy(
                builder, copy, make_array(_WORDS)(context, builder, array).data, WORD(length)
            )
            context.nrt.decref(builder, _WORDS, array)
            waiting.append(
                (make_array(_WORDS)(context, builder, _home(*place)).data, copy, WORD(length))
            )
        for home, copy, count in waiting:
            cgutils.memcpy(builder, home, copy, count)
        return context.get_dummy_value()

    return types.void(state), generate


@rule("get")
def _read_state(operation: tuple, kind: Any) -> Plan | None:
    name = operation[1]
    if (field := _field(kind, name)) is None:
        return None
    offset, length = field

    def code(site: Site, handle: Any) -> Any:
        builder, place = site.builder, (site.context, site.builder, kind, handle, name)
        if length is None:
            return builder.load(_at(builder, builder.extract_value(handle, 0), offset))
        if name in kind.shape.assigned:
            return site.share(_WORDS, builder.load(_slot(*place)))
        return _home(*place)

    return Plan(types.int64 if length is None else _STATE_ARRAY, [kind], code)


@rule("set")
def _write_state(operation: tuple, kind: Any, value: Any) -> Plan | None:
    name = operation[1]
    if (field := _field(kind, name)) is None:
        return None
    offset, length = field

    def store(site: Site, handle: Any, integer: Any) -> None:
        site.builder.store(
            integer, _at(site.builder, site.builder.extract_value(handle, 0), offset)
        )

    def assign(site: Site, handle: Any, array: Any) -> None:
        site.require_between(site.call(len, [_WORDS], array), length, length)
        slot = _slot(site.context, site.builder, kind, handle, name)
        old = site.builder.load(slot)
        site.builder.store(site.share(_WORDS, array), slot)
        site.context.nrt.decref(site.builder, _WORDS, old)

    if length is None:
        return Plan(types.none, (kind, types.int64), store) if as_integer(value) else None
    is_listed = value == _STATE_ARRAY and name in kind.shape.assigned
    return Plan(types.none, (kind, value), assign) if is_listed else None


# The rewards.


def _measure(kind: Any, name: str) -> int | None:
    measures = kind.shape.measures if isinstance(kind, RewardsType) else ()
    return measures.index(name) if name in measures else None


@rule("get")
def _read_reward(operation: tuple, kind: Any) -> Plan | None:
    if (row := _measure(kind, operation[1])) is None:
        return None
    shape = kind.shape

    def code(site: Site, handle: Any) -> Any:
        return _load_number(site.builder, handle, shape, row, shape.number)

    return Plan(number(shape.number, {int, float}), [kind], code)


@rule("set")
def _write_reward(operation: tuple, kind: Any, value: Any) -> Plan | None:
    if (row := _measure(kind, operation[1])) is None or not classes_of(value):
        return None

    def code(site: Site, handle: Any, reward: Any) -> None:
        _store_number(site.context, site.builder, handle, kind.shape, WORD(row), reward)

    return Plan(types.none, (kind, kind.shape.number), code)


@intrinsic
def _number_in(typing: Any, handle: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load_number(builder, arguments[0], handle.shape, arguments[1], handle.shape.number)

    return handle.shape.number(handle, types.int64), generate


@intrinsic
def _put_number(typing: Any, handle: Any, row: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _store_number(context, builder, arguments[0], handle.shape, *arguments[1:])
        return context.get_dummy_value()

    return types.void(handle, types.int64, handle.shape.number), generate


def for_shape(function: Any, shape: Shape) -> Any:
    """Compile one of our functions that holds constants of a model, under a symbol of its own."""
    function.__qualname__ += DrawType(shape).name
    return inlined(function)


@functools.cache
def _adding(shape: Shape) -> Any:
    count = len(shape.measures)

    def add(out: Any, index: int, reward: Any) -> None:
        if not 0 <= index < count:
            raise IndexError
        _put_number(out, index, _number_in(out, index) + reward)

    return for_shape(add, shape)


@rule("method")
def _add_reward(operation: tuple, out: Any, index: Any, reward: Any) -> Plan | None:
    if (
        operation[1] == "add"
        and isinstance(out, RewardsType)
        and is_index(index)
        and classes_of(reward)
    ):
        return calling(_adding(out.shape), (out, types.int64, as_float(reward)))
    return None


# The parameters.


class ChoiceType(Held):
    """The position of a choice among its options. It compares with text at compile time."""

    def __init__(self, options: tuple[str, ...]) -> None:
        self.options = options
        super().__init__(types.int64, f"a choice of {options}")


register_model(ChoiceType)(lambda manager, kind: manager.lookup(kind.plain))


@rule(operator.eq, operator.ne)
def _compare_choice(compare: Any, a: Any, b: Any) -> Plan | None:
    choice, word = (a, b) if isinstance(a, ChoiceType) else (b, a)
    if getattr(word, "literal_value", None) not in getattr(choice, "options", ()):
        return None
    position = WORD(choice.options.index(word.literal_value))

    def code(site: Site, *values: Any) -> Any:
        return site.call(compare, [types.int64] * 2, values[choice is b], position)

    return Plan(types.boolean, (a, b), code)


@intrinsic
def as_draw(typing: Any, x: Any) -> Any:
    return DrawType(x.shape)(x), lambda context, builder, signature, arguments: arguments[0]


# For each method of `x` and `draw` that is written outside this package: its function, by shape.
METHODS: dict[tuple[type, str], Callable[[Shape], Any]] = {}


@rule("get")
def _read_parameter(operation: tuple, kind: Any) -> Plan | None:
    if not isinstance(kind, ParametersType):
        return None
    name, shape, fixed = operation[1], kind.shape, dict(kind.shape.fixed)
    if name in shape.reals:
        real, row = (
            shape.number if name in shape.duals else types.float64,
            1 + shape.reals.index(name),
        )
        return Plan(real, [kind], lambda site, x: _load_number(site.builder, x, shape, row, real))
    if name not in shape.integers and name not in fixed:
        return None
    index = [*shape.integers, *fixed].index(name)

    def code(site: Site, x: Any) -> Any:
        if shape.replay and name in shape.integers:
            draw = METHODS[ParametersType, "integer"](shape)
            return site.call(draw, (kind, types.int64), x, WORD(index))
        words = site.builder.extract_value(x, 0)
        return site.builder.load(_at(site.builder, words, shape.first_integer + index))

    options = fixed.get(name)
    return Plan(ChoiceType(options) if options else types.int64, [kind], code)


@rule("method")
def _parameter_by_position(operation: tuple, kind: Any, index: Any) -> Plan | None:
    if not (isinstance(kind, ParametersType) and is_index(index)):
        return None
    shape, operands = kind.shape, (kind, types.int64)

    def real(site: Site, x: Any, position: Any) -> Any:
        if not shape.has_data:
            site.require_between(position, -1, len(shape.reals) - 1)
        return _load_number(
            site.builder, x, shape, site.builder.add(position, WORD(1)), shape.number
        )

    if operation[1] == "integer":
        return calling(METHODS[ParametersType, "integer"](shape), operands)
    return Plan(shape.number, operands, real) if operation[1] == "real" else None


# The draw. Its methods are plain Numba code, which gets plain numbers.


def _for_draw(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        is_numbers = len(kind) and all(map(classes_of, kind))
        return types.UniTuple(dual_among(*kind) or types.float64, len(kind)) if is_numbers else None
    if is_sequence(kind):
        return kind.plain if isinstance(kind, Table) else kind
    if not classes_of(kind):
        return None
    return types.int64 if classes_of(kind) <= WHOLE else as_float(kind)


@rule("method")
def _draw(operation: tuple, draw: Any, *kinds: Any) -> Plan | None:
    if not isinstance(draw, DrawType) or (DrawType, operation[1]) not in METHODS:
        return None
    if operation[1].endswith("_by"):  # a function, a count, and two values for the function
        is_listed = (
            len(kinds) == 4 and isinstance(kinds[0], types.Dispatcher) and is_index(kinds[1])
        )
        operands = [kinds[0], types.int64, *kinds[2:]] if is_listed else [None]
    else:
        operands = list(map(_for_draw, kinds))
    if any(operand is None for operand in operands):
        return None
    return calling(METHODS[DrawType, operation[1]](draw.shape), (draw, *operands))


@intrinsic
def plain_number(typing: Any, value: Any) -> Any:
    """Turn a number from a user's function into a float, with its derivatives if it has any."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return Site(context, builder).convert(arguments[0], value, as_float(value))

    return (as_float(value)(value), generate) if classes_of(value) else None


@infer_getattr
class _DrawAttributes(AttributeTemplate):
    key = DrawType

    def resolve_rate(self, kind: DrawType) -> Any:
        return kind.shape.number

    def resolve_directions(self, kind: DrawType) -> Any:
        return types.int64


@lower_getattr_generic(DrawType)
def _read_draw(context: Any, builder: Any, kind: DrawType, handle: Any, name: str) -> Any:
    if name == "directions":
        return WORD(kind.shape.directions)
    return _load_number(builder, handle, kind.shape, 0, kind.shape.number)
