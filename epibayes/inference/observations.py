"""How a column of data relates to the model."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.dynamics.backends import NUMPY
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions import Expression, parse
from epibayes.errors import EpibayesError
from epibayes.inference import likelihoods
from epibayes.inference.parameters import define, to_plain
from epibayes.inference.priors import Prior
from epibayes.inference.records import to_record

if TYPE_CHECKING:
    from epibayes.inference.runs import Run

_NOISE = ("alpha", "sigma")


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed series.

    Parameters
    ----------
    mean
        An expression. A compartment is its size at the row's time, and a flow is its total since
        the row before.
    likelihood
        "negbin", "poisson", "normal" (least squares), "lognormal" or "chisq".
    alpha, sigma
        The size of a negative binomial, or the sd of a normal or of a lognormal's logarithm: a
        number, an expression or a prior. Left out, it gets a weak prior, which a study prints.
    column
        The column of data; by default the name of the observation.
    cumulative
        Compare running totals of the data and of the mean. Both skip the rows that are missing.
    every
        Use only every so many rows, from the first: for stocks, which change slowly.
    """

    mean: str
    likelihood: str = "negbin"
    _: dataclasses.KW_ONLY
    alpha: Any = None
    sigma: Any = None
    column: str | None = None
    cumulative: bool = False
    every: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "likelihood", self.family.name)
        object.__setattr__(self, "mean", parse(str(self.mean)).text)
        for key in _NOISE:
            if getattr(self, key) is not None and key != self.family.noise:
                instead = f"Use {self.family.noise}" if self.family.noise else "Remove it"
                raise EpibayesError(f"The {self.likelihood} likelihood has no {key}. {instead}.")
        if isinstance(self.every, bool) or not isinstance(self.every, int) or self.every < 1:
            raise EpibayesError(f"every must be a whole number of rows, not {self.every!r}.")

    @property
    def family(self) -> likelihoods.Family:
        """Its error distribution."""
        return likelihoods.family(self.likelihood)

    def with_likelihood(self, name: str, cumulative: bool | None = None) -> Observation:
        """The same mean under another likelihood."""
        totals = self.cumulative if cumulative is None else cumulative
        if likelihoods.family(name) is self.family and totals == self.cumulative:
            return self
        return dataclasses.replace(self, likelihood=name, cumulative=totals, alpha=None, sigma=None)

    def to_dict(self) -> dict[str, Any]:
        """The observation as plain data."""
        return to_plain({"likelihood": self.likelihood, **to_record(self)})


class Series:
    """An observation with its data: which rows count, and their density and predictions.

    `column` has a value, or NaN, for each row of the study. The first `fitted` rows are fitted.
    """

    def __init__(self, name: str, observation: Observation, column: pd.Series, fitted: int) -> None:
        self.name, self.family, self.column = name, observation.family, column
        self._check(column.dropna())
        seen = np.flatnonzero(column.notna().to_numpy()[:fitted])
        totals = column.cumsum() if observation.cumulative else column
        self._counted = column.notna().to_numpy() | column.isna().all()
        self.rows = seen[(seen - seen[:1].sum()) % observation.every == 0]
        self.values = totals.to_numpy()[self.rows]
        self.target = totals  # what predictions are compared with, held-out rows included
        key = self.family.noise
        if key and getattr(observation, key) is None:
            default: dict[str, Any] = {key: self.family.default_noise(self.values)}
            observation = dataclasses.replace(observation, **default)
        self.observation = observation
        self.mean = parse(observation.mean)
        self.parameters: dict[str, Any] = {}
        self.noise = self._named(key, getattr(observation, key)) if key else None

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
    def expressions(self) -> list[Expression]:
        """All that it evaluates."""
        return [self.mean, *([self.noise] if self.noise else [])]

    def _check(self, known: pd.Series) -> None:
        wrong, need = self.family.unusable(known.to_numpy())
        if wrong.any():
            row = wrong.argmax()
            raise EpibayesError(
                f"'{self.name}' is {known.iloc[row]:g} at {plain(known.index[row])}, but the "
                f"{self.family.name} likelihood needs {need}. Correct the value, leave it empty, "
                "or use the normal likelihood."
            )

    def expected(self, run: Run) -> Any:
        """The mean in every row of the run."""
        xp, rows = run.backend.xp, len(run.index)
        mean = run.series(self.mean)
        if self.observation.cumulative:
            counted = np.ones(rows)
            counted[: len(self._counted)] = self._counted[:rows]
            mean = xp.cumsum(mean * run.backend.series(counted), 0)
        return xp.maximum(mean, 0) + likelihoods.FLOOR if self.family.positive else mean

    def _at_rows(self, run: Run) -> tuple[Any, Any]:
        def chosen(value: Any) -> Any:
            constant = len(value) == 1 if run.backend is NUMPY else value.ndim == 0
            return value if constant or len(self.rows) == len(run.index) else value[self.rows]

        return chosen(self.expected(run)), self.noise and chosen(run.evaluate(self.noise))

    def add_to_model(self, run: Run, dim: str) -> None:
        """Add the observed variable to the current PyMC model, with its data as `pm.Data`."""
        import pymc as pm

        mean, noise = self._at_rows(run)
        values = self.values.astype("int64") if self.family.counts else self.values
        data = pm.Data(self.data_name, values, dims=dim)
        mean = pm.math.switch(run.ok, mean, -np.inf)
        self.family.distribution(self.name, mean, noise, observed=data, dims=dim)

    @property
    def data_name(self) -> str:
        """The name of its `pm.Data`."""
        return f"{self.name}_data"

    def log_likelihood(self, run: Run) -> np.ndarray:
        """The log-density of each fitted value: (row, draw)."""
        with np.errstate(all="ignore"):
            density = self.family.log_density(self.values[:, None], *self._at_rows(run))
        return np.where(np.isnan(density), -np.inf, density)

    def predict(self, run: Run, rng: np.random.Generator) -> np.ndarray:
        """New data for every row of the run: (row, draw). NaN where the solve failed."""
        mean = self.expected(run)
        noise = run.evaluate(self.noise) if self.noise else np.ones((1, 1))
        usable = np.isfinite(mean) & (noise > 0)
        drawn = self.family.draw(np.where(usable, mean, 1), np.where(usable, noise, 1), rng)
        return np.where(usable, drawn, np.nan)
