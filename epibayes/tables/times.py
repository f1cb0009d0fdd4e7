"""A column of cells read as times: dates, spreadsheet serials or plain numbers."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import folded, quoted, text
from epibayes.tables.dates import day_number, iso, read_dates, spell
from epibayes.tables.numbers import NumberReader, is_number, to_number
from epibayes.tables.options import Options, say

_COUNTED = re.compile(r"(?:(?:week|wk|w|day|d|t|month|year)[ _.]?|第)([0-9]{1,6})[周天日]?")
_SERIAL_ZERO = {"excel": -25569, "excel1904": -24107}
#: Numbers in this range are taken for spreadsheet dates, from 1954 to 2091.
SERIALS = (20_000, 70_000)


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


def counted(cell: Any) -> Any:
    """The number in a label such as "Week 3" or a duration in days; otherwise the cell itself."""
    if isinstance(cell, dt.timedelta):
        return cell / dt.timedelta(days=1)
    match = isinstance(cell, str) and _COUNTED.fullmatch(folded(cell))
    return match[1] if match else cell


def read_times(
    cells: np.ndarray,
    name: str,
    place: Callable[[int], str],
    numbers: NumberReader,
    options: Options,
    notes: list[str],
) -> Times:
    """Read a time column. `place` says where the cell at a position is."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    form = options.time_format

    def where(i: int) -> str:
        return place(int(np.argmax(codes == i)))

    if form and "%" in form:
        days = np.array([_by_pattern(cell, form) for cell in distinct], dtype=float)
        if re.search("%[djwuaAxc]", form):
            return Times(days[codes], True, None, name)
        distinct = np.array([iso(day)[:7] if day == day else "" for day in days], dtype=object)
        options = replace(options, time_format="month")
    elif form != "number":
        distinct = _expand(_dated_weeks(distinct, name, where, options), name, where, options)

    plain = np.array([counted(cell) for cell in distinct], dtype=object)
    numeric = np.array([is_number(cell) for cell in plain], dtype=bool)
    spelled = np.array(
        [
            spell(cell, pairs=bool(options.year) or not number) is not None
            for cell, number in zip(distinct, numeric, strict=True)
        ],
        dtype=bool,
    )
    numeric &= ~spelled
    if form == "number" or (form is None and numeric.sum() > spelled.sum()):
        values, _ = numbers.read(plain, where)
        known = values[~np.isnan(values)]
        if form == "number" or not np.mean((known >= SERIALS[0]) & (known < SERIALS[1])) > 0.8:
            return Times(values[codes], False, None, name)

    days, period = read_dates(list(np.where(spelled, distinct, None)), name, where, options)
    if period == "week" and form is None and not re.search("iso", name, re.IGNORECASE):
        example = next(cell for cell, day in zip(distinct, spelled, strict=True) if day)
        if not isinstance(example, pd.Period) and not re.search(r"\d-?w\d", folded(example)):
            notes.append(
                "Weeks are taken as ISO weeks, which end on Sunday. For weeks that end on "
                f"Saturday, as in the United States, give {say('time_format', 'mmwr')}."
            )
    serials = np.full(len(days), np.nan)
    serials[numeric] = np.floor(numbers.read(np.where(numeric, plain, ""), where)[0][numeric])
    low, high = (1, 2_900_000) if form in _SERIAL_ZERO else SERIALS
    if (usable := (serials >= low) & (serials < high)).any():
        days[usable] = serials[usable] + _SERIAL_ZERO.get(form or "", _SERIAL_ZERO["excel"])
        if form not in _SERIAL_ZERO:
            first = int(usable.argmax())
            notes.append(
                f"Read {quoted(distinct[first])} as the spreadsheet date {iso(days[first])}, and "
                f"others likewise. If that is wrong, give "
                f"{say('time_format', 'number', 'excel1904')}."
            )
    return Times(days[codes], True, period, name)


def _by_pattern(cell: Any, pattern: str) -> float:
    if isinstance(cell, dt.date) and cell is not pd.NaT:
        return day_number(cell)
    try:
        return day_number(dt.datetime.strptime(text(cell), pattern))
    except (ValueError, re.error):
        return np.nan


def _dated_weeks(
    cells: np.ndarray, name: str, place: Callable[[int], str], options: Options
) -> np.ndarray:
    """Give bare week numbers their year. Without one, they may not pass New Year."""
    if not re.search("week|wk|semaine|woche|周", name.casefold()):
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
    """Spell out weeks and months that are written as numbers, such as 202207."""
    words = [text(cell) for cell in cells]
    packed = [re.fullmatch(r"(19|20)\d\d[0-5]\d", word, re.ASCII) is not None for word in words]
    if 2 * sum(packed) <= sum(map(is_number, cells)):
        return cells
    named = re.search("week|wk|month|semaine|mois|woche|monat|周|月", name.casefold())
    if not named and options.time_format is None:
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
    """The value of `since` or `through` on the scale of `times`."""
    value = to_number(written)
    if times.dated:
        date = spell(written)
        plain = date is not None and date.kind in ("day", "week", "month")
        value = read_dates([written], "", str, Options())[0][0] if plain else np.nan
    if np.isnan(value):
        kind = "a date such as 2022-03-31" if times.dated else "a number"
        raise EpibayesError(f"{say(option)} must be {kind}, like the times, not {quoted(written)}.")
    return value
