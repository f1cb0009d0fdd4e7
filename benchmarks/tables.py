"""CPU time and peak memory of `read_table` as its input grows, beside `pandas.read_csv`."""

import gc
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.tables import read_table

DAYS = pd.date_range("2020-01-01", periods=1000).strftime("%Y-%m-%d")
RANDOM = np.random.default_rng(0)


def long(cells: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rows = np.arange(cells // 3 // 1000 * 1000)
    table = {
        "date": DAYS[rows % 1000],
        "place": rows // 1000,
        "cases": RANDOM.poisson(50, len(rows)),
    }
    return pd.DataFrame(table), {"sum_over": "place"}


def wide(cells: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    table = pd.DataFrame(RANDOM.poisson(50, (cells // 1000, 1000)).cumsum(1), columns=DAYS)
    table.insert(0, "place", [f"place {row}" for row in table.index])
    return table, {"cumulative": True}


def line_list(cells: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rows = cells // 2
    return pd.DataFrame({"id": range(rows), "onset": RANDOM.choice(DAYS, rows)}), {
        "line_list": True
    }


def measurements(cells: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rows = cells // 5
    table = pd.DataFrame(RANDOM.lognormal(size=(rows, 4)).round(6), columns=list("abcd"))
    return table.rename_axis("time").reset_index(), {}


def seconds(action: Callable[[], object]) -> float:
    """The least CPU time of three runs."""
    return min(timeit.repeat(action, "gc.enable()", time.process_time, 3, 1, {"gc": gc}))


def megabytes(action: Callable[[], object]) -> float:
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    print("layout            cells  seconds  to read_csv  megabytes")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for layout in (long, wide, line_list, measurements):
            for cells in (100_000, 1_000_000):
                table, options = layout(cells)
                table.to_csv(path, index=False)
                read = partial(read_table, path, **options)
                ours, peer = seconds(read), seconds(partial(pd.read_csv, path))
                print(
                    f"{layout.__name__:13}{cells:10,}{ours:9.2f}{ours / peer:13.1f}"
                    f"{megabytes(read):11.0f}"
                )


if __name__ == "__main__":
    main()
