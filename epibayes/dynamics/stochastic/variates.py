"""Random counts and gamma variates, each a pure function of its 64-bit key.

A binomial or Poisson count is the exact quantile of its key's uniform number. So under the same key
a larger mean never gives a smaller count, which is what makes common random numbers work. A small
mean is inverted term by term. For a large one, an asymptotic series (that of Giles and
Beentjes) locates the quantile to within a margin, and the distribution function is summed
only if a whole number lies in that margin. Counts are floats; impossible arguments give NaN.
"""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.compiling import compiled, inlined, internal
from epibayes.dynamics.stochastic.elementary import central_quantile, exp, log

ROUNDING = 1e-9  # how far above 1 a computed probability may lie
LARGEST = 2.0**52
# The series is out by less than MARGIN (1 + w^6 / 10) / sd^3 at the normal quantile w. That holds
# for means from 30, and in the centre for means from 4. It is 1.6 times the largest error there.
MARGIN = 0.03
_SERIES_FROM = 30.0


@compiled
def normal_quantile(u: float) -> float:
    """The standard normal quantile."""
    w = central_quantile(u)
    if w == w:
        return w
    tail = min(u, 1 - u)
    w = math.sqrt(-2 * math.log(tail))
    for _ in range(6):  # Newton's method on the logarithm of the tail
        beyond = 0.5 * math.erfc(w / math.sqrt(2))
        w += math.log(beyond / tail) * beyond * math.sqrt(2 * math.pi) * math.exp(w * w / 2)
    return math.copysign(w, u - 0.5)


@internal
def _summed(mean: float, p: float, u: float, start: float) -> float:
    """The quantile, by summing probabilities in units of that of `start`."""
    top, odds = mean / (1 - p), p / (1 - p)
    below, term, k = 0.0, 1.0, start
    while term > 1e-17 * below and k >= 0:
        below += term
        term *= k / (top - odds * (k - 1))
        k -= 1
    above, term, k = 0.0, (top - odds * start) / (start + 1), start + 1
    while term > 1e-17 * above:
        above += term
        term *= (top - odds * k) / (k + 1)
        k += 1
    # What the quantile lies beyond the top of `start` by, taken from the shorter tail.
    excess, term, k = u * above - (1 - u) * below, 1.0, start
    if excess > 0:
        while excess > 0 and term > 0:
            term *= (top - odds * k) / (k + 1)
            excess -= term
            k += 1
        return k
    while excess + term <= 0 and k > 0:
        excess += term
        term *= k / (top - odds * (k - 1))
        k -= 1
    return k


@internal
def _quantile(mean: float, p: float, u: float) -> float:
    """Of the binomial with this mean and a p of at most a half; with p = 0, of the Poisson."""
    if u <= 1 - mean:  # a lower bound on the probability of none
        return 0.0
    if mean < _SERIES_FROM:
        mass = math.exp(mean * math.log1p(-p) / p if p > 1e-100 else -mean)
        top, odds, k = mean / (1 - p), p / (1 - p), 0.0
        while u > mass > 0:
            u -= mass
            mass *= (top - odds * k) / (k + 1)
            k += 1
        return k
    w, q = normal_quantile(u), 1 - p
    v, sd, whole = w * w, math.sqrt(mean * q), np.floor(mean)
    x = (mean - whole) + sd * w + (2 + 2 * p + (q - p) * v) / 6
    x += w * (14 * p * q - 2 - (1 + 2 * p * q) * v) / (72 * sd)
    x += (p - q) * (2 + p * q) * (16 - 7 * v - 3 * v * v) / (1620 * sd * sd)
    margin = MARGIN * (1 + v * v * v / 10) / sd**3
    if np.floor(x - margin) == np.floor(x + margin):
        return whole + np.floor(x)
    # Twice the mean is within any binomial's range.
    return _summed(mean, p, u, min(max(whole + np.floor(x), 0.0), 2 * whole))


@compiled
def binomial(n: float, p: float, key: np.uint64) -> float:
    """Successes in the whole part of `n` trials."""
    if n < 1 or p == 0:
        return 0.0
    if not (n < LARGEST and 0 < p <= 1 + ROUNDING):
        return math.nan
    n, rare, u = np.floor(n), max(min(p, 1 - p), 0.0), uniform(key)
    count = min(_quantile(n * rare, rare, u if p <= 0.5 else 1 - u), n)
    return count if p <= 0.5 else n - count


@compiled
def poisson(mean: float, key: np.uint64) -> float:
    """A Poisson count."""
    return _quantile(mean, 0.0, uniform(key)) if 0 <= mean < LARGEST else math.nan


@compiled
def hypergeometric(size: float, marked: float, taken: float, key: np.uint64) -> float:
    """How many of the `marked` are among `taken` out of `size`, by search outward from the mode."""
    rest = size - marked - taken
    if min(marked, taken) <= 0 or max(marked, taken) >= size:
        return max(min(marked, taken), 0.0)
    low = high = np.floor((marked + 1) * (taken + 1) / (size + 2))
    total = math.lgamma(marked + 1) + math.lgamma(size - marked + 1) - math.lgamma(size + 1)
    total += math.lgamma(taken + 1) + math.lgamma(size - taken + 1) - math.lgamma(low + 1)
    total -= math.lgamma(marked - low + 1) + math.lgamma(taken - low + 1)
    down = up = math.exp(total - math.lgamma(rest + low + 1))
    u, mode = uniform(key) - up, low
    while u > 0 and max(up, down) > 1e-18:
        up *= (marked - high) * (taken - high) / ((high + 1) * (rest + high + 1))
        high, u = high + 1, u - up
        if u <= 0:
            return high
        down *= low * (rest + low) / ((marked - low + 1) * (taken - low + 1))
        low, u = low - 1, u - down
        if u <= 0:
            return low
    return mode


@inlined
def gamma_trial(shape: float, normal: float, u: float) -> float:
    """One trial of Marsaglia and Tsang's (2000) method, for a mean of 1. NaN if it is rejected.

    It draws with the shape plus one. What `u` was accepted by is an independent exponential
    variate, and supplies the factor that takes the one off again.
    """
    d = shape + 2 / 3
    root = 1 + normal * (1 / math.sqrt(9 * d))
    v = root * root * root
    spare = normal * normal / 2 + d * (1 - v + log(v)) - log(u)
    value = d / shape * v * exp(spare * (-1 / shape))
    return value if spare > 0 else math.nan


@compiled
def gamma(shape: float, key: np.uint64) -> float:
    """A gamma variate with mean 1, and so with the variance 1 / shape."""
    if not 0 < shape < LARGEST:
        return 1.0 if shape > 0 else math.nan
    while True:
        value = gamma_trial(shape, normal_quantile(uniform(key)), uniform(branch(key, 0)))
        if value == value:
            return value
        key = branch(key, 1)
