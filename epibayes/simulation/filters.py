"""The particle filter of some series: their likelihood under the stochastic process."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import sympy

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import tensors
from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.paths import check_count
from epibayes.dynamics.solvers.kernel import by_draw
from epibayes.dynamics.stochastic.filtering import FilterKernel, Reading, effects
from epibayes.dynamics.stochastic.passes import Filtering
from epibayes.dynamics.strata import with_children
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.memory import check_memory
from epibayes.specification.likelihoods.compiled import scoring_source
from epibayes.specification.series import Series

Inputs = tuple[Grid, Sequence[Any], Sequence[Any]]
PARTICLES = 1000
_FEWEST = 2.0  # effective particles; below this, one particle carries the estimate


class Filter:
    """A system's compiled filter for some series, whose first rows are at `index`.

    `terms` are further named expressions that the series may use. The chain runs in discrete
    steps, or in `continuous` time.
    """

    def __init__(
        self,
        system: System,
        series: Mapping[str, Series],
        index: pd.Index,
        terms: Mapping[str, Expression],
        continuous: bool = False,
    ) -> None:
        self.system, self.series, self.index = system, series, index
        self.terms = {**system.where, **terms}
        self.symbols = {name: f"x{i}" for i, name in enumerate(system.compartments)}
        self.symbols |= {name: f"f{j}" for j, name in enumerate(system.flows)}
        self.known: list[Expression] = []  # the parts of the series that the path has no share in
        readings = [self._reading(each) for each in series.values()]
        values = np.full((len(index), len(series), 3), np.nan)
        for s, each in enumerate(series.values()):
            values[each.rows, s] = np.column_stack([each.values, each.low, each.high])
        self.data, self.kernel = values[..., 0], FilterKernel(system, readings, values, continuous)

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
        if not series.observation.row_by_row:
            raise _unfilterable(series)
        try:
            forms = [
                symbolic.to_sympy(from_tree(self._numbered(expression.tree)), sympy.Symbol)
                for expression in (series.mean, *series.settings.values())
            ]
        except EpibayesError:
            raise _unfilterable(series) from None
        if any("R_effective" in part.names for part in self.known):
            raise EpibayesError(
                f"The particle filter cannot observe R_effective, as '{series.name}' does. Write "
                "it out in terms of the compartments."
            )
        if not is_exact(series):
            density = scoring_source(series.family, "density", series.censored)
            return Reading(density, forms[0], tuple(forms[1:]))
        if series.censored:
            raise EpibayesError(
                f"'{series.name}' is exact, so it cannot have censored values. Leave them empty, "
                "or use the binomial likelihood with the count as its trials."
            )
        if effects(self.system, forms[0]) is None:
            raise EpibayesError(
                f"'{series.name}' is exact, so it must be a compartment or a flow with noise, or a "
                f'sum of them, not "{series.mean}". For a share, use the binomial likelihood.'
            )
        return Reading(None, forms[0])

    def passes(
        self,
        inputs: Inputs,
        by_row: Callable[[Expression], np.ndarray],
        seeds: np.ndarray,
        particles: int,
        keep: bool = False,
    ) -> Iterator[Filtering]:
        """One `Filtering` for each seed. `by_row` evaluates an expression as (row, draw)."""
        grid, initial, parameters = inputs
        self.check_size(particles, keep)
        first, values = by_draw(initial, len(seeds)), by_draw(parameters, len(seeds))
        steps = self.kernel.generated.steps(grid, [len(value) for value in parameters])
        known = np.empty((len(seeds), len(self.index), len(self.known)))
        for k, expression in enumerate(self.known):
            known[:, :, k] = by_row(expression).T
        for i, seed in enumerate(seeds.astype(np.uint64)):
            yield self.kernel.run(steps, first[i], values[i], known[i], particles, seed, keep)

    def estimate(
        self, inputs: Inputs, by_row: Callable[[Expression], Any], seed: int, particles: int
    ) -> Any:
        """The log-likelihood estimate, as a PyTensor scalar."""
        from epibayes.dynamics.stochastic import ops

        rows = len(self.index)
        known = [tensors().xp.broadcast_to(by_row(each), (rows,)) for each in self.known]
        steps, arrays = ops.flattened(self.kernel, *inputs, known)
        self.check_size(particles, False)
        return ops.estimate(self.kernel, steps, arrays, particles, int(seed))

    def check_size(self, particles: int, keep: bool) -> None:
        """Refuse more particles than memory holds, with their history if that is to be kept."""
        cells = (len(self.symbols) + 2) * (len(self.index) * keep + 2) + 2 * len(self.series) + 3
        size = 8 * cells * check_count(particles, "particles")
        check_memory(size, f"{particles:,} particles", "Use fewer particles.")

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


def is_exact(series: Series) -> bool:
    """Whether the data are the chain's own counts."""
    return series.family.name == "exact"


def _unfilterable(series: Series) -> EpibayesError:
    """The error for a series that looks back beyond its own row."""
    return EpibayesError(
        f"The particle filter needs '{series.name}' to depend on its own row alone, without "
        'running totals or delays. Model a delay as a compartment, or use process = "discrete".'
    )
