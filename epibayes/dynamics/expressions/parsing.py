"""Arithmetic written as text. It is parsed against a whitelist and never run as code."""

from __future__ import annotations

import ast
import copy
import functools
import graphlib
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from epibayes.errors import EpibayesError, nearest

MAX_LENGTH = 20_000
MAX_DEPTH = 250

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\w*)|([^\W\d]\w*)""")
_BINARY = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_COMPARISONS = {ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<", ast.LtE: "<="}
_TESTS = {"where", "max", "min", "abs", "floor", "ceil", "round"}

Functions = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Every name in it, `lambda` and `I` included, is an ordinary symbol."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)
    names: tuple[str, ...] = field(compare=False, repr=False)
    calls: tuple[str, ...] = field(compare=False, repr=False)

    def __str__(self) -> str:
        return self.text

    @property
    def mentions(self) -> tuple[str, ...]:
        """Its names; or, if it is `Deferred`, enough of them to tell what it rests on."""
        return self.names

    @property
    def is_sum(self) -> bool:
        """Whether it only adds up names."""
        return all(NAME.fullmatch(part.strip()) for part in self.text.split("+"))

    @property
    def has_tests(self) -> bool:
        """Whether it compares or rounds anything, and so may jump or bend."""
        return not _TESTS.isdisjoint(self.calls) or "<" in self.text or ">" in self.text

    def evaluate(
        self,
        lookup: Callable[[str], Any],
        functions: Functions,
        forms: Functions | None = None,
    ) -> Any:
        """The value, given the meaning of names and functions.

        `functions` also supplies the syntax: "number", "**", the comparisons, "list" and "index".
        `forms` are functions that receive their arguments unevaluated: each as an `Expression`, or
        as a string if it was quoted.
        """
        forms = forms or {}

        def apply(name: str, *arguments: Any) -> Any:
            if name not in functions:
                known = [key for key in (*functions, *forms) if key not in _SYNTAX]
                hint = "" if name in _SYNTAX else " " + nearest(name, known)
                raise EpibayesError(f"'{name}' cannot be used in \"{self.text}\".{hint}")
            return functions[name](*arguments)

        def visit(node: ast.expr) -> Any:
            match node:
                case ast.Name(id=name):
                    return functions["number"](math.pi) if name == "pi" else lookup(name)
                case ast.Constant(value=int() | float() as number):
                    return functions["number"](number)
                case ast.UnaryOp(op=sign, operand=operand):
                    return -visit(operand) if isinstance(sign, ast.USub) else visit(operand)
                case ast.BinOp(op=ast.Pow()):
                    return apply("**", visit(node.left), visit(node.right))
                case ast.BinOp(op=op):
                    return _BINARY[type(op)](visit(node.left), visit(node.right))
                case ast.Compare(ops=[op], comparators=[right]):
                    return apply(_COMPARISONS[type(op)], visit(node.left), visit(right))
                case ast.List(elts=items):
                    return apply("list", [visit(item) for item in items])
                case ast.Subscript(value=value, slice=index):
                    return apply("index", visit(value), _indices(index))
                case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in forms:
                    return forms[name](*map(_unevaluated, arguments))
                case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                    return apply(name, *[visit(argument) for argument in arguments])
            raise EpibayesError(
                f'{ast.unparse(node)} is not arithmetic, in "{self.text}". Write numbers and '
                "names without quotes, and give functions their arguments without names."
            )

        try:
            return visit(self.tree)
        except EpibayesError:
            raise
        except (ArithmeticError, IndexError, TypeError, ValueError) as error:
            raise EpibayesError(
                f'"{self.text}" cannot be evaluated ({error}). Check the number of arguments of '
                "its functions and the lengths of its vectors."
            ) from None
        finally:
            # It refers to itself, and would keep all that `lookup` holds in memory.
            visit = None  # type: ignore[assignment]

    def substitute(self, replacements: Mapping[str, str]) -> Expression:
        """The same expression with some names replaced by other names or expressions."""

        def replace(match: re.Match[str]) -> str:
            new = replacements.get(match[3] or "")
            if new is None or self.text[match.end() :].lstrip().startswith("("):
                return match[0]
            return new if NAME.fullmatch(new) else f"({new})"

        return parse(_TOKEN.sub(replace, self.text))


class Deferred(Expression):
    """An expression that is written out only when it is read, as strata have so many."""

    def __init__(self, write: Callable[[], Expression], mentions: Iterable[str]) -> None:
        vars(self).update(_write=write, _mentions=tuple(mentions))

    def __getattr__(self, field: str) -> Any:
        if field not in ("text", "tree", "names", "calls"):
            raise AttributeError(field)
        vars(self).update(vars(self._write()) | vars(self))
        return vars(self)[field]

    @property
    def mentions(self) -> tuple[str, ...]:
        return self._mentions

    @property
    def is_sum(self) -> bool:
        return False


def total(names: Sequence[str]) -> Expression:
    """The sum of any number of names. Many are added by halves, so that nothing nests deeply."""

    def added(part: Sequence[str]) -> ast.expr:
        split = len(part) - 1 if len(part) <= 100 else len(part) // 2
        return (
            ast.BinOp(added(part[:split]), ast.Add(), added(part[split:]))
            if split
            else ast.Name(part[0])
        )

    return Expression(" + ".join(names), added(names), tuple(names), ())


_SYNTAX = ("number", "**", "list", "index", *_COMPARISONS.values())


def _unevaluated(node: ast.expr) -> Expression | str:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return from_tree(node)


def from_tree(tree: ast.expr) -> Expression:
    """The expression for a part of another one."""
    return parse(ast.unparse(tree))


def with_children(node: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """A copy of a node of an expression, with `change` applied to each of its operands."""
    node = copy.copy(node)
    for key, value in ast.iter_fields(node):
        if isinstance(value, ast.expr) and key != "func":
            setattr(node, key, change(value))
        elif key in ("args", "comparators"):
            setattr(node, key, [change(item) for item in value])
    return node


@functools.lru_cache(maxsize=2**16)
def parse(text: str) -> Expression:
    """Parse `text`, or say what is wrong with it. `^` and `**` both mean a power."""
    if len(text) > MAX_LENGTH:
        raise EpibayesError(
            f'The expression "{text[:40]}..." has {len(text):,} characters; the limit is '
            f"{MAX_LENGTH:,}. Give names to its parts."
        )
    text = " ".join(text.split())
    spelled: list[str] = []

    def disguise(match: re.Match[str]) -> str:
        if not match[3]:
            return match[0] if match[1] or _is_number(match[0]) else "?"
        spelled.append(match[3])
        return f"_{len(spelled) - 1}"

    # Names are disguised so that Python's keywords can be names too.
    source = _TOKEN.sub(disguise, text).replace("^", "**").replace("#", "?").replace("\\", "?")
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None
    except (SyntaxError, ValueError):
        raise EpibayesError(
            f'Cannot read the expression "{text}". Check that its brackets match and that every '
            "product has its *, as in 2 * beta * S."
        ) from None
    names, calls = _check(tree, text, spelled)
    return Expression(text, tree, names, calls)


def _is_number(token: str) -> bool:
    try:
        return math.isfinite(float(token))
    except ValueError:
        return False


def _too_deep(text: str) -> EpibayesError:
    return EpibayesError(
        f'The expression "{text[:40]}..." is nested more than {MAX_DEPTH} deep. '
        "Give names to its parts."
    )


def _check(tree: ast.expr, text: str, spelled: list[str]) -> tuple[tuple[str, ...], ...]:
    """Refuse all but arithmetic, restore the names, and list the names and functions used."""
    names: dict[str, None] = {}
    calls: dict[str, None] = {}
    pending = [(tree, 1)]
    while pending:
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise _too_deep(text)
        children: list[ast.expr] = []
        match node:
            case ast.Name() if re.fullmatch(r"_\d+", node.id):
                node.id = spelled[int(node.id[1:])]
                names[node.id] = None
            case ast.Constant(value=int() | float() | str()):
                pass
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                children = [node.operand]
            case ast.BinOp(op=op) if type(op) in _BINARY or isinstance(op, ast.Pow):
                children = [node.left, node.right]
            case ast.Compare(ops=[op]) if type(op) in _COMPARISONS:
                children = [node.left, *node.comparators]
            case ast.List(elts=[_, *_]):
                children = node.elts
            case ast.Subscript() if _indices(node.slice):
                children = [node.value]
            case ast.Call(func=ast.Name() as function) if all(k.arg for k in node.keywords):
                function.id = spelled[int(function.id[1:])]
                calls[function.id] = None
                for keyword in node.keywords:
                    keyword.arg = spelled[int(str(keyword.arg)[1:])]
                children = [*node.args, *(keyword.value for keyword in node.keywords)]
            case _:
                raise EpibayesError(
                    f'The expression "{text}" is not plain arithmetic. Use numbers, names, '
                    "+ - * / ^, one comparison at a time, [lists], whole-number indices and "
                    "functions such as exp()."
                )
        pending.extend((child, depth + 1) for child in reversed(children))
    names.pop("pi", None)
    return tuple(names), tuple(calls)


def _indices(node: ast.expr) -> tuple[int, ...]:
    """The whole numbers in a subscript, or nothing if it holds anything else."""
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        return ()
    values = value if isinstance(value, tuple) else (value,)
    return values if all(isinstance(item, int) for item in values) else ()


def check_name(name: object, role: str) -> str:
    """Refuse a name that an expression could not refer to."""
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise EpibayesError(
            f"'{name}' cannot name a {role}. Use letters, digits and _, and start with a letter."
        )
    if name in ("t", "pi"):
        meaning = "the time since the start" if name == "t" else "3.14159..."
        raise EpibayesError(f"'{name}' is {meaning}, so it cannot name a {role}. Rename it.")
    return name


def dependency_order(needs: Mapping[str, Iterable[str]]) -> list[str]:
    """The names in `needs`, each after those it needs. A circular definition is refused."""
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in needs]
    except graphlib.CycleError as error:
        raise EpibayesError(
            f"These definitions go in a circle: {' -> '.join(error.args[1])}. "
            "Give one of them a value or a prior."
        ) from None
