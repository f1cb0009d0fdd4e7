"""JSON as data portals and pandas write it, turned into a DataFrame."""

from __future__ import annotations

import json
import re
from typing import Any

import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import Names, listed, quoted
from epibayes.tables.limits import check_size
from epibayes.tables.options import say

# Map services and data portals wrap each record's fields in one of these.
_WRAPPERS = ("attributes", "properties", "fields")


def is_json(content: str) -> bool:
    """Whether a text opens as JSON does."""
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', _unwrapped(content[:2000])))


def json_frame(content: str, sheet: str | None, notes: list[str]) -> pd.DataFrame:
    """The table in a JSON text. Where it has several, `sheet` names the key of one."""
    try:
        tables = _tables(_parsed(_unwrapped(content)), "")
    except (ValueError, RecursionError) as error:
        raise EpibayesError(f"This JSON is damaged ({error}). Download or save it again.") from None
    if not tables:
        raise EpibayesError("This JSON holds no list of records. Save the table as CSV.")
    keys = list(tables)
    if sheet is not None:
        return tables[keys[Names(keys, "list of records").find(sheet)]]
    # Beside the records, a service lists their fields or its links.
    keys = [
        k for k in keys if not re.search(r"(^|\.)(fields|links|meta.*|schema)(\.|$)", k)
    ] or keys
    if len(keys) > 1:
        raise EpibayesError(
            f"This JSON holds several tables: {listed(map(quoted, keys), 40)}. "
            f"Choose one, as in {say('sheet', keys[0])}."
        )
    if keys[0]:
        notes.append(f"Read the records under '{keys[0]}'.")
    return tables[keys[0]]


def _unwrapped(content: str) -> str:
    """The text without the comment lines above it, or the code fence that it was copied with."""
    opening = re.match(r"(\s*(//|```).*\n)*", content)
    return content[opening.end() if opening else 0 :].rstrip().removesuffix("```")


def _parsed(content: str) -> Any:
    try:
        return json.loads(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [json.loads(line) for line in content.split("\n") if line.strip()]


def _tables(item: Any, key: str) -> dict[str, pd.DataFrame]:
    """Each table in `item`, by the path of keys that leads to it."""
    if (frame := _frame(item)) is not None:
        return {key: frame}
    members = item.items() if isinstance(item, dict) else ()
    return {
        path: table
        for name, member in members
        for path, table in _tables(member, f"{key}.{name}".lstrip(".")).items()
    }


def _frame(item: Any) -> pd.DataFrame | None:
    if not item or not isinstance(item, list | dict):
        return None
    members = list(item.values()) if isinstance(item, dict) else item
    if isinstance(item, list) and _all(members, dict):
        records = list(map(_flat, item))
        check_size(len(records) * len({name for record in records for name in record}), "cells")
        return pd.DataFrame(records, dtype=object)
    if isinstance(item, list):
        named = _all(members, list) and len(set(map(len, members))) == 1 and _all(item[0], str)
        return pd.DataFrame(item[1:], columns=item[0], dtype=object) if named else None
    if _all(item.get("columns"), str) and _all(item.get("data"), list):  # pandas' "split"
        return pd.DataFrame(item["data"], _index(item.get("index")), item["columns"], dtype=object)
    if _all(members, list) and len(members) > 1 and len(set(map(len, members))) == 1:
        return pd.DataFrame(item, dtype=object) if all(map(_scalars, members)) else None
    if _all(members, dict) and all(m and _scalars(list(m.values())) for m in members):
        by_row = all(name[:1].isdigit() for name in item)
        if by_row or all(name[:1].isdigit() for name in members[0]):
            check_size(len(item) * len({name for member in members for name in member}), "cells")
            frame = pd.DataFrame(item, dtype=object)
            frame = frame.T if by_row else frame
            return frame if _index(list(frame.index)) else frame.reset_index(drop=True)
    if _scalars(members) and len(item) > 1 and all(name[:1].isdigit() for name in item):
        return pd.Series(item, dtype=object).to_frame("")
    return None


def _index(labels: list[Any] | None) -> list[Any] | None:
    """Row labels, unless they only number the rows."""
    numbering = labels is None or all(str(label) == str(i) for i, label in enumerate(labels))
    return None if numbering else labels


def _all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and bool(items) and all(isinstance(i, kind) for i in items)


def _scalars(items: list[Any]) -> bool:
    return not any(isinstance(item, list | dict) for item in items)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    for wrapper in _WRAPPERS:
        if not prefix and isinstance(record.get(wrapper), dict):
            record = record[wrapper]
    flat: dict[str, Any] = {}
    for name, value in record.items():
        flat |= (
            _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
        )
    return flat
