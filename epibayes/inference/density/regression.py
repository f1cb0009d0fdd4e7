"""The small least-squares problems that fitting a transport map comes down to."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.special

from epibayes.inference.density.transport import KNOTS, hinge_slopes, hinges

_CLEAR = 6.0  # the F statistic that a term needs
_SLIGHT = 0.004  # a fall in the mean square misfit that is not worth a term
_FEW_TERMS, _MOST_TERMS = 8, 90


def robust_weights(residuals: np.ndarray) -> np.ndarray:
    """Weights under which a residual far beyond the others counts by its size, not its square."""
    return 1 / np.hypot(1, residuals / _usual(residuals))


def _usual(residuals: np.ndarray) -> float:
    return max(3.0, 5 * float(np.median(abs(residuals))))


def select(
    design: np.ndarray, target: np.ndarray, costs: np.ndarray, worth: float, slight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Forward selection among the rows of `design`: those chosen, and their weights.

    A row must lower the sum of squares by its cost times what chance would. One that costs nothing
    is always taken.
    """
    left = np.einsum("ij,ij->i", design, design)
    least, pulls, total = 1e-10 * left, design @ target, target @ target
    factor = np.zeros((int((costs == 0).sum()) + min(_MOST_TERMS, int(worth / 3)), len(design)))
    chosen: list[int] = []
    heights = []
    for k in range(len(factor)):
        gains = np.where(left > least, pulls**2 / np.maximum(left, 1e-300), 0)
        j = int(np.argmax(gains / np.maximum(costs, 1e-12)))
        if not gains[j] > costs[j] * max(_CLEAR * total / (worth - k / 2), slight * len(target)):
            break
        if k == _FEW_TERMS:
            gram = design @ design.T
        products = design @ design[j] if k < _FEW_TERMS else gram[j]
        factor[k] = (products - factor[:k, j] @ factor[:k]) / np.sqrt(left[j])
        heights.append(pulls[j] / np.sqrt(left[j]))
        pulls, left = pulls - heights[-1] * factor[k], left - factor[k] ** 2
        total -= heights[-1] ** 2
        left[j] = 0
        chosen.append(j)
    if not chosen:
        return np.zeros(0, dtype=int), np.zeros(0)
    upper = factor[: len(chosen), chosen]
    return np.array(chosen), scipy.linalg.solve_triangular(upper, heights, check_finite=False)


def beyond(
    target: np.ndarray, given: np.ndarray, rows: np.ndarray, costs: np.ndarray, worth: float
) -> tuple[float, np.ndarray]:
    """By what factor some of `rows` lower the squares that `given` leaves, and their weights."""
    root = np.sqrt(robust_weights(target / np.median(abs(target))))
    basis = np.linalg.qr((given * root).T)[0]
    target, rows = (v * root - (v * root) @ basis @ basis.T for v in (target, rows))
    chosen, values = select(rows, target, costs, max(worth - len(given), 3), 0)
    weights = np.zeros(len(rows))
    weights[chosen] = values
    return float(target @ target / ((target - weights @ rows) ** 2).sum()), weights


def conditional(
    y: np.ndarray,
    h: np.ndarray,
    features: np.ndarray,
    costs: np.ndarray,
    scale_costs: np.ndarray,
    worth: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A shift m and a log-scale s that make h exp(s) + (y - m) exp(-s) small, by Gauss-Newton.

    Both are sums of `features`, whose first row is 1. Each has a cost in either.
    Returns the features used, their weights, and whether each belongs to the log-scale.
    """
    count = len(features)
    scaling = np.flatnonzero(np.isfinite(scale_costs))
    rows = np.concatenate([np.arange(count), scaling])
    costs = np.concatenate([costs, scale_costs[scaling]])
    weights = np.zeros(len(rows))
    weights[0], weights[count] = y.mean(), np.log(y.std() / h.std()) / 2

    def state(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        used = np.flatnonzero(weights)
        shifts, scales = used[used < count], used[used >= count]
        m, s = weights[shifts] @ features[shifts], weights[scales] @ features[rows[scales]]
        return m, s, (y - m) * np.exp(-s), h * np.exp(s)

    m, s, z, slope = state(weights)
    for _ in range(6 if np.mean((z + slope) ** 2) > 12 * _SLIGHT else 0):
        misfit, usual = z + slope, _usual(z + slope)
        root, loss = np.sqrt(robust_weights(misfit)), np.hypot(usual, misfit).mean() - usual
        by_shift, by_scale = -np.exp(-s) * root, (slope - z) * root
        design = np.empty((len(rows), len(y)))
        np.multiply(features, by_shift, out=design[:count])
        np.multiply(features[scaling], by_scale, out=design[count:])
        target = m * by_shift + s * by_scale - misfit * root
        chosen, values = select(design, target, costs, worth, _SLIGHT)
        step = -weights
        step[chosen] += values
        for length in (1, 0.5, 0.2):
            trial = state(weights + length * step)
            after = np.hypot(usual, trial[2] + trial[3]).mean() - usual
            if after < loss:
                weights, (m, s, z, slope) = weights + length * step, trial
                break
        if not after < 0.8 * loss:
            break
    used = np.flatnonzero(weights)
    return rows[used], weights[used], used >= count


def warps(r: np.ndarray, g: np.ndarray, worth: float) -> np.ndarray:
    """For each column, the increasing function that best makes it normal; zeros if none helps."""
    result = np.zeros((r.shape[1], 2 + len(KNOTS)))
    for i in np.flatnonzero(np.mean((r + g) ** 2, axis=0) > 8 * _SLIGHT):
        result[i] = _warp(r[:, i], g[:, i], worth)
    return result


# From the slopes between the knots to the weights of r and of its hinges.
_FROM_SLOPES = np.vstack(
    [np.eye(len(KNOTS) + 1)[[0, -1]].sum(0), np.diff(np.eye(len(KNOTS) + 1).T).T]
)
_FROM_SLOPES = _FROM_SLOPES / 2
_ROUGH = np.diff(np.eye(len(KNOTS) + 2)[1:], axis=0)


def _warp(r: np.ndarray, g: np.ndarray, worth: float) -> np.ndarray:
    """The unknowns are a constant and the logs of the slopes, which are kept close together."""
    bent, values = hinges(r), _ramps(r)
    slopes = _FROM_SLOPES.T @ np.vstack([np.ones(len(r)), hinge_slopes(r)])
    bends = _FROM_SLOPES[1:].T @ (1 / (bent * bent * bent))
    weight = robust_weights(r + g) / len(r)
    penalty = _ROUGH.T @ _ROUGH * (0.002 + 2 * weight @ (r + g) ** 2 / worth)

    def state(unknowns: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        rates = np.exp(unknowns[1:])
        slope, bend = rates @ slopes, rates @ bends
        misfit = (g - bend / slope) / slope + unknowns[0] + rates @ values
        change = values - (bends + slopes * (g - 2 * bend / slope)) / slope**2
        loss = weight @ misfit**2 + unknowns @ penalty @ unknowns
        return loss, misfit, np.vstack([np.ones(len(r)), rates[:, None] * change])

    unknowns = np.zeros(len(KNOTS) + 2)
    loss, misfit, design = state(unknowns)
    before = loss
    for _ in range(6):
        normal = (design * weight) @ design.T + penalty + 1e-6 * np.eye(len(unknowns))
        step = -np.linalg.solve(normal, design @ (weight * misfit) + penalty @ unknowns)
        step /= max(1, abs(step).max())
        trial = state(unknowns + step)
        if not trial[0] < 0.99 * loss:
            break
        unknowns, (loss, misfit, design) = unknowns + step, trial
    if not before - loss > max(2 * _SLIGHT, 2 * _CLEAR * loss / worth):
        return np.zeros(len(unknowns))
    return _as_warp(unknowns[0], np.exp(unknowns[1:]))


def normalising(r: np.ndarray) -> np.ndarray:
    """The warp that takes standardised values to their normal scores; zeros if they are near."""
    r, scores = np.sort(r), scipy.special.ndtri((np.arange(len(r)) + 0.5) / len(r))
    if np.mean((r - scores) ** 2) < 0.01:
        return np.zeros(2 + len(KNOTS))
    design = np.vstack([np.ones(len(r)), _ramps(r)])
    normal = design @ design.T / len(r) + 2e-3 * _ROUGH.T @ _ROUGH
    constant, *slopes = np.linalg.solve(normal, design @ scores / len(r))
    return _as_warp(constant, np.clip(slopes, 0.15, 2))


def _ramps(r: np.ndarray) -> np.ndarray:
    """Functions that each rise between two knots, and are zero at zero."""
    return _FROM_SLOPES.T @ np.vstack([r, hinges(r) - hinges(np.zeros(1))])


def _as_warp(constant: float, slopes: np.ndarray) -> np.ndarray:
    weights = _FROM_SLOPES @ slopes
    return np.array([constant - weights[1:] @ hinges(np.zeros(1))[:, 0], *weights])
