"""A stochastic process's hidden counts as real numbers, so that its density has a gradient."""

from __future__ import annotations

import dataclasses
import functools
import json
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from epibayes.arrays import Array
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.solvers.codegen import STEP
from epibayes.dynamics.stochastic.mechanism import whole
from epibayes.dynamics.stochastic.noise import counts_of
from epibayes.dynamics.stochastic.relaxation import Relaxation
from epibayes.dynamics.stochastic.variates import ROUNDING
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.simulation.runs import Run
from epibayes.specification.values import Values

NAME = "log_hidden"

TILT = "hidden_tilt"


class Hidden:
    """Where a study's hidden counts lie among the steps of its fitted rows."""

    def __init__(self, run: Run) -> None:
        study, grid = run.study, run.grid
        definitions, flows = study.definitions, list(study.system.flows)
        plain = Values(definitions, {}, study.clock)
        fixed = {
            name: plain(name).item()
            for name in study.system.parameters
            if name != "t" and not definitions.varies(name) and not definitions.is_random(name)
        }
        exact = {k: s for k, s in study.series.items() if s.family.name == "exact" and len(s.rows)}
        self.flows = {name: flows.index(s.mean.text) for name, s in exact.items()}
        self.relaxation = _relaxation(
            study.system, tuple(self.flows.values()), tuple(fixed.items())
        )
        self.nodes, self.ends = grid.nodes[:, 0], grid.ends
        self.steps = {name: grid.ends[s.rows] - 1 for name, s in exact.items()}
        points = Points(study.clock, grid.points.time[self.nodes], grid.points.side[self.nodes])
        numbers = np.arange(len(self.nodes))
        self.grid = Grid(points, grid.widths, np.repeat(numbers[:, None], 3, axis=1), grid.ends)
        columns = self.relaxation.columns
        self.free = np.ones((len(columns), len(numbers)), dtype=bool)
        for name, j in self.flows.items():
            if j in self.relaxation.certain:
                raise EpibayesError(
                    f"'{name}' counts a flow that is not random, so it cannot be exact here. Give "
                    'it the poisson likelihood, or the chain method = "filter".'
                )
            self.free[columns.index(len(study.system.compartments) + j), self.steps[name]] = False

    def path(self, run: Run) -> Array:
        """Add the coordinates to the current PyMC model: the path, with its log-density last."""
        import pymc as pm
        import pytensor.tensor as pt

        from epibayes.dynamics.solvers import ops

        _, initial, rates = run.inputs()
        logs = pm.Flat(NAME, shape=int(self.free.sum()))
        inputs = [
            rate[self.nodes] if rate.ndim and rate.type.shape != (1,) else rate for rate in rates
        ]
        starts = np.cumsum([0, *self.free.sum(axis=1)])
        for free, start, stop in zip(self.free, starts, starts[1:], strict=False):
            own = logs[start:stop]
            filled = (
                pt.zeros(len(free))[np.flatnonzero(free)].set(own) if free.any() else pt.zeros(())
            )
            inputs.append(own if free.all() else filled)
        for name, steps in self.steps.items():
            series = run.study.series[name]
            data = pm.Data(series.data_name, series.values, shape=series.values.shape)
            missing = pt.full(len(self.nodes), -1.0)
            inputs.append(data if len(steps) == len(self.nodes) else missing[steps].set(data))
        return ops.solve(self.relaxation.kernel, self.grid, initial, [*inputs, pm.Data(TILT, 0.0)])

    def counts(self, run: Run, logs: np.ndarray, rounded: bool) -> tuple[np.ndarray, list[Any]]:
        """States and flows after every step, the start included, and the parameters by step."""
        _, initial, rates = run.inputs()
        rates = [rate[self.nodes] if len(rate) > 1 else rate for rate in rates]
        coordinates = np.zeros((*self.free.shape, len(logs)))
        coordinates[self.free] = logs.T
        if rounded:
            coordinates = np.log(np.maximum(np.rint(np.exp(coordinates)), 1e-300))
            initial = [
                np.rint(x) if w else x
                for x, w in zip(initial, whole(run.study.system), strict=True)
            ]
        data = np.full((len(self.steps), len(self.nodes), 1), -1.0)
        for column, (name, steps) in zip(data, self.steps.items(), strict=True):
            column[steps, 0] = run.study.series[name].values
        grid = dataclasses.replace(self.grid, ends=np.arange(len(self.nodes) + 1))
        inputs = [*rates, *coordinates, *data, np.zeros((1, 1))]
        path = self.relaxation.kernel.solve(grid, initial, inputs)
        if rounded:  # what is left is the round-off of exp(log(n))
            path = np.where(abs(path - np.rint(path)) < 1e-6, np.rint(path), path)
        return path, rates

    def by_row(self, path: np.ndarray, states: int) -> np.ndarray:
        """The result of `counts` as an ordinary path."""
        totals = np.cumsum(path[states:-1], axis=1)[:, self.ends]
        return np.concatenate([path[:states, self.ends], np.diff(totals, axis=1, prepend=0)])

    def log_probabilities(self, run: Run, path: np.ndarray, rates: list[Any]) -> dict[int, Any]:
        """The chain's own log-probability of each random flow, as (step, draw)."""
        system = run.study.system
        equations, n = system.equations, len(system.compartments)
        known = dict(zip(equations.states, path[:n, :-1], strict=True))
        known |= dict(zip(equations.parameters, rates, strict=True))
        known[STEP] = self.grid.widths[:, None]
        flows, terms = path[n:, 1:], {}
        for count in (c for c in counts_of(system) if c.flow not in self.relaxation.certain):
            a, k = symbolic.evaluate(count.argument, known, NUMPY), flows[count.flow]
            left = np.inf if count.source is None else path[count.source, :-1]
            left = np.floor(left - sum(flows[j] for j in count.after))
            if count.law == "binomial":
                term = scipy.stats.binom.logpmf(
                    k, left, np.where(a <= 1 + ROUNDING, np.minimum(a, 1), a)
                )
            else:
                term = np.where(k < left, scipy.stats.poisson.logpmf(k, a), -np.inf)
                if (full := k == left).any():
                    term = np.where(full, scipy.stats.poisson.logsf(k - 1, a), term)
            terms[count.flow] = np.where(np.isnan(term), -np.inf, term)
        return terms


@functools.lru_cache(maxsize=16)
def _built(declared: str, observed: tuple[int, ...], fixed: tuple[Any, ...]) -> Relaxation:
    return Relaxation.of(System.from_dict(json.loads(declared)), observed, dict(fixed))


def _relaxation(system: Any, observed: tuple[int, ...], fixed: tuple[Any, ...]) -> Relaxation:
    return _built(json.dumps(system.to_dict()), observed, fixed)
