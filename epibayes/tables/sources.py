"""A path, a DataFrame or a Series, opened as a table of raw cells."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError, nearest
from epibayes.tables import delimited, encoding
from epibayes.tables.cells import text
from epibayes.tables.header import find_table
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options, say
from epibayes.tables.table import Table


def open_table(source: Any, options: Options, notes: list[str]) -> Table:
    """Open a source. A file's kind is told by its content, since extensions mislead."""
    if isinstance(source, pd.Series):
        source = source.to_frame("" if source.name is None else text(source.name))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise EpibayesError(
            f"A table is a path, a DataFrame or a Series, not a {type(source).__name__}."
        )
    raw = _read_bytes(source)
    if raw.startswith(b"PK\x03\x04"):
        from epibayes.tables.workbook import sheet_rows

        return find_table(sheet_rows(raw, options.sheet, notes), None, options, notes)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise EpibayesError(
            "This is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV."
        )
    if options.sheet is not None:
        raise EpibayesError(f"This is not a workbook, so leave out {say('sheet')}.")
    if raw.startswith(b"PAR1"):
        return _from_frame(_parquet(raw))
    rows, separator = delimited.split(encoding.decode(raw, options, notes), options.separator)
    return find_table(rows, separator, options, notes)


def _read_bytes(source: str | os.PathLike[str]) -> bytes:
    if "://" in str(source):
        raise EpibayesError("Addresses are not fetched. Download the file and give its path.")
    path = Path(os.path.expanduser(source))
    try:
        check_size(path.stat().st_size, "bytes", "The file")
        with path.open("rb") as file:
            raw = _read_within_limit(file)
        if raw.startswith(b"\x1f\x8b"):
            raw = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(raw)))
    except EpibayesError:
        raise
    except FileNotFoundError:
        beside = sorted(
            other.name for other in path.parent.glob("*") if other.suffix == path.suffix
        )
        offer = nearest(path.name, beside) if beside else "Check the path."
        raise EpibayesError(f"There is no such file. {offer}") from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise EpibayesError(f"The file cannot be read: {reason}.") from None
    return raw


def _read_within_limit(file: io.BufferedIOBase) -> bytes:
    """A pipe or a compressed file has no size beforehand."""
    raw = io.BytesIO()
    while piece := file.read(2**16):
        raw.write(piece)
        check_size(raw.tell(), "bytes", "The file")
    return raw.getvalue()


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_size(file.metadata.num_rows, "rows")
        check_size(file.metadata.num_columns, "columns")
        check_size(file.metadata.num_rows * file.metadata.num_columns, "cells")
        table = file.read()
        table.validate(full=True)
        return table.to_pandas()
    except (EpibayesError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces in Arrow, in Thrift or in pandas' metadata.
        raise EpibayesError(f"This Parquet file is damaged ({error}). Save it again.") from None


def _from_frame(frame: pd.DataFrame) -> Table:
    check_size(frame.shape[1], "columns")
    check_size(len(frame), "rows")
    check_size(frame.size, "cells")
    if frame.empty and not len(frame):
        raise EpibayesError("The table has no rows.")
    index = frame.index
    numbering = isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0
    levels = [] if numbering else [index.get_level_values(i) for i in range(index.nlevels)]
    names = [text(level.name) for level in levels] + [_label(name) for name in frame.columns]
    columns = levels + [frame.iloc[:, i] for i in range(frame.shape[1])]
    cells = np.empty((len(frame), len(columns)), dtype=object)
    for place, column in enumerate(columns):
        cells[:, place] = column.astype(object).to_numpy()
        if column.dtype.kind == "O":
            cells[:, place] = [c if pd.api.types.is_scalar(c) else str(c) for c in cells[:, place]]
    return Table(names, cells, np.arange(1, len(frame) + 1), index_levels=len(levels))


def _label(name: Any) -> str:
    return text(" ".join(map(text, name))) if isinstance(name, tuple) else text(name)
