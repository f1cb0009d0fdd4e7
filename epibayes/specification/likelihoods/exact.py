"""The likelihood "exact": the data are a chain's own counts, with no further error."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import Maths, Value

_NEEDS_CHAIN = (
    "The exact likelihood takes its noise from the chain, and this process has none. Use the "
    'process "chain", or a likelihood such as poisson or negbin.'
)


class Exact(Family):
    """Its density comes from the chain's steps, so it has none of its own."""

    name = "exact"
    counts = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        raise EpibayesError(_NEEDS_CHAIN)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return np.rint(mean)

    def distribution(self, name: str, mean: Value, /, *settings: Value, **keywords: Value) -> Value:
        raise EpibayesError(_NEEDS_CHAIN)
