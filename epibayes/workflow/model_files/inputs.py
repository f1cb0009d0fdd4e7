"""The other tables that a model file names: covariates, and values by stratum."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

from epibayes.dynamics.schedules import Covariate
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.records import about
from epibayes.tables.options import Options
from epibayes.workflow.model_files.keys import of_kind

_OPTIONS = [option.name for option in dataclasses.fields(Options)]
_OWN = [f.name for f in dataclasses.fields(Covariate) if f.name not in ("data", "options")]


def with_tables(file: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The file with its [covariates] among the parameters, and other files found from `folder`."""
    result = dict(file)
    for key in ("parameters", "initial", "observe", "scenarios"):
        result[key] = {name: _found(value, folder, key, name) for name, value in file[key].items()}
    for name, table in file["covariates"].items():
        with about("covariates", name):
            if name in file["parameters"]:
                raise EpibayesError(f"'{name}' is also under [parameters]. Remove one.")
            given = of_kind(table, "str | Mapping", "covariates", name)
            given = {"column": given} if isinstance(given, str) else given
            result["parameters"][name] = _covariate({"column": name} | given, folder)
    return result


def _found(value: Any, folder: Path, *key: str) -> Any:
    if isinstance(value, list):
        return [_found(item, folder, *key) for item in value]
    if not isinstance(value, dict):
        return value
    with about(*key):
        if value.get("schedule") == Covariate.kind:
            return _covariate({"column": key[-1]} | value, folder)
        if "file" in value and key[0] in ("parameters", "initial"):
            return value | {"file": folder / of_kind(value["file"], "str", *key, "file")}
    return {name: _found(item, folder, *key, name) for name, item in value.items()}


def _covariate(table: dict[str, Any], folder: Path) -> Covariate:
    known = ["file", *_OWN, *_OPTIONS]
    for key in (key for key in table if key not in (*known, "schedule")):
        raise EpibayesError(f"'{key}' is not a key of a covariate. {nearest(key, known)}")
    own = {key: value for key, value in table.items() if key in _OWN}
    options = {key: value for key, value in table.items() if key in _OPTIONS}
    data = folder / str(table["file"]) if "file" in table else None
    return Covariate(data=data, options=options, **own)
