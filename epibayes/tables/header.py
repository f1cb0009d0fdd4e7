"""Finds the header among the titles, export details and units that surround it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import listed, mentions_time, name_key, several, text, unescaped
from epibayes.tables.dates import is_date
from epibayes.tables.limits import check_size
from epibayes.tables.numbers import is_number
from epibayes.tables.options import Options, say
from epibayes.tables.table import Table
from epibayes.tables.time_column import time_headers

_SEARCHED = 100


def holds_data(row: Sequence[Any]) -> bool:
    """Whether a row has a number or a date in it."""
    return any(is_number(cell) or is_date(cell) for cell in row)


def find_table(
    numbered: list[tuple[int, list[Any]]], separator: str | None, options: Options, notes: list[str]
) -> Table:
    """The table in a file's rows, each of which comes with its number."""
    numbered = [(number, row) for number, row in numbered if any(map(text, row))]
    if not numbered:
        raise EpibayesError("The file is empty.")
    numbers, rows = [number for number, _ in numbered], [row for _, row in numbered]
    width = max(map(len, rows))
    check_size(width, "columns")
    check_size(width * len(rows), "cells")

    if options.header == 0:
        numbers, rows = [0, *numbers], [[f"column {i + 1}" for i in range(width)], *rows]
    if options.header is None:
        top = _find_header(rows, options)
    elif options.header in numbers:
        top = numbers.index(options.header)
    else:
        raise EpibayesError(f"Row {options.header} is empty, so it cannot be the {say('header')}.")
    names, first, last = _names(rows, top, width)
    if first and options.header is None:
        notes.append(f"Skipped {several(first, 'row')} above the header in row {numbers[first]}.")
    declared = len(rows[top])
    numbers, rows = numbers[last + 1 :], rows[last + 1 :]
    if not rows:
        raise EpibayesError("The table has a header but no rows below it.")
    if separator:
        if all(len(row) == declared + 1 and row[0] == str(n) for n, row in enumerate(rows, 1)):
            names = ["", *names[:-1]]  # R's write.table gives its row numbers no header.
        else:
            _check_lengths(numbers, rows, names[:declared], notes)

    cells = np.full((len(rows), width), None, dtype=object)
    for place, row in enumerate(rows):
        cells[place, : len(row)] = row
    used = [i for i in range(width) if names[i] or any(map(text, cells[:, i]))]
    return Table([names[i] for i in used], cells[:, used], np.array(numbers), separator)


def _find_header(rows: list[list[Any]], options: Options) -> int:
    """The row that looks most like names for the rows below it; of equals, the first."""
    asked = {name_key(name) for name in (*options.time, *options.labels)}
    head = rows[: _SEARCHED + 3]
    filled = [[cell for cell in row if text(cell)] for row in head]
    data = [holds_data(row) for row in filled]
    widest = max(map(len, filled))
    ranks = {}
    for place, cells in enumerate(filled[:_SEARCHED]):
        below = head[place + 1 : place + 4]
        named = sum(name_key(cell) in asked for cell in cells)
        timed = any(isinstance(cell, str) and mentions_time(cell) for cell in cells)
        if data[place]:
            across = time_headers([text(cell) for cell in head[place]], options)
            if across and not any(is_date(r[i]) for r in below for i in across if i < len(r)):
                timed = True
            elif not (timed or named) or any(map(is_date, cells)):
                continue
        full = len(cells) > 1 or widest == 1
        followed = any(data[place + 1 : place + 4])
        ranks[place] = (full, followed, named, 2 * len(cells) >= widest, timed, len(cells))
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


def _names(rows: list[list[Any]], top: int, width: int) -> tuple[list[str], int, int]:
    """The column names, and the first and last rows that they take up."""

    def padded(row: list[Any]) -> list[str]:
        return [unescaped(text(cell)) for cell in row] + [""] * (width - len(row))

    def joined(groups: list[str], members: list[str]) -> list[str]:
        names, group = [], ""
        for above, member in zip(groups, members, strict=True):
            group = above or (group if member else "")  # A merged cell fills only its first.
            names.append(f"{group} {member}".strip())
        return names

    names = padded(rows[top])
    if top + 2 < len(rows) and not holds_data(rows[top + 1]):
        below = padded(rows[top + 1])
        if any(left and not name and sub for (left, name), sub in _beside(names, below)):
            return joined(names, below), top, top + 1
    given = [name for name in names if name]
    if top and len(set(given)) < len(given) and sum(map(bool, padded(rows[top - 1]))) > 1:
        return joined(padded(rows[top - 1]), names), top - 1, top
    return names, top, top


def _beside(names: list[str], below: list[str]) -> Iterable[tuple[tuple[str, str], str]]:
    return zip(pairwise(names), below[1:], strict=True)


def _check_lengths(
    numbers: list[int], rows: list[list[Any]], names: list[str], notes: list[str]
) -> None:
    """A row of a text file with too many cells has its values under the wrong names."""
    named = max((place + 1 for place, name in enumerate(names) if name), default=0)
    short = []
    for number, row in zip(numbers, rows, strict=True):
        if len(row) > len(names) and any(map(text, row[named:])) and holds_data(row):
            raise EpibayesError(
                f"Row {number} has {len(row)} cells but the header has {len(names)}. Put quotation "
                f"marks round cells that hold the separator, or give {say('separator')} or "
                f"{say('header')}."
            )
        if len(row) < named and holds_data(row):
            short.append(number)
    if short:
        notes.append(f"Fewer cells than the header has, taken as blank: row {listed(short)}.")
