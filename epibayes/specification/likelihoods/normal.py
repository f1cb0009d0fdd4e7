"""Normal errors."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family, Setting, scaled_to
from epibayes.specification.likelihoods.maths import LOG_ROOT_TWO_PI, Maths, Value


class Normal(Family):
    """Least squares, with the size of the errors estimated."""

    name = "normal"
    settings = (Setting("sigma", scaled_to),)
    positive = False
    persists = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        (sigma,) = settings
        return -0.5 * ((y - mean) / sigma) ** 2 - (m.log(sigma) + LOG_ROOT_TWO_PI)

    def log_tail(self, m: Maths, y: Value, upper: bool, mean: Value, /, *settings: Value) -> Value:
        return m.log_normal_tail((y - mean if upper else mean - y) / settings[0])

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return rng.normal(mean, settings[0])

    def distribution(self, name: str, mean: Value, /, *settings: Value, **keywords: Value) -> Value:
        import pymc as pm

        return pm.Normal(name, mu=mean, sigma=settings[0], **keywords)

    def error(self, m: Maths, y: Value, mean: Value) -> Value:
        return y - mean

    def with_error(self, m: Maths, mean: Value, error: Value) -> Value:
        return mean + error
