"""Scores of forecasts in the hubverse's format, against what came and against a baseline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from epibayes.analysis.forecasting import hubs, scoring
from epibayes.analysis.forecasting.versions import Versions
from epibayes.dynamics.clock import moment, usual_interval
from epibayes.errors import EpibayesError, nearest

_DRAWS = 2000
_GROUPINGS = ("target", "horizon", "location", "reference_date")


def score_each(
    forecasts: pd.DataFrame,
    data: Versions,
    baseline: pd.DataFrame | None = None,
    series: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """A row for each forecast whose value is known, with its scores and the baseline's.

    `series` names the series of each target. Without a `baseline`, the last value that was known
    on each reference date is carried forward.
    """
    table = hubs.quantiles(forecasts)
    tasks = table.index.to_frame(index=False)
    names = _series_of(tasks["target"].unique(), data, series or {})
    tasks["series"] = tasks["target"].map(names)
    tasks["group"] = tasks["location"].map(_groups_of(tasks["location"].unique(), data))
    tasks["date"] = tasks["target_end_date"].map(moment)
    wanted = pd.MultiIndex.from_frame(tasks[["group", "date", "series"]])
    observed = data.latest.stack().reindex(wanted).to_numpy(float)
    known = np.isfinite(observed)
    if not known.any():
        raise EpibayesError(
            f"The data have no value for any forecast, such as {hubs.describe(tasks.iloc[0])}. "
            "Check that they reach that date, and that their rows end on the same days."
        )
    table, observed = table[known], observed[known]
    scores = _scores(table, observed)
    if baseline is None:
        levels = table.columns.to_numpy(float)
        plain, logged = (
            _scores(pd.DataFrame(values, table.index, levels).where(table.notna()), observed)
            for values in _naive(tasks[known], data, levels)
        )
    else:
        theirs = hubs.quantiles(baseline, table.columns).reindex(table.index)
        if theirs.isna().all(axis=None):
            raise EpibayesError(
                "The baseline shares no forecast with the model. Check its targets and dates."
            )
        plain = logged = _scores(theirs, observed)
    scores = scores.assign(baseline_wis=plain["wis"], baseline_wis_log=logged["wis_log"])
    scores.insert(0, "observed", observed)
    return scores.reset_index()


def _series_of(targets: Sequence[str], data: Versions, given: Mapping[str, str]) -> dict[str, str]:
    columns = list(data.latest.columns)
    if len(targets) == len(columns) == 1:
        return {targets[0]: columns[0]}
    names = {target: given.get(target, target) for target in targets}
    for target in (target for target, name in names.items() if name not in columns):
        raise EpibayesError(
            f"The data have no series for the target '{target}'. Name it with "
            f"--columns '{target}=COLUMN'. {nearest(target, columns)}"
        )
    return names


def _groups_of(locations: Sequence[str], data: Versions) -> dict[str, str]:
    if data.groups == [""]:
        if len(locations) > 1:
            raise EpibayesError(
                "The forecasts are for several locations. Name the data's column of them with --by."
            )
        return {locations[0]: ""}
    if not set(locations) & set(data.groups):
        raise EpibayesError(
            f"The data have none of the forecasts' locations, such as '{locations[0]}'. "
            f"{nearest(locations[0], data.groups)}"
        )
    return {location: location for location in locations}


def _scores(table: pd.DataFrame, observed: np.ndarray) -> pd.DataFrame:
    """Forecasts that have the same levels are scored together."""
    values, levels = table.to_numpy(float), table.columns.to_numpy(float)
    patterns, which = np.unique(np.isfinite(values), axis=0, return_inverse=True)
    found = np.full((len(table), len(scoring.INTERVAL_SCORES)), np.nan)
    for i, has in enumerate(patterns):
        if has.any():
            rows = which.ravel() == i
            scores = scoring.interval_scores(observed[rows], values[rows][:, has], levels[has])
            found[rows] = np.column_stack([scores[key] for key in scoring.INTERVAL_SCORES])
    return pd.DataFrame(found, table.index, scoring.INTERVAL_SCORES)


def _naive(tasks: pd.DataFrame, data: Versions, levels: np.ndarray) -> np.ndarray:
    """(scale, task, level): the baseline's quantiles, for the natural and the log scale."""
    found = np.full((2, len(tasks), len(levels)), np.nan)
    interval = usual_interval(data.dates)
    for reference, made in tasks.reset_index(drop=True).groupby("reference_date"):
        if moment(reference) < data.releases[0]:
            continue
        then = data.known_on(reference).latest
        for (group, series), rows in made.groupby(["group", "series"]):
            if group not in then.index or series not in then:
                continue
            history = then.loc[group, series].dropna()
            history = history[history.index < min(moment(reference), rows["date"].min())]
            if len(history):
                gaps = np.asarray((rows["date"] - history.index[-1]) / interval, dtype=float)
                steps = np.maximum(np.rint(gaps).astype(int), 1)
                for log in (False, True):
                    paths = scoring.baseline(history.to_numpy(), steps.max(), _DRAWS, 0, log=log)
                    found[int(log), rows.index] = np.quantile(paths[:, steps - 1], levels, axis=0).T
    return found


def summarize(scored: pd.DataFrame, by: str | Sequence[str] = "horizon") -> pd.DataFrame:
    """Mean scores in each group, and over all. A relative score is a ratio of sums."""
    keys = [by] if isinstance(by, str) else list(by)
    for key in (key for key in keys if key not in _GROUPINGS):
        raise EpibayesError(f"Scores cannot be grouped by '{key}'. {nearest(key, _GROUPINGS)}")
    # Targets have different scales, so they are never added up.
    apart = ["target"] * (scored["target"].nunique() > 1 or "target" in keys)
    keys = [key for key in keys if key != "target"]

    def means(rows: pd.DataFrame) -> dict[str, float]:
        found = {"forecasts": len(rows), **rows[list(scoring.INTERVAL_SCORES)].mean()}
        for name, score in {"relative": "wis", "relative_log": "wis_log"}.items():
            ours, theirs = rows[[score, f"baseline_{score}"]].dropna().sum()
            found[name] = ours / theirs if theirs > 0 else np.nan
        return found

    table = {}
    for target, rows in scored.groupby(apart) if apart else [((), scored)]:
        for labels, group in rows.groupby(keys) if keys else ():
            table[(*target, *labels)] = means(group)
        table[(*target, *[scoring.ALL] * max(len(keys), 1))] = means(rows)
    index = pd.MultiIndex.from_tuples(table, names=[*apart, *(keys or ["horizon"])])
    return pd.DataFrame(table.values(), index if index.nlevels > 1 else index.get_level_values(0))
