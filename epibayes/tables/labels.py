"""Labels that are written once for a run of rows, as merged cells are when saved as text."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import folded, listed, quoted
from epibayes.tables.coded import Cells, combined
from epibayes.tables.numbers import is_figure, to_number
from epibayes.tables.options import Options, say
from epibayes.tables.spelling import counted
from epibayes.tables.table import Table
from epibayes.tables.time_column import mostly
from epibayes.tables.words import is_identifier, is_total


def fill_labels(
    table: Table, time: list[int], across: list[int], options: Options, notes: list[str]
) -> Table:
    """The table with labels and years that stand only where they change written in every row."""
    if options.fill_down is False:
        return table
    blank = table.cells.blank
    gapped = set(np.flatnonzero(blank.any(axis=0)).tolist()) - set(across)
    chosen = options.fill_down if isinstance(options.fill_down, list) else []
    asked = [table.header.find(name) for name in chosen]
    if not gapped:
        return table
    if len(time) > 1:
        table = _fill_years(table, time, notes)
    named = {table.header.find(name) for name in options.labels}
    others = set(range(len(table.names))) - set(across)
    keys = [
        i
        for i in sorted(others)
        if i in {*time, *named, *asked}
        or is_identifier(table.names[i])
        or not mostly(table, i, is_figure)
    ]
    # Footnotes and an unlabelled total at the foot take no label.
    rows = np.flatnonzero((~blank[:, keys]).any(axis=1) & ((~blank).sum(axis=1) > 1))
    if options.line_list or len(keys) == len(table.names):
        rows = np.flatnonzero((~blank[:, keys]).any(axis=1))
    if len(rows) and any(map(is_total, table.cells[rows[-1], keys].raw)):
        rows = rows[:-1]
    if len(rows) < 2:
        return table
    if rows[0] == 0 and time and blank[0, time].all():  # A row of units.
        rows = rows[1:]

    cells = {i: table.cells[rows, i] for i in keys}
    once = [i for i in keys if i in gapped and _written_once(cells[i])]
    once = [i for i in once if not (options.line_list and i in time)]
    if options.fill_down is True:
        asked = once
    found = asked or _needed(cells, once)
    for column in (i for i in once if i not in found and i in named):
        if _may_be_cut_off(table.names[column], cells[column], options):
            if not time or column > min(time):
                name = table.names[column]
                raise EpibayesError(
                    f"Each label in column '{name}' stands once, with blanks below it. If a label "
                    f"holds for the rows below it, give {say('fill_down', name)}; if the blanks "
                    f"are meant, give {say('fill_down', False)}."
                )
            found = [*found, column]
    if not found:
        return table
    if not asked:
        notes.append(
            f"Blank cells in {listed(quoted(table.names[i]) for i in found)} take the label above "
            "them, since each is written once for a run of rows."
        )
    codes = table.cells.codes.copy()
    for column in found:
        codes[rows, column] = _filled(cells[column])
    return replace(table, cells=Cells(codes, table.cells.pool))


def _above(blank: np.ndarray) -> np.ndarray:
    """For each cell, the position of the last one up to it that is not blank."""
    return np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))


def _filled(cells: Cells) -> np.ndarray:
    return cells.codes[_above(cells.blank)]


def _written_once(cells: Cells) -> bool:
    """Whether a column opens with a label, has blanks, and never repeats the cell above."""
    blank = cells.blank
    repeats = (cells.codes[1:] == cells.codes[:-1]) & ~blank[1:]
    return bool(blank.any() and not blank[0] and not repeats.any())


def _needed(cells: dict[int, Cells], once: list[int]) -> list[int]:
    """The columns that must be filled to tell apart rows which otherwise have the same labels."""
    if not once:
        return []
    rest = [column.codes for i, column in cells.items() if i not in once]

    def clashes(filled: list[int], unfilled: list[int]) -> int:
        keys = [*rest, *(_filled(cells[i]) for i in filled), *(cells[i].codes for i in unfilled)]
        return len(keys[0]) - 1 - int(combined(*keys).max()) if keys else len(cells[once[0]])

    after = clashes(once, [])
    if 5 * after >= clashes([], once):
        return []
    needed = list(once)
    for column in reversed(once):  # A column of remarks is sparse too, but is not needed.
        if clashes(fewer := [i for i in needed if i != column], []) == after:
            needed = fewer
    return [i for i in once if any((cells[i].blank == cells[j].blank).all() for j in needed)]


def _may_be_cut_off(name: str, cells: Cells, options: Options) -> bool:
    """Whether an option picks a label that stands once above blank rows."""
    blank = cells.blank
    if blank.mean() < 1 / 3 or len(cells[~blank].distinct()[1]) < (~blank).sum():
        return False
    filters = (*options.where.items(), *options.exclude.items())
    picked = {folded(v) for key, values in filters if folded(key) == folded(name) for v in values}
    heads = set(map(folded, cells[:-1][~blank[:-1] & blank[1:]].raw))
    return bool(picked & heads) if picked else folded(options.by) == folded(name)


def _fill_years(table: Table, time: list[int], notes: list[str]) -> Table:
    """Fill in the year, and the month beside a day, passing New Year where the rest wraps round."""
    rows = np.flatnonzero(~table.cells[:, time[-1]].blank)
    raw, changed = None, []
    for column in reversed(time[:-1]):
        blank = table.cells[rows, column].blank
        if not blank.any() or blank[0] or not _written_once(table.cells[rows, column]):
            continue
        raw = table.cells.raw if raw is None else raw
        above = _above(blank)
        cells = raw[rows, column][above]
        if column == time[0]:
            within = np.array([to_number(counted(cell)) for cell in raw[rows, time[1]]])
            jumps = np.diff(within, prepend=within[0]) / (
                9 if np.nanmax(within, initial=0) <= 12 else 40
            )
            passed = np.cumsum((jumps <= -1).astype(int) - (jumps >= 1))
            years = np.array(list(map(to_number, cells))) + passed - passed[above]
            cells = np.where(np.isnan(years), cells, years)
        raw[rows, column] = cells
        changed.append(quoted(table.names[column]))
    if raw is None:
        return table
    notes.append(f"Blank cells in {listed(changed)} follow from the rows above them.")
    return replace(table, cells=Cells.of(raw))
