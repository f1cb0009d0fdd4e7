"""Drawing agents' attributes and groups from summary figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epibayes.agents.checks import number, whole
from epibayes.errors import EpibayesError, nearest

Sizes = float | Mapping[Any, float]


def shares(name: str, weights: Mapping[Any, float]) -> dict[str, float]:
    """Counts, percentages or shares by label, scaled to add up to 1."""
    if not hasattr(weights, "items"):
        raise EpibayesError(f"{name} is {weights!r}. Give a mapping from labels to shares.")
    values = {str(label): number(f"{name}[{label!r}]", value) for label, value in weights.items()}
    total = sum(values.values())
    if total == 0:
        raise EpibayesError(f"{name} has no share above 0. Give at least one.")
    return {label: value / total for label, value in values.items()}


def labels(count: int, proportions: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """`count` codes in random order, each within one agent of its share."""
    edges = np.rint(np.cumsum([0, *proportions]) * count).astype(np.int64)
    return rng.permutation(np.repeat(np.arange(len(proportions), dtype=np.uint16), np.diff(edges)))


def groups(name: str, count: int, sizes: Sizes, rng: np.random.Generator) -> np.ndarray:
    """Number `count` consecutive agents by group. The last group takes whoever is left.

    `sizes` gives the share of groups at each size, or else their mean size. Sizes are then
    Poisson without zeros, as when agents pick among places uniformly.
    """
    if hasattr(sizes, "items"):
        table = shares(name, sizes)  # type: ignore[arg-type]
        options = [whole(f"A size in {name}", _numeric(size), 1) for size in table]
        mean = float(np.dot(options, list(table.values())))

        def draw(n: int) -> np.ndarray:
            return rng.choice(options, n, p=list(table.values()))
    else:
        mean = number(name, sizes, 1)
        rate = 0.0
        if mean > 1 + 1e-9:
            rate = brentq(lambda x: x / -np.expm1(-x) - mean, 1e-12, mean + 1)

        def draw(n: int) -> np.ndarray:
            # One arrival of a Poisson process, given that there is one, and those that follow it.
            first = -np.log1p(rng.random(n) * np.expm1(-rate))
            return 1 + rng.poisson(np.maximum(rate - first, 0))

    drawn = np.zeros(0, np.int64)
    while (left := count - drawn.sum()) > 0:
        drawn = np.concatenate([drawn, draw(int(left / mean) + 16)])
    drawn = np.diff(np.minimum(np.cumsum(drawn), count), prepend=0)
    return np.repeat(np.arange(len(drawn), dtype=np.int32), drawn)


def venues(
    name: str, attends: np.ndarray, sizes: Sizes | None, rng: np.random.Generator
) -> np.ndarray:
    """Spread those who attend over schools or workplaces, wherever they live. Others get -1."""
    venue = np.full(len(attends), -1, np.int32)
    if attends.any():
        if sizes is None:
            raise EpibayesError(f"{name} is missing. Give a mean size, or shares by size.")
        venue[attends] = rng.permutation(groups(name, int(attends.sum()), sizes, rng))
    return venue


def attendance(
    name: str, given: Sequence[str] | Mapping[str, float], age_groups: Sequence[str]
) -> np.ndarray:
    """The share of each age group that attends. A list of age groups means all their members."""
    if isinstance(given, str):
        given = [given]
    share = np.zeros(len(age_groups))
    for label, value in (given if isinstance(given, Mapping) else dict.fromkeys(given, 1)).items():
        share[_age_index(name, label, age_groups)] = number(f"{name}[{label!r}]", value, 0, 1)
    return share


def vaccination(
    given: Mapping[Any, Any], age: np.ndarray, age_groups: Sequence[str], rng: np.random.Generator
) -> tuple[np.ndarray, list[str]]:
    """Each agent's level, and the levels' names, from shares overall or by age group."""
    if not (isinstance(given, Mapping) and any(isinstance(v, Mapping) for v in given.values())):
        overall = shares("vaccination", given)
        return labels(len(age), list(overall.values()), rng), list(overall)
    by_age = {
        _age_index("vaccination", label, age_groups): shares(f"vaccination[{label!r}]", table)
        for label, table in given.items()
    }
    if missing := [label for index, label in enumerate(age_groups) if index not in by_age]:
        raise EpibayesError(f"vaccination lacks the age groups {missing}. Give shares for each.")
    levels = list(dict.fromkeys(level for table in by_age.values() for level in table))
    codes = np.zeros(len(age), np.uint16)
    for index, table in sorted(by_age.items()):
        here = age == index
        codes[here] = labels(int(here.sum()), [table.get(level, 0) for level in levels], rng)
    return codes, levels


def communities(household: np.ndarray, given: int | Sequence[float]) -> np.ndarray:
    """Each agent's community, made of whole households, from a number or from relative sizes."""
    homes = int(household[-1]) + 1
    if np.ndim(given) == 0:
        given = [1.0] * whole("communities", given, 1, homes)
    weights = list(shares("communities", dict(enumerate(given))).values())  # type: ignore[arg-type]
    edges = np.rint(np.cumsum(weights)[:-1] * len(household)).astype(np.int64)
    first_homes = np.append(household[np.minimum(edges, len(household) - 1)], homes)
    homes_in = np.diff(first_homes, prepend=0)
    if min(weights) == 0 or homes_in.min() == 0:
        raise EpibayesError(
            "A community would have no household. Give fewer communities, or more agents."
        )
    return np.repeat(np.arange(len(weights), dtype=np.int32), homes_in)[household]


def _age_index(name: str, label: object, age_groups: Sequence[str]) -> int:
    if str(label) not in age_groups:
        raise EpibayesError(f"{name} names no age group in {label!r}. {nearest(label, age_groups)}")
    return age_groups.index(str(label))


def _numeric(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
