"""Values given for a whole compartment or parameter, shared out over its strata and stages."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.schedules import Schedule
from epibayes.errors import EpibayesError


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
            for part, item in zip(parts.values(), items(name, value, list(parts)), strict=True):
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


def items(name: str, value: Any, labels: list[str]) -> list[Any]:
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


def elements(system: FlowNetwork, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The flat names that a value for `name` is shared out to, each with its index in that."""
    parts = system.parts.get(name)
    if parts is None:
        yield name, ()
    elif isinstance(parts, str):
        yield from elements(system, parts)
    else:
        for i, part in enumerate(parts.values()):
            yield from ((flat, (i, *index)) for flat, index in elements(system, part))


def shape_of(system: FlowNetwork, name: str) -> tuple[int, ...]:
    """The shape of a value for `name`, along its first element where that is uneven."""
    parts = system.parts.get(name)
    if isinstance(parts, Mapping):
        return (len(parts), *shape_of(system, next(iter(parts.values()))))
    return () if parts is None else shape_of(system, parts)


def state_vector(system: FlowNetwork, backend: Backend, value: Callable[[str], Array]) -> Array:
    """The state as one vector. `value` gives a compartment, in all of its strata at once."""
    if system.strata is None:
        return backend.stack(list(map(value, system.compartments)))
    joined = backend.stack(list(map(value, system.strata.base.compartments)))
    count = len(system.compartments)
    flat = joined.reshape((count, *joined.shape[-2:]) if backend is NUMPY else (count,))
    return flat[np.argsort(system.cells.columns[:count])]
