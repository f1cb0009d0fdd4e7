"""The options of `read_table`: their checks, and how a message names them."""

from __future__ import annotations

import datetime as dt
import json
import math
import numbers
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from epibayes.errors import EpibayesError, nearest

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
CHOICES = {
    "absent": ("missing", "zero"),
    "aggregate": ("sum", "mean", "last"),
    "blank": ("missing", "zero"),
    "dated_by": ("end", "start"),
    "decimal": ("point", "comma"),
    "duplicates": ("sum", "first", "last"),
    "falling": ("missing", "zero", "revise"),
    "first_total": ("missing", "count"),
    "fractional": ("round", "missing"),
    "negative": ("missing", "zero"),
    "unreadable": ("missing",),
    "week_ends": WEEKDAYS,
}
PERIODS = ("day", "week", "month", "quarter", "year", "uneven")
TIME_FORMATS = (
    *("dmy", "mdy", "ymd", "isoweek", "mmwr", "month"),
    *("excel", "excel1904", "sas", "unix", "number"),
)


@dataclass(frozen=True)
class Options:
    """Checked options, each in one form. None or empty stands for one that was not given."""

    time: list[str] = field(default_factory=list)
    columns: dict[str, list[str]] = field(default_factory=dict)
    sheet: str | None = None
    header: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    year: int | None = None
    dated_by: str | None = None
    every: str | float | None = None
    since: str | None = None
    through: str | None = None
    where: dict[str, list[str]] = field(default_factory=dict)
    exclude: dict[str, list[str]] = field(default_factory=dict)
    sum_over: list[str] = field(default_factory=list)
    by: str | None = None
    value: str | None = None
    line_list: bool = False
    duplicates: str | None = None
    cumulative: bool | list[str] | None = None
    first_total: str | None = None
    falling: str | None = None
    counts: bool | list[str] | None = None
    negative: str | None = None
    fractional: str | None = None
    blank: str | None = None
    absent: str | None = None
    unreadable: str | None = None
    time_zone: str | None = None
    swapped: bool | None = None
    week_ends: str | None = None
    aggregate: str | None = None
    fill_down: bool | list[str] | None = None
    count_rows: bool = False
    as_of: str | None = None
    known_on: str | None = None
    increments: bool = False
    max_left_out: float | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> Options:
        """Check what a caller or a model file gave."""
        known = [option.name for option in fields(cls)]
        for name in keywords:
            if name not in known:
                raise EpibayesError(f"'{name}' is not a table option. {nearest(name, known)}")
        return cls(**{k: _checked(k, v) for k, v in keywords.items() if v is not None})

    def check_together(self) -> None:
        """Refuse options that contradict each other, or that lack the one they qualify."""
        if self.line_list and self.cumulative:
            raise EpibayesError(
                f"A line list has no running totals. Leave out {say('cumulative')}."
            )
        if self.count_rows and self.value is not None:
            raise EpibayesError(f"Give {say('count_rows', True)} or {say('value')}, not both.")
        if self.time_format == "mmwr" and self.week_ends not in (None, "saturday"):
            raise EpibayesError(f"MMWR weeks end on Saturday. Leave out {say('week_ends')}.")
        needs = {
            "known_on": "as_of",
            "increments": "as_of",
            "count_rows": "line_list",
            "aggregate": "every",
        }
        for option, needed in needs.items():
            if getattr(self, option) and not getattr(self, needed):
                raise EpibayesError(f"{say(option)} has no meaning without {say(needed)}.")

    def given(self) -> dict[str, object]:
        """The options that are not at their defaults, as keywords that JSON can hold."""
        defaults = asdict(Options())
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}

    @property
    def labels(self) -> list[str]:
        """The columns named as telling rows apart."""
        return [*self.where, *self.exclude, *self.sum_over, *filter(None, (self.by, self.as_of))]


def say(name: str, *values: object) -> str:
    """An option as a flag and as a keyword, such as `--blank zero (blank="zero")`."""
    flag = "--" + name.replace("_", "-")
    if not values:
        return f"{flag} ({name}=...)"
    first = values[0]
    if first is True:
        return f"{flag} ({name}=True)"
    if first is False:
        return f"--no-{flag[2:]} ({name}=False)"
    if isinstance(first, dict):
        typed = " ".join(f"{flag} {shlex.quote(f'{k}={v}')}" for k, v in first.items())
    else:
        typed = f"{flag} " + "|".join(shlex.quote(str(value)) for value in values)
    return f"{typed} ({name}={json.dumps(first, ensure_ascii=False)})"


def _checked(name: str, value: object) -> Any:
    if name in CHOICES:
        if name == "decimal" and isinstance(value, str):
            value = {".": "point", ",": "comma"}.get(value, value)
        return _choice(name, value, CHOICES[name])
    if name in ("time", "sum_over"):
        return _texts(name, value)
    if name == "columns" and not isinstance(value, Mapping):
        return {wanted: [wanted] for wanted in _texts(name, value)}
    if name in ("columns", "where", "exclude"):
        if not isinstance(value, Mapping):
            raise _wrong(name, value, 'a table of columns and values, such as {"age": "65+"}')
        table = {_text(name, key): _texts(name, item) for key, item in value.items()}
        if not all(table.values()):
            raise _wrong(name, value, "at least one entry for each name")
        return table
    if name in ("cumulative", "counts", "fill_down"):
        return value if isinstance(value, bool) else _texts(name, value)
    if name == "max_left_out":
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not 0 <= float(value) <= 1
        ):
            raise _wrong(name, value, "a share from 0 to 1")
        return float(value)
    if name in ("line_list", "swapped", "count_rows", "increments"):
        if not isinstance(value, bool):
            raise _wrong(name, value, "true or false")
        return value
    if name in ("header", "year"):
        least = 0 if name == "header" else 1
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not whole or not least <= int(str(value)) <= 9000:
            raise _wrong(name, value, f"a whole number from {least} to 9000")
        return int(str(value))
    if name == "every":
        return _every(value)
    if name == "time_format" and "%" not in _text(name, value):
        return _choice(name, value, TIME_FORMATS)
    return _text(name, value)


def _every(value: object) -> str | float:
    try:
        step = float(_text("every", value))
    except ValueError:
        return _choice("every", value, PERIODS)
    if not 1e-9 <= step <= 1e9 or math.isnan(step):
        raise _wrong("every", value, f"a positive number or one of {', '.join(PERIODS)}")
    return step


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise EpibayesError(f"{say(name)} cannot be {value!r}. {nearest(value, choices)}")


def _text(name: str, value: object) -> str:
    if isinstance(value, str | numbers.Real | dt.date):
        return str(value)
    raise _wrong(name, value, "text or a number")


def _texts(name: str, value: object) -> list[str]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(dict.fromkeys(_text(name, item) for item in value))
    return [_text(name, value)]


def _wrong(name: str, value: object, expected: str) -> EpibayesError:
    return EpibayesError(f"{say(name)} takes {expected}, not {value!r}.")
