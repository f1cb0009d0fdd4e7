import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import epibayes as eb
from epibayes.analysis.checks.prcc import prcc


def by_residuals(x, y, column):
    """The definition: correlate what is left of both after regressing on the other ranks."""
    x, y = scipy.stats.rankdata(x, axis=0), scipy.stats.rankdata(y)
    others = np.column_stack([np.ones(len(y)), np.delete(x, column, axis=1)])
    left = (v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, column], y))
    return scipy.stats.pearsonr(*left).statistic


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_it_equals_the_correlation_of_residual_ranks(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 3))
    y = np.exp(x[:, 0] - x[:, 1] + rng.standard_normal(80))
    table = prcc(dict(zip("abc", x.T, strict=True)), y)
    np.testing.assert_allclose(table["prcc"], [by_residuals(x, y, i) for i in range(3)], atol=1e-8)
    assert table.loc["a", "rank_correlation"] == pytest.approx(scipy.stats.spearmanr(x[:, 0], y)[0])


def test_intervals_cover_zero_for_an_idle_parameter():
    covered = 0
    for x in np.random.default_rng(0).standard_normal((300, 3, 60)):
        row = prcc({"a": x[0], "idle": x[1]}, x[0] + x[2]).loc["idle"]
        covered += row["low"] < 0 < row["high"]
    assert scipy.stats.binomtest(covered, 300, 0.95).pvalue > 0.001


def test_an_outcome_that_is_not_monotonic_gets_a_warning():
    x = np.linspace(-1, 1, 200)
    assert "not monotonic" in prcc({"x": x}, x**2).attrs["warnings"][0]
    assert prcc({"x": x}, x**3).attrs["warnings"] == []


def test_parameters_that_follow_from_each_other_are_refused():
    x, z = np.random.default_rng(0).random((2, 50))
    with pytest.raises(eb.EpibayesError, match="ranks of x and twice"):
        prcc({"x": x, "z": z, "twice": 2 * x}, x + z)


def test_over_a_posterior(sir_fit):
    table = sir_fit.prcc("beta / gamma**3")
    assert table.loc["gamma", "prcc"] < -0.9
    assert table.loc["beta", "prcc"] > 0.5
    in_time = sir_fit.prcc("I", parameters=["beta", "gamma"])
    assert in_time.loc[("2022-03-03", "beta"), "prcc"] > 0.9
    effect = sir_fit.prcc("infections", "distancing", effect=True)
    change = sir_fit.evaluate("infections", "distancing") - sir_fit.evaluate("infections")
    x = np.column_stack([sir_fit.evaluate(name).to_numpy().ravel() for name in ("beta", "gamma")])
    assert effect.loc["beta", "prcc"] == pytest.approx(
        by_residuals(x, change.to_numpy().ravel(), 0)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": "N"}, "same in every draw"),
        ({"parameters": ["gama"]}, "Did you mean 'gamma'"),
        ({"effect": True}, "Name the scenario"),
    ],
)
def test_bad_questions_are_refused(sir_fit, arguments, message):
    with pytest.raises(eb.EpibayesError, match=message):
        sir_fit.prcc(**arguments)
