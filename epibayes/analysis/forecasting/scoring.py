"""Scores of forecasts given as draws, and the naive forecast that they are held against."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epibayes.analysis.forecasting.hubs import LEVELS
from epibayes.arrays import Seed

_RECENT = 28  # changes that the baseline draws from
SCORES = ["values", "coverage", "crps", "baseline_crps", "relative", "relative_log"]
ALL = "all"
WIS = ("wis", "dispersion", "overprediction", "underprediction", "wis_log")
INTERVAL_SCORES = (*WIS, "coverage_50", "coverage_95")


def baseline(
    history: np.ndarray,
    ahead: int,
    count: int,
    seed: Seed | Sequence[int],
    totals: bool = False,
    log: bool = False,
) -> np.ndarray:
    """The last value, moved at each step by one of the latest changes, up or down: (draw, step).

    With `log` the changes are those of log(1 + y): each score is held against the baseline of its
    own scale, as the other is far easier to beat. Running `totals` go on by their increments.
    """
    if totals and len(history) > 1:
        return history[-1] + baseline(np.diff(history), ahead, count, seed, log=log).cumsum(axis=1)
    values = np.log1p(np.maximum(history, 0)) if log else history
    changes = np.diff(values)[-_RECENT:] if len(values) > 1 else np.zeros(1)
    steps = np.random.default_rng(seed).choice(np.append(changes, -changes), (count, ahead))
    paths = np.maximum(values[-1] + steps.cumsum(axis=1), 0 if values.min() >= 0 else -np.inf)
    return np.expm1(paths) if log else paths


def interval_scores(
    observed: np.ndarray, quantiles: np.ndarray, levels: np.ndarray
) -> dict[str, np.ndarray]:
    """For each value and its row of quantiles: the weighted interval score and what goes with it.

    The score is twice the mean pinball loss. Its three parts (Bracher et al. 2021) need levels that
    pair up around the median, and coverage needs the levels of its interval; without them, NaN.
    """
    import scoringrules

    def wis(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        inside = np.clip(levels, 1e-12, 1 - 1e-12)
        return 2 * np.asarray(scoringrules.quantile_score(y[:, None], x, inside)).mean(axis=1)

    found = dict.fromkeys(INTERVAL_SCORES, np.full(len(observed), np.nan))
    found["wis"] = wis(observed, quantiles)
    logged = wis(*(np.log1p(np.maximum(x, 0)) for x in (observed, quantiles)))
    found["wis_log"] = np.where(observed >= 0, logged, np.nan)
    if np.allclose(levels, 1 - levels[::-1]):
        above, lower = quantiles - observed[:, None], (1 + np.sign(np.round(0.5 - levels, 9))) / 2
        found["overprediction"] = 2 * (np.maximum(above, 0) * lower).mean(axis=1)
        found["underprediction"] = 2 * (np.maximum(-above, 0) * lower[::-1]).mean(axis=1)
        widths = quantiles[:, ::-1] - quantiles
        found["dispersion"] = 2 * (widths * levels * lower).mean(axis=1)
    for percent in (50, 95):
        ends = np.isclose(np.abs(levels - 0.5), percent / 200)
        if ends.sum() == 2:
            low, high = quantiles[:, ends].T
            found[f"coverage_{percent}"] = 1.0 * ((low <= observed) & (observed <= high))
    return found


def score(observed: np.ndarray, drawn: np.ndarray, logged: bool) -> dict[str, np.ndarray]:
    """For each value: the 95% band, whether it holds, the CRPS and the interval scores."""
    import scoringrules

    def crps(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.asarray(scoringrules.crps_ensemble(y, x.T, estimator="pwm"))

    low, median, high = np.quantile(drawn, [0.025, 0.5, 0.975], axis=0)
    logs = (np.log1p(np.maximum(x, 0)) for x in (observed, drawn))
    levels = np.array(LEVELS)
    by_intervals = interval_scores(observed, np.quantile(drawn, levels, axis=0).T, levels)
    return {
        "q2.5": low,
        "median": median,
        "q97.5": high,
        "covered": (low <= observed) & (observed <= high),
        "crps": crps(observed, drawn),
        "log_crps": crps(*logs) if logged else np.full(len(observed), np.nan),
    } | {key: by_intervals[key] for key in WIS}


def summarize(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Mean scores by series and horizon. With several series, "all" pools them.

    Its ratios are geometric means over the series, whose scales differ.
    """
    groups = forecasts.groupby(["series", "horizon"], sort=False)
    scores = ["covered", "crps", "log_crps"]
    means = groups[[*scores, *WIS, *(f"baseline_{key}" for key in scores)]].mean()
    table = means.assign(
        values=groups.size(),
        coverage=means["covered"],
        relative=means["crps"] / means["baseline_crps"],
        relative_log=means["log_crps"] / means["baseline_log_crps"],
        baseline_coverage=means["baseline_covered"],
    )[[*SCORES, "baseline_coverage", *WIS]]
    if forecasts["series"].nunique() == 1:
        return table.sort_index()
    pooled = forecasts.groupby("horizon")
    with np.errstate(divide="ignore"):
        ratios = np.exp(np.log(table[["relative", "relative_log"]]).groupby("horizon").mean())
    together = ratios.assign(
        values=pooled.size(),
        coverage=pooled["covered"].mean(),
        baseline_coverage=pooled["baseline_covered"].mean(),
    )
    table = pd.concat([table, pd.concat({ALL: together}, names=["series"])])
    return table.iloc[np.argsort(table.index.get_level_values("horizon"), kind="stable")]
