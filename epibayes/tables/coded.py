"""Arrays of cells, held as codes so that each distinct cell is looked at only once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epibayes.tables.cells import Cell, text
from epibayes.tables.numbers import both_ways, is_figure


class Pool:
    """The distinct cells of a table, and what has been found out about them."""

    def __init__(self, cells: np.ndarray, blank: np.ndarray | None = None) -> None:
        self.cells = cells
        self._numbers = np.full((2, len(cells)), np.nan)
        self._parsed = np.zeros(len(cells), dtype=bool)
        if blank is not None:
            self.blank = blank

    @cached_property
    def blank(self) -> np.ndarray:
        """Which cells are empty."""
        return np.fromiter((not text(cell) for cell in self.cells), bool, len(self.cells))

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        """The values of some cells with a decimal point, and with a decimal comma."""
        parsed = self._parsed[codes]
        if not parsed.all():
            # One pass over a pool of modest size is quicker than one for each of many series.
            small = len(self.cells) <= 200 * len(codes) and len(self.cells) <= 100_000
            new = np.flatnonzero(~self._parsed) if small else pd.unique(codes[~parsed])
            self.learn(new, both_ways(self.cells[new]))
        return self._numbers.take(codes, axis=1)

    def learn(self, codes: np.ndarray, values: np.ndarray) -> None:
        """Set the values of some cells."""
        self._numbers[:, codes], self._parsed[codes] = values, True


@dataclass(frozen=True, eq=False)
class Cells:
    """An array of cells of any shape. Indexing gives another; `at` gives one cell."""

    codes: np.ndarray
    pool: Pool

    @classmethod
    def of(cls, cells: np.ndarray | Sequence[Cell]) -> Cells:
        """Code an array of objects."""
        array = np.asarray(cells, dtype=object)
        codes, distinct = pd.factorize(array.ravel(), use_na_sentinel=False)
        return cls(codes.reshape(array.shape), Pool(distinct))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> Cells:
        return Cells(self.codes[index], self.pool)

    def at(self, *index: int | np.integer) -> Cell:
        """One cell."""
        return self.pool.cells[self.codes[index]]

    @property
    def raw(self) -> np.ndarray:
        """The cells as objects."""
        return self.pool.cells[self.codes]

    @property
    def blank(self) -> np.ndarray:
        """Which cells are empty."""
        return self.pool.blank[self.codes]

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct cells in order of appearance, after each cell's position among them."""
        position, codes = pd.factorize(self.codes.ravel())
        return position.reshape(self.codes.shape), self.pool.cells[codes]

    def map(self, function: Callable[[Any], object], dtype: type = object) -> np.ndarray:
        """Apply a function to every cell."""
        position, cells = self.distinct()
        return np.fromiter(map(function, cells), dtype, len(cells))[position]

    def groups(self, key: Callable[[Cell], str]) -> tuple[np.ndarray, np.ndarray]:
        """Number the cells so that those with one key share a number, and give the keys."""
        position, cells = self.distinct()
        group, keys = pd.factorize(np.fromiter(map(key, cells), object, len(cells)))
        return group[position], keys

    def numbers(self) -> np.ndarray:
        """The values of a row or column with a decimal point, and with a decimal comma."""
        return self.pool.numbers(self.codes)

    def figures(self) -> np.ndarray:
        """Which cells of a row or column are numbers, marked ones such as "<5" included."""
        point, comma = self.numbers()
        found = (point == point) | (comma == comma)
        if not found.all():
            found[~found] = self[~found].map(is_figure, bool)
        return found


def combined(*keys: np.ndarray) -> np.ndarray:
    """One number for each combination of whole-number keys, counting from zero as they appear."""
    group = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        group = pd.factorize(group * (int(key.max(initial=0)) + 1) + key)[0]
    return group


def firsts(group: np.ndarray) -> np.ndarray:
    """Where each group first appears, for groups that are numbered as they appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))
