"""Erlang stages, by rewriting a declaration into a longer one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy

from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.stochastic.noise import kinds_of
from epibayes.dynamics.strata_arguments import check_new
from epibayes.errors import EpibayesError

MAX_STAGES = 100


def staged(
    system: FlowNetwork, compartment: str, count: Any, competing: Sequence[str]
) -> dict[str, Any]:
    """The declaration of `system` with one compartment in stages. See `System.erlang`."""
    if isinstance(count, bool) or count not in range(1, MAX_STAGES + 1):
        raise EpibayesError(f"{compartment} can have 1 to {MAX_STAGES} stages, not {count!r}.")
    declaration = system.written_out()
    if count == 1:
        return system.to_dict()
    count = int(count)
    stages = [f"{compartment}_{i + 1}" for i in range(count)]
    exits = {name: flow for name, flow in system.flows.items() if flow.source == compartment}
    ending = [name for name in exits if name not in competing]
    if not ending:
        raise EpibayesError(f"No flow ends the stay in {compartment}, so it cannot have stages.")
    for name, flow in exits.items():
        if "pulse" in flow.rate.calls and name not in competing:
            raise EpibayesError(
                f"'{name}' is a pulse, so it sets no length of stay. List it under `competing`."
            )
        size = sympy.Symbol(compartment)
        if sympy.cancel(symbolic.to_sympy(flow.rate, sympy.Symbol) / size).has(size):
            raise EpibayesError(
                f"The rate of '{name}' is not written as a multiple of {compartment}, so it sets "
                f"no length of stay. Write it like gamma * {compartment}."
            )

    def rate(names: Sequence[str], stage: str) -> str:
        return " + ".join(exits[name].rate.substitute({compartment: stage}).text for name in names)

    kinds = dict(zip(system.flows, kinds_of(system), strict=True)) | system.noise
    flows, split = {}, {compartment: stages}
    noise: dict[str, str] = {}
    for name, flow in system.flows.items():
        target = stages[0] if flow.target == compartment else flow.target or ""
        if name == ending[0]:
            for i in range(count - 1):
                onward = f"{stages[i]}_to_{i + 2}"
                flows[onward] = f"{stages[i]} -> {stages[i + 1]}: "
                flows[onward] += f"{count} * ({rate(ending, stages[i])})"
                noise |= {onward: kinds[name]} if name in system.noise else {}
        if name in ending:
            flows[name] = f"{stages[-1]} -> {target}: {count} * ({rate([name], stages[-1])})"
        elif name in exits:
            split[name] = [f"{name}_{i + 1}" for i in range(count)]
            for part, stage in zip(split[name], stages, strict=True):
                flows[part] = f"{stage} -> {target}: {rate([name], stage)}"
        else:
            flows[name] = f"{flow.source or ''} -> {target}: {flow.rate}"
    onwards = [f"{stages[i]}_to_{i + 2}" for i in range(count - 1)]
    check_new(system, [*onwards, *(part for parts in split.values() for part in parts)])
    for key in ("infected", "new_infections", "signed"):
        declaration[key] = [part for name in declaration[key] for part in split.get(name, [name])]
    noise |= {part: kinds[name] for name in system.noise for part in split.get(name, [name])}
    declaration["where"] |= {name: " + ".join(parts) for name, parts in split.items()}
    declaration["parts"][compartment] = stages[0]
    return declaration | {"flows": flows, "noise": noise}
