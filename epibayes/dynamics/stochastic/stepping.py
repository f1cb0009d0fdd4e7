"""A chain in discrete steps: the counts of one step, for one path or for a block of particles."""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.splitmix import branch
from epibayes.dynamics.stochastic.batches import binomials, gammas, poissons
from epibayes.dynamics.stochastic.compiling import call, compiled, inlined, internal
from epibayes.dynamics.stochastic.mechanism import (
    BINOMIAL,
    CERTAIN,
    FLOW,
    LAW,
    POISSON,
    RATE,
    SHAPE,
    SHARED,
    SUPPLY,
    Mechanism,
    Steps,
    new_block,
    starting,
    supply,
    tabulated,
)
from epibayes.dynamics.stochastic.probabilities import log_binomial, log_limited_poisson
from epibayes.dynamics.stochastic.variates import binomial, gamma, poisson


@internal
def log_chance(law: int, count: float, available: float, argument: float) -> float:
    """The log-probability of a flow's count."""
    if law == CERTAIN:
        return 0.0
    if count != np.floor(count):
        return -math.inf
    if law == BINOMIAL:
        return log_binomial(count, available, argument)
    return log_limited_poisson(count, argument, available)


@internal
def count_of(law: int, available: float, argument: float, key: np.uint64) -> float:
    """A flow's random count."""
    if law == BINOMIAL:
        return binomial(available, argument, key)
    return np.minimum(poisson(argument, key), available) if law == POISSON else argument


@inlined
def expectations(
    flows: np.ndarray, w: np.ndarray, n: int, i: int, h: float, out: np.ndarray
) -> None:
    """Roughly what particle i's laws make each flow move in a step of width h."""
    left = 0.0
    for r in range(len(flows)):
        j, law = flows[r, FLOW], flows[r, LAW]
        if not flows[r, SHARED]:
            left = w[flows[r, SUPPLY], i] if flows[r, SUPPLY] >= 0 else 1e100
        mean = w[n + len(flows) + j, i]
        if law == RATE:
            mean = -left * math.expm1(-mean * h / left) if left > 0 else 0.0
        out[j] = left * mean if law == BINOMIAL else min(mean, left)
        left -= out[j]


@internal
def quiet_laws(mechanism: Mechanism, table: np.ndarray, step: int, w: np.ndarray) -> None:
    """The laws of a block's first particle, without gamma noise."""
    m = len(mechanism.flows)
    for j in range(m):
        w[len(mechanism.whole) + 2 * m + j, 0] = 1.0
    call(mechanism.laws, (table, step, w, 1))


@internal
def block_laws(
    mechanism: Mechanism, table: np.ndarray, step: int, w: np.ndarray, size: int, key: np.uint64
) -> None:
    """Draw a block's gamma noise, and fill in its laws."""
    flows, m = mechanism.flows, len(mechanism.flows)
    for r in range(m):
        if flows[r, SHAPE] >= 0:
            noise = w[len(mechanism.whole) + 2 * m + flows[r, FLOW]]
            gammas(table[step, flows[r, SHAPE]], branch(key, m + flows[r, FLOW]), noise, size)
    call(mechanism.laws, (table, step, w, size))


@internal
def block_counts(
    mechanism: Mechanism,
    w: np.ndarray,
    size: int,
    key: np.uint64,
    given: np.ndarray,
    own: np.ndarray,
) -> None:
    """Draw a block's counts from its laws, except those that are `given`."""
    flows, n, m = mechanism.flows, len(mechanism.whole), len(mechanism.flows)
    spare, source = w[n + 3 * m], 0
    for r in range(m):
        j = flows[r, FLOW]
        if flows[r, SHARED]:
            before, taken = w[source], w[n + 2 * m + flows[r - 1, FLOW]]
            if source == n + 3 * m:
                for i in range(size):
                    spare[i] -= taken[i]
            else:
                for i in range(size):
                    spare[i] = before[i] - taken[i]
        source = n + 3 * m if flows[r, SHARED] else flows[r, SUPPLY]
        laws, counts, available = w[n + m + j], w[n + 2 * m + j], w[source]
        if given[j]:
            continue
        if flows[r, LAW] == BINOMIAL:
            binomials(available, laws, branch(key, j), counts, size, own)
        elif flows[r, LAW] == POISSON:
            poissons(laws, branch(key, j), counts, size, own)
            for i in range(size if source >= 0 else 0):
                counts[i] = np.floor(available[i]) if available[i] < counts[i] else counts[i]
        else:
            for i in range(size):
                counts[i] = laws[i]


@internal
def recorded(w: np.ndarray, n: int, out: np.ndarray) -> bool:
    """Write the first particle's states and totals, if they are finite, and restart the totals."""
    total = 0.0
    for k in range(len(out)):
        total += w[k, 0]
    for k in range(len(out)):
        out[k] = w[k, 0] if math.isfinite(total) else math.nan
        w[k, 0] = w[k, 0] if k < n else 0.0
    return math.isfinite(total)


@compiled
def simulate(
    mechanism: Mechanism,
    steps: Steps,
    initial: np.ndarray,
    values: np.ndarray,
    first: int,
    seeds: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out`, (draw, row, column), from the row `first` on.

    A count's key depends on its row, its step in that row and its flow, and on nothing else.
    """
    flows, n, m = mechanism.flows, len(mechanism.whole), len(mechanism.flows)
    w = new_block(mechanism)
    for draw in range(len(out)):
        table = tabulated(mechanism, steps, values[draw])
        for k in range(n + m):
            w[k, 0] = starting(mechanism, initial[draw], k) if k < n else 0.0
        for row in range(first, len(steps.ends)):
            opening = steps.ends[row - 1] if row else 0
            for step in range(opening, steps.ends[row]):
                key, left = branch(branch(seeds[draw], row), step - opening), 0.0
                for r in range(m):
                    if flows[r, SHAPE] >= 0:
                        shape, j = table[step, flows[r, SHAPE]], flows[r, FLOW]
                        w[n + 2 * m + j, 0] = gamma(shape, branch(key, m + j))
                call(mechanism.laws, (table, step, w, 1))
                for r in range(m):
                    j, left = flows[r, FLOW], supply(flows, r, w, 0, left)
                    count = count_of(flows[r, LAW], left, w[n + m + j, 0], branch(key, j))
                    w[n + 2 * m + j, 0], left = count, left - count
                call(mechanism.move, (w, 1))
            if not recorded(w, n, out[draw, row]):
                break
