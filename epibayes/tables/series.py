"""One series, from its cells to checked values on the grid."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import is_count_name, listed, per_cell, quoted, several, text
from epibayes.tables.duplicates import check_totals, find_parts, settle_duplicates
from epibayes.tables.layouts import Layout, Records
from epibayes.tables.numbers import is_number
from epibayes.tables.options import CHOICES, Options, say
from epibayes.tables.spacing import Grid


@dataclass
class SeriesBuilder:
    """Builds the series of one table."""

    layout: Layout
    grid: Grid
    #: Which times of the grid are wanted. Faults at other times are not reported.
    window: np.ndarray
    options: Options
    notes: list[str]

    def build(self, records: Records, count: bool | None, running: bool) -> tuple[np.ndarray, bool]:
        """A series' values on the grid, and whether they are counts (`count` may not say)."""
        options = self.options
        if options.line_list and options.value is None:
            return self._tally(records, np.ones(len(records.row))), True
        part, labelled = find_parts(self.layout, records, options)
        if not options.line_list:
            keep = settle_duplicates(self.layout, records, part, options, self.notes)
            records, part, labelled = records.take(keep), part[keep], labelled[keep]
        named = count is None and any(map(is_count_name, (records.name, *records.sources)))
        values, zeros = self._values(records, count or named)
        if count is None:
            count = _looks_counted(values, named)
        if count:
            values = self._checked(records, values)
        check_totals(self.layout, records, values, options, self.notes)
        if options.line_list:
            return self._tally(records, np.where(zeros, 0, values)), count

        total = self._add_up(records, values, zeros, part, labelled, running)
        if running:
            return self._differences(records, total, count), count
        if count and options.cumulative is None and _keeps_rising(total, records.sources):
            self.notes.append(
                f"'{records.name}' hardly ever falls. If it is a running total, give "
                f"{say('cumulative', records.name)}."
            )
        return total, count

    def _slots(self, records: Records) -> np.ndarray:
        return self.grid.position[records.time]

    def _place(self, records: Records, i: int) -> str:
        return self.layout.table.place(records.row[i], records.column[i])

    def _cell(self, records: Records, i: int) -> str:
        cell = self.layout.table.cells[records.row[i], records.column[i]]
        return f"{self._place(records, i)}: {quoted(cell)}"

    def _note(self, records: Records, which: np.ndarray, done: str, what: str) -> None:
        rows = listed(np.unique(self.layout.table.rows[records.row[which]]))
        self.notes.append(f"{done} {several(which.sum(), what)} of '{records.name}': row {rows}.")

    def _tally(self, records: Records, weights: np.ndarray) -> np.ndarray:
        """The cases of a line list in each period."""
        size = len(self.grid.ends)
        total = np.bincount(self._slots(records), weights, size)
        if self.options.absent == "missing":
            total[~self.grid.present] = np.nan
        return total

    def _values(self, records: Records, count: bool) -> tuple[np.ndarray, np.ndarray]:
        """The numbers in the cells, and which cells are blanks that stand for no cases."""
        cells = self.layout.table.cells[records.row, records.column]
        values, bad = self.layout.numbers.read(cells, lambda i: self._place(records, i), count)
        wanted = self.window[self._slots(records)]
        if (bad := bad & wanted).any():
            if not self.options.unreadable:
                first = int(bad.argmax())
                remedy = "Correct it"
                if text(cells[first]).startswith("="):
                    remedy = "Open and save the workbook, so that its formulas have results"
                elif is_number(cells[first]):
                    remedy = f"Correct its decimal mark or give {say('decimal', 'point', 'comma')}"
                raise EpibayesError(
                    f"{self._cell(records, first)} is not a number. {remedy}, or treat such cells "
                    f"as missing with {say('unreadable', 'missing')}."
                )
            self._note(records, bad, "Marked as missing", "unreadable cell")
        blank = per_cell(cells, lambda cell: not text(cell), bool)
        if self.options.blank is None and (blank & wanted).any() and not (values == 0).any():
            self.notes.append(
                f"Blank cells are missing values. If they mean zero, give {say('blank', 'zero')}."
            )
        return values, blank & (self.options.blank == "zero")

    def _checked(self, records: Records, values: np.ndarray) -> np.ndarray:
        """Counts, with those that are negative or fractional settled as the options say."""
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

    def _add_up(
        self,
        records: Records,
        values: np.ndarray,
        zeros: np.ndarray,
        part: np.ndarray,
        labelled: np.ndarray,
        running: bool,
    ) -> np.ndarray:
        """The sum of the parts at each time, which is missing wherever one of them is."""
        size, slots = len(self.grid.ends), self._slots(records)
        absent_is_zero = self.options.absent == "zero"
        known = ~np.isnan(values)
        if running and (absent_is_zero or zeros.any()):
            # No new cases leave a running total where it was, so add up each part's rises.
            keys, at = np.unique(part[known] * size + slots[known], return_inverse=True)
            levels = np.bincount(at, values[known])
            rises = np.diff(levels, prepend=0)
            opens = np.diff(keys // size, prepend=-1) != 0
            total = np.cumsum(np.bincount(keys % size, np.where(opens, levels, rises), size))
        else:
            total = np.bincount(slots[known], values[known], size)

        incomplete = np.bincount(slots[~known & ~zeros], minlength=size) > 0
        if not absent_is_zero:
            # Rows with a blank label hold what was not assigned, and need not be there every time.
            present = np.unique(part[labelled] * size + slots[labelled]) % size
            incomplete |= np.bincount(present, minlength=size) < len(np.unique(part[labelled]))
        partial = incomplete & self.window & (np.bincount(slots[known], minlength=size) > 0)
        if partial.any():
            shown = listed(map(self.layout.times.show, self.grid.ends[partial]), 3)
            self.notes.append(
                f"'{records.name}' is missing at {several(partial.sum(), 'time')} ({shown}) "
                f"because a part of its sum is. If such parts had no cases, give "
                f"{say('absent', 'zero')} or {say('blank', 'zero')}."
            )
        return np.where(incomplete, np.nan, total)

    def _differences(self, records: Records, total: np.ndarray, count: bool) -> np.ndarray:
        """New counts from a running total. A rise across a gap belongs to no single interval."""
        options, show, name = self.options, self.layout.times.show, records.name
        known = np.flatnonzero(~np.isnan(total))
        if not len(known):
            return total
        falls = np.flatnonzero((np.diff(total[known]) < 0) & self.window[known[1:]])
        if len(falls) and options.falling is None and count:
            before, after = known[falls[0]], known[falls[0] + 1]
            place = self._place(records, int(np.argmax(self._slots(records) == after)))
            raise EpibayesError(
                f"{place}: the running total of '{name}' falls from {total[before]:.12g} to "
                f"{total[after]:.12g} at {show(self.grid.ends[after])}. Give "
                f"{say('falling', 'missing', 'zero')} for that count, or "
                f"{say('falling', 'revise')} to lower the earlier totals. If only some series "
                f"are running totals, name them with {say('cumulative')}."
            )
        if options.falling == "revise":
            used = known[known <= np.flatnonzero(self.window)[-1]]
            total[used] = np.minimum.accumulate(total[used][::-1])[::-1]
        new = np.diff(total, prepend=np.nan)
        if len(falls) and options.falling:
            new[new < 0] = np.nan if options.falling == "missing" else 0
            shown = listed(map(show, self.grid.ends[known[falls + 1]]), 3)
            self.notes.append(
                f"{_DONE[options.falling]} {several(len(falls), 'fall')} in the running total of "
                f"'{name}' ({shown})."
            )

        first = known[0]
        if total[first] == 0 or options.first_total == "count":
            new[first] = total[first]
        elif options.first_total is None and self.window[first]:
            self.notes.append(
                f"The first total of '{name}', {total[first]:.12g}, covers an unknown period, so "
                f"its count is missing. To keep it, give {say('first_total', 'count')}."
            )
        if (across := (np.diff(known) > 1) & self.window[known[1:]]).any():
            self.notes.append(
                f"The running total of '{name}' rises by {np.diff(total[known])[across].sum():.12g}"
                f" across {several(across.sum(), 'gap')}, so the count after each is missing too."
            )
        return new


_DONE = {
    "missing": "Marked as missing",
    "zero": "Set to zero",
    "round": "Rounded",
    "revise": "Lowered earlier totals to remove",
}


def _fractional(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) > 1e-9


def _looks_counted(values: np.ndarray, named: bool) -> bool:
    """Counts are whole numbers but for the odd slip, or for more under a name such as "cases"."""
    fractional = _fractional(values[~np.isnan(values) & (values != 0)])
    return bool(fractional.sum() <= len(fractional) * (0.7 if named else 0.25))


def _keeps_rising(values: np.ndarray, names: list[str]) -> bool:
    enough = 1 if re.search("cum|累计", " ".join(names), re.IGNORECASE) else 10
    changes = np.diff(values[~np.isnan(values)])
    rises = (changes > 0).sum()
    return bool(rises >= enough and (changes < 0).sum() <= rises / 20)
