"""Results as text, with no more digits than they support."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import pandas as pd

from epibayes.analysis.summary import INTERVAL

PRIOR_DRIVEN = "* Prior-driven: its uncertainty rests mostly on priors."
FOLDED = "A long vector shows its worst diagnostics; summary.csv and summary() have every element."
_MOST_SHOWN = 12


def number(value: Any, digits: int = 4) -> str:
    """A number to so many significant digits, with all the digits of a whole one up to 1e9."""
    if pd.isna(value):
        return ""
    whole = 10 ** (digits - 1) <= abs(value) < 1e9 or (
        abs(value) >= 1e4 and value == round(value, 0)
    )
    return f"{value:,.0f}" if whole and abs(value) < 1e9 else f"{value:.{digits}g}"


def interval(row: Any, digits: int = 3) -> str:
    """A row's median with its interval."""
    median, low, high = (number(row[key], digits) for key in ("median", "q2.5", "q97.5"))
    return median if low == high else f"{median} ({low} to {high})"


def summary_as_text(
    table: pd.DataFrame, prior_driven: Collection[str] = (), fold: bool = True
) -> pd.DataFrame:
    """A summary rounded to its Monte Carlo error. ``attrs["legend"]`` explains it."""
    columns = [key for key in ("map", "mean", "sd", "q2.5", "median", "q97.5") if key in table]
    checks = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    checks = {key: style for key, style in checks.items() if table[key].notna().any()}
    rows = {}
    vectors = table.index.str.partition("[").get_level_values(0)
    long = {name for name, count in vectors.value_counts().items() if count > _MOST_SHOWN and fold}
    for (name, row), vector in zip(table.iterrows(), vectors, strict=True):
        if vector in long:
            own = table[vectors == vector]
            worst = (
                own[list(checks)].agg({k: "max" if k == "r_hat" else "min" for k in checks})
                if checks
                else {}
            )
            cells = [
                "" if math.isnan(worst[k]) else style.format(worst[k])
                for k, style in checks.items()
            ]
            rows[f"{vector}[{len(own)} values]"] = [""] * len(columns) + cells
            continue
        error = row["mcse"] if row["mcse"] > 0 else row["sd"] / 30
        places = max(-math.floor(math.log10(error)), 0) if 0 < error < math.inf else None
        plain = places is None or places > 8
        cells = [number(row[key]) if plain else f"{row[key]:,.{places}f}" for key in columns]
        cells += ["" if math.isnan(row[k]) else style.format(row[k]) for k, style in checks.items()]
        rows[f"{name} *" if name in prior_driven else str(name)] = cells
    text = pd.DataFrame.from_dict(rows, orient="index", columns=[*columns, *checks])
    text = text.rename_axis("name")
    marked = f" {PRIOR_DRIVEN}" * bool(len(prior_driven))
    text.attrs["legend"] = f"Intervals are {INTERVAL}.{marked}{f' {FOLDED}' * bool(long)}"
    return text
