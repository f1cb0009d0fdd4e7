"""A kernel that solves one ODE for many units at once, with its discrete adjoint.

Units go through the Runge-Kutta stages eight at a time. Everything that a stage touches lies at a
fixed offset in one work array, which lets the compiler give each unit a lane of a vector register.
The tape holds only the state at each reported time. The adjoint steps forward again from there, so
its memory stays in the processor's cache however many units there are.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import sympy

from epibayes.dynamics.grid import Grid
from epibayes.dynamics.solvers.codegen import RK4, UNPACK, Equations, _reverse, fill, lines, program
from epibayes.dynamics.solvers.draws_kernel import LANES
from epibayes.dynamics.solvers.kernel import Kernel, remembered
from epibayes.dynamics.solvers.ops import Solve

# `layout` holds the number of units and of parameters that change in time. Then, those first, each
# parameter's number, its start in `values`, its stride in time and its stride over units (0 or 1).
_MODULE = """\
ADVANCE, WEIGHT, NODE = {tableau.advance}, {tableau.weight}, {tableau.node}
L, STATES, FLOWS, PARAMETERS = {lanes}, {states}, {flows}, {parameters}
BOUNDED = {bounded}
# Where each group of rows starts in the work array. G marks an adjoint.
Y, F, B, X, P, GY, GF, GEND, GX, GP, SIZE = {offsets}


@outline
def advance(work: Reals, w: float, a: float) -> None:
    for u in range(L):
        {load}
        {rates}
        {advance}


@outline
def retreat(work: Reals, w: float, a: float) -> None:
    for u in range(L):
        {load}
        {rates}
        {retreat}


def copy(target: Reals, source: Reals) -> None:
    for k in range(STATES * L):
        target[k] = source[k]


def read(work: Reals, at: int, table: Reals, start: int, rows: int, units: int, unit: int) -> None:
    for i in range(rows):
        first = start + i * units
        if unit + L <= units:
            for u in range(L):
                work[at + i * L + u] = table[first + unit + u]
        else:  # lanes past the last unit repeat it
            for u in range(L):
                work[at + i * L + u] = table[first + min(unit + u, units - 1)]


def write(table: Reals, start: int, work: Reals, at: int, rows: int, units: int, unit: int) -> None:
    for i in range(rows):
        for u in range(min(L, units - unit)):
            table[start + i * units + unit + u] = work[at + i * L + u]


def load(work: Reals, values: Reals, layout: Integers, count: int, point: int, unit: int) -> None:
    for k in range(2, 2 + 4 * count, 4):
        at, start = P + L * layout[k], layout[k + 1] + point * layout[k + 2]
        if layout[k + 3]:
            read(work, at, values, start, 1, layout[0], unit)
        else:
            value = values[start]
            for u in range(L):
                work[at + u] = value


def flush(
    work: Reals, g_values: Reals, layout: Integers, count: int, point: int, unit: int
) -> None:
    lanes = min(L, layout[0] - unit)
    for k in range(2, 2 + 4 * count, 4):
        at, start = GP + L * layout[k], layout[k + 1] + point * layout[k + 2]
        if layout[k + 3]:
            for u in range(lanes):
                g_values[start + unit + u] += work[at + u]
        else:
            total = 0.0
            for u in range(lanes):
                total += work[at + u]
            g_values[start] += total
        for u in range(L):
            work[at + u] = 0.0


def march(
    work: Reals, stages: Reals, keep: bool, unit: int, values: Reals, layout: Integers,
    nodes: Integers, widths: Reals, first: int, last: int,
) -> None:
    current = -1
    for step in range(first, last):
        copy(work + B, work + Y)
        copy(work + X, work + Y)
        for stage in range(4):
            if nodes[3 * step + NODE[stage]] != current:
                current = nodes[3 * step + NODE[stage]]
                load(work, values, layout, layout[1], current, unit)
            if keep:
                copy(stages + (4 * (step - first) + stage) * STATES * L, work + X)
            advance(work, WEIGHT[stage] * widths[step], ADVANCE[stage] * widths[step])


def zeros(count: int) -> Reals:
    work = allocate(count)
    for k in range(count):
        work[k] = 0.0
    return work


def forward(
    initial: Reals, values: Reals, given: Integers, widths: Reals, out: Reals, tape: Reals,
    taping: int,
) -> int:
    {unpack}
    work = zeros(SIZE + L)
    floor = work + SIZE
    units, states, width = layout[0], STATES, STATES + FLOWS
    for unit in range(0, units, L):
        read(work, Y, initial, 0, states, units, unit)
        load(work, values, layout, PARAMETERS, 0, unit)
        for u in range(L):
            floor[u] = -1e-6
            for i in range(STATES):
                floor[u] -= 1e-9 * abs(work[Y + i * L + u])
        for row in range(count):
            first = ends[row - 1] if row else 0
            if taping and first < ends[row]:
                write(tape, first * states * units, work, Y, states, units, unit)
            for k in range(FLOWS * L):
                work[F + k] = 0.0
            march(work, floor, False, unit, values, layout, nodes, widths, first, ends[row])
            write(out, row * width * units, work, Y, width, units, unit)
            failed = False
            for k in range((STATES + FLOWS) * L):
                failed |= not abs(work[Y + k]) < math.inf
            for i in range(STATES):
                for u in range(L):
                    failed |= BOUNDED[i] and work[Y + i * L + u] < floor[u]
            if failed:
                count = row
                break
    release(work)
    return count


def backward(
    values: Reals, given: Integers, widths: Reals, tape: Reals, g_out: Reals, g_initial: Reals,
    g_values: Reals,
) -> int:
    {unpack}
    longest = max(ends[0], 1)
    for row in range(1, count):
        longest = max(longest, ends[row] - ends[row - 1])
    work, stages = zeros(SIZE), allocate(4 * STATES * L * longest)
    units, states, width = layout[0], STATES, STATES + FLOWS
    for unit in range(0, units, L):
        load(work, values, layout, PARAMETERS, 0, unit)
        for k in range(STATES * L):
            work[GY + k] = 0.0
        for row in range(count - 1, -1, -1):
            first = ends[row - 1] if row else 0
            if first < ends[row]:
                read(work, Y, tape, first * states * units, states, units, unit)
                march(work, stages, True, unit, values, layout, nodes, widths, first, ends[row])
            copy(work + GEND, work + GY)
            read(work, GY, g_out, row * width * units, width, units, unit)
            for k in range(STATES * L):
                work[GY + k] += work[GEND + k]
            current = -1
            for step in range(ends[row] - 1, first - 1, -1):
                copy(work + GEND, work + GY)
                for k in range(STATES * L):
                    work[GX + k] = 0.0
                for stage in range(3, -1, -1):
                    if nodes[3 * step + NODE[stage]] != current:
                        if current >= 0:
                            flush(work, g_values, layout, layout[1], current, unit)
                        current = nodes[3 * step + NODE[stage]]
                        load(work, values, layout, layout[1], current, unit)
                    copy(work + X, stages + (4 * (step - first) + stage) * STATES * L)
                    retreat(work, WEIGHT[stage] * widths[step], ADVANCE[stage] * widths[step])
            if current >= 0:
                flush(work, g_values, layout, layout[1], current, unit)
        flush(work, g_values, layout, PARAMETERS, 0, unit)
        write(g_initial, 0, work, GY, states, units, unit)
    release(work)
    release(stages)
    return 0
"""


def source(equations: Equations) -> str:
    """A module with `forward` and `backward`, as a `Kernel` has. Units are the last axis."""
    states, flows = range(len(equations.states)), range(len(equations.rates))
    symbols = equations.parameters
    groups: dict[str, Sequence[Any]] = {"Y": states, "F": flows, "B": states, "X": states}
    groups |= {"P": symbols, "GY": states, "GF": flows, "GEND": states, "GX": states, "GP": symbols}
    offsets = [0, *itertools.accumulate(len(rows) * LANES for rows in groups.values())]
    start = dict(zip(groups, offsets, strict=False))

    def at(group: str, row: int) -> str:
        return f"work[{start[group] + row * LANES} + u]"

    body = program([(sympy.Symbol(f"r{j}"), rate) for j, rate in enumerate(equations.rates)], "v")
    slopes = dict.fromkeys(states, "0.0")
    pulls = []
    for j, (origin, target) in enumerate(equations.moves):
        pulls.append(f"g_r{j} = w * {at('GF', j)}")
        for state, sign in ((target, "+"), (origin, "-")):
            if state is not None:
                slopes[state] += f" {sign} r{j}"
                pulls[-1] += f" {sign} g_k{state}"
    blocks = {
        "tableau": RK4,
        "lanes": LANES,
        "states": len(states),
        "flows": len(flows),
        "parameters": len(symbols),
        "bounded": tuple(int(i in equations.nonnegative) for i in states),
        "unpack": UNPACK,
        "offsets": tuple(offsets),
        "load": [f"x{i} = {at('X', i)}" for i in states]
        + [f"{p} = {at('P', j)}" for j, p in enumerate(symbols)],
        "rates": lines(body),
        "advance": [f"k{i} = {slope}" for i, slope in slopes.items()]
        + [f"{at('Y', i)} += w * k{i}" for i in states]
        + [f"{at('X', i)} = {at('B', i)} + a * k{i}" for i in states]
        + [f"{at('F', j)} += w * r{j}" for j in flows],
        "retreat": [f"g_k{i} = w * {at('GEND', i)} + a * {at('GX', i)}" for i in states]
        + [f"g_{symbol} = 0.0" for symbol in (*equations.states, *symbols)]
        + pulls
        + _reverse(body, len(flows))
        + [f"{at('GX', i)} = g_x{i}" for i in states]
        + [f"{at('GY', i)} += g_x{i}" for i in states]
        + [f"{at('GP', j)} += g_{p}" for j, p in enumerate(symbols)],
    }
    return fill(_MODULE, blocks)


def solve(
    equations: Equations,
    grid: Grid,
    initial: Sequence[Any],
    parameters: Sequence[Any],
    units: int,
) -> Any:
    """The paths in PyTensor: (row, states then flows, unit). All are -inf if one solve fails.

    An initial value has the axis (unit,) and a parameter (point, unit), each of length 1 wherever
    it does not vary.
    """
    states, flows = len(equations.states), len(equations.rates)
    pieces, places, start = [pt.zeros(0, "float64")], [], 0
    for number, value in enumerate(parameters):
        timed, own = (length != 1 for length in value.type.shape)
        shape = (len(grid.points.time) if timed else 1, units if own else 1)
        # The kernel does not check bounds, so the shapes are checked here.
        pieces.append(pt.specify_shape(value, shape).ravel())
        places.append((number, start, shape[1] * timed, own))
        start += shape[0] * shape[1]
    places.sort(key=lambda place: not place[2])
    changing = sum(bool(place[2]) for place in places)
    layout = np.array([units, changing, *itertools.chain.from_iterable(places)], dtype=np.int64)
    kernel = Kernel(
        remembered([*vars(equations).values(), "units"], lambda: source(equations)),
        states * units,
        flows * units,
        stages=1,
    )
    state = pt.concatenate([pt.broadcast_to(value, (units,)) for value in initial])
    path = Solve(kernel)(state, pt.concatenate(pieces), *kernel.on(grid, layout))
    return path[0].reshape((len(grid.ends), states + flows, units))
