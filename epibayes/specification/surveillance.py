"""From what happens in the model to what a table holds: delays, weekdays, intervals, truncation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import index_of, plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.errors import EpibayesError
from epibayes.specification.delays import Delay, convolve
from epibayes.specification.values import Values

if TYPE_CHECKING:
    from epibayes.simulation.runs import Run
    from epibayes.specification.declaration import Declaration
    from epibayes.specification.observations import Observation

SINCE_LAST = "since-last"
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEKDAY_PRIOR = "Dirichlet(a=[2, 2, 2, 2, 2, 2, 2], dims='weekday')"
_CLOSE = 1e-6


class Surveillance:
    """How one series is reported. Delays and weekdays act on bins of a day, whatever the rows."""

    def __init__(
        self,
        observation: Observation,
        mean: Expression,
        column: pd.Series,
        named: Callable[[str, Any], Expression],
    ) -> None:
        self.mean, self.column = mean, column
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

    def bin_width(self, study: Declaration) -> float | None:
        """One day or unit of time, or less if the rows are closer. None if it needs no bins."""
        if not self.expressions:
            return None
        gaps = np.diff(study.clock.times(self.column.index), prepend=0)
        return min(1.0, float(np.median(gaps[gaps > 0]))) if gaps.any() else 1.0

    def source(self, run: Run) -> Run:
        """The run that the mean is read from: the same draws, with a row for each bin."""
        clock, width = run.study.clock, self.bin_width(run.study)
        if width is None:
            return run
        times = clock.times(run.index)
        last = max(math.ceil(times[-1] / width - _CLOSE), 1)
        bins = width * np.arange(int(run.study.counts_flow(self.mean)), last + 1)
        if len(bins) == len(times) and np.allclose(bins, times, rtol=0, atol=_CLOSE * width):
            return run
        return _on_rows(run, index_of(map(clock.at, bins)))

    def expected(self, run: Run, complete: bool) -> Any:
        """The mean in each row: once all reports are in if `complete`, or else as the data are."""
        source = self.source(run)
        value = source.series(self.mean)
        if self.expressions:
            with np.errstate(all="ignore"):
                value = self._reported(value, source, complete)
        if source is not run:
            value = self._by_row(value, source, run)
        if self.interval is None:
            return value
        totals = _running_totals(value, run)
        return totals[1:] - totals[self._openings(run.study, run.index)]

    def _reported(self, value: Any, run: Run, complete: bool) -> Any:
        study, backend, bins = run.study, run.backend, len(run.index)
        width = self.bin_width(study) or 1.0
        if self.delay:
            # No events come before the start, and a level stays as it was at the start.
            before = 0 if study.counts_flow(self.mean) else value[0]
            shares = self.delay.shares(run.values, width, bins)
            value = before + convolve(value - before, shares, bins, backend)
        if self.weekday:
            weights = run.values.evaluate(self.weekday)
            if backend.shape(weights) not in ((7,), (None,)):
                raise EpibayesError(f"'{self.weekday}' must hold 7 weights, Monday to Sunday.")
            days = pd.DatetimeIndex(run.index).day_of_week.to_numpy()
            value = value * backend.pick(7 * weights / weights.sum(0), days)
        if self.truncation and not complete:
            times, last = study.clock.times(run.index), study.clock.time(self.column.index[-1])
            now = last if self.as_of is None else study.clock.time(self.as_of)
            ages = np.maximum(np.rint((now - times) / width), 0).astype(int)
            shares = self.truncation.shares(run.values, width, ages[0] + 1)
            known = backend.shape(shares)[0] or ages[0] + 1
            arrived = backend.pick(backend.xp.cumsum(shares, 0), np.minimum(ages, known - 1))
            later = backend.series(times > last + width / 2)
            value = value * (arrived + later * (1 - arrived))
        return value

    def _by_row(self, value: Any, source: Run, run: Run) -> Any:
        clock = run.study.clock
        bins, times = clock.times(source.index), clock.times(run.index)
        if not run.study.counts_flow(self.mean):
            return _interpolated(value, bins, times, run)
        totals = _running_totals(value, run)
        totals = _interpolated(totals, np.append(0, bins), np.append(0, times), run)
        return totals[1:] - totals[:-1]

    def due(self, study: Declaration, index: pd.Index) -> np.ndarray:
        """Which rows get a value. After the last one, the data's own rhythm goes on."""
        if self.interval is None:
            return np.ones(len(index), dtype=bool)
        rows: list[int] = np.flatnonzero(self.column.notna()).tolist()
        gaps = _rhythm(np.diff(rows)) or [self._rows_in_interval(study)]
        rows, count = rows or [gaps[0] - 1], 0
        while rows[-1] < len(index):
            rows.append(rows[-1] + gaps[count % len(gaps)])
            count += 1
        return np.isin(np.arange(len(index)), rows)

    def _rows_in_interval(self, study: Declaration) -> int:
        times = study.clock.times(self.column.index)
        if self.interval == SINCE_LAST or len(times) < 2:
            return 1
        return max(round(float(self.interval) / np.median(np.diff(times))), 1)

    def _openings(self, study: Declaration, index: pd.Index) -> np.ndarray:
        """For each row, the first of the rows that its total covers."""
        if self.interval != SINCE_LAST:
            times = study.clock.times(index)
            return np.asarray(np.searchsorted(times, times - float(self.interval) + _CLOSE))
        rows = np.flatnonzero(self.due(study, index))
        known = np.diff(np.flatnonzero(self.column.notna()))
        usual = int(np.bincount(known).argmax()) if len(known) else 1
        first = max(rows[0] + 1 - usual, 0) if len(rows) else 0
        every = np.arange(len(index))
        return np.minimum(np.append(first, rows + 1)[np.searchsorted(rows, every)], every)

    def validate(self, study: Declaration) -> None:
        """Refuse settings that do not fit the study."""
        clock, definitions = study.clock, study.definitions
        for key in ("interval", "truncation"):
            if getattr(self, key) is not None and not study.counts_flow(self.mean):
                raise EpibayesError(
                    f'{key} is for counts of events, and "{self.mean}" is a level. Observe a flow, '
                    f"or remove {key}."
                )
        if self.weekday and not clock.dated:
            raise EpibayesError("weekday needs dates, and the times are numbers. Date the rows.")
        for name in (name for expression in self.expressions for name in expression.names):
            if name not in definitions or definitions.varies(name):
                raise EpibayesError(
                    f"a delay, truncation or weekday uses '{name.lstrip('_')}', which changes in "
                    "time. Use numbers, priors and parameters that do not."
                )
        self._check_fixed_values(study)
        if self.as_of is not None and clock.time(self.as_of) < clock.time(self.column.index[-1]):
            raise EpibayesError(
                f"as_of, {self.as_of}, is before the last row, {plain(self.column.index[-1])}. "
                "Give the date on which the data were taken."
            )
        width = self.bin_width(study)
        if width and study.steps is not None and study.steps * width < 1 - _CLOSE:
            raise EpibayesError(
                f"delays and weekdays need a step every {width:g} units of time. Raise steps to "
                f"{1 / width:g}, or leave it out."
            )
        if self.interval not in (None, SINCE_LAST):
            times = clock.times(self.column.index)
            for opening in times - float(self.interval):
                nearby = times[max(np.searchsorted(times, opening - _CLOSE), 0)]
                if opening > _CLOSE and abs(nearby - opening) > _CLOSE:
                    raise EpibayesError(
                        f"an interval of {self.interval:g} would open at "
                        f"{plain(clock.at(opening))}, between two rows. Give a whole number of "
                        f'rows\' time, or "{SINCE_LAST}".'
                    )

    def _check_fixed_values(self, study: Declaration) -> None:
        values = Values(study.definitions, {}, study.clock)
        for expression in (value for delay in self.delays for value in delay.must_be_positive()):
            if not any(map(study.definitions.is_random, expression.names)):
                value = values.evaluate(expression)
                if NUMPY.shape(value) or not value.item() > 0:
                    raise EpibayesError(
                        f'"{expression}", in a delay or truncation, must be one number above zero.'
                    )


def _on_rows(run: Run, index: pd.Index) -> Run:
    return dataclasses.replace(run, index=index, before=run.before and _on_rows(run.before, index))


def _running_totals(value: Any, run: Run) -> Any:
    """Zero, then the total up to each row."""
    xp = run.backend.xp
    return xp.concatenate([xp.zeros_like(value[:1]), xp.cumsum(value, 0)])


def _interpolated(value: Any, known: np.ndarray, wanted: np.ndarray, run: Run) -> Any:
    position = np.interp(wanted, known, np.arange(len(known)))
    if np.allclose(position, np.rint(position), rtol=0, atol=_CLOSE):
        return value[np.rint(position).astype(int)]
    left = np.minimum(position.astype(int), len(known) - 2)
    return value[left] + run.backend.series(position - left) * (value[left + 1] - value[left])


def _rhythm(gaps: np.ndarray) -> list[int]:
    """The gaps that the latest ones repeat, such as 1, 1, 1, 1, 3 for working days."""
    recent = gaps[-14:]
    for period in range(1, min(len(recent) // 2, 7) + 1):
        if (recent[period:] == recent[:-period]).all():
            return list(recent[-period:])
    return [int(np.bincount(recent).argmax())] if len(recent) else []
