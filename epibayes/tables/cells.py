"""Single cells and names: their plain text, and how messages show them."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError, nearest

#: What a file or a frame holds in one place: text, a number, a date, None, or any other scalar.
Cell: TypeAlias = object

INVISIBLE = "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"
_INVISIBLE = dict.fromkeys(map(ord, INVISIBLE))
_BETWEEN_WORDS = re.compile(r"(?<!\d)[\s_.\-]|[\s_.\-](?!\d)")
#: A spreadsheet runs a cell of a CSV file that opens with one of these.
_FORMULA = re.compile(r"'*[=+\-@]")


def text(cell: Cell) -> str:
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


def folded(cell: Cell) -> str:
    """A cell's text without its letter case."""
    return text(cell).casefold()


def label(cell: Cell) -> str:
    """What tells one group of rows from another: not letter case, nor a stray full stop."""
    word = folded(cell)
    return word.rstrip(".") or word


def name_key(name: Cell) -> str:
    """What is left of a name without letter case and the marks between its words."""
    return _key(name if isinstance(name, str) else text(name))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return _BETWEEN_WORDS.sub("", folded(name)).replace("_", "-")


def escaped(name: str) -> str:
    """A name that a spreadsheet shows as text, where it would have run it as a formula."""
    return f"'{name}" if _FORMULA.match(text(name)) else name


def unescaped(name: str) -> str:
    """The name that `escaped` was given."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def quoted(cell: Cell) -> str:
    """A cell as a message shows it."""
    shown = text(cell)
    return f"'{shown[:60]}...'" if len(shown) > 60 else f"'{shown}'"


def listed(items: Iterable[object], most: int = 6) -> str:
    """The first few items, for a message."""
    every = items if isinstance(items, np.ndarray) else list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(str, every[:most])) + rest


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
