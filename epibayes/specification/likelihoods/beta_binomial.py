"""Successes among trials whose probability itself varies."""

from __future__ import annotations

import math

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.binomial import TRIALS, Binomial, log_ways
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value

CONCENTRATION = Setting("concentration", "LogNormal(mu=log(50), sigma=1.5)")


class BetaBinomial(Family):
    """Each row's probability is Beta(mean * concentration, (1 - mean) * concentration)."""

    name = "beta-binomial"
    settings = (TRIALS, CONCENTRATION)
    counts = True
    share = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        trials, size = settings
        failures = m.maximum(trials - y, 0.0)
        density = m.log_rising(m.maximum(mean * size, 1e-300), y)
        density = density + m.log_rising(m.maximum((1 - mean) * size, 1e-300), failures)
        density = density + (log_ways(m, y, failures) - m.log_rising(size, trials))
        return m.where(y > trials, -math.inf, density)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        trials, size = settings
        chance = rng.beta(np.maximum(mean * size, 1e-300), np.maximum((1 - mean) * size, 1e-300))
        return Binomial().draw(rng, chance, trials)
