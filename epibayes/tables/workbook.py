"""A sheet of a workbook, whichever program wrote it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Cell, Names, listed, quoted
from epibayes.tables.header import holds_data
from epibayes.tables.ods import Ods
from epibayes.tables.options import say
from epibayes.tables.table import Sheet, Span
from epibayes.tables.xls import Xls
from epibayes.tables.xlsx import Xlsx

_LONGEST_SHEET_NAME = 31


class Workbook(Protocol):
    """An open workbook."""

    titles: list[str]

    def rows(self, title: str, most: int | None = None) -> list[list[Cell]]:
        """The rows of a sheet from its first, empty ones included."""

    def merged(self, title: str) -> list[Span]:
        """The merged cells of a sheet."""


WORKBOOKS: dict[str, Callable[[bytes], Workbook]] = {"xlsx": Xlsx, "xls": Xls, "ods": Ods}


def open_sheet(raw: bytes, kind: str, sheet: str | None, notes: list[str]) -> Sheet:
    """The named sheet, or the only one with a table."""
    try:
        book = WORKBOOKS[kind](raw)
        title = _choose(book, sheet, notes)
        rows, merged = book.rows(title), book.merged(title)
    except (EpibayesError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook can fail in any of its parsers.
        raise EpibayesError(
            f"This is not an {'old .xls' if kind == 'xls' else kind} workbook, or it is damaged or "
            f"has a password ({error}). "
            "Save it as plain xlsx or CSV."
        ) from None
    numbered = [(n, row) for n, row in enumerate(rows, 1) if any(cell is not None for cell in row)]
    return Sheet.of(numbered, merged=merged)


def _choose(book: Workbook, sheet: str | None, notes: list[str]) -> str:
    titles = book.titles
    if sheet is not None:
        names = Names(titles, "sheet")
        if sheet not in names and sheet.isdecimal() and 1 <= int(sheet) <= len(titles):
            return titles[int(sheet) - 1]
        return titles[names.find(sheet if sheet in names else sheet[:_LONGEST_SHEET_NAME])]
    if len(titles) == 1:
        return titles[0]
    filled = [title for title in titles if sum(map(holds_data, book.rows(title, 100))) > 1]
    if len(filled) != 1:
        choices = filled or titles
        raise EpibayesError(
            f"The workbook has several sheets: {listed(map(quoted, choices), 40)}. "
            f"Choose one, as in {say('sheet', choices[0])}."
        )
    notes.append(f"Read the sheet '{filled[0]}', the only one with a table.")
    return filled[0]
