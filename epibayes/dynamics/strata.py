"""Strata and Erlang stages, by rewriting a declaration into a larger, ordinary one.

The larger system keeps each old name as a sum under `where`, and records under `parts` the new
names that a value given for an old name is shared out to.
"""

from __future__ import annotations

import ast
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy

from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.parsing import NAME, Expression, from_tree, parse, with_children
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.schedules import Schedule
from epibayes.dynamics.stochastic.noise import kinds_of
from epibayes.errors import EpibayesError, nearest

MAX_STRATA = 100
MAX_STAGES = 100


def stratified(
    system: FlowNetwork,
    strata: Sequence[Any],
    vary: Iterable[str],
    mixing: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The declaration of `system` repeated over `strata`. See `System.stratify`."""
    labels = _labels(strata)
    own = {*system.compartments, *system.flows, *vary}
    matrices = _matrices(system, labels, mixing)
    for name in own & matrices.keys():
        raise EpibayesError(f"'{name}' is a mixing matrix, so it varies already. Do not list it.")
    sums = {*system.compartments, *system.flows}
    for name in system.terms_in_order():
        term = system.where[name]
        if (own | matrices.keys()) & set(term.names):
            own.add(name)
        if _is_sum(term) and sums.issuperset(term.names):
            sums.add(name)

    def each(name: str) -> list[str]:
        return [f"{name}_{label}" for label in labels]

    def local(node: Any, i: int) -> Any:
        match node:
            case ast.Name(id=name) if name in own:
                return ast.Name(each(name)[i])
            case ast.Name(id=name) if name in matrices:
                raise EpibayesError(
                    f"'{name}' is a mixing matrix, so it can only stand first in mix(). Use "
                    "another name for the other parameter."
                )
            case ast.Call(func=ast.Name(id="mix"), args=[ast.Name(id=name), x]) if name in matrices:
                terms = [
                    f"({entry}) * ({ast.unparse(local(x, j))})"
                    for j, entry in enumerate(matrices[name][i])
                    if entry != "0"
                ]
                return parse(" + ".join(terms) or "0").tree
        return with_children(node, lambda child: local(child, i))

    def texts(expression: Expression) -> list[str]:
        return [str(from_tree(local(expression.tree, i))) for i in range(len(labels))]

    flows: dict[str, str] = {}
    where: dict[str, str] = {}
    for name, flow in system.flows.items():
        for label, rate in zip(labels, texts(flow.rate), strict=True):
            ends = (f"{side}_{label}" if side else "" for side in (flow.source, flow.target))
            flows[f"{name}_{label}"] = f"{' -> '.join(ends)}: {rate}"
    for name, term in system.where.items():
        where |= (
            dict(zip(each(name), texts(term), strict=True)) if name in own else {name: term.text}
        )
    everything = [*system.compartments, *system.flows, *system.where]
    where |= {name: " + ".join(each(name)) for name in everything if name in sums}
    parts: dict[str, Any] = {
        name: dict(zip(labels, each(name), strict=True)) for name in (*system.compartments, *vary)
    }
    free = [name for name in matrices if (mixing or {}).get(name) is None]
    for name in free:
        parts[name] = dict(zip(labels, each(name), strict=True))
        parts |= {row: dict(zip(labels, each(row), strict=True)) for row in each(name)}
    entries = [entry for name in free for row in matrices[name] for entry in row]
    _check_new(system, [*(new for name in own for new in each(name)), *entries])
    return {
        "flows": flows,
        "where": where,
        **{
            key: [new for name in getattr(system, key) for new in each(name)]
            for key in ("infected", "new_infections", "signed")
        },
        "noise": {new: kind for name, kind in system.noise.items() for new in each(name)},
        "parts": system.parts | parts,
    }


def _is_sum(term: Expression) -> bool:
    return all(NAME.fullmatch(part.strip()) for part in term.text.split("+"))


def _labels(strata: Any) -> list[str]:
    listed = isinstance(strata, Iterable) and not isinstance(strata, str)
    labels = [str(label) for label in strata] if listed else []
    if not 1 < len(set(labels)) == len(labels) <= MAX_STRATA:
        raise EpibayesError(
            f'Strata are a list of 2 to {MAX_STRATA} different labels, such as ["young", "old"].'
        )
    for label in labels:
        if not label or not NAME.fullmatch(f"_{label}"):
            raise EpibayesError(
                f"'{label}' cannot label a stratum, as it becomes part of names such as S_young. "
                "Use letters, digits and _."
            )
    return labels


def _matrices(
    system: FlowNetwork, labels: list[str], mixing: Mapping[str, Any] | None
) -> dict[str, list[list[str]]]:
    """The text of each entry of each matrix that this stratification spreads."""
    expressions = [*(flow.rate for flow in system.flows.values()), *system.where.values()]
    used: dict[str, Any] = {}
    for node in (node for expression in expressions for node in ast.walk(expression.tree)):
        match node:
            case ast.Call(func=ast.Name(id="mix"), args=[first, _]):
                if getattr(first, "id", None) not in system.parameters:
                    raise EpibayesError(
                        f"{ast.unparse(node)} must start with the name of a matrix, as in "
                        "mix(contacts, I / N)."
                    )
                used[ast.unparse(first)] = None
    if not isinstance(mixing, Mapping | None):
        raise EpibayesError('mixing takes matrices by name, such as {"C": [[1, 2], [2, 1]]}.')
    matrices = {}
    for name, rows in (used if mixing is None else mixing).items():
        if name not in used:
            raise EpibayesError(f"No rate has mix({name}, ...). {nearest(name, used)}")
        if rows is None:
            rows = [[f"{name}_{row}_{column}" for column in labels] for row in labels]
        rows = _items(name, rows, labels)
        matrices[name] = [[_entry(entry) for entry in _items(name, r, labels)] for r in rows]
    return matrices


def _entry(value: Any) -> str:
    if isinstance(value, numbers.Real):
        value = repr(float(value)).removesuffix(".0")
    if not isinstance(value, str):
        raise EpibayesError(
            "A matrix under `mixing` holds numbers or expressions written as text. For any other, "
            "leave it out there and pass it with the parameters."
        )
    return parse(value).text


def _check_new(system: FlowNetwork, names: Iterable[str]) -> None:
    taken = {*system.compartments, *system.flows, *system.where, *system.parameters}
    for name in names:
        if name in taken:
            raise EpibayesError(f"'{name}' would name two things. Rename the one that you gave.")
        taken.add(name)


def staged(
    system: FlowNetwork, compartment: str, count: Any, competing: Sequence[str]
) -> dict[str, Any]:
    """The declaration of `system` with one compartment in stages. See `System.erlang`."""
    if isinstance(count, bool) or count not in range(1, MAX_STAGES + 1):
        raise EpibayesError(f"{compartment} can have 1 to {MAX_STAGES} stages, not {count!r}.")
    declaration = system.to_dict()
    if count == 1:
        return declaration
    count = int(count)
    stages = [f"{compartment}_{i + 1}" for i in range(count)]
    exits = {name: flow for name, flow in system.flows.items() if flow.source == compartment}
    ending = [name for name in exits if name not in competing]
    if not ending:
        raise EpibayesError(f"No flow ends the stay in {compartment}, so it cannot have stages.")
    for name, flow in exits.items():
        size = sympy.Symbol(compartment)
        if sympy.cancel(symbolic.to_sympy(flow.rate, sympy.Symbol) / size).has(size):
            raise EpibayesError(
                f"The rate of '{name}' is not written as a multiple of {compartment}, so it sets "
                f"no length of stay. Write it like gamma * {compartment}."
            )

    def rate(names: Sequence[str], stage: str) -> str:
        return " + ".join(exits[name].rate.substitute({compartment: stage}).text for name in names)

    kinds = dict(zip(system.flows, kinds_of(system), strict=True))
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
    _check_new(system, [*onwards, *(part for parts in split.values() for part in parts)])
    for key in ("infected", "new_infections", "signed"):
        declaration[key] = [part for name in declaration[key] for part in split.get(name, [name])]
    noise |= {part: kinds[name] for name in system.noise for part in split.get(name, [name])}
    declaration["where"] |= {name: " + ".join(parts) for name, parts in split.items()}
    declaration["parts"][compartment] = stages[0]
    return declaration | {"flows": flows, "noise": noise}


def spread(system: FlowNetwork, values: Mapping[str, Any]) -> dict[str, Any]:
    """See `System.spread`."""
    result = {name: value for name, value in values.items() if name not in system.parts}

    def share(name: str, value: Any, given: str) -> None:
        parts = system.parts.get(name)
        if parts is None:
            if name in result:
                raise EpibayesError(f"{name} is given twice, once within {given}. Remove one.")
            result[name] = value
        elif isinstance(parts, str):
            share(parts, value, given)
        elif isinstance(value, str):
            for i, part in enumerate(parts.values()):
                share(part, f"({value})[{i}]", given)
        elif _is_single(value):
            if name in system.where and not (isinstance(value, numbers.Real) and value == 0):
                raise EpibayesError(
                    f"One number for {name} does not say how it is divided. Give one for each of "
                    f"{', '.join(parts)}."
                )
            for part in parts.values():
                share(part, value, given)
        else:
            for part, item in zip(parts.values(), _items(name, value, list(parts)), strict=True):
                if isinstance(item, str) and isinstance(system.parts.get(part), Mapping):
                    result[part], item = item, part
                share(part, item, given)

    for name in (name for name in values if name in system.parts):
        value = values[name]
        if isinstance(value, str) and name not in system.where:
            result[name], value = value, name  # it may be a prior, so it must stand once
        share(name, value, name)
    return result


def _is_single(value: Any) -> bool:
    return isinstance(value, Schedule | numbers.Real) or getattr(value, "ndim", None) == 0


def _items(name: str, value: Any, labels: list[str]) -> list[Any]:
    """One item for each label, from a mapping, a labelled table, a sequence or a tensor."""
    if hasattr(value, "loc"):
        value = {label: value.loc[label] for label in value.index}
    if isinstance(value, Mapping):
        by_label = {str(label): item for label, item in value.items()}
        if by_label.keys() == set(labels):
            return [by_label[label] for label in labels]
    elif hasattr(value, "owner"):
        if value.type.shape[:1] in ((None,), (len(labels),)):
            import pytensor.tensor as pt

            value = pt.specify_shape(value, (len(labels), *[None] * (value.ndim - 1)))
            return [value[i] for i in range(len(labels))]
    elif hasattr(value, "__len__") and not isinstance(value, str) and len(value) == len(labels):
        return list(value)
    raise EpibayesError(f"{name} needs one value for each of {', '.join(labels)}.")
