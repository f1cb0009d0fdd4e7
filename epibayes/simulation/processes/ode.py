"""The ordinary differential equations. Other processes override what differs from them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epibayes.arrays import Array
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation import branches, burn_in, observing, queries
from epibayes.simulation.initial import InitialState
from epibayes.simulation.reproduction import reproduction_number
from epibayes.simulation.runs import Run
from epibayes.simulation.solving import column
from epibayes.specification.declaration import Declaration
from epibayes.specification.vocabulary import REPRODUCTION_NUMBERS, names_of

if TYPE_CHECKING:
    import xarray as xr


class OdeProcess:
    """The `Process` of a single ODE."""

    def path(self, run: Run) -> Array:
        return branches.path(run)

    def initial(self, run: Run, changes: Sequence[Mapping[str, object]]) -> InitialState:
        if run.study.burn_in is None:
            return InitialState(run.study, run.values, changes)
        return burn_in.reached(run, changes)

    def look_up(self, run: Run, name: str) -> Array:
        study, system = run.study, run.study.system
        if (value := column(system, lambda: run.path, name, run.backend)) is not None:
            return value
        if name == "t" or name in run.values.parameters:
            return run.values(name, run.points)
        for named in (system.where, study.derived, study.measures):
            if name in named:
                return run.evaluate(named[name])
        if name in study.series:
            return observing.expected(study.series[name], run)
        if name in REPRODUCTION_NUMBERS:
            return reproduction_number(run, name)
        visible = (key for key in names_of(study) if not key.startswith("_"))
        raise EpibayesError(f"The study has no '{name}'. {nearest(name, visible)}")

    def functions(self, run: Run) -> dict[str, Callable[..., Any]]:
        if run.backend is not NUMPY:
            return {}
        return {name: functools.partial(form, run) for name, form in queries.FORMS.items()}

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        for name, dim in dims.items():
            observing.add_to_model(run.study.series[name], run, dim)

    def log_likelihood(self, run: Run, **options: Any) -> dict[str, np.ndarray]:
        return {k: observing.log_likelihood(series, run) for k, series in run.study.series.items()}

    def predict(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return observing.predict_all(run, rng)

    def inferred(
        self, study: Declaration, groups: Mapping[str, xr.Dataset]
    ) -> dict[str, np.ndarray]:
        return {}

    def on_average(self, run: Run) -> Run:
        return run


def solve(kernel: Kernel, run: Run) -> Array:
    """The path that a kernel gives, in the run's backend."""
    if run.backend is NUMPY:
        return kernel.solve(*run.inputs())
    from epibayes.dynamics.solvers import ops

    return ops.solve(kernel, *run.inputs())
