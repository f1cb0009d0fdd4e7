"""The instantaneous reproduction number, from incidence alone (Cori et al., 2013)."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.stats

from epibayes.analysis.infectiousness import Sources, lag_weights, positive
from epibayes.arrays import Floats, Moment
from epibayes.dynamics.clock import DAY, plain
from epibayes.errors import EpibayesError
from epibayes.tables import read_table
from epibayes.tables.read import Source

# Why an estimate is not informed by the data, in the order in which they are tested.
FLAGS = {
    "missing data": "much of the window, or of the cases that feed it, is missing",
    "incomplete": "the line list ends part of the way through the window's last row",
    "too early": "less than one mean serial interval has passed since the first case",
    "unseen past": "cases from before the first row would still be infecting others",
    "no recent cases": "almost nobody was infectious, so the estimate is the prior's",
    "unexplained cases": "most cases have no earlier case that could have infected them",
    "few cases": "the sd is over 30% of the mean, and growth is not ruled out",
}
_CV = 0.3
_PRIOR_WEIGHT = 0.1
_FILLED = 0.25  # the share of a window's infectiousness that may come from filled gaps
_UNSEEN = 0.05  # the same, from before the first row

Counts: TypeAlias = "Source | Sequence[float] | Floats"


def estimate_rt(
    incidence: Counts,
    serial_interval: Sequence[float] | Floats | pd.Series | None = None,
    *,
    mean: float | None = None,
    sd: float | None = None,
    window: int = 7,
    imported: Counts | None = None,
    prior_mean: float = 5.0,
    prior_sd: float = 5.0,
    since: Moment | None = None,
) -> pd.DataFrame:
    """Estimate the reproduction number over time from counts of new cases.

    Cases follow the renewal equation. Rt is constant within each sliding window and has a gamma
    prior, so its posterior is exact and nothing is sampled.

    Parameters
    ----------
    incidence : Series, list, DataFrame or path
        New cases in evenly spaced rows. A table or file must hold one series. NaN is missing.
    serial_interval : list of float, optional
        The probability of each lag in rows, from lag 0, which must have none.
    mean, sd : float, optional
        In place of that, the serial interval's moments, in days (or the unit of the index).
    window : int, default 7
        The rows in each window.
    imported : Series, list, DataFrame or path, optional
        Those of the cases that were infected elsewhere. They infect others, but do not count as
        local transmission.
    prior_mean, prior_sd : float, default 5
        The moments of the gamma prior on Rt.
    since : date or number, optional
        Report only the windows that end at this time or later. Earlier rows still count as sources
        of infection, so this is better than cutting the series.

    Returns
    -------
    pandas.DataFrame
        One row for each window, dated by its last row. It has the window's "start" and "cases",
        and the posterior's "mean", "sd", "q2.5", "median" and "q97.5". Where "informed" is false,
        "flag" says why.

    Raises
    ------
    EpibayesError
        If the rows are uneven or too few, a count is negative, or the serial interval is not a
        distribution over lags of at least one row.

    See Also
    --------
    Fit.evaluate : With "R_effective", a fitted model's own number.

    Notes
    -----
    A missing row is left out of its windows, and is interpolated as a source of later cases. A
    series that opens with five or more cases a row is extended backwards at its early growth rate.

    Examples
    --------
    Cases that double in each generation:

    >>> from epibayes import estimate_rt
    >>> rt = estimate_rt([100, 200, 400, 800], [0, 1], window=2)
    >>> rt["median"].round(1).tolist()
    [2.0, 2.0]

    A steady epidemic that began before the first row:

    >>> rt = estimate_rt([100] * 30, mean=5.7, sd=4.1)
    >>> rt[["median", "flag"]].round(1).iloc[[0, -1]].to_numpy().tolist()
    [[1.0, 'unseen past'], [1.0, '']]
    """
    cases = _series(incidence, "incidence", since)
    local = cases if imported is None else _local(cases, _series(imported, "imported", since))
    known = cases.first_valid_index()
    cases, local = cases.loc[known:], local.loc[known:]
    if isinstance(window, bool) or not isinstance(window, numbers.Integral) or window < 1:
        raise EpibayesError(f"window must be a whole number of rows, such as 7, not {window!r}.")
    if len(cases) <= window:
        raise EpibayesError(
            f"A window of {window} needs {window + 1} rows, but there are {len(cases)}. "
            "Shorten the window, or give more data."
        )
    weights = lag_weights(serial_interval, mean, sd, _spacing(cases.index), len(cases))
    prior_rate = positive("prior_mean", prior_mean) / positive("prior_sd", prior_sd) ** 2
    partial = getattr(incidence, "attrs", {}).get("partial", {})
    covered = np.array([partial.get(str(plain(time)), 1.0) for time in cases.index])
    exposure = np.where(local.isna(), 0, covered)

    def windows(values: np.ndarray) -> np.ndarray:
        """Totals over each window. The first row is in none, as nothing came before it."""
        return np.convolve(values[1:], np.ones(window), "valid")

    counts = local.fillna(0).to_numpy()
    sources = Sources.of(cases.to_numpy(), covered[0], weights)
    infectious, total = sources.total * exposure, windows(sources.total * exposure)
    empty = windows(exposure) == 0
    shape = np.where(empty, np.nan, prior_mean * prior_rate + windows(counts))
    rate = prior_rate + total
    low, median, high = scipy.stats.gamma.ppf([[0.025], [0.5], [0.975]], shape, scale=1 / rate)
    since_first = np.arange(window, len(cases)) - np.argmax(cases.to_numpy() > 0)
    early = (since_first >= 0) & (since_first < weights @ np.arange(len(weights)))
    # Even an Rt of 100 would give such a row under a tenth of its cases.
    orphans = np.where(counts > 1000 * infectious, counts, 0)
    tests = [
        (windows(exposure == 0) > window / 2)
        | (windows(sources.gaps * exposure) > _FILLED * total),
        covered[window:] < 1,
        early & (cases.sum() > 0),
        windows(sources.past * exposure) > _UNSEEN * total,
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
    table = pd.DataFrame(columns, index=cases.index[window:])
    return table if since is None else table.loc[_first_row(cases, since) :]


def _first_row(series: pd.Series, since: Moment) -> Moment:
    return read_table(series.to_frame("x").assign(x=1.0), since=since).index[0]


def _series(source: Counts, role: str, since: Moment | None) -> pd.Series:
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
    if since is not None:  # a correction before the rows asked for is no reason to refuse them
        series = series.mask((series < 0) & (series.index < _first_row(series, since)))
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
