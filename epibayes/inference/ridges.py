"""Coordinates that straighten a narrow, curved ridge in a posterior.

Where counts are large, data fix a few combinations of the parameters very tightly, such as growth
rates, and leave others loose. The mass then lies along a ridge that bends by many times its own
width, which no mass matrix can follow. Here the whitened directions are ordered from loose to
tight, and each is shifted by a polynomial in those before it. Such a shift has a Jacobian of 1, so
the posterior stays exact however well or badly the polynomial fits.
"""

from __future__ import annotations

import copy
import itertools
import math
from typing import Any

import numpy as np

from epibayes.inference.density import Density
from epibayes.inference.modes import Mode

# Each degree of the polynomial, and how many of the loosest directions have terms of that degree.
DEGREES = {2: 12, 3: 4}
_RADIUS = 0.03  # of the finite differences, in standard deviations


def _monomials(count: int, degree: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(count), degree))


class Straightened(Density):
    """A model's density in y, where its unconstrained vector is y + polynomial(y).

    The polynomial involves only the parameters, which are the coordinates before the last `hidden`.
    It is zero until `along` fits it.
    """

    def __init__(self, model: Any, hidden: int) -> None:
        import pymc as pm
        import pytensor.tensor as pt
        from pytensor.graph.replace import graph_replace

        start = model.initial_point()
        shapes = [start[value.name].shape for value in model.value_vars]
        edges = np.cumsum([0, *map(math.prod, shapes)])
        self.leading = int(edges[-1]) - hidden
        counts = {degree: min(count, self.leading) for degree, count in DEGREES.items()}
        terms = [term for d, count in counts.items() for term in _monomials(count, d)]
        # Each term as three factors; the position after the last direction stands for 1.
        self._factors = np.array([(*term, counts[2])[:3] for term in terms]).T
        self._bend = {
            "ridge_centre": np.zeros(self.leading),
            "ridge_axes": np.zeros((counts[2], self.leading)),
            "ridge_shifts": np.zeros((edges[-1], len(terms))),
        }
        with pm.Model(model=None) as bent:
            y = pm.Flat("y", shape=int(edges[-1]))
            x = self._moved(y, {k: pm.Data(k, v, shape=v.shape) for k, v in self._bend.items()}, pt)
            spans = zip(model.value_vars, itertools.pairwise(edges), shapes, strict=True)
            swaps = {v: x[a:b].reshape(shape) if shape else x[a] for v, (a, b), shape in spans}
            pm.Potential("logp", graph_replace(model.logp(), swaps, strict=False))
            for data in model.data_vars:
                bent.add_named_variable(data)
        super().__init__(bent)
        self.model, self.shapes = model, shapes

    def _moved(self, y: Any, bend: Any, xp: Any) -> Any:
        loose = xp.dot(bend["ridge_axes"], y[: self.leading] - bend["ridge_centre"])
        first, second, third = (xp.concatenate([loose, np.ones(1)])[k] for k in self._factors)
        return y + xp.dot(bend["ridge_shifts"], first * second * third)

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return super().constrain(np.array([self._moved(y, self._bend, np) for y in x]))

    def _with_bend(self, **changes: np.ndarray) -> Straightened:
        other = copy.copy(self)
        other._bend = self._bend | changes
        return other.with_data(other._bend)  # type: ignore[return-value]

    def along(self, mode: Mode) -> tuple[Straightened, Mode]:
        """The density with the ridge through `mode` straightened, and the mode in its basis.

        Degree by degree, the polynomial cancels the Taylor terms of the log-density that are
        linear in one direction and otherwise involve only looser ones.
        """
        if not self.dense:
            return self, mode
        k, count = self.leading, len(self._bend["ridge_axes"])
        turn = np.eye(self.size)
        turn[:k, :k] = np.linalg.svd(mode.scale[:k], full_matrices=False)[0]
        basis = turn @ np.linalg.qr((turn.T @ mode.scale).T, "r").T  # triangular, loosest first
        axes = np.linalg.inv(basis[:k, :k])[:count]
        density = self._with_bend(ridge_centre=mode.x[:k], ridge_axes=axes)
        rng, shifts = np.random.default_rng(0), []
        for degree, most in DEGREES.items():
            terms = _monomials(min(most, count), degree)
            lower = _monomials(min(most, count), degree - 2)
            z = rng.standard_normal((3 * len(terms) + 10, min(most, count)))
            offsets = _RADIUS * z @ basis[:, : z.shape[1]].T
            up, down = ([density(mode.x + s * d)[1] for d in offsets] for s in (1, -1))
            slopes = (up + (-1) ** degree * np.array(down)) @ basis / (2 * _RADIUS**degree)
            design = np.array([z[:, list(term)].prod(axis=1) for term in terms + lower]).T
            fitted = np.linalg.lstsq(design, slopes)[0][: len(terms)]
            tighter = np.arange(self.size) > np.array([term[-1] for term in terms])[:, None]
            shifts.append(basis @ (fitted * tighter).T)
            padded = np.zeros_like(self._bend["ridge_shifts"])
            padded[:, : sum(part.shape[1] for part in shifts)] = np.hstack(shifts)
            density = density._with_bend(ridge_shifts=padded)
        return density, Mode(mode.x, mode.logp, basis, mode.converged)
