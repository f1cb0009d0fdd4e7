"""How a column of data relates to the model."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.schedules.base import is_number
from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods import table
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.parameters import define, to_plain
from epibayes.specification.records import to_record

SINCE_LAST = "since-last"
# The keywords that belong to one family or another.
FAMILY_KEYS = ("alpha", "sigma", "nu", "zeros", "concentration", "trials")
# A number, an expression, a prior or a schedule; with `by`, also one of them for each label.
Setting: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Observation:
    """One observed series.

    Parameters
    ----------
    mean
        An expression. A compartment is its size at the row's time, and a flow is its total since
        the row before. For the binomial likelihoods it is a probability. For the multinomial ones
        it is a dictionary by column, of expressions that the shares are proportional to.
    likelihood
        For counts: "negbin", "poisson", "zero-inflated-negbin", "zero-inflated-poisson" or
        "discretised-normal". For counts out of a total: "binomial", "beta-binomial", "multinomial"
        or "dirichlet-multinomial". For measurements: "normal" (least squares), "student-t",
        "lognormal" or "gamma". There are also "chisq", and "exact" for a stochastic process. With
        "-ar", as in "negbin-ar", the errors of "negbin", "poisson", "normal" and "lognormal"
        persist into the next value.
    alpha, sigma, nu, zeros, concentration
        The parameters of the likelihood, each a number, an expression or a prior. Left out, one
        gets a weak prior, which a study prints. `alpha` is the size of a negative binomial or the
        shape of a gamma; `sigma` the scale of the errors; `nu` the degrees of freedom of
        Student's t; `zeros` the probability of an extra zero; and `concentration` that of the
        beta or the Dirichlet distribution.
    trials
        The denominator of a binomial: a column of the data, a number or an expression.
    standard_error
        A known part of `sigma`: a column of the data, a number or an expression. If `sigma` is
        given too, their squares add up.
    detection_limit
        A number. Smaller values are censored, as cells such as "<5" always are.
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
    backfill
        For counts that will be revised: what the latest rows hold so far, as factors of their final
        values, newest first. A list, the name of a vector, or a prior with a shape.
    by
        An axis of strata or of units. There is then one series for each label, named NAME_LABEL.
        `column` may hold "{}" for the label.
    vary
        With `by`, the settings whose prior is repeated for each label. Other priors are shared.
    group
        For the multinomial likelihoods, the series that share a total. A study fills it in.

    Examples
    --------
    >>> import epibayes as eb
    >>> cases = eb.Observation("onset", "negbin", reporting=0.4, delay="Gamma(mu=3, sigma=2)")
    >>> survey = eb.Observation("R / N", "binomial", trials="tested")
    >>> variants = eb.Observation({"old": "onset_old", "new": "onset_new"}, "multinomial")
    """

    mean: str | Mapping[str, str]
    likelihood: str = "negbin"
    _: dataclasses.KW_ONLY
    alpha: Setting = None
    sigma: Setting = None
    phi: Setting = None
    column: str | None = None
    cumulative: bool = False
    every: int = 1
    reporting: Setting = None
    delay: Setting = None
    weekday: Setting = False
    interval: float | str | None = None
    truncation: Setting = None
    as_of: Any = None
    backfill: Setting = None
    nu: Setting = None
    zeros: Setting = None
    concentration: Setting = None
    trials: Setting = None
    standard_error: Setting = None
    detection_limit: float | None = None
    by: str | None = None
    vary: Sequence[str] = ()
    group: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "likelihood", table.canonical(self.likelihood))
        mean = self.mean
        if isinstance(mean, Mapping):
            mean = {str(column): parse(str(text)).text for column, text in mean.items()}
        object.__setattr__(self, "mean", mean if isinstance(mean, dict) else parse(str(mean)).text)
        vary = (self.vary,) if isinstance(self.vary, str) else tuple(self.vary)
        object.__setattr__(self, "vary", vary)
        object.__setattr__(self, "group", tuple(self.group))
        self._check_family()
        if isinstance(self.every, bool) or not isinstance(self.every, int) or self.every < 1:
            raise EpibayesError(f"every must be a whole number of rows, not {self.every!r}.")
        if not isinstance(self.cumulative, bool):
            raise EpibayesError(f"cumulative must be true or false, not {self.cumulative!r}.")
        self._check_errors()
        self._check_surveillance()

    def _check_family(self) -> None:
        family, name = self.family, self.likelihood
        own = [setting.name for setting in family.settings if setting.name in FAMILY_KEYS]
        own += ["standard_error"] * ("sigma" in own)
        for key in (*FAMILY_KEYS, "standard_error"):
            if getattr(self, key) is not None and key not in own:
                instead = f"Use {' or '.join(own[:2])}" if own else "Remove it"
                raise EpibayesError(f"The {name} likelihood has no {key}. {instead}.")
        if family.share and not family.joint and self.trials is None:
            raise EpibayesError(
                f"The {name} likelihood needs its denominator. Name the column, as in "
                'trials="tested", or give a number.'
            )
        several = isinstance(self.mean, Mapping) and len(self.mean) > 1
        if family.joint and not (several or self.by or self.group):
            raise EpibayesError(
                f"The {name} likelihood needs several columns. Give the mean of each, as in "
                'mean={old = "onset_old", new = "onset_new"}, or name their strata with `by`.'
            )
        if not family.joint and (isinstance(self.mean, Mapping) or self.group):
            raise EpibayesError(
                f"The {name} likelihood takes one column and one mean. For shares of a total, use "
                "the multinomial likelihood."
            )
        for key in ("cumulative", "truncation", "backfill") if family.share else ():
            if getattr(self, key) is not None and getattr(self, key) is not False:
                raise EpibayesError(f"The {name} likelihood is for shares. Remove {key}.")
        if self.vary and self.by is None:
            raise EpibayesError("`vary` repeats a prior for each label of `by`. Give both.")

    def _check_errors(self) -> None:
        for setting in self.family.settings:
            value = getattr(self, setting.name, None)
            if is_number(value) and not setting.holds(value):
                wanted = "at least 0" if setting.closed else "above zero"
                wanted += f" and below {setting.high:g}" * (setting.high < np.inf)
                raise EpibayesError(f"{setting.name} must be {wanted}, not {value}.")
        limit = self.detection_limit
        if limit is not None and not (is_number(limit) and np.isfinite(limit)):
            raise EpibayesError(
                f"detection_limit must be a number, not {limit!r}. If it changes, write the cells "
                'below it as "<0.5".'
            )
        if is_number(self.standard_error) and not self.standard_error > 0:
            raise EpibayesError(f"standard_error must be above zero, not {self.standard_error}.")
        if self.phi is not None and not self.autoregressive:
            instead = f"{self.likelihood if self.family.persists else 'normal'}-ar"
            raise EpibayesError(f'The {self.likelihood} likelihood has no phi. Use "{instead}".')
        if is_number(self.phi) and not 0 <= self.phi < 1:
            raise EpibayesError(f"phi must be at least 0 and below 1, not {self.phi}.")

    def _check_surveillance(self) -> None:
        if is_number(self.reporting) and not 0 < self.reporting <= 1:
            raise EpibayesError(
                f"reporting is a share, above 0 and at most 1, not {self.reporting}. Put any other "
                "factor in the mean."
            )
        if self.interval not in (None, SINCE_LAST) and not (
            is_number(self.interval) and 0 < float(self.interval or 0) < np.inf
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
        revised = self.backfill is not None
        return not (surveyed or revised or self.cumulative or self.autoregressive)

    @property
    def family(self) -> Family:
        """Its error distribution."""
        return table.family(self.likelihood)

    def with_likelihood(self, name: str, cumulative: bool | None = None) -> Observation:
        """The same expected values under another likelihood.

        Parameters
        ----------
        name
            The likelihood. Its own parameters get their default priors.
        cumulative
            Whether to compare running totals; by default as before.

        Returns
        -------
        Observation
        """
        totals = self.cumulative if cumulative is None else cumulative
        if table.canonical(name) == self.likelihood and totals == self.cumulative:
            return self
        new = table.family(name)
        changes: dict[str, Any] = dict.fromkeys((*FAMILY_KEYS, "phi"))
        if new.share:
            changes["trials"] = self.trials
        elif self.family.share:
            changes["mean"] = f"({self.trials}) * ({self.mean})"
        if self.family.joint and not new.joint:
            changes["group"] = ()
        if new.noise != "sigma":
            changes["standard_error"] = None
        return dataclasses.replace(self, likelihood=name, cumulative=totals, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The observation as plain data."""
        return to_plain({"likelihood": self.likelihood, **to_record(self)})
