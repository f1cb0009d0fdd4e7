"""`epibayes data`, and the table options that every command with a data file shares."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import click

from epibayes.tables import read_table
from epibayes.tables.cells import escaped


def _choice(*choices: str) -> dict[str, Any]:
    return {"type": click.Choice(choices, case_sensitive=False)}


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
    "sheet": ({"metavar": "NAME"}, "The sheet of a workbook, by name or number."),
    "header": ({"type": int, "metavar": "ROW"}, "The row of column names; 0 if there is none."),
    "encoding": ({"metavar": "NAME"}, "The text encoding, such as gbk or cp1252."),
    "separator": ({"metavar": "CHARACTER"}, "What separates cells: a character, tab or space."),
    "decimal": (_choice("point", "comma"), "The decimal mark."),
    "time_format": (
        {"metavar": "FORMAT"},
        "dmy, mdy, ymd, isoweek, mmwr, month, excel, excel1904, number, or a pattern like %d%m%Y.",
    ),
    "year": ({"type": int, "metavar": "YEAR"}, "The year of the earliest date, if dates lack one."),
    "dated_by": (_choice("end", "start"), "Which end of its period a row's date is."),
    "every": (
        {"metavar": "PERIOD"},
        "The spacing of rows: day, week, month, quarter, year, a number, or uneven.",
    ),
    "since": ({"metavar": "TIME"}, "The first time to keep."),
    "through": ({"metavar": "TIME"}, "The last time to keep."),
    "where": (_many("COLUMN=VALUE"), "Keep only these rows. Repeat for more columns or values."),
    "exclude": (_many("COLUMN=VALUE"), "Drop these rows."),
    "sum_over": (_many("COLUMN,..."), "Add up the rows that differ in these columns."),
    "by": ({"metavar": "COLUMN"}, "Make one series for each value in this column."),
    "value": ({"metavar": "COLUMN"}, "The column of numbers that --by splits."),
    "line_list": (_FLAG, "Each row is one case: count them."),
    "duplicates": (_choice("sum", "first", "last"), "What to do with rows that repeat a time."),
    "cumulative": (
        {**_many("[SERIES,...]"), "is_flag": False, "flag_value": ""},
        "These series, or all, are running totals: take their differences.",
    ),
    "no_cumulative": (_FLAG, "No series is to be differenced."),
    "first_total": (_choice("missing", "count"), "What the first value of a running total is."),
    "falling": (_choice("missing", "zero", "revise"), "What to do where a running total falls."),
    "counts": (
        {**_many("[SERIES,...]"), "is_flag": False, "flag_value": ""},
        "These series, or all, are counts; the rest may be negative or fractional.",
    ),
    "no_counts": (_FLAG, "No series is a count."),
    "negative": (_choice("missing", "zero"), "What to do with a negative count."),
    "fractional": (_choice("round", "missing"), "What to do with a fractional count."),
    "blank": (_choice("missing", "zero"), "What a blank cell means."),
    "absent": (_choice("missing", "zero"), "What a period with no row means."),
    "unreadable": (_choice("missing"), "Go on past cells that are not numbers or times."),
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
    for name in ("time", "sum_over", "cumulative", "counts", "columns"):
        if name in table:
            table[name] = [item for items in table[name] for item in _items(items)]
    if len(table.get("time", ())) == 1:
        table["time"] = table["time"][0]
    if "columns" in table:
        pairs = (item.partition("=") for item in table["columns"])
        table["columns"] = {name.strip(): source.strip() or name for name, _, source in pairs}
    for name in ("cumulative", "counts"):
        if table.get(name) == []:
            table[name] = True
        if table.pop(f"no_{name}", False):
            if name in table:
                raise click.UsageError(f"Give --{name} or --no-{name}, not both.")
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


@click.command(short_help="Print a table as it is understood.")
@click.argument("file", type=click.Path())
@table_options
def data(file: str, table: dict[str, Any]) -> None:
    """Print FILE as it is understood: CSV with ISO dates, one row a period.

    FILE is CSV, TSV, xlsx or Parquet: long, wide with dates as headers, or a line list. A row's
    date is the end of the period that it counts. Notes on what was left out or assumed go to
    standard error.
    """
    frame = read_table(file, **table)
    for note in frame.attrs["notes"]:
        click.echo(f"Note: {note}", err=True)
    if frame.index.name == "date":
        times = frame.index.to_numpy().astype("datetime64[D]").astype(str)
    else:
        times = [_number(time) for time in frame.index]
    printed = frame.set_axis(times).to_csv(header=False, float_format=_number, lineterminator="\n")
    header = ",".join(_quoted(escaped(name)) for name in (frame.index.name, *frame.columns))
    click.echo(f"{header}\n{printed}".encode("utf-8", "replace"), nl=False)


def _quoted(name: str) -> str:
    """A name in one cell, whichever separator the spreadsheet that opens it expects."""
    return '"' + name.replace('"', '""') + '"' if set(name) & set(',;|"\t\r\n') else name


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
