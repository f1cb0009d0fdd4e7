"""The counterfactual of a known path in discrete steps, coupled to it person by person.

Those who are in a compartment in both worlds keep their fate as far as the changed probability
allows: a lower one spares some who moved, and a higher one takes some who stayed. Anyone else is
drawn afresh. So the counterfactual is itself a path of the changed chain, and it equals the known
path for as long as nothing differs.

A path is known by its totals over each row. Where a row has several steps, the totals are spread
over them at random a few times, and one of those ways is chosen by its probability.
"""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.compiling import call, compiled, internal
from epibayes.dynamics.stochastic.mechanism import (
    BINOMIAL,
    CERTAIN,
    FLOW,
    LAW,
    SHAPE,
    Mechanism,
    Steps,
    new_block,
    starting,
    supply,
    tabulated,
)
from epibayes.dynamics.stochastic.probabilities import log_binomial
from epibayes.dynamics.stochastic.stepping import expectations, log_chance, quiet_laws, recorded
from epibayes.dynamics.stochastic.variates import binomial, gamma, hypergeometric, poisson

TRIES, MOST_TRIES = 8, 500  # ways of filling in a row; more are tried until one is possible


@internal
def unchanged(
    start: np.ndarray, w: np.ndarray, old: np.ndarray, new: np.ndarray, first: int, last: int
) -> bool:
    """Whether the states are the same, and the coefficients of these steps too."""
    same = True
    for k in range(len(start)):
        same &= w[k, 0] == start[k]
    for step in range(first, last):
        for k in range(old.shape[1]):
            same &= old[step, k] == new[step, k]
    return same


@internal
def shares_by_step(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    first: int,
    last: int,
    start: np.ndarray,
    end: np.ndarray,
    w: np.ndarray,
) -> np.ndarray:
    """Each step's likely share of what a flow has still to move, with the states interpolated."""
    n, m = len(start), len(mechanism.flows)
    shares, later = np.empty((last - first, m)), np.zeros(m)
    for step in range(last - 1, first - 1, -1):
        for k in range(n):
            w[k, 0] = start[k] + (end[k] - start[k]) * (step - first + 0.25) / (last - first) + 0.25
        quiet_laws(mechanism, table, step, w)
        own = shares[step - first]
        expectations(mechanism.flows, w, n, 0, steps.widths[step], own)
        for j in range(m):
            mean = own[j] if own[j] > 1e-12 else 1e-12
            later[j] += mean
            own[j] = mean / later[j]
    return shares


@internal
def preferred(weight: float, total: float, key: np.uint64) -> tuple[bool, float]:
    """Whether a try of this log-weight replaces those before it, and the log of all weights."""
    if not total > -math.inf:
        return True, weight
    if not weight > -math.inf:
        return False, total
    total = max(total, weight) + math.log1p(math.exp(-abs(total - weight)))
    return math.log(uniform(key)) < weight - total, total


@internal
def _filled_in(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    first: int,
    last: int,
    start: np.ndarray,
    end: np.ndarray,
    w: np.ndarray,
    key: np.uint64,
) -> np.ndarray:
    """The counts of a row's steps, (step, flow), given its totals in `end`."""
    flows, n, m = mechanism.flows, len(start), len(mechanism.flows)
    shares = shares_by_step(mechanism, steps, table, first, last, start, end, w)
    kept, tried, rest, total = np.empty_like(shares), np.empty_like(shares), np.empty(m), -math.inf
    for attempt in range(MOST_TRIES if last > first + 1 else 1):
        if attempt >= TRIES and total > -math.inf:
            break
        weight, own = 0.0, branch(key, attempt)
        for k in range(n):
            w[k, 0] = start[k]
        for j in range(m):
            rest[j] = max(end[n + j], 0.0)
        for at in range(last - first):
            quiet_laws(mechanism, table, first + at, w)
            left = 0.0
            for r in range(m):
                j, left = flows[r, FLOW], supply(flows, r, w, 0, left)
                count = law = w[n + m + j, 0]
                if flows[r, LAW] != CERTAIN:
                    share = (
                        shares[at, j] if (law > 0 and left > 0) or first + at + 1 == last else 0.0
                    )
                    count = binomial(rest[j], share, branch(own, at * m + j))
                    if last > first + 1:
                        weight += log_chance(flows[r, LAW], count, left, law)
                        weight -= log_binomial(count, rest[j], share)
                tried[at, j] = w[n + 2 * m + j, 0] = count
                rest[j], left = rest[j] - count, left - count
            call(mechanism.move, (w, 1))
        better, total = preferred(weight, total, branch(own, -2))
        if better:
            kept, tried = tried, kept
    return kept


@internal
def _recounted(
    law: int, count: float, had: float, old: float, has: float, new: float, key: np.uint64
) -> float:
    """The count out of `has` under the law `new`, given that out of `had` under `old`."""
    if law == CERTAIN:
        return new
    if has == had and new == old:
        return count
    if not new >= 0:
        return math.nan
    if law == BINOMIAL:
        had, has = max(had, count), max(has, 0.0)
        both = min(had, has)
        count = hypergeometric(had, count, both, branch(key, 0))
        if new < old:
            count = binomial(count, new / old, branch(key, 1))
        elif new > old:
            count += binomial(both - count, (new - old) / max(1 - old, 1e-9), branch(key, 1))
        return count + binomial(has - both, new, branch(key, 2))
    tries = MOST_TRIES if count == had else 0  # more may have been turned away
    for attempt in range(tries):
        wanted = poisson(old, branch(key, 3 + attempt))
        if wanted >= count:
            count = wanted
            break
    if new < old:
        return min(binomial(count, new / old, branch(key, 1)), has)
    return min(count + poisson(new - old, branch(key, 1)), has)


@compiled
def couple(
    mechanism: Mechanism,
    steps: Steps,
    old_initial: np.ndarray,
    old_values: np.ndarray,
    new_initial: np.ndarray,
    new_values: np.ndarray,
    known: np.ndarray,
    seeds: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with the counterfactual of `known`. Both are (draw, row, column)."""
    flows, n, m = mechanism.flows, len(mechanism.whole), len(mechanism.flows)
    was, w, start, means = new_block(mechanism), new_block(mechanism), np.empty(n), np.empty(m)
    for draw in range(len(out)):
        old = tabulated(mechanism, steps, old_values[draw])
        new = tabulated(mechanism, steps, new_values[draw])
        for k in range(n + m):
            w[k, 0] = starting(mechanism, new_initial[draw], k) if k < n else 0.0
        for row in range(known.shape[1]):
            first, last, end = steps.ends[row - 1] if row else 0, steps.ends[row], known[draw, row]
            for k in range(n):
                start[k] = (
                    known[draw, row - 1, k] if row else starting(mechanism, old_initial[draw], k)
                )
            if unchanged(start, w, old, new, first, last):
                for k in range(n + m):
                    w[k, 0] = end[k]
                first = last
            key = branch(branch(seeds[draw], -2), row)
            counts = _filled_in(mechanism, steps, old, first, last, start, end, was, key)
            for k in range(n):
                was[k, 0] = start[k]
            for step in range(first, last):
                own, moved = branch(key, first - step - 2), counts[step - first]
                quiet_laws(mechanism, old, step, was)
                expectations(flows, was, n, 0, steps.widths[step], means)
                for r in range(m):
                    if flows[r, SHAPE] >= 0:  # the noise, given the count that it led to
                        j, shape = flows[r, FLOW], old[step, flows[r, SHAPE]]
                        noise = gamma(shape + moved[j], branch(own, m + j))
                        was[n + 2 * m + j, 0] = noise = (
                            noise * (shape + moved[j]) / (shape + means[j])
                        )
                        if new[step, flows[r, SHAPE]] != shape:
                            noise = gamma(new[step, flows[r, SHAPE]], branch(own, 2 * m + j))
                        w[n + 2 * m + j, 0] = noise
                call(mechanism.laws, (old, step, was, 1))
                call(mechanism.laws, (new, step, w, 1))
                had = has = 0.0
                for r in range(m):
                    j, at = flows[r, FLOW], n + m + flows[r, FLOW]
                    had, has = supply(flows, r, was, 0, had), supply(flows, r, w, 0, has)
                    count = _recounted(
                        flows[r, LAW], moved[j], had, was[at, 0], has, w[at, 0], branch(own, j)
                    )
                    was[at + m, 0], w[at + m, 0] = moved[j], count
                    had, has = had - moved[j], has - count
                call(mechanism.move, (was, 1))
                call(mechanism.move, (w, 1))
            if not recorded(w, n, out[draw, row]):
                break
