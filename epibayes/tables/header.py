"""Finds the header among the titles, export details and units that surround it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, listed, name_key, several, text, unescaped
from epibayes.tables.coded import Cells
from epibayes.tables.ledger import Ledger
from epibayes.tables.numbers import is_figure, is_number
from epibayes.tables.options import Options, say
from epibayes.tables.spelling import counted, is_date
from epibayes.tables.table import Sheet, Table
from epibayes.tables.time_column import time_headers
from epibayes.tables.words import is_missing, mentions_time, names_weeks, says_unknown

_SEARCHED = 100
_NOTHING, _WORD, _NUMBER, _DATE = range(4)


def holds_data(row: Iterable[Cell]) -> bool:
    """Whether a row has a number or a date in it."""
    return any(is_number(cell) or is_date(cell) for cell in row)


def find_table(sheet: Sheet, options: Options, notes: list[str]) -> Table:
    """The table in a sheet."""
    filled = ~sheet.cells.blank
    if not (keep := filled.any(axis=1)).any():
        raise EpibayesError("The file is empty.")
    if not keep.all():
        filled = filled[keep]
        sheet = replace(
            sheet, cells=sheet.cells[keep], rows=sheet.rows[keep], lengths=sheet.lengths[keep]
        )
    ledger, width = Ledger(sheet.rows), filled.shape[1]

    if options.header == 0:
        names, first, top, last = [f"column {i + 1}" for i in range(width)], 0, -1, -1
    else:
        if options.header is None:
            top = _find_header(sheet, filled[: _SEARCHED + 3], options)
        elif options.header in sheet.rows:
            top = int(np.searchsorted(sheet.rows, options.header))
        else:
            raise EpibayesError(
                f"Row {options.header} is empty, so it cannot be the {say('header')}."
            )
        names, first, last = _names(sheet.cells, top)
    if last + 1 == len(sheet.rows):
        raise EpibayesError("The table has a header but no rows below it.")
    ledger.header(sheet.rows[first : last + 1])
    if first and options.header is None:
        notes.append(
            f"Skipped {several(first, 'row')} above the header in row {sheet.rows[first]}."
        )
        lost = _like_those_below(sheet.cells, first, last + 1)
        ledger.leave_out(sheet.rows[:first][lost], "as data above the header", lost=True)
    ledger.leave_out(sheet.rows[:first], "above the header")

    body = slice(last + 1, None)
    table = Table(names, sheet.cells[body], sheet.rows[body], ledger, sheet.separator)
    if sheet.separator:
        declared = int(sheet.lengths[top]) if top >= 0 else width
        if (sheet.lengths[body] == declared + 1).all() and _has_row_names(table, declared):
            names = ["", *names[:-1]]
        else:
            _check_lengths(table, sheet.lengths[body], declared, notes)
    table = _unmerged(replace(table, names=names), sheet)
    used = [i for i in range(width) if names[i] or filled[body, i].any()]
    if len(used) == width:
        return table
    merged = None if table.merged is None else table.merged[:, used]
    return replace(table, names=[names[i] for i in used], cells=table.cells[:, used], merged=merged)


def _names_time(cell: Cell) -> bool:
    return isinstance(cell, str) and mentions_time(cell) and not says_unknown(cell)


def _kind(cell: Cell) -> int:
    if is_missing(cell):
        return _NOTHING
    return _NUMBER if is_figure(counted(cell)) else _DATE if is_date(cell) else _WORD


def _like_those_below(cells: Cells, above: int, below: int) -> np.ndarray:
    """Which of the first rows have their words, numbers and dates where the rows `below` do."""
    upper = cells[:above, None, :20].map(_kind, int)
    lower = cells[below : below + 3, :20].map(_kind, int)
    same = (upper == lower) & (lower != _NOTHING)
    alike = (same | (upper == _NOTHING) | (lower == _NOTHING)).all(axis=2)
    alike &= 3 * same.sum(axis=2) > 2 * (lower != _NOTHING).sum(axis=1)
    return (alike & (same & (lower >= _NUMBER)).any(axis=2)).any(axis=1)


def _find_header(sheet: Sheet, filled: np.ndarray, options: Options) -> int:
    """The row that looks most like names for the rows below it; of equals, the first."""
    asked = {name_key(name) for name in (*options.time, *options.labels)}
    head = sheet.cells[: len(filled)].raw
    data = [holds_data(row[used]) for row, used in zip(head, filled, strict=True)]
    sizes = filled.sum(axis=1)
    widest = sizes.max()
    ranks: dict[int, tuple[bool, bool, int, bool, bool, int, int]] = {}
    for place in range(min(len(head), _SEARCHED)):
        cells, below = head[place, filled[place]], head[place + 1 : place + 4]
        named = sum(name_key(cell) in asked for cell in cells) if asked else 0
        timed = any(map(_names_time, cells[:50]))
        if data[place]:
            across = time_headers([text(cell) for cell in head[place]], options)
            if across and not any(map(is_date, below[:, across[:50]].ravel())):
                timed = True
            elif not (timed or named) or any(map(is_date, cells)):
                continue
            elif place - 1 in ranks and not data[place - 1] and sizes[place - 1] == widest:
                continue  # Numbers under a full row of names are data, whatever stands beside them.
        # A row with the same kind of data above and below it is within the table.
        stray = data[place] or any(says_unknown(cell) for cell in cells[:1])
        set_off = not data[place] and sheet.rows[place] > sheet.rows[place - 1] + 1
        if (
            any(data[:place])
            and (not set_off or any(rank[4] and rank[5] == widest for rank in ranks.values()))
            and _like_those_below(sheet.cells, place, place + 1).sum() > (not stray)
        ):
            continue
        full = len(cells) > 1 or widest == 1
        followed = any(data[place + 1 : place + 4])
        dates = 0 if timed else len(list(takewhile(lambda row: any(map(is_date, row[:20])), below)))
        ranks[place] = (full, followed, named, 2 * len(cells) >= widest, timed, len(cells), dates)
        if timed and len(cells) == widest and sum(data[place + 1 : place + 4]) == 3:
            break
    best = max(ranks, key=ranks.__getitem__, default=None)
    if best is None or (not ranks[best][1] and any(data[:best])):
        raise EpibayesError(
            f"No row looks like a header. Give its number with {say('header')}, or "
            f"{say('header', 0)} if the columns have no names."
        )
    # Without a word for time to go by, the names are those nearest to the data.
    while not ranks[best][4] and ranks.get(best + 1) == ranks[best] and not data[best + 1]:
        best += 1
    return best


def _names(cells: Cells, top: int) -> tuple[list[str], int, int]:
    """The column names, and the first and last rows that they take up."""

    def row(place: int) -> list[str]:
        return [unescaped(text(cell)) for cell in cells[place].raw]

    def joined(groups: list[str], members: list[str]) -> list[str]:
        names, group = [], ""
        for above, member in zip(groups, members, strict=True):
            group = above or (group if member else "")  # A merged cell fills only its first.
            names.append(f"{group} {member}".strip())
        return names

    names = row(top)
    for upper in (top - 1, top):
        if 0 <= upper < len(cells) - 2 and (dated := _under_years(row(upper), row(upper + 1))):
            return dated, upper, upper + 1
    if top + 2 < len(cells) and not holds_data(cells[top + 1].raw):
        below = row(top + 1)
        beside = zip(pairwise(names), below[1:], strict=True)
        if any(left and not name and sub for (left, name), sub in beside):
            return joined(names, below), top, top + 1
    given = [name for name in names if name]
    if top and len(set(given)) < len(given) and sum(map(bool, row(top - 1))) > 1:
        return joined(row(top - 1), names), top - 1, top
    return names, top, top


def _under_years(upper: Sequence[str], lower: Sequence[str]) -> list[str] | None:
    """The names of a wide table that has weeks or months under years which are written once."""
    is_year = re.compile(r"(19|20)\d\d").fullmatch
    start = next((i for i, name in enumerate(upper) if is_year(name)), 0)
    years = list(filter(None, upper[start:]))
    if (
        not start
        or not all(map(is_year, years))
        or len(set(years)) + 1 >= sum(map(bool, lower[start:]))
    ):
        return None
    labels = [
        " ".join(filter(None, pair)) for pair in zip(upper[:start], lower[:start], strict=True)
    ]
    weekly = any(map(names_weeks, (*labels, lower[start])))
    names, year = [], ""
    for above, member in zip(upper[start:], lower[start:], strict=True):
        year, number = above or year, text(counted(member))
        weekly_name = f"{year} week {number}" if weekly else f"{year}-{number}"
        names.append(weekly_name if member and is_date(weekly_name) else member)
    return labels + names if 3 * sum(map(is_date, names)) > 2 * len(names) else None


def _has_row_names(table: Table, declared: int) -> bool:
    """Whether the one cell too many in each row is a name with no heading, as R writes it."""
    first = table.cells[:, 0]
    if table.cells[:, declared].blank.all() or len(first.distinct()[1]) < len(first):
        return False
    if (first.numbers()[0] == np.arange(1, len(first) + 1)).all():
        return True
    timed = [i for i, name in enumerate(table.names[:declared]) if mentions_time(name)]
    if timed and any(all(map(is_date, table.sample(i + 1))) for i in timed):
        return True
    dated = all(map(is_date, table.sample(0)))
    return not timed if dated else table.separator in (" ", "\t")


def _check_lengths(table: Table, lengths: np.ndarray, declared: int, notes: list[str]) -> None:
    """A row of a text file with too many cells has its values under the wrong names."""
    named = max((i + 1 for i, name in enumerate(table.names[:declared]) if name), default=0)
    long = np.flatnonzero(lengths > declared)
    for row in long[~table.cells[long, named:].blank.all(axis=1)]:
        if holds_data(table.cells[row].raw):
            raise EpibayesError(
                f"Row {table.rows[row]} has {lengths[row]} cells but the header has {declared}. "
                f"Put quotation marks round cells that hold the separator, or give "
                f"{say('separator')} or {say('header')}."
            )
    if short := [
        table.rows[i] for i in np.flatnonzero(lengths < named) if holds_data(table.cells[i].raw)
    ]:
        notes.append(f"Fewer cells than the header has, taken as blank: row {listed(short)}.")


def _unmerged(table: Table, sheet: Sheet) -> Table:
    """The table with each merged cell's content in every row that it spans."""
    if not sheet.merged:
        return table
    codes, merged = table.cells.codes.copy(), np.zeros(table.cells.codes.shape, dtype=bool)
    for span in sheet.merged:
        top, end = np.searchsorted(table.rows, (span.top, span.bottom + 1))
        if top < len(table.rows) and table.rows[top] == span.top and span.left < codes.shape[1]:
            codes[top:end, span.left] = codes[top, span.left]
            merged[top:end, span.left : span.right + 1] = end - top > 1 or span.right > span.left
    return replace(table, cells=Cells(codes, table.cells.pool), merged=merged)
