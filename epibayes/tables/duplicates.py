"""Rows that share a time: told apart, added up, or refused."""

from __future__ import annotations

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import (
    folded,
    is_missing,
    is_total,
    listed,
    per_cell,
    quoted,
    several,
    text,
)
from epibayes.tables.layouts import Layout, Records
from epibayes.tables.numbers import is_figure
from epibayes.tables.options import Options, say


def find_parts(layout: Layout, records: Records, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Number the parts that add up to a series, and say which records have a labelled part."""
    table = layout.table
    part, labelled = records.source, np.zeros(len(records.row), dtype=bool)
    for name in options.sum_over:
        words = per_cell(table.cells[records.row, table.header.find(name)], folded)
        codes, distinct = pd.factorize(words)
        part = pd.factorize(part * len(distinct) + codes)[0]
        labelled |= words != ""
    return part, labelled if labelled.any() else ~labelled


def settle_duplicates(
    layout: Layout, records: Records, part: np.ndarray, options: Options, notes: list[str]
) -> np.ndarray:
    """Which records to keep, where one part has several for one time."""
    time = layout.times.values[records.time]
    keys = pd.DataFrame({"part": part, "time": time})
    repeated = keys.duplicated(keep="last" if options.duplicates == "last" else "first").to_numpy()
    if not repeated.any():
        return ~repeated
    if options.duplicates is None:
        second = int(repeated.argmax())
        raise _ambiguous(layout, records.take((part == part[second]) & (time == time[second])))
    rows = np.unique(layout.table.rows[records.row[repeated]])
    done = "Added up" if options.duplicates == "sum" else "Left out"
    notes.append(f"{done} {several(len(rows), 'row')} with a repeated time: row {listed(rows)}.")
    return np.ones_like(repeated) if options.duplicates == "sum" else ~repeated


def _ambiguous(layout: Layout, clashing: Records) -> EpibayesError:
    table, times, sharing = layout.table, layout.times, clashing.row
    a, b = sharing[:2]
    when = times.show(times.values[clashing.time[0]])
    settle = f"give {say('duplicates', 'sum', 'first', 'last')}"
    if a == b:
        return EpibayesError(f"Two columns are headed {when}. Correct one, or {settle}.")
    opening = f"Rows {table.rows[a]} and {table.rows[b]} are both for {when}"
    columns = [*layout.labels, *(int(other.column[0]) for other in layout.series)]
    differ = [
        i
        for i in dict.fromkeys(columns)
        if table.names[i]
        and len(set(map(folded, table.cells[sharing, i]))) > 1
        and _is_label(table.cells[:, i], i in layout.labels)
    ]
    cases = f"If each row is one case, give {say('line_list', True)}." if layout.long else ""
    if not differ:
        return EpibayesError(f"{opening}. Correct one, or {settle}. {cases}".strip())
    differ.sort(key=lambda i: not all(map(text, table.cells[sharing, i])))
    name = table.names[differ[0]]
    example = next(filter(None, map(text, table.cells[sharing, differ[0]])))
    return EpibayesError(
        f"{opening}, and the rows for that time differ in "
        f"{listed(quoted(table.names[i]) for i in differ)}. For each, keep one value, as in "
        f"{say('where', {name: example})}; add the rows up with {say('sum_over', name)}; or make "
        f"a series of each value with {say('by', name)}. {cases}".strip()
    )


def _is_label(cells: np.ndarray, unselected: bool) -> bool:
    """Whether a column could sort rows into groups: words, or a few codes that keep recurring."""
    distinct = pd.unique(cells)
    if not all(is_figure(cell) or is_missing(cell) for cell in distinct):
        return True
    return len(distinct) <= min(len(cells) / 4, 20 if unselected else 4)


def check_totals(
    layout: Layout, records: Records, values: np.ndarray, options: Options, notes: list[str]
) -> None:
    """Refuse to add a total to its own parts, and point out a part that looks like one."""
    table = layout.table
    columns = [table.header.find(name) for name in options.sum_over]
    for column in columns + (layout.totalled if options.duplicates == "sum" else []):
        cells, name = table.cells[records.row, column], table.names[column]
        totals = per_cell(cells, is_total, bool)
        if totals.any() and not totals.all():
            first = int(totals.argmax())
            choice = {name: text(cells[first])}
            raise EpibayesError(
                f"{table.place(records.row[first], column)}: {quoted(cells[first])} looks like "
                f"the total of other rows, so adding it would count them twice. Keep it alone "
                f"with {say('where', choice)}, or drop it with {say('exclude', choice)}."
            )
        sums = pd.Series(values).groupby(per_cell(cells, text)).sum()
        if len(sums) > 2 and abs(2 * sums.max() - sums.sum()) < 0.02 * sums.max():
            notes.append(
                f"The rows with {quoted(sums.idxmax())} in '{name}' add up to about the same as "
                f"all the rest. If they are a total, give {say('where', {name: sums.idxmax()})}."
            )
