"""Why a solve fails or does not settle: a rate too fast for the step, or a fault of the model."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Points
from epibayes.dynamics.solvers.adaptive import Adaptive
from epibayes.dynamics.solvers.codegen import Equations
from epibayes.dynamics.solvers.table import SOLVERS
from epibayes.simulation.runs import Run

STIFF_REMEDY = (
    "Leave out `steps` and `solver`, as the default solver is made for stiff systems too; or check "
    "that all rates use the same unit of time."
)


def _visited(run: Run) -> Iterator[dict[Any, Any]]:
    """Values of the equations' symbols: at the start, in each row, and where the solve failed."""
    system, clock = run.study.system, run.study.clock
    equations = system.equations

    def values(state: Iterable[Any], points: Points) -> dict[Any, Any]:
        rates = (run.values(name, points) for name in system.parameters)
        return dict(zip((*equations.parameters, *equations.states), (*rates, *state), strict=False))

    yield values(run.initial.values(), Points.after(clock, [0]))
    yield values(run.path, run.points)
    failed = np.isnan(run.path[0])
    if failed.any():
        row, draw = np.argwhere(failed)[0]
        span = [0, *run.points.time][row : row + 2]
        state = run.path[:, row - 1 : row] if row else run.initial.values()
        start = values(state, Points.after(clock, span[:1]))
        yield from _implicit(equations, {k: v.flat[draw % v.size] for k, v in start.items()}, span)


def _implicit(equations: Equations, start: dict[Any, Any], span: list[float]) -> Iterator[Any]:
    """The states of an implicit solver, which stiffness does not hinder, if it gets through."""
    import scipy.integrate

    moves = np.zeros((len(equations.states), len(equations.rates)))
    for flow, move in enumerate(equations.moves):
        for side, sign in zip(move, (-1, 1), strict=True):
            if side is not None:
                moves[side, flow] = sign

    def at(y: np.ndarray) -> dict[Any, Any]:
        return start | dict(zip(equations.states, y, strict=True))

    def slopes(_: float, y: np.ndarray) -> np.ndarray:
        known = at(y)
        return moves @ [symbolic.evaluate(rate, known, NUMPY).item() for rate in equations.rates]

    initial = np.array([start[symbol] for symbol in equations.states])
    states: list[np.ndarray] = []
    with (
        np.errstate(all="ignore"),
        contextlib.suppress(ValueError),
    ):  # it refuses what is not finite
        solver = scipy.integrate.BDF(slopes, span[0], initial, span[1], rtol=1e-4, atol=1e-9)
        while solver.status == "running" and len(states) < 1000:
            solver.step()
            states.append(solver.y.copy())
        if solver.status == "finished" and (solver.y[list(equations.nonnegative)] > -1e-6).all():
            yield at(np.transpose(states))


def fastest_flow(run: Run) -> tuple[str, float]:
    """The flow that responds fastest to its own compartments, and that rate per unit of time."""
    system = run.study.system
    equations = system.equations
    found = dict.fromkeys(system.flows, 0.0)
    for values in list(_visited(run)):
        for name, rate, move in zip(system.flows, equations.rates, equations.moves, strict=True):
            for side in (side for side in move if side is not None):
                with np.errstate(all="ignore"):
                    slope = symbolic.evaluate(rate.diff(equations.states[side]), values, NUMPY)
                speed = np.abs(np.atleast_1d(slope))
                found[name] = max(found[name], speed[np.isfinite(speed)].max(initial=0))
    return max(found.items(), key=lambda item: item[1])


def too_fast(run: Run) -> str | None:
    """A sentence that names a flow that is too fast for the run's steps, if there is one."""
    if run.study.solver_name != "rk4" or run.study.process.default_steps is not None:
        return None
    name, rate = fastest_flow(run)
    if rate < run.steps:
        return None
    unit = "day" if run.study.clock.dated else "unit of time"
    return (
        f"The flow '{name}' acts at a rate of {rate:.3g} per {unit}, too fast for {run.steps:g} "
        f"steps per {unit}."
    )


def why_unsolved(run: Run) -> str:
    """The cause and the remedy, for a run at the most steps that are allowed."""
    for name, value in run.initial.items():
        signed = name in run.study.system.signed
        for wrong in value[~np.isfinite(value) | ((value < -1e-6) & (not signed))][:1]:
            return f"The initial {name} is {wrong:.4g}. Check the initial state and its parameters."
    if sentence := too_fast(run):
        return f"The system is stiff, and the steps are at their limit. {sentence} {STIFF_REMEDY}"
    failed = np.isnan(run.path[0]).any(axis=1)
    if (
        isinstance(solver := SOLVERS[run.study.solver_name], Adaptive)
        and not run.study.process.axes
    ):
        report = solver.reported(run.problem(), int(np.isnan(run.path[0, -1]).argmax()))[1]
        if report.exhausted:
            return report.why_exhausted()
    if failed.any():
        return (
            f"The solve fails by {plain(run.index[failed.argmax()])} however small the step: a "
            "compartment becomes negative or infinite. Look for a flow that goes on when its "
            "source is empty, or a division by zero. List what may be negative under `signed`."
        )
    return (
        f"The solution still changes at {run.steps:g} steps per unit of time: a rate jumps, or "
        "the system is chaotic. Write a jump in time as a schedule, and smooth one in the state."
    )
