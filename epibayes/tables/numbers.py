"""Numbers as they are written: decimal commas, thousands separators, percentages and limits."""

from __future__ import annotations

import decimal
import math
import numbers
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epibayes.tables.cells import Cell, text

MARKS = {"point": (".", ","), "comma": (",", ".")}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two digits are Indian lakhs and crores.
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {style: _pattern(*marks) for style, marks in MARKS.items()}
_NO_NUMBER = r"[a-df-zA-DF-Z/:]|[0-9]-[0-9]"
_LIMIT = re.compile(r"(<=?|>=?|=<|[≤≥≦≧]|less than|fewer than) ?(.+)", re.IGNORECASE)
_RANGE = re.compile(r"(\d[^-–]*?) ?(?:-|–|to) ?(\d.*)")


@dataclass(frozen=True)
class Censored:
    """A value that is known only to lie between two limits."""

    low: float
    high: float
    #: Whether the limit itself is ruled out, as in "<5".
    strict: bool = False


def to_number(cell: Cell, style: str = "point") -> float:
    """A cell's finite value with the decimal mark of `style`, or NaN."""
    if isinstance(cell, str):
        if cell.isascii() and cell.isdigit() and len(cell) <= 60:
            return float(cell)
        written = text(cell).replace("−", "-")
        if len(written) > 60 or not _PATTERNS[style].fullmatch(written):
            return math.nan
        mark, group = MARKS[style]
        cell = re.sub(rf"[{group} '’]", "", written).replace(mark, ".")
    elif isinstance(cell, bool) or not isinstance(cell, numbers.Real | decimal.Decimal):
        return math.nan
    try:
        value = float(cell)
    except (OverflowError, TypeError, ValueError):
        return math.nan
    return value if abs(value) < 1e300 else math.nan


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return not (math.isnan(to_number(cell)) and math.isnan(to_number(cell, "comma")))


def both_ways(cells: np.ndarray) -> np.ndarray:
    """`to_number` of some cells: one row with a decimal point, and one with a decimal comma."""
    return np.array([[to_number(cell, style) for cell in cells] for style in MARKS], dtype=float)


def both_ways_at_once(strings: pa.Array) -> np.ndarray:
    """`both_ways` of many texts, with Arrow reading the plain numbers and ruling out the words."""

    def matches(texts: pa.Array, pattern: str) -> np.ndarray:
        return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)

    values = np.full((2, len(strings)), np.nan)
    rest = np.arange(len(strings))
    for row, (mark, _) in enumerate(MARKS.values()):
        number = None if row else _cast(strings)
        plain = np.ones(len(strings), dtype=bool)
        if number is None:
            plain = matches(strings, rf"^-?[0-9]{{1,18}}(?:[{mark}][0-9]{{1,20}})?$")
        texts = strings if plain.all() else strings.filter(pa.array(plain))
        if number is None:
            point = pc.replace_substring(texts, mark, ".") if row else texts
            number = pc.cast(point, pa.float64()).to_numpy()
        place = pc.find_substring(texts, mark).to_numpy()
        other = np.where(place < 0, number, np.nan)
        # With three digits after it, the mark may separate thousands.
        three = np.flatnonzero((place > 0) & (pc.binary_length(texts).to_numpy() - place == 4))
        three = three[matches(texts.take(three), "^-?[1-9][0-9]{0,2}[.,][0-9]{3}$")]
        other[three] = np.rint(1000 * number[three])
        values[row, rest[plain]], values[1 - row, rest[plain]] = number, other
        strings, rest = strings.filter(pa.array(~plain)), rest[~plain]
    possible = ~matches(strings, _NO_NUMBER)
    values[:, rest[possible]] = both_ways(
        strings.filter(pa.array(possible)).to_numpy(zero_copy_only=False)
    )
    return values


def _cast(strings: pa.Array) -> np.ndarray | None:
    """The values of texts that are all finite numbers with a decimal point; otherwise None."""
    try:
        pc.cast(strings[:1000], pa.float64())  # Arrow is slow to fail on many.
        values = pc.cast(strings, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return values if (np.abs(values) < 1e300).all() else None


def is_percentage(cell: Cell) -> bool:
    """Whether a cell ends in a percent sign."""
    return isinstance(cell, str) and text(cell).endswith("%")


def to_share(cell: Cell, style: str) -> float:
    """A cell's value, with "12%" as 0.12."""
    if not is_percentage(cell):
        return to_number(cell, style)
    return float(f"{to_number(text(cell)[:-1], style) / 100:.15g}")


def to_limits(cell: Cell, style: str) -> Censored | None:
    """The limits in a cell such as "<5", ">=100" or "1-4"."""
    if isinstance(cell, Censored):
        return cell
    if match := _LIMIT.fullmatch(text(cell)):
        sign, limit = match[1], to_share(match[2], style)
        limits = (limit, math.inf) if sign[0] in ">≥≧" else (-math.inf, limit)
        found = Censored(*limits, strict="=" not in sign and sign not in "≤≥≦≧")
    elif match := _RANGE.fullmatch(text(cell)):
        found = Censored(
            to_share(match[1] + "%" * is_percentage(cell), style), to_share(match[2], style)
        )
    else:
        return None
    return found if found.low < found.high else None


def is_figure(cell: Cell) -> bool:
    """Whether a cell is a number, or one that is marked, as "<5", "12%" and "12*" are."""
    if is_number(cell) or isinstance(cell, Censored):
        return True
    return isinstance(cell, str) and is_number(text(cell).strip("<>=≤≥≦≧~*†% "))
