"""The variates of `variates` for a block of particles at once, and with the very same values.

The loops have no branch, so the compiler spreads them over vector registers. Counts are located in
single precision, eight at a time. Wherever rounding or the series could have changed the answer,
which is about once in a hundred, the count is left to the scalar function.
"""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.compiling import compiled, inlined
from epibayes.dynamics.stochastic.elementary import (
    CENTRAL,
    central_quantile,
    polynomial,
    quantile_series,
)
from epibayes.dynamics.stochastic.variates import (
    LARGEST,
    MARGIN,
    binomial,
    gamma,
    gamma_trial,
    poisson,
)

BLOCK = 192  # particles; a block's working rows stay in the fastest cache
_MEAN, _CHANCE, _UNIFORM, _FOUND, _WORK = (
    k * BLOCK for k in range(5)
)  # places in the scratch array

f32 = np.float32
_ZERO, _HALF, _ONE, _TWO, _UNSETTLED = f32(0), f32(0.5), f32(1), f32(2), f32(-1)
_SMALL = f32(4)  # the mean below which 12 terms nearly always do
_SLACK = f32(1e-5)  # ten times the rounding error of a sum of probabilities
_QUANTILE = tuple(quantile_series(11).astype(f32))
_ATANH = tuple(f32(1 / (2 * k + 1)) for k in reversed(range(8)))
_EXP = tuple(f32(1 / math.factorial(k)) for k in reversed(range(12)))
_SHARES = (1 / np.arange(1, 14)).astype(f32)
_ROOT_HALF = int(f32(math.sqrt(0.5)).view(np.int32))


@compiled
def scratch() -> np.ndarray:
    """Working memory for `binomials` and `poissons`."""
    return np.zeros(5 * BLOCK, f32)


@inlined
def _tiny(mean: np.float32, x: np.float32) -> np.float32:
    """None, if the uniform number (1 + x) / 2 is below a lower bound on the chance of none."""
    return _ZERO if (mean == 0) | (_HALF * x + mean < _HALF - _SLACK) else _UNSETTLED


@inlined
def _none(mean: np.float32, p: np.float32) -> np.float32:
    """The probability of none, for a small mean."""
    inverse = _ONE / (_TWO - p)
    s = p * inverse
    root = polynomial(_EXP, f32(-0.5) * mean * inverse * polynomial(_ATANH, s * s))
    return (root * root) * (root * root)


@inlined
def _small(mean: np.float32, p: np.float32, x: np.float32, mass: np.float32) -> np.float32:
    """Inversion, term by term from the `mass` at zero."""
    inverse = _ONE / (_ONE - p)
    top, odds = mean * inverse, p * inverse
    left, count, nearest = _HALF * x + _HALF, _ZERO, _ONE
    for k in range(12):
        left -= mass
        count += _ONE if left > 0 else _ZERO
        nearest = abs(left) if abs(left) < nearest else nearest
        mass *= (top - odds * f32(k)) * _SHARES[k]
    return count if (nearest > _SLACK) & (left < 0) else _UNSETTLED


@inlined
def _normal(x: np.float32) -> np.float32:
    """The normal quantile of the uniform number, or NaN in the far tails."""
    bits = f32((_ONE - x) * (_ONE + x)).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF) >> 23)
    m = np.int32(bits - (exponent << 23)).view(f32)
    s = (m - _ONE) / (m + _ONE)
    series = _ONE + s * s * (f32(1 / 3) + s * s * (f32(1 / 5) + s * s * f32(1 / 7)))
    z = f32(exponent) * f32(-2 * math.log(2) / CENTRAL) - f32(4 / CENTRAL) * s * series - _ONE
    w = x * polynomial(_QUANTILE, z)
    return w if z <= _ONE else f32(math.nan)


@inlined
def _large(mean: np.float32, p: np.float32, w: np.float32) -> np.float32:
    """The asymptotic series, at the normal quantile w."""
    q = _ONE - p
    v, pq, sd = w * w, p * q, np.sqrt(mean * q)
    over = _ONE / sd
    third = (p - q) * (_TWO + pq) * (f32(16 / 1620) - v * (f32(7 / 1620) + f32(3 / 1620) * v))
    second = w * (f32(14 / 72) * pq - f32(2 / 72) - (f32(1 / 72) + f32(2 / 72) * pq) * v)
    first = (_TWO + _TWO * p + (q - p) * v) * f32(1 / 6)
    at = mean + (sd * w + (first + over * (second + over * third)))
    margin = (f32(MARGIN) + f32(MARGIN / 10) * v * v * v) * over * over * over
    margin += f32(3e-7) * mean + sd * (f32(4e-6) + f32(3e-7) * v * v)  # rounding
    count = np.floor(at - margin)
    return count if at + margin < count + _ONE else _UNSETTLED


@inlined
def _centred(key: np.uint64) -> np.float32:
    """2 u - 1 for the key's uniform number u."""
    return f32(np.int32((key >> np.uint64(32)) ^ np.uint64(1 << 31))) * f32(2.0**-31)


@compiled
def _locate(own: np.ndarray, size: int) -> None:
    """Find what counts can be found in single precision. A mean of NaN settles nothing."""
    small, large = np.int32(0), np.int32(0)
    for i in range(size):
        mean = own[_MEAN + i]
        own[_FOUND + i] = _tiny(mean, own[_UNIFORM + i])
        small = np.int32(small + ((mean < _SMALL) & (own[_FOUND + i] < 0)))
        large = np.int32(large + (mean >= _SMALL))
    if small * 32 > size:
        for i in range(size):
            own[_WORK + i] = _none(own[_MEAN + i], own[_CHANCE + i])
        for i in range(size):
            count = _small(own[_MEAN + i], own[_CHANCE + i], own[_UNIFORM + i], own[_WORK + i])
            wanted = (own[_MEAN + i] < _SMALL) & (own[_FOUND + i] < 0)
            own[_FOUND + i] = count if wanted else own[_FOUND + i]
    if large * 32 > size:
        for i in range(size):
            own[_WORK + i] = _normal(own[_UNIFORM + i])
        for i in range(size):
            count = _large(own[_MEAN + i], own[_CHANCE + i], own[_WORK + i])
            own[_FOUND + i] = count if own[_MEAN + i] >= _SMALL else own[_FOUND + i]


@compiled
def binomials(
    n: np.ndarray, p: np.ndarray, key: np.uint64, out: np.ndarray, size: int, own: np.ndarray
) -> None:
    """Set the first `size` of `out`, at most `BLOCK`, to `binomial(n[i], p[i], branch(key, i))`."""
    for i in range(size):
        own[_UNIFORM + i] = _centred(branch(key, i))
    for i in range(size):
        rare = p[i] if p[i] <= 0.5 else 1 - p[i]
        usable = (n[i] >= 0) & (n[i] < LARGEST) & (rare >= 0)
        own[_MEAN + i], own[_CHANCE + i] = np.floor(n[i]) * rare if usable else math.nan, rare
        own[_UNIFORM + i] = own[_UNIFORM + i] if p[i] <= 0.5 else -own[_UNIFORM + i]
    _locate(own, size)
    for i in range(size):
        out[i] = own[_FOUND + i] if p[i] <= 0.5 else np.floor(n[i]) - own[_FOUND + i]
    i = _next_unsettled(own, 0, size)
    while i < size:
        out[i] = binomial(n[i], p[i], branch(key, i))
        i = _next_unsettled(own, i + 1, size)


@compiled
def poissons(
    means: np.ndarray, key: np.uint64, out: np.ndarray, size: int, own: np.ndarray
) -> None:
    """Set the first `size` of `out`, at most `BLOCK`, to `poisson(means[i], branch(key, i))`."""
    for i in range(size):
        own[_UNIFORM + i], own[_CHANCE + i] = _centred(branch(key, i)), 0
        own[_MEAN + i] = means[i] if means[i] >= 0 else math.nan
    _locate(own, size)
    for i in range(size):
        out[i] = own[_FOUND + i]
    i = _next_unsettled(own, 0, size)
    while i < size:
        out[i] = poisson(means[i], branch(key, i))
        i = _next_unsettled(own, i + 1, size)


@inlined
def _next_unsettled(own: np.ndarray, i: int, size: int) -> int:
    """It passes over eight settled counts at a time, by their sign bits."""
    while i + 8 <= size:
        signs = np.int32(0)
        for k in range(8):
            signs = np.int32(signs | f32(own[np.uint64(_FOUND + i + k)]).view(np.int32))
        if signs < 0:
            break
        i += 8
    while i < size and own[np.uint64(_FOUND + i)] >= 0:
        i += 1
    return i


@compiled
def gammas(shape: float, key: np.uint64, out: np.ndarray, size: int) -> None:
    """Set the first `size` of `out` to `gamma(shape, branch(key, i))`."""
    for i in range(size):
        out[i] = uniform(branch(key, i))
    for i in range(size):
        out[i] = central_quantile(out[i])
    for i in range(size):
        out[i] = gamma_trial(shape, out[i], uniform(branch(branch(key, i), 0)))
    for i in range(size):
        if not (out[i] >= 0 and shape < LARGEST):
            out[i] = gamma(shape, branch(key, i))
