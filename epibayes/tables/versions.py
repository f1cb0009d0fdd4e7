"""Tables that report each time more than once: reporting triangles, and data with an as-of date."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import name_key, quoted
from epibayes.tables.coded import combined
from epibayes.tables.layouts import Layout, Records
from epibayes.tables.options import Options, say
from epibayes.tables.spelling import is_date
from epibayes.tables.time_column import is_coded_date, mostly
from epibayes.tables.times import Times, read_times
from epibayes.tables.words import mentions_time, names_delay, names_version, names_weeks


def read_as_of(layout: Layout, options: Options, notes: list[str]) -> Times:
    """When each row was reported, or after what delay."""
    table = layout.table
    column = table.header.find(options.as_of or "")
    versions = _times(layout, column, options, notes)
    if (unread := np.isnan(versions.values)).any():
        row = int(unread.argmax())
        raise EpibayesError(
            f"{table.place(row, column)}: {quoted(table.cells.at(row, column))} is neither a date "
            "nor a number, so the order of the reports is unknown. Correct it."
        )
    return versions


def reported(layout: Layout, versions: Times, records: Records) -> np.ndarray:
    """When each record was reported. A delay is in days, unless its name says weeks."""
    version, time = versions.values[records.row], layout.times.values[records.time]
    if not versions.dated and names_delay(versions.name):
        return time + version * (7 if layout.times.dated and names_weeks(versions.name) else 1)
    if versions.dated and layout.times.dated:
        given = ~layout.table.cells[records.row, records.column].blank
        if (version < time)[given].sum() > 2 * (version > time)[given].sum() + given.sum() / 4:
            raise EpibayesError(
                f"The dates in '{versions.name}' come before the times of their values, so they "
                f"are not when those were reported. Give that column as "
                f"{say('time', versions.name)}."
            )
    return version


def latest(keys: np.ndarray, when: np.ndarray) -> np.ndarray:
    """Which records are of the latest version that their key has."""
    group = combined(keys)
    newest = np.full(group.max(initial=0) + 1, -np.inf)
    np.maximum.at(newest, group, when)
    return when == newest[group]


def version_column(layout: Layout, rows: np.ndarray, options: Options) -> int | None:
    """A column of report dates or delays in which these rows differ."""
    table = layout.table
    for column in layout.labels:
        differs = len(np.unique(table.cells.codes[rows, column])) > 1
        if differs and table.names[column] and _holds_versions(layout, column, options):
            return column
    return None


def triangle_error(opening: str, name: str, layout: Layout) -> EpibayesError:
    """The refusal to add up the versions of a count."""
    if not layout.long and not names_version(name):
        return EpibayesError(
            f"{opening} This looks like a reporting triangle, whose reports must not be added up. "
            f"If the rows are the times of the cases, give {say('time', name)} and pick the last "
            f"report with {say('columns')}. If they are the reports, give {say('as_of', name)}."
        )
    return EpibayesError(
        f"{opening} This looks like a reporting triangle. If each report restates the total, give "
        f"{say('as_of', name)} to keep the latest. If each holds only new cases, also give "
        f"{say('increments', True)}."
    )


def check_not_restated(
    layout: Layout, records: Records, values: np.ndarray, options: Options, notes: list[str]
) -> None:
    """Refuse to add up reports that restate a total, which would count its cases again."""
    table = layout.table
    summed = [table.header.find(name) for name in options.sum_over]
    everything = options.line_list or options.duplicates == "sum"
    if len(records.sources) > 2 and all(map(_names_report, records.sources)):
        rises, drops, steps = _changes(values, records.source, records.time)
        if steps and not drops and 2 * rises >= steps:
            raise EpibayesError(
                f"The columns added up for '{records.name}' never fall from one to the next, so "
                f"each seems to restate the total. Pick the last report with {say('columns')}."
            )
    for column in layout.labels if everything else summed:
        if not _holds_versions(layout, column, options):
            continue
        versions, name = _times(layout, column, options, []), table.names[column]
        time, version = layout.times.values[records.time], versions.values[records.row]
        if versions.dated and not (version > time)[~np.isnan(values)].any():
            time, version = version, time
        others = [
            i
            for i in (layout.labels if everything else summed)
            if not _holds_versions(layout, i, options)
        ]
        keys = (table.cells.codes[records.row, i] for i in others)
        group = combined(records.source, np.unique(time, return_inverse=True)[1], *keys)
        rises, drops, steps = _changes(values, version, group)
        if not steps or (options.line_list and not rises):
            continue
        # A total may be revised downwards, but it does not keep halving.
        if 4 * drops < steps or drops < 2:
            raise triangle_error(f"Adding up over '{name}' may count cases again.", name, layout)
        notes.append(f"Added up over '{name}', whose reports fall too often to be restated totals.")


def _changes(values: np.ndarray, version: np.ndarray, group: np.ndarray) -> tuple[int, int, int]:
    """From one version to the next: the number of rises, of falls by half, and of steps in all."""
    known = np.flatnonzero(~np.isnan(values) & ~np.isnan(version))
    order = known[np.lexsort((version[known], group[known]))]
    step = (np.diff(group[order]) == 0) & (np.diff(version[order]) > 0)
    before, after = values[order][:-1][step], values[order][1:][step]
    moved = (before != 0) | (after != 0)
    return int((after > before).sum()), int((after < before / 2).sum()), int(moved.sum())


def _names_report(name: str) -> bool:
    return is_date(name) or bool(re.fullmatch(r"(d|delay|lag)\d+", name_key(name)))


def _holds_versions(layout: Layout, column: int, options: Options) -> bool:
    table, name = layout.table, layout.table.names[column]
    coded = mentions_time(name) and mostly(table, column, is_coded_date)
    if options.as_of or not (coded or names_version(name) or mostly(table, column, is_date)):
        return False
    try:
        return bool(np.isfinite(_times(layout, column, options, []).values).mean() > 0.5)
    except EpibayesError:
        return True


def _times(layout: Layout, column: int, options: Options, notes: list[str]) -> Times:
    table = layout.table
    cells, name = table.cells[:, column], table.names[column]

    def read(form: str | None) -> Times:
        given = replace(options, time_format=form)
        return read_times(
            cells, name, lambda i: table.place(i, column), layout.numbers, given, notes
        )

    # The reports may be dated as the times are, or in a way of their own.
    times = read(options.time_format)
    return read(None) if options.time_format and np.isnan(times.values).mean() > 0.5 else times
