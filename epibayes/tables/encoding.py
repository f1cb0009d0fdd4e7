"""Bytes to text."""

from __future__ import annotations

import codecs
import re

from epibayes.errors import EpibayesError
from epibayes.tables.options import Options, say

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A few words of a table are too little for statistics, but its word for "date" is telling.
_DATE_WORDS = {
    "gb18030": ("日期", "时间"),
    "cp950": ("日期", "時間"),
    "cp932": ("日付", "年月日"),
    "cp949": ("날짜", "일자"),
    "cp1251": ("дата", "Дата", "ДАТА"),
}
_CODE_PAGES = ("cp1252", *_DATE_WORDS, "cp1250", "cp1253", "cp1254", "cp1255", "cp1256", "cp874")


def decode(raw: bytes, options: Options, notes: list[str]) -> str:
    """The text of a file, by the encoding given, marked in the file or inferred with a note."""
    encoding = options.encoding or _evident(raw)
    if encoding is None and _mostly_utf8(mended := raw.decode("utf-8", "replace")):
        row = mended.count("\n", 0, mended.index("\ufffd")) + 1
        notes.append(f"The file is UTF-8 but for stray bytes, shown as '\ufffd', from row {row}.")
        raw, encoding = mended.encode(), "utf-8"
    if encoding is None:
        encoding = _code_page(raw, options)
        notes.append(
            f"The file is not UTF-8 and was read as {encoding}. If names look wrong, "
            f"give {say('encoding')}."
        )
    try:
        content = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        row = raw.count(b"\n", 0, error.start) + 1
        raise EpibayesError(
            f"Row {row} is not {encoding} text. Save the file as UTF-8, or give {say('encoding')}."
        ) from None
    except (LookupError, ValueError):
        raise EpibayesError(
            f"'{encoding}' is not a text encoding. Give one such as "
            f"{say('encoding', 'gbk', 'cp1252', 'utf-16')}."
        ) from None
    if "\0" in content:
        row = content.count("\n", 0, content.index("\0")) + 1
        raise EpibayesError(
            f"Row {row} has a NUL byte, so this is not plain text. Save the table as CSV, xlsx "
            f"or Parquet, or give {say('encoding')}."
        )
    return content


def _evident(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if abs(even - odd) > len(raw[:4000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _decodes(raw, "utf-8") else None


def _mostly_utf8(mended: str) -> bool:
    """Whether far more letters than faults came of reading a text as UTF-8."""
    beyond_ascii = len(mended) - len(mended.encode("ascii", "ignore"))
    return beyond_ascii > 4 * mended.count("\ufffd")


def _code_page(raw: bytes, options: Options) -> str:
    lines = [line for line in raw.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:2000])
    readings = {page: sample.decode(page) for page in _CODE_PAGES if _decodes(sample, page)}
    groups = [*options.columns.values(), *options.where.values(), options.time, options.labels]
    asked = [word for group in groups for word in group if not word.isascii()]
    for page, reading in readings.items():
        if any(word in reading for word in (*asked, *_DATE_WORDS.get(page, ()))):
            return page
    # Western accents stand alone among ASCII letters; Chinese characters are pairs of high bytes.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    paired = sum(len(run) % 2 == 0 for run in runs) / len(runs)
    if paired > 0.8 and "gb18030" in readings:
        return "gb18030"
    if sum(map(len, runs)) < 1.5 * len(runs) and "cp1252" in readings:
        return "cp1252"

    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=[*_CODE_PAGES, "mac_roman"]).best()
    return best.encoding if best else next(iter(readings), "latin-1")


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
