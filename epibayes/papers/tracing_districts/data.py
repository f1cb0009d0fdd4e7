"""Cases by district: the announced totals, a user's table, or the authors' workbook."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai

BOUNDARY = ("jiading", "jinshan", "songjiang", "qingpu", "fengxian", "chongming")
PLACES = ("community", "quarantine")

_SHEETS = {
    "community": ("non-quarantined confirmed cases", "non-quarantined asymptomatic ca"),
    "quarantine": ("quarantined confirmed cases", "quarantined asymptomatic cases"),
}
_SPELLED = {"pudong": "Pudong New Area", "jingan": "Jing'an"}


def districts() -> pd.DataFrame:
    """Each district's population, density per km2 and group."""
    info = shanghai.district_info()
    group = np.where(info.index.isin(BOUNDARY), "boundary", "centre")
    return info.assign(density=info["population"] / info["area_km2"], group=group)


def read_workbook(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The authors' workbook, as the columns DISTRICT_community and DISTRICT_quarantine.

    It adds up the raw cells, because some of the workbook's own totals leave out five districts.

    Parameters
    ----------
    path
        The .xlsx file.

    Returns
    -------
    DataFrame
        Daily cases, for the `data` of `study`.
    """
    columns = {name: _SPELLED.get(name, name) for name in districts().index}
    parts = []
    for place, sheets in _SHEETS.items():
        confirmed, asymptomatic = (
            eb.read_table(path, sheet=sheet, time="Date", columns=columns, blank="zero")
            for sheet in sheets
        )
        parts.append((confirmed + asymptomatic).add_suffix(f"_{place}"))
    return pd.concat(parts, axis=1)


def table(data: Any) -> pd.DataFrame:
    """Whichever of these `data` is, as a table with lower-case columns."""
    if data is None:
        return shanghai.districts()
    read = read_workbook(data) if _is_workbook(data) else eb.read_table(data)
    return read.rename(columns=lambda name: str(name).strip().lower())


def _is_workbook(data: Any) -> bool:
    if not isinstance(data, str | os.PathLike) or not str(data).lower().endswith(".xlsx"):
        return False
    try:
        with pd.ExcelFile(data, engine="openpyxl") as book:
            return _SHEETS["community"][0] in book.sheet_names
    except Exception:  # read_table says what is wrong with the file
        return False
