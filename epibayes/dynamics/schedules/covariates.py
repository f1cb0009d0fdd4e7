"""A column of a table as a parameter that changes in time."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from epibayes.arrays import Array, Floats
from epibayes.dynamics.clock import Clock, index_of, plain
from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules.base import Resolve, Schedule, is_number
from epibayes.errors import EpibayesError, nearest
from epibayes.tables import read_table
from epibayes.tables.censoring import bounds

INTERPOLATIONS = {
    "step": "each value covers the time up to its row",
    "forward": "each value holds from its row on",
    "linear": "straight lines between rows",
    "cubic": "a monotone cubic between rows",
}
DECIMAL_YEAR = "decimal-year"
_CLOSE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Covariate(Schedule):
    """A column of a table, such as tests, mobility or births, as a parameter that changes in time.

    A saved fit carries the values, so it does not need the table again.

    Parameters
    ----------
    column
        The name of the column; or a pandas Series with dates or times as its index.
    data
        A file or a DataFrame. By default the column is one of the study's own data.
    interpolation
        "step": each value covers the time since the row before, as a count does. "forward": it
        holds from its row until the next. "linear" or "cubic" (monotone): a curve through the
        rows. Steps carry the last value over an empty cell, and curves bridge it.
    lag
        The days, or units of time, after which a value takes effect.
    as_rate
        True if the column counts events in each row, such as doses. It is then divided by the
        length of the row, to give a rate.
    before, after
        What is assumed outside the table, as in a forecast: "hold" the nearest value, a number, or
        "error". `after` may also be "repeat", for the values of one `period` earlier.
    period
        For "repeat"; by default a year, if the rows are dated.
    known_ahead
        True if the values were known in advance, as a plan is. Otherwise a backtest sees only the
        rows up to each forecast's origin, and assumes `after` from there.
    options
        Those of `read_table`, for `data`. ``time_format="decimal-year"`` reads 1950.5 as a date.
    at, values
        The rows themselves, in place of a table.

    Examples
    --------
    >>> import epibayes as eb
    >>> mobility = eb.covariate("mobility", interpolation="linear", lag=5)
    >>> doses = eb.covariate("doses", as_rate=True, before=0, after=0, known_ahead=True)
    """

    column: str | pd.Series = ""
    data: str | os.PathLike[str] | pd.DataFrame | None = None
    _: dataclasses.KW_ONLY
    interpolation: str = "step"
    lag: float = 0
    as_rate: bool = False
    before: str | float = "hold"
    after: str | float = "hold"
    period: float | None = None
    known_ahead: bool = False
    options: Mapping[str, Any] | None = None
    at: Sequence[str | float] | None = None
    values: Sequence[float | None] | None = None
    kind = "covariate"

    def __post_init__(self) -> None:
        self._check_settings()
        column, data, options = self.column, self.data, dict(self.options or {})
        if isinstance(column, pd.Series):
            name = "covariate" if column.name is None else str(column.name)
            data, column = column.to_frame(name), name
        if not isinstance(column, str) or not (column or self.at is not None):
            raise EpibayesError('covariate() needs the name of a column, as in column = "tests".')
        if data is None and options:
            raise EpibayesError(
                f"The covariate '{column}' has table options but no table of its own. Name its "
                "file, or give the options with the study's data."
            )
        rows = {} if data is None else _rows(_read(data, column, options), column)
        for key, value in ({"column": column, "data": None, "options": None} | rows).items():
            object.__setattr__(self, key, value)
        if len(() if self.at is None else self.at) != len(self._values):
            raise EpibayesError("covariate() needs as many values as dates. Add or remove one.")
        if self.at is not None:
            object.__setattr__(self, "at", tuple(map(plain, self.at)))

    def _check_settings(self) -> None:
        self._check_choice("interpolation", INTERPOLATIONS)
        for key, more in (("before", ()), ("after", ("repeat",))):
            if not (is_number(getattr(self, key)) and np.isfinite(getattr(self, key))):
                self._check_choice(key, ("hold", "error", *more))
        if not is_number(self.lag) or not np.isfinite(self.lag):
            raise EpibayesError(f"In covariate(), lag must be a fixed number, not {self.lag!r}.")
        if self.period is not None:
            self._check_positive("period")
        for key in ("as_rate", "known_ahead"):
            if not isinstance(getattr(self, key), bool):
                raise EpibayesError(f"In covariate(), {key} must be true or false.")
        if self.as_rate and self.interpolation != "step":
            raise EpibayesError(
                'as_rate spreads each count over its own row, so it needs interpolation="step".'
            )

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.interpolation in ("linear", "cubic")

    @property
    def piece_degree(self) -> int | None:
        return {"linear": 1, "cubic": 3}.get(self.interpolation)

    @functools.cached_property
    def _values(self) -> Floats:
        try:
            return np.array(() if self.values is None else self.values, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise EpibayesError("The values of covariate() must be plain numbers.") from None

    def __repr__(self) -> str:
        def outside(rule: str | float, nearest_row: str) -> str:
            words = {"hold": f"its {nearest_row} value", "repeat": "its last period again"}
            return words.get(rule, "unknown") if isinstance(rule, str) else f"{rule:g}"

        phrases = [f"column '{self.column}'" + " per unit of time" * self.as_rate]
        phrases += [f"{self.at[0]} to {self.at[-1]}"] if self.at else []
        phrases += [INTERPOLATIONS[self.interpolation]]
        phrases += [f"lagged by {self.lag:g}"] if self.lag else []
        phrases += [f"before: {outside(self.before, 'first')}"]
        phrases += [f"after: {outside(self.after, 'last')}"]
        return f"covariate({'; '.join(phrases)})"

    def assumption(self) -> str | None:
        """What is taken for granted after the last row, as the end of a sentence."""
        if not self.at or np.isnan(self._values).all() or self.after == "error":
            return None
        row = np.flatnonzero(~np.isnan(self._values))[-1]
        words = {"hold": f"stay at {self._values[row]:g}", "repeat": "repeat its last period"}
        rule = words[self.after] if isinstance(self.after, str) else f"be {self.after:g}"
        return f"'{self.column}' to {rule} after {str(self.at[row])[:10]}"

    def _arguments(self) -> dict[str, Any]:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        given = {k: v for k, v in super()._arguments().items() if k != "values"}
        given = {key: value for key, value in given.items() if value != defaults[key]}
        cells = [None if np.isnan(value) else value for value in self._values.tolist()]
        return given | ({} if self.at is None else {"values": cells})

    def _operands(self) -> dict[str, Any]:
        return {}

    def reading(self, table: pd.DataFrame | None) -> Self:
        """The covariate with its values from a study's table, unless it has its own."""
        if self.at is not None or table is None:
            return self
        return dataclasses.replace(self, **_rows(table, str(self.column)))

    def known_at(self, clock: Clock, time: float) -> Self:
        if self.known_ahead or not self.at:
            return self
        count = int((clock.times(index_of(self.at)) <= time + _CLOSE).sum())
        if count == len(self.at):
            return self
        if np.isnan(self._values[:count]).all():
            if not is_number(self.before):
                raise EpibayesError(
                    f"The covariate '{self.column}' has no value by {plain(clock.at(time))}. Give "
                    "it a number as `before`, or known_ahead=true if it was planned."
                )
            constant = {"at": [clock.at(time)], "values": [self.before], "as_rate": False}
            return dataclasses.replace(self, after="hold", **constant)  # type: ignore[arg-type]
        return dataclasses.replace(self, at=self.at[:count], values=self._values[:count].tolist())

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def _laid_out(self, clock: Clock) -> tuple[Floats, Floats, float]:
        """The times and values of the rows that have one, and the time from which they apply."""
        if not self.at or np.isnan(self._values).all():
            raise EpibayesError(
                f"The covariate '{self.column}' has no values. Give data with that column, or "
                "name the file that holds it."
            )
        if isinstance(self.at[0], str) != clock.dated:
            remedy = f'If they are years, give time_format="{DECIMAL_YEAR}".' * clock.dated
            raise EpibayesError(
                f"The covariate '{self.column}' begins at {self.at[0]}, and the study at "
                f"{plain(clock.start)}. Give both as dates, or both as plain numbers. {remedy}"
            )
        times = clock.times(index_of(self.at)) + self.lag
        gaps = np.diff(times)
        widths = np.append(gaps[0] if len(gaps) else 1.0, gaps)
        values = self._values / widths if self.as_rate else self._values
        known = np.flatnonzero(~np.isnan(values))
        if self.smooth:
            return times[known], values[known], times[known[0]]
        rows = slice(known[0], known[-1] + 1)
        opening = times[known[0]] - widths[known[0]] * (self.interpolation == "step")
        return times[rows], pd.Series(values[rows]).ffill().to_numpy(), opening

    def _cycle(self, clock: Clock) -> float:
        times, _, opening = self._laid_out(clock)
        period = self.period or (365.0 if clock.dated else np.inf)
        if period > times[-1] - opening + _CLOSE:
            raise EpibayesError(
                f"The covariate '{self.column}' is to repeat, but does not cover one whole period. "
                "Give a `period` that it covers, or another `after`."
            )
        return period

    def check(self, clock: Clock) -> None:
        if self.at is not None:
            self.times(clock)

    def times(self, clock: Clock) -> Floats:
        times, values, opening = self._laid_out(clock)
        breaks = times
        if not self.smooth:
            changes = np.flatnonzero(np.diff(values)) + (self.interpolation == "forward")
            breaks = np.array([opening, *times[changes], times[-1]])
        if self.after != "repeat":
            return breaks
        period = self._cycle(clock)
        last = breaks[breaks > times[-1] - period]
        cycles = np.arange(1, max(20_000 // len(last), 1) + 1)
        return np.concatenate([breaks, (period * cycles[:, None] + last).ravel()])

    def evaluate(self, points: Points, resolve: Resolve, backend: Backend) -> Array:
        from scipy.interpolate import PchipInterpolator

        times, values, opening = self._laid_out(points.clock)
        time, side = points.time, points.side
        if self.after == "repeat":
            period = self._cycle(points.clock)
            back = period * np.maximum(np.ceil((side - times[-1]) / period), 0)
            time, side = time - back, side - back
        if not self.smooth:
            row = np.searchsorted(times, side) - (self.interpolation == "forward")
            found = values[np.clip(row, 0, len(times) - 1)]
        elif self.interpolation == "cubic" and len(times) > 2:
            found = PchipInterpolator(times, values)(np.clip(time, times[0], times[-1]))
        else:
            found = np.interp(time, times, values)
        outside = {"before": side < opening, "after": side > times[-1]}
        beyond = max(opening - time.min(), 0), max(time.max() - times[-1], 0)
        for (key, chosen), distance in zip(outside.items(), beyond, strict=True):
            rule = getattr(self, key)
            if rule == "error" and distance > _CLOSE:
                edge = points.clock.at(opening if key == "before" else times[-1])
                raise EpibayesError(
                    f"The covariate '{self.column}' has no values {key} {plain(edge)}. Extend its "
                    f'table, or say what to assume, as in {key}="hold".'
                )
            found = np.where(chosen, rule, found) if is_number(rule) else found
        return backend.series(found)


def _read(source: Any, column: str, options: dict[str, Any]) -> pd.DataFrame:
    in_years = options.get("time_format") == DECIMAL_YEAR
    plain_numbers = {"time_format": "number", "every": "uneven"} if in_years else {}
    chosen: dict[str, Any] = {"columns": [column], "counts": False} | options | plain_numbers
    table = read_table(source, **chosen)
    if in_years:
        table.index = pd.DatetimeIndex([_from_decimal_year(year) for year in table.index])
    return table


def _from_decimal_year(year: float) -> pd.Timestamp:
    """A date stands for the end of its day, so 1950.0 is 31 December 1949."""
    if not 1700 <= year < 2250:
        raise EpibayesError(f"{year:g} is not a year. Remove time_format, or check the times.")
    opens, closes = (pd.Timestamp(int(year) + later - 1, 12, 31) for later in (0, 1))
    return (opens + (closes - opens) * (year % 1)).round("s")


def _rows(table: pd.DataFrame, column: str) -> dict[str, Any]:
    if column not in table:
        raise EpibayesError(f"The data have no '{column}'. {nearest(column, table)}")
    for when in table.index[~np.isnan(bounds(table, column)[0])][:1]:
        raise EpibayesError(
            f"The covariate '{column}' is censored at {plain(when)}. Give a number there, or "
            "leave the cell empty."
        )
    return {"at": list(table.index), "values": table[column].tolist()}
