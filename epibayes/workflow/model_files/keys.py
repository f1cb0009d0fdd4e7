"""The keys of a model file, and the kind of value that each takes."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

from epibayes.errors import EpibayesError, nearest
from epibayes.specification.observations import Observation
from epibayes.specification.published import Published
from epibayes.specification.records import about
from epibayes.specification.scenarios import Scenario
from epibayes.tables.options import Options

FORMAT = 1

# Kinds are written as annotations, so that the fields of a dataclass describe its table.
Kinds = Mapping[str, str]


def _fields(record: Any) -> dict[str, str]:
    return {field.name: str(field.type) for field in dataclasses.fields(record)}


NAMED = ["flows", "where", "initial", "parameters", "observe", "derived", "outcomes", "scenarios"]
NAMED += ["stages", "coords", "strata", "disease_free", "published_values", "covariates"]
TOP = {
    "format": "int",
    "name": "str",
    "title": "str",
    "caveats": "Sequence[str]",
    **dict.fromkeys(("system", "time", "data", *NAMED), "Mapping"),
    "published": "Mapping | Sequence",
}
SYSTEM = {
    **dict.fromkeys(("infected", "new_infections", "signed", "competing"), "Sequence[str]"),
    "process": "str | Mapping",
    "steps": "float",
    "solver": "str",
    "tolerance": "float",
    "noise": "Mapping",
    "erlang": "Mapping",
}
TIME = {
    "column": "str | Sequence[str]",
    **dict.fromkeys(("start", "end", "fit_until", "every"), "str | float"),
    "changes_at": "str",
    "burn_in": "str | float",
}
DATA = {"file": "str", "corrections": "Mapping", **dict.fromkeys(_fields(Options), "Any")}
STRATA = {"labels": "Sequence[str]", "vary": "Sequence[str]", "mixing": "Mapping"}
OBSERVATION, SCENARIO, PUBLISHED = map(_fields, (Observation, Scenario, Published))

_PLACES = {
    "at the top, before the first table": TOP,
    "under [system]": SYSTEM,
    "under [time]": TIME,
    "under [observe.NAME]": OBSERVATION,
    "under [data]": DATA,
}
_SYNONYMS = {
    "priors": "parameters",
    "params": "parameters",
    "compartments": "initial",
    "states": "initial",
    "init": "initial",
    "transitions": "flows",
    "observations": "observe",
    "schedules": "parameters",
    "covariate": "covariates",
    "covar": "covariates",
    "n": "trials",
    "denominator": "trials",
    "se": "standard_error",
    "df": "nu",
    "terms": "where",
    "version": "format",
    "distribution": "likelihood",
    "family": "likelihood",
    "mu": "mean",
    "sd": "sigma",
    "size": "alpha",
    "dispersion": "alpha",
    "from": "start",
    "t0": "start",
    "dt": "steps",
    "path": "file",
}
_KINDS: dict[str, tuple[Any, str]] = {
    "bool": (bool, "true or false"),
    "int": (int, "a whole number"),
    "float": (int | float, "a number"),
    "str": (str, "text in quotes"),
    "Mapping": (dict, "a table"),
    "Scenario": (dict, "a table"),
    "Sequence": (list, "a list"),
}


@contextlib.contextmanager
def reading(*key: Any) -> Iterator[None]:
    """Like `about`, where a value of an unforeseen kind may reach code that expects another."""
    with about(*key):
        try:
            yield
        except EpibayesError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise EpibayesError(
                f"A value here is of the wrong kind ({error}). Check its quotes and brackets."
            ) from None


def shown(value: Any) -> str:
    """A value roughly as TOML spells it."""
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else f"{text[:57]}..."


def checked(table: Any, kinds: Kinds, *key: Any) -> dict[str, Any]:
    """The table, if it has only these keys, each with a value of its kind."""
    result = {}
    for name, value in of_kind(table, "Mapping", *key).items():
        if name not in kinds:
            with about(*key, name):
                raise EpibayesError(_unknown(name, kinds, key))
        result[name] = of_kind(value, kinds[name], *key, name)
    return result


def _unknown(name: str, kinds: Kinds, key: tuple[Any, ...]) -> str:
    where = f"[{'.'.join(k for k in key if isinstance(k, str))}]" if key else "a model file"
    meant = _SYNONYMS.get(name.lower(), name)
    home = next((place for place, keys in _PLACES.items() if name in keys), None)
    moved = f"It belongs {home}. " if home and meant not in kinds else ""
    hint = nearest(meant if meant in kinds else name, kinds)
    return f"'{name}' is not a key of {where}. {moved}{hint}"


def of_kind(value: Any, kind: str, *key: Any) -> Any:
    """The value, if it is of this kind. One name will do for a list, and a number for text."""
    choices = [choice.strip() for choice in kind.split("|") if choice.strip() != "None"]
    heads = [choice.partition("[")[0] for choice in choices]
    if not set(heads) <= _KINDS.keys():
        return value
    flag, number = isinstance(value, bool), type(value) in (int, float)
    for choice, head in zip(choices, heads, strict=True):
        if isinstance(value, _KINDS[head][0]) and flag == (head == "bool"):
            if head != "Sequence":
                return value
            inner = choice.partition("[")[2].removesuffix("]")
            return [of_kind(item, inner, *key) for item in value]
    if number and "str" in heads:
        return str(value)
    if number and "int" in heads and value % 1 == 0:
        return int(value)
    if isinstance(value, str) and "Sequence[str]" in choices:
        return [value]
    wanted = " or ".join(dict.fromkeys(_KINDS[head][1] for head in heads))
    name = next(part for part in reversed(key) if isinstance(part, str))
    with about(*key):
        raise EpibayesError(f"{name} takes {wanted}, not {shown(value)}.")
