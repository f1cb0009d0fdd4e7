"""Rows that share a time: told apart, added up, or refused."""

from __future__ import annotations

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import folded, label, listed, quoted, several, text
from epibayes.tables.coded import Cells, combined
from epibayes.tables.layouts import Layout, Records
from epibayes.tables.numbers import is_figure
from epibayes.tables.options import Options, say
from epibayes.tables.versions import triangle_error, version_column
from epibayes.tables.words import is_missing, is_total, may_be_tally


def find_parts(layout: Layout, records: Records, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Number the parts that add up to a series, and say which records have a labelled part."""
    table = layout.table
    part, labelled = records.source, np.zeros(len(records.row), dtype=bool)
    for name in options.sum_over:
        codes, words = table.cells[:, table.header.find(name)].groups(label)
        part = combined(part, codes[records.row])
        labelled |= (words != "")[codes][records.row]
    return part, labelled if labelled.any() else ~labelled


def settle_duplicates(
    layout: Layout, records: Records, keys: np.ndarray, options: Options, notes: list[str]
) -> np.ndarray | None:
    """Which records to keep where several have one key, for a part and time. None keeps all."""
    if (keys[1:] > keys[:-1]).all() or (
        keys.max() < 4 * len(keys) and np.bincount(keys).max() == 1
    ):
        return None
    repeated = pd.Index(keys).duplicated(keep="last" if options.duplicates == "last" else "first")
    if not repeated.any():
        return None
    if options.duplicates is None:
        raise _ambiguous(layout, records.take(keys == keys[repeated.argmax()]), options)
    rows = np.unique(layout.table.rows[records.row[repeated]])
    done = "Added up" if options.duplicates == "sum" else "Left out"
    notes.append(f"{done} {several(len(rows), 'row')} with a repeated time: row {listed(rows)}.")
    if options.duplicates == "sum":
        return None
    layout.table.ledger.leave_out(rows, "with a repeated time")
    return ~repeated


def _ambiguous(layout: Layout, clashing: Records, options: Options) -> EpibayesError:
    table, times, sharing = layout.table, layout.times, clashing.row
    a, b = sharing[:2]
    when = times.show(times.values[clashing.time[0]])
    settle = f"give {say('duplicates', 'sum', 'first', 'last')}"
    if a == b:
        return EpibayesError(f"Two columns are headed {when}. Correct one, or {settle}.")
    opening = f"Rows {table.rows[a]} and {table.rows[b]} are both for {when}"
    if (version := version_column(layout, sharing, options)) is not None:
        return triangle_error(
            f"{opening}, with different '{table.names[version]}'.", table.names[version], layout
        )
    columns = [*layout.labels, *(int(other.column[0]) for other in layout.series)]
    differ = [
        i
        for i in dict.fromkeys(columns)
        if table.names[i]
        and len(set(map(folded, table.cells[sharing, i].raw))) > 1
        and _is_label(table.cells[:, i], i in layout.labels)
    ]
    # Counting the rows of a table that has counts in it would be wrong.
    counted = not layout.long or any(may_be_tally(name) for name in table.names)
    cases = "" if counted else f"If each row is one case, give {say('line_list', True)}."
    if not differ:
        return EpibayesError(f"{opening}. Correct one, or {settle}. {cases}".strip())
    differ.sort(key=lambda i: not all(map(text, table.cells[sharing, i].raw)))
    name = table.names[differ[0]]
    example = next(filter(None, map(text, table.cells[sharing, differ[0]].raw)))
    return EpibayesError(
        f"{opening}, and the rows for that time differ in "
        f"{listed(quoted(table.names[i]) for i in differ)}. For each, keep one value, as in "
        f"{say('where', {name: example})}; add the rows up with {say('sum_over', name)}; or make "
        f"a series of each value with {say('by', name)}. {cases}".strip()
    )


def _is_label(cells: Cells, unselected: bool) -> bool:
    """Whether a column could sort rows into groups: words, or a few codes that keep recurring."""
    distinct = cells.distinct()[1]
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
        group, labels = cells.groups(text)
        totals = np.array(list(map(is_total, labels)), dtype=bool)[group]
        if totals.any() and not totals.all():
            first = int(totals.argmax())
            choice = {name: text(cells.at(first))}
            raise EpibayesError(
                f"{table.place(records.row[first], column)}: {quoted(cells.at(first))} looks like "
                f"the total of other rows, so adding it would count them twice. Keep it alone "
                f"with {say('where', choice)}, or drop it with {say('exclude', choice)}."
            )
        sums = pd.Series(np.bincount(group, np.nan_to_num(values)), labels)
        if len(sums) > 2 and abs(2 * sums.max() - sums.sum()) < 0.02 * sums.max():
            notes.append(
                f"The rows with {quoted(sums.idxmax())} in '{name}' add up to about the same as "
                f"all the rest. If they are a total, give {say('where', {name: sums.idxmax()})}."
            )
