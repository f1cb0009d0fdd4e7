"""How much of each rate is due to each of some chosen compartments.

A rate is split, exactly, into a base and a multiple of each chosen compartment. Where those are
all but empty, the multiples are one-sided derivatives, also through `min`, `max` and `where`.
Elsewhere they are rates per head: beta * S * I / (S + I) is I times beta * S / (S + I).
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from epibayes.dynamics.expressions.backends import Backend
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.next_generation.mixing import Mixed, Mixer

TRACE = 1e-80  # of a compartment: far below any constant that guards a denominator
NEGLIGIBLE = 1e-30  # a rate per head that is only there because a trace is not zero

Value = Any  # an array of either backend
Lookup = Callable[[str], Value]


@dataclass(frozen=True)
class Split:
    """The value `base` + `extra`, where `extra` is the sum of each part times its compartment.

    The two are kept apart so that rounding cannot lose a trace. None is a structural zero.
    """

    backend: Backend
    base: Value
    extra: Value = None
    parts: Mapping[Any, Value] = field(default_factory=dict)

    @property
    def value(self) -> Value:
        """The whole."""
        return _sum(self.base, self.extra)

    @property
    def at_zero(self) -> Value:
        """The base, as a number."""
        return self.backend.constant(0) if self.base is None else self.base

    def _share(self, factor: Value) -> Split:
        """All but the base, times a factor."""
        parts = {name: part * factor for name, part in self.parts.items()}
        return Split(self.backend, None, self.extra * factor, parts)

    def _times(self, factor: Value) -> Split:
        base = None if self.base is None else self.base * factor
        return self._share(factor)._on(base) if self.parts else Split(self.backend, base)

    def _on(self, base: Value | None) -> Split:
        return Split(self.backend, base, self.extra, self.parts)

    def __add__(self, other: Split) -> Split:
        parts = dict(self.parts)
        for name, part in other.parts.items():
            parts[name] = _sum(parts.get(name), part)
        return Split(
            self.backend, _sum(self.base, other.base), _sum(self.extra, other.extra), parts
        )

    def __neg__(self) -> Split:
        return self._times(-1)

    def __sub__(self, other: Split) -> Split:
        return self + -other

    def __mul__(self, other: Split) -> Split:
        # A factor that vanishes with the compartments is the cause, and the other a condition.
        a, b = sorted((self, other), key=lambda x: (not x.parts, x.base is not None, len(x.parts)))
        if a.base is None or not b.parts:
            return a._times(b.value)
        # The term in both goes to whichever factor is nearer to having no base.
        first, second = abs(a.extra * b.base), abs(b.extra * a.base)
        weight = _ratio(first, first + second, self.backend, 0.5)
        shares = a._share(b.base + weight * b.extra) + b._share(a.base + (1 - weight) * a.extra)
        return shares._on(a.base * b.base)

    def __truediv__(self, other: Split) -> Split:
        if self.base is None or other.base is None or not other.parts:
            return self._times(1 / other.value)
        return self * other.through(lambda x: 1 / x, lambda x, e: -e / x / (x + e))

    def through(
        self, function: Callable[[Value], Value], change: Callable[[Value, Value], Value]
    ) -> Split:
        """A function of it. `change(x, e)` is f(x + e) - f(x), without cancellation."""
        if not self.parts:
            return Split(self.backend, function(self.base))
        xp, base = self.backend.xp, function(self.at_zero)
        slope = _ratio(change(self.at_zero, self.extra), self.extra, self.backend)
        finite = abs(base) < float("inf")
        return self._share(xp.where(finite, slope, 0))._on(
            xp.where(finite, base, function(self.value))
        )


def _sum(a: Value | None, b: Value | None) -> Value:
    return b if a is None else a if b is None else a + b


def _ratio(a: Value, b: Value, backend: Backend, otherwise: float = 0) -> Value:
    xp, some = backend.xp, abs(b) > 0
    return xp.where(some, a / xp.where(some, b, 1), otherwise)


def _where(condition: Split, a: Split, b: Split) -> Split:
    backend, xp = condition.backend, condition.backend.xp
    zero = backend.constant(0)
    holds, held = condition.value > 0, condition.at_zero > 0
    base = xp.where(held, a.at_zero, b.at_zero)
    if not (a.parts or b.parts or condition.parts):
        return Split(backend, base)
    parts = {
        name: xp.where(holds, a.parts.get(name, zero), b.parts.get(name, zero))
        for name in {**a.parts, **b.parts}
    }
    extra = xp.where(holds, _sum(a.extra, zero), _sum(b.extra, zero))
    chosen = Split(backend, None if a.base is None and b.base is None else base, extra, parts)
    if not condition.parts or chosen.base is None:
        return chosen
    # What the switch itself adds is due to the compartments that threw it.
    jump = xp.where(holds, a.at_zero, b.at_zero) - base
    return chosen + condition._share(_ratio(jump, condition.extra, backend))


@functools.cache
def _functions(backend: Backend) -> dict[str, Callable[..., Split]]:
    xp = backend.xp

    def number(value: float) -> Split:
        return Split(backend, backend.constant(value))

    def plain(function: Callable[..., Value]) -> Callable[..., Split]:
        return lambda *arguments: Split(backend, function(*(x.value for x in arguments)))

    def exp(x: Split) -> Split:
        return x.through(xp.exp, lambda x, e: xp.exp(x) * xp.expm1(e))

    def log(x: Split) -> Split:
        return x.through(xp.log, lambda x, e: xp.log1p(e / x))

    def tanh(x: Split) -> Split:
        return x.through(xp.tanh, lambda x, e: xp.tanh(e) * (1 - xp.tanh(x) * xp.tanh(x + e)))

    def power(x: Split, exponent: Split) -> Split:
        if exponent.parts:
            return exp(exponent * log(x))
        p = exponent.value

        def raised(x: Value) -> Value:
            return xp.where(abs(p - xp.round(p)) > 0, xp.maximum(x, 0), x) ** p

        def change(x: Value, e: Value) -> Value:
            near = abs(e) < abs(x) / 2
            small = raised(x) * xp.expm1(p * xp.log1p(xp.where(near, _ratio(e, x, backend), 0)))
            vanishes = (p > 1) & (abs(x) + abs(e) < TRACE**0.5)  # however slowly
            return xp.where(near, small, xp.where(vanishes, 0, raised(x + e) - raised(x)))

        return x.through(raised, change)

    def larger(a: Split, b: Split) -> Split:
        return _where(b - a, b, a)

    def above(a: Split, b: Split) -> Split:
        return _where(a - b, one, zero)

    zero, half, one = map(number, (0, 0.5, 1))
    return {name: plain(function) for name, function in backend.functions.items()} | {
        "number": number,
        "exp": exp,
        "log": log,
        "tanh": tanh,
        "**": power,
        "expm1": lambda x: exp(x) - one,
        "log1p": lambda x: log(one + x),
        "sqrt": lambda x: power(x, half),
        "sin": lambda x: x.through(xp.sin, lambda x, e: 2 * xp.cos(x + e / 2) * xp.sin(e / 2)),
        "cos": lambda x: x.through(xp.cos, lambda x, e: -2 * xp.sin(x + e / 2) * xp.sin(e / 2)),
        "expit": lambda x: half + half * tanh(half * x),
        "logit": lambda x: log(x) - log(one - x),
        "abs": lambda x: larger(x, -x),
        "max": lambda *all: functools.reduce(larger, all),
        "min": lambda *all: functools.reduce(lambda a, b: _where(a - b, b, a), all),
        "where": _where,
        ">": above,
        "<": lambda a, b: above(b, a),
        ">=": lambda a, b: one - above(b, a),
        "<=": lambda a, b: one - above(a, b),
        "pulse": lambda *_: zero,  # an instant is no part of a lasting rate
    }


def split_rates(
    system: FlowNetwork,
    flows: Iterable[str],
    lookup: Lookup,
    chosen: Mapping[str, tuple[Value | None, Value]],
    backend: Backend,
) -> dict[str, Split]:
    """The rates of some flows, split over the chosen compartments.

    Parameters
    ----------
    system, flows
        The system, and the names of the flows wanted.
    lookup
        The value of each parameter and of each compartment that is not chosen.
    chosen
        Each chosen compartment as its base and its extra.
    backend
        The kind of the arrays.

    Returns
    -------
    dict
        A `Split` by flow.
    """
    one, numbers = backend.constant(1), itertools.count()

    def mix(matrix: Split, x: Split) -> Split:
        if not isinstance(mixer := matrix.base, Mixer):
            return matrix * x  # until the system has strata, it is its own one
        base, extra = (None if part is None else mixer(part) for part in (x.base, x.extra))
        parts = {Mixed(next(numbers), mixer, x.parts): one} if x.parts else {}
        return Split(backend, base, extra, parts)

    functions = _functions(backend) | {"mix": mix}
    known = {name: Split(backend, *value, {name: one}) for name, value in chosen.items()}

    def split(name: str) -> Split:
        if name not in known:
            term = system.where.get(name)
            known[name] = term.evaluate(split, functions) if term else Split(backend, lookup(name))
        return known[name]

    rates = {name: system.flows[name].rate.evaluate(split, functions) for name in flows}
    known.clear()  # `split` refers to itself, and would keep these arrays in memory
    return rates
