"""Metropolis-Hastings with adaptive proposals, for a density that is only estimated.

Every proposal gets a fresh seed, and a point keeps the estimate with which it was accepted. So the
target is the exact posterior (Andrieu, Doucet and Holenstein 2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from epibayes.errors import EpibayesError
from epibayes.inference.samplers.settings import Settings

Target = Callable[[np.ndarray, int], float]  # the log-density at a point, estimated with a seed

_MOST_THINNING = 60
_DEGREES = 6  # of freedom, in the t laws
_MOST_ROUNDS = 40
_TURN = 100  # draws


class _Mixture:
    """Multivariate t laws with these shares, centres and scale matrices."""

    def __init__(self, parts: list[tuple[float, np.ndarray, np.ndarray]]) -> None:
        shares, self.centres, scales = map(np.array, zip(*parts, strict=True))
        self.shares, self.roots = shares / shares.sum(), np.linalg.cholesky(scales)
        self.inverses = np.linalg.inv(self.roots)
        self.heights = np.log(self.shares) + np.linalg.slogdet(self.inverses)[1]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        z = rng.standard_normal((count, self.centres.shape[1]))
        z *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], z)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        z = np.einsum("kij,...kj->...ki", self.inverses, x[..., None, :] - self.centres)
        falls = (_DEGREES + x.shape[-1]) / 2 * np.log1p((z * z).sum(axis=-1) / _DEGREES)
        return np.logaddexp.reduce(self.heights - falls, axis=-1)


def _spread(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    covariance = np.atleast_2d(np.cov(x.T, aweights=weights))
    return covariance + np.diag(1e-12 + 1e-8 * np.diag(covariance))


def _independent(past: np.ndarray, prior: np.ndarray | None) -> _Mixture:
    """Proposals shaped by clusters of past draws, so that they can follow a bent ridge.

    A few are wider, and a few are like the prior. Those reach what the past has missed, such as
    the high rates of transmission that an early extinction leaves possible.
    """
    centre, whole = past.mean(axis=0), _spread(past)
    along = (past - centre) @ np.linalg.eigh(whole)[1][:, -1]
    count = int(np.clip(len(np.unique(along)) // (25 * past.shape[1]), 1, 6))
    clusters = np.array_split(past[np.argsort(along)], count)
    parts = [(0.7 / count, own.mean(axis=0), _spread(own) + 0.01 * whole) for own in clusters]
    parts += [(0.2, centre, whole), (0.07, centre, 6 * whole)]
    return _Mixture(
        parts if prior is None else [*parts, (0.03, prior.mean(axis=0), _spread(prior))]
    )


def explore(target: Target, broad: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Rough draws of the target, by importance sampling that closes in from the `broad` ones.

    Each round flattens the weights until enough draws count, and fits the next proposal to them.
    None if the target is zero nearly everywhere.
    """
    size = broad.shape[1]
    count, centre, scale = 100 + 50 * size, broad.mean(axis=0), _spread(broad)
    for _ in range(_MOST_ROUNDS):
        proposal, x, logs = _Mixture([(1, centre, scale)]), np.empty((0, size)), np.empty(0)
        for _ in range(20):
            more = proposal.draw(count, rng)
            found = np.array([target(point, int(rng.integers(2**63))) for point in more])
            found, kept = found - proposal.log_density(more), np.isfinite(found)
            x, logs = np.vstack([x, more[kept]]), np.append(logs, found[kept])
            if len(x) >= count / 3:
                break
        if len(x) < size + 3:
            return None
        power, enough = 1.0, min(count / 8, len(x) / 2)
        while 1 / ((weights := scipy.special.softmax(power * logs)) ** 2).sum() < enough:
            power /= 1.5
        if power > 0.6:
            break
        centre, scale = weights @ x, _spread(x, weights)
    return x[rng.choice(len(x), 4 * count, p=weights)]


class _State(NamedTuple):
    point: np.ndarray
    seed: int
    value: float


def _advance(
    target: Target,
    state: _State,
    walk: np.ndarray,
    mixture: _Mixture,
    sweeps: int,
    every: int,
    rng: np.random.Generator,
) -> tuple[list[_State], np.ndarray]:
    """One chain's state after each sweep, and how often each kind of move was accepted.

    Each sweep has a proposal that is independent of the state, and one in `every` has a step of a
    random walk before it.
    """
    jumps, seeds = mixture.draw(sweeps, rng), rng.integers(2**63, size=(sweeps, 2))
    steps = rng.standard_normal(jumps.shape) @ walk.T
    thresholds, at_jumps = -rng.exponential(size=(sweeps, 2)), mixture.log_density(jumps)
    here, states, accepted = mixture.log_density(state.point), [], np.zeros(2)
    for i in range(sweeps):
        moved = state.point + steps[i]
        if i % every == 0 and (new := target(moved, seeds[i, 0])) > state.value + thresholds[i, 0]:
            state, here = _State(moved, seeds[i, 0], new), mixture.log_density(moved)
            accepted[0] += 1
        new = target(jumps[i], seeds[i, 1])
        if new - at_jumps[i] > state.value - here + thresholds[i, 1]:
            state, here = _State(jumps[i], seeds[i, 1], new), at_jumps[i]
            accepted[1] += 1
        states.append(state)
    return states, accepted / [math.ceil(sweeps / every), sweeps]


def metropolis(
    target: Target,
    guide: np.ndarray,
    prior: np.ndarray | None,
    settings: Settings,
    thin: int | None,
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Particle marginal Metropolis-Hastings. The proposals adapt during tuning only.

    Parameters
    ----------
    target
        The estimated log-density.
    guide, prior
        Rough draws of the target, and draws of the prior if it has any: (draw, coordinate).
    settings
        The numbers of chains, draws and tuning sweeps.
    thin
        Sweeps for each kept draw. By default, enough that about half of the draws are effective.

    Returns
    -------
    tuple
        The draws, chain after chain; the seed of each one's estimate; and the sampler's record.
    """
    if thin is not None and (not isinstance(thin, int) or thin < 1):
        raise EpibayesError(f"thin must be a whole number from 1 up, not {thin!r}.")
    rng, size, every = settings.rng("particle mcmc"), guide.shape[1], 1
    chains, draws = settings.chains or 4, settings.draws or 1000
    tune = settings.tune or min(200 * (size + 1), 1000)
    states = [_State(x, 0, target(x, 0)) for x in guide[rng.choice(len(guide), chains)]]
    shape, past, stride = guide, np.empty((chains, 0, size)), 2.0 / math.sqrt(size)

    def advance(states: list[_State], sweeps: int) -> list[tuple[list[_State], np.ndarray]]:
        walk, mixture = stride * np.linalg.cholesky(_spread(shape)), _independent(shape, prior)
        return [_advance(target, state, walk, mixture, sweeps, every, rng) for state in states]

    settings.say(f"Tuning {chains} chains of particle MCMC")
    for share in (0.05, 0.05, 0.1, 0.1, 0.15, 0.25, 0.3):
        runs = advance(states, max(round(share * tune), 4))
        latest = np.array([[state.point for state in run[0]] for run in runs])
        states, past = [run[0][-1] for run in runs], np.concatenate([past, latest], axis=1)
        stride *= np.clip(np.mean([run[1][0] for run in runs]) / 0.15, 0.5, 1.5)
        every = 4 if np.mean([run[1][1] for run in runs]) > 0.5 else 1
        recent = past[:, past.shape[1] // 3 :].reshape(-1, size)
        shape = recent if len(np.unique(recent[:, 0])) > 4 * size else guide
    if thin is None:
        jump = (np.diff(latest, axis=1) ** 2).mean(axis=(0, 1))
        memory = (4 * recent.var(axis=0) / np.maximum(jump, 1e-300)).max()
        thin = int(np.clip(np.ceil(memory / 2), 1, _MOST_THINNING))
    settings.say(f"Sampling {chains} chains: {draws * thin:,} sweeps each")
    paths: list[list[_State]] = [[] for _ in states]
    rates: list[np.ndarray] = []
    # The chains take turns, so that a time limit leaves them equally long.
    while len(paths[0]) < draws and not (paths[0] and settings.out_of_time()):
        runs = advance(states, min(_TURN, draws - len(paths[0])) * thin)
        states, rates = [run[0][-1] for run in runs], rates + [run[1] for run in runs]
        for path, run in zip(paths, runs, strict=True):
            path += run[0][thin - 1 :: thin]
    kept, draws = [state for path in paths for state in path], len(paths[0])
    if not all(math.isfinite(state.value) for state in kept):
        raise EpibayesError(
            "Particle MCMC found no point at which the filter can explain the data. Check the "
            "priors and the initial state, or use more particles."
        )
    record = {"sampler": "pmcmc", "draws": draws, "tune": tune, "chains": chains, "thin": thin}
    points, seeds, _ = map(np.array, zip(*kept, strict=True))
    return points, seeds, record | {"acceptance": np.mean(rates, axis=0).tolist()}
