"""A system's compiled solver, and the calls into it from NumPy and from other Numba code."""

from __future__ import annotations

import functools
import mmap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import llvmlite.binding
import llvmlite.ir
import numba
import numpy as np
import sympy
from numba.core import cgutils
from numba.extending import intrinsic

from epibayes import cache
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import Equations, Tableau, solver_source

# Compiled code finds the counter, and the kernels, by name. That keeps addresses out of it, so it
# can be cached. The memory is shared with forked workers.
_COUNTER = "epibayes_failed_solves"
_failures = np.frombuffer(mmap.mmap(-1, 8), dtype=np.int64)
llvmlite.binding.add_symbol(_COUNTER, _failures.ctypes.data)


def failed_solves() -> int:
    """How many solves inside PyTensor graphs have failed, in this process and its forks."""
    return int(_failures[0])


@intrinsic
def _count_failure(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        integer = llvmlite.ir.IntType(64)
        counter = builder.module.globals.get(_COUNTER) or cgutils.add_global_variable(
            builder.module, integer, _COUNTER
        )
        builder.atomic_rmw("add", counter, integer(1), "monotonic")

    return numba.void(), generate


@dataclass(frozen=True)
class Kernel:
    """Generated source and its dimensions. It compiles, or loads from the cache, on first use."""

    source: str = field(repr=False)
    states: int
    flows: int
    stages: int

    @classmethod
    def of(cls, equations: Equations, tableau: Tableau) -> Kernel:
        """The kernel that steps `equations` with `tableau`."""
        exact = sympy.srepr([*vars(equations).values()], order="none")
        key = f"{exact} {tableau} {cache.fingerprint()}"
        if (source := cache.recall(key)) is None:  # differentiating the rates can take seconds
            cache.keep(key, source := solver_source(equations, tableau))
        return cls(source, len(equations.states), len(equations.rates), len(tableau.node))

    def solve(self, grid: Grid, initial: Sequence[Any], parameters: Sequence[Any]) -> np.ndarray:
        """Many solves at once, from NumPy-backend values: (states then flows, time, draw).

        A draw whose solve fails is NaN from the first time at which that shows.
        """
        draws = max(value.shape[-1] for value in (*initial, *parameters))
        out = np.empty((draws, len(grid.ends), self.states + self.flows))
        layout = layout_of([len(value) for value in parameters])
        inputs = by_draw(initial, draws), by_draw(parameters, draws)
        self.calls.batch(*inputs, layout, grid.nodes, grid.widths, grid.ends, out)
        return out.transpose(2, 1, 0)

    @property
    def calls(self) -> Any:
        """The module of Numba functions on arrays: `solve`, `pull` and `batch`."""
        return _link(self)


def by_draw(values: Sequence[Any], draws: int) -> np.ndarray:
    """NumPy-backend values as a table with one flat row for each draw."""
    columns = [np.broadcast_to(value, (len(value), draws)) for value in values]
    return np.ascontiguousarray(np.concatenate([*columns, np.empty((0, draws))]).T)


def layout_of(lengths: Sequence[int]) -> np.ndarray:
    """Where each parameter starts in the flat vector of values, and whether it varies in time."""
    sizes = np.array(lengths, dtype=np.int64)
    return np.column_stack([np.cumsum(sizes) - sizes, sizes > 1]).ravel().astype(np.int64)


_CALLS = """\
import numba
import numpy as np

from epibayes.dynamics.solvers.kernel import _count_failure

F = numba.types.CPointer(numba.float64)
I = numba.types.CPointer(numba.int64)
N = numba.int64
forward = numba.types.ExternalFunction("{name}_forward", N(F, F, I, I, F, I, N, F, F, N))
backward = numba.types.ExternalFunction("{name}_backward", N(F, I, I, F, I, N, F, F, F, F))


def given(dtype, ndim=1):
    return numba.types.Array(dtype, ndim, "C", readonly=True)


REAL, TABLE = given(numba.float64), given(numba.float64, 2)
GRID = (given(N), given(N, 2), REAL, given(N))


@numba.njit((REAL, REAL, *GRID), cache=True, nogil=True)
def solve(initial, values, layout, nodes, widths, ends):
    out = np.empty((len(ends), {width}))
    tape = np.empty(len(widths) * {tape})
    done = forward(
        initial.ctypes, values.ctypes, layout.ctypes, nodes.ctypes, widths.ctypes, ends.ctypes,
        len(ends), out.ctypes, tape.ctypes, 1,
    )
    if done < len(ends):
        _count_failure()
        out.fill(-np.inf)
        tape = np.empty(0)
    return out, tape


@numba.njit((REAL, *GRID, REAL, TABLE), cache=True, nogil=True)
def pull(values, layout, nodes, widths, ends, tape, g_out):
    g_initial = np.zeros({states})
    g_values = np.zeros(len(values))
    if len(tape) == len(widths) * {tape}:
        backward(
            values.ctypes, layout.ctypes, nodes.ctypes, widths.ctypes, ends.ctypes, len(ends),
            tape.ctypes, g_out.ctypes, g_initial.ctypes, g_values.ctypes,
        )
    return g_initial, g_values


@numba.njit((TABLE, TABLE, *GRID, numba.float64[:, :, ::1]), cache=True, nogil=True)
def batch(initial, values, layout, nodes, widths, ends, out):
    for draw in range(len(out)):
        done = forward(
            initial[draw].ctypes, values[draw].ctypes, layout.ctypes, nodes.ctypes, widths.ctypes,
            ends.ctypes, len(ends), out[draw].ctypes, out.ctypes, 0,
        )
        out[draw][done:].fill(np.nan)
"""


@functools.cache
def _link(kernel: Kernel) -> Any:
    """Publish the kernel's entry points by name, so callers link to them and do not inline them."""
    module = cache.load(kernel.source)
    for entry in ("forward", "backward"):
        function = getattr(module, entry)
        llvmlite.binding.add_symbol(f"{module.__name__}_{entry}", function.address)
    return cache.load(
        _CALLS.format(
            name=module.__name__,
            states=kernel.states,
            width=kernel.states + kernel.flows,
            tape=kernel.states * kernel.stages,
        )
    )
