"""A density seen through a transport map, in the language of `native`. It is never imported.

Its functions are called from C, so each argument is a number or an address. `transport.Layer`
has the formulas, and `targets.Target` lays out the records.
"""

from __future__ import annotations

import math

from epibayes.dynamics.solvers.native.language import (
    address,
    allocate,
    call,
    integers,
    reals,
    release,
)

FUNCTION, CONTEXT, LAYERS, DEPTH, REGIONS, OWN, CENTRES, ROOTS, HEIGHTS = range(9)
TRAIL, ROOM, STRIDE, CALLS, FRESH = range(9, 14)
SHIFT, MATRIX, DENSE, AXES, DRIVERS, STARTS, FACTORS, WEIGHTS, WARPS, VOLUME, LENGTH = range(11)
KNOTS, FIRST_KNOT, KNOT_GAP = 5, -3.0, 1.5
REACH, TAILS = 3.0, 10.0
SLOTS = 8 + 2 * KNOTS  # of workspace, for each coordinate of each layer
FAILED = 4  # nutpie retreats from a positive status


def _dot(first: int, second: int, count: int) -> float:
    a, b, total = reals(first), reals(second), 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


def _add(source: int, weight: float, target: int, count: int) -> None:
    a, b = reals(source), reals(target)
    for i in range(count):
        b[i] += weight * a[i]


def _hinge(a: float) -> float:
    return math.sqrt(a * a + 1)


def _unwarp(z: float, warp: int, out: int) -> None:
    """Write the r that the warp takes to z, by Newton's method, and its two derivatives there."""
    w, r, low, high, slope, bend = reals(warp), z, -math.inf, math.inf, 1.0, 0.0
    for _ in range(60):
        excess, slope, bend = w[0] + w[1] * r - z, w[1], 0.0
        for c in range(KNOTS):
            offset = r - FIRST_KNOT - KNOT_GAP * c
            hinge = _hinge(offset)
            excess += w[2 + c] * hinge
            slope += w[2 + c] * offset / hinge
            bend += w[2 + c] / (hinge * hinge * hinge)
        if not abs(excess) > 1e-12 * (1 + abs(z)):
            break
        if excess > 0:
            high = r
        else:
            low = r
        r -= excess / slope
        if r <= low or r >= high:
            r = (low + high) / 2
    found = reals(out)
    found[0], found[1], found[2] = r, slope, bend


def _forward(record: int, size: int, position: int, work: int) -> float:
    """Replace the position by its image under one layer. Returns the log of the Jacobian."""
    layer, x, kept = integers(record), reals(position), reals(work)
    at_atoms = work + 32 * size
    atoms, starts = reals(at_atoms), integers(layer[STARTS])
    k, weights = integers(layer[FACTORS]), reals(layer[WEIGHTS])
    atoms[0], volume = 1.0, reals(layer[VOLUME])[0]
    for i in range(size):
        kept[4 * i], kept[4 * i + 1], kept[4 * i + 2] = x[i], 1.0, 0.0
        warp = layer[WARPS] + 8 * (2 + KNOTS) * i
        if reals(warp)[1] != 0.0:
            _unwarp(x[i], warp, work + 32 * i)
            volume -= math.log(kept[4 * i + 1])
        shift, scale = 0.0, 0.0
        for t in range(starts[2 * i], starts[2 * i + 1]):
            shift += weights[t] * atoms[k[3 * t]] * atoms[k[3 * t + 1]] * atoms[k[3 * t + 2]]
        for t in range(starts[2 * i + 1], starts[2 * i + 2]):
            scale += weights[t] * atoms[k[3 * t]] * atoms[k[3 * t + 1]] * atoms[k[3 * t + 2]]
        volume += scale
        kept[4 * i + 3] = math.exp(scale)
        atoms[1 + i] = shift + kept[4 * i + 3] * kept[4 * i]
        atoms[1 + size + i] = atoms[1 + i] / _hinge(atoms[1 + i] / REACH)
        if i < layer[DRIVERS]:
            a = _dot(layer[AXES] + 8 * size * i, at_atoms + 8, i + 1) - FIRST_KNOT
            for c in range(KNOTS):
                atoms[1 + 2 * size + KNOTS * i + c] = _hinge(a - KNOT_GAP * c)
    for i in range(size):
        if layer[DENSE]:
            x[i] = _dot(layer[MATRIX] + 8 * size * i, at_atoms + 8, size)
        else:
            x[i] = reals(layer[MATRIX])[i] * atoms[1 + i]
        x[i] += reals(layer[SHIFT])[i]
    return volume


def _backward(record: int, size: int, gradient: int, work: int) -> None:
    """Replace the gradient at the layer's output by that at its input, the Jacobian included."""
    layer, g, kept = integers(record), reals(gradient), reals(work)
    at_atoms = work + 32 * size
    at_adjoints = at_atoms + 8 * (1 + 2 * size + KNOTS * size)
    atoms, adjoints, starts = reals(at_atoms), reals(at_adjoints), integers(layer[STARTS])
    k, weights = integers(layer[FACTORS]), reals(layer[WEIGHTS])
    for i in range(1 + 2 * size + KNOTS * layer[DRIVERS]):
        adjoints[i] = 0.0
    for i in range(size):
        if layer[DENSE]:
            _add(layer[MATRIX] + 8 * size * i, g[i], at_adjoints + 8, size)
        else:
            adjoints[1 + i] = reals(layer[MATRIX])[i] * g[i]
    for i in range(size - 1, -1, -1):
        if i < layer[DRIVERS]:
            axis, total = layer[AXES] + 8 * size * i, 0.0
            a = _dot(axis, at_atoms + 8, i + 1) - FIRST_KNOT
            for c in range(KNOTS):
                place = 1 + 2 * size + KNOTS * i + c
                total += adjoints[place] * (a - KNOT_GAP * c) / atoms[place]
            _add(axis, total, at_adjoints + 8, i + 1)
        damping = _hinge(atoms[1 + i] / REACH)
        h = adjoints[1 + i] + adjoints[1 + size + i] / (damping * damping * damping)
        slope, scale = kept[4 * i + 1], kept[4 * i + 3]
        for t in range(starts[2 * i], starts[2 * i + 2]):
            w = weights[t] * (h if t < starts[2 * i + 1] else h * scale * kept[4 * i] + 1)
            p, q, r = k[3 * t], k[3 * t + 1], k[3 * t + 2]
            adjoints[p] += w * atoms[q] * atoms[r]
            adjoints[q] += w * atoms[p] * atoms[r]
            adjoints[r] += w * atoms[p] * atoms[q]
        g[i] = (h * scale - kept[4 * i + 2] / slope) / slope


def _membership(target: int, size: int, position: int, gradient: int, work: int) -> float:
    """The log of the own region's share of the density at x. Its gradient is added."""
    t, x, offset = integers(target), reals(position), reals(work)
    at_slopes, at_heights = work + 8 * size, work + 8 * size * (1 + t[REGIONS])
    heights, top, total = reals(at_heights), -math.inf, 0.0
    for j in range(t[REGIONS]):
        for i in range(size):
            offset[i] = x[i] - reals(t[CENTRES])[j * size + i]
            reals(at_slopes)[j * size + i] = 0.0
        squares = TAILS
        for i in range(size):
            row = t[ROOTS] + 8 * size * (size * j + i)
            u = _dot(row, work, size)
            squares += u * u
            _add(row, -u, at_slopes + 8 * size * j, size)
        for i in range(size):
            reals(at_slopes)[j * size + i] *= (TAILS + size) / squares
        heights[j] = reals(t[HEIGHTS])[j] - (TAILS + size) / 2 * math.log(squares)
        top = max(top, heights[j])
    for j in range(t[REGIONS]):
        total += math.exp(heights[j] - top)
    for j in range(t[REGIONS]):
        share = math.exp(heights[j] - top) / total
        _add(at_slopes + 8 * size * j, (1.0 if j == t[OWN] else 0.0) - share, gradient, size)
    return heights[t[OWN]] - top - math.log(total)


def _evaluate(
    target: int, size: int, position: int, gradient: int, value: int, image: int, at_x: int
) -> int:
    """The log-density at z and its gradient; or, given an `image`, only x."""
    t, z, g = integers(target), reals(position), reals(gradient)
    span = SLOTS * size
    x, work, volume = reals(at_x), at_x + 8 * size, 0.0
    for i in range(size):
        x[i] = z[i]
    for j in range(t[DEPTH]):
        volume += _forward(t[LAYERS] + 8 * LENGTH * j, size, at_x, work + 8 * (span + 2) * j)
    if image:
        for i in range(size):
            reals(image)[i] = x[i]
        return 0
    t[CALLS] += 1
    if call(t[FUNCTION], at_x, gradient, value, t[CONTEXT]):
        return FAILED
    row = t[CALLS] // t[STRIDE]
    if row < t[ROOM]:
        trail = reals(t[TRAIL] + 8 * (2 * size + 1) * row)
        for i in range(size):
            trail[i], trail[size + i] = x[i], g[i]
        trail[2 * size] = reals(value)[0] + volume
    if t[REGIONS]:
        volume += _membership(target, size, at_x, gradient, work + 8 * (span + 2) * t[DEPTH])
    for j in range(t[DEPTH] - 1, -1, -1):
        _backward(t[LAYERS] + 8 * LENGTH * j, size, gradient, work + 8 * (span + 2) * j)
    reals(value)[0] += volume
    total = reals(value)[0]
    for i in range(size):
        total += g[i]
    return 0 if abs(total) < math.inf else FAILED


def _room(target: int, size: int) -> int:
    t = integers(target)
    return size + t[DEPTH] * (SLOTS * size + 2) + (1 + size) * (1 + t[REGIONS])


def log_density(size: int, position: int, gradient: int, value: int, target: int) -> int:
    """The function that nutpie samples. See `compat.run_nutpie` for the first call."""
    work = allocate(_room(target, size))
    status = _evaluate(target, size, position, gradient, value, 0, address(work))
    release(work)
    if integers(target)[FRESH]:
        integers(target)[FRESH] = 0
        for i in range(size):
            reals(gradient)[i] = 1.0
    return status


def expand(size: int, expanded: int, position: int, out: int, target: int) -> int:
    """What nutpie stores of a draw: z itself."""
    for i in range(size):
        reals(out)[i] = reals(position)[i]
    return 0


def rows(
    size: int, count: int, positions: int, gradients: int, values: int, images: int, target: int
) -> int:
    """`_evaluate` for each row; -inf and zeros where it fails."""
    work = allocate(_room(target, size))
    for j in range(count):
        at = 8 * size * j
        image = images + at if images else 0
        if _evaluate(
            target, size, positions + at, gradients + at, values + 8 * j, image, address(work)
        ):
            reals(values)[j] = -math.inf
            for i in range(size):
                reals(gradients + at)[i] = 0.0
    release(work)
    return 0
