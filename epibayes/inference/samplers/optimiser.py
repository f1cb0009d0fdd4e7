"""Climbing a log-density: many starts side by side, one start in many dimensions, and Newton."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize

# The log-density and its gradient at each row; -inf and zeros where either is not finite.
Rows = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Arrived = Callable[[np.ndarray, np.ndarray], np.ndarray]

_MOST_SIDE_BY_SIDE = 200  # coordinates, for which each start can keep a whole matrix
_FLATTEST = 0.1  # the least curvature believed, in units of the prior's


def climb(
    density: Rows, starts: np.ndarray, spread: np.ndarray, arrived: Arrived | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The summit above each row of `starts`, and its height. Steps are in units of `spread`.

    A start may end early, at a point and a height for which `arrived` holds.
    """
    with np.errstate(all="ignore"):
        if starts.shape[1] <= _MOST_SIDE_BY_SIDE:
            return _bfgs(density, starts, spread, arrived)
        x = np.array([_limited_memory(density, start, spread) for start in starts])
    return x, density(x)[0]


def _bfgs(
    density: Rows, starts: np.ndarray, spread: np.ndarray, arrived: Arrived | None
) -> tuple[np.ndarray, np.ndarray]:
    """BFGS with backtracking. SciPy's takes one start at a time, at more than a gradient's cost."""
    size = starts.shape[1]
    summits, (heights, g) = starts.copy(), density(starts)
    live = np.flatnonzero(np.isfinite(heights))
    g, inverse = g[live] * spread, np.tile(np.eye(size), (len(live), 1, 1))
    reach, marks, calm = np.full(len(live), 0.5), heights.copy(), np.zeros(len(live))
    for turn in range(1, 300 + 20 * size):
        if not len(live):
            break
        way = (inverse @ g[..., None])[..., 0]
        promise = (way * g).sum(axis=1)
        step = way * np.minimum(1, reach / np.linalg.norm(way, axis=1))[:, None]
        trial, slope = summits[live] + step * spread, (step * g).sum(axis=1)
        values, slopes = density(trial)
        rise, slopes, length = values - heights[live], slopes * spread, np.linalg.norm(step, axis=1)
        better = rise > 1e-4 * slope
        back = np.clip(np.nan_to_num(slope / (slope - rise) / 2), 0.1, 0.5)
        reach = np.where(better, np.minimum(np.maximum(reach, 3 * length), 1.5), back * length)
        # A step that overshot a little teaches as much about the curvature as one that did not.
        change = g - slopes
        bend = (change * step).sum(axis=1)
        learn = (bend > 0) & (better | (rise > -10 * slope))
        rate = np.where(learn, 1 / bend, 0)[:, None]
        pulled = (inverse @ change[..., None])[..., 0] * rate
        half = step * rate * (1 + (change * pulled).sum(axis=1, keepdims=True)) / 2 - pulled
        half = np.where(learn[:, None], half, 0)
        inverse += np.stack([step, half], axis=2) @ np.stack([half, step], axis=1)
        inverse[better & ~learn] *= 2
        summits[live[better]], heights[live[better]] = trial[better], values[better]
        g[better] = slopes[better]
        lost = ~(promise > 0) & g.any(axis=1)
        inverse[lost], reach[lost] = np.eye(size), 0.1
        calm = np.where(lost | (promise > 1e-4), 0, calm + 1)
        going = (calm < 3) & (reach > 1e-10)
        if arrived and turn % 4 == 0:
            going &= ~arrived(summits[live], heights[live])
        if turn % (30 + size) == 0:  # give up where the pace would never reach the best
            pace, marks = heights - marks, heights.copy()
            going &= (pace > np.maximum(0.01, (heights.max() - heights - 30) / 30))[live]
        if not going.all():
            live, g, inverse, reach, calm = (a[going] for a in (live, g, inverse, reach, calm))
    return summits, heights


def _limited_memory(density: Rows, start: np.ndarray, spread: np.ndarray) -> np.ndarray:
    best, peak = start, density(start)[0][0]

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, peak
        (value,), (gradient,) = density(origin + spread * u)
        if value > peak:
            best, peak = origin + spread * u, value
        if not np.isfinite(value):  # a finite wall lets the line search step back
            return -floor + abs(floor) + 1e3, np.zeros_like(u)
        return -value, -gradient * spread

    for _ in range(4 if np.isfinite(peak) else 0):
        origin, floor = best, peak
        options = {"maxiter": 1000, "maxcor": 20, "ftol": 1e-10}
        scipy.optimize.minimize(
            loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
        )
        if peak - floor < 1e-2:
            break
    return best


def polish(
    density: Rows, x: np.ndarray, spread: np.ndarray, dense: bool = True
) -> tuple[np.ndarray, float, np.ndarray, bool]:
    """Newton's method from near a maximum.

    Returns the maximum, its height, the scale of the normal approximation there (standard
    deviations alone unless `dense`), and whether it is a smooth maximum.
    """
    (value,), (gradient,) = density(x)
    if not dense:
        curvature = np.diag(_curvature(density, x, np.diag(spread), 1e-4))
        return x, float(value), spread / np.sqrt(np.maximum(abs(curvature), _FLATTEST)), True
    basis, step = np.diag(spread), 1e-4
    for turn in range(25):
        # Differences along the last approximation's axes stay accurate across a thin ridge.
        back = np.linalg.inv(basis) * spread
        strengths, directions = np.linalg.eigh(back.T @ _curvature(density, x, basis, step) @ back)
        scale = spread[:, None] * directions / np.sqrt(np.maximum(abs(strengths), _FLATTEST))
        slope, basis, step = scale.T @ gradient, scale, 1e-3
        if slope @ slope < 1e-8 and turn:
            break
        for length in 0.5 ** np.arange(16):
            trial = x + length * scale @ slope
            (height,), (slopes,) = density(trial)
            if height > value:
                break
        rise = height - value
        if rise > 0:
            x, value, gradient = trial, height, slopes
        if turn and not rise > (1e-3 if length < 1 else 1e-9):
            break
    return x, float(value), scale, bool(slope @ slope < 1e-2 and strengths[0] > -_FLATTEST)


def _curvature(density: Rows, x: np.ndarray, basis: np.ndarray, step: float) -> np.ndarray:
    """Minus the Hessian along the columns of `basis`, from differences of the gradient."""
    matrix = (density(x - step * basis.T)[1] - density(x + step * basis.T)[1]) @ basis / (2 * step)
    return (matrix + matrix.T) / 2


def log_mass(height: float, scale: np.ndarray) -> float:
    """The Laplace estimate of the integral around a maximum that `polish` gave."""
    volume = np.linalg.slogdet(scale)[1] if scale.ndim == 2 else np.log(scale).sum()
    return float(height + volume + len(scale) / 2 * np.log(2 * np.pi))
