"""Maxima of a log-density, and the normal approximation at each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_CONTENDING = 30.0  # how far below the best a maximum can lie and still be examined
_FLATTEST = 0.1  # the least curvature believed, in units of the prior's


@dataclass(frozen=True, eq=False)
class Mode:
    """A maximum, with the Laplace approximation N(x, scale scale')."""

    x: np.ndarray
    logp: float
    scale: np.ndarray  # standard deviations alone if it has one axis
    converged: bool

    @property
    def log_mass(self) -> float:
        """The Laplace estimate of the integral around it."""
        volume = (
            np.linalg.slogdet(self.scale)[1] if self.scale.ndim == 2 else np.log(self.scale).sum()
        )
        return float(self.logp + volume + len(self.x) / 2 * np.log(2 * np.pi))

    def place(self, z: np.ndarray) -> np.ndarray:
        """The points that lie `z` standard deviations away, one for each row."""
        return self.x + (z @ self.scale.T if self.scale.ndim == 2 else z * self.scale)

    def reaches(self, points: np.ndarray) -> bool:
        """Whether any of `points` lies in the region that holds 99% of its mass."""
        offsets = np.atleast_2d(points) - self.x
        z = (
            np.linalg.solve(self.scale, offsets.T).T
            if self.scale.ndim == 2
            else offsets / self.scale
        )
        return bool((z**2).sum(axis=1).min() < scipy.special.chdtri(len(self.x), 0.01))


def climb(density: Function, start: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, float]:
    """L-BFGS from `start`, in units of `spread`."""
    best, peak = start, density(start)[0]

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, peak
        value, gradient = density(origin + spread * u)
        if value > peak:
            best, peak = origin + spread * u, value
        if not np.isfinite(value):  # a finite wall lets the line search step back
            return -floor + abs(floor) + 1e3, np.zeros_like(u)
        return -value, -gradient * spread

    for _ in range(4):
        origin, floor = best, peak
        options = {"maxiter": 1000, "maxcor": 20, "ftol": 1e-10}
        scipy.optimize.minimize(
            loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options
        )
        if peak - floor < 1e-2:
            break
    return best, peak


def _curvature(density: Function, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Minus the Hessian along the columns of `basis`, from differences of the gradient."""
    step = 1e-4
    rows = [density(x - step * e)[1] - density(x + step * e)[1] for e in basis.T]
    matrix = np.array(rows) @ basis / (2 * step)
    return (matrix + matrix.T) / 2


def polish(density: Function, x: np.ndarray, spread: np.ndarray, dense: bool = True) -> Mode:
    """Newton's method from near a maximum."""
    value, gradient = density(x)
    if not dense:
        curvature = np.diag(_curvature(density, x, np.diag(spread)))
        return Mode(x, value, spread / np.sqrt(np.maximum(abs(curvature), _FLATTEST)), True)
    for _ in range(40):
        strengths, directions = np.linalg.eigh(_curvature(density, x, np.diag(spread)))
        scale = spread[:, None] * directions / np.sqrt(np.maximum(abs(strengths), _FLATTEST))
        slope = scale.T @ gradient
        if slope @ slope < 1e-8:
            break
        for length in 0.5 ** np.arange(20):
            trial = x + length * scale @ slope
            if (result := density(trial))[0] > value:
                x, (value, gradient) = trial, result
                break
        else:
            break
    return Mode(x, value, scale, bool(slope @ slope < 1e-2 and strengths[0] > -_FLATTEST))


def find_modes(
    density: Function, candidates: np.ndarray, starts: int = 8, dense: bool = True
) -> list[Mode]:
    """The distinct maxima reached from several of `candidates`, by falling mass.

    Half the starts are the likeliest candidates, and the rest are taken as they come. The list is
    empty if the density is -inf at every candidate.
    """
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    low, middle, high = np.quantile(candidates, [0.16, 0.5, 0.84], axis=0)
    spread = np.where(high > low, (high - low) / 2, 1.0)
    candidates = np.vstack([middle, candidates])
    values = np.array([density(x)[0] for x in candidates])
    usable = np.flatnonzero(np.isfinite(values))
    likeliest = usable[np.argsort(-values[usable])[: starts // 2]]
    chosen = list(dict.fromkeys([*likeliest, *usable]))[:starts]
    summits = sorted((climb(density, candidates[i], spread) for i in chosen), key=lambda s: -s[1])
    modes: list[Mode] = []
    for x, value in summits:
        if value > summits[0][1] - _CONTENDING and not any(mode.reaches(x) for mode in modes):
            found = polish(density, x, spread, dense)
            if not modes or (found.converged and not any(mode.reaches(found.x) for mode in modes)):
                modes.append(found)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def lesser_mode(density: Function, best: Mode, x: np.ndarray, logp: np.ndarray) -> Mode | None:
    """The maximum above the chains' least likely stretch, unless it is `best`.

    `x` is (chain, draw, size), and `logp` is (chain, draw).
    """
    width = max(logp.shape[1] // 20, 1)
    means = np.lib.stride_tricks.sliding_window_view(logp, width, axis=1).mean(axis=-1)
    chain, first = np.unravel_index(means.argmin(), means.shape)
    spread = x.std(axis=(0, 1))
    found = polish(density, climb(density, x[chain, first + width // 2], spread)[0], spread)
    return found if found.converged and not best.reaches(found.x) else None


def shares(modes: list[Mode]) -> np.ndarray:
    """Each mode's share of the mass, by the Laplace approximation."""
    return scipy.special.softmax([mode.log_mass for mode in modes])
