"""The instantaneous reproduction number, from incidence alone (Cori et al., 2013)."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from epibayes.dynamics.clock import DAY, plain
from epibayes.errors import EpibayesError
from epibayes.tables import read_table

# Why an estimate is not informed by the data, in the order in which they are tested.
FLAGS = {
    "missing data": "the window, or the cases that feed it, have a gap",
    "too early": "less than one mean serial interval has passed since the first case",
    "no recent cases": "almost nobody was infectious, so the estimate is the prior's",
    "unexplained cases": "most cases have no earlier case that could have infected them",
    "few cases": "the sd is over 30% of the mean, and growth is not ruled out",
}
_CV = 0.3
_PRIOR_WEIGHT = 0.1
_UNSEEN = 0.01  # the share of the serial interval that may fall on missing rows


def estimate_rt(
    incidence: Any,
    serial_interval: Any = None,
    *,
    mean: float | None = None,
    sd: float | None = None,
    window: int = 7,
    imported: Any = None,
    prior_mean: float = 5.0,
    prior_sd: float = 5.0,
) -> pd.DataFrame:
    """Rt by the renewal equation, constant within each sliding window, with a gamma prior.

    Parameters
    ----------
    incidence
        New cases in evenly spaced rows: a Series, a list, or a table or file with one series.
    serial_interval
        The probability of each lag in rows, from lag 0, which must have none.
    mean, sd
        In place of that, the serial interval's moments, in days (or the unit of the index).
    window
        The rows in each window.
    imported
        Those of the cases that were infected elsewhere. They infect others, but do not count as
        local transmission.
    prior_mean, prior_sd
        Of the prior on Rt.

    Returns
    -------
    DataFrame
        By the window's last row: its "start", its "cases", and the posterior's "mean", "sd",
        "q2.5", "median" and "q97.5". Where "informed" is false, "flag" says why.

    Examples
    --------
    >>> rt = estimate_rt([100, 200, 400, 800], [0, 1], window=2)
    >>> rt["median"].round(1).tolist()
    [2.0, 2.0]
    """
    cases = _series(incidence, "incidence")
    local = cases if imported is None else _local(cases, _series(imported, "imported"))
    known = cases.first_valid_index()
    cases, local = cases.loc[known:], local.loc[known:]
    if isinstance(window, bool) or not isinstance(window, numbers.Integral) or window < 1:
        raise EpibayesError(f"window must be a whole number of rows, such as 7, not {window!r}.")
    if len(cases) <= window:
        raise EpibayesError(
            f"A window of {window} needs {window + 1} rows, but there are {len(cases)}. "
            "Shorten the window, or give more data."
        )
    weights = _weights(serial_interval, mean, sd, _spacing(cases.index), len(cases))
    prior_rate = _positive("prior_mean", prior_mean) / _positive("prior_sd", prior_sd) ** 2

    def spread(values: Any) -> np.ndarray:
        return np.convolve(values, weights)[: len(cases)]

    def windows(values: np.ndarray) -> np.ndarray:
        """Totals over each window. The first row is in none, as nothing came before it."""
        return np.convolve(values[1:], np.ones(window), "valid")

    infectious, counts = spread(cases.fillna(0)), local.fillna(0).to_numpy()
    gaps = windows((local.isna() | (spread(cases.isna().astype(float)) > _UNSEEN)).to_numpy()) > 0
    shape = np.where(gaps, np.nan, prior_mean * prior_rate + windows(counts))
    rate = prior_rate + windows(infectious)
    low, median, high = scipy.stats.gamma.ppf([[0.025], [0.5], [0.975]], shape, scale=1 / rate)
    since_first = np.arange(window, len(cases)) - np.argmax(cases.to_numpy() > 0)
    # Even an Rt of 100 would give such a row under a tenth of its cases.
    orphans = np.where(counts > 1000 * infectious, counts, 0)
    tests = [
        gaps,
        (since_first >= 0) & (since_first < weights @ np.arange(len(weights))) & (cases.sum() > 0),
        prior_rate > _PRIOR_WEIGHT * rate,
        windows(orphans) > windows(counts) / 2,
        (shape < _CV**-2) & (high >= 1),
    ]
    flag = np.select(tests, list(FLAGS), "")
    columns = {
        "start": cases.index[1 : len(cases) - window + 1],
        "cases": np.where(windows(local.isna().to_numpy()) > 0, np.nan, windows(counts)),
        "mean": shape / rate,
        "sd": np.sqrt(shape) / rate,
        "q2.5": low,
        "median": median,
        "q97.5": high,
        "informed": flag == "",
        "flag": flag,
    }
    return pd.DataFrame(columns, index=cases.index[window:])


def _series(source: Any, role: str) -> pd.Series:
    if isinstance(source, list | tuple | np.ndarray):
        try:
            source = pd.Series(source, dtype=float)
        except (TypeError, ValueError):
            raise EpibayesError(f"The {role} must be one list of numbers.") from None
    if isinstance(source, pd.Series) and isinstance(source.index, pd.RangeIndex):
        source = source.rename(role).rename_axis("time").reset_index()
    table = read_table(source)
    if len(table.columns) != 1:
        raise EpibayesError(
            f"The {role} has the series {', '.join(map(str, table.columns[:20]))}. Choose one, "
            "with --column or read_table(columns=...)."
        )
    series = table.iloc[:, 0]
    if series.isna().all():
        raise EpibayesError(f"The {role} has no values. Check the column.")
    for when in series.index[series < 0]:
        raise EpibayesError(
            f"The {role} is {series[when]:g} at {plain(when)}, and cannot be negative. Correct "
            "the value, or leave it empty."
        )
    return series


def _local(cases: pd.Series, imported: pd.Series) -> pd.Series:
    if not imported.index.equals(cases.index):
        raise EpibayesError("The imported cases need the same rows as the incidence. Align them.")
    for when in cases.index[imported > cases]:
        raise EpibayesError(
            f"At {plain(when)} more cases are imported than there are. The incidence must include "
            "the imported cases."
        )
    return cases - imported


def _spacing(index: pd.Index) -> float:
    gaps = np.asarray(
        (index[1:] - index[:-1]) / (DAY if isinstance(index, pd.DatetimeIndex) else 1), dtype=float
    )
    if np.ptp(gaps) > 0.11 * gaps.mean():  # months pass
        raise EpibayesError(
            "The renewal equation needs evenly spaced rows. Add the absent rows as empty, or total "
            "the counts over equal intervals."
        )
    return float(gaps.mean())


def _positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number):
        raise EpibayesError(f"{name} must be a number above 0, not {value!r}.")
    if not 0 < value < np.inf:
        raise EpibayesError(f"{name} must be a number above 0, not {value}.")
    return float(value)


def _weights(given: Any, mean: Any, sd: Any, spacing: float, rows: int) -> np.ndarray:
    """The serial interval's probabilities, from lag 0."""
    if (given is None) == (mean is None) or (mean is None) != (sd is None):
        raise EpibayesError(
            "Give the serial interval in one way: as its mean and its sd, or as probabilities."
        )
    if given is None:
        if _positive("The serial interval's mean", mean) <= spacing:
            raise EpibayesError(
                f"A mean serial interval of {mean:g} is no longer than a row ({spacing:g}), so "
                "cases and those they infect fall in one row. Use finer data."
            )
        return _discretised(mean / spacing, _positive("Its sd", sd) / spacing, rows)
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


def _discretised(mean: float, sd: float, rows: int) -> np.ndarray:
    """One row plus a gamma delay, shared between the whole lags on either side of it.

    The weight of lag k is then the second difference of the delay's integrated distribution
    function, and the mean is kept.
    """
    shape, scale = ((mean - 1) / sd) ** 2, sd**2 / (mean - 1)
    last = min(scipy.stats.gamma.isf(1e-12, shape, scale=scale) + 3, 100 * rows)
    x = np.arange(-2, int(last) + 1)
    below, longer = (scipy.stats.gamma.cdf(x, a, scale=scale) for a in (shape, shape + 1))
    return np.maximum(np.diff(x * below - shape * scale * longer, 2), 0)
