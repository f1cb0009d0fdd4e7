"""sunode's solver and its adjoint as PyTensor Ops. They run in Python, also in a Numba graph."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from epibayes.compat import Differentiable
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import Equations
from epibayes.dynamics.solvers.cvodes import Pieces, require

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


warnings.filterwarnings("ignore", "Numba will use object mode to run Sunode")


class _PiecesOp(Differentiable, Op):
    __props__ = ("pieces",)

    def __init__(self, pieces: Pieces) -> None:
        self.pieces = pieces

    def __str__(self) -> str:
        return type(self).__name__


class SunodeSolve(_PiecesOp):
    """(initial, values) -> path. A failed path is -inf."""

    def make_node(self, *inputs: Any) -> Apply:
        equations = self.pieces.equations
        shape = (len(self.pieces.grid.ends), len(equations.states) + len(equations.rates))
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        path = self.pieces.path(*inputs)
        outputs[0][0] = np.full_like(path, -np.inf) if np.isnan(path[-1, 0]) else path

    def gradients(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        return SunodePull(self.pieces)(*inputs, cotangents[0])


class SunodePull(_PiecesOp):
    """The gradient with respect to the initial state and the values, given that of the path."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type(), inputs[1].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0], outputs[1][0] = self.pieces.pull(*inputs)


def solve(
    equations: Equations,
    grid: Grid,
    initial: Sequence[TensorVariable],
    parameters: Sequence[TensorVariable],
) -> TensorVariable:
    """Like `ops.solve`: the path, (time, states then flows)."""
    require()
    lengths = tuple(len(grid.points.time) if value.ndim else 1 for value in parameters)
    parts = [pt.broadcast_to(v, (n,)) for v, n in zip(parameters, lengths, strict=True)]
    values = pt.concatenate([pt.zeros(0, "float64"), *parts])
    return SunodeSolve(Pieces(equations, grid, lengths))(pt.stack(initial), values)
