"""Schedules that repeat: harmonics, a periodic spline and school terms.

A yearly schedule follows the calendar, so its positions are days since the beginning of 1 January.
Any other period counts from `origin`.
"""

from __future__ import annotations

import dataclasses
import datetime
import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from epibayes.arrays import Array, Floats, Moment
from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules.base import Operand, Resolve, Schedule, is_number
from epibayes.errors import EpibayesError

YEAR = 365.2425
MAX_CYCLES = 2_000
_MAX_DAYS = 100_000
_MONTH_DAY = re.compile(r"\s*(\d\d)-(\d\d)\s*")


def _day_of_year(written: str, year: int = 2001) -> int:
    """Whole days from 1 January to a day written as "12-22"."""
    found = _MONTH_DAY.fullmatch(written)
    try:
        month, day = map(int, found.groups() if found else (0, 0))
        datetime.date(2000, month, day)
    except ValueError:
        raise EpibayesError(
            f"'{written}' is not a day of the year. Write its month and day, as in \"12-22\"."
        ) from None
    return (datetime.date(year, month, 1) - datetime.date(year, 1, 1)).days + day - 1


@dataclass(frozen=True, eq=False, repr=False)
class _Periodic(Schedule):
    _: dataclasses.KW_ONLY
    period: float | str = "year"
    origin: Moment | None = None

    def __post_init__(self) -> None:
        if not self._yearly:
            self._check_positive("period", 'number or "year"')
        if self.origin is not None:
            if self._yearly:
                raise EpibayesError(
                    f"A yearly {self.kind}() counts from 1 January. Remove origin, or give the "
                    "period as a number."
                )
            object.__setattr__(self, "origin", plain(self.origin))

    @property
    def _yearly(self) -> bool:
        return isinstance(self.period, str) and self.period == "year"

    @property
    def cycle(self) -> float:
        return YEAR if self._yearly else float(self.period)

    def _arguments(self) -> dict[str, Any]:
        given = super()._arguments()
        return dict(sorted(given.items(), key=lambda item: item[0] in ("period", "origin")))

    def check(self, clock: Clock) -> None:
        self._opening(clock)

    def anchored(self, clock: Clock) -> Self:
        floats = self.origin is None and clock.dated and not self._yearly
        return dataclasses.replace(self, origin=clock.start) if floats else self

    def _opening(self, clock: Clock) -> float:
        """The time at which the cycle that holds the start began."""
        if self._yearly and not clock.dated:
            raise EpibayesError(
                f"{self.kind}() follows the calendar, and the times are plain numbers. Give its "
                "period in their unit, such as period=52.18 for weeks."
            )
        origin = "1999-12-31" if self._yearly else self.origin
        if origin is None:
            origin = clock.start if clock.dated else 0
        return -(-clock.time(origin) % self.cycle)

    def _position(self, written: Operand) -> Operand:
        """A day of the year as the days to its noon; anything else as it is."""
        if not (isinstance(written, str) and _MONTH_DAY.fullmatch(written)):
            return written
        if not self._yearly:
            raise EpibayesError(
                f"'{written}' is a day of the year, but the period is {self.period}. Remove the "
                "period, or give a number."
            )
        return _day_of_year(written) + 0.5

    def _cycles(self, clock: Clock) -> int:
        """For how many cycles its breaks are listed."""
        return min(MAX_CYCLES, math.ceil(_MAX_DAYS / self.cycle)) if clock.dated else MAX_CYCLES

    def _repeated(self, positions: Floats, clock: Clock) -> Floats:
        cycles = self._opening(clock) + self.cycle * np.arange(-1, self._cycles(clock) + 1)
        return (cycles[:, None] + positions).ravel()

    def _check_reach(self, points: Points) -> None:
        if points.time.max() > self._cycles(points.clock) * self.cycle:
            raise EpibayesError(
                f"{self.kind}() would repeat more than {self._cycles(points.clock):,} times, which "
                "is the limit. Check that its period is in the unit of the times."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Harmonic(_Periodic):
    """Seasonal forcing: mean * (1 + amplitude * cos(2 pi (time - peak) / period)).

    Parameters
    ----------
    mean
        Its average over a cycle; on the log scale, its geometric average.
    amplitude
        The relative size of the wave. With a list, the k-th term has k waves in a period.
    peak
        When the wave is highest: a day such as "01-15", or a number or an expression for the time
        since the cycle began. With several amplitudes, a list of as many.
    scale
        "linear", or "log" for mean * exp(amplitude * cos(...)), which cannot turn negative.
    period
        "year", which follows the calendar, or a number of days or units of time.
    origin
        When a cycle begins, if the period is a number: by default the start of a dated study, and
        time 0 otherwise.

    Examples
    --------
    >>> import epibayes as eb
    >>> eb.harmonic("beta_mean", amplitude=0.2, peak="01-15")
    harmonic(mean=beta_mean, amplitude=0.2, peak=14.5, scale=linear, period=year)
    """

    mean: Operand
    amplitude: Operand
    peak: Operand = 0
    scale: str = "linear"
    kind = "harmonic"
    settings = ("scale", "period", "origin")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("scale", ("linear", "log"))
        peaks = [self._position(peak) for peak in _listed(self.peak)]
        if len(peaks) != len(_listed(self.amplitude)) or not peaks:
            raise EpibayesError("harmonic() needs one peak for each amplitude. Add or remove one.")
        object.__setattr__(self, "peak", peaks if len(peaks) > 1 else peaks[0])

    def formula(self, clock: Clock) -> tuple[str, dict[str, Operand]]:
        operands, waves = {"m": self.mean, "o": self._opening(clock)}, []
        for k, (size, peak) in enumerate(self._waves(), 1):
            operands |= {f"a{k}": size, f"p{k}": peak}
            waves.append(f"a{k} * cos({2 * math.pi * k / self.cycle!r} * (t - o - p{k}))")
        total = " + ".join(waves)
        return f"m * exp({total})" if self.scale == "log" else f"m * (1 + {total})", operands

    def _waves(self) -> list[tuple[Operand, Operand]]:
        return list(zip(_listed(self.amplitude), _listed(self.peak), strict=True))

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        xp, since = backend.xp, backend.series(points.time - self._opening(points.clock))
        total = sum(
            resolve(size) * xp.cos(2 * math.pi * k / self.cycle * (since - resolve(peak)))
            for k, (size, peak) in enumerate(self._waves(), 1)
        )
        return resolve(self.mean) * (xp.exp(total) if self.scale == "log" else 1 + total)


def _listed(value: Operand) -> list[Operand]:
    return list(value) if isinstance(value, list | tuple) else [value]


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicSpline(_Periodic):
    """A repeating curve of any shape: a weighted average of the values at the nearby knots.

    The weights are periodic B-splines, so the curve stays within the range of its values.

    Parameters
    ----------
    values
        A list, or the name of a vector, with one value for each knot.
    knots
        How many, evenly spread from the beginning of the cycle; or a list of their positions, as
        numbers or as days such as "03-01". By default as many as the list of values has.
    degree
        3 for a smooth curve, or 1 for straight lines that pass through the values.
    period, origin
        As in `harmonic`.
    """

    values: Operand
    knots: int | Sequence[float | str] | None = None
    degree: int = 3
    kind = "periodic_spline"
    settings = ("knots", "degree", "period", "origin")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.degree not in (1, 3):
            raise EpibayesError(f"periodic_spline() has degree 1 or 3, not {self.degree!r}.")
        self._check_length(self.values, len(self._knots))

    @functools.cached_property
    def _knots(self) -> Floats:
        knots = self.knots
        if knots is None and isinstance(self.values, list | tuple | np.ndarray):
            knots = len(self.values)
        if isinstance(knots, int) and 2 <= knots <= 1000:
            return self.cycle * np.arange(knots) / knots
        positions = [self._position(k) for k in knots] if isinstance(knots, list | tuple) else []
        if len(positions) > 1 and all(map(is_number, positions)):
            rising = (np.diff(positions) > 0).all()
            if rising and 0 <= positions[0] < positions[-1] < self.cycle:
                return np.array(positions, dtype=float)
        raise EpibayesError(
            "periodic_spline() needs its knots: their number, from 2 to 1,000, or their positions "
            "in rising order within one period."
        )

    def times(self, clock: Clock) -> Floats:
        return self._repeated(self._knots, clock) if self.degree == 1 else np.zeros(0)

    @property
    def piece_degree(self) -> int:
        return self.degree

    def joins(self, clock: Clock, end: float) -> Floats:
        cycles = self._opening(clock) + self.cycle * np.arange(math.ceil(end / self.cycle) + 1)
        return (cycles[:, None] + self._knots).ravel()

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        from scipy.interpolate import BSpline

        if self.degree == 1:
            self._check_reach(points)
        count, reach = len(self._knots), self.degree + 1
        values = self._vector(self.values, count, resolve, backend)
        turns = np.arange(-3, 4)[:, None] * self.cycle
        position = (points.time - self._opening(points.clock)) % self.cycle
        basis = BSpline.design_matrix(position, (turns + self._knots).ravel(), self.degree)
        # The B-spline that begins at one knot is centred reach / 2 knots later.
        centres = (basis.indices.reshape(-1, reach) + reach // 2) % count
        terms = zip(centres.T, basis.data.reshape(-1, reach).T, strict=True)
        return sum(backend.pick(values, knot) * backend.series(weight) for knot, weight in terms)


@dataclass(frozen=True, eq=False, repr=False)
class SchoolTerms(_Periodic):
    """One value during terms and another during holidays, the same in every year.

    Parameters
    ----------
    term, holiday
        The two values.
    terms, holidays
        Give one of them, as a list of [first, last]. Days such as "12-22" include both ends, and
        numbers are times since the cycle began. A span may run over the end of the cycle.
    period, origin
        As in `harmonic`.

    Examples
    --------
    >>> import epibayes as eb
    >>> contact = eb.school_terms(1, 0.7, holidays=[["07-20", "09-01"], ["12-22", "01-05"]])
    """

    term: Operand
    holiday: Operand
    terms: Sequence[Sequence[float | str]] | None = None
    holidays: Sequence[Sequence[float | str]] | None = None
    kind = "school_terms"
    settings = ("terms", "holidays", "period", "origin")
    smooth = False

    def __post_init__(self) -> None:
        super().__post_init__()
        key = "holidays" if self.terms is None else "terms"
        spans = getattr(self, key)
        listed = isinstance(spans, list | tuple) and len(spans) > 0
        if (self.terms is None) == (self.holidays is None) or not (
            listed and all(isinstance(span, list | tuple) and len(span) == 2 for span in spans)
        ):
            raise EpibayesError(
                "school_terms() needs either terms or holidays, as a list of [first, last] such "
                'as [["07-20", "09-01"], ["12-22", "01-05"]].'
            )
        for edge in (edge for span in spans for edge in span):
            position = self._position(edge)
            if not is_number(position) or not 0 <= position <= self.cycle + self._yearly:
                raise EpibayesError(
                    f"In school_terms(), {edge!r} is not within one period. Give a day such as "
                    f'"12-22", or a number from 0 to {self.cycle:g}.'
                )
        object.__setattr__(self, key, tuple(map(tuple, spans)))

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def _edges(self, clock: Clock) -> tuple[Floats, Floats]:
        """When each listed span opens, and when each closes, in rising order."""
        self.check(clock)
        found = []
        for first, last in self.terms or self.holidays or ():
            opens, closes = self._each_cycle(first, 0, clock), self._each_cycle(last, 1, clock)
            wraps = self._position(first) > self._position(last)
            found.append((opens[:-1], closes[1:] if wraps else closes[:-1]))
        opens, closes = (np.sort(np.concatenate(side)) for side in zip(*found, strict=True))
        return opens, closes

    def _each_cycle(self, edge: float | str, extra_day: int, clock: Clock) -> Floats:
        if not self._yearly:
            return self._repeated(np.array([edge], dtype=float), clock)
        start = pd.Timestamp(clock.start)
        # A date stands for the end of its day, so a year opens at the date 31 December.
        zero = start.toordinal() + 1 + (start - start.normalize()) / pd.Timedelta(days=1)
        return np.array(
            [
                datetime.date(year, 1, 1).toordinal()
                + (_day_of_year(edge, year) + extra_day if isinstance(edge, str) else edge)
                - zero
                for year in range(start.year - 1, start.year + self._cycles(clock) + 3)
            ]
        )

    def times(self, clock: Clock) -> Floats:
        return np.unique(self._edges(clock))

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        self._check_reach(points)
        opens, closes = self._edges(points.clock)
        listed = np.searchsorted(opens, points.side) > np.searchsorted(closes, points.side)
        on_holiday = listed if self.terms is None else ~listed
        return backend.choose([resolve(self.term), resolve(self.holiday)], on_holiday.astype(int))
