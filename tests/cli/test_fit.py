import json
import subprocess
import sys
import types

import pandas as pd
import pytest
from click.testing import CliRunner

from epibayes import papers
from epibayes.cli import COMMANDS, main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def small(sir_study, monkeypatch):
    """Every study's name leads to the small SIR study."""
    module = types.SimpleNamespace(study=lambda likelihood=None, data=None: sir_study)
    monkeypatch.setattr(papers, "find", lambda name: module)


def test_fit_prints_results_and_saves_them(small, sir_fit, tmp_path):
    result = run("fit", "fangcang", "--seed", 1, "--strict", "--out", tmp_path / "run")
    assert result.exit_code == 0
    assert result.stdout.startswith("Converged")
    assert "95% equal-tailed" in result.stdout
    assert "Beside the paper" in result.stdout
    assert "Sampling" in result.stderr
    assert "Sampling" not in result.stdout
    saved = pd.read_csv(tmp_path / "run" / "summary.csv", index_col="name")
    pd.testing.assert_frame_equal(saved, sir_fit.summary()[saved.columns])
    assert pd.read_csv(tmp_path / "run" / "comparison.csv")["published"].tolist() == [2.4]


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--strict"], 3)])
def test_an_unconverged_fit_is_saved_and_flagged(small, tmp_path, flags, status):
    result = run("fit", "fangcang", "--draws", 20, "--seed", 1, "--out", tmp_path, *flags)
    assert result.exit_code == status
    assert result.stdout.startswith("NOT CONVERGED")
    for command in ("summary", "compare", "scenario"):
        assert "NOT CONVERGED" in run(command, tmp_path).stdout


def test_an_unwritable_folder_is_refused_before_sampling(small, tmp_path):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file", tmp_path / "file" / "run"):
        result = run("fit", "fangcang", "--out", out)
        assert result.exit_code == 2
        assert result.stderr.startswith("Error: Cannot write to the folder")


def test_bad_input_is_one_message_and_leaves_nothing(tmp_path):
    result = run("fit", "fangcan", "--out", tmp_path / "a" / "b")
    assert result.exit_code == 2
    assert "Did you mean 'fangcang'?" in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_reproduce_prints_one_number_a_row():
    rows = json.loads(run("reproduce", "fangcang", "--json").stdout)
    assert {tuple(row) for row in rows} == {("name", "published", "computed", "verdict", "note")}
    assert rows[0]["computed"] == pytest.approx(1.8851, abs=1e-3)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    assert run(command, "--help").stdout.startswith("Usage:")


@pytest.mark.parametrize("argument", ["--help", "list"])
def test_help_and_list_import_nothing_heavy(argument):
    command = [sys.executable, "-X", "importtime", "-m", "epibayes", argument]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "pymc", "sympy"}
