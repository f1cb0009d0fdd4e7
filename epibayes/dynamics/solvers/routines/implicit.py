"""Steps for stiff systems: the L-stable ESDIRK pair of orders 4 and 3 in ARK4(3)6L[2]SA.

The coefficients are those of Kennedy and Carpenter (2003). Newton's method uses the Jacobian of
each cell by itself, so its cost is proportional to the cells; iterating brings in their mixing.
The adjoint differentiates the stages' equations, not the iterations that solved them.

The six stages take the last six places of the seven in `x` and `k`, but the first stays first.
"""

from __future__ import annotations

from epibayes.dynamics.solvers.native.language import Integers, Reals, outline
from epibayes.dynamics.solvers.routines.memory import add, clear, copy
from epibayes.dynamics.solvers.routines.system import (
    CELLS,
    COMPARTMENTS,
    MATRICES,
    STATES,
    WIDTH,
    slopes,
    slopes_back,
)

DIAGONAL = 0.25
# fmt: off
STIFF_NODES = (0.0, 0.0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1.0)
STIFF_TABLEAU = (
    0.0,
    1 / 4, 0.0,
    8611 / 62500, 0.0, -1743 / 31250,
    5012029 / 34652500, 0.0, -654441 / 2922500, 174375 / 388108,
    15267082809 / 155376265600, 0.0, -71443401 / 120774400, 730878875 / 902184768,
    2285395 / 8070912,
    82889 / 524892, 0.0, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211,
)
EMBEDDED = (
    4586570599 / 29645900160, 0.0, 0.0, 178811875 / 945068544, 814220225 / 1159782912,
    -3700637 / 11593932, 61727 / 225920,
)
# fmt: on
STIFF_WEIGHTS = (*STIFF_TABLEAU[15:], DIAGONAL)
BLOCK = COMPARTMENTS * (COMPARTMENTS + 1)  # a cell's matrix, and then its pivots
MOST_ITERATIONS = 10
# The work array: the cells' matrices, three vectors, and adjoints that nobody reads.
SEED = CELLS * BLOCK
RESIDUAL, UNKNOWN, UNREAD = SEED + WIDTH, SEED + WIDTH + STATES, SEED + WIDTH + 2 * STATES


@outline
def decompose(a: Reals) -> None:
    """One cell's LU factors in place, with partial pivoting."""
    n = COMPARTMENTS
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            best = i if abs(a[i * n + j]) > abs(a[best * n + j]) else best
        a[n * n + j] = best
        for i in range(j, n):
            a[j * n + i], a[best * n + i] = a[best * n + i], a[j * n + i]
        a[j * n + j] = 1.0 / a[j * n + j]
        for i in range(j + 1, n):
            a[i * n + j] *= a[j * n + j]
            if a[i * n + j] != 0.0:
                add(a + i * n + j + 1, -a[i * n + j], a + j * n + j + 1, n - j - 1)


@outline
def factorise(
    t: float, h: float, x: Reals, c: Reals, layout: Integers, work: Reals, transposed: bool
) -> float:
    """Factor I - h DIAGONAL J for each cell. Returns the fastest rate on J's diagonal."""
    n, fastest = COMPARTMENTS, 0.0
    seed, row = work + SEED, work + RESIDUAL
    for i in range(n):
        clear(seed, WIDTH)
        for cell in range(CELLS):
            seed[i * CELLS + cell] = 1.0
        slopes_back(t, x, c, layout, seed, row, work + UNREAD, False)
        for cell in range(CELLS):
            fastest = max(fastest, abs(row[i * CELLS + cell]))
            for j in range(n):
                at = cell * BLOCK + (j * n + i if transposed else i * n + j)
                work[at] = (1.0 if i == j else 0.0) - h * DIAGONAL * row[j * CELLS + cell]
    for cell in range(CELLS):
        decompose(work + cell * BLOCK)
    return fastest


@outline
def substitute(factors: Reals, vector: Reals) -> None:
    """Solve with the factors, in place."""
    n = COMPARTMENTS
    for cell in range(CELLS):
        a, b = factors + cell * BLOCK, vector + cell
        for j in range(n):
            other = int(a[n * n + j]) * CELLS
            b[j * CELLS], b[other] = b[other], b[j * CELLS]
            for i in range(j + 1, n):
                b[i * CELLS] -= a[i * n + j] * b[j * CELLS]
        for i in range(n - 1, -1, -1):
            total = b[i * CELLS]
            for j in range(i + 1, n):
                total -= a[i * n + j] * b[j * CELLS]
            b[i * CELLS] = total * a[i * n + i]


@outline
def settle(
    t: float, h: float, x: Reals, k: Reals, c: Reals, layout: Integers, weight: Reals, work: Reals
) -> bool:
    """Move `x` by h DIAGONAL times its own slope, which `k` guesses and then holds."""
    z, residual = work + UNKNOWN, work + RESIDUAL
    for i in range(STATES):
        z[i] = h * DIAGONAL * k[i]
        x[i] += z[i]
    size, before = 1e300, 1e301
    for iteration in range(MOST_ITERATIONS):
        slopes(t, x, c, layout, k)
        if size < 1e-4:
            for i in range(STATES):  # the slope itself would magnify what error is left
                k[i] = z[i] / (h * DIAGONAL)
            return True
        if iteration > 2 and not size < before:
            break
        for i in range(STATES):
            residual[i] = h * DIAGONAL * k[i] - z[i]
        substitute(work, residual)
        before, size = size, 0.0
        for i in range(STATES):
            z[i] += residual[i]
            x[i] += residual[i]
            moved = residual[i] / (1.0 / weight[i] + 1e-9 * abs(x[i]))
            size += moved * moved
    return False


@outline
def implicit_step(
    t: float,
    h: float,
    x: Reals,
    k: Reals,
    c: Reals,
    layout: Integers,
    change: Reals,
    error: Reals,
    weight: Reals,
    work: Reals,
) -> float:
    """Like `explicit_step`. Returns the fastest rate, or -1 if Newton's method fails."""
    fastest = factorise(t, h, x, c, layout, work, False)
    copy(k + WIDTH, k, WIDTH)
    for s in range(2, 7):
        state, slope = x + s * STATES, k + s * WIDTH
        copy(state, x, STATES)
        for j in range(s):
            add(state, h * STIFF_TABLEAU[s * (s - 1) // 2 + j], k + j * WIDTH, STATES)
        copy(slope, k + (s - 1) * WIDTH, STATES)
        if not settle(t + STIFF_NODES[s] * h, h, state, slope, c, layout, weight, work):
            return -1.0
    clear(change, WIDTH)
    clear(error, WIDTH)
    for s in range(7):
        add(change, h * STIFF_WEIGHTS[s], k + s * WIDTH, WIDTH)
        add(error, h * (STIFF_WEIGHTS[s] - EMBEDDED[s]), k + s * WIDTH, WIDTH)
    substitute(work, error)
    return fastest


@outline
def settle_back(
    t: float, h: float, x: Reals, c: Reals, layout: Integers, g_k: Reals, g_x: Reals, work: Reals
) -> None:
    """The adjoint `g_x` of a stage, which adds to that of its own slope."""
    residual = work + RESIDUAL
    factorise(t, h, x, c, layout, work, True)
    clear(g_x, STATES)
    for _ in range(5 * MOST_ITERATIONS if MATRICES else 1):
        slopes_back(t, x, c, layout, g_k, residual, work + UNREAD, True)
        add(residual, -1.0, g_x, STATES)
        substitute(work, residual)
        add(g_x, 1.0, residual, STATES)
        add(g_k, h * DIAGONAL, residual, STATES)
        moved, size = 0.0, 0.0
        for i in range(STATES):
            moved += abs(residual[i])
            size += abs(g_x[i])
        if moved <= 1e-10 * size:
            break


@outline
def implicit_back(
    t: float,
    h: float,
    x: Reals,
    c: Reals,
    layout: Integers,
    g_y: Reals,
    g_k: Reals,
    g_x: Reals,
    g: Reals,
    work: Reals,
) -> None:
    """Like `explicit_back`."""
    for s in range(7):
        add(g_k + s * WIDTH, h * STIFF_WEIGHTS[s], g_y, WIDTH)
    for s in range(6, 1, -1):
        when, state, own = t + STIFF_NODES[s] * h, x + s * STATES, g_k + s * WIDTH
        settle_back(when, h, state, c, layout, own, g_x, work)
        slopes_back(when, state, c, layout, own, work + RESIDUAL, g, True)
        add(g_y, 1.0, g_x, STATES)
        for j in range(s):
            add(g_k + j * WIDTH, h * STIFF_TABLEAU[s * (s - 1) // 2 + j], g_x, STATES)
