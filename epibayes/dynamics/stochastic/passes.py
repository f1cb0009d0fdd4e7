"""One pass of the particle filter. It is compiled once, and calls each system's generated code.

Particles go through a row in blocks, each flow being drawn for a whole block before the next, and
are resampled when their effective number falls below half.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from epibayes.dynamics.splitmix import branch
from epibayes.dynamics.stochastic.batches import BLOCK, scratch
from epibayes.dynamics.stochastic.compiling import call, compiled, internal
from epibayes.dynamics.stochastic.guiding import (
    Sums,
    least_factors,
    look_ahead,
    steer_events,
    steer_steps,
)
from epibayes.dynamics.stochastic.lattice import log_transition
from epibayes.dynamics.stochastic.mechanism import (
    Mechanism,
    Steps,
    new_block,
    shift,
    starting,
    tabulated,
)
from epibayes.dynamics.stochastic.stepping import block_counts, block_laws
from epibayes.dynamics.stochastic.weights import distinct, fingerprint, resample, reweigh


class Data(NamedTuple):
    """The observed series."""

    score: int  # the address of the generated log-densities; an exact series gives its mean
    values: np.ndarray  # (row, series, 3): the value, NaN if missing, and its bounds if censored
    columns: np.ndarray  # (series, column): whether it depends on each state and flow total
    exact: np.ndarray  # (series,)
    order: np.ndarray  # in which a row's series are weighed: the exact ones first
    targets: np.ndarray  # (row,): that with the next exact data, or the row itself if none is
    clear: np.ndarray  # (row,): whether the data up to its target need the states there alone


class Filtering(NamedTuple):
    """One pass of the filter. After a term of -inf, nothing more is filled in."""

    terms: np.ndarray  # (row, series): each value's log-density, given those before it
    ess: np.ndarray  # (row, series): the effective number of particles after it; NaN if missing
    history: np.ndarray  # (row, column, particle), if kept
    shares: np.ndarray  # (row, particle): the weights of the history
    parents: np.ndarray  # (row, particle): the particle of this row that each one continues

    def trace(self, rng: np.random.Generator, count: int = 1) -> np.ndarray:
        """Whole paths given all the data, by following ancestors: (column, row, draw)."""
        chosen = [rng.choice(self.shares.shape[1], count, p=self.shares[-1])]
        for parents in self.parents[-2::-1]:
            chosen.append(parents[chosen[-1]])
        rows = np.arange(len(chosen))[:, None]
        return self.history[rows, :, chosen[::-1]].transpose(2, 0, 1)


@internal
def _copy(
    source: np.ndarray, start: int, target: np.ndarray, at: int, rows: int, size: int
) -> None:
    for k in range(rows):
        old, new = source[k, start:], target[k, at:]
        for i in range(size):
            new[i] = old[i]


@internal
def _score(
    data: Data,
    known: np.ndarray,
    row: int,
    s: int,
    cloud: np.ndarray,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    """The series' log-density for each particle, or its mean if it is exact."""
    count, length, used = len(out), 16, 0
    columns = np.empty(len(cloud), np.int64)
    for k in range(len(cloud)):
        columns[used], used = k, used + data.columns[s, k]
    while length < min(count, 4096):
        length *= 2
    places, scores = np.empty(count, np.int64), np.empty(count)
    size = distinct(cloud, columns[:used], np.empty(length, np.int32), places, spare)
    call(data.score, (s, data.values[row, s], known[row], spare, count, size, scores))
    for i in range(count):
        out[i] = scores[np.uint64(places[i])]


@internal
def _prepared(
    data: Data, known: np.ndarray, row: int, sums: Sums, cloud: np.ndarray, spare: np.ndarray
) -> np.ndarray:
    """What each sum lacks of the data in a row: (sum, particle)."""
    missing, means = np.zeros((len(data.exact), cloud.shape[1])), np.empty(cloud.shape[1])
    for t in range(len(missing)):
        y = data.values[row, t, 0]
        if data.exact[t] and y == y:
            _score(data, known, row, t, cloud, spare, means)
            for s in range(len(missing)):
                for i in range(len(means) if sums.mixing[s, t] else 0):
                    missing[s, i] += sums.mixing[s, t] * (y - means[i])
    return missing


@internal
def _centre(cloud: np.ndarray, weights: np.ndarray, w: np.ndarray) -> bool:
    """Make the block's first particle their mean. Returns whether the living are all alike."""
    alike = True
    for k in range(len(cloud)):
        w[k, 0], low, high = 0.0, math.inf, -math.inf
        for i in range(len(weights)):
            if weights[i] > 0:
                w[k, 0] += weights[i] * cloud[k, i]
                low, high = min(low, cloud[k, i]), max(high, cloud[k, i])
        w[k, 0], alike = low if low == high else w[k, 0], alike and low == high
    return alike


@internal
def _in_steps(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    row: int,
    target: int,
    sums: Sums,
    missing: np.ndarray,
    cloud: np.ndarray,
    weights: np.ndarray,
    logs: np.ndarray,
    w: np.ndarray,
    key: np.uint64,
) -> None:
    """Steer the particles through a row of discrete steps, towards the data in the row `target`."""
    first, last, own = steps.ends[row - 1] if row else 0, steps.ends[row], scratch()
    _centre(cloud, weights, w)
    ahead = look_ahead(mechanism, steps, table, first, steps.ends[target], w)
    lacks, gains = np.empty((len(logs), BLOCK)), np.empty((len(logs), BLOCK))
    for start in range(0, len(weights), BLOCK):
        size, block = min(BLOCK, len(weights) - start), branch(key, start)
        for whole, part in ((cloud, w), (missing, lacks), (logs, gains)):
            _copy(whole, start, part, 0, len(whole), size)
        steer_steps(
            mechanism, steps, table, first, last, sums, ahead, lacks, gains, w, size, block, own
        )
        for whole, part in ((cloud, w), (missing, lacks), (logs, gains)):
            _copy(part, 0, whole, start, len(whole), size)


@internal
def _in_events(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    row: int,
    target: int,
    sums: Sums,
    missing: np.ndarray,
    cloud: np.ndarray,
    weights: np.ndarray,
    logs: np.ndarray,
    w: np.ndarray,
    key: np.uint64,
    clear: bool,
) -> float:
    """Take the particles through a row in continuous time, towards the data in the row `target`.

    It returns the exact log-probability of those data if they fix every flow, and otherwise NaN.
    """
    first, last, final = steps.ends[row - 1] if row else 0, steps.ends[row], steps.ends[target]
    least, totals = least_factors(sums), np.full(len(mechanism.flows), -1.0)
    alive, chance, lead = weights.argmax(), math.nan, 0
    for s in range(len(logs) - 1, -1, -1):
        if sums.pivots[s] >= 0:
            totals[sums.pivots[s]], lead = missing[s, alive], s
    if _centre(cloud, weights, w) and clear:
        chance = log_transition(mechanism, steps, table, first, final, totals, w)
        _centre(cloud, weights, w)
    ahead = look_ahead(mechanism, steps, table, first, final, w)
    for i in range(len(weights)):
        if not weights[i] > 0:
            continue
        for k in range(len(cloud)):
            w[k, 0] = cloud[k, i]
        if chance == chance and row == target:
            for j in range(len(totals)):
                shift(mechanism.flows, j, w, len(mechanism.whole), 0, totals[j])
            for s in range(len(logs)):
                missing[s, i] *= sums.pivots[s] < 0
        else:
            logs[lead, i] = steer_events(
                mechanism,
                steps,
                table,
                first,
                last,
                sums,
                least,
                ahead,
                missing,
                i,
                w,
                branch(key, i),
            )
        for k in range(len(cloud)):
            cloud[k, i] = w[k, 0]
    return chance


@internal
def _freely(
    mechanism: Mechanism,
    steps: Steps,
    table: np.ndarray,
    row: int,
    cloud: np.ndarray,
    w: np.ndarray,
    key: np.uint64,
) -> None:
    """Take the particles through a row of discrete steps, as the chain itself would."""
    own, given = scratch(), np.zeros(len(mechanism.flows), np.bool_)
    for start in range(0, cloud.shape[1], BLOCK):
        size, block = min(BLOCK, cloud.shape[1] - start), branch(key, start)
        _copy(cloud, start, w, 0, len(cloud), size)
        for step in range(steps.ends[row - 1] if row else 0, steps.ends[row]):
            block_laws(mechanism, table, step, w, size, branch(block, step))
            block_counts(mechanism, w, size, branch(block, step), given, own)
            call(mechanism.move, (w, size))
        _copy(w, 0, cloud, start, len(cloud), size)


@compiled
def run(
    mechanism: Mechanism,
    steps: Steps,
    data: Data,
    in_steps: Sums | None,
    in_events: Sums | None,
    initial: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    count: int,
    seed: np.uint64,
    keeping: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The parts of a `Filtering`.

    `in_steps` has every row's sums, stacked, for a discrete chain with exact data, and `in_events`
    for any in continuous time. What is given as None is not compiled.
    """
    n, rows, series = len(mechanism.whole), len(steps.ends), len(data.exact)
    width, kept = n + len(mechanism.flows), rows if keeping else 0
    terms, ess = np.zeros((rows, series)), np.full((rows, series), np.nan)
    history, shares = np.empty((kept, width, count)), np.empty((kept + 1, count))
    parents, logs = np.empty((max(kept, 1), count), np.int64), np.empty((series, count))
    cloud, spare, weights = np.empty((width, count)), np.empty((width, count)), shares[kept]
    seed = fingerprint(fingerprint(seed, initial), known.reshape(known.size))
    last = steps.points[-1] if len(steps.points) else 0
    for j in range(0, len(steps.layout), 2):  # in this order, however the values are laid out
        at = steps.layout[j]
        seed = fingerprint(seed, values[at : at + 1 + steps.layout[j + 1] * last])
    table, w, failed = tabulated(mechanism, steps, values), new_block(mechanism), np.empty(count)
    # On the way to exact data: the log-weights of the steering so far, and those data's own chance.
    owed, chance = np.zeros(count), math.nan
    weights.fill(1 / count)
    for k in range(n):
        cloud[k].fill(starting(mechanism, initial, k))
    for row in range(rows):
        key, missing, size, target = branch(seed, row), logs[:0], float(count), data.targets[row]
        cloud[n:].fill(0.0)
        logs.fill(0.0)
        if in_events is not None:
            sums = Sums(in_events.matrix[row], in_events.mixing[row], in_events.pivots[row])
            missing = _prepared(data, known, target, sums, cloud, spare)
            found = _in_events(
                mechanism,
                steps,
                table,
                row,
                target,
                sums,
                missing,
                cloud,
                weights,
                logs,
                w,
                key,
                data.clear[row],
            )
            chance = found if found == found else chance
        if in_steps is not None:
            sums = Sums(in_steps.matrix[row], in_steps.mixing[row], in_steps.pivots[row])
            missing = _prepared(data, known, target, sums, cloud, spare)
            _in_steps(
                mechanism, steps, table, row, target, sums, missing, cloud, weights, logs, w, key
            )
        if in_steps is None and in_events is None:
            _freely(mechanism, steps, table, row, cloud, w, key)
        for s in range(series if row < target else 0):
            for i in range(count):
                owed[i] += logs[s, i]
        failed.fill(0.0)  # or NaN
        for k in range(width):
            column = cloud[k]
            for i in range(count):
                failed[i] += 0 * column[i]
        for s in data.order:
            if data.values[row, s, 0] == data.values[row, s, 0] and size > 0:
                scores = logs[s]
                if not data.exact[s]:
                    _score(data, known, row, s, cloud, spare, scores)
                for i in range(count if data.exact[s] else 0):
                    scores[i] = scores[i] + owed[i] if abs(missing[s, i]) < 1e-6 else -math.inf
                    owed[i] = 0.0
                for i in range(count):
                    scores[i] += failed[i]
                terms[row, s], size = reweigh(weights, scores)
                ess[row, s] = size
        if chance == chance and row == target and size > 0:
            for s in range(series):  # all the particles have ended in one state
                if data.exact[s] and ess[row, s] > 0:
                    terms[row, s], ess[row, s], chance = chance, count, 0.0
            chance = math.nan
        chosen = parents[row if keeping else 0]
        if keeping:
            _copy(cloud, 0, history[row], 0, width, count)
            for i in range(count):
                shares[row, i], chosen[i] = weights[i], i
            if row < target:
                reweigh(shares[row], owed)
        if size == 0:
            break
        if size < count / 2:
            resample(weights, branch(key, -2), chosen)
            for k in range(n):
                old, new = cloud[k], spare[k]
                for i in range(count):
                    new[i] = old[np.uint64(chosen[i])]
            cloud, spare = spare, cloud
            for i in range(count if row < target else 0):
                failed[i] = owed[chosen[i]]
            if row < target:
                owed, failed = failed, owed
    return terms, ess, history, shares[:kept], parents
