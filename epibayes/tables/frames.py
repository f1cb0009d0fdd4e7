"""Tables that are already in memory: pandas, polars, Arrow, xarray, or a dict of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, name_key, text
from epibayes.tables.censoring import bounds
from epibayes.tables.coded import Cells, Pool
from epibayes.tables.ledger import Ledger
from epibayes.tables.limits import check_size
from epibayes.tables.numbers import Censored
from epibayes.tables.options import Options
from epibayes.tables.table import Table
from epibayes.tables.words import mentions_time


def as_frame(source: Any, options: Options) -> pd.DataFrame:
    """Any kind of table as a DataFrame. polars and xarray are known by their methods alone."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame("" if source.name is None else text(source.name))
    if hasattr(source, "to_dataframe") and hasattr(source, "dims"):
        return _from_xarray(source, options)
    if isinstance(source, Mapping):
        return _from_columns(source)
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        return pd.DataFrame(source, dtype=object)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__"):
        return pa.table(source.to_frame() if hasattr(source, "to_frame") else source).to_pandas()
    raise EpibayesError(
        "A table is a path, a pandas or polars frame, a Series, an xarray object or a dict of "
        f"columns, not a {type(source).__name__}."
    )


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    if columns and all(map(pd.api.types.is_scalar, columns.values())):  # A value for each time.
        return pd.Series(dict(columns), dtype=object).to_frame("")
    try:
        return pd.DataFrame(
            {
                name: cells
                if isinstance(cells, pd.Series | Mapping) or not hasattr(cells, "to_numpy")
                else cells.to_numpy()
                for name, cells in columns.items()
            }
        )
    except (ValueError, TypeError) as error:
        sizes = [f"'{k}' has {len(v)}" for k, v in columns.items() if hasattr(v, "__len__")]
        raise EpibayesError(
            f"These columns do not make a table ({error}): {', '.join(sizes[:8])}. "
            "Give each one value a row."
        ) from None


def _from_xarray(source: Any, options: Options) -> pd.DataFrame:
    """One variable over time and one other dimension gives a series for each label of the other."""
    if not source.dims:
        raise EpibayesError("This xarray object has no dimension. Give one that runs over time.")
    source = source.drop_vars([name for name, item in source.coords.items() if not item.ndim])
    if not hasattr(source, "data_vars"):
        source = source.to_dataset(name="" if source.name is None else source.name)
    check_size(float(np.prod(list(source.sizes.values()), dtype=float)), "rows")
    frame = source.to_dataframe()
    timed = [d for d in source.dims if source[d].dtype.kind == "M" or mentions_time(d)]
    others = [d for d in source.dims if d not in timed]
    asked = {*map(name_key, options.labels), *map(name_key, options.columns)}
    if len(timed) == len(others) == len(source.data_vars) == 1:
        (name,) = source.data_vars
        if not asked & {name_key(others[0]), name_key(name)} and not options.labels:
            return frame[name].unstack(others[0])
    if len(source.dims) == 1 and frame.index.name not in source.coords and frame.shape[1] > 1:
        return frame.reset_index(drop=True) if any(map(mentions_time, frame)) else frame
    return frame.reset_index() if len(source.dims) > 1 else frame


def frame_table(frame: pd.DataFrame) -> Table:
    """A DataFrame as a table. Its index gives the leading columns, unless it only numbers rows."""
    check_size(frame.shape[1], "columns")
    check_size(len(frame), "rows")
    check_size(frame.size, "cells")
    if not len(frame):
        raise EpibayesError("The table has no rows.")
    index = frame.index
    numbering = isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0
    levels = [] if numbering else [index.get_level_values(i) for i in range(index.nlevels)]
    names = [text(level.name) for level in levels] + [_label(name) for name in frame.columns]
    if not names:
        raise EpibayesError("The table has no columns.")
    bare = pd.DataFrame(frame)  # Without its attrs, which pandas would copy for every column.
    columns = [column for _, column in bare.items()]
    for name in frame.attrs.get("censored", {}).keys() & set(frame.columns):
        low, high = bounds(frame, name)
        cells = frame[name].to_numpy(dtype=object, copy=True)
        hidden = ~np.isnan(low)
        cells[hidden] = list(map(Censored, low[hidden], high[hidden]))
        columns[frame.columns.get_loc(name)] = pd.Series(cells, dtype=object)

    codes, distinct, numbers = zip(*map(_coded, levels + columns), strict=True)
    starts = np.cumsum([0, *map(len, distinct)])
    blank = [
        np.array([not text(cell) for cell in cells], dtype=bool)
        if known is None
        else np.isnan(known)
        for cells, known in zip(distinct, numbers, strict=True)
    ]
    pool = Pool(np.concatenate(distinct), np.concatenate(blank))
    for start, known in zip(starts, numbers, strict=False):
        if known is not None:
            pool.learn(
                start + np.arange(len(known)), np.where(np.abs(known) < 1e300, [known] * 2, np.nan)
            )
    rows = np.arange(1, len(frame) + 1)
    matrix = Cells((np.array(codes) + starts[:-1, None]).T, pool)
    return Table(names, matrix, rows, Ledger(rows), index_levels=len(levels))


def _coded(column: pd.Series | pd.Index) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A column's codes and distinct cells, and their values if it is a column of numbers."""
    if column.dtype == object:
        plain = (
            c if pd.api.types.is_scalar(c) or isinstance(c, Censored) else str(c) for c in column
        )
        column = np.fromiter(plain, object, len(column))
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    distinct = pd.Series(distinct, dtype=distinct.dtype)
    numbers = distinct.to_numpy(float, na_value=np.nan) if distinct.dtype.kind in "iuf" else None
    return codes, distinct.astype(object).to_numpy(), numbers


def _label(name: Cell) -> str:
    return text(" ".join(map(text, name))) if isinstance(name, tuple) else text(name)
