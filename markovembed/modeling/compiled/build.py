"""Binding a kernel to one model's compiled step, and keeping the result on disk."""

from types import FunctionType, ModuleType
from typing import Any

from markovembed.jit.compiler import internal
from markovembed.jit.splitmix import random_bits
from markovembed.jit.steps import handles
from markovembed.jit.steps.functions import UsersCode, entry_point, obstacle
from markovembed.jit.steps.values import Ceiling
from markovembed.modeling.compiled.primitives import primitives
from markovembed.modeling.parameters import UNLIMITED, UNLIMITED_IN_STEP
from markovembed.modeling.point import Point
from markovembed.modeling.workspace import INTEGERS, Derivatives
from markovembed.support.fingerprint import Unsure, digest
from markovembed.support.functions import rebind


def shape_of(
    point: Point, replay: bool, derivatives: Derivatives, assigned: set[str]
) -> handles.Shape:
    model, fields = point.model, point.layout.fields
    fixed = tuple((name, getattr(model.parameters[name], "options", None)) for name in model.fixed)
    return handles.Shape(
        tuple(fields),
        model.reals,
        model.integers,
        fixed,
        tuple(model.measures),
        replay,
        derivatives.reals,
        len(derivatives.reals),
        first_integer=INTEGERS if replay else 0,
        has_data=model.data is not None,
        assigned=tuple(
            name for name, _, length in fields if length is not None and name in assigned
        ),
    )


def _no_truncation(s: Any, limit: Any) -> None:
    pass


def _as_constant(value: Any) -> Any:
    """Give UNLIMITED, which a step may read by itself or from the package, its compiled form."""
    if value is UNLIMITED:
        return Ceiling(UNLIMITED_IN_STEP)
    if isinstance(value, ModuleType) and value.__name__ == "markovembed":
        view = ModuleType(value.__name__)
        vars(view)["UNLIMITED"] = _as_constant(UNLIMITED)
        return view
    return value


class CompiledKernel:
    """A kernel bound to a model's step. Numba compiles it, or loads it, at the first call."""

    def __init__(
        self, kernel: Any, point: Point, replay: bool, derivatives: Derivatives, identity: str
    ) -> None:
        code = UsersCode(identity, _as_constant)
        self._step = code.compile(point.model.step)
        self._truncate = code.compile(point.model.truncate or _no_truncation)
        self._shape = shape_of(point, replay, derivatives, code.assigned)
        versions = primitives(self._shape, self._step, self._truncate)
        on_disk = identity if isinstance(identity, Unsure) else digest(identity, code.lines)

        def bind(value: Any) -> Any:
            home = getattr(value, "__module__", None) if isinstance(value, FunctionType) else None
            if home == "markovembed.modeling.kernels" or value is random_bits:
                return versions[value.__name__]
            return value

        def finish(function: Any) -> Any:
            if function.__code__ is kernel.__code__:
                return entry_point(function, on_disk)
            return internal(function, forceinline=True, error_model="python")

        self.dispatcher = rebind(kernel, bind, finish)

    @property
    def is_compiled(self) -> bool:
        return bool(self.dispatcher.overloads)

    def why_not_compiled(self) -> str | None:
        """Return the line and the cause if the user's code is what cannot be compiled."""
        kinds = tuple(kind(self._shape) for kind in handles.KINDS)
        return obstacle(self._step, kinds) or obstacle(self._truncate, (kinds[0], kinds[0]))
