import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epibayes.errors import EpibayesError
from epibayes.tables import read_table

NAN = np.nan
DAYS = pd.date_range("2024-01-01", periods=3)


def daily(*values, name="cases"):
    return " / ".join([f"date,{name}", *(f"2024-01-{i:02},{v}" for i, v in enumerate(values, 1))])


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(saved)
    return saved.getvalue()


REPEATED = "date,cases / 2024-01-01,1 / 2024-01-02,2 / 2024-01-02,5"
SLASHED = "date,cases / 01/02/2024,1 / 02/02/2024,2"
AGES = "date,age,n / 2024-01-01,0-64,1 / 2024-01-01,65+,2 / 2024-01-02,0-64,3 / 2024-01-02,65+,5"
SLOWING = "date,n / " + " / ".join(f"2024-01-{d:02},1" for d in (1, 2, 3, 4, 5, 12, 19, 26))
SHEETS = workbook(
    a=[["day", "n"], [1, 4], [2, 5]],
    b=[["day", "n"], [1, 6], [2, 7]],
)

# The content, what the refusal says, the options that settle it, and the values that follow.
AMBIGUOUS = [
    (SLASHED, "Row 2.*--time-format dmy", {"time_format": "dmy"}, [1, 2]),
    (REPEATED, "Rows 3 and 4.*--duplicates", {"duplicates": "sum"}, [1, 7]),
    (REPEATED, "Rows 3 and 4.*--duplicates", {"duplicates": "first"}, [1, 2]),
    (REPEATED, "Rows 3 and 4.*--duplicates", {"duplicates": "last"}, [1, 5]),
    (AGES, "Rows 2 and 3.*--where age=", {"where": {"age": "65+"}}, [2, 5]),
    (AGES, "Rows 2 and 3.*--sum-over age", {"sum_over": "age"}, [3, 8]),
    (AGES, "Rows 2 and 3.*--by age", {"by": "age", "columns": {"old": "65+"}}, [2, 5]),
    (daily(1, -2, 4), "Row 3.*'-2'.*--negative", {"negative": "zero"}, [1, 0, 4]),
    (daily(1, -2, 4), "Row 3.*'-2'.*--negative", {"negative": "missing"}, [1, NAN, 4]),
    (daily(1, -2, 4), "Row 3.*--no-counts", {"counts": False}, [1, -2, 4]),
    (daily(1, 2.5, 4), "Row 3.*'2.5'.*--fractional", {"fractional": "round"}, [1, 3, 4]),
    (daily(1, "few", "5*"), "Row 3.*'few'.*--unreadable", {"unreadable": "missing"}, [1, NAN, NAN]),
    (daily(987, "1.234"), "Row 3.*'1.234'.*--decimal comma", {"decimal": "comma"}, [987, 1234]),
    ("日期,确诊 / 12月31日,1 / 1月1日,2", "Row 2.*--year", {"year": 2021}, [1, 2]),
    ("epiweek,n / 2022-W01,1 / 2022-W02,2", "Row 2.*mmwr", {"time_format": "mmwr"}, [1, 2]),
    ("year,week,n / 2014,52,1 / 2014,53,2", "Row 3.*mmwr", {"time_format": "mmwr"}, [1, 2]),
    ("week,n / 51,1 / 52,2 / 1,3 / 2,4", "Row 4.*--year", {"year": 2023}, [1, 2, 3, 4]),
    ("t,n / 202201,1 / 202202,2", "Row 2.*isoweek", {"time_format": "isoweek"}, [1, 2]),
    ("2024-01-01,3 / 2024-01-02,4", "--header 0", {"header": 0}, [3, 4]),
    (SLOWING, "Row 7.*--every uneven", {"every": "uneven"}, [1] * 8),
    (SHEETS, "'a', 'b'.*--sheet", {"sheet": "B"}, [6, 7]),
    (
        "date,n / 2023-02-28,1 / 2023-02-30,2 / 2023-03-01,3",
        "Row 3.*'2023-02-30'.*--unreadable",
        {"unreadable": "missing"},
        [1, 3],
    ),
]


@pytest.mark.parametrize(
    ("content", "message", "options", "values"), AMBIGUOUS, ids=[str(a[2]) for a in AMBIGUOUS]
)
def test_a_refusal_names_the_row_and_the_option_that_settles_it(
    read, content, message, options, values
):
    with pytest.raises(EpibayesError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options).iloc[:, 0], values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("date,cases", {}, "no rows"),
        ("<!DOCTYPE html><p>", {}, "web page"),
        (b"date,n\n2024-01-01,\x001", {}, "Row 2 has a NUL"),
        (b"\xd0\xcf\x11\xe0", {}, r"old \.xls"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"PAR1 cut short", {}, "damaged"),
        (daily(1, '"2', 3), {}, "Row 3.*never closed"),
        (daily(1, "1,234", 3), {}, "Row 3 has 3 cells"),
        ("date,n / 13/01/2024,1 / 01/14/2024,2", {}, "Row 2.*day first.*Row 3.*month first"),
        ("date,n / soon,1 / later,2", {}, "row 2 has 'soon'"),
        ("date,n,n / 2024-01-01,1,2", {}, "More than one column"),
        (workbook(a=[["day", "n"], [1, 4], [2, "=B2+1"]]), {}, "Row 3.*formulas"),
        (daily(1, 2), {"columns": "casse"}, "Did you mean 'cases'"),
        (daily(1, 2), {"cumulativ": True}, "Did you mean 'cumulative'"),
        (daily(1, 2), {"encoding": "klingon"}, "not a text encoding"),
        (daily(1, 2), {"since": "2025-01-01"}, "leave no rows"),
        (daily(0.5, 1.5), {"counts": True}, "Row 2.*fractional"),
        (AGES, {"where": {"age": "65"}}, r"Did you mean '65\+'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_input_is_refused_with_its_cause(read, content, options, message):
    with pytest.raises(EpibayesError, match=message):
        read(content, **options)


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    (tmp_path / "cases.csv").touch()
    with pytest.raises(EpibayesError, match=r"Did you mean 'cases\.csv'"):
        read_table(tmp_path / "case.csv")


@pytest.mark.parametrize(
    ("name", "cells", "options", "ends"),
    [
        ("week", "2020-W53|2021-W01", {}, "2021-01-03|2021-01-10"),
        ("week", "2020-W53|2021-W01", {"time_format": "mmwr"}, "2021-01-02|2021-01-09"),
        ("周次", "2024年第1周|2024年第2周", {}, "2024-01-07|2024-01-14"),
        ("week", "2024-01-01/2024-01-07|2024-01-08/2024-01-14", {}, "2024-01-07|2024-01-14"),
        ("week", "1 Jan - 7 Jan 2024|8 Jan - 14 Jan 2024", {}, "2024-01-07|2024-01-14"),
        ("week_start", "2024-01-01|2024-01-08", {}, "2024-01-07|2024-01-14"),
        ("week_start", "2024-01-01|2024-01-08", {"dated_by": "end"}, "2024-01-01|2024-01-08"),
        ("date", "2024-01-01|2024-01-08", {"dated_by": "start"}, "2024-01-07|2024-01-14"),
        ("month", "2024-01|2024-02", {}, "2024-01-31|2024-02-29"),
        ("month", "Jan-24|Feb-24", {}, "2024-01-31|2024-02-29"),
        ("month", "2024-01-01|2024-02-01", {}, "2024-01-31|2024-02-29"),
        ("quarter", "2024Q1|2024Q2", {}, "2024-03-31|2024-06-30"),
        ("date", "01/02/2024|02/02/2024", {"time_format": "mdy"}, "2024-01-02|2024-02-02"),
        ("日期", "12月31日|1月1日", {"year": 2021}, "2021-12-31|2022-01-01"),
        ("日期", "二〇二二年三月十九日|二〇二二年三月二十日", {}, "2022-03-19|2022-03-20"),
        ("date", "1er août 2020|2 août 2020", {}, "2020-08-01|2020-08-02"),
        (
            "when",
            "010224|020224",
            {"time": "when", "time_format": "%d%m%y"},
            "2024-02-01|2024-02-02",
        ),
        ("date", "43159|43160", {"time_format": "excel1904"}, "2022-03-01|2022-03-02"),
    ],
)
def test_a_row_is_dated_by_the_end_of_its_period(read, name, cells, options, ends):
    table = read(" / ".join([f"{name},n", *(f"{c},1" for c in cells.split("|"))]), **options)
    assert list(table.index.strftime("%Y-%m-%d")) == ends.split("|")


def test_the_end_is_chosen_from_a_start_and_an_end(read):
    table = read("StartDate,EndDate,n / 2024-01-01,2024-01-07,1 / 2024-01-08,2024-01-14,2")
    assert list(table.index.day) == [7, 14]


def test_absent_days_are_missing_unless_said_to_be_zero(read):
    content = "date,n / 2024-01-01,1 / 2024-01-02, / 2024-01-04,3"
    np.testing.assert_array_equal(read(content)["n"], [1, NAN, NAN, 3])
    np.testing.assert_array_equal(read(content, absent="zero")["n"], [1, NAN, 0, 3])
    np.testing.assert_array_equal(read(content, blank="zero")["n"], [1, 0, NAN, 3])
    assert "2024-01-03" in read(content).attrs["notes"][0]


def test_days_with_many_short_gaps_are_still_days(read):
    table = read("date,n / " + " / ".join(f"2024-01-{day:02},1" for day in (1, 2, 4, 7, 9, 10)))
    assert list(table.index[table["n"].isna()].day) == [3, 5, 6, 8]


def test_a_repeat_within_a_summed_part_is_a_duplicate(read):
    with pytest.raises(EpibayesError, match=r"Rows 5 and 6.*--duplicates"):
        read(AGES + " / 2024-01-02,65+,6", sum_over="age")


def test_a_running_total_is_pointed_out_and_never_assumed(read):
    table = read(daily(1, 2, 5, name="Cumulative cases"))
    assert table["Cumulative cases"].tolist() == [1, 2, 5]
    assert "--cumulative" in table.attrs["notes"][0]


def test_uneven_times_stay_as_they_are(read):
    table = read("t,x / 0,1.5 / 0.5,-2.25 / 2.2,3.5")
    assert table.index.name == "time"
    assert table["x"].to_dict() == {0: 1.5, 0.5: -2.25, 2.2: 3.5}


def test_a_sum_is_missing_where_a_part_is(read):
    table = read(AGES.removesuffix(" / 2024-01-02,65+,5"), sum_over="age")
    np.testing.assert_array_equal(table["n"], [3, NAN])


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({"falling": "missing"}, [NAN, 6, NAN, 3]),
        ({"falling": "zero"}, [NAN, 6, 0, 3]),
        ({"falling": "revise", "first_total": "count"}, [2, 4, 0, 3]),
        ({"through": "2024-01-02"}, [NAN, 6]),
        ({"since": "2024-01-04"}, [3]),
    ],
)
def test_a_falling_running_total(read, options, values):
    with pytest.raises(EpibayesError, match=r"Row 4.*from 8 to 6.*--falling"):
        read(daily(2, 8, 6, 9), cumulative=True)
    table = read(daily(2, 8, 6, 9), cumulative=True, **options)
    np.testing.assert_array_equal(table["cases"], values)


def test_a_rise_across_a_gap_is_not_one_days_count(read):
    table = read(daily(0, 2, "", 9, 10), cumulative=True)
    np.testing.assert_array_equal(table["cases"], [0, 2, NAN, NAN, 1])


def test_a_line_list_counts_and_reports_its_unusable_rows(read):
    content = "id,onset,sex / 1,2024-01-01,F / 2,,M / 3,2024-01-03,M / 4,2024-13-45,F / 5,45294,F"
    table = read(content, line_list=True)
    assert table["cases"].tolist() == [1, 0, 2]
    notes = " ".join(table.attrs["notes"])
    assert "1 row of 5 with no time: row 3" in notes
    assert "1 row of 5 with an unreadable time: row 5" in notes
    weekly = read(content, line_list=True, every="week", by="sex")
    assert weekly.loc["2024-01-07"].to_dict() == {"F": 2, "M": 1}


def test_an_identifier_is_neither_the_time_nor_a_series(read):
    assert read("id,onset / 1,45292 / 2,45292 / 3,45293", line_list=True).index.equals(DAYS[:2])
    assert list(read("date,fips,n / 2024-01-01,53,1 / 2024-01-02,53,2").columns) == ["n"]


def test_columns_are_renamed_and_added_and_others_go_unchecked(read):
    table = read("Date,A,B,junk / 2024-01-01,1,2,-1 / 2024-01-02,3,4,x", columns={"n": ["a", "b"]})
    assert table.to_dict("list") == {"n": [3, 7]}


def test_a_stray_byte_does_not_garble_utf8(read):
    table = read("date,新增确诊,note\n2024-01-01,1,caf".encode() + b"\xe9")
    assert list(table.columns) == ["新增确诊"]


@pytest.mark.parametrize(
    "source",
    [
        pd.Series([5, 2, 3], DAYS),
        pd.Series([5, 2, 3], DAYS.tz_localize("Asia/Shanghai"), name="N"),
        pd.DataFrame({"n": [5, 2, 3]}, DAYS.to_period()),
        pd.DataFrame({"day": DAYS, "n": pd.array([5, 2, 3], "Int64")}).iloc[::-1],
    ],
)
def test_pandas_objects_are_read_and_left_untouched(source):
    before = source.copy()
    table = read_table(source, columns="n")
    assert table.index.equals(DAYS)
    assert table["n"].tolist() == [5, 2, 3]
    assert source.equals(before)
