"""Random bits as a pure function of a key and a position.

The generator is SplitMix64 (Steele, Lea and Flood 2014). A draw does not depend on what else was
drawn, so batching changes nothing, and two scenarios that share a seed share their luck. Each
function works on NumPy arrays of unsigned integers, and on single ones inside compiled code.
"""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numba.extending import register_jitable

Key = TypeVar("Key", np.uint64, np.ndarray)

_STRIDE = 0x9E3779B97F4A7C15


@register_jitable
def branch(key: Key, position: int) -> Key:
    """The 64 bits at `position` of the sequence that `key` starts. They serve as a key in turn."""
    z = key + np.multiply(np.uint64(position + 1), np.uint64(_STRIDE))
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@register_jitable
def uniform(key: Key) -> Any:
    """The number strictly between 0 and 1 that a key stands for."""
    # The top 52 bits become those of a float between 1 and 2, which needs no conversion.
    bits = np.uint64(key >> np.uint64(12) | np.uint64(0x3FF << 52))  # type: ignore[arg-type]
    return bits.view(np.float64) - (1 - 2.0**-53)
