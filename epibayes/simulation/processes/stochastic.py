"""Random counts in discrete steps. A run simulates them afresh from each draw's seed."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.stochastic.filtering import Filtering
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.filters import PARTICLES, Filter
from epibayes.simulation.processes.hidden_counts import Hidden
from epibayes.simulation.processes.ode import OdeProcess, solve
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration

GROUP = "hidden"  # of the ArviZ data: each draw's path through the fitted rows
_PATH, _STATE = "_path", "_state"  # given values that stand in for simulation
_LARGE_COUNT = 30
_FILTERS: weakref.WeakKeyDictionary[Any, Filter] = weakref.WeakKeyDictionary()


class StochasticProcess(OdeProcess):
    """The `Process` of a Markov chain of counts."""

    def path(self, run: Run) -> Any:
        if _PATH in run.values.given:
            return run.values.given[_PATH]
        if run.backend is NUMPY:
            return run.study.system.chain.simulate(*run.inputs(), run.seeds.astype(np.uint64))
        return Hidden(run).path(run)

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        import pymc as pm

        if not relaxes(run):
            particles = run.study.process.particles or PARTICLES
            estimate = filter_of(run).estimate(run.inputs(), run.series, 0, particles)
            pm.Potential("particle_filter", estimate)
            return
        pm.Potential("chain_density", run.path[:, -1].sum())
        noisy = {k: dim for k, dim in dims.items() if run.study.series[k].family.name != "exact"}
        super().add_likelihood(run, noisy)

    def log_likelihood(self, run: Run, **options: Any) -> dict[str, np.ndarray]:
        """Each value's log-density given those before it, by the particle filter."""
        for key in options.keys() - {"particles"}:
            raise EpibayesError(f"A chain has no option '{key}'. {nearest(key, ['particles'])}")
        particles = options.get("particles")
        particles = run.study.process.particles or PARTICLES if particles is None else particles
        results = list(passes(run, particles))
        for result in results:
            filter_of(run).check(result, particles)
        terms = np.transpose([result.terms for result in results])
        return {
            name: terms[s, each.rows] for s, (name, each) in enumerate(run.study.series.items())
        }

    def inferred(self, study: Declaration, groups: Mapping[str, Any]) -> dict[str, np.ndarray]:
        if GROUP not in groups:
            return {}
        last = [
            groups[GROUP][name].to_numpy()[..., -1].ravel() for name in study.system.compartments
        ]
        return {_STATE: np.column_stack(last)}

    def predict(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """New data. After the fitted rows, a posterior draw goes on from its own hidden counts."""
        fitted = len(run.study.fitted_index)
        if _STATE in run.values.given and run.scenario is None and len(run.index) > fitted:
            grid, _, rates = run.inputs()
            state, seeds = run.values.given[_STATE], run.seeds.astype(np.uint64)
            path = run.study.system.chain.simulate(grid, state, rates, seeds, fitted)
            path[:, :fitted] = run.path[:, :fitted]
            run = with_path(run, path)
        return super().predict(run, rng)

    def on_average(self, run: Run) -> Run:
        return with_path(run, solve(run.study.system.map_kernel, run))


def relaxes(run: Run) -> bool:
    """Whether the hidden counts are variables of the model."""
    study, steps = run.study, np.diff(run.grid.ends, prepend=0)
    exact = [s for s in study.series.values() if s.family.name == "exact" and len(s.rows)]
    simple = all(s.mean.text in study.system.flows and (steps[s.rows] == 1).all() for s in exact)
    simple &= len({s.mean.text for s in exact}) == len(exact)
    simple &= not any(s.observation.cumulative for s in exact)
    if study.process.method == "relaxation" and not simple:
        raise EpibayesError(
            "The relaxation needs each exact series to name a flow of its own, with one step "
            'for each row. Use method = "filter".'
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
        terms = {**study.derived, **study.measures}
        _FILTERS[study] = Filter(study.system, study.series, study.fitted_index, terms)
    return _FILTERS[study]


def passes(run: Run, particles: int, keep: bool = False) -> Iterator[Filtering]:
    """The filter at each draw of a run over the fitted rows."""
    return filter_of(run).passes(run.inputs(), run.series, run.seeds, particles, keep)
