"""One series, from its cells to checked values at the times of the result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.tables.cells import listed, quoted, several, text
from epibayes.tables.coded import combined
from epibayes.tables.duplicates import check_totals, find_parts, settle_duplicates
from epibayes.tables.layouts import Layout, Records
from epibayes.tables.numbers import Censored, is_number, is_percentage
from epibayes.tables.options import CHOICES, Options, say
from epibayes.tables.rows import OUTSIDE
from epibayes.tables.running_totals import differences, looks_running
from epibayes.tables.spacing import Grid
from epibayes.tables.sums import add_up
from epibayes.tables.values import Values
from epibayes.tables.versions import check_not_restated, latest
from epibayes.tables.words import is_count_name, names_stock

_DONE = {"missing": "Marked as missing", "zero": "Set to zero", "round": "Rounded"}


@dataclass(frozen=True)
class Series:
    """The values of a series, as limits which are equal unless a value is censored."""

    low: np.ndarray
    high: np.ndarray
    count: bool


@dataclass
class SeriesBuilder:
    """Builds the series of one table."""

    layout: Layout
    grid: Grid
    #: Which times of the result are wanted. Faults at other times are not reported.
    wanted: np.ndarray
    options: Options
    notes: list[str]

    @cached_property
    def window(self) -> np.ndarray:
        """Which times of the grid are wanted."""
        return self.wanted[self.grid.periods.member] if self.grid.periods else self.wanted

    def build(
        self, records: Records, count: bool | None, running: bool, reported: np.ndarray | None
    ) -> Series:
        """A series. `count` may not say if it is one; `reported` dates the records' versions."""
        options, layout = self.options, self.layout
        if layout.counts_rows:
            self._enter(records)
            total = self._tally(records, np.ones(len(records.row)))
            return Series(total, total, True)
        if reported is None and (plain := self._plain(records)) is not None:
            totals, count = [plain], count is not False
        else:
            totals, count = self._totals(records, count, running, reported)
        if not running and options.cumulative is not False:
            seen = totals[0][self.grid.present & self.window]
            if looks_running(seen, [records.name, *records.sources], count):
                self.notes.append(
                    f"'{records.name}' hardly ever falls. If it is a running total, give "
                    f"{say('cumulative', records.name)}."
                )
        if self.grid.periods:
            totals = [self._gathered(records, total, count, running) for total in totals]
        if running:
            totals = [self._differences(records, totals[0], count)]
        return Series(totals[0], totals[-1], count)

    def _plain(self, records: Records) -> np.ndarray | None:
        """The values, if there is one whole number for each time and so nothing to settle."""
        table, size = self.layout.table, len(self.grid.ends)
        if self.options.line_list or self.options.sum_over or table.merged is not None:
            return None
        if len(records.sources) > 1 or len(records.row) != size:
            return None
        total = np.full(size, np.nan)
        total[self._slots(records)] = table.cells[records.row, records.column].whole_numbers()
        if not total.min() >= 0:
            return None
        self._enter(records)
        return total

    def _totals(
        self, records: Records, count: bool | None, running: bool, reported: np.ndarray | None
    ) -> tuple[list[np.ndarray], bool]:
        """The values on the grid, or their two limits if some are censored; and if they count."""
        options, layout = self.options, self.layout
        records, part, labelled = self._distinct(records, reported)
        self._enter(records)
        named = count is None and any(map(is_count_name, {records.name, *records.sources}))
        values, zeros = self._values(records, count or named)
        if count is None:
            count = not values.percentages and _looks_counted(values, named)
        low = high = self._checked(records, values.exact) if count else values.exact
        check_totals(layout, records, low, options, self.notes)
        check_not_restated(layout, records, low, options, self.notes)
        if values.censored:
            low, high = self._limits(records, low, values.censored, count, running)

        def total_of(cells: np.ndarray) -> np.ndarray:
            if options.line_list:
                return self._tally(records, np.where(zeros, 0, cells))
            slots, ends = self._slots(records), self.grid.ends
            total, partial = add_up(
                cells, zeros, slots, part, labelled, len(ends), running, options
            )
            if len(times := ends[partial & self.window]):
                self.notes.append(
                    f"'{records.name}' is missing at {several(len(times), 'time')} "
                    f"({layout.times.listed(times)}) because a part of its sum is. If such parts "
                    f"had no cases, give {say('absent', 'zero')} or {say('blank', 'zero')}."
                )
            return total

        return [total_of(low)] if low is high else [total_of(low), total_of(high)], count

    def _slots(self, records: Records) -> np.ndarray:
        return self.grid.position[records.time]

    def _place(self, records: Records, i: int) -> str:
        return self.layout.table.place(records.row[i], records.column[i])

    def _cell(self, records: Records, i: int) -> str:
        cell = self.layout.table.cells.at(records.row[i], records.column[i])
        return f"{self._place(records, i)}: {quoted(cell)}"

    def _note(self, records: Records, which: np.ndarray, done: str, what: str) -> None:
        rows = np.unique(self.layout.table.rows[records.row[which]])
        cells = several(len(records.row[which]), what)
        self.notes.append(f"{done} {cells} of '{records.name}': row {listed(rows)}.")

    def _enter(self, records: Records) -> None:
        """Enter the rows of these records in the ledger."""
        table = self.layout.table
        rows = table.rows[records.row]
        if self.options.since is not None or self.options.through is not None:
            table.ledger.leave_out(rows, OUTSIDE)
            rows = rows[self.window[self._slots(records)]]
        table.ledger.data(rows)

    def _distinct(
        self, records: Records, reported: np.ndarray | None
    ) -> tuple[Records, np.ndarray, np.ndarray]:
        """The records that are neither superseded nor repeats, with `find_parts` of them."""
        table, options = self.layout.table, self.options
        part, labelled = find_parts(self.layout, records, options)
        keys = part * len(self.grid.ends) + self._slots(records)
        if options.line_list and reported is not None:
            # Its rows share periods, and are told apart by the cells that no version changes.
            varying = [records.column[0], table.header.find(options.as_of or "")]
            keys = combined(*np.delete(table.cells.codes[records.row], varying, axis=1).T)
        if reported is not None and options.increments:
            keys = combined(keys, pd.factorize(reported)[0])
        elif reported is not None:
            keep = latest(keys, reported)
            table.ledger.leave_out(table.rows[records.row[~keep]], "as earlier versions")
            records, part, labelled, keys = (
                records.take(keep),
                part[keep],
                labelled[keep],
                keys[keep],
            )
        if options.line_list:
            return records, part, labelled
        kept = settle_duplicates(self.layout, records, keys, options, self.notes)
        if kept is None:
            return records, part, labelled
        return records.take(kept), part[kept], labelled[kept]

    def _tally(self, records: Records, weights: np.ndarray) -> np.ndarray:
        """The cases of a line list in each period."""
        total = np.bincount(self._slots(records), weights, len(self.grid.ends))
        if self.options.absent == "missing":
            total[~self.grid.present] = np.nan
        return total

    def _values(self, records: Records, count: bool) -> tuple[Values, np.ndarray]:
        """The numbers in the cells, and which cells are blanks that stand for no cases."""
        table, options = self.layout.table, self.options
        cells = table.cells[records.row, records.column]
        values = self.layout.numbers.read(cells, lambda i: self._place(records, i), count)
        wanted, blank = self.window[self._slots(records)], cells.blank
        shared = np.zeros_like(blank)
        if table.merged is not None:  # One number for several times or groups is of none of them.
            merged = table.merged[records.row, records.column]
            shared = merged & (np.abs(values.exact) > 0)
            values.exact[shared], blank = np.nan, blank & ~(merged & shared.any())
        if (bad := (values.unreadable | shared) & wanted).any():
            if not options.unreadable:
                first = int(bad.argmax())
                raise EpibayesError(
                    f"{self._cell(records, first)} {_fault(cells.at(first), shared[first], values)}"
                    f", or treat such cells as missing with {say('unreadable', 'missing')}."
                )
            self._note(records, bad, "Marked as missing", "unreadable cell")
        if values.percentages:
            self.notes.append(
                f"The percentages of '{records.name}' are read as shares: 5% is 0.05."
            )
        if options.blank is None and (blank & wanted).any() and not (values.exact == 0).any():
            self.notes.append(
                f"Blank cells are missing values. If they mean zero, give {say('blank', 'zero')}."
            )
        return values, blank & (options.blank == "zero")

    def _checked(self, records: Records, values: np.ndarray) -> np.ndarray:
        """Counts, with those that are negative or fractional settled as the options say."""
        if values.min(initial=0) >= 0 and (values == np.rint(values)).all():
            return values + 0.0
        wanted = self.window[self._slots(records)]
        faults = {"negative": values < 0, "fractional": _fractional(values) & (values > 0)}
        for fault, found in faults.items():
            if not (found := found & wanted).any():
                continue
            remedy = getattr(self.options, fault)
            if remedy is None:
                exempt = f"{say('counts', False)}, or list those that are with --counts"
                raise EpibayesError(
                    f"{self._cell(records, int(found.argmax()))} is a {fault} count. Correct it, "
                    f"or give {say(fault, *CHOICES[fault])}."
                    + (
                        f" If the series are not all counts, give {exempt}."
                        if self.options.counts is None
                        else " A series that is not a count needs a likelihood such as normal."
                    )
                )
            replacement = {"missing": np.nan, "zero": 0.0, "round": np.floor(values + 0.5)}[remedy]
            values = np.where(found, replacement, values)
            self._note(records, found, _DONE[remedy], f"{fault} count")
        return np.rint(values) + 0.0

    def _limits(
        self,
        records: Records,
        exact: np.ndarray,
        censored: dict[int, Censored],
        count: bool,
        running: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value that each cell allows."""
        at = np.array(list(censored))
        if running:
            self._note(records, at, "Marked as missing", "censored running total")
            return exact, exact
        low, high = exact.copy(), exact.copy()
        low[at], high[at], strict = np.array(
            [(c.low, c.high, c.strict) for c in censored.values()]
        ).T
        if count:
            low[at] = np.where(strict, np.floor(low[at]) + 1, np.ceil(low[at])).clip(0)
            high[at] = np.where(strict, np.ceil(high[at]) - 1, np.floor(high[at])).clip(low[at])
        if len(shown := at[self.window[self._slots(records)[at]]]):
            self._note(records, shown, "Kept as censored, with their limits,", "value")
        return low, high

    def _gathered(
        self, records: Records, total: np.ndarray, count: bool, running: bool
    ) -> np.ndarray:
        """The values of the longer periods that were asked for."""
        periods, name = self.grid.periods, records.name
        assert periods is not None
        how = "last" if running else self.options.aggregate
        if how is None and (not count or any(map(names_stock, {name, *records.sources}))):
            raise EpibayesError(
                f"'{name}' does not look like a count of new events, so its rows may not add up to "
                f"a {periods.noun}. Give {say('aggregate', 'last', 'mean', 'sum')}, or leave it "
                f"out with {say('columns')}."
            )
        values = periods.gather(total, how or "sum")
        done = {"last": "Took the last row", "mean": "Took the mean of the rows"}
        self.notes.append(f"{done.get(how or '', 'Added up the rows')} in each {periods.noun}.")
        begun = np.bincount(periods.member, ~np.isnan(total)) > 0
        if len(partial := periods.ends[np.isnan(values) & begun & self.wanted]):
            self.notes.append(
                f"'{name}' is missing for {several(len(partial), 'incomplete ' + periods.noun)} "
                f"({self.layout.times.listed(partial)})."
            )
        return values

    def _differences(self, records: Records, total: np.ndarray, count: bool) -> np.ndarray:
        def place(time: int) -> str:
            slots, periods = self._slots(records), self.grid.periods
            within = (periods.member[slots] if periods else slots) == time
            return self._place(records, int(np.where(within, slots, -1).argmax()))

        ends = replace(self.layout.times, values=self.grid.result_ends)
        return differences(
            total, records.name, count, ends, self.wanted, place, self.options, self.notes
        )


def _fault(cell: object, merged: bool, values: Values) -> str:
    if merged:
        return "is one number in merged cells. Give each cell its own"
    if text(cell).startswith(("=", "of:=")):
        return "is not a number. Open and save the workbook, so that its formulas have results"
    if is_percentage(cell) != values.percentages and is_number(text(cell).rstrip("%")):
        return "is in a column where only some numbers have a percent sign. Write them all alike"
    if is_number(cell):
        return (
            f"is not a number. Correct its decimal mark or give {say('decimal', 'point', 'comma')}"
        )
    return "is not a number. Correct it"


def _fractional(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) > 1e-9


def _looks_counted(values: Values, named: bool) -> bool:
    """Counts are whole numbers but for the odd slip, or for more under a name such as "cases"."""
    if not named and any(0 < cell.high < 1 for cell in values.censored.values()):
        return False
    fractional = np.count_nonzero(_fractional(values.exact))
    return bool(fractional <= np.count_nonzero(np.abs(values.exact) > 0) * (0.7 if named else 0.25))
