"""Binomial counts for all of a filter's particles at once.

The inner loops have no branch and call no library, so the compiler spreads them over vector
registers. Small counts invert the distribution function. Large ones make the same trials as
`variates.binomial`, which takes over the few in the far tails. Both are exact.
"""

from __future__ import annotations

import math

import numba
import numpy as np

from epibayes.dynamics.stochastic.variates import binomial, branch, uniform

INVERT_BELOW = 30.0  # the mean count
_BLOCK = 64  # particles that are drawn together
_UNSETTLED, _REJECTED = -1.0, -2.0
# Series, from the highest power down. They are exact to rounding over the ranges used.
_ATANH = np.array([1 / (2 * k + 1) for k in reversed(range(17))])
_EXPM1 = np.array([1 / math.factorial(k + 1) for k in reversed(range(13))])

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
compiled, inlined = numba.njit(**_OPTIONS), numba.njit(forceinline=True, **_OPTIONS)


@inlined
def _small_expm1(x: float) -> float:
    """For |x| up to a third."""
    total = 0.0
    for k in range(13):
        total = total * x + _EXPM1[k]
    return total * x


@inlined
def expm1(x: float) -> float:
    """`math.expm1`, without its call for the small hazards of one step."""
    return _small_expm1(x) if abs(x) < 1 / 3 else math.expm1(x)


@inlined
def _exp(x: float) -> float:
    """For |x| up to 42."""
    power = 1 + _small_expm1(x / 128)
    for _ in range(7):
        power *= power
    return power


@inlined
def _log_growth(change: float, base: float) -> float:
    """log(1 + change / base), for a factor between a half and two."""
    s, total = change / (2 * base + change), 0.0
    for k in range(17):
        total = total * (s * s) + _ATANH[k]
    return 2 * s * total


@inlined
def _log_factorial_ratio(k: float, m: float) -> float:
    """As in `variates`, for counts of 12 or more that are within a factor of two."""
    a, b = 1 / (k + 1), 1 / (m + 1)
    series = (a - b) * (1 / 12) - (a * a * a - b * b * b) * (1 / 360)
    series += (a * a * a * a * a - b * b * b * b * b) * (1 / 1260)
    return (k + 0.5) * _log_growth(k - m, m + 1) - (k - m) + series


@inlined
def _trial(n: float, p: float, key: np.uint64) -> float:
    """One trial of Hörmann's transformed rejection, with both of its tests always made."""
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    u, v = uniform(key) - 0.5, uniform(branch(key, 0))
    edge = 0.5 - abs(u)
    k, mode = np.floor((2 * a / edge + b) * u + n * p + 0.5), np.floor((n + 1) * p)
    bound = (k - mode) * _log_growth(p * (n + 2) - (mode + 1), (1 - p) * (mode + 1))
    bound -= _log_factorial_ratio(k, mode) + _log_factorial_ratio(n - k, n - mode)
    accepted = v * (2.83 * b + 5.1) * spread <= _exp(bound) * b * (a / (edge * edge) + b)
    accepted |= (edge >= 0.07) & (v * b <= 0.92 * b - 4.2)
    in_range = (min(k, n - k) >= 12) & (2 * abs(k - mode) <= mode) & (bound > -42)
    return (k if accepted else _REJECTED) if in_range else _UNSETTLED


@compiled
def _invert(n: np.ndarray, p: np.ndarray, keys: np.ndarray, found: np.ndarray) -> None:
    """A block at a time, so that one slow count holds up few others."""
    work = np.empty((3, _BLOCK))
    left, mass, odds = work[0], work[1], work[2]
    for start in range(0, len(n), _BLOCK):
        part = slice(start, start + _BLOCK)
        trials, chances, own, counts = n[part], p[part], keys[part], found[part]
        for i in range(len(trials)):
            left[i], odds[i], counts[i] = uniform(own[i]), chances[i] / (1 - chances[i]), 0.0
            mass[i] = _exp(trials[i] * _log_growth(-chances[i], 1.0))
        k, going = 0.0, 1
        while going:
            going, share = 0, 1 / (k + 1)
            for i in range(len(trials)):
                more = (left[i] > mass[i]) & (mass[i] > 0)
                left[i] -= mass[i]
                mass[i] = mass[i] * odds[i] * (trials[i] - k) * share if more else 0.0
                counts[i] += 1.0 if more else 0.0
                going += more
            k += 1


@compiled
def _reject(n: np.ndarray, p: np.ndarray, keys: np.ndarray, found: np.ndarray) -> None:
    """Rounds of trials. Those rejected move to the front of the arguments for the next."""
    places, trials, waiting = np.arange(len(n)), np.empty(len(n)), len(n)
    while waiting:
        for i in range(waiting):
            trials[i] = _trial(n[i], p[i], keys[i])
        count, waiting = waiting, 0
        for i in range(count):
            trial = binomial(n[i], p[i], keys[i]) if trials[i] == _UNSETTLED else trials[i]
            found[places[i]] = trial
            n[waiting], p[waiting], places[waiting] = n[i], p[i], places[i]
            keys[waiting] = branch(keys[i], 1)
            waiting += trial == _REJECTED


@compiled
def binomials(n: np.ndarray, p: np.ndarray, key: np.uint64, out: np.ndarray) -> None:
    """Fill `out` with successes in the whole part of `n` trials. Count i has branch i of `key`."""
    size = len(out)
    whole, rare, found = np.empty(size), np.empty(size), np.empty(size)
    keys, places = np.empty(size, np.uint64), np.empty(size, np.int64)
    small, large = 0, size  # small counts are gathered from the front, and large ones from the back
    for i in range(size):
        trials, chance = np.floor(n[i]), min(p[i], 1 - p[i])
        if not (1 <= trials < 2.0**52 and chance > 0):
            out[i] = 0.0 if trials == 0 or p[i] == 0 else binomial(n[i], p[i], branch(key, i))
            continue
        few = trials * chance < INVERT_BELOW
        at = small if few else large - 1
        small, large = small + few, large - (not few)
        whole[at], rare[at], keys[at], places[at] = trials, chance, branch(key, i), i
    _invert(whole[:small], rare[:small], keys[:small], found[:small])
    _reject(whole[large:], rare[large:], keys[large:], found[large:])
    for first, last in ((0, small), (large, size)):
        for at in range(first, last):
            i = places[at]
            out[i] = found[at] if p[i] <= 0.5 else np.floor(n[i]) - found[at]
