"""A study carried over to other data, other dates or other parameters."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd

from epibayes.arrays import Moment
from epibayes.dynamics.clock import moment, plain
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.declaration import Declaration, columns_of
from epibayes.specification.observations import Observation
from epibayes.tables import read_table
from epibayes.tables.options import Options

_DATE = re.compile(r"\b\d{4}-\d\d-\d\d(?!\d)")
_PROSE = ("name", "title", "caveats", "description")


def read_observed(
    source: Any,
    observe: Mapping[str, Observation],
    options: Mapping[str, Any],
    parameters: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The observed columns of a table. `columns` need name only those that differ in the file."""
    names = columns_of(observe, parameters)["columns"] or []
    if isinstance(source, pd.Series) and len(names) == 1:
        source = source.rename(names[0])
    return read_table(source, **table_request(observe, options, parameters))


def table_request(
    observe: Mapping[str, Observation],
    options: Mapping[str, Any],
    parameters: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The reader's options, with the observed columns selected and checked."""
    wanted = columns_of(observe, parameters)
    names = wanted["columns"] or []
    given = Options.from_keywords({"columns": options.get("columns")}).columns
    if len(names) == len(given) == 1 and all([k] == v for k, v in given.items()):
        given = dict(zip(names, given.values(), strict=True))
    columns = {name: [name] for name in names} | given
    return {**wanted, **options, "columns": columns or None}


def mapped(value: Any, change: Callable[[str], str], leave: Collection[str] = ()) -> Any:
    """Plain data with `change` applied to all text and keys, except under the keys `leave`."""
    if isinstance(value, Mapping):
        return {change(k): v if k in leave else mapped(v, change, leave) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [mapped(item, change, leave) for item in value]
    return change(value) if isinstance(value, str) else value


def redated(study: Declaration, start: Moment | None, move: Mapping[Any, Any]) -> dict[str, Any]:
    """The study's record without data, with its dates moved along with the start or by `move`.

    Published figures, and descriptions that may name the old dates, are left behind.
    """
    new_dates = [moment(date) for date in (*move, *move.values(), *filter(None, [start]))]
    if not study.clock.dated or not all(isinstance(d, pd.Timestamp) for d in new_dates):
        raise EpibayesError("Only dates can be moved. Write them as 2022-03-28, in a dated study.")
    shift = pd.Timedelta(0) if start is None else moment(start) - study.clock.start
    moves = {plain(old): str(plain(new)) for old, new in move.items()}
    seen = set()

    def moved(found: re.Match[str]) -> str:
        seen.add(found[0])
        return moves.get(found[0]) or str(plain(moment(found[0]) + shift))[:10]

    record = {k: v for k, v in study.to_dict().items() if k not in ("data", "published")}
    record["start"] = plain(study.clock.start)
    # A default prior may be scaled to the data, so it is chosen again.
    record["observe"] = mapped({k: v.to_dict() for k, v in study.observe.items()}, str)
    for scenario in record["scenarios"].values():
        scenario.pop("description", None)
    record = mapped(record, lambda text: _DATE.sub(moved, text), _PROSE)
    for date in (date for date in moves if date not in seen):
        raise EpibayesError(f"The study has no date {date} to move. {nearest(date, sorted(seen))}")
    note = (
        f"The study was moved to start on {record['start']}. Its priors and the spacing of its "
        "dates were chosen for the original data; its published figures are left out."
    )
    return record | {"caveats": [*study.caveats, note]}


def redefined(study: Declaration, definitions: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that change when these parameters or compartments get new definitions."""
    parameters, initial, observe = dict(study.parameters), dict(study.initial), dict(study.observe)
    system = study.system
    states = [*system.compartments, *(name for name in system.parts if name in system.where)]
    settings = {
        re.sub(r"\W", "_", f"{field.name}_{name}"): (name, field.name)
        for name, observation in observe.items()
        for field in dataclasses.fields(observation)
    }
    for name, value in definitions.items():
        implied = name in study.definitions.priors and name not in parameters
        owner, _, part = name.rpartition("_")
        if name in states or (implied and part == "0" and owner in initial):
            initial[name if name in states else owner] = value
        elif implied and name in settings:
            series, field = settings[name]
            observe[series] = dataclasses.replace(observe[series], **{field: value})
        elif implied and hasattr(parameters.get(owner), part):
            parameters[owner] = dataclasses.replace(parameters[owner], **{part: value})
        elif name in study.definitions and (not implied or part == "steps"):
            parameters[name] = value
        else:
            known = [k for k in (*study.definitions, *states) if k[0] != "_" and k != name]
            raise EpibayesError(f"There is no parameter '{name}' to set. {nearest(name, known)}")
    kept = {k: v for k, v in study.published_values.items() if k not in definitions}
    return {
        "parameters": parameters,
        "initial": initial,
        "observe": observe,
        "published_values": kept,
    }
