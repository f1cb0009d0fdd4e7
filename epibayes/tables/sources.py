"""A file or an object, opened as a table of raw cells."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from epibayes.errors import EpibayesError, nearest
from epibayes.tables import delimited, encoding
from epibayes.tables.cells import listed, quoted
from epibayes.tables.frames import as_frame, frame_table
from epibayes.tables.header import find_table
from epibayes.tables.json_records import is_json, json_frame
from epibayes.tables.limits import check_size
from epibayes.tables.options import Options, say
from epibayes.tables.table import Table
from epibayes.tables.workbook import open_sheet

_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh[1-9]1AY": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
}
_IN_R = 'write.csv(x, "table.csv", row.names = FALSE)'
_NOT_READ = {
    rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n|B\n[\x02\x03]\0": (
        f"an R object (.rds). In R, load it with x <- readRDS(file) and save it with {_IN_R}"
    ),
    rb"RD[XAB][23]\n": f"an R workspace (.RData). In R, load() it and save the table with {_IN_R}",
    rb"\$FL[23]": "an SPSS file (.sav). Export the table as CSV or in Stata's format",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": "a SAS data set. Export it as CSV",
    rb"%PDF-": "a PDF document. Copy its table into a spreadsheet",
    rb"\x89HDF|CDF[\x01\x02\x05]": "a netCDF or HDF5 file. Open it with xarray, and pass that",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
}


def open_table(source: object, options: Options, notes: list[str]) -> Table:
    """Open a source. A file's kind is told by its content, since extensions mislead."""
    if not isinstance(source, str | os.PathLike):
        return frame_table(as_frame(source, options))
    raw = _read_bytes(source)
    if kind := _workbook_kind(raw):
        return find_table(open_sheet(raw, kind, options.sheet, notes), options, notes)
    for opening, what in _NOT_READ.items():
        if re.match(opening, raw):
            raise EpibayesError(f"This is {what}.")
    frame = next(
        (_binary(raw, *kind) for start, kind in _BINARY.items() if re.match(start, raw)), None
    )
    content = encoding.decode(raw, options, notes) if frame is None else ""
    if is_json(content):
        return frame_table(json_frame(content, options.sheet, notes))
    if options.sheet is not None:
        raise EpibayesError(f"This is not a workbook, so leave out {say('sheet')}.")
    if frame is not None:
        return frame_table(frame)
    return find_table(delimited.split(content, options.separator), options, notes)


def _workbook_kind(raw: bytes) -> str | None:
    if raw.startswith(b"PK\x03\x04"):
        return "ods" if b"META-INF/manifest.xml" in raw else "xlsx"
    return "xls" if raw.startswith(b"\xd0\xcf\x11\xe0") else None


def _read_bytes(source: str | os.PathLike[str]) -> bytes:
    if "://" in str(source):
        raise EpibayesError("Addresses are not fetched. Download the file and give its path.")
    path = Path(os.path.expanduser(source))
    try:
        check_size(path.stat().st_size, "bytes", "The file")
        with path.open("rb") as file:
            raw = _read_within_limit(file)
        return _unpacked(raw)
    except EpibayesError:
        raise
    except FileNotFoundError:
        beside = sorted(
            other.name for other in path.parent.glob("*") if other.suffix == path.suffix
        )
        offer = nearest(path.name, beside) if beside else "Check the path."
        raise EpibayesError(f"There is no such file. {offer}") from None
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise EpibayesError(f"The file cannot be read: {reason}.") from None


def _unpacked(raw: bytes) -> bytes:
    for opening, unpack in _PACKED.items():
        if re.match(opening, raw):
            return _read_within_limit(unpack(io.BytesIO(raw)))
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", n)]
            if not names or any(name.endswith((".xml", ".rels")) for name in names):
                return raw  # A workbook.
            if len(names) > 1:
                raise EpibayesError(
                    f"This archive holds several files: {listed(map(quoted, names))}. "
                    "Unpack it, and give one of them."
                )
            with archive.open(names[0]) as file:
                return _read_within_limit(file)
    except zipfile.BadZipFile as error:
        raise EpibayesError(
            f"This workbook or archive is damaged ({error}). Save it again."
        ) from None


def _read_within_limit(file: IO[bytes]) -> bytes:
    """A pipe or a compressed file has no size beforehand."""
    raw = io.BytesIO()
    while piece := file.read(2**16):
        raw.write(piece)
        check_size(raw.tell(), "bytes", "The file")
    return raw.getvalue()


def _binary(raw: bytes, name: str, read: Callable[[bytes], pd.DataFrame]) -> pd.DataFrame:
    try:
        return read(raw)
    except (EpibayesError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces in any layer of the library that reads it.
        raise EpibayesError(f"This {name} file is damaged ({error}). Save it again.") from None


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw))
    check_size(file.metadata.num_rows, "rows")
    check_size(file.metadata.num_columns, "columns")
    check_size(file.metadata.num_rows * file.metadata.num_columns, "cells")
    table = file.read()
    table.validate(full=True)
    return table.to_pandas()


def _feather(raw: bytes) -> pd.DataFrame:
    file, batches, size = pa.ipc.open_file(raw), [], 0
    for number in range(file.num_record_batches):
        batches.append(file.get_batch(number))
        size += batches[-1].nbytes
        check_size(size, "bytes", "Unpacked, it")
    table = pa.Table.from_batches(batches, file.schema)
    table.validate(full=True)
    return table.to_pandas()


def _stata(raw: bytes) -> pd.DataFrame:
    """Stata's months and quarters come as their first days, and are made periods again."""
    with warnings.catch_warnings(action="ignore"):
        try:
            frame = pd.read_stata(io.BytesIO(raw))
        except ValueError:  # Two codes share a label.
            frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        codes = pd.read_stata(io.BytesIO(raw), convert_dates=False, convert_categoricals=False)
    for name in frame.select_dtypes("datetime"):
        known = frame[name].notna()
        dates, code = frame[name][known].dt, codes[name][known]
        months = 12 * (dates.year - 1960) + dates.month - 1
        if (code == months).all() or (code == months / 3).all():
            frame[name] = frame[name].dt.to_period("M" if (code == months).all() else "Q")
        elif (code == 52 * (dates.year - 1960) + (dates.day_of_year - 1) / 7).all():
            # Its weeks start on 1 January, and the 52nd takes in the last days of the year.
            first = frame[name]
            year_end = first + pd.offsets.YearEnd(0)
            frame[name] = (first + pd.Timedelta(days=6)).where(first.dt.day_of_year < 358, year_end)
    return frame


_BINARY: dict[bytes, tuple[str, Callable[[bytes], pd.DataFrame]]] = {
    rb"PAR1": ("Parquet", _parquet),
    rb"ARROW1": ("Feather", _feather),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata", _stata),
}
