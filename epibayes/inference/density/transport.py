"""Transport maps: changes of coordinates in which a posterior is close to a standard normal.

Data fix some combinations of the parameters tightly and leave others loose, so the mass follows
ridges that bend and funnels that narrow. No mass matrix describes those. NUTS therefore samples z,
where x = T(z), with the Jacobian of T in the density: the posterior is exact however well T fits.
A map is a tuple of layers, from the one that gives x to the one that takes z.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

KNOTS = np.linspace(-3, 3, 5)
REACH = 3.0  # where a damped coordinate levels off
# The factors (term, 3), the weights, and whether each term belongs to the log-scale.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


def hinges(a: np.ndarray) -> np.ndarray:
    """A smooth |a - knot| for each knot, along a new first axis."""
    return np.sqrt(np.subtract.outer(KNOTS, a) ** 2 + 1)


def hinge_slopes(a: np.ndarray) -> np.ndarray:
    """The derivatives of `hinges`."""
    return -np.subtract.outer(KNOTS, a) / hinges(a)


@dataclass(frozen=True, eq=False)
class Layer:
    """x = shift + matrix y, where y[i] = m[i] + exp(s[i]) r[i] and z[i] = warp[i](r[i]).

    The shift m[i] and the log-scale s[i] are sums of terms in the coordinates before i. A term is
    a weight times three atoms, which are 1, each y[j], each y[j] damped so that it levels off,
    and the hinges of each row of `axes` y.

    Attributes
    ----------
    shift, matrix
        A vector as `matrix` is a diagonal.
    axes
        Lower triangular, with a row for each coordinate that has hinges.
    starts
        Where the terms of m[0], s[0], m[1] and so on begin, and where the last end.
    factors, weights
        The three atoms of each term, and its weight.
    warps
        For each coordinate, the weights of 1, r and the hinges of r. A row of zeros is no warp.
    """

    shift: np.ndarray
    matrix: np.ndarray
    axes: np.ndarray
    starts: np.ndarray
    factors: np.ndarray
    weights: np.ndarray
    warps: np.ndarray

    @classmethod
    def of(
        cls,
        shift: np.ndarray,
        matrix: np.ndarray,
        axes: np.ndarray | None = None,
        terms: dict[int, Terms] | None = None,
    ) -> Layer:
        """One without warps, from the terms of those coordinates that have any."""
        size = len(shift)
        counts = np.zeros((size, 2), dtype=np.int64)
        factors, weights = [np.zeros((0, 3), dtype=np.int64)], [np.zeros(0)]
        for i, (atoms, values, scales) in sorted((terms or {}).items()):
            order = np.argsort(scales, kind="stable")
            counts[i] = (~scales).sum(), scales.sum()
            factors.append(atoms[order])
            weights.append(values[order])
        return cls(
            np.array(shift, dtype=float),
            np.array(matrix, dtype=float, order="C"),
            np.zeros((0, size)) if axes is None else np.ascontiguousarray(axes),
            np.concatenate([[0], counts.cumsum()]),
            np.concatenate(factors),
            np.concatenate(weights),
            np.zeros((size, 2 + len(KNOTS))),
        )

    @property
    def log_volume(self) -> float:
        """The log-determinant of the matrix."""
        dense = self.matrix.ndim == 2
        return float(np.linalg.slogdet(self.matrix)[1] if dense else np.log(self.matrix).sum())

    def terms(self, i: int) -> Terms:
        """The terms of one coordinate."""
        first, middle, last = self.starts[2 * i : 2 * i + 3]
        return self.factors[first:last], self.weights[first:last], np.arange(first, last) >= middle

    def pull(self, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z of each row of `x`, and the gradient there, given the gradient `g` in x."""
        if self.matrix.ndim == 1:
            y, g = (x - self.shift) / self.matrix, g * self.matrix
        else:
            y, g = np.linalg.solve(self.matrix, (x - self.shift).T).T, g @ self.matrix
        if len(self.weights):
            y, g = sweep(atoms_of(y, self.axes), g, self.axes, lambda i, h: self.terms(i))
        used = self.warps[:, 1] != 0
        y[:, used], g[:, used] = warp(self.warps[used], y[:, used], g[:, used])
        return y, g


Transport = tuple[Layer, ...]


def pull(transport: Transport, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Layer.pull` through every layer."""
    with np.errstate(all="ignore"):
        for layer in transport:
            x, g = layer.pull(x, g)
    return x, g


def atoms_of(y: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The atoms, as (atom, point)."""
    bent = hinges(axes @ y.T).swapaxes(0, 1).reshape(-1, len(y))
    return np.vstack([np.ones(len(y)), y.T, y.T / np.sqrt(1 + (y.T / REACH) ** 2), bent])


def sweep(
    atoms: np.ndarray, g: np.ndarray, axes: np.ndarray, terms: Callable[[int, np.ndarray], Terms]
) -> tuple[np.ndarray, np.ndarray]:
    """From y to r, and the gradient in r, from the last coordinate to the first.

    `terms` gives a coordinate's terms. It is told the gradient in that coordinate when all later
    ones move with it, which is what is needed to fit them.
    """
    size = g.shape[1]
    y, adjoints = atoms[1 : 1 + size], np.zeros_like(atoms)
    adjoints[1 : 1 + size] = g.T
    r, slopes = y.copy(), np.empty_like(y)
    for i in reversed(range(size)):
        if i < len(axes) and (own := adjoints[1 + 2 * size + len(KNOTS) * i :][: len(KNOTS)]).any():
            total = (own * hinge_slopes(axes[i] @ y)).sum(axis=0)
            adjoints[1 : 2 + i] += np.outer(axes[i, : i + 1], total)
        h = adjoints[1 + i] + adjoints[1 + size + i] / np.sqrt(1 + (y[i] / REACH) ** 2) ** 3
        factors, weights, scales = terms(i, h)
        values = atoms[factors[:, 0]] * atoms[factors[:, 1]] * atoms[factors[:, 2]]
        offset, scale = y[i] - (weights * ~scales) @ values, np.exp((weights * scales) @ values)
        r[i], slopes[i] = offset / scale, h * scale
        sources = h, h * offset + 1
        for (p, q, s), weight, kind in zip(factors.tolist(), weights, scales.tolist(), strict=True):
            for atom, first, second in ((p, q, s), (q, p, s), (s, p, q)):
                if atom:
                    adjoints[atom] += weight * sources[kind] * atoms[first] * atoms[second]
    return r.T, slopes.T


def warp(warps: np.ndarray, r: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From r to z, and the gradient in z."""
    bent, weights = hinges(r), warps[:, 2:].T[:, None]
    slope = warps[:, 1] + (weights * hinge_slopes(r)).sum(axis=0)
    bend = (weights / (bent * bent * bent)).sum(axis=0)
    return warps[:, 0] + warps[:, 1] * r + (weights * bent).sum(axis=0), (g - bend / slope) / slope
