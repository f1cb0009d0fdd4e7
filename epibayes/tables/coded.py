"""Arrays of cells, held as codes so that each distinct cell is looked at only once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from epibayes.tables.cells import Cell, text
from epibayes.tables.numbers import both_ways, both_ways_at_once, is_figure


class Pool:
    """The distinct cells of a table, and what has been found out about them."""

    def __init__(self, cells: np.ndarray | pa.Array, blank: np.ndarray | None = None) -> None:
        # Arrow's texts become objects only as they are asked for.
        self._cells = cells
        self._numbers = np.full((2, len(cells)), np.nan)
        self._whole = np.full(len(cells), np.nan)
        self._parsed = np.zeros(len(cells), dtype=bool)
        if blank is not None:
            self.blank = blank

    def take(self, codes: np.ndarray) -> np.ndarray:
        """Some cells, as objects."""
        if isinstance(self._cells, np.ndarray):
            return self._cells[codes]
        return self._cells.take(codes.ravel()).to_numpy(zero_copy_only=False).reshape(codes.shape)

    @cached_property
    def blank(self) -> np.ndarray:
        """Which cells are empty."""
        return np.fromiter((not text(cell) for cell in self._cells), bool, len(self._cells))

    def numbers(self, codes: np.ndarray) -> np.ndarray:
        """The values of some cells with a decimal point, and with a decimal comma."""
        self._parse(codes)
        return self._numbers.take(codes, axis=1)

    def whole_numbers(self, codes: np.ndarray) -> np.ndarray:
        """The values of those cells that are the same whole number with either mark."""
        self._parse(codes)
        return self._whole.take(codes)

    def _parse(self, codes: np.ndarray) -> None:
        parsed = self._parsed.take(codes)
        if parsed.all():
            return
        if isinstance(self._cells, np.ndarray):
            new = pd.unique(codes[~parsed])
            return self.learn(new, both_ways(self._cells[new]))
        # One pass over a pool of modest size is quicker than one for each of many series.
        asked = np.full(len(self._cells), len(self._cells) <= min(200 * len(codes), 100_000))
        asked[codes] = True
        new = np.flatnonzero(asked & ~self._parsed)
        self.learn(new, both_ways_at_once(self._cells.take(new)))

    def learn(self, codes: np.ndarray, values: np.ndarray) -> None:
        """Set the values of some cells."""
        point, comma = values
        self._numbers[0, codes], self._numbers[1, codes], self._parsed[codes] = point, comma, True
        self._whole[codes] = np.where(
            (point == comma) & (point == np.rint(point)), point + 0.0, np.nan
        )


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
        return self.pool.take(self.codes[index].reshape(1))[0]

    @property
    def raw(self) -> np.ndarray:
        """The cells as objects."""
        return self.pool.take(self.codes)

    @property
    def blank(self) -> np.ndarray:
        """Which cells are empty."""
        return self.pool.blank[self.codes]

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct cells in order of appearance, after each cell's position among them."""
        position, codes = pd.factorize(self.codes.ravel())
        return position.reshape(self.codes.shape), self.pool.take(codes)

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

    def whole_numbers(self) -> np.ndarray:
        """The values of a row or column, with NaN for all but plain whole numbers."""
        return self.pool.whole_numbers(self.codes)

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
