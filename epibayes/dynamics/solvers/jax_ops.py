"""The solver's Ops in JAX, as calls back into the same machine code.

So NumPyro and BlackJAX sample the very density that the other samplers do. A solve hands on its
initial state in place of its tape, and the pullback solves again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from pytensor.graph.basic import Apply

from epibayes.dynamics.solvers.kernel import Kernel

Function = Callable[..., Any]


def _callback(function: Function, shapes: Any) -> Function:
    def on_host(*arrays: Any) -> Any:
        return function(*(np.ascontiguousarray(array, dtype=float) for array in arrays))

    return lambda *arrays: jax.pure_callback(on_host, shapes, *arrays, vmap_method="sequential")


def _pullback(kernel: Kernel, layout: np.ndarray, times: np.ndarray) -> Function:
    def pull(initial: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Any:
        tape = kernel.run(initial, values, layout, times)[1]
        return tuple(kernel.pull(values, layout, times, tape, slopes))

    def pullback(initial: jax.Array, values: jax.Array, slopes: jax.Array) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, np.float64) for x in (initial, values))
        return _callback(pull, shapes)(initial, values, slopes)

    return pullback


def solve(op: Any, node: Apply, **_: Any) -> Function:
    """A `Solve` node, which JAX can differentiate once."""
    layout, times = (constant.data for constant in node.inputs[2:])
    shape = jax.ShapeDtypeStruct(node.outputs[0].type.shape, np.float64)
    forward = _callback(lambda *arrays: op.kernel.run(*arrays, layout, times)[0], shape)
    pullback = _pullback(op.kernel, layout, times)
    path = jax.custom_vjp(lambda initial, values: forward(initial, values))
    path.defvjp(lambda *inputs: (forward(*inputs), inputs), lambda kept, g: pullback(*kept, g))
    return lambda initial, values, *_: (path(initial, values), initial)


def pull(op: Any, node: Apply, **_: Any) -> Function:
    """A `Pull` node, for a gradient that PyTensor took."""
    pullback = _pullback(op.kernel, *(constant.data for constant in node.inputs[1:3]))
    return lambda values, _layout, _times, initial, slopes: pullback(initial, values, slopes)
