"""The log-probabilities of counts, for compiled code."""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.stochastic.compiling import compiled
from epibayes.dynamics.stochastic.variates import LARGEST, ROUNDING


@compiled
def log_poisson(k: float, mean: float) -> float:
    """The log probability of `k`."""
    if k < 0 or not mean > 0:
        return 0.0 if k == 0 and mean == 0 else -math.inf
    return k * math.log(mean) - mean - math.lgamma(k + 1)


@compiled
def log_limited_poisson(k: float, mean: float, limit: float) -> float:
    """The log probability that the smaller of a Poisson count and `limit` is `k`."""
    if k != limit or not 0 < mean < LARGEST:
        return log_poisson(k, mean) if k <= limit else -math.inf
    # Sum whichever tail falls away from the limit.
    upper, term, total, at = mean < limit, 1.0, 0.0, limit
    while term > 1e-17 * total and at >= 0:
        total += term
        term *= mean / (at + 1) if upper else at / mean
        at += 1 if upper else -1
    if upper:
        return log_poisson(k, mean) + math.log(total)
    return math.log1p(-math.exp(log_poisson(k, mean)) * (total - 1))


@compiled
def log_binomial(k: float, n: float, p: float) -> float:
    """The log probability of `k` successes in `n` trials."""
    n = np.floor(n)
    if not (0 <= k <= n and 0 <= p <= 1 + ROUNDING):
        return 0.0 if k == 0 and n == 0 else -math.inf
    p = min(p, 1.0)
    total = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
    return total + (k * math.log(p) if k else 0.0) + ((n - k) * math.log1p(-p) if k < n else 0.0)
