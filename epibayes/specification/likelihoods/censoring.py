"""The likelihood of a value that is known only to lie between limits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from epibayes.arrays import Floats, Integers
from epibayes.errors import EpibayesError
from epibayes.specification.likelihoods.family import Family
from epibayes.specification.likelihoods.maths import Maths, Value

MAX_TERMS = 2_000
FAR_TERMS = 30  # counts that are added up from a limit far out in the upper tail


@dataclass(frozen=True)
class Censoring:
    """The closed limits of a series' fitted values: NaN where a value is known, inf where open."""

    family: Family
    low: Floats
    high: Floats

    def __post_init__(self) -> None:
        family = self.family
        has_tails = type(family).log_tail is not Family.log_tail
        if family.joint or family.name == "exact" or not (family.counts or has_tails):
            raise EpibayesError(
                f"the {family.name} likelihood cannot take censored values. Use another, or read "
                'them as missing with unreadable="missing".'
            )
        terms = np.where(np.isinf(self.high), self.low, self.high - self.low)
        if family.counts and np.nanmax(terms) > MAX_TERMS:
            raise EpibayesError(
                f"a censored count spans over {MAX_TERMS:,} values, which is the limit. Leave it "
                "empty, or use the normal or the lognormal likelihood."
            )

    def groups(self) -> list[tuple[Integers, Value, Value]]:
        """Positions with their limits. Counts go together if those are equal, others if alike."""
        rows = np.flatnonzero(~np.isnan(self.low))
        limits = np.column_stack([self.low, self.high])[rows]
        kinds = limits if self.family.counts else np.isinf(limits)
        labels = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        chosen = (rows[labels == label] for label in range(labels.max() + 1))
        return [(own, self.low[own], self.high[own]) for own in chosen]

    def log_probability(self, m: Maths, low: Floats, high: Floats, *arguments: Value) -> Value:
        """For one of the `groups`. The arguments are the mean and the settings, of one shape."""
        family = self.family
        if family.counts:
            found = _counts(family, m, int(low[0]), high[0], *arguments)
        else:
            shape = (-1, *(1,) * (arguments[0].ndim - 1))
            limits = (None if np.isinf(x[0]) else x.reshape(shape) for x in (low, high))
            found = between(family, m, next(limits), next(limits), *arguments)
        return m.where(family.valid(*arguments), found, -math.inf)


def between(family: Family, m: Maths, low: Value, high: Value, *arguments: Value) -> Value:
    """The log-probability of a measurement between two limits, of which one may be None."""

    def tail(y: Value, upper: bool) -> Value:
        return family.log_tail(m, y, upper, *arguments)

    if low is None or high is None:
        return tail(high, False) if low is None else tail(low, True)
    # The difference is taken in the nearer tail, where it keeps its digits.
    above, below = tail(low, True), tail(high, False)
    return m.where(
        above < below,
        above + m.log_rest(tail(high, True) - above),
        below + m.log_rest(tail(low, False) - below),
    )


def _counts(family: Family, m: Maths, low: int, high: float, *arguments: Value) -> Value:
    def term(y: Value, _: Value = None) -> Value:
        return m.maximum(family.formula(m, y, *arguments), -1e30)

    def total(first: int, last: int) -> Value:
        counts = np.arange(first, last + 1.0)
        return m.log_sum(term, counts, counts, arguments[0])

    if high < math.inf:
        return total(low, int(high))
    last = float(low + FAR_TERMS)
    return upper_tail(m, total(0, low - 1), total(low, int(last)), term(last - 1), term(last))


def upper_tail(m: Maths, below: Value, near: Value, last_but_one: Value, last: Value) -> Value:
    """What the counts `below` a limit leave.

    Where that is lost in rounding, it is the `near` counts and a geometric series for the rest.
    """
    ratio = m.minimum(last - last_but_one, -1e-3)
    direct = m.log_add(near, last + ratio - m.log_rest(ratio))
    return m.where(below < -1e-9, m.log_rest(m.minimum(below, -1e-9)), direct)
