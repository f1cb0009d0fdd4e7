"""Dates that are valid but wrong: a day and month that were swapped, or a mistyped year."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.days import day_number, iso, month_of, month_start
from epibayes.tables.options import Options, say

_YEAR = 365.25


def unswapped(
    days: np.ndarray,
    typed: np.ndarray,
    place: Callable[[int], str],
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """Undo what a spreadsheet does to dates that are typed in another country's order.

    It converts those that it can, with day and month swapped, and leaves the rest as text. `days`
    are the distinct dates in the order of the rows, and `typed` marks those that are still text.
    """
    known = np.flatnonzero(~np.isnan(days))
    dates, typed = days[known], typed[known]
    month = month_of(dates)
    day = dates - month_start(month)
    swappable = ~typed & (day < 12)
    other = np.where(swappable, month_start(month - month % 12 + day) + month % 12, dates)
    if options.swapped is False or (other == dates).all():
        return days
    first = int(np.argmax(other != dates))
    example = f"{place(known[first])}: {iso(dates[first])}"

    if not options.swapped:
        halved = typed.any() and (day[typed] >= 12).all() and (day[~typed] < 12).all()
        before, after = _evenness(dates), _evenness(other)
        evens = ((after >= 0.7) & ((after >= before + 0.1) | ((after == 1) & (before < 1)))).any()
        if not halved and not (evens and len(dates) > 3 and (day >= 12).any()):
            if len(dates) > 2 and (np.abs(np.diff(other)) == 1).all() and day[0] > 0:
                notes.append(
                    f"The dates are a month apart. If they are days from {iso(other.min())} with "
                    f"day and month swapped, give {say('swapped', True)}."
                )
            return days
        if not (evens and len(dates) > 3) and np.ptp(other) > np.ptp(dates) / 2:
            if np.ptp(dates) <= np.ptp(other) / 2 or before[0] >= max(0.7, after[0] + 0.1):
                return days
            raise EpibayesError(
                f"{example} may be {iso(other[first])}: the dates up to the 12th are stored as "
                "dates and the later ones as text, as when a spreadsheet swaps day and month. "
                f"Give {say('swapped', True)} to swap them back, or {say('swapped', False)}."
            )
    notes.append(
        f"{example} is read as {iso(other[first])}, and others likewise, because day and month "
        "were swapped wherever they could be."
    )
    result = days.copy()
    result[known] = other
    return result


def _evenness(days: np.ndarray) -> np.ndarray:
    """The share of steps that are the commonest one: in the order of the rows, and sorted."""
    steps = (np.diff(days), np.diff(np.sort(days)))
    return np.array(
        [np.unique(s, return_counts=True)[1].max() / len(s) if len(s) else 0 for s in steps]
    )


def year_hint(date: object, rows: pd.Index) -> str:
    """A question, after a space, if a date lies most of a year or more outside the rows."""
    if not isinstance(date, pd.Timestamp) or not isinstance(rows, pd.DatetimeIndex):
        return ""
    day, first, last = (day_number(when) for when in (date, rows[0], rows[-1]))
    reach = 300 + (last - first) / len(rows)  # Yearly rows start a year before their first.
    if first - reach < day < last + reach:
        return ""
    return f" Is the year of {iso(day)} mistyped? The data start on {iso(first)}."


def mistyped_years(days: np.ndarray, line_list: bool) -> dict[int, float]:
    """The rows that would fit among the others in another year, each with that date."""
    seen = (
        np.unique(days)
        if len(days) < 1000
        else np.flatnonzero(np.bincount((days - days.min()).astype(int))) + days.min()
    )
    if len(seen) < 4 or np.median(gaps := np.diff(seen)) > 31:
        return {}
    suspects = {} if line_list else _out_of_sequence(days, seen)
    # A few dates far from all the rest, in whatever order the rows are.
    for cut in np.flatnonzero(gaps > 300) + 1:
        few, rest = sorted((seen[:cut], seen[cut:]), key=len)
        rest = max(np.split(rest, np.flatnonzero(np.diff(rest) > 300) + 1), key=len)
        far = min(np.abs(few - rest[0]).min(), np.abs(few - rest[-1]).min())
        if len(few) > max(1, len(rest) // 10) or far < np.ptp(rest):
            continue
        reach = np.median(gaps) + 1
        for day in few:
            meant = _in_year_of(day, rest[0] + np.ptp(rest) / 2)
            if rest[0] - reach <= meant <= rest[-1] + reach and (
                line_list or meant not in rest or far > 2 * _YEAR
            ):
                suspects = dict.fromkeys(np.flatnonzero(days == day).tolist(), meant) | suspects
    return suspects


def _out_of_sequence(days: np.ndarray, seen: np.ndarray) -> dict[int, float]:
    """Single rows that jump by whole years out of the run of their neighbours."""
    jumps = np.abs(np.diff(days)) > 300
    alone = np.flatnonzero(np.append(jumps, True) & np.append(True, jumps))
    if len(alone) > max(1, len(days) // 20):
        return {}
    suspects = {}
    for row in alone.tolist():
        if 0 < row < len(days) - 1:
            before, after = days[row - 1], days[row + 1]
            meant = _in_year_of(days[row], before)
            fits = abs(after - before) < 70 and (meant - before) * (after - meant) > 0
        else:
            near, next_, third = days[1:4] if row == 0 else days[-2:-5:-1]
            meant = _in_year_of(days[row], near)
            fits = meant - near == near - next_ == next_ - third != 0 and meant not in seen
        if fits:
            suspects[row] = meant
    return suspects


def _in_year_of(day: float, near: float) -> float:
    """The date with the day and month of `day` that is nearest to `near`."""
    month = month_of(np.array([day]))
    moved = month + 12 * np.round((near - day) / _YEAR)
    return float((month_start(moved) + day - month_start(month))[0])
