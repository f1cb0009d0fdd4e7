"""A run's reproduction numbers. The manual's page on them has the definitions."""

from __future__ import annotations

import dataclasses

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.attribution import Value
from epibayes.dynamics.next_generation.equilibrium import Timing
from epibayes.dynamics.next_generation.numbers import DISCRETE, Found
from epibayes.errors import EpibayesError
from epibayes.simulation.reproduction_periods import cycle_at
from epibayes.simulation.reproduction_view import View
from epibayes.simulation.runs import Run


def reproduction_number(run: Run, name: str) -> Value:
    """One of `REPRODUCTION_NUMBERS`: NaN in a draw that has none, and an error if none can."""
    study, backend = run.study, run.backend
    if name == "R_effective":
        return effective(run)
    if name == "R_control" or (name == "Rc" and not study.stage_times):
        return _existing(run, name, _at_points(run, run.points))
    times = list(study.stage_times.values()) if name == "Rc" else [0.0]
    if any(cycle_at(run, time) for time in times):
        each = [from_time(run, time).radius for time in times]
        radius = (
            np.concatenate(np.broadcast_arrays(*each)) if backend is NUMPY else backend.stack(each)
        )
    else:
        radius = _at_points(run, Points.after(study.clock, times))
    radius = _existing(run, name, radius)
    if backend is NUMPY:
        return radius[:, None] if name == "Rc" else radius
    return radius if name == "Rc" else radius[0]


def in_row(run: Run, name: str, row: int) -> Value | None:
    """A number that each row has, worked out for one row alone. None for any other name."""
    study, rows = run.study, slice(row, row + 1)
    hidden = name in run.values.parameters or name in {**study.derived, **study.outcomes}
    if hidden or study.process.axes or name in study.system.where or name in study.system.columns:
        return None
    if name == "R_effective":
        return effective(run, rows)
    if name == "R_control":
        points = Points(study.clock, run.points.time[rows], run.points.side[rows])
        return _existing(run, name, _at_points(run, points))
    return None


def effective(run: Run, rows: slice = slice(None)) -> Value:
    """R_effective, in all rows or in some."""
    points = run.points
    if rows != slice(None):
        points = Points(points.clock, points.time[rows], points.side[rows])
    view = View.of(run)
    if view.folding:
        state = view.folding.state(run.path[: len(run.study.system.compartments), rows])
    else:
        state = {name: run[name][rows] for name in run.study.system.compartments}
    radius = view.matrix.effective(view.parameters(points) | state, step_of(run), run.backend)
    return radius * run.backend.series(np.ones(len(points.time)))


def _existing(run: Run, name: str, radius: Value) -> Value:
    if run.backend is NUMPY and np.isfinite(radius).any():
        return radius
    if reason := run.study.why_no_r0:
        raise EpibayesError(f"There is no {name}. {reason}")
    return radius


def _at_points(run: Run, points: Points) -> Value:
    radius = found_at(run, points, Timing(step_of(run))).radius
    return radius * run.backend.series(np.ones(len(points.time)))


def from_time(run: Run, time: float) -> Found:
    """The number under the rates from a time on: their threshold, if they are periodic."""
    step = step_of(run)
    if cycle := cycle_at(run, time):
        return found_at(run, *cycle.phases(step))
    found = found_at(run, Points.after(run.study.clock, [time]), Timing(step))
    single = run.backend is NUMPY or not found.radius.ndim
    return found if single else dataclasses.replace(found, radius=found.radius[0])


def found_at(run: Run, points: Points, timing: Timing) -> Found:
    """The number at the disease-free state, under the rates at these points."""
    view = View.of(run)
    return view.matrix.basic(view.parameters(points), view.initial, view.given, timing, run.backend)


def step_of(run: Run) -> float | None:
    """The width of a step, where the process moves in discrete ones."""
    if run.study.process.kind not in DISCRETE:
        return None
    times = run.study.clock.times(run.study.timeline.index)
    gaps = np.diff(times, prepend=0)
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1 / run.steps
    return gap / max(np.ceil(gap * run.steps - 1e-9), 1)
