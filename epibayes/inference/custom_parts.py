"""What the parts of a study that are written in PyMC add to its draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from epibayes.arrays import ByName, Floats
from epibayes.inference.density.many_draws import at_draws
from epibayes.inference.density.model import build_model, prior_model
from epibayes.simulation.labels import by_chain
from epibayes.specification.declaration import Declaration


def completed(study: Declaration, values: ByName) -> dict[str, Floats]:
    """Draws of the model's free variables, joined by the custom parameters that they make."""
    if not (missing := [name for name in study.definitions.custom if name not in values]):
        return dict(values)
    model = prior_model(study)[0]
    return {**values, **at_draws(model, {name: model[name] for name in missing}, values)}


class CustomParts:
    """The variables of a study's model that the study does not declare."""

    def __init__(self, study: Declaration, steps: float, values: ByName, chains: int) -> None:
        self.model, self._values, self._chains = build_model(study, steps, False), values, chains
        plain = study.replace(terms={})
        declared = {variable.name for variable in build_model(plain, steps, False).observed_RVs}
        self._observed = [v for v in self.model.observed_RVs if v.name not in declared]
        self._reported = [v for v in self.model.deterministics if v.name not in values]
        self._free = [v.name for v in self.model.free_RVs if v.name not in study.definitions]

    def _labelled(self, values: Mapping[str, np.ndarray]) -> xr.Dataset:
        arrays = {}
        for name, value in values.items():
            unnamed = [f"{name}_dim_{axis}" for axis in range(value.ndim - 1)]
            dims = self.model.named_vars_to_dims.get(name) or unnamed
            coords = {
                dim: list(self.model.coords[dim]) for dim in dims if self.model.coords.get(dim)
            }
            arrays[name] = by_chain(np.array(value), self._chains, dims, coords)
        return xr.Dataset(arrays)

    def posterior(self) -> xr.Dataset:
        """Their free variables and deterministics."""
        computed = self._at_draws({variable.name: variable for variable in self._reported})
        return self._labelled({name: self._values[name] for name in self._free} | computed)

    def _at_draws(self, graphs: Mapping[str, Any]) -> dict[str, Floats]:
        return at_draws(self.model, graphs, self._values) if graphs else {}

    def log_likelihood(self) -> dict[str, Floats]:
        """By observed variable: (draw, value)."""
        import pymc as pm

        data = self.model.rvs_to_values
        return self._at_draws({v.name: pm.logp(v, data[v], False).ravel() for v in self._observed})

    def observed_data(self) -> xr.Dataset:
        """The values of their observed variables."""
        data = self.model.rvs_to_values
        values = {v.name: data[v].eval(mode="FAST_COMPILE") for v in self._observed}
        stacked = {k: np.broadcast_to(v, (self._chains, *v.shape)) for k, v in values.items()}
        return self._labelled(stacked).isel(chain=0, draw=0, drop=True, missing_dims="ignore")

    def predictions(self, rng: np.random.Generator) -> xr.Dataset:
        """New values of their observed variables, one for each draw."""
        import pymc as pm

        if not self._observed:
            return xr.Dataset()
        free = self.model.free_RVs
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        draw = pm.compile(free, self._observed, random_seed=int(rng.integers(2**32)), **options)
        rows = zip(*(np.asarray(self._values[v.name], v.dtype) for v in free), strict=True)
        drawn = zip(*(draw(*row) for row in rows), strict=True)
        return self._labelled(
            {v.name: np.array(column) for v, column in zip(self._observed, drawn, strict=True)}
        )
