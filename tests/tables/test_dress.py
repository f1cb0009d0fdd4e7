"""Known tables, written in random dress, come back as they were or are refused with a remedy."""

import csv
import datetime as dt
import io
import json
import random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from epibayes.errors import EpibayesError
from epibayes.tables import delimited
from epibayes.tables.numbers import both_ways, both_ways_at_once

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

EPOCH = dt.date(1970, 1, 1)


def half_converted(day):
    return dt.date(day.year, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}"


# Each spelling gives the cells of one time, under one of these sets of names.
DATE = [["date"], ["ReportDate"], ["DATE_OF_REPORT"], ["Meldedatum"], ["Fecha"], ["as at"]]
DAYS = {
    "iso": lambda d: d.isoformat(),
    "stored": lambda d: d,
    "british": lambda d: f"{d:%d/%m/%Y}",
    "short": lambda d: f"{d:%d-%b-%y}",
    "buddhist": lambda d: f"{d:%d/%m}/{d.year + 543}",
    "sas": lambda d: f"{d:%d%b%Y}:00:00:00".upper(),
    "stata": lambda d: f"{d:%d%b%Y}".lower(),
    "seconds": lambda d: (d - EPOCH).days * 86_400,
    "milliseconds": lambda d: ((d - EPOCH).days * 86_400 + 5 * 3600) * 1000,
    "half converted": half_converted,
}
WEEKS = [
    ([["KW"], ["Woche"], ["semana"], ["YearWeek"], ["uge"]], lambda y, w: [f"{y}-{w:02}"]),
    ([["week"], ["Meldewoche"]], lambda y, w: [f"{y}-W{w:02}"]),
    ([["week"], ["vecka"]], lambda y, w: [y * 100 + w]),
    (
        [["year", "week"], ["ano", "semana"], ["Jahr", "KW"], ["Anno", "Settimana"], ["年", "周"]],
        lambda y, w: [y, w],
    ),
]


class Case:
    """A table of known counts by time and region, and one random way of writing it."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = lambda *choices: self.random.choice(choices)
        self.options, self.merged, self.remedies = {}, [], {}
        weekly, size = self.pick(False, True), self.random.randint(15, 30)
        unix_era = dt.date(1985, 1, 6) + dt.timedelta(weeks=self.random.randrange(2000))
        self.times = [unix_era + dt.timedelta(days=i * (7 if weekly else 1)) for i in range(size)]
        self.regions = self.pick([None], ["North", "South"], ["North", "South", "East"])
        self.counts = {
            (region, time): self.random.randrange(900)
            for region in self.regions
            for time in self.times
        }
        self.names, self.spell = self.spelling(weekly)
        self.rows = self.body()

    def spelling(self, weekly):
        if weekly and self.pick(False, True):
            names, spell = self.pick(*WEEKS)
            return self.pick(*names), lambda day: spell(*day.isocalendar()[:2])
        style = self.pick(*DAYS)
        self.remedies = {"--swapped": {"swapped": True}, "dmy": {"time_format": "dmy"}}
        names = self.pick(*DATE[: -1 if "seconds" in style else None])
        if weekly and self.pick(False, True):  # One report comes late.
            late = self.pick(*self.times)
            shift = {late: dt.timedelta(days=self.pick(-1, 1, 2))}
            return names, lambda day: [DAYS[style](day + shift.get(day, dt.timedelta()))]
        return names, lambda day: [DAYS[style](day)]

    def body(self):
        times = self.times[:: self.pick(1, 1, -1)]
        grouped = self.regions != [None]
        by_time = grouped and self.pick(False, True)
        keys = [(r, t) for r in self.regions for t in times]
        keys = [(r, t) for t in times for r in self.regions] if by_time else keys
        rows = [[*[r] * grouped, *self.spell(t), self.counts[r, t]] for r, t in keys]
        self.header = [*["StateName"] * grouped, *self.names, self.pick("NewCases", "n", "casos")]
        self.wanted = self.regions[-1:]
        if grouped:
            self.options = self.pick(
                {"where": {"StateName": self.wanted}}, {"sum_over": "StateName"}
            )
            self.wanted = self.regions if "sum_over" in self.options else self.wanted
        once = [0] if grouped and not by_time else []
        if len(self.names) == 2 and not by_time:
            once = [*once, int(grouped)] if not grouped else once
        elif by_time and len(self.names) == 1:
            once = [1]
        for column in once if self.pick(False, True) else []:
            top = 0
            for i in range(1, len(rows) + 1):
                if i < len(rows) and rows[i][column] == rows[top][column]:
                    rows[i][column] = None
                    continue
                self.merged += [(top, i - 1, column)] * (i - 1 > top)
                top = i
        return rows

    def file(self, workbook):
        kind = self.pick(",", ",", ";", "\t", "xlsx", "xls", "ods", "json", "r")
        stored = [
            [None if c is None else c.isoformat() if isinstance(c, dt.date) else c for c in row]
            for row in self.rows
        ]
        if kind == "json":
            records = [dict(zip(self.header, row, strict=True)) for row in stored]
            self.size = len(records)
            return json.dumps(self.pick(records, {"count": 1, "records": records})).encode()
        if kind == "r" and not self.merged:
            lines = [self.header, *([str(3 * i + 2), *row] for i, row in enumerate(stored))]
            self.size = len(lines)
            return "\n".join(
                " ".join(json.dumps(c, ensure_ascii=False) for c in row) for row in lines
            ).encode()
        above = self.pick(
            [], [["Weekly report 2023"], []], [["Source", "Ministry"], ["Rows", 9], []]
        )
        below = self.pick([], [[], ["Figures are provisional."]])
        if self.regions == [None] and len(self.names) == 1:
            below = self.pick([], [["Total", 1234]], [["date unknown", 4]]) + below
        rows = [*above, self.header, *self.rows, *below]
        self.size = sum(map(bool, rows))
        if kind in ("xlsx", "xls", "ods"):
            shift = len(above) + 1
            merged = [(top + shift, bottom + shift, c) for top, bottom, c in self.merged]
            return workbook(kind, rows, self.pick(merged, []))
        out = io.StringIO()
        csv.writer(out, delimiter="," if kind == "r" else kind).writerows(rows)
        return out.getvalue().encode(self.pick("utf-8", "utf-8-sig", "utf-16"))


@pytest.mark.parametrize("seeds", [range(start, start + 100) for start in (0, 100)], ids=str)
def test_a_known_table_in_random_dress(read, workbook, monkeypatch, seeds):
    for seed in seeds:
        case = Case(seed)
        raw = case.file(workbook)
        monkeypatch.setattr(delimited, "LARGE", case.pick(0, 10**9))  # Through Arrow, or not.
        try:
            table = read(raw, **case.options)
        except EpibayesError as error:
            offered = [options for word, options in case.remedies.items() if word in str(error)]
            if not offered:
                pytest.fail(f"seed {seed}: {error}")
            table = read(raw, **case.options, **offered[0])
        expected = [sum(case.counts[r, time] for r in case.wanted) for time in case.times]
        assert table.squeeze("columns").to_dict() == dict(
            zip(pd.to_datetime(case.times), expected, strict=True)
        ), f"seed {seed}"
        assert table.attrs["rows"]["data"] == len(case.times) * len(case.wanted), f"seed {seed}"
        assert sum(table.attrs["rows"].values()) == case.size, f"seed {seed}"


CELLS = ["", " ", "7", "-3", "2.50", "1,234", "1.234", "0,125", "1e3", " 5", "a b", 'say "x"', "é"]


@pytest.mark.parametrize(
    "cells", [CELLS, ["7", "+3", "5.", ".5", "1.5e3", "1.234", "0.125", "1e3"]]
)
def test_arrow_reads_numbers_as_python_does(cells):
    np.testing.assert_array_equal(both_ways_at_once(pa.array(cells)), both_ways(cells))


@pytest.mark.parametrize("seed", range(30))
def test_arrow_splits_and_reads_a_text_as_the_csv_module_does(monkeypatch, seed):
    chance = random.Random(seed)
    widths = chance.choices([4, 0, 1, 3, 5], [200, 5, 5, 5, seed % 2], k=60)
    cells = [*CELLS, *["two\nlines"] * (seed % 5 == 0)]
    out, separator = io.StringIO(), chance.choice(",;\t")
    csv.writer(out, delimiter=separator).writerows(chance.choices(cells, k=n) for n in widths)

    def split(large):
        monkeypatch.setattr(delimited, "LARGE", large)
        sheet = delimited.split(out.getvalue(), separator)
        return {
            number: ([cell.strip() for cell in row.raw], str(row.numbers()), length)
            for number, length, row in zip(sheet.rows, sheet.lengths, sheet.cells, strict=False)
            if not row.blank.all()
        }

    assert split(0) == split(10**9)
