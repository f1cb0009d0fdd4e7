import json

import pytest
from click.testing import CliRunner

from epibayes.cli import main

MIXED = ("--outcome", "when=argmax(I)", "--outcome", "max(I) >= 440", "--outcome", "no=first(I<0)")


@pytest.fixture(scope="module")
def run(sir_fit, tmp_path_factory):
    folder = str(sir_fit.save(tmp_path_factory.mktemp("fit")))
    return lambda command, *rest: CliRunner().invoke(
        main, [command, folder, *rest], catch_exceptions=False
    )


def test_flags_make_the_same_scenario_as_python(run, sir_fit):
    rows = json.loads(
        run("scenario", "--scale", "beta=0.5", "--from", "2022-03-10", "--json").stdout
    )
    assert [row["median"] for row in rows] == sir_fit.counterfactual("distancing")[
        "median"
    ].tolist()


def test_dates_and_probabilities_print_as_such(run, sir_fit):
    peak = sir_fit.evaluate("I").idxmax("date").to_series().quantile(0.5, interpolation="lower")
    chance = float((sir_fit.evaluate("max(I)") >= 440).mean())
    lines = run("scenario", "distancing", *MIXED).stdout.splitlines()
    assert next(x for x in lines if x.startswith("when")).split()[1] == f"{peak:%Y-%m-%d}"
    assert f"{chance:.0%}" in next(x for x in lines if x.startswith("max(I) >= 440"))
    assert next(x for x in lines if x.startswith("no ")).split()[1:3] == ["never", "never"]
    when, event, never = json.loads(run("scenario", "distancing", *MIXED, "--json").stdout)[::4]
    assert (when["kind"], when["date_median"]) == ("date", f"{peak:%Y-%m-%d}")
    assert (event["kind"], event["mean"]) == ("probability", chance)
    assert (never["date_median"], never["never"]) == (None, 1)


def test_a_switch_and_a_condition(run):
    flags = ["--set", "beta=0", "--on", "I > 50", "--off", "I < 1", "--outcome", "peak=max(I)"]
    assert 50 < json.loads(run("scenario", *flags, "--json").stdout)[1]["median"] < 75
    assert run("scenario", "distancing", "--given", "gamma").stdout.count("Given gamma") == 5


def test_surface(run, sir_fit):
    flags = ["--vary", "beta=0.1:0.3:0.1", "--vary", "from=2022-03-05:2022-03-12:7"]
    flags += ["--draws", "50", "--workers", "1", "--outcome", "peak=max(I)", *MIXED]
    grid = {"beta": [0.1, 0.2, 0.3], "start": ["2022-03-05", "2022-03-12"]}
    expected = sir_fit.surface(grid, outcomes={"peak": "max(I)"}, draws=50)["peak"]
    rows = json.loads(run("surface", *flags, "--json").stdout)
    assert len(rows) == 24
    assert (rows[5]["beta"], rows[5]["start"]) == (0.3, "2022-03-12")
    assert [r["median"] for r in rows[:6]] == expected.sel(
        statistic="median"
    ).values.ravel().tolist()
    lines = run("surface", *flags).stdout.splitlines()
    assert lines[lines.index("peak") + 1].split()[-2:] == grid["start"]
    assert lines[lines.index("no") + 2].split() == ["0.1", "never", "never"]


def test_summary_compare_and_sensitivity(run, sir_fit):
    median = sir_fit.summary().loc["R0", "median"]
    assert json.loads(run("summary", "--json").stdout)[0]["median"] == median
    assert run("summary").stdout.startswith("Converged")
    assert json.loads(run("compare", "--json").stdout)[0]["median"] == pytest.approx(median)
    assert "2.4 (2 to 2.8)" in run("compare").stdout
    (row,) = json.loads(run("sensitivity", "--parameter", "beta", "--json").stdout)
    assert row["median"] == pytest.approx(1)
    assert row["threshold_median"] == pytest.approx(sir_fit.summary().loc["gamma", "median"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario", "distance"], "Did you mean 'distancing'"),
        (["scenario", "--set", "beta"], "NAME=VALUE"),
        (["scenario", "--from", "2022-03-09"], "dates a change"),
        (["scenario", "--set", "beta=0", "--from", "March"], "not a date"),
        (["scenario", "--capacity", "9"], "capacity"),
        (["surface"], "once or twice"),
        (["surface", "--vary", "beta=1:0:0.1"], "FIRST:LAST:STEP"),
        (["surface", "--vary", "beta=0:1:0"], "FIRST:LAST:STEP"),
        (["surface", "--vary", "beta=0,1", "--vary", "beta=2"], "once a setting"),
    ],
)
def test_bad_input_exits_with_one_message(run, arguments, message):
    result = run(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
