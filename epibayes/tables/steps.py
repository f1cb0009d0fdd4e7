"""The spacing of a table's rows: a regular step, perhaps with a date or two astray, or none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import name_key
from epibayes.tables.days import ends_month, month_of, month_start
from epibayes.tables.options import Options, say
from epibayes.tables.times import Times

DAYS = {"day": 1.0, "week": 7.0}
MONTHS = {"month": 1.0, "quarter": 3.0, "year": 12.0}
#: How many days early or late a weekly or monthly report may be.
_LEEWAY = 3


@dataclass(frozen=True)
class Step:
    """A number of days, months, or units of plain time."""

    size: float
    monthly: bool = False

    def noun(self, dated: bool) -> str:
        """What a message calls one step."""
        named = {size: name for name, size in (MONTHS if self.monthly else DAYS).items()}
        return named.get(self.size, "period") if dated else "time"

    def slots(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many steps each sorted time is after the first, and which are off the grid."""
        scale = month_of(seen) if self.monthly else seen
        with np.errstate(over="ignore"):
            steps = np.minimum((scale - scale[0]) / self.size, 1e15)
        slots = np.rint(steps).astype(int)
        return slots, (np.abs(steps - slots) > 1e-6) | (np.diff(slots, prepend=-1) == 0)


def given_step(times: Times, options: Options) -> Step | None:
    """The step that the options or the cells themselves state."""
    every = options.every or times.period or ("day" if options.line_list else None)
    if every is None or every == "uneven":
        return None
    if not isinstance(every, str):
        if times.dated and every % 1:
            raise EpibayesError(f"With dates, {say('every')} is a whole number of days.")
        return Step(every)
    if not times.dated:
        if options.every:
            raise EpibayesError(
                f"The times are plain numbers, so give their step as one: {say('every', 1)}."
            )
        return Step(1)
    return Step(DAYS[every]) if every in DAYS else Step(MONTHS[every], monthly=True)


def _is_monthly(days: np.ndarray) -> bool:
    return bool(ends_month(days).all() or np.ptp(days - month_start(month_of(days))) == 0)


def on_schedule(seen: np.ndarray) -> np.ndarray | None:
    """When weekly or monthly reports were due, if some came a little early or late."""
    if len(seen) < 3 or _is_monthly(seen):
        return None
    usual = float(np.median(np.diff(seen)))
    candidates = []
    if 27 <= usual <= 34:
        month = month_of(seen)
        day = np.bincount((seen - month_start(month)).astype(int)).argmax()
        for offset in (31, day):
            months = month + np.array([[-1], [0], [1]])
            due = np.minimum(month_start(months) + offset, month_start(months + 1) - 1)
            candidates.append(due[np.abs(due - seen).argmin(axis=0), np.arange(len(seen))])
    if 6 <= usual <= 29 and abs(usual - 7 * round(usual / 7)) <= (1 if len(seen) > 4 else 2):
        weekday = np.bincount((seen % 7).astype(int)).argmax()
        due = seen + (weekday - seen + 3) % 7 - 3
        if not (np.diff(due) % (7 * round(usual / 7))).any():
            candidates.append(due)
    due = max(candidates, key=lambda dates: (dates == seen).sum(), default=seen)
    close = np.abs(due - seen).max() <= _LEEWAY and (np.diff(due) > 0).all()
    return due if close and 0.5 <= np.mean(due == seen) < 1 else None


def infer_step(
    seen: np.ndarray, place: Callable[[int], str], times: Times, options: Options, notes: list[str]
) -> Step | None:
    """The step of the grid that the times lie on, or None if they are uneven."""
    if len(seen) == 1:
        return None
    monthly = times.dated and _is_monthly(seen)
    monthly &= len(seen) > 2 or bool(np.diff(seen)[0] % 7)
    gaps = np.diff(month_of(seen) if monthly else seen)
    step = Step(float(gaps.min()), monthly)
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = gaps / step.size
        on_grid = bool(np.all(np.abs(multiples - np.rint(multiples)) < 1e-8))
    single = multiples < 1.5
    if on_grid and single.all():
        return step
    if options.absent:
        return _step_with_absences(gaps, step if on_grid else None, times)

    # Weeks and months are counted one by one, however many of them are absent.
    counted = name_key(times.name) in ("week", "month", "year") and step.size == 1
    periodic = (monthly or step.size == 7) if times.dated else counted
    # Three equal long gaps in a row are a change in the pace of reporting, not a lapse.
    repeats = ~single[:-2] & (gaps[:-2] == gaps[1:-1]) & (gaps[1:-1] == gaps[2:])
    dense = single.mean() >= 0.7
    if times.dated:
        dense = single.mean() >= 0.5 or multiples.mean() <= 2
    if on_grid and (periodic or dense):
        if not repeats.any():
            return step
        if times.dated and not options.cumulative:
            at = int(repeats.argmax()) + 1
            noun = step.noun(True)
            raise EpibayesError(
                f"{place(at)}: from {times.show(seen[at])} the rows are {multiples[at - 1]:.0f} "
                f"{noun}s apart. If each counts all since the row before, give "
                f"{say('every', 'uneven')}. If each counts one {noun}, say what the {noun}s "
                f"between had with {say('absent', 'missing', 'zero')}."
            )
    note = "The times are uneven, and a count is taken to cover all since the row before."
    if not monthly and np.mean(gaps == 1) >= 0.2 and not _mostly_weekly(gaps):
        note += (
            f" If each row counts a single {'day' if times.dated else 'unit of time'}, say what "
            f"those without a row had with {say('absent', 'missing', 'zero')}."
        )
    notes.append(note)
    return None


def _mostly_weekly(gaps: np.ndarray) -> bool:
    """Whether rows are a week apart but for the odd one, with no run of daily rows."""
    daily = gaps == 1
    return bool(np.mean(np.abs(gaps - 7) <= 1) >= 0.6 and not (daily[1:] & daily[:-1]).any())


def _step_with_absences(gaps: np.ndarray, least: Step | None, times: Times) -> Step:
    """The longest step that leaves every row on the grid, when some periods have no row."""
    if least and (least.monthly or least.size == 7 or (not times.dated and least.size % 1)):
        return least
    if (gaps % 1 == 0).all() and gaps.max() < 1e15 and not _mostly_weekly(gaps):
        size = int(np.gcd.reduce(gaps.astype(int)))
        return Step(size if not times.dated or size % 7 == 0 or np.mean(gaps == size) >= 0.5 else 1)
    raise EpibayesError(
        f"The times are uneven, so it is not plain which are absent. Leave out {say('absent')} if "
        f"each row counts all since the one before; otherwise give the period that one row counts "
        f"with {say('every')}."
    )
