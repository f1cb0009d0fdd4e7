"""Explicit steps, by the Runge-Kutta pair of orders 5 and 4 of Tsitouras (2011).

In every method the first stage is the state at the start of the step, and the last stage is the
state at its end, whose slope the next step takes over. `x` holds the stages' states and `k` their
slopes and rates.
"""

from __future__ import annotations

import math

from epibayes.dynamics.solvers.native.language import Integers, Reals, inline, outline, unrolled
from epibayes.dynamics.solvers.routines.system import STATES, WIDTH, slopes, slopes_back

STAGES = 7
# fmt: off
NODES = (0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
# Row s of the tableau starts at s (s - 1) / 2.
TABLEAU = (
    0.161,
    -0.008480655492356989, 0.335480655492357,
    2.8971530571054935, -6.359448489975075, 4.3622954328695815,
    5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525,
    5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
    -0.028269050394068383,
    0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
    2.324710524099774,
)
ERRORS = (
    -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 0.015151515151515152,
)
# Each stage's weight within the step, as a polynomial with the powers 1 to 4.
DENSE = (
    1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216,
    0.0, 0.13169999999999998, -0.2234, 0.1017,
    0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253,
    0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902,
    0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928,
    0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661,
    0.0, 1.5, -4.0, 2.5,
)
# fmt: on
WEIGHTS = (*TABLEAU[15:], 0.0)
STABLE = 3.3  # a step times a rate of decay, beyond which errors grow


@outline
def explicit_step(
    t: float, h: float, x: Reals, k: Reals, c: Reals, layout: Integers, change: Reals, error: Reals
) -> None:
    """All stages but the first, and each state's and flow's change and estimated error."""
    for s in unrolled(1, STAGES):
        for i in range(STATES):
            total = x[i]
            for j in unrolled(s):
                total = total + h * TABLEAU[s * (s - 1) // 2 + j] * k[j * WIDTH + i]
            x[s * STATES + i] = total
        slopes(t + NODES[s] * h, x + s * STATES, c, layout, k + s * WIDTH)
    for i in range(WIDTH):
        total, estimate = 0.0, ERRORS[STAGES - 1] * k[(STAGES - 1) * WIDTH + i]
        for j in unrolled(STAGES - 1):
            total = total + WEIGHTS[j] * k[j * WIDTH + i]
            estimate = estimate + ERRORS[j] * k[j * WIDTH + i]
        change[i], error[i] = h * total, h * estimate


@inline
def dense_weight(s: int, along: float) -> float:
    inner = DENSE[4 * s + 1] + along * (DENSE[4 * s + 2] + along * DENSE[4 * s + 3])
    return along * (DENSE[4 * s] + along * inner)


@outline
def interpolate(result: Reals, y: Reals, k: Reals, h: float, along: float) -> None:
    """The states and flow totals part of the way along a step that started from `y`."""
    for i in range(WIDTH):
        total = y[i]
        for s in unrolled(STAGES):
            total = total + h * dense_weight(s, along) * k[s * WIDTH + i]
        result[i] = total


@outline
def interpolate_back(g_k: Reals, g_result: Reals, h: float, along: float) -> None:
    for i in range(WIDTH):
        for s in unrolled(STAGES):
            g_k[s * WIDTH + i] += h * dense_weight(s, along) * g_result[i]


@outline
def stiffness(x: Reals, k: Reals, weight: Reals) -> float:
    """The square of the fastest rate at work, from the two stages that end the step."""
    slope, state = 0.0, 1e-300
    for i in range(STATES):
        a = (k[6 * WIDTH + i] - k[5 * WIDTH + i]) * weight[i]
        b = (x[6 * STATES + i] - x[5 * STATES + i]) * weight[i]
        slope += a * a
        state += b * b
    return slope / state


@outline
def stretch(
    t: float, y: Reals, k: Reals, c: Reals, layout: Integers, weight: Reals, way: Reals
) -> float:
    """One turn of the power method: by what factor the Jacobian at `y` lengthens `way`.

    `way` becomes the result, and has room behind it for a state and its slopes. `k` holds those of
    `y`. Over many steps the factor tends to the fastest rate, even if the path does not show it.
    """
    moved, moved_slopes = way + STATES, way + 2 * STATES
    most, before, after = 0.0, 0.0, 0.0
    for i in range(STATES):
        most = max(most, abs(way[i] * weight[i]))
        before += way[i] * way[i]
    if not 0.0 < before < math.inf:  # it starts, or starts again, along the path
        for i in range(STATES):
            way[i] = k[i]
        return 0.0
    for i in range(STATES):
        moved[i] = y[i] + way[i] / most
    slopes(t, moved, c, layout, moved_slopes)
    for i in range(STATES):
        way[i] = moved_slopes[i] - k[i]
        after += way[i] * way[i]
    return most * math.sqrt(after / before) if after < math.inf else 0.0


@outline
def explicit_back(
    t: float,
    h: float,
    x: Reals,
    c: Reals,
    layout: Integers,
    g_y: Reals,
    g_k: Reals,
    g_x: Reals,
    g: Reals,
) -> None:
    """From the adjoint `g_y` of the step's end to that of its start, but for the first slope.

    `g_k` comes with what rows and the next step took from the slopes, and gains the rest.
    """
    for s in unrolled(STAGES - 1, -1, -1):
        if s < STAGES - 1:
            for i in range(STATES):
                total = g_k[s * WIDTH + i] + h * WEIGHTS[s] * g_y[i]
                for j in unrolled(STAGES - 1, s, -1):
                    total = total + h * TABLEAU[j * (j - 1) // 2 + s] * g_x[j * STATES + i]
                g_k[s * WIDTH + i] = total
            for i in range(STATES, WIDTH):
                g_k[s * WIDTH + i] += h * WEIGHTS[s] * g_y[i]
        if s > 0:
            at = s * STATES
            slopes_back(t + NODES[s] * h, x + at, c, layout, g_k + s * WIDTH, g_x + at, g, True)
    for i in range(STATES):
        total = g_y[i]
        for s in unrolled(STAGES - 1, 0, -1):
            total = total + g_x[s * STATES + i]
        g_y[i] = total
