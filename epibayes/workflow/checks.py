"""What the data identify, and whether the inference is calibrated."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.inference.samplers.settings import Settings
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario

if TYPE_CHECKING:
    from epibayes.analysis.checks.calibration import Calibration
    from epibayes.analysis.checks.findings import Findings
    from epibayes.analysis.model_comparison import Comparison
    from epibayes.workflow.fit import Fit
    from epibayes.workflow.study import Study


class FitChecks:
    """What the data identify, and what a result depends on. None of it compiles a model."""

    def check(self) -> Findings:
        """The cheap checks: what is prior-driven, ridges, and whether predictions suit the data.

        The result prints as sentences. It has `warnings`, `prior_driven` (rows of the summary) and
        the table `identifiability`. A check that does not apply to this fit leaves a note.
        """
        cast("Fit", self)._warn()
        return self._findings

    @functools.cached_property
    def _findings(self) -> Findings:
        from epibayes.analysis.checks import checking

        fit = cast("Fit", self)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpibayesWarning)
            draws = fit._unjudged() if isinstance(fit.study, Declaration) else None
            names = _parameters(fit.study)
            found = checking.check_fit(fit._groups, draws, names, fit.record["seed"])
        found.warnings += fit.record.get("warnings", [])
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
        from epibayes.analysis.checks import checking, profiles

        fit = cast("Fit", self)
        draws = fit._draws()
        drawn = checking.prior_values(fit.study, fit._groups)
        prior = None if drawn is None else Draws.of(fit.study, drawn, draws.steps)
        return profiles.profile(draws, prior, name, values, priors)

    def prcc(
        self,
        outcome: str = "R0",
        scenario: str | Scenario | None = None,
        *,
        parameters: Sequence[str] | None = None,
        effect: bool = False,
        until: Any = None,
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
        from epibayes.analysis.checks import prcc

        fit = cast("Fit", self)
        if effect and scenario is None:
            raise EpibayesError("An effect is the change that a scenario makes. Name the scenario.")
        value = fit.evaluate(outcome, scenario, until=until)
        if effect:
            change = fit.study.scenario(scenario)
            value = value - fit.evaluate(outcome, until=until or (change and change.horizon))
        names = _parameters(fit.study, noise=False) if parameters is None else parameters
        table = prcc.over_posterior(
            fit._groups["posterior"], names, value, fit._summary["ess_bulk"]
        )
        table.attrs["outcome"] = f"the change in {outcome}" if effect else outcome
        return table


class StudyChecks:
    """What the data can identify, and whether the inference is calibrated."""

    def check(self, at: Mapping[str, Any] | None = None) -> Findings:
        """Before sampling: the ridges, and what is likely to be prior-driven.

        It examines the sensitivity matrix at values that roughly fit the data, or without data at
        the priors' medians. `at` gives other values, by parameter.
        """
        from epibayes.analysis.checks import checking

        return checking.check_study(cast("Study", self), at or {})

    def sbc(
        self,
        fits: int = 200,
        *,
        truth: Study | None = None,
        sampler: str | None = None,
        draws: int = 400,
        tune: int = 300,
        chains: int = 1,
        seed: int = 0,
        executor: Any = None,
        directory: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> Calibration:
        """Simulation-based calibration: fit data drawn from the priors, and test the truth's ranks.

        Each process compiles the model once. Simulated data keep the rows and gaps of the study's.

        Parameters
        ----------
        fits
            How many data sets to simulate and fit.
        truth
            Another study to simulate from, to see what a wrong model does to this one's intervals.
        sampler, draws, tune, chains, **options
            As in `fit`. A chain that mixes too slowly is run again, up to four times as long.
        seed
            With the same seed, a rerun or a longer run finds its earlier fits in `directory`.
        executor, directory, progressbar
            None for all cores, a number of processes, an Executor, a Dask client or a scheduler's
            address; a folder in which finished fits are kept; and whether to show progress.

        Returns
        -------
        Calibration
            It prints its verdict, and has `passed`, a `table` by quantity, and the `ranks`.
        """
        from epibayes.analysis.checks import calibration

        accept = options.pop("target_accept", None)
        settings = Settings(seed, sampler, draws, tune, chains, 1, accept, False, options)
        batch = {"executor": executor, "directory": directory, "progressbar": progressbar}
        return calibration.calibrate(cast("Study", self), truth, fits, settings, batch)


def _parameters(study: Any, noise: bool = True) -> list[str]:
    """The names that have a prior; without those that only set the `noise`, if so asked."""
    from epibayes.analysis.checks import identifiability

    if not isinstance(study, Declaration):
        return list(study.priors)
    left_out = set() if noise else identifiability.only_noise(study)
    return [name for name in identifiability.estimated(study) if name not in left_out]


def compare_fits(
    fits: Mapping[str, Fit] | Sequence[Fit], quantities: str | Sequence[str] | None = None
) -> Comparison:
    """Several likelihoods or models side by side: R0 under each, LOO, and SMC evidence.

    LOO and evidence are given only for fits of the very same observations. For any other fit they
    are refused, with the reason.

    Parameters
    ----------
    fits
        Fits by label; or a list, which is labelled by study and likelihood.
    quantities
        Rows of the summaries, or whole vectors such as "Rc". By default R0.

    Returns
    -------
    Comparison
        It prints as tables and sentences, and has `estimates`, `scores`, `refused` and `notes`.
    """
    from epibayes.analysis import model_comparison
    from epibayes.workflow.fit import Fit

    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not (
        isinstance(given, Sequence) and len(given) > 1 and all(isinstance(f, Fit) for f in given)
    ):
        raise EpibayesError(
            "Give two or more fits, as a list or by label. `load` opens a saved one."
        )
    labels = (
        list(map(str, fits))
        if isinstance(fits, Mapping)
        else model_comparison.labels([f.study for f in given])
    )
    entries = {
        label: model_comparison.Entry(f.study, f._groups, f.record, f._summary, bool(f.diagnose()))
        for label, f in zip(labels, given, strict=True)
    }
    return model_comparison.compare(
        entries, [quantities] if isinstance(quantities, str) else quantities
    )
