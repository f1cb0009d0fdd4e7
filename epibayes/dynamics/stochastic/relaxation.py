"""A chain's joint density with its hidden counts allowed to be real, as equations for a kernel.

The Poisson and binomial log-probabilities are kept as they are. The coordinates are the logarithms
of the infected compartments after each step, since those are what data pin down; the balance of
each such compartment then fixes one of its flows. Any other hidden flow has its own logarithm as
a coordinate. The log-density of a step is one more flow, from nowhere to nowhere, so the ordinary
solver and its adjoint give the value and the gradient.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from epibayes.dynamics.expressions.symbolic import maximum, where
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.solvers.codegen import EULER, STEP, Equations
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.stochastic.noise import Count, counts_of

_FLOOR = 1e-9


@dataclass(frozen=True)
class Relaxation:
    """The kernel, and what its coordinates are.

    After the system's parameters it takes, for each step: a coordinate for each of `columns`; for
    each of `observed`, the count, or -1 where its coordinate stands in; and the `tilt`.

    With a tilt of 0 the last flow is the log-density of the coordinates. With 1 it is that of
    counts in units of their standard deviations. Only the latter peaks where the mass lies: in
    logarithms, larger hidden counts are sharper, and so taller without being more probable.
    """

    kernel: Kernel
    columns: tuple[int, ...]  # of the path, states then flows, that the coordinates are the logs of
    observed: tuple[int, ...]  # flows
    certain: tuple[int, ...]  # flows that chance has no part in

    @classmethod
    def of(
        cls, system: FlowNetwork, observed: Collection[int], fixed: Mapping[str, float]
    ) -> Relaxation:
        """`fixed` holds constant parameters, which may make a flow certain."""
        equations, counts = system.equations, counts_of(system)
        pairs = zip(system.parameters, equations.parameters, strict=True)
        constants = {symbol: sympy.Float(fixed[name]) for name, symbol in pairs if name in fixed}
        certain = {c.flow: share for c in counts if (share := _certainty(c, constants)) is not None}
        hidden = [c.flow for c in counts if c.flow not in certain and c.flow not in observed]
        balanced = _balanced(system, hidden)
        free = [j for j in (*hidden, *observed) if j not in balanced.values()]
        columns = (*balanced, *(len(equations.states) + j for j in free))
        first = len(equations.parameters)
        extra = sympy.symbols(f"p{first}:{first + len(columns) + len(observed) + 1}")
        logs = dict(zip(columns, extra, strict=False))
        data = dict(zip(observed, extra[len(columns) :], strict=False))
        by_flow = {count.flow: count for count in counts}
        owner = {j: i for i, j in balanced.items()}

        def trials(count: Count) -> Any:
            return equations.states[count.source or 0] - sum(value(j) for j in count.after)

        def value(j: int) -> Any:
            if j in certain:
                count = by_flow[j]
                return certain[j] * trials(count) if count.law == "binomial" else count.argument
            if j not in owner:
                own = sympy.exp(logs[len(equations.states) + j])
                return where(-data[j], own, data[j]) if j in data else own
            i = owner[j]
            signs = {k: (to == i) - (of == i) for k, (of, to) in enumerate(equations.moves)}
            others = sum(sign * value(k) for k, sign in signs.items() if sign and k != j)
            return signs[j] * (sympy.exp(logs[i]) - equations.states[i] - others)

        values = [value(j) for j in range(len(counts))]
        terms = []
        for count in (count for count in counts if count.flow not in certain):
            j, tilt = count.flow, extra[-1]
            density, variance = _density(count, values[j], trials(count))
            volume = (1 - tilt) * logs[owner.get(j, len(equations.states) + j)]
            volume += tilt * sympy.log(maximum(variance, 0) + 0.25) / 2
            terms += [density, where(-data[j], volume, 0) if j in data else volume]
        relaxed = Equations(
            equations.states,
            (*equations.parameters, *extra),
            tuple(total / STEP for total in (*values, sympy.Add(*terms))),
            (*equations.moves, (None, None)),
            (),
        )
        return cls(Kernel.of(relaxed, EULER), columns, tuple(observed), tuple(certain))


def _certainty(count: Count, constants: Mapping[Any, Any]) -> int | None:
    """0 if nobody ever moves, 1 if the count is otherwise not random, and None if it is."""
    argument = count.argument.xreplace({**constants, STEP: 1})
    if argument.is_zero:
        return 0
    surely = count.law == "binomial" and (argument - 1).is_zero
    return 1 if surely or count.law == "none" else None


def _balanced(system: FlowNetwork, hidden: list[int]) -> dict[int, int]:
    """For each compartment with a coordinate, the flow that its balance fixes.

    The flows form a forest that is rooted in the other compartments, so they can be solved in turn.
    """
    moves = system.equations.moves
    sources, targets = ({move[side] for move in moves} for side in (0, 1))
    waiting = {system.compartments.index(name) for name in system.infected}
    waiting = waiting or {i for i in sources & targets if i is not None}
    chosen: dict[int, int] = {}
    while True:
        reached = {
            inner: j
            for j in reversed(hidden)
            for inner, outer in (moves[j], moves[j][::-1])
            if inner in waiting and outer not in waiting
        }
        if not reached:
            return chosen
        chosen |= {i: reached[i] for i in sorted(waiting & reached.keys())}
        waiting -= reached.keys()


def _log_factorial(x: sympy.Expr) -> Any:
    """Stirling's series, shifted so that it holds to 1e-4 down to zero."""
    y = x + 3
    series = (y + 0.5) * sympy.log(y) - y + 1 / (12 * y) + math.log(2 * math.pi) / 2
    return series - sympy.log((x + 1) * (x + 2) * y)


def _share(count: Any, rate: sympy.Expr) -> Any:
    """log(rate^count / count!). Below zero it falls away smoothly, so an optimiser can return."""
    inside = maximum(count, 0)
    outside = maximum(-count, 0)
    return inside * sympy.log(maximum(rate, _FLOOR)) - _log_factorial(inside) - 2 * outside**2


def _density(count: Count, value: Any, trials: Any) -> tuple[Any, Any]:
    """The log-probability of `value`, and the count's variance."""
    a = count.argument
    if count.law == "poisson":
        return _share(value, a) - maximum(a, 0), a
    whole = _log_factorial(maximum(trials, 0))
    return whole + _share(value, a) + _share(trials - value, 1 - a), trials * a * (1 - a)
