"""What a study of agents is: a population, parameters and one series, stored as plain data."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from epibayes import agents
from epibayes.agents import state
from epibayes.agents.checks import number, whole
from epibayes.agents.simulation import checked
from epibayes.dynamics.clock import Clock, index_of, plain, usual_interval
from epibayes.dynamics.expressions.parsing import check_name, parse
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.foreign_priors import is_foreign
from epibayes.specification.priors import Prior
from epibayes.specification.published import Published
from epibayes.specification.records import from_record
from epibayes.specification.scenarios import Scenario, scenario_named
from epibayes.tables import read_table

# The parameters that the simulator does not have, with their upper bounds.
OWN = {"reporting": 1.0, "capacity": math.inf}
SERIES = (*state.EVENTS, "cases", *state.STOCKS)
MOST_PRIORS, FEWEST_ROWS = 6, 6
SIMULATED = "The data are SIMULATED, not observed."
_OUTCOMES = {
    "peak_severe": "max(severe)",
    "peak_severe_day": "peak_day(severe)",
    "days_over_capacity": "sum(severe > capacity)",
    "bed_days_over_capacity": "sum(max(severe - capacity, 0))",
    "peak_cases": "max(cases)",
    "infections": "sum(infections)",
    "long_covid": "long_covid[-1]",
    "days_restricted": "sum(restricted) / people",
}


class Rows(NamedTuple):
    """The rows that have a value. Each covers the simulated days after `since` up to `days`."""

    labels: pd.Index
    since: np.ndarray
    days: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class AgentDeclaration:
    """The fields of an `AgentStudy`, which documents them."""

    kind: ClassVar[str] = "agents"

    population: agents.Population
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Any]
    data: Any
    simulated: bool = False
    series: str = "onsets"
    people: int | None = None
    start: Any = None
    days: int = 365
    outcomes: Mapping[str, str] = field(default_factory=dict)
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    published: Sequence[Published] = ()
    name: str = "agents"
    title: str = ""
    caveats: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.series not in SERIES:
            raise EpibayesError(
                f"The simulator has no series {self.series!r}. {nearest(self.series, SERIES)}"
            )
        tidy: dict[str, Any] = {
            "parameters": {
                name: Prior(v) if is_foreign(v) or Prior.is_written_in(str(v)) else v
                for name, v in self.parameters.items()
            },
            "data": _table(self.data, self.series),
            "start": None if self.start is None else plain(self.start),
            "days": whole("days", self.days, 1),
            "outcomes": {
                check_name(k, "quantity"): str(parse(str(v))) for k, v in self.outcomes.items()
            },
            "scenarios": {k: from_record(Scenario, v) for k, v in self.scenarios.items()},
            "published": tuple(from_record(Published, figure) for figure in self.published),
            "caveats": tuple(self.caveats),
        }
        for key, value in tidy.items():
            object.__setattr__(self, key, value)
        self._base  # noqa: B018  (checks the population and every parameter)
        size = len(self.population)
        people = size if self.people is None else whole("people", self.people, size)
        object.__setattr__(self, "people", people)
        if len(self.priors) > MOST_PRIORS:
            raise EpibayesError(
                f"{len(self.priors)} parameters have priors, and the summaries of one series "
                f"cannot inform more than {MOST_PRIORS}. Fix some; 2 to 4 work best."
            )
        self._check_rows()

    def _check_rows(self) -> None:
        values = self.rows.values
        if len(values) < FEWEST_ROWS or not values.any():
            raise EpibayesError(
                f"The series has {len(values)} values after the start, adding up to "
                f"{values.sum():,.0f}. Give {FEWEST_ROWS} or more that are not all zero."
            )
        if values.max() > self.scale * len(self.population):
            raise EpibayesError(
                f"The series reaches {values.max():,.0f} in a population of {self.people:,}. "
                "Give the population that the series comes from."
            )

    @functools.cached_property
    def priors(self) -> dict[str, Prior]:
        """The parameters that are estimated."""
        return {name: v for name, v in self.parameters.items() if isinstance(v, Prior)}

    @functools.cached_property
    def _base(self) -> agents.Parameters:
        """The simulator's values, with a stand-in for each that is estimated."""
        values = dict(self.parameters) | {
            k: 1 if k == "initial_cases" else 1e-3 for k in self.priors
        }
        for name in OWN.keys() & values.keys():
            number(name, values.pop(name), 0, OWN[name])
        base = checked(self.population, values)
        neutral = {f"contact_scale_{age}": 1 for age in self.population.age_groups}
        neutral |= {f"vaccine_efficacy_{k}": 0 for k in self.population.vaccination_levels}
        return base.replace({k: v for k, v in neutral.items() if k not in base})

    @functools.cached_property
    def fixed(self) -> dict[str, Any]:
        """Every other parameter, defaults included."""
        own = {
            name: float(v)
            for name, v in self.parameters.items()
            if name in OWN.keys() - self.priors.keys()
        }
        values = dict(self._base) | {"reporting": 1.0} | own
        return {name: value for name, value in values.items() if name not in self.priors}

    @property
    def measures(self) -> dict[str, str]:
        """What scenarios report: `outcomes`, or else the load on hospitals and the costs."""
        beds = "capacity" in (*self.fixed, *self.priors)
        return dict(self.outcomes) or {
            k: v for k, v in _OUTCOMES.items() if beds or "capacity" not in v
        }

    @property
    def scale(self) -> float:
        """The people for whom one agent stands."""
        return (self.people or len(self.population)) / len(self.population)

    @functools.cached_property
    def clock(self) -> Clock:
        """Its time axis. The initial cases are there at time 0."""
        return Clock.of(self.data.index, self.start)

    @functools.cached_property
    def rows(self) -> Rows:
        """The data that are fitted."""
        index, values = self.data.index, self.data.iloc[:, 0].to_numpy()
        times = self.clock.times(index)
        if (times % 1).any():
            row = plain(index[(times % 1).argmax()])
            raise EpibayesError(
                f"The simulator steps by whole days, and the row {row} "
                "is not a whole number of days after the start. Give dates, or times in days."
            )
        first = max(self.clock.time(index[0] - usual_interval(index)), 0)
        since, kept = np.append(first, times[:-1]), ~np.isnan(values) & (times > 0)
        return Rows(index[kept], since[kept].astype(int), times[kept].astype(int), values[kept])

    def simulator_values(self, values: Mapping[str, Any]) -> agents.Parameters:
        """What the simulator takes, given a value for each prior. Initial cases are rounded up."""
        values = dict(values)
        for name in OWN.keys() & values.keys():
            number(name, values.pop(name), 0, OWN[name])
        if "initial_cases" in values:
            values["initial_cases"] = math.ceil(number("initial_cases", values["initial_cases"]))
        return checked(self.population, self._base.replace(values))

    def observed(self, daily: np.ndarray, reporting: Any, rng: np.random.Generator) -> np.ndarray:
        """The rows as they would be reported, from the simulated series along the last axis."""
        rows = self.rows
        if self.series in state.EVENTS:
            totals = np.cumsum(np.insert(daily, 0, 0, axis=-1), axis=-1)
            counts = totals[..., rows.days] - totals[..., rows.since]
        else:
            counts = daily[..., rows.days - 1]
        return rng.binomial(np.rint(counts * self.scale).astype(np.int64), reporting)

    def scenario(self, which: str | Scenario | None) -> Scenario | None:
        """A scenario given by name or as itself.

        Parameters
        ----------
        which
            A `Scenario`, the name of one of the study's, or None.

        Returns
        -------
        Scenario or None
            The scenario that is meant.
        """
        return scenario_named(which, self.scenarios) if isinstance(which, str) else which

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields replaced.

        Parameters
        ----------
        **changes
            New values for any of the study's arguments.

        Returns
        -------
        AgentStudy
            The copy, checked again.
        """
        if "steps" in changes:
            raise EpibayesError("Agents move a day at a time, with no solver. Leave out steps.")
        own = {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}
        return from_record(type(self), own | changes)

    def to_dict(self) -> dict[str, Any]:
        """The study as plain data, with every agent and every default written out.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        column = self.data.iloc[:, 0]
        return {part.name: getattr(self, part.name) for part in dataclasses.fields(self)} | {
            "kind": self.kind,
            "population": self.population.to_dict(),
            "parameters": self.fixed | {name: str(prior) for name, prior in self.priors.items()},
            "data": {
                "name": column.name,
                "times": [plain(time) for time in column.index],
                "values": [None if math.isnan(value) else value for value in column],
                "attrs": self.data.attrs,
            },
            "scenarios": {name: scenario.to_dict() for name, scenario in self.scenarios.items()},
            "published": [figure.to_dict() for figure in self.published],
        }

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`.

        Parameters
        ----------
        record
            What `to_dict` returned.

        Returns
        -------
        AgentStudy
            An equal one.
        """
        data = record["data"]
        frame = pd.DataFrame({data["name"]: data["values"]}, index_of(data["times"]), dtype=float)
        frame.attrs.update(data["attrs"])
        given = {key: value for key, value in record.items() if key != "kind"}
        population = agents.Population.from_dict(record["population"])
        return from_record(cls, given | {"population": population, "data": frame})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),)


def _table(data: Any, series: str) -> pd.DataFrame:
    """One column of counts: the one named like the series, or else the only one."""
    if data is None:
        raise EpibayesError("There is nothing to fit. Give a series of counts as data.")
    if isinstance(data, pd.Series) and data.name is None:
        data = data.rename(series)
    try:
        return read_table(data, columns=[series], counts=True)
    except EpibayesError:
        names = list(read_table(data).columns)
        if series in map(str.casefold, names):
            raise
    if len(names) > 1:
        raise EpibayesError(
            f"An agent study fits one series, and the table has {', '.join(names)}. Say which "
            f"holds the {series}, as in --columns {series}={names[0]}, or pass only that column."
        )
    return read_table(data, counts=True)
