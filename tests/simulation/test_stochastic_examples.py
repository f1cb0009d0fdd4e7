"""The published stochastic models in examples/, with their authors' data beside them."""

import re
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def copied(tmp_path, others_file):
    def copy(model, *tables):
        for table in tables:
            shutil.copy(others_file(f"outside/{table}"), tmp_path)
        return shutil.copy(EXAMPLES / model, tmp_path)

    return copy


def loglik(*arguments):
    """The number, and the Monte Carlo error on the line before it."""
    result = CliRunner().invoke(main, ["loglik", *arguments, "--seed", "1"])
    assert result.exit_code == 0, result.output
    *_, before, last = result.stdout.splitlines()
    return float(last), float(re.match(r"Monte Carlo standard error: (\S+)", before)[1])


def test_eyam_has_the_published_likelihood(copied):
    values = "--set", "removal_rate=3.2", "--set", "infection_rate=0.0196"
    found = loglik(copied("eyam.toml", "eyam_1666.csv"), *values)
    assert found == pytest.approx((-40.518, 0), abs=5e-4)


@pytest.mark.slow
def test_eyam_has_the_published_posterior(copied):
    fit = eb.read_model(copied("eyam.toml", "eyam_1666.csv")).fit(seed=1, progressbar=False)
    assert fit.diagnose().converged
    published = {"removal_rate": (3.21, 2.72, 3.81), "infection_rate": (0.0195, 0.0165, 0.0233)}
    for name, values in published.items():
        row = fit.summary().loc[name]
        # A 2.5% quantile has 2.7 times the error of a mean, and the published chain has its own.
        assert list(row[["median", "q2.5", "q97.5"]]) == pytest.approx(values, abs=12 * row["mcse"])


@pytest.mark.slow
def test_london_measles_is_near_the_published_likelihood(copied):
    model = copied("london-measles.toml", "london_measles.csv", "london_covariates.csv")
    value, error = loglik(model, "--replicates", "5")
    assert error < 1.5
    # The rounded estimates, the covariates and the calendar are not quite the authors' own.
    assert value == pytest.approx(-3804.9, abs=1.5 + 4 * error)


def test_consett_prints_an_error_that_is_its_spread(copied, others_file):
    data = str(others_file("outside/consett_measles_1948.csv"))
    value, error = loglik(copied("consett-measles.toml"), "--data", data, "--particles", "5000")
    assert 0.005 < error < 0.15
    assert value == pytest.approx(-104.272, abs=4 * (error**2 + 0.032**2) ** 0.5)


def test_a_model_file_corrects_single_values_of_its_own_data(tmp_path):
    def read(corrections, **options):
        text = (EXAMPLES / "eyam.toml").read_text("utf-8")
        (tmp_path / "m.toml").write_text(text.replace("[data]", f"[data]\n{corrections}"), "utf-8")
        return eb.read_model(tmp_path / "m.toml", **options).data

    for name in ("eyam_1666.csv", "other.csv"):
        (tmp_path / name).write_text("time,S,I\n1,250,9\n2,240,11\n3,230,12\n")
    changes = "corrections = { I = { 1 = 8, 2 = nan } }"
    assert read(changes)["I"].fillna(-1).tolist() == [8, -1, 12]
    assert read(changes, data=tmp_path / "other.csv")["I"].tolist() == [9, 11, 12]
    for wrong, message in [("J = { 1 = 8 }", "no column 'J'"), ('I = { "2.5" = 8 }', "no row")]:
        with pytest.raises(eb.EpibayesError, match=message):
            read(f"corrections = {{ {wrong} }}")
