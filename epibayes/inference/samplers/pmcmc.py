"""A chain's posterior through the particle filter.

The mean map's posterior comes first, as it has gradients. Where the chain's own noise matters
little, reweighting its draws by the filter is enough. Otherwise it only starts and shapes particle
marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special
import scipy.stats

from epibayes.errors import EpibayesError
from epibayes.inference.density.model import build_model
from epibayes.inference.impossible import why_impossible
from epibayes.inference.samplers import nuts as samplers
from epibayes.inference.samplers.settings import Problem, Samples, Settings
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.stochastic import (
    Inferred,
    filter_of,
    importance,
    passes,
    with_path,
)

if TYPE_CHECKING:
    from epibayes.specification.declaration import Declaration

MOST_PARTICLES = 8192
_NOISE = 1.0  # the sd of the log-likelihood estimate that particle MCMC aims for
_REWEIGHT_ABOVE = 0.8  # efficiency
_MOST_THINNING = 60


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
    density = samplers.density_of(rough.study, problem.steps)
    modes = samplers.modes_of(density, problem.prior, settings, options.get("starts", 8))
    if not modes:
        raise EpibayesError(why_impossible(rough))
    samples = samplers.nuts(density, modes, dataclasses.replace(settings, progressbar=False))
    draws = _draws(problem, samples.values)
    settings.say("Trying the particle filter")
    particles, noise = (particles, None) if particles else _enough_particles(draws)
    assert particles is not None

    def log_weights(draws: Draws) -> np.ndarray:
        terms = dataclasses.replace(draws, study=rough.study).log_likelihood().values()
        return _estimates(draws, 4 * particles) - sum(term.sum(axis=1) for term in terms)

    counted = dataclasses.replace(study.process, particles=particles)  # type: ignore[call-arg]
    if settings.sampler == "smc":
        from epibayes.inference.samplers.smc import sample_smc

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


class _Proposal:
    """Fitted to past draws: in turn a random walk, and independent draws from a mixture of t laws.

    Each component is shaped by a cluster of the draws, so that the mixture can follow a bent ridge.
    """

    def __init__(self, past: np.ndarray, stride: float, rng: np.random.Generator) -> None:
        size = past.shape[1]
        whole = np.atleast_2d(np.cov(past.T)) + 1e-12 * np.eye(size)
        self.walk = stride * np.linalg.cholesky(whole)
        along = (past - past.mean(axis=0)) @ np.linalg.eigh(whole)[1][:, -1]
        slices = int(np.clip(len(np.unique(along)) // (25 * size), 1, 6))
        self.parts = [
            scipy.stats.multivariate_t(
                part.mean(axis=0), np.cov(part.T) + 0.01 * whole, df=6, seed=rng
            )
            for part in (past, *np.array_split(past[np.argsort(along)], slices))
        ]
        self.rng = rng

    def draw(self, count: int) -> np.ndarray:
        options = np.array([part.rvs(count).reshape(count, -1) for part in self.parts])
        return options[self.rng.integers(len(self.parts), size=count), np.arange(count)]

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return scipy.special.logsumexp([np.atleast_1d(p.logpdf(x)) for p in self.parts], axis=0)


def _advance(
    target: Callable[[np.ndarray], float], x: np.ndarray, proposal: _Proposal, sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """One chain's point after each sweep, and how often each kind of move was accepted."""
    rng = proposal.rng
    jumps = proposal.draw(sweeps)
    walks = rng.standard_normal(jumps.shape) @ proposal.walk.T
    thresholds, at_jumps = -rng.exponential(size=(sweeps, 2)), proposal.log_density(jumps)
    value, here = target(x), proposal.log_density(x)[0]
    points, accepted = np.empty_like(jumps), np.zeros(2)
    for i in range(sweeps):
        if (new := target(x + walks[i])) > value + thresholds[i, 0]:
            x, value = x + walks[i], new
            here, accepted[0] = proposal.log_density(x)[0], accepted[0] + 1
        if (new := target(jumps[i])) - at_jumps[i] > value - here + thresholds[i, 1]:
            x, value, here, accepted[1] = jumps[i], new, at_jumps[i], accepted[1] + 1
        points[i] = x
    return points, accepted / sweeps


def metropolis(
    target: Callable[[np.ndarray], float], guide: np.ndarray, settings: Settings, thin: int | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Draws as (chain, draw, coordinate), from proposals first shaped by the draws in `guide`.

    The proposals adapt during tuning only. By default, enough sweeps are made for each kept draw
    that the effective sample is about a quarter of their number.
    """
    if thin is not None and (not isinstance(thin, int) or thin < 1):
        raise EpibayesError(f"thin must be a whole number from 1 up, not {thin!r}.")
    chains, draws, tune = settings.chains or 4, settings.draws or 1000, settings.tune or 1000
    rng, stride = settings.rng("particle mcmc"), 2.0 / math.sqrt(guide.shape[1])
    points = list(guide[rng.choice(len(guide), chains)])
    proposal, past = _Proposal(guide, stride, rng), np.empty((chains, 0, guide.shape[1]))
    settings.say(f"Tuning {chains} chains of particle MCMC")
    for share in (0.05, 0.05, 0.1, 0.1, 0.15, 0.25, 0.3):
        runs = [_advance(target, x, proposal, max(round(share * tune), 4)) for x in points]
        latest = np.array([run[0] for run in runs])
        points, past = list(latest[:, -1]), np.concatenate([past, latest], axis=1)
        stride *= np.clip(np.mean([run[1][0] for run in runs]) / 0.15, 0.5, 1.5)
        recent = past[:, past.shape[1] // 3 :].reshape(-1, guide.shape[1])
        varied = len(np.unique(recent[:, 0])) > 4 * guide.shape[1]
        proposal = _Proposal(recent if varied else guide, stride, rng)
    if thin is None:
        jump = (np.diff(latest, axis=1) ** 2).mean(axis=(0, 1))
        memory = (4 * recent.var(axis=0) / np.maximum(jump, 1e-300)).max()
        thin = int(np.clip(np.ceil(memory / 2.5), 1, _MOST_THINNING))
    kept, rates = [], []
    for chain, x in enumerate(points):
        settings.say(f"Sampling chain {chain + 1} of {chains}: {draws * thin:,} sweeps")
        path, rate = _advance(target, x, proposal, draws * thin)
        kept.append(path[thin - 1 :: thin])
        rates.append(rate)
    record = {"sampler": "pmcmc", "draws": draws, "tune": tune, "chains": chains, "thin": thin}
    return np.array(kept), record | {"acceptance": np.mean(rates, axis=0).tolist()}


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
                terms[s, series.rows] if exact[s] else series.log_likelihood(with_path(run, path))
            )
        return found

    found = draws.collect(compute, index=study.fitted_index)
    return Inferred(np.moveaxis(found.pop(""), 0, -1), found)
