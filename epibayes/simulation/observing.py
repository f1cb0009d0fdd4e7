"""A series along a run: its expected values, its log-likelihood and new data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from epibayes.arrays import Array, Floats
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.simulation import surveillance
from epibayes.simulation.runs import Run
from epibayes.specification.likelihoods.autoregression import Autoregression
from epibayes.specification.likelihoods.family import FLOOR, custom_distribution
from epibayes.specification.likelihoods.maths import NUMBERS, Maths
from epibayes.specification.series import Series

# The fitted values whose errors a prediction carries on: none, the last, or each to the next.
Given = Literal["none", "last", "each"]
_SHARE_FLOOR = 1e-12


def expected(series: Series, run: Run, complete: bool = True) -> Array:
    """The mean in every row of the run; unless `complete`, as far as truncated data have it."""
    mean = _mean(series, run, complete)
    return mean * run.evaluate(series.settings["trials"]) if series.family.share else mean


def _mean(series: Series, run: Run, complete: bool) -> Array:
    """What the family takes as its mean, which for a share is a probability."""
    xp, rows = run.backend.xp, len(run.index)
    mean = surveillance.expected(series.surveillance, run, complete)
    if series.observation.cumulative:
        counted = series.surveillance.due(run.index)
        if series.column.notna().any():
            counted[: len(series.column)] = series.column.notna().to_numpy()[:rows]
        mean = xp.cumsum(mean * run.backend.series(counted), 0)
    if series.family.share:  # rounding may pass 1, but a larger share stays impossible
        within = xp.minimum(xp.maximum(mean, 0), 1) * (1 - 2 * _SHARE_FLOOR) + _SHARE_FLOOR
        return xp.where(mean > 1 + 1e-6, mean, within)
    return xp.maximum(mean, 0) + FLOOR if series.family.positive else mean


def arguments(series: Series, run: Run) -> list[Array]:
    """The family's mean and settings in every row of the run."""
    return [_mean(series, run, complete=False), *map(run.evaluate, series.settings.values())]


def _chosen(series: Series, run: Run, value: Array) -> Array:
    constant = len(value) == 1 if run.backend is NUMPY else value.ndim == 0
    return value if constant or len(series.rows) == len(run.index) else value[series.rows]


def conditional(series: Series, run: Run, values: Array | None = None) -> list[Array]:
    """The family's mean and settings for each fitted value, given the values before it."""
    found = [_chosen(series, run, value) for value in arguments(series, run)]
    if series.phi is None or not len(series.rows):
        return found
    times = run.study.clock.times(run.index)[series.rows]
    values = series.values[:, None] if values is None else values
    phi = _chosen(series, run, _phi(series, run))
    return _errors(series, run).conditional(times, values, np.isnan(series.low), phi, *found)


def _phi(series: Series, run: Run) -> Array:
    phi = run.evaluate(series.phi or "0")
    return run.backend.xp.where((phi >= 0) & (phi < 1), phi, np.nan)


def _errors(series: Series, run: Run) -> Autoregression:
    times = run.study.clock.times(series.column.index)
    rows = np.flatnonzero(series.surveillance.column.notna())
    rows = rows[(rows - rows[:1].sum()) % series.observation.every == 0]
    gaps = np.diff(times[rows if len(rows) > 1 else series.used(series.column.index)])
    return Autoregression(series.family, np.median(gaps) if len(gaps) else 1.0, run.backend)


def add_to_model(series: Series, run: Run, dim: str) -> None:
    """Add the observed variable to the current PyMC model, with its data as `pm.Data`."""
    import pymc as pm
    import pytensor.tensor as pt

    family, censoring = series.family, series.censoring
    values = series.values.astype("int64") if family.counts else series.values
    data = pm.Data(series.data_name, values, dims=dim)
    mean, *settings = conditional(series, run, data)
    mean = pm.math.switch(surveillance.solved(series.surveillance, run), mean, -np.inf)
    if censoring is None:
        family.distribution(series.name, mean, *settings, observed=data, dims=dim)
        return

    def log_density(m: Maths, y: Array, *given: Array) -> Array:
        found, full = family.guarded(m, y, *given), [pt.full(len(values), x) for x in given]
        for rows, low, high in censoring.groups():
            own = censoring.log_probability(m, low, high, *(value[rows] for value in full))
            found = pt.set_subtensor(found[rows], own)
        return found

    custom_distribution(family, log_density, series.name, mean, *settings, observed=data, dims=dim)


def log_likelihood(series: Series, run: Run) -> Floats:
    """The log-density of each fitted value, given those before it: (row, draw)."""
    with np.errstate(all="ignore"):
        given = conditional(series, run)
        density = series.family.log_density(series.values[:, None], *given)
        if censoring := series.censoring:
            for rows, low, high in censoring.groups():
                own = (np.broadcast_to(value, density.shape)[rows] for value in given)
                density[rows] = censoring.log_probability(NUMBERS, low, high, *own)
    return np.where(np.isnan(density), -np.inf, density)


def predict_all(run: Run, rng: np.random.Generator) -> dict[str, Floats]:
    """New data by series: (row, draw). Columns that share a total are drawn together."""
    every, drawn = run.study.series, dict[str, Floats]()
    for name, series in every.items():
        if not (group := series.observation.group):
            drawn[name] = predict(series, run, rng)
        elif name not in drawn:
            drawn |= _shared_out([every[key] for key in group], run, rng)
    return {name: drawn[name] for name in every}


def _shared_out(members: Sequence[Series], run: Run, rng: np.random.Generator) -> dict[str, Floats]:
    """Each column takes its part of what the earlier ones left."""
    given = [arguments(series, run) for series in members]
    later = np.cumsum([mean for mean, *_ in given[::-1]], axis=0)[::-1]
    left, drawn = given[0][1], {}
    for series, (mean, _, *spread, count), rest in zip(members, given, later, strict=True):
        share = np.minimum(mean / rest, 1)
        own = series.family.sample(rng, share, left, *(size * rest for size in spread), count)
        drawn[series.name] = np.where(series.surveillance.due(run.index)[:, None], own, np.nan)
        left = left - own
    return drawn


def predict(series: Series, run: Run, rng: np.random.Generator, given: Given = "none") -> Floats:
    """New data for every row: (row, draw). NaN where the solve failed or no value is due."""
    found = arguments(series, run)
    if series.phi is None:
        drawn = series.family.sample(rng, *found)
    else:
        times, used = run.study.clock.times(run.index), series.used(run.index)
        with np.errstate(all="ignore"):
            known = {} if given == "none" else _fitted_errors(series, run, given == "last")
            if given == "each":  # as in the likelihood, a censored value passes on no error
                used &= ~np.isin(np.arange(len(used)), series.rows[~np.isnan(series.low)])
            drawn = _errors(series, run).simulate(
                times, used, known, rng, _phi(series, run), *found
            )
    return np.where(series.surveillance.due(run.index)[:, None], drawn, np.nan)


def _fitted_errors(series: Series, run: Run, only_last: bool) -> dict[int, Floats]:
    """By row. They are measured from the fit, so a scenario inherits them."""
    mean, exact = expected(series, run.before or run, complete=False), np.isnan(series.low)
    pairs = list(zip(series.rows[exact], series.values[exact], strict=True))
    return {
        row: series.family.error(NUMBERS, y, mean[row])
        for row, y in pairs[-1 if only_last else 0 :]
        if row < len(mean)
    }
