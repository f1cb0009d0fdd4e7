"""The processes in discrete time: the chain, and the map of its expected flows."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import scipy.special

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.paths import check_count
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.filters import PARTICLES, Filter
from epibayes.simulation.labels import by_chain
from epibayes.simulation.processes.ode import Process

if TYPE_CHECKING:
    from epibayes.dynamics.solvers.kernel import Kernel
    from epibayes.dynamics.stochastic.filtering import Filtering
    from epibayes.dynamics.system import System
    from epibayes.inference.samplers.settings import Problem, Samples
    from epibayes.simulation.runs import Run
    from epibayes.specification.declaration import Declaration

METHODS = ("auto", "filter", "relaxation")
GROUP = "hidden"  # of the ArviZ data: each draw's path through the fitted rows
_PATH, _STATE = "_path", "_state"  # given values that stand in for simulation
_LARGE_COUNT = 30
_MAP_DRAWS = 3000  # in each chain; a step of the map costs a fraction of a day of the ODE
_FILTERS: weakref.WeakKeyDictionary[Any, Filter] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Map(Process):
    """Each step moves the chain's expected flows."""

    kind: ClassVar[str] = "map"
    default_steps: ClassVar[float | None] = 1

    def kernel(self, system: System) -> Kernel:
        return system.map_kernel

    def sample(self, problem: Problem) -> Samples:
        from epibayes.inference.held_out import add_forecasts

        problem = problem.by_default(draws=_MAP_DRAWS)
        return add_forecasts(problem, super().sample(problem))

    def __str__(self) -> str:
        return "the map of expected flows, in discrete steps"


class Inferred(NamedTuple):
    """What a sampler found beside the parameters."""

    path: np.ndarray  # (column, fitted row, draw)
    terms: dict[str, np.ndarray]  # the pointwise log-likelihood by series: (draw, row)


@dataclass(frozen=True)
class Chain(Process):
    """Random counts in discrete steps. A run simulates them afresh from each draw's seed.

    Parameters
    ----------
    method
        How a fit deals with the hidden counts: "relaxation" samples them as real numbers with NUTS,
        and "filter" integrates over them with particles. By default the first is used where exact
        counts are large, and the second otherwise.
    particles
        By default a fit finds the fewest that will do, and a single likelihood uses 1,000.
    """

    kind: ClassVar[str] = "chain"
    default_steps: ClassVar[float | None] = 1

    method: str = "auto"
    particles: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            hint = nearest(self.method, METHODS)
            raise EpibayesError(f"A chain has no method '{self.method}'. {hint}")
        if self.particles is not None:
            check_count(self.particles, "particles")

    def __str__(self) -> str:
        options = (f", {k} = {v}" for k, v in self.to_dict().items() if k != "kind")
        return f"a chain of random counts, in discrete steps{''.join(options)}"

    def kernel(self, system: System) -> Kernel:
        return system.map_kernel

    def relaxes(self, run: Run) -> bool:
        """Whether the hidden counts are variables of the model."""
        study, steps = run.study, np.diff(run.grid.ends, prepend=0)
        exact = [s for s in study.series.values() if s.family.name == "exact" and len(s.rows)]
        simple = all(
            s.mean.text in study.system.flows and (steps[s.rows] == 1).all() for s in exact
        )
        simple &= len({s.mean.text for s in exact}) == len(exact)
        simple &= not any(s.observation.cumulative for s in exact)
        if self.method == "relaxation" and not simple:
            raise EpibayesError(
                "The relaxation needs each exact series to name a flow of its own, with one step "
                'for each row. Use method = "filter".'
            )
        if self.method != "auto":
            return self.method == "relaxation"
        large = all(np.quantile(s.values, 0.1) >= _LARGE_COUNT for s in exact)
        return bool(exact) and simple and large and self.particles is None

    def path(self, run: Run) -> Any:
        if _PATH in run.values.given:
            return run.values.given[_PATH]
        if run.backend is NUMPY:
            return run.study.system.chain.simulate(*run.inputs(), run.seeds.astype(np.uint64))
        from epibayes.inference.plans.relaxation import Hidden

        return Hidden(run).path(run)

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        import pymc as pm

        if not self.relaxes(run):
            particles = self.particles or PARTICLES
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
        particles = self.particles or PARTICLES if particles is None else particles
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

    def sample(self, problem: Problem) -> Samples:
        import xarray as xr

        from epibayes.inference.held_out import add_forecasts
        from epibayes.inference.plans import relaxation as latent
        from epibayes.inference.results import pointwise
        from epibayes.inference.samplers import pmcmc
        from epibayes.simulation.draws import Draws

        study, sampler = problem.study, problem.settings.sampler
        if sampler == "map":
            raise EpibayesError(
                "A chain has no smooth likelihood to maximise. Leave out the sampler, or use the "
                'process "map" with a likelihood such as negbin.'
            )
        trial = Draws.of(study, {}, problem.steps).run(index=study.fitted_index)
        if self.relaxes(trial) and sampler != "smc":
            samples, found = latent.sample(problem, trial)
        else:
            filtering = study.replace(process=dataclasses.replace(self, method="filter"))
            samples, found = pmcmc.sample(
                dataclasses.replace(problem, study=filtering), self.particles
            )
        index, names = study.fitted_index, [*study.system.compartments, *study.system.flows]
        samples.groups[GROUP] = xr.Dataset(
            {
                name: by_chain(
                    _compact(column.T), samples.chains, [index.name], {index.name: index}
                )
                for name, column in zip(names, found.path, strict=True)
            }
        )
        samples.groups["log_likelihood"] = pointwise(study, found.terms, samples.chains)
        return add_forecasts(problem, samples)


def _compact(values: np.ndarray) -> np.ndarray:
    whole = (abs(values) < 2**31).all() and (values == np.rint(values)).all()
    return values.astype(np.int32) if whole else values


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


def importance(log_weights: np.ndarray, values: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The share of the sample that weights keep, and the most they move a mean, in sds."""
    if not np.isfinite(log_weights).any():
        return 0.0, np.inf
    weights = scipy.special.softmax(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
    flat = [value.reshape(len(weights), -1) for value in values.values()]
    shifts = [abs(weights @ v - v.mean(axis=0)) / np.maximum(v.std(axis=0), 1e-300) for v in flat]
    return float(1 / (weights**2).sum() / len(weights)), float(max(map(np.max, shifts), default=0))
