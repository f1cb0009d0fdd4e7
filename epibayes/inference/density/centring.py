"""Between the centred and the non-centred form of a hierarchy or a random walk.

One form turns into the other, or into any degree between, when a vector's distance from its mean is
multiplied by a power of its scale. The right power leaves the least gradient in the scale, so a
regression finds it without knowing the model.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from epibayes.inference.density import regression
from epibayes.inference.density.transport import KNOTS, Layer, hinge_slopes
from epibayes.inference.density.whitening import Points, beneath

_MOST_TRIED = 5  # scalar variables


def centring(points: Points, linear: Layer, vectors: Sequence[np.ndarray]) -> Layer | None:
    """A layer that multiplies vectors by functions of scalars, if that helps.

    Its coordinates begin with those scalars, one for each row of its axes.
    """
    if not vectors:
        return None
    members = np.concatenate(vectors)
    scalars = np.setdiff1d(np.arange(points.x.shape[1]), members)
    means = {int(i): j for v in vectors if (j := _mean_of(points, v, scalars)) >= 0 for i in v}
    found = {int(u): _powers(points, u, vectors, means) for u in scalars}
    tried = sorted((u for u in found if found[u][0] > 1.5), key=lambda u: -found[u][0])

    def trial(scales: Sequence[int]) -> tuple[float, Layer]:
        layer = _layer(points.x, members, means, {u: found[u][1] for u in scales})
        try:
            moved, whitened = beneath(layer, points, linear)
        except np.linalg.LinAlgError:  # the powers overflow
            return np.inf, layer
        return moved.through(whitened).misfit, layer

    alone = {u: trial([u]) for u in tried[:_MOST_TRIED]}
    chosen: list[int] = []
    misfit, best = points.through(linear).misfit + 0.3, None
    for u in sorted(alone, key=lambda u: alone[u][0]):
        after, layer = trial([*chosen, u]) if chosen else alone[u]
        if after < misfit - 0.2:
            chosen, misfit, best = [*chosen, u], after, layer
    return best


def _mean_of(points: Points, vector: np.ndarray, scalars: np.ndarray) -> int:
    """The scalar that lies among the vector's entries and is pulled against them; -1 if none."""
    x, g = points.fitted
    pulls = np.tanh(g[:, scalars] / np.median(abs(g[:, scalars]), axis=0))
    against = np.sign(g[:, vector].sum(axis=1)) @ pulls < -0.2 * len(x)
    gaps = np.array([np.mean((x[:, vector] - x[:, [j]]) ** 2) for j in scalars])
    among = against & (gaps < 4 * x[:, vector].var())
    return int(scalars[among][gaps[among].argmin()]) if among.any() else -1


def _powers(
    points: Points, u: int, vectors: Sequence[np.ndarray], means: Mapping[int, int]
) -> tuple[float, np.ndarray]:
    """By what factor multipliers lower the squared gradient in u, and the logs of those.

    Each entry of each vector has a row: the weights of the standardised u and of its hinges.
    """
    (x, g), members = points.fitted, np.concatenate(vectors)
    shared = np.array([np.isin(members, vector) for vector in vectors], dtype=float)
    a = (x[:, u] - x[:, u].mean()) / x[:, u].std()
    apart = x.copy()
    apart[:, list(means)] -= x[:, list(means.values())]
    pulls = (apart * g + 1)[:, members].T / x[:, u].std()
    bent = (hinge_slopes(a)[None, 1:-1] * (shared @ pulls)[:, None]).reshape(-1, len(a))
    others = np.vstack([np.ones(len(a)), np.delete(g, u, axis=1).T])
    rows = np.vstack([shared @ pulls, bent, pulls])
    costs = np.repeat([1, 1.5, 8], [len(shared), len(bent), len(pulls)])
    gain, weights = regression.beyond(-g[:, u], others, rows, costs, points.worth)
    whole, curved, each = np.split(weights, [len(shared), len(shared) + len(bent)])
    powers = np.zeros((len(members), 1 + len(KNOTS)))
    powers[:, 0] = whole @ shared + each
    powers[:, 2:-1] = shared.T @ curved.reshape(len(shared), -1)
    return gain, powers


def _layer(
    x: np.ndarray, members: np.ndarray, means: Mapping[int, int], powers: Mapping[int, np.ndarray]
) -> Layer:
    size, first = x.shape[1], list(powers)
    order = np.array(list(dict.fromkeys([*first, *means.values(), *range(size)])))
    place = np.argsort(order)
    shift, scale = np.zeros(size), np.ones(size)
    shift[first], scale[first] = x[:, first].mean(axis=0), x[:, first].std(axis=0)
    hinges = 1 + 2 * size + np.arange(len(first) * len(KNOTS)).reshape(len(first), -1)
    atoms = np.append(0, np.c_[1 + np.arange(len(first)), hinges])
    # The constant makes each multiplier 1 at the centre.
    at_centre = np.tile(np.append(0, np.sqrt(KNOTS**2 + 1)), len(first))
    terms = {}
    for member, row in zip(members, np.hstack(list(powers.values())), strict=True):
        weights = np.append(-row @ at_centre, row)
        if not (used := weights != 0).any():
            continue
        own, weights, scaling = atoms[used], weights[used], used[used]
        if (j := means.get(member)) is not None:
            own, weights = np.r_[own, 0, 1 + place[j]], np.r_[weights, shift[j], scale[j]]
            scaling = np.r_[scaling, False, False]
        terms[int(place[member])] = np.outer(own, [1, 0, 0]), weights, scaling
    return Layer.of(shift, np.diag(scale)[:, order], np.eye(size)[: len(first)], terms)
