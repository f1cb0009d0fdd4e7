"""A system's compiled solver, and the calls into it from NumPy.

Every kernel has the same two C functions, whatever its method:

    forward(initial, values, layout, times, out, tape, taping) -> the number of valid rows
    backward(values, layout, times, tape, g_out, g_initial, g_values)

Each row of `out` holds the states at a reported time, then each flow's total since the last.
`layout` (integers) and `times` (floats) say where the parameters are in `values` and when to step.
The first two numbers of `layout` are the number of rows and the length of `tape`.
"""

from __future__ import annotations

import mmap
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import sympy

from epibayes import cache
from epibayes.arrays import Floats, Integers
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import Equations, Tableau, solver_source
from epibayes.dynamics.solvers.draws_kernel import LANES, lanes_source
from epibayes.dynamics.solvers.native.loading import Function, link

# The memory is shared with forked workers.
FAILURES = np.frombuffer(mmap.mmap(-1, 8), dtype=np.int64)
_WORTH_THREADS = 0.005  # seconds of solving

_BATCH = """
def batch(
    initial: Reals, values: Reals, layout: Integers, times: Reals, out: Reals, tape: Reals,
    draws: int, states: int, width: int, length: int,
) -> int:
    size = layout[0] * width
    for draw in range(draws):
        path = out + draw * size
        given = values + draw * length
        done = forward(initial + draw * states, given, layout, times, path, tape, 0)
        for i in range(done * width, size):
            path[i] = math.nan
    return 0
"""


def failed_solves() -> int:
    """How many solves inside PyTensor graphs have failed, in this process and its forks."""
    return int(FAILURES[0])


def remembered(description: object, write: Callable[[], str]) -> str:
    """Generated source, from the cache if it is there: differentiating rates can take seconds."""
    key = f"{sympy.srepr(description, order='none')} {cache.fingerprint()}"
    if (source := cache.recall(key)) is None:
        cache.keep(key, source := write())
    return source


@dataclass(frozen=True)
class Kernel:
    """Generated source and its dimensions. Each function is compiled when it is first needed."""

    source: str = field(repr=False)
    states: int
    flows: int
    stages: int  # the states that a fixed step puts on the tape
    unroll: bool = True
    controlled: bool = False  # whether `times` begins with a tolerance

    @classmethod
    def of(cls, equations: Equations, tableau: Tableau) -> Kernel:
        """The kernel that takes fixed steps of `tableau`."""
        description = [*vars(equations).values(), *vars(tableau).values()]
        source = remembered(
            description,
            lambda: solver_source(equations, tableau) + lanes_source(equations, tableau),
        )
        return cls(source, len(equations.states), len(equations.rates), len(tableau.node))

    def function(self, name: str) -> Function:
        """The C function "forward", "backward", "batch" or "lanes"."""
        entries = ("forward", "batch") if name in ("forward", "batch") else (name,)
        return link(self.source + _BATCH, *entries, unroll=self.unroll)[name]

    def on(self, grid: Grid, places: Integers) -> tuple[Integers, Floats]:
        """The `layout` and `times` for fixed steps, given the places of the parameters."""
        steps = len(grid.widths)
        header = [len(grid.ends), steps * self.states * self.stages + 1, steps]
        layout = np.concatenate([header, grid.ends, grid.nodes.ravel(), places])
        return layout.astype(np.int64), np.ascontiguousarray(grid.widths)

    def solve(
        self, grid: Grid, initial: Sequence[Floats], parameters: Sequence[Floats], skip: int = 0
    ) -> Floats:
        """`batch` with fixed steps, from NumPy-backend values. `skip` rows are left before them."""
        draws = max(value.shape[-1] for value in (*initial, *parameters))
        out = np.empty((self.states + self.flows, skip + len(grid.ends), draws))
        if draws < LANES // 2:
            timing = self.on(grid, layout_of([len(value) for value in parameters]))
            out[:, skip:] = self.batch(by_draw(initial, draws), by_draw(parameters, draws), *timing)
            return out
        shapes = [(1, draws)] * len(initial) + [(len(grid.points.time), draws)] * len(parameters)
        arrays = [np.asarray(value, dtype=float) for value in (*initial, *parameters)]
        views = [np.broadcast_to(array, shape) for array, shape in zip(arrays, shapes, strict=True)]
        timing = self.on(grid, np.ravel([(view.ctypes.data, *view.strides) for view in views]))
        function, target = self.function("lanes"), (out[:, skip:], out[0].size, draws)
        _in_parts(lambda first, stop: function(*timing, *target, first, stop), draws)
        return out

    def batch(
        self,
        initial: Floats,
        values: Floats,
        layout: Integers,
        times: Floats,
        lanes: Function | None = None,
    ) -> Floats:
        """Many solves, from a row of `initial` and `values` each: (states then flows, time, draw).

        A draw whose solve fails is NaN from the first time at which that shows. `lanes` solves
        those that it can, side by side.
        """
        function, width = self.function("batch"), self.states + self.flows
        out = np.empty((len(initial), layout[0], width))

        def solve(first: int, stop: int) -> None:
            given = initial[first:stop], values[first:stop], layout, times, out[first:stop]
            tape = np.empty(self.states + 16)
            function(*given, tape, stop - first, self.states, width, values.shape[1])

        def side_by_side(first: int, stop: int) -> None:
            assert lanes is not None
            given = initial[first:stop], values[first:stop], layout, times, out[first:stop]
            unfinished = np.zeros(stop - first, dtype=np.int64)
            lanes(*given, unfinished, stop - first, values.shape[1])
            for draw in (first + np.flatnonzero(unfinished)).tolist():
                solve(draw, draw + 1)

        _in_parts(side_by_side if lanes else solve, len(out))
        return out.transpose(2, 1, 0)

    def run(
        self, initial: Floats, values: Floats, layout: Integers, times: Floats
    ) -> tuple[Floats, Floats]:
        """One solve: the path (time, states then flows), and the tape that `pull` needs.

        If the solve fails, the path is -inf, and the last number of the tape is 0.
        """
        out, tape = np.empty((layout[0], self.states + self.flows)), np.empty(layout[1])
        given = *_contiguous(initial, values), layout, times
        tape[-1] = self.function("forward")(*given, out, tape, 1) == len(out)
        if not tape[-1]:
            FAILURES[0] += 1
            out.fill(-np.inf)
        return out, tape

    def pull(
        self, values: Floats, layout: Integers, times: Floats, tape: Floats, g_path: Floats
    ) -> tuple[Floats, Floats]:
        """The gradients by the initial state and by the values, given that by the path."""
        g_initial, g_values = np.zeros(self.states), np.zeros(len(values))
        if tape[-1]:
            values, tape, g_path = _contiguous(values, tape, g_path)
            self.function("backward")(values, layout, times, tape, g_path, g_initial, g_values)
        return g_initial, g_values


def _in_parts(solve: Callable[[int, int], object], draws: int) -> None:
    """Solve a few draws, and then the rest: in threads, if the few show that to be worthwhile."""
    trial, began = min(draws, LANES * (1 + draws // 512)), time.perf_counter()
    solve(0, trial)
    ahead = (time.perf_counter() - began) * (draws / max(trial, 1) - 1)
    if ahead < _WORTH_THREADS or (workers := _threads()) == 1:
        solve(trial, draws)
        return
    size = LANES * (1 + draws // (4 * workers * LANES))
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(lambda k: solve(k, min(k + size, draws)), range(trial, draws, size)))


def _contiguous(*arrays: Floats) -> list[Floats]:
    return [np.ascontiguousarray(array, dtype=float) for array in arrays]


def _threads() -> int:
    """As many as OMP_NUM_THREADS says, or else as there are cores for this process."""
    if (given := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        return max(int(given), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def by_draw(values: Sequence[Floats], draws: int) -> Floats:
    """NumPy-backend values as a table with one flat row for each draw."""
    columns = [value.reshape(-1, value.shape[-1]) for value in values]
    table, start = np.empty((draws, sum(map(len, columns)))), 0
    for column in columns:
        table[:, start : start + len(column)] = column.T
        start += len(column)
    return table


def layout_of(lengths: Sequence[int]) -> Integers:
    """Where each parameter starts in the flat vector of values, and whether it varies in time."""
    sizes = np.array(lengths, dtype=np.int64)
    return np.column_stack([np.cumsum(sizes) - sizes, sizes > 1]).ravel().astype(np.int64)
