"""Counter-based random numbers.

A draw is a pure function of a seed, a purpose, an occasion and an agent. It does not depend on
what else was drawn, so two scenarios that share a seed give every agent the same luck.
The generator is SplitMix64 (Steele, Lea and Flood 2014), addressed by position.
"""

from __future__ import annotations

import numpy as np
from numba import njit

_STEP = np.uint64(0x9E3779B97F4A7C15)


@njit(cache=True, nogil=True)
def bits(key: np.uint64, position: int) -> np.uint64:
    """The 64 bits at `position` of the sequence that `key` starts. They serve as a key in turn."""
    z = np.uint64(key) + (np.uint64(position) + np.uint64(1)) * _STEP
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@njit(cache=True, nogil=True)
def stream(key: np.uint64, purpose: int, occasion: int) -> np.uint64:
    """The key of the draws for one purpose on one occasion, such as a day."""
    return bits(bits(key, np.int64(purpose)), np.int64(occasion))


@njit(cache=True, nogil=True)
def uniform(key: np.uint64, position: int) -> float:
    """A uniform number strictly between 0 and 1."""
    return (np.int64(bits(key, np.int64(position)) >> np.uint64(12)) + 0.5) * 2.0**-52
