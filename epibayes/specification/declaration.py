"""What a study is: a system, its parameters and its data, checked and stored as plain data."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, index_of, moment, plain
from epibayes.dynamics.expressions.parsing import (
    NAME,
    Expression,
    check_name,
    dependency_order,
    parse,
)
from epibayes.dynamics.next_generation import hosts, infection_flows
from epibayes.dynamics.solvers.table import SOLVERS, chosen
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.specification import inputs, reproduction, strata, walks
from epibayes.specification.foreign_priors import unnested
from epibayes.specification.observations import Observation
from epibayes.specification.parameters import Parameters, define, names_in, to_plain
from epibayes.specification.priors import Prior
from epibayes.specification.processes import read_process
from epibayes.specification.published import Published
from epibayes.specification.records import about, from_record, to_record
from epibayes.specification.scenarios import Scenario, scenario_named
from epibayes.specification.series import Series
from epibayes.specification.timeline import Timeline
from epibayes.tables import read_table

MAX_STAGES = 12
DEFAULT_SPAN = 100  # days, or units of time, of a study with neither data nor an end


@dataclass(frozen=True)
class _Tidy:
    """Data that were checked before, and are taken as they are."""

    frame: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Declaration:
    """The fields of a `Study`, which documents them. `validation` checks that they fit together."""

    system: System
    _: dataclasses.KW_ONLY
    parameters: Mapping[str, Any]
    initial: Mapping[str, Any]
    observe: Mapping[str, Any] = field(default_factory=dict)
    data: Any = None
    start: Any = None
    end: Any = None
    fit_until: Any = None
    changes_at: str = "end"
    burn_in: float | str | None = None
    process: Any = "ode"
    steps: float | None = None
    solver: str | None = None
    tolerance: float | None = None
    stages: Mapping[str, Any] = field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    disease_free: Mapping[str, Any] = field(default_factory=dict)
    derived: Mapping[str, Any] = field(default_factory=dict)
    outcomes: Mapping[str, Any] = field(default_factory=dict)
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    published: Sequence[Published] = ()
    published_values: Mapping[str, Any] = field(default_factory=dict)
    name: str = "study"
    title: str = ""
    caveats: Sequence[str] = ()
    terms: Mapping[str, Callable[..., object] | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.system, System):
            raise EpibayesError("A study starts with a System, as in Study(System(...), ...).")
        for key in (f.name for f in dataclasses.fields(self) if str(f.type).startswith("Mapping")):
            if not isinstance(getattr(self, key), Mapping):
                raise EpibayesError(
                    f"{key} takes a dictionary by name, not {getattr(self, key)!r}."
                )

        declared: dict[str, Any] = {}  # fields as `inputs` has written them out

        def each(key: str, read: Callable[[Any, Any], Any]) -> dict[str, Any]:
            given, result = declared.get(key, getattr(self, key)), {}
            if key == "parameters":
                given = unnested(given)
            if key in ("parameters", "initial", "disease_free"):
                given = strata.by_label(self.system, given, key)
            for name, value in given.items():
                with about(key, name):
                    result[str(name)] = read(name, value)
            return result

        tidy: dict[str, Any] = {
            "observe": each("observe", read_observation),
            "stages": each("stages", lambda _, date: plain(date)),
            "coords": each("coords", _labels),
            "terms": each("terms", _term),
            "scenarios": each("scenarios", lambda _, value: from_record(Scenario, value)),
            "published": tuple(from_record(Published, figure) for figure in self.published),
            "caveats": (self.caveats,) if isinstance(self.caveats, str) else tuple(self.caveats),
        }
        with about("process"):
            tidy["process"] = read_process(self.process)
        coords, axes = tidy["coords"], tidy["process"].axes
        declared["parameters"], tidy["observe"] = inputs.written_out(
            self.system, self.parameters, tidy["observe"], coords, axes, self.derived
        )
        declared["initial"] = inputs.from_tables(self.system, self.initial, coords, "initial")
        tidy["data"] = _table(self.data, tidy["observe"], declared["parameters"])
        with about("solver"):
            tidy["process"].check_solver(self.solver, self.tolerance)
            chosen(self.solver, self.steps, self.tolerance)
        for key in ("start", "end", "fit_until"):
            with about(key):
                tidy[key] = None if getattr(self, key) is None else plain(getattr(self, key))
        for key in ("parameters", "initial", "disease_free", "published_values"):
            tidy[key] = each(key, define)
        tidy["disease_free"] = strata.state(self.system, tidy["disease_free"], "disease_free")
        for key in ("derived", "outcomes"):
            tidy[key] = each(key, _quantity)
        for key, value in tidy.items():
            object.__setattr__(self, key, value)

    @property
    def solver_name(self) -> str:
        """The solver that is used: `solver`, or else "rk4" if there are fixed steps, or "auto"."""
        return chosen(self.solver, self.steps or self.process.default_steps, self.tolerance)

    @property
    def error_controlled(self) -> bool:
        """Whether the solver keeps to a tolerance by itself, so that its steps need no refining."""
        return SOLVERS[self.solver_name].controlled

    @functools.cached_property
    def timeline(self) -> Timeline:
        """Its rows."""
        if self.data is not None:
            return Timeline(self.data.index, self.start, self.end, self.changes_at)
        if self.start is None and isinstance(self.end, str):
            raise EpibayesError("A study with a dated end and no data needs a `start`. Give one.")
        clock = Clock(moment(0 if self.start is None else self.start))
        end = clock.at(DEFAULT_SPAN) if self.end is None else self.end
        return Timeline(None, clock.start, end, self.changes_at)

    @property
    def clock(self) -> Clock:
        """Its time axis."""
        return self.timeline.clock

    @functools.cached_property
    def fitted_index(self) -> pd.Index:
        """The rows that a likelihood needs."""
        if self.data is None:
            return self.timeline.index
        last = self.data.index[-1]
        held_out = self.fit_until is not None and (
            self.clock.time(self.fit_until) < self.clock.time(last)
        )
        return self.timeline.through(self.fit_until if held_out else last)

    @functools.cached_property
    def series(self) -> dict[str, Series]:
        """Each observation with its data."""
        index = (
            self.fitted_index if self.data is None else self.timeline.through(self.data.index[-1])
        )
        result = {}
        for name, observation in self.observe.items():
            column = pd.Series(np.nan, index=index)
            if self.data is not None:
                column = self.data[observation.column or name].reindex(index)
            if self.clock.time(index[0]) == 0 and self.counts_flow(parse(str(observation.mean))):
                column = column.mask(np.arange(len(index)) == 0)
            with about("observe", name):
                result[name] = Series(
                    name, observation, column, len(self.fitted_index), self.clock, self.counts_flow
                )
        return result

    def counts_flow(self, expression: Expression) -> bool:
        """Whether an expression is a total over each row's interval, rather than a level."""
        named = {**self.system.where, **self.derived, **self.outcomes}
        return "cumsum" not in expression.calls and any(
            name in self.system.flows or (name in named and self.counts_flow(named[name]))
            for name in expression.names
        )

    @functools.cached_property
    def definitions(self) -> Parameters:
        """All parameters: the declared ones, and those of initial values and observations."""
        written = strata.parameters(self.system, self.parameters)
        implied = {f"{k}_0": v for k, v in self.initial.items() if isinstance(v, Prior)}
        for series in self.series.values():
            implied |= series.parameters
        for name in implied.keys() & written.keys():
            raise EpibayesError(
                f"'{name}' is declared, and is also the name given to the prior {implied[name]}. "
                "Rename the parameter, or use its name in place of that prior."
            )
        units = {axis: self.coords.get(axis, ()) for axis in self.process.axes}
        found = inputs.with_covariates(written | implied, self.data)
        return Parameters(walks.expand(found, self.clock, self.fitted_index[-1], units))

    @functools.cached_property
    def initial_state(self) -> dict[str, Any]:
        """The initial value of each compartment, each after those that it uses."""
        given = {k: parse(f"{k}_0") if isinstance(v, Prior) else v for k, v in self.initial.items()}
        given = strata.state(self.system, given, "initial")
        state = {name: given.get(name, np.array(0.0)) for name in self.system.compartments}
        return {k: state[k] for k in dependency_order({k: names_in(v) for k, v in state.items()})}

    @functools.cached_property
    def stage_times(self) -> dict[str, float]:
        """When each stage begins. There are none if the rates change smoothly or very often."""
        if self.stages:
            return {k: max(self.clock.change_time(date), 0) for k, date in self.stages.items()}
        if self.definitions.is_smooth(self.system.parameters):
            return {}
        schedules = self.definitions.schedules(self.system.parameters)
        if any(schedule.date_field is None for schedule in schedules):  # it repeats, or is data
            return {}
        dates = (date for schedule in schedules for date in schedule.dates)
        last = self.clock.time(self.timeline.index[-1])
        breaks = {t: str(d) for d in dates if 0 < (t := self.clock.change_time(d)) < last}
        stages = {str(plain(self.clock.start)): 0.0} | {breaks[t]: t for t in sorted(breaks)}
        return stages if len(stages) <= MAX_STAGES else {}

    @property
    def dimensions(self) -> dict[str, Sequence[Any]]:
        """Labels by axis name."""
        stages = {"stage": list(self.stage_times)} if self.stage_times else {}
        own = {k: v for series in self.series.values() for k, v in series.dimensions.items()}
        return stages | own | walks.dimensions(self.definitions) | dict(self.coords)

    @functools.cached_property
    def why_no_r0(self) -> str | None:
        """Why the system has no R0, at typical values of the priors; None if it has one."""
        values = reproduction.typical(self.definitions, self.dimensions, self.clock)
        return reproduction.why_missing(self.system, values, self.initial_state)

    @functools.cached_property
    def reported(self) -> list[str]:
        """What a posterior holds. A leading underscore hides a name, unless it has a prior."""
        definitions = self.definitions
        exists = self.system.infected and self.why_no_r0 is None
        numbers = ["R0", *["Rc"] * (len(self.stage_times) > 1)] if exists else []
        computed = [
            k for k in definitions if definitions.is_random(k) and not definitions.varies(k)
        ]
        visible = [k for k in (*numbers, *computed, *self.derived) if not k.startswith("_")]
        visible = [k for k in visible if k not in self.stratum_elements]
        return list(dict.fromkeys([*visible, *definitions.priors]))

    @functools.cached_property
    def stratum_elements(self) -> set[str]:
        """The parameters that only pick one stratum's value out of a declared one."""
        return strata.parameters(self.system, self.parameters).keys() - self.parameters.keys()

    @functools.cached_property
    def measures(self) -> dict[str, Expression]:
        """What scenarios report: `outcomes`, or else totals and peaks of infections and series."""
        if self.outcomes:
            return dict(self.outcomes)
        texts = {}
        named = {*self.system.compartments, *self.system.flows, *self.system.where}
        if self.system.infected:
            entering = self.system.folded(infection_flows(self.system))
            texts["infections"] = f"sum({' + '.join(entering) or 0})"
            texts["peak_infected"] = f"max({' + '.join(self.system.folded(hosts(self.system)))})"
        for name, series in self.series.items():
            given, key = series.observation, re.sub(r"\W", "_", name)
            factors = (k for k in series.mean.names if k == "t" or k in self.definitions)
            weighted = any(map(self.definitions.varies, factors)) or series.family.share
            shaped = (given.reshapes or weighted) and not (given.cumulative or given.interval)
            own = shaped and NAME.fullmatch(name) and name not in named
            if self.counts_flow(series.mean):
                texts[f"total_{key}"] = f"sum({name if own else series.mean})"
            texts[f"peak_{key}"] = f"max({name if own else series.mean})"
        texts = texts or {f"final_{name}": f"{name}[-1]" for name in self.system.compartments}
        taken = {*named, *self.definitions, *self.derived, *self.observe}
        return {f"{k}_all" if k in taken else k: parse(text) for k, text in texts.items()}

    @property
    def has_code(self) -> bool:
        """Whether any part is written in PyMC, so that its text does not say all about it."""
        return bool(self.terms or self.definitions.custom)

    @property
    def can_build(self) -> bool:
        """Whether the functions of all those parts are at hand."""
        custom = (
            getattr(self.definitions[name], "function", None) for name in self.definitions.custom
        )
        return None not in (*self.terms.values(), *custom)

    def inputs_of(self, expressions: Iterable[Any], frozen: bool = True) -> list[str]:
        """Every name that these definitions rest on, not counting the path's own inputs."""
        named = {**self.system.where, **self.derived, **self.outcomes}
        found = list(dict.fromkeys(name for item in expressions for name in names_in(item, frozen)))
        for name in found:
            inner = named[name].names if name in named else ()
            found += [need for need in inner if need not in found]
        return self.definitions.closure(found, frozen)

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
        if which is None or isinstance(which, Scenario):
            return which
        return scenario_named(which, self.scenarios)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields replaced.

        Parameters
        ----------
        **changes
            New values for any of the study's arguments.

        Returns
        -------
        Study
            The copy, checked again.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["data"] = None if self.data is None else _Tidy(self.data)
        return from_record(type(self), fields | changes)

    def to_dict(self) -> dict[str, Any]:
        """The study as plain data, with every default prior written out.

        Returns
        -------
        dict
            It can be written as JSON.
        """
        record = to_record(self) | {
            "system": self.system.to_dict(),
            "observe": {name: series.observation.to_dict() for name, series in self.series.items()},
            "process": self.process.to_dict(),
            "scenarios": {name: scenario.to_dict() for name, scenario in self.scenarios.items()},
            "published": [figure.to_dict() for figure in self.published],
        }
        if self.terms:
            record["terms"] = dict.fromkeys(self.terms)
        if self.data is not None:
            cells = self.data.astype(object).where(self.data.notna(), None)
            record["data"] = {
                "times": [plain(time) for time in self.data.index],
                "columns": {name: list(cells[name]) for name in cells},
                "attrs": self.data.attrs,
            }
        return to_plain(record)

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`.

        Parameters
        ----------
        record
            What `to_dict` returned.

        Returns
        -------
        Study
            An equal one.
        """
        fields = {**record, "system": System.from_dict(record["system"])}
        if data := record.get("data"):
            frame = pd.DataFrame(data["columns"], index=index_of(data["times"]), dtype=float)
            frame.attrs.update(data["attrs"])
            fields["data"] = _Tidy(frame)
        return from_record(cls, fields)

    def __copy__(self) -> Self:
        """Without this, `copy.copy` would declare and validate the study again."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),)


def _labels(name: str, labels: Any) -> list[Any]:
    listed = isinstance(labels, Iterable) and not isinstance(labels, str | Mapping)
    found = to_plain(list(labels)) if listed else []
    if not found or len(set(map(str, found))) < len(found):
        raise EpibayesError(f'The axis {name} needs a list of different labels, as in ["a", "b"].')
    return found


def _term(name: str, function: Any) -> Callable[..., object] | None:
    if function is not None and not callable(function):
        raise EpibayesError(
            f"The term '{name}' must be a function that adds to the PyMC model, such as lambda "
            'path: pm.Potential("few", -path["I"][-1]).'
        )
    return function


def _quantity(name: str, text: Any) -> Expression:
    check_name(name, "quantity")
    return parse(str(text))


def read_observation(name: str, value: Any) -> Observation:
    """An observation from its mean, its fields by name, or itself."""
    try:
        return Observation(value) if isinstance(value, str) else from_record(Observation, value)
    except EpibayesError as error:
        raise EpibayesError(f"In the observation '{name}': {error}") from None


def columns_of(
    observe: Mapping[str, Observation], parameters: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The arguments of `read_table` that select and check the observed columns and covariates."""
    columns = {item.column or name: item for name, item in observe.items()}
    counts = [column for column, item in columns.items() if item.family.counts]
    names = dict.fromkeys([*columns, *inputs.covariate_columns(parameters or {}, observe)])
    return {"columns": list(names) or None, "counts": counts or False}


def _table(
    data: Any, observe: Mapping[str, Observation], parameters: Mapping[str, Any]
) -> pd.DataFrame | None:
    if data is None:
        return None
    if isinstance(data, _Tidy):
        return data.frame
    if isinstance(data, pd.Series) and len(observe) == 1:
        data = data.rename(columns_of(observe)["columns"][0])
    return read_table(data, **columns_of(observe, parameters))
