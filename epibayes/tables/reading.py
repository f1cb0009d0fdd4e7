"""A table whose layout and times are settled, from which its series are built."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError, nearest
from epibayes.tables.cells import name_key, quoted
from epibayes.tables.layouts import Records, lay_out
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options, say
from epibayes.tables.series import Series, SeriesBuilder
from epibayes.tables.spacing import make_grid
from epibayes.tables.table import Table
from epibayes.tables.times import Times, bound
from epibayes.tables.versions import read_as_of, reported
from epibayes.tables.words import names_delay


class Reading:
    """One reading of a table. `measured` names series that are known not to be counts."""

    def __init__(
        self, table: Table, options: Options, notes: list[str], measured: Collection[str] = ()
    ) -> None:
        self.options, self.notes = options, notes
        self.layout = layout = lay_out(table, options, notes)
        self.versions = read_as_of(layout, options, notes) if options.as_of else None
        self.grid = make_grid(
            layout.times, layout.table.rows if layout.long else None, options, notes
        )
        check_size(len(self.grid.ends) * len(layout.series), "cells", "The result")
        self.wanted = self._wanted()
        self._running, self._counts = self._chosen("cumulative"), self._chosen("counts")
        self._measured = set(map(name_key, measured))
        self._builder = SeriesBuilder(layout, self.grid, self.wanted, options, notes)

    @property
    def report_times(self) -> Times:
        """An empty column of times on the scale of the reports."""
        assert self.versions is not None
        delayed = not self.versions.dated and names_delay(self.versions.name)
        return replace(self.layout.times if delayed else self.versions, values=np.empty(0))

    def reported(self, records: Records) -> np.ndarray | None:
        """When each record was reported, if the table says."""
        return reported(self.layout, self.versions, records) if self.versions else None

    def known_on(self) -> float:
        """The time of the last report to use."""
        given = self.options.known_on
        return np.inf if given is None else bound("known_on", given, self.report_times)

    def build(self, records: Records, known_on: float) -> tuple[Series, np.ndarray]:
        """A series as it was known at some time, and which times had been reached by then."""
        name, when = records.name, self.reported(records)
        count = None if self.options.counts is None else name in self._counts
        if count is None and self._measured and name_key(name) in self._measured:
            count = False
        reached = np.ones(len(self.wanted), dtype=bool)
        if when is not None and not (known := when <= known_on).all():
            table = self.layout.table
            table.ledger.leave_out(table.rows[records.row[~known]], "as reported later")
            records, when = records.take(known), when[known]
            last = self.grid.position[records.time].max(initial=-1)
            periods = self.grid.periods
            reached = np.arange(len(reached)) <= (
                periods.member[last] if periods and last >= 0 else last
            )
        if not len(records.row):
            nothing = np.full(len(reached), np.nan)
            return Series(nothing, nothing, count is not False), reached
        return self._builder.build(records, count, name in self._running, when), reached

    def _wanted(self) -> np.ndarray:
        ends, times, options = self.grid.result_ends, self.layout.times, self.options
        wanted = np.ones(len(ends), dtype=bool)
        if options.since is not None:
            wanted &= ends >= bound("since", options.since, times)
        if options.through is not None:
            wanted &= ends <= bound("through", options.through, times)
        if not wanted.any():
            raise EpibayesError(
                f"The table runs from {times.show(ends[0])} to {times.show(ends[-1])}, so "
                f"{say('since')} and {say('through')} leave no rows."
            )
        return wanted

    def _chosen(self, option: str) -> set[str]:
        """The series that an option names, by their wanted names or those in the file."""
        choice, series = getattr(self.options, option), self.layout.series
        if not isinstance(choice, list):
            return {records.name for records in series if choice}

        def called(name: str, records: Records) -> bool:
            return name_key(name) in map(name_key, (records.name, *records.sources))

        chosen = set()
        names = [records.name for records in series]
        exact = set(names)
        for name in choice:
            found = [name] if name in exact else [r.name for r in series if called(name, r)]
            if not found and name not in self.layout.table.header:
                raise EpibayesError(
                    f"{say(option)} names {quoted(name)}, which is not a series. "
                    + nearest(name, names)
                )
            chosen.update(found)
        return chosen


def time_index(times: np.ndarray, dated: bool) -> pd.Index:
    """Day numbers as an index called "date", or plain numbers as one called "time"."""
    if not dated:
        return pd.Index(times + 0.0, dtype=float, name="time")
    days = times.astype(int).astype("datetime64[D]")
    return pd.DatetimeIndex(days.astype("datetime64[us]"), name="date")
