"""Who is infectious in each row of a series: the serial interval, gaps and the unseen past."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from epibayes.arrays import Floats
from epibayes.errors import EpibayesError

_UNDER_WAY = 5  # cases a row, at or above which a series opens on an epidemic in progress


@dataclass(frozen=True)
class Sources:
    """Each row's infectiousness: its `total`, and the parts from `gaps` and from the unseen `past`.

    The past is in the total only if the epidemic was clearly under way in the first row.
    """

    total: Floats
    gaps: Floats
    past: Floats

    @classmethod
    def of(cls, cases: Floats, first_covered: float, weights: Floats) -> Sources:
        """From the counts, the share of the first row that they cover, and the serial interval."""
        rows, seen = np.arange(len(cases)), ~np.isnan(cases)
        filled = np.expm1(np.interp(rows, rows[seen], np.log1p(cases[seen])))
        lag = float(weights @ np.arange(len(weights)))
        opening = cases[: 7 * int(np.ceil(max(2 * lag, 1) / 7))].copy()  # whole weeks, if daily
        opening[0] /= first_covered
        level, growth = _trend(opening) if np.nansum(cases[: int(np.ceil(lag))]) else (0, 0)
        # By row, from long before the first. A fall at the start cannot have lasted for ever.
        before = level * np.exp(np.minimum(growth * np.arange(-len(weights), 1), 3))
        before[-1] *= 1 - first_covered
        past = np.convolve(np.append(before, 0 * rows), weights)[len(weights) :][: len(rows)]

        def spread(values: Floats) -> Floats:
            return np.convolve(values, weights)[: len(cases)]

        total = spread(np.where(seen, cases, filled)) + past * (level >= _UNDER_WAY)
        return cls(total, spread(np.where(seen, 0, filled)), past)


def _trend(cases: Floats) -> tuple[float, float]:
    """The level in the first row and the growth per row, by Poisson regression."""
    rows = np.flatnonzero(~np.isnan(cases))
    counts = cases[rows]

    def excess(growth: float) -> float:
        return float(np.average(rows, weights=scipy.special.softmax(growth * rows)) - centre)

    centre = np.average(rows, weights=counts)
    growth = scipy.optimize.brentq(excess, -2, 2) if excess(-2) < 0 < excess(2) else 0.0
    line = np.exp(growth * rows) * counts.sum() / np.exp(growth * rows).sum()
    # A curve that takes off and then bends needs a shorter line, or its start would seem high.
    if len(rows) > 4 and counts[:3].sum() < line[:3].sum() / 2 and counts[: len(rows) // 2].any():
        return _trend(cases[: rows[len(rows) // 2] + 1])
    return line[0], growth


def positive(name: str, value: object) -> float:
    """A number above 0, or an error that names it."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise EpibayesError(f"{name} must be a number above 0, not {value!r}.")
    if not 0 < value < np.inf:
        raise EpibayesError(f"{name} must be a number above 0, not {value}.")
    return float(value)


def lag_weights(
    given: object, mean: float | None, sd: float | None, spacing: float, rows: int
) -> np.ndarray:
    """The serial interval's probabilities, from lag 0."""
    if (given is None) == (mean is None) or (mean is None) != (sd is None):
        raise EpibayesError(
            "Give the serial interval in one way: as its mean and its sd, or as probabilities."
        )
    if mean is not None:
        if positive("The serial interval's mean", mean) <= spacing:
            raise EpibayesError(
                f"A mean serial interval of {mean:g} is no longer than a row ({spacing:g}), so "
                "cases and those they infect fall in one row. Use finer data."
            )
        return discretised(mean / spacing, positive("Its sd", sd) / spacing, rows)
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.ndim != 1 or not len(weights) or not (weights >= 0).all():
        raise EpibayesError("The serial interval must be a list of probabilities, from lag 0.")
    if weights[0]:
        raise EpibayesError(
            f"The serial interval starts at lag 0, which must have probability 0, not "
            f"{weights[0]:g}. If yours starts at lag 1, put a 0 in front."
        )
    if not abs(weights.sum() - 1) <= 0.01:
        raise EpibayesError(
            f"The serial interval's probabilities add up to {weights.sum():.4g}. Divide them by it."
        )
    return weights


def discretised(mean: float, sd: float, rows: int) -> np.ndarray:
    """One row plus a gamma delay, shared between the whole lags on either side of it.

    The weight of lag k is then the second difference of the delay's integrated distribution
    function, and the mean is kept.
    """
    shape, scale = ((mean - 1) / sd) ** 2, sd**2 / (mean - 1)
    last = min(scipy.stats.gamma.isf(1e-12, shape, scale=scale) + 3, 100 * rows)
    x = np.arange(-2, int(last) + 1)
    below, longer = (scipy.stats.gamma.cdf(x, a, scale=scale) for a in (shape, shape + 1))
    return np.maximum(np.diff(x * below - shape * scale * longer, 2), 0)
