"""Partial pooling, against the exact posterior of a normal hierarchy."""

import numpy as np
import pytest
import scipy.stats

from epibayes.analysis.forecasting.pooling import Pooled, pool


@pytest.mark.parametrize("spread", [0.1, 0.7])
def test_it_matches_quadrature_where_the_likelihoods_are_normal(spread):
    rng = np.random.default_rng(3)
    errors = rng.uniform(0.1, 0.8, 9)
    seen = rng.normal(0.6, np.hypot(spread, errors))
    z = scipy.stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    alone = 1 / (1 + errors**-2)
    draws = {
        str(i): {"x": np.exp(2 + 0.5 * (v * y / e**2 + np.sqrt(v) * z))}
        for i, (v, y, e) in enumerate(zip(alone, seen, errors, strict=True))
    }
    found = pool([Pooled("x", "LogNormal", np.array(2.0), np.array(0.5))], draws)

    def posterior(rows):
        tau, common = np.meshgrid(np.linspace(0.001, 0.999, 500), np.linspace(-4, 4, 801))
        density = scipy.stats.norm.pdf(common, 0, np.sqrt(1 - tau**2))
        for i in rows:
            density *= scipy.stats.norm.pdf(seen[i], common, np.hypot(tau, errors[i]))
        return tau, common, density / density.sum()

    tau, _, weights = posterior(range(9))
    assert found.between["x"][0] == pytest.approx(0.5 * (tau * weights).sum(), rel=0.04)
    tau, common, weights = posterior(range(1, 9))
    mean = (weights * common).sum()
    sd = np.sqrt((weights * (tau**2 + (common - mean) ** 2)).sum())
    assert found.priors["0"]["x"] == pytest.approx((2 + 0.5 * mean, 0.5 * sd), rel=0.03)


def test_a_region_alone_keeps_the_declared_prior():
    draws = {"a": {"x": np.random.default_rng(0).normal(1, 0.1, (500, 3))}}
    mu, sigma = pool([Pooled("x", "Normal", np.zeros(3), np.full(3, 2.0))], draws).priors["a"]["x"]
    np.testing.assert_allclose(mu, 0, atol=1e-9)
    np.testing.assert_allclose(sigma, 2)
