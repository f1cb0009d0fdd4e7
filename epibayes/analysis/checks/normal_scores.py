"""The scale on which a prior is standard normal, so that all priors compare on equal terms."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import scipy.sparse.csgraph
import scipy.special
import scipy.stats

REACH = 2.5  # the furthest score that a few hundred draws of the prior can place
_KNOTS = np.linspace(-REACH, REACH, 11)
_CHANCE = 4.5  # a correlation within so many standard errors of 0 is taken as 0
_BENDS = np.array([-1.3, -0.8, -0.4, 0, 0.4, 0.8, 1.3])  # the knots of a curve, in normal scores
_PAIRED = 8  # the most drivers whose products are tried
_MOST_BENDS = 6


class Scale:
    """A rising map from one quantity to its normal score under the prior, from draws of the prior.

    Beyond the draws it goes on as a straight line: in the logit of a share, in the logarithm of
    anything else that is positive, and otherwise in the quantity itself. `others` are further
    values that it must be able to map.

    A prior such as Beta(4e-4, 2) or Gamma(0.001, 0.001) is `piled` against a bound: it is flat in
    the logarithm over hundreds of orders of magnitude, and few draws fall where data could. It is
    taken as flat over twelve.
    """

    def __init__(self, prior: np.ndarray, others: npt.ArrayLike = ()) -> None:
        prior, rest = prior[np.isfinite(prior)], np.asarray(others, dtype=float)
        rest = rest[np.isfinite(rest)]
        spread = _unpiled(prior, rest)
        self.piled = spread is not None
        prior = prior if spread is None else spread
        seen = np.concatenate([prior, rest])
        self._to: Callable[..., np.ndarray] = np.asarray
        self._back: Callable[..., np.ndarray] = np.asarray
        if (seen > 0).all():
            share = (seen < 1).all()
            self._to = scipy.special.logit if share else np.log
            self._back = scipy.special.expit if share else np.exp
        levels = scipy.special.ndtr(_KNOTS)
        knots = np.quantile(self._to(prior), levels) if len(prior) else np.zeros(len(levels))
        self._knots, tied = np.unique(knots, return_inverse=True)
        self._scores = np.bincount(tied, _KNOTS) / np.bincount(tied)

    @property
    def varies(self) -> bool:
        """Whether the prior leaves the quantity any room."""
        return bool(np.ptp(self._knots) > 1e-10 * abs(self._knots).max())

    def score(self, value: npt.ArrayLike) -> np.ndarray:
        """The normal scores of values."""
        return _line(self._to(value), self._knots, self._scores)

    def value(self, score: npt.ArrayLike) -> np.ndarray:
        """The inverse of `score`."""
        return self._back(_line(np.asarray(score), self._scores, self._knots))

    def width(self, value: float) -> float:
        """How much the quantity changes for one standard deviation of the prior, near `value`."""
        low, high = self._to(self.value(np.clip(self.score(value), -2, 2) + np.array([-0.5, 0.5])))
        step = 1e-4 * (high - low)
        return float(np.diff(self._back(self._to(value) + np.array([-step, step])))[0] / 2e-4)


def _unpiled(prior: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """Even values in place of the draws of a prior that is piled against 0, or against 1."""
    if not len(prior) or prior.min() < 0:
        return None
    top = max(prior.max(), others.max(initial=0))

    def is_piled(gaps: np.ndarray, near: float) -> bool:
        """Many draws are at the bound or all but, and some approach it, as counts do not."""
        return bool(np.mean(gaps < near) > 0.1 and ((gaps > 0) & (gaps < 1e-8 * top)).any())

    low, high = is_piled(prior, 1e-30 * top), top <= 1 and is_piled(1 - prior, 1e-15)
    if not (low or high):
        return None
    if top > 1:
        return np.geomspace(1e-9 * top, 1e3 * top, 500)
    return scipy.special.expit(np.linspace(-24 if low else -4, 24 if high else 4, 500))


def _line(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Interpolation that goes on beyond each end, at the slope of the outer few knots."""
    if len(xs) < 2:
        return np.full(np.shape(x), np.nan)
    k = min(3, len(xs) - 1)
    below = np.minimum(x - xs[0], 0) * (ys[k] - ys[0]) / (xs[k] - xs[0])
    above = np.maximum(x - xs[-1], 0) * (ys[-1] - ys[-1 - k]) / (xs[-1] - xs[-1 - k])
    return np.interp(x, xs, ys) + below + above


def ranked(draws: np.ndarray) -> np.ndarray:
    """Each column's own normal scores, with mean 0 and variance 1; all 0 if it is constant."""
    scores = scipy.special.ndtri((scipy.stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    scores -= scores.mean(axis=0)
    return scores / np.maximum(scores.std(axis=0), 1e-12)


def whitening(prior: np.ndarray) -> np.ndarray:
    """The symmetric matrix that makes the scores of dependent priors uncorrelated."""
    scores = ranked(prior)
    correlation = scores.T @ scores / len(scores)
    linked = abs(correlation) > _CHANCE / len(scores) ** 0.5
    count, group = scipy.sparse.csgraph.connected_components(linked)
    matrix = np.eye(len(correlation))
    for members in (np.flatnonzero(group == i) for i in range(count)):
        if len(members) > 1:
            block = np.ix_(members, members)
            strengths, directions = np.linalg.eigh(correlation[block])
            # A direction that the prior all but forbids is a constraint, as on shares of a sum.
            factors = np.where(strengths > 0.05, abs(strengths) + 1e-12, np.inf) ** -0.5
            matrix[block] = directions * factors @ directions.T
    return matrix


def bends(results: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """The share of each result's variance that each driver explains beyond a straight line.

    Parameters
    ----------
    results, drivers
        Normal scores, as (draw, column).

    Returns
    -------
    ndarray
        As (driver, result). The curve of one driver or the product of two is taken in turn, the
        best first, while it explains more than chance would. A product counts for both.
    """
    count, size = drivers.shape
    found = np.zeros((size, results.shape[1]))
    if not size or count < 4 * size:
        return found
    straight = np.linalg.qr(drivers)[0]
    terms: dict[tuple[int, ...], np.ndarray] = {}
    terms |= {(j,): np.abs(drivers[:, [j]] - _BENDS) for j in range(size)}
    pairs = itertools.combinations(range(size if size <= _PAIRED else 0), 2)
    terms |= {pair: drivers[:, pair].prod(axis=1, keepdims=True) for pair in pairs}
    bases = {}
    for key, term in terms.items():
        term = term - term.mean(axis=0) - straight @ (straight.T @ term)
        vectors, strengths, _ = np.linalg.svd(term, full_matrices=False)
        bases[key] = vectors[:, strengths > 1e-6 * count**0.5]
    left = results - straight @ (straight.T @ results)
    for _ in range(min(len(bases), _MOST_BENDS)):
        noise = left.var(axis=0)
        gains = np.array([((b.T @ left) ** 2).sum(0) - b.shape[1] * noise for b in bases.values()])
        for i, (key, basis) in enumerate(bases.items()):
            chosen = (gains.argmax(axis=0) == i) & (gains[i] > _CHANCE**2 * noise + 1e-6)
            found[np.ix_(key, chosen)] += gains[i, chosen] / count / len(key)
            left[:, chosen] -= basis @ (basis.T @ left[:, chosen])
    return found
