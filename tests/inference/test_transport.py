"""Transport maps: their compiled form against finite differences, and what they can learn."""

import dataclasses

import numpy as np
import pymc as pm
import pytest

from epibayes.inference.density.compiled import Density
from epibayes.inference.density.targets import Partition
from epibayes.inference.density.transport import KNOTS, Layer, pull
from epibayes.inference.density.transport_fitting import fit_transport
from epibayes.inference.density.whitening import Points, whitening


@pytest.fixture(scope="module")
def banana():
    """Its ridge bends by twenty times its width within one sd."""
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("tight", 0.2 * a**2 - 0.1 * a * b, 0.01)
    return Density(model)


def any_layer(rng):
    """With a term of every kind of atom, in a shift and in a log-scale, and a warp."""
    hinge = 1 + 2 * 3 + len(KNOTS)
    terms = {
        1: (np.array([[1, 4, 0], [7, 0, 0]]), rng.normal(0, 0.2, 2), np.array([False, True])),
        2: (
            np.array([[5, 0, 0], [1, 2, 2], [hinge, 0, 0]]),
            rng.normal(0, 0.1, 3),
            np.arange(3) < 1,
        ),
    }
    layer = Layer.of(
        rng.normal(size=3), np.eye(3) + 0.2 * rng.normal(size=(3, 3)), np.tri(2, 3), terms
    )
    warps = np.outer([1, 0, 1], [0.1, 1, 0.2, -0.1, 0.3, -0.2, 0.1])
    return dataclasses.replace(layer, warps=warps)


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_map_has_its_jacobian_its_gradient_and_its_inverse(banana, seed):
    rng = np.random.default_rng(seed)
    transport = (Layer.of(np.ones(3), np.array([1, 2, 0.1])), any_layer(rng), any_layer(rng))
    partition = Partition(rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)), rng.normal(size=2))
    target, z = banana.target(transport, partition, 1), rng.normal(size=(1, 3))
    (value,), (gradient,), x = *target(z), target.place(z)
    up, down = z + 1e-6 * np.eye(3), z - 1e-6 * np.eye(3)
    volume = np.linalg.slogdet((target.place(up) - target.place(down)) / 2e-6)[1]
    own, slope = banana.rows(x)
    assert value - own[0] == pytest.approx(volume + partition.log_shares(x)[1, 0], abs=1e-5)
    np.testing.assert_allclose(gradient, (target(up)[0] - target(down)[0]) / 2e-6, 1e-5)
    pulled = pull(transport, x, slope + partition.gradient(x, 1))
    np.testing.assert_allclose(pulled, [z, [gradient]], 1e-8)


def misfits(density, x):
    """The mean square of gradient + z at unseen draws, after the linear map and after the whole."""
    size, g = density.size, density.rows(x)[1]
    points = Points(x[:1000], g[:1000], np.arange(1000) % 5 == 0, 800)
    linear = whitening(points, Layer.of(x.mean(axis=0), np.linalg.cholesky(np.cov(x.T))))
    vectors = [block for block in density.blocks if len(block) > 1]
    whole = fit_transport(points, linear, np.ones(size), vectors)
    return [np.mean(np.add(*pull(t, x[1000:], g[1000:])) ** 2) for t in ((linear,), whole)]


def test_a_curved_ridge_is_made_a_standard_normal(banana):
    a, b, c = np.random.default_rng(0).standard_normal((3, 2000))
    linear, whole = misfits(banana, np.c_[a, b, 0.2 * a**2 - 0.1 * a * b + 0.01 * c])
    assert linear > 10
    assert whole < 0.1


@pytest.mark.parametrize("centred", [True, False])
def test_a_hierarchy_in_the_wrong_form_is_put_right(centred):
    """A centred one without data, and a non-centred one whose effects are known almost exactly."""
    rng, seen = np.random.default_rng(0), np.linspace(-1, 1.5, 6)
    with pm.Model() as model:
        scale = pm.LogNormal("scale")
        effects = pm.Normal("effects", 0, scale if centred else 1, shape=6)
        if not centred:
            pm.Normal("y", scale * effects, 1e-3, observed=seen)
    u, noise = rng.standard_normal(2000), rng.standard_normal((2000, 6))
    x = np.c_[u, noise * np.exp(u)[:, None]]
    if not centred:
        grid = np.linspace(-3, 3, 60_001)
        odds = np.exp(-(grid**2) / 2 - 6 * grid - (seen @ seen) * np.exp(-2 * grid) / 2)
        u = rng.choice(grid, 2000, p=odds / odds.sum())
        x = np.c_[u, (seen + 1e-3 * noise) / np.exp(u)[:, None]]
    linear, whole = misfits(Density(model), x)
    assert linear > 5
    assert whole < 0.1
