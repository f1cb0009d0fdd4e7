"""The particle filter for a system and a table, outside any study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.arrays import Moment, Seed
from epibayes.dynamics.clock import Clock, index_of
from epibayes.dynamics.expressions.backends import NUMPY, Backend, tensors
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.paths import Setting, check_count
from epibayes.dynamics.stochastic.simulator import seeds_of
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.filters import PARTICLES, Filter, Inputs
from epibayes.specification.observations import Observation
from epibayes.specification.priors import Prior
from epibayes.specification.processes import read_process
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
    """The likelihood of data under a stochastic model, and its hidden counts given the data.

    Parameters
    ----------
    system : System
        The compartments and flows.
    data : DataFrame
        A column for each series, with dates or times as the index. An empty cell is missing.
    observe : mapping of str to Observation
        How each series relates to the model. Its mean and its noise may use parameters that the
        system does not, and its `trials` a column of the data.
        A value may depend on its own row alone.
    particles : int, default 1000
        The variance of the log-likelihood falls in proportion to their number.
    start : date or float, optional
        When the initial state holds; by default one interval before the first row.
    steps : float, optional
        Steps per day or unit of time: by default 1, or 8 in continuous time, where they only say
        how often a parameter that changes smoothly is read.
    changes_at : {"end", "start"}
        Whether a schedule's dates mean the end or the start of that day.
    process : {"stochastic", "gillespie"}
        Counts in discrete steps, or single events in continuous time.

    Examples
    --------
    >>> import pandas as pd
    >>> import epibayes as eb
    >>> decay = eb.System(death="I -> : gamma * I")
    >>> data = pd.DataFrame({"I": [7, 4]}, index=[1, 2])
    >>> observe = {"I": eb.Observation("I", "exact")}
    >>> result = eb.ParticleFilter(decay, data, observe).run({"I": 10}, {"gamma": 0.4}, seed=1)
    >>> round(result.log_likelihood, 2)
    -2.71
    """

    def __init__(
        self,
        system: System,
        data: pd.DataFrame,
        observe: Mapping[str, Any],
        *,
        particles: int = PARTICLES,
        start: Moment | None = None,
        steps: float | None = None,
        changes_at: str = "end",
        process: str = "stochastic",
    ) -> None:
        if not (options := read_process(process)).random:
            raise EpibayesError(
                f'The process "{process}" is not random, so it needs no filter. Use "stochastic" '
                'or "gillespie".'
            )
        if not isinstance(data, pd.DataFrame):
            raise EpibayesError("data must be a DataFrame. Read a file with read_table().")
        index, series = index_of(data.index), {}
        self._given: dict[str, Any] = {}  # the observations' own numbers, schedules and columns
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
            for key, own in series[name].parameters.items():
                if isinstance(own, Prior):
                    raise EpibayesError(
                        f"Give '{name}' its {key.removesuffix(f'_{name}')} as a number or as the "
                        "name of a parameter."
                    )
                self._given[key] = own
            for setting in series[name].settings.values():
                unknown = (k for k in setting.names if k not in {*system.columns, *system.where})
                self._given |= {k: data[k].to_numpy(float) for k in unknown if k in data}
        self.particles = check_count(particles, "particles")
        self._filter = Filter(system, series, index, {}, options.continuous)
        self._timing = start, changes_at
        self._steps = options.default_steps or 1 if steps is None else steps

    def _prepared(
        self, initial: Mapping[str, Any], parameters: Mapping[str, Any], backend: Backend
    ) -> tuple[Inputs, Callable[[Expression], Any]]:
        own = self._filter
        extra = [name for expression in own.known for name in expression.names]
        parameters = {**self._given, **parameters}
        setting = Setting(own.system, own.index, initial, parameters, *self._timing, extra)

        def by_row(expression: Expression) -> Any:
            return expression.evaluate(lambda k: setting.column(k, {}, backend), backend.functions)

        return setting.inputs(self._steps, backend), by_row

    def run(
        self,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        *,
        seed: Seed = None,
        paths: int = 20,
    ) -> Filtered:
        """Filter once, at plain numbers.

        Parameters
        ----------
        initial : mapping of str to float
            The state at the start. Compartments left out start at 0.
        parameters : mapping
            A number or a schedule for each parameter of the system and of the observations.
        seed : int, optional
            The same seed and values give the same result.
        paths : int, default 20
            How many whole paths to draw.

        Returns
        -------
        Filtered
            The log-likelihood and the hidden counts.

        Raises
        ------
        EpibayesError
            If no particle can explain a value. If only one can, it warns. Both name the row.
        """
        own, seeds = self._filter, seeds_of(seed, 1)
        (result,) = own.passes(
            *self._prepared(initial, parameters, NUMPY), seeds, self.particles, True
        )
        own.check(result, self.particles)
        columns, history = list(own.symbols), result.history.transpose(0, 2, 1)
        shares = np.broadcast_to(result.shares[..., None], history.shape)
        bounds = np.quantile(history, [0.025, 0.975], 1, weights=shares, method="inverted_cdf")
        mean = np.where(shares > 0, history * shares, 0).sum(axis=1)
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
        `pm.Metropolis`, `pm.DEMetropolisZ` and `pm.sample_smc` all target the exact posterior. If
        it rests on discrete variables alone, the model gains a variable `filter_seed` for that.

        Parameters
        ----------
        initial, parameters : mapping
            As in `run`. They may hold PyMC variables.
        seed : int, default 0
            It fixes the noise at every point.

        Returns
        -------
        TensorVariable
            The logarithm of an unbiased estimate of the likelihood.
        """
        prepared = self._prepared(initial, parameters, tensors())
        return self._filter.estimate(*prepared, seeds_of(seed, 1)[0], self.particles)
