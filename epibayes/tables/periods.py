"""Days, or the cases of a line list, gathered into weeks, months or other longer periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epibayes.tables.days import month_of, month_start
from epibayes.tables.options import WEEKDAYS, Options
from epibayes.tables.steps import Step

_FIRST_MONDAY = 4  # 5 January 1970


def week_origin(options: Options) -> int:
    """The number of a day on which a week ends."""
    day = options.week_ends or ("saturday" if options.time_format == "mmwr" else "sunday")
    return (_FIRST_MONDAY + WEEKDAYS.index(day)) % 7


def period_ends(times: np.ndarray, step: Step, origin: float) -> np.ndarray:
    """The end of the period in which each time falls. One period ends at `origin`."""
    if step.monthly:
        return month_start((month_of(times) // step.size + 1) * step.size) - 1
    with np.errstate(over="ignore"):
        periods = np.clip((times - origin) / step.size, -1e18, 1e18)
    return origin + np.ceil(periods - 1e-9) * step.size


@dataclass(frozen=True)
class Periods:
    """The longer periods that the intervals of a regular grid make up."""

    ends: np.ndarray
    #: The period of each interval of the grid.
    member: np.ndarray
    #: Whether the grid reaches the start of each period, and its end.
    opened: np.ndarray
    closed: np.ndarray
    noun: str

    @classmethod
    def of(cls, ends: np.ndarray, fine: Step, coarse: Step, origin: float, dated: bool) -> Periods:
        """Gather a grid with the step `fine` into periods of the step `coarse`."""
        periods, member = np.unique(period_ends(ends, coarse, origin), return_inverse=True)
        reach = fine.size * (31 if fine.monthly else 1)
        before, after = period_ends(ends[[0, -1]] + [-reach, reach], coarse, origin)
        opened, closed = np.ones((2, len(periods)), dtype=bool)
        opened[0], closed[-1] = before < periods[0], after > periods[-1]
        return cls(periods, member, opened, closed, coarse.noun(dated))

    def gather(self, values: np.ndarray, how: str) -> np.ndarray:
        """The sum, mean or last value in each period; NaN where the period is incomplete."""
        sizes = np.bincount(self.member)
        if how == "last":
            return np.where(self.closed, values[np.cumsum(sizes) - 1], np.nan)
        total = np.bincount(self.member, values) / (sizes if how == "mean" else 1)
        return np.where(self.opened & self.closed, total, np.nan)
