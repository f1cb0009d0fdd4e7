"""A run as a problem for a solver."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from epibayes.arrays import Array, Floats
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.schedules import Covariate, Schedule
from epibayes.dynamics.solvers.jumps import jumps
from epibayes.specification.parameters import define, names_in, parts
from epibayes.specification.strata import picks
from epibayes.specification.values import Values


@dataclass(frozen=True, eq=False)
class ValuesScope:
    """The `Scope` of a study's parameters."""

    values: Values
    system: FlowNetwork

    @property
    def backend(self) -> Backend:
        return self.values.backend

    @property
    def clock(self) -> Clock:
        return self.values.clock

    @functools.cached_property
    def baseline(self) -> ValuesScope:
        return ValuesScope(self.values.baseline, self.system)

    def breaks(self) -> tuple[list[float], bool]:
        return self.values.breaks(self.system.parameters)

    def definition(self, name: str) -> object:
        return self.values.parameters[name]

    def read(self, operand: object) -> object:
        return define("a schedule", operand) if isinstance(operand, str | Mapping) else operand

    def varies(self, definition: object) -> bool:
        return isinstance(definition, Schedule) or any(
            name == "t" or (name not in self.values.given and self.values.varies(name))
            for name in names_in(definition)
        )

    @functools.cached_property
    def _smooth(self) -> dict[str, bool]:
        return {"t": True} | dict.fromkeys(self.values.given, False)

    def is_smooth(self, definition: object) -> bool:
        if any(isinstance(part, Schedule) and part.smooth for part in parts(definition)):
            return True
        live = names_in(definition, frozen=False)
        frozen = set(names_in(definition)).difference(live)
        return any(map(self._is_smooth, live)) or any(self.baseline._is_smooth(k) for k in frozen)

    def _is_smooth(self, name: str) -> bool:
        if name not in self._smooth:
            moves = name in self.values.parameters and self.values.varies(name)
            self._smooth[name] = moves and self.is_smooth(self.definition(name))
        return self._smooth[name]

    def value(self, definition: object, points: Points) -> Array:
        return self.values.evaluate(definition, points)

    @functools.cached_property
    def _fixed(self) -> ValuesScope:
        return ValuesScope(Values(self.values.parameters, {}, self.clock), self.system)

    def known(self, definition: object) -> ValuesScope | None:
        if any(map(self.values.parameters.is_random, names_in(definition))):
            return None
        return self if self.backend is NUMPY else self._fixed

    def is_whole(self, name: str) -> bool:
        given, parameters = self.values.given, self.values.parameters
        return name in parameters and all(
            flat not in given and str(parameters.get(flat)) in (pick.text, name)
            for flat, pick in picks(self.system, name).items()
        )


def column(
    system: FlowNetwork, path: Callable[[], Array], name: str, backend: Backend
) -> Array | None:
    """A compartment, a flow or a sum of them in every row; None for any other name."""
    if (members := system.summed(name)) is None:
        return None
    places = [system.columns[member] for member in members]
    if len(places) == 1:
        return path()[places[0]] if backend is NUMPY else path()[:, places[0]]
    return path()[places].sum(axis=0) if backend is NUMPY else path()[:, places].sum(axis=1)


def grid_of(
    values: Values, system: FlowNetwork, times: Floats, steps: float, discrete: bool = False
) -> Grid:
    """Fixed steps that end on every row, every break, and every known jump of a test on `t`.

    `discrete` steps are part of the model, so the rows of an interpolated covariate split none.
    """
    breaks, smooth = values.breaks(system.parameters)
    if discrete and smooth:
        bends: set[float] = set()
        others: set[float] = set()
        for each in values.parameters.schedules(system.parameters):
            soft = isinstance(each, Covariate) and each.smooth
            (bends if soft else others).update(each.times(values.clock))
        breaks = [time for time in breaks if time in others or time not in bends]
    found: Floats = np.empty(0)
    if smooth and _has_tests(values, system):
        found = jumps(system, ValuesScope(values, system), times[-1])
    return Grid.build(values.clock, times, breaks, smooth, steps, found)


def _has_tests(values: Values, system: FlowNetwork) -> bool:
    parameters = values.parameters
    names = parameters.closure(system.parameters)
    written = (part for name in names if name in parameters for part in parts(parameters[name]))
    return "t" in names and (
        system.has_tests or any(isinstance(part, Expression) and part.has_tests for part in written)
    )
