"""The values of parameters: for many draws in NumPy, or for one symbolic draw in PyTensor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes.dynamics.backends import NUMPY, Backend
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions import Expression
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Schedule
from epibayes.errors import EpibayesError
from epibayes.inference.parameters import Parameters, define
from epibayes.inference.priors import Prior
from epibayes.inference.scenarios import Scenario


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
        self.baseline = baseline or self
        self.start = Points.after(clock, [0.0])
        self._known: dict[tuple[str, Points | None], Any] = {}
        self._varies: dict[str, bool] = {}
        # What no prior touches is worked out here, so that it enters a graph as one constant.
        self._fixed = None if backend is NUMPY else Values(parameters, {}, clock)

    def __call__(self, name: str, points: Points | None = None) -> Any:
        """The value of a parameter at `points`; by default at the start."""
        points = points or self.start
        if name == "t":
            return self.backend.series(points.time)
        if name in self.given:
            return self.given[name]
        if name not in self._varies:
            self._varies[name] = self.parameters.varies(name)
        key = (name, points if self._varies[name] else None)
        if key not in self._known:
            self._known[key] = self._compute(name, points)
        return self._known[key]

    def _compute(self, name: str, points: Points) -> Any:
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
    ) -> Any:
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

    def date(self, when: Any) -> Any:
        """The expression `date('2022-03-28')`: the value of `t` in that day's row."""
        return self.backend.constant(self.clock.time(str(when)))

    def argument(self, expression: Expression) -> Any:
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

    def under(self, scenario: Scenario) -> Values:
        """The same under a scenario's changes to the parameters."""
        changed = {name for step in scenario.steps() for name in (*step.set, *step.scale)}
        # A given value would hide the new definition, so it moves to a name of its own.
        moved = {k: f"_given_{len(self.parameters)}_{k}" for k in self.given if k in changed}
        written = Parameters({**self.parameters, **moved, **dict.fromkeys(moved.values(), 0)})
        given = {moved.get(name, name): value for name, value in self.given.items()}
        parameters = scenario.apply(written, self.clock)
        return Values(parameters, given, self.clock, self.backend, self.baseline)


def bare(value: np.ndarray) -> np.ndarray:
    """A NumPy-backend value of one draw, without that axis and without a time axis of length 1."""
    return value[..., 0, 0] if value.shape[-2] == 1 else value[..., 0]
