"""Sets of parameter values, simulated in chunks so that memory stays bounded."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.arrays import Moment, Seed
from epibayes.dynamics.expressions.parsing import Expression
from epibayes.dynamics.grid import MAX_STEPS
from epibayes.dynamics.paths import relative_error
from epibayes.errors import EpibayesError
from epibayes.simulation import observing
from epibayes.simulation.observing import Given
from epibayes.simulation.processes.table import process_of
from epibayes.simulation.runs import Run
from epibayes.simulation.stiffness import why_unsolved
from epibayes.specification import units, walks
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.specification.values import Values

if TYPE_CHECKING:
    import xarray as xr


_CELLS = 4_000_000  # numbers held at once, roughly


@dataclass(frozen=True, eq=False)
class Draws:
    """Values of a study's parameters, each an array with the draws along its first axis."""

    study: Declaration
    values: Mapping[str, np.ndarray]
    steps: float
    seeds: np.ndarray

    @classmethod
    def of(
        cls,
        study: Declaration,
        values: Mapping[str, Any],
        steps: float,
        seed: int = 0,
        count: int = 1,
    ) -> Draws:
        """At least `count` draws, with a seed each for stochastic processes."""
        count = max([count, *map(len, values.values())])
        seeds = np.random.default_rng(seed).integers(2**63, size=count)
        arrays = {name: np.asarray(value, dtype=float) for name, value in values.items()}
        stretched = {k: np.broadcast_to(v, (count, *v.shape[1:])) for k, v in arrays.items()}
        return cls(study, stretched, steps, seeds)

    @classmethod
    def fitted(
        cls, study: Declaration, groups: Mapping[str, xr.Dataset], record: Mapping[str, Any]
    ) -> Draws:
        """The draws of a fit, chain after chain, from its groups and its record."""
        arrays = {name: groups["posterior"][name].to_numpy() for name in study.definitions.priors}
        values = {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
        values |= process_of(study).inferred(study, groups)
        return cls.of(study, values, record["steps"], record["seed"])

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, which: Any) -> Draws:
        values = {name: value[which] for name, value in self.values.items()}
        return dataclasses.replace(self, values=values, seeds=self.seeds[which])

    def thinned(self, count: int | None) -> Draws:
        """At most `count` draws, evenly spread."""
        if count is None or count >= len(self):
            return self
        return self[np.linspace(0, len(self) - 1, count).astype(int)]

    def with_steps(self, steps: float) -> Draws:
        """The same draws, solved with other steps."""
        return dataclasses.replace(self, steps=steps)

    def rows(self, scenario: Scenario | None = None, until: Moment | None = None) -> pd.Index:
        """The rows simulated: to `until`, or else to the scenario's or the study's end."""
        until = scenario.horizon if until is None and scenario else until
        return self.study.timeline.index if until is None else self.study.timeline.through(until)

    def run(self, scenario: Scenario | None = None, index: pd.Index | None = None) -> Run:
        """All the draws in one run."""
        given = {k: np.moveaxis(v, 0, -1)[..., None, :] for k, v in self.values.items()}
        if walks.SEED in self.study.definitions:
            given[walks.SEED] = (self.seeds % 2**53).astype(float)[None]
        values = Values(self.study.definitions, given, self.study.clock)
        index = self.rows(scenario) if index is None else index
        return Run(self.study, process_of(self.study), values, index, self.steps, self.seeds).under(
            scenario
        )

    def runs(
        self, scenario: Scenario | None = None, index: pd.Index | None = None
    ) -> Iterator[Run]:
        """The draws in as many runs as memory calls for."""
        index = self.rows(scenario) if index is None else index
        system = self.study.system
        cells = len(index) * (len(system.compartments) + len(system.flows))
        cells += 4 * len(self[:1].run(scenario, index).grid.points.time)
        size = max(_CELLS // (cells * units.count(self.study)), 1)
        for start in range(0, len(self), size):
            yield self[start : start + size].run(scenario, index)

    def collect(
        self,
        compute: Callable[[Run], Mapping[str, np.ndarray]],
        scenario: Scenario | None = None,
        index: pd.Index | None = None,
    ) -> dict[str, np.ndarray]:
        """What `compute` finds in each run, joined, with the draws along the first axis."""
        pieces: dict[str, list[np.ndarray]] = {}
        for run in self.runs(scenario, index):
            for name, value in compute(run).items():
                full = np.broadcast_to(value, (*value.shape[:-1], len(run.seeds)))
                pieces.setdefault(name, []).append(np.moveaxis(full, -1, 0).copy())
        return {name: np.concatenate(parts) for name, parts in pieces.items()}

    def evaluate(
        self,
        expressions: Mapping[str, Expression | str],
        scenario: Scenario | None = None,
        index: pd.Index | None = None,
    ) -> dict[str, np.ndarray]:
        """Each expression as (draw, its own axes, row). One that has no rows keeps one."""
        return self.collect(
            lambda run: {name: run.evaluate(text) for name, text in expressions.items()},
            scenario,
            index,
        )

    def log_likelihood(self, **options: Any) -> dict[str, np.ndarray]:
        """By series: (draw, fitted row)."""
        return self.collect(
            lambda run: run.process.log_likelihood(run, **options), index=self.study.fitted_index
        )

    def predict(
        self,
        seed: Seed | Sequence[int],
        scenario: Scenario | None = None,
        index: pd.Index | None = None,
        given: Given = "none",
    ) -> dict[str, np.ndarray]:
        """New data by series: (draw, row). See `Given` for errors that persist."""
        rng = np.random.default_rng(seed)
        return self.collect(lambda run: predict(run, rng, given), scenario, index)

    def step_error(self, scenario: Scenario | None = None, index: pd.Index | None = None) -> Any:
        """For each draw, the relative change in the path when the step is halved."""
        paths = (self.with_steps(self.steps * k).run(scenario, index).path for k in (1, 2))
        return relative_error(*paths)

    def settled(
        self, tolerance: float, scenario: Scenario | None = None, index: pd.Index | None = None
    ) -> Draws:
        """The same draws with enough steps that a sample of them is solved to `tolerance`."""
        if self.study.process.default_steps is not None:
            return self
        index = self.rows(scenario) if index is None else index
        span = self.study.clock.time(index[-1])
        sample = self.thinned(32)
        while (error := sample.step_error(scenario, index).max()) > tolerance:
            hopeless = self.study.error_controlled and np.isinf(error)
            if hopeless or 4 * sample.steps * span + len(index) > MAX_STEPS:
                raise EpibayesError(why_unsolved(sample.run(scenario, index)))
            sample = sample.with_steps(2 * sample.steps)
        return self.with_steps(sample.steps)


def predict(run: Run, rng: np.random.Generator, given: Given = "none") -> dict[str, np.ndarray]:
    """New data by series: (row, draw)."""
    drawn = run.process.predict(run, rng)
    carrying = {k: s for k, s in run.study.series.items() if s.phi and given != "none"}
    return drawn | {
        name: observing.predict(series, run, rng, given) for name, series in carrying.items()
    }
