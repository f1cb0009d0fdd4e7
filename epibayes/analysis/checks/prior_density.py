"""The priors of a study as functions of many draws at once. Nothing here is compiled."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.inference.density.many_draws import batched
from epibayes.inference.density.model import prior_model
from epibayes.specification.declaration import Declaration


class PriorDensity:
    """The log-density of each prior, and the map between its support and the real line."""

    def __init__(self, study: Declaration) -> None:
        if study.has_code:
            raise EpibayesError(
                "This needs every prior and likelihood as text, and the study has parts written in "
                "PyMC. Work on study.model with PyMC's own tools."
            )
        self._model, _ = prior_model(study)
        self._variables = self._model.free_RVs
        self.names = [variable.name for variable in self._variables]

    def log_density(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """By prior, one number for each draw, on the scale on which it was declared."""
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self._log_density(*self._inputs(values)), strict=True))

    def unconstrain(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The draws on PyMC's unconstrained scale."""
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self._forward(*self._inputs(values)), strict=True))

    def constrain(self, free: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The inverse of `unconstrain`."""
        with np.errstate(all="ignore"):
            return dict(zip(self.names, self._backward(*map(free.get, self.names)), strict=True))

    def _inputs(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        return [np.asarray(values[v.name], dtype=v.dtype) for v in self._variables]

    @functools.cached_property
    def _log_density(self) -> Any:
        import pymc as pm

        return batched(self._variables, [pm.logp(v, v, False).sum() for v in self._variables])

    @functools.cached_property
    def _forward(self) -> Any:
        maps = self._model.rvs_to_transforms
        free = [maps[v].forward(v, *v.owner.inputs) if maps[v] else v for v in self._variables]
        return batched(self._variables, free)

    @functools.cached_property
    def _backward(self) -> Any:
        return batched(self._model.value_vars, self._model.replace_rvs_by_values(self._variables))


def flatten(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Arrays with draws along the first axis, as one matrix: (draw, element)."""
    return np.hstack(
        [np.reshape(value, (len(value), -1)) for value in values.values()], dtype=float
    )


def unflatten(matrix: np.ndarray, like: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The inverse of `flatten`, for any number of draws."""
    shapes = {name: np.shape(value)[1:] for name, value in like.items()}
    blocks = np.split(matrix, np.cumsum([math.prod(s) for s in shapes.values()])[:-1], axis=1)
    return {k: b.reshape(len(b), *s) for (k, s), b in zip(shapes.items(), blocks, strict=True)}
