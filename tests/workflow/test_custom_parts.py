"""Terms and parameters that are written in PyMC, and draws that another sampler took."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.stats
import xarray as xr

import epibayes as eb
from epibayes import compat

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
SHORT = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "seed": 1, "progressbar": False}
Y = np.array([1.2, 2.1, 2.7, 4.4])
TIMES = np.arange(1.0, 5)


@pytest.fixture
def line():
    """X = rate * t with normal errors, so that every posterior here is a normal in closed form."""
    return eb.Study(
        eb.System(arrival=" -> X: rate * scale"),
        parameters={"rate": "Normal(mu=1, sigma=0.2)", "scale": 1},
        initial={"X": 0},
        observe={"y": eb.Observation("X", "normal", sigma=0.5)},
        data=pd.DataFrame({"y": Y}, index=pd.Index(TIMES, name="time")),
        start=0,
    )


def assert_posterior(fit, x, y, sd, name="rate"):
    """Of the slope of y on x, under the prior Normal(1, 0.2)."""
    precision = 0.2**-2 + np.sum((np.array(x) / sd) ** 2)
    mean = (0.2**-2 + np.sum(np.array(x) * y / np.square(sd))) / precision
    row = fit.summary().loc[name]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
    assert row["sd"] == pytest.approx(precision**-0.5, rel=0.2)


def survey(path):
    pm.Normal("survey", path.at("X", 3), 0.1, observed=[2.4])


WITH_SURVEY = [*TIMES, 3], [*Y, 2.4], np.array([0.5] * 4 + [0.1])


def test_a_term_enters_the_posterior_and_the_groups_and_is_asked_for_after_loading(line, tmp_path):
    fit = line.with_terms(survey=survey).fit(**SHORT)
    assert_posterior(fit, *WITH_SURVEY)
    rate = fit.idata.posterior["rate"].to_numpy()
    last = fit.idata.log_likelihood["observations"][..., -1]
    np.testing.assert_allclose(last, scipy.stats.norm(3 * rate, 0.1).logpdf(2.4), atol=1e-5)
    noise = fit.idata.posterior_predictive["survey"][..., 0] - 3 * rate
    assert noise.std() == pytest.approx(0.1, rel=0.15)
    again = eb.load(fit.save(tmp_path))
    doubled = again.evaluate("X[-1]", eb.Scenario(scale={"rate": 2}))
    np.testing.assert_allclose(doubled, 8 * rate, rtol=1e-6)
    with pytest.raises(eb.EpibayesError, match=r"with_terms\(survey=function\)"):
        again.study.fit(**SHORT)
    assert "survey" in again.study.with_terms(survey=survey).model.named_vars


def test_what_is_added_to_the_model_is_honoured(line):
    with line.model:
        pm.Normal("survey", line.path.at("X", 3), 0.1, observed=2.4)
        pm.Potential("pull", -0.5 * ((line.model["rate"] - 0.5) / 0.05) ** 2)
        pm.Deterministic("twice", 2 * pm.HalfNormal("idle", 1))
    fit = line.fit(**SHORT)
    x, y, sd = WITH_SURVEY
    assert_posterior(fit, [*x, 1], [*y, 0.5], np.append(sd, 0.05))
    np.testing.assert_allclose(fit.idata.posterior["twice"], 2 * fit.idata.posterior["idle"])


def test_what_is_set_in_the_model_is_honoured(line):
    pm.set_data({"y_data": 3 * Y, "scale": 2.0}, line.model)
    fit = line.fit(**SHORT)
    assert_posterior(fit, 2 * TIMES, 3 * Y, 0.5)
    assert list(fit.study.data["y"]) == list(3 * Y)


def test_a_parameter_may_be_a_function_of_others(line, tmp_path):
    def rate(centre):
        return centre + 0.2 * pm.Normal("z")

    study = line.replace(parameters={"rate": rate, "centre": 1, "scale": 1})
    fit = study.fit(**SHORT)
    assert_posterior(fit, TIMES, Y, 0.5)
    z = fit.idata.posterior["z"]
    np.testing.assert_allclose(fit.idata.log_prior["z"], scipy.stats.norm.logpdf(z), atol=1e-6)
    again = eb.load(fit.save(tmp_path))
    np.testing.assert_allclose(again.evaluate("X[-1]"), 4 * (1 + 0.2 * z), rtol=1e-6)
    assert eb.write_report(again, tmp_path).exists()
    with pytest.raises(eb.EpibayesError, match=r"with_parameters\(rate=function\)"):
        again.study.fit(**SHORT)


def idata_of(**variables):
    posterior = xr.Dataset({k: (("chain", "draw"), v) for k, v in variables.items()})
    return compat.to_idata({"posterior": posterior}, {})


def test_draws_of_a_model_with_an_intervention_keep_it(line, tmp_path):
    changed = pm.do(line.model, {"scale": np.array(2.0)})
    options = {k: v for k, v in SHORT.items() if k != "seed"}
    idata = pm.sample(model=changed, random_seed=1, step=pm.Slice(model=changed), **options)
    fit = eb.from_idata(line, idata)
    assert_posterior(fit, 2 * TIMES, Y, 0.5)
    again = eb.load(fit.save(tmp_path))
    np.testing.assert_allclose(again.evaluate("X[-1]"), 8 * idata.posterior["rate"], rtol=1e-6)


def test_draws_around_a_system_answer_questions(line, tmp_path):
    rate, first = np.random.default_rng(0).lognormal(0, 0.1, (2, 4, 200))
    idata = idata_of(rate=rate, first=first, other=-rate)
    fields = {"initial": {"X": "first"}, "parameters": {"scale": 3}, "end": 10}
    fit = eb.from_idata(line.system, idata, **fields)
    np.testing.assert_allclose(fit.evaluate("X[-1]"), first + 30 * rate, rtol=1e-6)
    assert {"rate", "first", "other"} <= set(fit.summary().index)
    assert eb.write_report(eb.load(fit.save(tmp_path)), tmp_path).exists()


def test_chains_that_disagree_are_not_converged_and_a_missing_variable_is_named(line):
    apart = np.random.default_rng(0).normal([[1], [2]], 0.1, (2, 500))
    assert not eb.from_idata(line, idata_of(rate=apart)).diagnose()
    with pytest.raises(eb.EpibayesError, match="no 'rate'"):
        eb.from_idata(line, idata_of(speed=apart))
