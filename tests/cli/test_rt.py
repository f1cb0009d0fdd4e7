import json

import pytest
from click.testing import CliRunner

from epibayes.cli import main


@pytest.fixture
def run(tmp_path):
    rows = [f"2022-03-{day:02},{100 * 2**day},{25 * 2**day}" for day in range(1, 13)]
    (tmp_path / "cases.csv").write_text("\n".join(["date,cases,abroad", *rows]))
    return lambda *flags: CliRunner().invoke(
        main, ["rt", str(tmp_path / "cases.csv"), *map(str, flags)], catch_exceptions=False
    )


def test_doubling_each_generation_is_an_rt_of_two(run, tmp_path):
    (tmp_path / "si.csv").write_text("lag,p\n1,1\n")
    for si in ("0,1", tmp_path / "si.csv"):
        last = json.loads(run("--column", "cases", "--si", si, "--json").stdout)[-1]
        assert (last["start"], last["date"], last["informed"]) == ("2022-03-06", "2022-03-12", True)
        assert last["mean"] == pytest.approx(2, rel=1e-4)
    last = json.loads(run("--imported", "abroad", "--si", "0,1", "--json").stdout)[-1]
    assert last["mean"] == pytest.approx(1.5, rel=1e-4)


def test_since_keeps_the_earlier_rows_as_sources(run):
    flags = ["--column", "cases", "--si-mean", 4, "--si-sd", 2, "--window", 2, "--json"]
    whole = json.loads(run(*flags).stdout)
    assert json.loads(run(*flags, "--since", "2022-03-10").stdout) == whole[-3:]


def test_flags_are_explained(run):
    text = run("--column", "cases", "--si-mean", 6, "--si-sd", 2, "--window", 2).stdout
    assert "- too early: less than one mean serial interval" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--si", "0,1"], "Choose one"), ([], "--si-mean"), (["--si", "absent.csv"], "neither")],
)
def test_bad_input_exits_with_one_message(run, flags, message):
    result = run(*flags)
    assert result.exit_code == 2
    assert message in result.stderr
