"""The particle filter of some series: their likelihood under the stochastic process."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import tensors
from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.paths import MAX_CELLS, check_count
from epibayes.dynamics.solvers.kernel import by_draw, layout_of
from epibayes.dynamics.stochastic.filtering import Filtering, FilterKernel, Reading
from epibayes.dynamics.stochastic.noise import kinds_of
from epibayes.dynamics.stochastic.weights import FAMILIES
from epibayes.dynamics.strata import with_children
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError, EpibayesWarning, nearest
from epibayes.specification.series import Series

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
