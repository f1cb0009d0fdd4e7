"""The expected flows of the stochastic process, moved in discrete steps."""

from __future__ import annotations

from epibayes.arrays import Array
from epibayes.simulation.processes.ode import OdeProcess, solve
from epibayes.simulation.runs import Run


class DiscreteTimeProcess(OdeProcess):
    """The `Process` of difference equations."""

    def path(self, run: Run) -> Array:
        return solve(run.study.system.map_kernel, run)
