"""The rates per case at a state, in continuous time or in the steps of a chain."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.next_generation.attribution import (
    NEGLIGIBLE,
    TRACE,
    Lookup,
    Split,
    Value,
    split_rates,
)
from epibayes.dynamics.next_generation.matrices import Matrices, Table, add
from epibayes.dynamics.next_generation.mixing import Mixed, local
from epibayes.dynamics.stochastic.noise import kinds_of

_SLACK = 1e-3  # a negative rate of this relative size comes from a finite difference at a bound


def realised(
    system: FlowNetwork, rates: Mapping[str, Value], size: Lookup, step: float, backend: Backend
) -> dict[str, Value]:
    """The share of its rate that a flow moves in a step of a chain, where that is not all.

    `rates` must hold every exit of each compartment that it holds one of. The laws are those of
    `stochastic.noise`.
    """
    xp, kinds = backend.xp, dict(zip(system.flows, kinds_of(system), strict=True))
    exits: dict[str, list[str]] = {}
    for name in rates:
        if source := system.flows[name].source:
            exits.setdefault(source, []).append(name)
    shares: dict[str, Value] = {}
    for source, names in exits.items():
        asked = {k: rates[k] * step / xp.maximum(size(source), TRACE**2) for k in names}
        competing = [k for k in names if kinds[k] == "hazard"]
        total = xp.maximum(sum((asked[k] for k in competing), backend.constant(0)), NEGLIGIBLE)
        shares |= dict.fromkeys(competing, -xp.expm1(-total) / total)
        left = xp.exp(-total)
        for name in (k for k in names if kinds[k] == "poisson"):
            shares[name] = xp.minimum(left / xp.maximum(asked[name], NEGLIGIBLE), 1)
            left = xp.maximum(left - asked[name], 0)
    return shares


def _exit(rate: Split, source: str, size: Value) -> dict[str | Mixed, Value]:
    """An exit is its source's doing, unless it is a net flow that others run against."""
    hazard, others = rate.value / size, {k: x for k, x in rate.parts.items() if k != source}
    if rate.base is not None or not others:
        return {source: hazard}
    if any(isinstance(key, Mixed) for key in others):
        return dict(rate.parts)
    xp, net = rate.backend.xp, functools.reduce(operator.or_, (x < 0 for x in others.values()))
    own = xp.where(net, rate.parts.get(source, 0), hazard)
    return {source: own, **{name: xp.where(net, x, 0) for name, x in others.items()}}


@dataclass(frozen=True)
class PerCase:
    """Makes F and V for a system with these `infected` compartments and `new` infections."""

    system: FlowNetwork
    infected: Sequence[str]
    new: Collection[str]
    strata: int = 1
    draws: int = 1

    def __call__(
        self, values: Lookup, cases: Mapping[str, Value], step: float | None, backend: Backend
    ) -> Matrices:
        """The matrices where the infected compartments hold `cases`, or else a trace.

        In NumPy, an empty compartment is given two different traces. The rates per case agree
        only if the flows can be linearised there, and otherwise that is recorded as a fault.
        """
        weights = np.geomspace(1, 1e3, len(self.infected))

        def holding(traces: np.ndarray) -> dict[str, Value]:
            least = dict(zip(self.infected, map(backend.constant, traces), strict=True))
            return least | {k: backend.xp.maximum(x, least[k]) for k, x in cases.items()}

        by_flow = self._by_flow(values, holding(TRACE * weights), step, backend)
        matrices = self._assembled(by_flow, backend)
        if backend is not NUMPY:
            return matrices
        totals = {name: local(rates, within=False) for name, rates in by_flow.items()}
        if not cases or any((x < TRACE * weights[-1]).any() for x in cases.values()):
            again = self._by_flow(values, holding(1e-6 * TRACE * weights[::-1]), step, backend)
            for name, rates in totals.items():
                for column, other in local(again[name], within=False).items():
                    differs = abs(rates[column] - other) > 1e-6 * abs(other) + NEGLIGIBLE
                    matrices.fault(self._not_linear(name), differs)
        for name, rates in totals.items():
            target = self.system.flows[name].target
            # A net flow, such as diffusion, may be negative in its own target: that is an exit.
            causes = [k for k in rates if name in self.new or k != target]
            for column in causes if target in matrices.losses else ():
                matrices.fault(
                    f"The flow '{name}' is negative when few are infected. Check its parameters.",
                    rates[column] < -_SLACK * abs(matrices.losses[column][column]) - NEGLIGIBLE,
                )
        return matrices

    def _not_linear(self, name: str) -> str:
        source = self.system.flows[name].source
        if source in self.infected:
            return (
                f"The flow '{name}' is not proportional to {source} when few are infected, so a "
                f"case has no fixed length of stay. Write it as a multiple of {source}; for a cap, "
                "use min()."
            )
        return (
            f"The flow '{name}' is not proportional to the number infected when they are few, as "
            "with a power below 1 or a jump at 0. R_effective exists while there are cases."
        )

    def _by_flow(
        self, values: Lookup, cases: Mapping[str, Value], step: float | None, backend: Backend
    ) -> Table:
        """Each flow's rate per case, by the compartment that causes it."""
        flows, xp = self.system.flows, backend.xp
        own = [k for k, flow in flows.items() if flow.source in cases or flow.target in cases]
        sources = {flows[name].source for name in own} - {None} if step else set()
        wanted = {*own, *(k for k, flow in flows.items() if flow.source in sources)}
        chosen = {name: (None, x) for name, x in cases.items()}
        rates = split_rates(self.system, (k for k in flows if k in wanted), values, chosen, backend)

        def size(name: str) -> Value:
            return cases[name] if name in cases else values(name)

        totals = {name: rate.value for name, rate in rates.items()}
        shares = realised(self.system, totals, size, step, backend) if step else {}
        table: Table = {}
        for name in own:
            source, parts = flows[name].source, dict(rates[name].parts)
            if source and source in cases and name not in self.new:
                parts = _exit(rates[name], source, cases[source])
            elif rates[name].base is not None:  # imported infections are caused by no case
                imports = rates[name].base > 0
                parts = {k: xp.where(imports, xp.maximum(x, 0), x) for k, x in parts.items()}
            if name in shares:
                parts = {k: x * shares[name] for k, x in parts.items()}
            if source and source not in cases and backend is NUMPY and not size(source).all():
                parts = {k: np.where(size(source) == 0, 0, x) for k, x in parts.items()}
            table[name] = parts
        return table

    def _assembled(self, by_flow: Table, backend: Backend) -> Matrices:
        gains: Table = {}
        losses: Table = {name: {name: backend.constant(0)} for name in self.infected}
        new = set(self.new)
        for name, rates in by_flow.items():
            source, target = self.system.flows[name].source, self.system.flows[name].target
            for column, rate in rates.items():
                if source in losses:
                    add(losses[source], column, rate)
                if name in new:
                    add(gains.setdefault(str(target), {}), column, rate)
                elif target in losses:
                    add(losses[target], column, -rate)
        return Matrices(gains, losses, self.strata, self.draws)
