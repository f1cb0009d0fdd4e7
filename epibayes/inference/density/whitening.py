"""Points of a posterior with their gradients, and the linear map that fits them best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epibayes.inference.density import regression
from epibayes.inference.density.transport import Layer, pull


@dataclass(frozen=True, eq=False)
class Points:
    """Positions and gradients by row, some of them held out, and their worth as independent."""

    x: np.ndarray
    g: np.ndarray
    held: np.ndarray
    worth: float

    def through(self, *layers: Layer) -> Points:
        """The same points in the coordinates that `layers` take."""
        return Points(*pull(layers, self.x, self.g), self.held, self.worth)

    @property
    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions and gradients that are not held out."""
        return self.x[~self.held], self.g[~self.held]

    @property
    def misfit(self) -> float:
        """How far from a standard normal the points are, with half the say for those held out."""
        with np.errstate(all="ignore"):
            each = np.nan_to_num(np.log1p(((self.x + self.g) ** 2).sum(axis=1)), nan=50, posinf=50)
        return float(each.mean() + each[self.held].mean()) / 2


def whitening(points: Points, guess: Layer) -> Layer:
    """The linear map whose covariance is the geometric mean of cov(x) and 1 / cov(gradient).

    `guess` stands in the directions that the points say nothing about.
    """
    z, g = guess.pull(points.x, points.g)
    weights = regression.robust_weights(np.linalg.norm(z + g, axis=1))
    weights /= weights.sum()
    centre = weights @ z
    z, g = ((v - weights @ v) * np.sqrt(weights)[:, None] for v in (z, g))
    doubt = len(centre) / points.worth / 4
    if guess.matrix.ndim == 1:
        ratio = ((z**2).sum(axis=0) + 1e-2) / ((g**2).sum(axis=0) + 1e-2)
        return Layer.of(guess.shift + guess.matrix * centre, guess.matrix * ratio**0.25)
    wide, steep = (v.T @ v + doubt * np.eye(len(centre)) for v in (z, g))
    root = np.linalg.cholesky(wide)
    strengths, directions = np.linalg.eigh(root.T @ steep @ root)
    scale = root @ directions / np.maximum(strengths, 1e-12) ** 0.25
    return Layer.of(guess.shift + guess.matrix @ centre, guess.matrix @ scale)


def beneath(layer: Layer, points: Points, linear: Layer) -> tuple[Points, Layer]:
    """The points in the coordinates that `layer` takes, and their linear map there.

    `linear` is their map before. It is carried through the layer as a first guess.
    """
    x = linear.shift + 1e-4 * np.vstack([np.zeros(len(linear.shift)), linear.matrix.T])
    y, moved = layer.pull(x, np.zeros_like(x))[0], points.through(layer)
    return moved, whitening(moved, whitening(moved, Layer.of(y[0], (y[1:] - y[0]).T / 1e-4)))
