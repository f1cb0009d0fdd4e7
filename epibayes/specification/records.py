"""Dataclasses to and from plain data, as saved fits and model files hold them."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from epibayes.errors import EpibayesError, nearest

T = TypeVar("T")


def to_record(instance: Any) -> dict[str, Any]:
    """The fields that differ from their defaults. Changing a default needs a migration."""
    record = {}
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        default = field.default_factory() if callable(field.default_factory) else field.default
        if type(value) is not type(default) or value != default:
            record[field.name] = value
    return record


def from_record(kind: type[T], record: Any, what: str = "") -> T:
    """An instance from its fields by name; an instance passes through."""
    if isinstance(record, kind):
        return record
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    what = what or kind.__name__.lower()
    if not isinstance(record, Mapping):
        raise EpibayesError(f"{record!r} is no {what}. Give a table of {', '.join(fields)}.")
    for key in (key for key in record if key not in fields):
        raise EpibayesError(f"'{key}' is not a key of this {what}. {nearest(key, fields)}")
    for key, field in fields.items():
        if key not in record and field.default is field.default_factory is dataclasses.MISSING:
            raise EpibayesError(f"The {what} lacks '{key}'. Add it.")
    return kind(**record)


@contextlib.contextmanager
def about(*key: Any) -> Iterator[None]:
    """Mark an error with the field and the names that it concerns, unless it is marked already.

    A model file uses that mark, `key_of(error)`, to quote the line at fault.
    """
    try:
        yield
    except EpibayesError as error:
        vars(error).setdefault("key", key)
        raise


def key_of(error: EpibayesError) -> tuple[Any, ...]:
    """What `about` marked an error with."""
    return vars(error).get("key", ())
