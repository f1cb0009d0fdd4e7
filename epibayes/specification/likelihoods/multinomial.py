"""Counts that share out a row's total, such as cases by age or by variant.

Each column is a series. A multinomial is a set of independent Poisson counts, given their total. So
each column's term is its Poisson log-density less an equal part of the total's, and the terms of a
row add up to the multinomial's log-density. `draw` gives one column by itself.
"""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.binomial import TRIALS, Binomial
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value
from epibayes.specification.likelihoods.poisson import Poisson

CATEGORIES = Setting("categories")


class Multinomial(Family):
    """The "mean" is the column's share of the row."""

    name = "multinomial"
    settings = (TRIALS, CATEGORIES)
    counts = True
    share = True
    joint = True

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        trials, categories = settings
        term = Poisson().formula
        return term(m, y, trials * mean) - term(m, trials, trials) / categories

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        return Binomial().draw(rng, mean, settings[0])
