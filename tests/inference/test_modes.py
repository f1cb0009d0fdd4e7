"""Modes of a known mixture, and NUTS along a known ridge."""

import numpy as np
import pymc as pm
import pytest
import scipy.special
import scipy.stats

from epibayes import compat
from epibayes.inference.density.basis import Basis, bent
from epibayes.inference.density.compiled import Density
from epibayes.inference.samplers import nuts as samplers
from epibayes.inference.samplers.modes import find_modes, shares
from epibayes.inference.samplers.settings import Settings

WEIGHTS, CENTRES = np.array([0.7, 0.3]), np.array([[-3.0, 1.0], [4.0, -2.0]])
COVARIANCES = np.array([[[1.0, 0.6], [0.6, 0.5]], [[0.02, 0.0], [0.0, 0.05]]])


def mixture(x):
    parts = map(scipy.stats.multivariate_normal, CENTRES, COVARIANCES)
    logs = np.log(WEIGHTS) + [part.logpdf(x) for part in parts]
    slopes = np.linalg.solve(COVARIANCES, (CENTRES - x)[..., None])[..., 0]
    return scipy.special.logsumexp(logs), scipy.special.softmax(logs) @ slopes


def test_modes_are_ranked_by_mass_and_not_by_height():
    candidates = CENTRES[np.arange(40) % 2] + np.random.default_rng(0).normal(0, 1, (40, 2))
    modes = find_modes(mixture, candidates)
    assert modes[0].logp < modes[1].logp
    np.testing.assert_allclose([mode.x for mode in modes], CENTRES, atol=1e-3)
    np.testing.assert_allclose([m.scale @ m.scale.T for m in modes], COVARIANCES, atol=1e-3)
    np.testing.assert_allclose(shares(modes), WEIGHTS, atol=1e-3)
    assert np.exp([mode.log_mass for mode in modes]).sum() == pytest.approx(1, abs=1e-3)


def test_the_search_steps_back_from_impossible_points():
    def walled(x):
        return mixture(x) if x[0] < -2.5 else (-np.inf, np.zeros(2))

    candidates = np.random.default_rng(0).normal(0, 5, (40, 2))
    (mode,) = find_modes(walled, candidates)
    np.testing.assert_allclose(mode.x, CENTRES[0], atol=1e-3)
    assert find_modes(walled, abs(candidates)) == []


@pytest.fixture(scope="module")
def banana():
    """Its ridge bends by twenty times its width within one sd."""
    with pm.Model() as model:
        loose = pm.Normal("loose", shape=2)
        pm.Normal("tight", 0.2 * loose[0] ** 2 - 0.1 * loose[0] * loose[1], 0.01)
    density = Density(model)
    return density, samplers.modes_of(density, None, Settings(1))


def test_a_quadratic_ridge_is_made_a_standard_normal(banana):
    density, (mode,) = banana
    basis = bent(density.at, mode.x, mode.scale, np.random.default_rng(0))
    z = np.random.default_rng(1).standard_normal((200, 3))

    def excess(basis):
        return np.std(density.at(basis, z)[0] + (z**2).sum(axis=1) / 2)

    assert excess(Basis.straight(mode.x, mode.scale)) > 100
    assert excess(basis) < 0.1


def test_the_gradient_in_any_basis_is_that_of_the_density(banana):
    density, rng = banana[0], np.random.default_rng(0)
    factors = np.array([[0, 0, 3], [0, 1, 3], [0, 1, 1]])
    basis, z = Basis(rng.normal(size=3), rng.normal(size=(3, 6)), factors), rng.normal(size=3)
    (value,), (gradient,) = density.at(basis, z[None])
    up, down = ([density(basis.place(z + s * e))[0] for e in np.eye(3)] for s in (1e-6, -1e-6))
    assert value == pytest.approx(density(basis.place(z))[0])
    np.testing.assert_allclose(gradient, np.subtract(up, down) / 2e-6, 1e-6)


def test_nuts_has_the_ridges_exact_moments_on_any_number_of_cores(banana):
    one, two = (samplers.nuts(*banana, Settings(3, cores=k, progressbar=False)) for k in (1, 2))
    np.testing.assert_array_equal(one.values["tight"], two.values["tight"])
    assert not one.groups["sample_stats"]["diverging"].any()
    tight = one.values["tight"].reshape(4, 1000)
    for draws, exact in ((tight, 0.2), ((tight - 0.2) ** 2, 2 * 0.2**2 + 0.1**2 + 0.01**2)):
        ess = float(compat.arviz().ess(draws, method="mean"))
        assert ess > 1000
        assert abs(draws.mean() - exact) < 4 * draws.std() / ess**0.5


@pytest.mark.parametrize(
    ("asked", "percentages", "runs"),
    [
        (None, [1, 0], [(True, 0.9), (True, 0.99)]),
        (None, [1, 1, 1], [(True, 0.9), (True, 0.99), (False, 0.99)]),
        (None, [10, 1], [(True, 0.9), (False, 0.99)]),
        (None, [50], [(True, 0.9)]),
        (0.8, [1], [(True, 0.8)]),
        (0.8, [10, 10], [(True, 0.8), (False, 0.8)]),
    ],
)
def test_what_is_tried_after_divergences(banana, monkeypatch, asked, percentages, runs):
    tried, real = [], Density.nuts_in

    def diverging(density, basis, **options):
        x, statistics = real(density, basis, **options)
        statistics["diverging"][:] = np.arange(100) < percentages[len(tried)]
        tried.append((basis.is_bent, options["target_accept"]))
        return x, statistics

    monkeypatch.setattr(Density, "nuts_in", diverging)
    settings = Settings(1, draws=100, tune=20, chains=1, target_accept=asked, progressbar=False)
    assert len(samplers.nuts(*banana, settings).record["notes"]) == len(runs) - 1
    assert tried == runs


@pytest.mark.parametrize(
    ("draws", "repeats", "runs"),
    [(None, 1, [1000]), (None, 12, [1000, 3000]), (1000, 12, [1000]), (None, 200, [1000])],
)
def test_default_chains_that_fall_a_little_short_are_run_longer(
    banana, monkeypatch, draws, repeats, runs
):
    tried, real = [], Density.nuts_in

    def sticky(density, basis, **options):
        x, statistics = real(density, basis, **options)
        tried.append(options["draws"])
        return x[:, np.arange(options["draws"]) // repeats * repeats], statistics

    monkeypatch.setattr(Density, "nuts_in", sticky)
    samples = samplers.nuts(*banana, Settings(3, draws=draws, cores=1, progressbar=False))
    assert tried == runs
    assert (samples.record["draws"], len(samples.record["notes"])) == (runs[-1], len(runs) - 1)


@pytest.mark.parametrize(
    ("weight", "trapped", "runs"), [(0.003, 1, 2), (0.003, 9, 2), (0.003, 0, 1), (0.05, 1, 1)]
)
def test_only_a_negligible_mode_has_the_chains_run_again(monkeypatch, weight, trapped, runs):
    with pm.Model() as model:
        pm.NormalMixture("x", w=[1 - weight, weight], mu=[0, 30], sigma=1, initval=0)
        pm.Normal("y")
    density, tried, real = Density(model), [], Density.nuts_in

    def straying(density, basis, **options):
        x, statistics = real(density, basis, **options)
        if len(tried) < trapped:
            x[0, :300, 0] += 30
            statistics["logp"][0, :300] += np.log(weight / (1 - weight))
        tried.append(options["seed"])
        return x, statistics

    monkeypatch.setattr(Density, "nuts_in", straying)
    modes = samplers.modes_of(density, None, Settings(1))
    samples = samplers.nuts(density, modes, Settings(3, cores=1, progressbar=False))
    assert len(set(tried)) == runs
    assert samples.record["target_accept"] == (0.99 if runs > 1 else 0.9)
    assert ["about 0.3%" in note for note in samples.record["notes"]] == [True] * (runs - 1)
    assert (samples.values["x"].max() > 15) == (trapped >= runs)
