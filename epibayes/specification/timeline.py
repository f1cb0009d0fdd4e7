"""The rows of a study: those of its data, and more at the same spacing before and after."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from epibayes.arrays import Moment
from epibayes.dynamics.clock import Clock, index_of, moment, plain, usual_interval
from epibayes.dynamics.grid import MAX_STEPS
from epibayes.errors import EpibayesError
from epibayes.tables.slips import year_hint

_MAX_DAYS = 100_000  # near the longest span that pandas can hold


class Timeline:
    """Rows from the start onward. Every shorter or longer run of a study shares its first rows."""

    def __init__(
        self, data: pd.Index | None, start: Moment | None, end: Moment | None, changes_at: str
    ) -> None:
        if data is None:
            if start is None or end is None:
                raise EpibayesError("A study without data needs a `start` and an `end`.")
            data = index_of([Clock(moment(start)).at(1)])
        self.spacing = _spacing(data)
        if start is None and self.spacing is not None:
            start = data[0] - self.spacing
        self.clock = Clock.of(data, start, changes_at)
        for date in (self.clock.start, None if end is None else moment(end)):
            hint = year_hint(date, data)
            if hint and abs(pd.Timestamp(date).toordinal() - data[0].toordinal()) > _MAX_DAYS:
                raise EpibayesError(
                    f"That is too far from the data: over {_MAX_DAYS:,} days.{hint}"
                )
        earlier = [] if self.spacing is None else self._walk(data[0], -1, 1e-9)
        self.spacing = usual_interval(data) if self.spacing is None else self.spacing
        self.padded = len(earlier)
        self._known = index_of([*reversed(earlier), *data])
        self.index = self.through(data[-1] if end is None else end)

    def check_reach(self, time: float, origin: Any = None) -> None:
        """Refuse a time that lies too many rows from `origin`, by default the last of the data."""
        origin = self._known[-1] if origin is None else origin
        step = abs(self.clock.time(origin + self.spacing) - self.clock.time(origin))
        if abs(time - self.clock.time(origin)) > MAX_STEPS * step or (
            self.clock.dated and abs(time) > _MAX_DAYS
        ):
            raise EpibayesError(
                f"{abs(time - self.clock.time(origin)):,.0f} days or units of time is too far from "
                f"the data: the limit is {MAX_STEPS:,} rows, or {_MAX_DAYS:,} days. Check the "
                "start, the end and the horizon, and their unit."
            )

    def _walk(self, origin: Any, direction: int, limit: float) -> list[Any]:
        """Rows beyond `origin`, as far as the time `limit`."""
        rows: list[Any] = []
        self.check_reach(limit, origin)
        while True:
            row = origin + direction * (len(rows) + 1) * self.spacing
            if direction * (self.clock.time(row) - limit) > 0:
                return rows
            rows.append(row)

    def through(self, last: Any) -> pd.Index:
        """The rows up to `last`, which may lie beyond the data."""
        limit = self.clock.time(last) + 1e-9
        index = self._known[self.clock.times(self._known) <= limit]
        if not len(index):
            raise EpibayesError(
                f"{plain(last)} is before the first row, {plain(self._known[0])}. Give a later end."
            )
        later = self._walk(self._known[-1], 1, limit)
        return index.append(index_of(later)) if later else index


def _spacing(index: pd.Index) -> Any:
    """The distance between rows if it is regular, as months are; otherwise None."""
    dated = isinstance(index, pd.DatetimeIndex)
    months = np.unique(np.diff(index.year * 12 + index.month)) if dated else np.zeros(0)
    if len(months) == 1 and months[0]:
        if index.is_month_end.all():
            return pd.offsets.MonthEnd(int(months[0]))
        if index.day.nunique() == 1:
            return pd.DateOffset(months=int(months[0]))
    gaps = pd.Series(index[1:] - index[:-1])
    usual = usual_interval(index)
    if not len(gaps) or (abs(gaps / usual - 1) < 1e-6).all():
        return usual
    frequency = pd.infer_freq(index) if dated else None
    return pd.tseries.frequencies.to_offset(frequency) if frequency else None
