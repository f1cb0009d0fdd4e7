"""Overdispersed counts."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value
from epibayes.specification.likelihoods.poisson import Poisson


class NegativeBinomial(Family):
    """The variance is mean + mean^2 / alpha."""

    name = "negbin"
    settings = (Setting("alpha", "LogNormal(mu=log(10), sigma=1)"),)
    counts = True
    persists = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        (alpha,) = settings
        ways = m.log_rising(alpha, y) - m.lgamma(y + 1)
        return ways - alpha * m.log1p(mean / alpha) + m.xlog(y, mean / (mean + alpha))

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        (alpha,) = settings
        return Poisson().draw(rng, rng.gamma(alpha, mean / alpha))

    def distribution(self, name: str, mean: Value, /, *settings: Value, **keywords: Value) -> Value:
        import pymc as pm

        return pm.NegativeBinomial(name, mu=mean, alpha=settings[0], **keywords)

    def widened(self, noise: Value, factor: Value) -> Value:
        return noise / factor
