"""An observation with its data."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epibayes.arrays import Floats
from epibayes.dynamics.clock import Clock, index_of, plain
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Covariate
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.specification.likelihoods.censoring import Censoring
from epibayes.specification.observations import SINCE_LAST, Observation
from epibayes.specification.parameters import Parameters, define
from epibayes.specification.priors import Prior
from epibayes.specification.processes import ProcessOptions
from epibayes.specification.surveillance import WEEKDAYS, Surveillance
from epibayes.specification.values import Values
from epibayes.tables.censoring import bounds

_PHI_PRIOR = "Uniform(lower=0, upper=1)"


class Series:
    """An observation with its data: which rows count, and the parameters that it adds.

    `column` has a value, or NaN, for each row of the study. The first `fitted` rows are fitted.
    `counts_flow` says whether an expression is a total over each row, rather than a level.
    """

    def __init__(
        self,
        name: str,
        observation: Observation,
        column: pd.Series,
        fitted: int,
        clock: Clock,
        counts_flow: Callable[[Expression], bool],
    ) -> None:
        self.name, self.family = name, observation.family
        events = counts_flow(parse(str(observation.mean)))
        low, high = _limits(observation, column)
        low[(clock.times(column.index) == 0) & events] = np.nan
        self.column = column = column.where(np.isnan(low))
        self._check(column.dropna())
        filled = column.where(np.isnan(low), _stand_ins(low, high, self.family.counts))
        seen = np.flatnonzero(filled.notna().to_numpy()[:fitted])
        self.rows = seen[(seen - seen[:1].sum()) % observation.every == 0]
        # A censored value stands here as some number within its limits, `low` and `high`.
        self.values = (filled.cumsum() if observation.cumulative else filled).to_numpy()[self.rows]
        self.low, self.high = low[self.rows], np.where(np.isnan(low), np.nan, high)[self.rows]
        self.censoring = self._censoring(observation, low)
        # What predictions are compared with, held-out rows included.
        self.target = column.cumsum() if observation.cumulative else column
        self.defaults = self._defaults(observation)
        self.observation = observation = dataclasses.replace(observation, **self.defaults)
        self.parameters: dict[str, Any] = {}
        self.mean = parse(str(observation.mean))
        if observation.reporting is not None:
            share = self._named("reporting", observation.reporting)
            self.mean = parse("a * b").substitute({"a": share.text, "b": self.mean.text})
        self.surveillance = Surveillance(
            observation, self.mean, filled, self._named, clock, counts_flow(self.mean)
        )
        self.settings = {each.name: self._setting(each.name) for each in self.family.settings}
        self.noise = self.settings.get(self.family.noise or "")
        self.phi = self._named("phi", observation.phi) if observation.autoregressive else None

    @property
    def censored(self) -> bool:
        """Whether any fitted value is known only by its limits."""
        return self.censoring is not None

    def _censoring(self, observation: Observation, low: Floats) -> Censoring | None:
        try:
            if observation.cumulative and not np.isnan(low).all():
                raise EpibayesError("running totals cannot skip censored values. Fit the counts.")
            return None if np.isnan(self.low).all() else Censoring(self.family, self.low, self.high)
        except EpibayesError as error:
            raise EpibayesError(f"In the observation '{self.name}': {error}") from None

    def _defaults(self, observation: Observation) -> dict[str, Any]:
        """Priors for the settings that are left out."""
        found = {
            each.name: each.prior(self.values)
            for each in self.family.settings
            if each.default and getattr(observation, each.name) is None
        }
        if observation.standard_error is not None:
            found.pop("sigma", None)
        if observation.autoregressive and observation.phi is None:
            found["phi"] = _PHI_PRIOR
        return found

    def _setting(self, key: str) -> Expression:
        given = self.observation
        if key == "categories":
            return parse(str(len(given.group)))
        if key != "sigma" or given.standard_error is None:
            return self._named(key, getattr(given, key))
        known = self._named("standard_error", given.standard_error)
        if given.sigma is None:
            return known
        more = self._named(key, given.sigma)
        return parse("sqrt(a^2 + b^2)").substitute({"a": known.text, "b": more.text})

    def _named(self, role: str, value: Any) -> Expression:
        """An expression for a setting. A prior or a schedule becomes a parameter of the study."""
        definition = define(f"{role} of {self.name}", value)
        if isinstance(definition, Expression):
            return definition
        name = re.sub(r"\W", "_", f"{role}_{self.name}")
        name = name if isinstance(definition, Prior) else f"_{name}"
        self.parameters[name] = definition
        return parse(name)

    @property
    def error_expressions(self) -> list[Expression]:
        """Those that only its likelihood uses."""
        return [expression for expression in (*self.settings.values(), self.phi) if expression]

    @property
    def expressions(self) -> list[Expression]:
        """All that it evaluates."""
        return [self.mean, *self.surveillance.expressions, *self.error_expressions]

    @property
    def dimensions(self) -> dict[str, list[str]]:
        """Labels for the axes of its own priors."""
        return {"weekday": list(WEEKDAYS)} if self.surveillance.weekday else {}

    def describe(self) -> str:
        """What lies between the mean and the data, as a phrase. It is empty if nothing does."""
        given = self.observation
        span = "all since the last" if given.interval == SINCE_LAST else given.interval
        phrases = {
            f"delayed by {given.delay}": given.delay is not None,
            "with weekday effects": given.weekday is not False,
            f"over intervals of {span}": given.interval is not None,
            f"truncated by a lag of {given.truncation}": given.truncation is not None,
            f"with the latest rows revised from {given.backfill}": given.backfill is not None,
            f"errors persisting by {self.phi}": given.autoregressive,
        }
        return ", ".join(phrase for phrase, applies in phrases.items() if applies)

    def validate(
        self, process: ProcessOptions, definitions: Parameters, steps: float | None
    ) -> None:
        """Refuse settings that do not fit the study."""
        try:
            if process.random and self.describe():
                raise EpibayesError(
                    f"a chain's counts are compared row by row, and these are {self.describe()}. "
                    'Model that with compartments, or use the process "map" or "ode".'
                )
            self.surveillance.validate(definitions, steps)
            self._check_columns(definitions)
            if process.random and self.surveillance.counts_events:
                self._warn_of_factors(definitions, steps or process.default_steps or np.inf)
        except EpibayesError as error:
            raise EpibayesError(f"In the observation '{self.name}': {error}") from None

    def _warn_of_factors(self, definitions: Parameters, steps: float) -> None:
        """A random path is compared row by row, so a factor cannot follow the events in a row."""
        clock, names = self.surveillance.clock, [k for k in self.mean.names if k in definitions]
        rows = np.append(0, clock.times(self.column.index))
        breaks = (time for each in definitions.schedules(names) for time in each.times(clock))
        inside = any(0 < time < rows[-1] and abs(rows - time).min() > 1e-6 for time in breaks)
        smooth = "t" in self.mean.names or definitions.is_smooth(names)
        if (inside or smooth) and np.diff(rows).max() * steps > 1 + 1e-6:
            warnings.warn(
                f"A factor in the mean of '{self.name}' changes within a row, and a stochastic "
                "process reads it at the row's end. To count each event with the factor of its "
                "own time, split the flow into a reported and an unreported one.",
                EpibayesWarning,
                stacklevel=2,
            )

    def _check_columns(self, definitions: Parameters) -> None:
        """Each fitted value needs its own denominator and standard error."""
        clock, dates = self.surveillance.clock, self.column.index[self.rows]
        for key, expression in self.settings.items() if len(dates) else ():
            needs = definitions.closure(expression.names)
            columns = [
                c for c in map(definitions.get, expression.names) if isinstance(c, Covariate)
            ]
            for column in (c for c in columns if c.known_ahead and c.interpolation == "step"):
                given = pd.Series(column.values, index_of(column.at or dates), dtype=float)
                for date in dates[given.reindex(dates).isna() & dates.isin(given.index)][:1]:
                    raise EpibayesError(
                        f"it has a value at {plain(date)}, but '{column.column}' has none. Fill "
                        "in that cell, or leave both empty."
                    )
            fixed = all(
                k == "t" or (k in definitions and k not in definitions.priors) for k in needs
            )
            if fixed and (key == "trials" or columns) and not {"unit"} & set(expression.calls):
                points = Points.before(clock, clock.times(dates))
                value = Values(definitions, {}, clock).evaluate(expression, points)
                if value.ndim == 2:
                    self._check_known(key, np.broadcast_to(value[:, 0], len(dates)), dates)

    def _check_known(self, key: str, value: Floats, dates: pd.Index) -> None:
        least = np.where(np.isnan(self.low), self.values, self.low)
        setting = next(each for each in self.family.settings if each.name == key)
        wrong = (value < least) | (value % 1 > 0) if key == "trials" else ~setting.holds(value)
        for row in np.flatnonzero(wrong)[:1]:
            need = "a whole number, and no smaller" if key == "trials" else "above zero"
            raise EpibayesError(
                f"at {plain(dates[row])} it is {self.values[row]:g}, and {self.settings[key]} is "
                f"{value[row]:g}, which must be {need}. Correct one of them."
            )

    def _check(self, known: pd.Series) -> None:
        wrong, need = self.family.unusable(known.to_numpy())
        if wrong.any():
            row = wrong.argmax()
            undetected = known.iloc[row] == 0
            remedy = "give a detection_limit" if undetected else "use the normal likelihood"
            raise EpibayesError(
                f"'{self.name}' is {known.iloc[row]:g} at {plain(known.index[row])}, but the "
                f"{self.family.name} likelihood needs {need}. Correct the value, leave it empty, "
                f"or {remedy}."
            )

    def used(self, index: pd.Index) -> np.ndarray:
        """Which rows a likelihood takes, or would take if the data went on."""
        rows, fitted = np.arange(len(index)), self.rows[-1] if len(self.rows) else -1
        regular = (rows - self.rows[:1].sum()) % self.observation.every == 0
        later = regular & self.surveillance.due(index) & (rows > fitted)
        return later | np.isin(rows, self.rows)

    @property
    def data_name(self) -> str:
        """The name of its `pm.Data`."""
        return f"{self.name}_data"


def _limits(observation: Observation, column: pd.Series) -> tuple[Floats, Floats]:
    """The closed limits of each row: NaN unless it is censored, and infinite where open."""
    family, limit = observation.family, observation.detection_limit
    low, high = bounds(column, str(column.name))
    if limit is not None:
        top = np.ceil(limit) - 1 if family.counts else limit
        below = column.to_numpy() <= top
        low, high = np.where(below, -np.inf, low), np.where(below, top, high)
    if family.counts:
        low, high = np.ceil(np.maximum(low, 0)), np.floor(high)
    elif family.positive:
        low = np.where(low <= 0, -np.inf, low)
    anything = (low == (0 if family.counts else -np.inf)) & (high == np.inf)
    return np.where(anything, np.nan, low), high


def _stand_ins(low: Floats, high: Floats, counts: bool) -> Floats:
    ends = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    middle = (ends[0] + ends[1]) / 2
    return np.floor(middle) if counts else middle
