"""Which rows count: filters, totals, footnotes and rows without a time."""

from __future__ import annotations

import numpy as np

from epibayes.errors import EpibayesError, nearest
from epibayes.tables.cells import folded, label, listed, name_key, quoted, several, text
from epibayes.tables.coded import Cells
from epibayes.tables.days import iso
from epibayes.tables.ledger import UNDATED
from epibayes.tables.numbers import is_figure, to_number
from epibayes.tables.options import Options, say
from epibayes.tables.slips import mistyped_years
from epibayes.tables.spelling import is_date
from epibayes.tables.table import Table
from epibayes.tables.times import Times, bound
from epibayes.tables.words import is_missing, is_time_name, is_total, says_unknown

OUTSIDE = "as outside the period asked for"
_SUMMARIES = ("mean", "average", "median", "min", "max", "平均")
_UNREADABLE, _UNKNOWN, _AT_THE_FOOT = (
    "with an unreadable time",
    "with an unknown time",
    "with no time at the foot of the table",
)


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
    table.ledger.leave_out(table.rows[~keep], "by a filter")
    return table.take(keep)


def _matches(table: Table, column: int, values: list[str]) -> np.ndarray:
    position, cells = table.cells[:, column].distinct()
    words = np.array(list(map(label, cells)), dtype=object)
    found = np.zeros(len(cells), dtype=bool)
    for value in values:
        match = words == label(value)
        if not match.any():  # A spreadsheet turns the code 01 into 1.
            match = np.array(list(map(to_number, cells))) == to_number(value)
        if not match.any():
            held = filter(None, dict.fromkeys(map(text, cells)))
            raise EpibayesError(
                f"No row has {quoted(value)} in column '{table.names[column]}'. "
                + nearest(value, held)
            )
        found |= match
    return found[position]


def timed_rows(
    table: Table,
    times: Times,
    written: Cells,
    values: list[int],
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """Which rows have a time. The others are reported, and refused if data would be lost."""
    keep = ~np.isnan(times.values)
    if not keep.any():
        raise EpibayesError(
            f"Column '{times.name}' holds no time that can be read: row {table.rows[0]} has "
            f"{quoted(written.at(0))}. Name another with {say('time')}, or give a pattern such as "
            f"{say('time_format', '%d.%m.%Y')}."
        )
    first, last = np.flatnonzero(keep)[[0, -1]]
    untimed = np.flatnonzero(~keep)
    words = written[untimed].map(lambda cell: folded(cell).strip("-"))
    dropped: dict[str, list[int]] = {}
    for row, word, cells in zip(untimed.tolist(), words, table.cells[untimed].raw, strict=True):
        if options.line_list:
            reason = _why_no_case(cells, word, values)
        elif is_total(word) or word in _SUMMARIES or (not word and any(map(is_total, cells))):
            reason = "of totals"
        elif not any(is_figure(cells[column]) for column in values):
            reason = "with no time and no numbers"
            if first < row < last and is_time_name(word):
                _check_same_table(table, row, values)
        elif not word and row > last:
            reason = _AT_THE_FOOT
        elif word and says_unknown(word):
            reason = _UNKNOWN
        elif options.unreadable:
            reason = _UNREADABLE
        else:
            fault = (
                f"{quoted(written.at(row))} is not a valid time" if word else "the time is blank"
            )
            form = say("time_format", *(["mmwr"] if times.period == "week" else []))
            other = f", give {form}" if any(map(str.isdigit, word)) else ""
            raise EpibayesError(
                f"Row {table.rows[row]}, column '{times.name}': {fault}. Correct it{other}, or "
                f"leave such rows out with {say('unreadable', 'missing')}."
            )
        dropped.setdefault(reason, []).append(table.rows[row])
    for reason, rows in dropped.items():
        share = f" of {len(keep):,}" if options.line_list else ""
        notes.append(f"Left out {several(len(rows), 'row')}{share} {reason}: row {listed(rows)}.")
        lost = reason in (UNDATED, _UNREADABLE, _UNKNOWN, _AT_THE_FOOT)
        table.ledger.leave_out(np.array(rows), reason, lost)
    return keep & _believable(table, times, keep, options)


def _why_no_case(cells: np.ndarray, word: str, values: list[int]) -> str:
    if is_total(word) or (values and is_total(cells[0])):
        return "of totals"
    if len(cells) > 1 and len(text(cells[0])) > 24 and not any(map(text, cells[1:])):
        return "of remarks"
    return UNDATED if not word or says_unknown(word) else _UNREADABLE


def _check_same_table(table: Table, row: int, values: list[int]) -> None:
    """A header may be repeated on each page, but other names open another table."""
    for column in values:
        cell = table.cells.at(row, column)
        if not is_missing(cell) and name_key(cell) not in name_key(table.names[column]):
            raise EpibayesError(
                f"Row {table.rows[row]} opens a second table, with {quoted(cell)} where the first "
                f"has '{table.names[column]}'. Save each table in a file of its own."
            )


def _believable(table: Table, times: Times, timed: np.ndarray, options: Options) -> np.ndarray:
    """Refuse a date whose year seems mistyped, unless `since` or `through` settles it."""
    keep, rows = np.ones(len(timed), dtype=bool), np.flatnonzero(timed)
    if not times.dated or options.every == "uneven":
        return keep
    for i, meant in mistyped_years(times.values[rows], options.line_list).items():
        row, day = rows[i], times.values[rows[i]]
        option, end = ("since", np.nanmin) if day < meant else ("through", np.nanmax)
        if (given := getattr(options, option)) is None:
            raise EpibayesError(
                f"Row {table.rows[row]}, column '{times.name}': the year of {iso(day)} seems to be "
                f"mistyped, since {iso(meant)} would fit among the other rows. Correct it. If it "
                f"is right, give {say(option, iso(end(times.values)))}."
            )
        limit = bound(option, given, times)
        keep[row] = day >= limit if option == "since" else day <= limit
    table.ledger.leave_out(table.rows[~keep], OUTSIDE)
    return keep


def without_totals(table: Table, times: list[int], options: Options, notes: list[str]) -> Table:
    """A wide table without its footnotes, and without totals unless they were asked for."""
    asked = [*options.where.values(), *options.columns.values()]

    def has_numbers(row: int) -> bool:
        return any(map(is_figure, table.cells[row, times].raw))

    places = np.arange(len(table.rows))
    first = next(filter(has_numbers, range(len(places))), None)
    if first is None:
        raise EpibayesError("The times in the header have no numbers below them.")
    last = next(filter(has_numbers, reversed(range(len(places)))))
    # A row with a label but no numbers, above the last one that has some, is a series of blanks.
    keep = (places >= first) & (places <= last)
    for row in places[keep & table.cells[:, times[0]].map(is_date, bool)]:
        raise EpibayesError(
            f"Row {table.rows[row]} has dates, so it opens a second table. Save each table in a "
            "file of its own."
        )
    labelled_total = any(map(is_total, table.cells[last].raw))
    if labelled_total and last > first and not any(is_total(w) for ws in asked for w in ws):
        keep[last] = False
    if not keep.all():
        notes.append(f"Left out totals and rows with no numbers: row {listed(table.rows[~keep])}.")
        table.ledger.leave_out(table.rows[~keep], "as totals or remarks")
    return table.take(keep)
