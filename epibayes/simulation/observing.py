"""A series along a run: its expected values, its log-likelihood and new data."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.simulation import surveillance
from epibayes.simulation.runs import Run
from epibayes.specification.likelihoods.autoregression import Autoregression
from epibayes.specification.likelihoods.families import FLOOR
from epibayes.specification.series import Series

# The fitted values whose errors a prediction carries on: none, the last, or each to the next.
Given = Literal["none", "last", "each"]


def expected(series: Series, run: Run, complete: bool = True) -> Any:
    """The mean in every row of the run; unless `complete`, as far as truncated data have it."""
    xp, rows = run.backend.xp, len(run.index)
    mean = surveillance.expected(series.surveillance, run, complete)
    if series.observation.cumulative:
        counted = series.surveillance.due(run.index)
        if series.column.notna().any():
            counted[: len(series.column)] = series.column.notna().to_numpy()[:rows]
        mean = xp.cumsum(mean * run.backend.series(counted), 0)
    return xp.maximum(mean, 0) + FLOOR if series.family.positive else mean


def _chosen(series: Series, run: Run, value: Any) -> Any:
    constant = len(value) == 1 if run.backend is NUMPY else value.ndim == 0
    return value if constant or len(series.rows) == len(run.index) else value[series.rows]


def conditional(series: Series, run: Run, values: Any = None) -> tuple[Any, Any]:
    """The mean and the noise of each fitted value, given the values before it."""
    mean = _chosen(series, run, expected(series, run, complete=False))
    noise = series.noise and _chosen(series, run, run.evaluate(series.noise))
    if series.phi is None or not len(series.rows):
        return mean, noise
    times = run.study.clock.times(run.index)[series.rows]
    values = series.values[:, None] if values is None else values
    phi = _chosen(series, run, _phi(series, run))
    return _errors(series, run).conditional(times, values, mean, noise, phi)


def _phi(series: Series, run: Run) -> Any:
    phi = run.evaluate(series.phi or "0")
    return run.backend.xp.where((phi >= 0) & (phi < 1), phi, np.nan)


def _errors(series: Series, run: Run) -> Autoregression:
    times = run.study.clock.times(series.column.index)
    rows = np.flatnonzero(series.column.notna())
    rows = rows[(rows - rows[:1].sum()) % series.observation.every == 0]
    gaps = np.diff(times[rows if len(rows) > 1 else series.used(series.column.index)])
    return Autoregression(series.family, np.median(gaps) if len(gaps) else 1.0, run.backend)


def add_to_model(series: Series, run: Run, dim: str) -> None:
    """Add the observed variable to the current PyMC model, with its data as `pm.Data`."""
    import pymc as pm

    values = series.values.astype("int64") if series.family.counts else series.values
    data = pm.Data(series.data_name, values, dims=dim)
    mean, noise = conditional(series, run, data)
    mean = pm.math.switch(surveillance.source(series.surveillance, run).ok, mean, -np.inf)
    series.family.distribution(series.name, mean, noise, observed=data, dims=dim)


def log_likelihood(series: Series, run: Run) -> np.ndarray:
    """The log-density of each fitted value, given those before it: (row, draw)."""
    with np.errstate(all="ignore"):
        density = series.family.log_density(series.values[:, None], *conditional(series, run))
    return np.where(np.isnan(density), -np.inf, density)


def predict(
    series: Series, run: Run, rng: np.random.Generator, given: Given = "none"
) -> np.ndarray:
    """New data for every row: (row, draw). NaN where the solve failed or no value is due."""
    mean = expected(series, run, complete=False)
    noise = run.evaluate(series.noise) if series.noise else None
    if series.phi is None:
        drawn = series.family.sample(mean, noise, rng)
    else:
        times, used = run.study.clock.times(run.index), series.used(run.index)
        with np.errstate(all="ignore"):
            known = {} if given == "none" else _fitted_errors(series, run, given == "last")
            drawn = _errors(series, run).simulate(
                times, used, known, mean, noise, _phi(series, run), rng
            )
    return np.where(series.surveillance.due(run.index)[:, None], drawn, np.nan)


def _fitted_errors(series: Series, run: Run, only_last: bool) -> dict[int, np.ndarray]:
    """By row. They are measured from the fit, so a scenario inherits them."""
    mean = expected(series, run.before or run, complete=False)
    pairs = list(zip(series.rows, series.values, strict=True))[-1 if only_last else 0 :]
    return {row: series.family.error(y, mean[row], np) for row, y in pairs if row < len(mean)}
