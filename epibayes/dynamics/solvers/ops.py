"""The compiled solver and its adjoint as PyTensor Ops, which Numba calls directly."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import pytensor.tensor as pt
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from epibayes import cache, compat
from epibayes.compat import Differentiable
from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers import batched_ops
from epibayes.dynamics.solvers.kernel import FAILURES, Kernel, layout_of


class _KernelOp(Differentiable, Op):
    __props__ = ("kernel",)
    entry: str

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def __str__(self) -> str:
        return type(self).__name__

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        function = getattr(self.kernel, self.entry)
        outputs[0][0], outputs[1][0] = function(*map(np.ascontiguousarray, inputs))


class Solve(_KernelOp):
    """(initial, values, layout, times) -> (path, tape). A failed path is -inf."""

    entry = "run"

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor_variable(value) for value in inputs]
        shape = (int(variables[2].data[0]), self.kernel.states + self.kernel.flows)
        shapes = shape, (int(variables[2].data[1]),)
        return Apply(self, variables, [pt.tensor(dtype="float64", shape=own) for own in shapes])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[position < 2, False] for position in range(len(node.inputs))]

    def gradients(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        pulled = Pull(self.kernel)(*inputs[1:], outputs[1], cotangents[0])
        return [*pulled, *(DisconnectedType()() for _ in inputs[2:])]


class Pull(_KernelOp):
    """The gradient with respect to the initial state and the values, given that of the path."""

    entry = "pull"

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor_variable(value) for value in inputs]
        initial = pt.tensor(dtype="float64", shape=(self.kernel.states,))
        return Apply(self, variables, [initial, variables[0].type()])


compat.vectorize_with(Solve, batched_ops.solves)
compat.vectorize_with(Pull, batched_ops.pulls)


class _JaxForms(GraphRewriter):
    """Changes no graph. It runs only when one is compiled for JAX, which is slow to import."""

    def apply(self, fgraph: Any) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        from epibayes.dynamics.solvers import jax_ops

        jax_funcify.register(Solve, jax_ops.solve)
        jax_funcify.register(Pull, jax_ops.pull)


optdb.register("epibayes_jax_forms", _JaxForms(), "jax", position=0)


# Numba's code finds the counter and the kernels by name. That keeps addresses out of it, so it can
# be cached.
_COUNTER = "epibayes_failed_solves"
llvmlite.binding.add_symbol(_COUNTER, FAILURES.ctypes.data)
_REALS, _INTEGERS = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)


@intrinsic
def _count_failure(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        counter = builder.module.globals.get(_COUNTER) or cgutils.add_global_variable(
            builder.module, cgutils.intp_t, _COUNTER
        )
        builder.atomic_rmw("add", counter, cgutils.intp_t(1), "monotonic")

    return numba.void(), generate


@register_funcify_and_cache_key(Solve)
def _solve_in_numba(op: Solve, node: Apply | None = None, **kwargs: Any) -> tuple[Any, str]:
    name, width = op.kernel.function("forward").name, op.kernel.states + op.kernel.flows
    signature = numba.int64(_REALS, _REALS, _INTEGERS, *[_REALS] * 3, numba.int64)
    forward = numba.types.ExternalFunction(name, signature)

    @numba_njit
    def solve(initial: Any, values: Any, layout: Any, times: Any) -> Any:
        y, p = np.ascontiguousarray(initial), np.ascontiguousarray(values)
        out, tape = np.empty((layout[0], width)), np.empty(layout[1])
        done = forward(y.ctypes, p.ctypes, layout.ctypes, times.ctypes, out.ctypes, tape.ctypes, 1)
        tape[-1] = done == len(out)
        if done < len(out):
            _count_failure()
            out.fill(-np.inf)
        return out, tape

    return solve, cache.digest(f"solve {name}")


@register_funcify_and_cache_key(Pull)
def _pull_in_numba(op: Pull, node: Apply | None = None, **kwargs: Any) -> tuple[Any, str]:
    name, states = op.kernel.function("backward").name, op.kernel.states
    backward = numba.types.ExternalFunction(name, numba.int64(_REALS, _INTEGERS, *[_REALS] * 5))

    @numba_njit
    def pull(values: Any, layout: Any, times: Any, tape: Any, g_path: Any) -> Any:
        p, g = np.ascontiguousarray(values), np.ascontiguousarray(g_path)
        g_y, g_p = np.zeros(states), np.zeros(len(p))
        if tape[-1]:
            backward(
                p.ctypes, layout.ctypes, times.ctypes, tape.ctypes, g.ctypes, g_y.ctypes, g_p.ctypes
            )
        return g_y, g_p

    return pull, cache.digest(f"pull {name}")


def solve(
    kernel: Kernel,
    grid: Grid,
    initial: Sequence[TensorVariable],
    parameters: Sequence[TensorVariable],
) -> TensorVariable:
    """The path, (time, states then flows). A parameter is a scalar, or has a value a point."""
    values, layout = _flattened(parameters, len(grid.points.time))
    return Solve(kernel)(pt.stack(initial), values, *kernel.on(grid, layout))[0]


def joined(values: Sequence[TensorVariable]) -> TensorVariable:
    """Arrays laid end to end. Neighbouring single numbers are stacked, which keeps graphs small."""
    pieces = [pt.zeros(0, "float64")]
    for single, group in itertools.groupby(values, lambda value: value.type.shape == (1,)):
        flat = [value[0] if single else value.ravel() for value in group]
        pieces += [pt.stack(flat)] if single else flat
    return pt.concatenate(pieces)


def _flattened(parameters: Sequence[TensorVariable], points: int) -> tuple[Any, np.ndarray]:
    """The parameters as the one vector that a kernel takes, and its layout."""
    scalars = [j for j, value in enumerate(parameters) if value.ndim == 0]
    series = [j for j, value in enumerate(parameters) if value.ndim > 0]
    pieces = [pt.stack([parameters[j] for j in scalars]) if scalars else pt.zeros(0, "float64")]
    pieces += [_stretched(parameters[j], points) for j in series]
    layout = layout_of([1] * len(scalars) + [points] * len(series)).reshape(-1, 2)
    layout = layout[np.argsort(scalars + series).astype(int)].ravel()
    return pt.concatenate(pieces) if series else pieces[0], layout


def _stretched(series: TensorVariable, points: int) -> TensorVariable:
    """The kernel does not check bounds, so the length is checked here."""
    if series.type.shape == (1,):
        return pt.broadcast_to(series, (points,))
    return pt.specify_shape(series, (points,))
