"""Single cells and names: their plain text, and the words that tables use in them."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError, nearest

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"))
_MISSING = frozenset(
    "na n/a n.a. #n/a <na> nan nat null none nd n.d. nr missing unknown "  # noqa: SIM905
    "- -- – — . .. ... : ? / 不详 缺失 未知".split()
)
_TOTAL = re.compile(
    r"(grand |sub-? ?)?totals?\b.*|.* total|sum|summe|totale|totaal|gesamt|insgesamt|overall"
    r"|all( ages?| regions| sexes)?|tous|ensemble|both( sexes)?|合计|总计|小计|共计|合計|總計|全部"
)
_TIME_WORDS = frozenset(
    "date dates day days week weeks wk month months year years quarter "  # noqa: SIM905
    "time times t period hour hours "
    "datetime timestamp yearweek isoweek epiweek daterep jour semaine mois année annee datum "
    "tag woche jahr fecha dia día semana data giorno дата 日期 时间 日 天 周 周次 月 月份 年 年份 "
    "時間 日付 날짜".split()
)
_COUNT_NAME = re.compile(
    r"(new|daily|weekly|total|cum(ulative)?|n|no|num|number(of)?|reported|confirmed)*"
    r"(cases?|deaths?|counts?|confirmed|admissions|hospitali[sz]ations|reports|cas|fälle|casos)"
    r"(counts?)?|(新增|累计)?(本土)?(确诊|死亡|病例|无症状)(病例)?(人?数)?"
)
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(id|code|fips)|uid|lat|latitude|long?_?|longitude|unnamed: \d+|序号|编号"
    r"|(epi|iso|mmwr)?[ _.]?(week|day)[ _.]?(no\.?|num|number)?"
)
#: A spreadsheet runs a cell of a CSV file that opens with one of these.
_FORMULA = re.compile(r"'*[=+\-@]")


def text(cell: Any) -> str:
    """A cell as plain text: no stray space or full-width forms, and "" for an empty one."""
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFKC", cell).translate(_INVISIBLE)
        return " ".join(cell.split())
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(cell).removesuffix(".0")
    if isinstance(cell, dt.datetime):
        return cell.isoformat()[:10]
    return str(cell)


def folded(cell: Any) -> str:
    """A cell's text without its letter case."""
    return text(cell).casefold()


def name_key(name: Any) -> str:
    """What is left of a name without letter case and the marks between its words."""
    return re.sub(r"(?<!\d)[\s_.\-]|[\s_.\-](?!\d)", "", folded(name)).replace("_", "-")


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty or says that there is no value."""
    word = folded(cell)
    return not word or word in _MISSING


def is_total(cell: Any) -> bool:
    """Whether a cell labels a total of other rows."""
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(folded(cell).rstrip(": ")))


def is_time_name(name: Any) -> bool:
    """Whether a name is just a word for time, such as "week" or "Time (days)"."""
    return name_key(folded(name).partition("(")[0]) in _TIME_WORDS


def mentions_time(name: Any) -> bool:
    """Whether a name holds a word for time, as "date_of_onset" does."""
    words = re.findall(r"[^\W\d_]+", folded(name))
    return (
        is_time_name(name)
        or any(word in _TIME_WORDS and word not in ("t", "data") for word in words)
        or any(word.endswith(("日期", "时间")) for word in words)
    )


def names_start(name: Any) -> bool:
    """Whether a name says that its dates open their periods, as "Week commencing" does."""
    return bool(re.search("start|begin|commenc|^w/c|^week of$|开始|起始", folded(name)))


def is_count_name(name: Any) -> bool:
    """Whether a name plainly says that its column counts people, as "New cases" does."""
    return bool(_COUNT_NAME.fullmatch(name_key(name)))


def is_identifier(name: Any) -> bool:
    """Whether a name says that the numbers in its column are labels, as "case_id" does."""
    return bool(_IDENTIFIER.fullmatch(folded(name)))


def escaped(name: str) -> str:
    """A name that a spreadsheet shows as text, where it would have run it as a formula."""
    return f"'{name}" if _FORMULA.match(text(name)) else name


def unescaped(name: str) -> str:
    """The name that `escaped` was given."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def per_cell(cells: np.ndarray, function: Callable[[Any], Any], dtype: Any = object) -> np.ndarray:
    """Apply a function to every cell, calling it once for each distinct one."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.fromiter(map(function, distinct), dtype, len(distinct))[codes]


def quoted(cell: Any) -> str:
    """A cell as a message shows it."""
    shown = text(cell)
    return f"'{shown[:60]}...'" if len(shown) > 60 else f"'{shown}'"


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, for a message."""
    shown = [str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def several(number: int, noun: str) -> str:
    """Such as "1 row" or "3 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class Names:
    """Finds a name among those of a table's columns, sheets or series."""

    def __init__(self, names: Sequence[str], kind: str = "column") -> None:
        self.names, self.kind = names, kind
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            self._places.setdefault(name_key(name), []).append(place)

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self._places

    def find(self, name: str, remedy: str = "") -> int:
        """The position of `name`. An exact spelling wins over a loose one."""
        places = self._places.get(name_key(name), [])
        if not places:
            offer = nearest(name, filter(None, self.names))
            raise EpibayesError(f"There is no {self.kind} {quoted(name)}. {offer} {remedy}".strip())
        places = [place for place in places if self.names[place] == text(name)] or places
        if len(places) > 1:
            raise EpibayesError(
                f"More than one {self.kind} is called {quoted(name)} (numbers "
                f"{listed(place + 1 for place in places)}). Give each a name of its own."
            )
        return places[0]
