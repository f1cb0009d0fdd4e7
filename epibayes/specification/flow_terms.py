"""The flows in an expression, each with the factor that multiplies it."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, from_tree, parse


@dataclass(frozen=True)
class Weighted:
    """A sum of factor * flow, and of a `rest` that holds no flow. All are written as text."""

    terms: tuple[tuple[str, str], ...]
    rest: str | None = None

    def mapped(self, template: str) -> Weighted:
        """Each factor and the rest, put in the place of "<>"."""
        terms = tuple((template.replace("<>", factor), flow) for factor, flow in self.terms)
        return Weighted(terms, self.rest and template.replace("<>", self.rest))

    def __add__(self, other: Weighted) -> Weighted:
        rest = " + ".join(f"({text})" for text in (self.rest, other.rest) if text)
        return Weighted(self.terms + other.terms, rest or None)


class FlowTerms:
    """An expression as `outer`, a function of its weighted sums of flows and its other parts."""

    def __init__(
        self, expression: Expression, flows: Collection[str], named: Mapping[str, Expression]
    ) -> None:
        self._flows, self._named = flows, named
        self.sums: dict[str, tuple[Expression, Weighted]] = {}
        self.others: dict[str, Expression] = {}
        self.outer = parse(self._outer(expression.tree))

    def _has_flow(self, node: ast.expr) -> bool:
        return any(
            name in self._flows or (name in self._named and self._has_flow(self._named[name].tree))
            for name in from_tree(node).names
        )

    def _outer(self, node: ast.expr) -> str:
        name = f"part{len(self.sums) + len(self.others)}"
        if self._has_flow(node):
            if weighted := self._weighted(node):
                self.sums[name] = from_tree(node), weighted
                return name
            match node:
                case ast.Name(id=term):
                    return self._outer(self._named[term].tree)
                case ast.BinOp(left=left, op=op, right=right):
                    sides = (ast.Name(f"({self._outer(side)})") for side in (left, right))
                    return ast.unparse(ast.BinOp(next(sides), op, next(sides)))
                case ast.UnaryOp(op=op, operand=operand):
                    return ast.unparse(ast.UnaryOp(op, ast.Name(f"({self._outer(operand)})")))
                case ast.Call(func=ast.Name(id=call), args=given) if call in NUMPY.functions:
                    return f"{call}({', '.join(map(self._outer, given))})"
        self.others[name] = from_tree(node)
        return name

    def _weighted(self, node: ast.expr) -> Weighted | None:
        """None where a flow enters otherwise, as it does in a ratio of flows."""
        free, text = (lambda part: not self._has_flow(part)), ast.unparse
        if free(node):
            return Weighted((), text(node))
        match node:
            case ast.Name(id=name) if name in self._flows:
                return Weighted((("1", name),))
            case ast.Name(id=name):
                inner = self._weighted(self._named[name].tree)
                plain = inner and not inner.rest and all(f == "1" for f, _ in inner.terms)
                return Weighted((("1", name),)) if plain else inner
            case ast.BinOp(left=a, op=ast.Add()):
                return self._combined((a, "<>"), (node.right, "<>"))
            case ast.BinOp(left=a, op=ast.Sub()):
                return self._combined((a, "<>"), (node.right, "-(<>)"))
            case ast.UnaryOp(op=sign, operand=a):
                return self._combined((a, "-(<>)" if isinstance(sign, ast.USub) else "<>"))
            case ast.BinOp(left=a, op=ast.Mult(), right=b) if free(a):
                return self._combined((b, f"({text(a)}) * (<>)"))
            case ast.BinOp(left=a, op=ast.Mult() | ast.Div() as op, right=b) if free(b):
                return self._combined(
                    (a, f"(<>) {'*' if isinstance(op, ast.Mult) else '/'} ({text(b)})")
                )
            case ast.Call(func=ast.Name(id="where"), args=[test, a, b]) if free(test):
                opening = f"where({text(test)}"
                return self._combined((a, f"{opening}, <>, 0)"), (b, f"{opening}, 0, <>)"))
            case ast.Call(func=ast.Name(id="unit"), args=[a, *labels]) if labels:
                return self._in_units(a, [text(label) for label in labels])
        return None

    def _combined(self, *parts: tuple[ast.expr, str]) -> Weighted | None:
        total = Weighted(())
        for node, template in parts:
            if (weighted := self._weighted(node)) is None:
                return None
            total += weighted.mapped(template)
        return total

    def _in_units(self, node: ast.expr, labels: list[str]) -> Weighted | None:
        if (inner := self._weighted(node)) is None:
            return None
        total = Weighted(())
        for label in labels:
            own = inner.mapped(f"unit(<>, {label})")
            total += Weighted(
                tuple((f, f"unit({flow}, {label})") for f, flow in own.terms), own.rest
            )
        return total
