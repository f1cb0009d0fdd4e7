"""Fixed parameters as data of a density, so that studies which differ only in them share it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from epibayes.dynamics.expressions.parsing import Expression
from epibayes.errors import EpibayesError
from epibayes.specification.declaration import Declaration
from epibayes.specification.priors import Prior

# The maps to the unconstrained scale take no data, so an input must not move a prior's bounds.
_FIXED_BOUNDS = {
    *("Normal", "StudentT", "LogNormal", "HalfNormal", "Gamma", "Exponential", "Beta"),
    *("LogitNormal", "Dirichlet"),
}


class _Input(Prior):
    """Stands where a prior would, so that nothing that uses it is folded into a constant."""

    def __init__(self, value: np.ndarray) -> None:
        super().__init__(f"Flat(shape={list(value.shape)})" if value.ndim else "Flat()")
        self.value = value

    def __repr__(self) -> str:
        return f"Input(shape={list(self.value.shape)})"

    def build(self, name: str, value_of: Callable[[Expression], object]) -> object:
        import pymc as pm
        import pytensor.tensor as pt

        return pt.specify_shape(pm.Data(name, self.value), self.value.shape)


def template(study: Declaration, names: Sequence[str]) -> tuple[Declaration, dict[str, np.ndarray]]:
    """The study with these fixed numbers left open, and their values as its density's data.

    A number that must be known while the density is recorded stays as it is.
    """
    if not names:
        return study, {}
    definitions = study.definitions
    bounded = (p for p in definitions.priors.values() if str(p).split("(")[0] not in _FIXED_BOUNDS)
    needed = definitions.closure([name for prior in bounded for name in prior.names])
    values = {
        name: value.astype(float)
        for name in names
        if isinstance(value := study.parameters.get(name), np.ndarray) and name not in needed
    }
    try:
        opened = {name: _Input(value) for name, value in values.items()}
        return study.replace(parameters={**study.parameters, **opened}), values
    except EpibayesError:
        return study, {}
