"""Whether a run's rates repeat in time, and with which period."""

from __future__ import annotations

import ast
import contextlib
import functools
import re
from dataclasses import dataclass

import numpy as np

from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, from_tree
from epibayes.dynamics.grid import Points
from epibayes.dynamics.next_generation.equilibrium import Timing
from epibayes.errors import EpibayesError
from epibayes.simulation.runs import Run
from epibayes.specification.parameters import parts
from epibayes.specification.reproduction import typical
from epibayes.specification.values import Values

_TURNS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "floor": 1, "ceil": 1, "round": 1}
_JUMPS = re.compile(r"[<>]|where|floor|ceil|round")
_MULTIPLES = (1, 2, 3, 4, 5, 6, 7)  # of the longest period, in search of one that all share
_TRIALS = (np.arange(1, 98) * 0.6180339887) % 1  # phases at which the rates must repeat
_MOST_INFECTED = 16  # compartments: the threshold costs the cube of their number, in every draw
_MOST_STEPS = 3000  # of a chain in a period. Finer ones are as good as continuous


@dataclass(frozen=True)
class Cycle:
    """Rates that repeat from `start` on. If `frozen`, that is so within the stage then begun."""

    clock: Clock
    start: float
    period: float
    frozen: bool
    resolution: int

    def points(self, phases: np.ndarray) -> Points:
        """The times at these fractions of the period."""
        points = Points.after(self.clock, self.start + self.period * phases)
        side = np.full(len(phases), Points.after(self.clock, [self.start]).side[0])
        return Points(self.clock, points.time, side) if self.frozen else points

    def phases(self, step: float | None) -> tuple[Points, Timing]:
        """The starts of a chain's steps, or else the middles of even parts of the period."""
        count = max(round(self.period / step), 1) if step else np.inf
        if count <= _MOST_STEPS:
            return self.points(np.arange(count) / count), Timing(step, self.period, int(count))
        phases = (np.arange(self.resolution) + 0.5) / self.resolution
        return self.points(phases), Timing(step, self.period, self.resolution)


def cycle_at(run: Run, time: float) -> Cycle | None:
    """The cycle of the rates from a time on. There is none if its period is estimated."""
    # A symbolic run has no scenario, and stands in for some definitions with priors.
    parameters = run.values.parameters if run.backend is NUMPY else run.study.definitions
    system = run.study.system
    if len(system.next_generation.infected) > _MOST_INFECTED:
        return None
    used = [k for k in parameters.closure(system.parameters) if k in parameters]
    pieces = [part for name in used for part in parts(parameters[name])]
    if "t" in system.parameters:
        pieces += system.next_generation.expressions()
    waves = [x for x in pieces if isinstance(x, Expression) and _TURNS.keys() & set(x.calls)]
    stated = [x for x in pieces if getattr(x, "cycle", None)]
    if not waves and not stated:
        return None
    study = run.study
    fitted = typical(study.definitions, study.dimensions, study.clock)
    values = Values(parameters, fitted.given, study.clock, NUMPY, fitted)
    with contextlib.suppress(EpibayesError):
        periods = [
            *(x.cycle for x in stated),
            *(p for wave in waves for p in _periods(run, wave, values)),
        ]
        jumps = any(not x.smooth for x in stated) or any(_JUMPS.search(x.text) for x in waves)
        resolution = 1460 if jumps else 120
        for period in (k * max(periods) for k in _MULTIPLES if periods):
            for frozen in (False, True):
                cycle = Cycle(study.clock, time, period, frozen, resolution)
                if _repeats(run, cycle, values, 0.9 if stated and jumps else 1):
                    return cycle
    return None


def _periods(run: Run, wave: Expression, values: Values) -> list[float]:
    """The periods of the functions in an expression whose arguments rise evenly with time."""
    points, where = Points.after(run.study.clock, [0, 1, 2]), run.study.system.where

    def lookup(name: str) -> np.ndarray:
        if name in where:
            return values.evaluate(where[name], points, lookup)
        known = name == "t" or name in values.parameters
        return values(name, points) if known else NUMPY.constant(np.nan)

    found = []
    for node in ast.walk(wave.tree):
        match node:
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _TURNS:
                rises = np.diff(values.evaluate(from_tree(argument), points, lookup), axis=-2)
                if rises.size and rises.all() and np.allclose(rises, rises.flat[0], 1e-9, 0):
                    found.append(float(f"{_TURNS[name] / abs(rises.flat[0]):.11g}"))
    return found


def _repeats(run: Run, cycle: Cycle, values: Values, share: float) -> bool:
    """Whether some flow changes within the period, and every flow is the same one period later.

    That must be so at a `share` of the times, since dates in a calendar drift by a day.
    """
    system = run.study.system

    def rates(turn: int) -> list[np.ndarray]:
        lookup = functools.partial(values, points=cycle.points(_TRIALS + turn))
        return system.next_generation.trial_rates({k: lookup(k) for k in system.parameters})

    first, second = rates(0), rates(1)
    same = (np.isclose(a, b, 1e-6, 1e-9 * abs(a).max()) for a, b in zip(first, second, strict=True))
    return all(x.mean() >= share for x in same) and any(
        np.ptp(rate, axis=-2).any() for rate in first
    )
