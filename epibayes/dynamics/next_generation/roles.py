"""Which flows are infections and which compartments carry them, read from the declaration."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.next_generation.attribution import NEGLIGIBLE, TRACE, Split, split_rates

Links = Mapping[str, Collection[str]]


def links(
    system: FlowNetwork, flows: Iterable[str], forward: bool = True, backward: bool = False
) -> dict[str, list[str]]:
    """The compartments that are one of these flows away from each."""
    found: dict[str, list[str]] = {name: [] for name in system.compartments}
    for flow in (system.flows[name] for name in flows):
        if flow.source and flow.target:
            found[flow.source] += [flow.target] * forward
            found[flow.target] += [flow.source] * backward
    return found


def reach(starts: Iterable[str], onward: Links, barred: Collection[str] = ()) -> set[str]:
    """These compartments and all that can be reached from them, without entering the barred."""
    found = [name for name in starts if name not in barred]
    seen = set(found)
    for name in found:
        for other in onward[name]:
            if other not in seen and other not in barred:
                seen.add(other)
                found.append(other)
    return seen


def infection_flows(system: FlowNetwork, infected: Collection[str] | None = None) -> list[str]:
    """The flows that create infections.

    Parameters
    ----------
    system
        Its own `new_infections` are taken, if it lists any.
    infected
        By default the system's.

    Returns
    -------
    list of str
        The flows from an uninfected compartment into an infected one, and the births of infected
        offspring. Shedding into a reservoir counts only if there is nothing else.
    """
    if system.new_infections:
        return list(system.new_infections)
    flows, ill = system.flows, set(system.infected if infected is None else infected)
    entering = [k for k, flow in flows.items() if flow.target in ill and flow.source not in ill]
    if system.strata:  # whose flat rates are slow to write out
        base = system.strata.base
        inner = [k for k in base.compartments if ill.issuperset(system.summed(k) or [k])]
        new = {flat for k in infection_flows(base, inner) for flat in system.summed(k) or ()}
        return [name for name in entering if name in new]
    sources = [source for k in entering if (source := flows[k].source)]
    joined = links(system, flows, backward=True)

    def is_birth(name: str) -> bool:
        """Offspring belong to their parents' population, as migrants from another do not."""
        rate, kin = flows[name].rate, reach([str(flows[name].target)], joined)
        if "mix" in rate.calls:
            return False
        parents = ill.intersection(system.inputs(rate))
        return bool(parents) and parents <= kin and not kin.isdisjoint(sources)

    return [k for k in entering if flows[k].source or is_birth(k)] or entering


def hosts(system: FlowNetwork) -> list[str]:
    """The infected compartments that infections pass through. That leaves out a reservoir."""
    entries = (str(system.flows[name].target) for name in infection_flows(system))
    uninfected = set(system.compartments) - set(system.infected)
    reached = reach(entries, links(system, system.flows), uninfected)
    return [name for name in system.infected if name in reached] or list(system.infected)


def carriers(system: FlowNetwork) -> list[str]:
    """Compartments not listed as infected that cases enter, and that lead to further cases.

    Examples are an exposed class, a recovered class that relapses, and the infectious dead. The
    linearised epidemic passes through them, so the next-generation matrix must too.
    """
    if system.strata:
        return [flat for k in carriers(system.strata.base) for flat in system.summed(k) or ()]
    flows, ill = system.flows, set(system.infected)
    onward = links(system, flows)
    generic = {k: NUMPY.constant(0.2 + 0.01 * np.sin(i)) for i, k in enumerate(system.parameters)}
    generic |= dict.fromkeys(system.compartments, NUMPY.constant(1))

    def rates(names: Iterable[str], traces: Iterable[str]) -> dict[str, Split]:
        chosen = dict.fromkeys(traces, (None, NUMPY.constant(TRACE)))
        with np.errstate(all="ignore"):
            return split_rates(system, names, generic.__getitem__, chosen, NUMPY)

    def causes(rate: Split) -> set[str]:
        return {name for name, part in rate.parts.items() if abs(part).max() > NEGLIGIBLE}

    while True:
        outside = (k for k, flow in flows.items() if flow.source not in ill and flow.target)
        contacts = [
            flows[name]
            for name, rate in rates(outside, ill).items()
            if causes(rate) and (flows[name].target in ill or not rate.at_zero.any())
        ]
        exposed = {flow.source for flow in contacts if flow.source}
        after = reach((str(flow.target) for flow in contacts), onward, exposed) - ill
        entering = (k for k, flow in flows.items() if flow.target in ill and flow.source not in ill)
        caused = (causes(r) for r in rates(entering, ill | after).values() if not r.at_zero.any())
        found = after.intersection(set().union(*caused))
        if not found:
            return [k for k in system.compartments if k in ill and k not in system.infected]
        ill |= found
