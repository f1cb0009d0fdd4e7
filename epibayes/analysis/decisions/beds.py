"""Beds: a supply through known points, its shortages, and the number that would suffice."""

from __future__ import annotations

import ast
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.interpolate
import scipy.stats

from epibayes.analysis.decisions import counterfactuals
from epibayes.analysis.decisions.control_problem import is_number
from epibayes.arrays import Moment
from epibayes.dynamics.clock import Clock, index_of, moment, plain
from epibayes.dynamics.expressions.parsing import from_tree
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario


def default_demand(study: Declaration) -> str:
    """The x of a study's outcome `beds = "max(x)"`."""
    match study.outcomes["beds"].tree if "beds" in study.outcomes else None:
        case ast.Call(func=ast.Name(id="max"), args=[inner]):
            return from_tree(inner).text
    raise EpibayesError('Say who needs a bed, as in demand="H", or declare beds = "max(H)".')


def demanded(draws: Draws, demand: str, scenario: Scenario | None, index: pd.Index) -> np.ndarray:
    """The beds in use: (draw, row)."""
    solved = counterfactuals.ready(draws, scenario, index)
    values = solved.collect(lambda run: {"x": run.series(demand)}, scenario, index)["x"]
    if np.isnan(values).any():
        raise EpibayesError(
            f'"{demand}" has no value in {np.isnan(values).any(axis=1).mean():.1%} of the draws. '
            "Check the expression, or give the study more steps."
        )
    return values


def supply(knots: Any, index: pd.Index, clock: Clock) -> pd.DataFrame:
    """Beds by PCHIP. They are constant outside the knots, where "known" is false."""
    if not isinstance(knots, Mapping | pd.Series):
        raise EpibayesError('Give the knots as beds by date, such as {"2022-04-05": 47700, ...}.')
    pairs = knots.dropna().items() if isinstance(knots, pd.Series) else knots.items()
    points = sorted(((clock.time(when), beds) for when, beds in pairs), key=lambda pair: pair[0])
    for time, beds in points:
        if not is_number(beds) or beds < 0:
            when = plain(clock.at(time))
            raise EpibayesError(f"The beds on {when} must be a number, 0 or more, not {beds!r}.")
    if len(points) < 2 or len({time for time, _ in points}) < len(points):
        raise EpibayesError("A bed series needs at least two knots, and no date twice.")
    x, y = np.array(points, dtype=float).T
    times = clock.times(index)
    beds = scipy.interpolate.PchipInterpolator(x, y)(np.clip(times, x[0], x[-1]))
    return pd.DataFrame({"beds": beds, "known": (x[0] <= times) & (times <= x[-1])}, index=index)


@dataclass(frozen=True, eq=False, repr=False)
class Shortage:
    """What `shortage` returns.

    Attributes
    ----------
    daily
        By row: "beds"; "known", which is false outside the knots; the demand's "q2.5", "median"
        and "q97.5"; and the "probability" that it exceeds the beds.
    periods
        Each stretch in which that is more likely than not: its "first" and "last" row, its largest
        median "shortfall", and whether it is "open", by running into rows where the beds or the
        demand are not known.
    probability
        That of a shortage in any row within the knots.
    """

    demand: str
    knots: pd.Series
    daily: pd.DataFrame
    periods: pd.DataFrame
    probability: float

    def __repr__(self) -> str:
        lines = [
            f"Within the knots, P({self.demand} ever exceeds the beds) = {self.probability:.3g}"
        ]
        return "\n".join(lines + [self.periods.to_string(index=False)] * len(self.periods[:1]))


def shortage(
    demand: str, values: np.ndarray, index: pd.Index, knots: Any, clock: Clock
) -> Shortage:
    """The supply through `knots` against a demand of (draw, row). NaN is unknown."""
    daily = supply(knots, index, clock)
    short = values > daily["beds"].to_numpy()
    daily[["q2.5", "median", "q97.5"]] = np.quantile(values, [0.025, 0.5, 0.975], axis=0).T
    daily["probability"] = np.where(daily["median"].isna(), np.nan, short.mean(axis=0))
    unknown = np.pad(~daily["known"] | daily["median"].isna(), 1, constant_values=True)
    if unknown.all():
        raise EpibayesError(
            f"No demand is known between the knots. It runs from {plain(index[0])} to "
            f"{plain(index[-1])}: check the dates."
        )
    edges = np.flatnonzero(np.diff(np.pad(daily["probability"] > 0.5, 1))).reshape(-1, 2)
    gap = daily["median"] - daily["beds"]
    rows = [
        (index[a], index[b - 1], gap.iloc[a:b].max(), unknown[a : b + 2].any()) for a, b in edges
    ]
    periods = pd.DataFrame(rows, columns=["first", "last", "shortfall", "open"])
    given = pd.Series({moment(when): beds for when, beds in knots.items()}).dropna().sort_index()
    chance = float(short[:, daily["known"]].any(axis=1).mean())
    return Shortage(demand, given, daily, periods, chance)


def observed(demand: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """An observed demand as one draw, and its rows."""
    try:
        values = demand.sort_index().to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise EpibayesError("An observed demand holds numbers by date. Use read_table.") from None
    return values[None], index_of(demand.sort_index().index)


def needed(
    draws: Draws,
    demand: str,
    probabilities: Sequence[float],
    populations: Sequence[float] | None,
    scale: Sequence[str] | None,
    scenario: Scenario | None,
    until: Moment | None,
) -> pd.DataFrame:
    """The quantiles of peak demand, for the study's own population or for others."""
    index = draws.rows(scenario, until)
    initial = draws.thinned(100).run(scenario, index).initial
    own = float(np.median(sum(initial.values())))
    rows = {}
    for population in [own] if populations is None else populations:
        if not is_number(population) or population <= 0:
            raise EpibayesError(f"A population is a number above 0, not {population!r}.")
        change = scenario
        if populations is not None:
            change = _resized(draws, demand, population / own, scale, scenario, index)
        values = demanded(draws, demand, change, index)
        peaks = np.sort(values.max(axis=1))
        rising = float((values.argmax(axis=1) == len(index) - 1).mean())
        for chance in probabilities:
            # The order statistics that enclose the quantile with 95% confidence.
            ranks = scipy.stats.binom.ppf([0.025, 0.975], len(peaks), chance).astype(int)
            low, high = np.append(peaks, np.inf)[np.maximum(ranks - np.array([1, 0]), 0)]
            beds = np.quantile(peaks, chance, method="inverted_cdf")
            spread = np.ceil([low, high]) if len(peaks) > 1 else [np.nan] * 2
            row = [np.ceil(beds), *spread, 1e5 * beds / population, rising]
            rows[round(population), chance] = row
    columns = ["beds", "mc_low", "mc_high", "per_100k", "still_rising"]
    labels = pd.MultiIndex.from_tuples(rows, names=["population", "probability"])
    table = pd.DataFrame(list(rows.values()), index=labels, columns=columns)
    table.attrs["demand"] = demand
    return table


def _resized(
    draws: Draws,
    demand: str,
    factor: float,
    scale: Sequence[str] | None,
    scenario: Scenario | None,
    index: pd.Index,
) -> Scenario:
    """The scenario in a city `factor` times as large."""
    study = draws.study
    compartments = study.system.compartments
    names = compartments if scale is None else [scale] if isinstance(scale, str) else scale
    for name in (k for k in names if k not in compartments and k not in study.definitions):
        hint = nearest(name, [*compartments, *study.system.parameters])
        raise EpibayesError(f"'{name}' is no compartment or parameter, so it has no size. {hint}")

    def by(factor: float) -> Scenario:
        rates = Scenario(scale={k: factor for k in names if k not in compartments})
        both = scenario + rates if scenario else rates
        # What a scaled parameter, or a scaled compartment, already scales must not scale twice.
        one = draws[:1].run(scenario, index)
        for name in (k for k in study.initial_state if k in names):
            wanted, got = factor * one.initial[name], draws[:1].run(both, index).initial[name]
            if not np.allclose(wanted, got, rtol=1e-12, atol=0):
                if not np.allclose(got, one.initial[name], rtol=1e-12, atol=0):
                    raise EpibayesError(
                        f"The initial {name} rests on what is scaled, but not in proportion. Leave "
                        "it out of `scale`, or scale everything that it rests on."
                    )
                both += Scenario(initial={name: f"{name} * {factor!r}"})
        return dataclasses.replace(both, description="")

    if scale is None:
        one, two = (demanded(draws[:1], demand, change, index) for change in (scenario, by(2.0)))
        if not np.allclose(2 * one, two, rtol=1e-2, atol=1e-6 * abs(two).max()):
            raise EpibayesError(
                "Doubling every compartment does not double the demand, so the rates depend on "
                'the size of the city. List all that scales, as in scale=["S", "I", "N"].'
            )
    return by(float(factor))
