"""How a column of data relates to the model."""

from __future__ import annotations

import dataclasses
import numbers
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods import families as likelihoods
from epibayes.specification.likelihoods.autoregression import Autoregression
from epibayes.specification.parameters import define, to_plain
from epibayes.specification.priors import Prior
from epibayes.specification.records import to_record
from epibayes.specification.surveillance import SINCE_LAST, WEEKDAYS, Surveillance

if TYPE_CHECKING:
    from epibayes.simulation.runs import Run
    from epibayes.specification.declaration import Declaration

_NOISE = ("alpha", "sigma")
_PHI_PRIOR = "Uniform(lower=0, upper=1)"
# The fitted values whose errors a prediction carries on: none, the last, or each to the next.
Given = Literal["none", "last", "each"]


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed series.

    Parameters
    ----------
    mean
        An expression. A compartment is its size at the row's time, and a flow is its total since
        the row before.
    likelihood
        "negbin", "poisson", "normal" (least squares), "lognormal" or "chisq". With "-ar", as in
        "negbin-ar", each error persists into the next value; "chisq" has no such form.
    alpha, sigma
        The size of a negative binomial, or the sd of a normal or of a lognormal's logarithm: a
        number, an expression or a prior. Left out, it gets a weak prior, which a study prints.
    phi
        The share of an error that persists from one value to the next, for the "-ar" likelihoods:
        a number, an expression or a prior. Left out, it gets a weak prior.
    column
        The column of data; by default the name of the observation.
    cumulative
        Compare running totals of the data and of the mean. Both skip the rows that are missing.
    every
        Use only every so many rows, from the first: for stocks, which change slowly.
    reporting
        The share of events that is ever reported: a number, an expression, a prior or a schedule.
    delay
        From event to report, in days or units of time: a lag; a list of shares for lags 0, 1, 2,
        ...; or a distribution such as "Gamma(mu=5, sigma=2)", whose arguments may be parameters or
        priors. "LogNormal", "Weibull" and "Exponential" will do too.
    weekday
        True to estimate each weekday's share of the week's reports; or 7 weights, from Monday.
    interval
        What a count covers where that is more than its own row: so many days or units of time, or
        "since-last" for everything since the value before.
    truncation
        For counts that are still filling up: the lag from an event's date until the table has it,
        written like `delay`.
    as_of
        The date on which truncated data were taken; by default that of the table's last row.
    """

    mean: str
    likelihood: str = "negbin"
    _: dataclasses.KW_ONLY
    alpha: Any = None
    sigma: Any = None
    phi: Any = None
    column: str | None = None
    cumulative: bool = False
    every: int = 1
    reporting: Any = None
    delay: Any = None
    weekday: Any = False
    interval: float | str | None = None
    truncation: Any = None
    as_of: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "likelihood", likelihoods.canonical(self.likelihood))
        object.__setattr__(self, "mean", parse(str(self.mean)).text)
        for key in _NOISE:
            if getattr(self, key) is not None and key != self.family.noise:
                instead = f"Use {self.family.noise}" if self.family.noise else "Remove it"
                raise EpibayesError(f"The {self.likelihood} likelihood has no {key}. {instead}.")
        if isinstance(self.every, bool) or not isinstance(self.every, int) or self.every < 1:
            raise EpibayesError(f"every must be a whole number of rows, not {self.every!r}.")
        if not isinstance(self.cumulative, bool):
            raise EpibayesError(f"cumulative must be true or false, not {self.cumulative!r}.")
        self._check_errors()
        self._check_surveillance()

    def _check_errors(self) -> None:
        for key in (key for key in _NOISE if _is_number(getattr(self, key))):
            if not getattr(self, key) > 0:
                raise EpibayesError(f"{key} must be above zero, not {getattr(self, key)}.")
        if self.phi is not None and not self.autoregressive:
            instead = f"{self.likelihood if self.family.persists else 'normal'}-ar"
            raise EpibayesError(f'The {self.likelihood} likelihood has no phi. Use "{instead}".')
        if _is_number(self.phi) and not 0 <= self.phi < 1:
            raise EpibayesError(f"phi must be at least 0 and below 1, not {self.phi}.")

    def _check_surveillance(self) -> None:
        if _is_number(self.reporting) and not 0 < self.reporting <= 1:
            raise EpibayesError(
                f"reporting is a share, above 0 and at most 1, not {self.reporting}. Put any other "
                "factor in the mean."
            )
        if self.interval not in (None, SINCE_LAST) and not (
            _is_number(self.interval) and 0 < float(self.interval or 0) < np.inf
        ):
            raise EpibayesError(
                f'interval must be a number of days, such as 7, or "{SINCE_LAST}", not '
                f"{self.interval!r}."
            )
        if not isinstance(self.weekday, bool):
            weights = define("weekday", self.weekday)
            if isinstance(weights, np.ndarray) and (
                weights.shape != (7,) or weights.min() < 0 or not weights.any()
            ):
                raise EpibayesError(
                    "weekday must be true, or 7 weights from Monday to Sunday that are not "
                    f"negative, not {self.weekday!r}."
                )
        if self.as_of is not None:
            if self.truncation is None:
                raise EpibayesError("as_of dates truncated data. Give the truncation too.")
            object.__setattr__(self, "as_of", plain(self.as_of))

    @property
    def autoregressive(self) -> bool:
        """Whether its errors persist."""
        return self.likelihood.endswith(likelihoods.AUTOREGRESSIVE)

    @property
    def reshapes(self) -> bool:
        """Whether it moves events between rows."""
        return self.delay is not None or self.weekday is not False

    @property
    def row_by_row(self) -> bool:
        """Whether each value depends on its own row's mean, and on nothing else."""
        surveyed = self.reshapes or self.interval is not None or self.truncation is not None
        return not (surveyed or self.cumulative or self.autoregressive)

    @property
    def family(self) -> likelihoods.Family:
        """Its error distribution."""
        return likelihoods.family(self.likelihood)

    def with_likelihood(self, name: str, cumulative: bool | None = None) -> Observation:
        """The same mean under another likelihood."""
        totals = self.cumulative if cumulative is None else cumulative
        if likelihoods.canonical(name) == self.likelihood and totals == self.cumulative:
            return self
        errors: dict[str, Any] = dict.fromkeys((*_NOISE, "phi"))
        return dataclasses.replace(self, likelihood=name, cumulative=totals, **errors)

    def to_dict(self) -> dict[str, Any]:
        """The observation as plain data."""
        return to_plain({"likelihood": self.likelihood, **to_record(self)})


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


class Series:
    """An observation with its data: which rows count, and their density and predictions.

    `column` has a value, or NaN, for each row of the study. The first `fitted` rows are fitted.
    """

    def __init__(self, name: str, observation: Observation, column: pd.Series, fitted: int) -> None:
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
        self.surveillance = Surveillance(observation, self.mean, column, self._named)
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

    def validate(self, study: Declaration) -> None:
        """Refuse settings that do not fit the study."""
        try:
            if study.process.kind == "chain" and self.describe():
                raise EpibayesError(
                    f"a chain's counts are compared row by row, and these are {self.describe()}. "
                    'Model that with compartments, or use the process "map" or "ode".'
                )
            self.surveillance.validate(study)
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

    def expected(self, run: Run, complete: bool = True) -> Any:
        """The mean in every row of the run; unless `complete`, as far as truncated data have it."""
        xp, rows = run.backend.xp, len(run.index)
        mean = self.surveillance.expected(run, complete)
        if self.observation.cumulative:
            counted = self.surveillance.due(run.study, run.index)
            if self.column.notna().any():
                counted[: len(self.column)] = self.column.notna().to_numpy()[:rows]
            mean = xp.cumsum(mean * run.backend.series(counted), 0)
        return xp.maximum(mean, 0) + likelihoods.FLOOR if self.family.positive else mean

    def _chosen(self, run: Run, value: Any) -> Any:
        constant = len(value) == 1 if run.backend is NUMPY else value.ndim == 0
        return value if constant or len(self.rows) == len(run.index) else value[self.rows]

    def conditional(self, run: Run, values: Any = None) -> tuple[Any, Any]:
        """The mean and the noise of each fitted value, given the values before it."""
        mean = self._chosen(run, self.expected(run, complete=False))
        noise = self.noise and self._chosen(run, run.evaluate(self.noise))
        if self.phi is None or not len(self.rows):
            return mean, noise
        times = run.study.clock.times(run.index)[self.rows]
        values = self.values[:, None] if values is None else values
        phi = self._chosen(run, self._phi(run))
        return self._errors(run).conditional(times, values, mean, noise, phi)

    def _phi(self, run: Run) -> Any:
        phi = run.evaluate(self.phi or "0")
        return run.backend.xp.where((phi >= 0) & (phi < 1), phi, np.nan)

    def used(self, study: Declaration, index: pd.Index) -> np.ndarray:
        """Which rows a likelihood takes, or would take if the data went on."""
        rows, fitted = np.arange(len(index)), self.rows[-1] if len(self.rows) else -1
        regular = (rows - self.rows[:1].sum()) % self.observation.every == 0
        later = regular & self.surveillance.due(study, index) & (rows > fitted)
        return later | np.isin(rows, self.rows)

    def _errors(self, run: Run) -> Autoregression:
        times = run.study.clock.times(self.column.index)
        rows = np.flatnonzero(self.column.notna())
        rows = rows[(rows - rows[:1].sum()) % self.observation.every == 0]
        gaps = np.diff(times[rows if len(rows) > 1 else self.used(run.study, self.column.index)])
        return Autoregression(self.family, np.median(gaps) if len(gaps) else 1.0, run.backend)

    def add_to_model(self, run: Run, dim: str) -> None:
        """Add the observed variable to the current PyMC model, with its data as `pm.Data`."""
        import pymc as pm

        values = self.values.astype("int64") if self.family.counts else self.values
        data = pm.Data(self.data_name, values, dims=dim)
        mean, noise = self.conditional(run, data)
        mean = pm.math.switch(self.surveillance.source(run).ok, mean, -np.inf)
        self.family.distribution(self.name, mean, noise, observed=data, dims=dim)

    @property
    def data_name(self) -> str:
        """The name of its `pm.Data`."""
        return f"{self.name}_data"

    def log_likelihood(self, run: Run) -> np.ndarray:
        """The log-density of each fitted value, given those before it: (row, draw)."""
        with np.errstate(all="ignore"):
            density = self.family.log_density(self.values[:, None], *self.conditional(run))
        return np.where(np.isnan(density), -np.inf, density)

    def predict(self, run: Run, rng: np.random.Generator, given: Given = "none") -> np.ndarray:
        """New data for every row: (row, draw). NaN where the solve failed or no value is due."""
        mean = self.expected(run, complete=False)
        noise = run.evaluate(self.noise) if self.noise else None
        if self.phi is None:
            drawn = self.family.sample(mean, noise, rng)
        else:
            times, used = run.study.clock.times(run.index), self.used(run.study, run.index)
            with np.errstate(all="ignore"):
                known = {} if given == "none" else self._fitted_errors(run, given == "last")
                drawn = self._errors(run).simulate(
                    times, used, known, mean, noise, self._phi(run), rng
                )
        return np.where(self.surveillance.due(run.study, run.index)[:, None], drawn, np.nan)

    def _fitted_errors(self, run: Run, only_last: bool) -> dict[int, np.ndarray]:
        """By row. They are measured from the fit, so a scenario inherits them."""
        mean = self.expected(run.before or run, complete=False)
        pairs = list(zip(self.rows, self.values, strict=True))[-1 if only_last else 0 :]
        return {row: self.family.error(y, mean[row], np) for row, y in pairs if row < len(mean)}
