"""Forecasts in the hubverse's format, and ensembles of them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from epibayes.dynamics.clock import moment, plain, usual_interval
from epibayes.errors import EpibayesError, nearest

TASK = ["reference_date", "target", "horizon", "target_end_date", "location"]
COLUMNS = [*TASK, "output_type", "output_type_id", "value"]
LEVELS = (0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99)
OUTPUT_TYPES = ("quantile", "sample")
SAMPLES = 100

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def horizons(dates: pd.Index, reference: object, rows: pd.Index) -> np.ndarray:
    """How many of the intervals of `rows` each date lies after the reference date.

    Horizon 0 is the row that holds the reference date.
    """
    when = moment(reference)
    if isinstance(when, pd.Timestamp) != isinstance(dates, pd.DatetimeIndex):
        raise EpibayesError(
            f"The reference date {plain(when)} does not fit the data's times. Write it like "
            f"{plain(dates[0])}."
        )
    interval = usual_interval(rows)
    # Months differ in length, so whole rows are counted from the one that holds the date.
    first = np.asarray((dates - when) / interval, dtype=float)
    nearby = np.abs(first).argmin()
    apart = np.rint(np.asarray((dates - dates[nearby]) / interval, dtype=float))
    return (apart + np.floor(first[nearby] + 1e-9)).astype(int)


def targets(names: Sequence[str], given: str | Mapping[str, str] | None) -> dict[str, str]:
    """The hub's name for each series; by default its own."""
    if isinstance(given, str) and len(names) > 1:
        raise EpibayesError(
            f"The model has several series. Say which is the target, as in {names[0]}={given}."
        )
    chosen = {names[0]: given} if isinstance(given, str) else dict(given or {})
    for name in (name for name in chosen if name not in names):
        raise EpibayesError(f"There is no series '{name}'. {nearest(name, names)}")
    targets = {name: chosen.get(name, name) for name in names}
    if len(set(targets.values())) < len(names):
        raise EpibayesError("Two series have the same target. Give each its own.")
    return targets


def to_hub(
    drawn: np.ndarray,
    dates: pd.Index,
    ahead: np.ndarray,
    labels: Mapping[str, object],
    output_type: str = "quantile",
    samples: int = SAMPLES,
) -> pd.DataFrame:
    """Draws (draw, date) as rows of a hub. `labels` give the reference date, target and location.

    A sample is one path through all the dates.
    """
    if output_type not in OUTPUT_TYPES:
        raise EpibayesError(
            f"There is no output type '{output_type}'. {nearest(output_type, OUTPUT_TYPES)}"
        )
    if output_type == "quantile":
        ids, values = np.array(LEVELS), np.quantile(drawn, LEVELS, axis=0, method="inverted_cdf")
    elif 1 <= samples <= len(drawn):
        ids = np.array([f"{labels['location']}-{i + 1}" for i in range(samples)])
        values = drawn[np.linspace(0, len(drawn) - 1, samples).astype(int)]
    else:
        raise EpibayesError(f"Ask for 1 to {len(drawn):,} samples, not {samples}.")
    rows = {
        **labels,
        "reference_date": plain(labels["reference_date"]),
        "horizon": np.repeat(ahead, len(ids)),
        "target_end_date": np.repeat([plain(date) for date in dates], len(ids)),
        "output_type": output_type,
        "output_type_id": np.tile(ids, len(dates)),
        "value": values.T.ravel(),
    }
    return pd.DataFrame(rows)[COLUMNS]


def read_hub(source: Source) -> pd.DataFrame:
    """The quantiles and samples of a hub's CSV or Parquet file, or of a DataFrame, checked."""
    name = "The forecasts" if isinstance(source, pd.DataFrame) else os.fspath(source)
    try:
        if isinstance(source, pd.DataFrame):
            frame = source
        elif Path(source).suffix.lower() == ".parquet":
            frame = pd.read_parquet(source)
        else:
            frame = pd.read_csv(source, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip()
        raise EpibayesError(f"Cannot read {name} ({cause}). Give a hub's CSV file.") from None
    if missing := [column for column in COLUMNS if column not in frame]:
        raise EpibayesError(
            f"{name}: there is no column {', '.join(missing)}. A hub's table has "
            f"{', '.join(COLUMNS)}."
        )
    frame = frame.loc[frame["output_type"].isin(OUTPUT_TYPES), COLUMNS].reset_index(drop=True)
    if frame.empty:
        raise EpibayesError(f"{name}: no row is a quantile or a sample. Give some that are.")
    try:
        return _checked(frame)
    except EpibayesError as error:
        raise EpibayesError(f"{name}: {error}") from None


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    def numbers(column: pd.Series) -> pd.Series:
        found = pd.to_numeric(column, errors="coerce").astype(float)
        for cell in column[~np.isfinite(found)][:1]:
            raise EpibayesError(f"the {column.name} '{cell}' is not a number. Correct that row.")
        return found

    quantile = frame["output_type"] == "quantile"
    levels = numbers(frame.loc[quantile, "output_type_id"]).round(6)
    if not levels.between(0, 1).all():
        raise EpibayesError("a quantile's output_type_id must lie between 0 and 1. Correct it.")
    ids = frame["output_type_id"].astype(str).astype(object).mask(quantile, levels)
    dates = {
        key: frame[key].map({date: plain(date) for date in frame[key].unique()})
        for key in ("reference_date", "target_end_date")
    }
    frame = frame.assign(
        **dates,
        location=frame["location"].astype(str),
        horizon=numbers(frame["horizon"]).astype(int),
        output_type_id=ids.infer_objects(),
        value=numbers(frame["value"]),
    )
    for _, row in frame[frame.duplicated(COLUMNS[:-1])][:1].iterrows():
        raise EpibayesError(
            f"{describe(row)} has the {row['output_type']} {row['output_type_id']} twice. Give "
            "each model a table of its own."
        )
    ordered = frame[quantile].sort_values("output_type_id")
    for _, row in ordered[ordered.groupby(TASK)["value"].diff() < -1e-9][:1].iterrows():
        raise EpibayesError(f"the quantiles of {describe(row)} fall as the level rises. Sort them.")
    return frame


def describe(row: Mapping[str, object] | pd.Series) -> str:
    """One forecast, in words."""
    return (
        f"the forecast of '{row['target']}' in {row['location']} from {row['reference_date']} "
        f"for {row['target_end_date']}"
    )


def quantiles(frame: pd.DataFrame, levels: Sequence[float] = LEVELS) -> pd.DataFrame:
    """A row for each forecast, and a column for each level. Samples give those of `levels`."""
    kinds = dict(list(frame.groupby("output_type")))
    parts = []
    if "quantile" in kinds:
        rows = kinds["quantile"].astype({"output_type_id": float})
        parts.append(rows.pivot(index=TASK, columns="output_type_id", values="value"))
    if "sample" in kinds:
        parts.append(kinds["sample"].groupby(TASK)["value"].quantile(np.array(levels)).unstack())
    table = pd.concat(parts)
    table = table[~table.index.duplicated()].dropna(axis=1, how="all")
    return table.sort_index(axis=1).rename_axis(columns="output_type_id")


def from_quantiles(table: pd.DataFrame) -> pd.DataFrame:
    """The inverse of `quantiles`."""
    rows = table.rename_axis(columns="output_type_id").stack().dropna().rename("value")
    return rows.reset_index().assign(output_type="quantile")[COLUMNS]


def ensemble(
    forecasts: Sequence[Source], method: str = "median", weights: Sequence[float] | None = None
) -> pd.DataFrame:
    """Combine the forecasts of several models.

    Each forecast is combined from the models that made it.

    Parameters
    ----------
    forecasts
        For each model, a table or a file in the hubverse's format, with quantiles or samples.
    method
        "median" or "mean" of the models' values at each quantile level; or "mixture", the linear
        pool of their distributions, which is wider where the models disagree.
    weights
        One for each model, for "mean" and "mixture". By default they are equal.

    Returns
    -------
    DataFrame
        Quantiles in the hubverse's format.
    """
    methods = ("median", "mean", "mixture")
    if method not in methods:
        raise EpibayesError(f"There is no ensemble method '{method}'. {nearest(method, methods)}")
    if isinstance(forecasts, pd.DataFrame | str | os.PathLike) or len(forecasts) < 2:
        raise EpibayesError("An ensemble needs two models or more. Give a table for each.")
    if weights is not None and method == "median":
        raise EpibayesError("A median takes no weights. Use the method mean or mixture.")
    given = np.ones(len(forecasts)) if weights is None else np.asarray(weights, dtype=float)
    if given.shape != (len(forecasts),) or not ((given > 0) & np.isfinite(given)).all():
        raise EpibayesError(f"Give {len(forecasts)} weights above zero: one for each model.")
    frames = [read_hub(source) for source in forecasts]
    stated = (f.loc[f["output_type"] == "quantile", "output_type_id"] for f in frames)
    levels = sorted({float(level) for column in stated for level in column.unique()}) or LEVELS
    tables = [quantiles(frame, levels) for frame in frames]
    tasks = pd.concat(tables).index.unique().sort_values()
    values = np.stack([table.reindex(tasks, columns=levels).to_numpy() for table in tables])
    made, wanted = np.isfinite(values).any(axis=2), np.isfinite(values).any(axis=0)
    for _, task, _ in np.argwhere(made[..., None] & wanted & np.isnan(values))[:1]:
        raise EpibayesError(
            f"The models give different quantile levels for "
            f"{describe(dict(zip(TASK, tasks[task], strict=True)))}. Give all the same levels."
        )
    shares = given[:, None] * made / (given @ made)
    if method == "mixture":
        combined = np.full(wanted.shape, np.nan)
        for i, own in enumerate(wanted):
            models = values[made[:, i], i][:, own]
            combined[i, own] = _mixed(models, np.array(levels)[own], shares[made[:, i], i])
    elif method == "mean":
        combined = np.where(wanted, np.nansum(shares[..., None] * values, axis=0), np.nan)
    else:
        combined = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)
    return from_quantiles(pd.DataFrame(combined, tasks, levels))


def _mixed(values: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Quantiles of a mixture. A model is uniform between its quantiles, and ends at the outer."""
    points = np.unique(values)
    points = np.sort(np.concatenate([np.nextafter(points, -np.inf), points]))
    below = shares @ [np.interp(points, own, levels, left=0, right=1) for own in values]
    return np.clip(np.interp(levels, below, points), values.min(), values.max())
