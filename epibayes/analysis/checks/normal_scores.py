"""The scale on which a prior is standard normal, so that all priors compare on equal terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.special
import scipy.stats

REACH = 2.5  # the furthest score that a few hundred draws of the prior can place
_KNOTS = np.linspace(-REACH, REACH, 11)
_CHANCE = 4.5  # a correlation within so many standard errors of 0 is taken as 0


class Scale:
    """A rising map from one quantity to its normal score under the prior, from draws of the prior.

    Beyond the draws it goes on as a straight line: in the logit of a share, in the logarithm of
    anything else that is positive, and otherwise in the quantity itself. `others` are further
    values that it must be able to map.
    """

    def __init__(self, prior: np.ndarray, others: Any = ()) -> None:
        prior = prior[np.isfinite(prior)]
        seen = np.concatenate([prior, np.asarray(others, dtype=float)])
        seen = seen[np.isfinite(seen)]
        self._to: Any = np.asarray
        self._back: Any = np.asarray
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

    def score(self, value: Any) -> np.ndarray:
        """The normal scores of values."""
        return _line(self._to(value), self._knots, self._scores)

    def value(self, score: Any) -> np.ndarray:
        """The inverse of `score`."""
        return self._back(_line(np.asarray(score), self._scores, self._knots))

    def width(self, value: float) -> float:
        """How much the quantity changes for one standard deviation of the prior, near `value`."""
        low, high = self._to(self.value(np.clip(self.score(value), -2, 2) + np.array([-0.5, 0.5])))
        step = 1e-4 * (high - low)
        return float(np.diff(self._back(self._to(value) + np.array([-step, step])))[0] / 2e-4)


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
