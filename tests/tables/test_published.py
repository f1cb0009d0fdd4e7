"""Published files, against totals worked out with pandas alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epibayes.errors import EpibayesError
from epibayes.tables import read_table

OWN_DATA = Path(__file__).parents[2] / "data"


def test_jhu_provinces_add_up_to_the_country(others_file):
    path = others_file("outside/jhu_confirmed_global_wide.csv")
    totals = pd.read_csv(path).query("`Country/Region` == 'China'").iloc[:, 4:].sum()
    table = read_table(
        path, where={"Country/Region": "China"}, sum_over="Province/State", cumulative=True
    )
    assert table.index.equals(pd.to_datetime(totals.index, format="%m/%d/%y"))
    np.testing.assert_array_equal(table["value"], totals.diff())


def test_jhu_falling_total_is_refused_then_revised(others_file):
    path = others_file("outside/jhu_confirmed_global_wide.csv")
    options = {"by": "Country/Region", "sum_over": "Province/State", "cumulative": True}
    with pytest.raises(
        EpibayesError, match=r"Row \d+, column '3/24/20'.*'Guyana' falls.*--falling"
    ):
        read_table(path, **options)
    table = read_table(path, falling="revise", first_total="count", **options)
    last = pd.read_csv(path).groupby("Country/Region")["4/6/20"].sum()
    assert table.sum().to_dict() == last.to_dict()
    assert (table >= 0).all(axis=None)


def test_ecdc_weeks_end_on_sunday_and_absent_ones_are_missing(others_file):
    path = others_file("outside/ecdc_erviss_weekly.csv")
    rows = pd.read_csv(path).query("pathogen == 'RSV' and age == 'total'")
    expected = rows["value"].set_axis(pd.to_datetime(rows["yearweek"] + "-7", format="%G-W%V-%u"))
    table = read_table(path, where={"pathogen": "rsv", "age": "total"})
    assert table["value"].dropna().to_dict() == expected.to_dict()
    assert table["value"].isna().sum() == 4
    with pytest.raises(EpibayesError, match=r"'total'.*twice.*--exclude age=total"):
        read_table(path, where={"pathogen": "RSV"}, sum_over="age")


def test_french_stocks_beside_running_totals(others_file):
    path = others_file("outside/spf_hospital_semicolon.csv")
    rows = pd.read_csv(path, sep=";", dtype={"dep": str}).query("sexe == 0")
    daily = rows.groupby("jour")[["hosp", "dc"]].sum()
    table = read_table(path, where={"sexe": 0}, sum_over="dep", cumulative=["rad", "dc"])
    np.testing.assert_array_equal(table["hosp"], daily["hosp"])
    np.testing.assert_array_equal(table["dc"], daily["dc"].diff())
    for code in ("01", "2A"):
        one = read_table(path, where={"sexe": 0, "dep": code})
        assert one["hosp"].sum() == rows.loc[rows["dep"] == code, "hosp"].sum()
    with pytest.raises(EpibayesError, match="--sum-over dep"):
        read_table(path, where={"sexe": 0})


def test_h7n9_cases_without_onset_are_reported(others_file):
    path = others_file("outside/h7n9_linelist.csv")
    onsets = pd.to_datetime(pd.read_csv(path)["date_of_onset"]).value_counts()
    table = read_table(path, time="date_of_onset", line_list=True)
    assert table["cases"].sum() == 126
    assert table["cases"][table["cases"] > 0].to_dict() == onsets.to_dict()
    assert any("10 rows of 136" in note for note in table.attrs["notes"])
    with pytest.raises(EpibayesError, match="--line-list"):
        read_table(path, time="date_of_onset")


@pytest.mark.parametrize(
    ("sheet", "total"),
    [("non-quarantined confirmed cases", 7446), ("quarantined asymptomatic cases", 573_693)],
)
def test_workbook_sheet(others_file, sheet, total):
    path = others_file("authors/wang2023_workbook.xlsx")
    table = read_table(path, sheet=sheet, blank="zero", through="2022-05-31")
    cells = pd.read_excel(path, sheet_name=sheet).iloc[:92].drop(columns=["Date", "Total"])
    assert table.drop(columns="Total").to_numpy().sum() == cells.sum().sum() == total


@pytest.mark.parametrize(
    "name",
    [
        "authors/hu2023_two_patch.csv",
        "outside/boarding_school_1978.csv",
        "outside/consett_measles_1948.csv",
        "outside/flu2009_incidence.csv",
        "outside/flu2009_serial_interval.csv",
        "shanghai_2022_city.csv",
        "shanghai_2022_districts.csv",
    ],
)
def test_plain_files_need_no_options(others_file, name):
    path = others_file(name) if "/" in name else OWN_DATA / name
    expected = pd.read_csv(path, index_col=0)
    table = read_table(path)
    times = pd.to_datetime(expected.index) if table.index.name == "date" else expected.index
    assert list(table.index) == list(times)
    assert list(table.columns) == list(expected.columns)
    np.testing.assert_array_equal(table, expected)
