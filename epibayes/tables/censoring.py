"""Values known only to lie between limits, such as "<5", and how a table carries them.

A censored value is NaN in its column. Its closed limits stand in ``attrs["censored"]`` as
``{series: {time: [low, high]}}``, with None for no limit. They are plain JSON, and keyed by time
so that they survive a selection of rows.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd


def bounds(table: pd.DataFrame | pd.Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The limits of the censored values of one series.

    Parameters
    ----------
    table
        A result of `read_table`, or some of its rows.
    name
        The series.

    Returns
    -------
    low, high : ndarray
        One entry a row: NaN where the value is not censored, and infinite where it has no limit.
    """
    limits = np.full((2, len(table)), np.nan)
    if known := table.attrs.get("censored", {}).get(name):
        values = table[name] if isinstance(table, pd.DataFrame) else table
        for row, (key, hidden) in enumerate(zip(_keys(table.index), values.isna(), strict=True)):
            if hidden and key in known:
                low, high = known[key]
                limits[:, row] = -np.inf if low is None else low, np.inf if high is None else high
    return limits[0], limits[1]


def with_bounds(table: pd.DataFrame, name: str, low: np.ndarray, high: np.ndarray) -> pd.DataFrame:
    """A copy of a table in which some values of one series are censored.

    Parameters
    ----------
    table
        A table indexed by date or time.
    name
        The series.
    low, high
        The limits, as `bounds` gives them.

    Returns
    -------
    DataFrame
        The table with those limits, and NaN in place of the values that they stand for.
    """
    result = table.copy()
    result[name] = result[name].where(np.isnan(low))
    censored = {**table.attrs.get("censored", {}), name: record(table.index, low, high)}
    result.attrs.pop("censored", None)
    if any(censored.values()):
        result.attrs["censored"] = {key: limits for key, limits in censored.items() if limits}
    return result


def record(index: pd.Index, low: np.ndarray, high: np.ndarray) -> dict[str, list[float | None]]:
    """The entry of ``attrs["censored"]`` for one series."""
    rows = np.flatnonzero(~np.isnan(low))
    return {
        key: [float(limit) if math.isfinite(limit) else None for limit in (low[row], high[row])]
        for key, row in zip(_keys(index[rows]), rows, strict=True)
    }


def written(low: float, high: float, count: bool) -> str:
    """Limits as a cell from which `read_table` gets them back."""
    if high == math.inf:
        return f">={low:.15g}"
    if count and low == 0:
        return f"<{high + 1:.15g}"
    return f"<={high:.15g}" if low == -math.inf else f"{low:.15g} to {high:.15g}"


def _keys(index: pd.Index) -> list[str]:
    if isinstance(index, pd.DatetimeIndex):
        return list(index.strftime("%Y-%m-%d"))
    return [f"{time:.13g}" if isinstance(time, int | float) else str(time) for time in index]
