"""A cap on an outcome, and the piecewise-constant control that is to hold it.

Policies are tried on the study's own solver, so the optimiser sees exactly what a scenario would.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import plain
from epibayes.dynamics.grid import Grid, Points
from epibayes.dynamics.paths import check_count
from epibayes.dynamics.schedules import Stages
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.inference.steps import coarsest
from epibayes.simulation.draws import Draws
from epibayes.specification import units
from epibayes.specification.scenarios import Scenario
from epibayes.specification.validation import check_scenario

MAX_PERIODS = 60
ACCURACY = 1e-3  # of the outcome, as a share of the cap
_CELLS = 2_000_000  # numbers held at once, roughly
_LEVELS, _FLOOR = "_control_levels", "_control_floor"


@dataclass(frozen=True)
class Question:
    """The arguments of `control`, which documents them."""

    parameter: str
    outcome: str
    cap: float
    start: Any
    periods: int
    period: float
    between: Sequence[float]
    scale: bool
    hold: float
    floor: float
    scenario: Scenario | None

    def __post_init__(self) -> None:
        if check_count(self.periods, "periods") > MAX_PERIODS:
            raise EpibayesError(f"periods can be {MAX_PERIODS} at most. Use longer ones.")
        for name, zero in {"cap": False, "period": False, "hold": True, "floor": True}.items():
            value = getattr(self, name)
            if not (is_number(value) and (value > 0 or (zero and value == 0))):
                least = "0 or more" if zero else "above 0"
                raise EpibayesError(f"{name} must be a number, {least}, not {value!r}.")
        pair = isinstance(self.between, list | tuple) and all(map(is_number, self.between))
        if not pair or len(self.between) != 2 or len(set(self.between)) != 2:
            raise EpibayesError(
                "between takes two different numbers, the strictest level and then the one that "
                f"restricts nothing, such as (0, 1), not {self.between!r}."
            )

    def levels(self, freedom: Any) -> Any:
        """The parameter's levels, from a freedom that is 0 at the strictest and 1 at no limit."""
        strict, free = self.between
        return strict + (free - strict) * freedom


def is_number(value: Any) -> bool:
    """Whether `value` is a finite number."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


class Problem:
    """A question put to a study. Its methods take policies as freedoms: (policy, period)."""

    def __init__(self, draws: Draws, question: Question) -> None:
        study, clock = draws.study, draws.study.clock
        if study.process.random:
            raise EpibayesError(
                f"A control needs smooth paths, and the process '{study.process.kind}' is random. "
                "Declare the study with the process 'ode' or 'map'."
            )
        self.question, self.steps = question, coarsest(study)
        self._sample, self._grids = draws.thinned(8), dict[float, Grid]()
        begin = clock.time(question.start)
        if clock.change_time(question.start) < 0:
            raise EpibayesError(f"The control starts before the study, at {plain(clock.start)}.")
        edges = [clock.at(begin + k * question.period) for k in range(question.periods + 1)]
        self.edges = pd.Index(edges, name=study.timeline.index.name)
        last = clock.change_time(edges[-1]) + question.hold
        self.index = study.timeline.through(clock.at(last))
        self.capped = clock.times(self.index) > clock.change_time(question.start) + 1e-9
        if not self.capped.any():
            raise EpibayesError("The control ends before the next row. Lengthen its periods.")
        added: dict[str, Any] = {_LEVELS: [question.between[1]] * question.periods}
        system = study.system
        if question.floor:
            system = _with_floor(draws, question.floor)
            added[_FLOOR] = Stages([0, question.floor], [question.start])
        parameters = {**study.parameters, **added}
        self.study = study.replace(system=system, parameters=parameters, published=(), scenarios={})
        self._scenario = self.scenario(_LEVELS)
        check_scenario(self.study, self._scenario)

    def scenario(self, levels: Any) -> Scenario:
        """The change that applies these levels. The last one lasts for ever."""
        question = self.question
        change: dict[str, Any] = {
            "scale" if question.scale else "set": {
                question.parameter: Stages(levels, self.edges[1:-1])
            }
        }
        text = f"{question.parameter} holds {question.outcome} under {question.cap:g}"
        own = Scenario(text, start=question.start, until=self.index[-1], **change)
        return own if question.scenario is None else question.scenario + own

    def _crossed(self, draws: Draws, freedom: np.ndarray, steps: float) -> Draws:
        """Every policy with every draw."""
        repeated = draws[np.tile(np.arange(len(draws)), len(freedom))]
        levels = np.repeat(self.question.levels(freedom), len(draws), axis=0)
        values = {**repeated.values, _LEVELS: levels}
        return dataclasses.replace(repeated, study=self.study, values=values, steps=steps)

    def _grid(self, steps: float) -> Grid:
        """The solver's grid, with one point for each stretch in which no parameter changes.

        One ramp in the past would otherwise have every parameter evaluated at every step.
        """
        if steps not in self._grids:
            distinct = np.linspace(0.1, 0.9, self.question.periods)[None]
            run = self._crossed(self._sample, distinct, steps).run(self._scenario, self.index)
            grid, names = run.grid, self.study.system.parameters
            if "t" not in run.values.parameters.closure(names) and not units.axes(self.study):
                new = np.arange(len(grid.points.time)) == 0
                for value in (value for value in run.inputs()[2] if len(value) > 1):
                    new[1:] |= (value[1:] != value[:-1]).any(axis=1)
                points = Points(grid.points.clock, grid.points.time[new], grid.points.side[new])
                grid = Grid(points, grid.widths, (np.cumsum(new) - 1)[grid.nodes], grid.ends)
            self._grids[steps] = grid
        return self._grids[steps]

    def settle(self, draws: Draws, freedom: np.ndarray) -> None:
        """Take steps that are fine enough for these policies, wherever the cap is near."""
        if self.study.process.default_steps is not None:
            return
        cap = self.question.cap
        for _ in range(5):
            coarse, fine = (self.outcomes(draws.thinned(8), freedom, k) for k in (False, True))
            if abs(np.minimum(coarse, 2 * cap) - np.minimum(fine, 2 * cap)).max() < ACCURACY * cap:
                return
            self.steps *= 2

    def outcomes(self, draws: Draws, freedom: np.ndarray, finer: bool = False) -> np.ndarray:
        """The outcome in the capped rows: (policy, draw, row). A failed solve is infinite."""
        steps = self.steps * (2 if finer and self.study.process.default_steps is None else 1)
        crossed, grid = self._crossed(draws, freedom, steps), self._grid(steps)
        system = self.study.system
        cells = len(self.index) * (len(system.compartments) + len(system.flows))
        size = max(_CELLS // ((cells + 4 * len(grid.points.time)) * units.count(self.study)), 1)
        parts = []
        for first in range(0, len(crossed), size):
            run = crossed[first : first + size].run(self._scenario, self.index)
            vars(run)["grid"] = grid
            parts.append(run.series(self.question.outcome)[self.capped].T)
        values = np.concatenate(parts).reshape(len(freedom), len(draws), -1)
        return np.where(np.isnan(values), np.inf, values)


def _with_floor(draws: Draws, floor: float) -> System:
    """The system with infections imported whenever fewer than `floor` people are infected.

    The inflow has no slope where nobody is infected, so reproduction numbers stay as they were.
    """
    system = draws.study.system
    if not system.infected:
        raise EpibayesError(
            "Without `infected` compartments, nothing stops a control from relying on a fraction "
            "of a person. Declare them in the system, or give floor=0."
        )
    everyone = " + ".join(system.compartments)
    size = draws[:1].evaluate({"x": f"({everyone})[0]"})["x"].item() / units.count(draws.study)
    if floor > size / 20:
        raise EpibayesError(
            f"A floor of {floor:g} infected is too large for a population of {size:.3g}. If the "
            "compartments are shares, give as floor the share that one person is."
        )
    new = system.next_generation.new
    entries = list(dict.fromkeys(system.flows[name].target for name in new))
    gap = f"max(1 - (({' + '.join(system.infected)}) / {floor!r})^2, 0)^2"
    # As fast as the solver's steps can follow.
    rate = f"{coarsest(draws.study) / 2 / len(entries)!r} * {_FLOOR} * {gap}"
    record = system.to_dict()
    record["flows"] |= {f"_imported_{name}": f"-> {name}: {rate}" for name in entries}
    record["new_infections"] = new
    return System.from_dict(record)
