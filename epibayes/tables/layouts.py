"""Long tables, wide tables and line lists, each turned into the same records."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Names, label, listed, name_key, quoted, text
from epibayes.tables.coded import Cells, firsts
from epibayes.tables.labels import fill_labels
from epibayes.tables.limits import check_size
from epibayes.tables.line_lists import tally_column
from epibayes.tables.numbers import is_number
from epibayes.tables.options import Options, say
from epibayes.tables.rows import filter_rows, timed_rows, without_totals
from epibayes.tables.table import Table
from epibayes.tables.time_column import find_time, time_cells, time_headers
from epibayes.tables.times import Times, read_times
from epibayes.tables.values import NumberReader
from epibayes.tables.words import (
    is_identifier,
    is_missing,
    is_time_name,
    is_total,
    mentions_time,
    names_version,
)


@dataclass
class Records:
    """The cells that make up one series. Each array has one entry a cell."""

    name: str
    #: The names in the file that it is made from.
    sources: list[str]
    #: Position among the layout's times.
    time: np.ndarray
    #: Row and column in the layout's table.
    row: np.ndarray
    column: np.ndarray
    #: Position among `sources`.
    source: np.ndarray

    def take(self, keep: np.ndarray | slice) -> Records:
        """Some of the records."""
        arrays = (self.time, self.row, self.column, self.source)
        return Records(self.name, self.sources, *(array[keep] for array in arrays))


@dataclass
class Layout:
    """A table, its times, and which of its cells belong to which series."""

    table: Table
    times: Times
    numbers: NumberReader
    #: The columns that are neither times nor values.
    labels: list[int]
    long: bool
    series: list[Records] = field(default_factory=list)
    #: Whether each row is one case, so that there are no values to read.
    counts_rows: bool = False

    @cached_property
    def totalled(self) -> list[int]:
        """The label columns in which some row is called a total."""
        return [i for i in self.labels if any(map(is_total, self.table.cells[:, i].distinct()[1]))]


def lay_out(table: Table, options: Options, notes: list[str]) -> Layout:
    """Work out how a table is arranged, and pick the cells that the options ask for."""
    time = find_time(table, options)
    if options.line_list and not time:
        raise EpibayesError(f"A line list needs a column of dates. Name it with {say('time')}.")
    across = [] if time else time_headers(table.names, options)
    table = fill_labels(table, time, across, options, notes)
    numbers = NumberReader(table, options, notes)
    if time:
        return _long(table, time, numbers, options, notes)
    return _wide(table, across, numbers, options, notes)


def _long(
    whole: Table, time: list[int], numbers: NumberReader, options: Options, notes: list[str]
) -> Layout:
    table = filter_rows(whole, options)
    name = " ".join(table.names[i] for i in time)
    times, written = _column_times(whole, table, time, name, numbers, options, notes)
    if not (options.time or times.dated or is_time_name(name)):
        notes.append(f"Took {quoted(name) if name else 'the first column'} as the time.")

    wanted: dict[str, list[int]] = {}
    if options.value is not None:
        wanted = {options.value: [table.header.find(options.value)]}
    elif options.columns and not (options.by or options.line_list):
        wanted = _named_columns(table, time, options)
    elif not options.line_list:
        wanted = _numeric_columns(table, time, options, notes)
        delays = list(filter(names_version, wanted))
        if 0 < len(delays) < len(wanted) and not pd.Index(times.values).dropna().is_unique:
            wanted = {name: columns for name, columns in wanted.items() if name not in delays}
            notes.append(f"Took {listed(map(quoted, delays))} as telling reports apart.")
    elif (tally := tally_column(whole, time, options, notes)) is not None:
        wanted = {"cases": [tally]}
    values = [column for columns in wanted.values() for column in columns]
    keep = timed_rows(table, times, written, values, options, notes)
    table, times = table.take(keep), times.take(keep)
    taken = {*time, *values}
    labels = [i for i in range(len(table.names)) if i not in taken]
    layout = Layout(table, times, numbers, labels, True, counts_rows=not values)

    rows = np.arange(len(table.rows))
    if options.by or options.line_list or options.value is not None:
        if len(values) > 1:
            raise EpibayesError(
                f"{say('by')} splits one column of numbers, and there are several: "
                f"{listed(map(quoted, wanted))}. Choose one, as in "
                f"{say('value', next(iter(wanted)))}."
            )
        column = np.full(len(rows), (values or time)[0])
        pool = Records(next(iter(wanted), "cases"), [], rows, rows, column, np.zeros_like(rows))
        by = table.header.find(options.by) if options.by else None
        layout.series = _split(table, pool, by, options)
        return layout
    for series, columns in wanted.items():
        every_row = np.tile(rows, len(columns)) if len(columns) > 1 else rows
        source = np.repeat(np.arange(len(columns)), len(rows))
        sources = [table.names[i] for i in columns]
        records = Records(series, sources, every_row, every_row, np.array(columns)[source], source)
        layout.series.append(records)
    return layout


def _column_times(
    whole: Table,
    table: Table,
    time: list[int],
    name: str,
    numbers: NumberReader,
    options: Options,
    notes: list[str],
) -> tuple[Times, Cells]:
    """The times of the filtered rows, and their cells. Other rows may settle day or month first."""

    def read(part: Table) -> tuple[Times, Cells]:
        cells = time_cells(part, time)
        times = read_times(cells, name, lambda i: part.place(i, time[0]), numbers, options, notes)
        return times, cells

    try:
        return read(table)
    except EpibayesError as error:
        if table is whole:
            raise
        try:
            times, cells = read(whole)
        except EpibayesError:
            raise error from None
    kept = np.isin(whole.rows, table.rows)
    return times.take(kept), cells[kept]


def _named_columns(table: Table, time: list[int], options: Options) -> dict[str, list[int]]:
    others = [i for i in range(len(table.names)) if i not in time]
    if len(options.columns) == 1 and len(others) == 1 and not table.names[others[0]]:
        return {next(iter(options.columns)): others}  # A Series without a name.
    header = Names([table.names[i] for i in others])
    wanted = {}
    for name, sources in options.columns.items():
        remedy = f"Say which column it is with {say('columns', {name: 'COLUMN'})}."
        parts = _parts(sources, header)
        wanted[name] = [others[header.find(p, remedy if p == name else "")] for p in parts]
    return wanted


def _parts(sources: list[str], names: Names) -> list[str]:
    """The names to add up. "a+b" is two unless it is a name itself; "65+" keeps its plus."""
    return [
        part
        for source in sources
        for part in ([source] if source in names else re.split(r"\+(?! *(?:\+|$))", source))
    ]


def _numeric_columns(
    table: Table, time: list[int], options: Options, notes: list[str]
) -> dict[str, list[int]]:
    """Every named column that holds mostly numbers, or nothing."""
    skipped = {*time, *(table.header.find(name) for name in options.labels)}
    others = [i for i in range(len(table.names)) if i not in skipped]
    tidy = table.index_levels == 1 and table.names[0] in ("date", "time")
    wanted, left_out = {}, []
    for column in others:
        name, cells = table.names[column], table.cells[:, column]
        cells = cells[:: max(1, len(cells) // 2000)] if not cells[:2000].blank.any() else cells
        figures = cells.figures()
        numeric = figures.sum() >= (~cells[~figures].map(is_missing, bool)).sum()
        if numeric and not name and len(others) == 1:
            wanted["value"] = [column]
        elif numeric and name and (tidy or not (is_time_name(name) or is_identifier(name))):
            wanted[name] = [table.header.find(name)]
        elif column >= table.index_levels:
            left_out.append(quoted(name) if name else f"unnamed column {column + 1}")
    if not wanted:
        raise EpibayesError(
            f"There is no column of numbers beside the time. If each row is one case, give "
            f"{say('line_list', True)}; otherwise name the column with {say('columns')}."
        )
    if left_out:
        notes.append(f"Left out columns of words, codes or other times: {listed(left_out)}.")
    return wanted


def _wide(
    table: Table, across: list[int], numbers: NumberReader, options: Options, notes: list[str]
) -> Layout:
    labels = sorted(set(range(len(table.names))) - set(across))
    headers = Cells.of([table.names[i] for i in across])
    name = table.names[0] if labels == [0] and mentions_time(table.names[0]) else ""
    times = read_times(
        headers, name, lambda i: f"The header of column {across[i] + 1}", numbers, options, notes
    )
    if np.isnan(times.values).any():
        wrong = int(np.isnan(times.values).argmax())
        raise EpibayesError(
            f"The header of column {across[wrong] + 1}, {quoted(headers.at(wrong))}, is not a "
            f"valid time. Correct it, or give {say('time_format')}."
        )
    if strays := [quoted(table.names[i]) for i in labels if across[0] < i < across[-1]]:
        notes.append(f"Left out columns among the times that are not times: {listed(strays)}.")
    table = without_totals(filter_rows(table, options), across, options, notes)

    by = table.header.find(options.by) if options.by else None
    if by is None and not (options.sum_over or options.duplicates or options.as_of):
        by = _row_names(table, labels, options)
    row, time = np.indices((len(table.rows), len(across))).reshape(2, -1)
    table = replace(table, cells=Cells(np.ascontiguousarray(table.cells.codes), table.cells.pool))
    pool = Records(
        "value",
        [],
        time,
        row,
        np.tile(across, len(table.rows)),
        np.zeros_like(row),
    )
    return Layout(table, times, numbers, labels, False, _split(table, pool, by, options))


def _row_names(table: Table, labels: list[int], options: Options) -> int | None:
    """The column that names each row of a wide table, where just one could."""
    worded = [i for i in labels if not all(is_number(c) or not text(c) for c in table.column(i))]
    free = [i for i in worded if name_key(table.names[i]) not in map(name_key, options.where)]
    if len(worded) != 1 or (len(table.rows) == 1 and (not free or len(options.columns) == 1)):
        return None
    return worded[0]


def _split(table: Table, pool: Records, by: int | None, options: Options) -> list[Records]:
    """One series for each value in the column `by`, or the whole pool as a single series."""
    if by is None:
        if len(options.columns) > 1:
            raise EpibayesError(
                f"The table gives one series, but {listed(map(quoted, options.columns))} are "
                f"wanted. Name the column that tells them apart with {say('by')}."
            )
        pool.sources = [pool.name]
        pool.name = next(iter(options.columns), pool.name)
        return [pool]

    cells = table.cells[:, by]
    codes, distinct = cells.groups(label)
    if not options.columns:
        check_size(len(distinct), "columns", "The result")
    levels = [text(cell) or "(blank)" for cell in cells[firsts(codes)].raw]
    level_of = codes.astype(np.uint16 if len(levels) < 2**16 else int)[pool.row]
    if (level_of[1:] < level_of[:-1]).any():
        order = np.argsort(level_of, kind="stable")
        pool, level_of = pool.take(order), level_of[order]
    starts = np.searchsorted(level_of, np.arange(len(levels) + 1, dtype=level_of.dtype))
    names = Names(levels, f"'{table.names[by]}' called" if table.names[by] else "row")
    series, used = [], np.zeros(len(levels), dtype=bool)
    for name, sources in (options.columns or {level: [level] for level in levels}).items():
        chosen = [names.find(part) for part in _parts(sources, names)]
        members = [slice(starts[level], starts[level + 1]) for level in chosen]
        records = pool.take(members[0] if len(members) == 1 else np.r_[tuple(members)])
        records.name, records.sources = name, [levels[level] for level in chosen]
        if len(members) > 1:
            records.source = np.repeat(np.arange(len(chosen)), np.diff(starts)[chosen])
        series.append(records)
        used[chosen] = True
    table.ledger.leave_out(table.rows[~used[codes]], "as other series")
    return series
