"""The exact probability of a row's flow totals in continuous time.

The flows' running totals only rise, so every path to given totals stays in the box of smaller
ones (Ho et al. 2018). The forward equations on that box are solved by uniformisation: a series of
positive terms, which loses no digits however small the probability is.
"""

from __future__ import annotations

import math

import numpy as np

from epibayes.dynamics.stochastic.compiling import internal
from epibayes.dynamics.stochastic.events import event_rates
from epibayes.dynamics.stochastic.mechanism import Mechanism, Steps, shift
from epibayes.dynamics.stochastic.weights import sums

_MOST_CELLS = 200_000
_MOST_WORK = 3e7  # cells times terms


@internal
def _rates(
    mechanism: Mechanism,
    table: np.ndarray,
    step: int,
    totals: np.ndarray,
    strides: np.ndarray,
    w: np.ndarray,
    into: np.ndarray,
    exits: np.ndarray,
) -> float:
    """For each cell, the rate into it by each flow and the rate out of it. Returns the fastest."""
    flows, n, m = mechanism.flows, len(mechanism.whole), len(totals)
    rates, at, fastest = np.empty(m), np.zeros(m), 0.0
    for cell in range(len(exits)):
        possible = True
        for k in range(n):
            possible &= w[k, 0] >= 0 or mechanism.signed[k]
        exits[cell] = (
            event_rates(mechanism.laws, flows, table, step, w, n, rates) if possible else 0.0
        )
        fastest = fastest if exits[cell] <= fastest or fastest != fastest else exits[cell]
        for j in range(m):
            if at[j] < totals[j]:
                into[j, cell + strides[j]] = rates[j] if possible else 0.0
        for j in range(m):  # on to the next cell, and after the last one back to the first
            change = 1.0 if at[j] < totals[j] else -at[j]
            shift(flows, j, w, n, 0, change)
            at[j] += change
            if change > 0:
                break
    return fastest


@internal
def _next_term(
    term: np.ndarray,
    stay: np.ndarray,
    into: np.ndarray,
    strides: np.ndarray,
    by: float,
    out: np.ndarray,
) -> None:
    out[0], later, rates, here, stays = (
        by * stay[0] * term[0],
        out[1:],
        into[0, 1:],
        term[1:],
        stay[1:],
    )
    for cell in range(len(later)):  # the first flow's stride is 1
        later[cell] = by * (stays[cell] * here[cell] + rates[cell] * term[cell])
    for j in range(1, len(strides)):
        later, rates = out[strides[j] :], into[j, strides[j] :]
        for cell in range(len(later)):
            later[cell] += by * rates[cell] * term[cell]


@internal
def log_transition(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    first: int,
    last: int,
    totals: np.ndarray,
    w: np.ndarray,
) -> float:
    """From the state of a block's first particle. NaN where it would take too long, or fails."""
    m, cells, events = len(totals), 1, 0.0
    strides, boosts = np.empty(m, np.int64), np.zeros(m)
    for j in range(m):
        if not (0 <= totals[j] == np.floor(totals[j]) and cells * (totals[j] + 1) <= _MOST_CELLS):
            return math.nan
        strides[j], cells, events = cells, cells * int(totals[j] + 1), events + totals[j]
    mass, term, spare, stay = np.zeros(cells), np.empty(cells), np.empty(cells), np.empty(cells)
    into, mass[0], scale, work = np.zeros((m, cells)), 1.0, 0.0, 0.0
    while first < last:
        step, time = first, 0.0
        while first < last and steps.points[first] == steps.points[step]:
            time, first = time + steps.widths[first], first + 1
        fastest = _rates(mechanism, table, step, totals, strides, w, into, stay)
        terms = events + fastest * time + 8 * math.sqrt(fastest * time) + 12
        work += terms * max(cells, 100)
        if not work < _MOST_WORK:
            return math.nan
        for j in range(m):
            if (
                boosts[j] == 0
            ):  # scales a flow's moves, so that far too slow a rate cannot underflow
                mean = 0.0
                for cell in range(cells):
                    mean += into[j, cell] * time / cells
                boosts[j] = totals[j] / mean if 0 < mean < 1e-3 * totals[j] else 1.0
                scale -= totals[j] * math.log(boosts[j])
            for cell in range(cells):
                into[j, cell] *= boosts[j]
        for cell in range(cells):
            stay[cell], term[cell] = fastest - stay[cell], mass[cell]
        scale -= fastest * time
        for k in range(1, int(terms) + 1):
            _next_term(term, stay, into, strides, time / k, spare)
            term, spare = spare, term
            for cell in range(cells - 1 if first == last else 0, cells):
                mass[cell] += term[cell]
            if first == last and k > events and term[-1] < 1e-14 * mass[-1]:
                break
            if k % 32 == 0 or k == int(terms):
                largest = sums(term)[0] + sums(mass)[0]
                for cell in range(cells):
                    term[cell], mass[cell] = term[cell] * (1 / largest), mass[cell] * (1 / largest)
                scale += math.log(largest)
    return scale + math.log(mass[-1]) if 1e-280 < mass[-1] < math.inf else math.nan
