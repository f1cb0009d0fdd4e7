"""The posterior of a stochastic process: by relaxing its counts, or through the particle filter."""

from __future__ import annotations

import dataclasses

import numpy as np
import xarray as xr

from epibayes.errors import EpibayesError
from epibayes.inference.held_out import add_forecasts
from epibayes.inference.plans import filtering, relaxation
from epibayes.inference.plans.hidden_paths import Inferred
from epibayes.inference.plans.problem import Problem
from epibayes.inference.results import pointwise
from epibayes.inference.samplers.settings import Samples
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain
from epibayes.simulation.processes.stochastic import GROUP, relaxes
from epibayes.simulation.runs import Run


def sample(problem: Problem) -> Samples:
    """Draws of the parameters, and of the hidden counts in the fitted rows."""
    study, sampler = problem.study, problem.settings.sampler
    if sampler == "map":
        raise EpibayesError(
            "A chain has no smooth likelihood to maximise. Leave out the sampler, or use the "
            'process "discrete" with a likelihood such as negbin.'
        )
    trial = Draws.of(study, {}, problem.steps).run(index=study.fitted_index)
    samples, found = (_relaxed if relaxes(trial) and sampler != "smc" else _filtered)(
        problem, trial
    )
    index, names = study.fitted_index, [*study.system.compartments, *study.system.flows]
    samples.groups[GROUP] = xr.Dataset(
        {
            name: by_chain(_compact(column.T), samples.chains, [index.name], {index.name: index})
            for name, column in zip(names, found.path, strict=True)
        }
    )
    samples.groups["log_likelihood"] = pointwise(study, found.terms, samples.chains)
    return add_forecasts(problem, samples)


def _filtered(problem: Problem, trial: Run) -> tuple[Samples, Inferred]:
    study = problem.study
    filtered = study.replace(process=dataclasses.replace(study.process, method="filter"))
    return filtering.sample(dataclasses.replace(problem, study=filtered), study.process.particles)


def _relaxed(problem: Problem, trial: Run) -> tuple[Samples, Inferred]:
    """By the relaxation, unless the hidden counts turn out to come near extinction."""
    samples, found = relaxation.sample(problem, trial)
    if not samples.record["exact_check"].get("extinction"):
        return samples, found
    reason = "The hidden counts come near zero, where real numbers cannot stand for them"
    problem.settings.say(f"{reason}. Going through the filter")
    try:
        samples, found = _filtered(problem, trial)
    except EpibayesError as error:
        samples.record["problems"][-1] = f"{reason}, and the filter failed too. {error}"
    else:
        samples.record["notes"].append(f"{reason}, so the fit went through the filter.")
    return samples, found


def _compact(values: np.ndarray) -> np.ndarray:
    whole = (abs(values) < 2**31).all() and (values == np.rint(values)).all()
    return values.astype(np.int32) if whole else values
