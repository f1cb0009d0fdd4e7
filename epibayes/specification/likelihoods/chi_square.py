"""Minimum chi-square, as some papers fit."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import Maths, Value


class ChiSquare(Family):
    """Minus half of Pearson's statistic. It is an objective, not a normalised density.

    Its optimum is the minimum chi-square estimate. Predictions use the normal errors, with
    variance equal to the mean, that the statistic presumes.
    """

    name = "chisq"

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        return -0.5 * (y - mean) ** 2 / m.maximum(mean, 1e-300)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return rng.normal(mean, np.sqrt(mean))
