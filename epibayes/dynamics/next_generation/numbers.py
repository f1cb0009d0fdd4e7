"""A system's reproduction numbers, given its parameters and a state."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.next_generation import periodic
from epibayes.dynamics.next_generation.attribution import Value, split_rates
from epibayes.dynamics.next_generation.disease_free import Activity
from epibayes.dynamics.next_generation.equilibrium import Demography, Timing, settled
from epibayes.dynamics.next_generation.folding import Folding, folds
from epibayes.dynamics.next_generation.inputs import by_stage
from epibayes.dynamics.next_generation.mixing import Mixer
from epibayes.dynamics.next_generation.per_case import PerCase
from epibayes.dynamics.next_generation.roles import carriers, infection_flows
from epibayes.errors import EpibayesError, nearest

Named = Mapping[str, Value]
DISCRETE = ("map", "chain")  # the processes whose steps are part of the model
STAND_IN = 0.37  # for a symbolic value, when only the structure of the rates is in question


@dataclass
class Found:
    """A reproduction number, with the state that it holds at and all that qualifies it.

    Attributes
    ----------
    radius
        The number, NaN where it does not exist.
    state
        The uninfected compartments.
    faults
        By reason, where it does not exist.
    moved, held
        The compartments that their flows took away from the start, and those that were left there
        because the flows lead to no equilibrium.
    """

    radius: Value
    state: Named
    faults: Mapping[str, np.ndarray] = field(default_factory=dict)
    moved: Collection[str] = ()
    held: Collection[str] = ()


class NextGeneration:
    """The next-generation matrix F V^-1 of a system.

    Values are those of a backend: in NumPy of the shape (time, draw), and in PyTensor scalars or
    series.

    Attributes
    ----------
    infected
        The compartments listed as infected, and the `carriers` that belong with them.
    new
        The flows that create infections.
    """

    def __init__(self, system: FlowNetwork) -> None:
        if not system.infected:
            raise EpibayesError(
                "A reproduction number needs the infected compartments. Declare them, as in "
                'infected=["E", "I"].'
            )
        self.system, self.carriers = system, carriers(system)
        self.infected = [*system.infected, *self.carriers]
        self.new = infection_flows(system, self.infected)
        if not self.new or not {system.flows[k].target for k in self.new} <= set(self.infected):
            raise EpibayesError(
                "New infections must flow into an infected compartment from outside them. "
                "Check `infected` and `new_infections`."
            )
        self._per_case = PerCase(system, self.infected, frozenset(self.new))

    @functools.cached_property
    def folds(self) -> bool:
        """Whether the system has so many strata that NumPy values should be `folded`."""
        return folds(self.system)

    @functools.cached_property
    def base(self) -> NextGeneration:
        """That of one stratum on its own."""
        return NextGeneration(self.system.strata.base) if self.system.strata else self

    def folded(self, folding: Folding) -> NextGeneration:
        """The same matrix, for values that are arrays over the strata."""
        other = copy.copy(self.base)
        other._per_case = dataclasses.replace(
            other._per_case, strata=folding.count, draws=folding.draws
        )
        return other

    def activity(self, parameters: Named, backend: Backend) -> Activity:
        """Which flows run under these parameters, and what that makes of each compartment."""
        typical = {name: one_draw(value, backend) for name, value in parameters.items()}
        with np.errstate(all="ignore"):
            return Activity.of(self.system, self.infected, self.new, typical)

    def expressions(self) -> list[Expression]:
        """The rates and the terms that they share."""
        return [*(flow.rate for flow in self.system.flows.values()), *self.system.where.values()]

    def trial_rates(self, parameters: Named) -> list[np.ndarray]:
        """Every flow's rate at one arbitrary state, to see how the rates change in time."""
        system = self.system
        values = {**parameters, **dict.fromkeys(system.compartments, NUMPY.constant(1))}
        with np.errstate(all="ignore"):
            rates = split_rates(system, system.flows, values.__getitem__, {}, NUMPY)
        return [np.nan_to_num(rate.value) for rate in rates.values()]

    def effective(self, values: Named, step: float | None, backend: Backend) -> Value:
        """The cases that one case would cause if the state and the rates stayed as they are."""
        cases = {name: values[name] for name in self.infected}
        with np.errstate(all="ignore"):
            return self._per_case(values.__getitem__, cases, step, backend).radius(backend)

    def at(self, values: Named, timing: Timing, backend: Backend) -> Found:
        """The number at the state in `values`, with nobody infected, taken as it is."""
        with np.errstate(all="ignore"):
            matrices = self._per_case(values.__getitem__, {}, timing.step, backend)
            if backend is NUMPY and not matrices.gains:
                matrices.fault(
                    "No new infection depends on the infected compartments. Check `infected` and "
                    "`new_infections`.",
                    np.ones((1, 1), dtype=bool),
                )
            if timing.period is None:
                radius = matrices.radius(backend)
            else:
                discrete = (
                    timing.step is not None and timing.phases * timing.step * 2 > timing.period
                )
                radius = periodic.threshold(matrices, timing.phases, timing.period, discrete)
                for where in matrices.faults.values():
                    radius = np.where(where.any(axis=0), np.nan, radius)
        state = {k: values[k] for k in self.system.compartments if k not in self._per_case.infected}
        return Found(radius, state, matrices.faults)

    def basic(
        self, parameters: Named, initial: Named, given: Named, timing: Timing, backend: Backend
    ) -> Found:
        """The number at the disease-free equilibrium that the initial state belongs to.

        Parameters
        ----------
        parameters
            The system's.
        initial
            Every compartment. The infections in it are undone, and then the flows that need no
            infection run until they balance.
        given
            Compartments whose disease-free sizes are known. See `Activity.fixed`.
        timing
            How time passes.
        backend
            The kind of the values.

        Returns
        -------
        Found
            In PyTensor only its radius is of use.
        """
        activity = self.activity(parameters, backend)
        fixed = activity.fixed(given)
        state = activity.undone(initial, backend) | dict.fromkeys(fixed, backend.constant(0))
        state |= {name: size for name, size in given.items() if name not in self.infected}
        flows = activity.demography(given)
        moving = [name for name in activity.moving(flows) if name not in fixed]
        if backend is not NUMPY and (moving or timing.period or activity.is_ambiguous):
            return Found(self._in_numpy(parameters, initial, given, timing, backend), {})
        if not moving:
            return self.at({**parameters, **state}, timing, backend)
        demography = Demography(self.system, flows, moving, timing.step)
        with np.errstate(all="ignore"):
            sizes, held = settled(demography, activity, {**parameters, **state}, timing)
        found = self.at({**parameters, **state, **sizes}, timing, backend)
        found.moved = [k for k in moving if (abs(sizes[k] - state[k]) > 1e-3 * state[k]).any()]
        found.held = held
        return found

    def reason(self, found: Found) -> str | None:
        """Why a number does not exist, or is infinite, wherever that is so."""
        if np.isinf(found.radius).any():
            return (
                "Nothing leaves an infectious compartment, so a case infects without end. Give "
                "each an exit, or remove it from `infected`."
            )
        return next(iter(found.faults), None)

    def by_stage(
        self,
        parameters: Named,
        state: Named | None,
        process: str = "ode",
        steps: float | None = None,
    ) -> Value:
        """See `System.reproduction_number`."""
        if process not in (known := ("ode", "gillespie", *DISCRETE)):
            raise EpibayesError(f"There is no process '{process}'. {nearest(process, known)}")
        timing = Timing(1 / (steps or 1) if process in DISCRETE else None)
        values, backend, stages = by_stage(self.system, parameters, state or {})
        given = {name: values.pop(name) for name in state or ()}
        if backend is NUMPY and self.folds:
            found = self._of_many_strata(values, given, timing)
        else:
            typical = [{k: one_draw(v, backend) for k, v in x.items()} for x in (values, given)]
            sized, start = self._implied(typical[0], typical[1], timing)
            initial = {k: values["N"] if k == sized else backend.constant(start[k]) for k in start}
            found = self.basic(values, initial, given, timing, backend)
        if backend is not NUMPY:
            return found.radius * np.ones(stages) if stages else found.radius
        if not np.isfinite(found.radius).any() and (reason := self.reason(found)):
            raise EpibayesError(f"There is no reproduction number. {reason}")
        shape = np.broadcast_shapes(
            *(x.shape for x in (found.radius, *values.values(), *given.values()))
        )
        radius = np.broadcast_to(found.radius, shape)[:, 0].copy()
        return radius * np.ones(stages) if stages else radius if len(radius) > 1 else radius[0]

    def _implied(
        self, parameters: Named, given: Named, timing: Timing
    ) -> tuple[str | None, dict[str, float]]:
        """A start, where the rates make its size irrelevant; and the compartment that holds N."""
        activity = self.activity(parameters, NUMPY)
        free = [name for name in activity.naive if name not in activity.fixed(given)]
        trials = {name: np.array([[1.0, 2.0 + i]]) for i, name in enumerate(free)}
        start = {name: float(name in free) for name in self.system.compartments}
        options: list[tuple[str | None, Named]] = [(None, {})]
        for group in activity.populations if "N" in parameters else ():
            if len(homes := [name for name in free if name in group]) == 1:
                options += [(homes[0], dict.fromkeys(("N", *homes), parameters["N"] * [[1, 3]]))]
        for sized, sizes in options:
            values = (
                {k: NUMPY.constant(x) for k, x in start.items()} | trials | {**parameters, **sizes}
            )
            initial = {name: values.pop(name) for name in start}
            found = self.basic(values, initial, given, timing, NUMPY)
            for reason in (reason for reason in found.faults if "proportional" in reason):
                raise EpibayesError(f"There is no reproduction number. {reason}")
            if np.allclose(found.radius, found.radius[:, :1], rtol=1e-7, atol=0, equal_nan=True):
                return sized, start
        raise _needs_state(activity.naive)

    def _of_many_strata(self, parameters: Named, given: Named, timing: Timing) -> Found:
        """Two draws start from different sizes, and must agree."""
        assert self.system.strata is not None
        folding = Folding(self.system, self.system.strata, 2)
        matrix = self.folded(folding)
        values = folding.parameters(lambda x: x.evaluate(parameters.__getitem__, NUMPY.functions))
        naive = matrix.activity(values, NUMPY).naive
        sizes = 2 + np.sin(np.arange(2 * folding.count))[None]
        initial = {name: sizes * (name in naive) for name in matrix.system.compartments}
        found = matrix.basic(values, initial, folding.some(given, initial), timing, NUMPY)
        if not np.allclose(
            found.radius[:, 0], found.radius[:, 1], rtol=1e-6, atol=0, equal_nan=True
        ):
            raise _needs_state(naive)
        return found

    def _in_numpy(
        self, parameters: Named, initial: Named, given: Named, timing: Timing, backend: Backend
    ) -> Value:
        from epibayes.dynamics.next_generation.numeric_op import wrapped

        inputs = {**parameters, **initial, **{f"given {k}": v for k, v in given.items()}}
        lengths = [backend.shape(value)[0] or 0 for value in inputs.values() if value.ndim]
        if 0 in lengths:
            raise EpibayesError("Give each vector of values a fixed length, with specify_shape.")
        length = 1 if timing.period else max(lengths, default=1)
        result = wrapped(functools.partial(_by_name, self.system, timing), inputs, length)
        return result if lengths and not timing.period else result[0]


def _needs_state(susceptible: Sequence[str]) -> EpibayesError:
    example = ", ".join(f'"{name}": ...' for name in susceptible[:4])
    return EpibayesError(
        "The reproduction number depends on how many are susceptible. Give the state with nobody "
        f"infected, as in state={{{example}}}."
    )


def _by_name(system: FlowNetwork, timing: Timing, values: dict[str, np.ndarray]) -> np.ndarray:
    given = {k: values[f"given {k}"] for k in system.compartments if f"given {k}" in values}
    parameters = {name: values[name] for name in system.parameters}
    initial = {name: values[name] for name in system.compartments}
    return system.next_generation.basic(parameters, initial, given, timing, NUMPY).radius  # type: ignore[attr-defined]


def one_draw(value: Value, backend: Backend) -> np.ndarray:
    """A value in the shape (time, 1): the mean of its draws, or a stand-in if it is symbolic."""
    if isinstance(value, Mixer):
        return abs(value.matrix).sum(axis=1).mean(axis=(0, 2))[:, None]
    if backend is NUMPY:
        return np.where(np.isfinite(value), value, STAND_IN).mean(axis=-1, keepdims=True)
    return np.reshape(getattr(value, "data", STAND_IN), (-1, 1)).astype(float)
