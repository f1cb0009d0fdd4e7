"""Whether the data look like a fit's own predictions, series by series.

Each statistic is computed alike for the data and for every predicted data set, so its p-value holds
for any likelihood and process. A warning needs both a small p-value and a departure that matters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from epibayes.dynamics.expressions.parsing import Expression
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration
from epibayes.specification.series import Series

COLUMNS = [
    "fitted",
    "covered",
    "coverage",
    "coverage_p",
    "held_out",
    "held_out_covered",
    "held_out_coverage",
    "held_out_p",
    "autocorrelation",
    "autocorrelation_p",
    "dispersion",
    "dispersion_p",
    "weekday_p",
]
_DRIFT = "Look for a change that the model lacks, such as transmission that drifts."
_OVERDISPERSED = {
    "poisson": "negbin-ar",
    "chisq": "negbin-ar",
    "binomial": "beta-binomial",
    "multinomial": "dirichlet-multinomial",
    "zero-inflated-poisson": "zero-inflated-negbin",
}
_DRAWS = 1000
_FEWEST = 8  # values, for a correlation or a variance
_RARE = 0.005
_RARE_HELD_OUT = 0.05  # a forecast's misses come together, so they are weaker evidence


def check(draws: Draws, seed: int = 0) -> pd.DataFrame:
    """One row for each series with data, and sentences in `attrs["warnings"]`."""
    study = draws.study
    if study.data is None:
        raise EpibayesError("There are no data to check the predictions against. Give some.")
    index = study.timeline.through(study.data.index[-1])
    rng = np.random.default_rng([seed, *b"checks"])
    predicted = draws.thinned(_DRAWS).predict(rng, index=index, given="each")
    rows, warnings = {}, []
    for name, series in study.series.items():
        target = _filled(series, predicted[name], rng)
        seen = np.flatnonzero(series.used(index) & np.isfinite(target))
        drawn = predicted[name][:, seen]
        drawn = drawn[np.isfinite(drawn).all(axis=1)]
        if not len(seen):
            continue
        if len(drawn) < min(len(draws), 20):
            warnings.append(f"'{name}' cannot be checked: nearly all of its predictions failed.")
            continue
        both, count = np.vstack([target[seen], drawn]), len(series.rows)
        rows[name] = _coverage(both[:, :count], "fitted", "covered", "coverage", "coverage_p")
        rows[name] |= _coverage(both[:, count:], *COLUMNS[4:8])
        if count >= _FEWEST:
            rows[name] |= _residuals(both[:, :count], index[series.rows], series, rng)
        warnings += _warnings(dict.fromkeys(COLUMNS, np.nan) | rows[name], series, study)
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=COLUMNS)
    table = table.rename_axis("series")
    table.attrs["warnings"] = warnings + running_total_warnings(study)
    return table


def _filled(series: Series, drawn: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The data, with each fitted value that is censored drawn from the predictions that it allows.

    If it allows none, it takes the limit nearest to them.
    """
    target = series.target.to_numpy().copy()
    for row, low, high in zip(series.rows, series.low, series.high, strict=True):
        if not np.isnan(low):
            inside = drawn[(low <= drawn[:, row]) & (drawn[:, row] <= high), row]
            nearest = np.clip(np.median(drawn[:, row]), low, high)
            target[row] = rng.choice(inside) if len(inside) else nearest
    return target


# In what follows, the first row of `both` is the data and the others are predictions.
def _p(statistic: np.ndarray) -> float:
    """The share of predictions whose statistic is as large as the data's."""
    return float((statistic >= statistic[0]).mean())


def _coverage(both: np.ndarray, *keys: str) -> dict[str, float]:
    if not (count := both.shape[1]):
        return dict.fromkeys(keys[:2], 0)
    low, high = np.quantile(both[1:], [0.025, 0.975], axis=0)
    inside = ((low <= both) & (both <= high)).sum(axis=1)
    return dict(zip(keys, (count, inside[0], inside[0] / count, _p(-inside)), strict=True))


def _residuals(
    both: np.ndarray, index: pd.Index, series: Series, rng: np.random.Generator
) -> dict[str, float]:
    broken_ties = both + rng.uniform(0, 0.5, both.shape) * series.family.counts
    scores = scipy.special.ndtri((scipy.stats.rankdata(broken_ties, axis=0) - 0.5) / len(both))
    scores -= scores.mean(axis=1, keepdims=True)
    spread = np.maximum((scores**2).sum(axis=1), 1e-12)
    correlation = (scores[:, 1:] * scores[:, :-1]).sum(axis=1) / spread
    squares = _surprises(both, 0.25 if series.family.counts else 1e-300).mean(axis=1)
    found = {
        "autocorrelation": correlation[0],
        "autocorrelation_p": _p(correlation),
        "dispersion": squares[0] / max(squares[1:].mean(), 1e-300),
        "dispersion_p": _p(squares),
    }
    if isinstance(index, pd.DatetimeIndex) and len(index) >= 21 and index.day_of_week.nunique() > 4:
        changes, days = np.diff(scores), index.day_of_week[1:]
        means = np.array([changes[:, days == day].mean(axis=1) for day in np.unique(days)])
        found["weekday_p"] = _p(means.var(axis=0) / np.maximum(changes.var(axis=1), 1e-12))
    return found


def _surprises(both: np.ndarray, least_variance: float) -> np.ndarray:
    """Squared Pearson residuals, less what the predictions say follows from the value before."""
    errors = both - both[1:].mean(axis=0)
    before, after = errors[:, :-1], errors[:, 1:]
    slope = (before * after)[1:].sum(axis=0) / np.maximum((before[1:] ** 2).sum(axis=0), 1e-300)
    errors = np.column_stack([errors[:, 0], after - slope * before])
    return errors**2 / (errors[1:].var(axis=0) + least_variance)


def _warnings(row: dict[str, Any], series: Series, study: Declaration) -> Iterator[str]:
    name, family = f"'{series.name}'", series.family
    chain = study.process.random
    wider = (
        "Give the process more noise, or fit its expected flows with the negbin-ar likelihood."
        if chain
        else _DRIFT
        if family.name not in _OVERDISPERSED
        else f"Use a likelihood with overdispersion, such as {_OVERDISPERSED[family.name]}."
    )
    if row["coverage"] < 0.85 and row["coverage_p"] < _RARE:
        yield (
            f"The fit is overconfident about {name}: its 95% band holds only {row['covered']} of "
            f"the {row['fitted']} fitted values ({row['coverage']:.0%}). {wider}"
        )
    if row["held_out_coverage"] < 0.8 and row["held_out_p"] < _RARE_HELD_OUT:
        yield (
            f"The forecast of {name} is overconfident: its 95% band holds only "
            f"{row['held_out_covered']} of the {row['held_out']} held-out values "
            f"({row['held_out_coverage']:.0%}). {wider}"
        )
    if row["autocorrelation"] > 0.2 and row["autocorrelation_p"] < _RARE:
        plain = family.name if family.noise else "negbin"
        possible = family.persists or family.name == "chisq"
        remedy = f"Use the {plain}-ar likelihood." if possible else _DRIFT
        remedy = wider if chain or series.phi else remedy
        yield (
            f"The errors of {name} come in runs (lag-1 correlation {row['autocorrelation']:.2f}), "
            f"so its {row['fitted']} values tell less than the fit assumes, and the parameters' "
            f"intervals are too narrow. {remedy}"
        )
    if row["dispersion"] > 1.5 and row["dispersion_p"] < _RARE:
        yield (
            f"{name} is overdispersed: its errors have {row['dispersion']:,.1f} times the variance "
            f"that the fit allows. {wider}"
        )
    if row["dispersion"] < 0.5 and row["dispersion_p"] > 1 - _RARE and not chain:
        yield (
            f"{name} is smoother than the fit expects: its errors have {row['dispersion']:.2g} "
            "times the variance. Check whether the data were averaged or accumulated."
        )
    if row["weekday_p"] < _RARE / 2 and series.observation.weekday is False and not family.share:
        yield f"The errors of {name} follow the day of the week. Observe it with weekday=True."


def running_total_warnings(study: Declaration) -> list[str]:
    """A sentence if running totals are fitted as if their errors were independent."""
    totals = [
        f"'{name}'"
        for name, series in study.series.items()
        if len(series.rows) and series.phi is None and is_running_total(study, series)
    ]
    if not totals:
        return []
    return [
        f"{', '.join(totals)} {'are' if len(totals) > 1 else 'is'} fitted as running totals. Each "
        "total carries every earlier error, so the errors are not independent, as least squares, "
        "chi-square and this fit assume, and the intervals are too narrow. Fit the counts of each "
        "row, with the negbin or negbin-ar likelihood."
    ]


def is_running_total(study: Declaration, series: Series) -> bool:
    """Whether it sums its rows, or observes only compartments that nothing leaves."""
    if series.family.share:  # each row is a new sample
        return False
    system = study.system
    named: dict[str, Expression] = {**system.where, **study.derived, **study.outcomes}
    inputs = study.inputs_of([series.mean])
    expressions = [series.mean, *(named[name] for name in inputs if name in named)]
    on_path = {name for name in inputs if name in system.compartments or name in system.flows}
    sinks = set(system.compartments) - {flow.source for flow in system.flows.values()}
    summed = any("cumsum" in expression.calls for expression in expressions)
    return series.observation.cumulative or (bool(on_path) and (summed or on_path <= sinks))
