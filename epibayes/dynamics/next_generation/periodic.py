"""The threshold of a periodic system (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008)."""

from __future__ import annotations

import numpy as np

from epibayes.dynamics.next_generation.matrices import Matrices, dense, leading

_CELLS = 1_000_000


def threshold(matrices: Matrices, phases: int, period: float, discrete: bool) -> np.ndarray:
    """The factor by which new infections must be divided to stop growth over a period.

    Parameters
    ----------
    matrices
        Their entries have the shape (phase, draw), at evenly spaced phases.
    phases, period
        The number of those, and the length of the period.
    discrete
        Whether each phase is one step of a chain.

    Returns
    -------
    ndarray
        Of the shape (1, draw).
    """
    names, tables = list(matrices.losses), (matrices.gains, matrices.losses)
    count = max(x.shape[1] for table in tables for row in table.values() for x in row.values())
    size = max(_CELLS // (phases * len(names) ** 2), 1)
    found = []
    for first in range(0, count, size):
        draws = np.arange(first, min(first + size, count))
        gains, losses = (
            dense(
                {r: {c: x[:, draws % x.shape[1]] for c, x in row.items()} for r, row in t.items()},
                names,
                (phases, len(draws)),
            )
            * (period / phases)
            for t in tables
        )
        found.append(_root(gains, losses, discrete))
    return np.concatenate(found)[None]


def _root(gains: np.ndarray, losses: np.ndarray, discrete: bool) -> np.ndarray:
    """The secant method on log R, from the number of the mean rates. Growth is convex in it."""
    size = gains.shape[-1]
    # A compartment that nobody leaves and that infects nobody would hide a decline.
    inert = ~(gains.any(axis=(0, 2)) | losses.any(axis=(0, 2)))
    losses = np.nan_to_num(losses + inert[..., None] * np.eye(size))
    mean = leading(gains.mean(axis=0) @ np.linalg.pinv(losses.mean(axis=0)), size)
    if size == 1 and not discrete:
        return mean
    usable = mean > 0
    gains, losses = gains[:, usable], losses[:, usable]

    def growth(x: np.ndarray) -> np.ndarray:
        return _log_multiplier(gains * np.exp(-x)[:, None, None] - losses, discrete)

    before, x = np.log(mean[usable]) - 0.01, np.log(mean[usable])
    last = growth(before)
    for _ in range(40):
        now = growth(x)
        change = np.clip(np.where(now != last, now * (before - x) / (now - last), 0), -1, 1)
        before, last, x = x, now, x + change
        if not (abs(change) > 1e-7).any():
            break
    mean[usable] = np.where(abs(change) > 1e-4, np.nan, np.exp(x))
    return mean


def _log_multiplier(steps: np.ndarray, discrete: bool) -> np.ndarray:
    """The logarithm of the leading Floquet multiplier, given each phase's rates times its width."""
    size = steps.shape[-1]
    factors = np.eye(size) + steps if discrete else _exponentials(steps)
    total = np.zeros(steps.shape[1])
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
        norms = abs(factors).sum(axis=(-2, -1), keepdims=True)
        factors /= norms
        total += np.log(norms).sum(axis=(0, 2, 3))
    return total + np.log(leading(factors[0], size))


def _exponentials(matrices: np.ndarray) -> np.ndarray:
    """By scaling and squaring, for all at once: SciPy's `expm` takes them one at a time."""
    identity = np.eye(matrices.shape[-1])
    norm = np.nan_to_num(abs(matrices).sum(axis=-1)).max(initial=1e-9)
    halvings = int(np.clip(np.ceil(np.log2(4 * norm)), 0, 40))
    small, result = matrices / 2.0**halvings, identity
    for order in (5, 4, 3, 2, 1):
        result = identity + small @ result / order
    for _ in range(halvings):
        result = result @ result
    return result
