"""Any input gives a tidy table or our own error, and the way it was saved makes no difference."""

import csv
import datetime as dt
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epibayes.errors import EpibayesError
from epibayes.tables import read_table
from epibayes.tables.options import CHOICES, PERIODS, TIME_FORMATS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SPELLINGS = {
    "iso": lambda day: f"{day:%Y-%m-%d}",
    "clock": lambda day: f"{day:%Y/%m/%d} 00:00:00",
    "packed": lambda day: f"{day:%Y%m%d}",
    "british": lambda day: f"{day:%d/%m/%Y}",
    "german": lambda day: f"{day:%d.%m.%Y}",
    "american": lambda day: f"{day.month}/{day.day}/{day.year}",
    "short": lambda day: f"{day:%d-%b-%y}",
    "long": lambda day: f"{day:%A, %B} {day.day}, {day.year}",
    "chinese": lambda day: f"{day.year}年{day.month}月{day.day}日",
    "serial": lambda day: str((day - dt.date(1899, 12, 30)).days),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "gbk", "cp1252"]


def as_text(rows, separator=",", ending="\n"):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator=ending).writerows(rows)
    return out.getvalue()


def as_workbook(rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


@st.composite
def clean_tables(draw):
    """Fifteen days or more, so that some date shows whether the day or the month is first."""
    counts = draw(st.lists(st.integers(0, 3_000_000), min_size=15, max_size=25))
    start = draw(st.dates(dt.date(2010, 1, 1), dt.date(2035, 1, 1)))
    days = pd.date_range(start, periods=len(counts), name="date", unit="us")
    rates = np.arange(len(counts)) + 0.25
    return pd.DataFrame({"cases": counts, "rate": rates}, days, dtype=float)


def assert_same(table, clean):
    pd.testing.assert_frame_equal(table, clean, check_freq=False)


@settings(max_examples=250)
@given(clean_tables(), st.data())
def test_every_way_of_saving_gives_the_clean_table(read, clean, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    encoding, separator = pick(*ENCODINGS), pick(",", ";", "\t")
    spell = SPELLINGS[pick(*(s for s in SPELLINGS if (s, encoding) != ("chinese", "cp1252")))]
    group, mark = pick(("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", "."))
    name = {"gbk": "确诊", "cp1252": "décès"}.get(encoding, "cases")

    def number(value, digits):
        return f"{value:,.{digits}f}".translate({ord(","): group, ord("."): mark})

    case = pick(str, str.upper, str.title)
    body = [[spell(day.date()), number(n, 0), number(r, 2)] for day, n, r in clean.itertuples()]
    rows = [[case("date"), case(name), case("rate")], *body[:: pick(1, -1)]]
    rows += pick([], [[case("total"), number(clean["cases"].sum(), 0), ""]])
    if pick(False, True):
        rows = [list(column) for column in zip(*rows, strict=True)]
    rows.insert(pick(1, 2, len(rows)), pick([], ["", "", ""]))
    rows = pick([], [["Daily report, 2022"], []], [["Source", "Ministry"]]) + rows
    rows += pick([], [[], ["Figures are provisional."]])
    raw = as_text(rows, separator, pick("\n", "\r\n", "\r")).encode(encoding)
    raw = pick(bytes, gzip.compress)(raw)

    options = {"columns": {"cases": name, "rate": "rate"}}
    try:
        table = read(raw, **options)
    except EpibayesError as error:
        if not (group in (",", ".") and "--decimal" in str(error)):  # 1.234 may be either.
            raise
        table = read(raw, decimal=mark, **options)
    assert_same(table, clean)


@settings(max_examples=15)
@given(clean_tables())
def test_every_format_and_layout_gives_the_clean_table(read, clean):
    flat = clean.reset_index()
    assert_same(read(as_workbook([["Title"], [], list(flat), *flat.to_numpy().tolist()])), clean)
    assert_same(read(as_workbook([["", *clean.index], *clean.T.itertuples()])), clean)
    assert_same(read(flat.to_parquet()), clean)
    assert_same(read(clean.to_parquet()), clean)
    assert_same(read_table(flat.melt("date"), by="variable"), clean)
    assert_same(read_table(clean.T), clean)
    assert_same(read_table(clean.cumsum(), cumulative=True, first_total="count"), clean)
    few = clean[["cases"]] % 4 + 1
    cases = pd.DataFrame({"onset": few.index.repeat(few["cases"].astype(int))})
    assert_same(read_table(cases.sample(frac=1, random_state=0), line_list=True), few)


NAMES = st.sampled_from(
    ["date", "week", "year", "month", "t", "cases", "n", "age", "", "total", "start", "2024-01-01"]
)
TIMES = st.sampled_from(
    [
        *("2024-01-01", "2024-01-02", "2024-01-08", "2024-02-01", "0001-01-01", "9999-12-31"),
        *("1/2/24", "13/1/2024", "1/13", "2024-W01", "2024-W54", "9999-W52", "2024-02", "Jan-24"),
        *("202401", "45292", "3月1日", "2024Q1", "0000-01", "week 3", "1 - 7 Jan 2024"),
    ]
)
NUMBERS = st.sampled_from(
    ["0", "1", "2", "3", "7", "-1", "2.5", "1,234", "1.234", "1e299", "1e-300", "inf", "", "NA"]
)
CELLS = TIMES | NUMBERS | NAMES | st.text(max_size=4)
OPTION_VALUES = {
    **{name: st.sampled_from(choices) for name, choices in CHOICES.items()},
    **dict.fromkeys(("time", "columns", "sum_over"), NAMES | st.lists(NAMES, max_size=3)),
    **dict.fromkeys(("where", "exclude"), st.dictionaries(NAMES, CELLS, max_size=1)),
    **dict.fromkeys(("by", "value"), NAMES),
    **dict.fromkeys(("cumulative", "counts"), st.booleans() | NAMES),
    **dict.fromkeys(("since", "through", "separator"), CELLS),
    "line_list": st.booleans(),
    "header": st.integers(0, 3),
    "year": st.sampled_from([1, 2024, 9000]),
    "every": st.sampled_from([*PERIODS, 1, 0.5, 7, 1e9]),
    "time_format": st.sampled_from([*TIME_FORMATS, "%d/%m/%Y", "%Y", "%"]),
}
OPTIONS = st.lists(st.sampled_from(list(OPTION_VALUES)), max_size=3).flatmap(
    lambda names: st.fixed_dictionaries({name: OPTION_VALUES[name] for name in names})
)
ROWS = st.lists(st.lists(CELLS, max_size=5), max_size=6) | st.builds(
    lambda header, body: [header, *body],
    st.tuples(NAMES, NAMES, NAMES) | st.just(("date", "cases", "n")),
    st.lists(st.tuples(TIMES | NUMBERS, NUMBERS, NUMBERS | NAMES), min_size=1, max_size=5),
)


def assert_tidy_or_refused(action):
    try:
        table = action()
    except EpibayesError:
        return
    assert table.size
    assert table.index.name == ("date" if isinstance(table.index, pd.DatetimeIndex) else "time")
    assert table.index.is_unique
    assert table.index.is_monotonic_increasing
    assert (table.dtypes == "float64").all()
    assert not np.isinf(table).any(axis=None)
    assert all(isinstance(note, str) for note in table.attrs["notes"])


@settings(max_examples=500)
@given(ROWS, OPTIONS)
def test_any_cells_and_options(read, rows, options):
    assert_tidy_or_refused(lambda: read(as_text(rows).encode(), **options))


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(*[CELLS | st.none() | st.floats() | st.integers() | st.dates()] * 2), max_size=4
    ),
    st.tuples(NAMES, NAMES),
    OPTIONS,
)
def test_any_frame(rows, names, options):
    frame = pd.DataFrame(rows, columns=list(names), dtype=object)
    assert_tidy_or_refused(lambda: read_table(frame, **options))


SMALL = pd.DataFrame({"date": ["2024-01-01", "2024-01-02"], "cases": [3, 4]})
FILES = {
    "csv": SMALL.to_csv().encode(),
    "utf-16": SMALL.to_csv().encode("utf-16"),
    "gzip": gzip.compress(SMALL.to_csv().encode()),
    "xlsx": as_workbook([list(SMALL), *SMALL.to_numpy().tolist()]),
    "parquet": SMALL.to_parquet(),
}


@settings(max_examples=150)
@given(st.sampled_from(list(FILES)), st.floats(0, 1), st.binary(max_size=12), st.booleans())
def test_any_damage_to_a_file(read, kind, where, noise, cut):
    raw = FILES[kind]
    at = int(where * len(raw))
    damaged = raw[:at] + noise + (b"" if cut else raw[at + len(noise) :])
    assert_tidy_or_refused(lambda: read(damaged))


@settings(max_examples=150)
@given(ROWS)
def test_reading_a_result_again_changes_nothing(read, rows):
    try:
        table = read(as_text(rows).encode())
    except EpibayesError:
        return
    assert_same(read_table(table), table)
