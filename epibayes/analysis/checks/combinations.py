"""Ridges: parameters that the data fix only in combination, and that combination in words."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epibayes.analysis.checks.sensitivity_matrix import Linearisation
from epibayes.errors import EpibayesError

# The smallest eigenvalue of a ridge's columns, scaled to length 1. The first bound is a
# collinearity index of 5: a change together shows a fifth as much as one alone. The second
# is rounding.
_COLLINEAR, _EXACT = 0.04, 1e-9
_LARGEST = 6  # parameters in one ridge
_SAME = 1e-3  # the relative change up to which a ratio of slopes is a constant
_ROUGHLY = "roughly "


@dataclass(frozen=True, repr=False)
class Ridge:
    """Parameters whose effects on the data can cancel.

    `identified` are the combinations of them that the data do fix. If `exact`, no amount of the
    same data would separate them. Otherwise the data say less along the ridge than the priors do,
    and the combinations hold only near the values examined.
    """

    parameters: tuple[str, ...]
    identified: tuple[str, ...]
    exact: bool

    def __repr__(self) -> str:
        names, fixed = listed(self.parameters), listed(self.identified)
        if not self.identified:
            return f"The data do not depend on {names} at all."
        if self.exact:
            verb = "is" if len(self.identified) == 1 else "are"
            return f"Only {fixed} {verb} identified: no such data can separate {names}."
        return f"The data can hardly separate {names}: they fix roughly {fixed}."


def listed(names: Sequence[str], most: int = 8) -> str:
    """Names as a phrase: "a, b and c"."""
    shown = [*names[:most], *([f"{len(names) - most} more"] if len(names) > most else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def find_ridges(model: Linearisation, point: np.ndarray, proper: bool = True) -> list[Ridge]:
    """The ridges at a point. Without `proper` priors to compare the data with, only exact ones."""
    if not len(model.moved):
        return []
    widths = model.widths(point)
    matrix = model.matrix(point, widths)
    information, values = matrix.T @ matrix, point[model.moved]
    lengths = np.sqrt(np.diag(information))
    flat = (model.names[i] for i in np.flatnonzero(lengths <= 1e-9 * lengths.max()))
    # A hyperparameter moves no expected value itself, yet is informed through the priors it shapes.
    definitions = model.study.definitions
    shaping = {k for name in definitions.priors for k in definitions.closure([name])[1:]}
    unseen = [name for name in flat if name.partition("[")[0] not in shaping]
    ridges = [Ridge(tuple(unseen), (), True)] if unseen else []
    fixed = {
        name: float(value)
        for name, value in definitions.items()
        if isinstance(value, np.ndarray) and not value.ndim and not name.startswith("_")
    }
    nearby: list[tuple[np.ndarray, np.ndarray]] = []
    for group, exact in groups(information, proper):
        if exact and not nearby:
            nearby = [(values, matrix / widths), *_nearby(model, point, widths)]
        views = nearby if exact else [(values, matrix / widths)]
        names = [model.names[i] for i in group]
        local = [(at[group], slopes[:, group]) for at, slopes in views]
        ridges.append(Ridge(tuple(names), tuple(_identified(names, local, fixed)), exact))
    return ridges


def _nearby(
    model: Linearisation, point: np.ndarray, widths: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Other values with their slopes, which show the form that a combination has."""
    room = np.minimum(0.3 * widths, np.where(point[model.moved], 0.2 * abs(point[model.moved]), 1))
    for jitter in np.random.default_rng(0).uniform(-1, 1, (4, len(widths))):
        other = point.copy()
        other[model.moved] += room * jitter
        with contextlib.suppress(EpibayesError):
            yield other[model.moved], model.matrix(other, widths) / widths


def _spectrum(information: np.ndarray, group: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors for some columns, scaled to length 1."""
    block = information[np.ix_(group, group)]
    lengths = np.sqrt(np.diag(block))
    return np.linalg.eigh(block / np.outer(lengths, lengths))


def groups(information: np.ndarray, proper: bool = True) -> list[tuple[list[int], bool]]:
    """Sets of parameters that form a ridge, and whether it is exact.

    `information` is the Fisher information where each prior's is 1. A ridge has collinear columns,
    and a direction with information below 1. Each takes the parameter that it moves most out of
    the search, so that no ridge follows from the others.
    """

    def exact(group: Sequence[int]) -> bool:
        return bool(_spectrum(information, group)[0][0] < _EXACT)

    def weak(group: Sequence[int]) -> bool:
        least = np.linalg.eigvalsh(information[np.ix_(group, group)])[0]
        return bool(least < 1 and _spectrum(information, group)[0][0] < _COLLINEAR)

    alone = np.diag(information)
    pool = [int(i) for i in np.argsort(alone) if alone[i] > 1e-18 * alone.max()]
    found: list[tuple[list[int], bool]] = []
    for test, bound in [(exact, _EXACT), (weak, _COLLINEAR)][: 1 + proper]:
        pool = [i for i in pool if test is exact or alone[i] > 1]
        while len(pool) > 1 and (test is weak or exact(pool)):
            candidates = [g for i in pool if (g := _grown(information, i, pool, test))]
            if not candidates:
                break
            group = min(candidates, key=lambda g: (len(g), _spectrum(information, g)[0][0]))
            direction = np.linalg.eigh(information[np.ix_(group, group)])[1][:, 0]
            pool.remove(group[abs(direction).argmax()])
            for other in [g for g, kind in found if kind == (test is exact) and {*g} & {*group}]:
                union = sorted({*other, *group})
                if _spectrum(information, union)[0][-2] < bound:  # all act as one
                    found.remove((other, test is exact))
                    group = union
            found.append((sorted(group), test is exact))
    return found


def _grown(
    information: np.ndarray, first: int, pool: list[int], test: Callable[[list[int]], bool]
) -> list[int] | None:
    """A least set that passes `test`, by adding whichever column best mimics what is left."""
    left = information[np.ix_(pool, pool)].copy()
    sizes, target, group = np.diag(left).copy(), pool.index(first), [first]
    while len(group) < min(_LARGEST, len(pool)):
        usable = np.diag(left) > _EXACT * sizes
        usable[target] = False
        if not usable.any():
            break
        gains = np.where(usable, left[target] ** 2 / np.where(usable, np.diag(left), 1), -1)
        best = int(gains.argmax())
        group.append(pool[best])
        left -= np.outer(left[best], left[best]) / left[best, best]
        if test(group):
            for member in reversed(group.copy()):
                rest = [i for i in group if i != member]
                group = rest if len(rest) > 1 and test(rest) else group
            return group
    return None


def _identified(
    names: Sequence[str], views: Sequence[tuple[np.ndarray, np.ndarray]], fixed: Mapping[str, float]
) -> list[str]:
    """Combinations that stay the same along a ridge, from (values, slopes) at one point or more."""
    values = np.array([at for at, _ in views])
    lengths = np.array([np.linalg.norm(slopes, axis=0) for _, slopes in views])
    spectra = [np.linalg.svd(s / n, False) for (_, s), n in zip(views, lengths, strict=True)]
    if spectra[0][1][min(1, len(spectra[0][1]) - 1)] ** 2 < _COLLINEAR or len(spectra[0][1]) < 2:
        return [formula(names, values, np.array([v[0] for *_, v in spectra]) * lengths, fixed)]
    # The ridge is a line, so each parameter moves in step with any one of them.
    along = np.array([v[-1] for *_, v in spectra]) / lengths

    def in_step_with(pivot: int) -> list[str]:
        pairs = (sorted([i, pivot]) for i in range(len(names)) if i != pivot)
        return [
            formula([names[i] for i in two], values[:, two], along[:, two[::-1]] * [1, -1], fixed)
            for two in pairs
        ]

    ways = map(in_step_with, np.argsort(-abs(along[0] / np.where(values[0], values[0], 1))))
    return min(ways, key=lambda way: sum(text.startswith(_ROUGHLY) for text in way))


def formula(
    names: Sequence[str], values: np.ndarray, slopes: np.ndarray, fixed: Mapping[str, float]
) -> str:
    """A function whose gradient is in proportion to `slopes` at `values`, both (point, name).

    It is a sum of products of powers if that holds at every point. Otherwise it is the product of
    powers, or for values that are not all positive the sum, that holds at the first; and says
    "roughly" if there were others.
    """
    with np.errstate(all="ignore"):
        terms = _sum_of_products(values, slopes) if len(values) > 2 else None
    hedge = _ROUGHLY * (terms is None and len(values) > 1)
    if terms is None and (values[0] > 0).all():
        powers = values[0] * slopes[0]
        powers = powers / powers[abs(powers).argmax()]
        return hedge + _product(names, powers, digits=2)
    terms = terms or list(zip(slopes[0], np.eye(len(names)), strict=True))
    if len(terms) == 1:
        return _product(names, terms[0][1])
    # Of the ways to scale the sum, take the one that leaves the fewest bare numbers.
    ways = [[_factor(c / unit, fixed) for c, _ in terms] for unit, _ in terms]
    factors = min(ways, key=lambda way: sum(text.lstrip("-")[:1].isdigit() for text in way))
    texts = (f + _product(names, powers) for f, (_, powers) in zip(factors, terms, strict=True))
    return hedge + " + ".join(texts).replace("+ -", "- ").replace("*1/", "/")


def _constant(ratios: np.ndarray) -> bool:
    return bool(np.ptp(ratios) < _SAME * abs(ratios).max())


def _sum_of_products(
    values: np.ndarray, slopes: np.ndarray
) -> list[tuple[float, np.ndarray]] | None:
    """Each term's coefficient and powers, if the function is such a sum with each name in one term.

    Within a term, value times slope is the term's size times the power. So those products keep
    their ratios within a term, and differ between terms as the terms do.
    """
    weights, size = values * slopes, values.shape[1]
    firsts = [
        next(j for j in range(i + 1) if j == i or _constant(weights[:, i] / weights[:, j]))
        for i in range(size)
    ]
    terms: list[tuple[float, np.ndarray]] = []
    choices = []
    for first in dict.fromkeys(firsts):
        powers = np.where(np.equal(firsts, first), weights[0] / weights[0, first], 0)
        powers = powers / abs(powers[powers != 0]).min()
        powers = np.where(abs(powers - powers.round()) < 10 * _SAME, powers.round(), powers)
        signed = (powers, -powers)
        sizes = (weights[:, first] / p[first] / (values**p).prod(axis=1) for p in signed)
        choices.append(list(zip(sizes, signed, strict=True)))
    for unit, _ in choices[0]:
        fitting = ([(c[0], p) for c, p in pair if _constant(c / unit)] for pair in choices)
        terms = [found[0] for found in fitting if found]
        if len(terms) == len(choices):
            return terms
    return None


def _factor(coefficient: float, fixed: Mapping[str, float]) -> str:
    """A coefficient as a prefix: nothing for 1, and by name if just one fixed parameter has it."""
    sign, size = "-" * bool(coefficient < 0), abs(coefficient)
    if abs(size - 1) < _SAME:
        return sign
    named = [name for name, value in fixed.items() if abs(value - size) < _SAME * size]
    return f"{sign}{named[0] if len(named) == 1 else f'{size:.3g}'}*"


def _product(names: Sequence[str], powers: np.ndarray, digits: int = 3) -> str:
    def side(sign: int) -> list[str]:
        pairs = zip(names, sign * powers, strict=True)
        return [f"{name}^{p:.{digits}g}".removesuffix("^1") for name, p in pairs if p > 0]

    return "/".join(["*".join(side(1)) or "1", *side(-1)])
