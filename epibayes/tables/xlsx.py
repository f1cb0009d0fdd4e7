"""Excel workbooks since 2007, through openpyxl."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from functools import cache
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from epibayes.tables.cells import Cell
from epibayes.tables.limits import check_size
from epibayes.tables.table import Span

_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class Xlsx:
    """An open xlsx workbook."""

    def __init__(self, raw: bytes) -> None:
        self._raw, self._archive = raw, zipfile.ZipFile(io.BytesIO(raw))
        check_size(
            sum(part.file_size for part in self._archive.infolist()), "bytes", "Unpacked, it"
        )
        self._book = self._open(data_only=True)
        self._xml = cache(self._read_xml)
        self.titles: list[str] = [page.title for page in self._book.worksheets]

    def rows(self, title: str, most: int | None = None) -> list[list[Cell]]:
        """The rows of a sheet. A formula that was saved without a result stands as its text."""
        with warnings.catch_warnings(action="ignore"):  # About extensions, which are not read.
            rows = _values(self._book[title], most)
            if most is None and _UNCALCULATED.search(self._xml(title)):
                formulas = _values(self._open(data_only=False)[title], None)
                for row, cells, written in zip(
                    rows, self._book[title].iter_rows(), formulas, strict=False
                ):
                    for column, (cell, formula) in enumerate(zip(cells, written, strict=False)):
                        # A result of "" has a text type.
                        if cell.value is None and cell.data_type == "n":
                            row[column] = formula
        return rows

    def merged(self, title: str) -> list[Span]:
        """The merged cells of a sheet, which openpyxl does not give while it streams rows."""
        from openpyxl.utils import range_boundaries

        corners = (range_boundaries(ref.decode()) for ref in _MERGED.findall(self._xml(title)))
        return [Span(top, bottom, left - 1, right - 1) for left, top, right, bottom in corners]

    def _open(self, data_only: bool) -> Any:
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # About styles, which are not read.
            return openpyxl.load_workbook(
                io.BytesIO(self._raw), read_only=True, data_only=data_only
            )

    def _read_xml(self, title: str) -> bytes:
        names = self._archive.namelist()

        def part(ending: str) -> bytes:
            return self._archive.read(min((n for n in names if n.endswith(ending)), key=len))

        sheets = ElementTree.fromstring(part("workbook.xml")).iterfind(".//{*}sheet")
        sheet = next(sheet for sheet in sheets if sheet.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        links = ElementTree.fromstring(part("workbook.xml.rels"))
        return part(
            next(item.attrib["Target"] for item in links if item.get("Id") == link).lstrip("/.")
        )


def _values(page: Any, most: int | None) -> list[list[Cell]]:
    page.reset_dimensions()  # Many writers record a wrong extent.
    rows: list[list[Cell]] = []
    size = 0
    for row in islice(page.iter_rows(values_only=True), most):
        size += len(row) + 1
        check_size(size, "cells")
        check_size(len(rows), "rows")
        rows.append(list(row))
    return rows
