"""The two kinds of array that expressions and schedules are evaluated with.

A vector's own axes come first, so indices, `sum` and `cumsum` mean the same in both. NumPy values
always end in two more axes, (time, draw), each of length 1 where the value does not vary.
PyTensor values describe one draw, and have a time axis only if they vary in time.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from epibayes.arrays import Array

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

TINY = 1e-300


class Backend:
    """Functions by name, and the few array operations that differ between the libraries."""

    def __init__(self, xp: Any, expit: Callable[[Any], Any]) -> None:
        self.xp = xp

        def extreme(pairwise: Callable[..., Any], reduce: Callable[..., Any]) -> Callable[..., Any]:
            return lambda first, *rest: (
                functools.reduce(pairwise, rest, first) if rest else self.keep(reduce(first, 0))
            )

        def unary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return lambda x: function(x)  # a second argument would be NumPy's `out`

        def compare(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
            return lambda a, b: function(a, b).astype("float64")

        plain: tuple[str, ...] = (
            "exp",
            "log",
            "log1p",
            "expm1",
            "sqrt",
            "sin",
            "cos",
            "tanh",
            "abs",
        )
        plain += ("log10", "round", "floor", "ceil")  # both libraries round a half to even
        self.functions: dict[str, Callable[..., Any]] = {
            **{name: unary(getattr(xp, name)) for name in plain},
            "expit": unary(expit),
            "logit": lambda p: xp.log(p) - xp.log1p(-p),
            "max": extreme(xp.maximum, xp.max),
            "min": extreme(xp.minimum, xp.min),
            "where": lambda condition, a, b: xp.where(condition > 0, a, b),
            "sum": lambda x: self.keep(xp.sum(x, 0)),
            "cumsum": lambda x: xp.cumsum(x, 0),
            "number": self.constant,
            "list": self.stack,
            "index": lambda x, indices: self.keep(x[indices]),
            "**": operator.pow,
            ">": compare(operator.gt),
            ">=": compare(operator.ge),
            "<": compare(operator.lt),
            "<=": compare(operator.le),
        }

    def constant(self, value: Any) -> Array:
        """A number, vector or matrix that is the same at all times and in all draws."""
        raise NotImplementedError

    def series(self, values: np.ndarray) -> Array:
        """One known number for each time."""
        raise NotImplementedError

    def keep(self, value: Array) -> Array:
        """Restore the trailing axes after an index or a sum has removed the time axis."""
        return value

    def stack(self, items: Sequence[Array]) -> Array:
        """A vector of the items, broadcast against each other."""
        raise NotImplementedError

    def pick(self, vector: Array, index: np.ndarray) -> Array:
        """The series that is `vector[index[i]]` at time i."""
        raise NotImplementedError

    def choose(self, items: Sequence[Array], index: np.ndarray) -> Array:
        """`pick` from a list, without spreading its constant items over every time."""
        raise NotImplementedError

    def shape(self, value: Array) -> tuple[int | None, ...]:
        """The value's own shape, with None for a length that is not yet known."""
        raise NotImplementedError


class _NumPy(Backend):
    def constant(self, value: Any) -> Array:
        return np.asarray(value, dtype=float)[..., None, None]

    def series(self, values: np.ndarray) -> Array:
        return np.asarray(values, dtype=float)[:, None]

    def keep(self, value: Array) -> Array:
        if value.ndim == 0:
            raise IndexError("too many indices")
        return value[None] if value.ndim == 1 else value

    def stack(self, items: Sequence[Array]) -> Array:
        return np.stack(np.broadcast_arrays(*items))

    def pick(self, vector: Array, index: np.ndarray) -> Array:
        return vector[index, np.arange(len(index)) if vector.shape[1] > 1 else 0]

    def choose(self, items: Sequence[Array], index: np.ndarray) -> Array:
        chosen = np.empty(np.broadcast_shapes((len(index), 1), *(item.shape for item in items)))
        edges = [*np.flatnonzero(np.diff(index, prepend=-1)), len(index)]
        for first, stop in itertools.pairwise(edges):
            item = items[index[first]]
            chosen[..., first:stop, :] = item[..., first:stop, :] if item.shape[-2] > 1 else item
        return chosen

    def shape(self, value: Array) -> tuple[int | None, ...]:
        return value.shape[:-2]


class _PyTensor(Backend):
    def constant(self, value: Any) -> TensorVariable:
        if is_symbolic(value):
            return value.astype("float64")
        if isinstance(value, list | tuple) and any(map(is_symbolic, value)):
            return self.stack([self.constant(item) for item in value])
        return self.xp.constant(np.asarray(value, dtype=float))

    def series(self, values: np.ndarray) -> TensorVariable:
        return self.constant(values)

    def stack(self, items: Sequence[TensorVariable]) -> TensorVariable:
        mixed = len({item.ndim for item in items}) > 1
        return self.xp.stack(self.xp.broadcast_arrays(*items) if mixed else items)

    def pick(self, vector: TensorVariable, index: np.ndarray) -> TensorVariable:
        if vector.ndim > 1:
            return vector[index, np.arange(len(index))]
        if vector.type.shape == (len(index),) and (index == np.arange(len(index))).all():
            return vector
        return vector[index]

    def choose(self, items: Sequence[TensorVariable], index: np.ndarray) -> TensorVariable:
        steady = [self.constant(0) if item.ndim else item for item in items]
        chosen = self.pick(self.stack(steady), index)
        for position, item in enumerate(items):
            if item.ndim:
                chosen = self.xp.where(index == position, item, chosen)
        return chosen

    def shape(self, value: TensorVariable) -> tuple[int | None, ...]:
        return value.type.shape


NUMPY: Backend = _NumPy(np, scipy.special.expit)


@functools.cache
def tensors() -> Backend:
    """The PyTensor backend."""
    import pytensor.tensor as pt

    return _PyTensor(pt, pt.sigmoid)


def is_symbolic(value: Any) -> bool:
    """Whether `value` is a PyTensor variable."""
    return hasattr(value, "owner") and hasattr(value, "eval")
