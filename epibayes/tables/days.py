"""The calendar, with dates as numbers of days since 1970."""

from __future__ import annotations

import calendar
import datetime as dt
import math

import numpy as np

_EPOCH = dt.date(1970, 1, 1).toordinal()


def day_number(date: dt.date) -> int:
    """Days since 1970, by the calendar where the date was recorded."""
    return date.toordinal() - _EPOCH


def iso(day: float) -> str:
    """A day number as an ISO date."""
    return str(np.datetime64(int(day), "D"))


def day_of(year: int, month: int, day: int) -> float:
    """A date's day number, or NaN if there is no such date."""
    try:
        return day_number(dt.date(year, month, day))
    except (ValueError, OverflowError):
        return math.nan


def month_end(year: int, month: int) -> float:
    """The last day of a month."""
    return (
        day_of(year, month, calendar.monthrange(year, month)[1]) if 1 <= month <= 12 else math.nan
    )


def week_end(year: int, week: int, mmwr: bool) -> float:
    """The last day of a week. Week 1 holds 4 January, and starts on Monday (MMWR: Sunday)."""

    def start(year: int) -> float:
        fourth = day_of(year, 1, 4)
        return fourth - (fourth + (4 if mmwr else 3)) % 7

    end = start(year) + 7 * week - 1
    return end if week >= 1 and end < start(year + 1) else math.nan


def today() -> int:
    """The day number of today."""
    return day_number(dt.date.today())


def month_of(days: np.ndarray) -> np.ndarray:
    """The months of some days, counted from January 1970."""
    return days.astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(float)


def month_start(months: np.ndarray) -> np.ndarray:
    """The first days of some months."""
    return months.astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(float)


def ends_month(days: np.ndarray) -> np.ndarray:
    """Which days are the last of their months."""
    return month_of(days) != month_of(days + 1)
