"""How many solver steps a study needs."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from epibayes.inference.declaration import Declaration
from epibayes.inference.draws import Draws

TOLERATED = 0.1  # change in the log-likelihood when the step is halved


def coarsest(study: Declaration) -> float:
    """The study's own steps; else its process's; else a power of two that gives a row two steps."""
    given = study.steps if study.steps is not None else study.process.default_steps
    if given is not None:
        return given
    gaps = np.diff([0, *study.clock.times(study.timeline.index)])
    return 2.0 ** math.ceil(math.log2(2 / np.median(gaps[gaps > 0]))) if gaps.any() else 1.0


def first_guess(study: Declaration, prior: Mapping[str, np.ndarray] | None) -> float:
    """Steps that solve three quarters of the prior's draws to 0.1%, within a bound on the cost."""
    steps = coarsest(study)
    if study.steps is not None or study.process.default_steps is not None:
        return steps
    if prior is None:
        return 4 * steps
    draws = Draws.of(study, prior, steps).thinned(60)
    for _ in range(7):
        errors = draws.step_error(index=study.fitted_index)
        if (errors < 1e-3).mean() >= 0.75 or draws.steps * study.clock.time(
            study.fitted_index[-1]
        ) > 4000:
            break
        draws = draws.with_steps(2 * draws.steps)
    return draws.steps


def likelihood_change(draws: Draws) -> float:
    """The most that any draw's log-likelihood moves when the step is halved."""
    coarse, fine = (
        sum(
            terms.sum(axis=1)
            for terms in draws.with_steps(draws.steps * k).log_likelihood().values()
        )
        for k in (1, 2)
    )
    with np.errstate(invalid="ignore"):
        change = np.where(np.equal(coarse, fine), 0, np.abs(np.subtract(coarse, fine)))
    return float(change.max())


def refined(steps: float, change: float) -> float:
    """Steps that should bring `change` within bounds: the error falls with their fourth power."""
    halvings = math.ceil(math.log(4 * change / TOLERATED, 16)) if math.isfinite(change) else 2
    return steps * 2 ** min(halvings, 3)
