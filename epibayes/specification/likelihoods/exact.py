"""The likelihood "exact": the data are a chain's own counts of a flow, with no further error."""

from __future__ import annotations

from typing import Any

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods.families import Family

_NEEDS_CHAIN = (
    "The exact likelihood takes its noise from the chain, and this process has none. Use the "
    'process "chain", or a likelihood such as poisson or negbin.'
)


class Exact(Family):
    """Its density comes from the chain's steps, so it has none of its own."""

    name = "exact"
    counts = True

    def distribution(self, name: str, mean: Any, noise: Any, **keywords: Any) -> Any:
        raise EpibayesError(_NEEDS_CHAIN)

    def log_density(self, y: np.ndarray, mean: np.ndarray, noise: Any) -> np.ndarray:
        raise EpibayesError(_NEEDS_CHAIN)

    def draw(self, mean: np.ndarray, noise: Any, rng: np.random.Generator) -> np.ndarray:
        return np.rint(mean)
