"""The published examples, run beside their authors' data."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import epibayes as eb

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(others_file, tmp_path):
    def read(name, *files):
        for file in files:
            shutil.copy(others_file(f"outside/{file}"), tmp_path)
        return eb.read_model(shutil.copy(EXAMPLES / name, tmp_path))

    return read


@pytest.mark.slow
def test_the_advantage_of_n501y_is_the_published_one(example, tmp_path):
    study = example("geneva-variants.toml", "geneva_variants.csv")
    study.fit(seed=3, cores=1, draws=500, progressbar=False).save(tmp_path / "fit")
    (tmp_path / "geneva_variants.csv").unlink()
    fit = eb.load(tmp_path / "fit")
    found = fit.summary().loc["advantage", ["q2.5", "median", "q97.5"]]
    np.testing.assert_allclose(found, [0.059, 0.065, 0.071], atol=0.0012)
    assert fit.forecast(7)["median"].between(33, 41).all()  # of the 41 last sequenced


def test_geneva_is_a_logistic_regression(example):
    study = example("geneva-variants.toml", "geneva_variants.csv")
    data = study.data.dropna()
    share = special.expit(-6 + 0.065 * study.clock.times(data.index))
    wanted = stats.binom(data["total"], share).logpmf(data["N501Y"]).sum()
    assert study.at(advantage=0.065, log_odds=-6).log_likelihood() == pytest.approx(
        wanted, abs=0.01
    )


def test_switzerland_has_scipys_likelihood(example):
    study = example("switzerland.toml", "switzerland_2020.csv")
    values = {"beta": 1.2, "gamma": 0.4, "a": 0.2, "eta": 0.2, "nu": 3, "xi": 1, "E_0": 5, "I_0": 5}

    def change(t, x):
        new = 1.2 * (1 - 0.8 * special.expit(t - 45)) * x[0] * x[2] / 8.57e6
        return -new, new - 0.2 * x[1], 0.2 * x[1] - 0.4 * x[2], 0.4 * x[2]

    days, initial = np.arange(133), [8.57e6 - 10, 5, 5, 0]
    x = integrate.solve_ivp(change, (0, 132), initial, t_eval=days, rtol=1e-10, atol=1e-10).y
    cases = study.data["cases"].dropna()
    mean = 0.03 * np.diff(x[2] + x[3])[cases.index.astype(int) - 1]
    wanted = stats.nbinom(5, 5 / (5 + mean)).logpmf(cases).sum()
    wanted += stats.binom(775, x[2:, 95].sum() / 8.57e6).logpmf(83)
    found = study.at(**values, p_reported=0.03, phi_inv=0.2).log_likelihood()
    assert found == pytest.approx(wanted, rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
def test_about_three_percent_were_reported_in_switzerland(example):
    """At the highest mode. A normal there is too rough for intervals, and the fit says so."""
    study = example("switzerland.toml", "switzerland_2020.csv")
    fit = study.fit(sampler="laplace", seed=3, cores=1, progressbar=False)
    assert 0.025 < fit.summary().loc["p_reported", "median"] < 0.04


def test_flu_by_age_has_the_likelihood_of_the_model_written_out(example, tmp_path):
    study = example("uk-flu-by-age.toml", "uk_flu_2009.csv", "uk_contacts_7_ages.csv")
    contacts = pd.read_csv(tmp_path / "uk_contacts_7_ages.csv", index_col=0).to_numpy()
    size, school = study.parameters["N"], study.parameters["school"]
    rho, susceptible = np.linspace(0.02, 0.05, 7), np.array([1, 1, 1, 1, 0.7, 0.7, 0.7])

    def change(t, x):
        s, e, i, _ = x.reshape(4, 7)
        mixing = contacts - 0.6 * school * (45 < t < 92 or 147 < t < 154)
        new = 0.09 * susceptible * s * (mixing @ (i / size))
        return np.concatenate([-new, new - 0.8 * e, 0.8 * e - i, 0.8 * e])

    initial = np.outer([1 - 2e-5, 1e-5, 1e-5, 0], size).ravel()
    weeks = 7 * np.arange(39)
    x = integrate.solve_ivp(change, (0, 266), initial, t_eval=weeks, rtol=1e-9, max_step=0.5).y
    mean = rho * np.diff(x[21:]).T
    wanted = stats.nbinom(3, 3 / (3 + mean)).logpmf(study.data).sum()
    point = study.at({"seed": 1e-5}, q=0.09, adult=0.7, closed=0.4, rho=rho, eta=3)
    assert point.log_likelihood() == pytest.approx(wanted, rel=1e-5)
