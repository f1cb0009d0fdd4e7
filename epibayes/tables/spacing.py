"""The times of the result: a regular grid with its gaps, or uneven times as they are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import listed, name_key, names_start, several
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options, say
from epibayes.tables.times import Times

_DAYS = {"day": 1.0, "week": 7.0}
_MONTHS = {"month": 1.0, "quarter": 3.0, "year": 12.0}


@dataclass(frozen=True)
class Grid:
    """The end of every interval, and the interval that each of the table's times is in."""

    ends: np.ndarray
    position: np.ndarray
    regular: bool

    @cached_property
    def present(self) -> np.ndarray:
        """Which intervals have a row in the table."""
        return np.bincount(self.position, minlength=len(self.ends)) > 0


@dataclass(frozen=True)
class _Step:
    size: float
    monthly: bool = False

    def noun(self, dated: bool) -> str:
        named = {size: name for name, size in (_MONTHS if self.monthly else _DAYS).items()}
        return named.get(self.size, "period") if dated else "time"


def make_grid(times: Times, rows: np.ndarray | None, options: Options, notes: list[str]) -> Grid:
    """Place the times, which come from `rows` or else from the header, on a grid."""
    values = _binned(times, options) if options.line_list else times.values
    seen, first, position = np.unique(values, return_index=True, return_inverse=True)
    check_size(len(seen), "times")

    def place(i: int) -> str:
        return "The header" if rows is None else f"Row {rows[first[i]]}"

    step = _given_step(times, options)
    if step is None and options.every != "uneven":
        step = _infer_step(seen, place, times, options, notes)
    if step and options.dated_by is None and _opens_periods(seen, step, times, options):
        options = replace(options, dated_by="start")
        notes.append(
            f"The dates in '{times.name}' open each {step.noun(True)}, so each row is dated by "
            f"its last day. To keep the dates, give {say('dated_by', 'end')}."
        )
    from_start = options.dated_by == "start" and not times.period and not options.line_list
    if step is None:
        if from_start:
            raise EpibayesError(
                "The times are not regular, so the end of the last period is unknown. Give the "
                f"length of a period with {say('every')}, or date the rows by their ends."
            )
        return Grid(seen, position, regular=False)

    scale = _month(seen) if step.monthly else seen
    check_size((float(scale[-1]) - float(scale[0])) / step.size, "times", "The table's period")
    steps = (scale - scale[0]) / step.size
    slots = np.rint(steps).astype(int)
    off = (np.abs(steps - slots) > 1e-6) | (np.diff(slots, prepend=-1) == 0)
    if off.any():
        raise EpibayesError(
            f"{place(int(off.argmax()))}: {times.show(seen[off.argmax()])} is not a whole "
            f"number of steps after {times.show(seen[0])}. Correct it, or change {say('every')}."
        )
    ends = scale[0] + step.size * np.arange(slots[-1] + 1)
    if from_start:
        ends = ends + step.size
    if step.monthly:
        day = 31 if _ends_month(seen).all() else seen[0] - _month_start(scale[:1])[0]
        ends = np.minimum(_month_start(ends) + day, _month_start(ends + 1) - 1)
    if from_start and times.dated:
        ends = ends - 1
    if not times.dated:
        ends = np.array([float(f"{end:.13g}") for end in ends])
    if not from_start:
        ends[slots] = seen
    _report(ends, slots, step, times, options, notes)
    return Grid(ends, slots[position], regular=True)


def _opens_periods(seen: np.ndarray, step: _Step, times: Times, options: Options) -> bool:
    """Whether the name of the time column says that its dates are the first days of periods."""
    if not times.dated or times.period or options.line_list or step == _Step(1):
        return False
    firsts = step.monthly and bool(_ends_month(seen - 1).all())
    return names_start(times.name) or (firsts and name_key(times.name) in _MONTHS)


def _month(days: np.ndarray) -> np.ndarray:
    return days.astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(float)


def _month_start(months: np.ndarray) -> np.ndarray:
    return months.astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(float)


def _ends_month(days: np.ndarray) -> np.ndarray:
    return _month(days) != _month(days + 1)


def _binned(times: Times, options: Options) -> np.ndarray:
    """The end of the period, an ISO week for instance, in which each case of a line list falls."""
    values, step = times.values, _given_step(times, options)
    if step is None or (times.period and options.every in (None, times.period)):
        return values
    if step.monthly:
        return _month_start((_month(values) // step.size + 1) * step.size) - 1
    origin = 3 if times.dated else 0  # 4 January 1970 was a Sunday.
    with np.errstate(over="ignore"):
        periods = np.clip((values - origin) / step.size, -1e18, 1e18)
    return origin + np.ceil(periods - 1e-9) * step.size


def _given_step(times: Times, options: Options) -> _Step | None:
    every = options.every or times.period or ("day" if options.line_list else None)
    if every is None or every == "uneven":
        return None
    if not isinstance(every, str):
        if times.dated and every % 1:
            raise EpibayesError(f"With dates, {say('every')} is a whole number of days.")
        return _Step(every)
    if not times.dated:
        if options.every:
            raise EpibayesError(
                f"The times are plain numbers, so give their step as one: {say('every', 1)}."
            )
        return _Step(1)
    return _Step(_DAYS[every]) if every in _DAYS else _Step(_MONTHS[every], monthly=True)


def _infer_step(
    seen: np.ndarray, place: Callable[[int], str], times: Times, options: Options, notes: list[str]
) -> _Step | None:
    """The step of the grid that the times lie on, or None if they are uneven."""
    if len(seen) == 1:
        return None
    monthly = times.dated and bool(
        _ends_month(seen).all() or np.ptp(seen - _month_start(_month(seen))) == 0
    )
    monthly &= len(seen) > 2 or bool(np.diff(seen)[0] % 7)
    gaps = np.diff(_month(seen) if monthly else seen)
    step = _Step(float(gaps.min()), monthly)
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = gaps / step.size
        on_grid = bool(np.all(np.abs(multiples - np.rint(multiples)) < 1e-8))
    single = multiples < 1.5
    if on_grid and single.all():
        return step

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
                f"{say('every', 'uneven')}; if the {noun}s between are missing, give "
                f"{say('every', noun if noun != 'period' else int(step.size))}."
            )
    if options.absent:
        raise EpibayesError(
            f"The times are uneven, so it is not plain which are absent. Give {say('every')}."
        )
    notes.append(
        "The times are uneven, and a count is taken to cover all since the row before. If times "
        f"are absent from a regular series, give {say('every', 'day' if times.dated else 1)}."
    )
    return None


def _report(
    ends: np.ndarray,
    slots: np.ndarray,
    step: _Step,
    times: Times,
    options: Options,
    notes: list[str],
) -> None:
    noun = step.noun(times.dated)
    if len(absent := np.delete(ends, slots)):
        shown = f"{several(len(absent), noun)} with no row ({listed(map(times.show, absent), 3)})"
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
        if mondays or (step.monthly and _ends_month(ends - 1).all()):
            notes.append(
                f"Each date is taken as the last day of its {noun}, but these look like first "
                f"days. If they are, give {say('dated_by', 'start')}."
            )
