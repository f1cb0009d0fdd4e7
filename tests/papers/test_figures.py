"""Each paper's checklist is whole, stands on its page, and can be drawn."""

import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import main
from epibayes.cli.exhibits import _has_the_papers_data

DOCS = Path(__file__).resolve().parents[2] / "docs"
# The numbers of figures and of tables in each article.
COUNTS = {
    "two-patch": (6, 3),
    "tracing": (7, 2),
    "aerosol": (10, 5),
    "fangcang": (14, 6),
    "reopening": (7, 1),
}


def run(*arguments):
    return CliRunner().invoke(main, ["figures", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize("name", COUNTS)
def test_the_checklist_has_every_figure_and_table(name):
    exhibits = {exhibit.label: exhibit for exhibit in eb.papers.find(name).EXHIBITS}
    for kind, count in zip(("Fig.", "Table"), COUNTS[name], strict=True):
        assert {f"{kind} {number}" for number in range(1, count + 1)} <= set(exhibits)
    assert all(exhibit.note for exhibit in exhibits.values() if exhibit.status == "out of reach")


@pytest.mark.parametrize("name", eb.papers.STUDIES)
def test_the_papers_page_has_its_checklist(name):
    page = (DOCS / f"{name.removeprefix('tracing-')}.md").read_text("utf-8")
    assert run(name, "--list").stdout in page


def test_a_figure_of_the_data_needs_no_fit(tmp_path):
    result = run("two-patch", "--only", "Figure 1", "--format", "svg", "--out", tmp_path)
    assert result.stdout.split() == [
        str(tmp_path / "two-patch" / name) for name in ("fig1.svg", "captions.md")
    ]
    assert "Fitting" not in result.stderr


def test_what_has_no_figures_is_refused(sir_fit, tmp_path):
    assert "Did you mean 'aerosol'" in run("aerosols").stderr
    assert "has no 'fig11'" in run("aerosol", "--only", "fig11").stderr
    assert "no published study" in run(sir_fit.save(tmp_path)).stderr


def test_a_fit_to_other_data_gets_none_of_the_papers_figures():
    city = eb.papers.shanghai.city()["2022-02-26":]
    for factor, same in ((1, True), (2, False)):
        other = eb.papers.aerosol.study("paper", factor * city)
        assert _has_the_papers_data(types.SimpleNamespace(study=other)) == same


def test_the_critical_curve_stops_at_the_first_risky_level():
    risks = [[0, 0, 0.2], [0.04, 0, 0.3], [0, 0, 0.9]]
    axes = {"level": [0.5, 0.7, 0.9], "date": pd.date_range("2022-06-01", periods=3)}
    surface = xr.Dataset({"resurgence": xr.DataArray(risks, axes)})
    np.testing.assert_array_equal(eb.papers.tracing.critical_curve(surface), [0.5, 0.9, np.nan])
    np.testing.assert_array_equal(eb.papers.tracing.critical_curve(surface, 0.05)[:2], [0.9, 0.9])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:NOT CONVERGED", "error:.*was not made")
@pytest.mark.parametrize("name", ["two-patch", "aerosol", "fangcang", "tracing"])
def test_every_figure_is_drawn(name, tmp_path):
    paper = eb.papers.find(name)
    exhibits = [one for one in paper.EXHIBITS if (name, one.label) != ("tracing", "Fig. 7")]
    fit = paper.study("negbin").fit("map", draws=40, starts=1, seed=1, cores=1, progressbar=False)
    made = {path.name for path in eb.plot.save_exhibits(exhibits, fit, tmp_path, "svg")}
    assert {f"{exhibit.key}.svg" for exhibit in exhibits if exhibit.draw} <= made
    assert {"table2.tex", "table3.tex"} & made
