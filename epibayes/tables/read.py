"""`read_table`: the steps from a source to a tidy time series, in order."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables import censoring
from epibayes.tables.cells import listed, quoted
from epibayes.tables.days import iso
from epibayes.tables.options import Options, say
from epibayes.tables.reading import Reading, time_index
from epibayes.tables.sources import open_table


class _Arrow(Protocol):
    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


class _Xarray(Protocol):
    def to_dataframe(self) -> pd.DataFrame: ...


#: Whatever holds a table.
Source: TypeAlias = (
    "str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[str, object]"
    " | Sequence[Mapping[str, object]] | _Arrow | _Xarray"
)


def read_table(
    source: Source,
    *,
    time: str | Iterable[str] | None = None,
    columns: str | Iterable[str] | Mapping[str, str | Iterable[str]] | None = None,
    **options: object,
) -> pd.DataFrame:
    """Read a table, long, wide or a line list, as a tidy time series.

    Parameters
    ----------
    source : path, DataFrame, Series, xarray object or dict
        A CSV, TSV, xlsx, xls, ods, JSON, Stata, Parquet or Feather file; a pandas, polars or Arrow
        table; an xarray Dataset or DataArray; or a dict of columns.
    time : str or list of str, optional
        The column of dates or numbers, or several such as ``["year", "week"]``. Found if left out.
    columns : str, list or dict, optional
        The series to keep: names, or ``{wanted: name in the file}``, where a list of names in the
        file is added up. Letter case and spacing are ignored. Other columns are not checked.
    **options
        Each is also a flag of ``epibayes data``, whose help describes it.

        - The file: `sheet`, `header`, `encoding`, `separator`, `decimal`, `fill_down`.
        - Times: `time_format`, `year`, `time_zone`, `swapped`, `dated_by`, `since`, `through`.
        - Periods: `every`, `week_ends`, `aggregate`.
        - Rows: `where`, `exclude`, `sum_over`, `by`, `value`, `line_list`, `count_rows`,
          `duplicates`, `max_left_out`.
        - Versions: `as_of`, `known_on`, `increments`.
        - Values: `cumulative`, `first_total`, `falling`, `counts`, `negative`, `fractional`,
          `blank`, `absent`, `unreadable`.

    Returns
    -------
    pandas.DataFrame
        Float columns, NaN where missing, on a sorted and unique index: "date", or "time" for plain
        numbers. A row's time is the end of the interval that it counts. Its `attrs` hold:

        - ``"notes"``: sentences on what was left out, filled in or assumed.
        - ``"rows"``: how many rows of the source were header, data, or left out for each reason.
        - ``"censored"``, if some cells were such as ``<5``: their limits, by series and time.
          Those values are NaN in the table.
        - ``"partial"``, if a line list begins or ends within a period: the share of that period
          which it spans, by date.

    Raises
    ------
    EpibayesError
        If the table is unusable or ambiguous, or if over a quarter of its data would be left out.
        The message names the row and the option to give.

    Examples
    --------
    A week without a row is missing, not zero:

    >>> from epibayes import read_table
    >>> weekly = {"Week": ["2023-W03", "2023-W01"], "Cases": [9, 4]}
    >>> read_table(weekly, columns=["cases"])["cases"].tolist()
    [4.0, nan, 9.0]

    The rows of a line list are counted:

    >>> onsets = {"onset": ["2024-01-07", "2024-01-13", "2024-01-14"]}
    >>> read_table(onsets, line_list=True, every="week", week_ends="saturday")["cases"].tolist()
    [2.0, 1.0]
    """
    checked = Options.from_keywords({"time": time, "columns": columns, **options})
    with naming(source):
        return _read(source, checked)


@contextlib.contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the name of a file before the messages about it."""
    try:
        yield
    except EpibayesError as error:
        if isinstance(source, str | os.PathLike):
            raise EpibayesError(f"{os.fspath(source)}: {error}") from None
        raise


def _read(source: Source, options: Options) -> pd.DataFrame:
    options.check_together()
    # A result records what was settled for it, so that reading it again changes nothing.
    earlier = source.attrs if isinstance(source, pd.DataFrame | pd.Series) else {}
    settled = earlier.get("epibayes", {})
    given = settled.get("options", options.given())
    if settled.get("uneven") and options.every is None:
        options = replace(options, every="uneven")
    if settled and options.swapped is None:
        options = replace(options, swapped=False)

    notes: list[str] = []
    table = open_table(source, options, notes)
    reading = Reading(table, options, notes, settled.get("measured", ()))
    layout, known_on = reading.layout, reading.known_on()
    built, reached = zip(*(reading.build(r, known_on) for r in layout.series), strict=True)
    series = {records.name: item for records, item in zip(layout.series, built, strict=True)}
    wanted = reading.wanted & np.any(reached, axis=0)
    if not wanted.any():
        raise EpibayesError(f"Nothing had been reported by then. Give a later {say('known_on')}.")
    rows = table.ledger.close(options)

    index = time_index(reading.grid.result_ends[wanted], layout.times.dated)
    values, censored = np.array([item.low for item in series.values()])[:, wanted], {}
    for place, (name, item) in enumerate(series.items()):
        if item.low is not item.high and (hidden := (item.low < item.high)[wanted]).any():
            censored[name] = censoring.record(
                index, np.where(hidden, values[place], np.nan), item.high[wanted]
            )
            values[place, hidden] = np.nan
    measured = [name for name, item in series.items() if not item.count]
    if measured and options.counts is None:
        notes.append(f"Taken as measurements, not counts: {listed(map(quoted, measured))}.")
    blank = zip(series, np.isnan(values).all(axis=1), strict=True)
    if empty := [quoted(name) for name, lacking in blank if lacking and name not in censored]:
        notes.append(f"There are no values at all in {listed(empty)}.")

    frame = pd.DataFrame(values.T, index, list(series), copy=False)
    if settled and _same_rows(source, frame):
        notes, rows = list(earlier.get("notes", ())), earlier.get("rows", rows)
    frame.attrs = {
        "notes": list(dict.fromkeys(notes)),
        "rows": rows,
        "epibayes": {"uneven": not reading.grid.regular, "measured": measured, "options": given},
    } | ({"censored": censored} if censored else {})
    if options.line_list and layout.times.dated and len(ends := reading.grid.ends) > 1:
        first, last = np.nanmin(layout.times.values), np.nanmax(layout.times.values)
        shares = {
            ends[0]: (ends[0] - first + 1) / (ends[1] - ends[0]),
            ends[-1]: (last - ends[-2]) / (ends[-1] - ends[-2]),
        }
        if partial := {iso(end): float(share) for end, share in shares.items() if 0 < share < 1}:
            frame.attrs["partial"] = partial
    return frame


def _same_rows(source: Source, frame: pd.DataFrame) -> bool:
    """Whether a source that was read before came through as it was, so that its notes stand."""
    before = pd.DataFrame(source)
    return before.index.equals(frame.index) and set(frame.sum()) <= set(
        before.sum(numeric_only=True)
    )
