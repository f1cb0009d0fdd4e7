"""Dates, and their place on a model's time axis."""

from __future__ import annotations

import datetime
import functools
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError, nearest
from epibayes.tables.slips import year_hint

DAY = pd.Timedelta(days=1)


def moment(value: Any) -> pd.Timestamp | float:
    """A date or a plain time, from an ISO string, a date object or a number."""
    try:
        if isinstance(value, str) and re.match(r"\s*\d{4}-\d\d?-\d\d?", value):
            return pd.Timestamp(value).tz_localize(None)
        if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
            return pd.Timestamp(value).tz_localize(None)
        if isinstance(value, numbers.Real | str) and np.isfinite(float(value)):
            return float(value)
    except ValueError:
        pass
    raise EpibayesError(
        f"{value!r} is not a date or a time. Write a date as 2022-03-28, or give a plain number."
    )


def plain(value: Any) -> str | float:
    """A moment as it is stored and printed: an ISO date, or a number."""
    when = moment(value)
    if isinstance(when, float):
        return int(when) if when.is_integer() else when
    return when.isoformat().removesuffix("T00:00:00")


def index_of(times: Iterable[Any]) -> pd.Index:
    """Rising dates or plain times, as an index named "date" or "time"."""
    if isinstance(times, str) or not isinstance(times, Iterable):
        raise EpibayesError(f"The times must be a list or an index, not {times!r}.")
    moments = [moment(time) for time in times]
    dated = {isinstance(when, pd.Timestamp) for when in moments}
    if len(dated) != 1:
        raise EpibayesError("Give at least one time, and either dates or numbers, not both.")
    index = pd.Index(moments, name="date" if dated.pop() else "time")
    backward = np.flatnonzero(index[1:] <= index[:-1])
    if len(backward):
        raise EpibayesError(
            f"The times must rise, but {plain(index[backward[0] + 1])} follows "
            f"{plain(index[backward[0]])}. Sort them and remove repeats."
        )
    return index


def usual_interval(index: pd.Index) -> Any:
    """The most common distance between neighbouring times; one day or unit for a single time."""
    if len(index) == 1:
        return DAY if isinstance(index, pd.DatetimeIndex) else 1.0
    return pd.Series(index[1:] - index[:-1]).mode().iloc[0]


@dataclass(frozen=True)
class Clock:
    """Time since `start`, in days if `start` is a date.

    A date stands for the end of that day, when its row of data is taken. A change dated 28 March
    therefore first shows in the row for 29 March, unless `changes_at` is "start": then it acts
    from the beginning of 28 March.
    """

    start: pd.Timestamp | float
    changes_at: str = "end"

    def __post_init__(self) -> None:
        if self.changes_at not in ("end", "start"):
            raise EpibayesError(
                f"changes_at cannot be '{self.changes_at}'. "
                + nearest(self.changes_at, ["end", "start"])
            )

    @classmethod
    def of(cls, index: pd.Index, start: Any = None, changes_at: str = "end") -> Clock:
        """The clock for rows at `index`. It starts one interval before the first, by default."""
        clock = cls(
            index[0] - usual_interval(index) if start is None else moment(start), changes_at
        )
        if clock.time(index[0]) < 0:
            raise EpibayesError(
                f"The first time, {plain(index[0])}, is before the start, {plain(clock.start)}."
                f"{year_hint(clock.start, index)} Move the start back, or drop the earlier rows."
            )
        return clock

    @property
    def dated(self) -> bool:
        """Whether the axis is in dates."""
        return isinstance(self.start, pd.Timestamp)

    def time(self, when: Any) -> float:
        """The time at which the row for `when` is taken."""
        return _time(self, when) if isinstance(when, str) else self._time(when)

    def _time(self, when: Any) -> float:
        when = moment(when)
        if isinstance(when, pd.Timestamp) != self.dated:
            wanted = "a date such as " if self.dated else "a number such as "
            raise EpibayesError(
                f"{plain(when)} does not fit this model's time axis. Give {wanted}"
                f"{plain(self.start)}."
            )
        return float((when - self.start) / (DAY if self.dated else 1))

    def times(self, index: pd.Index) -> np.ndarray:
        """The times of all rows of `index`."""
        self.time(index[0])
        return np.asarray((index - self.start) / (DAY if self.dated else 1), dtype=float)

    def change_time(self, when: Any) -> float:
        """The time at which a change dated `when` takes effect."""
        return self.time(when) - (self.changes_at == "start")

    def at(self, time: float) -> pd.Timestamp | float:
        """The date, or the plain time, that lies `time` after the start."""
        return self.start + (time * DAY if self.dated else time)


_time = functools.lru_cache(maxsize=4096)(Clock._time)  # schedules ask for their dates in every run
