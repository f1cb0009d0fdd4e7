"""The particle filter for a system and a table, outside any study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, index_of
from epibayes.dynamics.expressions.backends import NUMPY, Backend, tensors
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.paths import Setting, check_count
from epibayes.dynamics.stochastic.simulator import seeds_of
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.filters import PARTICLES, Filter, Inputs
from epibayes.specification.observations import Observation
from epibayes.specification.records import from_record
from epibayes.specification.series import Series


@dataclass(frozen=True, eq=False)
class Filtered:
    """What `ParticleFilter.run` returns.

    Attributes
    ----------
    terms
        Each value's log-density given those before it, by time and series.
    ess
        The effective number of particles after each value.
    mean, lower, upper
        Compartments and flow totals given the data so far: the mean and the 95% interval.
    paths
        Whole paths given all the data, by draw and time. Early on they share few ancestors.
    """

    terms: pd.DataFrame
    ess: pd.DataFrame
    mean: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    paths: pd.DataFrame

    @property
    def log_likelihood(self) -> float:
        """The logarithm of an unbiased estimate of the likelihood."""
        return float(self.terms.sum().sum())

    def __repr__(self) -> str:
        return f"Log-likelihood {self.log_likelihood:.2f}; least ESS {self.ess.min().min():.0f}"


class ParticleFilter:
    """The likelihood of data under a system's chain.

    Parameters
    ----------
    system
        The `System`.
    data
        A DataFrame with dates or times as its index. An empty cell is missing.
    observe
        An `Observation` by name. Its mean and its noise may use parameters of their own.
    particles
        How many.
    start, steps, changes_at
        As in `System.solve`.
    """

    def __init__(
        self,
        system: System,
        data: pd.DataFrame,
        observe: Mapping[str, Any],
        *,
        particles: int = PARTICLES,
        start: Any = None,
        steps: float = 1,
        changes_at: str = "end",
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            raise EpibayesError("data must be a DataFrame. Read a file with read_table().")
        index, series = index_of(data.index), {}
        clock = Clock.of(index, start, changes_at)

        def counts_flow(mean: Expression) -> bool:
            return bool(system.flows.keys() & system.inputs(mean))

        for name, value in observe.items():
            observation = from_record(Observation, value)
            if (column := observation.column or name) not in data:
                raise EpibayesError(f"The data have no '{column}'. {nearest(column, data)}")
            series[name] = Series(
                name, observation, data[column].astype(float), len(data), clock, counts_flow
            )
            if series[name].parameters:
                raise EpibayesError(
                    f"Give '{name}' its {observation.family.noise} as a number or as the name of "
                    "a parameter."
                )
        self.particles = check_count(particles, "particles")
        self._filter = Filter(system, series, index, {})
        self._timing, self._steps = (start, changes_at), steps

    def _prepared(
        self, initial: Mapping[str, Any], parameters: Mapping[str, Any], backend: Backend
    ) -> tuple[Inputs, Callable[[Expression], Any]]:
        own = self._filter
        extra = [name for expression in own.known for name in expression.names]
        setting = Setting(own.system, own.index, initial, parameters, *self._timing, extra)

        def by_row(expression: Expression) -> Any:
            return expression.evaluate(lambda k: setting.column(k, {}, backend), backend.functions)

        return setting.inputs(self._steps, backend), by_row

    def run(
        self,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        *,
        seed: Any = None,
        paths: int = 20,
    ) -> Filtered:
        """Filter once, at plain numbers. A collapse is an error or a warning that says where."""
        own, seeds = self._filter, seeds_of(seed, 1)
        (result,) = own.passes(
            *self._prepared(initial, parameters, NUMPY), seeds, self.particles, True
        )
        own.check(result, self.particles)
        columns = list(own.symbols)
        shares = np.broadcast_to(result.shares[..., None], result.history.shape)
        bounds = np.quantile(
            result.history, [0.025, 0.975], 1, weights=shares, method="inverted_cdf"
        )
        mean = np.where(shares > 0, result.history * shares, 0).sum(axis=1)
        traced = result.trace(np.random.default_rng(seeds), check_count(paths, "paths"))
        by_draw = pd.MultiIndex.from_product([pd.RangeIndex(paths, name="draw"), own.index])
        terms, ess = (pd.DataFrame(part, own.index, list(own.series)) for part in result[:2])
        centre, lower, upper = (pd.DataFrame(part, own.index, columns) for part in (mean, *bounds))
        whole = pd.DataFrame(traced.T.reshape(-1, len(columns)), by_draw, columns)
        return Filtered(terms, ess, centre, lower, upper, whole)

    def log_likelihood(
        self, initial: Mapping[str, Any], parameters: Mapping[str, Any], *, seed: int = 0
    ) -> Any:
        """The estimate as a PyTensor scalar, for `pm.Potential`; -inf after a collapse.

        It has no gradient. Its noise is fixed at each point and fresh at every other, so
        `pm.Metropolis`, `pm.DEMetropolisZ` and `pm.sample_smc` all target the exact posterior.
        """
        prepared = self._prepared(initial, parameters, tensors())
        return self._filter.estimate(*prepared, seeds_of(seed, 1)[0], self.particles)
