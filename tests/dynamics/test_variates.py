import numba
import numpy as np
import pytest
from scipy import special, stats

from epibayes.dynamics.splitmix import branch, uniform
from epibayes.dynamics.stochastic import batches, elementary, probabilities, variates
from epibayes.dynamics.stochastic.batches import BLOCK
from epibayes.dynamics.stochastic.variates import binomial, poisson

KEY = np.uint64(2022)


def keys(count, key=KEY):
    return np.concatenate([branch(np.array([key]), i) for i in range(count)])


@numba.njit
def alone_and_together(n, p):
    """Binomial counts, or Poisson ones with the mean p where n is None; and their uniforms."""
    out, own = np.empty((3, len(p))), batches.scratch()
    for start in range(0, len(p), BLOCK):
        key, size = branch(KEY, start), min(BLOCK, len(p) - start)
        if n is None:
            batches.poissons(p[start:], key, out[1, start:], size, own)
        else:
            batches.binomials(n[start:], p[start:], key, out[1, start:], size, own)
        for i in range(size):
            at, one = start + i, branch(key, i)
            out[0, at] = poisson(p[at], one) if n is None else binomial(n[at], p[at], one)
            out[2, at] = uniform(one)
    return out


def test_splitmix_gives_the_reference_sequence():
    assert keys(2, np.uint64(1234567)).tolist() == [6457827717110365317, 3203168211198807973]
    assert uniform(np.array([0, 2**64 - 1], np.uint64)).tolist() == [2.0**-53, 1 - 2.0**-53]


def test_binomial_counts_are_exact_quantiles_alone_and_together():
    rng, count = np.random.default_rng(0), 2_000_000
    n = np.floor(10 ** rng.uniform(0, 8, count))
    p = np.minimum(10 ** rng.uniform(-2, 6, count) / n, rng.random(count))
    alone, together, u = alone_and_together(n + 0.5, p)
    np.testing.assert_array_equal(together, alone)
    law, part = stats.binom(n[:200_000], p[:200_000]), slice(200_000)
    assert ((law.cdf(alone[part] - 1) < u[part]) & (u[part] <= law.cdf(alone[part]))).all()


def test_poisson_counts_are_exact_quantiles_alone_and_together():
    means = 10 ** np.random.default_rng(1).uniform(-2, 5, 300_000)
    alone, together, u = alone_and_together(None, means)
    np.testing.assert_array_equal(together, alone)
    assert ((special.pdtr(alone, means) >= u) & (stats.poisson.cdf(alone - 1, means) < u)).all()


@pytest.mark.parametrize("mean", [4, 5.3, 30, 31.7, 400])
@pytest.mark.parametrize("p", [1e-4, 0.05, 0.3, 0.5])
def test_counts_are_exact_beside_every_jump_of_the_distribution_function(mean, p):
    """There the series is least sure, out to tails of one in a million million."""
    n = float(np.ceil(mean / p))
    k = np.arange(min(n, 2 * mean + 40))
    below, above = stats.binom.cdf(k, n, p), stats.binom.sf(k, n, p)
    tail = np.minimum(below, above)
    for side in (0, 1):
        u = (below + (2 * side - 1) * np.maximum(1e-6 * tail, 1e-14))[tail > 1e-12]
        found = [binomial(n, p, np.uint64(int(each * 2**52) << 12)) for each in u]
        np.testing.assert_array_equal(found, k[tail > 1e-12] + side)


def test_certain_and_impossible_counts():
    assert [binomial(9.0, p, KEY) for p in (0.0, 1.0, 1 + 1e-12)] == [0, 9, 9]
    assert np.isnan([binomial(9.0, p, KEY) for p in (-0.1, 1.1, np.nan)]).all()
    assert np.isnan([poisson(mean, KEY) for mean in (-1.0, np.inf, np.nan)]).all()
    n = np.array([5, 5, 5, 0, np.nan, -1, np.inf, 9, 9, 1e15] * 20)
    p = np.array([-0.1, 1.5, np.nan, np.nan, 0.2, 0.2, 0, 1 + 1e-12, 1, 0.3] * 20)
    np.testing.assert_array_equal(*alone_and_together(n, p)[:2])
    np.testing.assert_array_equal(*alone_and_together(None, n)[:2])


@pytest.mark.parametrize("shape", [0.05, 0.355, 3.0, 1e4])
def test_gamma_variates(shape):
    drawn = np.empty(200_000)
    batches.gammas(shape, KEY, drawn, len(drawn))
    assert stats.kstest(drawn, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3
    alone = [variates.gamma(shape, key) for key in keys(500)]
    np.testing.assert_allclose(drawn[:500], alone, rtol=1e-9)


@pytest.mark.parametrize("sizes", [(9, 4, 7), (500, 120, 300), (20, 19, 3)])
def test_hypergeometric_counts(sizes):
    drawn = [variates.hypergeometric(*map(float, sizes), key) for key in keys(5000)]
    law, values = stats.hypergeom(*sizes), np.arange(sizes[0])
    found = np.searchsorted(np.sort(drawn), values, "right") / 5000
    assert abs(found - law.cdf(values)).max() < 1.95 / np.sqrt(5000)


def test_elementary_functions_are_right_to_rounding():
    rng = np.random.default_rng(2)
    x = np.append(rng.normal(size=2000) * 10 ** rng.uniform(-9, 2, 2000), [0, np.nan, -np.inf])
    each = numba.njit(lambda x: (elementary.exp(x), elementary.expm1(x), elementary.log(abs(x))))
    with np.errstate(divide="ignore"):
        expected = np.column_stack([np.exp(x), np.expm1(x), np.log(abs(x))])
    np.testing.assert_allclose([each(value) for value in x], expected, rtol=1e-15)
    u = np.append(rng.random(1000), 10 ** -rng.uniform(2, 16, 200))
    np.testing.assert_allclose(list(map(variates.normal_quantile, u)), special.ndtri(u), atol=1e-13)


@pytest.mark.parametrize("k", [-1.0, 0.0, 3.0, 8.0, 9.0])
def test_log_probabilities(k):
    for p in (0.0, 0.3, 1.0):
        assert probabilities.log_binomial(k, 8.0, p) == pytest.approx(stats.binom.logpmf(k, 8, p))
    for mean in (0.0, 2.5, 30.0):
        law = stats.poisson(mean)
        assert probabilities.log_poisson(k, mean) == pytest.approx(law.logpmf(k))
        limited = law.logpmf(k) if k < 8 else law.logsf(7) if k == 8 else -np.inf
        assert probabilities.log_limited_poisson(k, mean, 8.0) == pytest.approx(limited)
