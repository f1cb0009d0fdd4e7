"""The one place where a process is matched with a way to sample it."""

from __future__ import annotations

import dataclasses
from typing import Any

from epibayes.inference import pipeline
from epibayes.inference.custom_parts import completed
from epibayes.inference.plans import discrete_time, smooth, stochastic, units
from epibayes.inference.plans.problem import Plan, Problem
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.specification import capacity
from epibayes.specification.declaration import Declaration

PLANS: dict[str, Plan] = {
    "ode": smooth.sample,
    "units": units.sample,
    "map": discrete_time.sample,
    "chain": stochastic.sample,
    "gillespie": stochastic.sample,
}


def sample(problem: Problem) -> Samples:
    """Draws from the posterior, by the plan for the study's process."""
    study, check = problem.study, problem.check_steps
    whole = dataclasses.replace(problem, check_steps=lambda values: check(completed(study, values)))
    samples = PLANS[study.process.kind](whole)
    samples.values = completed(study, samples.values)
    return samples


def fit(
    study: Declaration, settings: Settings, refine: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ArviZ groups of a whole fit, and the record of how they were made."""
    capacity.check(study)
    return pipeline.run(sample, study, settings, refine)
