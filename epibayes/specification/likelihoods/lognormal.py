"""Errors that multiply."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Flags, Floats
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value
from epibayes.specification.likelihoods.normal import Normal


class LogNormal(Family):
    """The "mean" is the median, and sigma is the sd of the logarithm."""

    name = "lognormal"
    settings = (Setting("sigma", "HalfNormal(sigma=1)"),)
    persists = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        return Normal().formula(m, m.log(y), m.log(mean), *settings) - m.log(y)

    def log_tail(self, m: Maths, y: Value, upper: bool, mean: Value, /, *settings: Value) -> Value:
        return Normal().log_tail(m, m.log(y), upper, m.log(mean), *settings)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return rng.lognormal(np.log(mean), settings[0])

    def distribution(self, name: str, mean: Value, /, *settings: Value, **keywords: Value) -> Value:
        import pymc as pm

        mu = pm.math.switch(mean > 0, pm.math.log(mean), -np.inf)
        return pm.LogNormal(name, mu=mu, sigma=settings[0], **keywords)

    def error(self, m: Maths, y: Value, mean: Value) -> Value:
        return m.log(y) - m.log(mean)

    def with_error(self, m: Maths, mean: Value, error: Value) -> Value:
        return mean * m.exp(error)

    def unusable(self, y: Floats) -> tuple[Flags, str]:
        return y <= 0, "values above zero"
