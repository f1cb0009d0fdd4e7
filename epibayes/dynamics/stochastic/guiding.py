"""Particles that are steered to meet exact data, and weighted for it.

An exact value fixes a sum of the row's flow totals. In each step, the flows in that sum are sped
up or slowed down so that they are expected to meet it (the conditioned hazard of Golightly and
Wilkinson 2015). The last discrete step sets one flow for each sum to what is still missing. A
particle's weight is its probability under the chain over that under the steering, so the estimate
of the likelihood stays unbiased.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.batches import BLOCK
from epibayes.dynamics.stochastic.compiling import call, inlined, internal
from epibayes.dynamics.stochastic.events import MOST_EVENTS, event_rates, pick
from epibayes.dynamics.stochastic.mechanism import (
    BINOMIAL,
    FLOW,
    LAW,
    Mechanism,
    Steps,
    shift,
    supply,
)
from epibayes.dynamics.stochastic.stepping import (
    block_counts,
    block_laws,
    expectations,
    log_chance,
    quiet_laws,
)

_SLOWEST = 0.1  # the least factor on a flow that the data do not fix, so that it stays possible


class Sums(NamedTuple):
    """What the exact data that a row is steered to fix, in reduced row echelon form."""

    matrix: np.ndarray  # (series, flow): each sum's coefficients, all zero if it fixes nothing new
    mixing: np.ndarray  # (series, series): turns what the data lack into what the sums lack
    pivots: np.ndarray  # (series,): the flow that a sum is solved for, or -1


def reduced(effects: np.ndarray) -> Sums:
    """Gauss-Jordan elimination of how each flow moves each series: (series, flow)."""
    count, flows = effects.shape
    both, pivots = np.hstack([effects, np.eye(count)]), np.full(count, -1)
    for s, row in enumerate(both):
        if abs(row[:flows]).max() > 1e-9:
            pivots[s] = j = np.where(abs(row[:flows]) > 1e-9, abs(row[:flows]), np.inf).argmin()
            row /= row[j]
            others = np.arange(count) != s
            both[others] -= np.outer(both[others, j], row)
    both[abs(both) < 1e-9] = 0
    return Sums(both[:, :flows].copy(), both[:, flows:].copy(), pivots)


@internal
def look_ahead(
    mechanism: Mechanism, steps: Steps, table: np.ndarray, first: int, last: int, w: np.ndarray
) -> np.ndarray:
    """What each flow is expected to move after each step, over what it moves in that step.

    It follows the expected flows from the block's first particle.
    """
    flows, n, m = mechanism.flows, len(mechanism.whole), len(mechanism.flows)
    means, later = np.empty((last - first, m)), np.zeros(m)
    for step in range(first, last):
        quiet_laws(mechanism, table, step, w)
        expectations(flows, w, n, 0, steps.widths[step], means[step - first])
        for r in range(m):
            shift(flows, r, w, n, 0, means[step - first, flows[r, FLOW]])
    for at in range(last - first - 1, -1, -1):
        for j in range(m):
            mean, after = means[at, j], last - first - 1 - at
            ratio = later[j] / mean if mean > 0 else after
            means[at, j] = min(ratio, 10.0 * after) if ratio >= 0 else after
            later[j] += mean
    return means


@internal
def least_factors(sums: Sums) -> np.ndarray:
    """For each flow: 0 if the data fix its total, 1 if it is in no sum, or else `_SLOWEST`."""
    least = np.ones(sums.matrix.shape[1])
    for s in range(len(sums.pivots)):
        terms = 0
        for j in range(len(least)):
            terms += sums.matrix[s, j] != 0
        for j in range(len(least)):
            if sums.matrix[s, j] != 0:
                least[j] = 0.0 if terms == 1 else _SLOWEST
    return least


@inlined
def _factors(
    matrix: np.ndarray,
    least: np.ndarray,
    missing: np.ndarray,
    i: int,
    expected: np.ndarray,
    system: np.ndarray,
    out: np.ndarray,
) -> None:
    """The factors nearest 1 that make the `expected` rest of each flow meet what is `missing`."""
    count, m = matrix.shape
    for s in range(count):
        for t in range(count + 1):
            total = missing[s, i] if t == count else 1e-12 * (s == t)
            for j in range(m):
                if matrix[s, j] != 0:
                    total += matrix[s, j] * expected[j] * (-1.0 if t == count else matrix[t, j])
            system[s, t] = total
        system[s, s] *= 1 + 1e-9
    for s in range(count):
        for t in range(count):
            if t != s and system[t, s] != 0:
                ratio = system[t, s] / system[s, s]
                for u in range(s, count + 1):
                    system[t, u] -= ratio * system[s, u]
    for j in range(m):
        factor = 1.0
        for s in range(count):
            if matrix[s, j] != 0 and least[j] == 0:
                factor = missing[s, i] / expected[j]
            elif matrix[s, j] != 0:
                factor += matrix[s, j] * system[s, count] / system[s, s]
        out[j] = min(factor, 1e12) if factor > least[j] else least[j]


@internal
def _log_ratio(law: int, count: float, n: float, true: float, steered: float) -> float:
    """The log-probability of a count under its true law, less that under the steered one."""
    if law != BINOMIAL:
        return log_chance(law, count, n, true) - log_chance(law, count, n, steered)
    ratio = count * math.log(true / steered) if count else 0.0
    return ratio + (n - count) * math.log1p((steered - true) / (1 - steered))


@internal
def steer_steps(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    first: int,
    last: int,
    sums: Sums,
    ahead: np.ndarray,
    missing: np.ndarray,
    logs: np.ndarray,
    w: np.ndarray,
    size: int,
    key: np.uint64,
    own: np.ndarray,
) -> None:
    """Take a block through a row, towards data that lie at the end of the steps in `ahead`.

    `missing` is (sum, particle), and `logs` gains the log-weights.
    """
    flows, n, m = mechanism.flows, len(mechanism.whole), len(mechanism.flows)
    matrix, pivots, least = sums.matrix, sums.pivots, least_factors(sums)
    true, system = np.empty((m, BLOCK)), np.empty((len(pivots), len(pivots) + 1))
    expected, factors, given = np.empty(m), np.empty(m), np.zeros(m, np.bool_)
    solves, lead = np.full(m, -1), 0  # the sum that each flow is solved from, and the first sum
    for s in range(len(pivots) - 1, -1, -1):
        if pivots[s] >= 0:
            solves[pivots[s]], lead = s, s
    for step in range(first, last):
        block_laws(mechanism, table, step, w, size, branch(key, step))
        closing, steering = step + 1 == first + len(ahead), False
        for j in range(m):
            given[j] = closing and solves[j] >= 0
            steering |= least[j] < 1 and not given[j]
        for i in range(size):
            if steering:
                expectations(flows, w, n, i, steps.widths[step], expected)
                for j in range(m):
                    expected[j] *= 1 + ahead[step - first, j]
                _factors(matrix, least, missing, i, expected, system, factors)
            for r in range(m):
                j = flows[r, FLOW]
                true[j, i] = law = w[n + m + j, i]
                if given[j]:
                    w[n + 2 * m + j, i] = max(missing[solves[j], i], 0.0) if least[j] == 0 else 0.0
                elif least[j] < 1 and law > 0 and flows[r, LAW] != BINOMIAL:
                    w[n + m + j, i] = law * factors[j]
                elif least[j] < 1 and 0 < law < 1:
                    w[n + m + j, i] = min(law * factors[j], max(law, 0.9))
        block_counts(mechanism, w, size, branch(key, step), given, own)
        for i in range(size):
            for s in range(len(pivots)):
                for j in range(m):
                    if matrix[s, j] != 0 and not given[j]:
                        missing[s, i] -= matrix[s, j] * w[n + 2 * m + j, i]
            left = offered = 0.0  # in truth, and when the counts were drawn
            for r in range(m):
                j, law = flows[r, FLOW], flows[r, LAW]
                left, offered = supply(flows, r, w, i, left), supply(flows, r, w, i, offered)
                count = drawn = w[n + 2 * m + j, i]
                steered = w[n + m + j, i]
                if given[j]:
                    count, s = np.rint(missing[solves[j], i]), solves[j]
                    w[n + 2 * m + j, i], missing[s, i] = count, missing[s, i] - count
                    logs[s, i] += log_chance(law, count, left, steered)
                elif left != offered:
                    logs[lead, i] += log_chance(law, count, left, true[j, i])
                    logs[lead, i] -= log_chance(law, count, offered, steered)
                elif steered != true[j, i]:
                    logs[lead, i] += _log_ratio(law, count, left, true[j, i], steered)
                left, offered = left - count, offered - drawn
        call(mechanism.move, (w, size))


@internal
def steer_events(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    first: int,
    last: int,
    sums: Sums,
    least: np.ndarray,
    ahead: np.ndarray,
    missing: np.ndarray,
    i: int,
    w: np.ndarray,
    key: np.uint64,
) -> float:
    """Take a block's first particle through a row in continuous time, and return its log-weight.

    Column i of `missing` is its own. With no sums, this is Gillespie's direct method.
    """
    flows, n, m, matrix = mechanism.flows, len(mechanism.whole), len(mechanism.flows), sums.matrix
    rates, steered, factors = np.empty(m), np.empty(m), np.ones(m)
    system, weight, events, steering = np.empty((len(matrix), len(matrix) + 1)), 0.0, 0, False
    for j in range(m):
        steering |= least[j] < 1
    for step in range(first, last):
        left = width = steps.widths[step]
        while left > 0:
            total = pace = event_rates(mechanism.laws, flows, table, step, w, n, rates)
            if not total >= 0 or events > MOST_EVENTS:
                w[0, 0] = math.nan
                return -math.inf
            hold = left
            if steering:
                for j in range(m):
                    steered[j] = rates[j] * (left + width * ahead[step - first, j])
                _factors(matrix, least, missing, i, steered, system, factors)
                for s in range(len(matrix)):
                    # While events are due, their rates are raised again as time runs out.
                    if step + 1 == first + len(ahead) and missing[s, i] and left > 1e-6 * width:
                        hold = left / 2
            pace = 0.0
            for j in range(m):
                steered[j] = rates[j] * factors[j]
                pace += steered[j]
            key = branch(key, 0)
            gap = min(-math.log(uniform(key)) / pace, hold)
            weight, left = weight + (pace - total) * gap, left - gap
            if gap < hold:
                j, events = pick(steered, pace * uniform(branch(key, 1))), events + 1
                shift(flows, j, w, n, 0, 1.0)
                if steering:
                    weight -= math.log(factors[j])
                    for s in range(len(matrix)):
                        missing[s, i] -= matrix[s, j]
    return weight
