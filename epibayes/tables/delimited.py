"""CSV and its relatives, split into a sheet of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from epibayes.errors import EpibayesError
from epibayes.tables.cells import INVISIBLE
from epibayes.tables.coded import Cells, Pool
from epibayes.tables.limits import check_size
from epibayes.tables.options import say
from epibayes.tables.table import Rows, Sheet

# A comma is last because it also turns up inside the numbers of files split by the others.
_SEPARATORS = ("\t", ";", "|", "，", ",")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001)))) + INVISIBLE
#: Texts of this many characters or more are split by Arrow.
LARGE = 20_000
_MOST_ODD_LINES, _SAMPLE = 1000, 4000


def split(content: str, separator: str | None) -> Sheet:
    """The cells of a text."""
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    if content[:200].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
        raise EpibayesError("This is a web page or XML. Save the table as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?\n', content, re.IGNORECASE):
        separator = separator or declared[1]
        content = content[declared.end() - 1 :]
    separator = _SPELLED.get(separator, separator) if separator else _detect(content)
    if len(separator) != 1 or separator in '"\n\r\0':
        raise EpibayesError(f"{say('separator')} takes one character, tab or space.")
    if separator == " ":
        content = "\n".join(" ".join(line.split()) for line in content.split("\n"))
    raw = content.encode("utf-8", "replace")
    signs = np.frombuffer(raw, np.uint8)
    lines = int(np.count_nonzero(signs == ord("\n"))) + (not content.endswith("\n"))
    check_size(lines - 1, "rows")
    check_size(int(np.count_nonzero(signs == separator.encode()[0])) + lines, "cells")
    sheet = _by_arrow(raw, separator, lines) if len(content) >= LARGE else None
    return sheet or Sheet.of(_rows(content, separator, strict=True), separator)


def _rows(content: str, separator: str, strict: bool) -> Rows:
    reader = csv.reader(
        io.StringIO(content), delimiter=separator, skipinitialspace=True, strict=strict
    )
    rows: Rows = []
    line, seen = 1, dict[str, str]()
    try:
        for row in reader:
            if any(row) and not row[0].startswith("```"):
                rows.append((line, list(map(seen.setdefault, row, row))))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict and "expected after" in str(error) and reader.line_num == line:
            return _rows(content, separator, strict=False)  # Only text after a closing quote.
        raise EpibayesError(
            f"Row {line} has a quotation mark that is never closed, or a cell far too long for "
            "a table. Correct that row."
        ) from None
    return rows


def _by_arrow(raw: bytes, separator: str, lines: int) -> Sheet | None:
    """The same sheet as `_rows` gives, or None unless each line is a row and most are alike."""
    if not separator.isascii() or b"```" in raw[:1000]:
        return None
    if b'"' in raw and (raw.count(b'"') % 2 or (separator != " " and re.search(
        rb'(?:\n|' + re.escape(separator.encode()) + rb') +"', b"\n" + raw
    ))):  # fmt: skip
        return None
    widths = _widths(_first_lines(raw[:200_000].decode("utf-8", "ignore")), separator)
    width = max(widths, key=widths.__getitem__, default=1)
    check_size(width, "columns")
    check_size(width * lines, "cells")
    odd: dict[int, list[str]] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        if row.actual_columns > width or len(odd) == _MOST_ODD_LINES or "\n" in row.text:
            return "error"
        odd[row.number] = next(csv.reader([row.text], delimiter=separator), [])
        return "skip"

    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(raw),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2**22, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) + len(odd) != lines:
        return None

    padded = [cell for row in odd.values() for cell in [*row, *[""] * (width - len(row))]]
    codes, distinct = _coded([*table.columns, pa.chunked_array([padded], pa.string())])
    size = len(table) * width
    cells = codes[:size].reshape(width, -1).T
    lengths = np.full(lines, width)
    if odd:
        at = np.array(list(odd)) - 1
        cells = np.insert(cells, at - np.arange(len(at)), codes[size:].reshape(-1, width), axis=0)
        lengths[at] = list(map(len, odd.values()))
    blank = pc.equal(pc.utf8_ltrim(distinct, _SPACES), "").to_numpy(zero_copy_only=False)
    pool = Pool(distinct, blank)
    return Sheet(Cells(cells, pool), np.arange(1, lines + 1), lengths, separator)


def _coded(columns: list[pa.ChunkedArray]) -> tuple[np.ndarray, pa.Array]:
    """The codes of the columns' cells, end to end, and the cells that they stand for.

    Looking for repeats takes most of the time, so it is spared in columns of measurements, and in
    those that show no repeat in a large sample, such as identifiers.
    """

    def varied(column: pa.ChunkedArray) -> bool:
        if len(column) < 5 * _SAMPLE:
            return False
        rows = np.sort(np.random.default_rng(0).choice(len(column), _SAMPLE, replace=False))
        seen = column.take(rows).unique()
        decimal = pc.match_substring_regex(seen, r"^-?[0-9]+[.,][0-9]+$").true_count
        return bool(len(seen) == _SAMPLE or decimal > _SAMPLE / 2)

    spared = list(map(varied, columns))
    rest = [
        chunk for c, skip in zip(columns, spared, strict=True) if not skip for chunk in c.chunks
    ]
    coded = pa.concat_arrays(rest).dictionary_encode()
    known, cells = coded.indices.to_numpy(), [coded.dictionary]
    codes, used, count = [], 0, len(coded.dictionary)
    for column, skip in zip(columns, spared, strict=True):
        if skip:
            codes.append(np.arange(count, count := count + len(column), dtype=np.int32))
            cells += column.chunks
        else:
            codes.append(known[used : (used := used + len(column))])
    return np.concatenate(codes), pa.concat_arrays(cells)


def _first_lines(content: str) -> list[str]:
    lines = content[:200_000].split("\n", 1000)[:1000]
    return [line for line in lines if line.strip() and not line.startswith(("#", "```"))][:500]


def _widths(lines: list[str], separator: str) -> Counter[int]:
    """How many lines have each number of cells, for those with more than one."""
    reader = csv.reader(
        (line for line in lines if separator in line), delimiter=separator, skipinitialspace=True
    )
    try:
        return Counter(len(row) for row in islice(reader, 500) if len(row) > 1)
    except csv.Error:
        return Counter()


def _detect(content: str) -> str:
    """The separator that gives the most lines the same number of cells."""
    lines = _first_lines(content)

    def agreement(separator: str) -> float:
        widths = _widths(lines, separator)
        return (max(widths.values(), default=0) + widths.total()) / 2

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > len(lines) / 2:
        return best
    spaced = [" ".join(line.split()) for line in lines[: -1 if len(content) > 200_000 else None]]
    head, *body = [_widths([line], " ") or Counter([1]) for line in spaced] or [Counter([1])]
    widths = {width for line in body for width in line} or set(head)
    # R gives row names no heading, and puts the other headings in quotation marks.
    unheaded = bool(spaced) and (spaced[0].startswith('"') or " " in spaced[0])
    if len(widths) == 1 and widths != {1} and min(widths) - min(head) in (0, unheaded):
        return " "
    return best if scores[best] > 1 else ","
