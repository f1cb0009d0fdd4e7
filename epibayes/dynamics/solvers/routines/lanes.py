"""Explicit steps of several draws at once, each in a lane of the vector registers.

Here the cells are draws, and `slopes` is `lane_slopes`. Each draw takes the steps that `stepping`
would give it, so its path does not depend on the others. One that fails or turns stiff is handed
back unfinished.
"""

from __future__ import annotations

import math

from epibayes.dynamics.solvers.native.language import (
    Integers,
    Reals,
    address,
    allocate,
    inline,
    outline,
    release,
    unrolled,
)
from epibayes.dynamics.solvers.routines.control import (
    FIRST_STEP,
    PATIENCE,
    absolute_error,
    after_failure,
    growth_of,
    is_crowded,
    lowest,
    shortest_step,
    tolerated,
)
from epibayes.dynamics.solvers.routines.explicit import (
    ERRORS,
    NODES,
    STAGES,
    TABLEAU,
    WEIGHTS,
    dense_weight,
)
from epibayes.dynamics.solvers.routines.memory import (
    AUTOMATIC,
    COLUMNS,
    EDGES,
    METHOD,
    PIECES,
    ROWS,
    TOLERANCE,
    clear,
)
from epibayes.dynamics.solvers.routines.system import (
    BOUNDED,
    CELLS,
    COMPARTMENTS,
    FIXED,
    INPUTS,
    STATES,
    WIDTH,
    lane_slopes,
    prepare,
)

QUANTITIES = WIDTH // CELLS
MOST_TURNS = 20_000  # beyond one for each row and piece
# What each lane keeps, as rows of `own`.
NOW, NEXT, TRIED, REACHED, SIZE, LAST_ERROR, ABSOLUTE = range(7)
FLOOR, SIGNS, TAKEN, DUE, ALONG, FAILED, KEPT = range(7, 14)


@outline
def lane_stages(t: Reals, h: Reals, now: Reals, x: Reals, k: Reals, c: Reals) -> None:
    for s in unrolled(1, STAGES):
        for u in range(CELLS):
            for i in unrolled(COMPARTMENTS):
                total = 0.0
                for j in unrolled(s):
                    total = total + TABLEAU[s * (s - 1) // 2 + j] * k[j * WIDTH + i * CELLS + u]
                x[s * STATES + i * CELLS + u] = x[i * CELLS + u] + h[u] * total
            now[u] = t[u] + NODES[s] * h[u]
        lane_slopes(now, x + s * STATES, c, k + s * WIDTH)


@outline
def lane_errors(
    own: Reals, y: Reals, k: Reals, change: Reals, weight: Reals, peak: Reals, relative: float
) -> None:
    """Each state's and flow's change, and each lane's `error_norm`."""
    for u in range(CELLS):
        h, absolute, size = own[TRIED * CELLS + u], own[ABSOLUTE * CELLS + u], 0.0
        for i in unrolled(QUANTITIES):
            at = i * CELLS + u
            total, estimate = 0.0, ERRORS[STAGES - 1] * k[(STAGES - 1) * WIDTH + at]
            for j in unrolled(STAGES - 1):
                total = total + WEIGHTS[j] * k[j * WIDTH + at]
                estimate = estimate + ERRORS[j] * k[j * WIDTH + at]
            change[at], peak[at] = h * total, max(peak[at], y[at])
            allowed = tolerated(y[at], h * total, peak[at], i < COMPARTMENTS, relative, absolute)
            weight[at] = 1.0 / allowed
            square = (h * estimate * weight[at]) * (h * estimate * weight[at])
            size = size + (square * square) * (square * square)
        own[SIZE * CELLS + u] = size


@inline
def lane_stiffness(x: Reals, k: Reals, weight: Reals, u: int) -> float:
    slope, state = 0.0, 1e-300
    for i in range(u, STATES, CELLS):
        a = (k[6 * WIDTH + i] - k[5 * WIDTH + i]) * weight[i]
        b = (x[6 * STATES + i] - x[5 * STATES + i]) * weight[i]
        slope += a * a
        state += b * b
    return slope / state


@outline
def lane_rows(
    result: Reals, y: Reals, change: Reals, k: Reals, h: Reals, along: Reals, shares: Reals
) -> None:
    """The row that lies `along` each lane's step. A lane with none has a negative number."""
    for s in unrolled(STAGES):
        for u in range(CELLS):
            shares[s * CELLS + u] = h[u] * dense_weight(s, along[u])
    for i in range(QUANTITIES):
        for u in range(CELLS):
            at = i * CELLS + u
            start, moved, ends = y[at], change[at], along[u] >= 1.0
            total = start
            for s in unrolled(STAGES):
                total = total + shares[s * CELLS + u] * k[s * WIDTH + at]
            total = start + moved if ends else total
            result[at], change[at] = total, 0.0 if ends else moved
            reported = total if (i >= COMPARTMENTS) & (along[u] >= 0.0) else 0.0
            y[at] = (total if ends else start) - reported


@inline
def lane_report(out: Reals, result: Reals, own: Reals, u: int) -> None:
    noise, total, least = 1e3 * own[ABSOLUTE * CELLS + u], 0.0, 0.0
    for i in unrolled(COMPARTMENTS):
        least = min(least, result[i * CELLS + u] if BOUNDED[i] else 0.0)
    for i in range(QUANTITIES):
        value = result[i * CELLS + u]
        total += value
        out[i] = 0.0 if (value < 0.0) & (value > -noise) else value
    if least < own[FLOOR * CELLS + u] or not math.isfinite(total):
        own[FAILED * CELLS + u] = 1.0


@outline
def lane_accept(y: Reals, change: Reals, x: Reals, k: Reals, taken: Reals) -> None:
    for u in range(CELLS):
        stands = taken[u] > 0.0
        for i in unrolled(COMPARTMENTS):
            at = i * CELLS + u
            y[at] = x[(STAGES - 1) * STATES + at] if stands else x[at]
            x[at] = y[at]
        for i in unrolled(COMPARTMENTS, QUANTITIES):
            y[i * CELLS + u] += change[i * CELLS + u] if stands else 0.0
        for i in unrolled(QUANTITIES):
            at = i * CELLS + u
            k[at] = k[(STAGES - 1) * WIDTH + at] if stands else k[at]


@inline
def judge(lane: Reals, stop: float, scale: float) -> bool:
    """Whether one lane's step stands. It sets the width of the next."""
    size, h, width = lane[SIZE * CELLS], lane[NEXT * CELLS], lane[TRIED * CELLS]
    shortest, log_error = shortest_step(lane[NOW * CELLS], scale), math.log(size + 1e-100) / 8
    if not size <= 1.0:
        lane[FAILED * CELLS] = 1.0 if h <= shortest else 0.0
        lane[NEXT * CELLS] = max(after_failure(width, log_error, 5.0), shortest)
        return False
    growth = growth_of(log_error, lane[LAST_ERROR * CELLS], 5.0)
    wanted = max(width * growth, shortest)
    if lane[REACHED * CELLS] < stop:
        lane[NEXT * CELLS], lane[LAST_ERROR * CELLS] = wanted, max(log_error, -8.0)
    else:
        lane[NEXT * CELLS] = max(h, wanted) if growth > 1.0 else wanted
    return True


@outline
def integrate_lanes(
    values: Reals, length: int, used: int, layout: Integers, times: Reals, out: Reals, work: Reals
) -> None:
    """`work` starts with `own` and the initial state. Lanes beyond those `used` stay idle."""
    own, y = work, work + KEPT * CELLS
    result, change, weight, peak = y + WIDTH, y + 2 * WIDTH, y + 3 * WIDTH, y + 4 * WIDTH
    k = y + 5 * WIDTH
    x = k + STAGES * WIDTH
    spare = x + STAGES * STATES
    c = spare + STAGES * CELLS
    count, edges, slots = layout[ROWS], times + EDGES, layout + COLUMNS + QUANTITIES
    rows, now, tried = edges + layout[PIECES] + 1, own + NOW * CELLS, own + TRIED * CELLS
    first = 1 if rows[0] == 0.0 else 0
    scale, left = rows[min(first, count - 1)], MOST_TURNS + 2 * (count + layout[PIECES])
    for u in range(used):
        own[ABSOLUTE * CELLS + u] = absolute_error(y + u, COMPARTMENTS, CELLS, times[TOLERANCE])
        own[FLOOR * CELLS + u] = lowest(y + u, COMPARTMENTS, CELLS)
        own[NEXT * CELLS + u], own[DUE * CELLS + u] = FIRST_STEP * scale, first
        lane_report(out + u * count * QUANTITIES, y, own, u)
    for i in range(STATES):
        x[i] = y[i]

    for piece in range(layout[PIECES]):
        for j in range(INPUTS // CELLS):
            for u in range(used):
                c[j * CELLS + u] = values[u * length + slots[2 * j] + piece * slots[2 * j + 1]]
        prepare(c)
        lane_slopes(now, y, c, k)
        stop = edges[piece + 1]
        while True:
            busy, left = False, left - 1
            for u in range(used):
                if left < 0:
                    own[FAILED * CELLS + u] = 1.0
                h = 0.0 if own[FAILED * CELLS + u] > 0.0 else own[NEXT * CELLS + u]
                own[REACHED * CELLS + u] = max(min(now[u] + h, stop), now[u])
                tried[u] = own[REACHED * CELLS + u] - now[u]
                busy |= tried[u] > 0.0
            if not busy:
                break
            lane_stages(now, tried, spare, x, k, c)
            lane_errors(own, y, k, change, weight, peak, times[TOLERANCE])
            for u in range(used):
                own[TAKEN * CELLS + u] = 0.0
                if tried[u] > 0.0:
                    own[TAKEN * CELLS + u] = 1.0 if judge(own + u, stop, scale) else 0.0
            while busy:
                busy = False
                for u in range(used):
                    row, along = int(own[DUE * CELLS + u]), -1.0
                    if own[TAKEN * CELLS + u] > 0.0 and row < count:
                        if rows[row] < own[REACHED * CELLS + u]:
                            along = (rows[row] - now[u]) / tried[u]
                        elif rows[row] == own[REACHED * CELLS + u]:
                            along = 1.0
                    own[ALONG * CELLS + u] = along
                    busy |= along >= 0.0
                if busy:
                    lane_rows(result, y, change, k, tried, own + ALONG * CELLS, spare)
                for u in range(used):
                    if own[ALONG * CELLS + u] >= 0.0:
                        row = int(own[DUE * CELLS + u])
                        lane_report(out + (u * count + row) * QUANTITIES, result, own, u)
                        own[DUE * CELLS + u] += 1.0
            for u in range(used):
                row, h = int(own[DUE * CELLS + u]), own[NEXT * CELLS + u]
                if own[TAKEN * CELLS + u] == 0.0:
                    continue
                now[u] = own[REACHED * CELLS + u]
                if layout[METHOD] == AUTOMATIC and is_crowded(h, rows, row, count):
                    signs = own[SIGNS * CELLS + u]
                    held_back = h * h * lane_stiffness(x, k, weight, u) > 0.5
                    own[SIGNS * CELLS + u] = signs + 1.0 if held_back else max(signs - 1.0, 0.0)
                    if own[SIGNS * CELLS + u] > PATIENCE:
                        own[FAILED * CELLS + u] = 1.0
            lane_accept(y, change, x, k, own + TAKEN * CELLS)


def lanes(
    initial: Reals,
    values: Reals,
    layout: Integers,
    times: Reals,
    out: Reals,
    unfinished: Integers,
    draws: int,
    length: int,
) -> int:
    size = (KEPT + STAGES) * CELLS + (5 + STAGES) * WIDTH + STAGES * STATES + FIXED
    room = allocate(size + CELLS)
    work = room + (64 - address(room) % 64) // 8  # a register then lies within one cache line
    for draw in range(0, draws, CELLS):
        used = min(CELLS, draws - draw)
        clear(work, size)
        for u in range(used):
            for i in range(COMPARTMENTS):
                work[(KEPT + i) * CELLS + u] = initial[(draw + u) * COMPARTMENTS + i]
        paths = out + draw * layout[ROWS] * QUANTITIES
        integrate_lanes(values + draw * length, length, used, layout, times, paths, work)
        for u in range(used):
            failed = work[FAILED * CELLS + u] > 0.0 or work[DUE * CELLS + u] < layout[ROWS]
            unfinished[draw + u] = 1 if failed else 0
    release(room)
    return 0
