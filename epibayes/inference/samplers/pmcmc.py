"""Metropolis-Hastings with adaptive proposals, for a density that is only estimated."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from epibayes.errors import EpibayesError
from epibayes.inference.samplers.settings import Settings

_MOST_THINNING = 60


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
