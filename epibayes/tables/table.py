"""Cells as the user wrote them: a sheet, and a table once its header is known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epibayes.tables.cells import Cell, Names
from epibayes.tables.coded import Cells
from epibayes.tables.ledger import Ledger
from epibayes.tables.limits import check_size

Rows = list[tuple[int, list[Cell]]]


class Span(NamedTuple):
    """Merged cells: their first and last row numbers, and their first and last columns from 0."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass(frozen=True)
class Sheet:
    """The rows of a file or worksheet, filled out to one width."""

    cells: Cells
    #: Each row's number as the user's editor shows it.
    rows: np.ndarray
    #: How many cells each row had.
    lengths: np.ndarray
    #: What separated the fields of a text file, which hints at its decimal mark.
    separator: str | None = None
    merged: Sequence[Span] = ()

    @classmethod
    def of(cls, rows: Rows, separator: str | None = None, merged: Sequence[Span] = ()) -> Sheet:
        """A sheet from rows of any lengths, each after its number."""
        lengths = np.array([len(row) for _, row in rows], dtype=int)
        width = int(lengths.max(initial=0))
        check_size(width, "columns")
        check_size(width * len(rows), "cells")
        cells = np.full((len(rows), width), "", dtype=object)
        for place, (_, row) in enumerate(rows):
            cells[place, : len(row)] = row
        numbers = np.array([number for number, _ in rows], dtype=int)
        return cls(Cells.of(cells), numbers, lengths, separator, merged)


@dataclass(frozen=True)
class Table:
    """Named columns of raw cells."""

    names: list[str]
    #: Rows by columns.
    cells: Cells
    #: Each row's number as the user's editor shows it.
    rows: np.ndarray
    ledger: Ledger = field(repr=False)
    separator: str | None = None
    #: How many of the leading columns came from a DataFrame's index.
    index_levels: int = 0
    #: Which cells were merged with others, if any were.
    merged: np.ndarray | None = None

    @cached_property
    def header(self) -> Names:
        """Looks up columns by name."""
        return Names(self.names)

    def take(self, keep: np.ndarray) -> Table:
        """The table with only some of its rows."""
        if keep.dtype == bool and keep.all():
            return self
        merged = None if self.merged is None else self.merged[keep]
        return replace(self, cells=self.cells[keep], rows=self.rows[keep], merged=merged)

    def column(self, column: int) -> np.ndarray:
        """The raw cells of one column."""
        return self.cells[:, column].raw

    def place(self, row: int, column: int) -> str:
        """Where a cell is, to open a message."""
        name = self.names[column]
        return f"Row {self.rows[row]}, column " + (f"'{name}'" if name else str(column + 1))

    def sample(self, column: int, size: int = 100) -> np.ndarray:
        """Cells that are not empty, from all the way down a column."""
        cells = self.cells[:, column]
        spread = cells[:: max(1, len(cells) // size)]
        if spread.blank.any():
            cells = cells[~cells.blank]
            spread = cells[:: max(1, len(cells) // size)]
        return spread.raw
