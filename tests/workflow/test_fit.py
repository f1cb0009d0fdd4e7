"""Whole fits, held against the posterior on a grid that SciPy solves."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import scipy.stats
import xarray as xr

import epibayes as eb
from epibayes.compat import groups_of
from epibayes.workflow import storage


def log_likelihood(beta, gamma, cases):
    """Pointwise, for vectors of rates: (draw, observed day)."""

    def slope(t, y):
        s, i = y.reshape(2, -1)
        return np.concatenate([-beta * s * i / 2000, beta * s * i / 2000 - gamma * i])

    start = np.repeat([1995.0, 5.0], len(beta))
    days = np.arange(len(cases) + 1)
    path = scipy.integrate.solve_ivp(slope, (0, days[-1]), start, t_eval=days, rtol=1e-9, atol=1e-9)
    mean = -0.3 * np.diff(path.y[: len(beta)])
    seen = cases.notna().to_numpy()
    return scipy.stats.poisson.logpmf(cases[seen].to_numpy(), mean[:, seen])


def log_posterior(beta, gamma, cases):
    priors = scipy.stats.lognorm.logpdf([beta, gamma], 0.3, scale=[[0.5], [0.25]])
    return log_likelihood(beta, gamma, cases).sum(axis=1) + priors.sum(axis=0)


@pytest.fixture(scope="module")
def exact(sir_study):
    axes = np.linspace(0.35, 0.95, 121), np.linspace(0.05, 0.55, 101)
    beta, gamma = (axis.ravel() for axis in np.meshgrid(*axes))
    log_density = log_posterior(beta, gamma, sir_study.data["cases"])
    weights = scipy.special.softmax(log_density)
    values = {"beta": beta, "gamma": gamma, "R0": beta / gamma}
    means = {name: weights @ value for name, value in values.items()}
    return {
        "mean": means,
        "sd": {k: (weights @ (v - means[k]) ** 2) ** 0.5 for k, v in values.items()},
        "log_evidence": scipy.special.logsumexp(log_density) + 2 * np.log(0.005),
    }


def assert_matches(fit, exact):
    for name, row in fit.summary().iterrows():
        assert abs(row["mean"] - exact["mean"][name]) < 4 * row["mcse"]
        assert abs(row["sd"] / exact["sd"][name] - 1) < 4 / np.sqrt(row["ess_tail"])


def test_nuts_matches_the_exact_posterior(sir_fit, exact):
    assert sir_fit.diagnose().converged
    assert_matches(sir_fit, exact)


def test_smc_agrees_with_nuts_and_finds_the_evidence(sir_study, sir_fit, exact, tmp_path):
    fit = sir_study.fit("smc", seed=1, cores=2, progressbar=False)
    assert_matches(fit, exact)
    ours, theirs = fit.summary(), sir_fit.summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    # Four runs estimate their own error poorly, hence Student's t.
    error = fit.record["log_evidence_se"] * scipy.stats.t.ppf(0.9995, 3)
    assert abs(fit.record["log_evidence"] - exact["log_evidence"]) < min(error, 0.5)
    again = eb.load(fit.save(tmp_path))
    xr.testing.assert_equal(*(groups_of(f.idata)["sample_stats"] for f in (fit, again)))


def test_map_finds_the_maximum_and_its_curvature(sir_study, exact):
    summary = sir_study.fit("map", seed=1, progressbar=False).summary()
    top = scipy.optimize.fmin(
        lambda x: -log_posterior(x[:1], x[1:], sir_study.data["cases"])[0], [0.6, 0.25], xtol=1e-6
    )
    for name, value in zip(("beta", "gamma"), top, strict=True):
        assert summary.loc[name, "map"] == pytest.approx(value, abs=1e-4)
        assert summary.loc[name, "sd"] == pytest.approx(exact["sd"][name], rel=0.1)
    assert summary["r_hat"].isna().all()


def test_a_seed_gives_the_same_draws_on_any_cores(sir_study, sir_fit):
    again = groups_of(sir_study.fit(random_seed=1, cores=1, progressbar=False).idata)
    for name, group in groups_of(sir_fit.idata).items():
        xr.testing.assert_equal(again[name], group)
    other = sir_study.fit(seed=2, progressbar=False)
    assert (other.idata.posterior["beta"] != sir_fit.idata.posterior["beta"]).all()


def test_groups_are_labelled_and_skip_the_missing_day(sir_study, sir_fit):
    groups = groups_of(sir_fit.idata)
    cases = sir_study.data["cases"]
    for name in ("observed_data", "posterior_predictive", "prior_predictive", "log_likelihood"):
        assert list(groups[name]["cases"].get_index("date")) == list(cases.dropna().index)
    some = groups["posterior"].isel(chain=1, draw=slice(5))
    expected = log_likelihood(some["beta"].values, some["gamma"].values, cases)
    found = groups["log_likelihood"]["cases"].isel(chain=1, draw=slice(5))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    prior = np.log(groups["prior"]["beta"].values.ravel())
    assert scipy.stats.kstest(prior, scipy.stats.norm(np.log(0.5), 0.3).cdf).pvalue > 1e-3


def test_arviz_takes_the_results_as_they_are(sir_fit, tmp_path):
    import arviz as az
    import matplotlib.pyplot as plt

    idata = az.from_netcdf(sir_fit.save(tmp_path) / "fit.nc")
    loo = az.loo(idata)
    effective = loo.p if hasattr(loo, "p") else loo.p_loo
    assert 1 < effective < 4  # two parameters
    assert json.loads(idata.attrs["epibayes_record"])["seed"] == 1
    assert "LogNormal(mu=log(0.5), sigma=0.3)" in idata.attrs["epibayes_study"]
    az.plot_trace(sir_fit.idata)
    assert len(plt.gcf().axes) >= 3
    plt.close("all")


def test_an_unconverged_fit_says_so_with_every_result(sir_study):
    with pytest.warns(eb.EpibayesWarning, match="NOT CONVERGED"):
        fit = sir_study.fit(draws=20, tune=50, seed=1, progressbar=False)
    assert "NOT CONVERGED" in repr(fit)
    for result in (fit.summary, fit.compare, fit.counterfactual, fit.sensitivity):
        with pytest.warns(eb.EpibayesWarning, match="effective sample size"):
            result()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampler": "nutz"}, "Did you mean 'nuts'"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": 1, "random_seed": 2}, "only one"),
        ({"strts": 3}, "Did you mean 'starts'"),
    ],
)
def test_bad_settings_are_refused(sir_study, arguments, message):
    with pytest.raises(eb.EpibayesError, match=message):
        sir_study.fit(progressbar=False, **arguments)


def test_a_saved_fit_opens_whole(sir_fit, tmp_path):
    again = eb.load(sir_fit.save(tmp_path / "a" / "b"))
    for name, group in groups_of(sir_fit.idata).items():
        xr.testing.assert_equal(groups_of(again.idata)[name], group)
    assert repr(again.study) == repr(sir_fit.study)
    assert again.record == json.loads(json.dumps(sir_fit.record))
    pd.testing.assert_frame_equal(again.counterfactual(), sir_fit.counterfactual())
    header = (tmp_path / "a" / "b" / "summary.csv").read_text().splitlines()[0]
    assert header == "name,mean,sd,q2.5,median,q97.5,mcse,ess_bulk,ess_tail,r_hat"


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
@pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("saved/format-*")))
def test_fits_saved_by_earlier_releases_still_open(folder):
    """These files must never be made again: they stand for what users have stored."""
    fit = eb.load(folder)
    stored = pd.read_csv(folder / "summary.csv", index_col="name")
    np.testing.assert_allclose(fit.summary().loc[stored.index, "mean"], stored["mean"], rtol=1e-5)
    again = fit.evaluate("peak").to_numpy().ravel()
    np.testing.assert_allclose(again, fit.idata.posterior["peak"].to_numpy().ravel(), rtol=1e-8)
    assert list(fit.compare().index) == ["R0"]
    assert fit.evaluate("peak", "distancing").mean() < again.mean()


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_earlier_result(sir_fit, tmp_path, monkeypatch, failure):
    def fail(table):
        raise failure

    for name in ("fit.nc", "summary.csv", "notes.txt"):
        (tmp_path / name).write_text("earlier")
    monkeypatch.setattr(storage, "to_csv", fail)
    with pytest.raises((KeyboardInterrupt, eb.EpibayesError)):
        sir_fit.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 3


def test_saving_over_a_fit_drops_what_described_it(sir_fit, tmp_path):
    for name in ("fit.nc", "report.html", "notes.txt"):
        (tmp_path / name).write_text("earlier")
    sir_fit.save(tmp_path)
    assert set(os.listdir(tmp_path)) == {"fit.nc", "summary.csv", "comparison.csv", "notes.txt"}


def test_what_is_not_a_fit_is_refused_with_the_reason(sir_fit, tmp_path, monkeypatch):
    with pytest.raises(eb.EpibayesError, match="no saved fit"):
        eb.load(tmp_path)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(eb.EpibayesError, match="not written by epibayes"):
        eb.load(tmp_path / "other.nc")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", storage.FORMAT + 1)
        sir_fit.save(tmp_path)
    with pytest.raises(eb.EpibayesError, match="Upgrade epibayes"):
        eb.load(tmp_path)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:5000])
    with pytest.raises(eb.EpibayesError, match="cannot be read"):
        eb.load(tmp_path / "cut.nc")


def test_a_loaded_fit_runs_scenarios_without_pymc(sir_fit, tmp_path):
    code = (
        "import sys, epibayes as eb; eb.load(sys.argv[1]).counterfactual();"
        "assert 'pymc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, sir_fit.save(tmp_path)], check=True)
