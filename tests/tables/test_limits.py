import gzip
import io
import tracemalloc

import pandas as pd
import pytest

from epibayes.errors import EpibayesError
from epibayes.tables import read_table
from epibayes.tables.limits import LIMITS

FRAME = pd.DataFrame({"day": range(1, 2001), "a": 1, "b": 2})


def saved(write):
    file = io.BytesIO()
    write(file, index=False)
    return file.getvalue()


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
@pytest.mark.parametrize(
    ("unit", "limit"), [("bytes", 99), ("cells", 99), ("rows", 99), ("columns", 2), ("times", 99)]
)
def test_each_limit_holds_in_each_format(read, monkeypatch, kind, unit, limit):
    monkeypatch.setitem(LIMITS, unit, limit)
    with pytest.raises(EpibayesError, match=f"limit of {limit} {unit}"):
        read(saved(getattr(FRAME.head(200), f"to_{kind}")))


def test_a_compressed_file_is_measured_unpacked(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10_000)
    with pytest.raises(EpibayesError, match="limit of 10,000 bytes"):
        read(gzip.compress(b"1,1\n" * 100_000))


def test_refusal_comes_before_the_memory_is_spent(read, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(LIMITS["bytes"] + 1)

    def refusals():
        with pytest.raises(EpibayesError, match="bytes"):
            read_table(tmp_path / "large.csv")
        with pytest.raises(EpibayesError, match="mistyped time"):
            read("day,n / 1,1 / 2,1 / 3,1 / 4,1 / 9000000000,1")

    assert peak_memory(refusals) < 2e6


def test_memory_grows_in_proportion(read):
    small, large = (saved(FRAME.head(rows).to_csv) for rows in (500, 2000))
    read(small)
    assert peak_memory(lambda: read(large)) < 5 * peak_memory(lambda: read(small))
