"""The posterior of difference equations."""

from __future__ import annotations

from epibayes.inference.held_out import add_forecasts
from epibayes.inference.plans import smooth
from epibayes.inference.plans.problem import Problem
from epibayes.inference.samplers.settings import Samples

_DRAWS = 3000  # in each chain; a discrete step costs a fraction of a day of the ODE


def sample(problem: Problem) -> Samples:
    """Draws, with forecasts of the rows that are held out."""
    problem = problem.by_default(draws=_DRAWS)
    return add_forecasts(problem, smooth.sample(problem))
