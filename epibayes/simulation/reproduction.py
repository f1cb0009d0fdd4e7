"""A run's reproduction numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Points
from epibayes.simulation.runs import Run


def reproduction_number(run: Run, name: str) -> Any:
    """One of `REPRODUCTION_NUMBERS`."""
    study, matrix = run.study, run.study.system.next_generation
    by_row = name in ("R_control", "R_effective") or (name == "Rc" and not study.stage_times)
    times = study.stage_times.values() if name == "Rc" else [0.0]
    points = run.points if by_row else Points.after(study.clock, times)
    values = {key: run.values(key, points) for key in study.system.parameters}
    if name == "R_effective":
        values |= {key: run[key] for key in study.system.compartments}
        values |= dict.fromkeys(study.system.infected, run.backend.constant(0))
    elif study.disease_free:
        lookup = lambda key: run.initial[key] if key in run.initial else run.values(key)  # noqa: E731
        given = study.disease_free.items()
        values |= {key: run.values.evaluate(value, lookup=lookup) for key, value in given}
    else:
        values |= matrix.fully_susceptible(run.initial)
    radius = matrix.radius(values, run.backend)
    radius = radius * run.backend.series(np.ones(len(points.time)))
    if by_row:
        return radius
    if run.backend is NUMPY:
        return radius[:, None] if name == "Rc" else radius
    return radius if name == "Rc" else radius[0]
