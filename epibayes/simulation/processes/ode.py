"""What moves the compartments. A process computes paths, likelihoods and predictions."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.likelihoods.exact import Exact
from epibayes.specification.likelihoods.families import FAMILIES
from epibayes.specification.records import from_record, to_record

if TYPE_CHECKING:
    from epibayes.dynamics.solvers.kernel import Kernel
    from epibayes.dynamics.system import System
    from epibayes.inference.samplers.settings import Problem, Samples
    from epibayes.simulation.runs import Run
    from epibayes.specification.declaration import Declaration

# By kind: the module, and the class in it.
KINDS = {
    "ode": ("epibayes.simulation.processes.ode", "Process"),
    "units": ("epibayes.simulation.processes.units", "Units"),
    "map": ("epibayes.simulation.processes.stochastic", "Map"),
    "chain": ("epibayes.simulation.processes.stochastic", "Chain"),
}
FAMILIES[Exact.name] = Exact()


@dataclass(frozen=True)
class Process:
    """The ODE. Other processes override what differs; their fields are their options."""

    kind: ClassVar[str] = "ode"
    # The steps per unit of time where they are part of the model. Otherwise they are a matter of
    # accuracy, and are chosen and refined automatically.
    default_steps: ClassVar[float | None] = None

    def kernel(self, system: System) -> Kernel:
        """The compiled steps."""
        return system.kernel

    def path(self, run: Run) -> Any:
        """See `Run.path`."""
        kernel = self.kernel(run.study.system)
        if run.backend is NUMPY:
            return kernel.solve(*run.inputs())
        from epibayes.dynamics.solvers import ops

        return ops.solve(kernel, *run.inputs())

    def add_likelihood(self, run: Run, dims: Mapping[str, str]) -> None:
        """Add the observed variables to the current PyMC model; `dims` names each one's axis."""
        for name, dim in dims.items():
            run.study.series[name].add_to_model(run, dim)

    def log_likelihood(self, run: Run, **options: Any) -> dict[str, np.ndarray]:
        """Terms that add up to the log-likelihood, by series: (fitted row, draw)."""
        return {name: series.log_likelihood(run) for name, series in run.study.series.items()}

    def predict(self, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """New data, by series: (row, draw)."""
        return {name: series.predict(run, rng) for name, series in run.study.series.items()}

    def sample(self, problem: Problem) -> Samples:
        """Draws from the posterior."""
        from epibayes.inference.samplers import nuts as samplers

        return samplers.sample(problem)

    def inferred(self, study: Declaration, groups: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """What a fit's groups add to the values of its draws, for `predict` to use."""
        return {}

    def to_dict(self) -> dict[str, Any]:
        """The process as plain data."""
        return {"kind": self.kind, **to_record(self)}


def process_from(value: Any) -> Process:
    """A process from its kind, or from a table of its kind and options."""
    if isinstance(value, Process):
        return value
    options = dict(value) if isinstance(value, Mapping) else {"kind": value}
    kind = str(options.pop("kind", None))
    if kind not in KINDS:
        raise EpibayesError(f"There is no process '{kind}'. {nearest(kind, KINDS)}")
    module, name = KINDS[kind]
    return from_record(getattr(importlib.import_module(module), name), options)
