"""The paper's district questions, answered over the posterior."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

import epibayes as eb
from epibayes.papers.tracing_districts import data
from epibayes.papers.tracing_districts.published import UNDER_5
from epibayes.papers.tracing_districts.scenarios import release

LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
DATES = tuple(pd.date_range("2022-05-05", "2022-06-04", freq="5D"))
_QUANTILES = {"q2.5": 0.025, "median": 0.5, "q97.5": 0.975}
_OUTCOMES = {
    "Rc_march": "at(R_control, '2022-03-01')",
    "Rc_may": "at(R_control, '2022-05-31')",
    "Rc_reopened": "Rc_reopened",
    "under_5": UNDER_5,
}
_DAY = np.timedelta64(1, "D")


def _check(fit: Any) -> None:
    if fit.study.name != "tracing-districts":
        raise eb.EpibayesError(
            f"This is a fit of '{fit.study.name}'. Make one with: epibayes fit tracing-districts"
        )


def _interval(draws: np.ndarray) -> dict[str, Any]:
    """Over the first axis. A date that never comes sorts last, and stays NaT."""
    ordered = np.sort(draws, axis=0)
    return {key: ordered[int(np.ceil(share * len(draws))) - 1] for key, share in _QUANTILES.items()}


def districts(fit: Any, draws: int | None = 1000) -> pd.DataFrame:
    """Each district's Rc and the date from which it stays under 5 expected cases a day.

    Rc is given in March, on 31 May, and at March's contact with May's tracing and diagnosis. Each
    quantity has a median and a 95% interval. `attrs["density"]` relates the date to density in each
    draw: by Spearman's correlation, and by the slope in days for each doubling of density. A date
    beyond the study's end counts there as the day after it.

    Parameters
    ----------
    fit
        A fit of the study.
    draws
        The most draws to use; None for all.

    Returns
    -------
    DataFrame
        By district, in order of density.
    """
    _check(fit)
    found = fit.by_unit(_OUTCOMES, draws=draws)
    info = data.districts().loc[found["district"].to_numpy(), ["group", "population", "density"]]
    columns = {
        f"{name}_{key}": values
        for name in _OUTCOMES
        for key, values in _interval(found[name].to_numpy()).items()
    }
    dates, end = found["under_5"].to_numpy(), np.datetime64(fit.study.end)
    table = info.assign(**columns, under_5_never=np.isnat(dates).mean(axis=0))
    if len(info) > 2:
        days = np.where(np.isnat(dates), 1, (dates - end) / _DAY)
        doublings = np.log2(info["density"].to_numpy())
        ranks = scipy.stats.rankdata(days, axis=1), scipy.stats.rankdata(doublings)
        relation = {
            "spearman": np.array([np.corrcoef(row, ranks[1])[0, 1] for row in ranks[0]]),
            "days_per_doubling": np.polyfit(doublings, days.T, 1)[0],
        }
        table.attrs["density"] = {
            name: {key: float(value) for key, value in _interval(values).items()}
            for name, values in relation.items()
        }
    return table.sort_values("density")


def releases(fit: Any, draws: int | None = 1000) -> pd.DataFrame:
    """The boundary group's cases in June, and its risk of resurgence, under each release.

    "resurgence" is the probability that the group as a whole has more cases on 30 June than on 16
    June, and "resurgence_in_any" that one of its districts has.

    Parameters
    ----------
    fit
        A fit of the study.
    draws
        The most draws to use; None for all.

    Returns
    -------
    DataFrame
        By release: the median and 95% interval of June's cases, both risks, and the paper's cases.
    """
    _check(fit)
    boundary = [name for name in fit.study.coords["district"] if name in data.BOUNDARY]
    if not boundary:
        raise eb.EpibayesError(
            f"The fit has none of the boundary group: {', '.join(data.BOUNDARY)}."
        )
    contact = {"above": "at(c, '2022-05-10') > c1"}
    above = float(fit.by_unit(contact, draws=draws, units=boundary)["above"].mean())
    if above > 0.25:
        warnings.warn(
            f"With probability {above:.0%} a boundary district's contact on 10 May is above its "
            "normal level, so a release lowers it. The fit credits tracing with too much: fix q1, "
            "q2 and q3, or give them firmer priors.",
            eb.EpibayesWarning,
            stacklevel=2,
        )
    outcomes = {
        "june": "total(cases, '2022-06-01', '2022-06-30')",
        "rise": "at(cases, '2022-06-30') - at(cases, '2022-06-16')",
    }
    published = {f.scenario: f.number for f in fit.study.published if f.formula == "june_cases"}
    rows = {}
    for name in (None, *fit.study.scenarios):
        found = fit.by_unit(outcomes, name, until="2022-06-30", draws=draws, units=boundary)
        rows[name or "no-release"] = {
            **_interval(found["june"].sum("district", skipna=False).to_numpy()),
            "resurgence": float((found["rise"].sum("district") > 0).mean()),
            "resurgence_in_any": float((found["rise"] > 0).any("district").mean()),
            "published": published.get(name, np.nan),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("release")


def surfaces(
    fit: Any,
    levels: Iterable[float] = LEVELS,
    dates: Iterable[Any] = DATES,
    draws: int | None = 200,
    **options: Any,
) -> Any:
    """The outcomes of a linked release over its level and date, as in Fig. 6c and d.

    Parameters
    ----------
    fit
        A fit of the study.
    levels, dates
        The shares of normal contact, and the days of release.
    draws
        The most draws to use; None for all.
    **options
        Those of `Fit.surface`.

    Returns
    -------
    Dataset
        As from `Fit.surface`.
    """
    _check(fit)
    over = {"level": levels, "date": dates}
    return fit.surface(over, release, until="2022-06-30", draws=draws, **options)
