"""A chain's posterior through the particle filter.

The mean map's posterior comes first, as it has gradients. Where the chain's own noise matters
little, reweighting its draws by the filter is enough. Otherwise it only starts and shapes particle
marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from epibayes.errors import EpibayesError
from epibayes.inference.density.model import build_model
from epibayes.inference.impossible import why_impossible
from epibayes.inference.plans.hidden_paths import Inferred, importance
from epibayes.inference.plans.problem import Problem
from epibayes.inference.plans.smooth import density_of
from epibayes.inference.samplers.gradient_free_smc import sample_smc
from epibayes.inference.samplers.modes import modes_of
from epibayes.inference.samplers.nuts import nuts
from epibayes.inference.samplers.pmcmc import metropolis
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.stochastic import filter_of, passes, with_path
from epibayes.specification.declaration import Declaration

MOST_PARTICLES = 8192

_NOISE = 1.0  # the sd of the log-likelihood estimate that particle MCMC aims for

_REWEIGHT_ABOVE = 0.8  # efficiency


def _draws(problem: Problem, values: Mapping[str, np.ndarray]) -> Draws:
    """All with the seed of the model's filter, so each gets the estimate that it had there."""
    draws = Draws.of(problem.study, values, problem.steps)
    return dataclasses.replace(draws, seeds=np.zeros(len(draws), np.int64))


def _estimates(draws: Draws, particles: int) -> np.ndarray:
    runs = draws.runs(index=draws.study.fitted_index)
    return np.array([result.terms.sum() for run in runs for result in passes(run, particles)])


def _mean_map(study: Declaration) -> Declaration:
    """The same study on the map of expected flows, where an exact count becomes a Poisson one."""
    observe = {
        name: item.with_likelihood("poisson") if item.likelihood == "exact" else item
        for name, item in study.observe.items()
    }
    return study.replace(process="map", observe=observe)


def _enough_particles(draws: Draws) -> tuple[int, float]:
    """The fewest particles that make the estimate steady at the typical one of a few draws."""
    repeats, particles = 12, 16
    sample = draws.thinned(5)
    repeated = sample[np.repeat(np.arange(len(sample)), repeats)]
    repeated = dataclasses.replace(repeated, seeds=np.arange(len(repeated)))
    while True:
        with np.errstate(invalid="ignore"):
            spread = _estimates(repeated, particles).reshape(-1, repeats).std(axis=1, ddof=1)
        noise = float(np.median(np.nan_to_num(spread, nan=np.inf)))
        if noise <= _NOISE or (particles == MOST_PARTICLES and noise <= 3 * _NOISE):
            return particles, noise
        if particles == MOST_PARTICLES or (particles >= 1024 and 20 * _NOISE < noise < np.inf):
            run = sample[[len(sample) // 2]].run(index=draws.study.fitted_index)
            where = filter_of(run).collapse(next(passes(run, particles)), particles)
            raise EpibayesError(
                f"No usable number of particles was found: with {particles:,}, the log-likelihood "
                f"has an sd of {noise:.3g}. {where or 'Use an overdispersed likelihood.'}"
            )
        particles = min(particles * (2 if noise < 2 * _NOISE else 4), MOST_PARTICLES)


def sample(problem: Problem, particles: int | None) -> tuple[Samples, Inferred]:
    """Draws by reweighting, particle MCMC or SMC."""
    study, settings = problem.study, problem.settings
    rough = dataclasses.replace(problem, study=_mean_map(study))
    options = {} if settings.sampler == "smc" else settings.take(starts=8, thin=None, reweight=True)
    settings.say("Fitting the map of expected flows")
    density = density_of(rough.study, problem.steps)
    modes = modes_of(density, problem.prior, settings, options.get("starts", 8))
    if not modes:
        raise EpibayesError(why_impossible(rough))
    samples = nuts(density, modes, dataclasses.replace(settings, progressbar=False))
    draws = _draws(problem, samples.values)
    settings.say("Trying the particle filter")
    particles, noise = (particles, None) if particles else _enough_particles(draws)
    assert particles is not None

    def log_weights(draws: Draws) -> np.ndarray:
        terms = dataclasses.replace(draws, study=rough.study).log_likelihood().values()
        return _estimates(draws, 4 * particles) - sum(term.sum(axis=1) for term in terms)

    counted = dataclasses.replace(study.process, particles=particles)
    if settings.sampler == "smc":
        samples = sample_smc(
            build_model(study.replace(process=counted), problem.steps, False), settings
        )
    elif not (
        options["reweight"]
        and importance(log_weights(draws.thinned(100)), {})[0] > _REWEIGHT_ABOVE
        and _reweighted(samples, log_weights(draws), settings)
    ):
        settings.say(f"Compiling the model with {particles} particles")
        target = _target(build_model(study.replace(process=counted), problem.steps, False))
        x, record = metropolis(
            target, density.unconstrain(samples.values), settings, options["thin"]
        )
        samples = Samples(density.constrain(x.reshape(-1, density.size)), len(x), record)
    samples.record["particles"] = particles
    if samples.record["sampler"] != "nuts":
        steady = "" if noise is None else f"; the log-likelihood's sd is about {noise:.1f}"
        samples.record.setdefault("notes", []).append(
            f"The filter has {particles} particles{steady}."
        )
    settings.say("Tracing the hidden counts")
    scale = 4 if samples.record["sampler"] == "nuts" else 1
    return samples, _traced(_draws(problem, samples.values), scale * particles, settings)


def _reweighted(samples: Samples, log_weights: np.ndarray, settings: Settings) -> bool:
    """Resample each chain in order, unless the weights are too uneven."""
    efficiency, shift = importance(log_weights, samples.values)
    if not efficiency > _REWEIGHT_ABOVE:
        return False
    shares = scipy.special.softmax(log_weights.reshape(samples.chains, -1), axis=1)
    length, rng = shares.shape[1], settings.rng("resample")
    chosen = [
        i * length
        + np.searchsorted(np.cumsum(row)[:-1], (np.arange(length) + rng.random()) / length)
        for i, row in enumerate(shares)
    ]
    samples.values = {name: value[np.concatenate(chosen)] for name, value in samples.values.items()}
    samples.record["reweighting"] = {"efficiency": efficiency, "shift": shift}
    samples.record["notes"].append(
        f"The mean map's draws were resampled by the chain's particle filter. The weights keep "
        f"{efficiency:.1%} of the sample, so the chain's own noise matters little here."
    )
    return True


def _target(model: Any) -> Callable[[np.ndarray], float]:
    from pymc.pytensorf import compile, join_nonshared_inputs

    (logp,), vector = join_nonshared_inputs(model.initial_point(), [model.logp()], model.value_vars)
    function = compile([vector], logp, mode="NUMBA")
    function.trust_input = True
    return lambda x: float(np.nan_to_num(function(x), nan=-np.inf, neginf=-np.inf))


def _traced(draws: Draws, particles: int, settings: Settings) -> Inferred:
    """For each draw, one path from its own pass of the filter, and the data's density given it."""
    study, rng = draws.study, settings.rng("trace")
    exact = [s.family.name == "exact" for s in study.series.values()]

    def compute(run: Any) -> dict[str, np.ndarray]:
        paths, increments = [], []
        for result in passes(run, particles, keep=True):
            if not np.isfinite(result.terms).all():
                filter_of(run).check(result, particles)
            paths.append(result.trace(rng))
            increments.append(result.terms)
        path, terms = np.concatenate(paths, axis=2), np.transpose(increments)
        found = {"": path}
        for s, (name, series) in enumerate(study.series.items()):
            found[name] = (
                terms[s, series.rows]
                if exact[s]
                else observing.log_likelihood(series, with_path(run, path))
            )
        return found

    found = draws.collect(compute, index=study.fitted_index)
    return Inferred(np.moveaxis(found.pop(""), 0, -1), found)
