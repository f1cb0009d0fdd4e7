"""The functions that a family's formula may call, for NumPy and for PyTensor.

Each of them can be recorded on a tape, and written as source code for the particle filter.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.special

from epibayes.arrays import Floats

# A number, a NumPy array, a PyTensor variable, or a line of source code.
Value: TypeAlias = Any
Unary: TypeAlias = Callable[[Value], Value]

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# The exp-sinh rule of Takahasi and Mori (1974), for integrals from 0 to infinity.
_GRID = np.arange(-30, 33) / 8
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_NODES * np.pi / 2 * np.cosh(_GRID) / 8)


@dataclass(frozen=True)
class Maths:
    """Functions of each element. Both branches of `where` are computed, so keep both finite."""

    log: Unary
    log1p: Unary
    exp: Unary
    expm1: Unary
    sqrt: Unary
    lgamma: Unary
    erfc: Unary
    where: Callable[[Value, Value, Value], Value]
    # log(sum(exp(f(a[i], b[i])))), where f's results are shaped like the last argument
    log_sum: Callable[[Callable[[Value, Value], Value], Floats, Floats, Value], Value]

    def maximum(self, a: Value, b: Value) -> Value:
        """The larger."""
        return self.where(a > b, a, b)

    def minimum(self, a: Value, b: Value) -> Value:
        """The smaller."""
        return self.where(a < b, a, b)

    def xlog(self, x: Value, y: Value) -> Value:
        """x log(y), which is 0 where x is."""
        return x * self.log(self.where(x > 0, y, 1.0))

    def log_add(self, a: Value, b: Value) -> Value:
        """log(exp(a) + exp(b))."""
        top = self.maximum(a, b)
        return top + self.log1p(self.exp(self.minimum(a, b) - top))

    def log_rest(self, a: Value) -> Value:
        """log(1 - exp(a))."""
        return self.log(-self.expm1(self.minimum(a, -1e-300)))

    def log_rising(self, a: Value, n: Value) -> Value:
        """log(a (a + 1) ... (a + n - 1)), which keeps its digits when `a` is huge."""
        large = self.maximum(a, 1e6)
        stirling = (large - 0.5) * self.log1p(n / large) + n * (self.log(large + n) - 1)
        small = self.minimum(a, 1e6)
        return self.where(a > 1e6, stirling, self.lgamma(small + n) - self.lgamma(small))

    def log_normal_tail(self, z: Value) -> Value:
        """The log-probability that a standard normal exceeds `z`, however far out that is."""
        far = self.maximum(z, 25.0)
        r = 1 / (far * far)
        series = self.log1p(-r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r))))
        near = self.log(0.5 * self.erfc(self.minimum(z, 25.0) / math.sqrt(2)))
        return self.where(z > 25, series - 0.5 * far * far - self.log(far) - LOG_ROOT_TWO_PI, near)

    def log_integral(self, log_f: Unary, scale: Value) -> Value:
        """The log-integral from 0 to infinity of a function that falls over about `scale`."""
        return self.log(scale) + self.log_sum(
            lambda node, weight: log_f(scale * node) + weight, _NODES, _LOG_WEIGHTS, scale
        )


def _log_sum(xp: Any, f: Callable[..., Value], a: Floats, b: Floats, like: Value) -> Value:
    shape = (-1, *(1,) * np.ndim(like))
    terms = f(a.reshape(shape), b.reshape(shape))
    top = xp.maximum(terms.max(axis=0), -1e30)
    return top + xp.log(xp.exp(terms - top).sum(axis=0))


def _of(xp: Any, lgamma: Unary, erfc: Unary, given: Unary) -> Maths:
    def taking(function: Callable[..., Value]) -> Callable[..., Value]:
        return lambda *arguments: function(*map(given, arguments))

    functions = (xp.log, xp.log1p, xp.exp, xp.expm1, xp.sqrt, lgamma, erfc, xp.where)
    return Maths(*map(taking, functions), log_sum=functools.partial(_log_sum, xp))  # type: ignore[misc]


NUMBERS = _of(np, scipy.special.gammaln, scipy.special.erfc, np.asarray)


@functools.cache
def tensor_maths() -> Maths:
    """The functions for PyTensor, which would otherwise take a plain number in single precision."""
    import pytensor.tensor as pt

    def given(value: Value) -> Value:
        return np.asarray(value) if isinstance(value, bool | float) else value

    return _of(pt, pt.gammaln, pt.erfc, given)
