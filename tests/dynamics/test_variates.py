import numba
import numpy as np
import pytest
from scipy import stats

from epibayes.dynamics import variates
from epibayes.dynamics.variates import binomial, branch, poisson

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
