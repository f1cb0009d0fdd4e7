"""Delays between an event and its report, as shares that arrive 0, 1, 2, ... bins of time later.

An event falls anywhere in its bin, so a delay of 2.25 bins puts 3/4 of the events two bins later
and 1/4 three bins later. A distribution is the average of such delays.
"""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.arrays import Array, Floats
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.parameters import define
from epibayes.specification.priors import Prior
from epibayes.specification.values import Values

# Log-densities of log(x), up to a constant, by PyMC's names for the distribution and its arguments.
_DENSITIES: dict[str, dict[tuple[str, ...], Callable[..., Array]]] = {
    "Gamma": {
        ("mu", "sigma"): lambda xp, x, log, m, s: (m / s) ** 2 * log - x * m / s**2,
        ("alpha", "beta"): lambda xp, x, log, a, b: a * log - x * b,
    },
    "LogNormal": {("mu", "sigma"): lambda xp, x, log, m, s: -(((log - m) / s) ** 2) / 2},
    "Weibull": {
        ("alpha", "beta"): lambda xp, x, log, a, b: (
            a * log - xp.exp(xp.minimum(a * (log - xp.log(b)), 500))
        )
    },
    "Exponential": {
        ("scale",): lambda xp, x, log, scale: log - x / scale,
        ("lam",): lambda xp, x, log, rate: log - x * rate,
    },
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_FIRST = 5  # times as many nodes in the first bin, where a density may be infinite
# The logarithms of the widths of the stretches past the last bin, which only normalise.
_TAIL = np.append(np.log(1.3) * np.arange(30), np.log(1.3) * 30 + 3 * np.arange(1, 16))


@dataclass(frozen=True)
class Delay:
    """A distribution with its arguments; or, with none, one "value": a lag or a list of shares."""

    distribution: str | None
    arguments: Mapping[str, Expression]

    @classmethod
    def read(cls, role: str, written: Any, named: Callable[[str, Any], Expression]) -> Delay:
        """What a user wrote. `named` turns a number or a prior into a parameter of the study."""
        definition = define(role, written)
        if not isinstance(definition, Prior):
            if isinstance(definition, np.ndarray):
                _check_numbers(role, definition)
            return cls(None, {"value": named(role, definition)})
        call: Any = definition.expression.tree
        kind = call.func.id
        if kind not in _DENSITIES:
            raise EpibayesError(
                f"The {role} cannot be distributed as {kind}. {nearest(kind, _DENSITIES)} To "
                "estimate a single lag, give its prior a name, and use that name."
            )
        given = {keyword.arg: keyword.value for keyword in call.keywords}
        keys = next((keys for keys in _DENSITIES[kind] if set(keys) == set(given)), None)
        if keys is None or call.args:
            forms = (f"{kind}({', '.join(f'{k}=...' for k in keys)})" for keys in _DENSITIES[kind])
            raise EpibayesError(f'Write the {role} "{definition}" as {" or ".join(forms)}.')
        return cls(kind, {key: named(f"{role}_{key}", _text(given[key])) for key in keys})

    def must_be_positive(self) -> list[Expression]:
        """The arguments that must be above zero."""
        signed = {None: "value", "LogNormal": "mu"}.get(self.distribution)
        return [value for key, value in self.arguments.items() if key != signed]

    def shares(self, values: Values, width: float, bins: int) -> Array:
        """The share of events for each lag, in bins of `width`: at most `bins` of them."""
        backend, xp = values.backend, values.backend.xp
        arguments = [values.evaluate(value) for value in self.arguments.values()]
        if self.distribution:
            density = _DENSITIES[self.distribution][tuple(self.arguments)]
            return _binned(lambda *x: density(*x, *arguments), width, bins, backend)
        (value,) = arguments
        if not (shape := backend.shape(value)):
            lags = backend.constant(np.arange(bins))
            return xp.maximum(1 - abs(lags - xp.maximum(value, 0) / width), 0)
        if len(shape) > 1 or shape[0] is None:
            raise EpibayesError(f"'{self.arguments['value']}' must be one lag or a list of shares.")
        lags = np.arange(min(bins, math.ceil(shape[0] / width) + 1))
        spread = np.maximum(1 - abs(lags[:, None] - np.arange(shape[0]) / width), 0)
        return xp.tensordot(spread, value / value.sum(0), 1)


def _text(node: ast.expr) -> str:
    return from_tree(node).text


def _check_numbers(role: str, numbers: np.ndarray) -> None:
    if numbers.ndim > 1 or (numbers < 0).any():
        raise EpibayesError(
            f"The {role} must be a lag, or a list of shares for lags 0, 1, 2, ..., and none can be "
            f"negative. Correct {numbers.tolist()}."
        )
    if numbers.ndim and abs(numbers.sum() - 1) > 0.02:
        raise EpibayesError(
            f"The shares of the {role} add up to {numbers.sum():g}, not 1. Give the share that "
            "arrives at each lag 0, 1, 2, ..., and put what never arrives in `reporting`."
        )


@functools.lru_cache(maxsize=32)
def _quadrature(bins: int) -> tuple[Floats, Floats, Floats]:
    """Rows of nodes: their logarithms, their log-weights, and how far into its bin each lies.

    The first bin has the double-exponential rule in log(x), which reaches the mass that a very
    skewed distribution holds next to zero. The others have Gauss-Legendre's.
    """
    grid = (np.arange(_FIRST * len(_NODES)).reshape(_FIRST, -1) - 28) / 8
    depth = np.exp(np.pi / 2 * np.sinh(grid))
    edges = np.append(np.arange(1, bins + 1), bins + np.cumsum(np.exp(_TAIL)))
    along, spans = (_NODES + 1) / 2, np.diff(np.log(edges))[:, None]
    logs = np.log(edges[:-1, None]) + spans * along
    return (
        np.vstack([-depth, logs]),
        np.log(np.vstack([depth * np.pi / 2 * np.cosh(grid) / 8, spans * _WEIGHTS / 2])),
        np.vstack([np.exp(-depth), np.exp(logs) - edges[:-1, None]]),
    )


def _binned(log_density: Callable[..., Array], width: float, bins: int, backend: Backend) -> Array:
    """By quadrature in each bin, which needs no special function's gradient."""
    xp, (nodes, weights, within) = backend.xp, _quadrature(bins)
    log_x = nodes.ravel() + np.log(width)
    logs = log_density(xp, backend.constant(np.exp(log_x)), backend.constant(log_x))
    logs = logs + backend.constant(weights.ravel())
    mass = xp.exp(logs - logs.max(0))
    mass = mass / mass.sum(0)
    shape = (*within.shape, *(mass.shape[1:] if backend is NUMPY else ()))

    def by_bin(value: Array) -> Array:
        rows = value.reshape(shape).sum(1)
        return xp.concatenate([rows[:_FIRST].sum(0)[None], rows[_FIRST : _FIRST + bins - 1]])

    later = by_bin(mass * backend.constant(within.ravel()))
    same = by_bin(mass) - later
    return xp.concatenate([same[:1], same[1:] + later[:-1]])


def convolve(events: Array, shares: Array, bins: int, backend: Backend) -> Array:
    """The reports in each of `bins` bins, from the events in them."""
    if backend is not NUMPY:
        from pytensor.tensor.signal import convolve1d

        return convolve1d(events, shares, mode="full")[:bins]
    reports = np.zeros(np.broadcast_shapes(events.shape, shares.shape[1:]))
    for lag in np.flatnonzero(~(shares < 1e-30).all(axis=(1, 2))):
        reports[lag:] += shares[lag] * events[: bins - lag]
    return reports
