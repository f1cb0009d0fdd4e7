"""From a PyTensor graph to a tape, by running it on arrays of node numbers in place of values."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import graph_inputs, toposort

from epibayes.inference.density.tapes.operations import SCALAR
from epibayes.inference.density.tapes.recorder import Recorder, Unsupported
from epibayes.inference.density.tapes.tape import Tape


@dataclass(frozen=True)
class Nodes:
    """A tensor that depends on the inputs. Any other value is simply computed."""

    numbers: np.ndarray


def record(
    outputs: Sequence[Any], inputs: Mapping[Any, tuple[int, ...]], data: Mapping[Any, Any]
) -> Tape:
    """The outputs, flattened and joined. `inputs` and `data` map variables to their shapes.

    Other shared variables become constants. Raises `Unsupported`.
    """
    recorder = Recorder(*(sum(map(math.prod, part.values())) for part in (inputs, data)))
    known: dict[Any, Any] = {}
    for part, numbers in ((inputs, recorder.x), (data, recorder.data)):
        blocks = np.split(numbers, np.cumsum([math.prod(shape) for shape in part.values()]))
        known |= {v: Nodes(blocks[i].reshape(shape)) for i, (v, shape) in enumerate(part.items())}
    tracer = _Tracer(recorder)
    with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
        stable = _stabilised(outputs)
        try:
            results = tracer.run(stable, known)
        except (TypeError, AttributeError, NotImplementedError) as error:
            raise Unsupported("an Op does not behave as its rule presumes") from error
    return recorder.finish(np.concatenate([tracer.nodes(value).ravel() for value in results]))


def _stabilised(outputs: Sequence[Any]) -> list[Any]:
    """The rewrites that PyMC's densities count on, such as that of log(sum(exp(x)))."""
    leaves = [v for v in graph_inputs(outputs) if not isinstance(v, Constant)]
    graph = FunctionGraph(leaves, list(outputs), clone=True, copy_inputs=False)
    query = RewriteDatabaseQuery(include=["canonicalize", "stabilize"])
    pytensor.compile.optdb.query(query).rewrite(graph)
    return graph.outputs


def _perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), cells)
    return [cell[0] for cell in cells]


def _shape(value: Any) -> tuple[int, ...]:
    return value.numbers.shape if isinstance(value, Nodes) else np.shape(value)


def _require_known(node: Any, values: Sequence[Any]) -> None:
    if any(isinstance(value, Nodes) for value in values):
        raise Unsupported(f"{node.op} has an index or a shape that is not constant")


class _Tracer:
    """A method `on_X` records the Op class X and its subclasses."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.each = recorder, recorder.each

    def nodes(self, value: Any) -> np.ndarray:
        return value.numbers if isinstance(value, Nodes) else self.recorder.constants(value)

    def run(self, outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
        known = dict(given)

        def value(variable: Any) -> Any:
            if variable in known:
                return known[variable]
            if isinstance(variable, Constant):
                return variable.data
            if isinstance(variable, SharedVariable):
                return variable.get_value()
            raise Unsupported(f"{variable} has no value")

        for node in toposort(outputs):
            results = self._apply(node, [value(variable) for variable in node.inputs])
            known.update(zip(node.outputs, results, strict=True))
        return [value(variable) for variable in outputs]

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, kind = node.op, type(node.op).__name__
        if any(isinstance(value, np.random.Generator) for value in inputs):
            raise Unsupported(f"{op} is random")
        if isinstance(op, OpFromGraph):
            return self.run(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        if kind in ("Shape", "Shape_i"):
            shape = np.array(_shape(inputs[0]), dtype=np.int64)
            return [shape if kind == "Shape" else np.asarray(shape[op.i])]
        rules = (getattr(self, f"on_{base.__name__}", None) for base in type(op).__mro__)
        rule = next(filter(None, rules), None)
        fixed = not any(isinstance(value, Nodes) for value in inputs)
        if fixed and kind not in ("Solve", "CheckParameterValue"):
            return _perform(node, inputs)
        if rule is None:
            raise Unsupported(f"there is no rule for {op}")
        results = rule(node, *inputs)
        return [
            value if isinstance(value, Nodes) else Nodes(np.asarray(value, dtype=np.int64))
            for value in (results if isinstance(results, list) else [results])
        ]

    # Ops that only move values about move node numbers in the same way.

    def _moved(self, node: Any, x: Any, *where: Any) -> list[Any]:
        _require_known(node, where)
        return _perform(node, [self.nodes(x), *where])

    on_DimShuffle = on_Reshape = on_SpecifyShape = on_ExtractDiag = on_Repeat = _moved
    on_Subtensor = on_AdvancedSubtensor = on_AdvancedSubtensor1 = on_Split = _moved
    on_JoinDims = on_SplitDims = _moved

    def _same(self, node: Any, x: Any) -> Any:
        return x

    on_TensorFromScalar = on_ScalarFromTensor = on_ViewOp = on_DeepCopyOp = _same

    def on_Alloc(self, node: Any, x: Any, *shape: Any) -> Any:
        _require_known(node, shape)
        return np.broadcast_to(self.nodes(x), tuple(map(int, shape)))

    def on_MakeVector(self, node: Any, *items: Any) -> Any:
        return np.array([self.nodes(item) for item in items])

    def on_Join(self, node: Any, *parts: Any) -> Any:
        axis = getattr(node.op, "axis", None)
        if axis is None:
            _require_known(node, parts[:1])
            axis, parts = int(parts[0]), parts[1:]
        return np.concatenate([self.nodes(part) for part in parts], axis)

    def on_IncSubtensor(self, node: Any, x: Any, y: Any, *where: Any) -> Any:
        """Each node travels in a list, so that adding collects the terms of each place."""
        _require_known(node, where)
        boxed = (np.frompyfunc(lambda k: _Terms([k]), 1, 1)(self.nodes(v)) for v in (x, y))
        (result,) = _perform(node, [*(np.asarray(v, dtype=object) for v in boxed), *where])
        return np.frompyfunc(lambda cell: self.recorder.total(_Terms.of(cell)), 1, 1)(result)

    on_AdvancedIncSubtensor = on_AdvancedIncSubtensor1 = on_IncSubtensor

    def on_CheckAndRaise(self, node: Any, x: Any, *conditions: Any) -> Any:
        holds = self._fold("AND", [self.recorder.one, *map(self.nodes, conditions)])
        failed = -np.inf if type(node.op).__name__ == "CheckParameterValue" else np.nan
        return self.each("Switch", holds, self.nodes(x), self.nodes(failed))

    def on_Elemwise(self, node: Any, *inputs: Any) -> Any:
        op = getattr(node.op, "scalar_op", node.op)
        name, arrays = type(op).__name__, list(map(self.nodes, inputs))
        dtype, each, number = node.outputs[0].dtype, self.each, self.nodes
        if dtype.startswith("complex") or (name in _LOGICAL and dtype != "bool"):
            raise Unsupported(f"there is no rule for {op} on {dtype}")
        if name == "Cast":
            if dtype.startswith("float") or node.inputs[0].dtype == "bool":
                return arrays[0]
            return each("NEQ", *arrays, number(0)) if dtype == "bool" else each("Trunc", *arrays)
        if name in ("Add", "Mul", "Maximum", "Minimum", "AND", "OR"):
            return self._fold("OR" if (name, dtype) == ("Add", "bool") else name, arrays)
        composed: dict[str, Callable[..., Any]] = {
            "Identity": lambda x: x,
            "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
            "Sqr": lambda x: each("Mul", x, x),
            "Reciprocal": lambda x: each("TrueDiv", number(1), x),
            "Invert": lambda x: each("EQ", x, number(0)),
            "XOR": lambda x, y: each("NEQ", x, y),
            "Clip": lambda x, low, high: each("Minimum", each("Maximum", x, low), high),
            "IntDiv": lambda x, y: each("Floor", each("TrueDiv", x, y)),
            "Mod": lambda x, y: each("Sub", x, each("Mul", y, composed["IntDiv"](x, y))),
            "Log2": lambda x: each("TrueDiv", each("Log", x), number(math.log(2))),
            "Log10": lambda x: each("TrueDiv", each("Log", x), number(math.log(10))),
        }
        if name in composed:
            return composed[name](*arrays)
        if name not in SCALAR:
            raise Unsupported(f"there is no rule for {op}")
        return each(name, *arrays)

    on_ScalarOp = on_Elemwise

    def _fold(self, name: str, arrays: Any) -> Any:
        """Small operands come first, so that a product of scalars is taken once."""
        return functools.reduce(functools.partial(self.each, name), sorted(arrays, key=np.size))

    def on_CAReduce(self, node: Any, x: Nodes) -> Any:
        name, array = type(node.op.scalar_op).__name__, x.numbers
        axes = range(array.ndim) if node.op.axis is None else node.op.axis
        moved = np.moveaxis(array, list(axes), range(len(axes)))
        shape = moved.shape[len(axes) :]
        rows = moved.reshape(math.prod(moved.shape[: len(axes)]), math.prod(shape))
        if name == "Add":
            return np.reshape([self.recorder.total(terms) for terms in rows.T.tolist()], shape)
        if name not in ("Mul", "Maximum", "Minimum", "AND", "OR"):
            raise Unsupported(f"there is no rule for {node.op}")
        if name in _LOGICAL and node.inputs[0].dtype != "bool":
            rows = self.each("NEQ", rows, self.recorder.zero)
        if not len(rows):
            return self.nodes(np.full(shape, node.op.scalar_op.identity))
        while len(rows) > 1:  # by halves, so that the operations do not wait for each other
            half = len(rows) // 2
            rows = np.concatenate([self.each(name, rows[:half], rows[-half:]), rows[half:-half]])
        return rows.reshape(shape)

    def on_CumOp(self, node: Any, x: Nodes) -> Any:
        axis = node.op.axis or 0
        rows = np.moveaxis(x.numbers.ravel() if node.op.axis is None else x.numbers, axis, 0).copy()
        for i in range(1, len(rows)):
            rows[i] = self.each(node.op.mode.capitalize(), rows[i - 1], rows[i])
        return np.moveaxis(rows, 0, axis)

    def on_Dot(self, node: Any, x: Any, y: Any) -> Any:
        left, right = self.nodes(x), self.nodes(y)
        rows, columns = np.atleast_2d(left).tolist(), np.atleast_2d(right.T).tolist()
        products = [[self.recorder.dot(row, column) for column in columns] for row in rows]
        return np.reshape(products, left.shape[:-1] + right.shape[1:])

    def on_Convolve1d(self, node: Any, x: Any, y: Any, full: Any) -> Any:
        _require_known(node, [full])
        short, long = sorted((self.nodes(x).tolist(), self.nodes(y).tolist()), key=len)
        padding = [self.recorder.zero] * (len(short) - 1) * bool(full)
        long = padding + long + padding
        starts = range(len(long) - len(short) + 1)
        return np.array([self.recorder.dot(long[i : i + len(short)], short[::-1]) for i in starts])

    def on_Softmax(self, node: Any, x: Nodes) -> Any:
        import pytensor.tensor as pt

        given, axis = node.inputs[0].type(), node.op.axis
        shifted = given - given.max(axis, keepdims=True)
        logs = shifted - pt.log(pt.exp(shifted).sum(axis, keepdims=True))
        return self.run([pt.exp(logs) if type(node.op).__name__ == "Softmax" else logs], {given: x})

    on_LogSoftmax = on_Softmax

    def on_Blockwise(self, node: Any, *inputs: Any) -> Any:
        core = node.op._create_dummy_core_node(node.inputs)
        depth = node.op.batch_ndim(node)
        batch = np.broadcast_shapes(*(_shape(value)[:depth] for value in inputs))

        def part(value: Any, index: tuple[int, ...]) -> Any:
            array = value.numbers if isinstance(value, Nodes) else value
            chosen = np.asarray(np.broadcast_to(array, batch + array.shape[depth:])[index])
            return Nodes(chosen) if isinstance(value, Nodes) else chosen

        results = [self._apply(core, [part(v, i) for v in inputs]) for i in np.ndindex(batch)]
        stacks = (np.array(list(map(self.nodes, values))) for values in zip(*results, strict=True))
        return [stack.reshape(batch + stack.shape[1:]) for stack in stacks]

    def on_Solve(self, node: Any, *inputs: Any) -> Any:
        if not hasattr(node.op, "kernel"):  # the linear solver of the same name
            raise Unsupported(f"there is no rule for {node.op}")
        _require_known(node, inputs[2:])
        path = self.recorder.solve(node.op.kernel, *map(self.nodes, inputs[:2]), *inputs[2:])
        return [path, np.zeros(0)]


_LOGICAL = ("AND", "OR", "XOR", "Invert")


class _Terms:
    """Nodes that are to be added up."""

    def __init__(self, nodes: list[int]) -> None:
        self.nodes = nodes

    @staticmethod
    def of(cell: Any) -> list[int]:
        return (cell.item() if isinstance(cell, np.ndarray) else cell).nodes

    def __add__(self, other: Any) -> _Terms:
        return _Terms(self.nodes + self.of(other))
