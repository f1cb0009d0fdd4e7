"""A chain in continuous time, simulated event by event.

Each flow has a unit Poisson process of its own, run at the flow's rate (Anderson's modified next
reaction method). That is exact, as Gillespie's direct method is, and two scenarios with one seed
share each flow's luck.
"""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic.compiling import call, compiled, inlined
from epibayes.dynamics.stochastic.mechanism import (
    SOURCE,
    Mechanism,
    Steps,
    new_block,
    shift,
    starting,
    tabulated,
)
from epibayes.dynamics.stochastic.stepping import recorded

MOST_EVENTS = 50_000_000  # in one path


@inlined
def event_rates(
    laws: int,
    flows: np.ndarray,
    table: np.ndarray,
    step: int,
    w: np.ndarray,
    n: int,
    out: np.ndarray,
) -> float:
    """The rates of a block's first particle, and their sum: NaN if one is negative or infinite.

    Nobody leaves an empty compartment.
    """
    call(laws, (table, step, w, 1))
    total = 0.0
    for j in range(len(flows)):
        empty = flows[j, SOURCE] >= 0 and w[flows[j, SOURCE], 0] < 1
        out[j] = 0.0 if empty else w[n + len(flows) + j, 0]
        total += out[j] if 0 <= out[j] < math.inf else math.nan
    return total


@inlined
def pick(weights: np.ndarray, share: float) -> int:
    """The place at which the running sum of the weights passes `share`."""
    chosen = 0
    for j in range(len(weights)):
        chosen = j if weights[j] > 0 and share >= 0 else chosen
        share -= weights[j]
    return chosen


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
    """Fill `out`, (draw, row, column), from the row `first` on."""
    flows, n, m = mechanism.flows, len(mechanism.whole), len(mechanism.flows)
    w, rates, waits, keys = new_block(mechanism), np.empty(m), np.empty(m), np.empty(m, np.uint64)
    for draw in range(len(out)):
        table, events = tabulated(mechanism, steps, values[draw]), 0
        for k in range(n + m):
            w[k, 0] = starting(mechanism, initial[draw], k) if k < n else 0.0
        for j in range(m):
            keys[j] = branch(seeds[draw], j)
            waits[j] = -math.log(uniform(keys[j]))
        for row in range(first, len(steps.ends)):
            for step in range(steps.ends[row - 1] if row else 0, steps.ends[row]):
                left = steps.widths[step]
                while True:
                    total = event_rates(mechanism.laws, flows, table, step, w, n, rates)
                    if not total >= 0 or events > MOST_EVENTS:
                        w[0, 0] = math.nan
                        break
                    gap, fired = left, -1
                    for j in range(m):
                        if waits[j] < rates[j] * gap:
                            gap, fired = waits[j] / rates[j], j
                    for j in range(m):
                        waits[j] = max(waits[j] - rates[j] * gap, 0.0)
                    if fired < 0:
                        break
                    shift(flows, fired, w, n, 0, 1.0)
                    keys[fired], left, events = branch(keys[fired], 0), left - gap, events + 1
                    waits[fired] = -math.log(uniform(keys[fired]))
            if not recorded(w, n, out[draw, row]):
                break
