"""The rules of error control: what a step may get wrong, and how wide the next one is."""

from __future__ import annotations

import math

from epibayes.dynamics.solvers.native.language import Reals, inline

FIRST_STEP = 0.01  # of the first row
PATIENCE = 12  # steps that are held back by stability, before the method changes


@inline
def absolute_error(y: Reals, count: int, stride: int, relative: float) -> float:
    """An epidemic grows from its smallest seed, so that must be followed to the full tolerance."""
    smallest = 1.0
    for i in range(count):
        size = abs(y[i * stride])
        smallest = min(smallest, size) if size != 0.0 else smallest
    return relative * 1e-2 * max(smallest, 1e-15)


@inline
def lowest(y: Reals, count: int, stride: int) -> float:
    """The value below which a compartment counts as negative, given the initial state."""
    everyone = 0.0
    for i in range(count):
        everyone += abs(y[i * stride])
    return -1e-6 - 1e-9 * everyone


@inline
def tolerated(
    y: float, change: float, peak: float, is_state: bool, relative: float, absolute: float
) -> float:
    """The error that one step may make.

    A flow's errors do not compound from row to row, so it is allowed more. A compartment that has
    fallen far below its `peak` may seed another wave, so it keeps some of its digits, and its sign.
    """
    size = max(abs(y + change), abs(y))
    fallen = is_state & (y > 0.0) & (peak > 1e4 * absolute)
    least = min(absolute, 1e3 * relative * size + 1e-50 * absolute) if fallen else absolute
    return (least + relative * size) * (1.0 if is_state else 10.0)


@inline
def shortest_step(t: float, scale: float) -> float:
    return 1e-13 * max(t, scale)


@inline
def after_failure(width: float, log_error: float, order: float) -> float:
    return width * max(0.1, 0.9 * math.exp(-log_error / order))


@inline
def growth_of(log_error: float, last_error: float, order: float) -> float:
    return min(0.9 * math.exp((0.2 * last_error - 0.85 * log_error) / order), 8.0)


@inline
def is_crowded(h: float, rows: Reals, row: int, count: int) -> bool:
    """Whether implicit steps could be cheaper. Each costs about ten, and must end on every row."""
    if row >= count:
        return False
    return 24.0 * h < rows[row] - (rows[row - 1] if row else 0.0)
