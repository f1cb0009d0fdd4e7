import json
import types

import pandas as pd
import pytest
from click.testing import CliRunner

from epibayes import papers
from epibayes.cli import main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def saved(sir_fit, tmp_path_factory):
    return sir_fit.save(tmp_path_factory.mktemp("fits") / "run")


@pytest.fixture
def paper(sir_study, monkeypatch):
    """A name that leads to the small SIR study."""
    module = types.SimpleNamespace(study=lambda likelihood=None, data=None: sir_study)
    monkeypatch.setattr(papers, "find", lambda name: module)
    return "fangcang"


def test_check_reads_a_fit(saved):
    result = run("check", saved, "--strict", "--table")
    assert result.exit_code == 0
    assert result.stdout.startswith("Checks: no warnings.")
    assert "prior_share" in result.stdout


def test_check_names_a_ridge_before_sampling(paper):
    result = run("check", paper, "--set", "N=LogNormal(mu=20, sigma=0.1)", "--strict", "--json")
    assert result.exit_code == 3
    assert "N" in json.loads(result.stdout)["prior_driven"]


def test_profile_and_prcc_print_and_plot(saved, tmp_path):
    result = run("profile", saved, "R0", "--plot", tmp_path / "profile.svg")
    assert "The data identify R0" in result.stdout
    assert "95% bound" in (tmp_path / "profile.svg").read_text()
    rows = json.loads(run("prcc", saved, "--json", "--plot", tmp_path / "prcc.svg").stdout)
    assert {row["parameter"]: row["prcc"] > 0 for row in rows} == {"beta": True, "gamma": False}
    assert "2022-03-03  beta" in run("prcc", saved, "I", "--plot", tmp_path / "time.svg").stdout


def test_models_sets_fits_side_by_side(saved, sir_fit, tmp_path):
    again = sir_fit.save(tmp_path / "again")
    rows = json.loads(run("models", saved, again, "--json").stdout)
    assert [(row["fit"], row["elpd_diff"]) for row in rows] == [("run", 0), ("again", 0)]
    assert rows[0]["R0 median"] == sir_fit.summary().loc["R0", "median"]
    assert "not clearly better" in run("models", saved, again).stdout


def test_sbc_saves_its_ranks_and_a_plot(paper, tmp_path):
    out = tmp_path / "sbc"
    settings = ["--fits", 10, "--sampler", "map", "--workers", 1]
    result = run("sbc", paper, *settings, "--out", out, "--plot", out / "ranks.svg")
    assert "10 fits, 4 quantities" in result.stdout
    assert pd.read_csv(out / "ranks.csv", index_col="fit").shape == (10, 4)
    assert "ECDF less uniform" in (out / "ranks.svg").read_text()


def test_bad_input_gets_one_message(saved, tmp_path):
    for arguments, message in [
        (["check", tmp_path], "no saved fit"),
        (["check", tmp_path / "absent"], "no saved fit"),
        (["check", saved, "--likelihood", "poisson"], "--likelihood changes a study"),
        (["profile", saved, "R0", "--plot", "plot.doc"], "End its name in .png"),
        (["prcc", saved, "--plot", tmp_path / "absent" / "plot.png"], "there is no folder"),
        (["models", saved, saved], "only one fit"),
    ]:
        result = run(*arguments)
        assert (result.exit_code, result.stdout) == (2, "")
        assert message in result.stderr
