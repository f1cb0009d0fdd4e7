"""The counterfactual of a known path in continuous time, coupled to it event by event.

An event of the known path happens again with the probability of its new rate over its old one.
Where the new rate is higher, further events come at the difference. The times of the known events
are filled in from each row's totals, as in `coupled_steps`.
"""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.compiling import compiled, internal
from epibayes.dynamics.stochastic.coupled_steps import (
    MOST_TRIES,
    TRIES,
    preferred,
    shares_by_step,
    unchanged,
)
from epibayes.dynamics.stochastic.events import MOST_EVENTS, event_rates, pick
from epibayes.dynamics.stochastic.mechanism import (
    Mechanism,
    Steps,
    new_block,
    shift,
    starting,
    tabulated,
)
from epibayes.dynamics.stochastic.stepping import recorded
from epibayes.dynamics.stochastic.variates import binomial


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
    """A row's events, given its totals: the wait for each, and its flow or -1 for a step's end."""
    flows, n, m = mechanism.flows, len(start), len(mechanism.flows)
    shares, length = (
        shares_by_step(mechanism, steps, table, first, last, start, end, w),
        last - first,
    )
    for j in range(m):
        length += int(end[n + j])
    kept, tried, total = np.empty((length, 2)), np.empty((length, 2)), -math.inf
    rest, due, rates, unspent, density = (
        np.empty(m),
        np.empty(m),
        np.empty(m),
        np.empty(m),
        np.empty(m),
    )
    for attempt in range(MOST_TRIES):
        if attempt >= TRIES and total > -math.inf:
            break
        weight, own, at = 0.0, branch(key, attempt), 0
        for k in range(n):
            w[k, 0] = start[k]
        for j in range(m):
            rest[j], unspent[j] = end[n + j], 1.0
        for step in range(first, last):
            left, waiting = steps.widths[step], 0.0
            for j in range(m):
                own, share = branch(own, 0), shares[step - first, j]
                due[j], density[j] = binomial(rest[j], share, own), unspent[j] * share / left
                rest[j], unspent[j], waiting = (
                    rest[j] - due[j],
                    unspent[j] * (1 - share),
                    waiting + due[j],
                )
            while waiting >= 0:  # the next of so many uniform times
                own = branch(own, 0)
                gap = -left * math.expm1(math.log(uniform(own)) / waiting) if waiting else left
                weight -= gap * event_rates(mechanism.laws, flows, table, step, w, n, rates)
                j = pick(due, waiting * uniform(branch(own, 1))) if waiting else -1
                if waiting:
                    weight, due[j] = weight + math.log(rates[j] / density[j]), due[j] - 1
                    shift(flows, j, w, n, 0, 1.0)
                tried[at, 0], tried[at, 1] = gap, j
                at, left, waiting = at + 1, left - gap, waiting - 1
        better, total = preferred(weight, total, branch(own, 2))
        if better:
            kept, tried = tried, kept
    return kept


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
    flows, n, m, laws = mechanism.flows, len(mechanism.whole), len(mechanism.flows), mechanism.laws
    was, w, start = new_block(mechanism), new_block(mechanism), np.empty(n)
    before, after, extra = np.empty(m), np.empty(m), np.empty(m)
    for draw in range(len(out)):
        old = tabulated(mechanism, steps, old_values[draw])
        new, added = tabulated(mechanism, steps, new_values[draw]), 0
        for k in range(n + m):
            w[k, 0] = starting(mechanism, new_initial[draw], k) if k < n else 0.0
        for row in range(known.shape[1]):
            step, last, end = steps.ends[row - 1] if row else 0, steps.ends[row], known[draw, row]
            for k in range(n):
                start[k] = (
                    known[draw, row - 1, k] if row else starting(mechanism, old_initial[draw], k)
                )
            key, events = branch(branch(seeds[draw], -2), row), np.empty((0, 2))
            if unchanged(start, w, old, new, step, last):
                for k in range(n + m):
                    w[k, 0] = end[k]
            else:
                events = _filled_in(mechanism, steps, old, step, last, start, end, was, key)
            for k in range(n):
                was[k, 0] = start[k]
            for at in range(len(events)):
                left, fired = events[at, 0], int(events[at, 1])
                event_rates(laws, flows, old, step, was, n, before)
                while True:
                    total = 0 * event_rates(laws, flows, new, step, w, n, after)
                    for j in range(m):
                        extra[j] = max(after[j] - before[j], 0.0)
                        total += extra[j]
                    if not total >= 0 or added > MOST_EVENTS:
                        w[0, 0] = math.nan
                        break
                    key = branch(key, -2)
                    left += math.log(uniform(key)) / total
                    if not left > 0:
                        break
                    shift(flows, pick(extra, total * uniform(branch(key, 0))), w, n, 0, 1.0)
                    added += 1
                if fired < 0:
                    step += 1
                    continue
                shift(flows, fired, was, n, 0, 1.0)
                if uniform(branch(key, 1)) * before[fired] < after[fired]:
                    shift(flows, fired, w, n, 0, 1.0)
            if not recorded(w, n, out[draw, row]):
                break
