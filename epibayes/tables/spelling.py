"""What one cell says of a date, in the many ways that dates are spelled."""

from __future__ import annotations

import datetime as dt
import re
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from epibayes.tables.cells import Cell, folded, text

_MONTH_NAMES = (
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "january february march april may june july august september october november december",
)
MONTHS = {
    spelling: number
    for language in _MONTH_NAMES
    for number, name in enumerate(language.split(), 1)
    for spelling in (name, name[:3], name[:4])
    if spelling != "jui"  # June or July.
}
_WEEKDAY = re.compile(
    r"\(?(\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b|(星期|周)[一二三四五六日天])[.,)]*"
)
_CLOCK = re.compile(
    r"([ t,]+|(?<=[a-z]{3}\d{4}):|(?<=[a-z]{3}\d\d):)"
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{3,4}|[+-][\d:]{2,5})?$"
)
_HANZI = dict(zip("〇○零一二三四五六七八九", "000123456789", strict=True))
_WEEK = "w|wk|week|cw|kw|woche|se|sem|semana|semaine|ew"
_COUNTED = re.compile(rf"(?:(?:{_WEEK}|day|d|t|month|year)[ _.]?|第)([0-9]{{1,6}})[周天日]?")
_FORMS = [
    (kind, re.compile(pattern, re.ASCII))
    for kind, pattern in (
        ("day", r"x?(\d{4}) ?[-/._年 ] ?(\d\d?) ?[-/._月 ] ?(\d\d?) ?[日号.]?"),
        ("day", r"(1[6-9]\d\d|2[015]\d\d)([01]\d)([0-3]\d)(?:t?[0-2]\d[0-5]\d[0-5]\dz?)?"),
        ("unordered", r"x?(\d\d?) ?[-/._ ] ?(\d\d?) ?[-/._ ] ?(\d{4}|\d\d)"),
        ("week", rf"(\d{{4}})[-_/, ]*(?:{_WEEK}|s)[ .-]?(\d\d?)"),
        ("week", r"(\d{4}) ?年 ?第? ?(\d\d?) ?[周週]"),
        ("week", rf"(?:{_WEEK}|s)[ .]?(?P<second>\d\d?)[-_/, ]+(?:of |de )?(\d{{4}})"),
        ("weekday", r"(\d{4})-?w(\d\d)-?([1-7])"),
        ("quarter", r"(\d{4})[-_/ ]?q([1-4])"),
        ("quarter", r"q(?P<second>[1-4])[-_/ ]?(\d{4})"),
        ("month", r"(\d{4}) ?[年m] ?(\d\d?) ?月?"),
        ("month or week", r"(1[6-9]\d\d|2[015]\d\d)[-/_](\d\d?)"),
        ("month or week", r"(?P<second>\d\d?)[-/](1[6-9]\d\d|2[015]\d\d)"),
        ("yearless", r"(\d\d?) ?月 ?(\d\d?) ?[日号]?"),
    )
]
_RANGE = re.compile(r" (?:to|-) | ?[–—~至] ?|(?<=-\d\d)/(?=\d{4}-)")
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)", re.ASCII)
_PAIR = re.compile(r"(\d\d?)[-/.](\d\d?)\.?", re.ASCII)


class Spelled(NamedTuple):
    """What one cell says of a date, which may take the rest of its column to settle."""

    kind: str
    #: From the year down, unless the kind is "unordered". A year may have only two digits.
    parts: tuple[int, ...]


def counted(cell: Cell) -> Cell:
    """The number in a label such as "Week 3" or a duration in days; otherwise the cell itself."""
    if isinstance(cell, dt.timedelta):
        return cell / dt.timedelta(days=1)
    match = isinstance(cell, str) and _COUNTED.fullmatch(folded(cell))
    return match[1] if match else cell


def is_date(cell: Cell) -> bool:
    """Whether a cell is plainly a date, a week or a month, rather than a number."""
    return not text(cell).isdigit() and spell(cell) is not None


def spell(cell: Cell, pairs: bool = False) -> Spelled | None:
    """Take a date apart. With `pairs`, "3/1" is a date without a year."""
    if isinstance(cell, pd.Period):
        unit = {"W": "dated week", "M": "dated month"}.get(cell.freqstr[0], "day")
        end = cell.asfreq("D", "end")
        return Spelled(unit, (end.year, end.month, end.day))
    if isinstance(cell, dt.date) and cell is not pd.NaT:
        return Spelled("day", (cell.year, cell.month, cell.day))
    word = folded(cell)
    return _spell(word, pairs) if 3 <= len(word) <= 60 else None


@lru_cache(maxsize=4096)
def _spell(word: str, pairs: bool) -> Spelled | None:
    if match := _ISO.fullmatch(word):
        return Spelled("day", (int(match[1]), int(match[2]), int(match[3])))
    if len(limits := _RANGE.split(word)) == 2 and spell(limits[0], pairs=True):
        return spell(limits[1], pairs)  # A period is dated by its end.
    if not word.isdigit():
        word = _WEEKDAY.sub("", word).strip(" ,'")
        word = re.sub("[〇○零一二三四五六七八九十]+", _from_hanzi, _CLOCK.sub("", word))
    for kind, form in _FORMS:
        if match := form.fullmatch(word):
            parts = tuple(map(int, match.groups()))
            return Spelled(kind, parts[::-1] if form.groupindex else parts)
    if pairs and (match := _PAIR.fullmatch(word)):
        return Spelled("unordered", (int(match[1]), int(match[2])))
    return _with_month_name(word)


def _from_hanzi(match: re.Match[str]) -> str:
    tens, ten, units = "".join(_HANZI.get(sign, sign) for sign in match[0]).partition("十")
    return (tens or "1") + (units or "0") if ten else tens


def _with_month_name(word: str) -> Spelled | None:
    tokens = re.findall(r"[0-9]+|[^\W0-9_]+", word)
    tokens = [token for token in tokens if token not in ("st", "nd", "rd", "th", "of", "er", "de")]
    digits = [token for token in tokens if token.isascii() and token.isdigit()]
    months = [MONTHS[token] for token in tokens if token in MONTHS]
    if len(months) != 1 or len(digits) + 1 != len(tokens):
        return None
    values = [int(token) for token in digits]
    match [len(token) for token in digits]:
        case [1 | 2, 2 | 4]:
            return Spelled("day", (values[1], months[0], values[0]))
        case [4, 1 | 2]:
            return Spelled("day", (values[0], months[0], values[1]))
        case [4]:
            return Spelled("month", (values[0], months[0]))
        case [1 | 2]:
            return Spelled("yearless", (months[0], values[0]))
    return None
