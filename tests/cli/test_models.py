import io
import json
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import main
from epibayes.papers import shanghai
from epibayes.workflow.model_files.starters import STARTERS

SCHOOL = (Path(__file__).parents[2] / "examples" / "boarding-school.toml").read_text("utf-8")
FIXED = "--set beta=1.7 --set gamma=1/2 --set inv_phi=0.1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flu.toml").write_text(SCHOOL)


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line))
    assert result.exit_code == status, result.output or repr(result.exception)
    return result.stderr if status else result.stdout


@pytest.mark.parametrize("name", STARTERS)
def test_every_starter_is_a_valid_model_with_values_for_its_priors(name):
    Path("m.toml").write_text(run(f"new {name} --out -"))
    study = eb.read_model("m.toml", start=STARTERS[name].start)
    assert study.definitions.priors.keys() == STARTERS[name].values_for(study).keys()


def test_new_writes_a_model_with_data_and_replaces_nothing():
    run("new SIR models/mine.toml")
    assert "100 values, 2024-01-01" in run("show models/mine.toml")
    assert "flu.toml exists" in run("new flu.toml", 2)
    assert Path("flu.toml").read_text() == SCHOOL
    assert "Did you mean 'seirs'" in run("new seirss", 2)


def test_what_a_starter_suggests_in_comments_works():
    run("new")
    text = Path("sir.toml").read_text().replace('\nbeta = "R0 * gamma"', "")
    for key in ("beta", "column", "start"):
        text = text.replace(f"\n# {key} =", f"\n{key} =")
    Path("sir.toml").write_text(text)
    assert list(eb.read_model("sir.toml").stage_times) == ["2024-01-01", "2024-03-01"]


@pytest.mark.slow
def test_a_starter_fits_as_it_is_and_finds_the_values_behind_its_data():
    run("new sir")
    run("fit sir.toml --seed 1 --strict --quiet --out run")
    summary = pd.read_csv("run/summary.csv", index_col="name")
    for name, value in STARTERS["sir"].values.items():
        assert abs(summary.loc[name, "mean"] - value) < 4 * summary.loc[name, "sd"]
    assert "fewer-contacts" in run("scenario run")


def test_simulated_data_can_be_read_back_for_a_log_likelihood():
    run(f"simulate flu.toml {FIXED} --until 1978-02-04 --seed 1 --out ill.csv")
    assert Path("ill.csv").read_text() == run(
        f"simulate flu.toml {FIXED} --until 1978-02-04 --seed 1"
    )
    expected = eb.read_model("flu.toml", "ill.csv").at(beta=1.7, gamma=0.5, inv_phi=0.1)
    printed = run(f"loglik flu.toml --data ill.csv {FIXED}").splitlines()[-1]
    assert float(printed) == pytest.approx(expected.log_likelihood(), abs=1e-6)
    pd.read_csv("ill.csv").set_axis(["Tag", "Krank"], axis=1).to_csv("de.csv", sep=";", index=False)
    other = f"loglik flu.toml --data de.csv --time Tag --columns in_bed=Krank {FIXED}"
    assert run(other).strip() == printed
    assert "priors on gamma, inv_phi" in run("loglik flu.toml --data ill.csv --set beta=1", 2)


def test_simulate_draws_what_has_no_value_from_its_prior():
    printed = run("simulate flu.toml --states --draws 3 --until 1978-01-25 --seed 1")
    table = pd.read_csv(io.StringIO(printed), index_col=["draw", "date"])
    assert table[["S", "I", "R"]].sum(axis=1).tolist() == pytest.approx([763] * 12)
    assert table["I"].nunique() == 12


def test_reproduce_takes_a_model_file():
    assert "no published figures" in run("reproduce flu.toml", 2)
    Path("flu.toml").write_text(f"{SCHOOL}[published]\nbeta = 1.73\ngamma = 0.54\nR0 = 3.2\n")
    (row,) = json.loads(run("reproduce flu.toml --json"))
    assert (row["computed"], row["verdict"]) == (pytest.approx(1.73 / 0.54), "reproduced")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show absent.toml", "Cannot read the model file"),
        ("show flu", "Or give a model file"),
        ("show flu.toml --option a=1", "Edit the model file"),
        ("show flu.toml --sheet 1", "Give the data too"),
        ("show flu.toml --set bta=1", "Did you mean 'beta'"),
        ("show flu.toml --start soon", "not a date"),
        ("fit flu.toml", "--data FILE"),
        ("show fangcang --start 2023-01-01", "--data"),
    ],
)
def test_bad_input_gets_one_message(line, message):
    assert message in run(line, 2)


def test_a_papers_study_runs_on_another_citys_dates_columns_and_population():
    own = shanghai.city()[["asymptomatic", "confirmed"]]
    own.to_csv("own.csv")
    other = own.set_axis(own.index + pd.Timedelta(days=400)).set_axis(["Silent", "Sick"], axis=1)
    other.to_csv("other.csv", date_format="%d/%m/%Y")
    there = "fangcang --data other.csv --columns asymptomatic=Silent,confirmed=Sick"
    assert "--without" in run(f"show {there}", 2)
    there += " --without in_hospital"
    assert "--start DATE" in run(f"show {there}", 2)
    there += " --start 2023-03-31 --likelihood poisson"
    here = run("loglik fangcang --data own.csv --without in_hospital --likelihood poisson")
    assert run(f"loglik {there}") == here
    assert float(run(f"loglik {there} --set S0=1e5")) < float(here)
    assert "from 2023-05-15" in run(f"show {there} --move 2022-04-09=2023-05-15")


def test_simulated_data_have_the_time_column_that_the_file_names():
    Path("flu.toml").write_text(SCHOOL.replace('column = "date"', 'column = "Tag"'))
    run(f"simulate flu.toml {FIXED} --until 1978-02-04 --seed 1 --out fake.csv")
    assert Path("fake.csv").read_text().startswith("Tag,in_bed")
    assert float(run(f"loglik flu.toml {FIXED} --data fake.csv").split()[-1]) < 0
