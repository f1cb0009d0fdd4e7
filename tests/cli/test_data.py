import csv
import io
import json
from dataclasses import fields

import click
import pytest
from click.testing import CliRunner

from epibayes.cli.data import data, table_options
from epibayes.tables.options import Options


@click.command()
@table_options
def show(table):
    click.echo(json.dumps(table))


@pytest.fixture
def run(tmp_path):
    def run_data(content, *flags):
        (tmp_path / "table.csv").write_text(content, encoding="utf-8")
        result = CliRunner().invoke(data, [str(tmp_path / "table.csv"), *flags])
        assert result.exit_code == 0, result.exception
        return result

    return run_data


def test_the_table_goes_to_standard_output_and_notes_to_standard_error(run):
    result = run("Datum;Fälle;R\n16.03.2020;1.234;1,25\n14.03.2020;980;2,5\n13.03.2020;7;0,1\n")
    assert result.stdout.splitlines() == [
        "date,Fälle,R",
        "2020-03-13,7,0.1",
        "2020-03-14,980,2.5",
        "2020-03-15,,",
        "2020-03-16,1234,1.25",
    ]
    assert "Note: Marked as missing 1 day" in result.stderr


def test_names_stay_text_in_a_spreadsheet_and_come_back_unchanged(run):
    printed = run('day,=1+1,+a,-b,@c,"x;=2",65+\n1,1,2,3,4,5,6\n2,1,2,3,4,5,6\n').stdout
    assert next(csv.reader(io.StringIO(printed))) == [
        *("time", "'=1+1", "'+a", "'-b", "'@c", "x;=2", "65+")
    ]
    assert '"x;=2"' in printed
    assert run(printed).stdout == printed
    assert run(printed, "--columns", "n=@c").stdout == "time,n\n1,4\n2,4\n"


def test_names_taken_from_cells_stay_text_too(run):
    printed = run("day,place,n\n1,=A1,3\n1,b,4\n", "--by", "place").stdout
    assert printed == "time,'=A1,b\n1,3,4\n"


@pytest.mark.parametrize(
    ("flags", "table"),
    [
        ("", {}),
        ("--time year,week --line-list", {"time": ["year", "week"], "line_list": True}),
        ("--columns n=a+b,c", {"columns": {"n": "a+b", "c": "c"}}),
        ("--where a=1 --where a=2,3", {"where": {"a": ["1", "2,3"]}}),
        ("--cumulative --no-counts", {"cumulative": True, "counts": False}),
        ("--cumulative a,b --header 0", {"cumulative": ["a", "b"], "header": 0}),
    ],
)
def test_flags_become_keywords(flags, table):
    assert json.loads(CliRunner().invoke(show, flags.split()).stdout) == table


@pytest.mark.parametrize("flags", ["--where a", "--counts --no-counts", "--blank maybe"])
def test_a_mistyped_flag_is_a_usage_error(flags):
    result = CliRunner().invoke(show, flags.split())
    assert result.exit_code == 2
    assert flags.split()[0] in result.stderr


def test_every_option_has_a_flag():
    flags = {flag for parameter in show.params for flag in parameter.opts}
    assert {"--" + option.name.replace("_", "-") for option in fields(Options)} <= flags
