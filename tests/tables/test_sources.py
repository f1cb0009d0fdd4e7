"""Every kind of source gives the same table, with its percentages and censored values."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epibayes
from epibayes.errors import EpibayesError
from epibayes.tables import censoring, read_table
from epibayes.tables.writing import to_csv

INF, NAN = np.inf, np.nan
DAYS = pd.date_range("2024-01-01", periods=3, name="date")
FRAME = pd.DataFrame({"date": DAYS, "cases": [5, 2, 3]})
TEXT = FRAME.to_csv(index=False).encode()
RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))


def saved(write, **options):
    file = io.BytesIO()
    write(file, **options)
    return file.getvalue()


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data/cases.csv", TEXT)


def dumped(item):
    return json.dumps(item, indent=1).encode()


FILES = {
    "bz2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zip": saved(zipped),
    "feather": saved(FRAME.to_feather),
    **{
        f"stata {version}": saved(
            FRAME.to_stata, version=version, write_index=False, convert_dates={"date": unit}
        )
        for version, unit in ((114, "td"), (118, "tc"))
    },
    **{
        f"json {orient}": FRAME.to_json(orient=orient, date_format="iso").encode()
        for orient in ("records", "split", "index", "columns")
    },
    "json by date": FRAME.set_index("date").to_json(date_format="iso").encode(),
    "json in a fence": b"```json\n" + dumped(RECORDS) + b"\n```\n",
    "json lines": "\n".join(map(json.dumps, RECORDS)).encode(),
    "json lists": dumped({"date": list(map(str, DAYS.date)), "cases": [5, 2, 3]}),
    "json portal": dumped({"result": {"fields": [{"id": "date"}], "records": RECORDS}}),
    "json map service": dumped(
        {
            "features": [
                {"attributes": {"date": day.value // 10**6, "cases": n}, "geometry": {"x": 1}}
                for day, n in zip(DAYS, [5, 2, 3], strict=True)
            ]
        }
    ),
    "r": b'"date" "place name" "cases"\n"a" "2024-01-01" "New York" 5\n'
    b'"b" "2024-01-02" "New York" 2\n"c" "2024-01-03" "New York" 3\n',
    "r with tabs": b"date\tcases\n4\t2024-01-01\t5\n9\t2024-01-02\t2\n7\t2024-01-03\t3\n",
    "r with dates as names": b'"cases"\n"2024-01-01" 5\n"2024-01-02" 2\n"2024-01-03" 3\n',
}


def assert_clean(table):
    assert table.to_dict() == {"cases": dict(zip(DAYS, [5, 2, 3], strict=True))}


@pytest.mark.parametrize("kind", FILES)
def test_every_kind_of_file(read, kind):
    assert_clean(read(FILES[kind]))


def test_statas_months_are_months(read):
    months = FRAME.assign(date=pd.date_range("2024-01-01", periods=3, freq="MS"))
    table = read(saved(months.to_stata, write_index=False, convert_dates={"date": "tm"}))
    assert table.index.day.tolist() == [31, 29, 31]


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), r"R object \(\.rds\).*write\.csv"),
        (lzma.compress(b"X\n\0\0\0\2\0\4\3\1"), r"\.rds"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), r"\.RData"),
        (b"$FL2@(#) SPSS", "SPSS"),
        (b"%PDF-1.7", "PDF"),
        (b"<stata_dta><header>", "Stata file is damaged"),
        (b'[{"date": "2024-', "JSON is damaged"),
        (dumped({"a": RECORDS, "b": RECORDS}), "several tables.*--sheet a"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, raw, message):
    with pytest.raises(EpibayesError, match=message):
        read(raw)


def test_polars_xarray_and_dicts():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"date": list(DAYS.date), "cases": [5, 2, 3]})
    array = xr.DataArray([5, 2, 3], {"date": DAYS, "country": "x"}, "date", "cases")
    loose = xr.Dataset({"date": ("row", DAYS.to_numpy()), "cases": ("row", [5, 2, 3])})
    columns = [FRAME.to_dict("list"), frame.to_dict(), {"date": DAYS, "cases": np.array([5, 2, 3])}]
    for source in (frame, frame.lazy(), array, array.to_dataset(), loose, *columns, RECORDS):
        assert_clean(read_table(source))
    both = xr.concat([array, 2 * array], pd.Index(["young", "old"], name="age"))
    assert read_table(both).sum().to_dict() == {"young": 10, "old": 20}
    assert read_table(both, sum_over="age")["cases"].tolist() == [15, 6, 9]
    with pytest.raises(EpibayesError, match="'date' has 3, 'cases' has 2"):
        read_table({"date": DAYS, "cases": [1, 2]})


@pytest.mark.parametrize(
    "content", ["t,p / 1,12.5% / 2,0 / 3,100%", "t;p / 1;12,5 % / 2;0 % / 3;100,000 %"]
)
def test_percentages_are_shares(read, content):
    assert read(content)["p"].tolist() == [0.125, 0, 1]


def test_a_number_among_percentages_is_refused(read):
    with pytest.raises(EpibayesError, match=r"Row 3.*percent sign"):
        read("t,p / 1,12% / 2,14 / 3,15%")


@pytest.mark.parametrize(
    ("cell", "count", "limits"),
    [
        ("<5", True, (0, 4)),
        ("≤ 5", True, (0, 5)),
        (">100", True, (101, INF)),
        ('"<1,000"', True, (0, 999)),
        ("1-4", True, (1, 4)),
        ("<0.01", False, (-INF, 0.01)),
        ("<5", False, (-INF, 5)),
    ],
)
def test_a_censored_value_keeps_its_limits(read, cell, count, limits):
    table = read(f"t,n / 1,7 / 2,{cell} / 3,9", counts=count)
    np.testing.assert_array_equal(table["n"], [7, NAN, 9])
    again = read_table(table[1:], columns={"m": "n"}, counts=count)
    printed = read(f"t,n / 1,7 / 2,{censoring.written(*limits, count)}", counts=count)
    for result, name, row in ((table, "n", 1), (again, "m", 0), (printed, "n", 1)):
        low, high = censoring.bounds(result, name)
        assert (low[row], high[row]) == limits
        assert np.isnan(np.delete(low, row)).all()
    assert "censored" not in read(f"t,n / 1,7 / 2,{cell} / 3,9", unreadable="missing").attrs


def test_limits_add_up(read):
    table = read("t,age,n / 1,a,<5 / 1,b,3 / 2,a,<5 / 2,b,<5 / 3,a,6 / 3,b,7", sum_over="age")
    assert table.attrs["censored"] == {"n": {"1": [3, 7], "2": [0, 8]}}
    assert table["n"][3] == 13


def test_no_text_that_is_written_can_run_as_a_formula():
    frame = pd.DataFrame({"=a": [-1.5], "b": ["@x;=y"], "c": pd.Categorical(["\t+z"])}, ["-r"])
    assert to_csv(frame.rename_axis("+i")) == "'+i,'=a,b,c\n'-r,-1.5,\"'@x;=y\",\"'\t+z\"\n"


def test_one_writer_serves_every_csv():
    others = [
        file.name
        for file in Path(epibayes.__file__).parent.rglob("*.py")
        if re.search(r"(?<!storage)(?<!writing)\.to_csv\(|csv\.writer\(", file.read_text("utf-8"))
    ]
    assert others == ["writing.py"]
