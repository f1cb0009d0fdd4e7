"""The labels and mixing matrices that `System.stratify` is given, checked and written as text."""

from __future__ import annotations

import ast
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.flows import FlowNetwork
from epibayes.dynamics.sharing import elements, items
from epibayes.errors import EpibayesError, nearest

MAX_STRATA = 1_000  # labels along one axis
MAX_COMPARTMENTS = 20_000
MAX_ENTRIES = 100_000  # of a matrix that stays a parameter
_SPELLED = {"+": "_plus_", "<=": "_up_to_", "≤": "_up_to_", ">=": "_from_", "≥": "_from_"}
_SPELLED |= {"<": "_under_", ">": "_over_"}

Entries = list[list[str]]


def suffix(label: str) -> str:
    """A label as it stands in flat names: 0-17 is 0_17, 65+ is 65_plus, and <5 is under_5."""
    if re.fullmatch(r"\w+", label):
        return label
    for sign, word in _SPELLED.items():
        label = label.replace(sign, word)
    return re.sub(r"[\W_]+", "_", label).strip("_")


def labels_of(strata: Any, system: FlowNetwork) -> list[str]:
    """The labels as text."""
    listed = isinstance(strata, Iterable) and not isinstance(strata, str)
    labels = [str(label) for label in strata] if listed else []
    if not 1 < len(set(labels)) == len(labels) <= MAX_STRATA:
        raise EpibayesError(
            f'Strata are a list of 2 to {MAX_STRATA:,} different labels, such as ["young", "old"].'
        )
    if (count := len(labels) * len(system.compartments)) > MAX_COMPARTMENTS:
        raise EpibayesError(
            f"These strata make {count:,} compartments; the limit is {MAX_COMPARTMENTS:,}. Merge "
            "some of them."
        )
    seen: dict[str, str] = {}
    for label in labels:
        if not suffix(label) or seen.setdefault(suffix(label), label) != label:
            raise EpibayesError(
                f"'{label}' cannot label a stratum, as its letters and digits become part of names "
                "such as S_young, and must tell it from the others. Rename it."
            )
    return labels


def matrices_of(
    system: FlowNetwork,
    labels: list[str],
    mixing: Mapping[str, Any] | None,
    each: Callable[[str], list[str]],
) -> dict[str, Entries]:
    """The text of each entry of each matrix that this stratification spreads."""
    base = system.strata.base if system.strata else system
    expressions = [*(flow.rate for flow in base.flows.values()), *base.where.values()]
    nodes = [node for expression in expressions for node in ast.walk(expression.tree)]
    parameters, firsts = set(system.parameters), []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="mix"), args=[first, _]):
                if getattr(first, "id", None) not in base.parameters:
                    raise EpibayesError(
                        f"{ast.unparse(node)} must start with the name of a matrix, as in "
                        "mix(contacts, I / N)."
                    )
                firsts.append(first)
    calls = system.strata.calls if system.strata else ()
    done = {name for call in calls for name in call["mixing"]}
    waiting = [name for name in map(ast.unparse, firsts) if name not in done]
    used = {k: name for name in waiting for k, _ in elements(system, name) if k in parameters}
    if not isinstance(mixing, Mapping | None):
        raise EpibayesError('mixing takes matrices by name, such as {"C": [[1, 2], [2, 1]]}.')
    matrices = {}
    for name, rows in (dict.fromkeys(used) if mixing is None else mixing).items():
        if name not in used:
            raise EpibayesError(f"No rate has mix({name}, ...). {nearest(name, used)}")
        if any(getattr(n, "id", None) == used[name] and n not in firsts for n in nodes):
            raise EpibayesError(
                f"'{name}' is a mixing matrix, so it can only stand first in mix(). Use "
                "another name for the other parameter."
            )
        if rows is None and len(labels) ** 2 > MAX_ENTRIES:
            raise EpibayesError(
                f"{name} would have {len(labels) ** 2:,} entries as parameters; the limit is "
                f"{MAX_ENTRIES:,}. Give the matrix under `mixing`, which drops its zeros."
            )
        if rows is None:
            matrices[name] = [each(row) for row in each(name)]
        else:
            rows = items(name, rows, labels)
            matrices[name] = [list(map(_entry, items(name, row, labels))) for row in rows]
    return matrices


def _entry(value: Any) -> str:
    if isinstance(value, numbers.Real):
        value = repr(float(value)).removesuffix(".0")
        if value[-1].isdigit():
            return value
    if not isinstance(value, str):
        raise EpibayesError(
            "A matrix under `mixing` holds numbers or expressions written as text. For any other, "
            "leave it out there and pass it with the parameters."
        )
    return parse(value).text


def check_new(system: FlowNetwork, names: Iterable[str]) -> None:
    """Refuse a new name that is taken."""
    taken = {*system.compartments, *system.flows, *system.where, *system.parameters}
    for name in names:
        if name in taken:
            raise EpibayesError(f"'{name}' would name two things. Rename the one that you gave.")
        taken.add(name)
