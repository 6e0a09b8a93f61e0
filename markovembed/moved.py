"""Modules that a release documented under another name. Their old names still import them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "optimization.study": "studies.optimizers",
    "simulation.controls.reduce": "simulation.reduce",
    "simulation.controls.study": "studies.estimators",
    "simulation.gradients.study": "studies.gradients",
    "simulation.sweep": "studies.sweep",
    "simulation.sweep_result": "studies.sweep_result",
    "verification.coverage": "verification.means.coverage",
    "verification.gradient": "verification.means.gradient",
    "verification.interpolation": "smoothness.interpolation",
    "verification.theorem": "smoothness.theorem",
    "verification.theorem_proof": "smoothness.proof",
    "verification.trace": "verification.traces.trace",
    "verification.tune": "smoothness.tuning.tune",
}


class OldNames:
    """An import hook, so that no folder needs a file that imports against the layers.

    >>> from markovembed.simulation.sweep import sweep
    >>> sweep.__module__
    'markovembed.studies.sweep'
    """

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        if package != "markovembed" or inner not in MOVED:
            return None
        return ModuleSpec(name, self, origin=f"{package}.{MOVED[inner]}")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)
