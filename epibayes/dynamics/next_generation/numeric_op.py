"""An iterative NumPy computation inside a PyTensor graph, with a gradient by differences."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import GraphRewriter

from epibayes.compat import Differentiable

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


Function = Callable[[dict[str, np.ndarray]], np.ndarray]
_STEP = 1e-4


def wrapped(function: Function, inputs: Mapping[str, Any], length: int) -> Any:
    """`function` of scalars and series, which it takes and returns in the shape (time, draw)."""
    return Numeric(function, tuple(inputs), length)(*inputs.values())


class _Call(Op):
    def __init__(self, function: Function, names: Sequence[str], length: int) -> None:
        self.function, self.names, self.length = function, names, length

    def _call(self, columns: Sequence[np.ndarray], count: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            result = self.function(dict(zip(self.names, columns, strict=True)))
        return np.broadcast_to(result, (self.length, count))


class Numeric(Differentiable, _Call):
    """The function's value, as a vector."""

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        return Apply(self, variables, [pt.tensor(dtype="float64", shape=(self.length,))])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0] = self._call([np.reshape(x, (-1, 1)) for x in inputs], 1)[:, 0].copy()

    def gradients(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        pull = Differences(self.function, self.names, self.length)
        return pull(cotangents[0], *inputs, return_list=True)


class Differences(_Call):
    """The gradient with respect to each input, given that of the value."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [value.type() for value in inputs[1:]])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        weights, *values = inputs
        columns = [np.reshape(x, (-1, 1)) for x in values]
        for i, (column, output) in enumerate(zip(columns, outputs, strict=True)):
            steps, count = _STEP * abs(column[:, 0]), len(column)
            moved = column + np.hstack([np.diag(steps), -np.diag(steps)])
            found = weights @ self._call([*columns[:i], moved, *columns[i + 1 :]], 2 * count)
            slopes = (found[:count] - found[count:]) / np.where(steps > 0, 2 * steps, 1)
            output[0] = slopes.reshape(np.shape(values[i]))


def _in_jax(op: Numeric, node: Apply, **_: Any) -> Callable[..., Any]:
    """A call back into NumPy. JAX cannot differentiate it."""
    import jax

    def on_host(*inputs: Any) -> np.ndarray:
        outputs: list[list[Any]] = [[None]]
        op.perform(node, [np.asarray(value, dtype=float) for value in inputs], outputs)
        return outputs[0][0]

    shape = jax.ShapeDtypeStruct((op.length,), np.float64)
    return lambda *inputs: jax.pure_callback(on_host, shape, *inputs, vmap_method="sequential")


class _JaxForm(GraphRewriter):
    """Offers that form when a graph is compiled for JAX, which is slow to import."""

    def apply(self, fgraph: Any) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(Numeric, _in_jax)


optdb.register("epibayes_numeric_jax_form", _JaxForm(), "jax", position=0)
