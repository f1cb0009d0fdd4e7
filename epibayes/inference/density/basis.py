"""Coordinates in which a posterior that lies along a curved ridge is nearly a standard normal.

Data fix some combinations of the parameters tightly, such as growth rates, and leave others loose.
The mass then follows a ridge that bends, which no mass matrix can describe: NUTS takes small steps
and diverges at the ends. Here each direction, from loose to tight, is shifted by a polynomial in
those before it. That has a Jacobian of 1, so the posterior is exact however well it fits.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# For each degree, how many of the loosest directions have terms of that degree.
_DIRECTIONS = {2: 12, 3: 5}
_CLEAR = 3.5  # standard errors by which a term must stand out
_RADII = (0.03, 0.4, 1.0, 1.3)  # of the points that each round fits to, in standard deviations


@dataclass(frozen=True, eq=False)
class Basis:
    """x = shift + scale (z, then products of three of (z, 1)). A vector as `scale` is diagonal."""

    shift: np.ndarray
    scale: np.ndarray
    factors: np.ndarray  # (product, 3): the positions multiplied

    @classmethod
    def straight(cls, shift: np.ndarray, scale: np.ndarray) -> Basis:
        """One without products."""
        return cls(shift, scale, np.empty((0, 3), dtype=np.int64))

    @property
    def is_bent(self) -> bool:
        """Whether any product moves x."""
        return bool(self.scale[..., len(self.shift) :].any())

    def products(self, z: np.ndarray) -> np.ndarray:
        """The products, for each z along the last axis."""
        padded = np.concatenate([z, np.ones((*z.shape[:-1], 1))], axis=-1)
        first, second, third = (padded[..., k] for k in self.factors.T)
        return first * second * third

    def place(self, z: np.ndarray) -> np.ndarray:
        """x for each z along the last axis."""
        if self.scale.ndim == 1:
            return self.shift + z * self.scale
        return self.shift + np.concatenate([z, self.products(z)], axis=-1) @ self.scale.T


def bent(
    evaluate: Callable[[Basis, np.ndarray], tuple[np.ndarray, np.ndarray]],
    centre: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> Basis:
    """The basis of a Laplace approximation, whose columns go from loose to tight, bent to fit.

    `evaluate` gives the log-density and its gradient in z at each row. A standard normal has the
    gradient -z, so each round regresses the excess on the products, and moves the ridge by the
    terms that stand out. It is kept only if it raises the mean log-density, the variational bound.
    """
    size = len(centre)
    if scale.ndim == 1 or size == 1:
        return Basis.straight(centre, scale)
    terms = [
        term
        for degree, most in _DIRECTIONS.items()
        for term in itertools.combinations_with_replacement(range(min(most, size - 1)), degree)
    ]
    factors = np.array([(*term, size)[:3] for term in terms], dtype=np.int64)
    tighter = np.arange(size) > np.array([term[-1] for term in terms])[:, None]
    basis = Basis(centre, np.hstack([scale, np.zeros((size, len(terms)))]), factors)
    for radius in _RADII:
        half = rng.standard_normal((len(terms) + size + 50, size))
        z = radius * np.vstack([half, -half])
        values, slopes = evaluate(basis, z)
        usable = np.isfinite(values)
        if usable.mean() < 0.8:
            break
        z, values, slopes = z[usable], values[usable], slopes[usable]
        design = np.hstack([basis.products(z), z, np.ones((len(z), 1))])
        weights = np.linalg.pinv(design.T @ design, hermitian=True) @ design.T
        fitted = weights @ (slopes + z)
        # Sandwich errors, since residuals grow outward. Mirror images count once.
        leverage = np.minimum(np.einsum("ij,ji->i", design, weights), 0.99)
        with np.errstate(over="ignore", invalid="ignore"):  # a term is then not clear
            errors = np.sqrt(2 * weights**2 / (1 - leverage) @ (slopes + z - design @ fitted) ** 2)
        clear = tighter & (abs(fitted) > _CLEAR * errors)[: len(terms)]
        stiffness = np.maximum(1 - np.diag(fitted[len(terms) : -1]), 1)
        move = np.zeros_like(basis.scale)
        move[:, size:] = scale @ (fitted[: len(terms)] * clear / stiffness).T
        for length in (1.0, 0.4):
            trial = Basis(centre, basis.scale + length * move, factors)
            after = evaluate(trial, z)[0].mean()
            if after > values.mean():
                basis = trial
                break
    return basis if basis.is_bent else Basis.straight(centre, scale)
