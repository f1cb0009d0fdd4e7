"""The particle filter: a chain's likelihood, its filtered paths, and a term for PyMC."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy

from epibayes.dynamics.clock import index_of, plain
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY, Backend, tensors
from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.paths import MAX_CELLS, Setting, check_count
from epibayes.dynamics.solvers.kernel import by_draw, layout_of
from epibayes.dynamics.stochastic.filtering import Filtering, FilterKernel, Reading
from epibayes.dynamics.stochastic.noise import kinds_of
from epibayes.dynamics.stochastic.simulator import seeds_of
from epibayes.dynamics.stochastic.weights import FAMILIES
from epibayes.dynamics.strata import with_children
from epibayes.errors import EpibayesError, EpibayesWarning, nearest
from epibayes.specification.observations import Observation, Series
from epibayes.specification.records import from_record

if TYPE_CHECKING:
    from epibayes.dynamics.system import System

Inputs = tuple[Grid, Sequence[Any], Sequence[Any]]
PARTICLES = 1000
_FEWEST = 2.0  # effective particles; below this, one particle carries the estimate


class Filter:
    """A system's compiled filter for some series, whose first rows are at `index`.

    `terms` are further named expressions that the series may use.
    """

    def __init__(
        self,
        system: System,
        series: Mapping[str, Series],
        index: pd.Index,
        terms: Mapping[str, Expression],
    ) -> None:
        self.system, self.series, self.index = system, series, index
        self.terms = {**system.where, **terms}
        self.symbols = {name: f"x{i}" for i, name in enumerate(system.compartments)}
        self.symbols |= {name: f"f{j}" for j, name in enumerate(system.flows)}
        self.known: list[Expression] = []  # the parts of the series that the path has no share in
        self.readings = [self._reading(each) for each in series.values()]
        exact = [reading.mean for reading in self.readings if reading.family == "exact"]
        if len(set(exact)) < len(exact):
            raise EpibayesError("Two exact observations count the same flow. Remove one of them.")
        self.kernel = FilterKernel.of(system, self.readings, len(self.known))
        self.data = np.full((len(index), len(series)), np.nan)
        for column, each in zip(self.data.T, series.values(), strict=True):
            column[each.rows] = each.values

    def _follows_path(self, expression: Expression) -> bool:
        return any(
            name in self.symbols or (name in self.terms and self._follows_path(self.terms[name]))
            for name in expression.names
        )

    def _numbered(self, node: Any) -> Any:
        part = from_tree(node)
        if not self._follows_path(part):
            self.known.append(part)
            return ast.Name(f"k{len(self.known) - 1}")
        if not isinstance(node, ast.Name):
            return with_children(node, self._numbered)
        name = node.id
        return (
            ast.Name(self.symbols[name])
            if name in self.symbols
            else self._numbered(self.terms[name].tree)
        )

    def _reading(self, series: Series) -> Reading:
        family = series.family.name
        if family not in FAMILIES:
            raise EpibayesError(
                f"The particle filter has no {family} likelihood. {nearest(family, FAMILIES)}"
            )
        if not series.observation.row_by_row:
            raise _unfilterable(series)
        try:
            forms = [
                symbolic.to_sympy(from_tree(self._numbered(expression.tree)), sympy.Symbol)
                for expression in (series.mean, series.noise)
                if expression
            ]
        except EpibayesError:
            raise _unfilterable(series) from None
        if any("R_effective" in part.names for part in self.known):
            raise EpibayesError(
                f"The particle filter cannot observe R_effective, as '{series.name}' does. Write "
                "it out in terms of the compartments."
            )
        counted = [f"f{j}" for j, kind in enumerate(kinds_of(self.system)) if kind != "none"]
        if family == "exact" and str(forms[0]) not in counted:
            raise EpibayesError(
                f"'{series.name}' is exact, so it must be one flow with noise, not "
                f'"{series.mean}". Make the reports a flow, or use the poisson likelihood.'
            )
        return Reading(family, forms[0], forms[1] if series.noise else sympy.S.One)

    def passes(
        self,
        inputs: Inputs,
        by_row: Callable[[Expression], np.ndarray],
        seeds: np.ndarray,
        particles: int,
        keep: bool = False,
    ) -> Any:
        """One `Filtering` for each seed. `by_row` evaluates an expression as (row, draw)."""
        grid, initial, parameters = inputs
        cells = check_count(particles, "particles") * len(self.symbols)
        if cells * (len(self.index) if keep else 2) > MAX_CELLS:
            raise EpibayesError(f"{particles:,} particles need too much memory. Use fewer.")
        first, values = by_draw(initial, len(seeds)), by_draw(parameters, len(seeds))
        steps = layout_of([len(value) for value in parameters]), grid.nodes, grid.widths, grid.ends
        known = np.empty((len(seeds), len(self.index), len(self.known)))
        for k, expression in enumerate(self.known):
            known[:, :, k] = by_row(expression).T
        run = self.kernel.module.run
        for i, seed in enumerate(seeds.astype(np.uint64)):
            yield Filtering(
                *run(first[i], values[i], *steps, self.data, known[i], particles, seed, keep)
            )

    def estimate(
        self, inputs: Inputs, by_row: Callable[[Expression], Any], seed: Any, particles: int
    ) -> Any:
        """The log-likelihood estimate, as a PyTensor scalar."""
        from epibayes.dynamics.solvers import ops

        rows = len(self.index)
        known = [tensors().xp.broadcast_to(by_row(each), (rows,)) for each in self.known]
        count = check_count(particles, "particles")
        return ops.estimate(self.kernel, *inputs, self.data, known, count, seed)

    def collapse(self, result: Filtering, particles: int) -> str | None:
        """Where and how the filter first collapsed, if it did, and what to do about it."""
        fewest = _FEWEST if particles >= 50 else 0.5
        for row, column in np.argwhere(result.ess < fewest)[:1]:
            series = list(self.series.values())[column]
            what = (
                "no particle can explain"
                if result.ess[row, column] == 0
                else "one particle alone is near"
            )
            remedy = "an overdispersed likelihood such as negbin"
            if series.family.noise:
                remedy = f"more overdispersion through its {series.family.noise}"
            return (
                f"The particle filter collapsed at {plain(self.index[row])}: of {particles:,}, "
                f"{what} {series.name} = {self.data[row, column]:g}. Check the parameters, or "
                f"give {series.name} {remedy}, or use more particles."
            )
        return None

    def check(self, result: Filtering, particles: int) -> None:
        """Refuse an estimate of -inf, and warn of one that rests on a single particle."""
        if (result.ess == 0).any():
            dead = result._replace(ess=np.where(result.ess == 0, 0, np.nan))
            raise EpibayesError(str(self.collapse(dead, particles)))
        if message := self.collapse(result, particles):
            warnings.warn(f"{message} The estimate is too low.", EpibayesWarning, stacklevel=3)


def _unfilterable(series: Series) -> EpibayesError:
    """The error for a series that looks back beyond its own row."""
    return EpibayesError(
        f"The particle filter needs '{series.name}' to depend on its own row alone, without "
        'running totals or delays. Model a delay as a compartment, or use process = "map".'
    )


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
        for name, value in observe.items():
            observation = from_record(Observation, value)
            if (column := observation.column or name) not in data:
                raise EpibayesError(f"The data have no '{column}'. {nearest(column, data)}")
            series[name] = Series(name, observation, data[column].astype(float), len(data))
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
