"""The paper's Fig 3 and Fig 6, as tables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

import epibayes as eb
from epibayes.papers.two_patch.scenarios import FIRST_DAY, TESTING, rescheduled


def surface(
    result: Any,
    lockdown: Iterable[Any] | None = None,
    testing: Iterable[Any] | None = None,
    *,
    leak: float = 0,
) -> pd.DataFrame:
    """Total infections for each pair of dates on which the two measures might have begun.

    Parameters
    ----------
    result
        A fit of the study, or ``study("poisson").at()`` for the paper's own surface.
    lockdown, testing
        Dates of Pudong's lockdown, which Puxi's follows by four days, and of blanket testing. By
        default every third and every fourth day from 19 March to 9 April, so
        that the real dates are among them.
    leak
        The share of cross-river transmission that goes on under lockdown.

    Returns
    -------
    DataFrame
        By lockdown, testing and quantity: the total as "scenario", its "difference" from the real
        dates without leakage, and the share "averted"; each with its mean and 95% interval.
    """
    locks = (
        pd.date_range(FIRST_DAY, "2022-04-09", freq="3D") if lockdown is None else _dates(lockdown)
    )
    tests = (
        pd.date_range(FIRST_DAY, "2022-04-09", freq="4D") if testing is None else _dates(testing)
    )
    leaking = eb.Scenario(set={"leak": leak})
    pairs = {(a, b): rescheduled(a, b) + leaking for a in locks for b in tests}
    labels = dict(zip(map(str, pairs), pairs, strict=True))
    scenarios = {label: pairs[pair] for label, pair in labels.items()}
    table = result.counterfactual(scenarios, outcomes={"total": "infections"})
    rows = [(*labels[label], quantity) for label, _, quantity in table.index]
    table.index = pd.MultiIndex.from_tuples(rows, names=["lockdown", "testing", "quantity"])
    return table.drop(index="baseline", level="quantity")


def _dates(dates: Iterable[Any]) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex([dates] if isinstance(dates, str) else list(dates))
    except (TypeError, ValueError):
        raise eb.EpibayesError(f'Give a list of dates, such as ["{TESTING}"].') from None


def validation(fit: eb.Fit) -> pd.DataFrame:
    """Each held-out count beside its forecast, by region and date.

    The mean of the column "inside" is the coverage of the 95% intervals. A chain's forecast goes on
    from the hidden counts inferred for 21 April.

    Parameters
    ----------
    fit
        A fit of the study.

    Returns
    -------
    DataFrame
        "observed", the forecast's mean, median and 95% interval, and "inside".
    """
    forecasts = getattr(fit.idata, "predictions", None)
    if forecasts is None:
        raise eb.EpibayesError("The fit has no held-out days. Give data that go past 21 April.")
    tables = {}
    for region in fit.study.observe:
        drawn = forecasts[region].stack(sample=("chain", "draw")).to_pandas()
        table = drawn.quantile([0.025, 0.5, 0.975], axis=1).T.set_axis(
            ["q2.5", "median", "q97.5"], axis=1
        )
        table.insert(0, "observed", fit.study.series[region].target)
        table.insert(1, "mean", drawn.mean(axis=1))
        table["inside"] = table["observed"].between(table["q2.5"], table["q97.5"])
        tables[region] = table.dropna(subset="observed")
    return pd.concat(tables, names=["region"])
