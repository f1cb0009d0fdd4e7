"""Draws of an agent study, simulated under scenarios that share their random numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epibayes.agents.jobs import Job, run_jobs
from epibayes.agents.simulation import schedule
from epibayes.arrays import Moment
from epibayes.dynamics.clock import plain
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.agents import OWN, SERIES, AgentDeclaration
from epibayes.specification.scenarios import Scenario

_FUNCTIONS = NUMPY.functions | {"peak_day": lambda x: np.argmax(x, 0)[None] + 1.0}
_FLAGS = {"true": True, "false": False, "1.0": True, "0.0": False}
# By day, every parameter from that day on: an option, or an array over the draws.
Stages = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class AgentDraws:
    """Values by name, and one seed for each draw, which it keeps under every scenario."""

    study: AgentDeclaration
    values: Mapping[str, np.ndarray]
    seeds: np.ndarray
    where: Mapping[str, Any] = field(default_factory=dict)  # options of `run_jobs`

    def horizon(self, scenario: Scenario | None, until: Moment | None) -> int:
        """The number of days to simulate."""
        study = self.study
        until = scenario.horizon if until is None and scenario else until
        if until is None:
            return max(study.days, int(study.rows.days[-1]))
        if study.clock.time(until) < 1:
            raise EpibayesError(
                f"{plain(until)} is not after the start, {plain(study.clock.start)}. "
                "Give a later end."
            )
        return int(study.clock.time(until))

    def evaluate(
        self, expressions: Mapping[str, str], scenario: Scenario | None, days: int
    ) -> dict[str, np.ndarray]:
        """Each expression by day (or on an axis of one) and draw. Series count people."""
        study, parsed = self.study, {name: parse(str(text)) for name, text in expressions.items()}
        stages = self._stages(scenario or Scenario(), days)
        names = list(dict.fromkeys(name for item in parsed.values() for name in item.names))
        if scenario is not None and "R0" in names:
            raise EpibayesError(
                "R0 is counted only as fitted. Under other values, count it with "
                "epibayes.agents.reproduction_number."
            )
        known = {"people": NUMPY.constant(study.people), "t": NUMPY.series(np.arange(1, days + 1))}
        lengths = np.diff([*stages, days + 1])
        for name in (name for name, value in stages[1].items() if isinstance(value, np.ndarray)):
            levels = np.array([values[name] for values in stages.values()])
            known[name] = levels[:1] if (levels == levels[0]).all() else levels.repeat(lengths, 0)
        # In an expression a condition's name means those who have it, not its share.
        series = [*SERIES, *(name for name in known if name.startswith("sequela_"))]
        for name in (name for name in names if name not in (*known, *series)):
            raise EpibayesError(
                f"'{name}' is no series or number. {nearest(name, [*series, *known])}"
            )
        jobs = self._jobs(stages, days)
        if wanted := [name for name in names if name in series]:
            runs = run_jobs(study.population, jobs, days, series=wanted, **self.where)
            known |= {name: study.scale * counts.T for name, counts in runs.items()}
        found = {
            name: item.evaluate(known.__getitem__, _FUNCTIONS) for name, item in parsed.items()
        }
        for name in (name for name, value in found.items() if value.ndim != 2):
            raise EpibayesError(f'"{parsed[name]}" is a list. Ask for one quantity at a time.')
        return {k: np.broadcast_to(v, (len(v), len(jobs))).astype(float) for k, v in found.items()}

    def outcomes(
        self, expressions: Mapping[str, str], scenario: Scenario | None, days: int
    ) -> dict[str, np.ndarray]:
        """One number for each draw, by outcome."""
        found = self.evaluate(expressions, scenario, days)
        for name in (name for name, value in found.items() if len(value) > 1):
            raise EpibayesError(
                f'The outcome {name} = "{expressions[name]}" has a value for every day. Reduce it '
                "with sum(), max(), peak_day() or an index such as [-1]."
            )
        return {name: value[0] for name, value in found.items()}

    def check(self, scenario: Scenario, days: int) -> None:
        """Refuse a scenario that the simulator cannot run, before anything is simulated."""
        self._jobs(self._stages(scenario, days), days)

    def _stages(self, scenario: Scenario, days: int) -> Stages:
        fitted = {
            name: value
            if isinstance(value, str | bool)
            else np.full(len(self.seeds), math.inf if value is None else value, float)
            for name, value in self.study.fixed.items()
        } | dict(self.values)
        steps = [(step, *self._span(step, days)) for step in scenario.steps()]
        stages = {}
        for day in sorted({1, *(edge for _, *span in steps for edge in span if edge <= days)}):
            values = dict(fitted)
            for step in (step for step, first, stop in steps if first <= day < stop):
                for name, new in step.set.items():
                    values[name] = _new_value(name, new, values)
                for name, factor in step.scale.items():
                    values[name] = _new_value(name, factor, values, np.multiply)
            stages[day] = values
        return stages

    def _span(self, step: Scenario, days: int) -> tuple[int, int]:
        """The first day on which a step holds, and the first on which it no longer does."""
        if step.move or step.shift or step.only or step.initial:
            raise EpibayesError(
                "An agent study has no schedules to move and no compartments to fill. Use set or "
                "scale, with a start; the initial state is the parameter initial_cases."
            )
        if step.on or step.given:
            raise EpibayesError(
                "An agent study takes no `on` or `given`. For a policy that follows the cases, set "
                "lockdown_threshold; to split results by a parameter, use the fit's outcomes."
            )
        clock = self.study.clock
        first = 1 if step.start is None else max(math.floor(clock.time(step.start)), 0) + 1
        stop = days + 1 if step.end is None else math.floor(clock.time(step.end)) + 1
        if first >= min(stop, days + 1):
            raise EpibayesError(
                f"The change from {plain(clock.at(first - 1))} holds on no simulated day. It must "
                f"begin before it ends, and before {plain(clock.at(days))}."
            )
        return first, stop

    def _jobs(self, stages: Stages, days: int) -> list[Job]:
        study = self.study
        varied = [
            name
            for name in stages[1].keys() - {"R0"}
            if name in study.priors
            or any(np.any(values[name] != study.fixed[name]) for values in stages.values())
        ]
        jobs = []
        for k, seed in enumerate(self.seeds.tolist()):
            by_day = {}
            for day, values in stages.items():
                drawn = {
                    n: values[n][k].item() if np.ndim(values[n]) else values[n] for n in varied
                }
                full = study.simulator_values(drawn)
                by_day[day] = {name: full[name] for name in sorted(varied) if name not in OWN}
            first = study.simulator_values(by_day.pop(1))
            schedule(first, by_day, days)
            jobs.append(Job(first, seed, by_day))
        return jobs


def _new_value(
    name: str, new: Any, values: Mapping[str, Any], combine: Callable[..., Any] | None = None
) -> Any:
    """What `set` gives a parameter; or, with `combine`, what `scale` does."""
    if name not in values or name == "R0":
        names = sorted(values.keys() - {"R0"})
        raise EpibayesError(f"There is no parameter '{name}' to change. {nearest(name, names)}")
    old = values[name]
    if not isinstance(old, np.ndarray):
        if combine:
            raise EpibayesError(f"{name} is an option, not a number. Set it instead.")
        return _FLAGS.get(str(new).lower(), str(new)) if isinstance(old, bool) else str(new)
    if name == "lockdown_threshold" and str(new).lower() == "none":
        return np.full(old.shape, math.inf)

    def lookup(other: str) -> np.ndarray:
        numbers = [key for key, value in values.items() if isinstance(value, np.ndarray)]
        if other not in numbers:
            raise EpibayesError(f"'{other}' is no numeric parameter. {nearest(other, numbers)}")
        return values[other][None]

    if isinstance(new, Expression):
        value = new.evaluate(lookup, NUMPY.functions)
    else:
        value = NUMPY.constant(new) if isinstance(new, np.ndarray) else None
    if value is None or value.ndim != 2:
        raise EpibayesError(
            f"In an agent study, {name} takes a number or an expression. For a change over time, "
            "add scenarios that each have a start."
        )
    return combine(old, value[0]) if combine else np.broadcast_to(value[0], old.shape)
