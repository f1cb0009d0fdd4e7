"""Dates as they are spelled, turned into days since 1970."""

from __future__ import annotations

import calendar
import datetime as dt
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import folded, name_key, quoted, text
from epibayes.tables.options import Options, say

_EPOCH = dt.date(1970, 1, 1).toordinal()
_MONTH_NAMES = (
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "january february march april may june july august september october november december",
)
_MONTHS = {
    spelling: number
    for language in _MONTH_NAMES
    for number, name in enumerate(language.split(), 1)
    for spelling in (name, name[:3], name[:4])
    if spelling != "jui"  # June or July.
}
_WEEKDAY = re.compile(
    r"\(?(\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(星期|周)[一二三四五六日天])[.,)]*"
)
_CLOCK = re.compile(
    r"[ t,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{3,4}|[+-][\d:]{2,5})?$"
)
_HANZI = dict(zip("〇○零一二三四五六七八九", "000123456789", strict=True))
_FORMS = [
    (kind, re.compile(pattern, re.ASCII))
    for kind, pattern in (
        ("day", r"x?(\d{4}) ?[-/._年 ] ?(\d\d?) ?[-/._月 ] ?(\d\d?) ?[日号.]?"),
        ("day", r"(1[6-9]\d\d|2[01]\d\d)([01]\d)([0-3]\d)"),
        ("unordered", r"x?(\d\d?) ?[-/._ ] ?(\d\d?) ?[-/._ ] ?(\d{4}|\d\d)"),
        ("week", r"(\d{4})[-_/, ]*(?:w|wk|week|s|kw)[ .]?(\d\d?)"),
        ("week", r"(\d{4}) ?年 ?第? ?(\d\d?) ?周"),
        ("week", r"(?:w|wk|week|kw)[ .]?(?P<second>\d\d?)[-_/, ]+(?:of )?(\d{4})"),
        ("weekday", r"(\d{4})-?w(\d\d)-?([1-7])"),
        ("quarter", r"(\d{4})[-_/ ]?q([1-4])"),
        ("quarter", r"q(?P<second>[1-4])[-_/ ]?(\d{4})"),
        ("month", r"(\d{4}) ?[年m] ?(\d\d?) ?月?"),
        ("month or week", r"(1[6-9]\d\d|2[01]\d\d)[-/_](\d\d?)"),
        ("month or week", r"(?P<second>\d\d?)[-/](1[6-9]\d\d|2[01]\d\d)"),
        ("yearless", r"(\d\d?) ?月 ?(\d\d?) ?[日号]?"),
    )
]
_RANGE = re.compile(r" (?:to|-) | ?[–—~至] ?|(?<=-\d\d)/(?=\d{4}-)")
_PAIR = re.compile(r"(\d\d?)[-/.](\d\d?)\.?", re.ASCII)


class Spelled(NamedTuple):
    """What one cell says of a date, which may take the rest of its column to settle."""

    kind: str
    parts: tuple[int, ...]


def day_number(date: dt.date) -> int:
    """Days since 1970, by the calendar where the date was recorded."""
    return date.toordinal() - _EPOCH


def iso(day: float) -> str:
    """A day number as an ISO date."""
    return str(np.datetime64(int(day), "D"))


def is_date(cell: Any) -> bool:
    """Whether a cell is plainly a date, a week or a month, rather than a number."""
    return not text(cell).isdigit() and spell(cell) is not None


def spell(cell: Any, pairs: bool = False) -> Spelled | None:
    """Take a date apart. With `pairs`, "3/1" is a date without a year."""
    if isinstance(cell, pd.Period):
        unit = {"W": "dated week", "M": "dated month"}.get(cell.freqstr[0], "day")
        end = cell.asfreq("D", "end")
        return Spelled(unit, (end.year, end.month, end.day))
    if isinstance(cell, dt.date) and cell is not pd.NaT:
        return Spelled("day", (cell.year, cell.month, cell.day))
    word = folded(cell)
    if not 3 <= len(word) <= 60:
        return None
    if len(limits := _RANGE.split(word)) == 2 and spell(limits[0], pairs=True):
        return spell(limits[1], pairs)  # A period is dated by its end.
    if not word.isdigit():
        word = _WEEKDAY.sub("", word).strip(" ,'")
        word = re.sub("[〇○零一二三四五六七八九十]+", _from_hanzi, _CLOCK.sub("", word))
    for kind, form in _FORMS:
        if match := form.fullmatch(word):
            parts = tuple(map(int, match.groups()))
            return Spelled(kind, parts[::-1] if form.groupindex else parts)
    if pairs and (match := _PAIR.fullmatch(word)):
        return Spelled("unordered", (int(match[1]), int(match[2])))
    return _with_month_name(word)


def _from_hanzi(match: re.Match[str]) -> str:
    tens, ten, units = "".join(_HANZI.get(sign, sign) for sign in match[0]).partition("十")
    return (tens or "1") + (units or "0") if ten else tens


def _with_month_name(word: str) -> Spelled | None:
    tokens = re.findall(r"[0-9]+|[^\W0-9_]+", word)
    tokens = [token for token in tokens if token not in ("st", "nd", "rd", "th", "of", "er", "de")]
    digits = [token for token in tokens if token.isascii() and token.isdigit()]
    months = [_MONTHS[token] for token in tokens if token in _MONTHS]
    if len(months) != 1 or len(digits) + 1 != len(tokens):
        return None
    values = [int(token) for token in digits]
    match [len(token) for token in digits]:
        case [1 | 2, 2 | 4]:
            return Spelled("day", (_full_year(values[1]), months[0], values[0]))
        case [4, 1 | 2]:
            return Spelled("day", (values[0], months[0], values[1]))
        case [4]:
            return Spelled("month", (values[0], months[0]))
        case [1 | 2]:
            return Spelled("yearless", (months[0], values[0]))
    return None


def _full_year(year: int) -> int:
    return year if year > 99 else year + (1900 if year > 68 else 2000)


def _day(year: int, month: int, day: int) -> float:
    try:
        return day_number(dt.date(year, month, day))
    except ValueError:
        return math.nan


def _month_end(year: int, month: int) -> float:
    return _day(year, month, calendar.monthrange(year, month)[1]) if 1 <= month <= 12 else math.nan


def _week_end(year: int, week: int, mmwr: bool) -> float:
    """The last day of a week. Week 1 holds 4 January, and starts on Monday (MMWR: Sunday)."""

    def start(year: int) -> float:
        fourth = _day(year, 1, 4)
        return fourth - (fourth + (4 if mmwr else 3)) % 7

    end = start(year) + 7 * week - 1
    return end if week >= 1 and end < start(year + 1) else math.nan


def _ordered(parts: tuple[int, ...], order: str) -> Spelled:
    if len(parts) == 2:
        return Spelled("yearless", parts[::-1] if order == "dmy" else parts)
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    return Spelled("day", (_full_year(year), month, day))


def _find_order(spelled: dict[int, Spelled], show: Callable[[int], str]) -> str:
    """Which comes first in dates such as 01/02/2024: the order that makes most of them dates."""

    def days(order: str) -> np.ndarray:
        dates = (_ordered(date.parts, order).parts for date in spelled.values())
        return np.array([_day(*(2000, *parts)[-3:]) for parts in dates], dtype=float)

    readings = {order: days(order) for order in ("dmy", "mdy", "ymd")}
    valid = {order: ~np.isnan(reading) for order, reading in readings.items()}
    places = list(spelled)
    only_dmy, only_mdy = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
    if only_dmy.any() and only_mdy.any():
        raise EpibayesError(
            f"{show(places[only_dmy.argmax()])} has the day first. "
            f"{show(places[only_mdy.argmax()])} has the month first. Correct one of them, or "
            f"give {say('time_format', 'dmy', 'mdy')}."
        )
    orders = ["dmy"] if only_dmy.any() else ["mdy"] if only_mdy.any() else ["dmy", "mdy"]
    # Most two-digit dates can be read year first, but that scatters them unless it is meant.
    first = readings[orders[0]]
    if valid["ymd"].all() and not np.ptp(readings["ymd"]) >= np.ptp(first):
        orders += ["ymd"] if valid[orders[0]].mean() > 0.5 or len(places) > 1 else []
    differ = np.any([readings[order] != first for order in orders], axis=0)
    differ &= np.all([valid[order] for order in orders], axis=0)
    if differ.any():
        at = int(differ.argmax())
        cut = 5 if len(spelled[places[at]].parts) == 2 else 0
        meanings = " or ".join(f"{iso(readings[order][at])[cut:]} ({order})" for order in orders)
        raise EpibayesError(
            f"{show(places[at])} may be {meanings}, and no other date settles it. Say whether "
            f"the day or the month comes first with {say('time_format', *orders)}."
        )
    return orders[0]


def _add_years(spelled: dict[int, Spelled], year: int) -> dict[int, Spelled]:
    """Date rows that have no year, passing New Year where the month wraps round."""
    months = np.array([date.parts[0] for date in spelled.values()])
    jumps = np.diff(months, prepend=months[0])
    years = np.cumsum((jumps <= -9).astype(int) - (jumps >= 9))
    return {
        place: Spelled("day", (year + int(later), *date.parts))
        for (place, date), later in zip(spelled.items(), years - years.min(), strict=True)
    }


def read_dates(
    cells: Sequence[Any], name: str, place: Callable[[int], str], options: Options
) -> tuple[np.ndarray, str | None]:
    """Each cell's day (NaN if it has none), and the period that the cells name, if they do."""
    form, name = options.time_format, name.casefold()
    spelled = {i: date for i, cell in enumerate(cells) if (date := spell(cell, pairs=True))}

    def show(i: int) -> str:
        return f"{place(i)}: {quoted(cells[i])}"

    def those(kind: str) -> dict[int, Spelled]:
        return {i: date for i, date in spelled.items() if date.kind == kind}

    if options.year is None and (form == "month" or name_key(name) == "month"):
        for i, (_, (month, year)) in those("yearless").items():  # Jan-24
            spelled[i] = Spelled("month", (_full_year(year), month))
    if unordered := those("unordered"):
        order = form if form in ("dmy", "mdy", "ymd") else _find_order(unordered, show)
        spelled |= {i: _ordered(date.parts, order) for i, date in unordered.items()}
    # A stray "May 2020" or "3/1" among full dates is an unusable date, not a kind of column.
    if 2 * len(those("day")) > len(spelled):
        kept = ("day", "weekday", "yearless" if options.year else "")
        spelled = {i: date for i, date in spelled.items() if date.kind in kept}
    if yearless := those("yearless"):
        if options.year is None:
            raise EpibayesError(
                f"{show(next(iter(yearless)))} has no year. Give the year of the earliest date "
                f"with {say('year')}, or a pattern such as {say('time_format', '%b-%y')}."
            )
        spelled |= _add_years(yearless, options.year)
    if unsure := those("month or week"):
        weekly = form in ("isoweek", "mmwr") or (
            form != "month"
            and (re.search("week|wk|semaine|woche|semana|周", name) is not None
                 or sum(date.parts[1] > 12 for date in unsure.values()) > 1)
        )  # fmt: skip
        spelled |= {i: Spelled("week" if weekly else "month", d.parts) for i, d in unsure.items()}
    if (weeks := those("week")) and form is None and re.search("epi|mmwr|cdc", name):
        raise EpibayesError(
            f"{show(next(iter(weeks)))} may be an MMWR week, which ends on Saturday, or an ISO "
            f"week, which ends on Sunday. Give {say('time_format', 'mmwr', 'isoweek')}."
        )

    days = np.full(len(cells), np.nan)
    for i, (kind, parts) in spelled.items():
        if kind == "week":
            days[i] = _week_end(parts[0], parts[1], form == "mmwr")
        elif kind == "weekday":
            days[i] = _week_end(parts[0], parts[1], False) - 7 + parts[2]
        elif kind in ("month", "quarter"):
            days[i] = _month_end(parts[0], parts[1] * (3 if kind == "quarter" else 1))
        else:
            days[i] = _day(*parts)
    periods = {date.kind.removeprefix("dated ") for date in spelled.values()}
    return days, periods.pop() if len(periods) == 1 and not periods & {"day", "weekday"} else None
