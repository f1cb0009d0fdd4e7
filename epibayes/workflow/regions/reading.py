"""A model, a long table of regions and a table of their values, read together."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.forecasting.hubs import Source
from epibayes.analysis.forecasting.versions import Versions
from epibayes.dynamics.clock import moment
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.declaration import Declaration
from epibayes.tables import read_versions
from epibayes.tables.options import Options
from epibayes.tables.read import naming
from epibayes.tables.sources import open_table
from epibayes.tables.table import Table
from epibayes.workflow import revisions
from epibayes.workflow.model_files.reading import read_model
from epibayes.workflow.model_files.text import ModelText
from epibayes.workflow.study import Study

_TRIED = 5  # regions with which a model file is read, before the fault is taken to be the file's


@dataclass(frozen=True, eq=False)
class LongTable:
    """Every region's values in all their versions, and why any region could not be read.

    Rows before `since` are not fitted, but tell how counts are revised.
    """

    versions: Versions
    failed: dict[str, str]
    revised: bool
    since: object = None

    @classmethod
    def read(cls, source: Source, study: Declaration, options: Mapping[str, Any]) -> LongTable:
        """`options` are those of `read_table`, where `by` names the column of regions."""
        asked, since = revisions.request(study, options), None
        revised = asked.get("as_of") is not None
        if revised and "since" in asked:
            with contextlib.suppress(EpibayesError):  # the reader knows more ways to write it
                since = moment(asked["since"])
                del asked["since"]
        frame = read_versions(source, **asked)
        return cls(Versions.of(frame), dict(frame.attrs["failed"]), revised, since)


def file_options(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What a model file says of its data: the reader's options, and the path of the "file"."""
    tables = ModelText(Path(path)).tables
    own, time = (dict(t) if isinstance(t := tables.get(k), dict) else {} for k in ("data", "time"))
    if "file" in own:
        own["file"] = Path(path).parent / str(own["file"])
    return {"time": time.get("column"), "every": time.get("every")} | own


def read_model_for(
    model: Study | str | os.PathLike[str], data: Source | None, options: Mapping[str, Any]
) -> tuple[Study, Source, dict[str, Any]]:
    """The model as a study, the long table's source, and all the options that it is read with."""
    own: dict[str, Any] = {}
    if not isinstance(model, Declaration):
        if not isinstance(model, str | os.PathLike):
            raise EpibayesError("The regions' model must be a model file or a compartmental Study.")
        own = file_options(model)
        named = own.pop("file", None)
        data = named if data is None else data
    if data is None:
        raise EpibayesError("Give the table of regions (--data FILE).")
    options = {key: value for key, value in {**own, **options}.items() if value is not None}
    checked = Options.from_keywords(options)
    # A model file that was written for one region may select it.
    where = {k: v for k, v in checked.where.items() if k != checked.by or "where" not in own}
    options |= {"where": where}
    if isinstance(model, Declaration):
        return model, data, options
    table = _opened(data, checked)
    labels = dict.fromkeys(
        str(cell).strip() for cell in table.column(table.header.find(options["by"]))
    )
    errors = []
    for label in where.get(options["by"]) or [label for label in labels if label][:_TRIED]:
        one: dict[str, Any] = options | {"by": None, "where": where | {options["by"]: [label]}}
        try:
            return read_model(model, data, **one), data, options
        except EpibayesError as error:
            errors.append(error)
    raise errors[0] if errors else EpibayesError(f"The column '{options['by']}' is empty. Fill it.")


def _opened(source: Source, options: Options) -> Table:
    with naming(source):
        return open_table(source, options, [])


def read_values(
    source: Source, by: str, study: Declaration, take: Mapping[str, str]
) -> tuple[dict[str, dict[str, float]], dict[str, str]]:
    """Each region's parameters, and its name if the table has a column of names.

    A column sets the parameter that it is named after, or the one that `take` gives it. A cell that
    is no number is NaN, and fails only its own region.
    """
    where = "The table of values" if isinstance(source, pd.DataFrame) else os.fspath(source)
    table = _opened(source, Options.from_keywords({}))

    def column(name: str) -> list[str]:
        if name not in table.names:
            raise EpibayesError(f"{where} has no column '{name}'. {nearest(name, table.names)}")
        return [str(cell).strip() for cell in table.column(table.names.index(name))]

    for name in (name for name in take if name not in study.parameters):
        raise EpibayesError(
            f"The model has no parameter '{name}' to take from {where}. "
            f"{nearest(name, study.parameters)}"
        )
    regions = column(by)
    for region in pd.Index(regions)[pd.Index(regions).duplicated()][:1]:
        raise EpibayesError(f"{where} has several rows for {by} {region}. Keep one.")
    chosen = {name: name for name in table.names if name in study.parameters} | dict(take)
    if not chosen:
        raise EpibayesError(
            f"No column of {where} is named after a parameter. Say which to use, as in --take "
            f"N=population. Its columns are {', '.join(table.names)}."
        )
    numbers = {
        name: pd.to_numeric(np.array(column(source), dtype=object), errors="coerce")
        for name, source in chosen.items()
    }
    values = {r: {k: float(v[i]) for k, v in numbers.items()} for i, r in enumerate(regions)}
    titles = [name for name in table.names if name.lower() in ("name", f"{by.lower()}_name")]
    return values, dict(zip(regions, column(titles[0]), strict=True)) if titles else {}
