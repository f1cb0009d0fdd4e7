"""Whether ranks are uniform, by simultaneous bands for their distribution function.

The method is that of Säilynoja, Bürkner and Vehtari (2022). The statistic is the smallest binomial
tail probability along the distribution function, and its null distribution is simulated.
"""

from __future__ import annotations

import functools

import numpy as np
import scipy.stats

_SIMULATIONS = 40_000


def cumulative(ranks: np.ndarray, draws: int) -> np.ndarray:
    """How many ranks are at most 0, 1, ..., `draws` - 1."""
    return np.bincount(ranks, minlength=draws + 1).cumsum()[:-1]


@functools.lru_cache(maxsize=4)
def _tails(count: int, draws: int) -> np.ndarray:
    """The smaller tail probability, by (how many ranks are at most k, k)."""
    below, levels = np.arange(count + 1)[:, None], np.arange(1, draws + 1) / (draws + 1)
    binomial = scipy.stats.binom(count, levels)
    return np.minimum(binomial.cdf(below), binomial.sf(below - 1))


def _statistic(below: np.ndarray, count: int) -> np.ndarray:
    draws = below.shape[-1]
    return _tails(count, draws)[below, np.arange(draws)].min(axis=-1)


@functools.lru_cache(maxsize=4)
def _null(count: int, draws: int) -> np.ndarray:
    rng, even = np.random.default_rng(0), np.full(draws + 1, 1 / (draws + 1))
    below = rng.multinomial(count, even, _SIMULATIONS).cumsum(axis=1)[:, :-1]
    return np.sort(_statistic(below, count))


def p_value(ranks: np.ndarray, draws: int) -> float:
    """The chance that uniform ranks on 0 to `draws` stray as far as these anywhere."""
    statistic = _statistic(cumulative(ranks, draws), len(ranks))
    as_far = np.searchsorted(_null(len(ranks), draws), statistic, "right")
    # The union bound is the sharper of the two beyond the reach of the simulation.
    return float(min((as_far + 1) / (_SIMULATIONS + 1), 2 * draws * statistic))


def band(count: int, draws: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of `cumulative`, which uniform ranks leave with chance `level`."""
    inside = _tails(count, draws) >= _null(count, draws)[int(level * _SIMULATIONS)]
    return inside.argmax(axis=0), count - inside[::-1].argmax(axis=0)
