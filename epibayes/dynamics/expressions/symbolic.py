"""Rate expressions in SymPy, with functions whose derivatives stay finite and printable."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sized
from typing import Any

import sympy

from epibayes.dynamics.expressions.backends import TINY, Backend
from epibayes.dynamics.expressions.parsing import Expression, Functions
from epibayes.errors import EpibayesError


class positive(sympy.Function):
    """1 where the argument is above zero, otherwise 0."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> Any:
        return sympy.Integer(bool(x > 0)) if x.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class floor(sympy.Function):
    """The largest whole number that is not above the argument."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> Any:
        return sympy.floor(x) if x.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class pulse(sympy.Function):
    """Dirac's delta at a time, and again at every interval if a second argument gives one."""

    nargs = (1, 2)


class where(sympy.Function):
    """The second argument where the first is above zero, otherwise the third."""

    @classmethod
    def eval(cls, condition: Any, a: sympy.Expr, b: sympy.Expr) -> Any:
        return (a if condition > 0 else b) if condition.is_Number else None

    def _eval_derivative(self, symbol: Any) -> Any:
        condition, a, b = self.args
        da, db = a.diff(symbol), b.diff(symbol)
        return da if da == db else where(condition, da, db)


class maximum(sympy.Function):
    """The larger of two values. At a tie, the derivative follows the first."""

    def _eval_derivative(self, symbol: Any) -> Any:
        a, b = self.args
        return where(b - a, b, a).diff(symbol)


class minimum(sympy.Function):
    """The smaller of two values. At a tie, the derivative follows the first."""

    def _eval_derivative(self, symbol: Any) -> Any:
        a, b = self.args
        return where(a - b, b, a).diff(symbol)


class power(sympy.Function):
    """A power with any exponent. A base below zero, as round-off can make, counts as zero."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        base, exponent = self.args
        floored = maximum(base, TINY)
        return (
            exponent * power(floored, exponent - 1) if argindex == 1 else self * sympy.log(floored)
        )

    def _sympystr(self, printer: Any) -> str:
        return printer._print(sympy.Pow(*self.args, evaluate=False))

    def _latex(self, printer: Any, exp: Any = None) -> str:
        text = printer._print(sympy.Pow(*self.args, evaluate=False))
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def _number(value: float) -> Any:
    return (
        sympy.Integer(int(value))
        if value == int(value) and abs(value) < 1e15
        else sympy.Float(value)
    )


def _folded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do arithmetic on plain numbers in floats: SymPy would follow 9^9^9 to the last digit."""

    def apply(*arguments: Any) -> Any:
        result = function(*arguments)
        foldable = result.is_number and not result.atoms(sympy.core.function.AppliedUndef)
        return _number(float(result)) if foldable and result.evalf().is_Number else result

    return apply


def _power(base: sympy.Expr, exponent: sympy.Expr) -> Any:
    if base.is_Number and exponent.is_Number:
        return _number(float(float(base) ** float(exponent)))
    return base**exponent if exponent.is_Integer and abs(exponent) <= 8 else power(base, exponent)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": _folded(lambda x: sympy.exp(x)),
    "log": _folded(lambda x: sympy.log(x)),
    "log10": _folded(lambda x: sympy.log(x) / math.log(10)),
    "log1p": lambda x: sympy.log(1 + x),
    "expm1": lambda x: sympy.exp(x) - 1,
    "sqrt": lambda x: _power(x, sympy.S.Half),
    "sin": lambda x: sympy.sin(x),
    "cos": lambda x: sympy.cos(x),
    "tanh": lambda x: sympy.tanh(x),
    "abs": lambda x: maximum(x, -x),
    "floor": lambda x: floor(x),
    "ceil": lambda x: -floor(-x),
    "round": lambda x: floor(x + 0.5),
    "pulse": lambda time, *every: pulse(time, *every),
    "expit": lambda x: (1 + sympy.tanh(x / 2)) / 2,
    "logit": lambda p: sympy.log(p / (1 - p)),
    "max": lambda a, b, *rest: functools.reduce(maximum, (b, *rest), a),
    "min": lambda a, b, *rest: functools.reduce(minimum, (b, *rest), a),
    "where": lambda condition, a, b: where(condition, a, b),
    "mix": lambda matrix, x: matrix * x,  # until the system has strata, it is its own one
    "number": _number,
    "**": _power,
    ">": lambda a, b: positive(a - b),
    "<": lambda a, b: positive(b - a),
    ">=": lambda a, b: 1 - positive(b - a),
    "<=": lambda a, b: 1 - positive(a - b),
}


def takes(function: str, arguments: Sized) -> bool:
    """Whether a call has a SymPy form. `max` and `min` of one vector have none."""
    return function in _FUNCTIONS and (function not in ("max", "min") or len(arguments) > 1)


def to_sympy(
    expression: Expression, lookup: Callable[[str], Any], forms: Functions | None = None
) -> sympy.Expr:
    """The SymPy form of `expression`, with `lookup` giving the form of each name."""
    result = expression.evaluate(lookup, _FUNCTIONS, forms)
    if result.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I):
        raise EpibayesError(
            f'"{expression}" has no finite real value. Look for a division by zero or the '
            "logarithm of a negative number."
        )
    return result


def check_pulses(flow: str, rate: sympy.Expr, moving: set[sympy.Symbol]) -> None:
    """Refuse a pulse that is not a factor, or whose time rests on one of the `moving` symbols."""
    marks = {each: sympy.Dummy() for each in rate.atoms(pulse)}
    for each, mark in marks.items():
        marked = rate.xreplace(marks)
        hidden = any(part.has(mark) for part in marked.atoms(positive, floor))
        if each.free_symbols & moving or hidden or marked.diff(mark).has(*marks.values()):
            raise EpibayesError(
                f"In the flow '{flow}': write a pulse as amount * pulse(time), or amount * "
                "pulse(first, every), with times that rest on parameters alone."
            )


def evaluate(form: sympy.Expr, values: dict[Any, Any], backend: Backend) -> Any:
    """The value of a SymPy form on arrays. `values` holds its symbols, and gains its parts."""
    if form not in values:
        if form.is_Number:
            return backend.constant(float(form))
        parts = [evaluate(part, values, backend) for part in form.args]
        name = type(form).__name__
        functions = backend.functions
        if form.is_Add:
            values[form] = sum(parts[1:], parts[0])
        elif form.is_Mul:
            values[form] = functools.reduce(lambda a, b: a * b, parts)
        elif form.is_Pow:
            values[form] = parts[0] ** parts[1]
        elif name == "power":
            values[form] = functions["max"](parts[0], backend.constant(0)) ** parts[1]
        elif name == "positive":
            values[form] = functions[">"](parts[0], 0)
        else:
            values[form] = functions[{"maximum": "max", "minimum": "min"}.get(name, name)](*parts)
    return values[form]
