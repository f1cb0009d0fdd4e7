"""Parameters that change in time.

A schedule's values are numbers, PyTensor expressions (inside a PyMC model) or expressions written
as text (inside a study). Its dates are ISO strings, date objects or plain times. A new kind is a
subclass of `Schedule` and an entry in `KINDS`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from epibayes.dynamics.schedules.base import Resolve, Schedule, SolverPoints
from epibayes.dynamics.schedules.covariates import Covariate
from epibayes.dynamics.schedules.dated import Linear, Logistic, Pchip, Stages, Tanh
from epibayes.dynamics.schedules.drift import Autoregression, GaussianProcess, RandomWalk, Spline
from epibayes.dynamics.schedules.periodic import Harmonic, PeriodicSpline, SchoolTerms
from epibayes.errors import EpibayesError, nearest

__all__ = [
    "KINDS",
    "Covariate",
    "Linear",
    "Logistic",
    "Pchip",
    "Resolve",
    "Schedule",
    "SolverPoints",
    "Stages",
    "Tanh",
    "read_schedule",
]

KINDS: dict[str, type[Schedule]] = {
    schedule.kind: schedule
    for schedule in (
        *(Stages, Linear, Pchip, Tanh, Logistic),
        *(Harmonic, PeriodicSpline, SchoolTerms),
        Covariate,
        *(RandomWalk, Autoregression, Spline, GaussianProcess),
    )
}


def read_schedule(data: Mapping[str, Any]) -> Schedule:
    """A schedule from a table of its arguments, with its kind under "schedule"."""
    kind = data["schedule"]
    if not isinstance(kind, str) or kind not in KINDS:
        raise EpibayesError(f"There is no schedule '{kind}'. {nearest(kind, KINDS)}")
    return KINDS[kind].from_dict(data)
