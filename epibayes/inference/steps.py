"""How many solver steps a study needs."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.grid import MAX_STEPS
from epibayes.dynamics.solvers.adaptive import TOLERANCE
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.simulation.stiffness import why_unsolved
from epibayes.specification.declaration import Declaration

Values = Mapping[str, np.ndarray]

TOLERATED = 0.1  # change in the log-likelihood when the step is halved
TOLERATED_LOSS = 0.01  # share of moves from the posterior that only a failed solve rejects
CHEAP = 4_000  # steps in one solve that are not worth saving
MOST = MAX_STEPS // 4  # steps in one solve of a fit, which leaves room to check them
_PROBES = 200
_PROBED_PRIORS = 20


def coarsest(study: Declaration) -> float:
    """The study's own steps; else its process's; else a power of two that gives a row two steps."""
    given = study.steps if study.steps is not None else study.process.default_steps
    if given is not None:
        return given
    gaps = np.diff([0, *study.clock.times(study.timeline.index)])
    bins = (series.surveillance.bin_width for series in study.series.values())
    widths = [np.median(gaps[gaps > 0]) / 2 if gaps.any() else 1.0, *filter(None, bins)]
    return 2.0 ** math.ceil(-math.log2(min(widths)))


def matter(study: Declaration) -> bool:
    """Whether the steps are a question of accuracy, and not part of the model or of no effect."""
    if study.error_controlled:
        return False
    if study.solver == "sunode":
        return study.definitions.is_smooth(study.system.parameters)
    return study.process.default_steps is None


def cost(study: Declaration, steps: float) -> float:
    """The steps in one solve to the study's end."""
    return steps * study.clock.time(max(study.timeline.index[-1], study.fitted_index[-1]))


def first_guess(study: Declaration, prior: Values | None) -> float:
    """The study's own steps, or else those that its priors and data call for."""
    steps = coarsest(study)
    if study.error_controlled and prior is not None:
        _require_solvable(Draws.of(study, prior, steps))
    if study.steps is not None or not matter(study):
        return steps
    return 4 * steps if prior is None else suited(Draws.of(study, prior, steps))


def _require_solvable(draws: Draws) -> None:
    index, few = draws.study.fitted_index, draws.thinned(80)
    if not any(few[i : i + 4].run(index=index).ok.any() for i in range(0, len(few), 4)):
        cause = why_unsolved(few[:1].run(index=index))
        raise EpibayesError(f"No draw of the priors can be solved. {cause}")


def suited(draws: Draws) -> float:
    """Steps that solve the likeliest fifth of a prior's draws to 0.1%, or three quarters of all.

    Draws that need many steps are given up on as long as others are solved, so that a wide prior
    does not set the pace. `Check` finds out later whether the posterior needs them after all.
    """
    study, pending = draws.study, draws.thinned(80)
    count, needed, fits = len(pending), [], []
    while True:
        solved = pending.step_error(index=study.fitted_index) < 1e-3
        if solved.any():
            needed += [pending.steps] * solved.sum()
            fits += list(_log_likelihood(pending[solved]))
        dear = cost(study, 2 * pending.steps) > CHEAP
        if len(needed) >= 0.75 * count or (dear and len(needed) >= min(3, count)):
            break
        if cost(study, 2 * pending.steps) > MOST:
            if needed:
                break
            run = pending[:1].run(index=study.fitted_index)
            raise EpibayesError(f"No draw of the priors can be solved. {why_unsolved(run)}")
        pending = pending[~solved].with_steps(2 * pending.steps)
        pending = pending.thinned(24) if dear else pending
    if not any(len(series.rows) for series in study.series.values()):
        return max(needed)
    likeliest = np.argsort(fits)[-math.ceil(len(fits) / 5) :]
    return float(np.take(needed, likeliest).max())


def _log_likelihood(draws: Draws) -> np.ndarray:
    terms = (values.sum(axis=1) for values in draws.log_likelihood().values())
    return sum(terms, np.zeros(len(draws)))


def likelihood_change(draws: Draws) -> float:
    """The most that any draw's log-likelihood moves when the step is halved."""
    return _change(draws, draws.with_steps(2 * draws.steps))


def _change(draws: Draws, finer: Draws) -> float:
    coarse, fine = _log_likelihood(draws), _log_likelihood(finer)
    with np.errstate(invalid="ignore"):
        change = np.where(np.equal(coarse, fine), 0, np.abs(np.subtract(coarse, fine)))
    return float(change.max())


def tolerance_change(draws: Draws) -> tuple[float, float]:
    """The most that a log-likelihood moves at a hundredth of the tolerance, and that tolerance."""
    study, tight = draws.study, max((draws.study.tolerance or TOLERANCE) / 100, 1e-13)
    finer = copy.copy(study)
    object.__setattr__(finer, "tolerance", tight)
    return _change(draws, dataclasses.replace(draws, study=finer, steps=2 * draws.steps)), tight


def _moves(start: Draws, prior: Values | None, rng: np.random.Generator) -> Iterator[Values]:
    """Proposals from each draw: along the draws' own spread, and from one prior at a time."""
    study, count = start.study, len(start)
    one, other = rng.permutation(count), rng.permutation(count)
    stretched = {}
    for name, x in start.values.items():
        positive = (x > 0).all()
        y = np.log(x) if positive else x
        y = y + (y[one] - y[other]) / 2
        stretched[name] = np.exp(y) if positive else y
        if prior is not None:
            known = np.concatenate([prior[name], x])
            stretched[name] = stretched[name].clip(known.min(axis=0), known.max(axis=0))
    yield stretched
    if prior is not None:
        inputs = study.inputs_of(map(parse, study.system.parameters))
        for name in [name for name in inputs if name in prior][:_PROBED_PRIORS]:
            yield {**start.values, name: rng.choice(prior[name], count)}


def lost_share(draws: Draws, prior: Values | None) -> float:
    """A measure of the posterior that is lost where a solve fails only because the step is long.

    Halving the step cannot show that, as every draw lies where solves succeed. So moves are
    proposed from the draws, and those that fail are solved again with ever shorter steps. The
    result is the share that the likelihood would then have accepted, for the worst kind of move.
    """
    study, rng = draws.study, np.random.default_rng(0)
    start = draws[rng.integers(len(draws), size=_PROBES)]
    here, worst = _log_likelihood(start), 0.0
    for values in _moves(start, prior, rng):
        moved = Draws(study, values, draws.steps, start.seeds)
        with np.errstate(invalid="ignore"):
            failed = np.flatnonzero(np.isfinite(here) & ~(_log_likelihood(moved) > here - 1e9))
        # A sample stands for the failures: each may take many steps to tell.
        weight, failed, accepted = max(len(failed) / 25, 1), failed[:25], 0.0
        for factor in (2, 8, 32, 128):
            if len(failed) and cost(study, factor * draws.steps) <= MAX_STEPS / 1.5:
                gain = (
                    _log_likelihood(moved[failed].with_steps(factor * draws.steps)) - here[failed]
                )
                accepted += np.exp(np.minimum(gain, 0)).sum()
                failed = failed[~(gain > -1e9)]
        worst = max(worst, weight * accepted / _PROBES)
    return worst


def near_failure(draws: Draws) -> bool:
    """Whether any draw fails at twice the step, so that a sampler's paths can reach failures."""
    return not np.isfinite(_log_likelihood(draws.thinned(1000).with_steps(draws.steps / 2))).all()


@dataclass(frozen=True)
class Check:
    """What is wrong, if anything, with the steps for some draws of a posterior."""

    change: float
    loss: float = 0.0

    @classmethod
    def of(cls, draws: Draws, prior: Values | None) -> Check:
        """Check the steps that `draws` carry."""
        change = likelihood_change(draws.thinned(50))
        probe = change <= TOLERATED and draws.study.solver != "sunode"
        return cls(change, lost_share(draws, prior) if probe else 0.0)

    def within(self, share: float = 1.0) -> bool:
        """Whether both measures are within this share of what is tolerated."""
        return self.change <= share * TOLERATED and self.loss <= share * TOLERATED_LOSS

    def __str__(self) -> str:
        if math.isinf(self.change):
            return "solves failed near the posterior's mode"
        if self.change > TOLERATED:
            return f"halving the step moved the log-likelihood by {self.change:.2g}"
        return f"failed solves cut off the posterior, rejecting {self.loss:.0%} of trial moves"


def sufficient(draws: Draws, prior: Values | None, most: float = math.inf) -> float | None:
    """The fewest steps, from those of `draws` up to `most`, that pass the check with a margin."""
    passing = None
    while draws.steps <= most and cost(draws.study, draws.steps) <= MOST:
        check = Check.of(draws, prior)
        if check.within(1 / 3):
            return draws.steps
        passing = draws.steps if check.within() else None
        draws = draws.with_steps(2 * draws.steps)
    return passing
