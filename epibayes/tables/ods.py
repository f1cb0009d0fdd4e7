"""OpenDocument spreadsheets, as LibreOffice saves them.

pandas' reader for them drops merged cells and turns errors into blanks, so the XML is read here.
"""

from __future__ import annotations

import datetime as dt
import io
import zipfile
from xml.etree import ElementTree

from epibayes.tables.cells import Cell
from epibayes.tables.limits import check_size
from epibayes.tables.table import Span

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


class Ods:
    """An open ods workbook."""

    def __init__(self, raw: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_size(archive.getinfo("content.xml").file_size, "bytes", "Unpacked, it")
            root = ElementTree.fromstring(archive.read("content.xml"))
        self._pages = {page.attrib[_TABLE + "name"]: page for page in root.iter(_TABLE + "table")}
        self._merged: dict[str, list[Span]] = {}
        self.titles = list(self._pages)

    def rows(self, title: str, most: int | None = None) -> list[list[Cell]]:
        """The rows of a sheet. Runs of empty rows and cells cost nothing unless more follow."""
        rows: list[list[Cell]] = []
        spans = self._merged[title] = []
        number = size = 0
        for element in self._pages[title].iter(_TABLE + "table-row"):
            row: list[Cell] = []
            column = 0
            for cell in element:
                repeats = _count(cell, "columns-repeated")
                down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
                if down * across > 1:
                    spans.append(Span(number + 1, number + down, column, column + across - 1))
                if (value := _value(cell)) is not None:
                    check_size(column + repeats, "columns")
                    row += [None] * (column - len(row)) + [value] * repeats
                column += repeats
            repeats = _count(element, "rows-repeated")
            if row:
                size += len(row) * repeats
                check_size(number + repeats, "rows")
                check_size(size, "cells")
                rows += [[]] * (number - len(rows)) + [row] * repeats
            number += repeats
            if most is not None and number >= most:
                break
        return rows[:most]

    def merged(self, title: str) -> list[Span]:
        """The merged cells of a sheet whose rows have been read."""
        return self._merged[title]


def _count(element: ElementTree.Element, what: str) -> int:
    return max(1, int(element.get(f"{_TABLE}number-{what}", 1)))


def _value(cell: ElementTree.Element) -> Cell:
    if cell.tag != _TABLE + "table-cell":
        return None
    for space in cell.iterfind(".//{*}s"):
        space.text = " "
    shown = " ".join("".join(line.itertext()) for line in cell.iterfind("{*}p"))
    kind = cell.get(_OFFICE + "value-type")
    if shown.startswith(("#", "Err:")) and _TABLE + "formula" in cell.attrib:
        return shown
    if kind in ("float", "percentage", "currency"):
        return float(cell.attrib[_OFFICE + "value"])
    if kind == "date":
        return dt.date.fromisoformat(cell.attrib[_OFFICE + "date-value"][:10])
    return shown or (None if kind else cell.get(_TABLE + "formula"))
