"""A scenario that starts on a date shares the fitted path up to it, so only the rest is solved."""

from __future__ import annotations

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.schedules import SolverPoints
from epibayes.simulation.runs import Run


def branched(run: Run) -> np.ndarray | None:
    """`Run.path`, continued from the run without the scenario; None where that would not help.

    It takes the same steps as a whole solve would.
    """
    trunk = run.before
    if run.backend is not NUMPY:
        return None
    if trunk is None or "path" not in vars(trunk) or run.scenario is None:
        return None
    same = trunk.steps == run.steps and trunk.index is run.index and trunk.seeds is run.seeds
    # A scenario may rename a given array, but `overriding` replaces one at all times.
    given = [list(map(id, each.values.given.values())) for each in (run, trunk)]
    if not same or given[0] != given[1]:
        return None
    begins = run.scenario.begins(run.study.clock)
    shared = int(np.searchsorted(run.points.time, begins, "right"))
    if begins <= 0 or not shared:  # a change at the start may reach the initial state
        return None
    if shared == len(run.index):
        return trunk.path
    system = run.study.system
    grid = _after(run.grid, shared - 1)
    state = list(trunk.path[: len(system.compartments), shared - 1, None])
    rest = system.kernel.solve(grid, state, run.rates(grid.points))
    path = np.empty((rest.shape[2], len(run.index), len(rest))).transpose(2, 1, 0)
    path[:, :shared], path[:, shared:] = trunk.path[:, :shared], rest
    return path


def _after(grid: Grid, row: int) -> Grid:
    """The steps that follow a row."""
    done = grid.ends[row]
    first = grid.nodes[done, 0]
    points = SolverPoints(grid.points.clock, grid.points.time[first:], grid.points.side[first:])
    return Grid(points, grid.widths[done:], grid.nodes[done:] - first, grid.ends[row + 1 :] - done)
