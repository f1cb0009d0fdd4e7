"""Moments at which a test on time changes its outcome, and the pulses that then fire."""

from __future__ import annotations

from epibayes.dynamics.solvers.native.language import Integers, Reals, outline
from epibayes.dynamics.solvers.routines.memory import add, clear, copy
from epibayes.dynamics.solvers.routines.system import (
    FIRING,
    MODE,
    MODES,
    STATES,
    WIDTH,
    modes_at,
    moment_back,
    slopes,
    slopes_back,
)


@outline
def first_changed(t: float, c: Reals, modes: Reals) -> int:
    """The first mode that at `t` is not what `c` holds, or -1. `modes` gets them all."""
    modes_at(t, c, modes)
    for m in range(MODES):
        if abs(modes[m] - c[MODE + m]) > 0.0:
            return m
    return -1


@outline
def hold_modes(t: float, c: Reals, modes: Reals) -> None:
    modes_at(t, c, modes)
    copy(c + MODE, modes, MODES)


@outline
def next_event(t: float, end: float, c: Reals, modes: Reals, found: Reals) -> bool:
    """Whether a mode changes by `end`. If so, `found` gets the times just before and after.

    The modes include the turning points of every test. Once one has changed, therefore, some mode
    stays changed, and bisection finds the first.
    """
    if first_changed(end, c, modes) < 0:
        return False
    for _ in range(80):
        middle = 0.5 * (t + end)
        if not t < middle < end:
            break
        if first_changed(middle, c, modes) < 0:
            t = middle
        else:
            end = middle
    found[0], found[1] = t, end
    return True


@outline
def arm(after: float, c: Reals, modes: Reals) -> int:
    """Let the pulse of each changing mode count. Returns the first such mode."""
    first = first_changed(after, c, modes)
    for m in range(MODES):
        c[FIRING + m] = abs(modes[m] - c[MODE + m]) > 0.0
    return first


@outline
def fire(
    t: float, after: float, y: Reals, c: Reals, layout: Integers, modes: Reals, k: Reals
) -> None:
    """Move what the pulses move: the rates with them, less the rates without."""
    slopes(t, y, c, layout, k)
    arm(after, c, modes)
    slopes(t, y, c, layout, k + WIDTH)
    clear(c + FIRING, MODES)
    copy(c + MODE, modes, MODES)
    for i in range(WIDTH):
        y[i] += k[WIDTH + i] - k[i]


@outline
def gain(t: float, x: Reals, c: Reals, layout: Integers, g_y: Reals, k: Reals) -> float:
    """How fast the objective grows while the system runs from `x`."""
    slopes(t, x, c, layout, k)
    total = 0.0
    for i in range(WIDTH):
        total += g_y[i] * k[i]
    return total


@outline
def fire_back(
    t: float,
    after: float,
    x: Reals,
    c: Reals,
    layout: Integers,
    modes: Reals,
    g_y: Reals,
    g: Reals,
    work: Reals,
) -> None:
    """The adjoint of `fire`, and of the event's time. `x` holds the states before and after.

    A later event leaves more time to the rates before it, and less to those after.
    """
    k, g_with, g_without = work, work + WIDTH, work + 2 * WIDTH
    hold_modes(after, c, modes)
    g_time = -gain(t, x + STATES, c, layout, g_y, k)
    hold_modes(t, c, modes)
    cause = arm(after, c, modes)
    g_time += slopes_back(t, x, c, layout, g_y, g_with, g, True)
    clear(c + FIRING, MODES)
    for i in range(WIDTH):
        k[i] = -g_y[i]
    g_time += slopes_back(t, x, c, layout, k, g_without, g, True)
    add(g_with, 1.0, g_without, STATES)
    add(g_y, 1.0, g_with, STATES)
    moment_back(cause, t, c, g, g_time + gain(t, x, c, layout, g_y, k))
