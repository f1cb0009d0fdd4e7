"""R-hat and effective sample sizes (Vehtari et al. 2021) of many coordinates at once.

Samplers look at these after every stretch, which ArviZ's own take too long for. Each function takes
draws as (chain, draw, coordinate), and gives NaN for a coordinate that never moves.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.special
import scipy.stats

MIN_ESS = 400  # the effective draws that a converged fit has
MAX_R_HAT = 1.01


def r_hat(x: np.ndarray) -> np.ndarray:
    """The larger of the rank-normalised split R-hats of the draws and of their folded values."""
    halves = _halves(x)
    folded = abs(halves - np.median(halves, axis=(0, 1)))
    return np.maximum(_r_hat(_scores(halves)), _r_hat(_scores(folded)))


def ess_bulk(x: np.ndarray) -> np.ndarray:
    """The effective sample size of the rank-normalised draws."""
    return _ess(_scores(_halves(x)))


def ess_tail(x: np.ndarray) -> np.ndarray:
    """The lesser of the effective sample sizes of the 5% and the 95% quantile."""
    low, high = (_ess(_halves(x <= q) * 1.0) for q in np.quantile(x, [0.05, 0.95], axis=(0, 1)))
    return np.minimum(low, high)


def least_ess(x: np.ndarray) -> float:
    """In the bulk or the tails, over all coordinates; 0 if one never moves."""
    return float(np.nan_to_num(np.minimum(ess_bulk(x), ess_tail(x))).min())


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _scores(x: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(x.reshape(-1, x.shape[-1]).T, axis=1).T
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    n, within = x.shape[1], x.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(all="ignore"):
        return np.sqrt((n - 1) / n + x.mean(axis=1).var(axis=0, ddof=1) / within)


def _ess(x: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    chains, n, _ = x.shape
    length = scipy.fft.next_fast_len(2 * n, real=True)
    spectrum = scipy.fft.rfft(x - x.mean(axis=1, keepdims=True), length, axis=1)
    covariance = scipy.fft.irfft((abs(spectrum) ** 2).mean(axis=0), length, axis=0)[:n] / n
    total = covariance[0] + x.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(all="ignore"):
        rho = 1 - (covariance[0] * n / (n - 1) - covariance) / total
    rho[0] = 1
    pairs = rho[: n // 2 * 2].reshape(n // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return np.where(total > 0, chains * n / np.maximum(time, 1 / np.log10(chains * n)), np.nan)
