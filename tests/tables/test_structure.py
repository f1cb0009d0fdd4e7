"""Headers, labels, counts and versions: what a table's rows are, and where each of them went."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from epibayes.errors import EpibayesError
from epibayes.tables import read_table, read_versions
from epibayes.tables.ledger import Ledger
from epibayes.tables.options import Options

NAN = np.nan


def table(header, *rows):
    """Rows in which a leading or inner "d3" stands for 2024-01-03."""
    cells = [
        [
            f"2024-01-{int(c[1:]):02}" if c[:1] == "d" and c[1:].isdigit() else c
            for c in row.split(",")
        ]
        for row in rows
    ]
    return " / ".join([header, *map(",".join, cells)])


def check(result, expected):
    np.testing.assert_array_equal(result.squeeze("columns"), expected)


@pytest.mark.parametrize("header", ["ReportDate,Area,N", "RPTDT,AREA,N", "Tagesangabe,Ort,N"])
@pytest.mark.parametrize("stray", ["date unknown,x,4", "Unknown week,x,4", "date unknown,x,n/a"])
@pytest.mark.parametrize("at", [0, 1, 5])
def test_a_row_of_data_is_not_taken_for_the_header(read, header, stray, at):
    rows = [f"d{i},x,{i % 3}" for i in range(1, 11)]
    result = read(table(header, *rows[:at], stray, *rows[at:]))
    check(result, np.arange(1, 11) % 3)
    assert list(result.attrs["rows"].values()) == [1, 10, 1]


def test_every_row_is_accounted_for(read):
    rows = ["d1,a,1", "d1,b,2", "d2,a,3", "d2,a,3", "d3,a,4", "unknown,a,1", "Total,a,9", "Notes"]
    content = "Title / " + table("date,place,n", *rows)
    result = read(content, where={"place": "a"}, duplicates="first", through="2024-01-02")
    assert result.attrs["rows"] == {
        "header": 1,
        "data": 2,
        "above the header": 1,
        "by a filter": 2,
        "with an unknown time": 1,
        "of totals": 1,
        "with a repeated time": 1,
        "as outside the period asked for": 1,
    }


def test_a_row_without_a_fate_stops_the_reading():
    ledger = Ledger(np.arange(1, 5))
    ledger.data(np.array([1, 2, 4]))
    with pytest.raises(EpibayesError, match="Row 3 would be left out for no known reason"):
        ledger.close(Options())


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (["d1,1", "d2,2", "d3,1", ",4", ",5", ",6"], {}),
        (["d1,1", "d2,2", "d3,1", "soon,4", "later,5", "x,6"], {"unreadable": "missing"}),
        (["d1,a", "d2,a", "d2,b", "d3,a", "5 Foo,a", "6 Foo,a", "7 Foo,a"], {"line_list": True}),
    ],
)
def test_a_large_share_is_not_left_out_unless_that_is_allowed(read, rows, options):
    with pytest.raises(EpibayesError, match=r"3 of \d rows of data .*--max-left-out 0\.[45]"):
        read(table("date,n", *rows), **options)
    check(read(table("date,n", *rows), max_left_out=0.51, **options), [1, 2, 1])


def test_a_second_table_is_not_read_as_more_of_the_first(read):
    check(read(table("date,cases", "d1,1", "d2,2", "date,cases", "d3,3")), [1, 2, 3])
    with pytest.raises(EpibayesError, match="Row 4 opens a second table"):
        read(table("date,cases", "d1,1", "d2,2", "date,deaths", "d3,3", "d4,1"))


NESTED = ["N,f,d1,1", ",,d2,2", ",m,d1,3", ",,d2,4", "S,f,d1,5", ",,d2,6", ",m,d1,7", ",,d2,8"]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        (table("area,sex,date,n", *NESTED), {"where": {"area": "S", "sex": "m"}}, [7, 8]),
        (table("area,sex,date,n", *NESTED), {"sum_over": ["area", "sex"]}, [16, 20]),
        (
            table("date,age,n", "d1,a,1", ",b,2", "d2,a,3", ",b,4", ",,10"),
            {"sum_over": "age"},
            [3, 7],
        ),
        (table("area,date,n", "N,d1,1", ",d2,2", ",d3,3"), {"where": {"area": "N"}}, [1, 2, 3]),
        (
            table("code,date,n", "1,d1,1", ",d2,2", "2,d1,3", ",d2,4"),
            {"where": {"code": 2}},
            [3, 4],
        ),
        (
            table("area,sex,2024-01-01,2024-01-02", "N,f,1,2", ",m,3,4", "S,f,5,6", ",m,7,8"),
            {"where": {"area": "N"}, "sum_over": "sex"},
            [4, 6],
        ),
        (
            table("area,onset", "N,d1", ",d1", ",d2", "S,d1", ",d1"),
            {"where": {"area": "N"}, "line_list": True},
            [2, 1],
        ),
        ("year,week,n / 2023,51,1 / ,52,2 / ,1,3 / ,2,4", {}, [1, 2, 3, 4]),
        ("year,month,day,n / 2023,12,30,1 / ,,31,2 / 2024,1,1,3 / ,,2,4", {}, [1, 2, 3, 4]),
        ("year,month,n / 2023,Nov,1 / ,Dec,2 / 2024,Jan,3", {}, [1, 2, 3]),
        ("year,week,n / 2024,2,4 / ,1,3 / 2023,52,2 / ,51,1", {}, [1, 2, 3, 4]),
        ("year,date,n / 2023,30 Dec,1 / ,31 Dec,2 / 2024,1 Jan,3", {}, [1, 2, 3]),
        ("month,n / 2023 Nov,1 / Dec,2 / 2024 Jan,3 / Feb,4", {}, [1, 2, 3, 4]),
        ("date,n / 30 Dec 2023,1 / 31 Dec,2 / 1 Jan,3", {}, [1, 2, 3]),
        ("date,n / 30/12/2023,1 / 31/12,2 / 01/01,3", {}, [1, 2, 3]),
        ("week,n / 2023-W51,1 / W52,2 / W01,3", {}, [1, 2, 3]),
        (",2023,,2024, / week,51,52,1,2 / cases,1,2,3,4", {}, [1, 2, 3, 4]),
        # These blanks are meant: cases that were not assigned, and rows without a remark.
        (
            table("date,area,n", "d1,N,1", "d1,,2", "d2,N,3", "d2,,4"),
            {"where": {"area": "N"}},
            [1, 3],
        ),
        (
            table("area,date,n,flag", "N,d1,1,x", ",d2,2,", "S,d1,3,", ",d2,4,x"),
            {"where": {"area": "N"}, "exclude": {"flag": "x"}},
            [2],
        ),
    ],
)
def test_what_is_written_once_holds_for_its_rows(read, content, options, values):
    result = read(content, **options)
    check(result, values)
    assert result.index.name == "date"


def test_a_stray_full_stop_makes_no_other_group(read):
    check(read(table("date,area,n", "d1,North.,1", "d2,north,2"), where={"area": "North"}), [1, 2])


def test_a_doubtful_blank_label_is_asked_about(read):
    content = table("date,n,phase", "d1,1,early", "d2,2,", "d3,3,late", "d4,4,")
    with pytest.raises(EpibayesError, match=r"--fill-down phase.*--no-fill-down"):
        read(content, where={"phase": "early"})
    check(read(content, where={"phase": "early"}, fill_down="phase"), [1, 2])
    check(read(content, where={"phase": "early"}, fill_down=False), [1])


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_merged_cells_label_every_row_but_share_no_count(read, workbook, kind):
    days = [dt.date(2024, 1, day) for day in (1, 2, 3)]
    rows = [["date", "n", "area"], [days[0], 5, "N"], [days[1], 8, None], [days[2], None, None]]
    check(read(workbook(kind, rows, [(1, 3, 2)]), where={"area": "N"}), [5, 8, NAN])
    with pytest.raises(EpibayesError, match=r"Row 3.*one number in merged cells"):
        read(workbook(kind, rows, [(2, 3, 1)]))


@pytest.mark.parametrize("name", ["count", "n", "Freq", "NumberOfCases", "AnzahlFall", "casos"])
def test_rows_of_a_line_list_that_carry_a_count(read, name):
    content = table(f"date,age,{name}", "d1,30,5", "d1,40,12", "d3,30,1")
    check(read(content, line_list=True), [17, 0, 1])
    check(read(content, line_list=True, count_rows=True), [2, 0, 1])


@pytest.mark.parametrize(
    "name", ["total", "value", "deaths", "n_positive", "cases_per_day", "lukumäärä"]
)
def test_a_column_that_may_be_a_count_is_asked_about(read, name):
    content = table(f"date,sex,{name}", "d1,f,5", "d1,m,12", "d2,f,1", "d2,m,30")
    with pytest.raises(EpibayesError, match=rf"--value '?{name}.*--count-rows"):
        read(content, line_list=True)
    check(read(content, line_list=True, value=name), [17, 31])


def test_other_numbers_in_a_line_list_are_not_counts(read):
    rows = ["1,d1,34,0,70", "2,d1,8,1,25", "3,d2,61,0,82", "4,d2,61,0,82"]
    check(read(table("case,onset,age,death,height", *rows), line_list=True), [2, 2])


RESTATED = ["d1,d1,10", "d1,d3,42", "d1,d2,43", "d2,d2,12", "d2,d3,33", "d3,d3,9"]
DELAYED = ["d1,0,10", "d1,2,42", "d1,1,43", "d2,0,12", "d2,1,33", "d3,0,9"]


@pytest.mark.parametrize(("name", "rows"), [("seen", RESTATED), ("delay", DELAYED)])
@pytest.mark.parametrize(
    "adding", [{}, {"sum_over": 0}, {"duplicates": "sum"}, {"line_list": True}]
)
def test_a_triangle_is_never_added_up(read, name, rows, adding):
    content = table(f"date,{name},count", *rows)
    with pytest.raises(EpibayesError, match=f"triangle.*--as-of {name}"):
        read(content, time="date", **{key: value or name for key, value in adding.items()})
    check(read(content, time="date", as_of=name), [42, 33, 9])
    check(read(content, time="date", as_of=name, known_on="2024-01-02"), [43, 12])
    check(read(content, time="date", as_of=name, increments=True), [95, 45, 9])


def test_wide_triangles_are_not_added_up(read):
    dates = "2024-01-01,2024-01-02,2024-01-03"
    by_report = table(f"report_date,{dates}", "d1,10,,", "d2,30,12,", "d3,42,33,9")
    with pytest.raises(EpibayesError, match="--as-of report_date"):
        read(by_report, sum_over="report_date")
    check(read(by_report, as_of="report_date"), [42, 33, 9])
    by_onset = table(f"onset,{dates}", "d1,10,30,42", "d2,,12,33", "d3,,,9")
    for options in ({"sum_over": "onset"}, {"as_of": "onset"}):
        with pytest.raises(EpibayesError, match="--time onset"):
            read(by_onset, **options)
    check(read(by_onset, time="onset", columns="2024-01-03"), [42, 33, 9])
    with pytest.raises(EpibayesError, match="restate the total"):
        read(table("date,d0,d1,d2", "d1,10,30,42", "d2,12,33,35"), columns={"n": "d0+d1+d2"})


def test_reports_that_cannot_be_totals_are_added_up(read):
    rows = ["d1,d1,10", "d1,d2,4", "d1,d3,1", "d2,d2,12", "d2,d3,3"]
    content = table("date,seen,n", *rows)
    check(read(content, time="date", duplicates="sum"), [15, 15])
    check(read(content, time="date", sum_over="seen", absent="zero"), [15, 15])


def test_every_version_of_every_group():
    rows = [("01", 1, 1, 5), ("01", 1, 2, 7), ("01", 2, 2, 3), ("01", 2, 3, 3), ("02", 1, 1, "?x")]
    frame = pd.DataFrame(rows, columns=["place", "t", "version", "n"])
    found = read_versions(frame, by="place", as_of="version", columns="n")
    assert found.to_numpy().tolist() == [
        ["01", 1, 1, "n", 5],
        ["01", 1, 2, "n", 7],
        ["01", 2, 2, "n", 3],
    ]
    assert "'?x' is not a number" in found.attrs["failed"]["02"]
    added = read_versions(frame[:4], as_of="version", increments=True, columns="n")
    assert added["value"].tolist() == [5, 12, 3, 6]


@pytest.mark.parametrize(
    ("name", "values", "running"),
    [
        ("cases", [1, 1, 3, 3, 3, 8, 20, 20, 31, 31], True),
        ("cases", [5, 9, 14, 30, 29, 41, 55, 70, 71, 90, 112], True),
        ("cases", [*range(10, 100, 10), *range(2, 100, 12)], True),
        ("TotalCases", [4, 9, 30], True),
        ("casos_acumulados", [4, 9], True),
        ("cumulative incidence", [0.1, 0.25, 0.3], True),
        ("cumulative_infected", ["", "", 83, ""], False),
        ("cumulative_infected", [0, 0, 0, 83], False),
        ("circumstance", [1, 2, 3], False),
        ("cases", [1, 4, 9, 20, 31, 25, 12, 5], False),
    ],
)
def test_running_totals_are_pointed_out(name, values, running):
    result = read_table({"day": range(len(values)), name: values})
    assert any("--cumulative" in note for note in result.attrs["notes"]) == running


def test_a_running_total_beside_one_that_was_named_is_pointed_out():
    columns = {"day": range(6), "a": range(6), "b": range(0, 12, 2)}
    assert "--cumulative b" in " ".join(read_table(columns, cumulative="a").attrs["notes"])
