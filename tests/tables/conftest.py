import datetime as dt
import io

import openpyxl
import pytest
import xlwt
from odf import table, text
from odf.opendocument import OpenDocumentSpreadsheet

from epibayes.tables import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read a file with this content: bytes, or text in which " / " ends a line."""
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read_content(content, **options):
        raw = content if isinstance(content, bytes) else content.replace(" / ", "\n").encode()
        path.write_bytes(raw)
        return read_table(path, **options)

    return read_content


def _xlsx(rows, merged):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for top, bottom, column in merged:
        book.active.merge_cells(None, top + 1, column + 1, bottom + 1, column + 1)
    book.save(saved)
    return saved.getvalue()


def _xls(rows, merged):
    book, saved = xlwt.Workbook(), io.BytesIO()
    page, as_date = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for r, row in enumerate(rows):
        for c, cell in enumerate(row):
            if cell is not None:
                page.write(r, c, cell, *[as_date] * isinstance(cell, dt.date))
    for top, bottom, column in merged:
        page.merge(top, bottom, column, column)
    book.save(saved)
    return saved.getvalue()


def _ods(rows, merged):
    book, page, saved = OpenDocumentSpreadsheet(), table.Table(name="data"), io.BytesIO()
    spans = {(top, column): bottom - top + 1 for top, bottom, column in merged}
    for r, row in enumerate(rows):
        page.addElement(line := table.TableRow())
        for c, cell in enumerate(row):
            given = {"numberrowsspanned": spans[r, c]} if (r, c) in spans else {}
            if isinstance(cell, dt.date):
                given |= {"valuetype": "date", "datevalue": cell.isoformat()}
            elif isinstance(cell, int | float):
                given |= {"valuetype": "float", "value": cell}
            line.addElement(element := table.TableCell(**given))
            if cell is not None:
                element.addElement(text.P(text=str(cell)))
        line.addElement(table.TableCell(numbercolumnsrepeated=16_000))  # As LibreOffice pads rows.
    page.addElement(table.TableRow(numberrowsrepeated=1_000_000))
    book.spreadsheet.addElement(page)
    book.write(saved)
    return saved.getvalue()


@pytest.fixture(scope="session")
def workbook():
    """Write rows as a workbook of some kind. `merged` has top and bottom rows and a column."""
    writers = {"xlsx": _xlsx, "xls": _xls, "ods": _ods}
    return lambda kind, rows, merged=(): writers[kind](rows, merged)
