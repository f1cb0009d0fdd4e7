"""The search for modes, on densities whose modes are known."""

import numpy as np
import pytest
import scipy.special
import scipy.stats

from epibayes.inference.samplers import optimiser
from epibayes.inference.samplers.modes import find_modes, left_out, shares

WEIGHTS, CENTRES = np.array([0.7, 0.3]), np.array([[-3.0, 1.0], [4.0, -2.0]])
COVARIANCES = np.array([[[1.0, 0.6], [0.6, 0.5]], [[0.02, 0.0], [0.0, 0.05]]])


def mixture(x):
    x = np.atleast_2d(x)
    parts = map(scipy.stats.multivariate_normal, CENTRES, COVARIANCES)
    logs = np.log(WEIGHTS)[:, None] + [np.atleast_1d(part.logpdf(x)) for part in parts]
    slopes = (CENTRES[:, None] - x) @ np.linalg.inv(COVARIANCES)
    weights = scipy.special.softmax(logs, axis=0)[..., None]
    return scipy.special.logsumexp(logs, axis=0), (weights * slopes).sum(axis=0)


def test_modes_are_ranked_by_mass_and_not_by_height():
    candidates = CENTRES[np.arange(40) % 2] + np.random.default_rng(0).normal(0, 1, (40, 2))
    modes = find_modes(mixture, candidates)
    assert modes[0].logp < modes[1].logp
    np.testing.assert_allclose([mode.x for mode in modes], CENTRES, atol=1e-3)
    np.testing.assert_allclose([m.scale @ m.scale.T for m in modes], COVARIANCES, atol=1e-3)
    np.testing.assert_allclose(shares(modes), WEIGHTS, atol=1e-3)
    assert np.exp([mode.log_mass for mode in modes]).sum() == pytest.approx(1, abs=1e-3)
    assert left_out(modes, modes) == []
    assert "about 30%" in left_out(modes, modes[:1])[0]


def test_the_search_steps_back_from_impossible_points():
    def walled(x):
        values, slopes = mixture(x)
        inside = np.atleast_2d(x)[:, 0] < -2.5
        return np.where(inside, values, -np.inf), slopes * inside[:, None]

    candidates = np.random.default_rng(0).normal(0, 5, (40, 2))
    (mode,) = find_modes(walled, candidates)
    np.testing.assert_allclose(mode.x, CENTRES[0], atol=1e-3)
    assert find_modes(walled, abs(candidates)) == []


@pytest.mark.parametrize("seed", range(5))
def test_a_mode_beyond_every_candidate_is_found(seed):
    """The valley lies 3.2 sd out in one coordinate of six, and the mode at 6."""

    def far(x):
        x = np.atleast_2d(x)
        offsets = np.array([x, x - 6.4 * np.eye(6)[0]])
        logs = -(offsets**2).sum(axis=-1) / 2
        weights = scipy.special.softmax(logs, axis=0)[..., None]
        return scipy.special.logsumexp(logs, axis=0), -(weights * offsets).sum(axis=0)

    rng = np.random.default_rng(seed)
    modes = find_modes(far, np.clip(rng.standard_normal((400, 6)), -3, 3), starts=300, rng=rng)
    np.testing.assert_allclose(shares(modes), [0.5, 0.5], atol=1e-3)


@pytest.mark.parametrize("size", [10, 210])
def test_every_start_climbs_an_ill_conditioned_quadratic(size):
    strengths = np.geomspace(1, 1e4, size)

    def bowl(x):
        x = np.atleast_2d(x)
        return -(strengths * (x - 1) ** 2).sum(axis=1) / 2, strengths * (1 - x)

    starts = np.random.default_rng(0).standard_normal((3, size))
    summits, heights = optimiser.climb(bowl, starts, np.ones(size))
    np.testing.assert_allclose(heights, 0, atol=1e-3)
    np.testing.assert_allclose(summits, 1, atol=0.05)
