"""A calibrated study of agents."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.agents.checks import number, whole
from epibayes.agents.simulation import run_seeds
from epibayes.analysis import comparison
from epibayes.analysis.decisions import counterfactuals
from epibayes.analysis.summary import ESTIMATES
from epibayes.arrays import Moment, Workers
from epibayes.errors import EpibayesError
from epibayes.simulation.agent_draws import AgentDraws
from epibayes.simulation.labels import by_chain
from epibayes.specification.agents import AgentDeclaration
from epibayes.specification.published import Published
from epibayes.specification.scenarios import Scenario
from epibayes.workflow.fit import Fit

SCENARIO_DRAWS = 200


class AgentFit(Fit):
    """The `Fit` of an `AgentStudy`. What needs equations or a likelihood is refused.

    Expressions may use the parameters, `people`, and the simulator's daily series, which count
    people before any under-reporting. Each draw is a new epidemic from the start, with its own
    chance events; it is not the observed one continued.
    """

    study: AgentDeclaration

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(f"Caveat: {text}" for text in self.study.caveats)])

    def _unjudged(self) -> NoReturn:
        raise EpibayesError(
            f"'{self.study.name}' is an agent model: it has no equations to solve again and no "
            "likelihood for each observation, only simulations matched on summaries. Its fit has "
            "summary, diagnose, check, compare, evaluate, counterfactual and save."
        )

    def sensitivity(self, *_: Any, **__: Any) -> NoReturn:
        """Refused: there is no next-generation matrix."""
        raise EpibayesError(
            "Sensitivity indices and thresholds come from a next-generation matrix, and an agent "
            "model has none: its R0 is counted. Scale a parameter in a scenario instead."
        )

    threshold = sensitivity

    def _simulator(self, count: int | None = None, **where: Any) -> AgentDraws:
        """All draws, or `count` of them evenly spread. A draw always has the same seed."""
        values = {str(k): v.to_numpy().ravel() for k, v in self._groups["posterior"].items()}
        total = len(values["R0"])
        chosen = np.linspace(0, total - 1, min(count or total, total)).round().astype(int)
        seeds = np.array(run_seeds(self.record["seed"] % 2**63, total))[chosen]
        return AgentDraws(self.study, {k: v[chosen] for k, v in values.items()}, seeds, where)

    def _compared(self, figures: Sequence[Published]) -> pd.DataFrame:
        if not figures:
            raise EpibayesError("This study has no published figures. Declare them as `published`.")
        draws, values = self._simulator(), []
        for figure in figures:
            scenario = self.study.scenario(figure.scenario)
            days = draws.horizon(scenario, None)
            values.append(
                draws.outcomes({figure.name: figure.formula}, scenario, days)[figure.name]
            )
        return comparison.compare_values(figures, values, self._chains)

    @functools.cached_property
    def _comparison(self) -> pd.DataFrame:
        return self._compared(self.study.published)

    def compare(self, published: Sequence[Published] | None = None) -> pd.DataFrame:
        """Figures, by default the study's, beside the posterior; see `Fit.compare`."""
        self._warn()
        return self._comparison.copy() if published is None else self._compared(published)

    def evaluate(
        self,
        expression: str,
        scenario: str | Scenario | None = None,
        *,
        until: Moment | None = None,
    ) -> xr.DataArray:
        """An expression for every draw, such as "severe", "max(severe)" or "R0"."""
        self._warn()
        draws, change = self._simulator(), self.study.scenario(scenario)
        days = draws.horizon(change, until)
        value = draws.evaluate({"x": expression}, change, days)["x"].T
        if value.shape[1] == 1:
            return by_chain(value[:, 0], self._chains, [], {}).rename(expression)
        axis, times = self.study.data.index.name, map(self.study.clock.at, range(1, days + 1))
        return by_chain(value, self._chains, [axis], {axis: list(times)}).rename(expression)

    def outcomes(
        self,
        scenario: str | Scenario | None = None,
        *,
        outcomes: Mapping[str, str] | None = None,
        until: Moment | None = None,
    ) -> xr.Dataset:
        """Each outcome in every draw, as fitted or under a scenario."""
        self._warn()
        draws, change = self._simulator(), self.study.scenario(scenario)
        measures = self.study.measures if outcomes is None else outcomes
        found = draws.outcomes(measures, change, draws.horizon(change, until))
        return xr.Dataset({k: by_chain(v, self._chains, [], {}) for k, v in found.items()})

    def surface(self, *_: Any, **__: Any) -> NoReturn:
        """Refused: a grid of scenarios is `counterfactual` with one for each cell."""
        raise EpibayesError(
            "An agent fit draws no surface. Give counterfactual one scenario for each cell."
        )

    def counterfactual(
        self,
        scenario: str | Scenario | Sequence[str] | Mapping[str, Scenario] | None = None,
        *,
        outcomes: Mapping[str, str] | None = None,
        until: Moment | None = None,
        capacity: float | None = None,
        draws: int = SCENARIO_DRAWS,
        executor: Workers = None,
        directory: str | os.PathLike[str] | None = None,
        **changes: Any,
    ) -> pd.DataFrame:
        """Simulate `draws` of the posterior under a change, and as fitted with the same seeds.

        The arguments and the table are those of `Fit.counterfactual`. `capacity` replaces the
        study's beds in the baseline and the scenarios alike; `executor` and `directory` are as in
        `agents.ensemble`.
        """
        self._warn()
        if isinstance(new := changes.get("set"), Mapping):
            # A scenario holds numbers and text, and the simulator also has flags and None.
            changes["set"] = {
                k: str(v) if isinstance(v, bool | None) else v for k, v in new.items()
            }
        chosen = self._scenarios(scenario, changes)
        where = {"executor": executor, "directory": directory, "progressbar": True}
        runs = self._simulator(whole("draws", draws, 2), **where)
        if capacity is not None:
            values = {**self.study.parameters, "capacity": number("capacity", capacity)}
            others = {name: v for name, v in runs.values.items() if name != "capacity"}
            runs = dataclasses.replace(
                runs, study=self.study.replace(parameters=values), values=others
            )
        measures = runs.study.measures if outcomes is None else outcomes
        horizons = {label: runs.horizon(change, until) for label, change in chosen.items()}
        for label, change in chosen.items():
            runs.check(change, horizons[label])
        baselines = {days: runs.outcomes(measures, None, days) for days in set(horizons.values())}
        rows: dict[tuple[str, str, str], Any] = {}
        for label, change in chosen.items():
            for name, after in runs.outcomes(measures, change, horizons[label]).items():
                paired = counterfactuals.paired(baselines[horizons[label]][name], after)
                rows |= {(label, name, quantity): row for quantity, row in paired.items()}
        index = pd.MultiIndex.from_tuples(rows, names=["scenario", "outcome", "quantity"])
        return pd.DataFrame(list(rows.values()), index)[ESTIMATES]
