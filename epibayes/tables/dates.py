"""A column of spelled dates turned into days, settling what no single cell can."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, folded, quoted
from epibayes.tables.days import day_of, iso, month_end, week_end
from epibayes.tables.options import Options, say
from epibayes.tables.spelling import Spelled, spell
from epibayes.tables.words import mentions_time, names_epi_weeks, names_months, names_weeks
from epibayes.tables.years import full_years, nearest_year


def read_dates(
    cells: Sequence[Cell],
    name: str,
    place: Callable[[int], str],
    options: Options,
    notes: list[str],
) -> tuple[np.ndarray, str | None]:
    """Each cell's day (NaN if it has none), and the period that the cells name, if they do."""
    form = options.time_format
    spelled = {i: date for i, cell in enumerate(cells) if (date := spell(cell, pairs=True))}

    def show(i: int) -> str:
        return f"{place(i)}: {quoted(cells[i])}"

    def those(kind: str) -> dict[int, Spelled]:
        return {i: date for i, date in spelled.items() if date.kind == kind}

    if options.year is None and (form == "month" or names_months(name)):
        for i, (_, (month, year)) in those("yearless").items():  # Jan-24
            spelled[i] = Spelled("month", (year, month))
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
    if written := {
        i: date for i, date in spelled.items() if isinstance(cells[i], str) or date.parts[0] > 2400
    }:
        spelled |= full_years(written, show, options, notes)
    if unsure := those("month or week"):
        kind = _month_or_week(unsure, name, show, form, notes)
        spelled |= {i: Spelled(kind, date.parts) for i, date in unsure.items()}
    mmwr = form == "mmwr" or options.week_ends == "saturday"
    if (weeks := those("week")) and not mmwr:
        _check_weeks(cells[next(iter(weeks))], name, show(next(iter(weeks))), options, notes)

    days = np.full(len(cells), np.nan)
    for i, (kind, parts) in spelled.items():
        if kind == "week":
            days[i] = week_end(parts[0], parts[1], mmwr)
        elif kind == "weekday":
            days[i] = week_end(parts[0], parts[1], False) - 7 + parts[2]
        elif kind in ("month", "quarter"):
            days[i] = month_end(parts[0], parts[1] * (3 if kind == "quarter" else 1))
        else:
            days[i] = day_of(*parts)
    periods = {date.kind.removeprefix("dated ") for date in spelled.values()}
    return days, periods.pop() if len(periods) == 1 and not periods & {"day", "weekday"} else None


def _month_or_week(
    unsure: dict[int, Spelled],
    name: str,
    show: Callable[[int], str],
    form: str | None,
    notes: list[str],
) -> str:
    """Whether cells such as 2023-04 are months or weeks."""
    if form in ("isoweek", "mmwr", "month"):
        return "month" if form == "month" else "week"
    dates = {date.parts for date in unsure.values()}
    numbers = {number for _, number in dates}
    if names_weeks(name) != names_months(name):
        return "week" if names_weeks(name) else "month"
    if len(numbers - set(range(13))) > 1 or {12, 13} <= numbers:
        return "week"
    if len({year for year, _ in dates}) > 1 and 12 in numbers:
        return "month"
    weeks = say("time_format", "isoweek", "mmwr")
    if name and not mentions_time(name):
        raise EpibayesError(
            f"{show(next(iter(unsure)))} may be a month or a week, and the column's name does not "
            f"say. Give {say('time_format', 'month')} for months, or {weeks} for weeks."
        )
    notes.append(
        f"{show(next(iter(unsure)))} is taken as a month. If these are weeks, give {weeks}."
    )
    return "month"


def _check_weeks(example: Cell, name: str, shown: str, options: Options, notes: list[str]) -> None:
    """Numbered weeks are ISO weeks, unless something in the table casts doubt on it."""
    if options.week_ends not in (None, "sunday"):
        raise EpibayesError(
            f"{shown} is a numbered week, which ends on Sunday (ISO) or Saturday (MMWR). "
            f"Leave out {say('week_ends')}."
        )
    if options.time_format or options.week_ends:
        return
    if names_epi_weeks(name):
        raise EpibayesError(
            f"{shown} may be an MMWR week, which ends on Saturday, or an ISO week, which ends on "
            f"Sunday. Give {say('time_format', 'mmwr', 'isoweek')}."
        )
    if not re.search(r"iso|\bkw\b|kalender", folded(name)) and not re.search(
        r"\d-?k?w\d", folded(example)
    ):
        notes.append(
            "Weeks are taken as ISO weeks, which end on Sunday. For weeks that end on "
            f"Saturday, as in the Americas, give {say('time_format', 'mmwr')}."
        )


def _ordered(parts: tuple[int, ...], order: str) -> Spelled:
    if len(parts) == 2:
        return Spelled("yearless", parts[::-1] if order == "dmy" else parts)
    return Spelled("day", tuple(parts[order.index(letter)] for letter in "ymd"))


def _with_any_year(parts: tuple[int, ...]) -> tuple[int, ...]:
    """A date whose year is good enough to tell whether its day and month are valid."""
    return (2000, *parts) if len(parts) == 2 else (nearest_year(parts[0]), *parts[1:])


def _find_order(spelled: dict[int, Spelled], show: Callable[[int], str]) -> str:
    """Which comes first in dates such as 01/02/2024: the order that makes most of them dates."""

    def days(order: str) -> np.ndarray:
        dates = (_ordered(date.parts, order).parts for date in spelled.values())
        return np.array([day_of(*_with_any_year(parts)) for parts in dates], dtype=float)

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
