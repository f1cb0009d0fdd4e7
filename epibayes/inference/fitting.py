"""A whole fit: draw the priors, choose the steps, sample, check the steps, assemble the results."""

from __future__ import annotations

import functools
import importlib.metadata
import platform
from collections.abc import Mapping
from typing import Any

import numpy as np
import threadpoolctl

from epibayes.dynamics.grid import MAX_STEPS
from epibayes.dynamics.kernel import failed_solves
from epibayes.errors import EpibayesError
from epibayes.inference import steps as solver
from epibayes.inference.declaration import Declaration
from epibayes.inference.draws import Draws
from epibayes.inference.model import draw_priors
from epibayes.inference.results import assemble
from epibayes.inference.sampling import Problem, Samples, Settings

PRIOR_DRAWS = 500
_REFINEMENTS = 3
_LIBRARIES = ("epibayes", "pymc", "pytensor", "arviz", "nutpie", "numba", "numpy", "scipy")


class _TooCoarse(Exception):
    def __init__(self, change: float) -> None:
        self.change = change


def fit(
    study: Declaration, settings: Settings, refine: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ArviZ groups, and the record of how they were made."""
    if not any(len(series.rows) for series in study.series.values()):
        raise EpibayesError(
            "There is nothing to fit: no observation has data. Give the data, and check that "
            "their dates lie after the start and not after fit_until."
        )
    if not study.definitions.priors:
        raise EpibayesError(
            "There is nothing to estimate: every parameter is fixed. Give one a prior, such as "
            '"LogNormal(mu=0, sigma=1)".'
        )
    prior = draw_priors(study, PRIOR_DRAWS, settings.rng("prior"))
    steps = solver.first_guess(study, prior)
    if prior is not None:  # a mistake in any expression shows now, not after sampling
        trial = Draws.of(study, prior, steps).thinned(2)
        trial.evaluate({name: name for name in study.reported})
        trial.predict(0, index=study.fitted_index)
    failures = failed_solves()
    with threadpoolctl.threadpool_limits(1):
        samples, steps = _sample(study, settings, prior, steps, refine)
    record = samples.record | {
        "seed": int(settings.seed),
        "steps": steps,
        "failed_solves": failed_solves() - failures,
        "versions": {name: importlib.metadata.version(name) for name in _LIBRARIES}
        | {"python": platform.python_version()},
    }
    settings.say("Simulating from the draws")
    return assemble(study, samples, prior, steps, settings), record


def _sample(
    study: Declaration,
    settings: Settings,
    prior: Mapping[str, np.ndarray] | None,
    steps: float,
    refine: bool,
) -> tuple[Samples, float]:
    if study.process.default_steps is not None:
        return study.process.sample(Problem(study, steps, settings, prior, lambda _: None)), steps
    span = study.clock.time(study.timeline.index[-1])
    notes: list[str] = []

    def check(values: Mapping[str, np.ndarray], steps: float) -> float:
        change = solver.likelihood_change(Draws.of(study, values, steps).thinned(50))
        room = refine and len(notes) < _REFINEMENTS and 20 * steps * span < MAX_STEPS
        if change > solver.TOLERATED and room:
            raise _TooCoarse(change)
        return change

    while True:
        try:
            early: Any = functools.partial(check, steps=steps)
            samples = study.process.sample(Problem(study, steps, settings, prior, early))
            change = check(samples.values, steps)
            break
        except _TooCoarse as coarse:
            finer = solver.refined(steps, coarse.change)
            notes.append(
                f"At {steps:g} steps per unit of time, halving the step moved the log-likelihood "
                f"by {coarse.change:.2g}, so the steps were raised to {finer:g}."
            )
            settings.say(notes[-1])
            steps = finer
    samples.record["step_change"] = change
    samples.record["notes"] = [*notes, *samples.record.get("notes", ())]
    if change > solver.TOLERATED:
        samples.record.setdefault("problems", []).append(
            f"The solver is too coarse: halving its step moves the log-likelihood by {change:.2g}. "
            f"Fit with steps={solver.refined(steps, change):g}, or slow the fastest rate."
        )
    return samples, steps
