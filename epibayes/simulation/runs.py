"""A study run forward from given values, and the expressions that can be asked of it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.solvers.problem import Problem
from epibayes.errors import EpibayesError
from epibayes.simulation.initial import InitialState
from epibayes.simulation.solving import ValuesScope, grid_of
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.specification.switches import Switch
from epibayes.specification.values import Values

if TYPE_CHECKING:
    import xarray as xr


class Process(Protocol):
    """What moves the compartments. It gives paths, likelihoods and new data, and never samples."""

    def path(self, run: Run) -> Array:
        """See `Run.path`."""

    def initial(self, run: Run, changes: Sequence[Mapping[str, object]]) -> InitialState:
        """See `Run.initial`. `changes` are those of a scenario."""

    def look_up(self, run: Run, name: str) -> Array:
        """The value of a name in an expression."""

    def functions(self, run: Run) -> dict[str, Callable[..., Any]]:
        """The functions of a whole run that an expression may call."""

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        """Add the observed variables to the current PyMC model; `dims` names each one's axis."""

    def log_likelihood(self, run: Run, **options: Any) -> dict[str, np.ndarray]:
        """Terms that add up to the log-likelihood, by series: (fitted row, draw)."""

    def predict(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """New data, by series: (row, draw)."""

    def inferred(
        self, study: Declaration, groups: Mapping[str, xr.Dataset]
    ) -> dict[str, np.ndarray]:
        """What a fit's groups add to the values of its draws, for `predict` to use."""

    def on_average(self, run: Run) -> Run:
        """The run along its expected flows, which is the run itself unless its path is random."""


@dataclass(frozen=True, eq=False)
class Run:
    """Many draws in NumPy, or one symbolic draw in PyTensor. Nothing is solved until it is needed.

    NumPy results end in the axes (row, draw), each of length 1 where nothing varies along it.
    """

    study: Declaration
    process: Process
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
        if both.unchanged:
            before = dataclasses.replace(before, scenario=both.unchanged)
        return resolved(dataclasses.replace(self, values=values, scenario=both, before=before))

    def with_values(self, values: Values) -> Run:
        """The same rows and seeds with other values."""
        run = dataclasses.replace(self, values=values, before=self.before or self)
        return resolved(run) if self.scenario else run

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
        discrete = self.study.process.default_steps is not None
        return grid_of(self.values, self.study.system, self.points.time, self.steps, discrete)

    def problem(self) -> Problem:
        """What an ODE solver needs."""
        study, times = self.study, self.points.time
        scope = ValuesScope(self.values, study.system)
        given = self.initial.vector, self.inputs
        return Problem(study.system, scope, times, *given, self.steps, study.tolerance)

    @functools.cached_property
    def initial(self) -> InitialState:
        """The initial state, in the order of the system's compartments."""
        changes = [step.initial for step in self.scenario.steps()] if self.scenario else []
        return self.process.initial(self, changes)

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
    def path(self) -> Array:
        """Compartments then flows: (column, row, draw) in NumPy, and (row, column) in PyTensor."""
        return self.process.path(self)

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded."""
        return np.isfinite(self.path[0, -1]) if self.backend is NUMPY else self.path[0, 0] > -np.inf

    @functools.cached_property
    def _known(self) -> dict[str, Any]:
        return {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._known:
            self._known[name] = self.process.look_up(self, name)
        return self._known[name]

    def evaluate(self, expression: Expression | str) -> Array:
        """The value of an expression."""
        expression = parse(expression) if isinstance(expression, str) else expression
        forms = {"baseline": (self.before or self).evaluate, "date": self.values.date}
        forms |= self.process.functions(self)
        with np.errstate(all="ignore"):
            return expression.evaluate(self.__getitem__, self.backend.functions, forms)

    def series(self, expression: Expression | str) -> Array:
        """The value of an expression in every row, and in NumPy for every draw."""
        value = self.evaluate(expression)
        if value.ndim > (2 if self.backend is NUMPY else 1):
            raise EpibayesError(f'"{expression}" is a vector. Pick one element by its index.')
        if self.backend is NUMPY:
            return np.broadcast_to(value, (len(self.index), len(self.seeds)))
        return value if value.ndim else self.backend.xp.full((len(self.index),), value)


def resolved(run: Run) -> Run:
    """The run with each switch in step with the path that it causes.

    A path is right up to the first row where a switch should have flipped and did not. So each
    solve flips it there and holds it, and the solves number one more than the flips.
    """
    switches = {k: v for k, v in run.values.parameters.items() if isinstance(v, Switch)}
    if not switches:
        return run
    times = run.points.time
    states = np.zeros((len(switches), len(times) + 1, len(run.seeds)), dtype=bool)
    rows, right = np.arange(len(times) + 1)[:, None], np.zeros(len(run.seeds))
    while True:
        held = {
            name: dataclasses.replace(switch, rows=times, states=own)
            for (name, switch), own in zip(switches.items(), states, strict=True)
        }
        run = dataclasses.replace(run, values=run.values.redefined(held))
        wanted = np.stack([_called_for(switch, run) for switch in switches.values()])
        wrong = (wanted != states).any(axis=0)
        if not wrong.any():
            return run
        first = np.where(wrong.any(axis=0), wrong.argmax(axis=0), len(times))
        if (wrong.any(axis=0) & (first <= right)).any():
            raise EpibayesError(
                "A condition of this scenario looks ahead, as max() and sum() do, so the switch "
                "undoes its own cause. Use each row's values, or cumsum()."
            )
        right = first
        states = np.where(rows < first, states, np.take_along_axis(wanted, first[None, None], 1))


def _called_for(switch: Switch, run: Run) -> np.ndarray:
    """The states that the run's path calls for."""
    on = run.series(switch.on) > 0
    off = ~on if switch.off is None else run.series(switch.off) > 0
    states = np.zeros((len(on) + 1, on.shape[1]), dtype=bool)
    for row in range(len(on)):
        states[row + 1] = on[row] | (states[row] & ~off[row])
    return states
