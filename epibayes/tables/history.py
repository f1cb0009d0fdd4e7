"""`read_versions`: every group and every version of a table, read in one pass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import label, text
from epibayes.tables.coded import firsts
from epibayes.tables.labels import fill_labels
from epibayes.tables.ledger import Ledger
from epibayes.tables.options import Options
from epibayes.tables.read import Source, naming
from epibayes.tables.reading import Reading, time_index
from epibayes.tables.rows import filter_rows
from epibayes.tables.sources import open_table
from epibayes.tables.table import Table
from epibayes.tables.time_column import find_time, time_headers


def read_versions(source: Source, **options: object) -> pd.DataFrame:
    """Read a table of several groups, or of several versions of its values, as a long table.

    Parameters
    ----------
    source
        As in `read_table`.
    **options
        Those of `read_table`. Here `by` names the column of groups, each of which is read as a
        table of its own, and `as_of` names the column that says when each row was reported.

    Returns
    -------
    pandas.DataFrame
        The columns "group" (text; only with `by`), "date" (or "time"), "as_of" (only with that
        option), "series" and "value". A value has a row for each version in which it is new or
        changed, so the latest row up to some date is what was known then. Increments are added up,
        and censored values are NaN. ``attrs["failed"]`` has the message of each group that could
        not be read, and ``attrs["notes"]`` the notes of the others.

    Raises
    ------
    EpibayesError
        If no group can be read.
    """
    checked = Options.from_keywords(options)
    checked.check_together()
    notes: list[str] = []
    pieces, failed = [], {}
    with naming(source):
        table = open_table(source, checked, notes)
        for name, part, settings in _groups(table, checked, notes):
            try:
                piece = _versions(Reading(part, settings, notes))
                part.ledger.close(settings)
            except EpibayesError as error:
                failed[name] = str(error)
            else:
                pieces.append(piece.assign(group=name)[["group", *piece]] if checked.by else piece)
        if not pieces:
            raise EpibayesError(next(iter(failed.values())))
    frame = pd.concat(pieces, ignore_index=True)
    frame.attrs = {"notes": list(dict.fromkeys(notes)), "failed": failed}
    return frame


def _groups(
    table: Table, options: Options, notes: list[str]
) -> Iterator[tuple[str, Table, Options]]:
    """Each group's label and rows, and the options with which to read them."""
    if options.by is None:
        yield "", table, options
        return
    time = find_time(table, options)
    across = [] if time else time_headers(table.names, options)
    table = filter_rows(fill_labels(table, time, across, options, notes), options)
    cells = table.cells[:, table.header.find(options.by)]
    group = cells.groups(label)[0]
    names = [table.names[i] for i in time if table.names[i]]
    for number, name in enumerate(map(text, cells[firsts(group)].raw)):
        part = table.take(group == number)
        settings = replace(options, by=None, where={options.by: [name]}, exclude={}, time=names)
        if name:
            yield name, replace(part, ledger=Ledger(part.rows)), settings
        else:
            notes.append(f"Left out the {len(part.rows):,} rows with nothing in '{options.by}'.")


def _versions(reading: Reading) -> pd.DataFrame:
    found: list[tuple[np.ndarray, ...]] = []
    ends, grid = reading.grid.result_ends, reading.grid
    for records in reading.layout.series:
        when = reading.reported(records)
        versions = (
            np.array([np.inf]) if when is None else np.unique(when[when <= reading.known_on()])
        )
        before, listed = np.full(len(ends), np.nan), np.zeros(len(ends), dtype=bool)
        for version in versions:
            kept = len(reading.notes)
            series, reached = reading.build(records, version)
            if version != versions[-1]:
                del reading.notes[kept:]
            values = np.where(series.low == series.high, series.low, np.nan)
            stated = np.ones_like(listed) if when is None else ~np.isnan(values)
            if when is not None and not grid.periods:
                stated[grid.position[records.time[when == version]]] = True
            changed = (values != before) & ~(np.isnan(values) & np.isnan(before))
            new = np.where(listed, changed, stated) & reached & reading.wanted
            before, listed = values, listed | new
            size = int(new.sum())
            found.append(
                (
                    ends[new],
                    np.full(size, version),
                    np.full(size, records.name, object),
                    values[new],
                )
            )
    if not found:
        raise EpibayesError("Nothing had been reported by then.")
    times, versions, names, values = map(np.concatenate, zip(*found, strict=True))
    index = time_index(times, reading.layout.times.dated)
    as_of = {"as_of": time_index(versions, reading.report_times.dated)} if reading.versions else {}
    return pd.DataFrame({index.name: index, **as_of, "series": names, "value": values})
