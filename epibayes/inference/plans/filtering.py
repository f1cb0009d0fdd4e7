"""A chain's posterior through the particle filter.

Where it can, a fit of the expected flows comes first, as they have gradients. If the chain's own
noise matters little and it stays far from extinction, reweighting those draws by the filter is
enough. Otherwise they, or a search from the prior, only start and shape particle MCMC.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
import scipy.special

from epibayes.dynamics.stochastic.filtering import SEED
from epibayes.dynamics.stochastic.weights import fingerprint
from epibayes.errors import EpibayesError
from epibayes.inference.density.model import build_model, prior_model
from epibayes.inference.plans.estimated_density import EstimatedDensity
from epibayes.inference.plans.hidden_paths import Inferred, importance, nears_extinction
from epibayes.inference.plans.problem import Problem
from epibayes.inference.plans.smooth import density_of
from epibayes.inference.samplers.gradient_free_smc import sample_smc
from epibayes.inference.samplers.modes import modes_of
from epibayes.inference.samplers.nuts import nuts
from epibayes.inference.samplers.pmcmc import explore, metropolis
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.simulation.filters import is_exact
from epibayes.simulation.processes.stochastic import filter_of, passes, with_path
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration

MOST_PARTICLES = 8192
_SEARCHING = (128, 2048)  # particles in a search from the prior, and in a second if that fails
_NOISE = 1.0  # the sd of the log-likelihood estimate that particle MCMC aims for
_REWEIGHT_ABOVE = 0.8  # efficiency

Values = Mapping[str, np.ndarray]


def sample(problem: Problem, particles: int | None) -> tuple[Samples, Inferred]:
    """Draws by reweighting, particle MCMC or SMC."""
    study, settings = problem.study, problem.settings
    options = {} if settings.sampler == "smc" else settings.take(starts=8, thin=None, reweight=True)
    if particles:
        filter_of(_draws(problem, {}).run(index=study.fitted_index)).check_size(particles, True)
    density = functools.cache(lambda: EstimatedDensity(study, problem.steps))
    rough = _on_expected_flows(problem, options.get("starts", 8))
    guide = rough.values if rough else _explored(problem, density(), particles)
    settings.say("Trying the particle filter")
    count, noise = (particles, None) if particles else _enough_particles(_draws(problem, guide))
    if rough and options.get("reweight") and _reweighting_will_do(problem, rough, 4 * count):
        rough.record["particles"] = count
        return rough, _traced(_draws(problem, rough.values), 4 * count, settings)
    if settings.sampler == "smc":
        samples, seeds = _by_smc(problem, count)
    else:
        settings.say(f"Compiling the model with {count} particles")
        rng, target = settings.rng("guide"), functools.partial(density(), particles=count)
        start = density().unconstrain(_draws(problem, guide).thinned(1000).values, rng)
        prior = density().unconstrain(problem.prior, rng) if problem.prior else None
        x, seeds, record = metropolis(target, start, prior, settings, options["thin"])
        samples = Samples(density().constrain(x), record["chains"], record)
    samples.record["particles"] = count
    steady = "" if noise is None else f"; the log-likelihood's sd is about {noise:.1f}"
    exact = noise is not None and noise < 1e-9
    samples.record.setdefault("notes", []).append(
        "The likelihood is exact: the data leave the filter nothing to draw."
        if exact
        else f"The filter has {count} particles{steady}."
    )
    return samples, _traced(_draws(problem, samples.values, seeds), count, settings)


def _draws(problem: Problem, values: Values, seeds: np.ndarray | None = None) -> Draws:
    """With the seeds that a sampler used, so that each draw gets the estimate that it had there."""
    draws = Draws.of(problem.study, values, problem.steps)
    return dataclasses.replace(draws, seeds=np.zeros(len(draws), int) if seeds is None else seeds)


def _estimates(draws: Draws, particles: int) -> np.ndarray:
    runs = draws.runs(index=draws.study.fitted_index)
    return np.array([result.terms.sum() for run in runs for result in passes(run, particles)])


def _mean_map(study: Declaration) -> Declaration:
    """The same study on the map of expected flows, where an exact count becomes a Poisson one."""
    observe = {
        name: item.with_likelihood("poisson") if is_exact(study.series[name]) else item
        for name, item in study.observe.items()
    }
    return study.replace(process="map", observe=observe)


def _on_expected_flows(problem: Problem, starts: int) -> Samples | None:
    """The posterior by NUTS. None if the expected flows are no guide, or it has no gradient."""
    study, settings = problem.study, problem.settings
    if study.process.continuous or study.system.intensities:
        return None
    if not all(rv.dtype.startswith("float") for rv in prior_model(study)[0].free_RVs):
        return None
    settings.say("Fitting the expected flows")
    density = density_of(_mean_map(study), problem.steps)
    modes = modes_of(density, problem.prior, settings, starts)
    return nuts(density, modes, dataclasses.replace(settings, progressbar=False)) if modes else None


def _explored(problem: Problem, density: EstimatedDensity, particles: int | None) -> Values:
    """Rough draws of the posterior, found through the filter alone."""
    problem.settings.say("Searching from the prior")
    rng = problem.settings.rng("explore")
    broad = 2 * rng.standard_normal((500, density.size))
    broad = broad if problem.prior is None else density.unconstrain(problem.prior, rng)
    for count in (particles,) if particles else _SEARCHING:
        if (found := explore(functools.partial(density, particles=count), broad, rng)) is not None:
            return density.constrain(found)
    middle = density.constrain(np.median(broad, axis=0, keepdims=True))
    run = _draws(problem, middle).run(index=problem.study.fitted_index)
    raise EpibayesError(
        "The chain cannot explain the data at any values that were tried from the priors. "
        + (filter_of(run).collapse(next(passes(run, count)), count) or "Check the priors.")
    )


def _enough_particles(draws: Draws) -> tuple[int, float]:
    """The fewest particles that make the estimate steady at the typical one of a few draws."""
    repeats, particles = 12, 64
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


def _by_smc(problem: Problem, particles: int) -> tuple[Samples, np.ndarray]:
    """PyMC's SMC, and the seeds that its continuous variables gave the filter."""
    study = problem.study
    counted = study.replace(process=dataclasses.replace(study.process, particles=particles))
    model = build_model(counted, problem.steps, False)
    samples = sample_smc(model, problem.settings)
    names = model["particle_filter"].tag.seeding
    salts = np.hstack([samples.values[k].reshape(len(samples.values[k]), -1) for k in names])
    samples.values.pop(SEED, None)
    return samples, np.array([fingerprint(np.uint64(0), salt) for salt in salts], np.uint64)


def _reweighting_will_do(problem: Problem, samples: Samples, particles: int) -> bool:
    """Resample the draws of the expected flows by the filter, if that is safe.

    Weights can only judge the places that the draws reach. An outbreak that may die out leaves
    high rates of transmission possible, which the expected flows rule out; the weights then look
    even, and the tail is missing. So a chain that comes near extinction is never reweighted.
    """
    study, draws = problem.study, _draws(problem, samples.values)
    free = Draws.of(study, samples.values, problem.steps).thinned(200).run(index=study.fitted_index)
    if nears_extinction(free, free.path):
        return False

    def log_weights(draws: Draws) -> np.ndarray:
        terms = dataclasses.replace(draws, study=_mean_map(study)).log_likelihood().values()
        return _estimates(draws, particles) - sum(term.sum(axis=1) for term in terms)

    promising = importance(log_weights(draws.thinned(100)), {})[0] > _REWEIGHT_ABOVE
    return promising and _reweighted(samples, log_weights(draws), problem.settings)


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
    samples.record.setdefault("notes", []).append(
        f"The draws of the expected flows were resampled by the particle filter. The weights keep "
        f"{efficiency:.1%} of the sample, so the chain's own noise matters little here."
    )
    return True


def _traced(draws: Draws, particles: int, settings: Settings) -> Inferred:
    """For each draw, one path from its own pass of the filter, and the data's density given it."""
    settings.say("Tracing the hidden counts")
    study, rng = draws.study, settings.rng("trace")
    exact = [is_exact(s) for s in study.series.values()]

    def compute(run: Run) -> dict[str, np.ndarray]:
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
