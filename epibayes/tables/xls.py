"""Excel workbooks from before 2007, through xlrd."""

from __future__ import annotations

import io

from epibayes.tables.cells import Cell
from epibayes.tables.limits import check_size
from epibayes.tables.table import Span


class Xls:
    """An open xls workbook."""

    def __init__(self, raw: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(
            file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        self.titles: list[str] = self._book.sheet_names()

    def rows(self, title: str, most: int | None = None) -> list[list[Cell]]:
        """The rows of a sheet."""
        import xlrd

        def value(cell: xlrd.sheet.Cell) -> Cell:
            if cell.ctype == xlrd.XL_CELL_DATE:
                return xlrd.xldate_as_datetime(cell.value, self._book.datemode)
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
            if cell.ctype == xlrd.XL_CELL_BOOLEAN:
                return str(bool(cell.value))
            return None if cell.value == "" else cell.value

        page = self._book.sheet_by_name(title)
        check_size(page.nrows, "rows")
        return [list(map(value, page.row(row))) for row in range(page.nrows)[:most]]

    def merged(self, title: str) -> list[Span]:
        """The merged cells of a sheet."""
        spans = self._book.sheet_by_name(title).merged_cells
        return [Span(top + 1, end, left, right - 1) for top, end, left, right in spans]
