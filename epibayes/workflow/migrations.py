"""A saved fit of an earlier format, brought up to today's.

A saved study leaves out the fields that are at their defaults. So a default can change only with a
new format, whose migration writes the old default out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]


def _from_1(study: Record) -> Record:
    """Every ODE was solved in fixed steps unless it named another solver."""
    return study if study.get("kind") == "agents" else {"solver": "rk4"} | study


# By format: what makes a study of that format one of the next.
_MIGRATIONS: dict[int, Callable[[Record], Record]] = {1: _from_1}
FORMAT = max(_MIGRATIONS) + 1


def migrated(study: Record, saved_as: int) -> Record:
    """A saved study in today's format."""
    for number in range(saved_as, FORMAT):
        study = _MIGRATIONS[number](study)
    return study
