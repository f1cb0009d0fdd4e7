"""Sequential Monte Carlo with Hamiltonian moves, and its marginal likelihood.

The particles start from an approximation to the posterior: a standard normal in the coordinates
that tuning learned around each mode. Tempering from there takes a few stages, where tempering from
the prior takes dozens. A particle is a mode and a position in that mode's coordinates.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
import scipy.special
import threadpoolctl

from epibayes.errors import EpibayesError
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import explaining, gradient_free_smc, mixing, tuning
from epibayes.inference.samplers import modes as search
from epibayes.inference.samplers.bridge import log_normal
from epibayes.inference.samplers.checkpoints import Journal
from epibayes.inference.samplers.modes import Mode
from epibayes.inference.samplers.progress import Progress
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.inference.samplers.tuning import State

OPTIONS = {"starts": None, "kernel": "HMC", "threshold": 0.5, "correlation_threshold": 0.1}
_LEAST_SHARE = 0.02  # of the first particles, for each mode
_MOST_MOVES, _MOST_LEAPS, _MOST_EXTRA = 20, 40, 6


@dataclass(frozen=True, eq=False)
class Run:
    """One population at the end of tempering."""

    labels: np.ndarray
    z: np.ndarray
    steps: np.ndarray  # for each mode
    betas: np.ndarray
    rates: np.ndarray
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Runs:
    """The tuned state, and the runs that have ended."""

    tuned: State
    ended: tuple[Run, ...] = ()


def smc(density: Density, modes: Sequence[Mode], settings: Settings) -> Samples:
    """Independent runs, one for each chain."""
    options = settings.take(**OPTIONS)
    chains, draws = settings.chains or 4, settings.draws or 1000
    journal, progress = Journal(density, settings, "smc"), Progress(settings)
    with threadpoolctl.threadpool_limits(1), journal, progress:
        first = replace(settings, chains=4)
        runs = journal.resumed(Runs, Run) or Runs(tuning.begin(density, modes, first, draws))
        while len(runs.ended) < chains and not settings.out_of_time():
            state, number = runs.tuned, len(runs.ended) + 1
            if state.untuned:
                progress.show("Tuning", state.tuning_so_far)
                runs = Runs(tuning.tune(density, state, settings))
            else:
                progress.show("Tempering", functools.partial("run {} of {}".format, number, chains))
                population = _Population(density, state, settings.rng(f"run {number}"))
                run = population.tempered(
                    draws, options["threshold"], options["correlation_threshold"]
                )
                runs = Runs(replace(state, gradients=population.gradients), (*runs.ended, run))
            journal.keep(runs, state.regions[0].mode.x)
        if not runs.ended:
            raise EpibayesError(
                f"Time ran out after {settings.elapsed:.0f} s, before any run of SMC had ended, so "
                "there are no draws. Give a longer time limit, or use the laplace sampler."
            )
        runs, x = _mixed(density, runs, settings)
    state, ended = runs.tuned, runs.ended
    record, table = gradient_free_smc.described(
        [run.betas for run in ended],
        [run.rates for run in ended],
        np.array([run.log_evidence for run in ended]),
        draws,
    )
    tried, shares = [region.mode for region in state.regions], state.shares
    labels = np.concatenate([run.labels for run in ended])
    shares[state.active] = np.bincount(labels, minlength=len(state.active)) / len(labels)
    record["sampling_error"] = state.sampling_error(density, x.reshape(-1, density.size), labels)
    record["gradients"] = state.gradients + density.gradients
    record["modes"] = search.listed(density, tried, shares)
    record["notes"] = explaining.modes_note(density, tried, shares)
    record["problems"] += search.left_out(modes, tried)
    if len(ended) < chains:
        record["stopped"] = True
        record["notes"].append(f"SMC was stopped at {len(ended)} of {chains} runs.")
    values = density.constrain(x.reshape(-1, density.size))
    return Samples(values, len(ended), record, {"sample_stats": table})


def _mixed(density: Density, runs: Runs, settings: Settings) -> tuple[Runs, np.ndarray]:
    """With further moves while the runs disagree, and the particles as (run, particle, size)."""
    population = _Population(density, runs.tuned, settings.rng("further moves"))
    ended = list(runs.ended)
    for extra in range(_MOST_EXTRA + 1):
        x = np.array([population.place(run) for run in ended])
        passed = mixing.r_hat(x).max() < 1.007 and mixing.least_ess(x) > x[..., 0].size / 4
        if passed or extra == _MOST_EXTRA or x.shape[1] < 200 or settings.out_of_time():
            break
        ended = [population.moved_on(run) for run in ended]
    return Runs(replace(runs.tuned, gradients=population.gradients), tuple(ended)), x


class _Population:
    """Particles, with the log of the posterior over the approximation and its gradient."""

    labels: np.ndarray
    z: np.ndarray
    excess: np.ndarray
    slopes: np.ndarray

    def __init__(self, density: Density, state: State, rng: np.random.Generator) -> None:
        regions = [state.regions[k] for k in state.active]
        self.targets = [
            density.coarser(region.slack).target(region.transport, state.partition, k)
            for k, region in zip(state.active, regions, strict=True)
        ]
        odds = np.maximum(state.shares[state.active], _LEAST_SHARE)
        self.odds, self.rng, self.size = odds / odds.sum(), rng, density.size
        self.steps, self._before = np.array([1.3 * r.step for r in regions]), state.gradients

    @property
    def gradients(self) -> int:
        return self._before + sum(target.calls for target in self.targets)

    def place(self, run: Run) -> np.ndarray:
        x = np.empty_like(run.z)
        for k, target in enumerate(self.targets):
            x[run.labels == k] = target.place(run.z[run.labels == k])
        return x

    def tempered(self, count: int, threshold: float, correlation: float) -> Run:
        """From the approximation to the posterior, in stages that each keep a share of the ESS."""
        labels = self.rng.choice(len(self.odds), count, p=self.odds)
        self._stand(labels, self.rng.standard_normal((count, self.size)))
        beta, log_evidence, betas, rates = 0.0, 0.0, [], []
        while beta < 1:
            rise = self._rise(1 - beta, threshold)
            beta = 1.0 if rise == 1 - beta else beta + rise
            log_evidence += scipy.special.logsumexp(rise * self.excess) - np.log(count)
            edges = np.cumsum(scipy.special.softmax(rise * self.excess))
            places = (np.arange(count) + self.rng.random()) / count * edges[-1]
            chosen = np.searchsorted(edges, places)
            self.labels, self.z = self.labels[chosen], self.z[chosen]
            self.excess, self.slopes = self.excess[chosen], self.slopes[chosen]
            betas.append(beta)
            rates.append(self._move(beta, correlation if beta == 1 else max(correlation, 0.5)))
        stages = np.array(betas), np.array(rates)
        return Run(self.labels, self.z, self.steps, *stages, float(log_evidence))

    def moved_on(self, run: Run) -> Run:
        self._stand(run.labels, run.z)
        self.steps = run.steps
        self._move(1.0, 0.2)
        return replace(run, labels=self.labels, z=self.z, steps=self.steps)

    def _stand(self, labels: np.ndarray, z: np.ndarray) -> None:
        self.labels, self.z = labels, z
        self.excess, self.slopes = self._at(labels, z)

    def _at(self, labels: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = np.empty(len(z)), np.empty_like(z)
        for k, target in enumerate(self.targets):
            values[labels == k], slopes[labels == k] = target(z[labels == k])
        return values - log_normal(z) - np.log(self.odds)[labels], slopes + z

    def _rise(self, most: float, threshold: float) -> float:
        finite = self.excess[np.isfinite(self.excess)]

        def spare(log_rise: float) -> float:
            weights = scipy.special.softmax(np.exp(log_rise) * finite)
            return float(1 / (weights @ weights) / len(finite) - threshold)

        if spare(np.log(most)) >= 0:
            return most
        least = np.log(1e-8 * most)
        return float(
            np.exp(scipy.optimize.brentq(spare, least, np.log(most)) if spare(least) > 0 else least)
        )

    def _move(self, beta: float, correlation: float) -> float:
        """Move until the particles have forgotten where they stood. The last acceptance rate."""
        before = _standardised(self.z)
        for _ in range(_MOST_MOVES):
            with np.errstate(all="ignore"):
                rate = self._leap(beta)
                if len(self.targets) > 1:
                    labels = self.rng.choice(len(self.odds), len(self.z), p=self.odds)
                    excess, slopes = self._at(labels, self.z)
                    self._accept(beta * (excess - self.excess), labels, self.z, excess, slopes)
            memory = (before * _standardised(self.z)).mean(axis=0)
            if memory.max() < correlation + 3 / np.sqrt(len(self.z)):
                break
        return rate

    def _leap(self, beta: float) -> float:
        """One Hamiltonian move of each particle, about a quarter of the way round."""
        leaps = int(np.clip(1.6 / (self.odds @ self.steps), 2, _MOST_LEAPS))
        step = (self.steps[self.labels] * self.rng.uniform(0.5, 1.5, len(self.z)))[:, None]
        first = self.rng.standard_normal(self.z.shape)
        z, momentum, slopes = self.z, first, self.slopes
        for _ in range(leaps):
            momentum = momentum + step / 2 * (beta * slopes - z)
            z = z + step * momentum
            excess, slopes = self._at(self.labels, z)
            momentum = momentum + step / 2 * (beta * slopes - z)
        gain = beta * (excess - self.excess) + log_normal(z) - log_normal(self.z)
        gain += log_normal(momentum) - log_normal(first)
        taken = self._accept(gain, self.labels, z, excess, slopes)
        count = len(self.targets)
        rates = (np.bincount(self.labels, taken, count) + 4) / (
            np.bincount(self.labels, None, count) + 5
        )
        self.steps = np.minimum(self.steps * np.exp(1.5 * (rates - 0.8)), 0.8)
        return float(taken.mean())

    def _accept(
        self,
        gain: np.ndarray,
        labels: np.ndarray,
        z: np.ndarray,
        excess: np.ndarray,
        slopes: np.ndarray,
    ) -> np.ndarray:
        taken = -self.rng.exponential(size=len(gain)) < gain
        self.labels = np.where(taken, labels, self.labels)
        self.excess = np.where(taken, excess, self.excess)
        self.z = np.where(taken[:, None], z, self.z)
        self.slopes = np.where(taken[:, None], slopes, self.slopes)
        return taken


def _standardised(z: np.ndarray) -> np.ndarray:
    return (z - z.mean(axis=0)) / np.maximum(z.std(axis=0), 1e-12)
