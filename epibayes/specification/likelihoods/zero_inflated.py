"""Counts with more zeros than their family would give."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from epibayes.arrays import Floats
from epibayes.specification.likelihoods.family import Family, Setting
from epibayes.specification.likelihoods.maths import Maths, Value
from epibayes.specification.likelihoods.negative_binomial import NegativeBinomial
from epibayes.specification.likelihoods.poisson import Poisson

ZEROS = Setting("zeros", "Beta(alpha=1, beta=4)", high=1, closed=True)


class ZeroInflatedPoisson(Family):
    """Each count is replaced by 0 with the probability `zeros`. The mean is that of the others."""

    name = "zero-inflated-poisson"
    settings: ClassVar[tuple[Setting, ...]] = (ZEROS,)
    counts = True
    plain: ClassVar[Family] = Poisson()

    def formula(self, m: Maths, y: Value, mean: Value, /, *settings: Value) -> Value:
        *own, zeros = settings
        kept = m.log1p(-zeros) + self.plain.formula(m, y, mean, *own)
        return m.where(y > 0, kept, m.log_add(m.log(m.maximum(zeros, 1e-300)), kept))

    def draw(self, rng: np.random.Generator, mean: Floats, /, *settings: Floats) -> Floats:
        *own, zeros = settings
        return self.plain.draw(rng, mean, *own) * (rng.random(mean.shape) >= zeros)


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """The same for overdispersed counts."""

    name = "zero-inflated-negbin"
    settings = (*NegativeBinomial.settings, ZEROS)
    plain = NegativeBinomial()
