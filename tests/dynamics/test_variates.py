import numba
import numpy as np
import pytest
from scipy import stats

from epibayes.dynamics.stochastic import binomials, variates
from epibayes.dynamics.stochastic.variates import binomial, branch, poisson

KEY = np.uint64(2022)


@numba.njit
def sample(n, argument):
    """Binomial counts, or Poisson ones if n is negative."""
    out = np.empty(400_000)
    for i in range(len(out)):
        key = branch(KEY, i)
        out[i] = poisson(argument, key) if n < 0 else binomial(n, argument, key)
    return out


def assert_distributed(counts, law):
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    edges = edges[law.cdf(edges) < 1]
    expected = np.diff([0, *law.cdf(edges), 1]) * len(counts)
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-4


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (7, 0.9), (27, 0.5), (28, 0.5), (300, 0.04), (300, 0.06), (2e4, 1e-5), (1e9, 0.63)],
)
def test_binomial_counts(n, p):
    assert_distributed(sample(float(n), p), stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [0.01, 1, 13.9, 14, 50.5, 1e4, 1e10])
def test_poisson_counts(mean):
    assert_distributed(sample(-1.0, float(mean)), stats.poisson(mean))


def test_certain_and_impossible_counts():
    assert [binomial(9.0, p, KEY) for p in (0.0, 1.0, 1 + 1e-12)] == [0, 9, 9]
    assert np.isnan([binomial(9.0, p, KEY) for p in (-0.1, 1.1, np.nan)]).all()
    assert np.isnan([poisson(mean, KEY) for mean in (-1.0, np.inf, np.nan)]).all()


@pytest.mark.parametrize("k", [-1.0, 0.0, 3.0, 8.0, 9.0])
def test_log_probabilities(k):
    for p in (0.0, 0.3, 1.0):
        assert variates.log_binomial(k, 8.0, p) == pytest.approx(stats.binom.logpmf(k, 8, p))
    for mean in (0.0, 2.5, 30.0):
        law = stats.poisson(mean)
        assert variates.log_poisson(k, mean) == pytest.approx(law.logpmf(k))
        limited = law.logpmf(k) if k < 8 else law.logsf(7) if k == 8 else -np.inf
        assert variates.log_limited_poisson(k, mean, 8.0) == pytest.approx(limited)


def test_counts_drawn_together_invert_scipys_distribution():
    rng, key = np.random.default_rng(0), np.uint64(7)
    n = np.floor(10 ** rng.uniform(-0.5, 7, 1000))
    rare = np.minimum(rng.uniform(0, binomials.INVERT_BELOW, 1000) / (n + 1), 0.5)
    p, out = np.where(rng.random(1000) < 0.3, 1 - rare, rare), np.empty(1000)
    binomials.binomials(n + 0.5, p, key, out)
    u = [variates.uniform(np.uint64(variates.branch(key, i))) for i in range(1000)]
    expected = stats.binom.ppf(u, n, np.minimum(p, 1 - p))
    np.testing.assert_array_equal(out, np.where(p <= 0.5, expected, n - expected))


def test_large_and_impossible_counts_drawn_together_are_those_drawn_alone():
    n = np.array([1e4, 500, 5, 5, 5, 0, np.nan, -1, np.inf, 9])
    p = np.array([0.3, 0.9, -0.1, 1.5, np.nan, np.nan, 0.2, 0.2, 0, 1 + 1e-12])
    rng = np.random.default_rng(1)
    many = np.floor(10 ** rng.uniform(1.7, 10, 20_000))
    rare = (binomials.INVERT_BELOW / many) ** rng.random(len(many)) * 0.99
    kept = many * np.minimum(rare, 1 - rare) >= binomials.INVERT_BELOW
    n, p = np.append(n, many[kept]), np.append(p, rare[kept])
    out, key = np.empty(len(n)), np.uint64(3)
    binomials.binomials(n, p, key, out)
    keys = (np.uint64(variates.branch(key, i)) for i in range(len(n)))
    np.testing.assert_array_equal(out, list(map(variates.binomial, n, p, keys)))


def test_the_series_for_expm1_is_exact():
    x = np.concatenate([np.linspace(-1, 1, 201), [-1e-300, 1e-9]])
    np.testing.assert_allclose(list(map(binomials.expm1, x)), np.expm1(x), rtol=1e-15)
