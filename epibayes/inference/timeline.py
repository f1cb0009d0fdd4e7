"""The rows of a study: those of its data, and more at the same spacing before and after."""

from __future__ import annotations

from typing import Any

import pandas as pd

from epibayes.dynamics.clock import Clock, index_of, moment, plain, usual_interval
from epibayes.dynamics.grid import MAX_STEPS
from epibayes.errors import EpibayesError


class Timeline:
    """Rows from the start onward. Every shorter or longer run of a study shares its first rows."""

    def __init__(self, data: pd.Index | None, start: Any, end: Any, changes_at: str) -> None:
        if data is None:
            if start is None or end is None:
                raise EpibayesError("A study without data needs a `start` and an `end`.")
            data = index_of([Clock(moment(start)).at(1)])
        self.clock = Clock.of(data, start, changes_at)
        self.spacing = _spacing(data)
        earlier = [] if self.spacing is None else self._walk(data[0], -1, 1e-9)
        self.spacing = usual_interval(data) if self.spacing is None else self.spacing
        self.padded = len(earlier)
        self._known = index_of([*reversed(earlier), *data])
        self.index = self.through(data[-1] if end is None else end)

    def _walk(self, origin: Any, direction: int, limit: float) -> list[Any]:
        """Rows beyond `origin`, as far as the time `limit`."""
        rows: list[Any] = []
        step = abs(self.clock.time(origin + self.spacing) - self.clock.time(origin))
        if abs(limit - self.clock.time(origin)) > MAX_STEPS * step:
            raise EpibayesError(
                f"{plain(self.clock.at(limit))} is more than {MAX_STEPS:,} rows from the data. "
                "Check the start and the end, and their unit."
            )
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
    gaps = pd.Series(index[1:] - index[:-1])
    usual = usual_interval(index)
    if not len(gaps) or (abs(gaps / usual - 1) < 1e-6).all():
        return usual
    if isinstance(index, pd.DatetimeIndex) and (frequency := pd.infer_freq(index)):
        return pd.tseries.frequencies.to_offset(frequency)
    return None
