"""The choice of each step's width and method, from the start to the last row.

Time is cut into pieces, in which the inputs are constant, and those into spans between events.
Steps end where a span does. Explicit steps pass over rows and interpolate them.
"""

from __future__ import annotations

import math

from epibayes.dynamics.solvers.native.language import (
    Integers,
    Reals,
    allocate,
    inline,
    outline,
    release,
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
from epibayes.dynamics.solvers.routines.events import fire, hold_modes, next_event
from epibayes.dynamics.solvers.routines.explicit import (
    STABLE,
    STAGES,
    explicit_step,
    interpolate,
    stiffness,
    stretch,
)
from epibayes.dynamics.solvers.routines.implicit import UNREAD, implicit_step
from epibayes.dynamics.solvers.routines.memory import (
    AUTOMATIC,
    EDGES,
    ENTRIES,
    EVENT,
    EXPLICIT,
    IMPLICIT,
    METHOD,
    PIECES,
    ROOM,
    ROWS,
    TOLERANCE,
    clear,
    column,
    copy,
    load,
)
from epibayes.dynamics.solvers.routines.system import (
    BOUNDED,
    CELLS,
    COMPARTMENTS,
    FIRING,
    FIXED,
    MODES,
    STATES,
    WIDTH,
    slopes,
)

# The tape starts with a report on the solve and with the initial state. A record for each step and
# event follows, as far as there is room.
RECORDS, STIFF_STEPS, LONGEST, EXHAUSTED, INITIAL = range(5)
KIND, TIME, STEP, PIECE, ROW, SINCE, FRESH, STATE = range(8)
RECORD = STATE + STAGES * STATES
PROBING = 3  # the steps from one estimate of the fastest rate to the next
MOST_STEPS = min(200_000, 2**27 // RECORD)  # beyond one for each row and piece


@inline
def report(out: Reals, result: Reals, layout: Integers, floor: float, noise: float) -> bool:
    """Write a row, with 0 for what is below 0 by no more than `noise`. Returns if it is valid."""
    valid = True
    for j in range(COMPARTMENTS):
        for cell in range(CELLS):
            valid &= not (BOUNDED[j] and result[j * CELLS + cell] < floor)
    for i in range(WIDTH):
        valid &= math.isfinite(result[i])
        out[column(layout, i)] = 0.0 if -noise < result[i] < 0.0 else result[i]
    return valid


@outline
def error_norm(
    y: Reals,
    change: Reals,
    error: Reals,
    weight: Reals,
    peak: Reals,
    relative: float,
    absolute: float,
) -> float:
    """The sum of the eighth powers of the errors over what is tolerated: a smooth maximum."""
    total = 0.0
    for i in range(WIDTH):
        peak[i] = max(peak[i], y[i])
        weight[i] = 1.0 / tolerated(y[i], change[i], peak[i], i < STATES, relative, absolute)
        square = error[i] * weight[i] * error[i] * weight[i]
        total += (square * square) * (square * square)
    return total


@outline
def integrate(
    initial: Reals,
    values: Reals,
    layout: Integers,
    times: Reals,
    out: Reals,
    tape: Reals,
    room: int,
    work: Reals,
) -> int:
    """Returns the number of valid rows. The first `room` records go on the tape."""
    y, result, change, error = work, work + WIDTH, work + 2 * WIDTH, work + 3 * WIDTH
    weight, peak, k = work + 4 * WIDTH, work + 5 * WIDTH, work + 6 * WIDTH
    spare = k + STAGES * WIDTH
    way = spare + RECORD
    modes = way + 2 * STATES + WIDTH
    found = modes + MODES
    c = found + 2
    stiff_work = c + FIXED + layout[ENTRIES]
    count, edges = layout[ROWS], times + EDGES
    rows = edges + layout[PIECES] + 1

    clear(y, WIDTH)
    clear(peak, WIDTH)
    clear(way, STATES)
    clear(c + FIRING, MODES)
    for i in range(STATES):
        y[i] = initial[column(layout, i)]
    relative = times[TOLERANCE]
    absolute = absolute_error(y, STATES, 1, relative)
    floor, noise = lowest(y, STATES, 1), 1e3 * absolute
    for i in range(WIDTH):
        weight[i] = 1.0 / (absolute + relative * abs(y[i]))
    if not report(out, y, layout, floor, noise):
        return 0
    row = 1 if rows[0] == 0.0 else 0

    scale = rows[min(row, count - 1)]
    t, h, last_error = 0.0, FIRST_STEP * scale, 0.0
    stiff, signs, patience = layout[METHOD] == IMPLICIT, 0, PATIENCE
    rate, older = 0.0, 0.0  # the lesser of the last two estimates of the fastest rate counts
    records, left = 0, MOST_STEPS + 2 * (count + layout[PIECES])
    for piece in range(layout[PIECES]):
        load(c, values, layout, piece)
        since, end, event = t, edges[piece + 1], True
        if MODES:
            hold_modes(t, c, modes)
        while event:
            event = False
            if MODES:
                event = next_event(since, end, c, modes, found)
            stop, fresh = found[0] if event else end, True
            slopes(t, y, c, layout, k)
            while t < stop:
                left -= 1
                if left < 0:
                    tape[EXHAUSTED] = 1.0
                    return row
                limit = min(stop, rows[row]) if stiff else stop
                reached = min(t + h, limit)
                width, cut = reached - t, reached == limit
                record = tape + INITIAL + STATES + records * RECORD if records < room else spare
                x = record + STATE
                copy(x, y, STATES)
                fastest, size = 0.0, math.inf
                if stiff:
                    fastest = implicit_step(
                        t, width, x, k, c, layout, change, error, weight, stiff_work
                    )
                else:
                    explicit_step(t, width, x, k, c, layout, change, error)
                if fastest >= 0.0:
                    size = error_norm(y, change, error, weight, peak, relative, absolute)

                # A rate that jumps with the state is crossed by the shortest step there is.
                shortest, order = shortest_step(t, scale), 4.0 if stiff else 5.0
                log_error = math.log(size + 1e-100) / 8
                if not size <= 1.0 and (h > shortest or not math.isfinite(size)):
                    if h <= shortest:
                        return row
                    h = max(after_failure(width, log_error, order), shortest)
                    continue

                record[KIND], record[TIME], record[STEP] = IMPLICIT if stiff else EXPLICIT, t, width
                record[PIECE], record[ROW], record[SINCE], record[FRESH] = piece, row, since, fresh
                records += 1
                tape[RECORDS] = records
                tape[STIFF_STEPS] += stiff
                tape[LONGEST] = max(tape[LONGEST], width)
                fresh = False
                while row < count:
                    if rows[row] > reached:
                        break
                    if rows[row] < reached:
                        interpolate(result, y, k, width, (rows[row] - t) / width)
                    else:
                        for i in range(WIDTH):
                            result[i] = y[i] + change[i]
                            y[i], change[i] = result[i], 0.0
                    if not report(out + row * WIDTH, result, layout, floor, noise):
                        return row
                    for i in range(STATES, WIDTH):
                        y[i] -= result[i]
                    row += 1
                copy(y, x + (STAGES - 1) * STATES, STATES)
                for i in range(STATES, WIDTH):
                    y[i] += change[i]

                growth = growth_of(log_error, last_error, order)
                wanted = max(width * growth, shortest)
                if not cut:
                    h, last_error = wanted, max(log_error, -8.0)
                else:
                    h = max(h, wanted) if growth > 1.0 else wanted
                t = reached

                # Error control can hold unstable steps on course, but not their gradient.
                if room > 0 and not stiff and records % PROBING == 0:
                    newer = stretch(t, y, k + (STAGES - 1) * WIDTH, c, layout, weight, way)
                    rate, older = min(newer, older), newer
                if not stiff and h * rate > STABLE:
                    h = max(STABLE / rate, 0.5 * h)

                if layout[METHOD] == AUTOMATIC and row < count:
                    if stiff:
                        signs = signs + 1 if h * fastest < 12.0 else 0
                    elif is_crowded(h, rows, row, count):
                        held_back = h * h * max(stiffness(x, k, weight), rate * rate) > 0.5
                        signs = signs + 1 if held_back else max(signs - 1, 0)
                    if signs > (8 if stiff else patience):
                        patience = 2 * patience if stiff else patience
                        stiff, signs = not stiff, 0
                        h = 4.0 * h if stiff else h
                copy(k, k + (STAGES - 1) * WIDTH, WIDTH)
            if event:
                left -= 1
                if left < 0:
                    tape[EXHAUSTED] = 1.0
                    return row
                record = tape + INITIAL + STATES + records * RECORD if records < room else spare
                since = found[1]
                record[KIND], record[TIME], record[SINCE] = EVENT, found[0], since
                record[PIECE], record[ROW] = piece, row
                copy(record + STATE, y, STATES)
                fire(found[0], since, y, c, layout, modes, k)
                copy(record + STATE + STATES, y, STATES)
                records += 1
                tape[RECORDS] = records
    return row


@outline
def solve(
    initial: Reals,
    values: Reals,
    layout: Integers,
    times: Reals,
    out: Reals,
    tape: Reals,
    room: int,
) -> int:
    coefficients = FIXED + layout[ENTRIES]
    work = allocate((9 + STAGES) * WIDTH + RECORD + MODES + 2 + UNREAD + 2 * coefficients)
    clear(tape, INITIAL)
    copy(tape + INITIAL, initial, STATES)
    done = integrate(initial, values, layout, times, out, tape, room, work)
    release(work)
    return done


def forward(
    initial: Reals,
    values: Reals,
    layout: Integers,
    times: Reals,
    out: Reals,
    tape: Reals,
    taping: int,
) -> int:
    return solve(initial, values, layout, times, out, tape, layout[ROOM] * taping)
