"""A study's values, shared out over the strata and the stages of its system.

A stratified parameter keeps its name, and each stratum's value is defined from it. A scenario can
therefore change all strata at once, or one of them.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.parsing import Deferred, Expression, Functions, from_tree, parse
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.schedules import Schedule, read_schedule
from epibayes.dynamics.sharing import elements
from epibayes.dynamics.system import System
from epibayes.specification.parameters import define
from epibayes.specification.priors import Prior
from epibayes.specification.records import about


def by_label(system: System, values: Mapping[str, Any], field: str) -> dict[str, Any]:
    """The values, with each table by label as a list; or, if no list can hold it, by flat name."""
    result: dict[str, Any] = {}
    for name, value in values.items():
        labelled = isinstance(value, Mapping) and "schedule" not in value
        if name in system.parts and (labelled or hasattr(value, "loc") or _is_mixed(value)):
            with about(field, name):
                result |= _listed(system, name, value)
        else:
            result[name] = value
    return result


def _listed(system: System, name: str, value: Any) -> dict[str, Any]:
    parts = system.parts[name]
    if isinstance(parts, str):
        return by_label(system, {parts: value}, "initial")
    flat = {k: define(k, v) for k, v in _flat(system, name, value).items()}
    if not all(isinstance(v, np.ndarray) and v.ndim == 0 for v in flat.values()):
        return flat

    def nested(key: str) -> Any:
        inner = system.parts.get(key)
        if inner is None or isinstance(inner, str):
            return flat[key] if inner is None else nested(inner)
        return [nested(part) for part in inner.values()]

    return {name: nested(name)}


def _flat(system: System, name: str, value: Any) -> dict[str, Any]:
    def opaque(item: Any) -> Any:
        if isinstance(item, Mapping):
            is_schedule = "schedule" in item
            return read_schedule(item) if is_schedule else {k: opaque(item[k]) for k in item}
        return [opaque(inner) for inner in item] if isinstance(item, list | tuple) else item

    return system.spread({name: opaque(value)})


def _is_mixed(value: Any) -> bool:
    """Whether a list holds a prior or a schedule."""
    if not isinstance(value, list | tuple):
        return False
    return any(
        isinstance(item, Prior | Schedule | Mapping)
        or (isinstance(item, str) and Prior.is_written_in(item))
        or _is_mixed(item)
        for item in value
    )


def parameters(system: System, definitions: Mapping[str, Any]) -> dict[str, Any]:
    """The definitions, and one for each stratum that has none of its own."""
    result = dict(definitions)
    for name in system.parts:
        if name in system.where or name not in definitions:
            continue
        value = definitions[name]
        single = isinstance(value, Schedule) or getattr(value, "ndim", None) == 0
        if isinstance(value, np.ndarray):
            with about("parameters", name):
                system.spread({name: value})
        for flat, element in picks(system, name).items():
            result.setdefault(flat, name if single else element)
    return result


@functools.lru_cache(maxsize=256)
def picks(system: FlowNetwork, name: str) -> dict[str, Expression]:
    """For each stratum, the expression that picks its value out of the parameter `name`."""
    return {flat: Element(parse(name), index, (name,)) for flat, index in elements(system, name)}


class Element(Deferred):
    """One element of a vector expression. `whole` may name compartments, as vectors over strata."""

    def __init__(
        self,
        whole: Expression,
        index: tuple[int, ...],
        names: tuple[str, ...],
        vectors: Callable[[], Mapping[str, str]] = dict,
    ) -> None:
        def picked(text: str) -> str:
            return functools.reduce(lambda inner, i: f"({inner})[{i}]", index, text)

        super().__init__(lambda: parse(picked(whole.substitute(vectors()).text)), names)
        vars(self).update(whole=whole, index=index, text=picked(whole.text), names=names)
        vars(self).update(calls=whole.calls)

    def evaluate(
        self, lookup: Callable[[str], Any], functions: Functions, forms: Functions | None = None
    ) -> Any:
        """The value. A pick from a parameter is not parsed, as a matrix has thousands."""
        if self.names == (self.whole.text,):
            with contextlib.suppress(IndexError):
                return functools.reduce(
                    lambda x, i: functions["index"](x, (i,)), self.index, lookup(self.whole.text)
                )
        return super().evaluate(lookup, functions, forms)


def state(system: System, values: Mapping[str, Any], field: str) -> dict[str, Any]:
    """An initial or disease-free state, by flat compartment."""
    if not system.parts:
        return dict(values)

    def vector(name: str) -> str:
        parts = system.parts.get(name)
        if isinstance(parts, Mapping):
            return f"[{', '.join(map(vector, parts.values()))}]"
        return name if parts is None else " + ".join(map(vector, system.where[name].names))

    groups = {name for name in system.parts if name in system.where}
    vectors = functools.cache(lambda names: {k: vector(k) for k in names if k in groups})

    def in_stratum(name: str, index: tuple[int, ...]) -> str:
        while (parts := system.parts.get(name)) and (index or isinstance(parts, str)):
            name, index = (
                (parts, index) if isinstance(parts, str) else (listed(name)[index[0]], index[1:])
            )
        return name

    listed = functools.cache(lambda name: list(system.parts[name].values()))
    result: dict[str, Any] = {}
    for name, value in values.items():
        with about(field, name):
            places = dict(elements(system, name))
            if not isinstance(value, Expression):
                found = {k: define(k, v) for k, v in system.spread({name: value}).items()}
            elif not any(places.values()):
                while used := groups.intersection(value.names):
                    value = value.substitute({k: str(system.where[k]) for k in used})
                found = dict.fromkeys(places, value)
            else:
                written, found = functools.partial(vectors, value.names), {}
                for flat, index in places.items():
                    names = (in_stratum(k, index) if k in groups else k for k in value.names)
                    element = Element(value, index, tuple(names), written)
                    # Any other state is stored flat, so its text must stand alone.
                    found[flat] = element if field == "initial" else from_tree(element.tree)
            result |= found
    return result
