"""A system run from given values: as a PyTensor graph, or as a table of numbers."""

from __future__ import annotations

import contextlib
import functools
import numbers
import operator
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, index_of, plain
from epibayes.dynamics.expressions.backends import NUMPY, Backend, is_symbolic, tensors
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import MAX_STEPS, Grid, Points
from epibayes.dynamics.schedules import Schedule, Stages
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.stochastic.simulator import Chain, seeds_of
from epibayes.dynamics.strata import spread
from epibayes.errors import EpibayesError, EpibayesWarning, nearest

MAX_CELLS = 200_000_000
_UNMIXED = {"mix": operator.mul}


class Kernels(Protocol):
    """A system's machine code for each process, compiled when it is first asked for."""

    @property
    def kernel(self) -> Kernel: ...
    @property
    def map_kernel(self) -> Kernel: ...
    @property
    def chain(self) -> Chain: ...


def check_inputs(system: FlowNetwork, state: Iterable[str], parameters: Iterable[str]) -> None:
    """Refuse a name that the system does not have, and name the parameters that are missing."""
    given = set(parameters)
    wanted = [name for name in system.parameters if name != "t"]
    for name in state:
        if name not in system.compartments:
            raise EpibayesError(f"'{name}' is no compartment. {nearest(name, system.compartments)}")
    used_by_terms = {name for term in system.where.values() for name in term.names}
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


def resolve(value: Any, points: Points, backend: Backend) -> Any:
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


def relative_error(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For each draw, the largest difference between two (column, time, draw) solutions.

    It is relative to each value, or to a thousandth of that column's peak where that is larger.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.maximum(abs(fine), 1e-3 * abs(fine).max(axis=1, keepdims=True))
        error = (abs(coarse - fine) / (scale + 1e-12)).max(axis=(0, 1))
    return np.where(np.isnan(error), np.inf, error)


class Setting:
    """A system with times, an initial state and parameter values, which may include `extra`."""

    def __init__(
        self,
        system: FlowNetwork,
        times: Iterable[Any],
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any],
        start: Any,
        changes_at: str,
        extra: Collection[str] = (),
    ) -> None:
        initial, parameters = spread(system, initial), spread(system, parameters)
        own = [name for name in parameters if name in system.parameters or name not in extra]
        check_inputs(system, initial, own)
        self.system, self.initial = system, initial
        self.index = index_of(times)
        self.clock = Clock.of(self.index, start, changes_at)
        self.times = self.clock.times(self.index)
        self.parameters = {name: self._scheduled(name, v) for name, v in parameters.items()}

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
        lag = self.clock.changes_at == "start"
        return Stages(value, [self.clock.at(time + lag) for time in self.times[:-1]])

    def value(self, name: str, points: Points, backend: Backend) -> Any:
        """A parameter at `points`."""
        if name == "t":
            return backend.series(points.time)
        return resolve(self.parameters[name], points, backend)

    def inputs(self, steps: float, backend: Backend) -> tuple[Grid, list[Any], list[Any]]:
        """The grid, the initial state and the parameters, as a kernel takes them."""
        parts = (leaf for value in self.parameters.values() for leaf in leaves(value))
        schedules = [part for part in parts if isinstance(part, Schedule)]
        breaks = [time for schedule in schedules for time in schedule.times(self.clock)]
        smooth = "t" in self.system.parameters or any(s.smooth for s in schedules)
        grid = Grid.build(self.clock, self.times, breaks, smooth, steps)
        initial = []
        for name in self.system.compartments:
            given = self.initial.get(name, 0)
            initial.append(resolve(given, grid.points, backend))
            if isinstance(given, Schedule) or backend.shape(initial[-1]):
                raise EpibayesError(f"The initial value of {name} must be a single number.")
        values = [self.value(name, grid.points, backend) for name in self.system.parameters]
        return grid, initial, values

    def column(self, name: str, columns: Mapping[str, Any], backend: Backend) -> Any:
        """A compartment, flow total, term or parameter at the times, given the path's `columns`."""
        if name in columns:
            return columns[name]
        if name in self.system.where:
            lookup = functools.partial(self.column, columns=columns, backend=backend)
            return self.system.where[name].evaluate(lookup, backend.functions | _UNMIXED)
        if name != "t" and name not in self.parameters:
            raise EpibayesError(f"Give a value for the parameter {name}.")
        return self.value(name, Points.before(self.clock, self.times), backend)

    def _refined(self, kernels: Kernels) -> tuple[Grid, np.ndarray]:
        """The ODE's solution, as accurate as halving the step can tell."""
        steps = max(2, 2 * len(self.times) / max(self.times[-1], 1e-9))
        inputs = self.inputs(steps, NUMPY)
        path = kernels.kernel.solve(*inputs)
        while 2 * steps * self.times[-1] + len(self.times) <= MAX_STEPS:
            steps *= 2
            inputs = self.inputs(steps, NUMPY)
            coarse, path = path, kernels.kernel.solve(*inputs)
            if relative_error(coarse, path)[0] < 1e-6:
                return inputs[0], path
        if np.isnan(path).any():
            return inputs[0], path
        raise EpibayesError(
            f"The solution still changes at {steps:g} steps per unit of time: the system is "
            "stiff or a rate jumps. Slow its fastest rate, or set `steps`."
        )

    def _run(
        self, kernels: Kernels, steps: float | None, process: str, draws: int, seed: Any
    ) -> tuple[Grid, np.ndarray]:
        if process == "ode" and steps is None:
            return self._refined(kernels)
        inputs = self.inputs(1 if steps is None else steps, NUMPY)
        if process == "chain":
            return inputs[0], kernels.chain.simulate(*inputs, seeds_of(seed, draws))
        return inputs[0], _kernel(kernels, process).solve(*inputs)

    def table(
        self,
        kernels: Kernels,
        steps: float | None,
        process: str = "ode",
        draws: int | None = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """See `System.simulate`."""
        system = self.system
        if process != "chain" and (draws is not None or seed is not None):
            raise EpibayesError('Only a chain has draws and a seed. Add process="chain".')
        count = 1 if draws is None else check_count(draws, "draws")
        if count * len(self.times) * (len(system.compartments) + len(system.flows)) > MAX_CELLS:
            raise EpibayesError(f"The table would have over {MAX_CELLS:,} cells. Use fewer draws.")
        grid, path = self._run(kernels, steps, process, count, seed)
        if np.isnan(path).any():
            when = plain(self.index[np.isnan(path[0]).any(axis=1).argmax()])
            cause = "a compartment became negative or infinite"
            if process == "chain":
                cause = "a rate or an initial value was negative, or a probability above 1"
            raise EpibayesError(
                f"The solve failed by {when}: {cause}. Check the rates and the initial state, or "
                "use more steps."
            )
        columns = dict(zip([*system.compartments, *system.flows], path, strict=True))
        known = {"t", *columns, *self.parameters}
        for name in system.terms_in_order():
            if known.issuperset(system.inputs(system.where[name])):
                with np.errstate(all="ignore"):
                    columns[name] = self.column(name, columns, NUMPY)
        index = self.index
        if draws is not None:
            index = pd.MultiIndex.from_product([pd.RangeIndex(count, name="draw"), index])
        flat = {k: np.broadcast_to(v, path.shape[1:]).T.ravel() for k, v in columns.items()}
        table = pd.DataFrame(flat, index=index)
        table.attrs |= {"process": process, "step": float(grid.widths.max(initial=0))}
        return table


def check_count(value: Any, name: str) -> int:
    """Refuse all but a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise EpibayesError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)


def _kernel(kernels: Kernels, process: str) -> Kernel:
    if process == "chain":
        raise EpibayesError(
            "A chain is random, so it has no single solution. Use simulate() for its paths, "
            'ParticleFilter for its likelihood, or process="map" for its expected flows.'
        )
    if process not in ("ode", "map"):
        hint = nearest(process, ["ode", "map", "chain"])
        raise EpibayesError(f"There is no process '{process}'. {hint}")
    return kernels.kernel if process == "ode" else kernels.map_kernel


class Path(Mapping[str, Any]):
    """A solution in PyTensor: each compartment, flow total and `where` term, by name."""

    def __init__(
        self, setting: Setting, kernels: Kernels, steps: float | None, process: str = "ode"
    ) -> None:
        from epibayes.dynamics.solvers import ops

        self._setting, self._kernels, self._process = setting, kernels, process
        self._steps = (8 if process == "ode" else 1) if steps is None else steps
        kernel = _kernel(kernels, process)
        self._matrix = ops.solve(kernel, *setting.inputs(self._steps, tensors()))
        names = [*setting.system.compartments, *setting.system.flows]
        self._columns = {name: self._matrix[:, k] for k, name in enumerate(names)}

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns and name not in self._setting.system.where:
            raise _UnknownColumn(f"The path has no '{name}'. {nearest(name, self)}")
        return self._setting.column(name, self._columns, tensors())

    def __iter__(self) -> Iterator[str]:
        return iter([*self._columns, *self._setting.system.where])

    def __len__(self) -> int:
        return len(self._columns) + len(self._setting.system.where)

    def __repr__(self) -> str:
        return f"Path({', '.join(self)}; {len(self._setting.index)} times)"

    @property
    def ok(self) -> Any:
        """Whether the solve succeeded, as a PyTensor scalar."""
        return self._matrix[0, 0] > -np.inf

    def check_steps(self, idata: Any, draws: int = 20, tolerance: float = 1e-3) -> float:
        """Solve some posterior draws again with half the step; return the largest relative change.

        It warns if the change exceeds `tolerance`.
        """
        import pytensor
        from pytensor.graph.traversal import ancestors

        if self._process != "ode":
            raise EpibayesError("The step of a map is part of the model, so it needs no check.")
        posterior = idata.posterior
        outputs = [self._matrix, Path(self._setting, self._kernels, 2 * self._steps)._matrix]
        inputs = [v for v in ancestors(outputs) if v.owner and v.name in posterior.data_vars]
        solve = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        worst = 0.0
        for flat in np.linspace(0, shape[0] * shape[1] - 1, draws).astype(int):
            paths = solve(*(posterior[v.name].values[divmod(flat, shape[1])] for v in inputs))
            worst = max(worst, relative_error(*(path.T[..., None] for path in paths))[0])
        if worst > tolerance:
            warnings.warn(
                f"Halving the step changes the path by up to {worst:.2%}. Solve with "
                f"steps={4 * self._steps:g} and sample again.",
                EpibayesWarning,
                stacklevel=2,
            )
        return float(worst)


class _UnknownColumn(EpibayesError, KeyError):
    """Also a KeyError, as a mapping must raise."""

    __str__ = EpibayesError.__str__
