"""CSV and its relatives, split into rows of cells."""

from __future__ import annotations

import csv
import io
import re
import sys
from collections import Counter
from itertools import islice

from epibayes.errors import EpibayesError
from epibayes.tables.limits import check_size
from epibayes.tables.options import say

# A comma is last because it also turns up inside the numbers of files split by the others.
_SEPARATORS = ("\t", ";", "|", "，", ",")
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def split(content: str, separator: str | None) -> tuple[list[tuple[int, list[str]]], str]:
    """The rows of a text, each with its line number, and the separator between their cells."""
    content = content.replace("\r\n", "\n").replace("\r", "\n")
    if (
        content[:200]
        .lstrip()
        .lower()
        .startswith(("<!doctype", "<html", "<?xml", '{"', "[{", "{\n"))
    ):
        raise EpibayesError("This is a web page, XML or JSON. Save the table as CSV or xlsx.")
    check_size(content.count("\n"), "rows")
    if declared := re.match(r'"?sep=(.)"?\n', content, re.IGNORECASE):
        separator = separator or declared[1]
        content = content[declared.end() - 1 :]
    separator = _SPELLED.get(separator, separator) if separator else _detect(content)
    if len(separator) != 1 or separator in '"\n\r\0':
        raise EpibayesError(f"{say('separator')} takes one character, tab or space.")
    if separator == " ":
        content = "\n".join(" ".join(line.split()) for line in content.split("\n"))
    check_size(content.count(separator) + content.count("\n"), "cells")
    return _rows(content, separator, strict=True), separator


def _rows(content: str, separator: str, strict: bool) -> list[tuple[int, list[str]]]:
    reader = csv.reader(
        io.StringIO(content), delimiter=separator, skipinitialspace=True, strict=strict
    )
    rows, line = [], 1
    try:
        for row in reader:
            if any(row) and not row[0].startswith("```"):
                rows.append((line, list(map(sys.intern, row))))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict and "expected after" in str(error) and reader.line_num == line:
            return _rows(content, separator, strict=False)  # Only text after a closing quote.
        raise EpibayesError(
            f"Row {line} has a quotation mark that is never closed, or a cell far too long for "
            "a table. Correct that row."
        ) from None
    return rows


def _detect(content: str) -> str:
    """The separator that gives the most lines the same number of cells."""
    lines = [line for line in content[:1_000_000].split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith(("#", "```"))][:500]

    def agreement(separator: str) -> float:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            widths = Counter(len(row) for row in islice(reader, 500) if len(row) > 1)
        except csv.Error:
            return 0
        return (max(widths.values(), default=0) + widths.total()) / 2

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > len(lines) / 2:
        return best
    widths = {len(line.split()) for line in lines}
    if len(widths) == 1 and widths != {1}:
        return " "
    return best if scores[best] > 1 else ","
