"""A study from a model file. The file is data: nothing in it is run as code."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epibayes.arrays import Moment
from epibayes.dynamics.clock import moment
from epibayes.errors import EpibayesError
from epibayes.specification.declaration import read_observation
from epibayes.specification.inputs import written_out
from epibayes.specification.parameters import define
from epibayes.specification.priors import Prior
from epibayes.specification.processes import read_process
from epibayes.specification.published import Published
from epibayes.specification.records import about, from_record, key_of
from epibayes.specification.scenarios import Scenario
from epibayes.specification.validation import can_name_series
from epibayes.workflow.changes import mapped
from epibayes.workflow.model_files import keys
from epibayes.workflow.model_files.data import DataError, table_of
from epibayes.workflow.model_files.inputs import with_tables
from epibayes.workflow.model_files.keys import checked, reading
from epibayes.workflow.model_files.system import system_of
from epibayes.workflow.model_files.text import ModelText
from epibayes.workflow.revisions import with_backfill
from epibayes.workflow.study import Study

_AS_GIVEN = ("initial", "disease_free", "derived", "outcomes", "stages", "title", "caveats")
_ARITHMETIC = ("flows", "where", "initial", "parameters", "derived", "outcomes")
_RUNNING = ("process", "steps", "solver", "tolerance")
_VERBATIM = ("column", "file", "sheet")


def read_model(
    path: str | os.PathLike[str], data: Any = None, *, start: Moment | None = None, **options: Any
) -> Study:
    """Read a TOML model file as a `Study`.

    Parameters
    ----------
    path
        The model file. ``epibayes new`` writes one to start from.
    data
        A file, a DataFrame or a Series; by default the `file` under ``[data]``, if there is one.
        Files that the model names are looked for beside it.
    start
        When the initial state holds, in place of the file's `start`.
    **options
        Those of `read_table`. They take precedence over the file's ``[data]`` table.

    Returns
    -------
    Study
        Checked, and ready to simulate or to fit.

    Raises
    ------
    EpibayesError
        For any mistake, with its line, its key and the nearest valid name.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import epibayes as eb
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "decay.toml"
    >>> _ = path.write_text('flows = { exit = "I -> R: 0.1 * I" }\\ninitial = { I = 100 }')
    >>> eb.read_model(path).name
    'decay'
    """
    text = ModelText(Path(path))
    try:
        study = _study(text, data, start, options)
    except DataError as error:
        raise EpibayesError(str(error)) from None
    except EpibayesError as error:
        key = key_of(error)
        if not key and (circle := re.search(r"in a circle: (\w+)", str(error))):
            tables = ("parameters", "where", "initial", "derived", "outcomes")
            key = next(((t, circle[1]) for t in tables if circle[1] in text.tables.get(t, ())), ())
        raise text.locate(error, _in_file(key, text.tables)) from None
    except RecursionError:
        raise EpibayesError(
            f"{path}: its terms rest on one another too deeply. Write some of them out."
        ) from None
    if data is None and study.data is not None and "file" in text.tables.get("data", {}):
        data = Path(path).parent / text.tables["data"]["file"]
    # Data with versions tell how complete their newest counts are.
    return study if "epibayes" in getattr(data, "attrs", {}) else with_backfill(study, data)


def time_column(path: str | os.PathLike[str]) -> str | None:
    """The name that a valid model file expects for its data's column of times, if it gives one."""
    tables = ModelText(Path(path)).tables
    return tables.get("data", {}).get("time") or tables.get("time", {}).get("column")


def _in_file(key: tuple[Any, ...], tables: Mapping[str, Any]) -> tuple[Any, ...]:
    """Where the file gives a field of the study."""
    match key:
        case [name] if name in keys.SYSTEM or name in keys.TIME:
            return ("system" if name in keys.SYSTEM else "time", name)
        case ["published", str(name)] if isinstance(tables.get("published"), list):
            names = [str(figure.get("name")) for figure in tables["published"]]
            return ("published", names.index(name))
        case ["parameters", name] if name in tables.get("covariates", {}):
            return ("covariates", name)
        case ["where", name] if name not in tables.get("where", {}):
            return ("parameters", name)
        case ["observe", str(name), *rest] if name not in tables.get("observe", {}):
            owners = (own for own in tables.get("observe", {}) if name.startswith(f"{own}_"))
            return ("observe", next(owners, name), *rest)
    return key


def _study(text: ModelText, data: Any, start: Moment | None, options: dict[str, Any]) -> Study:
    with about("format"):
        if text.tables.get("format", keys.FORMAT) != keys.FORMAT:
            raise EpibayesError(
                f"This version of epibayes reads format {keys.FORMAT}, not "
                f"{keys.shown(text.tables['format'])}. Upgrade epibayes, or correct the number."
            )
    file = _with_own_pi(checked(text.tables, keys.TOP))
    file = {name: {} for name in keys.NAMED} | file
    file |= {key: mapped(file[key], _typed, _VERBATIM) for key in _ARITHMETIC}
    file["observe"] = {k: mapped(v, _typed, _VERBATIM) for k, v in file["observe"].items()}
    file = with_tables(file, text.path.parent)
    settings = checked(file.get("system", {}), keys.SYSTEM, "system")
    time = checked(file.get("time", {}), keys.TIME, "time")
    time |= {} if start is None else {"start": start}
    for key in time.keys() & {"start", "end", "fit_until"}:
        with about(key):
            moment(time[key])
    for key in ("parameters", "initial", "disease_free", "published_values"):
        for name, value in file[key].items():
            if not isinstance(value, dict) or "schedule" in value:
                with reading(key, name):
                    define(name, value)
    system, parameters, coords = system_of(file, settings)
    with about("process"):
        units = read_process(settings.get("process", "ode")).axes
    with reading():
        parameters, observe = written_out(
            system, parameters, _observations(file), coords, units, [*file["derived"]]
        )
    published, values = _published(text, file, parameters)
    fields: dict[str, Any] = {
        **{key: file[key] for key in _AS_GIVEN if key in file},
        **{key: settings[key] for key in _RUNNING if key in settings},
        **{key: time[key] for key in time.keys() - {"column", "every"}},
        "name": file.get("name", text.path.stem),
        "parameters": parameters,
        "coords": coords,
        "observe": observe,
        "scenarios": {k: _scenario(v, "scenarios", k) for k, v in file["scenarios"].items()},
        "published": published,
        "published_values": values,
        "data": table_of(text.path, file, time, observe, parameters, data, options),
    }
    if "end" in time and fields["data"] is not None:
        fields.setdefault("fit_until", time["end"])
    with reading():
        study = Study(system, **fields)
    for name, prior in study.definitions.priors.items():
        owner = next((k for k, s in study.series.items() if name in s.parameters), None)
        place = ("parameters", name) if name in parameters else ("initial", name.removesuffix("_0"))
        with about(*(place if owner is None else ("observe", owner))):
            try:
                prior.check()
            except EpibayesError as error:
                raise EpibayesError(f'In the prior "{prior}": {error}') from None
    return study


def _typed(text: str) -> str:
    """Arithmetic as it is pasted from a paper, with the signs that a keyboard has."""
    return text.translate(str.maketrans("−–×·∗", "--***"))


def _with_own_pi(file: dict[str, Any]) -> dict[str, Any]:
    """A parameter called pi is the user's, not the constant: it goes by the name pi_."""
    if "pi" not in file.get("parameters", {}):
        return file
    prose: tuple[str, ...] = (
        "name",
        "title",
        "caveats",
        "data",
        "time",
        "description",
        "column",
        "note",
        "source",
    )
    prose += ("file",)
    return mapped(file, lambda text: re.sub(r"\bpi\b", "pi_", text), prose)


def _observations(file: dict[str, Any]) -> dict[str, Any]:
    """A series is named after its column, so one whose name is taken gains "_observed"."""
    taken = {*file["parameters"], *file["derived"], *file["coords"], *file["strata"]}
    observe = {}
    for name, table in file["observe"].items():
        with reading("observe", name):
            if (
                name in keys.OBSERVATION
                and not isinstance(table, dict)
                and "mean" in file["observe"]
            ):
                raise EpibayesError(
                    "Name the table after the data's column, as in [observe.cases]."
                )
            fields = {"mean": table} if isinstance(table, str) else table
            observation = read_observation(name, checked(fields, keys.OBSERVATION, "observe", name))
            several = observation.by or observation.family.joint
            if not several and (name in taken or not can_name_series(name)):
                observation = dataclasses.replace(observation, column=observation.column or name)
                name = f"{re.sub('[/:]', '_', name)}_observed"
            observe[name] = observation
    return observe


def _scenario(table: Any, *key: Any) -> Scenario:
    fields = checked(table, keys.SCENARIO, *key)
    fields["then"] = [_scenario(step, *key, "then") for step in fields.get("then", ())]
    with reading(*key):
        return from_record(Scenario, fields)


def _published(
    text: ModelText, file: dict[str, Any], parameters: dict[str, Any]
) -> tuple[list[Published], dict[str, Any]]:
    """The figures; and the published values, with each figure that estimates a prior."""
    given, figures, values = file.get("published", {}), [], dict(file["published_values"])
    written = text.as_written()["published"] if given else {}
    entries = zip(given, written, strict=True) if isinstance(given, dict) else ()
    for key, original in entries or ((i, i) for i in range(len(given))):
        table, digits = given[key], written[original]
        if isinstance(key, str) and not isinstance(table, dict):
            table, digits = {"value": table}, {"value": digits}
        fields = checked(table, keys.PUBLISHED, "published", key)
        fields |= {"value": digits["value"]} if type(fields.get("value")) is float else {}
        if isinstance(key, str):
            fields.setdefault("name", key)
        if isinstance(fields.get("scenario"), dict):
            fields["scenario"] = _scenario(fields["scenario"], "published", key, "scenario")
        name = str(fields.get("expression", fields.get("name")))
        is_prior = Prior.is_written_in(str(parameters.get(name))) and "scenario" not in fields
        fields.setdefault("estimate", is_prior and fields.get("relation", "=") == "=")
        with reading("published", key):
            figures.append(from_record(Published, fields))
        if is_prior and figures[-1].estimate:
            values.setdefault(name, figures[-1].number)
    return figures, values
