"""How a series is reported: its delays, weekdays, intervals and truncation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.errors import EpibayesError
from epibayes.specification.delays import Delay
from epibayes.specification.observations import SINCE_LAST, Observation
from epibayes.specification.parameters import Parameters
from epibayes.specification.values import Values

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEKDAY_PRIOR = "Dirichlet(a=[2, 2, 2, 2, 2, 2, 2], dims='weekday')"
CLOSE = 1e-6


class Surveillance:
    """How one series is reported. Delays and weekdays act on bins of a day, whatever the rows."""

    def __init__(
        self,
        observation: Observation,
        mean: Expression,
        column: pd.Series,
        named: Callable[[str, Any], Expression],
        clock: Clock,
        counts_events: bool,
    ) -> None:
        self.mean, self.column, self.clock, self.counts_events = mean, column, clock, counts_events
        self.interval: Any = observation.interval
        self.as_of = observation.as_of
        self.delay, self.truncation = (
            None if (value := getattr(observation, key)) is None else Delay.read(key, value, named)
            for key in ("delay", "truncation")
        )
        weekday = _WEEKDAY_PRIOR if observation.weekday is True else observation.weekday
        self.weekday = None if weekday is False else named("weekday", weekday)
        self.delays = [delay for delay in (self.delay, self.truncation) if delay]
        self.expressions = [value for delay in self.delays for value in delay.arguments.values()]
        self.expressions += [self.weekday] if self.weekday else []
        self.binned = bool(self.expressions)
        given = observation.backfill
        self.backfill = None if given is None else named("backfill", given)
        self.expressions += [self.backfill] if self.backfill else []
        # A share is not added up over days: the flows in it are, each by itself.
        self.share = observation.family.share

    @property
    def bin_width(self) -> float | None:
        """One day or unit of time, or less if the rows are closer. None if it needs no bins."""
        if not self.binned:
            return None
        gaps = np.diff(self.clock.times(self.column.index), prepend=0)
        return min(1.0, float(np.median(gaps[gaps > 0]))) if gaps.any() else 1.0

    def due(self, index: pd.Index) -> np.ndarray:
        """Which rows get a value. After the last one, the data's own rhythm goes on."""
        if self.interval is None:
            return np.ones(len(index), dtype=bool)
        rows: list[int] = np.flatnonzero(self.column.notna()).tolist()
        gaps = _rhythm(np.diff(rows)) or [self._rows_in_interval()]
        rows, count = rows or [gaps[0] - 1], 0
        while rows[-1] < len(index):
            rows.append(rows[-1] + gaps[count % len(gaps)])
            count += 1
        return np.isin(np.arange(len(index)), rows)

    def _rows_in_interval(self) -> int:
        times = self.clock.times(self.column.index)
        if self.interval == SINCE_LAST or len(times) < 2:
            return 1
        return max(round(float(self.interval) / np.median(np.diff(times))), 1)

    def openings(self, index: pd.Index) -> np.ndarray:
        """For each row, the first of the rows that its total covers."""
        if self.interval != SINCE_LAST:
            times = self.clock.times(index)
            return np.asarray(np.searchsorted(times, times - float(self.interval) + CLOSE))
        rows = np.flatnonzero(self.due(index))
        known = np.diff(np.flatnonzero(self.column.notna()))
        usual = int(np.bincount(known).argmax()) if len(known) else 1
        first = max(rows[0] + 1 - usual, 0) if len(rows) else 0
        every = np.arange(len(index))
        return np.minimum(np.append(first, rows + 1)[np.searchsorted(rows, every)], every)

    def validate(self, definitions: Parameters, steps: float | None) -> None:
        """Refuse settings that do not fit the study."""
        clock = self.clock
        for key in ("interval", "truncation"):
            if getattr(self, key) is not None and not self.counts_events:
                raise EpibayesError(
                    f'{key} is for counts of events, and "{self.mean}" is a level. Observe a flow, '
                    f"or remove {key}."
                )
        if self.weekday and not clock.dated:
            raise EpibayesError("weekday needs dates, and the times are numbers. Date the rows.")
        for name in (name for expression in self.expressions for name in expression.names):
            if name not in definitions or definitions.varies(name):
                raise EpibayesError(
                    f"a delay, truncation, backfill or weekday uses '{name.lstrip('_')}', which "
                    "changes in time. Use numbers, priors and parameters that do not."
                )
        self._check_fixed_values(definitions)
        if self.backfill and not any(map(definitions.is_random, self.backfill.names)):
            factors = Values(definitions, {}, clock).evaluate(self.backfill)
            if factors.ndim > 3 or not (factors > 0).all():
                raise EpibayesError("backfill must be a list of factors above zero, newest first.")
        if self.as_of is not None and clock.time(self.as_of) < clock.time(self.column.index[-1]):
            raise EpibayesError(
                f"as_of, {self.as_of}, is before the last row, {plain(self.column.index[-1])}. "
                "Give the date on which the data were taken."
            )
        width = self.bin_width
        if width and steps is not None and steps * width < 1 - CLOSE:
            raise EpibayesError(
                f"delays and weekdays need a step every {width:g} units of time. Raise steps to "
                f"{1 / width:g}, or leave it out."
            )
        if self.interval not in (None, SINCE_LAST):
            times = clock.times(self.column.index)
            for opening in times - float(self.interval):
                nearby = times[max(np.searchsorted(times, opening - CLOSE), 0)]
                if opening > CLOSE and abs(nearby - opening) > CLOSE:
                    raise EpibayesError(
                        f"an interval of {self.interval:g} would open at "
                        f"{plain(clock.at(opening))}, between two rows. Give a whole number of "
                        f'rows\' time, or "{SINCE_LAST}".'
                    )

    def _check_fixed_values(self, definitions: Parameters) -> None:
        values = Values(definitions, {}, self.clock)
        for expression in (value for delay in self.delays for value in delay.must_be_positive()):
            if not any(map(definitions.is_random, expression.names)):
                value = values.evaluate(expression)
                if NUMPY.shape(value) or not value.item() > 0:
                    raise EpibayesError(
                        f'"{expression}", in a delay or truncation, must be one number above zero.'
                    )


def _rhythm(gaps: np.ndarray) -> list[int]:
    """The gaps that the latest ones repeat, such as 1, 1, 1, 1, 3 for working days."""
    recent = gaps[-14:]
    for period in range(1, min(len(recent) // 2, 7) + 1):
        if (recent[period:] == recent[:-period]).all():
            return list(recent[-period:])
    return [int(np.bincount(recent).argmax())] if len(recent) else []
