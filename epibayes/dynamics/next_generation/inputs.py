"""The arguments of `System.reproduction_number`, as arrays over its stages."""

from __future__ import annotations

from collections.abc import Mapping

from epibayes.dynamics.clock import Clock, moment
from epibayes.dynamics.expressions.backends import NUMPY, Backend, is_symbolic, tensors
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.attribution import Value
from epibayes.dynamics.paths import check_inputs, leaves, resolve
from epibayes.dynamics.schedules import Schedule
from epibayes.errors import EpibayesError


def by_stage(
    system: FlowNetwork, parameters: Mapping[str, Value], state: Mapping[str, Value]
) -> tuple[dict[str, Value], Backend, int]:
    """Every value in each stage, their backend, and the number of stages (0 without schedules)."""
    check_inputs(system, state, parameters)
    given = {**parameters, **state}
    parts = [leaf for value in given.values() for leaf in leaves(value)]
    schedules = [part for part in parts if isinstance(part, Schedule)]
    if "t" in system.parameters or any(schedule.smooth for schedule in schedules):
        raise EpibayesError(
            "A parameter changes smoothly, so there are no stages. Pass its values at the times "
            'of interest as a vector, or declare a Study and evaluate "R0" or "R_control".'
        )
    backend = tensors() if any(map(is_symbolic, parts)) else NUMPY
    breaks = [moment(date) for schedule in schedules for date in schedule.dates]
    clock = Clock(breaks[0] if breaks else 0.0)
    times = sorted({clock.time(date) for date in breaks})
    points = Points.after(clock, [min(times, default=0) - 1, *times])
    values = {name: resolve(value, points, backend) for name, value in given.items()}
    if backend is NUMPY:  # vectors run along the same axis as stages
        values = {k: v[:, 0] if v.ndim == 3 else v for k, v in values.items()}
    return values, backend, len(points.time) if breaks else 0
