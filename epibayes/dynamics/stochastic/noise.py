"""How each flow's rate becomes a count in one step of a chain, and that count's expectation.

All flows of a step use the state at its start. For a flow with the total rate r out of a
compartment of size x, in a step of width h:

hazard
    Each person leaves with probability 1 - exp(-H h), where H sums r / x over the compartment's
    hazard flows, and takes one of them in proportion to its rate. The default for an exit.
poisson
    Poisson with mean r h, but no more than the compartment has left. The default for an inflow.
probability
    Binomial(x, r h / x), independent of the other exits. Should they together take more than the
    compartment holds, it is set to zero.
none
    Exactly r h, for a quantity that is not a count.
gamma(sigma)
    The default, after r is multiplied by a gamma variate with mean 1 and variance sigma^2 / h.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import sympy
from sympy.codegen.cfunctions import expm1

from epibayes.dynamics.expressions.symbolic import maximum, minimum
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.solvers.codegen import STEP, Equations

_ORDER = ("hazard", "poisson", "probability", "none")  # in which a compartment's exits are drawn
_SMALL = sympy.Float(1e-100)  # its square is still a float, so derivatives stay finite


def kinds_of(system: FlowNetwork) -> list[str]:
    """How every flow is counted, defaults included. Gamma noise leaves that as it is."""
    return [
        kind
        if (kind := system.noise.get(name)) in _ORDER
        else "hazard"
        if flow.source
        else "poisson"
        for name, flow in system.flows.items()
    ]


@dataclass(frozen=True)
class Count:
    """One flow's count in a step, given the state and the counts drawn before it."""

    flow: int
    law: str  # "binomial", "poisson" or "none"
    argument: Any  # the probability, the mean or the value
    mean: Any  # given the state alone, before any limit
    source: int | None  # the compartment that supplies the trials, or the limit
    after: tuple[int, ...]  # the flows that have already taken from that supply


def counts_of(system: FlowNetwork, first: Collection[int] = (), noisy: bool = False) -> list[Count]:
    """Every flow's count, in the order of drawing. Flows in `first` lead their compartment's.

    If `noisy`, the rate of a flow j that has gamma noise is multiplied by the symbol gj.
    """
    equations, kinds = system.equations, kinds_of(system)
    rates = list(equations.rates)
    for j in system.intensities if noisy else ():
        rates[j] *= sympy.Symbol(f"g{j}")
    exits: dict[int | None, list[int]] = {}
    for j in sorted(range(len(kinds)), key=lambda j: (_ORDER.index(kinds[j]), j not in first)):
        exits.setdefault(equations.moves[j][0], []).append(j)
    counts = []
    for source, flows in exits.items():
        size = None if source is None else equations.states[source]
        hazards = {j: _per_head(rates[j], size) for j in flows if kinds[j] == "hazard"}
        chances = _competing(hazards)
        taken: tuple[int, ...] = ()
        for j in flows:
            mean = rates[j] * STEP
            if kinds[j] == "hazard":
                given = chances[j] / maximum(1 - sum(chances[k] for k in taken), _SMALL)
                chance = minimum(given, 1) if taken else chances[j]
                counts.append(Count(j, "binomial", chance, size * chances[j], source, taken))
            elif kinds[j] == "probability":
                counts.append(Count(j, "binomial", _per_head(mean, size), mean, source, ()))
            else:
                limit = source if kinds[j] == "poisson" else None
                counts.append(Count(j, kinds[j], mean, mean, limit, taken))
            taken += (j,) if kinds[j] in ("hazard", "poisson") else ()
    return counts


def _per_head(rate: sympy.Expr, size: sympy.Expr) -> sympy.Expr:
    for form in (rate, sympy.factor_terms(rate)):
        factors = (factor.as_base_exp() for factor in sympy.Mul.make_args(form))
        if any(base == size and exponent.is_positive for base, exponent in factors):
            return form / size
    return rate / maximum(size, _SMALL)


def _competing(hazards: Mapping[int, Any]) -> dict[int, Any]:
    """The probability of leaving by each exit within a step."""
    if len(hazards) == 1:
        return {j: -expm1(-hazard * STEP) for j, hazard in hazards.items()}
    total = sum(hazards.values()) + _SMALL
    return {j: -expm1(-total * STEP) * hazard / total for j, hazard in hazards.items()}


def expected(system: FlowNetwork) -> Equations:
    """Equations whose Euler step moves each flow's expected count."""
    equations = system.equations
    means: dict[int, Any] = {}
    for count in counts_of(system):
        means[count.flow] = count.mean
        if count.law == "poisson" and count.source is not None:
            left = equations.states[count.source] - sum(means[k] for k in count.after)
            means[count.flow] = minimum(count.mean, left)
    return dataclasses.replace(equations, rates=tuple(means[j] / STEP for j in sorted(means)))
