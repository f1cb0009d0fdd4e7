"""Fits of one study up to several dates, which share a compiled model where they can."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import threadpoolctl

from epibayes.analysis import diagnostics, summary
from epibayes.errors import EpibayesError
from epibayes.inference import fitting, samplers, walks
from epibayes.inference import steps as solver
from epibayes.inference.declaration import Declaration
from epibayes.inference.draws import Draws
from epibayes.inference.impossible import why_impossible
from epibayes.inference.model import draw_priors
from epibayes.inference.processes import Process
from epibayes.inference.results import quantities
from epibayes.inference.sampling import Problem, Samples, Settings

_REFINEMENTS = 3


def refit(study: Declaration, last: Any, settings: Settings) -> tuple[Draws, diagnostics.Diagnosis]:
    """Draws for a study, and their verdict. `last` is the latest date that any sibling fits."""
    own = type(study.process)
    plain = own.sample is Process.sample and own.add_likelihood is Process.add_likelihood
    if plain and settings.sampler != "smc" and any(len(s.rows) for s in study.series.values()):
        with threadpoolctl.threadpool_limits(1):
            draws, samples = _by_weights(study, last, settings)
        groups, record = samples.groups, samples.record
        posterior = quantities(draws, samples.chains)
    else:
        groups, record = fitting.fit(study, settings, refine=True)
        posterior = groups["posterior"]
        arrays = {name: posterior[name].to_numpy() for name in study.definitions.priors}
        values = {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
        values |= study.process.inferred(study, groups)
        draws = Draws.of(study, values, record["steps"], settings.seed)
    table = summary.summarize(posterior, chains=record["sampler"] != "map")
    return draws, diagnostics.diagnose(table, groups.get("sample_stats"), record)


def _by_weights(study: Declaration, last: Any, settings: Settings) -> tuple[Draws, Samples]:
    """Sample the model that runs to `last`, with no weight on the values that `study` lacks."""
    observe = {name: series.observation for name, series in study.series.items()}
    whole = study.replace(fit_until=last, observe=observe)
    weights = {
        name: series.rows < len(study.fitted_index)
        for name, series in whole.series.items()
        if len(series.rows)
    }
    prior = draw_priors(whole, fitting.PRIOR_DRAWS, 0)  # one seed, so all agree on the steps
    steps = solver.first_guess(whole, prior)
    sample = samplers.laplace if settings.sampler == "map" else samplers.nuts

    def change_at(values: Mapping[str, np.ndarray]) -> float:
        draws = _draws(study, values, steps, settings).thinned(50)
        return solver.likelihood_change(draws) if study.process.default_steps is None else 0.0

    for attempt in range(_REFINEMENTS + 1):
        density = samplers.density_of(whole, steps).with_weights(weights)
        modes = samplers.modes_of(density, prior, settings)
        if not modes:
            raise EpibayesError(
                why_impossible(Problem(whole, steps, settings, prior, lambda _: None))
            )
        change = change_at(density.constrain(modes[0].x[None]))
        if change <= solver.TOLERATED or attempt == _REFINEMENTS:
            samples = sample(density, modes, settings)
            change = change_at(samples.values)
            if change <= solver.TOLERATED or attempt == _REFINEMENTS:
                break
        steps = solver.refined(steps, change)
    if change > solver.TOLERATED:
        samples.record["problems"].append("The solver is too coarse. Give the study more steps.")
    return _draws(study, samples.values, steps, settings), samples


def _draws(
    study: Declaration, values: Mapping[str, np.ndarray], steps: float, settings: Settings
) -> Draws:
    """Draws of `study`. A random walk's later steps are dropped, as it takes new ones."""
    lengths = walks.lengths(study)
    own = {k: v[:, : lengths[k]] if k in lengths else v for k, v in values.items()}
    return Draws.of(study, own, steps, settings.seed)
