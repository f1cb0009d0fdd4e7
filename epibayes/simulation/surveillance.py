"""From what happens in a run to what a table holds: delays, weekdays, intervals, truncation."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from epibayes.arrays import Array
from epibayes.dynamics.clock import index_of
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.errors import EpibayesError
from epibayes.simulation import within_rows
from epibayes.simulation.runs import Run
from epibayes.simulation.within_rows import by_parts, in_each_row, on_rows, running_totals
from epibayes.specification.delays import convolve
from epibayes.specification.surveillance import CLOSE, Surveillance


def source(reports: Surveillance, run: Run) -> Run:
    """The run that the mean is read from: the same draws, with a row for each bin."""
    clock, width = run.study.clock, reports.bin_width
    if width is None:
        return run
    times = clock.times(run.index)
    last = max(math.ceil(times[-1] / width - CLOSE), 1)
    bins = width * np.arange(int(reports.counts_events), last + 1)
    if len(bins) == len(times) and np.allclose(bins, times, rtol=0, atol=CLOSE * width):
        return run
    return on_rows(run, index_of(map(clock.at, bins)))


def solved(reports: Surveillance, run: Run) -> Array:
    """Whether the solve that the mean is read from succeeded."""
    return within_rows.source(reports.mean, source(reports, run)).ok


def expected(reports: Surveillance, run: Run, complete: bool) -> Array:
    """The mean in each row: once all reports are in if `complete`, or else as the data are."""
    if reports.share and reports.counts_events and (reports.binned or reports.interval):
        return by_parts(reports.mean, run, lambda part: _counted(reports, part, run, complete))
    value = _counted(reports, reports.mean, run, complete)
    return value if complete or not reports.backfill else value * _so_far(reports, run)


def _so_far(reports: Surveillance, run: Run) -> Array:
    """The factor by which each row differs from its final value. The newest has the first."""
    backend, factors = run.backend, run.values.evaluate(reports.backfill)
    if not backend.shape(factors):
        factors = factors[None]
    count = backend.shape(factors)[0]
    if count is None or len(backend.shape(factors)) > 1:
        raise EpibayesError(f"'{reports.backfill}' must be a list of factors of a known length.")
    newest = np.flatnonzero(reports.column.notna())[::-1][:count]
    ages = np.full(max(len(run.index), len(reports.column)), count)
    ages[newest] = np.arange(len(newest))
    with_one = backend.xp.concatenate([factors, backend.xp.ones_like(factors[:1])])
    return backend.pick(with_one, ages[: len(run.index)])


def _counted(reports: Surveillance, mean: Expression, run: Run, complete: bool) -> Array:
    binned = source(reports, run)
    value = in_each_row(mean, binned)
    if reports.binned:
        with np.errstate(all="ignore"):
            value = _reported(reports, value, binned, complete)
    if binned is not run:
        value = _by_row(reports, value, binned, run)
    if reports.interval is None:
        return value
    totals = running_totals(value, run)
    return totals[1:] - totals[reports.openings(run.index)]


def _reported(reports: Surveillance, value: Array, run: Run, complete: bool) -> Array:
    study, backend, bins = run.study, run.backend, len(run.index)
    width = reports.bin_width or 1.0
    if reports.delay:
        # No events come before the start, and a level stays as it was at the start.
        before = 0 if reports.counts_events else value[0]
        shares = reports.delay.shares(run.values, width, bins)
        value = before + convolve(value - before, shares, bins, backend)
    if reports.weekday:
        weights = run.values.evaluate(reports.weekday)
        if backend.shape(weights) not in ((7,), (None,)):
            raise EpibayesError(f"'{reports.weekday}' must hold 7 weights, Monday to Sunday.")
        days = pd.DatetimeIndex(run.index).day_of_week.to_numpy()
        value = value * backend.pick(7 * weights / weights.sum(0), days)
    if reports.truncation and not complete:
        times, last = study.clock.times(run.index), study.clock.time(reports.column.index[-1])
        now = last if reports.as_of is None else study.clock.time(reports.as_of)
        ages = np.maximum(np.rint((now - times) / width), 0).astype(int)
        shares = reports.truncation.shares(run.values, width, ages[0] + 1)
        known = backend.shape(shares)[0] or ages[0] + 1
        arrived = backend.pick(backend.xp.cumsum(shares, 0), np.minimum(ages, known - 1))
        later = backend.series(times > last + width / 2)
        value = value * (arrived + later * (1 - arrived))
    return value


def _by_row(reports: Surveillance, value: Array, source: Run, run: Run) -> Array:
    clock = run.study.clock
    bins, times = clock.times(source.index), clock.times(run.index)
    if not reports.counts_events:
        return _interpolated(value, bins, times, run)
    totals = running_totals(value, run)
    totals = _interpolated(totals, np.append(0, bins), np.append(0, times), run)
    return totals[1:] - totals[:-1]


def _interpolated(value: Array, known: np.ndarray, wanted: np.ndarray, run: Run) -> Array:
    position = np.interp(wanted, known, np.arange(len(known)))
    if np.allclose(position, np.rint(position), rtol=0, atol=CLOSE):
        return value[np.rint(position).astype(int)]
    left = np.minimum(position.astype(int), len(known) - 2)
    return value[left] + run.backend.series(position - left) * (value[left + 1] - value[left])
