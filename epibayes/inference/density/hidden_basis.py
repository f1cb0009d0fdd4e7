"""Coordinates that straighten the ridge of a chain's parameters and hidden counts.

This ridge is so thin that it bends by many times its own width within one standard deviation, and
it often runs into a prior's bound. Two things are therefore done here before `bends` refines the
rest. The polynomial shift is worked out from Taylor terms at the mode. And where the loosest
coordinate runs to infinity while everything else comes to rest, the others follow a softplus of
it. The shift has a Jacobian of 1, so the posterior stays exact however well it fits.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.linalg.lapack
import scipy.special

from epibayes import compat
from epibayes.dynamics.expressions.backends import NUMPY, Backend, tensors
from epibayes.inference.density.basis import Basis
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers.modes import Mode

# Each degree of the polynomial, and how many of the loosest coordinates have terms of that degree.
DEGREES = {2: 8, 3: 4}
_RADIUS = 0.03  # of the finite differences, in standard deviations


def _monomials(count: int, degree: int) -> list[tuple[int, ...]]:
    return list(itertools.combinations_with_replacement(range(count), degree))


class Straightened(Density):
    """A model's density in y, where its unconstrained vector is y + shift(y).

    The shift depends only on the parameters, which are the coordinates before the last `hidden`.
    It is zero until `along` fits it.
    """

    def __init__(self, model: Any, hidden: int) -> None:
        import pymc as pm
        from pytensor.graph.replace import graph_replace

        plain = Density(model)
        edges = np.cumsum([0, *map(math.prod, plain.shapes)])
        self.leading = plain.size - hidden
        counts = {degree: min(count, self.leading) for degree, count in DEGREES.items()}
        terms = [term for d, count in counts.items() for term in _monomials(count, d)]
        # Each term as three factors; the position after the last coordinate stands for 1.
        self._factors = np.array([(*term, counts[2])[:3] for term in terms]).T
        self._bend = {
            "ridge_centre": np.zeros(self.leading),
            "ridge_axes": np.zeros((counts[2], self.leading)),
            "ridge_softplus": np.zeros(4),
            "ridge_shifts": np.zeros((plain.size, 1 + len(terms))),
        }
        with pm.Model(model=None) as bent:
            data = {name: pm.Data(name, v, shape=v.shape) for name, v in self._bend.items()}
            x = self._moved(pm.Flat("y", shape=plain.size), data, tensors())
            spans = zip(model.value_vars, itertools.pairwise(edges), plain.shapes, strict=True)
            swaps = {v: x[a:b].reshape(shape) if shape else x[a] for v, (a, b), shape in spans}
            pm.Potential("logp", graph_replace(model.logp(), swaps, strict=False))
            for variable in model.data_vars:
                bent.register_data_var(variable)
        super().__init__(bent)
        self.plain = plain

    def _moved(self, y: Any, bend: Mapping[str, Any], backend: Backend) -> Any:
        xp = backend.xp
        z = xp.dot(bend["ridge_axes"], y[: self.leading] - bend["ridge_centre"])
        offset, slope, height, used = (bend["ridge_softplus"][i] for i in range(4))
        rise = _softplus(offset + slope * z[:1], xp) - _softplus(offset, xp)
        lag = used * (height * rise - z[:1])
        loose = xp.concatenate([z[:1] + lag, z[1:], np.ones(1)])
        first, second, third = (loose[k] for k in self._factors)
        return y + xp.dot(bend["ridge_shifts"], xp.concatenate([lag, first * second * third]))

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.plain.constrain(np.array([self._moved(y, self._bend, NUMPY) for y in x]))

    def nuts_in(self, basis: Basis, **options: Any) -> tuple[np.ndarray, Any]:
        # Once whitened there is little for a low-rank matrix to learn, and with many coordinates
        # learning it takes several times as long as sampling.
        adaptation = compat.diagonal_options() if self.dense else {}
        return super().nuts_in(basis, **adaptation, **options)

    def _with_bend(self, **changes: np.ndarray) -> Self:
        other = copy.copy(self)
        other._bend = self._bend | changes
        return other.with_data(other._bend)

    def along(self, mode: Mode) -> tuple[Self, Mode]:
        """The density with the ridge through `mode` straightened, and the mode in its basis."""
        if not self.dense:
            return self, mode
        k, count = self.leading, len(self._bend["ridge_axes"])
        pivots = scipy.linalg.lapack.dpstrf(mode.scale[:k] @ mode.scale[:k].T)[1] - 1
        order = np.concatenate([pivots, np.arange(k, self.size)])
        upper = np.linalg.qr(mode.scale[order].T, "r")
        basis = (upper.T * np.sign(np.diag(upper)))[np.argsort(order)]  # triangular in that order
        axes = np.linalg.inv(basis[:k, :k])[:count]
        centred = self._with_bend(ridge_centre=mode.x[:k], ridge_axes=axes)
        at, sd = mode.x[order[0]], basis[order[0], 0]
        # None; at rest toward an upper bound; and toward a lower one, on a logit or a log scale.
        softpluses = [np.zeros(4)] + [
            np.array([offset, slope, 1 / (slope * scipy.special.expit(offset)), 1])
            for offset, slope in np.clip([(-at, -sd), (at, sd), (0, sd)], -20, 20)
        ]
        followers = np.where(np.arange(self.size) == order[0], 0, basis[:, 0])
        options = [
            centred._with_bend(ridge_softplus=softplus)._fitted(mode.x, basis, followers)
            for softplus in softpluses
        ]
        probes = mode.x + np.outer([-4, -3, -2, 2, 3, 4], basis[:, 0])

        def height(option: Straightened) -> float:
            drops = option(mode.x)[0] - np.array([option(y)[0] for y in probes])
            return float(-np.log1p(np.clip(drops, 0, 1e9)).sum())

        return max(options, key=height), Mode(mode.x, mode.logp, basis, mode.converged)

    def _fitted(self, centre: np.ndarray, basis: np.ndarray, followers: np.ndarray) -> Self:
        """With the polynomial that cancels, degree by degree, those Taylor terms of the
        log-density that are linear in one coordinate and otherwise involve only looser ones."""
        shifts = np.zeros_like(self._bend["ridge_shifts"])
        shifts[:, 0], done = followers, 1
        rng = np.random.default_rng(0)
        for degree, most in DEGREES.items():
            density, count = self._with_bend(ridge_shifts=shifts.copy()), min(most, self.leading)
            terms, lower = _monomials(count, degree), _monomials(count, degree - 2)
            z = rng.standard_normal((2 * len(terms) + 10, count))
            offsets = _RADIUS * z @ basis[:, :count].T
            up, down = (np.array([density(centre + s * d)[1] for d in offsets]) for s in (1, -1))
            slopes = (up + (-1) ** degree * down) @ basis / (2 * _RADIUS**degree)
            design = np.array([z[:, list(term)].prod(axis=1) for term in terms + lower]).T
            fitted = np.linalg.lstsq(design, slopes)[0][: len(terms)]
            tighter = np.arange(self.size) > np.array([term[-1] for term in terms])[:, None]
            shifts[:, done : done + len(terms)] = basis @ (fitted * tighter).T
            done += len(terms)
        return self._with_bend(ridge_shifts=shifts)


def _softplus(x: Any, xp: Any) -> Any:
    return np.logaddexp(0, x) if xp is np else xp.softplus(x)
