"""Fixed steps of the classical fourth-order Runge-Kutta method."""

from __future__ import annotations

import functools

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.solvers.codegen import RK4, Equations
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.solvers.problem import Problem


@functools.lru_cache(maxsize=64)
def kernel_of(equations: Equations) -> Kernel:
    """The compiled steps."""
    return Kernel.of(equations, RK4)


class FixedSteps:
    """The `Solver` whose steps are the same for every draw."""

    controlled = False

    def path(self, problem: Problem) -> Array:
        problem.system.refuse_pulses("Fixed steps")
        equations, (grid, initial, rates) = problem.system.equations, problem.on_grid()
        if problem.scope.backend is NUMPY:
            return kernel_of(equations).solve(grid, initial, rates)
        from epibayes.dynamics.solvers import ops, units_kernel

        if (units := problem.units) is None:
            return ops.solve(kernel_of(equations), grid, initial, rates)
        rates = [units.last(value if value.ndim else value[None]) for value in rates]
        return units_kernel.solve(
            equations, grid, list(map(units.last, initial)), rates, units.count
        )
