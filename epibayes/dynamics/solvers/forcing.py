"""Parameters that change smoothly, as formulas in time for compiled code to evaluate.

Time is cut into pieces at every schedule's dates. A definition then becomes a SymPy form in the
time and in inputs, which are its largest parts that stay constant within a piece. An input is
evaluated by the backend, so a formula does not depend on any value and is compiled once.
"""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import sympy

from epibayes.arrays import Array, Floats
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.discontinuities import TIME
from epibayes.dynamics.expressions.parsing import Expression, from_tree, parse, with_children
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Linear, Schedule, Stages
from epibayes.errors import EpibayesError

_DEGREE = 6  # of the polynomial that stands in for what has no formula
_RAMPS = {"tanh": 1.0, "logistic": 0.5}  # the factor inside tanh

Index = tuple[int, ...]


class Scope(Protocol):
    """What the names of parameters mean. A definition is a value, an expression or a schedule."""

    @property
    def backend(self) -> Backend: ...

    @property
    def clock(self) -> Clock: ...

    @property
    def baseline(self) -> Scope:
        """What names mean inside `baseline()`."""

    def breaks(self) -> tuple[Iterable[float], bool]:
        """When the system's parameters jump or bend, and whether any changes in between."""

    def definition(self, name: str) -> object: ...

    def read(self, operand: object) -> object:
        """The definition that an operand of a schedule stands for."""

    def varies(self, definition: object) -> bool: ...

    def is_smooth(self, definition: object) -> bool:
        """Whether it changes between breaks."""

    def value(self, definition: object, points: Points) -> Array: ...

    def known(self, definition: object) -> Scope | None:
        """A scope in NumPy that can evaluate the definition, unless that is estimated."""

    def is_whole(self, name: str) -> bool:
        """Whether every stratum takes its value from the parameter `name`."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """Stretches of time with no break inside."""

    clock: Clock
    edges: Floats

    @classmethod
    def between(cls, clock: Clock, breaks: Iterable[float], end: float) -> Pieces:
        """From the start to `end`."""
        inner = np.unique([time for time in breaks if 0 < time < end])
        return cls(clock, np.concatenate([[0.0], inner, [end]]))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @functools.cached_property
    def points(self) -> Callable[[int], Points]:
        """So many Chebyshev points within each piece. One is its middle."""
        middles, halves = self.edges[:-1] + np.diff(self.edges) / 2, np.diff(self.edges) / 2
        clock = self.clock

        @functools.cache
        def points(count: int) -> Points:
            time = (middles[:, None] + halves[:, None] * _nodes(count)).ravel()
            return Points(clock, time, np.repeat(np.maximum(middles, 1e-300), count))

        return points


def _nodes(count: int) -> Floats:
    return np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)


@dataclass(frozen=True, eq=False)
class Input:
    """A definition's value in each piece: at one of `count` points, and at an index if a vector."""

    scope: Scope
    definition: object
    index: Index = ()
    node: int = 0
    count: int = 1

    def value(self, pieces: Pieces, scope: Scope | None = None) -> Array:
        """Its own axes, then the pieces or 1, and in NumPy then the draws or 1."""
        scope = scope or self.scope
        if callable(self.definition):
            return scope.backend.series(self.definition(pieces))
        value = scope.value(self.definition, pieces.points(self.count))
        if scope.backend is not NUMPY:
            timed = value.ndim and scope.varies(self.definition)
            lengths = (None, 1, len(pieces) * self.count)
            if not timed or scope.backend.shape(value)[-1] not in lengths:
                value = value[..., None]
        own = shape_of(value, scope.backend)[:-1]
        if self.count > 1 and shape_of(value, scope.backend)[-1] != 1:
            value = value[(*[slice(None)] * len(own), slice(self.node, None, self.count))]
        if self.index and own:  # an index reaches the operands of arithmetic as NumPy broadcasts
            pairs = zip(self.index[-len(own) :], own, strict=False)
            value = value[tuple(0 if size == 1 else i for i, size in pairs)]
        return value


def shape_of(value: Array, backend: Backend) -> tuple[int | None, ...]:
    """The shape of an input's value, without the draws."""
    return value.shape[:-1] if backend is NUMPY else backend.shape(value)


def _middles(pieces: Pieces) -> Floats:
    return pieces.points(1).time


def _scales(pieces: Pieces) -> Floats:
    return 2 / np.maximum(np.diff(pieces.edges), 1e-300)


class Formulas:
    """Turns definitions into forms, and collects their inputs."""

    def __init__(self) -> None:
        self.inputs: dict[sympy.Symbol, Input] = {}
        self.sampled = False  # whether a polynomial stands in for something that is not one
        self.knotted: list[Schedule] = []  # those that are polynomials between their knots
        self._known: dict[object, sympy.Expr] = {}

    def _input(self, *fields: Any) -> sympy.Symbol:
        symbol = sympy.Symbol(f"p{len(self.inputs)}")
        self.inputs[symbol] = Input(*fields)
        return symbol

    def _once(self, key: object, make: Callable[[], sympy.Expr]) -> sympy.Expr:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def of(self, scope: Scope, definition: object, index: Index = ()) -> sympy.Expr:
        """The form of a definition, or of its element at `index`."""
        definition = scope.read(definition)
        if isinstance(definition, Expression):
            key = (id(scope), definition.text, index)
            return self._once(key, lambda: self._expression(scope, definition, index))
        if isinstance(definition, Schedule) and scope.is_smooth(definition):
            return self._schedule(scope, definition, index)
        return self._input(scope, definition, index)

    def _expression(self, scope: Scope, expression: Expression, index: Index) -> sympy.Expr:
        if not scope.is_smooth(expression):
            return self._input(scope, expression, index)

        def part(node: ast.expr, at: Index = index) -> sympy.Expr:
            return self.of(scope, from_tree(node), at)

        match expression.tree:
            case ast.Name(id=name):
                return TIME if name == "t" else self.of(scope, scope.definition(name), index)
            case ast.Subscript(value=vector, slice=at):
                return part(vector, (*np.atleast_1d(ast.literal_eval(at)).tolist(), *index))
            case ast.List(elts=items) if index and -len(items) <= index[0] < len(items):
                return part(items[index[0]], index[1:])
            case ast.Call(func=ast.Name(id="baseline"), args=[inner]):
                return self.of(scope.baseline, from_tree(inner), index)
            case ast.BinOp(op=ast.Pow(), left=left, right=right) if from_tree(right).names:
                base, exponent = part(left), part(right)  # a negative base keeps whole powers
                sign = symbolic.where(-base, sympy.cos(math.pi * exponent), 1)
                return sign * symbolic.power(symbolic.where(-base, -base, base), exponent)
            case ast.Call(func=ast.Name(id=name), args=given) if not symbolic.takes(name, given):
                return self._polynomial(scope, expression, index, None)
            case ast.List():
                return self._polynomial(scope, expression, index, None)
        operands: dict[str, sympy.Expr] = {}

        def named(node: ast.expr) -> ast.expr:
            if isinstance(node, ast.UnaryOp | ast.Constant) and not from_tree(node).names:
                return node
            operands[name := f"_{len(operands)}"] = part(node)
            return ast.Name(name)

        tree = with_children(expression.tree, named)
        return symbolic.to_sympy(Expression(expression.text, tree, (), ()), operands.__getitem__)

    def _schedule(self, scope: Scope, schedule: Schedule, index: Index) -> sympy.Expr:
        def form(operand: object, *first: int) -> sympy.Expr:
            return self.of(scope, operand, (*first, *index))

        if formula := schedule.formula(scope.clock):
            text, named = formula
            forms = {name: form(operand) for name, operand in named.items()} | {"t": TIME}
            return symbolic.to_sympy(parse(text), forms.__getitem__)
        if (factor := _RAMPS.get(getattr(schedule, "kind", ""))) is not None:
            ramp: Any = schedule
            since = TIME - form(float(schedule.times(scope.clock)[0])) - form(ramp.shift)
            done = (1 + sympy.tanh(factor * since / form(ramp.width))) / 2
            return (before := form(ramp.before)) + (form(ramp.after) - before) * done
        steady = not any(scope.is_smooth(scope.read(value)) for value in schedule.operands())
        if steady and schedule.piece_degree:
            self.knotted.append(schedule)
            return self._polynomial(scope, schedule, index, schedule.piece_degree)
        if not isinstance(schedule, Stages | Linear):
            return self._polynomial(scope, schedule, index, None)
        count = len(schedule.dates) + isinstance(schedule, Stages)
        listed = isinstance(schedule.values, list | tuple)
        operands = schedule.values if listed else [schedule.values] * count
        moving = [i for i, value in enumerate(operands) if scope.is_smooth(scope.read(value))]

        def like(values: list[object]) -> sympy.Expr:
            return form(type(schedule)(values, schedule.dates))

        total = like([0.0 if i in moving else value for i, value in enumerate(operands)])
        for i in moving:
            share = like([float(i == j) for j in range(count)])
            value = form(operands[i]) if listed else form(operands[i], i)
            steps = isinstance(schedule, Stages)
            total += symbolic.where(share, value, 0) if steps else share * value
        return total

    def _polynomial(
        self, scope: Scope, definition: object, index: Index, degree: int | None
    ) -> sympy.Expr:
        """The polynomial through a definition's values in each piece."""
        self.sampled |= degree is None
        count = (degree or _DEGREE) + 1
        middle = self._once("middle", lambda: self._input(scope, _middles))
        along = (TIME - middle) * self._once("scale", lambda: self._input(scope, _scales))
        first, *rest = (self._input(scope, definition, index, j, count) for j in range(count))
        total = sympy.S.Zero
        for row in np.linalg.inv(np.vander(_nodes(count))):  # differences keep a constant exact
            terms = (float(w) * (value - first) for w, value in zip(row[1:], rest, strict=True))
            total = total * along + sympy.Add(*terms)
        return first + total


def not_a_number(name: str) -> EpibayesError:
    """The error for a vector where a rate needs a number."""
    return EpibayesError(
        f"'{name}' is a vector, but a rate needs one number at a time. Say when each element holds "
        "with a schedule such as stages, or pick one by its index."
    )
