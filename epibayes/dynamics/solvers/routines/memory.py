"""Where things are in the arrays that a solve is given, and loops over those arrays."""

from __future__ import annotations

from epibayes.dynamics.solvers.native.language import Integers, Reals, inline, outline
from epibayes.dynamics.solvers.routines.system import (
    CELLS,
    FIXED,
    INPUTS,
    MATRICES,
    WIDTH,
    prepare,
    prepare_back,
)

# `layout` starts with six numbers. Then come the column of the path for each state and flow; each
# matrix's first entry, last entry and need of a gradient; each input's and entry's place in
# `values` and stride from piece to piece; and each entry's row and column.
ROWS, TAPE, PIECES, METHOD, ENTRIES, ROOM = range(6)
AUTOMATIC, EXPLICIT, IMPLICIT, EVENT = range(4)  # methods, and the kinds of record
COLUMNS = 6
BOUNDS = COLUMNS + WIDTH
SLOTS = BOUNDS + 3 * MATRICES
# `times` holds the tolerance, the pieces' edges and the rows.
TOLERANCE, EDGES = range(2)


@inline
def copy(target: Reals, source: Reals, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inline
def clear(target: Reals, count: int) -> None:
    for i in range(count):
        target[i] = 0.0


@inline
def add(target: Reals, weight: float, source: Reals, count: int) -> None:
    for i in range(count):
        target[i] += weight * source[i]


@inline
def column(layout: Integers, i: int) -> int:
    return layout[COLUMNS + i] if CELLS > 1 else i


@outline
def load(c: Reals, values: Reals, layout: Integers, piece: int) -> None:
    slots = layout + SLOTS
    for j in range(INPUTS + layout[ENTRIES]):
        c[j if j < INPUTS else FIXED + j - INPUTS] = values[slots[2 * j] + piece * slots[2 * j + 1]]
    prepare(c)


@outline
def unload(c: Reals, g: Reals, g_values: Reals, layout: Integers, piece: int) -> None:
    """The adjoint of `load`. It leaves `g` clear."""
    slots = layout + SLOTS
    prepare_back(c, g)
    for j in range(INPUTS + layout[ENTRIES]):
        at = slots[2 * j] + piece * slots[2 * j + 1]
        g_values[at] += g[j if j < INPUTS else FIXED + j - INPUTS]
    clear(g, FIXED + layout[ENTRIES])


@inline
def swap_axes(target: Reals, source: Reals, first: int, second: int, inner: int) -> None:
    for i in range(first):
        for j in range(second):
            copy(target + (j * first + i) * inner, source + (i * second + j) * inner, inner)


@inline
def is_full(layout: Integers, matrix: int) -> bool:
    return layout[BOUNDS + 3 * matrix + 1] - layout[BOUNDS + 3 * matrix] == CELLS * CELLS


@inline
def full_product(y: Reals, x: Reals, entries: Reals, transposed: int) -> None:
    clear(y, CELLS)
    for j in range(CELLS):
        if transposed:
            total = 0.0
            for i in range(CELLS):
                total += entries[j * CELLS + i] * x[i]
            y[j] = total
        else:
            add(y, x[j], entries + j * CELLS, CELLS)


@inline
def product(
    y: Reals, x: Reals, entries: Reals, layout: Integers, matrix: int, width: int, transposed: int
) -> None:
    """A matrix times `width` vectors, which lie side by side. A full one is stored by column."""
    if width == 1 and is_full(layout, matrix):
        full_product(y, x, entries + layout[BOUNDS + 3 * matrix], transposed)
        return
    pairs = layout + SLOTS + 2 * (INPUTS + layout[ENTRIES])
    clear(y, CELLS)
    for e in range(layout[BOUNDS + 3 * matrix], layout[BOUNDS + 3 * matrix + 1]):
        row, other = pairs[2 * e + transposed], pairs[2 * e + 1 - transposed]
        add(y + row * width, entries[e], x + other * width, width)


@inline
def product_back(
    g_entries: Reals, g_y: Reals, x: Reals, layout: Integers, matrix: int, width: int
) -> None:
    """The adjoint of `product` for the matrix, unless that is a constant."""
    pairs = layout + SLOTS + 2 * (INPUTS + layout[ENTRIES])
    if layout[BOUNDS + 3 * matrix + 2] and width == 1 and is_full(layout, matrix):
        for j in range(CELLS):
            add(g_entries + layout[BOUNDS + 3 * matrix] + j * CELLS, x[j], g_y, CELLS)
    elif layout[BOUNDS + 3 * matrix + 2]:
        for e in range(layout[BOUNDS + 3 * matrix], layout[BOUNDS + 3 * matrix + 1]):
            total = 0.0
            for i in range(width):
                total += g_y[pairs[2 * e] * width + i] * x[pairs[2 * e + 1] * width + i]
            g_entries[e] += total
