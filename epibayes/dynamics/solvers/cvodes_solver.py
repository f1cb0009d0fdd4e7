"""The solver that goes through sunode."""

from __future__ import annotations

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.solvers import cvodes
from epibayes.dynamics.solvers.problem import Problem


class Sunode:
    """The `Solver` for CVODES. The steps say only how often a smooth parameter is read."""

    controlled = False

    def path(self, problem: Problem) -> Array:
        problem.system.refuse_pulses("sunode")
        if problem.scope.backend is NUMPY:
            return cvodes.solve_draws(problem.system.equations, *problem.on_grid())
        from epibayes.dynamics.solvers import cvodes_ops

        return cvodes_ops.solve(problem.system.equations, *problem.on_grid())
