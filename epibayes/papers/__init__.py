"""Published studies. Each module has `study(likelihood=None, data=None, ...)` and `reproduce()`."""

from __future__ import annotations

import importlib
from types import ModuleType

from epibayes.errors import EpibayesError, nearest

# By name: the module, and one line.
STUDIES = {
    "two-patch": ("two_patch", "A stochastic chain for Pudong and Puxi (Hu et al. 2023)"),
    "tracing": ("tracing", "Contact tracing and quarantine in Shanghai (Wang et al. 2023)"),
    "tracing-districts": ("tracing_districts", "The tracing model in Shanghai's 16 districts"),
    "aerosol": ("aerosol", "Aerosol transmission in Shanghai (Sun et al. 2022)"),
    "fangcang": ("fangcang", "Shelter-hospital beds in Shanghai (Wang et al. 2022)"),
    "reopening": ("reopening", "An agent-based model of reopening Shenzhen (Wu et al. 2023)"),
}


def find(name: str) -> ModuleType:
    """A published study's module.

    Parameters
    ----------
    name
        One of `STUDIES`, such as "two-patch".

    Returns
    -------
    module
        It has `study`, `reproduce` and `EXHIBITS`.
    """
    if name not in STUDIES:
        raise EpibayesError(f"There is no study '{name}'. {nearest(name, STUDIES)}")
    return importlib.import_module(f"{__name__}.{STUDIES[name][0]}")


def __getattr__(name: str) -> ModuleType:
    if name not in __dir__():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({module for module, _ in STUDIES.values()} | {"shanghai"})
