"""Numbers as they are written: decimal commas, thousands separators and exponents."""

from __future__ import annotations

import decimal
import math
import numbers
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import is_missing, quoted, text
from epibayes.tables.options import Options, say

_MARKS = {"point": (".", ","), "comma": (",", ".")}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two digits are Indian lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {style: _pattern(*marks) for style, marks in _MARKS.items()}


def to_number(cell: Any, style: str = "point") -> float:
    """A cell's finite value with the decimal mark of `style`, or NaN."""
    if isinstance(cell, str):
        if cell.isascii() and cell.isdigit() and len(cell) <= 60:
            return float(cell)
        written = text(cell).replace("−", "-")
        if len(written) > 60 or not _PATTERNS[style].fullmatch(written):
            return math.nan
        mark, group = _MARKS[style]
        cell = re.sub(rf"[{group} '’]", "", written).replace(mark, ".")
    elif isinstance(cell, bool) or not isinstance(cell, numbers.Real | decimal.Decimal):
        return math.nan
    try:
        value = float(cell)
    except (OverflowError, TypeError, ValueError):
        return math.nan
    return value if abs(value) < 1e300 else math.nan


def is_number(cell: Any) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not (math.isnan(to_number(cell)) and math.isnan(to_number(cell, "comma")))


def is_figure(cell: Any) -> bool:
    """Whether a cell is a number, or one that is censored or marked, such as "<5" or "12*"."""
    return is_number(cell) or (isinstance(cell, str) and is_number(text(cell).strip("<>≤≥~*† ")))


def shown_style(cells: Iterable[Any]) -> str | None:
    """The decimal mark that most of the cells which allow only one of them have."""
    votes = 0
    for cell in cells:
        if isinstance(cell, str) and not cell.isdigit():
            votes += math.isnan(to_number(cell, "comma")) - math.isnan(to_number(cell, "point"))
    return None if not votes else "point" if votes > 0 else "comma"


class NumberReader:
    """Reads the columns of one table, whose other numbers may show its decimal mark."""

    def __init__(
        self, options: Options, separator: str | None, cells: np.ndarray, notes: list[str]
    ) -> None:
        self.options, self.separator, self.cells, self.notes = options, separator, cells, notes

    def read(
        self, cells: np.ndarray, place: Callable[[int], str], count: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of a column, and which of its cells are neither numbers nor missing."""
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        style = (
            self.options.decimal
            or shown_style(distinct)
            or self._settle(distinct, lambda i: place(int(np.argmax(codes == i))), count)
        )
        values = np.array([to_number(cell, style) for cell in distinct], dtype=float)
        bad = np.isnan(values)
        bad[bad] = [not is_missing(cell) for cell in distinct[bad]]
        return values[codes], bad[codes]

    @cached_property
    def _style_elsewhere(self) -> str | None:
        return shown_style(pd.unique(self.cells[:: max(1, self.cells.size // 20_000)].ravel()))

    def _settle(self, cells: np.ndarray, place: Callable[[int], str], count: bool) -> str:
        """The decimal mark of a column whose every number can be read with either."""
        written = [(i, text(cell)) for i, cell in enumerate(cells) if isinstance(cell, str)]
        marked = [(i, w) for i, w in written if ("," in w or "." in w) and is_number(w)]
        if not marked:
            return "point"
        first, example = marked[0]
        as_decimal, as_group = ("comma", "point") if "," in example else ("point", "comma")
        bare = max((int(w) for _, w in written if w.isdecimal() and len(w) < 20), default=0)
        # Whole numbers in the hundreds beside "1,234" suggest counts that passed a thousand.
        passes_1000 = 50 <= bare < 1000
        usual = "comma" if self.separator == ";" else "point"

        if len({"," in w for _, w in marked}) > 1:
            style = None
        elif as_decimal == "point" and self.separator != ";":
            style = None if passes_1000 or count else "point"
        elif count or (as_group == usual and (passes_1000 or self.separator == ",")):
            style = as_group
        else:
            style = self._style_elsewhere
        if style is None:
            raise EpibayesError(
                f"{place(first)}: {quoted(example)} may be {to_number(example, as_group):.0f} or "
                f"{to_number(example, as_decimal):g}. Give {say('decimal', as_group)} for the "
                f"first, or {say('decimal', as_decimal)} for the second."
            )
        if style == as_group:
            mark = _MARKS[style][1]
            self.notes.append(
                f"Read '{mark}' as a thousands separator. If it is the decimal mark, "
                f"give {say('decimal', as_decimal)}."
            )
        return style
