"""A study run forward from given values, and the expressions that can be asked of it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.grid import Grid, Points
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation import branches, queries, switches
from epibayes.simulation.processes import units
from epibayes.specification.validation import REPRODUCTION_NUMBERS, names_of
from epibayes.specification.values import Values

if TYPE_CHECKING:
    from epibayes.specification.declaration import Declaration
    from epibayes.specification.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class Run:
    """Many draws in NumPy, or one symbolic draw in PyTensor. Nothing is solved until it is needed.

    NumPy results end in the axes (row, draw), each of length 1 where nothing varies along it.
    """

    study: Declaration
    values: Values
    index: pd.Index
    steps: float
    seeds: np.ndarray  # one for each draw, for a stochastic process
    scenario: Scenario | None = None
    before: Run | None = None  # the same draws without the scenario

    @property
    def backend(self) -> Backend:
        """The kind of its arrays."""
        return self.values.backend

    def under(self, scenario: Scenario | None) -> Run:
        """The same draws under a scenario."""
        if scenario is None:
            return self
        both = self.scenario + scenario if self.scenario else scenario
        values, before = self.values.under(scenario), self.before or self
        return switches.resolved(
            dataclasses.replace(self, values=values, scenario=both, before=before)
        )

    def with_values(self, values: Values) -> Run:
        """The same rows and seeds with other values."""
        run = dataclasses.replace(self, values=values, before=self.before or self)
        return switches.resolved(run) if self.scenario else run

    def overriding(self, given: Mapping[str, Any]) -> Run:
        """The same draws with some parameters set to arrays."""
        return self.with_values(self.values.overriding(given))

    @functools.cached_property
    def points(self) -> Points:
        """Where parameters are read for each row: at the end of its interval."""
        return Points.before(self.study.clock, self.study.clock.times(self.index))

    @functools.cached_property
    def grid(self) -> Grid:
        """The solver's steps."""
        breaks, smooth = self.values.breaks(self.study.system.parameters)
        return Grid.build(self.study.clock, self.points.time, breaks, smooth, self.steps)

    @functools.cached_property
    def initial(self) -> dict[str, Any]:
        """The initial state, in the order of the system's compartments."""
        state: dict[str, Any] = {}

        def evaluate(name: str, definition: Any) -> None:
            value = self.values.evaluate(
                definition, lookup=lambda k: state[k] if k in state else self.values(k)
            )
            if self.backend is not NUMPY and value.type.shape == (1,):
                value = value[0]
            if self.backend.shape(value):
                raise EpibayesError(f'The initial {name} = "{definition}" is not a single number.')
            state[name] = value

        changes = [step.initial for step in self.scenario.steps()] if self.scenario else []
        for name, definition in self.study.initial_state.items():
            evaluate(name, definition)
            for change in (change for change in changes if name in change):
                evaluate(name, change[name])
        return {name: state[name] for name in self.study.system.compartments}

    def inputs(self) -> tuple[Grid, list[Any], list[Any]]:
        """The grid, the initial state and the system's parameters, as a kernel takes them."""
        rates = self.rates(self.grid.points)
        return self.grid, list(self.initial.values()), rates

    def rates(self, points: Points) -> list[Any]:
        """The system's parameters at these points."""
        rates = [self.values(name, points) for name in self.study.system.parameters]
        for name, value in zip(self.study.system.parameters, rates, strict=True):
            varies = name == "t" or self.values.varies(name)
            if len(self.backend.shape(value)) > (varies and self.backend is not NUMPY):
                raise EpibayesError(
                    f"'{name}' is a vector, but a rate needs one number at a time. Say when each "
                    "element holds with a schedule such as stages, or pick one by its index."
                )
        return rates

    @functools.cached_property
    def path(self) -> Any:
        """Compartments then flows: (column, row, draw) in NumPy, and (row, column) in PyTensor."""
        path = branches.branched(self)
        return self.study.process.path(self) if path is None else path

    @property
    def ok(self) -> Any:
        """Whether the solve succeeded."""
        return np.isfinite(self.path[0, -1]) if self.backend is NUMPY else self.path[0, 0] > -np.inf

    @functools.cached_property
    def _known(self) -> dict[str, Any]:
        return {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._known:
            self._known[name] = self._look_up(name)
        return self._known[name]

    def _look_up(self, name: str) -> Any:
        if (by_unit := units.look_up(self, name)) is not None:
            return by_unit
        study, system = self.study, self.study.system
        if name in system.compartments or name in system.flows:
            column = [*system.compartments, *system.flows].index(name)
            return self.path[column] if self.backend is NUMPY else self.path[:, column]
        if name == "t" or name in self.values.parameters:
            return self.values(name, self.points)
        for named in (system.where, study.derived, study.measures):
            if name in named:
                return self.evaluate(named[name])
        if name in study.series:
            return study.series[name].expected(self)
        if name in REPRODUCTION_NUMBERS:
            return self._reproduction_number(name)
        visible = (key for key in names_of(study) if not key.startswith("_"))
        raise EpibayesError(f"The study has no '{name}'. {nearest(name, visible)}")

    def evaluate(self, expression: Expression | str) -> Any:
        """The value of an expression."""
        expression = parse(expression) if isinstance(expression, str) else expression
        forms = {"baseline": (self.before or self).evaluate, "date": self.values.date}
        forms |= units.forms(self)
        if self.backend is NUMPY:
            forms |= {name: functools.partial(form, self) for name, form in queries.FORMS.items()}
        with np.errstate(all="ignore"):
            return expression.evaluate(self.__getitem__, self.backend.functions, forms)

    def series(self, expression: Expression | str) -> Any:
        """The value of an expression in every row, and in NumPy for every draw."""
        value = self.evaluate(expression)
        if value.ndim > (2 if self.backend is NUMPY else 1):
            raise EpibayesError(f'"{expression}" is a vector. Pick one element by its index.')
        if self.backend is NUMPY:
            return np.broadcast_to(value, (len(self.index), len(self.seeds)))
        return value if value.ndim else self.backend.xp.full((len(self.index),), value)

    def _reproduction_number(self, name: str) -> Any:
        study, matrix = self.study, self.study.system.next_generation
        by_row = name in ("R_control", "R_effective") or (name == "Rc" and not study.stage_times)
        times = study.stage_times.values() if name == "Rc" else [0.0]
        points = self.points if by_row else Points.after(study.clock, times)
        values = {key: self.values(key, points) for key in study.system.parameters}
        if name == "R_effective":
            values |= {key: self[key] for key in study.system.compartments}
            values |= dict.fromkeys(study.system.infected, self.backend.constant(0))
        elif study.disease_free:
            lookup = lambda key: self.initial[key] if key in self.initial else self.values(key)  # noqa: E731
            given = study.disease_free.items()
            values |= {key: self.values.evaluate(value, lookup=lookup) for key, value in given}
        else:
            values |= matrix.fully_susceptible(self.initial)
        radius = matrix.radius(values, self.backend)
        radius = radius * self.backend.series(np.ones(len(points.time)))
        if by_row:
            return radius
        if self.backend is NUMPY:
            return radius[:, None] if name == "Rc" else radius
        return radius if name == "Rc" else radius[0]
