"""Finds where a table keeps its times: in a column, in several, or along the header."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, listed, name_key, quoted, text
from epibayes.tables.coded import Cells, combined, firsts
from epibayes.tables.numbers import is_number, to_number
from epibayes.tables.options import Options, say
from epibayes.tables.spelling import counted, is_date, spell
from epibayes.tables.table import Table
from epibayes.tables.times import SERIALS, unix_unit
from epibayes.tables.words import (
    PARTS,
    is_count_name,
    is_identifier,
    is_missing,
    is_time_name,
    mentions_time,
    names_months,
    names_start,
    names_version,
    names_weeks,
)

_YEAR = re.compile(r"(19|20|25)\d\d")


def time_headers(names: Sequence[str], options: Options) -> list[int]:
    """The columns that are headed by a time, if the table is a wide one."""
    dated = [i for i, name in enumerate(names) if is_date(name)]
    if len(dated) > 1:
        return dated
    if options.year:
        pairs = [i for i, name in enumerate(names) if spell(name, pairs=True)]
        if len(pairs) > 1:
            return pairs
    numbered = [i for i, name in enumerate(names) if is_number(counted(name))]
    values = np.array([to_number(counted(names[i])) for i in numbered])
    steps = np.diff(values)
    if len(numbered) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return []
    if 2 * len(numbered) <= len(names) - 4:
        return []
    if values.min() >= SERIALS[0] or not any(map(is_time_name, names)):
        return numbered if np.mean(steps == np.median(steps)) > 0.6 else []
    return []


def find_time(table: Table, options: Options) -> list[int]:
    """The column that holds the time, or those that hold its parts. Empty for a wide table."""
    if options.time:
        # A table that was read before has its times in the index, under our name for them.
        indexed = table.index_levels == 1 and table.names[0] in ("date", "time", "")
        if indexed and not all(name in table.header for name in options.time):
            return [0]
        return [table.header.find(name) for name in options.time]
    if table.index_levels == 1 and table.names[0] in ("date", "time"):
        return [0]

    labels = {table.header.find(name) for name in options.labels}
    across = time_headers(table.names, options)
    if across and is_date(table.names[across[0]]):
        return []
    free = sorted(set(range(len(table.names))) - labels - set(across))
    timed = [i for i in free if mentions_time(table.names[i])]
    dated = [i for i in free if mostly(table, i, is_date)]
    dated = dated or [i for i in timed if mostly(table, i, is_coded_date)]
    if dated:
        time = _only(table, dated)
        years = [i for i in free if PARTS["year"].fullmatch(name_key(table.names[i]))]
        yearless = mostly(table, time, lambda cell: getattr(spell(cell), "kind", "") == "yearless")
        return [*years[:1], time] if yearless and options.year is None else [time]
    if parts := _parts(table, free):
        return parts
    for named in ([i for i in timed if is_time_name(table.names[i])], timed):
        if found := [i for i in named if mostly(table, i, _is_time)]:
            return [_only(table, found)]
    if across:
        return []
    if options.time_format and timed:
        return [_only(table, timed)]
    if table.index_levels == 1 and mostly(table, 0, _is_time):
        return [0]
    free = [i for i in free if not (is_count_name(table.names[i]) or is_identifier(table.names[i]))]
    eligible = [i for i in free if options.line_list or i == 0]
    if coded := [i for i in eligible if mostly(table, i, is_coded_date)]:
        return [_only(table, coded)]
    if len(table.names) > 1 and 0 in free and not options.line_list and _counts_up(table):
        return [0]
    if len(plain := [i for i in timed if is_time_name(table.names[i])]) == 1:
        return plain  # Reading it will show the cell that is not understood.
    raise EpibayesError(
        f"No column looks like dates or times. Name it with {say('time')}. "
        f"The columns are {listed(map(quoted, table.names), 40)}."
    )


def time_cells(table: Table, columns: list[int]) -> Cells:
    """The time of each row, with a year, month, week or day from separate columns put together."""
    if len(columns) == 1:
        return table.cells[:, columns[0]]
    if len(columns) > 3:
        raise EpibayesError(
            f"{say('time')} takes one column, or year and week, year and month, or year, month "
            "and day, in that order."
        )
    quarterly = PARTS["quarter"].fullmatch(name_key(table.names[columns[1]]))

    def joined(row: np.ndarray) -> str:
        year, *rest = (text(counted(cell)) for cell in row)
        if quarterly and rest[0].isdigit():
            rest[0] = "Q" + rest[0]
        return "-".join([year.rstrip("年"), *(part.rstrip("月日周") for part in rest)])

    group = combined(*table.cells.codes[:, columns].T)
    return Cells.of([joined(row) for row in table.cells[firsts(group)][:, columns].raw])[group]


def mostly(table: Table, column: int, test: Callable[[Cell], bool]) -> bool:
    """Whether half or more of a column's cells pass a test, missing ones aside."""
    cells = [cell for cell in table.sample(column) if not is_missing(cell)]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def is_coded_date(cell: Cell) -> bool:
    """Whether a cell under a word for time is a date: 20220301, 44621, 1646092800 or 3/1."""
    if unix_unit(cell):
        return True
    if is_number(cell):
        return spell(cell) is not None or 40_000 <= to_number(cell) < 50_000
    return spell(cell, pairs=True) is not None


def _is_time(cell: Cell) -> bool:
    return is_number(counted(cell))


def _counts_up(table: Table) -> bool:
    steps = np.diff(table.cells[:, 0].map(lambda cell: to_number(counted(cell)), float))
    return len(steps) > 1 and bool((steps > 0).all()) and np.allclose(steps, steps[0])


def _parts(table: Table, free: list[int]) -> list[int]:
    """The columns of year and week, or the like."""
    found = {
        part: i
        for i in reversed(free)
        for part, pattern in PARTS.items()
        if pattern.fullmatch(name_key(table.names[i]))
    }

    def holds_years(i: int) -> bool:
        cells = table.sample(i)
        repeated = len(set(cells)) <= max(2, len(table.rows) / 4)
        return repeated and mostly(table, i, lambda cell: bool(_YEAR.fullmatch(text(cell))))

    def below(limit: int) -> Callable[[Cell], bool]:
        return lambda cell: to_number(counted(cell)) <= limit

    # Beside one part that is known by its name, the other is known by its numbers.
    if "year" not in found and found.keys() & {"week", "month"}:
        known = found.get("week", found.get("month", 0))
        for i in (known + 1, known - 1):
            if i in free and not is_count_name(table.names[i]) and holds_years(i):
                found["year"] = i
    for part, names, limit in (("week", names_weeks, 53), ("month", names_months, 12)):
        named = [i for i in free if names(table.names[i]) and mostly(table, i, below(limit))]
        if "year" in found and part not in found and len(named) == 1 and holds_years(found["year"]):
            found[part] = named[0]
    if "week" in found and not mostly(table, found["week"], below(54)):
        return []
    for parts in (
        ("year", "month", "day"),
        ("year", "week"),
        ("year", "month"),
        ("year", "quarter"),
    ):
        if all(part in found for part in parts):
            return [found[part] for part in parts]
    return []


def _only(table: Table, columns: list[int]) -> int:
    """The one time column among several: the one that varies and is plainly named."""
    tests: list[Callable[[int], bool]] = [
        lambda i: len(set(map(text, table.sample(i)))) > 1,
        lambda i: name_key(table.names[i]) in ("date", "dates", "日期"),
    ]
    for test in tests:
        columns = list(filter(test, columns)) or columns
    ending = [i for i in columns if re.search("end|结束", table.names[i], re.IGNORECASE)]
    if len(columns) == 2 and len(ending) == 1:
        (other,) = set(columns) - set(ending)
        columns = ending if names_start(table.names[other]) else columns
    if len(columns) > 1:
        names = [table.names[i] for i in columns]
        example = next((name for name in names if not names_version(name)), names[0])
        raise EpibayesError(
            f"Several columns could be the time: {listed(map(quoted, names))}. "
            f"Choose one, as in {say('time', example)}."
        )
    return columns[0]
