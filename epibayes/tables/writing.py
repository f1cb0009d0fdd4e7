"""The one writer of CSV files, in which no text can run as a spreadsheet formula."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import escaped

_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[+-]?\d+)?", re.ASCII)
# A spreadsheet splits cells at whichever of these its language uses.
_SEPARATORS = frozenset(',;|"\t\r\n')


def to_csv(
    table: pd.DataFrame,
    *,
    index: bool = True,
    float_format: str | Callable[[float], str] | None = None,
) -> str:
    """A table as CSV text. Text that opens with =, +, - or @ gets a leading apostrophe.

    Parameters
    ----------
    table
        The table to write.
    index
        Whether its index is written, as the first columns.
    float_format
        As in `pandas.DataFrame.to_csv`.

    Returns
    -------
    str
        The text, whose lines end in a line feed.
    """
    flat = table.reset_index(drop=not index, allow_duplicates=True)
    names = [escaped(str(name)) for name in flat.columns]
    flat = flat.set_axis(range(len(names)), axis=1)
    for column in flat.columns[[kind.kind == "O" for kind in flat.dtypes]]:
        cells = [escaped(cell) if _is_text(cell) else cell for cell in flat[column]]
        flat[column] = pd.Series(cells, dtype=object)
    text = flat.to_csv(header=names, index=False, float_format=float_format, lineterminator="\r\n")
    rows = csv.reader(io.StringIO(text, newline=""))
    return "".join(",".join(map(_quoted, row)) + "\n" for row in rows)


def write_csv(
    table: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    index: bool = True,
    float_format: str | Callable[[float], str] | None = None,
) -> None:
    """Write a table to a UTF-8 file, as `to_csv` gives it.

    Parameters
    ----------
    table, index, float_format
        As in `to_csv`.
    path
        The file.
    """
    text = to_csv(table, index=index, float_format=float_format)
    try:
        Path(path).write_text(text, encoding="utf-8", errors="replace", newline="")
    except OSError as error:
        raise EpibayesError(
            f"Cannot write {os.fspath(path)}: {error.strerror}. Choose another file."
        ) from None


def _is_text(cell: object) -> bool:
    return isinstance(cell, str) and not _NEGATIVE.fullmatch(cell)


def _quoted(cell: str) -> str:
    return cell if _SEPARATORS.isdisjoint(cell) else '"' + cell.replace('"', '""') + '"'
