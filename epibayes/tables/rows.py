"""Which rows count: filters, totals, footnotes and rows without a time."""

from __future__ import annotations

import numpy as np

from epibayes.errors import EpibayesError, nearest
from epibayes.tables.cells import folded, is_total, listed, per_cell, quoted, several, text
from epibayes.tables.numbers import is_number, to_number
from epibayes.tables.options import Options, say
from epibayes.tables.table import Table
from epibayes.tables.times import Times

_SUMMARIES = ("mean", "average", "median", "min", "max", "平均")


def filter_rows(table: Table, options: Options) -> Table:
    """The rows that `where` keeps and `exclude` does not drop."""
    keep = np.ones(len(table.rows), dtype=bool)
    for wanted, filters in ((True, options.where), (False, options.exclude)):
        for name, values in filters.items():
            matched = _matches(table, table.header.find(name), values) == wanted
            if not (keep & matched).any():
                raise EpibayesError(
                    f"No row is left once '{name}' is filtered on {listed(map(quoted, values))}. "
                    f"Loosen {say('where' if wanted else 'exclude')}."
                )
            keep &= matched
    return table if keep.all() else table.take(keep)


def _matches(table: Table, column: int, values: list[str]) -> np.ndarray:
    cells = table.cells[:, column]
    words = per_cell(cells, folded)
    found = np.zeros(len(cells), dtype=bool)
    for value in values:
        match = words == folded(value)
        if not match.any():  # A spreadsheet turns the code 01 into 1.
            match = per_cell(cells, to_number, float) == to_number(value)
        if not match.any():
            held = filter(None, dict.fromkeys(per_cell(cells, text)))
            raise EpibayesError(
                f"No row has {quoted(value)} in column '{table.names[column]}'. "
                + nearest(value, held)
            )
        found |= match
    return found


def timed_rows(
    table: Table,
    times: Times,
    written: np.ndarray,
    values: list[int],
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """Which rows have a time. The others are reported, and refused if data would be lost."""
    keep = ~np.isnan(times.values)
    if not keep.any():
        raise EpibayesError(
            f"Column '{times.name}' holds no time that can be read: row {table.rows[0]} has "
            f"{quoted(written[0])}. Name another with {say('time')}, or give a pattern such as "
            f"{say('time_format', '%d.%m.%Y')}."
        )
    last = np.flatnonzero(keep)[-1]
    dropped: dict[str, list[int]] = {}
    for row in np.flatnonzero(~keep):
        cells, word = table.cells[row], folded(written[row]).strip("-")
        if options.line_list:
            reason = "with an unreadable time" if any(map(str.isdigit, word)) else "with no time"
        elif is_total(word) or word in _SUMMARIES or (not word and any(map(is_total, cells))):
            reason = "of totals"
        elif not any(is_number(cells[column]) for column in values):
            reason = "with no time and no numbers"
        elif not word and row > last:
            reason = "with no time at the foot of the table"
        elif options.unreadable:
            reason = "with an unreadable time"
        else:
            fault = f"{quoted(written[row])} is not a valid time" if word else "the time is blank"
            form = say("time_format", *(["mmwr"] if times.period == "week" else []))
            other = form if word else f"{say('line_list', True)} if each row is one case"
            raise EpibayesError(
                f"Row {table.rows[row]}, column '{times.name}': {fault}. Correct it, give "
                f"{other}, or leave such rows out with {say('unreadable', 'missing')}."
            )
        dropped.setdefault(reason, []).append(table.rows[row])
    for reason, rows in dropped.items():
        share = f" of {len(keep):,}" if options.line_list else ""
        notes.append(f"Left out {several(len(rows), 'row')}{share} {reason}: row {listed(rows)}.")
    return keep


def without_totals(table: Table, times: list[int], options: Options, notes: list[str]) -> Table:
    """A wide table without its footnotes, and without totals unless they were asked for."""
    asked = [*options.where.values(), *options.columns.values()]
    numeric = np.zeros(len(table.rows), dtype=bool)
    for column in times:
        numeric |= per_cell(table.cells[:, column], is_number, bool)
    if not numeric.any():
        raise EpibayesError("The times in the header have no numbers below them.")
    # A row with a label but no numbers, above the last one that has some, is a series of blanks.
    keep = np.arange(len(numeric)) <= np.flatnonzero(numeric)[-1]
    keep &= np.arange(len(numeric)) >= np.flatnonzero(numeric)[0]
    last = np.flatnonzero(numeric)[-1]
    labelled_total = any(map(is_total, table.cells[last]))
    if labelled_total and numeric.sum() > 1 and not any(is_total(w) for ws in asked for w in ws):
        keep[last] = False
    if not keep.all():
        notes.append(f"Left out totals and rows with no numbers: row {listed(table.rows[~keep])}.")
    return table.take(keep)
