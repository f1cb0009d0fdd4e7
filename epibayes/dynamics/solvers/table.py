"""Every solver by its name."""

from __future__ import annotations

import math
import numbers

from epibayes.dynamics.solvers.adaptive import Adaptive
from epibayes.dynamics.solvers.cvodes_solver import Sunode
from epibayes.dynamics.solvers.problem import Solver
from epibayes.dynamics.solvers.rk4 import FixedSteps
from epibayes.errors import EpibayesError, nearest

SOLVERS: dict[str, Solver] = {
    "auto": Adaptive("either"),
    "explicit": Adaptive("explicit"),
    "stiff": Adaptive("implicit"),
    "rk4": FixedSteps(),
    "sunode": Sunode(),
}


def chosen(solver: str | None, steps: float | None, tolerance: float | None) -> str:
    """The name of the solver that these settings ask for. Steps alone ask for "rk4"."""
    name = solver or ("auto" if steps is None else "rk4")
    if not isinstance(name, str) or name not in SOLVERS:
        raise EpibayesError(f"There is no solver '{name}'. {nearest(name, SOLVERS)}")
    if tolerance is not None:
        usable = isinstance(tolerance, numbers.Real) and math.isfinite(tolerance)
        if not usable or not 1e-13 <= tolerance <= 1e-2:
            raise EpibayesError(f"tolerance must be from 1e-13 to 1e-2, not {tolerance!r}.")
        if not SOLVERS[name].controlled:
            raise EpibayesError(
                f"The solver '{name}' takes no tolerance. Leave that out, or else leave out "
                "`steps` and `solver`."
            )
    return name
