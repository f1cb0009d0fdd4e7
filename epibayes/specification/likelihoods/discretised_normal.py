"""Counts that are a normal value, rounded."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family, Setting, scaled_to
from epibayes.specification.likelihoods.maths import Maths, Value


class DiscretisedNormal(Family):
    """A normal with the sd sigma, rounded to a whole number. All below one half counts as 0."""

    name = "discretised-normal"
    settings = (Setting("sigma", scaled_to, closed=True),)
    counts = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        sigma = m.maximum(settings[0], 1e-12)
        # The difference is taken in the nearer tail, where it keeps its digits.
        gap = m.where(y > mean, y - mean, mean - y)
        near, far = m.log_normal_tail((gap - 0.5) / sigma), m.log_normal_tail((gap + 0.5) / sigma)
        return m.where(y > 0, near + m.log_rest(far - near), near)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return np.maximum(np.rint(rng.normal(mean, settings[0])), 0)
