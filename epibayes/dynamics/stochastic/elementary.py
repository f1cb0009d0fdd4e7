"""Elementary functions with no branch and no library call, so loops over them are vectorised.

Those in double precision are right to a few units in the last place.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.special
from numpy.polynomial import chebyshev

from epibayes.dynamics.stochastic.compiling import inlined

# The normal quantile has a series where -log(4 u (1 - u)) is below this: all but 1 in 1,000.
CENTRAL = 6.25
_LOG_TWO = math.log(2)
_LOG_TWO_HIGH = 0.693145751953125  # its multiples are exact
_LOG_TWO_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_TWO_TO_52 = int(np.float64(2.0**52).view(np.int64))
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def quantile_series(degree: int) -> np.ndarray:
    """The normal quantile over 2 u - 1, in powers of -2 log(4 u (1 - u)) / CENTRAL - 1."""

    def ratio(z: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(-(z + 1) * CENTRAL / 2))
        return math.sqrt(2) * scipy.special.erfinv(x) / x

    nodes = chebyshev.chebpts1(degree + 1)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, ratio(nodes), degree))[::-1].copy()


# From the highest power down.
_ATANH = tuple(1 / (2 * k + 1) for k in reversed(range(12)))
_EXPM1 = tuple(1 / math.factorial(k + 2) for k in reversed(range(12)))
_QUANTILE = tuple(quantile_series(23).tolist())


@inlined
def polynomial(terms: tuple[float, ...], x: float) -> float:
    """From a multiple of four terms, in four sums that need not wait for each other."""
    square = x * x
    fourth, a, b, c, d = square * square, terms[0], terms[1], terms[2], terms[3]
    for i in range(1, len(terms) // 4):
        a, b = a * fourth + terms[4 * i], b * fourth + terms[4 * i + 1]
        c, d = c * fourth + terms[4 * i + 2], d * fourth + terms[4 * i + 3]
    return (a * x + b) * square + (c * x + d)


@inlined
def _reduced(x: float) -> tuple[float, float]:
    """2^k and expm1(r), where x = k log(2) + r."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    shifted = x * (1 / _LOG_TWO) + _ROUNDER
    k = shifted - _ROUNDER
    r = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    scale = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return scale, r + r * r * polynomial(_EXPM1, r)


@inlined
def exp(x: float) -> float:
    """The exponential."""
    scale, rest = _reduced(x)
    return 0.0 if x < -708.0 else (math.inf if x > 709.0 else scale * rest + scale)


@inlined
def expm1(x: float) -> float:
    """exp(x) - 1."""
    scale, rest = _reduced(x)
    return scale * rest + (scale - 1)


@inlined
def _log(x: float) -> float:
    """For a positive and finite x."""
    bits = np.float64(x).view(np.int64)
    exponent = np.uint64(bits - _ROOT_HALF + (1023 << 52)) >> np.uint64(52)
    m = np.int64(bits - ((np.int64(exponent) - 1023) << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    # AVX2 cannot convert a 64-bit integer, so it is written into the low bits of a float.
    k = np.int64(np.int64(exponent) + _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    return k * _LOG_TWO + 2 * s * polynomial(_ATANH, s * s)


@inlined
def log(x: float) -> float:
    """The natural logarithm."""
    value = _log(x) if x < math.inf else x
    return value if x > 0 else (-math.inf if x == 0 else math.nan)


@inlined
def power(x: float, y: float) -> float:
    """x to the y, for an x that is not negative."""
    return 1.0 if y == 0 else exp(y * log(x))


@inlined
def central_quantile(u: float) -> float:
    """The standard normal quantile, or NaN in the far tails."""
    w = -_log(4 * u * (1 - u))
    ratio = polynomial(_QUANTILE, w * (2 / CENTRAL) - 1)
    return ratio * (2 * u - 1) if w <= CENTRAL else math.nan
