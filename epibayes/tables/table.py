"""A table whose header is known and whose cells are still as the user wrote them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epibayes.tables.cells import Names


@dataclass(frozen=True)
class Table:
    """Named columns of raw cells."""

    names: list[str]
    #: An array of objects, rows by columns.
    cells: np.ndarray
    #: Each row's number as the user's editor shows it.
    rows: np.ndarray
    #: What separated the fields of a text file, which hints at its decimal mark.
    separator: str | None = None
    #: How many of the leading columns came from a DataFrame's index.
    index_levels: int = 0

    @cached_property
    def header(self) -> Names:
        """Looks up columns by name."""
        return Names(self.names)

    def take(self, keep: np.ndarray) -> Table:
        """The table with only some of its rows."""
        return replace(self, cells=self.cells[keep], rows=self.rows[keep])

    def column(self, column: int) -> np.ndarray:
        """The raw cells of one column."""
        return self.cells[:, column]

    def place(self, row: int, column: int) -> str:
        """Where a cell is, to open a message."""
        name = self.names[column]
        return f"Row {self.rows[row]}, column " + (f"'{name}'" if name else str(column + 1))

    def sample(self, column: int, size: int = 400) -> np.ndarray:
        """Cells from all the way down a column."""
        return self.cells[:: max(1, len(self.rows) // size), column]
