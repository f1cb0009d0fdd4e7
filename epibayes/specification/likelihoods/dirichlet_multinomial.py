"""Counts that share out a row's total, with shares that themselves vary.

As with the multinomial, the terms of a row add up to its log-density. Here they are those of
independent negative binomial counts, given their total.
"""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.beta_binomial import CONCENTRATION, BetaBinomial
from epibayes.specification.likelihoods.binomial import TRIALS
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import Maths, Value
from epibayes.specification.likelihoods.multinomial import CATEGORIES
from epibayes.specification.likelihoods.negative_binomial import NegativeBinomial


class DirichletMultinomial(Family):
    """Each row's shares are Dirichlet(concentration * the expected shares)."""

    name = "dirichlet-multinomial"
    settings = (TRIALS, CONCENTRATION, CATEGORIES)
    counts = True
    share = True
    joint = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        trials, size, categories = settings
        term, mean = NegativeBinomial().formula, m.maximum(mean, 1e-300)
        return term(m, y, trials * mean, size * mean) - term(m, trials, trials, size) / categories

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return BetaBinomial().draw(rng, mean, *settings[:2])
