"""Compiling a kernel's helpers no further than linking needs.

Numba optimises every function that a kernel calls, makes machine code of it, and then links its
unfinished code into the caller and does both again. Only the outermost code ever runs, so here
the helpers stop early, which shortens the wait for a new model.
"""

import gc
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, types
from numba.core.typing import Context

# How Numba names the ways in from Python and from C, and the calls of mutual recursion.
_CALLED_BY_ADDRESS = ("_ZN7cpython", "cfunc.", ".numba.unresolved$")
_SCALARS = (types.Boolean, types.Integer, types.Float)


class _Library(codegen.JITCodeLibrary):
    """The code of one function, which becomes machine code only if something can call that."""

    @cached_property
    def _runs(self) -> bool:
        names = (
            x.name for x in (*self._final_module.functions, *self._final_module.global_variables)
        )
        is_loaded = self._shared_module is not None  # from the disk, with an empty module
        return is_loaded or any(name.startswith(_CALLED_BY_ADDRESS) for name in names)

    @property
    def codegen(self) -> Any:
        if self._finalized and not self._runs:
            return SimpleNamespace(set_env=lambda name, environment: None)
        return self._codegen

    def _optimize_final_module(self) -> None:
        if self._runs:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._runs:
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True

    def serialize_using_object_code(self) -> Any:
        if self._runs:
            return super().serialize_using_object_code()
        module = self._final_module.clone()
        for function in module.functions:
            # Numba numbers its functions, so in another process these names may mean other code.
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                function.linkage = "internal"
        return self.name, "bitcode", module.as_bitcode()


class KernelCompiler(compiler.Compiler):
    """Numba's own compiler, with short cuts. Under Numba's lock they affect no other code."""

    def compile_extra(self, function: Any) -> Any:
        generator = self.state.targetctx.codegen()
        usual = generator._library_class, Context.resolve_function_type, gc.isenabled()
        generator._library_class, Context.resolve_function_type = _Library, _resolve
        gc.disable()  # it would search the compiler's many small objects again and again
        try:
            return super().compile_extra(function)
        finally:
            generator._library_class, Context.resolve_function_type, collects = usual
            if collects:
                gc.enable()


_signatures: dict[Any, Any] = {}
_usual_resolve = Context.resolve_function_type


def _resolve(context: Any, function: Any, kinds: Any, named: Any) -> Any:
    """Remember the types of arithmetic, for which Numba would try dozens of rules each time."""
    operation = getattr(function, "typing_key", function)
    is_operator = getattr(operation, "__module__", None) == "_operator"
    if named or not is_operator or not all(isinstance(kind, _SCALARS) for kind in kinds):
        return _usual_resolve(context, function, kinds, named)
    if (function, *kinds) not in _signatures:
        _signatures[function, *kinds] = _usual_resolve(context, function, kinds, named)
    return _signatures[function, *kinds]
