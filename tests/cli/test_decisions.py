import json

import pytest
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import main
from epibayes.papers.tracing_districts.model import PHASES


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def saved(sir_fit, tmp_path_factory):
    return sir_fit.save(tmp_path_factory.mktemp("decisions") / "run")


def test_control(saved, tmp_path):
    pytest.importorskip("casadi")
    question = "--parameter beta --scale --outcome I --from 2022-03-04 --periods 3 --period 10"
    common = ["control", saved, *question.split(), "--draws", 300]
    result = run(*common, "--cap", 100, "--json", "--plot", tmp_path / "policy.png")
    found = json.loads(result.stdout)
    assert [row["from"] for row in found["levels"]] == ["2022-03-04", "2022-03-14", "2022-03-24"]
    assert found["held"] >= 0.93 > found["plug_in"]["held"]
    assert (tmp_path / "policy.png").stat().st_size
    refused = run(*common, "--cap", 2)
    assert (refused.exit_code, refused.stdout) == (2, "")
    assert "infeasible" in refused.stderr


def test_beds(saved, sir_fit, tmp_path):
    options = ["--demand", "I", "--plot", tmp_path / "beds.png"]
    rows = json.loads(run("beds", saved, *options, "--probability", 0.9, "--json").stdout)
    assert rows[0]["beds"] == sir_fit.beds("I", probability=0.9)["beds"].item()
    (tmp_path / "knots.csv").write_text(
        "date,beds\n2022-03-01,100\n2022-03-09,100\n2022-04-09,150\n"
    )
    assert "100%" in run("beds", saved, *options, "--knots", tmp_path / "knots.csv").stdout
    assert "14,02" in run("beds", "fangcang", "--population", 1e7).stdout
    assert "2022-04-02" in run("beds", "fangcang", "--paper").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("control fangcang --cap 5", "Give --parameter"),
        ("control tracing --plot a.txt", ".png"),
        ("beds tracing", "who needs a bed"),
        ("beds fangcang --population -1", "above 0"),
        ("beds fangcang --knot 2022-03-01=5 --knot 2022-04-01=9 --population 5", "no part"),
        ("districts nowhere --level 1", "--surfaces"),
    ],
)
def test_bad_input(arguments, message):
    result = run(*arguments.split())
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("flags", "key", "count"),
    [
        ("", "under_5_median", 3),
        ("--releases", "resurgence", 5),
        ("--surfaces --level 0.5 --level 1 --date 2022-05-11 --date 2022-05-24", "resurgence", 4),
    ],
)
def test_districts(flags, key, count, monkeypatch, tmp_path):
    values = {"beta": 0.1, "Rq0": 1, "q1": 0.6, "q2": 0.8, "q3": 0.8, "seed": [0, 1, 0]}
    values |= {"growth": [0.2] * 3, **dict.fromkeys(PHASES, 0.6)}
    point = eb.papers.tracing_districts.study(districts="huangpu,jiading,qingpu").at(values)
    monkeypatch.setattr(eb, "load", lambda _: point)
    monkeypatch.setattr("epibayes.cli.printing.caution", lambda *_, **__: None)
    rows = json.loads(run("districts", "run", *flags.split(), "--json").stdout)
    assert len(rows) == count
    assert all(row[key] is not None for row in rows)
    assert "Caveat" in run("districts", "run", *flags.split(), "--plot", tmp_path / "a.png").stdout
    assert (tmp_path / "a.png").stat().st_size


def test_the_district_study_takes_split_columns_from_a_file(tmp_path):
    cases = eb.papers.shanghai.districts()["jinshan"].rename("jinshan_quarantine").to_frame()
    cases.assign(jinshan_community=1).to_csv(tmp_path / "split.csv")
    flags = ["--data", tmp_path / "split.csv", "--option", "districts=jinshan"]
    result = run("show", "tracing-districts", *flags)
    assert result.exit_code == 0, result.stderr
    assert "jinshan_community" in result.stdout
