"""Import paths that a release documented, and that lead to where the names are today."""

from __future__ import annotations

import importlib.abc
import importlib.machinery
import pkgutil
from collections.abc import Callable, Sequence
from types import ModuleType

# By the module's documented path: each name, and the public name that it stands for.
MOVED = {
    "epibayes.inference.observations": {"Observation": "Observation"},
    "epibayes.inference.particles": {"ParticleFilter": "ParticleFilter"},
    "epibayes.inference.priors": {"Prior": "Prior"},
    "epibayes.inference.published": {"Published": "Published"},
    "epibayes.inference.scenarios": {"Scenario": "Scenario"},
    "epibayes.inference.walks": {"RandomWalk": "random_walk"},
    "epibayes.workflow.checks": {"compare_fits": "compare_fits"},
    "epibayes.workflow.fit": {"load": "load"},
    "epibayes.workflow.model_files": {"read_model": "read_model"},
}


def moved_names(module: str) -> Callable[[str], object]:
    """The `__getattr__` of a module that names have left."""

    def find(name: str) -> object:
        if name not in MOVED[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(f"epibayes:{MOVED[module][name]}")

    return find


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Stands in for the modules of `MOVED` that have no file."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)
