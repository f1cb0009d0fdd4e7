"""A scenario that starts on a date shares the fitted path up to it."""

from __future__ import annotations

import numpy as np

from epibayes.arrays import Array, Floats
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.schedules import SolverPoints
from epibayes.dynamics.solvers.adaptive import TOLERANCE
from epibayes.dynamics.solvers.table import SOLVERS
from epibayes.simulation.runs import Run


def path(run: Run) -> Array:
    """`Run.path` of an ODE. Rows before a scenario begins equal those without it exactly."""
    name, trunk = run.study.solver_name, run.before
    solver, shared = SOLVERS[name], _shared_rows(run)
    if trunk is None or not shared:
        return solver.path(run.problem())
    if solver.controlled:
        return _joined(run, trunk, solver.path(run.problem()), shared)
    if name != "rk4" or "path" not in vars(trunk):
        return solver.path(run.problem())
    return trunk.path if shared == len(run.index) else _continued(run, trunk, shared)


def _shared_rows(run: Run) -> int:
    trunk = run.before
    if run.backend is not NUMPY or trunk is None or run.scenario is None:
        return 0
    same = trunk.steps == run.steps and trunk.index is run.index and trunk.seeds is run.seeds
    # A scenario may rename a given array, but `overriding` replaces one at all times.
    given = [list(map(id, each.values.given.values())) for each in (run, trunk)]
    begins = run.scenario.begins(run.study.clock)
    if not same or given[0] != given[1] or begins <= 0:  # the start may reach the initial state
        return 0
    return int(np.searchsorted(run.points.time, begins, "right"))


def _joined(run: Run, trunk: Run, own: Floats, shared: int) -> Floats:
    """A break moves an adaptive solver's steps, and so its errors, even where nothing changes."""
    own = own if own.shape[-1] >= trunk.path.shape[-1] else own.repeat(trunk.path.shape[-1], -1)
    before = np.broadcast_to(trunk.path, own.shape)
    own[:, :shared] = before[:, :shared]
    error = 100 * (run.study.tolerance or TOLERANCE) * abs(before[:, -1]).sum(axis=0)
    alike = (abs(own[:, -1] - before[:, -1]) <= error).all(axis=0)

    def same_rates(points: Points) -> None:
        for name in run.study.system.parameters:
            alike[:] &= (run.values(name, points) == trunk.values(name, points)).all(axis=0)

    if alike.any():  # a few rows show most changes, at a hundredth of the cost
        later = run.points.time[shared - 1 :][::-1]
        same_rates(Points.before(run.study.clock, later[:: 1 + len(later) // 8]))
    if alike.any():
        alike &= (abs(own - before) <= error).all(axis=(0, 1))
        same_rates(run.grid.points)
        own[..., alike] = before[..., alike]
    return own


def _continued(run: Run, trunk: Run, shared: int) -> Floats:
    """Fixed steps from the last shared row on, which are those that a whole solve would take."""
    system = run.study.system
    grid = _after(run.grid, shared - 1)
    state = list(trunk.path[: len(system.compartments), shared - 1, None])
    path = system.kernel.solve(grid, state, run.rates(grid.points), skip=shared)
    path[:, :shared] = trunk.path[:, :shared]
    return path


def _after(grid: Grid, row: int) -> Grid:
    """The steps that follow a row."""
    done = grid.ends[row]
    first = grid.nodes[done, 0]
    points = SolverPoints(grid.points.clock, grid.points.time[first:], grid.points.side[first:])
    return Grid(points, grid.widths[done:], grid.nodes[done:] - first, grid.ends[row + 1 :] - done)
