"""The values of parameters: for many draws in NumPy, or for one symbolic draw in PyTensor."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Schedule
from epibayes.errors import EpibayesError
from epibayes.specification.parameters import Parameters, define
from epibayes.specification.priors import Prior
from epibayes.specification.scenarios import Scenario


class Values:
    """Definitions, with `given` values for the priors and for anything else that is overridden.

    Under a scenario, `baseline` holds the values as fitted, which `baseline(x)` refers to.
    """

    def __init__(
        self,
        parameters: Parameters,
        given: Mapping[str, Any],
        clock: Clock,
        backend: Backend = NUMPY,
        baseline: Values | None = None,
    ) -> None:
        self.parameters, self.given, self.clock, self.backend = parameters, given, clock, backend
        self._baseline = baseline
        self.start = Points.after(clock, [0.0])
        self._known: dict[tuple[str, Points | None], Any] = {}
        self._structure = _structure(_Same(parameters))
        # What no prior touches is worked out here, so that it enters a graph as one constant.
        self._fixed = None if backend is NUMPY else Values(parameters, {}, clock)

    @property
    def baseline(self) -> Values:
        """The values as fitted. Holding `self` would be a cycle, which keeps arrays in memory."""
        return self._baseline or self

    def __call__(self, name: str, points: Points | None = None) -> Array:
        """The value of a parameter at `points`; by default at the start."""
        points = points or self.start
        if name == "t":
            return self.backend.series(points.time)
        if name in self.given:
            return self.given[name]
        key = (name, points if self.varies(name) else None)
        if key not in self._known:
            self._known[key] = self._compute(name, points)
        return self._known[key]

    def varies(self, name: str) -> bool:
        """Whether a parameter depends on time."""
        return self._structure.varies(name)

    def breaks(self, names: tuple[str, ...]) -> tuple[list[float], bool]:
        """The times at which these parameters jump or bend, and whether they change in between."""
        return self._structure.breaks(names, self.clock, self.baseline._structure)

    def _compute(self, name: str, points: Points) -> Array:
        definition = self.parameters[name]
        if isinstance(definition, Prior):
            raise EpibayesError(
                f"{name} has the prior {definition} and no value. Give it a number, or fit first."
            )
        if self._fixed and not self.parameters.is_random(name):
            return self.backend.constant(bare(self._fixed(name, points)))
        return self.evaluate(definition, points)

    def evaluate(
        self,
        definition: Any,
        points: Points | None = None,
        lookup: Callable[[str], Any] | None = None,
    ) -> Array:
        """The value of a number, expression or schedule. `lookup` may supply further names."""
        at = points or self.start
        if isinstance(definition, str | Mapping):
            definition = define("a schedule", definition)
        with np.errstate(all="ignore"):
            if isinstance(definition, Schedule):
                return definition.evaluate(at, lambda x: self.evaluate(x, at), self.backend)
            if isinstance(definition, Expression):
                forms = {"baseline": lambda x: self.baseline.evaluate(x, at), "date": self.date}
                lookup = lookup or (lambda name: self(name, at))
                return definition.evaluate(lookup, self.backend.functions, forms)
        return self.backend.constant(definition)

    def date(self, when: Any) -> Array:
        """The expression `date('2022-03-28')`: the value of `t` in that day's row."""
        return self.backend.constant(self.clock.time(str(when)))

    def argument(self, expression: Expression) -> Array:
        """A prior's argument: plain numbers where no other prior enters."""
        if any(map(self.parameters.varies, expression.names)):
            raise EpibayesError(f"'{expression}' changes in time, so it cannot shape a prior.")
        if self._fixed and not any(map(self.parameters.is_random, expression.names)):
            return bare(self._fixed.evaluate(expression))
        return self.evaluate(expression)

    def overriding(self, given: Mapping[str, Any]) -> Values:
        """The same with some parameters, which may be new, set to arrays."""
        parameters = self.parameters
        if new := [name for name in given if name not in parameters]:
            parameters = Parameters({**parameters, **dict.fromkeys(new, 0)})
        return Values(parameters, {**self.given, **given}, self.clock, self.backend, self.baseline)

    def redefined(self, definitions: Mapping[str, Any]) -> Values:
        """The same with other definitions for some parameters."""
        parameters = Parameters({**self.parameters, **definitions})
        return Values(parameters, self.given, self.clock, self.backend, self.baseline)

    def under(self, scenario: Scenario) -> Values:
        """The same under a scenario's changes to the parameters."""
        changed = {name for step in scenario.steps() for name in (*step.set, *step.scale)}
        # A given value would hide the new definition, so it moves to a name of its own.
        moved = {k: f"_given_{len(self.parameters)}_{k}" for k in self.given if k in changed}
        given = {moved.get(name, name): value for name, value in self.given.items()}
        parameters = _applied(_Same(self.parameters), scenario, tuple(moved.items()), self.clock)
        return Values(parameters, given, self.clock, self.backend, self.baseline)


# Draws are run in chunks, each with its own `Values`. What follows from the definitions alone is
# worked out for the first chunk and kept for the others.
class _Same:
    """Parameters as the key of a cache."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    def __hash__(self) -> int:
        return id(self.parameters)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.parameters is self.parameters


class _Structure:
    def __init__(self, key: _Same) -> None:
        self.parameters = key.parameters
        self.varies = functools.cache(self.parameters.varies)
        self.breaks = functools.cache(self._breaks)

    def _breaks(
        self, names: tuple[str, ...], clock: Clock, baseline: _Structure
    ) -> tuple[list[float], bool]:
        own = self.parameters
        # Only what baseline() reaches can keep the breaks that a scenario has moved.
        frozen = set(own.closure(names)) - set(own.closure(names, frozen=False))
        schedules = own.schedules(names) + baseline.parameters.schedules(frozen)
        return [time for each in schedules for time in each.times(clock)], own.is_smooth(names)


_structure = functools.lru_cache(maxsize=128)(_Structure)


@functools.lru_cache(maxsize=128)
def _applied(
    key: _Same, scenario: Scenario, moved: tuple[tuple[str, str], ...], clock: Clock
) -> Parameters:
    return scenario.apply({**key.parameters, **dict(moved), **{k: 0 for _, k in moved}}, clock)


def bare(value: np.ndarray) -> np.ndarray:
    """A NumPy-backend value of one draw, without that axis and without a time axis of length 1."""
    return value[..., 0, 0] if value.shape[-2] == 1 else value[..., 0]
