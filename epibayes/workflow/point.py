"""A study with one value for every parameter."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.comparison import within_intervals
from epibayes.arrays import Moment
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.model import draw_priors
from epibayes.inference.steps import coarsest
from epibayes.simulation.draws import Draws
from epibayes.simulation.negative_rates import check_rates
from epibayes.specification.declaration import Declaration
from epibayes.specification.inputs import with_input_columns
from epibayes.specification.parameters import define
from epibayes.specification.scenarios import Scenario
from epibayes.workflow.changes import redefined
from epibayes.workflow.estimate import Estimate, StudyT


def _published(study: Declaration) -> Declaration:
    """The study with its published values in place of the definitions that they override."""
    values = {k: v for k, v in study.published_values.items() if k in study.parameters}
    return study.replace(**redefined(study, values))


def unset_priors(study: Declaration, every: bool = False) -> list[str]:
    """The priors without a published value that the series rest on; or `every` one."""
    used: list[Any] = [*map(parse, study.system.parameters), *study.initial_state.values()]
    used += [text for series in study.series.values() for text in series.expressions]
    inputs = {*_published(study).inputs_of(used), *(study.definitions if every else ())}
    return [k for k in study.definitions.priors if k in inputs and k not in study.published_values]


def prior_values(
    study: Declaration, count: int, seed: int, every: bool
) -> list[dict[str, np.ndarray]]:
    """Draws of the `unset_priors`."""
    unset = unset_priors(study, every)
    if not unset:
        return [{}] * count
    drawn = draw_priors(_published(study), count, seed)
    if drawn is None:
        raise EpibayesError(
            "A flat prior cannot be drawn from. Give that parameter a number or a proper prior."
        )
    return [{name: drawn[name][i] for name in unset} for i in range(count)]


class PublishedRange(Estimate[StudyT]):
    """What `Point.within_intervals` returns: the uncertainty that a paper states, as draws."""

    _chains = 1

    def __init__(self, study: StudyT, draws: Draws) -> None:
        self.study, self._filled = study, draws

    def _draws(self) -> Draws:
        return self._filled


class Point(Estimate[StudyT]):
    """What `Study.at` returns. It answers the same questions as a `Fit`, without uncertainty.

    Attributes
    ----------
    study
        The study.
    values
        The values that were given, by parameter.
    """

    _chains = 1

    def __init__(self, study: StudyT, values: Mapping[str, Any], seed: int = 0) -> None:
        self.study, self._seed = study, seed
        self.values: dict[str, np.ndarray] = {}
        for name, value in values.items():
            if name not in study.definitions:
                raise EpibayesError(
                    f"'{name}' is not a parameter. {nearest(name, study.definitions)}"
                )
            numbers = define(name, value)
            if not isinstance(numbers, np.ndarray):
                raise EpibayesError(f"The value of '{name}' must be a number, not \"{value}\".")
            self.values[name] = numbers

    def __repr__(self) -> str:
        return f"{self.study.name} at " + ", ".join(f"{k} = {v}" for k, v in self.values.items())

    def _seeded(self, seed: int | None) -> Draws:
        values = {name: value[None] for name, value in self.values.items()}
        return Draws.of(self.study, values, self._steps, self._seed if seed is None else seed)

    @functools.cached_property
    def _steps(self) -> float:
        values = {name: value[None] for name, value in self.values.items()}
        return Draws.of(self.study, values, coarsest(self.study)).settled(1e-6).steps

    def _draws(self) -> Draws:
        return self._seeded(None)

    def within_intervals(self, draws: int = 1024) -> PublishedRange[StudyT]:
        """The study with each published estimate spread evenly over its published interval.

        Parameters
        ----------
        draws
            How many sets of values; best a power of two. The estimates vary independently.

        Returns
        -------
        PublishedRange
            It has `counterfactual`, `outcomes` and `surface`, as a fit does.
        """
        return PublishedRange(self.study, within_intervals(self._draws(), draws))

    def evaluate(
        self,
        expression: str,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
    ) -> Any:
        """An expression's value.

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
        float or Series
            A Series is over the rows, or over a vector's labels.
        """
        value = self._evaluate(expression, scenario, until).isel(chain=0, draw=0, drop=True)
        return value.to_series() if value.ndim else float(value)

    def simulate(
        self,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Random data for each observed series, as a study takes them.

        Parameters
        ----------
        scenario
            A `Scenario`, or the name of one of the study's.
        until
            The last date simulated; by default the scenario's or the study's end.
        seed
            The same seed gives the same data.

        Returns
        -------
        DataFrame
            A column for each series.
        """
        draws, change = self._seeded(seed), self.study.scenario(scenario)
        index = draws.rows(change, until)
        check_rates(draws, change, index)
        drawn = draws.settled(1e-6, change, index).predict([1, *draws.seeds], change, index)
        columns = {self.study.observe[k].column or k: values[0] for k, values in drawn.items()}
        study, frame = self.study, pd.DataFrame(columns, index=index)
        return with_input_columns(frame, study.data, study.parameters, study.observe)

    def path(
        self, scenario: str | Scenario | None = None, *, until: Moment | None = None
    ) -> pd.DataFrame:
        """Every compartment at each row, and every flow's total since the row before.

        Parameters
        ----------
        scenario
            A `Scenario`, or the name of one of the study's.
        until
            The last date simulated; by default the scenario's or the study's end.

        Returns
        -------
        DataFrame
            A column for each compartment and flow.
        """
        draws, change = self._draws(), self.study.scenario(scenario)
        index = draws.rows(change, until)
        check_rates(draws, change, index)
        run = draws.settled(1e-6, change, index).run(change, index)
        columns = [*self.study.system.compartments, *self.study.system.flows]
        return pd.DataFrame(run.path[:, :, 0].T, index=index, columns=columns)

    def log_likelihood(self, *, seed: int | None = None, **options: Any) -> float:
        """The log-likelihood of the fitted data.

        Parameters
        ----------
        seed
            For the particle filter of a stochastic process.
        **options
            For a stochastic process, `particles`.

        Returns
        -------
        float
            For a stochastic process, the logarithm of an unbiased estimate.
        """
        if not any(len(series.rows) for series in self.study.series.values()):
            raise EpibayesError(
                "There is no likelihood: no observation has data. Give the data, and check that "
                "their dates lie after the start."
            )
        terms = self._seeded(seed).log_likelihood(**options)
        return float(sum(values.sum() for values in terms.values()))
