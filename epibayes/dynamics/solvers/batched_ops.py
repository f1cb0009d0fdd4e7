"""The solver's Ops under `vectorize_graph`, which runs a graph for many draws at once.

A solve's tape can be large, so a batch of solves hands on its initial states in place of its tapes,
and each pullback solves again.
"""

from __future__ import annotations

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise


def _is_batched(node: Apply, inputs: tuple[TensorVariable, ...]) -> bool:
    return any(new.ndim > old.ndim for old, new in zip(node.inputs, inputs, strict=True))


def solves(op: Op, node: Apply, *inputs: TensorVariable) -> list[TensorVariable]:
    """The outputs of a `Solve` node for a batch of inputs."""
    if not _is_batched(node, inputs):
        return op.make_node(*inputs).outputs
    initial, values = (variable.type() for variable in node.inputs[:2])
    one = OpFromGraph([initial, values], [op(initial, values, *node.inputs[2:])[0]])
    paths = Blockwise(one, signature="(s),(v)->(r,c)")(*inputs[:2])
    return [paths, inputs[0].copy()]


def pulls(op: Op, node: Apply, *inputs: TensorVariable) -> list[TensorVariable]:
    """The outputs of a `Pull` node for a batch of inputs."""
    if not _is_batched(node, inputs):
        return op.make_node(*inputs).outputs
    solve, handed = node.inputs[3].owner, inputs[3]
    initial, values, slopes = (v.type() for v in (*solve.inputs[:2], node.inputs[4]))
    tape = solve.op(initial, values, *solve.inputs[2:])[1]
    one = OpFromGraph([initial, values, slopes], op(values, *solve.inputs[2:], tape, slopes))
    batch = Blockwise(one, signature="(s),(v),(r,c)->(s),(v)")
    return batch(handed.owner.inputs[0], inputs[0], inputs[4])
