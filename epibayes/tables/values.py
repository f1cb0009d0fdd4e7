"""A column of cells read as numbers, with its decimal mark settled from what the table shows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, quoted, text
from epibayes.tables.coded import Cells
from epibayes.tables.numbers import (
    MARKS,
    Censored,
    is_number,
    is_percentage,
    to_limits,
    to_number,
    to_share,
)
from epibayes.tables.options import Options, say
from epibayes.tables.table import Table
from epibayes.tables.words import is_missing


@dataclass
class Values:
    """The numbers in some cells."""

    #: NaN where a cell is missing, unreadable or censored.
    exact: np.ndarray
    unreadable: np.ndarray
    #: The limits of the censored cells, by position.
    censored: dict[int, Censored]
    percentages: bool = False


def shown_style(point: np.ndarray, comma: np.ndarray) -> str | None:
    """The decimal mark that most of the cells which allow only one of them have."""
    votes = np.count_nonzero(np.isnan(comma)) - np.count_nonzero(np.isnan(point))
    return None if not votes else "point" if votes > 0 else "comma"


class NumberReader:
    """Reads the columns of one table, whose other numbers may show its decimal mark."""

    def __init__(self, table: Table, options: Options, notes: list[str]) -> None:
        self.table, self.options, self.notes = table, options, notes

    def read(self, cells: Cells, place: Callable[[int], str], count: bool = False) -> Values:
        """The values of a column. `place` says where the cell at a position is."""
        point, comma = cells.numbers()
        if (point == comma).all():
            return Values(point, np.zeros(len(point), dtype=bool), {})
        known = self.options.decimal or shown_style(point, comma)
        if known is None and (either := np.flatnonzero(np.abs(point - comma) > 0)).size:
            known = self._settle(cells, either, point, place, count)
        exact = comma if known == "comma" else point
        other = np.flatnonzero(np.isnan(exact))
        other = other[~cells[other].map(is_missing, bool)]
        values = Values(exact, np.zeros(len(exact), dtype=bool), {})
        if len(other):
            self._read_marked(values, cells, other, known, count)
        return values

    def _read_marked(
        self, values: Values, cells: Cells, other: np.ndarray, known: str | None, count: bool
    ) -> None:
        """Fill in the percentages and the censored values among the `other` cells."""
        marked = cells[other]
        bare = np.flatnonzero(np.abs(values.exact) > 0)
        usual = "comma" if self.table.separator == ";" else "point"

        def styles(cell: Cell) -> list[str]:
            """The decimal marks to try. A count has no decimals, and a share has no thousands."""
            if self.options.decimal:
                return [self.options.decimal]
            first = known or usual
            if known is None and (count or is_percentage(cell)):
                first = "comma" if ("," if is_percentage(cell) else ".") in text(cell) else "point"
            return [first, *(style for style in MARKS if style != first)]

        def share(cell: Cell) -> float:
            found = (to_share(cell, style) for style in styles(cell) if is_percentage(cell))
            return next((value for value in found if value == value), np.nan)

        def limits(cell: Cell) -> Censored | None:
            return next(filter(None, (to_limits(cell, style) for style in styles(cell))), None)

        values.exact[other] = shares = marked.map(share, float)
        if self.options.unreadable is None:
            found = zip(other.tolist(), marked.map(limits), strict=True)
            values.censored = {position: cell for position, cell in found if cell}
        values.unreadable[other] = np.isnan(shares)
        values.unreadable[list(values.censored)] = False
        signed = other[marked.map(is_percentage, bool) & ~values.unreadable[other]]
        if len(signed) and len(bare):  # 12 beside 15% may be 12% or 1200%.
            fewer = signed if len(signed) < len(bare) else bare
            values.unreadable[fewer], values.exact[fewer] = True, np.nan
            values.censored = {i: c for i, c in values.censored.items() if not values.unreadable[i]}
        values.percentages = len(signed) > 0 and len(signed) >= len(bare)

    @cached_property
    def _style_elsewhere(self) -> str | None:
        cells = self.table.cells
        sample = cells.codes[:: max(1, cells.codes.size // 20_000)].ravel()
        return shown_style(*cells.pool.numbers(sample))

    def _settle(
        self,
        cells: Cells,
        either: np.ndarray,
        point: np.ndarray,
        place: Callable[[int], str],
        count: bool,
    ) -> str:
        """The decimal mark of a column whose every number can be read with either."""
        separator, first = self.table.separator, int(either[0])
        example = text(cells.at(first))
        as_decimal, as_group = ("comma", "point") if "," in example else ("point", "comma")
        # Whole numbers in the hundreds beside "1,234" suggest counts that passed a thousand.
        passes_1000 = 50 <= np.nanmax(np.delete(point, either), initial=0) < 1000
        usual = "comma" if separator == ";" else "point"

        if len({"," in text(cell) for cell in cells[either[:2000]].raw if is_number(cell)}) > 1:
            style = None
        elif as_decimal == "point" and separator != ";":
            style = None if passes_1000 or count else "point"
        elif count or (as_group == usual and (passes_1000 or separator == ",")):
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
            self.notes.append(
                f"Read '{MARKS[style][1]}' as a thousands separator. If it is the decimal mark, "
                f"give {say('decimal', as_decimal)}."
            )
        return style
