"""Dates that are easily misread, and the spacing of rows."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest

from epibayes.errors import EpibayesError
from epibayes.tables import read_table

NAN = np.nan


def column(name, cells):
    return " / ".join([f"{name},n", *(f"{cell},1" for cell in cells.split("|"))])


def dated(days, start="2024-01-07", values=None):
    dates = pd.Timestamp(start) + pd.to_timedelta(days, "D")
    return {"date": dates.strftime("%Y-%m-%d"), "cases": values or [1] * len(days)}


def ends(table):
    return "|".join(table.index.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("name", "cells", "options", "expected"),
    [
        ("Kalenderwoche", "2023-01|2023-02", {}, "2023-01-08|2023-01-15"),
        ("Tydzień", "2023/01|2023/02", {}, "2023-01-08|2023-01-15"),
        ("KW", "01/2023|02/2023", {}, "2023-01-08|2023-01-15"),
        ("Woche", "2023.09|2023.10", {}, "2023-03-05|2023-03-12"),
        ("x", "KW 1/2023|KW 2/2023", {}, "2023-01-08|2023-01-15"),
        ("period", "2023-12|2023-13", {}, "2023-03-26|2023-04-02"),
        ("x", "2023-12|2024-01", {}, "2023-12-31|2024-01-31"),
        ("Monat", "2023-01|2023-02", {}, "2023-01-31|2023-02-28"),
        ("date", "30/12/57|31/12/57", {}, "1957-12-30|1957-12-31"),
        ("date", "31-Dec-68|1-Jan-69", {}, "1968-12-31|1969-01-01"),
        ("date", "31-Dec-99|1-Jan-00", {}, "1999-12-31|2000-01-01"),
        ("date", "30-Oct-18|31-Oct-18", {"year": 1918}, "1918-10-30|1918-10-31"),
        ("date", "301268|311268", {"time_format": "%d%m%y"}, "1968-12-30|1968-12-31"),
        ("date", "28/02/2563|29/02/2563", {}, "2020-02-28|2020-02-29"),
        ("date", "2564-04-13|2564-04-14", {}, "2021-04-13|2021-04-14"),
        ("date", "25640413|25640414", {}, "2021-04-13|2021-04-14"),
        ("date", "13/04/64|14/04/64", {"year": 2021}, "2021-04-13|2021-04-14"),
        ("time", "1584144000|1584230400", {}, "2020-03-14|2020-03-15"),
        ("x", "1584144000000000000|1584230400000000000", {}, "2020-03-14|2020-03-15"),
        ("date", "1.584144E+12|1.5842304E+12", {}, "2020-03-14|2020-03-15"),
        ("date", "/Date(1584144000000)/|/Date(1584230400000)/", {}, "2020-03-14|2020-03-15"),
        ("date", "1584140400|1584226800", {"time_zone": "Europe/Berlin"}, "2020-03-14|2020-03-15"),
        ("date", "20200314083000|20200315083000", {}, "2020-03-14|2020-03-15"),
        ("date", "14MAR20:08:30|15MAR20:08:30:00.000", {}, "2020-03-14|2020-03-15"),
        ("date", "-86400000000|-86313600000", {"time_format": "unix"}, "1967-04-07|1967-04-08"),
        ("date", "21988|21989", {"time_format": "sas"}, "2020-03-14|2020-03-15"),
        # Half swapped, then saved again: as ISO dates, as serial numbers, or by an American.
        ("date", "2021-12-03|13/03/2021", {}, "2021-03-12|2021-03-13"),
        ("date", "44533|13/03/2021", {}, "2021-03-12|2021-03-13"),
        ("date", "2021-12-03|03/13/2021", {}, "2021-03-12|2021-03-13"),
        ("date", "2021-03-12|13/03/2021", {}, "2021-03-12|2021-03-13"),
        (
            "date",
            "2021-11-12|2021-12-12|2021-12-13|2021-12-14",
            {},
            "2021-12-11|2021-12-12|2021-12-13|2021-12-14",
        ),
    ],
)
def test_dates_in_every_guise(read, name, cells, options, expected):
    assert ends(read(column(name, cells), **options)) == expected


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("periodo", "2023-01|2023-02", "month or a week.*--time-format"),
        ("SE", "2023-01|2023-02", "MMWR week"),
        ("date", "1584140400|1584226800", "23:00 UTC on 2020-03-13.*--time-zone"),
        ("date", "-86400000000|-86313600000", "Unix time or a plain number"),
        ("KW", "2023-01-01|2023-02-01|2023-03-01", "names weeks"),
        ("date", "1399/01/15|1399/01/16", "Persian"),
    ],
)
def test_dates_that_could_be_either_are_asked_about(read, name, cells, message):
    with pytest.raises(EpibayesError, match=message):
        read(column(name, cells))


@pytest.mark.parametrize(
    "header", ["Jahr,KW", "Año,Semana", "Ano,Sem", "rok,týden", "saison,semaine", "Yr,WeekOfReport"]
)
def test_a_year_and_a_week_in_other_words(read, header):
    assert ends(read(f"{header},n / 2023,3,6 / 2023,4,8")) == "2023-01-22|2023-01-29"


def test_a_half_swapped_year_of_shuffled_cases_is_asked_about():
    days = pd.date_range("2021-01-01", "2021-12-31").date
    days = np.random.default_rng(0).choice(days, 150)
    cells = [dt.date(d.year, d.day, d.month) if d.day < 13 else f"{d:%d/%m/%Y}" for d in days]
    with pytest.raises(EpibayesError, match=r"--swapped.*--no-swapped"):
        read_table({"onset": cells}, line_list=True)
    table = read_table({"onset": cells}, line_list=True, swapped=True)
    assert table.equals(read_table({"onset": days}, line_list=True))


@pytest.mark.parametrize("year", [2023, 2025, 2042, 2204, 1024])
@pytest.mark.parametrize("row", [0, 3, 7])
def test_a_mistyped_year_is_named(year, row):
    table = {key: list(cells) for key, cells in dated(range(8)).items()}
    right = table["date"][row]
    table["date"][row] = f"{year}{right[4:]}"
    with pytest.raises(EpibayesError, match=f"Row {row + 1}.*year of {year}.*{right} would fit"):
        read_table(table)
    assert read_table(table, since="2024-01-01", through="2024-12-31")["cases"].sum() == 7


def test_regions_that_each_run_through_a_year_have_no_mistyped_year():
    days = pd.date_range("2023-01-01", "2023-12-31")
    frame = pd.DataFrame({"date": [*days, *days], "place": ["a"] * 365 + ["b"] * 365, "n": 1})
    assert read_table(frame, sum_over="place")["n"].sum() == 730


@pytest.mark.parametrize(
    "late", [{0: 1}, {4: 1}, {7: -1}, {3: 3}, {2: 1, 5: -2}, {6: 1, 7: 1}], ids=str
)
@pytest.mark.parametrize("options", [{}, {"every": "week"}, {"absent": "zero"}], ids=str)
def test_a_late_weekly_report_stays_a_week(late, options):
    table = read_table(dated([7 * week + late.get(week, 0) for week in range(8)]), **options)
    assert table.index.equals(pd.date_range("2024-01-07", periods=8, freq="W"))
    assert table["cases"].tolist() == [1] * 8


def test_a_late_monthly_report_stays_a_month(read):
    table = read(column("date", "2024-01-31|2024-02-29|2024-04-02|2024-04-30"))
    assert ends(table) == "2024-01-31|2024-02-29|2024-03-31|2024-04-30"


@pytest.mark.parametrize(
    "days",
    [[0, 7, 14, 22, 28, 35], [0, 7, 14, 15, 21, 28, 35], [0, 6, 14, 23, 28, 37], [0, 3, 7, 10, 14]],
    ids=str,
)
@pytest.mark.parametrize("numbered", [False, True])
def test_no_advice_makes_counts_of_longer_periods_daily(days, numbered):
    table = {"day": days, "cases": [1] * len(days)} if numbered else dated(days)
    result = read_table(table)
    assert len(result) == len(days)
    assert not re.search("--every (day|1)|--absent", " ".join(result.attrs["notes"]))


@pytest.mark.parametrize("days", [[0, 9, 10, 30], [0, 5, 12, 14], [0, 7, 14, 21, 22, 23]], ids=str)
def test_days_without_cases_may_be_left_out(days):
    table = read_table(dated(days), absent="zero")
    assert table["cases"].tolist() == [day in days for day in range(days[-1] + 1)]


@pytest.mark.parametrize(
    ("options", "rule"),
    [({}, "W-SUN"), ({"time_format": "mmwr"}, "W-SAT"), ({"week_ends": "tuesday"}, "W-TUE")],
)
def test_days_and_cases_add_up_into_weeks_as_in_pandas(options, rule):
    days = pd.date_range("2024-01-04", periods=43)
    counts = pd.Series(np.random.default_rng(1).integers(1, 9, len(days)), days, float)
    weeks = counts.resample(rule)
    cases = {"onset": days.repeat(counts.astype(int))}
    listed = read_table(cases, line_list=True, every="week", **options)
    assert listed["cases"].to_dict() == weeks.sum().to_dict()

    table = read_table(counts.drop(days[17]), every="week", **options)
    whole = counts.drop(days[17]).resample(rule).sum(min_count=7)
    pd.testing.assert_series_equal(table["value"], whole, check_names=False, check_freq=False)
    assert f"{whole.isna().sum()} incomplete weeks" in " ".join(table.attrs["notes"])


def test_other_ways_to_make_longer_periods():
    days = pd.date_range("2024-01-01", "2024-03-02")
    frame = pd.DataFrame({"n": 2, "in_bed": np.arange(len(days))}, days)
    np.testing.assert_array_equal(read_table(frame[["n"]], every="month")["n"], [62, 58, NAN])
    totals = read_table(frame[["n"]].cumsum(), every="week", cumulative=True, first_total="count")
    np.testing.assert_array_equal(totals["n"], [14] * 8 + [NAN])
    with pytest.raises(EpibayesError, match=r"'in_bed'.*--aggregate"):
        read_table(frame, every="week")
    assert read_table(frame, every="week", aggregate="last")["in_bed"].iloc[1] == 13
    assert read_table(frame, every="week", aggregate="mean")["in_bed"].iloc[1] == 10
    assert read_table({"day": range(1, 15), "n": [1] * 14}, every=7)["n"].to_dict() == {7: 7, 14: 7}
    with pytest.raises(EpibayesError, match="do not add up to a month"):
        read_table(dated(range(0, 70, 7)), every="month")
