"""The choice of ODE solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.solvers import cvodes
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.processes.ode import Process

if TYPE_CHECKING:
    from epibayes.simulation.runs import Run

SOLVERS = ("rk4", "sunode")


@dataclass(frozen=True)
class Adaptive(Process):
    """The ODE through sunode. Steps say only how often a smooth parameter is read."""

    def path(self, run: Run) -> Any:
        if run.backend is NUMPY:
            return cvodes.solve_draws(run.study.system.equations, *run.inputs())
        from epibayes.dynamics.solvers import cvodes_ops

        return cvodes_ops.solve(run.study.system.equations, *run.inputs())


def solved_by(process: Process, solver: Any) -> Process:
    """The process that runs `process` with this solver."""
    if solver not in SOLVERS:
        raise EpibayesError(f"There is no solver '{solver}'. {nearest(solver, SOLVERS)}")
    if process.kind == "ode":
        return Adaptive() if solver == "sunode" else Process()
    if solver == "sunode":
        raise EpibayesError(
            f"sunode solves a single ODE, not the process '{process.kind}'. Leave out the solver."
        )
    return process
