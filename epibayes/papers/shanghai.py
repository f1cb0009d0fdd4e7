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
    """The whole city by day, 24 February to 30 June.

    Returns
    -------
    DataFrame
        By date: new cases of each kind, where they were found, inpatients and deaths.
    """
    return _dated("shanghai_2022_city.csv")


def districts(conversions: bool = False) -> pd.DataFrame:
    """Positives by district and day.

    Parameters
    ----------
    conversions
        Whether those who were later confirmed count a second time, as they were announced.

    Returns
    -------
    DataFrame
        By date, with a column for each district.
    """
    return _dated(f"shanghai_2022_districts{'_announced' * conversions}.csv")


def district_info() -> pd.DataFrame:
    """Each district's population and area.

    Returns
    -------
    DataFrame
        By district: "population" and "area_km2".
    """
    return pd.read_csv(FOLDER / "shanghai_district_info.csv", index_col="district")
