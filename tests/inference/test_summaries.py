import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epibayes.inference.abc.summaries import Summary, features


def test_features_of_a_flat_series():
    daily = features(np.full(100, 3), np.arange(1, 101))
    np.testing.assert_allclose(daily, [300, 3, 5, 20, 25, 25, 20])
    weekly = features(np.full(20, 21), np.arange(7, 141, 7))
    np.testing.assert_allclose(weekly, [420, 21, 7, 28, 35, 35, 28])


@given(st.lists(st.integers(0, 10**6), min_size=6, max_size=60), st.integers(1, 30))
def test_a_later_epidemic_differs_only_in_its_first_time(counts, delay):
    counts, days = np.array(counts), np.arange(1, len(counts) + 1)
    shift = features(counts, days + delay) - features(counts, days)
    np.testing.assert_allclose(shift, [0, 0, delay, 0, 0, 0, 0], atol=1e-6)


@pytest.fixture(scope="module")
def normal():
    """A standard normal, seen twice with sd 0.2 beside five features that say nothing."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(200_000, 1))
    return theta, np.expm1(10 + theta * [1, 1, 0, 0, 0, 0, 0] + rng.normal(0, 0.2, (len(theta), 7)))


@pytest.mark.parametrize("tolerance", [0.2, 1.0])
def test_the_tolerance_widens_a_normal_posterior_as_stated(normal, tolerance):
    theta, found = normal
    observed = np.expm1(10 + np.array([0.4, 0.6, 0, 0.1, -0.1, 0, 0.2]))
    summary = Summary.learn(theta[:20_000], found[:20_000], observed, tolerance)
    weights = np.exp(-0.5 * (((summary(found) - summary(observed)) / tolerance) ** 2).sum(1))
    mean = np.average(theta[:, 0], weights=weights)
    sd = np.average((theta[:, 0] - mean) ** 2, weights=weights) ** 0.5
    # The regression has 3,000 runs and 8 terms, which leaves an error of 5% of an sd.
    assert mean == pytest.approx(0.5 * 50 / 51, abs=0.15 * 51**-0.5)
    assert sd == pytest.approx(51**-0.5 * np.hypot(1, tolerance), rel=0.05)


def test_the_tolerance_is_raised_for_data_that_no_run_comes_near():
    theta, noise = np.random.default_rng(0).normal(size=(2, 2000, 1))
    found = np.expm1(10 + np.hstack([theta + noise, noise]))
    assert Summary.learn(theta, found, found[0], 0.5).tolerance == 0.5
    # Each feature is possible alone; together they put theta 7 sd out.
    assert Summary.learn(theta, found, np.expm1([14.0, 7.0]), 0.5).tolerance > 0.5
