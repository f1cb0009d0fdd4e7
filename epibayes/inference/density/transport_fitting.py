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
from epibayes.inference.density.transport import (
    KNOTS,
    Layer,
    Terms,
    Transport,
    atoms_of,
    hinge_slopes,
    pull,
    sweep,
)

# How many of the leading coordinates have terms of each kind.
_LINEAR, _HINGED = 64, 16
# Products: the degree, whether damped, of how many coordinates, and the cost.
_PRODUCTS = ((2, True, 15, 1.3), (3, True, 8, 2.0), (2, False, 8, 2.6), (3, False, 4, 4.6))
_GOOD = 0.03  # a mean square misfit of one coordinate that costs NUTS next to nothing
_MOST_BENT = 400  # coordinates; with more, fitting costs more than it saves
_MOST_SCALES, _MOST_LEADING, _MOST_LAYERS = 4, 8, 4
_GAIN = 0.08  # the fall in the misfit that a layer must bring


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
        centring, scales = _centring(points, vectors)
        if centring is not None:
            centred = points.through(centring)
            whitened = whitening(centred, _tangent(centring, linear))
            if centred.through(whitened).misfit < points.through(linear).misfit + 0.1:
                order = abs(centring.matrix).argmax(axis=0)
                spread = spread[order] / centring.matrix[order, np.arange(len(order))]
                first = np.arange(len(scales))
                leading = np.union1d(first, np.flatnonzero(np.isin(order, scalars)))
                return (centring, *_straightening(centred, whitened, spread, first, leading))
        return _straightening(points, linear, spread, scalars[:0], scalars)


def _tangent(layer: Layer, linear: Layer) -> Layer:
    """`linear` as it is, near its centre, in the coordinates that `layer` takes."""
    x = linear.shift + 1e-4 * np.vstack([np.zeros(len(linear.shift)), linear.matrix.T])
    y = layer.pull(x, np.zeros_like(x))[0]
    return Layer.of(y[0], (y[1:] - y[0]).T / 1e-4)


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


def _straightening(
    points: Points, linear: Layer, spread: np.ndarray, first: np.ndarray, leading: np.ndarray
) -> Transport:
    """Layers for as long as they help, each with the better of two orders of the coordinates.

    One takes the model's own coordinates from loose to tight, after those that are `first`. The
    other takes the principal axes, after the coordinates that are `leading`.
    """
    size = len(spread)
    layers: Transport = ()
    best, misfit = (linear,), points.through(linear).misfit
    frame = np.diag(1 / spread)  # from the current coordinates to the model's, near the centre
    plenty = points.worth > 500
    orders = [(leading, True), (first, False)] if len(leading) else [(first, False), (first, True)]
    orders = orders[: 1 + plenty]
    for depth in range(_MOST_LAYERS):
        trials = [_trial(points, linear, frame, *order) for order in orders]
        if plenty and not depth and (margins := _margins(points)):
            warped = points.through(margins)
            whitened = whitening(warped, _tangent(margins, linear))
            trial = _trial(warped, whitened, np.eye(size), first, False)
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
    for degree, damped, most, cost in _PRODUCTS:
        for term in itertools.combinations_with_replacement(sorted(ranked[:most]), degree):
            atoms = (*(1 + damped * size + j for j in term), 0)[:3]
            terms.append((atoms, term[-1], cost, np.inf))
    terms.sort(key=lambda term: term[1])
    return tuple(map(np.array, zip(*terms, strict=True)))


def _centring(points: Points, vectors: Sequence[np.ndarray]) -> tuple[Layer | None, list[int]]:
    """A layer that multiplies vectors by powers of scalar variables, and those scalars.

    That is the step between the centred and the non-centred form of a hierarchy or a walk, in
    either direction and to any degree. The right powers leave the least gradient in the scalar.
    """
    (x, g), size = points.fitted, points.x.shape[1]
    if not vectors:
        return None, []
    members = np.concatenate(vectors)
    groups = [np.isin(members, vector) for vector in vectors]
    shared = np.array(groups, dtype=float)
    found = {}
    for u in np.setdiff1d(np.arange(size), members):
        a = (x[:, u] - x[:, u].mean()) / x[:, u].std()
        pulls = (x * g + 1)[:, members].T * (1 / x[:, u].std())
        bent = (hinge_slopes(a)[None, 1:-1] * (shared @ pulls)[:, None]).reshape(-1, len(a))
        others = np.vstack([np.ones(len(a)), np.delete(g, u, axis=1).T])
        rows = np.vstack([shared @ pulls, bent, pulls])
        costs = np.repeat([1, 1.5, 8], [len(shared), len(bent), len(pulls)])
        gain, weights = regression.beyond(-g[:, u], others, rows, costs, points.worth)
        if gain > 1.5:
            whole, curved, each = np.split(weights, [len(shared), len(shared) + len(bent)])
            powers = np.zeros((len(members), 1 + len(KNOTS)))
            powers[:, 0] = whole @ shared + each
            powers[:, 2:-1] = shared.T @ curved.reshape(len(shared), -1)
            found[int(u)] = gain, powers
    first: list[int] = []
    taken = np.zeros(len(members), dtype=bool)
    for u in sorted(found, key=lambda u: -found[u][0]):
        moved = found[u][1].any(axis=1)
        if len(first) < _MOST_SCALES and not (moved & taken).any():
            first.append(u)
            taken |= moved
    if not first:
        return None, []
    order = np.concatenate([first, np.setdiff1d(np.arange(size), first)])
    shift, scale, terms = np.zeros(size), np.ones(size), {}
    for j, u in enumerate(first):
        shift[u], scale[u] = x[:, u].mean(), x[:, u].std()
        atoms = np.array([0, 1 + j, *(1 + 2 * size + len(KNOTS) * j + np.arange(len(KNOTS)))])
        for member, powers in zip(members, found[u][1], strict=True):
            weights = np.array([-powers[1:] @ np.sqrt(KNOTS**2 + 1), *powers])
            if (used := weights != 0).any():
                factors = np.outer(atoms[used], [1, 0, 0])
                terms[int(np.argmax(order == member))] = factors, weights[used], used[used]
    return Layer.of(shift, np.diag(scale)[:, order], np.eye(size)[: len(first)], terms), first
