"""Markov chains of counts, in discrete steps or in continuous time.

Without a fit, a run simulates each draw from its seed. A draw of a fit follows its own hidden path
through the fitted rows, or that path's counterfactual under a scenario, and is simulated onward.
"""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.stochastic.passes import Filtering
from epibayes.dynamics.stochastic.simulator import Chain
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.filters import PARTICLES, Filter, is_exact
from epibayes.simulation.processes.hidden_counts import Hidden
from epibayes.simulation.processes.ode import OdeProcess, solve
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration

if TYPE_CHECKING:
    import xarray as xr


GROUP = "hidden"  # of the ArviZ data: each draw's path through the fitted rows
HISTORY = "_history"  # the same, among a draw's values
_PATH = "_path"  # a given value that stands in for simulation
_LARGE_COUNT = 30
_FILTERS: weakref.WeakKeyDictionary[Declaration, Filter] = weakref.WeakKeyDictionary()


class StochasticProcess(OdeProcess):
    """The `Process` of a Markov chain of counts in discrete steps."""

    def simulator(self, run: Run) -> Chain:
        """The compiled simulator."""
        return run.study.system.chain

    def path(self, run: Run) -> Array:
        if _PATH in run.values.given:
            return run.values.given[_PATH]
        if run.backend is not NUMPY:
            if not relaxes(run):
                raise EpibayesError(
                    "The particle filter averages over the hidden counts, so a term of the model "
                    "cannot use them. Write it as an observation, or use parameters alone."
                )
            return Hidden(run).path(run)
        chain, (grid, initial, rates) = self.simulator(run), run.inputs()
        if HISTORY not in run.values.given or (run.scenario and run.scenario.unchanged):
            return chain.simulate(grid, initial, rates, run.seeds)
        known = run.values.given[HISTORY][:, : len(run.index), 0]
        if run.before is not None:
            fitted = list(run.before.initial.values()), run.before.rates(grid.points)
            known = chain.counterfactual(grid, known, fitted, (initial, rates), run.seeds)
        rows, last = known.shape[1], list(known[: len(initial), -1:])
        path = chain.simulate(grid, last, rates, run.seeds, rows)
        path[:, :rows] = known
        return path

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        import pymc as pm

        if not relaxes(run):
            estimate = filter_of(run).estimate(run.inputs(), run.series, 0, _particles(run))
            pm.Potential("particle_filter", estimate)
            return
        pm.Potential("chain_density", run.path[:, -1].sum())
        noisy = {k: dim for k, dim in dims.items() if not is_exact(run.study.series[k])}
        super().add_likelihood(run, noisy)

    def log_likelihood(self, run: Run, **options: Any) -> dict[str, np.ndarray]:
        """Each value's log-density given those before it, by the particle filter."""
        for key in options.keys() - {"particles"}:
            raise EpibayesError(f"A chain has no option '{key}'. {nearest(key, ['particles'])}")
        particles = _particles(run, options.get("particles"))
        results = list(passes(run, particles))
        for result in results:
            filter_of(run).check(result, particles)
        terms = np.transpose([result.terms for result in results])
        return {
            name: terms[s, each.rows] for s, (name, each) in enumerate(run.study.series.items())
        }

    def inferred(
        self, study: Declaration, groups: Mapping[str, xr.Dataset]
    ) -> dict[str, np.ndarray]:
        if GROUP not in groups:
            return {}
        names = [*study.system.compartments, *study.system.flows]
        path = np.stack([groups[GROUP][name].to_numpy() for name in names], axis=-2)
        return {HISTORY: path.reshape(-1, *path.shape[-2:])}

    def predict(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """New data. As fitted, the fitted rows are simulated afresh, to be checked."""
        if HISTORY in run.values.given and run.scenario is None and _PATH not in run.values.given:
            rows, path = len(run.study.fitted_index), run.path.copy()
            path[:, :rows] = self.simulator(run).simulate(*run.inputs(), run.seeds)[:, :rows]
            run = with_path(run, path)
        return super().predict(run, rng)

    def on_average(self, run: Run) -> Run:
        return with_path(run, solve(run.study.system.map_kernel, run))


class GillespieProcess(StochasticProcess):
    """The `Process` of a Markov chain of counts in continuous time."""

    def simulator(self, run: Run) -> Chain:
        return run.study.system.events

    def on_average(self, run: Run) -> Run:
        """Its ODE, in as many steps as that takes to be stable."""
        for doubling in range(8):
            finer = dataclasses.replace(run, steps=run.steps * 2**doubling)
            path = solve(run.study.system.kernel, finer)
            if run.backend is not NUMPY or np.isfinite(path).all():
                break
        return with_path(run, path)


def _particles(run: Run, asked: int | None = None) -> int:
    return run.study.process.particles or PARTICLES if asked is None else asked


def relaxes(run: Run) -> bool:
    """Whether the hidden counts are variables of the model."""
    study, steps = run.study, np.diff(run.grid.ends, prepend=0)
    exact = [s for s in study.series.values() if is_exact(s) and len(s.rows)]
    simple = all(s.mean.text in study.system.flows and (steps[s.rows] == 1).all() for s in exact)
    simple &= len({s.mean.text for s in exact}) == len(exact)
    simple &= not any(s.observation.cumulative or s.censored for s in exact)
    simple &= not study.system.intensities and not study.process.continuous
    if study.process.method == "relaxation" and not simple:
        raise EpibayesError(
            "The relaxation needs each exact series to name a flow of its own, with one step "
            'for each row and no gamma noise. Use method = "filter".'
        )
    if study.process.method != "auto":
        return study.process.method == "relaxation"
    large = all(np.quantile(s.values, 0.1) >= _LARGE_COUNT for s in exact)
    return bool(exact) and simple and large and study.process.particles is None


def with_path(run: Run, path: np.ndarray) -> Run:
    """The same run along a known path."""
    return run.overriding({_PATH: path})


def filter_of(run: Run) -> Filter:
    """The filter of the run's study, for its fitted rows."""
    study = run.study
    if study not in _FILTERS:
        terms, index = {**study.derived, **study.measures}, study.fitted_index
        _FILTERS[study] = Filter(study.system, study.series, index, terms, study.process.continuous)
    return _FILTERS[study]


def passes(run: Run, particles: int, keep: bool = False) -> Iterator[Filtering]:
    """The filter at each draw of a run over the fitted rows."""
    return filter_of(run).passes(run.inputs(), run.series, run.seeds, particles, keep)


def replicated(run: Run, particles: int | None) -> tuple[float, float, int]:
    """The log of the mean likelihood over a run's seeds, its standard error, and the particles.

    The error is the jackknife's. A pass that collapses counts as a likelihood of zero.
    """
    if not any(len(series.rows) for series in run.study.series.values()):
        raise EpibayesError("There is no likelihood: no observation has data. Give the data.")
    particles = _particles(run, particles)
    results = list(passes(run, particles))
    logs, count = np.array([result.terms.sum() for result in results]), len(results)
    filter_of(run).check(results[logs.argmax()], particles)
    others = scipy.special.logsumexp(np.where(np.eye(count), -np.inf, logs), axis=1)
    error = others.std() * np.sqrt(count - 1) if np.isfinite(others).all() else np.inf
    return float(scipy.special.logsumexp(logs, b=1 / count)), float(error), particles
