"""A system through sunode: CVODES with adaptive BDF steps, and its adjoint for gradients.

sunode solves for constant parameters, so the time axis is cut into pieces: one between any two
breaks, or one for each step of the grid if a parameter changes smoothly. Within such a step a
parameter is the parabola through its values at the start, the middle and the end.
"""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import Equations
from epibayes.dynamics.solvers.kernel import by_draw
from epibayes.errors import EpibayesError

TOLERANCE = 1e-10
# From a parabola's values at 0, 1/2 and 1 to its coefficients.
_PARABOLA = np.array([[1.0, 0, 0], [-3, 4, -1], [2, -4, 2]])


def require() -> Any:
    """The sunode package."""
    try:
        import sunode
    except ImportError as error:
        raise EpibayesError(
            f'solver="sunode" needs sunode, which cannot be imported ({error}). It is not on PyPI: '
            "install it with `conda install -c conda-forge sunode`, or leave out the solver to "
            "use the built-in one."
        ) from None
    return sunode


class _Choice(sympy.Function):
    """`where` as Numba compiles it for single numbers."""

    def _numpycode(self, printer: Any) -> str:
        return "(({1}) if ({0}) > 0.0 else ({2}))".format(*map(printer._print, self.args))


def _printable(form: Any) -> Any:
    rewrites = {
        symbolic.power: lambda x, y: sympy.Pow(_Choice(x, x, 0), y),
        symbolic.maximum: lambda a, b: _Choice(b - a, b, a),
        symbolic.minimum: lambda a, b: _Choice(a - b, b, a),
        symbolic.positive: lambda x: _Choice(x, 1, 0),
        symbolic.where: _Choice,
    }
    form = sympy.sympify(form, strict=True)
    for function, rewrite in rewrites.items():
        form = form.replace(function, rewrite)
    return form


@functools.cache
def _solver(equations: Equations, curved: tuple[bool, ...]) -> tuple[Any, threading.Lock]:
    """sunode's solver for the states and the flows' running totals, and a lock for its memory."""
    sunode = require()

    def slopes(time: Any, y: Any, p: Any) -> dict[str, Any]:
        coefficients, along = iter(p.free), time * p.pace
        values = dict(zip(equations.states, y.all, strict=False))
        for symbol, bends in zip(equations.parameters, curved, strict=True):
            values[symbol] = sum(next(coefficients) * along**k for k in range(3 if bends else 1))
        rates = [rate.xreplace(values) for rate in equations.rates]
        change = [sympy.S.Zero] * len(equations.states)
        for rate, move in zip(rates, equations.moves, strict=True):
            for side, sign in zip(move, (-1, 1), strict=True):
                if side is not None:
                    change[side] += sign * rate
        return {"all": change + rates}

    # sunode needs one parameter at least, so there is a spare.
    problem = sunode.SympyProblem(
        params={"free": (len(curved) + 2 * sum(curved) + 1,), "pace": ()},
        states={"all": (len(equations.states) + len(equations.rates),)},
        rhs_sympy=slopes,
        derivative_params=[("free",)],
        simplify=_printable,
    )
    solver = sunode.solver.AdjointSolver(
        problem, abstol=TOLERANCE, reltol=TOLERANCE, checkpoint_n=20_000
    )
    # A failed solve is an answer here, so CVODES need not print it.
    lib, ffi = sunode.basic.lib, sunode.basic.ffi
    for memory in (solver._ode, lib.CVodeGetAdjCVodeBmem(solver._ode, solver._odeB)):
        lib.CVodeSetErrFile(memory, ffi.NULL)
    return solver, threading.Lock()


@dataclass(frozen=True, eq=False)
class Pieces:
    """A system on a grid, for one draw at a time.

    `values` holds the parameters in turn. `lengths` says how many each has: one, or one for each
    point of the grid.
    """

    equations: Equations
    grid: Grid
    lengths: tuple[int, ...]

    @functools.cached_property
    def _curved(self) -> tuple[bool, ...]:
        smooth = bool((self.grid.nodes[:, 0] != self.grid.nodes[:, 2]).any())
        return tuple(smooth and length > 1 for length in self.lengths)

    @functools.cached_property
    def _pieces(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each: the steps at which it reports, their times within it, and where it reads."""
        grid, lengths = self.grid, np.array(self.lengths, dtype=int)
        times = np.concatenate([[0], np.cumsum(grid.widths)])
        edges = [*np.flatnonzero(np.diff(grid.nodes[:, 0], prepend=-1)), len(grid.widths)]
        pieces = []
        for first, last in itertools.pairwise(edges):
            low, high = np.searchsorted(grid.ends, [first + 1, last])
            stops = np.append(grid.ends[low:high], last)
            slots = (np.cumsum(lengths) - lengths)[:, None] + np.outer(
                lengths > 1, grid.nodes[first]
            )
            pieces.append((stops, times[stops] - times[first], slots))
        return pieces

    @functools.cached_property
    def _used(self) -> np.ndarray:
        """Which of each parameter's three coefficients the solver takes."""
        return np.array([[True, bends, bends] for bends in self._curved], bool).reshape(-1, 3)

    def _advance(self, solver: Any, piece: Any, state: np.ndarray, values: np.ndarray) -> Any:
        _, times, slots = piece
        coefficients = (values[slots] @ _PARABOLA.T)[self._used]
        solver.set_params(np.append(coefficients, [0, 1 / times[-1]]).view(solver.params_dtype)[0])
        out = np.empty((len(times), len(state)))
        solver.solve_forward(0.0, times, state, out, max_retries=20)
        return out

    def _states(self, solver: Any, initial: np.ndarray, values: np.ndarray) -> dict[int, Any]:
        """The states and running totals by step, as far as they can be solved."""
        state = np.concatenate([initial, np.zeros(len(self.equations.rates))])
        found = {0: state}
        if np.isfinite(initial).all() and np.isfinite(values).all():
            for piece in self._pieces:
                try:
                    out = self._advance(solver, piece, state, values)
                except require().solver.SolverError:
                    break
                found |= dict(zip(piece[0], out, strict=True))
                state = out[-1]
        return found

    def path(self, initial: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(time, states then flows), NaN from the first time at which a failure shows."""
        solver, lock = _solver(self.equations, self._curved)
        with lock:
            found = self._states(solver, initial, values)
        out = np.array([found.get(step, found[0] * np.nan) for step in self.grid.ends])
        out[:, len(initial) :] = np.diff(out[:, len(initial) :], axis=0, prepend=0)
        lowest = out[:, list(self.equations.nonnegative)].min(axis=1, initial=0)
        failed = ~np.isfinite(out).all(axis=1) | (lowest < -1e-6 - 1e-9 * abs(initial).sum())
        out[np.logical_or.accumulate(failed)] = np.nan
        return out

    def pull(self, initial: np.ndarray, values: np.ndarray, g_path: np.ndarray) -> tuple[Any, Any]:
        """The gradients by the initial state and by the values, given that by the path."""
        solver, lock = _solver(self.equations, self._curved)
        size, g_totals = len(initial), g_path.copy()
        g_totals[:-1, size:] -= g_path[1:, size:]
        g_by_step = dict(zip(self.grid.ends, g_totals, strict=True))
        g_state, g_values = np.zeros(g_path.shape[1]), np.zeros(len(values))
        g_piece, adjoint = np.zeros(self._used.sum() + 1), np.zeros_like(g_state)
        starts = [0, *(piece[0][-1] for piece in self._pieces)]
        with lock:
            found = self._states(solver, initial, values)
            if starts[-1] not in found or not np.isfinite(g_path).all():
                return g_state[:size], g_values
            for piece, start in zip(self._pieces[::-1], starts[-2::-1], strict=True):
                stops, times, slots = piece
                g_rows = np.array([g_by_step.get(step, 0 * adjoint) for step in stops])
                g_rows[-1] += g_state
                try:
                    if len(starts) > 2:  # CVODES remembers the last forward solve only
                        self._advance(solver, piece, found[start], values)
                    solver.solve_backward(times[-1], 0.0, times, g_rows, g_piece, adjoint)
                except require().solver.SolverError:
                    return initial * np.nan, values * np.nan
                g_state, g_coefficients = -adjoint, np.zeros(self._used.shape)
                g_coefficients[self._used] = g_piece[:-1]
                np.add.at(g_values, slots, g_coefficients @ _PARABOLA)
        return (g_state + g_by_step.get(0, 0))[:size], g_values


def solve_draws(
    equations: Equations, grid: Grid, initial: Sequence[Any], parameters: Sequence[Any]
) -> np.ndarray:
    """Like `Kernel.solve`: (states then flows, time, draw) from NumPy-backend values."""
    pieces = Pieces(equations, grid, tuple(map(len, parameters)))
    draws = max(value.shape[-1] for value in (*initial, *parameters))
    paths = map(pieces.path, by_draw(initial, draws), by_draw(parameters, draws))
    return np.array(list(paths)).transpose(2, 1, 0)
