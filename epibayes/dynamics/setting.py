"""A system with times, an initial state and parameter values, outside a study."""

from __future__ import annotations

import contextlib
import functools
import numbers
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.arrays import Array, Moment
from epibayes.dynamics.clock import Clock, index_of, moment, plain, usual_interval
from epibayes.dynamics.expressions.backends import NUMPY, Backend, is_symbolic, tensors
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.schedules import Linear, Schedule, Stages
from epibayes.dynamics.sharing import elements, shape_of, spread, state_vector
from epibayes.dynamics.solvers.jumps import jumps
from epibayes.dynamics.solvers.problem import Problem
from epibayes.errors import EpibayesError, nearest

_UNMIXED = {"mix": operator.mul}


def check_inputs(system: FlowNetwork, state: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse a name that the system does not have, and name the parameters that are missing."""
    given = set(parameters)
    wanted = [name for name in system.parameters if name != "t"]
    for name in state:
        if system.columns.get(name, len(system.columns)) >= len(system.compartments):
            raise EpibayesError(f"'{name}' is no compartment. {nearest(name, system.compartments)}")
    used_by_terms = {name for term in system.where.values() for name in term.mentions}
    for name in given.difference(wanted, used_by_terms):
        raise EpibayesError(f"The system has no parameter '{name}'. {nearest(name, wanted)}")
    if missing := [name for name in wanted if name not in given]:
        raise EpibayesError(f"Give a value for the parameter(s) {', '.join(missing)}.")


def leaves(value: Any) -> Iterator[Any]:
    """The value itself, and every schedule and value inside it."""
    yield value
    if isinstance(value, Schedule | list | tuple):
        for operand in value.operands() if isinstance(value, Schedule) else value:
            yield from leaves(operand)


def resolve(value: Any, points: Points, backend: Backend) -> Array:
    """A number, tensor or schedule as an array of the backend."""
    if isinstance(value, Schedule):
        return value.evaluate(points, lambda inner: resolve(inner, points, backend), backend)
    if backend is NUMPY and any(map(is_symbolic, leaves(value))):
        raise EpibayesError("simulate() takes plain numbers. Use solve() for PyMC variables.")
    if not any(leaf is None for leaf in leaves(value)):  # NumPy would read None as NaN
        with contextlib.suppress(TypeError, ValueError):
            return backend.constant(value)
    raise EpibayesError(
        f"{value!r} is not a number, a PyTensor expression or a schedule. Expressions written "
        "as text belong in a Study."
    )


@dataclass(frozen=True, eq=False)
class _Element:
    tensor: Array
    index: tuple[int, ...]
    ndim = 0


def _taken(value: Array) -> Any:
    return value.tensor[value.index] if isinstance(value, _Element) else value


class Setting:
    """A system with times, an initial state and parameter values, which may include `extra`."""

    def __init__(
        self,
        system: FlowNetwork,
        times: Iterable[Any],
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        start: Moment | None,
        changes_at: str,
        extra: Collection[str] = (),
    ) -> None:
        self.system, self.index = system, index_of(times)
        self.clock = Clock.of(self.index, start, changes_at)
        self.times = self.clock.times(self.index)
        parameters = {name: self._dated(name, value) for name, value in parameters.items()}
        self.wholes: dict[str, Any] = {}  # arrays over strata, which the solver takes as they are
        initial, parameters = self._shared_out(initial), self._shared_out(parameters)
        own = [name for name in parameters if name not in extra or name in system.parameters]
        check_inputs(system, initial, own)
        self.initial = initial
        self.parameters = {name: self._scheduled(name, v) for name, v in parameters.items()}

    def _shared_out(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values by flat name. An element of a tensor is taken only when it is needed."""
        system, values = self.system, dict(values)
        for name in (name for name in values if name in system.parts and system.strata):
            value, shape = values[name], shape_of(system, name)
            if is_symbolic(value) and value.ndim == len(shape) > 0:
                if all(a in (None, b) for a, b in zip(value.type.shape, shape, strict=True)):
                    whole = self.wholes[name] = tensors().xp.specify_shape(value, shape)
                    values[name] = np.empty(shape, dtype=object)
                    for index in np.ndindex(shape):
                        values[name][index] = _Element(whole, index)
            elif isinstance(value, np.ndarray | list | tuple):
                with contextlib.suppress(TypeError, ValueError):
                    if (array := np.asarray(value)).dtype.kind in "iuf" and array.shape == shape:
                        self.wholes[name] = array
        return spread(system, values)

    def _dated(self, name: str, value: Array) -> Any:
        """A Series over times as a schedule: each value holds in the interval that ends then."""
        if isinstance(value, Mapping):
            return {label: self._dated(name, item) for label, item in value.items()}
        if not isinstance(value, pd.Series | pd.DataFrame) or not self._is_timed(name, value.index):
            return value
        if isinstance(value, pd.DataFrame):
            return self._dated(name, dict(value.items()))
        if isinstance(value.index, pd.PeriodIndex):
            value = value.set_axis(value.index.end_time.normalize())
        value = value.set_axis([moment(time) for time in value.index]).sort_index()
        index = index_of(value.index)
        ends = self.clock.times(index)
        used = slice(np.searchsorted(ends, 0, "right"), np.searchsorted(ends, self.times[-1]) + 1)
        begins = self.clock.time(index[0] - usual_interval(index))
        if (begins > 0 and ends[0] > self.times[0]) or ends[-1] < self.times[-1]:
            raise EpibayesError(
                f"'{name}' has values for {plain(index[0])} to {plain(index[-1])}, but the times "
                f"run from {plain(self.index[0])} to {plain(self.index[-1])}. Each value holds up "
                "to its date, so cover them all; or say when it changes with stages()."
            )
        for date in index[used][value.iloc[used].isna()][:1]:
            raise EpibayesError(f"'{name}' is missing for {plain(date)}. Fill it in.")
        return self._stepwise(value.iloc[used].to_numpy(float), ends[used])

    def _is_timed(self, name: str, index: pd.Index) -> bool:
        """Labels of strata are not times, and neither is the numbering that pandas gives rows."""
        if index.inferred_type in ("datetime64", "datetime", "date", "period"):
            return True
        if index.inferred_type == "string":
            return bool(index.str.match(r"\d{4}-\d\d?-\d\d?").all())
        numbered = index.equals(pd.RangeIndex(len(self.index)))
        return not (self.clock.dated or numbered or name in self.system.parts)

    def _stepwise(self, values: Any, ends: np.ndarray) -> Stages:
        lag = self.clock.changes_at == "start"
        return Stages(values, [self.clock.at(time + lag) for time in ends[:-1]])

    def _scheduled(self, name: str, value: Any) -> Any:
        """A vector with one value for each interval is a schedule that breaks at every time."""
        if (
            isinstance(value, Schedule)
            or getattr(value, "ndim", isinstance(value, list | tuple)) == 0
        ):
            return value
        shape = value.type.shape if is_symbolic(value) else (len(value),)
        if shape not in ((None,), (len(self.index),)) or getattr(value, "ndim", 1) > 1:
            raise EpibayesError(
                f"'{name}' has shape {shape}, but there are {len(self.index)} times. Give one "
                "value for each time, or say when it changes with stages()."
            )
        return self._stepwise(value, self.times)

    def value(self, name: str, points: Points, backend: Backend) -> Array:
        """A parameter at `points`."""
        if name == "t":
            return backend.series(points.time)
        return resolve(self.given(name), points, backend)

    def given(self, name: str) -> Any:
        """What was given for a parameter, in one stratum or in all."""
        return self.wholes[name] if name in self.wholes else _taken(self.parameters[name])

    def inputs(self, steps: float, backend: Backend) -> tuple[Grid, list[Any], list[Any]]:
        """The grid, the initial state and the parameters, as a kernel takes them."""
        scope = SettingScope(self, backend)
        breaks, smooth = scope.breaks()
        tested = smooth and self.system.has_tests
        found = jumps(self.system, scope, self.times[-1]) if tested else ()
        grid = Grid.build(self.clock, self.times, breaks, smooth, steps, found)
        values = [self.value(name, grid.points, backend) for name in self.system.parameters]
        return grid, [self._state(name, backend) for name in self.system.compartments], values

    def _state(self, name: str, backend: Backend) -> Array:
        """The initial value of a compartment, in one stratum or in all."""
        start, system = Points.after(self.clock, [0.0]), self.system
        if name not in system.columns:
            if name in self.wholes:
                return resolve(self.wholes[name], start, backend)
            given = [self.initial.get(flat, 0) for flat, _ in elements(system, name)]
            if all(isinstance(value, numbers.Real) for value in given):
                return backend.constant(np.reshape(given, shape_of(system, name)))
            return backend.stack([self._state(k, backend) for k in system.parts[name].values()])
        value = resolve(written := _taken(self.initial.get(name, 0)), start, backend)
        if isinstance(written, Schedule) or backend.shape(value):
            raise EpibayesError(f"The initial value of {name} must be a single number.")
        return value

    def problem(self, steps: float, tolerance: float | None, backend: Backend) -> Problem:
        """What an ODE solver needs."""
        return Problem(
            self.system,
            SettingScope(self, backend),
            self.times,
            lambda: state_vector(self.system, backend, lambda name: self._state(name, backend)),
            lambda: self.inputs(steps, backend),
            steps,
            tolerance,
        )

    def column(self, name: str, columns: Mapping[str, Any], backend: Backend) -> Array:
        """A compartment, flow total, term or parameter at the times, given the path's `columns`."""
        if name in columns:
            return columns[name]
        if members := self.system.summed(name):
            return functools.reduce(operator.add, (columns[member] for member in members))
        if name in self.system.where:
            lookup = functools.partial(self.column, columns=columns, backend=backend)
            return self.system.where[name].evaluate(lookup, backend.functions | _UNMIXED)
        if name != "t" and name not in self.parameters:
            raise EpibayesError(f"Give a value for the parameter {name}.")
        return self.value(name, Points.before(self.clock, self.times), backend)


class SettingScope:
    """The `Scope` of a setting's parameters."""

    def __init__(self, setting: Setting, backend: Backend) -> None:
        self.setting, self.backend, self.clock = setting, backend, setting.clock

    @property
    def baseline(self) -> SettingScope:
        return self

    def _parts(self, definition: object) -> Iterator[object]:
        if not isinstance(definition, Expression):
            yield from leaves(definition)
            return
        for name in definition.names:
            yield from leaves(Linear([0, 1], [0, 1]) if name == "t" else self.definition(name))

    @functools.cached_property
    def _breaks(self) -> tuple[list[float], bool]:
        parts = (leaf for value in self.setting.parameters.values() for leaf in leaves(value))
        schedules = [part for part in parts if isinstance(part, Schedule)]
        breaks = [time for schedule in schedules for time in schedule.times(self.clock)]
        return breaks, "t" in self.setting.system.parameters or any(s.smooth for s in schedules)

    def breaks(self) -> tuple[list[float], bool]:
        return self._breaks

    def definition(self, name: str) -> object:
        return self.setting.given(name)

    def read(self, operand: object) -> object:
        return operand

    def varies(self, definition: object) -> bool:
        return any(isinstance(part, Schedule) for part in self._parts(definition))

    def is_smooth(self, definition: object) -> bool:
        return any(isinstance(part, Schedule) and part.smooth for part in self._parts(definition))

    def value(self, definition: object, points: Points) -> Array:
        if not isinstance(definition, Expression):
            return resolve(definition, points, self.backend)
        lookup = functools.partial(self.setting.value, points=points, backend=self.backend)
        return definition.evaluate(lookup, self.backend.functions)

    def known(self, definition: object) -> SettingScope | None:
        estimated = any(map(is_symbolic, self._parts(definition)))
        return None if estimated else SettingScope(self.setting, NUMPY)

    def is_whole(self, name: str) -> bool:
        return name in self.setting.wholes
