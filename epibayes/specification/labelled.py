"""Values by stratum or unit from a table, such as populations or a contact matrix.

Rows and columns are matched by their labels, never by their order.
"""

from __future__ import annotations

import dataclasses
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.arrays import Floats
from epibayes.dynamics.strata import suffix
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError, EpibayesWarning, nearest
from epibayes.tables.cells import folded, listed, quoted, text
from epibayes.tables.numbers import is_number
from epibayes.tables.options import Options
from epibayes.tables.sources import open_table
from epibayes.tables.table import Table
from epibayes.tables.values import NumberReader

_OPTIONS = ("sheet", "header", "encoding", "separator", "decimal", "where")
KEYS = ("file", "column", "transpose", *_OPTIONS)
_TOTALS = ("", "total", "totals", "all", "sum", "allages")
Labels = list[str]


def read_labelled(
    name: str, value: object, system: System, coords: Mapping[str, Sequence[Any]]
) -> list[Any] | None:
    """Nested lists in the labels' order; None unless `value` is a file or labelled by unit."""
    if isinstance(value, Mapping) and "schedule" not in value:
        from_file = "file" in value
    elif isinstance(value, pd.Series | pd.DataFrame):
        from_file = False
    else:
        return None
    own = _strata(name, system)
    axes = own or [[str(label) for label in labels] for labels in coords.values()]
    if from_file:
        return _from_file(name, dict(value), axes, len(own))
    if own:  # the system shares these out itself
        return None
    given = {str(k): v for k, v in (value.T if isinstance(value, pd.DataFrame) else value).items()}
    labels = next((labels for labels in axes if set(labels) == set(given)), None)
    if labels is None:
        return None
    return [read_labelled(name, given[k], system, coords) or given[k] for k in labels]


def _strata(name: str, system: System) -> list[Labels]:
    """The labels of each axis of a stratified name."""
    parts = system.parts.get(name)
    if isinstance(parts, str):
        return _strata(parts, system)
    if not isinstance(parts, Mapping):
        return []
    return [list(map(str, parts)), *_strata(next(iter(parts.values())), system)]


def _key(label: object) -> str:
    """What two spellings of a label have in common: "65+" and "65 plus", "0-4" and "0_4"."""
    return re.sub(r"(?<=[a-z])_|_(?=[a-z])", "", suffix(folded(label)))


def _from_file(name: str, given: dict[str, Any], axes: list[Labels], depth: int) -> list[Any]:
    for key in (key for key in given if key not in KEYS):
        raise EpibayesError(f"'{key}' does not describe a table of values. {nearest(key, KEYS)}")
    source = given["file"]
    shown = os.path.basename(source) if isinstance(source, str | os.PathLike) else "the table"
    try:
        if not axes:
            raise EpibayesError(
                "Its rows are matched to strata or units, and there are none. List the name under "
                "`vary`. For a column that changes in time, use a covariate."
            )
        if depth > 2 and "column" not in given:
            raise EpibayesError("It has more than two axes. Give a column of labels for each.")
        options = Options.from_keywords({key: given.get(key) for key in _OPTIONS})
        notes: list[str] = []
        table = _opened(source, options, axes, notes)
        for column, wanted in options.where.items():
            cells = map(_key, table.column(table.header.find(column)))
            table = table.take(np.isin(list(cells), list(map(_key, wanted))))
        reader = _Reader(name, table, NumberReader(table, options, notes), given.get("column"))
        values = reader.values(axes, depth)
    except EpibayesError as error:
        raise EpibayesError(f"In '{name}', from {shown}: {error}") from None
    if given.get("transpose", False) not in (True, False):
        raise EpibayesError(f"In '{name}': transpose must be true or false.")
    if given.get("transpose") and depth == 2 and axes[0] != axes[1]:
        raise EpibayesError(f"In '{name}': the labels tell the axes apart. Remove transpose.")
    return list((values.T if given.get("transpose") else values).tolist())


def _opened(source: object, options: Options, axes: list[Labels], notes: list[str]) -> Table:
    """The table under the header that the labels point to. They can look like numbers or dates."""
    if options.header is not None or not isinstance(source, str | os.PathLike):
        return open_table(source, options, notes)
    raw = open_table(source, dataclasses.replace(options, header=0), [])
    rows = list(zip(*(raw.column(i) for i in range(len(raw.names))), strict=True))
    wanted, header = [set(map(_key, labels)) for labels in axes], None
    for position, row in enumerate(rows):
        keys = set(map(_heading, row))
        numbers = any(is_number(cell) and _key(cell) not in set().union(*wanted) for cell in row)
        if not numbers and any(labels <= keys for labels in wanted):
            header = int(raw.rows[position])
        elif (found := max(len(labels & keys) for labels in wanted)) and (numbers or found == 1):
            header = int(raw.rows[position - 1]) if position else 0
        if header is not None:
            break
    return open_table(source, dataclasses.replace(options, header=header), notes)


def _heading(cell: object) -> str:
    """R puts an X before a name that begins with a digit."""
    return _key(re.sub(r"^X(?=\d)", "", text(cell)))


class _Reader:
    """A vector, a matrix with labels on both sides, or a long table with a column for each axis."""

    def __init__(self, name: str, table: Table, numbers: NumberReader, column: str | None) -> None:
        self.name, self.table, self.numbers, self.column = name, table, numbers, column
        self.header = [_heading(each) for each in table.names]
        self.keys = [[_key(cell) for cell in table.column(i)] for i in range(len(table.names))]

    def values(self, axes: list[Labels], depth: int) -> Floats:
        """`depth` is how many of `axes` the value has, in order; 0 if any of them may serve."""
        if not depth:
            found = [a for a in axes if self._holding(a) or self._across(a)] or axes[:1]
            axes = [next((a for a in found if self._holding(a)), found[0])]
            if self._holding(axes[0]) and self.column is None:
                axes += [a for a in found if self._across(a)][:1]
        one_row = len(axes) == len(self.table.rows) == 1 and not self._holding(axes[0])
        if one_row and (across := self._across(axes[0])):
            return np.array([self._read(i, [0])[0] for i in across])
        if len(axes) == 2 and self.column is None:
            for flipped in (False, True):
                rows, columns = axes[::-1] if flipped else axes
                if self._holding(rows) and self._across(columns):
                    matrix = self._matrix(rows, columns)
                    return matrix.T if flipped else matrix
        return self._long(axes)

    def _holding(self, labels: Labels) -> list[int]:
        """The columns that hold all these labels."""
        return [i for i, keys in enumerate(self.keys) if set(map(_key, labels)) <= set(keys)]

    def _across(self, labels: Labels) -> list[int]:
        """The columns that these labels name, if all do."""
        header = self.header
        if not set(map(_key, labels)) <= set(header):
            return []
        for label in (label for label in labels if header.count(_key(label)) > 1):
            raise EpibayesError(f"Two columns are called {quoted(label)}. Keep one.")
        return [header.index(_key(label)) for label in labels]

    def _matrix(self, rows: Labels, columns: Labels) -> Floats:
        across, labels = self._across(columns), self._holding(rows)[0]
        chosen = self._rows([rows], [labels])
        return np.column_stack([self._read(i, chosen) for i in across])

    def _long(self, axes: list[Labels]) -> Floats:
        used: list[int] = []
        for labels in axes:
            free = [i for i in self._holding(labels) if i not in used]
            if not free:
                raise self._lacking(labels, bool(used))
            used.append(free[0])
        rows = self._rows(axes, used)
        return self._read(self._value_column(used), rows).reshape([len(a) for a in axes])

    def _lacking(self, labels: Labels, across: bool) -> EpibayesError:
        seen = [self.header] if across else self.keys
        best = max(seen, key=lambda keys: len(set(keys) & set(map(_key, labels))))
        missing = [quoted(label) for label in labels if _key(label) not in best]
        found = self.table.names if across else self.table.column(self.keys.index(best))
        return EpibayesError(
            f"No {'column' if across else 'row'} has the label {listed(missing)}. The table has "
            f"{listed(quoted(cell) for cell in found if text(cell))}. Label it as the model does."
        )

    def _rows(self, axes: list[Labels], columns: list[int]) -> list[int]:
        """The row of each combination of labels."""
        places: dict[tuple[str, ...], list[int]] = {}
        for row, key in enumerate(zip(*(self.keys[i] for i in columns), strict=True)):
            places.setdefault(key, []).append(row)
        rows = []
        for labels in pd.MultiIndex.from_product(axes):
            found = places.pop(tuple(map(_key, labels)), [])
            if len(found) != 1:
                remedy = "Keep one, or choose among them with `where`" if found else "Add it"
                raise EpibayesError(f"There are {len(found)} rows for {listed(labels)}. {remedy}.")
            rows += found
        numbered = ~np.isnan(self.table.cells.numbers()).all(axis=(0, 2))
        others = [own[0] for key, own in places.items() if not set(key) & set(_TOTALS)]
        if others := [row for row in others if numbered[row]]:
            warnings.warn(
                f"'{self.name}' leaves out the rows for "
                f"{listed(quoted(self.table.column(columns[0])[row]) for row in others)}, which "
                "are not labels of the model.",
                EpibayesWarning,
                stacklevel=2,
            )
        return rows

    def _value_column(self, used: list[int]) -> int:
        table = self.table
        if self.column is not None:
            return table.header.find(str(self.column))
        if self.name in table.header and table.header.find(self.name) not in used:
            return table.header.find(self.name)
        numeric = ~np.isnan(table.cells.numbers()).all(axis=(0, 1))
        found = [i for i in np.flatnonzero(numeric) if i not in used and table.names[i]]
        if len(found) != 1:
            names = [table.names[i] for i in found] or table.names
            raise EpibayesError(
                f"Say which `column` holds the values: {listed(map(quoted, names))}."
            )
        return int(found[0])

    def _read(self, column: int, rows: list[int]) -> Floats:
        cells = self.table.cells[:, column][np.array(rows)]
        values = self.numbers.read(cells, lambda i: self.table.place(rows[i], column)).exact
        for i in np.flatnonzero(np.isnan(values))[:1]:
            raise EpibayesError(
                f"{self.table.place(rows[i], column)}: {quoted(cells.raw[i])} is not a number. "
                "Correct it."
            )
        return values
