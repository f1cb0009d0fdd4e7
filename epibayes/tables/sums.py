"""The parts of a series, such as its age groups, added up at each time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from epibayes.tables.options import Options


def add_up(
    values: np.ndarray,
    zeros: np.ndarray,
    slots: np.ndarray,
    part: np.ndarray,
    labelled: np.ndarray,
    size: int,
    running: bool,
    options: Options,
) -> tuple[np.ndarray, np.ndarray]:
    """The sum at each of `size` times, and where it is missing although some part is known.

    The arrays have an entry for each cell: its value, whether it is a blank that stands for zero,
    its time, its part, and whether that part has a label.
    """
    absent_is_zero = options.absent == "zero"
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
        present = part[labelled] * size + slots[labelled]
        if options.duplicates == "sum" or options.increments:
            present = pd.unique(present)
        parts = int(np.count_nonzero(np.bincount(part[labelled])))
        incomplete |= np.bincount(present % size, minlength=size) < max(parts, 1)
    begun = np.bincount(slots[known], minlength=size) > 0
    return np.where(incomplete, np.nan, total), incomplete & begun
