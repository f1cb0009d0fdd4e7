"""Counter-based random numbers.

A draw is a pure function of a seed, a purpose, an occasion and an agent. It does not depend on
what else was drawn, so two scenarios that share a seed give every agent the same luck.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from epibayes.dynamics import splitmix


@njit(cache=True, nogil=True)
def bits(key: np.uint64, position: int) -> np.uint64:
    """The 64 bits at `position` of the sequence that `key` starts. They serve as a key in turn."""
    return splitmix.branch(np.uint64(key), position)


@njit(cache=True, nogil=True)
def stream(key: np.uint64, purpose: int, occasion: int) -> np.uint64:
    """The key of the draws for one purpose on one occasion, such as a day."""
    return bits(bits(key, np.int64(purpose)), np.int64(occasion))


@njit(cache=True, nogil=True)
def uniform(key: np.uint64, position: int) -> float:
    """A uniform number strictly between 0 and 1."""
    return splitmix.uniform(bits(key, np.int64(position)))
