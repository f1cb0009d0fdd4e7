"""A column of cells read as times: dates, counts of days or seconds, or plain numbers."""

from __future__ import annotations

import contextlib
import datetime as dt
import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, quoted, text
from epibayes.tables.coded import Cells
from epibayes.tables.dates import read_dates
from epibayes.tables.days import day_number, iso, today
from epibayes.tables.numbers import is_number, to_number
from epibayes.tables.options import Options, say
from epibayes.tables.slips import unswapped
from epibayes.tables.spelling import counted, spell
from epibayes.tables.values import NumberReader
from epibayes.tables.words import names_months, names_weeks
from epibayes.tables.years import carry_years, nearest_year

_SERIAL_ZERO = {"excel": -25569, "excel1904": -24107, "sas": -3653}
#: Numbers in this range are taken for spreadsheet dates, from 1954 to 2091.
SERIALS = (20_000, 70_000)
_DAY = 86_400
_UNIX_UNITS = (1, 1e3, 1e6, 1e9)
_MANY = 200


@dataclass(frozen=True)
class Times:
    """Times as floats, with NaN for a cell that is not one. Dates are days since 1970."""

    values: np.ndarray
    dated: bool
    #: "week", "month" or "quarter" where the cells name whole periods.
    period: str | None = None
    name: str = ""

    def take(self, keep: np.ndarray) -> Times:
        """Some of the times."""
        return replace(self, values=self.values[keep])

    def show(self, value: float) -> str:
        """One time, for a message."""
        return iso(value) if self.dated else f"time {value:.12g}"

    def listed(self, values: np.ndarray) -> str:
        """The first few of some times, for a message."""
        rest = f" and {len(values) - 3:,} more" if len(values) > 3 else ""
        return ", ".join(map(self.show, values[:3])) + rest


def unix_unit(cell: Cell) -> float | None:
    """How many to the second, if a cell could be a Unix time between 1979 and next year."""
    value = to_number(_unwrapped(cell))
    return next((u for u in _UNIX_UNITS if 3e8 <= value / u < (today() + 366) * _DAY), None)


def _unwrapped(cell: Cell) -> Cell:
    match = isinstance(cell, str) and re.fullmatch(r"/Date\((-?\d+)\)/", cell)
    return match[1] if match else cell


def read_times(
    cells: Cells,
    name: str,
    place: Callable[[int], str],
    numbers: NumberReader,
    options: Options,
    notes: list[str],
) -> Times:
    """Read a time column. `place` says where the cell at a position is."""
    if len(cells) > _MANY and options.time_format in (None, "number"):
        opening = np.unique(cells[:1000].numbers()[0])
        if len(opening) > _MANY and opening[0] < SERIALS[0] / 2 and not np.isnan(opening[-1]):
            return Times(numbers.read(cells, place).exact, False, None, name)
    position, distinct = cells.distinct()

    def where(i: int) -> str:
        return place(int(np.argmax(position == i)))

    if (
        len(distinct) > _MANY
        and not options.time_format
        and (days := _iso_days(distinct)) is not None
    ):
        days = unswapped(days, np.zeros(len(days), dtype=bool), where, options, notes)
        return Times(days[position], True, None, name)
    carried = options.year is None and "%" not in (options.time_format or "")
    if carried and (rows := carry_years(position, distinct)) is not None:
        position, distinct = Cells.of(rows).distinct()
        notes.append("Dates without a year take it from the rows above them.")
    times = _read_distinct(distinct, name, where, numbers, options, notes)
    return times.take(position)


def _iso_days(cells: np.ndarray) -> np.ndarray | None:
    """The days of cells that are all plain ISO dates or blank, without a call for each."""
    with contextlib.suppress(ValueError, TypeError):
        if set(map(len, cells)) <= {0, 10}:
            dates = cells.astype("datetime64[D]")
            days = np.where(np.isnat(dates), np.nan, dates.astype(float))
            if np.nanmin(days) > -150_000 and np.nanmax(days) < 150_000:  # No other era.
                return days
    return None


def _read_distinct(
    cells: np.ndarray,
    name: str,
    where: Callable[[int], str],
    numbers: NumberReader,
    options: Options,
    notes: list[str],
) -> Times:
    form = options.time_format
    if form and "%" in form:
        days = np.array([_by_pattern(cell, form, options.year) for cell in cells], dtype=float)
        if re.search("%[djwuaAxc]", form):
            if options.swapped is not False:
                typed = np.array([isinstance(cell, str) for cell in cells])
                days = unswapped(days, typed, where, options, notes)
            return Times(days, True, None, name)
        cells = np.array([iso(day)[:7] if day == day else "" for day in days], dtype=object)
        options = replace(options, time_format="month")
    elif form != "number":
        cells = _expand(_dated_weeks(cells, name, where, options), name, where, options)

    plain = np.array([_unwrapped(counted(cell)) for cell in cells], dtype=object)
    numeric = np.array([is_number(cell) for cell in plain], dtype=bool)
    dates = [
        spell(cell, pairs=bool(options.year) or not number)
        for cell, number in zip(cells, numeric, strict=True)
    ]
    spelled = np.array([date is not None for date in dates], dtype=bool)
    numeric &= ~spelled | (form in ("number", "unix"))
    values = numbers.read(Cells.of(np.where(numeric, plain, "")), where).exact
    if form == "number":
        return Times(values, False, None, name)
    units = (
        [unix_unit(value) for value in values[numeric]]
        if np.nanmax(values, initial=0) >= 3e8
        else []
    )
    if form == "unix" or 2 * sum(map(bool, units)) > numeric.sum() + spelled.sum():
        return Times(_unix_days(values, units, cells, where, options, notes), True, None, name)
    stamps = values[numeric]
    if form is None and len(stamps) and (np.abs(stamps) > 1e7).all() and not (stamps % 3600).any():
        first = int(numeric.argmax())
        raise EpibayesError(
            f"{where(first)}: {quoted(cells[first])} may be a Unix time or a plain number. "
            f"Give {say('time_format', 'unix', 'number')}."
        )
    serial = (values >= SERIALS[0]) & (values < SERIALS[1])
    if form is None and numeric.sum() > spelled.sum() and not serial.sum() > 0.8 * numeric.sum():
        return Times(values, False, None, name)

    days, period = read_dates(list(np.where(spelled, cells, "")), name, where, options, notes)
    if form in _SERIAL_ZERO:
        serial = (values >= 1) & (values < 2_900_000)
    days[serial] = np.floor(values[serial]) + _SERIAL_ZERO.get(form or "", _SERIAL_ZERO["excel"])
    if serial.any() and form not in _SERIAL_ZERO:
        first = int(serial.argmax())
        notes.append(
            f"Read {quoted(cells[first])} as the spreadsheet date {iso(days[first])}, and others "
            f"likewise. If that is wrong, give {say('time_format', 'number', 'excel1904', 'sas')}."
        )
    if period is None:
        typed = np.array([bool(date and date.kind == "unordered") for date in dates])
        days = unswapped(days, typed, where, options, notes)
    return Times(days, True, period, name)


def _unix_days(
    values: np.ndarray,
    units: list[float | None],
    cells: np.ndarray,
    where: Callable[[int], str],
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """The days of Unix times. A day that begins east of Greenwich is stamped on the day before."""
    unit = max(_UNIX_UNITS, key=units.count)
    if options.time_format == "unix":
        unit = next((u for u in _UNIX_UNITS if not (np.abs(values) > 9e9 * u).any()), unit)
    seconds = values / unit
    low, high = (-9e9, 9e9) if options.time_format == "unix" else (1e8, 4e9)
    seconds[~((seconds > low) & (seconds < high))] = np.nan
    known = ~np.isnan(seconds)
    if not known.any():
        return seconds
    first, clock = int(known.argmax()), np.unique(seconds[known] % _DAY)
    if options.time_zone:
        try:
            zone = zoneinfo.ZoneInfo(options.time_zone)
        except (KeyError, ValueError, OSError):
            raise EpibayesError(
                f"'{options.time_zone}' is not a time zone. Give one such as "
                f"{say('time_zone', 'Europe/Berlin', 'UTC')}."
            ) from None
        local = pd.to_datetime(seconds[known], unit="s", utc=True).tz_convert(zone)
        seconds[known] = local.tz_localize(None).to_numpy("datetime64[s]").astype(float)
    elif len(clock) <= 2 and not (clock % 900).any() and clock[-1] > _DAY / 2:
        late = int(np.argmax(seconds % _DAY == clock[-1]))
        raise EpibayesError(
            f"{where(late)}: {quoted(cells[late])} is {clock[-1] // 3600:02.0f}:"
            f"{clock[-1] % 3600 // 60:02.0f} UTC on {iso(seconds[late] // _DAY)}, which is "
            f"midnight of the next day further east. Say where the data were recorded with "
            f"{say('time_zone')}, by a name such as Europe/Berlin, Asia/Tokyo or UTC."
        )
    days = seconds // _DAY
    if options.time_format != "unix":
        notes.append(
            f"Read {quoted(cells[first])} as a Unix time, on {iso(days[first])} "
            f"({options.time_zone or 'UTC'}), and others likewise."
        )
    return days


def _by_pattern(cell: Cell, pattern: str, year: int | None) -> float:
    if isinstance(cell, dt.date) and cell is not pd.NaT:
        return day_number(cell)
    try:
        date = dt.datetime.strptime(text(cell), pattern)
        if "%y" in pattern:
            full = (
                nearest_year(date.year % 100) if year is None else year + (date.year - year) % 100
            )
            return day_number(date.replace(year=full))
        return day_number(date.replace(year=nearest_year(date.year)))
    except (ValueError, re.error):
        return np.nan


def _dated_weeks(
    cells: np.ndarray, name: str, place: Callable[[int], str], options: Options
) -> np.ndarray:
    """Give bare week numbers their year. Without one, they may not pass New Year."""
    if not names_weeks(name):
        return cells
    weeks = np.array([to_number(counted(cell)) for cell in cells])
    known = np.flatnonzero(~np.isnan(weeks))
    if not len(known) or not np.isin(weeks[known], np.arange(1, 54)).all():
        return cells
    jumps = np.diff(weeks[known], prepend=weeks[known[0]])
    years = np.cumsum((jumps <= -40).astype(int) - (jumps >= 40))
    if options.year is None:
        # Shuffled weeks jump about everywhere; a season jumps once.
        if (np.abs(jumps) > 4).sum() == 1 and years.any() and len(known) > 2:
            first = int(known[np.argmax(years != 0)])
            raise EpibayesError(
                f"{place(first)}: week {quoted(cells[first])} seems to be in another year than "
                f"the week before it. Give the year of the earliest week with {say('year')}, or "
                f"sort the weeks as plain numbers with {say('time_format', 'number')}."
            )
        return cells
    spelled = cells.astype(object)
    for i, year in zip(known, options.year + years - years.min(), strict=True):
        spelled[i] = f"{year} week {weeks[i]:.0f}"
    return spelled


def _expand(
    cells: np.ndarray, name: str, place: Callable[[int], str], options: Options
) -> np.ndarray:
    """Spell out weeks and months that are written as numbers, such as 202207 or 2022.07."""
    words = [text(cell) for cell in cells]
    form = r"(19|20|25)\d\d[0-5]\d"
    if names_weeks(name) and all(re.fullmatch(r"\d{4}\.[0-5]\d|", word) for word in words):
        words = [word.replace(".", "") for word in words]
    packed = [re.fullmatch(form, word, re.ASCII) is not None for word in words]
    if 2 * sum(packed) <= sum(map(is_number, cells)):
        return cells
    if not (names_weeks(name) or names_months(name)) and options.time_format is None:
        first = packed.index(True)
        raise EpibayesError(
            f"{place(first)}: {quoted(cells[first])} may be a year and week, a year and month, or "
            f"a plain number. Give {say('time_format', 'isoweek', 'mmwr', 'month', 'number')}."
        )
    return np.array(
        [f"{w[:4]}-{w[4:]}" if p else c for c, w, p in zip(cells, words, packed, strict=True)],
        dtype=object,
    )


def bound(option: str, written: str, times: Times) -> float:
    """The value of an option such as `since` on the scale of `times`."""
    value = to_number(written)
    if times.dated:
        date = spell(written)
        plain = date is not None and date.kind in ("day", "week", "month")
        value = read_dates([written], "", str, Options(year=2000), [])[0][0] if plain else np.nan
    if np.isnan(value):
        kind = "a date such as 2022-03-31" if times.dated else "a number"
        raise EpibayesError(f"{say(option)} must be {kind}, like the times, not {quoted(written)}.")
    return value
