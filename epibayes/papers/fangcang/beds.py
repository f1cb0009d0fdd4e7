"""Shelter beds, and the scenarios that follow from them.

The paper draws its breaks by eye from a bed series and the number under medical observation. It
prints only some of its knots, so here a break is derived where both series are known, and is
otherwise left at the paper's date.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.fangcang.model import BREAKS, study

# The paper assumes the first. The rest are from news reports of the city's briefings: that for
# 5 April includes designated hospitals, and 8 April is our sum of municipal and district beds. We
# did not find the paper's knots for 30 April and 6 May.
SHELTERS = {"2022-02-24": 0, "2022-04-05": 47_700, "2022-04-08": 59_000, "2022-04-09": 160_000}
HOSPITALS = {"2022-02-24": 0, "2022-04-09": 8_000}  # designated beds, from the same sources
NECC, NECC_OPENED = 50_000, pd.Timestamp("2022-04-09")
SEVERE = 0.1  # the share of demand without a bed above which we call a shortage severe

# By scenario: the permanent beds added, and when the convention centre opens.
_VARIANTS: dict[str, tuple[int, Any]] = {
    "as-built": (0, NECC_OPENED),
    "no-necc": (0, None),
    "necc-early": (0, "2022-04-05"),
    "necc-late": (0, "2022-04-13"),
    **{f"permanent-{count}": (count, NECC_OPENED) for count in (10_000, 30_000, 50_000)},
}
_DAY = pd.Timedelta(days=1)


def shortage(knots: Any = None, demand: pd.Series | None = None) -> Any:
    """The bed series, and the periods in which the demand exceeds it.

    Parameters
    ----------
    knots
        Shelter beds by date; by default those that we found for Shanghai.
    demand
        The beds needed by date; by default the announced number under medical observation.

    Returns
    -------
    Shortage
        As from `Fit.shortage`.
    """
    demand = shanghai.city()["under_observation"].dropna() if demand is None else demand
    return study().at().shortage(SHELTERS if knots is None else knots, demand)


def variant(permanent: float = 0, necc: Any = NECC_OPENED, knots: Any = None) -> pd.Series:
    """The bed counts under one of the paper's scenarios.

    Parameters
    ----------
    permanent
        The permanent beds added.
    necc
        The date on which the convention centre opens; None for never.
    knots
        Shelter beds by date; by default those that we found for Shanghai.

    Returns
    -------
    Series
        Beds by date.
    """
    opening = pd.Timestamp.max if necc is None else pd.Timestamp(necc)
    built = shortage(knots, pd.Series(0.0, pd.date_range("2022-02-24", "2022-06-30")))
    beds = built.knots.astype(float)
    if opening in built.daily.index and built.daily["known"][opening]:
        beds[opening] = built.daily["beds"][opening]
    beds = beds.sort_index()
    return beds + permanent + NECC * (1 * (beds.index >= opening) - (beds.index >= NECC_OPENED))


def breaks(knots: Any = None, demand: pd.Series | None = None) -> dict[str, Any]:
    """When the worst shortage begins, stops being severe and ends.

    Parameters
    ----------
    knots, demand
        As in `shortage`.

    Returns
    -------
    dict
        The dates "begins", "eases" and "ends"; None where one is not known.
    """
    found = shortage(knots, demand)
    known = found.daily[found.daily["known"]].dropna()
    periods = found.periods[found.periods["first"].isin(known.index)]
    if periods.empty:
        return dict.fromkeys(("begins", "eases", "ends"))
    first, last = periods.loc[periods["shortfall"].idxmax(), ["first", "last"]]
    short = known[first:last]
    severe = short.index[short["beds"] < (1 - SEVERE) * short["median"]]
    after = {"eases": severe[-1] + _DAY if len(severe) else first, "ends": last + _DAY}
    return {"begins": first, **{k: v if v <= known.index[-1] else None for k, v in after.items()}}


def scenario(knots: Any, demand: pd.Series | None = None, description: str = "") -> eb.Scenario:
    """The paper's first three breaks, moved to where these beds put them.

    As in the paper, that moves transmission and testing too. To move only sheltering, use
    ``dataclasses.replace(result, only=["delta"])``.

    Parameters
    ----------
    knots, demand
        As in `shortage`.
    description
        The start of the scenario's description.

    Returns
    -------
    Scenario
        The moved breaks.
    """
    found = breaks(knots, demand)
    if found["eases"] is None:
        raise eb.EpibayesError(
            "The beds and the demand do not show when a severe shortage would end. Give later "
            "knots and a longer demand; or, if beds never run short, use 'never-short'."
        )
    dates = [found["begins"], found["eases"], found["ends"] or pd.Timestamp(BREAKS[2])]
    ordered = pd.Series([*dates, pd.Timestamp(BREAKS[3])]).cummax()
    text = f"short of beds from {dates[0]:%Y-%m-%d}, severely until {dates[1]:%Y-%m-%d}"
    move = dict(zip(BREAKS, ordered, strict=True))
    return eb.Scenario(f"{description}: {text}" if description else text, move=move)


def periods(knots: Any = None, demand: pd.Series | None = None) -> pd.DataFrame:
    """`breaks` for each of the paper's bed scenarios.

    Parameters
    ----------
    knots, demand
        As in `shortage`.

    Returns
    -------
    DataFrame
        By scenario, the three dates.
    """
    rows = {name: breaks(variant(*how, knots), demand) for name, how in _VARIANTS.items()}
    return pd.DataFrame(rows).T.apply(pd.to_datetime).rename_axis("scenario")


def scenarios(knots: Any = None, demand: pd.Series | None = None) -> dict[str, eb.Scenario]:
    """Those of the paper's bed scenarios that the knots determine, for `Fit.counterfactual`.

    Each also comes as NAME-shelter-only, in which the lockdown keeps its dates.

    Parameters
    ----------
    knots, demand
        As in `shortage`.

    Returns
    -------
    dict
        Scenarios by name.
    """
    found = {}
    for name in periods(knots, demand)["eases"].dropna().index:
        found[name] = scenario(variant(*_VARIANTS[name], knots), demand, name)
        found[f"{name}-shelter-only"] = dataclasses.replace(found[name], only=["delta"])
    return found


def needed(fit: Any, population: Any = None, **options: Any) -> pd.DataFrame:
    """`Fit.beds` as in Table 6: beds never run short, and only S and E grow with the city.

    Parameters
    ----------
    fit
        A fit of the study, or ``study().at()`` for the published parameters.
    population
        One or several sizes of city; by default Shanghai's.
    **options
        Those of `Fit.beds`.

    Returns
    -------
    DataFrame
        As from `Fit.beds`.
    """
    defaults = {"scenario": "never-short", "scale": ["S", "E"]}
    return fit.beds(population=population, **defaults | options)
