"""Strata as arrays: mixing matrices as operators, and the spectral radius without the matrix.

The strata are folded into the draws' axis, so a value has the shape (time, stratum * draw) and one
stratum's equations serve for all. Only `mix` looks across strata.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

_KRYLOV = 20  # vectors in each round of Arnoldi's method
_ROUNDS = 60
_POWERS = 25
_TOLERANCE = 1e-9

Vector = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Mixer:
    """A matrix, as (row, column, time, draw), along one `axis` of strata of this `shape`."""

    matrix: np.ndarray
    axis: int
    shape: tuple[int, ...]
    draws: int

    def _unfolded(self, x: np.ndarray) -> np.ndarray:
        """As (time, strata before the axis, label, strata after it, draw)."""
        full = np.broadcast_to(x, (len(x), math.prod(self.shape) * self.draws))
        before = math.prod(self.shape[: self.axis])
        return full.reshape(len(x), before, self.shape[self.axis], -1, self.draws)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The matrix times a value."""
        x, matrix = self._unfolded(x), self.matrix
        if matrix.shape[3] == 1:
            mixed = np.moveaxis(matrix[..., 0], 2, 0)[:, None] @ x.reshape(*x.shape[:3], -1)
        else:
            mixed = matrix.transpose(2, 3, 0, 1)[:, :, None] @ np.moveaxis(x, -1, 1)
            mixed = np.moveaxis(mixed, 1, -1)
        return mixed.reshape(len(mixed), -1)

    def within(self, x: np.ndarray) -> np.ndarray:
        """The matrix's diagonal times a value."""
        scaled = np.einsum("iitd->tid", self.matrix)[:, None, :, None] * self._unfolded(x)
        return scaled.reshape(len(scaled), -1)


@dataclass(frozen=True)
class Mixed:
    """Stands for a compartment in a table of rates: a matrix times these `parts` of others."""

    number: int
    mixer: Mixer = field(compare=False)
    parts: Mapping[str | Mixed, np.ndarray] = field(compare=False)


Key = TypeVar("Key", bound=str | Mixed)


def applied(parts: Mapping[Key, np.ndarray], vector: Vector) -> np.ndarray:
    """The rate that these parts give for the cases in `vector`."""
    total = np.zeros((1, 1))
    for key, part in parts.items():
        if isinstance(key, Mixed):
            total = total + part * key.mixer(applied(key.parts, vector))
        elif isinstance(key, str) and key in vector:
            total = total + part * vector[key]
    return total


def local(parts: Mapping[str | Mixed, np.ndarray], within: bool) -> dict[str, np.ndarray]:
    """The rate per case by compartment: from cases `within` each stratum, or in all of them."""
    found: dict[str, np.ndarray] = {}
    for key, part in parts.items():
        if isinstance(key, Mixed):
            mix = key.mixer.within if within else key.mixer
            terms = {name: part * mix(x) for name, x in local(key.parts, within).items()}
        else:
            terms = {key: part}
        found |= {name: found.get(name, 0) + term for name, term in terms.items()}
    return found


def leading_root(operator: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """The largest real eigenvalue of a non-negative operator, by time and draw.

    Vectors have the shape (entry, time, stratum, draw). The power method is tried first. Weakly
    coupled regions and host-vector cycles defeat it, and go on to Arnoldi's method.
    """

    def norm(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("etsd,etsd->td", x, x))

    def scaled(x: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return x * np.where(factor > 0, 1 / factor, 0)[:, None]

    x = scaled(start, norm(start))
    for power in range(_POWERS):
        root = norm(image := operator(x))
        x, last = scaled(image, root), x
        change = np.nan_to_num(norm(x - last) * (root > 0)).max()
        if change < _TOLERANCE:
            return root
        if change > 4 * 0.4**power:  # too slow to get there
            break
    usable, size = np.isfinite(root), min(_KRYLOV, len(x) * x.shape[2])
    for _ in range(_ROUNDS):
        basis, projected = np.zeros((size + 1, *x.shape)), np.zeros((*root.shape, size + 1, size))
        basis[0] = np.nan_to_num(x)
        for j in range(size):
            image = np.nan_to_num(operator(basis[j]))
            whole = norm(image)
            for _ in range(2):
                overlap = np.einsum("ketsd,etsd->tdk", basis[: j + 1], image)
                image = image - np.einsum("ketsd,tdk->etsd", basis[: j + 1], overlap)
                projected[..., : j + 1, j] += overlap
            projected[..., j + 1, j] = np.where((left := norm(image)) > 1e-12 * whole, left, 0)
            basis[j + 1] = scaled(image, projected[..., j + 1, j])
        roots, vectors = np.linalg.eig(np.nan_to_num(projected[..., :size, :]))
        best = roots.real.argmax(axis=-1)[..., None]
        root = np.take_along_axis(roots.real, best, -1)[..., 0]
        weights = np.take_along_axis(vectors, best[..., None], -1)[..., 0].real
        if not (abs(weights[..., -1] * projected[..., -1, -1]) > 100 * _TOLERANCE * root).any():
            break
        x = np.einsum("ketsd,tdk->etsd", basis[:size], weights)
        x = scaled(x, norm(x))
    return np.where(usable, root, np.nan)
