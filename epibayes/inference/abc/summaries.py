"""What approximate Bayesian computation compares: a few numbers in place of a whole series."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

_SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
FEATURES = (
    "total",
    "peak of the weekly mean",
    "days to 5% of the total",
    "days from 5% to 25%",
    "days from 25% to 50%",
    "days from 50% to 75%",
    "days from 75% to 95%",
)
# The share of the pilot runs, nearest to the data, on which the final regression is fitted.
_NEAREST = 0.15
# The tolerance is raised until the nearest pilot run is within this many of it.
_REACH = 4


def features(counts: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The `FEATURES` of a series whose rows end on `days`, or of one such series in each row."""
    if counts.ndim > 1:
        return np.array([features(series, days) for series in counts])
    spacing = (days[-1] - days[0]) / (len(days) - 1)
    window = min(max(round(7 / spacing), 1), len(days))
    totals = np.zeros(len(days) + 1)
    np.cumsum(counts + 1e-9, out=totals[1:])
    edges = np.concatenate([[max(days[0] - spacing, 0)], days])
    times = np.interp(_SHARES * totals[-1], totals, edges)
    peak = (totals[window:] - totals[:-window]).max() / window
    return np.array([totals[-1], peak, times[0], *(times[1:] - times[:-1])])


@dataclass(frozen=True)
class Summary:
    """One number for each parameter: its estimate by a regression on the logged features.

    This is the construction of Fearnhead and Prangle (2012). The unit is the regression's own
    error, so a Gaussian kernel of width `tolerance` widens a roughly normal posterior by a factor
    of sqrt(1 + tolerance^2) at most.
    """

    centre: np.ndarray
    bounds: np.ndarray
    weights: np.ndarray
    tolerance: float

    def __call__(self, found: np.ndarray) -> np.ndarray:
        """The summary of features, along the last axis."""
        return (np.clip(np.log1p(found), *self.bounds) - self.centre) @ self.weights

    @classmethod
    def learn(
        cls, draws: np.ndarray, pilot: np.ndarray, observed: np.ndarray, tolerance: float
    ) -> Summary:
        """From prior `draws` by run and parameter, with the features of those runs and the data."""
        targets = stats.norm.ppf(stats.rankdata(draws, axis=0) / (len(draws) + 1))
        logged = np.log1p(pilot)
        # Beyond the pilot runs the regression is not extrapolated.
        bounds = np.array([logged.min(0), logged.max(0)])
        centre = np.clip(np.log1p(observed), *bounds)
        offsets = logged - centre
        distance = np.linalg.norm(offsets / np.maximum(stats.iqr(logged, axis=0), 1e-3), axis=1)
        near = distance.argsort(kind="stable")[: round(2 * _NEAREST * len(draws))]
        distance = np.linalg.norm(offsets[near] @ _regression(offsets[near], targets[near]), axis=1)
        near = near[distance.argsort(kind="stable")[: len(near) // 2]]
        weights = _regression(offsets[near], targets[near])
        nearest = np.linalg.norm(offsets @ weights, axis=1).min()
        return cls(centre, bounds, weights, max(tolerance, float(nearest) / _REACH))


def default_tolerance(parameters: int) -> float:
    """A kernel that keeps about the same share of the runs, however many parameters there are."""
    return 0.4 * math.sqrt(parameters)


def _regression(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Slopes, scaled so that the residuals are independent and of unit variance."""
    x, y = x - x.mean(0), y - y.mean(0)
    slopes = np.linalg.lstsq(x, y, rcond=1e-8)[0]
    residuals = y - x @ slopes
    covariance = residuals.T @ residuals / (len(x) - x.shape[1] - 1) + 1e-9 * np.eye(y.shape[1])
    return slopes @ np.linalg.inv(np.linalg.cholesky(covariance)).T
