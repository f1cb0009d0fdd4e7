"""The error-controlled solver: its kernel for a problem, and the arrays that the kernel reads."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epibayes.arrays import Array, Floats, Integers
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.solvers.draws_kernel import LANES
from epibayes.dynamics.solvers.inputs import Inputs, inputs_of
from epibayes.dynamics.solvers.kernel import Kernel, by_draw, remembered
from epibayes.dynamics.solvers.native.loading import Function, link, text_of
from epibayes.dynamics.solvers.problem import Problem
from epibayes.dynamics.solvers.vector_field import VectorField

TOLERANCE = 1e-7
_METHODS = ("either", "explicit", "implicit")
_ROUTINES = ("memory", "control", "explicit", "implicit", "events", "stepping", "adjoint")
_LANE_ROUTINES = ("memory", "control", "explicit", "lanes")
_WORTH_LANES = 500_000  # numbers in all the paths, for which another kernel is worth compiling
_MOST_IN_LANES = 120  # states and flows, each of which has its own lines of code there
_FEW_STATES = 60  # up to which loops are so short that unrolling them pays
_MOST_TAPE = 2**25  # floats set aside for the steps. A longer solve finds room for itself.


@functools.lru_cache(maxsize=128)
def kernel_of(field: VectorField) -> Kernel:
    """The solver and its adjoint for one vector field."""
    equations, cells = field.equations, math.prod(field.shape)
    source = remembered(_described(field), field.source) + _routines(_ROUTINES)
    states = len(equations.states) * cells
    flows = len(equations.rates) * cells
    return Kernel(source, states, flows, 7, unroll=states <= _FEW_STATES, controlled=True)


@functools.lru_cache(maxsize=128)
def lanes_of(field: VectorField) -> Function | None:
    """The solver that takes draws side by side, if there can be one."""
    source = remembered([*_described(field), LANES], lambda: field.lanes_source(LANES))
    return link(source + _routines(_LANE_ROUTINES), "lanes")["lanes"] if source else None


def _described(field: VectorField) -> list[object]:
    mixes = [list(vars(mix).values()) for mix in field.mixes]
    return [*vars(field.equations).values(), field.wide, field.shape, mixes]


def _routines(names: tuple[str, ...]) -> str:
    return "".join(text_of(f"epibayes.dynamics.solvers.routines.{name}") for name in names)


@dataclass(frozen=True)
class Report:
    """How one solve went."""

    steps: int
    implicit: int  # of those steps
    longest: float
    exhausted: bool  # whether it stopped at the limit on steps

    def why_exhausted(self) -> str:
        """The likely causes, with their remedies."""
        return (
            f"The solve gave up after {self.steps:,} steps. Either a rate switches on and off with "
            "the state without end, so smooth it with expit(); or the system oscillates very fast, "
            "so check that all rates use the same unit of time; or it is stiff, so leave out "
            'solver="explicit".'
        )


@dataclass(frozen=True)
class Adaptive:
    """The `Solver` that gives each draw the steps that it needs."""

    method: Literal["either", "explicit", "implicit"]
    controlled = True

    def path(self, problem: Problem) -> Array:
        inputs, initial = inputs_of(problem), problem.initial()
        kernel, layout, times = self._call(problem, inputs)
        if problem.scope.backend is NUMPY:
            draws = max(value.shape[-1] for value in (initial, *inputs.values))
            tables = by_draw([initial], draws), by_draw(inputs.values, draws)
            width = kernel.states + kernel.flows
            many = draws >= LANES and draws * layout[0] * width > _WORTH_LANES
            suited = self.method != "implicit" and width <= _MOST_IN_LANES
            lanes = lanes_of(inputs.field) if many and suited else None
            return kernel.batch(*tables, layout, times, lanes)
        from epibayes.dynamics.solvers import ops

        if units := problem.units:
            shape = (len(problem.system.compartments), units.count)
            initial = problem.scope.backend.xp.broadcast_to(units.last(initial), shape).ravel()
        path = ops.Solve(kernel)(initial, ops.joined(inputs.values), layout, times)[0]
        return (
            path.reshape((layout[0], len(problem.system.columns), units.count)) if units else path
        )

    def reported(self, problem: Problem, draw: int = 0) -> tuple[Floats, Report]:
        """The `path` of one draw of a problem in NumPy, and how its solve went."""
        inputs = inputs_of(problem)
        kernel, layout, times = self._call(problem, inputs)
        initial, values = (
            by_draw([value[..., draw % value.shape[-1], None] for value in group], 1)
            for group in ([problem.initial()], inputs.values)
        )
        out, tape = np.empty((layout[0], kernel.states + kernel.flows)), np.empty(layout[1])
        out[kernel.function("forward")(initial, values, layout, times, out, tape, 0) :] = np.nan
        return out.T[..., None], Report(int(tape[0]), int(tape[1]), tape[2], bool(tape[3]))

    def _call(self, problem: Problem, inputs: Inputs) -> tuple[Kernel, Integers, Floats]:
        """The kernel, and the `layout` and `times` that `routines.memory` describes."""
        kernel, rows, pieces = kernel_of(inputs.field), len(problem.times), len(inputs.pieces)
        record = 7 + kernel.stages * kernel.states
        room = min(1000 + 3 * (rows + pieces), _MOST_TAPE // record)
        header = [rows, 5 + kernel.states + room * record, pieces, _METHODS.index(self.method)]
        layout = np.concatenate([header, [inputs.entries, room], *inputs.tables]).astype(np.int64)
        tolerance = problem.tolerance or TOLERANCE
        return kernel, layout, np.concatenate([[tolerance], inputs.pieces.edges, problem.times])
