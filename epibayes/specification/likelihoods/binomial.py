"""Successes among a known number of trials."""

from __future__ import annotations

import math

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value

TRIALS = Setting("trials", closed=True)


class Binomial(Family):
    """The "mean" is the probability of each success."""

    name = "binomial"
    settings = (TRIALS,)
    counts = True
    share = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        (trials,) = settings
        failures = m.maximum(trials - y, 0.0)
        density = log_ways(m, y, failures) + m.xlog(y, mean) + m.xlog(failures, 1 - mean)
        return m.where(y > trials, -math.inf, density)

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return rng.binomial(np.rint(settings[0]).astype(np.int64), mean).astype(float)


def log_ways(m: Maths, successes: Value, failures: Value) -> Value:
    """The log of the binomial coefficient."""
    return m.log_rising(failures + 1, successes) - m.lgamma(successes + 1)
