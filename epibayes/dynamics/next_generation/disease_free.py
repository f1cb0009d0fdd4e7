"""The state before the epidemic: who is susceptible, once everyone's infection is undone."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.next_generation.attribution import Value, split_rates
from epibayes.dynamics.next_generation.roles import links, reach

_SIZES = np.array([1.0, 1e-3, 1e3, 1e9])  # at which a flow must be zero to count as switched off


@dataclass(frozen=True, eq=False)
class Activity:
    """Which flows run, under some values of the parameters.

    Attributes
    ----------
    running, at_first, unaided
        The flows that are not switched off: at any of the times, at the first, and at any time
        with nobody infected.
    risk
        The force of infection on each susceptible compartment, at a common state.
    """

    system: FlowNetwork
    infected: Sequence[str]
    running: Sequence[str]
    at_first: Sequence[str]
    unaided: Sequence[str]
    risk: Mapping[str, float]

    @classmethod
    def of(
        cls,
        system: FlowNetwork,
        infected: Sequence[str],
        new: Sequence[str],
        parameters: Mapping[str, np.ndarray],
    ) -> Activity:
        """From one draw of the parameters, each of the shape (time, 1)."""
        state = {
            k: _SIZES[None] * (1 + 1e-3 * np.sin(i)) for i, k in enumerate(system.compartments)
        }

        def rates(state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            lookup = {**parameters, **state}.__getitem__
            found = split_rates(system, system.flows, lookup, {}, NUMPY)
            return {name: np.where(abs(r.value) > 0, r.value, 0) for name, r in found.items()}

        full, empty = rates(state), rates(state | dict.fromkeys(infected, NUMPY.constant(0)))
        risk: dict[str, float] = {}
        ill = set(infected)
        for name in (name for name in new if full[name].any()):
            if (source := system.flows[name].source) and source not in ill:
                risk[source] = risk.get(source, 0) + abs(full[name][:, 0]).mean()
        return cls(
            system,
            infected,
            [name for name, rate in full.items() if rate.any()],
            [name for name, rate in full.items() if rate[0].any()],
            [name for name, rate in empty.items() if rate.any()],
            risk,
        )

    @functools.cached_property
    def populations(self) -> list[list[str]]:
        """The sets of compartments that running flows join."""
        joined = links(self.system, self.running, backward=True)
        members: dict[str, list[str]] = {}
        found: list[list[str]] = []
        for name in self.system.compartments:
            if name not in members:
                found.append([])
                members |= dict.fromkeys(reach([name], joined), found[-1])
            members[name].append(name)
        return found

    @functools.cached_property
    def _caught(self) -> set[str]:
        """Where flows that need infection lead: the infected, and their traced contacts."""
        ill, flows = set(self.infected), self.system.flows
        needy = (flows[name] for name in set(self.running) - set(self.unaided))
        return ill | {flow.target for flow in needy if flow.target and flow.source not in ill}

    @functools.cached_property
    def naive(self) -> list[str]:
        """The susceptible compartments, but for those of people who have been infected before."""
        system, ill = self.system, set(self.infected)
        onward, before = links(system, self.running), links(system, self.running, False, True)
        free = set(self.at_first) & set(self.unaided)
        healthy, healthy_before = links(system, free), links(system, free, False, True)

        def has_recovered(name: str) -> bool:
            """Whether its people come from another susceptible compartment, only by infection."""
            later, wanes_to = reach([name], onward), reach([name], healthy, ill)
            recurs = name in reach((k for k in onward[name] if k in ill), onward)
            earlier = reach([name], before) - reach([name], healthy_before, ill)
            # Who returns to the same compartment after infection is no more at risk than at first.
            return any(
                (other in wanes_to or other not in later)
                and (not recurs or self.risk[other] > 0.99 * self.risk[name])
                for other in earlier.intersection(self.risk)
            )

        born = (system.flows[k].target or "" for k in self.unaided if not system.flows[k].source)
        kept = reach([*born, *self.risk.keys() - reach(ill, onward)], healthy, ill)
        for name in self.risk:
            if name not in kept and not has_recovered(name):
                kept |= reach([name], healthy, ill)
        return [name for name in self.risk if name in kept]

    @property
    def is_ambiguous(self) -> bool:
        """Whether the sizes of the rates, and not just the flows, decide who is `naive`."""
        after = reach(self.infected, links(self.system, self.running))
        susceptible = (self.risk.keys() & set(group) for group in self.populations)
        return any(len(names) > 1 and names & after for names in susceptible)

    @functools.cached_property
    def origins(self) -> dict[str, list[str]]:
        """For each compartment that only an epidemic fills, where its people came from."""
        system, ill = self.system, set(self.infected)
        used = {*self.running, *(k for k, flow in system.flows.items() if flow.source in ill)}
        onward, before = links(system, used), links(system, used, False, True)
        naive = set(self.naive)
        filled = reach(self._caught, onward, naive)
        found = {}
        for name in (name for name in system.compartments if name in filled):
            level, seen = {name}, {name}
            while level and not level & naive:
                level = {other for each in level for other in before[each]} - seen
                seen |= level
            if level or name in ill:
                found[name] = sorted(level & naive)
        return found

    def undone(self, initial: Mapping[str, Value], backend: Backend) -> dict[str, Value]:
        """The state with everyone whom infection moved put back, in proportion to those left."""
        state = dict(initial) | dict.fromkeys(self.origins, backend.constant(0))
        for name, homes in self.origins.items():
            sizes = [initial[home] + 1e-100 for home in homes]
            for home, size in zip(homes, sizes, strict=True):
                share = size / sum(sizes) if len(homes) > 1 else 1
                state[home] = state[home] + initial[name] * share
        return state

    def fixed(self, given: Collection[str]) -> set[str]:
        """The compartments that naming some settles: a susceptible one settles its population."""
        named = set(given)
        whole = (group for group in self.populations if named.intersection(group, self.risk))
        return named.union(*whole)

    def demography(self, given: Collection[str] = ()) -> list[str]:
        """The flows that go on with nobody infected: births, ageing, travel, vaccination."""
        flows, ill = self.system.flows, set(self.infected)
        free = [k for k in self.unaided if not {flows[k].source, flows[k].target} & ill]
        born = (str(flows[name].target) for name in free if not flows[name].source)
        lasting = (name for name in self.system.compartments if name not in self.origins)
        occupied = reach([*lasting, *born, *given], links(self.system, free)) | {None}
        return [name for name in free if flows[name].source in occupied]

    def moving(self, flows: Sequence[str]) -> list[str]:
        """The compartments that these flows must balance. A tally, such as of deaths, need not."""
        ends = [(self.system.flows[name].source, self.system.flows[name].target) for name in flows]
        found = {source for source, _ in ends} | {t for _, t in ends if t in self.risk}
        return [name for name in self.system.compartments if name in found]
