"""Shanghai's announced figures for spring 2022. data/README.md gives their sources."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package once installed, and beside it in a checkout.
FOLDER = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"


def _dated(name: str) -> pd.DataFrame:
    return pd.read_csv(FOLDER / name, index_col="date", parse_dates=True).astype(float)


def city() -> pd.DataFrame:
    """The whole city by day, 24 February to 30 June."""
    return _dated("shanghai_2022_city.csv")


def districts(conversions: bool = False) -> pd.DataFrame:
    """Positives by district and day. With `conversions`, those later confirmed count twice."""
    return _dated(f"shanghai_2022_districts{'_announced' * conversions}.csv")


def district_info() -> pd.DataFrame:
    """Each district's population and area."""
    return pd.read_csv(FOLDER / "shanghai_district_info.csv", index_col="district")
