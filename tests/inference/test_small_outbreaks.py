"""Fits of small outbreaks against exact enumeration, and their counterfactuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epibayes as eb
from epibayes.inference.plans.estimated_density import EstimatedDensity

SIR = eb.System(infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"])
QUIET = {"progressbar": False, "cores": 1}


def likelihood(beta, gamma, size, first, cured):
    """By the forward algorithm. With the recoveries known, S fixes the whole state."""
    S, mass, gone = np.arange(size + 1), 1.0 * (np.arange(size + 1) == size - first), 0
    for y in cured:
        I = np.maximum(size - gone - S, 0)
        mass = mass * stats.binom.pmf(y, I, -np.expm1(-gamma))
        chance = -np.expm1(-beta * I / size)
        mass, gone = mass @ stats.binom.pmf(S[:, None] - S, S[:, None], chance[:, None]), gone + y
    return mass.sum()


def outbreak(cured, size, first=1, **parameters):
    return eb.Study(
        SIR,
        parameters={"N": size, "first": first} | parameters,
        initial={"S": "N - first", "I": "first"},
        observe={"cured": eb.Observation("recovery", "exact")},
        data=pd.DataFrame({"cured": cured}, index=np.arange(1, len(cured) + 1)),
        process="stochastic",
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "relaxation"])
def test_an_outbreak_that_dies_out_leaves_high_rates_possible(method):
    cured, grid = [0, 1, 0, 1, *[0] * 16], np.geomspace(0.01, 4, 120)
    study = outbreak(cured, 40, beta="LogNormal(mu=log(0.4), sigma=0.7)", gamma=0.3)
    short = {"draws": 500, "tune": 300} if method == "relaxation" else {}
    fit = study.replace(process={"kind": "stochastic", "method": method}).fit(
        seed=2, **QUIET, **short
    )
    assert fit.record["sampler"] == "pmcmc"
    weights = stats.norm.pdf(np.log(grid / 0.4) / 0.7) * [
        likelihood(b, 0.3, 40, 1, cured) for b in grid
    ]
    shares = (np.cumsum(weights) - weights / 2) / weights.sum()
    draws, ess = fit.idata.posterior["beta"].to_numpy(), fit.summary().loc["beta", "ess_tail"]
    for level in (0.025, 0.5, 0.975):
        found = (draws < np.interp(level, shares, grid)).mean()
        assert found == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / ess))


CURED = [1, 0, 2, 1, 1]


def chances():
    weights = np.array([likelihood(0.7, 0.3, 15, first, CURED) for first in (1, 2, 3, 4)])
    return weights / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, "smc"])
def test_a_discrete_prior_is_fitted_exactly_even_with_a_noisy_filter(sampler):
    study = outbreak(CURED, 15, "DiscreteUniform(lower=1, upper=4)", beta=0.7, gamma=0.3)
    fit = study.replace(process={"kind": "stochastic", "particles": 3}).fit(
        sampler, seed=1, **QUIET
    )
    draws = fit.idata.posterior["first"].to_numpy().ravel()
    error = np.sqrt(chances() * (1 - chances()) / fit.summary().loc["first", "ess_bulk"])
    assert (abs(np.bincount(draws.astype(int))[1:] / len(draws) - chances()) < 4 * error).all()
    first_row = fit.idata.hidden.isel(time=0)
    np.testing.assert_array_equal(
        (first_row["S"] + first_row["infection"]).values.ravel(), 15 - draws
    )


@pytest.mark.slow
def test_the_pymc_term_is_right_when_every_variable_is_discrete():
    import arviz as az
    import pymc as pm

    data = pd.DataFrame({"cured": CURED}, index=range(1, 6))
    own = eb.ParticleFilter(SIR, data, {"cured": eb.Observation("recovery", "exact")}, particles=3)
    with pm.Model():
        first = pm.DiscreteUniform("first", 1, 4)
        rates = {"N": 15, "beta": 0.7, "gamma": 0.3}
        pm.Potential("data", own.log_likelihood({"S": 15 - first, "I": first}, rates))
        start = {"first": 3, "filter_seed": 0.5}
        options = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False, **QUIET}
        idata = pm.sample(4000, step=pm.Metropolis(), initvals=start, **options)
    error = float(az.mcse(idata)["first"])
    assert float(idata.posterior["first"].mean()) == pytest.approx(
        chances() @ [1, 2, 3, 4], abs=4 * error
    )


def test_the_density_takes_a_users_terms_but_not_of_the_hidden_counts():
    import pymc as pm

    study = outbreak(CURED, 15, "DiscreteUniform(lower=1, upper=4)", beta=0.7, gamma=0.3)
    tilted = study.with_terms(tilt=lambda path: pm.Potential("tilt", -2 * path["first"]))
    found = EstimatedDensity(tilted, 1)(np.array([3.2]), 1, 20_000)
    assert found == pytest.approx(np.log(likelihood(0.7, 0.3, 15, 3, CURED) / 4) - 6, abs=0.03)
    with pytest.raises(eb.EpibayesError, match="cannot use them"):
        study.with_terms(peak=lambda path: pm.Potential("peak", path["I"][0])).fit(**QUIET)


@pytest.fixture(scope="module")
def fit():
    cured = [1, 0, 2, 3, 2, 5, 4, 6, 3, 4, 2, 2]
    study = outbreak(cured, 60, 3, beta="LogNormal(mu=log(0.6), sigma=0.4)", gamma=0.3)
    return study.fit(seed=1, draws=500, chains=2, tune=300, **QUIET)


def totals(fit, scenario=None, until=None):
    found = fit.outcomes(scenario, outcomes={"x": "sum(recovery)"}, until=until)
    return found["x"].to_numpy().ravel()


def test_a_counterfactual_keeps_the_past_that_the_data_fix(fit):
    late = eb.Scenario(scale={"beta": 0.5}, start=12)
    assert (totals(fit) == 34).all()
    assert (totals(fit, late) == 34).all()
    np.testing.assert_array_equal(
        totals(fit, eb.Scenario(scale={"beta": 1}, start=4), 30), totals(fit, None, 30)
    )
    assert 34 < totals(fit, late, 30).mean() < totals(fit, None, 30).mean()
    middle = fit.evaluate("I", eb.Scenario(scale={"beta": 0}, start=5))
    np.testing.assert_array_equal(
        middle.sel(time=slice(1, 5)), fit.idata.hidden["I"].sel(time=slice(1, 5))
    )
    assert (middle.sel(time=slice(5, 12)).diff("time") <= 0).all()


def test_a_new_outbreak_is_a_named_choice(fit):
    change = {"scale": {"beta": 0.5}, "start": 11, "outcomes": {"x": "at(cumsum(recovery), 11)"}}
    fitted, new = (
        fit.counterfactual(**change, history=k).droplevel([0, 1]) for k in ("fitted", "resimulated")
    )
    assert list(fitted.loc["baseline", ["q2.5", "q97.5"]]) == [32, 32]
    assert new.loc["baseline", "q2.5"] < 20 < 40 < new.loc["baseline", "q97.5"]
    assert list(new.loc["difference", ["q2.5", "q97.5"]]) == [0, 0]
    with pytest.raises(eb.EpibayesError, match="Did you mean 'resimulated'"):
        eb.Scenario(history="resimulate")


def test_predictive_draws_do_not_repeat_the_data(fit):
    assert fit.idata.posterior_predictive["cured"].sum("time").std() > 5
