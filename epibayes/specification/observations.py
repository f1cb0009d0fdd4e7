"""How a column of data relates to the model."""

from __future__ import annotations

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods import table
from epibayes.specification.likelihoods.families import Family
from epibayes.specification.parameters import define, to_plain
from epibayes.specification.records import to_record

SINCE_LAST = "since-last"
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
        object.__setattr__(self, "likelihood", table.canonical(self.likelihood))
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
        return self.likelihood.endswith(table.AUTOREGRESSIVE)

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
    def family(self) -> Family:
        """Its error distribution."""
        return table.family(self.likelihood)

    def with_likelihood(self, name: str, cumulative: bool | None = None) -> Observation:
        """The same mean under another likelihood."""
        totals = self.cumulative if cumulative is None else cumulative
        if table.canonical(name) == self.likelihood and totals == self.cumulative:
            return self
        errors: dict[str, Any] = dict.fromkeys((*_NOISE, "phi"))
        return dataclasses.replace(self, likelihood=name, cumulative=totals, **errors)

    def to_dict(self) -> dict[str, Any]:
        """The observation as plain data."""
        return to_plain({"likelihood": self.likelihood, **to_record(self)})


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
