"""What became of each row of a file. This checks the reader's guesses without resting on them."""

from __future__ import annotations

import numpy as np

from epibayes.errors import EpibayesError
from epibayes.tables.cells import listed, several
from epibayes.tables.options import Options, say

#: The reason for which cases of a line list are commonly left out, so that more of them may be.
UNDATED = "with no time"
_MOST_LOST, _MOST_UNDATED = 0.25, 0.5
_FEWEST_TO_STOP = 3
_OPEN, _HEADER, _DATA = range(3)


class Ledger:
    """Accounts for every row that is not empty: as header, as data, or left out with a reason."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows
        self._fate = np.zeros(int(rows.max(initial=0)) + 1, dtype=np.int8)
        self._reasons = ["", "header", "data"]
        self._lost: set[int] = set()

    def header(self, rows: np.ndarray) -> None:
        """Enter the rows that name the columns."""
        self._fate[rows] = _HEADER

    def data(self, rows: np.ndarray) -> None:
        """Enter rows that went into the result."""
        self._fate[rows] = _DATA

    def leave_out(self, rows: np.ndarray, reason: str, lost: bool = False) -> None:
        """Enter rows that were left out. They are `lost` if they hold data that was wanted."""
        if not len(rows):
            return
        if reason not in self._reasons:
            self._reasons.append(reason)
        fate = self._reasons.index(reason)
        self._fate[rows[self._fate[rows] == _OPEN]] = fate
        if lost:
            self._lost.add(fate)

    def close(self, options: Options) -> dict[str, int]:
        """How many rows met each fate. Stops if a row has none, or if a large share was lost."""
        fates = self._fate[self._rows]
        counts = np.bincount(fates, minlength=len(self._reasons))
        if counts[_OPEN]:
            raise EpibayesError(
                f"Row {listed(self._rows[fates == _OPEN])} would be left out for no known reason. "
                "Save the table with one row of names and nothing around it."
            )
        lost = {self._reasons[fate]: int(counts[fate]) for fate in sorted(self._lost)}
        wanted = counts[_DATA] + sum(lost.values())
        share = sum(lost.values()) / max(wanted, 1)
        if options.max_left_out is not None:
            too_many = share > options.max_left_out
        else:
            others = share - lost.get(UNDATED, 0) / max(wanted, 1)
            too_many = sum(lost.values()) >= _FEWEST_TO_STOP and (
                others > _MOST_LOST or share > _MOST_UNDATED
            )
        if too_many:
            why = "; ".join(
                f"{counts[i]:,} {self._reasons[i]} (row {listed(self._rows[fates == i], 3)})"
                for i in sorted(self._lost)
            )
            raise EpibayesError(
                f"{sum(lost.values()):,} of {several(wanted, 'row')} of data would be left out: "
                f"{why}. Check {say('header')}, {say('time')} and {say('time_format')}. If the "
                f"table is wanted without those rows, give "
                f"{say('max_left_out', float(np.ceil(share * 100 + 1e-9).clip(0, 100) / 100))}."
            )
        return {reason: int(n) for reason, n in zip(self._reasons, counts, strict=True) if n}


def describe(rows: dict[str, int]) -> str:
    """A closed ledger in words."""
    names = f"{rows['header']:,} of names and " if "header" in rows else ""
    left = ", ".join(f"{n:,} {fate}" for fate, n in rows.items() if fate not in ("header", "data"))
    kept = f"{several(sum(rows.values()), 'row')}: {names}{rows.get('data', 0):,} of data."
    return f"{kept} Left out: {left}." if left else kept
