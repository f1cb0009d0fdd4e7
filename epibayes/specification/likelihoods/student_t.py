"""Errors with heavy tails."""

from __future__ import annotations

import math

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family, Setting, scaled_to
from epibayes.specification.likelihoods.maths import Maths, Value


class StudentT(Family):
    """Student's t with the scale sigma and nu degrees of freedom, which outliers hardly move."""

    name = "student-t"
    # The prior of nu is that of Juárez and Steel (2010).
    settings = (Setting("sigma", scaled_to), Setting("nu", "Gamma(alpha=2, beta=0.1)"))
    positive = False

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        sigma, nu = settings
        scale = m.log_rising(nu / 2, 0.5) - 0.5 * m.log(nu * math.pi) - m.log(sigma)
        return scale - (nu + 1) / 2 * m.log1p(((y - mean) / sigma) ** 2 / nu)

    def log_tail(self, m: Maths, y: Value, upper: bool, mean: Value, /, *settings: Value) -> Value:
        sigma, nu = settings
        z = (y - mean if upper else mean - y) / sigma
        far = m.where(z > 0, z, -z)
        tail = m.log_integral(
            lambda x: self.formula(m, far + x, 0.0, 1.0, nu), (1 + far**2 / nu) / (1 + far)
        )
        return m.where(z > 0, tail, m.log_rest(tail))

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        sigma, nu = settings
        return mean + sigma * rng.standard_t(nu, mean.shape)
