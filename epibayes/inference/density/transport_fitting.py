"""A transport map, fitted to points of a posterior and the gradients there.

A standard normal has the gradient -z, so the misfit at a point is gradient + z. Its mean square is
the Fisher divergence, which nutpie minimises over mass matrices (Seyboldt, Carlson and Carpenter).
Here it is minimised over one layer after another, by least squares. Gradients make that nearly free
of noise, and a layer is kept only if it also helps at points that it was not fitted to.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from epibayes.inference.density import regression
from epibayes.inference.density.centring import centring
from epibayes.inference.density.transport import (
    KNOTS,
    Layer,
    Terms,
    Transport,
    atoms_of,
    sweep,
)
from epibayes.inference.density.whitening import Points, beneath, whitening

# How many of the leading coordinates have terms of each kind.
_LINEAR, _HINGED = 40, 16
# Products: the degree, whether damped, of how many coordinates, and the cost.
_PRODUCTS = ((2, True, 15, 1.3), (3, True, 8, 2.0), (2, False, 8, 2.6), (3, False, 4, 4.6))
_GOOD = 0.03  # a mean square misfit of one coordinate that costs NUTS next to nothing
_MOST_BENT = 400  # coordinates; with more, fitting costs more than it saves
_MOST_COMPARED = 40  # coordinates, up to which several orders, and all products, are tried
_MOST_LEADING, _MOST_LAYERS = 8, 4
_GAIN = 0.08  # the fall in the misfit that a layer must bring


def fit_transport(
    points: Points, linear: Layer, spread: np.ndarray, vectors: Sequence[np.ndarray]
) -> Transport:
    """Fit a map.

    Parameters
    ----------
    points
        Points of the posterior.
    linear
        The best linear map for them.
    spread
        The prior's scale in each coordinate. Against it, directions count as loose or tight.
    vectors
        The coordinates of each variable that has several. Any of them may be hierarchical.
    """
    if linear.matrix.ndim == 1 or len(spread) > _MOST_BENT:
        return (linear,)
    scalars = np.setdiff1d(np.arange(len(spread)), np.concatenate([[], *vectors]))
    scalars = scalars[: _MOST_LEADING if vectors else 0]
    with np.errstate(all="ignore"):
        layer = centring(points, linear, vectors)
        if layer is None:
            return _straightening(points, linear, spread, scalars[:0], scalars)
        order, first = abs(layer.matrix).argmax(axis=0), np.arange(len(layer.axes))
        spread = spread[order] / layer.matrix[order, np.arange(len(order))]
        leading = np.union1d(first, np.flatnonzero(np.isin(order, scalars)))
        return (layer, *_straightening(*beneath(layer, points, linear), spread, first, leading))


def _straightening(
    points: Points, linear: Layer, spread: np.ndarray, first: np.ndarray, leading: np.ndarray
) -> Transport:
    """Layers for as long as they help, each with the better of two orders of the coordinates.

    One takes the model's own coordinates from loose to tight, after those that are `first`. The
    other takes the principal axes, after the coordinates that are `leading`.
    """
    size = len(spread)
    layers: Transport = ()
    best: Transport = (linear,)
    misfit = points.through(linear).misfit
    frame = np.diag(1 / spread)  # from the current coordinates to the model's, near the centre
    plenty = points.worth > 500 and size <= _MOST_COMPARED
    orders = [(leading, True), (first, False)] if len(leading) else [(first, False), (first, True)]
    orders = orders[: 1 + plenty]
    for depth in range(_MOST_LAYERS if size <= _MOST_COMPARED else 2):
        trials = [_trial(points, linear, frame, *order) for order in orders]
        if plenty and not depth and (margins := _margins(points)):
            trial = _trial(*beneath(margins, points, linear), np.eye(size), first, False)
            trials.append(dataclasses.replace(trial, layers=(margins, *trial.layers)))
        kept = min(trials, key=lambda trial: trial.misfit)
        if kept.misfit > misfit - _GAIN:
            break
        misfit, points, linear, frame = kept.misfit, kept.points, kept.linear, kept.frame
        layers += kept.layers
        best = (*layers, linear)
        if misfit < np.log1p((0.3 + _GOOD * size) * (depth + 1) ** 2):
            break
        orders = [(first, False)] if kept.principal else [(leading, True)]
    return best


@dataclass(frozen=True, eq=False)
class _Trial:
    """Layers, the points and the linear map that they leave, and the misfit after both."""

    layers: Transport
    principal: bool
    points: Points
    linear: Layer
    frame: np.ndarray
    misfit: float


def _trial(
    points: Points, linear: Layer, frame: np.ndarray, first: np.ndarray, principal: bool
) -> _Trial:
    layer = _bend(points, linear, frame @ linear.matrix, first, principal)
    moved = points.through(layer)
    if not (np.isfinite(moved.x).all() and np.isfinite(moved.g).all()):
        return _Trial((), principal, points, linear, frame, np.inf)
    unit = Layer.of(np.zeros(len(frame)), np.eye(len(frame)))
    warps = regression.warps(*moved.fitted, points.worth)
    moved = moved.through(dataclasses.replace(unit, warps=warps))
    last, layer = whitening(moved, unit), dataclasses.replace(layer, warps=warps)
    return _Trial(
        (layer,), principal, moved, last, frame @ layer.matrix, moved.through(last).misfit
    )


def _margins(points: Points) -> Layer | None:
    """A layer that draws in the long tails of single coordinates, if any has one.

    A bounded parameter has such a tail at its bound, where it stops mattering to the others.
    """
    centre, sd = points.x.mean(axis=0), points.x.std(axis=0)
    warps = np.array([regression.normalising(r) for r in ((points.x - centre) / sd).T])
    return dataclasses.replace(Layer.of(centre, sd), warps=warps) if warps.any() else None


def _bend(
    points: Points, linear: Layer, axes: np.ndarray, first: np.ndarray, principal: bool
) -> Layer:
    """One layer. `axes` is the matrix of `linear` in the model's coordinates, over their spread."""
    size, count = len(axes), len(first)
    # Last comes the coordinate that the others fix most closely.
    ranges = np.where(np.isin(np.arange(size), first), 1e-6, 1)
    order = scipy.linalg.qr(np.linalg.inv(axes) * ranges, pivoting=True)[2][::-1]
    rotation = np.linalg.qr(axes[order].T)[0]
    rows = np.tril(axes[order] @ rotation)
    if principal:
        rest = rotation[:, count:]
        rotation = np.hstack([rotation[:, :count], rest @ np.linalg.svd(axes @ rest)[2].T])
        rows[count:] = np.eye(size)[count:]
    matrix = linear.matrix @ rotation
    x, g = points.fitted
    y = np.linalg.solve(matrix, (x - linear.shift).T).T
    sd, misfits = y.std(axis=0), np.median(abs(y + g @ matrix), axis=0)
    y, matrix, rows = y / sd, matrix * sd, (rows * sd)[: min(_HINGED, size - 1)]
    rows = rows / (y @ rows.T).std(axis=0)[:, None]
    low, high = np.quantile(y @ rows.T, [0.01, 0.99], axis=0)[..., None]
    factors, last, costs, scaling = _candidates((low < KNOTS) & (high > KNOTS), misfits)
    atoms = atoms_of(y, rows)
    features = atoms[factors[:, 0]] * atoms[factors[:, 1]] * atoms[factors[:, 2]]
    found: dict[int, Terms] = {}

    def terms(i: int, h: np.ndarray) -> Terms:
        n = np.searchsorted(last, i)
        chosen, weights, scales = regression.conditional(
            y[:, i], h, features[:n], costs[:n], scaling[:n], points.worth
        )
        found[i] = factors[chosen], weights, scales
        return found[i]

    sweep(atoms, g @ matrix, rows, terms)
    return Layer.of(linear.shift, matrix, rows, found)


def _candidates(hinged: np.ndarray, misfits: np.ndarray) -> tuple[np.ndarray, ...]:
    """Terms by their last coordinate: atoms, that coordinate, and cost in a shift and a log-scale.

    Products are of those early coordinates that misfit most, since the others take no part in a
    bend. Terms that grow without bound are dear, because they overshoot where there were no points.
    """
    size = len(misfits)
    terms: list[tuple[tuple[int, ...], int, float, float]] = [((0, 0, 0), -1, 0, 0)]
    for j in range(min(_LINEAR, size - 1)):
        terms += [((1 + j, 0, 0), j, 1, 3), ((1 + size + j, 0, 0), j, 1.2, 1.5)]
    for j, c in zip(*np.nonzero(hinged), strict=True):
        terms.append(((1 + 2 * size + len(KNOTS) * j + c, 0, 0), j, 1, 3))
    early = np.arange(min(_LINEAR, size - 1))
    ranked = np.argsort(-np.minimum(misfits[early], 3 * np.median(misfits)) * 0.95**early)
    for degree, damped, usual, cost in _PRODUCTS:
        most = usual if size <= _MOST_COMPARED else 2 * usual // 3
        for term in itertools.combinations_with_replacement(sorted(ranked[:most]), degree):
            atoms = (*(1 + damped * size + j for j in term), 0)[:3]
            terms.append((atoms, term[-1], cost, np.inf))
    terms.sort(key=lambda term: term[1])
    return tuple(map(np.array, zip(*terms, strict=True)))
