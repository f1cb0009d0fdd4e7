"""Years that are cut to two digits, counted from another era, or written only once."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, folded, text
from epibayes.tables.options import Options, say
from epibayes.tables.spelling import MONTHS, Spelled, counted, spell

_BUDDHIST, _BUDDHIST_YEARS = 543, range(2400, 2700)
#: Plans and simulations reach this far into the future.
_YEARS_AHEAD = 10
_HIJRI_YEARS = range(1370, 1480)


def nearest_year(year: int) -> int:
    """A year of our era. One of two digits is the last such that is not far in the future."""
    if year in _BUDDHIST_YEARS:
        return year - _BUDDHIST
    latest = dt.date.today().year + _YEARS_AHEAD
    return year if year > 99 else latest - (latest - year) % 100


def full_years(
    spelled: dict[int, Spelled], show: Callable[[int], str], options: Options, notes: list[str]
) -> dict[int, Spelled]:
    """The dates with their years in full, and in our era."""
    first = {date.parts[0]: i for i, date in reversed(spelled.items())}
    years = {year: nearest_year(year) for year in first}
    if all(year in _HIJRI_YEARS for year in first) and options.year is None:
        raise EpibayesError(
            f"{show(min(first.values()))} seems to be in the Persian or the Islamic calendar. "
            f"Convert the dates, or give {say('year', min(first))} if that year is meant."
        )
    # Among years of our era, a single 2502 is a slip of the hand.
    if all(year in _BUDDHIST_YEARS for year in first):
        notes.append(f"Read the year {min(first)} as Buddhist, which is {years[min(first)]}.")
    else:
        years |= {year: year for year in first if year > 99}
    if short := sorted(year for year in first if year < 100):
        # The run of years starts after the longest gap, so that 99, 00 stay together.
        start = short[int(np.diff(short, prepend=short[-1] - 100).argmax())]
        later = {year: (year - start) % 100 for year in short}
        if options.year is None:
            base = nearest_year(max(later, key=later.__getitem__)) - max(later.values())
        elif (options.year + _BUDDHIST) % 100 == start:
            base = options.year
        else:
            base = options.year + (start - options.year + 50) % 100 - 50
        years |= {year: base + after for year, after in later.items()}
        if options.year is None and not 2000 <= base <= dt.date.today().year:
            notes.append(
                f"{show(first[start])} is taken to be in {base}. "
                f"For another year, give that of the earliest date with {say('year')}."
            )
    return {i: Spelled(kind, (years[parts[0]], *parts[1:])) for i, (kind, parts) in spelled.items()}


def carry_years(position: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    """The rows of a column such as "2023 Nov", "Dec", "Jan" with a year in each; else None.

    `cells` are the distinct cells, and `position` is each row's place among them.
    """
    dates = [spell(cell) for cell in cells]
    opening = next((date for date in dates[:2] if date), None)
    if opening is None or opening.kind not in ("day", "unordered", "month", "week"):
        return None
    rests = [_without_year(cell, opening.kind) for cell in cells]
    if np.mean(np.array([rest is not None for rest in rests])[position]) < 0.5:
        return None
    rows, year, before = cells[position], None, (0,)
    for row, i in enumerate(position):
        date, rest = dates[i], rests[i]
        if date and date.kind == opening.kind:
            unordered = date.kind == "unordered"
            year, before = (
                (date.parts[2], date.parts[:2]) if unordered else (date.parts[0], date.parts[1:])
            )
        elif rest and year is not None:
            year += _new_year(before, rest, opening.kind) - _new_year(rest, before, opening.kind)
            before = rest
            form = {"day": "{0}-{1}-{2}", "unordered": "{1}/{2}/{0:02}", "month": "{0}m{1}"}
            whole = year if opening.kind == "unordered" else nearest_year(year)
            rows[row] = form.get(opening.kind, "{0} week {1}").format(whole, *rest)
    return rows


def _without_year(cell: Cell, kind: str) -> tuple[int, ...] | None:
    """The month and day, the month or the week in a cell that has no year."""
    if kind == "month":
        month = MONTHS.get(folded(cell).rstrip("."))
        return (month,) if month else None
    if kind == "week":
        week = text(counted(cell))
        return (int(week),) if re.fullmatch(r"[0-9]{1,2}", week) else None
    date = spell(cell, pairs=True)
    wanted = "yearless" if kind == "day" else kind
    return date.parts if date and date.kind == wanted and len(date.parts) == 2 else None


def _new_year(before: tuple[int, ...], after: tuple[int, ...], kind: str) -> bool:
    if kind == "unordered":
        return any(
            before[i] == 12 and after[i] == 1 and after[1 - i] <= before[1 - i] for i in (0, 1)
        )
    return before[0] - after[0] >= (40 if kind == "week" else 9)
