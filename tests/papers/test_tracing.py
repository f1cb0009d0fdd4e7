"""The expected values come from a separate implementation of the paper's equations."""

import numpy as np
import pytest

import epibayes as eb
from epibayes.papers import tracing

JUNE = [46.3, 92.4, 112.8, 135.8, 173.6, 233.9, 120.9, 132.5, 148.5, 116.8, 121.9, 127.9]
JUNE += [277.8, 678.6, 1644.6, 3791.8]
LEVELS = [0.26, 0.34, 0.41, *[0.6, 0.8, 1] * 3, 0.57, 0.72, 0.88, 1.01]
STRATEGIES = [f"strategy-{number}" for number in range(1, 17)]


@pytest.fixture(scope="module")
def point():
    return tracing.study().at()


@pytest.fixture(scope="module")
def reproduced():
    return tracing.reproduce().set_index("name")


def test_reproduce_matches_an_independent_computation(reproduced):
    expected = {
        "final_size": 607_627,
        "cases on 31 May": 18.95,
        "zero_cases, in days after 31 May": 26,
        "earlier-14: share of cases averted": 0.9650,
        "slow-diagnosis: final_size": 7.81e6,
        "fast-diagnosis: peak_cases": 22_768,
        "activity at which Rc is 1, at 0.4 delta3": 0.537,
        "activity at which Rc is 1, at 1 delta3": 0.948,
        **{f"{name}: june_cases": cases for name, cases in zip(STRATEGIES, JUNE, strict=True)},
    }
    assert reproduced["computed"][list(expected)].to_dict() == pytest.approx(expected, rel=2e-3)
    # Those came from 400 random draws or more, so allow three of their standard errors.
    for number, risk in {6: 0.60, 9: 0.14, 15: 0.04, 16: 0.73, 4: 0}.items():
        found = reproduced.loc[f"strategy-{number}: resurgence", "computed"]
        assert abs(found - risk) <= 3 * np.sqrt(risk * (1 - risk) / 400)


def test_every_figure_that_differs_has_a_reason(reproduced):
    differing = reproduced[reproduced["verdict"] == "differs"]
    assert {f"{name}: june_cases" for name in STRATEGIES} <= set(differing.index)
    assert (differing["note"].str.len() > 50).all()


def test_a_small_change_in_one_rate_closes_the_gap_to_table_2():
    ratios = tracing.table_2_sensitivity().filter(like="intervals")
    np.testing.assert_allclose(ratios, [[1.9, 2.15], [0.94, 1.10], [0.90, 1.09]], atol=0.02)


def test_contact_under_lockdown_is_compared_and_flagged(point):
    figure = next(figure for figure in point.study.published if figure.name == "peak c / c1")
    assert point.evaluate(figure.formula) == pytest.approx(figure.number, abs=figure.rounding)
    assert "peak c / c1" in tracing.study("paper").caveats[0]


def test_strategies_reach_the_published_levels(point):
    found = [point.evaluate("activity[-1]", name) for name in STRATEGIES]
    np.testing.assert_allclose(found, LEVELS, atol=0.005)


def test_reproduction_numbers(point):
    expected = [2.85, 1.81, 0.93, 0.82, 0.34, 0.23, 0.27, 0.44]
    np.testing.assert_allclose(point.evaluate("Rc"), expected, atol=0.005)
    assert point.evaluate("Rc_reopened") == pytest.approx(1.054, abs=5e-4)
    inside = point.evaluate("Rq")
    assert inside.max() == pytest.approx(0.806 / 0.642, rel=0.02)
    assert inside.min() < 1


def test_earlier_measures(point):
    table = point.counterfactual([f"earlier-{days}" for days in (3, 5, 7, 10)])
    averted = table.xs(("final_size", "averted"), level=[1, 2])["median"]
    np.testing.assert_allclose(averted, [0.511, 0.697, 0.812, 0.908], atol=1e-3)


def test_switching_contact_holds_cases_near_the_threshold(point):
    assert 100 < point.evaluate("peak_cases", "on-off") < 120
    assert set(point.evaluate("activity", "on-off").round(6)) == {0.5, 1}


def test_the_priors_are_on_growth_and_rc():
    study = tracing.study().replace(published_values={})
    values = dict.fromkeys(study.definitions.priors, 0.5) | {"growth": 0.1, "Rc2": 1.3, "E0": 1}
    point = study.at(values)
    infected = point.evaluate("I")
    assert np.log(infected["2022-03-21"] / infected["2022-03-20"]) == pytest.approx(0.1, abs=1e-3)
    assert point.evaluate("Rc")["2022-04-03"] == pytest.approx(1.3)


def test_the_papers_objective_is_least_squares(point):
    study = tracing.study("paper")
    residuals = [
        (point.evaluate(name) - study.data[name])[:"2022-05-31"].dropna() for name in study.observe
    ]
    squares = np.concatenate(residuals) ** 2
    expected = -squares.sum() / 2e6 - len(squares) * np.log(1000 * np.sqrt(2 * np.pi))
    assert study.at(error=1000).log_likelihood() == pytest.approx(expected)


def test_a_release_needs_a_level_and_a_date():
    for arguments in ([-1], [0.5, 92], [0.5, "June"]):
        with pytest.raises(eb.EpibayesError):
            tracing.release(*arguments)


@pytest.mark.parametrize("likelihood", [None, "negbin", "poisson", "normal", "chisq"])
def test_every_likelihood_prefers_the_published_values_to_far_ones(likelihood):
    study = tracing.study(likelihood)
    noise = {key: 0.5 for series in study.series.values() for key in series.parameters}
    near, far = (study.at(noise, E0=seed).log_likelihood() for seed in (10.535, 5000))
    assert -np.inf < far < near


@pytest.mark.slow
def test_the_default_fit_converges():
    fit = tracing.study().fit(seed=2, progressbar=False)
    assert fit.diagnose().converged
    seen = fit.study.data[:"2022-05-31"].sum(axis=None)
    low, high = fit.outcomes()["final_size"].quantile([0.025, 0.975])
    assert low < seen < high
