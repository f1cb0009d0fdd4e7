"""A system run from given values: as a PyTensor graph, or as a table of numbers."""

from __future__ import annotations

import dataclasses
import functools
import numbers
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from epibayes.arrays import Array, Floats, Seed
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import NUMPY, Backend, tensors
from epibayes.dynamics.expressions.parsing import dependency_order
from epibayes.dynamics.setting import Setting, check_inputs, leaves, resolve
from epibayes.dynamics.solvers.adaptive import Adaptive
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.solvers.problem import Problem
from epibayes.dynamics.solvers.table import SOLVERS, chosen
from epibayes.dynamics.stochastic.simulator import Chain, seeds_of
from epibayes.errors import EpibayesError, EpibayesWarning, nearest

__all__ = [
    "Method",
    "Path",
    "Setting",
    "check_count",
    "check_inputs",
    "leaves",
    "relative_error",
    "resolve",
    "table",
]

MAX_CELLS = 200_000_000
_MOST_TERMS = 50_000  # in a stratified system whose table has every term, and not only sums
PROCESSES = ("ode", "map", "chain", "gillespie")
_PLAIN_NAMES = {"discrete": "map", "stochastic": "chain"}
_RANDOM = ("chain", "gillespie")
TOLERANCE = 1e-8  # finer than a study's, as nothing here checks it by itself


class Kernels(Protocol):
    """A system's machine code for discrete steps, compiled when it is first asked for."""

    @property
    def map_kernel(self) -> Kernel: ...
    @property
    def chain(self) -> Chain: ...
    @property
    def events(self) -> Chain: ...


@dataclass(frozen=True)
class Method:
    """How to run a system. `System.solve` describes the fields."""

    process: str = "ode"
    steps: float | None = None
    solver: str | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "process", _PLAIN_NAMES.get(self.process, self.process))
        if self.process not in PROCESSES:
            hint = nearest(self.process, [*PROCESSES, *_PLAIN_NAMES])
            raise EpibayesError(f"There is no process '{self.process}'. {hint}")
        if self.process != "ode" and (self.solver or self.tolerance):
            raise EpibayesError("Only an ODE has a solver and a tolerance. Leave them out.")

    @property
    def name(self) -> str:
        """The solver of an ODE."""
        return chosen(self.solver, self.steps, self.tolerance)

    @property
    def fixed_steps(self) -> float:
        """The steps per unit of time, for a method that takes them."""
        return (1 if self.process in ("map", "chain") else 8) if self.steps is None else self.steps

    def problem(self, setting: Setting, backend: Backend) -> Problem:
        """The setting as the solver of an ODE takes it."""
        steps = self.fixed_steps
        if SOLVERS[self.name].controlled and self.steps is None:
            steps = 2 * len(setting.times) / max(setting.times[-1], 1e-9)
        return setting.problem(steps, self.tolerance or TOLERANCE, backend)


def relative_error(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """For each draw, the largest difference between two (column, time, draw) solutions.

    It is relative to each value, or to a thousandth of that column's peak where that is larger.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        scale = np.maximum(abs(fine), 1e-3 * abs(fine).max(axis=1, keepdims=True))
        error = (abs(coarse - fine) / (scale + 1e-12)).max(axis=(0, 1))
    return np.where(np.isnan(error), np.inf, error)


def _run(
    setting: Setting, kernels: Kernels, method: Method, draws: int, seed: Seed
) -> tuple[Floats, float]:
    """The path, and its longest step."""
    if method.process == "ode":
        solver, problem = SOLVERS[method.name], method.problem(setting, NUMPY)
        if not isinstance(solver, Adaptive):
            return solver.path(problem), problem.on_grid()[0].widths.max(initial=0)
        path, report = solver.reported(problem)
        if report.exhausted:
            raise EpibayesError(report.why_exhausted())
        return path, report.longest
    inputs = setting.inputs(method.fixed_steps, NUMPY)
    longest = inputs[0].widths.max(initial=0)
    if method.process in _RANDOM:
        chain = kernels.chain if method.process == "chain" else kernels.events
        return chain.simulate(*inputs, seeds_of(seed, draws)), longest
    return kernels.map_kernel.solve(*inputs), longest


def table(
    setting: Setting, kernels: Kernels, method: Method, draws: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """See `System.simulate`."""
    system, process = setting.system, method.process
    if process not in _RANDOM and (draws is not None or seed is not None):
        raise EpibayesError('Only a chain has draws and a seed. Add process="stochastic".')
    count = 1 if draws is None else check_count(draws, "draws")
    if count * len(setting.times) * (len(system.compartments) + len(system.flows)) > MAX_CELLS:
        raise EpibayesError(f"The table would have over {MAX_CELLS:,} cells. Use fewer draws.")
    path, longest = _run(setting, kernels, method, count, seed)
    if np.isnan(path).any():
        when = plain(setting.index[np.isnan(path[0]).any(axis=1).argmax()])
        cause = "a compartment became negative or infinite"
        if process == "chain":
            cause = "a rate or an initial value was negative, or a probability above 1"
        if process == "gillespie":
            cause = "a rate or an initial value was negative, or the events exceeded 50 million"
        raise EpibayesError(
            f"The solve failed by {when}: {cause}. Check the rates and the initial state"
            + ("." if process == "ode" and method.steps is None else ", or use more steps.")
        )
    columns = dict(zip([*system.compartments, *system.flows], path, strict=True))
    known = {"t", *columns, *setting.parameters}
    written = system.strata is None or system.strata.terms <= _MOST_TERMS
    terms = {name: term for name, term in system.where.items() if written or term.is_sum}
    for name in dependency_order({name: term.names for name, term in terms.items()}):
        if (written or system.summed(name)) and known.issuperset(system.inputs(terms[name])):
            with np.errstate(all="ignore"):
                columns[name] = setting.column(name, columns, NUMPY)
    index = setting.index
    if draws is not None:
        index = pd.MultiIndex.from_product([pd.RangeIndex(count, name="draw"), index])
    flat = {k: np.broadcast_to(v, path.shape[1:]).T.ravel() for k, v in columns.items()}
    frame = pd.DataFrame(flat, index=index)
    frame.attrs |= {"process": process, "step": float(longest)}
    return frame


def check_count(value: Any, name: str) -> int:
    """Refuse all but a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise EpibayesError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)


def _symbolic(setting: Setting, kernels: Kernels, method: Method) -> Array:
    from epibayes.dynamics.solvers import ops

    if method.process in _RANDOM:
        raise EpibayesError(
            "A chain is random, so it has no single solution. Use simulate() for its paths, "
            'ParticleFilter for its likelihood, or process="discrete" for its expected flows.'
        )
    if method.process == "map":
        return ops.solve(kernels.map_kernel, *setting.inputs(method.fixed_steps, tensors()))
    return SOLVERS[method.name].path(method.problem(setting, tensors()))


class _Columns(Mapping[str, Array]):
    """A large system has many columns, so each is taken when it is first asked for."""

    def __init__(self, matrix: Array, places: Mapping[str, int]) -> None:
        self._places, self._column = places, functools.cache(lambda k: matrix[:, k])

    def __getitem__(self, name: str) -> Array:
        return self._column(self._places[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Path(Mapping[str, Any]):
    """A solution in PyTensor, which `System.solve` returns.

    It maps the name of each compartment, flow and `where` term to a vector over the times. A flow's
    value is its total since the time before.

    Examples
    --------
    >>> import epibayes as eb
    >>> decay = eb.System(loss="A -> : k * A")
    >>> path = decay.solve([1, 2], {"A": 100}, {"k": 0.5})
    >>> path["A"].eval(mode="FAST_COMPILE").round(2)
    array([60.65, 36.79])
    """

    def __init__(self, setting: Setting, kernels: Kernels, method: Method) -> None:
        self._setting, self._kernels, self._method = setting, kernels, method
        self._matrix = _symbolic(setting, kernels, method)
        self._columns = _Columns(self._matrix, setting.system.columns)

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns and name not in self._setting.system.where:
            raise _UnknownColumn(f"The path has no '{name}'. {nearest(name, self)}")
        if len(members := self._setting.system.summed(name) or ()) > 2:
            return self._matrix[:, [self._setting.system.columns[k] for k in members]].sum(axis=1)
        return self._setting.column(name, self._columns, tensors())

    def __iter__(self) -> Iterator[str]:
        return iter([*self._columns, *self._setting.system.where])

    def __len__(self) -> int:
        return len(self._columns) + len(self._setting.system.where)

    def __repr__(self) -> str:
        return f"Path({', '.join(self)}; {len(self._setting.index)} times)"

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded, as a PyTensor scalar."""
        return self._matrix[0, 0] > -np.inf

    def check_steps(self, idata: Any, draws: int = 20, tolerance: float = 1e-3) -> float:
        """Solve some posterior draws again more finely, and warn if the path changes.

        Fixed steps are halved, and the tolerance of any other solver is divided by 100.

        Parameters
        ----------
        idata : InferenceData or DataTree
            The result of sampling the model that holds this path.
        draws : int
            How many draws to solve.
        tolerance : float
            The relative change above which it warns.

        Returns
        -------
        float
            The largest relative change.
        """
        import pytensor
        from pytensor.graph.traversal import ancestors

        if (method := self._method).process != "ode":
            raise EpibayesError("The step of a map is part of the model, so it needs no check.")
        posterior = idata.posterior
        if SOLVERS[method.name].controlled:
            tight = max((method.tolerance or TOLERANCE) / 100, 1e-13)
            finer = dataclasses.replace(method, tolerance=tight)
            change, remedy = "A finer tolerance", f"tolerance={tight:g}"
        else:
            finer = dataclasses.replace(method, steps=2 * method.fixed_steps)
            change, remedy = "Halving the step", f"steps={4 * method.fixed_steps:g}"
        outputs = [self._matrix, _symbolic(self._setting, self._kernels, finer)]
        inputs = [v for v in ancestors(outputs) if v.owner and v.name in posterior.data_vars]
        solve = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        worst = 0.0
        for flat in np.linspace(0, shape[0] * shape[1] - 1, draws).astype(int):
            paths = solve(*(posterior[v.name].values[divmod(flat, shape[1])] for v in inputs))
            worst = max(worst, relative_error(*(path.T[..., None] for path in paths))[0])
        if worst > tolerance:
            warnings.warn(
                f"{change} changes the path by up to {worst:.2%}. Solve with {remedy} and sample "
                "again.",
                EpibayesWarning,
                stacklevel=2,
            )
        return float(worst)


class _UnknownColumn(EpibayesError, KeyError):
    """Also a KeyError, as a mapping must raise."""

    __str__ = EpibayesError.__str__
