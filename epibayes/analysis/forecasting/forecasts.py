"""Predicted data: beyond the fitted rows, and for the rows that are still filling up."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.forecasting import hubs
from epibayes.arrays import Moment
from epibayes.dynamics.clock import plain, usual_interval
from epibayes.errors import EpibayesError
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws, predict
from epibayes.simulation.observing import Given
from epibayes.simulation.runs import Run
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.specification.series import Series

QUANTILES = {"q2.5": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q97.5": 0.975}
COLUMNS = ["mean", "sd", *QUANTILES, "observed"]


def origin(study: Declaration) -> float:
    """The time of the last fitted row, from which forecasts start."""
    return study.clock.time(study.fitted_index[-1])


def first_change(study: Declaration) -> Any:
    """The date to give a change that acts just after the last fitted row."""
    return plain(study.clock.at(origin(study) + (study.changes_at == "start")))


def check_horizon(horizon: Any) -> float:
    """A horizon as a number."""
    number = isinstance(horizon, numbers.Real) and not isinstance(horizon, bool)
    if not (number and 0 < float(horizon) < 1e9):
        raise EpibayesError(
            f"A horizon must be a positive number of days or units of time, not {horizon!r}."
        )
    return float(horizon)


def rows_ahead(study: Declaration, horizon: Any, until: Moment | None) -> pd.Index:
    """The rows to a horizon or a date; by default 4 more rows, and for dates at least 14 days."""
    if horizon is not None and until is not None:
        raise EpibayesError("Give a horizon or an until date, not both.")
    clock, last = study.clock, study.fitted_index[-1]
    if until is None and horizon is None:
        four = clock.time(last + 4.1 * usual_interval(study.fitted_index)) - origin(study)
        horizon = max(four, 14 * clock.dated)
    if until is None:
        study.timeline.check_reach(origin(study) + check_horizon(horizon))
        until = clock.at(origin(study) + horizon)
    index = study.timeline.through(until)
    if len(index) <= len(study.fitted_index):
        raise EpibayesError(
            f"No row falls after the last fitted one, {plain(last)}, and by {plain(until)}. "
            "Look further ahead."
        )
    return index


def simulate(
    draws: Draws, scenario: Scenario | None, index: pd.Index, seed: int, given: Given = "last"
) -> dict[str, np.ndarray]:
    """New data by series: (draw, row)."""
    study, rng = draws.study, np.random.default_rng([seed, *b"forecast"])
    if not study.series:
        raise EpibayesError("The study observes nothing, so there is nothing to predict.")

    def compute(run: Run) -> dict[str, np.ndarray]:
        # A chain goes on from its fitted counts only in a run whose past is the fit's.
        same_past = study.process.random and scenario is not None and _lies_ahead(scenario, study)
        return predict(dataclasses.replace(run, scenario=None) if same_past else run, rng, given)

    return ready(draws, scenario, index).collect(compute, scenario, index)


def _lies_ahead(scenario: Scenario, study: Declaration) -> bool:
    def ahead(step: Scenario) -> bool:
        dated = step.start is not None and study.clock.change_time(step.start) >= origin(study)
        return not (step.move or step.shift or step.initial) and (
            dated or not (step.set or step.scale)
        )

    return all(map(ahead, scenario.steps()))


def forecast(draws: Draws, scenario: Scenario | None, index: pd.Index, seed: int) -> pd.DataFrame:
    """The predictive distribution of each value that is due after the fitted rows."""
    study, drawn = draws.study, simulate(draws, scenario, index, seed)
    later = np.arange(len(index)) >= len(study.fitted_index)
    due = {k: later & series.surveillance.due(index) for k, series in study.series.items()}
    if not any(rows.any() for rows in due.values()):
        raise EpibayesError(f"No value is due by {plain(index[-1])}. Look further ahead.")
    return _table((study.series[k], index[rows], drawn[k][:, rows]) for k, rows in due.items())


def for_hub(
    draws: Draws,
    scenario: Scenario | None,
    index: pd.Index,
    seed: int,
    labels: Mapping[str, Any],
    samples: int | None,
) -> pd.DataFrame:
    """The forecast as a hub's quantiles, or as so many `samples`. See `Fit.hub_forecast`."""
    study, drawn = draws.study, simulate(draws, scenario, index, seed)
    later = np.arange(len(index)) >= len(study.fitted_index)
    reference = labels["reference_date"] or index[later][0]
    parts = []
    for name, target in hubs.targets(list(study.series), labels["target"]).items():
        if (due := later & study.series[name].surveillance.due(index)).any():
            paths = drawn[name][:, due]
            own = {**labels, "reference_date": reference, "target": target}
            ahead = hubs.horizons(index[due], reference, index[study.series[name].used(index)])
            kind = "quantile" if samples is None else "sample"
            solved = paths[np.isfinite(paths).all(axis=1)]
            parts.append(hubs.to_hub(solved, index[due], ahead, own, kind, samples or 0))
    if not parts:
        raise EpibayesError(f"No value is due by {plain(index[-1])}. Look further ahead.")
    return pd.concat(parts, ignore_index=True)


def _table(parts: Iterable[tuple[Series, pd.Index, np.ndarray]]) -> pd.DataFrame:
    tables, warnings = {}, []
    for series, index, drawn in parts:
        solved = np.isfinite(drawn).all(axis=1)
        if not solved.any():
            raise EpibayesError(
                f"'{series.name}' cannot be predicted that far: every solve fails. Check the rates."
            )
        if not solved.all():
            warnings.append(
                f"{(~solved).sum()} of {len(solved)} draws of '{series.name}' could not be solved, "
                "and are left out."
            )
        if len(index):
            drawn = drawn[solved]
            quantiles = np.quantile(drawn, list(QUANTILES.values()), axis=0, method="inverted_cdf")
            columns = [drawn.mean(0), drawn.std(0), *quantiles, series.target.reindex(index)]
            tables[series.name] = pd.DataFrame(np.column_stack(columns), index, COLUMNS)
    table = pd.concat(tables, names=["series"])
    table.attrs["warnings"] = warnings
    return table


def nowcast(draws: Draws, seed: int) -> pd.DataFrame:
    """The final count of each fitted row that still lacks over 0.1% of its reports."""
    study, rng = draws.study, np.random.default_rng([seed, *b"nowcast"])
    truncated = {k: s for k, s in study.series.items() if _fills_up(s)}
    if not truncated:
        raise EpibayesError(
            "No series is truncated, so all counts are final. Give a truncation, or data with "
            "versions (--as-of COLUMN)."
        )
    for name, series in truncated.items():
        if not can_nowcast(series):
            raise EpibayesError(
                f"A nowcast needs the counts of each row, and '{name}' is not fitted as such. Use "
                "the poisson or negbin likelihood, without running totals."
            )
    parts = []
    for series in truncated.values():
        rows, final = completed(series, draws, rng)
        parts.append((series, study.fitted_index[rows], final))
    return _table(parts)


def completed(
    series: Series, draws: Draws, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a series that are unfinished, and their final counts: (draw, row)."""
    found = draws.collect(lambda run: _completed(series, run, rng), index=draws.study.fitted_index)
    unfinished = np.nanmean(np.abs(found["arrived"] - 1), axis=0) > 0.001
    unfinished[-1] = True
    return series.rows[unfinished], found["final"][:, unfinished]


def _fills_up(series: Series) -> bool:
    given = series.observation
    return bool(len(series.rows)) and not (given.truncation is None and given.backfill is None)


def can_nowcast(series: Series) -> bool:
    """Whether it is a truncated series of plain counts."""
    counts = series.family.name in ("poisson", "negbin") and not series.observation.cumulative
    return counts and _fills_up(series)


def _completed(series: Series, run: Run, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each count plus its late reports. The count so far tells of a negative binomial's rate."""
    seen, (mean, *size) = series.values[:, None], observing.conditional(series, run)
    arrived = (observing.expected(series, run, complete=False) / observing.expected(series, run))[
        series.rows
    ]
    late = mean * np.maximum(1 / arrived - 1, 0)
    if size:
        late, size = late * (size[0] + seen) / (size[0] + mean), [size[0] + seen]
    # Where reports tend to be withdrawn, each stands with the same chance.
    standing = (
        rng.binomial(seen.astype(int), 1 / np.fmax(arrived, 1)) if (arrived > 1).any() else seen
    )
    return {"final": standing + series.family.sample(rng, late, *size), "arrived": arrived}
