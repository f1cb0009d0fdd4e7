"""F and V as sparse tables of arrays, and the spectral radius of F V^-1 for all their elements."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY, Backend
from epibayes.dynamics.next_generation.attribution import Value
from epibayes.dynamics.next_generation.mixing import Mixed, Vector, applied, leading_root, local

Table = dict[str, dict[Any, Value]]  # row -> column (a name, or `Mixed`) -> entry

_LEAK = 1e-40  # an exit for every compartment, so that one which infects nobody needs no other
_ENDLESS = 1e25  # a number of cases that only that exit limits
_JOURNEYS = 5000  # the most moves between strata that a case is followed through
_CELLS = 2_000_000  # entries of dense matrices held at once


@dataclass
class Matrices:
    """Rates per case: `gains` is F, the new infections, and `losses` is V, all other movements.

    `faults` holds, by reason, the elements that have no reproduction number. With several
    `strata`, those are folded into the axis of the `draws`, as in `mixing`.
    """

    gains: Table
    losses: Table
    strata: int = 1
    draws: int = 1
    faults: dict[str, np.ndarray] = field(default_factory=dict)

    def fault(self, reason: str, where: np.ndarray) -> None:
        """Record the reason, if it holds anywhere."""
        if where.any():
            if self.strata > 1 and where.shape[1] > 1:
                where = where.reshape(len(where), self.strata, -1).any(axis=1)
            self.faults[reason] = self.faults.get(reason, False) | where

    def radius(self, backend: Backend) -> Value:
        """The spectral radius of F V^-1: NaN where there is a fault, which it may add to."""
        xp = backend.xp
        radius, growing = self._of_strata() if self.strata > 1 else self._written_out(backend)
        radius = xp.where(radius > _ENDLESS, np.inf, xp.where(radius < 1 / _ENDLESS, 0, radius))
        if backend is not NUMPY:
            return xp.where(functools.reduce(operator.or_, growing.values()), np.nan, radius)
        for name, where in growing.items():
            self.fault(
                f"{name} does not empty even without new infections. If a flow into it is "
                "reproduction, list that flow under `new_infections`.",
                where,
            )
        return np.where(functools.reduce(operator.or_, self.faults.values(), False), np.nan, radius)

    def _written_out(self, backend: Backend) -> tuple[Value, dict[str, Value]]:
        zero = backend.constant(0)
        # Only the compartments that people enter on infection matter to the radius.
        entries = {name: {name: backend.constant(1)} for name in self.gains}
        stays, growing = _solve(self.losses, entries)
        matrix = [
            [
                sum((rate * stays[k][entry] for k, rate in row.items() if entry in stays[k]), zero)
                for entry in self.gains
            ]
            for row in self.gains.values()
        ]
        return _spectral_radius(matrix, backend) if matrix else zero, growing

    def _of_strata(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """V is inverted within each stratum, and movements between strata are iterated on."""
        within = {name: local(row, within=True) for name, row in self.losses.items()}
        inverse, growing = _solve(within, {k: {k: NUMPY.constant(1)} for k in within})
        travel = [k for k, row in self.losses.items() if any(isinstance(c, Mixed) for c in row)]
        ones = dict.fromkeys(within, NUMPY.constant(1))
        rows = [*self.gains.values(), *self.losses.values()]
        times, width = np.broadcast_shapes(
            (1, self.strata * self.draws), *(applied(r, ones).shape for r in rows)
        )
        shape = (len(self.gains), times, self.strata, width // self.strata)

        def stays(entering: Vector) -> Vector:
            x = {name: applied(row, entering) for name, row in inverse.items()}
            for _ in range(_JOURNEYS if travel else 0):
                arrivals = {
                    k: entering.get(k, 0) + applied(within[k], x) - applied(self.losses[k], x)
                    for k in travel
                }
                last, x = (
                    x,
                    {k: applied(row, {**entering, **arrivals}) for k, row in inverse.items()},
                )
                if not any((abs(x[k] - last[k]) > 1e-11 * abs(x[k]).max()).any() for k in travel):
                    break
            else:
                growing.update(
                    {k: growing[k] | (abs(x[k] - last[k]) > 1e-6 * abs(x[k])) for k in travel}
                )
            return x

        def generation(vector: np.ndarray) -> np.ndarray:
            x = stays(dict(zip(self.gains, vector.reshape(-1, times, width), strict=True)))
            cases = [
                np.broadcast_to(applied(row, x), (times, width)) for row in self.gains.values()
            ]
            return np.reshape(cases, shape)

        return leading_root(generation, np.ones(shape)) if self.gains else NUMPY.constant(
            0
        ), growing


def add(row: dict[str, Value], column: str, term: Value) -> None:
    """Add a term to an entry, which may be new."""
    row[column] = row[column] + term if column in row else term


def dense(table: Table, names: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """A table of NumPy arrays as one array, with the matrices along its last two axes."""
    position = {name: i for i, name in enumerate(names)}
    result = np.zeros((*shape, len(names), len(names)))
    for row, entries in table.items():
        for column, entry in entries.items():
            result[..., position[row], position[column]] = entry
    return result


def _solve(table: Table, right: Table) -> tuple[Table, dict[str, Value]]:
    """Gauss-Jordan elimination, elementwise on arrays; and where each pivot is not positive.

    The pivots are all positive exactly if V is a non-singular M-matrix.
    """
    matrix = {row: dict(entries) for row, entries in table.items()}
    right = {row: right.get(row, {}) for row in matrix}
    growing = {}
    for pivot, entries in matrix.items():
        diagonal = entries.pop(pivot) + _LEAK
        growing[pivot] = diagonal <= 1e-13 * table[pivot][pivot]
        for part in (entries, right[pivot]):
            part.update({column: entry / diagonal for column, entry in part.items()})
        for row, others in matrix.items():
            if pivot in others:
                factor = others.pop(pivot)
                for source, target in ((entries, others), (right[pivot], right[row])):
                    for column, entry in source.items():
                        add(target, column, -factor * entry)
    return right, growing


def _spectral_radius(rows: list[list[Value]], backend: Backend) -> Value:
    xp = backend.xp
    if len(rows) == 1:
        return rows[0][0]
    if len(rows) == 2:
        (a, b), (c, d) = rows
        return (a + d + xp.sqrt(xp.maximum((a - d) ** 2 + 4 * b * c, 0))) / 2
    if backend is NUMPY:
        entries = np.broadcast_arrays(*(entry for row in rows for entry in row))
        shape, size = entries[0].shape, max(_CELLS // len(entries), 1)
        found = [
            leading(np.stack([e.flat[i : i + size] for e in entries], -1), len(rows))
            for i in range(0, entries[0].size, size)
        ]
        return np.concatenate(found).reshape(shape)
    flat = xp.moveaxis(backend.stack([entry for row in rows for entry in row]), 0, -1)
    matrix = flat.reshape((*(flat.shape[i] for i in range(flat.ndim - 1)), len(rows), len(rows)))
    # PyTensor cannot differentiate eigenvalues, so take the power method to the 2^24th power. The
    # shift separates the leading eigenvalue from others of the same size, as in host-vector models.
    power = matrix + xp.eye(len(rows)) * (matrix.max(axis=(-2, -1), keepdims=True) + _LEAK)
    for _ in range(24):
        power = power / power.sum(axis=(-2, -1), keepdims=True)
        power = power @ power
    return (matrix @ power).sum(axis=(-2, -1)) / power.sum(axis=(-2, -1))


def leading(entries: np.ndarray, size: int) -> np.ndarray:
    """The spectral radius of each of many non-negative matrices; NaN if one is not finite."""
    matrices = entries.reshape(-1, size, size)
    finite = np.isfinite(matrices).all(axis=(1, 2))
    radius = np.full(len(matrices), np.nan)
    radius[finite] = abs(np.linalg.eigvals(matrices[finite])).max(axis=-1)
    return radius
