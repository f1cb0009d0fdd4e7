"""How June depends on the rates (Table 2), and on the level and date of a release (Fig. 5)."""

from __future__ import annotations

import pandas as pd
import xarray as xr

import epibayes as eb
from epibayes.papers.tracing.model import study
from epibayes.papers.tracing.scenarios import FASTER_AS_PRINTED

# Each factor was chosen to close the gap. They show the sensitivity, and claim no cause.
CHANGES: dict[str, dict[str, float]] = {
    "none": {},
    "c4 times 1.18": {"c4": 1.18},
    "delta3 times 0.89": {"delta3": 0.89},
}


def table_2_sensitivity() -> pd.DataFrame:
    """Table 2's cases in June over those that Table 1 gives, as it is and with one rate changed.

    Returns
    -------
    DataFrame
        By change: the lowest and the highest ratio among the 16 strategies, at Table 1's values
        and against the mean over its intervals; and the final size at Table 1's values.
    """
    point = study().at()
    figures = (figure for figure in point.study.published if figure.formula == "june_cases")
    published = {str(figure.scenario): figure.number for figure in figures}
    strategies = {name: point.study.scenarios[name] for name in published} | FASTER_AS_PRINTED
    readings = {"at Table 1": point, "over its intervals": point.within_intervals(128)}
    rows = {}
    for label, factors in CHANGES.items():
        change = eb.Scenario(scale=factors)
        row: dict[str, float] = {}
        for reading, values in readings.items():
            changed = {name: change + strategy for name, strategy in strategies.items()}
            table = values.counterfactual(changed, outcomes={"x": "june_cases"}, until="2022-06-30")
            ratios = pd.Series(published) / table["mean"].xs(("x", "scenario"), level=[1, 2])
            row |= {f"lowest {reading}": ratios.min(), f"highest {reading}": ratios.max()}
        rows[label] = row | {"final size": point.evaluate("final_size", change)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("change")


def critical_curve(surface: xr.Dataset, risk: float = 0) -> pd.Series:
    """Fig. 5's critical curve: how far a release can go, by its date.

    Parameters
    ----------
    surface
        The result of `Fit.surface` over "level" and "date", with the outcome "resurgence".
    risk
        The probability of a resurgence that is tolerated.

    Returns
    -------
    Series
        By date, the highest level of the grid up to which the risk is at most that; NaN if none.
    """
    chances = surface["resurgence"].transpose("level", "date").to_pandas().sort_index()
    safe = (chances <= risk).cummin()
    return safe.apply(lambda column: column.index[column].max()).astype(float)
