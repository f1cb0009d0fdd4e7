"""The gradient of a solve: its recorded steps, differentiated from the last to the first.

The widths of the steps count as given, so the gradient is that of the computed path, up to changes
in its error.
"""

from __future__ import annotations

from epibayes.dynamics.solvers.native.language import Integers, Reals, allocate, outline, release
from epibayes.dynamics.solvers.routines.events import fire_back, hold_modes
from epibayes.dynamics.solvers.routines.explicit import STAGES, explicit_back, interpolate_back
from epibayes.dynamics.solvers.routines.implicit import UNREAD, implicit_back
from epibayes.dynamics.solvers.routines.memory import (
    EDGES,
    ENTRIES,
    EVENT,
    IMPLICIT,
    PIECES,
    ROOM,
    ROWS,
    add,
    clear,
    column,
    copy,
    load,
    unload,
)
from epibayes.dynamics.solvers.routines.stepping import (
    FRESH,
    INITIAL,
    KIND,
    PIECE,
    RECORD,
    RECORDS,
    ROW,
    SINCE,
    STATE,
    STEP,
    TIME,
    solve,
)
from epibayes.dynamics.solvers.routines.system import FIXED, MODES, STATES, WIDTH, slopes_back


@outline
def retrace(
    values: Reals,
    layout: Integers,
    times: Reals,
    tape: Reals,
    g_out: Reals,
    g_initial: Reals,
    g_values: Reals,
    work: Reals,
) -> None:
    """`g_y` is the adjoint of the states and of the flows' totals since the start."""
    g_y, g_row, g_within, g_k = work, work + WIDTH, work + 2 * WIDTH, work + 3 * WIDTH
    g_x = g_k + STAGES * WIDTH
    modes = g_x + STAGES * WIDTH
    c = modes + MODES
    g = c + FIXED + layout[ENTRIES]
    stiff_work = g + FIXED + layout[ENTRIES]
    clear(work, (3 + 2 * STAGES) * WIDTH + MODES + 2 * (FIXED + layout[ENTRIES]))
    rows = times + EDGES + layout[PIECES] + 1
    row, piece, since = layout[ROWS], -1, -1.0
    for number in range(int(tape[RECORDS]) - 1, -1, -1):
        record = tape + INITIAL + STATES + number * RECORD
        t, h, x = record[TIME], record[STEP], record + STATE
        if record[PIECE] != piece:
            if piece >= 0:
                unload(c, g, g_values, layout, piece)
            piece, since = int(record[PIECE]), -1.0
            load(c, values, layout, piece)
        if MODES and record[KIND] == EVENT:
            fire_back(t, record[SINCE], x, c, layout, modes, g_y, g, g_x)
            since = -1.0
            continue
        if MODES and record[SINCE] != since:
            since = record[SINCE]
            hold_modes(since, c, modes)

        clear(g_within, WIDTH)
        while row > record[ROW]:
            row -= 1
            for i in range(WIDTH):
                g_row[i] = g_out[row * WIDTH + column(layout, i)]
            for i in range(STATES, WIDTH):
                g_row[i] -= g_y[i] + g_within[i]
            if rows[row] - t < h:
                interpolate_back(g_k, g_row, h, (rows[row] - t) / h)
                add(g_within, 1.0, g_row, WIDTH)
            else:
                add(g_y, 1.0, g_row, WIDTH)
        if record[KIND] == IMPLICIT:
            implicit_back(t, h, x, c, layout, g_y, g_k, g_x, g, stiff_work)
        else:
            explicit_back(t, h, x, c, layout, g_y, g_k, g_x, g)
        add(g_y, 1.0, g_within, WIDTH)
        if record[FRESH]:
            slopes_back(t, x, c, layout, g_k, g_x, g, True)
            add(g_y, 1.0, g_x, STATES)
            clear(g_k, WIDTH)
        copy(g_k + (STAGES - 1) * WIDTH, g_k, WIDTH)
        clear(g_k, (STAGES - 1) * WIDTH)
    if piece >= 0:
        unload(c, g, g_values, layout, piece)
    for i in range(STATES):
        g_initial[column(layout, i)] = g_y[i] + (g_out[column(layout, i)] if row else 0.0)


def backward(
    values: Reals,
    layout: Integers,
    times: Reals,
    tape: Reals,
    g_out: Reals,
    g_initial: Reals,
    g_values: Reals,
) -> int:
    records = int(tape[RECORDS])
    work = allocate((3 + 2 * STAGES) * WIDTH + MODES + UNREAD + 3 * (FIXED + layout[ENTRIES]))
    if records <= layout[ROOM]:
        retrace(values, layout, times, tape, g_out, g_initial, g_values, work)
    else:  # the steps did not fit on the tape, so they are taken again
        out = allocate(layout[ROWS] * WIDTH + INITIAL + STATES + records * RECORD)
        longer = out + layout[ROWS] * WIDTH
        solve(tape + INITIAL, values, layout, times, out, longer, records)
        retrace(values, layout, times, longer, g_out, g_initial, g_values, work)
        release(out)
    release(work)
    return 0
