"""`epibayes data`, and the table options that every command with a data file shares."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import pandas as pd

from epibayes.tables import censoring, ledger, read_table
from epibayes.tables.options import CHOICES
from epibayes.tables.writing import to_csv


def _choice(option: str) -> dict[str, Any]:
    return {"type": click.Choice(CHOICES[option], case_sensitive=False)}


def _many(metavar: str) -> dict[str, Any]:
    return {"metavar": metavar, "multiple": True}


_FLAG = {"is_flag": True}
# A flag is its keyword of `read_table`, with hyphens.
_OPTIONS: dict[str, tuple[dict[str, Any], str]] = {
    "time": (_many("COLUMN"), "The column of dates or times; or its parts, such as year,week."),
    "columns": (
        _many("NAME[=COLUMN],..."),
        "The series to keep. NAME=COLUMN renames, and NAME=A+B adds columns up.",
    ),
    "sheet": ({"metavar": "NAME"}, "The sheet of a workbook, or the key of records in JSON."),
    "header": ({"type": int, "metavar": "ROW"}, "The row of column names; 0 if there is none."),
    "encoding": ({"metavar": "NAME"}, "The text encoding, such as gbk or cp1252."),
    "separator": ({"metavar": "CHARACTER"}, "What separates cells: a character, tab or space."),
    "decimal": (_choice("decimal"), "The decimal mark."),
    "fill_down": (
        {**_many("[COLUMN,...]"), "is_flag": False, "flag_value": ""},
        "A blank in these columns of labels means the label above it.",
    ),
    "no_fill_down": (_FLAG, "Blank labels stay blank."),
    "time_format": (
        {"metavar": "FORMAT"},
        "dmy, mdy, ymd, isoweek, mmwr, month, excel, excel1904, sas, unix, number, or a pattern "
        "like %d%m%Y.",
    ),
    "year": ({"type": int, "metavar": "YEAR"}, "The year of the earliest date, if dates lack one."),
    "time_zone": ({"metavar": "NAME"}, "Where Unix times were recorded, such as Asia/Tokyo."),
    "swapped": (_FLAG, "A spreadsheet swapped day and month wherever it could: undo that."),
    "no_swapped": (_FLAG, "No day and month were swapped."),
    "dated_by": (_choice("dated_by"), "Which end of its period a row's date is."),
    "every": (
        {"metavar": "PERIOD"},
        "The spacing of rows: day, week, month, quarter, year, a number, or uneven. Shorter rows "
        "are added up into it.",
    ),
    "week_ends": (
        {**_choice("week_ends"), "metavar": "DAY"},
        "The last day of the weeks that --every makes; by default sunday.",
    ),
    "aggregate": (_choice("aggregate"), "How --every combines shorter rows."),
    "since": ({"metavar": "TIME"}, "The first time to keep."),
    "through": ({"metavar": "TIME"}, "The last time to keep."),
    "where": (_many("COLUMN=VALUE"), "Keep only these rows. Repeat for more columns or values."),
    "exclude": (_many("COLUMN=VALUE"), "Drop these rows."),
    "sum_over": (_many("COLUMN,..."), "Add up the rows that differ in these columns."),
    "by": ({"metavar": "COLUMN"}, "Make one series for each value in this column."),
    "value": ({"metavar": "COLUMN"}, "The column of numbers that --by splits."),
    "line_list": (_FLAG, "Each row is one case: count them."),
    "count_rows": (_FLAG, "Count the rows of a line list even if a column looks like counts."),
    "as_of": ({"metavar": "COLUMN"}, "When each row was reported. The latest report is kept."),
    "known_on": ({"metavar": "TIME"}, "With --as-of: use only the reports up to this time."),
    "increments": (_FLAG, "With --as-of: each report holds only new cases, so add them up."),
    "duplicates": (_choice("duplicates"), "What to do with rows that repeat a time."),
    "cumulative": (
        {**_many("[SERIES,...]"), "is_flag": False, "flag_value": ""},
        "These series, or all, are running totals: take their differences.",
    ),
    "no_cumulative": (_FLAG, "No series is to be differenced."),
    "first_total": (_choice("first_total"), "What the first value of a running total is."),
    "falling": (_choice("falling"), "What to do where a running total falls."),
    "counts": (
        {**_many("[SERIES,...]"), "is_flag": False, "flag_value": ""},
        "These series, or all, are counts; the rest may be negative or fractional.",
    ),
    "no_counts": (_FLAG, "No series is a count."),
    "negative": (_choice("negative"), "What to do with a negative count."),
    "fractional": (_choice("fractional"), "What to do with a fractional count."),
    "blank": (_choice("blank"), "What a blank cell means."),
    "absent": (_choice("absent"), "What a period with no row means."),
    "unreadable": (_choice("unreadable"), "Go on past cells that are not numbers or times."),
    "max_left_out": (
        {"type": float, "metavar": "SHARE"},
        "The share of data rows that may be unusable; by default 0.25.",
    ),
}


def table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the table flags to a command, which gets those given as `table`, for `read_table`."""

    @functools.wraps(command)
    def with_table(*args: Any, **kwargs: Any) -> Any:
        given = {name: kwargs.pop(f"table_{name}") for name in _OPTIONS}
        return command(*args, table=_keywords(given), **kwargs)

    for name, (settings, help_text) in reversed(_OPTIONS.items()):
        flags = [_flag(name), *(["--column"] if name == "columns" else [])]
        with_table = click.option(*flags, f"table_{name}", help=help_text, **settings)(with_table)
    return with_table


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    table = {k: v for k, v in given.items() if v is not None and v is not False and v != ()}
    for name in ("time", "sum_over", "cumulative", "counts", "columns", "fill_down"):
        if name in table:
            table[name] = [item for items in table[name] for item in _items(items)]
    if len(table.get("time", ())) == 1:
        table["time"] = table["time"][0]
    if "columns" in table:
        pairs = (item.partition("=") for item in table["columns"])
        table["columns"] = {name.strip(): source.strip() or name for name, _, source in pairs}
    for name in ("cumulative", "counts", "fill_down", "swapped"):
        if table.get(name) == []:
            table[name] = True
        if table.pop(f"no_{name}", False):
            if name in table:
                raise click.UsageError(f"Give {_flag(name)} or {_flag('no_' + name)}, not both.")
            table[name] = False
    for name in ("where", "exclude"):
        if name in table:
            table[name] = _filters(name, table[name])
    return table


def _items(written: str) -> list[str]:
    """Split at commas, except those written as a backslash and a comma."""
    items = written.replace("\\,", "\0").split(",")
    return [item.replace("\0", ",").strip() for item in items if item.strip()]


def _filters(name: str, conditions: tuple[str, ...]) -> dict[str, list[str]]:
    filters: dict[str, list[str]] = {}
    for condition in conditions:
        column, equals, value = condition.partition("=")
        if not equals:
            raise click.BadParameter(
                f"write COLUMN=VALUE, not '{condition}'.", None, None, _flag(name)
            )
        filters.setdefault(column, []).append(value)
    return filters


@click.command()
@click.argument("file", type=click.Path())
@table_options
def data(file: str, table: dict[str, Any]) -> None:
    """Print FILE as it is understood: CSV with ISO dates, one row a period.

    FILE is CSV, TSV, xlsx, xls, ods, JSON, Stata or Parquet: long, wide with dates as headers, or a
    line list. A row's date is the end of the period that it counts. Notes on what was left out or
    assumed go to standard error, with an account of every row.
    """
    frame = read_table(file, **table)
    for note in frame.attrs["notes"]:
        click.echo(f"Note: {note}", err=True)
    click.echo(f"The file has {ledger.describe(frame.attrs['rows'])}", err=True)
    printed = pd.DataFrame(frame)
    for name in frame.attrs.get("censored", ()):
        count = name not in frame.attrs["epibayes"]["measured"]
        printed[name] = [
            ("" if np.isnan(value) else _number(value))
            if np.isnan(low)
            else censoring.written(low, high, count)
            for value, low, high in zip(frame[name], *censoring.bounds(frame, name), strict=True)
        ]
    if frame.index.name == "date":
        printed.index = pd.Index(frame.index.to_numpy("datetime64[D]").astype(str), name="date")
    click.echo(to_csv(printed, float_format=_number).encode("utf-8", "replace"), nl=False)


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
