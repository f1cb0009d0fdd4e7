"""A run's initial state, evaluated for all strata of a compartment at once where that can be."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.sharing import elements, shape_of, state_vector
from epibayes.errors import EpibayesError
from epibayes.specification.declaration import Declaration
from epibayes.specification.strata import Element
from epibayes.specification.values import Values


class InitialState(Mapping[str, Array]):
    """The value of each compartment, after a scenario's `changes`. Each is worked out once."""

    def __init__(
        self, study: Declaration, values: Values, changes: Sequence[Mapping[str, object]]
    ) -> None:
        self._system, self._definitions = study.system, study.initial_state
        self._values, self._changes = values, changes
        self._known: dict[str, Array] = {}
        self._wholes: dict[Expression, Array] = {}
        self._pending: set[str] = set()

    def __iter__(self) -> Iterator[str]:
        return iter(self._system.compartments)

    def __len__(self) -> int:
        return len(self._definitions)

    def __contains__(self, name: object) -> bool:
        return name in self._definitions

    def __getitem__(self, name: str) -> Array:
        if name not in self._known:
            definition = self._definitions[name]
            if name in self._pending:
                raise EpibayesError(f"The initial {name} rests on itself. Give it a value.")
            self._pending.add(name)
            self._known[name] = self._number(name, definition)
            for change in (change for change in self._changes if name in change):
                self._known[name] = self._number(name, change[name])
        return self._known[name]

    def vector(self) -> Array:
        """The whole state, in the order of the compartments."""
        return state_vector(self._system, self._values.backend, self._given)

    def _number(self, name: str, definition: object) -> Array:
        backend = self._values.backend
        if isinstance(definition, Element):
            value = self._whole(name, definition)[definition.index]
        else:
            value = self._values.evaluate(definition, lookup=self._lookup)
        if backend is not NUMPY and backend.shape(value) == (1,):
            value = value[0]
        if backend.shape(value):
            raise EpibayesError(f'The initial {name} = "{definition}" is not a single number.')
        return value

    def _whole(self, name: str, element: Element) -> Array:
        if element.whole not in self._wholes:
            value = self._values.evaluate(element.whole, lookup=self._lookup)
            self._wholes[element.whole] = value
        shape = self._values.backend.shape(value := self._wholes[element.whole])
        short = any(n is not None and n <= i for n, i in zip(shape, element.index, strict=False))
        if short or len(shape) < len(element.index):
            raise EpibayesError(
                f'The initial {name} is taken from "{element.whole}", which has the shape {shape} '
                "and so no value for it. Give one for each stratum."
            )
        return value

    def _lookup(self, name: str) -> Array:
        system = self._system
        if isinstance(system.parts.get(name), str):  # the sum of its stages
            first, *rest = (self._lookup(stage) for stage in self._stages(name))
            return sum(rest, first)
        whole = name in system.parts and name in system.where
        return self._given(name) if whole or name in self else self._values(name)

    def _stages(self, name: str) -> list[str]:
        system = self._system
        if system.strata and name in system.strata.base.where:
            return list(system.strata.base.where[name].names)
        return list(system.where[name].names)

    def _given(self, name: str) -> Array:
        """A compartment, in one stratum or in all."""
        if name in self:
            return self[name]
        backend, shape = self._values.backend, shape_of(self._system, name)
        places = dict(elements(self._system, name))
        given = [self._definitions[flat] for flat in places]
        if self._system.strata and not any(places.keys() & change for change in self._changes):
            if all(isinstance(value, np.ndarray) for value in given):
                return backend.constant(np.reshape(np.array(given), shape))
            first = given[0]
            if isinstance(first, Element) and all(
                isinstance(value, Element) and (value.whole, value.index) == (first.whole, index)
                for value, index in zip(given, places.values(), strict=True)
            ):
                value = self._whole(name, given[-1])
                if backend.shape(value) == shape:
                    return value
        return backend.stack([self._lookup(part) for part in self._system.parts[name].values()])
