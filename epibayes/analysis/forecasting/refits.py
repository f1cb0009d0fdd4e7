"""The same study on newer or other data: with its backfill learned, and started from a past fit."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.forecasting.as_of import as_declared, without_foresight
from epibayes.analysis.forecasting.versions import Backfill, Versions
from epibayes.dynamics.clock import index_of, plain
from epibayes.simulation.draws import Draws, predict
from epibayes.specification.declaration import Declaration
from epibayes.specification.observations import Observation

StudyT = TypeVar("StudyT", bound=Declaration)
PREDICTIONS = 2000  # draws behind a forecast, so that its 1% quantile rests on 20


def _backfill_names(series: str) -> tuple[str, str]:
    stem = re.sub(r"\W", "_", f"_backfill_{series}")
    return f"{stem}_mu", f"{stem}_sigma"


@dataclass(frozen=True, eq=False)
class Change:
    """What sets one fit of a study apart from another: its data, and what goes with them."""

    data: pd.DataFrame
    parameters: Mapping[str, Any] = field(default_factory=dict)
    backfill: Mapping[str, Backfill] = field(default_factory=dict)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The parameters that it sets. Fits that differ only in their values share a density."""
        return (*self.parameters, *(k for name in self.backfill for k in _backfill_names(name)))

    def to_dict(self) -> dict[str, Any]:
        """As JSON values and arrays, for a batch."""
        return {
            "times": [plain(time) for time in self.data.index],
            "columns": {name: self.data[name].to_numpy() for name in self.data},
            "parameters": dict(self.parameters),
            "backfill": {name: [own.mu, own.sigma] for name, own in self.backfill.items()},
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Change:
        """The inverse of `to_dict`."""
        data = pd.DataFrame(record["columns"], index_of(record["times"]))
        backfill = {name: Backfill(*own) for name, own in record["backfill"].items()}
        return cls(data, record["parameters"], backfill)

    def applied(self, study: StudyT, **fields: Any) -> StudyT:
        """The study with these data, all of them fitted. Other `fields` are replaced too."""
        parameters, observe = {**study.parameters, **self.parameters}, as_declared(study)
        for name, observation in observe.items():
            mu, sigma = _backfill_names(name)
            # The factors start at the newest row that has a value.
            late = int(self.data[observation.column or name][::-1].notna().argmax())
            if (learned := self.backfill.get(name)) and late < len(learned.mu):
                parameters |= {mu: learned.mu[late:], sigma: learned.sigma[late:]}
                prior = f"LogNormal(mu={mu}, sigma={sigma}, shape={len(learned.mu) - late})"
                observe[name] = dataclasses.replace(observation, backfill=prior)
            elif mu in parameters:
                del parameters[mu], parameters[sigma]
                observe[name] = dataclasses.replace(observation, backfill=None)
        ends_early = study.end is not None and (
            study.clock.time(study.end) < study.clock.time(self.data.index[-1])
        )
        fields = {"fit_until": None, "end": None if ends_early else study.end} | fields
        return study.replace(data=self.data, parameters=parameters, observe=observe, **fields)


def learn_backfill(study: Declaration, data: Versions) -> dict[str, dict[str, Backfill]]:
    """By group and series. A series that declares how it fills up is left to do so."""

    def is_open(name: str, observation: Observation) -> bool:
        learned = observation.backfill is None or _backfill_names(name)[0] in study.parameters
        counts = observation.family.name in ("poisson", "negbin") and not observation.cumulative
        return learned and counts and observation.truncation is None

    found: dict[str, dict[str, Backfill]] = {group: {} for group in data.groups}
    for name, observation in study.observe.items() if study.process.kind != "chain" else ():
        if is_open(name, observation):
            for group, backfill in data.backfill(observation.column or name).items():
                found[group][name] = backfill
    return found


def predictions(
    draws: Draws, index: pd.Index, rng: np.random.Generator, foresight: bool = True
) -> dict[str, np.ndarray]:
    """New data by series, (draw, row). A draw that is used twice takes other steps each time."""
    many = draws[np.linspace(0, len(draws) - 1, PREDICTIONS).astype(int)]
    many = dataclasses.replace(many, seeds=rng.integers(2**63, size=PREDICTIONS))
    return ready(many, None, index).collect(
        lambda run: predict(run if foresight else without_foresight(run), rng, "last"), index=index
    )
