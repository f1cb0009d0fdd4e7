"""A study: a system with its priors, observations and data, ready to fit."""

from __future__ import annotations

import contextlib
import functools
import secrets
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from epibayes.analysis import comparison
from epibayes.errors import EpibayesError
from epibayes.inference.samplers.settings import Settings
from epibayes.specification.declaration import Declaration
from epibayes.specification.records import from_record
from epibayes.workflow import changes
from epibayes.workflow.checks import StudyChecks
from epibayes.workflow.description import describe
from epibayes.workflow.display import StudyDisplay
from epibayes.workflow.fit import Fit
from epibayes.workflow.point import Point
from epibayes.workflow.predictions import StudyPredictions
from epibayes.workflow.stages import StudyStages


class Study(Declaration, StudyChecks, StudyPredictions, StudyStages, StudyDisplay):
    """A system, its priors, its observations and its data. Printing it shows all of them.

    A study is plain data: it is saved inside every fit, and never changes once made. `replace`
    returns a changed copy.

    Parameters
    ----------
    system
        The `System`.
    parameters
        By name: a number or list (fixed), a prior such as ``"LogNormal(mu=0, sigma=1)"``, an
        expression of other parameters, or a schedule whose values are numbers or expressions.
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
    process
        "ode", or another way to run the same flows.
    steps
        Solver steps per unit of time. For an ODE they are chosen and refined automatically.
    solver
        "rk4", the built-in one; or "sunode", for a stiff system, where it is installed.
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
    name, title, caveats
        A short name, one line, and sentences that are shown with every result.
    """

    def __repr__(self) -> str:
        return describe(self)

    @functools.cached_property
    def model(self) -> Any:
        """A plain `pm.Model` of the study, for PyMC's own samplers and tools."""
        from epibayes.inference import steps
        from epibayes.inference.density import model

        prior = model.draw_priors(self, 60, 0) if self.definitions.priors else {}
        return model.build_model(self, steps.first_guess(self, prior))

    def fit(
        self,
        sampler: str | None = None,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        seed: int | None = None,
        random_seed: int | None = None,
        target_accept: float | None = None,
        progressbar: bool = True,
        refine: bool = True,
        **options: Any,
    ) -> Fit:
        """Sample the posterior.

        Parameters
        ----------
        sampler
            "nuts" (the default where there are gradients); "smc", which also estimates the
            marginal likelihood; or "map", the point estimate with a Laplace interval.
        draws, tune, chains, cores, target_accept, progressbar
            As in PyMC. NUTS runs 4 chains of 1,000 draws after 400 of tuning; it draws more
            for a map, a chain on a long ridge, and pooled units.
        seed, random_seed
            Either name. The same seed gives the same draws on any number of cores. Without one, a
            seed is drawn and recorded.
        refine
            Whether to fit again with finer solver steps if they prove too coarse. Otherwise that
            is reported as a problem.
        **options
            For "nuts" and "map", `starts`: the number of optimisations. For "smc", `kernel`
            ("IMH" or "MH"), `threshold` and `correlation_threshold`.
        """
        from epibayes.inference import fitting

        given = {value for value in (seed, random_seed) if value is not None}
        if len(given) > 1:
            raise EpibayesError("seed and random_seed are the same argument. Give only one.")
        chosen = given.pop() if given else secrets.randbits(32)
        settings = Settings(
            chosen, sampler, draws, tune, chains, cores, target_accept, progressbar, options
        )
        fit = Fit(self, *fitting.fit(self, settings, refine))
        fit._warn()
        return fit

    def at(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Point:
        """The study with a number for each prior, on top of `published_values`.

        A value may also replace a fixed or a computed parameter.
        """
        return Point(self, {**self.published_values, **(values or {}), **named})

    def reproduce(self) -> pd.DataFrame:
        """The published results, recomputed from the published parameters without sampling.

        The verdict is "reproduced" within 1% or the printed rounding, and otherwise "differs".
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

    def with_data(
        self, data: Any, *, start: Any = None, move: Mapping[Any, Any] | None = None, **options: Any
    ) -> Self:
        """The same study on other data.

        Parameters
        ----------
        start
            A new start, with which all the study's dates move. Published figures are left behind.
        move
            New dates by old date, for those that should not simply follow the start.
        **options
            Those of `read_table`. `columns` need name only the series that the file renames.
        """
        data = changes.read_observed(data, self.observe, options) if options else data
        if start is None and not move:
            return self.replace(data=data)
        record = changes.redated(self, start, move or {})
        return from_record(type(self), record | {"system": self.system, "data": data})

    def with_parameters(
        self, definitions: Mapping[str, Any] | None = None, /, **named: Any
    ) -> Self:
        """The same study with other numbers, expressions, priors or schedules for some parameters.

        A compartment's name stands for its initial value.
        """
        return self.replace(**changes.redefined(self, {**(definitions or {}), **named}))

    def with_likelihood(self, name: str, *, cumulative: bool | None = None) -> Self:
        """The same study with this likelihood for every series; on running totals if `cumulative`.

        A prior that served only the dispersion of the old likelihood is dropped.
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
