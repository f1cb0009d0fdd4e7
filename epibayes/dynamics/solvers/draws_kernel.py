"""Source for fixed steps of many draws, which go eight at a time through vector registers.

It reads NumPy's arrays where they lie, and writes a path with the draws as its last axis.
"""

from __future__ import annotations

import sympy

from epibayes.dynamics.solvers.codegen import (
    UNPACK,
    Equations,
    Tableau,
    fill,
    hoist,
    lines,
    program,
)

LANES = 8

# The layout has each initial value's and parameter's address, and its strides by point and by draw.
_SOURCE = """
LANES, STATES, WIDTH, PARAMETERS = {lanes}, {states}, {width}, {parameters}
BOUNDED = {bounded}
# Groups of rows in the work array: states and totals, the step's start, the stage, and parameters.
Y, B, X, P, FLOOR, SIZE = {offsets}


@inline
def gather(row: Reals, place: Integers, point: int, draw: int, last: int) -> None:
    source = reals(place[0] + point * place[1])
    if place[2] == 0:
        for u in range(LANES):
            row[u] = source[0]
    elif place[2] == 8 and draw + LANES <= last:
        for u in range(LANES):
            row[u] = source[draw + u]
    else:  # lanes past the last draw repeat it
        for u in range(LANES):
            row[u] = reals(address(source) + min(draw + u, last - 1) * place[2])[0]


@outline
def prepare_lanes(work: Reals) -> None:
    for u in range(LANES):
        {prepare}


@outline
def advance_lanes(work: Reals, h: float, stage: int) -> None:
    w, a = WEIGHT[stage] * h, ADVANCE[stage] * h
    for u in range(LANES):
        {advance}


def lanes(
    given: Integers, widths: Reals, out: Reals, by_column: int, by_row: int, first: int, last: int
) -> int:
    {unpack}
    work = allocate(SIZE)
    for draw in range(first, last, LANES):
        for u in range(LANES):
            work[FLOOR + u] = -1e-6
        for i in range(STATES):
            gather(work + Y + i * LANES, layout + 3 * i, 0, draw, last)
            for u in range(LANES):
                work[FLOOR + u] -= 1e-9 * abs(work[Y + i * LANES + u])
        current, step = -1, 0
        for row in range(count):
            for k in range(STATES * LANES, WIDTH * LANES):
                work[Y + k] = 0.0
            while step < ends[row]:
                for k in range(STATES * LANES):
                    work[B + k], work[X + k] = work[Y + k], work[Y + k]
                for stage in range({stages}):
                    point = nodes[3 * step + NODE[stage]]
                    if point != current:
                        for j in range(PARAMETERS):
                            place = layout + 3 * (STATES + j)
                            if current < 0 or place[1]:
                                gather(work + P + j * LANES, place, point, draw, last)
                        current = point
                        prepare_lanes(work)
                    advance_lanes(work, widths[step], stage)
                step += 1
            for u in range(LANES):  # a draw that has failed gets a floor that nothing is above
                total, lowest = 0.0, 0.0
                for i in unrolled(WIDTH):
                    total = total + work[Y + i * LANES + u]
                for i in unrolled(STATES):
                    lowest = min(lowest, work[Y + i * LANES + u] if BOUNDED[i] else 0.0)
                valid = math.isfinite(total) and lowest >= work[FLOOR + u]
                work[FLOOR + u] = work[FLOOR + u] if valid else math.inf
            for i in range(WIDTH):
                target = out + i * by_column + row * by_row + draw
                for u in range(min(LANES, last - draw)):
                    target[u] = work[Y + i * LANES + u] if work[FLOOR + u] < 0.0 else math.nan
    release(work)
    return 0
"""


def lanes_source(equations: Equations, tableau: Tableau) -> str:
    """The function `lanes`, which follows the source of a `Kernel` with the same tableau."""
    n, m = len(equations.states), len(equations.rates)
    coefficients, rates = hoist(equations.rates, equations.parameters)
    held = [*equations.parameters, *(symbol for symbol, _ in coefficients)]
    offsets = [k * LANES for k in (0, n + m, 2 * n + m, 3 * n + m, 3 * n + m + len(held))]

    def at(group: str, row: int) -> str:
        return f"work[{group} + {row * LANES} + u]"

    places = {symbol: at("P", j) for j, symbol in enumerate(held)}
    prepare = [f"{symbol} = {places[symbol]}" for symbol in equations.parameters]
    prepare += lines(program(coefficients, "e")) + [f"{places[c]} = {c}" for c, _ in coefficients]
    advance = [f"{symbol} = {at('X', i)}" for i, symbol in enumerate(equations.states)]
    advance += [f"{symbol} = {places[symbol]}" for symbol, _ in coefficients]
    advance += lines(program([(sympy.Symbol(f"r{j}"), rate) for j, rate in enumerate(rates)], "v"))
    for i in range(n):
        signs = (
            (j, "+" if to == i else "-")
            for j, (of, to) in enumerate(equations.moves)
            if i in (of, to)
        )
        advance += [f"k = 0.0 {' '.join(f'{sign} r{j}' for j, sign in signs)}"]
        advance += [f"{at('Y', i)} += w * k", f"{at('X', i)} = {at('B', i)} + a * k"]
    advance += [f"{at('Y', n + j)} += w * r{j}" for j in range(m)]
    blocks = {
        "lanes": LANES,
        "states": n,
        "width": n + m,
        "parameters": len(equations.parameters),
        "bounded": tuple(int(i in equations.nonnegative) for i in range(n)),
        "offsets": (*offsets, offsets[-1] + LANES),
        "stages": len(tableau.node),
        "unpack": UNPACK,
        "prepare": prepare,
        "advance": advance,
    }
    return fill(_SOURCE, blocks)
