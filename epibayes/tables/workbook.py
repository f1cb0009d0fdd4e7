"""A sheet of an xlsx workbook, as rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from itertools import islice
from typing import Any

import openpyxl

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Names, listed, quoted
from epibayes.tables.header import holds_data
from epibayes.tables.limits import check_size
from epibayes.tables.options import say

_UNCALCULATED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_LONGEST_SHEET_NAME = 31


def sheet_rows(raw: bytes, sheet: str | None, notes: list[str]) -> list[tuple[int, list[Any]]]:
    """The rows of the named sheet, or of the only one with a table, each with its number."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            check_size(sum(part.file_size for part in archive.infolist()), "bytes", "Unpacked, it")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            title = _choose(book, sheet, notes)
            rows = _rows(book[title])
            parts = (name for name in archive.namelist() if "worksheets/" in name)
            if any(_UNCALCULATED.search(archive.read(name)) for name in parts):
                _show_formulas(rows, raw, title)
    except (EpibayesError, MemoryError):
        raise
    except Exception as error:  # A damaged archive can fail in any of its parsers.
        raise EpibayesError(
            f"This is not an xlsx workbook, or it is damaged ({error}). Save it as xlsx or CSV."
        ) from None
    return [(n, row) for n, row in enumerate(rows, 1) if any(cell is not None for cell in row)]


def _choose(book: Any, sheet: str | None, notes: list[str]) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        names = Names(titles, "sheet")
        if sheet not in names and sheet.isdecimal() and 1 <= int(sheet) <= len(titles):
            return titles[int(sheet) - 1]
        return titles[names.find(sheet[:_LONGEST_SHEET_NAME])]
    if len(titles) == 1:
        return titles[0]
    filled = [title for title in titles if sum(map(holds_data, _rows(book[title], 100))) > 1]
    if len(filled) != 1:
        choices = filled or titles
        raise EpibayesError(
            f"The workbook has several sheets: {listed(map(quoted, choices), 40)}. "
            f"Choose one, as in {say('sheet', choices[0])}."
        )
    notes.append(f"Read the sheet '{filled[0]}', the only one with a table.")
    return filled[0]


def _rows(page: Any, most: int | None = None) -> list[list[Any]]:
    page.reset_dimensions()  # Many writers record a wrong extent.
    rows: list[list[Any]] = []
    size = 0
    for row in islice(page.iter_rows(values_only=True), most):
        size += len(row) + 1
        check_size(size, "cells")
        check_size(len(rows), "rows")
        rows.append(list(row))
    return rows


def _show_formulas(rows: list[list[Any]], raw: bytes, title: str) -> None:
    """Put in the formulas that were saved without a result, so that they do not pass as blanks."""
    values = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)[title]
    values.reset_dimensions()
    formulas = _rows(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[title])
    for row, cells, written in zip(rows, values.iter_rows(), formulas, strict=False):
        for column, (cell, formula) in enumerate(zip(cells, written, strict=False)):
            if cell.value is None and cell.data_type == "n":  # A result of "" has a text type.
                row[column] = formula
