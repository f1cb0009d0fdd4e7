"""The particles' weights: scoring, normalising and resampling."""

from __future__ import annotations

import math

import numba
import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.compiling import compiled, internal
from epibayes.dynamics.stochastic.elementary import exp


@internal
def distinct(
    cloud: np.ndarray, columns: np.ndarray, slots: np.ndarray, places: np.ndarray, out: np.ndarray
) -> int:
    """Gather the particles that differ in these `columns`, so that equal ones are scored once.

    It returns how many `out` holds, and sets each particle's place among them. `slots` is a hash
    table whose length is a power of two. A collision only scores a particle again.
    """
    found, mask = 0, len(slots) - 1
    for slot in range(len(slots)):
        slots[slot] = -1
    for i in range(cloud.shape[1]):
        code = 0.0
        for k in columns:
            code = code * 1021 + cloud[k, i]
        slot = int(code) & mask if abs(code) < 1e18 else 0
        same = slots[slot] >= 0
        for k in columns:
            same = same and out[k, slots[slot]] == cloud[k, i]
        if not same:
            for k in columns:
                out[k, found] = cloud[k, i]
            slots[slot], found = found, found + 1
        places[i] = slots[slot]
    return found


@numba.njit(fastmath={"reassoc"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def sums(weights: np.ndarray) -> tuple[float, float]:
    """The sum, and the sum of squares."""
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
        squares += weights[i] * weights[i]
    return total, squares


@internal
def reweigh(weights: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """Multiply by exp(scores) and normalise: the log of the sum before, and the effective size."""
    best = -math.inf
    for i in range(len(weights)):
        if scores[i] > best and weights[i] > 0:
            best = scores[i]
    if not math.isfinite(best):
        return -math.inf, 0.0
    for i in range(len(weights)):
        factor = exp(scores[i] - best)
        weights[i] *= factor if scores[i] <= best else 0.0
    total = sums(weights)[0]
    for i in range(len(weights)):
        weights[i] /= total
    return best + math.log(total), 1 / sums(weights)[1]


@internal
def resample(weights: np.ndarray, key: np.uint64, parents: np.ndarray) -> None:
    """Systematic resampling: set each new particle's parent, and make the weights equal."""
    count, reached, taken = len(weights), uniform(key), 0
    for i in range(count):
        parents[i] = 0
    for i in range(count):  # mark the first child of each, without a branch to mispredict
        if taken < count:
            parents[taken] = i if weights[i] > 0 else parents[taken]
        reached += weights[i] * count
        taken, weights[i] = int(reached), 1 / count
    for i in range(1, count):
        parents[i] = max(parents[i], parents[i - 1])


@compiled
def fingerprint(key: np.uint64, values: np.ndarray) -> np.uint64:
    """A key that depends on `values`, though not on their last digits."""
    for value in values:
        key = branch(key, np.float32(value).view(np.int32))
    return key
