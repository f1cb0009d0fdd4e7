"""Checks of single arguments, shared by the simulator's entry points."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError


def number(name: str, value: Any, least: float = 0, most: float = math.inf) -> float:
    """`value` as a finite float within bounds. An array of one number counts as that number."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and math.isfinite(value)):
        span = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
        raise EpibayesError(f"{name} is {value!r}. Give a finite number {span}.")
    return float(value)


def whole(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    """`value` as an int within bounds."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value == int(value)):
        span = f"of {least} or more" if most == 2**63 - 1 else f"from {least} to {most}"
        raise EpibayesError(f"{name} is {value!r}. Give a whole number {span}.")
    return int(value)
