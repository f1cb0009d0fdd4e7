"""A chain's hidden counts as real numbers: a model for NUTS, checked against whole numbers."""

from __future__ import annotations

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.solvers.codegen import STEP
from epibayes.dynamics.stochastic.noise import counts_of
from epibayes.dynamics.stochastic.relaxation import Relaxation
from epibayes.dynamics.stochastic.simulator import whole
from epibayes.dynamics.stochastic.variates import ROUNDING
from epibayes.errors import EpibayesError
from epibayes.inference.density.hidden_basis import Straightened
from epibayes.inference.density.model import build_model
from epibayes.inference.samplers import modes as optimisation
from epibayes.inference.samplers import nuts as samplers
from epibayes.inference.samplers.settings import Problem, Samples
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.stochastic import Inferred, importance, with_path
from epibayes.specification.values import Values

if TYPE_CHECKING:
    from epibayes.simulation.runs import Run
    from epibayes.specification.declaration import Declaration

NAME = "log_hidden"
_TILT = "hidden_tilt"
_LONG_RIDGE = 0.2  # an sd on the unconstrained scale, beyond which the tails need more draws
_LEAST_EFFICIENCY = 0.5
_LARGEST_SHIFT = 0.25  # of a posterior mean, in posterior standard deviations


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

    def path(self, run: Run) -> Any:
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
        return ops.solve(self.relaxation.kernel, self.grid, initial, [*inputs, pm.Data(_TILT, 0.0)])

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
    from epibayes.dynamics.system import System

    return Relaxation.of(System.from_dict(json.loads(declared)), observed, dict(fixed))


def _relaxation(system: Any, observed: tuple[int, ...], fixed: tuple[Any, ...]) -> Relaxation:
    return _built(json.dumps(system.to_dict()), observed, fixed)


_COMPILED: dict[str, Straightened] = {}


def _density(study: Declaration, steps: float, hidden: Hidden) -> Any:
    """Compiled once for successive fits that differ only in their observed values."""
    key = samplers._structure(study, steps)
    if key not in _COMPILED:
        _COMPILED.clear()
        _COMPILED[key] = Straightened(build_model(study, steps, False), int(hidden.free.sum()))
    observed = (series for series in study.series.values() if len(series.rows))
    return _COMPILED[key].with_data({series.data_name: series.values for series in observed})


def _candidates(problem: Problem, density: Any, hidden: Hidden) -> np.ndarray:
    """Draws of the priors, each with hidden counts that are some multiple of the smoothed data."""
    study, rng, count = problem.study, problem.settings.rng("starts"), 200
    level = np.zeros(len(hidden.nodes))
    for series in (series for series in study.series.values() if len(series.rows)):
        smooth = pd.Series(abs(series.values)).rolling(5, center=True, min_periods=1).mean()
        level += np.interp(np.arange(len(level)), hidden.ends[series.rows] - 1, smooth)
    logs = np.broadcast_to(np.log1p(level), hidden.free.shape)[hidden.free]
    logs = logs + rng.uniform(0, 2.5, (count, 1))
    if problem.prior is None:
        return np.hstack([rng.standard_normal((count, density.leading)), logs])
    return density.plain.unconstrain(
        {k: v[:count] for k, v in problem.prior.items()} | {NAME: logs}
    )


def sample(problem: Problem, trial: Run) -> tuple[Samples, Inferred]:
    """NUTS on the parameters and the relaxed counts. `trial` is any run over the fitted rows."""
    study, settings, hidden = problem.study, problem.settings, Hidden(trial)
    starts = settings.take(starts=4)["starts"]
    settings.say("Compiling the model")
    density = _density(study, problem.steps, hidden)
    settings.say("Looking for the mode")
    candidates = _candidates(problem, density, hidden)
    modes = optimisation.find_modes(
        density.with_data({_TILT: 1}), candidates, starts, density.dense
    )
    if not modes:
        raise EpibayesError(
            "The chain's density is zero at every starting point. Check that its rates are "
            'finite under the priors, or give the chain method = "filter".'
        )
    density, modes[0] = density.along(modes[0])
    if density.dense and np.linalg.norm(modes[0].scale[: density.leading], 2) > _LONG_RIDGE:
        settings = dataclasses.replace(settings, draws=settings.draws or 2000)
    samples = samplers.nuts(density, modes, settings)
    for mode in samples.record["modes"]:
        del mode["at"][NAME]
    logs = samples.values.pop(NAME)
    settings.say("Checking against whole counts")
    return samples, _checked(problem, samples, hidden, logs)


def _checked(problem: Problem, samples: Samples, hidden: Hidden, logs: np.ndarray) -> Inferred:
    """Round each draw, and weigh it by its exact probability over its relaxed density."""
    study = problem.study
    run = Draws.of(study, samples.values, problem.steps).run(index=study.fitted_index)
    states = len(study.system.compartments)
    real, (rounded, rates) = hidden.counts(run, logs, False)[0], hidden.counts(run, logs, True)
    with np.errstate(all="ignore"):
        exact = hidden.log_probabilities(run, rounded, rates)
    log_weights = sum(term.sum(axis=0) for term in exact.values()) - real[-1].sum(axis=0)
    log_weights += logs.sum(axis=1)  # the Jacobian, which the relaxed density includes
    path, terms = hidden.by_row(rounded, states), {}
    for name, series in study.series.items():
        if name in hidden.flows:
            terms[name] = exact[hidden.flows[name]][hidden.steps[name]].T
        elif len(series.rows):
            terms[name] = series.log_likelihood(with_path(run, path)).T
            before = series.log_likelihood(with_path(run, hidden.by_row(real, states)))
            log_weights += terms[name].sum(axis=1) - before.sum(axis=0)
    efficiency, shift = importance(log_weights, samples.values)
    samples.record["exact_check"] = {"efficiency": efficiency, "shift": shift}
    samples.groups["sample_stats"]["log_weight"] = (
        ("chain", "draw"),
        log_weights.reshape(samples.chains, -1),
    )
    verdict = (
        f"Hidden counts were sampled as real numbers. Weights against the chain in whole numbers "
        f"keep {efficiency:.1%} of the sample and move no mean by more than {shift:.2g} sd."
    )
    if efficiency >= _LEAST_EFFICIENCY and shift <= _LARGEST_SHIFT:
        samples.record["notes"].append(verdict)
    else:
        samples.record["problems"].append(
            f'{verdict} The counts are too small for this: give the chain method = "filter".'
        )
    return Inferred(path, terms)
