"""Scalar operations, recorded once each, and laid out as a tape."""

from __future__ import annotations

import array
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.inference.density.tapes.operations import CODES, SCALAR
from epibayes.inference.density.tapes.tape import Tape

MAX_NODES = 5_000_000
# What a node depends on. A STEP depends on x, but its gradient is zero.
FIXED, STEP, SMOOTH = 0, 1, 2


class Unsupported(Exception):
    """The graph needs something that a tape cannot do."""


class Recorder:
    """Nodes are numbered as they are made, beginning with x and the data."""

    def __init__(self, size: int, data: int) -> None:
        self.x, self.data = np.arange(size), size + np.arange(data)
        self._nodes: list[tuple[Any, ...]] = [("input",)] * (size + data)
        self._kinds = [SMOOTH] * size + [FIXED] * data
        self._known: dict[Any, Any] = {}
        self._constants: dict[int, float] = {}
        self._calls: list[dict[str, Any]] = []
        self._terms = 0
        self.zero, self.one, self._two = map(self._constant, (0.0, 1.0, 2.0))

    def _append(self, node: tuple[Any, ...], kind: int) -> int:
        self._terms += len(node)
        if self._terms > 3 * MAX_NODES:
            raise Unsupported("the graph is too large")
        self._nodes.append(node)
        self._kinds.append(kind)
        return len(self._nodes) - 1

    def _constant(self, value: float) -> int:
        if value not in self._known:
            self._known[value] = self._append(("constant",), FIXED)
            self._constants[self._known[value]] = value
        return self._known[value]

    def constants(self, values: Any) -> np.ndarray:
        """A node for each of `values`."""
        distinct, which = np.unique(np.asarray(values, dtype=float), return_inverse=True)
        nodes = np.array(list(map(self._constant, distinct.tolist())), dtype=np.int64)
        return np.asarray(nodes[which]).reshape(np.shape(values))

    def _node(self, name: str, *arguments: int) -> int:
        key = (name, *arguments)
        node = self._known.get(key)
        if node is None:
            node = self._simplified(name, *arguments) if name in SCALAR else None
            if node is None:
                kind = max(map(self._kinds.__getitem__, arguments))
                flat = name in SCALAR and not self._needs(key)
                node = self._append(key, min(kind, STEP) if flat else kind)
            self._known[key] = node
        return node

    def _needs(self, node: tuple[Any, ...]) -> int:
        """A bit for each argument that a gradient passes to."""
        needs = 0
        for j, slope in enumerate(SCALAR[node[0]].slopes):
            if slope and self._kinds[node[j + 1]] == SMOOTH:
                needs |= 1 << j
        return needs

    def _simplified(self, name: str, a: int, b: int = -1, c: int = -1) -> int | None:
        if name == "Switch":
            if a in self._constants:
                return b if self._constants[a] else c
            return b if b == c else None
        if name in ("Add", "OR"):
            return b if a == self.zero else a if b == self.zero else None
        if name in ("Mul", "AND"):
            if self.zero in (a, b):
                return self.zero
            return b if a == self.one else a if b == self.one else None
        if name == "Pow" and b == self._two:
            return self._node("Mul", a, a)
        if b == (self.zero if name == "Sub" else self.one) and name in ("Sub", "TrueDiv", "Pow"):
            return a
        if name == "Log" and self._nodes[a][0] == "Exp":
            return self._nodes[a][1]
        return None

    def each(self, name: str, *arguments: Any) -> np.ndarray:
        """A scalar operation on arrays of nodes, broadcast against each other."""
        arrays = np.broadcast_arrays(*arguments)
        nodes = map(self._node, itertools.repeat(name), *(a.ravel().tolist() for a in arrays))
        return np.fromiter(nodes, np.int64, arrays[0].size).reshape(arrays[0].shape)

    def total(self, terms: Sequence[int]) -> int:
        """The sum of some nodes."""
        terms = [term for term in terms if term != self.zero]
        if len(terms) > 2:
            return self._node("Sum", *terms)
        return self._node("Add", *[*terms, self.zero, self.zero][:2])

    def dot(self, left: Sequence[int], right: Sequence[int]) -> int:
        """The sum of products."""
        pairs = [pair for pair in zip(left, right, strict=True) if self.zero not in pair]
        if len(pairs) > 1:
            return self._node("Dot", *itertools.chain.from_iterable(pairs))
        return self._node("Mul", *pairs[0]) if pairs else self.zero

    def solve(
        self,
        kernel: Kernel,
        initial: np.ndarray,
        values: np.ndarray,
        layout: np.ndarray,
        times: np.ndarray,
    ) -> np.ndarray:
        """The path of a kernel, given the layout and times that it takes."""
        key = (kernel, *(each.tobytes() for each in (initial, values, layout, times)))
        if key not in self._known:
            call = {"layout": np.array(layout, np.int64), "times": np.array(times, float)}
            # A kernel reads its inputs from adjacent places, so they are copied.
            inputs = [self._append(("Identity", int(k)), SMOOTH) for k in (*initial, *values)]
            shape = (int(layout[0]), kernel.states + kernel.flows)
            first = self._append(("Solve", *inputs), SMOOTH)
            # A path can have millions of numbers, so its other results are not handled one by one.
            self._nodes += [("result", first)] * (shape[0] * shape[1] - 1)
            self._kinds += [SMOOTH] * (shape[0] * shape[1] - 1)
            self._calls.append({**call, "kernel": kernel, "node": first, "stop": len(self._nodes)})
            self._known[key] = np.arange(first, len(self._nodes)).reshape(shape)
        return self._known[key]

    def _live(self, outputs: list[int]) -> np.ndarray:
        """Whether the outputs need each node. A path is needed whole or not at all."""
        live, stop = bytearray(len(self._nodes)), len(self._nodes)
        for node in outputs:
            live[node] = 1
        flags = np.frombuffer(live, dtype=bool)
        for call in [*reversed(self._calls), {"node": -1, "stop": 0}]:
            for node in range(stop - 1, call["stop"] - 1, -1):
                if live[node]:
                    for argument in self._nodes[node][1:]:
                        live[argument] = 1
            stop = call["node"] + 1
            flags[stop - 1 : call["stop"]] = flags[stop - 1 : call["stop"]].any()
        flags[: len(self.x) + len(self.data)] = True
        return flags

    def finish(self, outputs: np.ndarray) -> Tape:
        """The tape that computes `outputs`."""
        live = self._live(outputs.tolist())
        # Given values come first, then what follows from them alone, and then the rest.
        rank = 1 + (np.array(self._kinds, dtype=np.int8) != FIXED)
        rank[[*self.x, *self.data, *self._constants]] = 0
        given, fixed, moving = (np.flatnonzero(live & (rank == k)) for k in range(3))
        order = np.concatenate([given, fixed, moving])
        place = array.array("q", bytes(8 * len(live)))
        np.frombuffer(place, dtype=np.int64)[order] = np.arange(len(order))
        image = np.zeros(len(given) + len(fixed))
        image[: len(given)] = [self._constants.get(k, 0.0) for k in given.tolist()]
        calls, scratch = [], 0
        for call in (dict(call) for call in self._calls if live[call["node"]]):
            node, stop = call.pop("node"), call.pop("stop")
            kernel, first = call["kernel"], place[self._nodes[node][1]]
            calls.append(
                call
                | {"initial": first, "values": first + kernel.states, "tape": len(order) + scratch}
            )
            scratch += int(call["layout"][1])
            moving = moving[(moving <= node) | (moving >= stop)]
        arguments: list[int] = []
        before = self._instructions(fixed.tolist(), place, arguments)
        after = self._instructions(moving.tolist(), place, arguments)
        return Tape(
            size=len(self.x),
            image=image,
            instructions=np.array(before + after, dtype=np.int32),
            start=len(before),
            arguments=np.array(arguments, dtype=np.int32),
            outputs=np.array([place[k] for k in outputs.tolist()], dtype=np.int32),
            slots=len(order),
            scratch=scratch,
            calls=calls,
        )

    def _instructions(
        self, nodes: list[int], place: Sequence[int], arguments: list[int]
    ) -> list[list[int]]:
        """Neighbours that do the same thing share an instruction. `arguments` is extended."""
        lines: list[list[int]] = []
        solves = itertools.count()
        for k in nodes:
            name, *inputs = node = self._nodes[k]
            needs, count = 1, 1
            if name in SCALAR:
                needs = self._needs(node)
            elif name == "Sum":
                count = len(inputs)
            elif name == "Dot":
                count = len(inputs) // 2
                sides = (max(map(self._kinds.__getitem__, inputs[j::2])) for j in (0, 1))
                needs = sum((kind == SMOOTH) << j for j, kind in enumerate(sides))
            if name in SCALAR and lines and lines[-1][:2] == [CODES[name], needs]:
                lines[-1][3] += 1
            else:
                lines.append([CODES[name], needs, place[k], count, len(arguments)])
            arguments += [next(solves)] if name == "Solve" else map(place.__getitem__, inputs)
        return lines
