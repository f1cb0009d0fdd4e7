"""A study: a system with its priors, observations and data, ready to fit."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from epibayes import compat
from epibayes.analysis import comparison
from epibayes.analysis.checks import calibration, checking
from epibayes.analysis.checks.calibration import Calibration
from epibayes.analysis.checks.findings import Findings
from epibayes.analysis.forecasting import backtests
from epibayes.analysis.forecasting.backtests import Backtest
from epibayes.arrays import Moment, Seed, Workers
from epibayes.errors import EpibayesError
from epibayes.inference import fitting, steps
from epibayes.inference.density.model import SymbolicPath, draw_priors, model_and_path
from epibayes.inference.prior_predictive import before_data
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.samplers.starting import InitialValues
from epibayes.inference.seeds import seed_of
from epibayes.specification.declaration import Declaration
from epibayes.specification.observations import Observation
from epibayes.specification.records import from_record
from epibayes.specification.validation import validate
from epibayes.workflow import changes, display, plots, preflight, revisions, stages
from epibayes.workflow.description import describe
from epibayes.workflow.edited_model import UserModel
from epibayes.workflow.fit import Fit
from epibayes.workflow.point import Point
from epibayes.workflow.stages import StagedFit

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes


class Study(Declaration):
    """A system, its priors, its observations and its data. Printing it shows all of them.

    A study is plain data: it is saved inside every fit, and never changes once made. `replace`
    returns a changed copy.

    Parameters
    ----------
    system
        The `System`.
    parameters
        By name: a number or list (fixed), a prior such as ``"LogNormal(mu=0, sigma=1)"``, an
        expression of other parameters, or a schedule whose values are numbers or expressions. A
        prior may also be another library's distribution (see `Prior`), or a function that returns a
        PyMC variable, given the parameters that its arguments name.
    initial
        By compartment: a number, an expression or a prior. Those left out start at 0.
    observe
        An `Observation` by name; or just its mean, for a negative binomial.
    data
        A DataFrame, a Series or a file; see `read_table`.
    start
        When `initial` holds; by default one interval before the first row.
    end
        The last date of outcomes and scenarios; by default that of the data, or without data 100
        days or units after the start.
    fit_until
        The last date fitted. Later rows are held out.
    changes_at
        Whether a dated change acts from the "end" or the "start" of that day.
    burn_in
        The days or units of time for which the system runs from `initial` before the start; or
        "equilibrium", to start at the equilibrium that `initial` leads to.
    process
        "ode", or another way to run the same flows.
    steps
        Solver steps per unit of time. For an ODE they are chosen and refined automatically.
    solver
        By default "auto", which controls its error and turns to a stiff method where that pays; or
        "rk4" if `steps` is given. Also "explicit", "stiff" and "sunode".
    tolerance
        The relative error allowed in a step of an error-controlled solver; by default 1e-7.
    stages
        The date on which each stage begins, by label. They label `Rc` and the axis "stage". By
        default they follow the schedules' breaks.
    coords
        Labels by axis name, for the `dims` of priors.
    disease_free
        The state for reproduction numbers. By default everyone in `initial` is susceptible.
    derived
        Expressions by name, added to the posterior.
    outcomes
        Expressions by name that scenarios report, such as ``{"peak": "max(I)"}``.
    scenarios
        A `Scenario` by name.
    published
        A paper's figures, each a `Published`, for `reproduce` and `Fit.compare`.
    published_values
        The paper's parameter values, for `reproduce` and `at`.
    terms
        Functions by name that add to the PyMC model; see `with_terms`.
    name, title, caveats
        A short name, one line, and sentences that are shown with every result.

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
    >>> study.at(beta=0.5).evaluate("R0")
    2.0
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        validate(self)

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        return display.study_html(self)

    @functools.cached_property
    def _handed_out(self) -> UserModel:
        prior = draw_priors(self, 60, 0) if self.definitions.priors else {}
        return UserModel(*model_and_path(self, steps.first_guess(self, prior), for_users=True))

    def _as_edited(self) -> Self:
        return self._handed_out.as_edited(self) if "_handed_out" in vars(self) else self

    @property
    def model(self) -> pm.Model:
        """A plain `pm.Model` of the study, for PyMC's own samplers and tools.

        Fixed parameters and the data are `pm.Data` in it. `fit` honours variables that are added to
        it and data that are set in it, and `from_idata` makes a fit of any sampler's draws.
        """
        return self._handed_out.model

    @property
    def path(self) -> SymbolicPath:
        """The study's run within `model`: ``study.path["I"]`` is a PyTensor vector."""
        return self._handed_out.path

    def with_terms(self, **terms: Callable[[SymbolicPath], object]) -> Self:
        """The same study with further terms, which are written in PyMC.

        Parameters
        ----------
        **terms
            Functions by name. Each is called inside the model with its `path`, and may add
            variables, potentials and observed variables.

        Returns
        -------
        Study
            A fit of it saves the draws of those variables, and none of the code.

        Examples
        --------
        >>> import epibayes as eb, pymc as pm
        >>> def serosurvey(path):
        ...     pm.Binomial("positive", n=775, p=path.at("R / N", 10), observed=83)
        >>> study = eb.Study(
        ...     eb.System(recovery="I -> R: gamma * I"),
        ...     parameters={"N": 1000, "gamma": "HalfNormal(sigma=0.1)"},
        ...     initial={"I": 500},
        ... )
        >>> study.with_terms(survey=serosurvey).model.observed_RVs
        [positive]
        """
        return self.replace(terms={**self.terms, **terms})

    def prior_predictive(
        self, draws: int = 500, *, until: Moment | None = None, seed: Seed = 0
    ) -> Any:
        """Parameters drawn from the priors, and the data that they would give.

        Parameters
        ----------
        draws
            How many.
        until
            The last date; by default the study's end.
        seed
            A number or a NumPy Generator.

        Returns
        -------
        DataTree or InferenceData
            The groups "prior", "prior_predictive" (for every row) and "observed_data".
        """
        return compat.to_idata(before_data(self, draws, until, seed), {})

    def plot(
        self,
        series: str | Sequence[str] | None = None,
        *,
        draws: int = 500,
        seed: Seed = 0,
        log: bool | None = None,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> np.ndarray:
        """The data over the bands of their prior predictions, to judge the priors by.

        Parameters
        ----------
        series
            The series to show; by default all. Without observations, the compartments are shown.
        draws, seed
            As in `prior_predictive`.
        log, ax
            As in `Fit.plot`.

        Returns
        -------
        ndarray of Axes
            One for each series.
        """
        exact = {k: Observation(k, "normal", sigma=1e-9) for k in self.system.compartments}
        study = (
            self if self.observe else self.replace(observe=exact, data=None, start=self.clock.start)
        )
        found = plots.beside_data(study, before_data(study, draws, None, seed)["prior_predictive"])
        return plots.draw_series(study, found, series, log, ax, "From the priors")

    def fit(
        self,
        sampler: str | None = None,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        seed: Seed = None,
        random_seed: Seed = None,
        target_accept: float | None = None,
        progressbar: bool = True,
        refine: bool = True,
        initvals: InitialValues | None = None,
        max_treedepth: int | None = None,
        time_limit: float | None = None,
        **options: Any,
    ) -> Fit[Self]:
        """Sample the posterior.

        Parameters
        ----------
        sampler
            "nuts" (the default where there are gradients); "smc", which also estimates the
            marginal likelihood; or "laplace" (also called "map"), a normal around the mode.
        draws, tune, chains, cores, target_accept, initvals, max_treedepth, progressbar
            As in PyMC. Without `draws`, the chains go on until the verdict is clear.
        seed, random_seed
            Either name, with a number or a NumPy Generator. The same seed gives the same draws on
            any number of cores. Without one, a seed is drawn and recorded.
        refine
            For a solver with fixed steps, whether to fit again with finer ones if they prove too
            coarse. Otherwise that is reported as a problem.
        time_limit
            Seconds after which sampling ends with the draws so far, and their true verdict.
        **options
            `checkpoint`, a file from which an interrupted fit goes on; `warm_start`, an earlier fit
            to learn from; and the sampler's own options, which the manual lists.

        Returns
        -------
        Fit
            The posterior. It comes with a warning if it has not converged.
        """
        chosen = seed_of(seed, random_seed)
        settings = Settings(
            chosen,
            sampler,
            draws,
            tune,
            chains,
            cores,
            target_accept,
            progressbar,
            options,
            initvals,
            max_treedepth,
            time_limit,
        )
        study = self._as_edited()
        preflight.check(study, settings)
        fit = Fit(study, *fitting.fit(study, settings, refine))
        fit._warn()
        return fit

    def fit_stages(self, sampler: str | None = None, **options: Any) -> StagedFit:
        """Fit each stage to its own rows, with the earlier stages fixed at their posterior means.

        A prior is estimated in the first stage that it affects, and a dispersion in every stage.
        Later intervals leave out the uncertainty of earlier stages, so they are narrower than they
        should be: use this to follow a paper, and `fit` otherwise.

        Parameters
        ----------
        sampler, **options
            As in `fit`.

        Returns
        -------
        StagedFit
            A fit for each stage.
        """
        return stages.fit_in_turn(self, lambda stage: stage.fit(sampler, **options))

    def at(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Point[Self]:
        """The study with a number for each prior, on top of `published_values`.

        A value may also replace a fixed or a computed parameter.

        Parameters
        ----------
        values, **named
            Numbers by parameter, as a mapping or as keywords.

        Returns
        -------
        Point
            It simulates, and answers the same questions as a fit.
        """
        return Point(self, {**self.published_values, **(values or {}), **named})

    def reproduce(self) -> pd.DataFrame:
        """The published results, recomputed from the published parameters without sampling.

        Returns
        -------
        DataFrame
            By figure. The verdict is "reproduced" within 1% or the printed rounding, and otherwise
            "differs".
        """
        if not self.published:
            raise EpibayesError(
                "This study has no published figures. Declare them as `published`, and the "
                "paper's parameters as `published_values`."
            )
        if all(figure.estimate for figure in self.published):
            raise EpibayesError(
                "Every published figure is a parameter's estimate, so none can be recomputed. Add "
                "a result, such as R0 or a peak; or fit the study and compare."
            )
        return comparison.reproduce(self.at()._draws())

    def check(self, at: Mapping[str, Any] | None = None) -> Findings:
        """Before sampling: the ridges, and what is likely to be prior-driven.

        It examines the sensitivity matrix at values that roughly fit the data, or without data at
        the priors' medians.

        Parameters
        ----------
        at
            Other values to examine, by parameter.

        Returns
        -------
        Findings
            It prints as sentences.
        """
        return checking.check_study(self, at or {})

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
        executor: Workers = None,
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
        accept = options.pop("target_accept", None)
        settings = Settings(seed, sampler, draws, tune, chains, 1, accept, False, options)
        batch = {"executor": executor, "directory": directory, "progressbar": progressbar}
        return calibration.calibrate(self, truth, fits, settings, batch)

    def backtest(
        self,
        origins: int | Sequence[Any] = 4,
        horizons: float | Sequence[float] | None = None,
        *,
        foresight: bool = False,
        versions: pd.DataFrame | str | os.PathLike[str] | None = None,
        sampler: str | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        seed: int | None = None,
        executor: Workers = None,
        directory: str | os.PathLike[str] | None = None,
        progressbar: bool = True,
    ) -> Backtest:
        """Fit up to each of several dates, forecast, and score against what came and a baseline.

        Parameters
        ----------
        origins
            A list of the last dates fitted; or how many to spread over the data after its first
            third.
        horizons
            Days or units of time ahead. Each is scored on the values since the horizon before. By
            default 7 and 14 rows if the rows are days, and otherwise 1 and 2.
        foresight
            Whether schedules go on to changes dated after the origin. By default they stay as they
            were then, since a forecaster would not have known of them.
        versions
            For data that were read with `as_of`, the table that they came from. Each origin then
            has only what was known at the time.
        sampler, draws, tune, chains, target_accept
            As in `fit`.
        seed
            By default 0, so that a rerun finds its earlier fits in `directory`.
        executor, directory, progressbar
            None for all cores, a number of processes, an Executor, a Dask client or a scheduler's
            address; a folder in which finished fits are kept; and whether to show progress.

        Returns
        -------
        Backtest
            It prints its `scores`, and holds the `forecasts` and the verdicts on the `fits`.
        """
        settings: dict[str, Any] = {
            "sampler": sampler,
            "draws": draws,
            "tune": tune,
            "chains": chains,
        }
        batch = {"executor": executor, "directory": directory, "progressbar": progressbar}
        settings |= {"target_accept": target_accept, "seed": 0 if seed is None else seed}
        known = revisions.for_backtest(self, versions)
        return backtests.backtest(self, origins, horizons, foresight, settings, batch, known)

    def with_data(
        self,
        data: Any,
        *,
        start: Moment | None = None,
        move: Mapping[Any, Any] | None = None,
        **options: Any,
    ) -> Self:
        """The same study on other data.

        Parameters
        ----------
        data
            A DataFrame, a Series or a file.
        start
            A new start, with which all the study's dates move. Published figures are left behind.
        move
            New dates by old date, for those that should not simply follow the start.
        **options
            Those of `read_table`. `columns` need name only the series that the file renames.

        Returns
        -------
        Study
            The changed copy.
        """
        if options:
            data = changes.read_observed(data, self.observe, options, self.parameters)
        if start is None and not move:
            return self.replace(data=data)
        record = changes.redated(self, start, move or {})
        return from_record(type(self), record | {"system": self.system, "data": data})

    def with_parameters(
        self, definitions: Mapping[str, Any] | None = None, /, **named: Any
    ) -> Self:
        """The same study with other numbers, expressions, priors or schedules for some parameters.

        Parameters
        ----------
        definitions, **named
            New definitions by name. A compartment's name stands for its initial value.

        Returns
        -------
        Study
            The changed copy.
        """
        return self.replace(**changes.redefined(self, {**(definitions or {}), **named}))

    def with_likelihood(self, name: str, *, cumulative: bool | None = None) -> Self:
        """The same study with this likelihood for every series.

        A prior that served only the dispersion of the old likelihood is dropped.

        Parameters
        ----------
        name
            The likelihood, such as "poisson".
        cumulative
            Whether to compare running totals; by default as before.

        Returns
        -------
        Study
            The changed copy.
        """
        observe = {k: v.with_likelihood(name, cumulative) for k, v in self.observe.items()}
        changed = (s for k, s in self.series.items() if observe[k] is not self.observe[k])
        old = [text for series in changed for text in series.error_expressions]
        own = {name for k in observe for name in self.series[k].parameters}
        values = {k: v for k, v in self.published_values.items() if not (old and k in own)}
        study = self.replace(observe=observe, published_values=values)
        for key in (key for key in self.inputs_of(old) if key in self.parameters):
            others = {k: v for k, v in study.parameters.items() if k != key}
            with contextlib.suppress(EpibayesError):  # something else uses it
                values = {k: v for k, v in study.published_values.items() if k != key}
                study = study.replace(parameters=others, published_values=values)
        return study
