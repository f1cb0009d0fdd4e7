"""Poisson counts."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import Maths, Value


class Poisson(Family):
    """The variance equals the mean."""

    name = "poisson"
    counts = True
    persists = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        return m.xlog(y, mean) - mean - m.lgamma(y + 1)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        huge = mean > 1e15  # past NumPy's range, and there the noise is negligible
        return np.where(huge, np.round(mean), rng.poisson(np.where(huge, 0, mean)))

    def distribution(self, name: str, mean: Value, /, *settings: Value, **keywords: Value) -> Value:
        import pymc as pm

        return pm.Poisson(name, mu=mean, **keywords)
