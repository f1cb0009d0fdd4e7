"""A fitted study."""

from __future__ import annotations

import contextlib
import copy
import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from epibayes import compat
from epibayes.analysis import comparison, indicators, rounding, summary
from epibayes.analysis.checks import (
    checking,
    convergence,
    identifiability,
    prcc,
    predictive,
    profiles,
)
from epibayes.analysis.checks.findings import Findings
from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.forecasting import forecasts
from epibayes.arrays import Moment
from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.paths import check_count
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.inference.density.model import prior_model
from epibayes.inference.results import log_prior, quantities
from epibayes.released import moved_names
from epibayes.simulation import reproduction_notes
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain, labelled
from epibayes.specification.declaration import Declaration
from epibayes.specification.published import Published
from epibayes.specification.scenarios import Scenario
from epibayes.workflow import display, plots, revisions, storage
from epibayes.workflow.arviz_data import with_terms_by_series
from epibayes.workflow.estimate import Estimate, StudyT
from epibayes.workflow.migrations import FORMAT

if TYPE_CHECKING:
    import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Estimate[StudyT]):
    """Posterior draws with the study that gave them. `Study.fit` and `load` return one.

    Every result of a fit that has not converged comes with an `EpibayesWarning`.

    Attributes
    ----------
    study
        The study, with its data and priors.
    record
        How it was made: sampler, seed, solver steps, modes found and library versions.

    Examples
    --------
    >>> import epibayes as eb
    >>> study = eb.Study(
    ...     eb.System(on="S -> I: beta * S * I / 1000", off="I -> R: I / 4", infected=["I"]),
    ...     parameters={"beta": "LogNormal(mu=log(0.4), sigma=0.5)"},
    ...     initial={"S": 990, "I": 10},
    ...     observe={"cases": eb.Observation("on", "poisson")},
    ...     end=40,
    ... )
    >>> fit = study.with_data(study.at(beta=0.5).simulate(seed=1)).fit(seed=1, progressbar=False)
    >>> fit.diagnose().converged
    True
    >>> round(float(fit.summary().loc["R0", "median"]))
    2
    """

    def __init__(
        self, study: StudyT, groups: Mapping[str, xr.Dataset], record: Mapping[str, Any]
    ) -> None:
        self.study, self.record, self._groups = study, {"format": FORMAT, **record}, dict(groups)
        self._chains = groups["posterior"].sizes["chain"]

    @functools.cached_property
    def idata(self) -> Any:
        """The draws as ArviZ takes them: a DataTree, or InferenceData before ArviZ 1."""
        groups = dict(self._groups)
        if (
            "log_prior" not in groups
            and self.record["format"] == 1
            and hasattr(self.study, "system")
        ):
            model = prior_model(self.study)[0]
            groups["log_prior"] = log_prior(model, self._unjudged().values, self._chains)
        return compat.to_idata(
            with_terms_by_series(groups), storage.attributes(self.study, self.record)
        )

    def __repr__(self) -> str:
        table = self._rounded()
        shown = table.to_string(index_names=False), table.attrs["legend"]
        return "\n".join([repr(self.diagnose()), *self._headline, *shown])

    def _repr_html_(self) -> str:
        return display.fit_html(self.study, self.diagnose(), self._headline, self._rounded())

    def _rounded(self) -> pd.DataFrame:
        """The summary as text, with what is prior-driven marked."""
        return rounding.summary_as_text(self._summary, self._findings.prior_driven)

    @functools.cached_property
    def _headline(self) -> list[str]:
        """The indicators in words, and what must be said of the reproduction numbers."""
        lines = []
        with contextlib.suppress(EpibayesError):  # a model may have neither
            lines += [" ".join(indicators.sentences(indicators.indicators(self._unjudged())))]
            lines += reproduction_notes.of_fit(self._unjudged())[1]
        return list(filter(None, lines))

    def _thinned(self, count: int) -> Self:
        """About `count` of the draws, for drawing bands. The verdict stays that of all."""
        posterior = self._groups["posterior"]
        stride = max(posterior.sizes["draw"] * self._chains // count, 1)
        self.diagnose()
        other = copy.copy(self)
        every = {"draw": slice(None, None, stride)}
        other._groups = {k: g.isel(every, missing_dims="ignore") for k, g in self._groups.items()}
        return other

    def _draws(self) -> Draws:
        self._warn()
        return self._unjudged()

    def _unjudged(self) -> Draws:
        return Draws.fitted(self.study, self._groups, self.record)

    def _warn(self) -> None:
        if not self.diagnose().converged:
            warnings.warn(repr(self.diagnose()), EpibayesWarning, stacklevel=3)

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        posterior = self._groups["posterior"]
        table = summary.summarize(posterior, chains=self.record["sampler"] != "map")
        if "map" in self.record:
            values = {name: [value] for name, value in self.record["map"].items()}
            top = quantities(Draws.of(self.study, values, self.record["steps"]), 1)
            table["map"] = pd.Series({name: value.item() for name, value in summary.scalars(top)})
        return table

    def summary(self) -> pd.DataFrame:
        """One row for each scalar: mean, sd, median, 95% credible interval and diagnostics.

        Returns
        -------
        DataFrame
            "prior_driven" marks what rests more on the priors than on the data; see `check`. After
            the "laplace" sampler, the column "map" holds the posterior mode.
        """
        self._warn()
        return self._summary.assign(
            prior_driven=self._summary.index.isin(self._findings.prior_driven)
        )

    def indicators(self) -> pd.DataFrame:
        """Where the epidemic stands in the last fitted row, from 1,000 of the draws.

        Returns
        -------
        DataFrame
            "R_now" is the effective reproduction number, one for each unit if there are units.
            "growth_rate" is that of the infected over the last row, per day or unit of time; the
            doubling time is log 2 over it. "attack_rate" is the infections so far per person of the
            observed population. It counts reinfections, and only flows into the `infected`
            compartments. The column "growing" is the probability that R exceeds 1, or that the
            growth rate exceeds 0.
        """
        return indicators.indicators(self._draws())

    def diagnose(self) -> convergence.Diagnosis:
        """The verdict on convergence, with a remedy for each problem.

        Returns
        -------
        Diagnosis
            It prints as sentences, is true if the fit converged, and has the worst of each
            diagnostic.
        """
        return convergence.diagnose(self._summary, self._groups.get("sample_stats"), self.record)

    @functools.cached_property
    def _comparison(self) -> pd.DataFrame:
        return self._compared(self.study.published)

    def _compared(self, figures: Sequence[Published]) -> pd.DataFrame:
        markov = self.record["sampler"] not in ("map", "smc")
        return comparison.compare(self._unjudged(), figures, self._chains if markov else None)

    def compare(self, published: Sequence[Published] | None = None) -> pd.DataFrame:
        """Published figures, by default the study's, beside the posterior.

        Parameters
        ----------
        published
            Other figures than the study's.

        Returns
        -------
        DataFrame
            By figure. "verdict" is "inside" if the published value, allowing for its rounding, lies
            in the 95% credible interval; otherwise "within" if that interval lies in the published
            one, "overlaps" if the two meet, and "outside". "probability" is the posterior's for
            the published interval or bound, "overlap" the share of that interval inside ours, and
            "width_ratio" our width over theirs. "r_hat", "ess_bulk" and "mcse" are of the draws
            compared, which under a scenario are about 1,000.
        """
        self._warn()
        return self._comparison.copy() if published is None else self._compared(published)

    def evaluate(
        self,
        expression: str,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
    ) -> xr.DataArray:
        """An expression for every draw.

        Parameters
        ----------
        expression
            Such as "I", "max(I)" or "R_effective".
        scenario
            A `Scenario`, or the name of one of the study's.
        until
            The last date simulated; by default the scenario's or the study's end.

        Returns
        -------
        DataArray
            Over (chain, draw), and the dates if it changes in time.
        """
        return self._evaluate(expression, scenario, until)

    def paths(
        self,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
        draws: int | None = None,
    ) -> xr.Dataset:
        """Every compartment and flow, and the reproduction numbers, over time.

        Parameters
        ----------
        scenario, until
            As in `evaluate`.
        draws
            Use only about so many draws, evenly spread.

        Returns
        -------
        Dataset
            Over (chain, draw, date). "R_control" and "R_effective" are there if they exist.
        """
        fit = self if draws is None else self._thinned(check_count(draws, "draws"))
        chosen, change, system = fit._draws(), self.study.scenario(scenario), self.study.system
        index = chosen.rows(change, until)
        chosen = ready(chosen, change, index)
        found = chosen.evaluate(
            {k: k for k in (*system.compartments, *system.flows)}, change, index
        )
        for name in ("R_control", "R_effective"):
            with contextlib.suppress(EpibayesError):  # a model may have only one, or neither
                found |= chosen.evaluate({name: name}, change, index)
        return xr.Dataset(
            {k: labelled(self.study, parse(k), v, index, self._chains) for k, v in found.items()}
        )

    def plot(
        self,
        series: str | Sequence[str] | None = None,
        *,
        horizon: float | None = None,
        scenario: str | Scenario | None = None,
        until: Moment | None = None,
        log: bool | None = None,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> np.ndarray:
        """The data over the median and the 50%, 80% and 95% bands of their predictions.

        Parameters
        ----------
        series
            The series to show; by default all.
        horizon
            Show a forecast of so many days or units of time, after the recent data alone.
        scenario, until
            As in `predict`. The whole period is shown.
        log
            Whether the scale is logarithmic. By default it is so only if the bands dwarf the data.
        ax
            Matplotlib axes to draw on, one for each series.

        Returns
        -------
        ndarray of Axes
            One for each series.
        """
        if not isinstance(self.study, Declaration):
            return plots.draw_series(self.study, plots.as_sampled(self._groups), series, log, ax)
        index = None if horizon is None else forecasts.rows_ahead(self.study, horizon, until)
        drawn = self.predict(scenario, until=until if index is None else index[-1])
        found = plots.beside_data(self.study, drawn)
        if index is not None:
            fitted = len(self.study.fitted_index)
            first = index[max(fitted - max(3 * (len(index) - fitted), 12), 0)]
            found = {name: each.since(first) for name, each in found.items()}
        return plots.draw_series(self.study, found, series, log, ax)

    def check(self) -> Findings:
        """The cheap checks: what is prior-driven, ridges, and whether predictions suit the data.

        Returns
        -------
        Findings
            It prints as sentences, and has `warnings`, `prior_driven` (rows of the summary) and the
            table `identifiability`. A check that does not apply to this fit leaves a note.
        """
        self._warn()
        return self._findings

    @functools.cached_property
    def _findings(self) -> Findings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpibayesWarning)
            draws = self._unjudged() if isinstance(self.study, Declaration) else None
            names = _parameters(self.study)
            found = checking.check_fit(self._groups, draws, names, self.record["seed"])
        found.warnings += self.record.get("warnings", [])
        return found

    def identifiability(self) -> pd.DataFrame:
        """How far each parameter, reproduction number and counterfactual rests on the priors.

        Returns
        -------
        DataFrame
            "contraction" is the share of the prior's variance that the data removed, and "shift"
            how far they moved its centre, both on the scale where the prior is standard normal.
            "prior_share" is the share of the posterior's precision that comes from the priors,
            chiefly those in "rests_on"; above a half the "verdict" is "prior-driven". The two
            sensitivities are ArviZ's, by power-scaling.
        """
        return self.check().identifiability.copy()

    def profile(
        self, name: str, values: Sequence[float] | None = None, *, priors: bool = False
    ) -> pd.DataFrame:
        """The profile likelihood: the best fit over all other parameters, at each value of one.

        Parameters
        ----------
        name
            A row of the summary such as "R0" or "Rc[early]", an expression for one number, or a
            fixed parameter.
        values
            By default it steps out from the posterior's median until the likelihood has clearly
            fallen, or to the furthest draw of the prior.
        priors
            Whether to add the log-priors, which keep the other parameters plausible. A scalar
            parameter's own prior is still left out.

        Returns
        -------
        DataFrame
            By value: the "log_likelihood", its "fall" from the best, and where the other parameters
            went. ``attrs["interval"]`` is the 95% interval, infinite on a side that the data leave
            open, and ``attrs["verdict"]`` says so in words.
        """
        draws = self._draws()
        drawn = checking.prior_values(self.study, self._groups)
        prior = None if drawn is None else Draws.of(self.study, drawn, draws.steps)
        return profiles.profile(draws, prior, name, values, priors)

    def prcc(
        self,
        outcome: str = "R0",
        scenario: str | Scenario | None = None,
        *,
        parameters: Sequence[str] | None = None,
        effect: bool = False,
        until: Moment | None = None,
    ) -> pd.DataFrame:
        """Partial rank correlations of each parameter with an outcome, over the posterior.

        Parameters
        ----------
        outcome
            One of the study's outcomes, or any expression. One with a value in each row, such as
            "I", gets coefficients for each row.
        scenario, until
            As in `evaluate`.
        parameters
            Rows of the summary, or whole vectors. By default all that have a prior, but for those
            that only set the noise of the observations.
        effect
            Whether to take the scenario's difference from the baseline, rather than its outcome.

        Returns
        -------
        DataFrame
            "prcc", with the 95% Monte Carlo interval "low" to "high", and the plain
            "rank_correlation". ``attrs["r_squared"]`` is how much of the outcome's ranks they
            explain, and ``attrs["warnings"]`` says if that is too little.
        """
        if effect and scenario is None:
            raise EpibayesError("An effect is the change that a scenario makes. Name the scenario.")
        value = self.evaluate(outcome, scenario, until=until)
        if effect:
            change = self.study.scenario(scenario)
            value = value - self.evaluate(
                outcome, until=until or (change.horizon if change else None)
            )
        names = _parameters(self.study, noise=False) if parameters is None else parameters
        table = prcc.over_posterior(
            self._groups["posterior"], names, value, self._summary["ess_bulk"]
        )
        table.attrs["outcome"] = f"the change in {outcome}" if effect else outcome
        return table

    def predict(
        self,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
        one_step: bool = False,
    ) -> xr.Dataset:
        """Draws of each series for every row: fitted, missing, held out and to come.

        Parameters
        ----------
        scenario
            A `Scenario`, or the name of one of the study's.
        until
            The last date; by default the scenario's or the study's end.
        one_step
            Where errors persist, predict each fitted row from the value before it. Otherwise only
            the rows after the fitted ones use the data's last error.

        Returns
        -------
        Dataset
            Each series over (chain, draw, date).
        """
        draws, change = self._draws(), self.study.scenario(scenario)
        index = draws.rows(change, until)
        seed = self.record["seed"]
        drawn = forecasts.simulate(draws, change, index, seed, "each" if one_step else "last")
        import xarray as xr

        axis = {index.name: index}
        return xr.Dataset(
            {k: by_chain(v, self._chains, list(axis), axis) for k, v in drawn.items()}
        )

    def forecast(
        self,
        horizon: float | None = None,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
        **changes: Any,
    ) -> pd.DataFrame:
        """The values to come after the last fitted row, on the data's own intervals.

        Parameters
        ----------
        horizon, until
            How many days or units of time ahead, or the last date. By default four rows, and for
            dates at least 14 days.
        scenario
            A `Scenario`, or the name of one of the study's.
        **changes
            Arguments of `Scenario`, such as ``scale={"beta": 0.5}``, made on top of `scenario`.
            Without a `start`, `set` and `scale` act from the last fitted row on.

        Returns
        -------
        DataFrame
            By series and date: the mean, sd and quantiles of the value that will be reported, and
            the value "observed" where the data hold one back.
        """
        change = self.study.scenario(scenario)
        if changes:
            if {"set", "scale"} & changes.keys():
                changes.setdefault("start", forecasts.first_change(self.study))
            change = (change or Scenario()) + Scenario.from_dict(changes)
        index = forecasts.rows_ahead(self.study, horizon, until)
        return _warned(forecasts.forecast(self._draws(), change, index, self.record["seed"]))

    def hub_forecast(
        self,
        horizon: float | None = None,
        scenario: str | Scenario | None = None,
        *,
        location: str,
        until: Moment | None = None,
        target: str | Mapping[str, str] | None = None,
        reference_date: Moment | None = None,
        samples: int | None = None,
    ) -> pd.DataFrame:
        """The forecast in the hubverse's format.

        Parameters
        ----------
        horizon, scenario, until
            As in `forecast`.
        location, target
            The hub's names for the place and the series. Several series take names by series.
        reference_date
            The date of horizon 0; by default that of the first row forecast.
        samples
            So many paths, in place of the hubs' 23 quantiles.

        Returns
        -------
        DataFrame
        """
        index = forecasts.rows_ahead(self.study, horizon, until)
        labels = {"location": location, "target": target, "reference_date": reference_date}
        change, seed = self.study.scenario(scenario), self.record["seed"]
        return forecasts.for_hub(self._draws(), change, index, seed, labels, samples)

    def update(self, data: pd.DataFrame | str | os.PathLike[str], **options: Any) -> Self:
        """Fit the study to newer data, starting from what this fit has learned.

        Parameters
        ----------
        data
            The whole table again, or only its new and revised rows. It is read as the old one was.
        **options
            Those of `Study.fit`, and those of `read_table` that differ from before.

        Returns
        -------
        Fit
            The posterior of a fresh fit to all the data.
        """
        table, settings = revisions.split_options(self.record, options)
        study: Any = revisions.updated(self.study, data, table)
        return study.fit(warm_start=self, **settings)

    def nowcast(self) -> pd.DataFrame:
        """What the latest counts of truncated series will be once all their reports are in.

        Returns
        -------
        DataFrame
            The columns are those of `forecast`, and "observed" is the count so far.
        """
        return _warned(forecasts.nowcast(self._draws(), self.record["seed"]))

    def predictive_checks(self) -> pd.DataFrame:
        """Whether each series looks like the fit's predictions of it.

        The columns give the coverage of the 95% band, for fitted and for held-out values; the
        residuals' lag-1 "autocorrelation"; and their "dispersion", which is 1 if the likelihood is
        right. Each "_p" is the share of predicted data sets that fare as badly as the data.
        ``attrs["warnings"]`` says in words what is wrong, and is empty if nothing is.

        Returns
        -------
        DataFrame
            One row for each series.
        """
        return predictive.check(self._draws(), self.record["seed"])

    def save(self, directory: str | os.PathLike[str]) -> Path:
        """Write fit.nc, summary.csv and, if there are published figures, comparison.csv.

        An earlier result in the folder stays whole until the new draws and summary are complete.
        The comparison is computed after that, so that it cannot lose them.

        Parameters
        ----------
        directory
            The folder, which is made if need be.

        Returns
        -------
        Path
            The folder.
        """
        attributes = storage.attributes(self.study, self.record)
        attributes["verdict"] = repr(self.diagnose())
        folder = Path(directory)
        storage.save(folder, self._groups, attributes, {"summary.csv": self._summary})
        if self.study.published:
            table = storage.to_csv(comparison.stored(self._comparison))
            storage.write_files(folder, {"comparison.csv": table})
        return folder


def _parameters(study: Any, noise: bool = True) -> list[str]:
    """The names that have a prior; without those that only set the `noise`, if so asked."""
    if not isinstance(study, Declaration):
        return list(study.priors)
    left_out = set() if noise else identifiability.only_noise(study)
    return [name for name in identifiability.estimated(study) if name not in left_out]


def _warned(table: pd.DataFrame) -> pd.DataFrame:
    for sentence in table.attrs["warnings"]:
        warnings.warn(sentence, EpibayesWarning, stacklevel=3)
    return table


__getattr__ = moved_names(__name__)
