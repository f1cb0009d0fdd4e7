"""Binomial and Poisson counts for compiled chains.

A count is a pure function of its 64-bit key, so a simulation does not depend on how draws are
batched, and two scenarios that share a seed share their luck. Small means use inversion, large
ones Hörmann's (1993) transformed rejection. Counts are floats; impossible arguments give NaN.
"""

from __future__ import annotations

import math

import numba
import numpy as np

STRIDE = np.uint64(0x9E3779B97F4A7C15)
ROUNDING = 1e-9  # how far above 1 a computed probability may lie
_INVERT_BELOW = 14.0
_LARGEST = 2.0**52

compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@compiled
def scramble(key: np.uint64) -> np.uint64:
    """The output function of SplitMix64. Keys `STRIDE` apart give independent results."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@compiled
def branch(key: np.uint64, position: int) -> np.uint64:
    """The key at `position` among those that descend from `key`."""
    return scramble(key + STRIDE * np.uint64(position + 1))


@compiled
def uniform(key: np.uint64) -> float:
    """The number strictly between 0 and 1 that a key stands for."""
    return (np.int64(key >> np.uint64(12)) + 0.5) / _LARGEST


@compiled
def log_poisson(k: float, mean: float) -> float:
    """The log probability of `k`."""
    if k < 0 or not mean > 0:
        return 0.0 if k == 0 and mean == 0 else -math.inf
    return k * math.log(mean) - mean - math.lgamma(k + 1)


@compiled
def log_limited_poisson(k: float, mean: float, limit: float) -> float:
    """The log probability that the smaller of a Poisson count and `limit` is `k`."""
    if k != limit or not 0 < mean < _LARGEST:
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


@compiled
def _log_factorial_ratio(k: float, m: float) -> float:
    """log(k! / m!) - (k - m) log(m + 1), without the cancellation of two large log-gammas."""
    if min(k, m) < 12:
        return math.lgamma(k + 1) - math.lgamma(m + 1) - (k - m) * math.log(m + 1)
    a, b = 1 / (k + 1), 1 / (m + 1)
    series = (a - b) / 12 - (a**3 - b**3) / 360 + (a**5 - b**5) / 1260
    return (k + 0.5) * math.log1p((k - m) * b) - (k - m) + series


@compiled
def _large_binomial(n: float, p: float, key: np.uint64) -> float:
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(key) - 0.5, uniform(branch(key, 0))
        key = branch(key, 1)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if k < 0 or k > n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        mode = np.floor((n + 1) * p)
        bound = (k - mode) * math.log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
        bound -= _log_factorial_ratio(k, mode) + _log_factorial_ratio(n - k, n - mode)
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)) <= bound:
            return k


@compiled
def _rare_binomial(n: float, p: float, key: np.uint64) -> float:
    """For p of at most a half."""
    if n * p >= _INVERT_BELOW:
        return _large_binomial(n, p, key)
    u = uniform(key)
    if u <= 1 - n * p:  # a lower bound on the probability of none
        return 0.0
    mass = (1 - p) ** np.int64(n) if n < 256 else math.exp(n * math.log1p(-p))
    odds, k = p / (1 - p), 0.0
    while u > mass > 0 and k < n:
        u -= mass
        mass *= odds * (n - k) / (k + 1)
        k += 1
    return k


@compiled
def binomial(n: float, p: float, key: np.uint64) -> float:
    """Successes in the whole part of `n` trials."""
    if n < 1 or p == 0:
        return 0.0
    if not (n < _LARGEST and 0 < p <= 1 + ROUNDING):
        return math.nan
    n = np.floor(n)
    count = _rare_binomial(n, max(min(p, 1 - p), 0.0), key)
    return count if p <= 0.5 else n - count


@compiled
def _large_poisson(mean: float, key: np.uint64) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(key) - 0.5, uniform(branch(key, 0))
        key = branch(key, 1)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k < 0 or (edge < 0.013 and v > edge):
            continue
        # Stirling's series for the probability of `mean` itself, then the ratio to it.
        bound = -0.5 * math.log(2 * math.pi * mean) - 1 / (12 * mean) + 1 / (360 * mean**3)
        bound -= _log_factorial_ratio(k, mean) + (k - mean) * math.log1p(1 / mean)
        if math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= bound:
            return k


@compiled
def poisson(mean: float, key: np.uint64) -> float:
    """A Poisson count."""
    if not 0 <= mean < _LARGEST:
        return math.nan
    if mean >= _INVERT_BELOW:
        return _large_poisson(mean, key)
    u = uniform(key)
    if u <= 1 - mean:
        return 0.0
    mass, k = math.exp(-mean), 0.0
    while u > mass > 0:
        u -= mass
        k += 1
        mass *= mean / k
    return k
