"""`read_table`: the steps from a source to a tidy time series, in order."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError, nearest
from epibayes.tables.cells import listed, name_key, quoted
from epibayes.tables.layouts import Layout, Records, lay_out
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options, say
from epibayes.tables.series import SeriesBuilder
from epibayes.tables.sources import open_table
from epibayes.tables.spacing import Grid, make_grid
from epibayes.tables.times import Times, bound


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame | pd.Series,
    *,
    time: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | Mapping[str, str | Iterable[str]] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a table, long, wide or a line list, as a tidy time series.

    Parameters
    ----------
    source
        A CSV, TSV, xlsx or Parquet file, a DataFrame or a Series.
    time
        The column of dates or numbers, or several such as ``["year", "week"]``. Found if left out.
    columns
        The series to keep: names, or ``{wanted: name in the file}``, where a list of names in the
        file is added up. Letter case and spacing are ignored. Other columns are not checked.
    **options
        Each is also a flag of ``epibayes data``, whose help describes it.

        - The file: `sheet`, `header`, `encoding`, `separator`, `decimal`.
        - Times: `time_format`, `year`, `dated_by`, `every`, `since`, `through`.
        - Rows: `where`, `exclude`, `sum_over`, `by`, `value`, `line_list`, `duplicates`.
        - Values: `cumulative`, `first_total`, `falling`, `counts`, `negative`, `fractional`,
          `blank`, `absent`, `unreadable`.

    Returns
    -------
    DataFrame
        Float columns, NaN where missing, on a sorted and unique index: "date", or "time" for plain
        numbers. A row's time is the end of the interval that it counts. ``attrs["notes"]`` lists
        what was left out, filled in or assumed.

    Raises
    ------
    EpibayesError
        If the table is unusable or ambiguous. The message names the row and the option to give.

    Examples
    --------
    >>> weekly = pd.DataFrame({"Week": ["2023-W03", "2023-W01"], "Cases": [9, 4]})
    >>> read_table(weekly, columns=["cases"])["cases"].tolist()
    [4.0, nan, 9.0]
    """
    checked = Options.from_keywords({"time": time, "columns": columns, **options})
    try:
        return _read(source, checked)
    except EpibayesError as error:
        if isinstance(source, str | os.PathLike):
            raise EpibayesError(f"{os.fspath(source)}: {error}") from None
        raise


def _read(source: Any, options: Options) -> pd.DataFrame:
    # A result records what was settled for it, so that reading it again changes nothing.
    earlier = source.attrs if isinstance(source, pd.DataFrame | pd.Series) else {}
    settled = earlier.get("epibayes", {})
    if settled.get("uneven") and options.every is None:
        options = replace(options, every="uneven")
    if options.line_list and options.cumulative:
        raise EpibayesError(f"A line list has no running totals. Leave out {say('cumulative')}.")

    notes: list[str] = []
    layout = lay_out(open_table(source, options, notes), options, notes)
    rows = layout.table.rows if layout.long else None
    grid = make_grid(layout.times, rows, options, notes)
    check_size(len(grid.ends) * len(layout.series), "cells", "The result")
    window = _window(grid, layout.times, options)

    running = _chosen("cumulative", layout, options)
    counts = _chosen("counts", layout, options)
    builder = SeriesBuilder(layout, grid, window, options, notes)
    series, measured = {}, []
    measured_before = set(map(name_key, settled.get("measured", ())))
    for records in layout.series:
        name = records.name
        count = None if options.counts is None else name in counts
        if count is None and name_key(name) in measured_before:
            count = False
        values, count = builder.build(records, count, name in running)
        series[name] = values[window]
        if not count:
            measured.append(name)
    if measured and options.counts is None:
        notes.append(f"Taken as measurements, not counts: {listed(map(quoted, measured))}.")
    if empty := [quoted(name) for name, values in series.items() if np.isnan(values).all()]:
        notes.append(f"There are no values at all in {listed(empty)}.")

    frame = pd.DataFrame(series, index=_index(grid.ends[window], layout.times.dated), dtype=float)
    if settled and _same_rows(source, frame):
        notes = list(earlier.get("notes", ()))
    frame.attrs["notes"] = list(dict.fromkeys(notes))
    frame.attrs["epibayes"] = {"uneven": not grid.regular, "measured": measured}
    return frame


def _same_rows(source: Any, frame: pd.DataFrame) -> bool:
    """Whether a source that was read before came through as it was, so that its notes stand."""
    known = pd.DataFrame(source).sum(numeric_only=True).tolist()
    return source.index.equals(frame.index) and set(frame.sum()) <= set(known)


def _window(grid: Grid, times: Times, options: Options) -> np.ndarray:
    window = np.ones(len(grid.ends), dtype=bool)
    if options.since is not None:
        window &= grid.ends >= bound("since", options.since, times)
    if options.through is not None:
        window &= grid.ends <= bound("through", options.through, times)
    if not window.any():
        raise EpibayesError(
            f"The table runs from {times.show(grid.ends[0])} to {times.show(grid.ends[-1])}, so "
            f"{say('since')} and {say('through')} leave no rows."
        )
    return window


def _chosen(option: str, layout: Layout, options: Options) -> set[str]:
    """The series that an option names, by their wanted names or those in the file."""
    choice = getattr(options, option)
    if not isinstance(choice, list):
        return {records.name for records in layout.series if choice}

    def called(name: str, records: Records) -> bool:
        return name_key(name) in map(name_key, (records.name, *records.sources))

    chosen = set()
    names = [records.name for records in layout.series]
    exact = set(names)
    for name in choice:
        found = [name] if name in exact else [r.name for r in layout.series if called(name, r)]
        if not found and name not in layout.table.header:
            raise EpibayesError(
                f"{say(option)} names {quoted(name)}, which is not a series. {nearest(name, names)}"
            )
        chosen.update(found)
    return chosen


def _index(ends: np.ndarray, dated: bool) -> pd.Index:
    if not dated:
        return pd.Index(ends + 0.0, dtype=float, name="time")
    days = ends.astype(int).astype("datetime64[D]")
    return pd.DatetimeIndex(days.astype("datetime64[us]"), name="date")
