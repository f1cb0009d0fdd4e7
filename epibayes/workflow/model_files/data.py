"""The rows of a model file: its data, or empty rows to simulate."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import Clock, moment
from epibayes.errors import EpibayesError
from epibayes.specification.declaration import DEFAULT_SPAN
from epibayes.specification.inputs import covariate_columns
from epibayes.specification.records import about
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options
from epibayes.workflow.changes import read_observed
from epibayes.workflow.model_files import keys
from epibayes.workflow.model_files.corrections import corrected
from epibayes.workflow.model_files.keys import checked

_DAYS = {"day": 1, "week": 7}
_OFFSETS = {"month": "ME", "quarter": "QE", "year": "YE"}


class DataError(EpibayesError):
    """A fault of the table, whose message names that file instead."""


def table_of(
    path: Path,
    file: dict[str, Any],
    time: dict[str, Any],
    observe: dict[str, Any],
    parameters: dict[str, Any],
    data: Any,
    options: dict[str, Any],
) -> pd.DataFrame | None:
    """The table for the file at `path`. The caller's `data` and `options` override the file's."""
    own = checked(file.get("data", {}), keys.DATA, "data")
    named, corrections = own.pop("file", None), own.pop("corrections", {})
    for key, value in own.items():
        with about("data", key):
            Options.from_keywords({key: value})
    for key, option in (("column", "time"), ("every", "every")):
        if key in time:
            with about(key):
                Options.from_keywords({option: time[key]})
            own.setdefault(option, time[key])
    if data is None and named is None:
        if options:
            raise DataError("Table options describe the data. Give the data too.")
        with about("every"):
            rows = "every" in time and not covariate_columns(parameters, observe)
            return _empty_rows(time, observe) if rows else None
    if "epibayes" in getattr(data, "attrs", {}):  # read before, so the options are spent
        own = {}
    source = path.parent / named if data is None else data
    table = None
    if "start" in time and isinstance(moment(time["start"]), float):
        # Years and week numbers are then plain times, not dates.
        with contextlib.suppress(EpibayesError):
            numbered = {"time_format": "number"} | own | options
            table = read_observed(source, observe, numbered, parameters)
    try:
        table = (
            read_observed(source, observe, own | options, parameters) if table is None else table
        )
    except EpibayesError as error:
        raise DataError(str(error)) from None
    same_file = data is None or (
        isinstance(data, str | Path) and Path(data).name == Path(named or data).name
    )
    with about("data", "corrections"):
        return corrected(table, corrections) if corrections and same_file else table


def _empty_rows(time: dict[str, Any], observe: dict[str, Any]) -> pd.DataFrame | None:
    """Rows to simulate, `every` so often, where there are no data."""
    every: Any = Options.from_keywords({"every": time["every"]}).every
    clock = Clock(moment(time.get("start", 0)))
    if every == "uneven" or (isinstance(every, str) and not clock.dated):
        return None
    width = _DAYS.get(every, 31) if isinstance(every, str) else every
    span = clock.time(time["end"]) if "end" in time else DEFAULT_SPAN * min(width, 7)
    check_size(span / width, "times", "The number of rows")
    if every in _OFFSETS:
        rows = list(pd.date_range(clock.at(1), clock.at(span), freq=_OFFSETS[str(every)]))
    else:
        rows = [clock.at(round(width * i, 9)) for i in range(1, int(span / width + 1e-9) + 1)]
    if not rows:
        raise EpibayesError("There is no row before the end. Give a later end.")
    columns = list({item.column or name: None for name, item in observe.items()}) or ["value"]
    index = pd.Index(rows, name="date" if clock.dated else "time")
    return pd.DataFrame(np.nan, index=index, columns=columns)
