"""The times of the result: a regular grid with its gaps, or uneven times as they are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import name_key, several
from epibayes.tables.days import ends_month, month_of, month_start
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options, say
from epibayes.tables.periods import Periods, period_ends, week_origin
from epibayes.tables.steps import MONTHS, Step, given_step, infer_step, on_schedule
from epibayes.tables.times import Times
from epibayes.tables.words import names_months, names_start, names_weeks


@dataclass(frozen=True)
class Grid:
    """The end of every interval, and the interval that each of the table's times is in."""

    ends: np.ndarray
    position: np.ndarray
    regular: bool
    #: The longer periods of the result, if the intervals are to be gathered into some.
    periods: Periods | None = None

    @cached_property
    def present(self) -> np.ndarray:
        """Which intervals have a row in the table."""
        return np.bincount(self.position, minlength=len(self.ends)) > 0

    @property
    def result_ends(self) -> np.ndarray:
        """The times of the result."""
        return self.periods.ends if self.periods else self.ends


def make_grid(times: Times, rows: np.ndarray | None, options: Options, notes: list[str]) -> Grid:
    """Place the times, which come from `rows` or else from the header, on a grid."""
    position, seen = pd.factorize(times.values, sort=True)
    step = given_step(times, options)
    if options.line_list and step and not (times.period and options.every in (None, times.period)):
        last = seen[-1]
        ends = period_ends(seen, step, week_origin(options) if times.dated else 0)
        seen, member = np.unique(ends, return_inverse=True)
        position = member[position]
        if times.dated and last < seen[-1]:
            notes.append(
                f"The last case is on {times.show(last)}, so the {step.noun(True)} to "
                f"{times.show(seen[-1])} may be incomplete."
            )
    check_size(len(seen), "times")

    def place(i: int) -> str:
        return "The header" if rows is None else f"Row {rows[np.argmax(position == i)]}"

    # Running totals are exact on the day that they were read.
    movable = step != Step(1) if step else options.every is None and not options.cumulative
    due = on_schedule(seen) if times.dated and not times.period and not options.line_list else None
    if due is not None and movable and (step is None or not step.slots(due)[1].any()):
        moved = np.flatnonzero(due != seen)
        notes.append(
            f"{place(moved[0])}: {times.show(seen[moved[0]])} is taken as the report for "
            f"{times.show(due[moved[0]])}, which keeps the rows regular"
            + (f", and {several(len(moved) - 1, 'other date')} likewise" if len(moved) > 1 else "")
            + f". To keep the dates as they are, give {say('every', 'uneven')}."
        )
        seen = due
    if step and not options.line_list and step.slots(seen)[1].any():
        fine = _finer_step(seen, step, place, times, options)
        grid = _regular(seen, position, fine, times, options, notes)
        aligned = times.dated and fine.size == 1
        origin = week_origin(options) if aligned else grid.ends[0] - fine.size
        if (
            not times.dated
            and abs(grid.ends[0] / fine.size - round(grid.ends[0] / fine.size)) < 1e-6
        ):
            origin = 0
        return replace(grid, periods=Periods.of(grid.ends, fine, step, origin, times.dated))
    if step == Step(1) and times.dated and options.every and not options.line_list:
        _doubt_days(seen, notes)
    if step is None and options.every != "uneven":
        step = infer_step(seen, place, times, options, notes)
    if step and step.monthly and names_weeks(times.name) and not (options.every or times.period):
        raise EpibayesError(
            f"'{times.name}' names weeks, but its dates are a month apart, as when a spreadsheet "
            f"has turned 2023-01 into a date. Type the weeks as 2023-W01, or give "
            f"{say('every', step.noun(True))} if the rows are {step.noun(True)}s."
        )
    if step:
        return _regular(seen, position, step, times, options, notes)
    if options.dated_by == "start" and not times.period and not options.line_list:
        raise EpibayesError(
            "The times are not regular, so the end of the last period is unknown. Give the "
            f"length of a period with {say('every')}, or date the rows by their ends."
        )
    return Grid(seen, position, regular=False)


def _doubt_days(seen: np.ndarray, notes: list[str]) -> None:
    if len(seen) > 2 and np.diff(seen).min() >= 4:
        notes.append(
            f"The rows are about {np.median(np.diff(seen)):.0f} days apart, yet each is taken to "
            f"count one day. If they count the days between too, leave out {say('every')}."
        )


def _finer_step(
    seen: np.ndarray, step: Step, place: Callable[[int], str], times: Times, options: Options
) -> Step:
    """The table's own step, when several of its rows make up one of the periods asked for."""
    own = replace(options, every=None)
    fine = given_step(times, own) or infer_step(seen, place, times, own, [])
    if fine and step.monthly and not fine.monthly:
        if fine.size == 1:
            return fine
        raise EpibayesError(
            f"Rows that are {fine.size:g} days apart do not add up to a {step.noun(True)}. "
            f"Leave out {say('every')}."
        )
    if fine and fine.monthly == step.monthly:
        ratio = step.size / fine.size
        if 1.5 < ratio < 1e12 and abs(ratio - round(ratio)) < 1e-6:
            return fine
    off = int(step.slots(seen)[1].argmax())
    adding = (
        f" To add up rows that each count one day, say what the days without a row had with "
        f"{say('absent', 'missing', 'zero')}."
    )
    raise EpibayesError(
        f"{place(off)}: {times.show(seen[off])} is not a whole number of steps after "
        f"{times.show(seen[0])}. Correct it, or give {say('every', 'uneven')} if each row counts "
        "all since the one before."
        + adding
        * bool(times.dated and np.mean(np.diff(seen) < 4) > 0.3)
    )


def _regular(
    seen: np.ndarray,
    position: np.ndarray,
    step: Step,
    times: Times,
    options: Options,
    notes: list[str],
) -> Grid:
    if options.dated_by is None and _opens_periods(seen, step, times, options):
        options = replace(options, dated_by="start")
        notes.append(
            f"The dates in '{times.name}' open each {step.noun(True)}, so each row is dated by "
            f"its last day. To keep the dates, give {say('dated_by', 'end')}."
        )
    from_start = options.dated_by == "start" and not times.period and not options.line_list
    scale = month_of(seen) if step.monthly else seen
    check_size((float(scale[-1]) - float(scale[0])) / step.size, "times", "The table's period")
    slots, off = step.slots(seen)
    if off.any():
        raise EpibayesError(
            f"{times.show(seen[off.argmax()])} is not a whole number of steps after "
            f"{times.show(seen[0])}. Correct it, or give {say('every', 'uneven')}."
        )
    ends = scale[0] + step.size * np.arange(slots[-1] + 1)
    if from_start:
        ends = ends + step.size
    if step.monthly:
        day = 31 if ends_month(seen).all() else seen[0] - month_start(scale[:1])[0]
        ends = np.minimum(month_start(ends) + day, month_start(ends + 1) - 1)
    if from_start and times.dated:
        ends = ends - 1
    if not times.dated and (ends % 1).any():
        ends = np.array([float(f"{end:.13g}") for end in ends])
    if not from_start:
        ends[slots] = seen
    _report(ends, slots, step, times, options, notes)
    return Grid(ends, slots[position], regular=True)


def _opens_periods(seen: np.ndarray, step: Step, times: Times, options: Options) -> bool:
    """Whether the name of the time column says that its dates are the first days of periods."""
    if not times.dated or times.period or options.line_list or step == Step(1):
        return False
    firsts = step.monthly and bool(ends_month(seen - 1).all())
    return names_start(times.name) or (
        firsts and (name_key(times.name) in MONTHS or names_months(times.name))
    )


def _report(
    ends: np.ndarray,
    slots: np.ndarray,
    step: Step,
    times: Times,
    options: Options,
    notes: list[str],
) -> None:
    noun = step.noun(times.dated)
    if len(absent := np.delete(ends, slots)):
        shown = f"{several(len(absent), noun)} with no row ({times.listed(absent)})"
        if (options.absent or ("zero" if options.line_list else "")) == "zero":
            notes.append(f"Counted zero for {shown}.")
        elif options.absent or options.every:
            notes.append(f"Marked as missing {shown}.")
        else:
            notes.append(
                f"Marked as missing {shown}. If the next row covers them, give "
                f"{say('every', 'uneven')}; if they had no cases, {say('absent', 'zero')}."
            )
        longest = int(np.diff(slots).argmax())
        if slots[longest + 1] - slots[longest] > max(60, slots[-1] / 2):
            notes.append(
                f"There is no row between {times.show(ends[slots[longest]])} and "
                f"{times.show(ends[slots[longest + 1]])}. Is one of these mistyped?"
            )
    if (
        times.dated
        and noun != "day"
        and not (options.dated_by or times.period or options.line_list)
    ):
        mondays = step.size == 7 and ends[0] % 7 == 4
        if mondays or (step.monthly and ends_month(ends - 1).all()):
            notes.append(
                f"Each date is taken as the last day of its {noun}, but these look like first "
                f"days. If they are, give {say('dated_by', 'start')}."
            )
