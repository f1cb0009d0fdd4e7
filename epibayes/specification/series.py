"""An observation with its data."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.errors import EpibayesError
from epibayes.specification.observations import SINCE_LAST, Observation
from epibayes.specification.parameters import Parameters, define
from epibayes.specification.priors import Prior
from epibayes.specification.processes import ProcessOptions
from epibayes.specification.surveillance import WEEKDAYS, Surveillance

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
        self.name, self.family, self.column = name, observation.family, column
        self._check(column.dropna())
        seen = np.flatnonzero(column.notna().to_numpy()[:fitted])
        totals = column.cumsum() if observation.cumulative else column
        self.rows = seen[(seen - seen[:1].sum()) % observation.every == 0]
        self.values = totals.to_numpy()[self.rows]
        self.target = totals  # what predictions are compared with, held-out rows included
        key = self.family.noise
        defaults: dict[str, Any] = {}
        if key and getattr(observation, key) is None:
            defaults[key] = self.family.default_noise(self.values)
        if observation.autoregressive and observation.phi is None:
            defaults["phi"] = _PHI_PRIOR
        self.observation = observation = dataclasses.replace(observation, **defaults)
        self.parameters: dict[str, Any] = {}
        self.mean = parse(observation.mean)
        if observation.reporting is not None:
            share = self._named("reporting", observation.reporting)
            self.mean = parse("a * b").substitute({"a": share.text, "b": self.mean.text})
        self.surveillance = Surveillance(
            observation, self.mean, column, self._named, clock, counts_flow(self.mean)
        )
        self.noise = self._named(key, getattr(observation, key)) if key else None
        self.phi = self._named("phi", observation.phi) if observation.autoregressive else None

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
        return [expression for expression in (self.noise, self.phi) if expression]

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
        except EpibayesError as error:
            raise EpibayesError(f"In the observation '{self.name}': {error}") from None

    def _check(self, known: pd.Series) -> None:
        wrong, need = self.family.unusable(known.to_numpy())
        if wrong.any():
            row = wrong.argmax()
            raise EpibayesError(
                f"'{self.name}' is {known.iloc[row]:g} at {plain(known.index[row])}, but the "
                f"{self.family.name} likelihood needs {need}. Correct the value, leave it empty, "
                "or use the normal likelihood."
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
