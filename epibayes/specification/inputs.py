"""What a study takes from tables besides its observed values: covariates and denominators."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, plain
from epibayes.dynamics.expressions.parsing import NAME, parse
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import Covariate, Schedule
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError
from epibayes.specification.labelled import read_labelled
from epibayes.specification.observations import Observation
from epibayes.specification.parameters import Parameters, define, parts, to_plain
from epibayes.specification.priors import Prior
from epibayes.specification.records import about
from epibayes.specification.repeats import Repeats
from epibayes.specification.series import Series
from epibayes.specification.values import Values
from epibayes.tables.cells import listed

_FROM_COLUMNS = ("trials", "standard_error")


def written_out(
    system: System,
    parameters: Mapping[str, Any],
    observe: Mapping[str, Observation],
    coords: Mapping[str, Sequence[Any]],
    units: Sequence[str],
    quantities: Collection[str] = (),
) -> tuple[dict[str, Any], dict[str, Observation]]:
    """The parameters and observations in their plain form, which this leaves as it is.

    Each observation is then one series, and each column that one names is a covariate.
    """
    model = {*system.compartments, *system.flows, *system.where, *system.parameters, *quantities}
    repeats = Repeats(from_tables(system, parameters, coords, "parameters"), coords, model, units)
    found: dict[str, Observation] = {}
    for name, observation in observe.items():
        with about("observe", name):
            try:
                series = repeats.written_out(name, observation)
                for key in series.keys() & {*found, *(k for k in observe if k != name)}:
                    raise EpibayesError(f"'{key}' is also another observation. Remove one.")
            except EpibayesError as error:
                raise EpibayesError(f"In the observation '{name}': {error}") from None
        found |= series
    parameters = repeats.parameters

    def covariate(column: str) -> str:
        """The parameter that holds a column."""
        for name, value in parameters.items():
            if _is_plain(value, column):
                return name
        name = re.sub(r"^(?=\d)", "column_", re.sub(r"\W+", "_", column))
        while name in {*model, *parameters, *found, *coords, "t", "pi"}:
            name += "_column"
        parameters[name] = Covariate(column, known_ahead=True)
        return name

    def with_columns(value: Any) -> Any:
        if not isinstance(value, str) or Prior.is_written_in(value):
            return value
        with contextlib.suppress(EpibayesError):
            if not parse(value).calls or re.search(r"\w\(", value):
                unknown = (k for k in parse(value).names if k not in {*model, *parameters, "t"})
                return parse(value).substitute({k: covariate(k) for k in unknown}).text
        return covariate(value)

    for name, given in found.items():
        changes = {key: with_columns(getattr(given, key)) for key in _FROM_COLUMNS}
        if given.group and given.trials is None:
            members = (found[key].column or key for key in given.group if key in found)
            changes["trials"] = " + ".join(map(covariate, members))
        if any(value is not getattr(given, key) for key, value in changes.items()):
            found[name] = dataclasses.replace(given, **changes)
    return parameters, found


def from_tables(
    system: System, values: Mapping[str, Any], coords: Mapping[str, Sequence[Any]], field: str
) -> dict[str, Any]:
    """The values, with each that stands in a file or a labelled table as nested lists."""
    result = dict(values)
    for name, value in values.items():
        with about(field, name):
            if NAME.fullmatch(str(name)) and (found := read_labelled(name, value, system, coords)):
                result[name] = found
    return result


def covariate_columns(
    parameters: Mapping[str, Any], observe: Mapping[str, Observation]
) -> list[str]:
    """The columns of the study's own data that covariates read."""
    settings = [getattr(o, field.name) for o in observe.values() for field in dataclasses.fields(o)]
    schedules = _inside([*parameters.values(), *settings])
    found = (part for schedule in schedules for part in parts(define("a schedule", schedule)))
    own = (part for part in found if isinstance(part, Covariate) and part.at is None)
    return list(dict.fromkeys(str(part.column) for part in own))


def _inside(value: object) -> list[Any]:
    """The schedules in a value, which may be a list or a table by label."""
    if isinstance(value, Schedule) or (isinstance(value, Mapping) and "schedule" in value):
        return [value]
    items = value.values() if isinstance(value, Mapping) else value
    several = isinstance(value, Mapping | list | tuple)
    return [found for item in items for found in _inside(item)] if several else []  # type: ignore[attr-defined]


def with_covariates(definitions: Mapping[str, Any], data: pd.DataFrame | None) -> dict[str, Any]:
    """The definitions, with the values of each covariate that reads the study's data."""
    return _each_covariate(definitions, lambda column: column.reading(data))


def _each_covariate(
    definitions: Mapping[str, Any], change: Callable[[Covariate], Covariate]
) -> dict[str, Any]:
    def filled(value: Any) -> Any:
        if not _inside(value):
            return value
        if isinstance(value, list | tuple):
            return [filled(item) for item in value]
        schedule = define("a schedule", value)
        if isinstance(schedule, Covariate):
            return change(schedule)
        return schedule.with_operands(filled) if isinstance(schedule, Schedule) else value

    result = {}
    for name, value in definitions.items():
        with about("parameters", name):
            result[name] = filled(value)
    return result


def as_known_at(
    parameters: Mapping[str, Any], data: pd.DataFrame | None, clock: Clock, time: float
) -> dict[str, Any]:
    """The parameters with each covariate cut at `time`, unless it is known ahead."""
    return _each_covariate(parameters, lambda column: column.reading(data).known_at(clock, time))


def with_input_columns(
    simulated: pd.DataFrame,
    data: pd.DataFrame | None,
    parameters: Mapping[str, Any],
    observe: Mapping[str, Observation],
) -> pd.DataFrame:
    """Simulated series with the columns of `data` that the study reads beside them."""
    result = simulated.copy()
    for column in covariate_columns(parameters, observe) if data is not None else ():
        if data is not None and column not in result:
            given = data[column].reindex(result.index)
            needed = any(_is_plain(value, column) for value in parameters.values())
            result[column] = given.ffill().bfill() if needed else given
    return result


def _is_plain(value: object, column: str) -> bool:
    """Whether it is the covariate that stands for a column of denominators or standard errors."""
    return bool(_inside(value)) and to_plain(value) == Covariate(column, known_ahead=True).to_dict()


def notes(definitions: Parameters) -> list[str]:
    """A sentence on what a forecast assumes of the covariates, if there are any."""
    columns = (each for each in definitions.schedules(definitions) if isinstance(each, Covariate))
    assumed = list(dict.fromkeys(filter(None, (column.assumption() for column in columns))))
    return [f"A forecast takes {listed(assumed, 8)}."] if assumed else []


def check_total(series: Series, every: Mapping[str, Series], definitions: Parameters) -> None:
    """Refuse columns of a multinomial that do not add up to their trials in every fitted row."""
    group, clock = series.observation.group, series.surveillance.clock
    if not group or not len(series.rows):
        return
    if any(key not in every or not np.array_equal(every[key].rows, series.rows) for key in group):
        raise EpibayesError(
            f"{listed(group)} share a total, so a row needs all of them or none. Fill in the "
            "empty cells, or empty the whole row."
        )
    dates, trials = series.column.index[series.rows], series.settings["trials"]
    if any(name not in definitions or definitions.is_random(name) for name in trials.names):
        raise EpibayesError(f"The trials of {listed(group)} are their sum. Leave trials out.")
    given = Values(definitions, {}, clock).evaluate(
        trials, Points.before(clock, clock.times(dates))
    )
    for date in dates[sum(every[key].values for key in group) != given[..., 0]][:1]:
        raise EpibayesError(
            f"At {plain(date)}, {listed(group)} do not add up to their trials, {trials}. Add a "
            "column for the rest, or leave trials out."
        )
