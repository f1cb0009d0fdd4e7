"""Positive measurements whose sd grows with their mean."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Flags, Floats
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value


class Gamma(Family):
    """The shape is alpha, so the variance is mean^2 / alpha."""

    name = "gamma"
    settings = (Setting("alpha", "LogNormal(mu=log(10), sigma=1.5)"),)

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        (alpha,) = settings
        x = alpha * y / mean
        return alpha * m.log(x) - x - (m.lgamma(alpha) + m.log(y))

    def log_tail(self, m: Maths, y: Value, upper: bool, mean: Value, /, *settings: Value) -> Value:
        (alpha,) = settings
        x = alpha * y / mean
        # Integrate over log(x), away from the bulk.
        away = m.where(x > alpha + 1, 1.0, -1.0)
        tail = m.log_integral(
            lambda v: away * alpha * v - x * m.expm1(m.minimum(away * v, 300.0)),
            1 / (m.maximum(x - alpha, alpha - x) + m.sqrt(m.minimum(x, alpha))),
        )
        tail = tail + alpha * m.log(x) - x - m.lgamma(alpha)
        return m.where(away > 0 if upper else away < 0, tail, m.log_rest(tail))

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        (alpha,) = settings
        return rng.gamma(alpha, mean / alpha)

    def unusable(self, y: Floats) -> tuple[Flags, str]:
        return y <= 0, "values above zero"
