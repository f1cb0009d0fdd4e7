"""Small files that were once misread or refused, each with its right answer."""

import csv
import io
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from epibayes.cli import main

CASES = Path(__file__).parent / "cases"
ANSWERS = list(csv.DictReader((CASES / "answers.csv").read_text("utf-8").splitlines()))


def run(file, flags):
    return CliRunner().invoke(main, ["data", str(CASES / file), *shlex.split(flags)])


@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: answer["file"])
def test_the_right_answer(answer):
    result = run(answer["file"], answer["flags"])
    if answer["file"] == "two-dates.csv":
        assert result.exit_code == 2
        assert "--as-of report_date" in result.stderr
        result = run(answer["file"], "--time reference_date --as-of report_date")
    assert result.exit_code == 0, result.stderr
    table = pd.read_csv(io.StringIO(result.stdout), index_col="date")
    assert table.index[-1] == answer["last"]
    assert table.squeeze("columns").tolist() == list(map(int, answer["values"].split()))
    assert "--every day" not in result.stderr
