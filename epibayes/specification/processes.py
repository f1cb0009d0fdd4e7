"""The processes that a study can choose, with their options."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from epibayes.dynamics.paths import check_count
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.records import from_record, to_record

METHODS = ("auto", "filter", "relaxation")


@dataclass(frozen=True)
class ProcessOptions:
    """What moves the compartments. A subclass's fields are that process's options."""

    kind: ClassVar[str]
    # The steps per unit of time where they are part of the model, and not a matter of accuracy.
    default_steps: ClassVar[float | None] = None
    random: ClassVar[bool] = False  # whether a path is random, given the parameters
    continuous: ClassVar[bool] = False  # whether a random path moves by single events

    @property
    def axes(self) -> list[str]:
        """The coordinate that the system is repeated over, if there is one."""
        return []

    def check_solver(self, solver: str | None, tolerance: float | None) -> None:
        """Refuse a solver that cannot run this process."""
        if solver == "sunode" and self.kind != "ode":
            raise EpibayesError(
                f"sunode solves a single ODE, not the process '{self.kind}'. Leave out the solver."
            )
        if self.default_steps and (solver not in (None, "rk4") or tolerance is not None):
            raise EpibayesError(
                f"The steps of the process '{self.kind}' are part of the model. Leave out the "
                "solver and the tolerance."
            )

    def to_dict(self) -> dict[str, Any]:
        """The process as plain data."""
        return {"kind": self.kind, **to_record(self)}


@dataclass(frozen=True)
class Ode(ProcessOptions):
    """Ordinary differential equations."""

    kind: ClassVar[str] = "ode"


@dataclass(frozen=True)
class Units(ProcessOptions):
    """The ODE, solved once for each label of the coordinate `over`.

    A parameter whose last axis has one element for each label is shared out over the units. Any
    other is common to them. If nothing estimated is common, `separately` fits each unit alone.
    """

    kind: ClassVar[str] = "units"

    over: str
    separately: bool = False

    @property
    def axes(self) -> list[str]:
        return [self.over]


@dataclass(frozen=True)
class DiscreteTime(ProcessOptions):
    """Each step moves the expected flows of the stochastic process."""

    kind: ClassVar[str] = "map"
    default_steps: ClassVar[float | None] = 1

    def __str__(self) -> str:
        return "the map of expected flows, in discrete steps"


@dataclass(frozen=True)
class Stochastic(ProcessOptions):
    """Random counts in discrete steps. A run simulates them afresh from each draw's seed.

    Parameters
    ----------
    method
        How a fit deals with the hidden counts: "relaxation" samples them as real numbers with NUTS,
        and "filter" integrates over them with particles. By default the first is used where exact
        counts are large, and the second otherwise.
    particles
        By default a fit finds the fewest that will do, and a single likelihood uses 1,000.
    """

    kind: ClassVar[str] = "chain"
    default_steps: ClassVar[float | None] = 1
    random: ClassVar[bool] = True

    method: str = "auto"
    particles: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            hint = nearest(self.method, METHODS)
            raise EpibayesError(f"A chain has no method '{self.method}'. {hint}")
        if self.particles is not None:
            check_count(self.particles, "particles")

    def __str__(self) -> str:
        options = (f", {k} = {v}" for k, v in self.to_dict().items() if k != "kind")
        return f"a chain of random counts, in discrete steps{''.join(options)}"


@dataclass(frozen=True)
class Gillespie(Stochastic):
    """Single events in continuous time. Steps only say how often a smooth parameter is read."""

    kind: ClassVar[str] = "gillespie"
    default_steps: ClassVar[float | None] = 8
    continuous: ClassVar[bool] = True

    def __str__(self) -> str:
        return super().__str__().replace("discrete steps", "continuous time")


KINDS: dict[str, type[ProcessOptions]] = {
    options.kind: options for options in (Ode, Units, DiscreteTime, Stochastic, Gillespie)
} | {"stochastic": Stochastic, "discrete": DiscreteTime}


def read_process(value: ProcessOptions | str | Mapping[str, Any]) -> ProcessOptions:
    """A process from its kind, or from a table of its kind and options."""
    if isinstance(value, ProcessOptions):
        return value
    options = dict(value) if isinstance(value, Mapping) else {"kind": value}
    kind = str(options.pop("kind", None))
    if kind not in KINDS:
        raise EpibayesError(f"There is no process '{kind}'. {nearest(kind, KINDS)}")
    return from_record(KINDS[kind], options, "process")
