"""The parts of a particle filter that are the same for every system, compiled."""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.stochastic.variates import branch, compiled, log_poisson, uniform

FAMILIES = ("exact", "poisson", "negbin", "normal", "lognormal", "chisq")
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@compiled
def _log_density(family: int, y: float, mean: float, noise: float) -> float:
    """For the negative binomial, without the terms that do not involve the mean."""
    if family == 1:
        return log_poisson(y, mean)
    if family == 2:
        return -noise * math.log1p(mean / noise) - (y * math.log1p(noise / mean) if y else 0.0)
    if family == 3:
        return -0.5 * ((y - mean) / noise) ** 2 - math.log(noise) - _LOG_ROOT_TWO_PI
    if family == 4:
        return -0.5 * (math.log(y / mean) / noise) ** 2 - math.log(noise * y) - _LOG_ROOT_TWO_PI
    return -0.5 * (y - mean) ** 2 / mean if y != mean else 0.0


@compiled
def score(family: int, y: float, means: np.ndarray, noises: np.ndarray) -> None:
    """Replace each particle's mean by the log-density of `y`, in the family of that number."""
    last_mean = last_noise = math.nan
    ways = density = 0.0
    for i in range(len(means)):
        mean, noise = means[i], noises[i]
        if mean < 0 and family != 3:
            mean = 0.0
        if noise != last_noise and family == 2:
            ways = math.lgamma(y + noise) - math.lgamma(noise) - math.lgamma(y + 1)
        if mean != last_mean or noise != last_noise:
            density = ways + _log_density(family, y, mean, noise) if noise > 0 else -math.inf
        means[i], last_mean, last_noise = density, mean, noise


@compiled
def reweigh(weights: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """Multiply by exp(scores) and normalise: the log of the sum before, and the effective size."""
    best = -math.inf
    for i in range(len(weights)):
        if weights[i] > 0 and scores[i] > best:
            best = scores[i]
    if not math.isfinite(best):
        return -math.inf, 0.0
    total = squares = 0.0
    for i in range(len(weights)):
        weights[i] *= math.exp(scores[i] - best) if scores[i] <= best else 0.0
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total
        squares += weights[i] ** 2
    return best + math.log(total), 1 / squares


@compiled
def resample(
    weights: np.ndarray, key: np.uint64, old: np.ndarray, new: np.ndarray, parents: np.ndarray
) -> None:
    """Systematic resampling of the rows of `old` into `new`."""
    count, last = len(weights), len(weights) - 1
    while weights[last] == 0:
        last -= 1
    start, parent, reached = uniform(key), 0, weights[0]
    for i in range(count):
        while reached * count < i + start and parent < last:
            parent += 1
            reached += weights[parent]
        parents[i] = parent
        for k in range(old.shape[1]):
            new[i, k] = old[parent, k]
    weights.fill(1 / count)


@compiled
def fingerprint(key: np.uint64, values: np.ndarray) -> np.uint64:
    """A key that depends on `values`, though not on their last digits."""
    for value in values:
        key = branch(key, np.float32(value).view(np.int32))
    return key
