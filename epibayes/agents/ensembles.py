"""Many runs of several scenarios, paired by common random numbers, and their summaries."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.agents.checks import number, whole
from epibayes.agents.jobs import Job, run_jobs
from epibayes.agents.parameters import Parameters, family
from epibayes.agents.population import Population
from epibayes.agents.simulation import checked, run_seeds, schedule
from epibayes.arrays import Workers
from epibayes.errors import EpibayesError, nearest

Scenario = Mapping[str, Any] | Callable[[Parameters], Mapping[str, Any]]


def ensemble(
    population: Population,
    parameters: Mapping[str, Any],
    days: int,
    *,
    seed: int,
    scenarios: Mapping[str, Scenario] | None = None,
    from_day: int | None = None,
    draws: Mapping[str, Any] | pd.DataFrame | None = None,
    runs: int | None = None,
    executor: Workers = None,
    directory: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Ensemble:
    """Run every scenario with the same seeds. The result does not depend on who runs what.

    Parameters
    ----------
    scenarios
        For each name, the values that differ from `parameters`, or a function from a run's
        parameters to those values. By default there is one scenario, "baseline".
    from_day
        The day from which the scenarios' values hold. By default they hold from the start.
    draws
        Values of some parameters, such as a posterior's, as columns of equal length.
        A scenario's values override them.
    runs
        Runs of each scenario: 30 by default, or with `draws` 1 for each draw.
    executor
        A number of threads, any `concurrent.futures` executor, a Dask client or the address of a
        Dask scheduler. By default there is a thread for each core, or fewer where the population
        is in millions.
    directory
        Where finished runs are kept, so that the same call resumes after an interruption.
    population, parameters, days
        As in `simulate`.
    seed
        It gives each run a seed of its own.
    progressbar
        Whether to show progress.

    Returns
    -------
    Ensemble
        The daily series by scenario, run and day.
    """
    parameters = checked(population, parameters)
    days = whole("days", days, 1)
    scenarios = {"baseline": {}} if scenarios is None else scenarios
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise EpibayesError("Give scenarios by name, as in {'weekly': {'testing': 1 / 7}}.")
    columns = {} if draws is None else _columns(draws)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    repeats = (1 if rows else 30) if runs is None else whole("runs", runs, 1)
    drawn = [parameters.replace(row) for row in rows or [{}] for _ in range(repeats)]
    seeds = run_seeds(seed, len(drawn))

    jobs: list[Job] = []
    for scenario in scenarios.values():
        for base, run_seed in zip(drawn, seeds, strict=True):
            values = scenario(base) if callable(scenario) else scenario
            if from_day is None:
                jobs.append(Job(checked(population, base.replace(values)), run_seed, {}))
            else:
                (changed,) = schedule(base, {from_day: values}, days).values()
                jobs.append(Job(base, run_seed, {from_day: {k: changed[k] for k in values}}))
    if len({frozenset(family(job.parameters, "sequela_")) for job in jobs}) > 1:
        raise EpibayesError("The scenarios follow different sequelae. Give all in `parameters`.")

    results = run_jobs(
        population, jobs, days, executor=executor, directory=directory, progressbar=progressbar
    )

    shape = (len(scenarios), len(drawn), days)
    series = {name: (("scenario", "run", "day"), v.reshape(shape)) for name, v in results.items()}
    coords = {
        "scenario": list(scenarios),
        "run": np.arange(len(drawn)),
        "day": np.arange(1, days + 1),
        "seed": ("run", np.array(seeds, np.int64)),
    }
    if rows:
        coords["draw"] = ("run", np.repeat(np.arange(len(rows)), repeats))
    attrs = {
        "agents": len(population),
        "people": len(population),
        "parameters": json.dumps(dict(parameters)),
    }
    return Ensemble(xr.Dataset(series, coords, attrs))


@dataclass(frozen=True)
class Ensemble:
    """Daily series by scenario, run and day in `data`, and what they come to.

    `data` is all there is: store it with `to_netcdf`, and `Ensemble(data)` brings it back.

    Parameters
    ----------
    data
        The series, as `ensemble` made them.
    """

    data: xr.Dataset

    def rescale(self, people: int) -> Ensemble:
        """Multiply every count up to a population of `people`.

        This stands for identical copies of the simulated population that move in step. It keeps
        the small population's relative spread, and knows no delay in spread from place to place.

        Parameters
        ----------
        people
            The size of the real population.

        Returns
        -------
        Ensemble
            The same runs, in people.
        """
        people = whole("people", people, 1)
        scaled = self.data * (people / self.data.attrs["people"])
        return Ensemble(scaled.assign_attrs({**self.data.attrs, "people": people}))

    def outcomes(self, *, capacity: float | None = None, versus: str | None = None) -> xr.Dataset:
        """Peaks and totals by scenario and run.

        Parameters
        ----------
        capacity
            The number of severe cases that can be cared for at once.
        versus
            A scenario. Each outcome is then the difference from its run with the same seed.

        Returns
        -------
        DataFrame
            One row for each scenario and run.
        """
        data, found = self.data, {}
        for name in ("severe", "cases", "onsets"):
            found[f"peak_{name}"] = data[name].max("day")
            found[f"peak_{name}_day"] = data[name].idxmax("day")
        if capacity is not None:
            excess = (data["severe"] - number("capacity", capacity)).clip(min=0)
            found["over_capacity"] = (excess > 0).any("day").astype(int)
            found["days_over_capacity"] = (excess > 0).sum("day")
            found["bed_days_over_capacity"] = excess.sum("day")
        found["bed_days"] = data["severe"].sum("day")
        for name in ("infections", "reinfections", "onsets", "deaths"):
            found[name] = data[name].sum("day")
        for name in ["long_covid", *(name for name in data if name.startswith("sequela_"))]:
            found[name] = data[name].isel(day=-1, drop=True)
        found["days_with_cases"] = (data["cases"] > 0).sum("day")
        found["days_restricted"] = data["restricted"].sum("day") / data.attrs["people"]
        return _against(xr.Dataset(found, attrs=data.attrs), versus)

    def summary(
        self, *, capacity: float | None = None, versus: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The `outcomes` over runs: mean, sd, equal-tailed interval, and the mean's error.

        Parameters
        ----------
        capacity, versus
            As in `outcomes`.
        prob
            The share of the runs inside the interval.

        Returns
        -------
        DataFrame
            One row for each scenario and outcome.
        """
        outcomes = self.outcomes(capacity=capacity, versus=versus).to_dataarray("outcome")
        table = _over_runs(outcomes, prob).to_dataset("statistic")
        return table.to_dataframe(["outcome", "scenario"])

    def bands(self, *, versus: str | None = None, prob: float = 0.95) -> xr.Dataset:
        """The statistics of `summary` for every series, by statistic, scenario and day.

        Parameters
        ----------
        versus, prob
            As in `summary`.

        Returns
        -------
        Dataset
            One variable for each series.
        """
        return _over_runs(_against(self.data, versus), prob)


def _against(data: xr.Dataset, versus: str | None) -> xr.Dataset:
    if versus is None:
        return data
    names = data["scenario"].values.tolist()
    if versus not in names:
        raise EpibayesError(f"There is no scenario {versus!r}. {nearest(versus, names)}")
    difference = data.drop_sel(scenario=versus) - data.sel(scenario=versus, drop=True)
    return difference.assign_attrs(data.attrs)


def _over_runs(data: Any, prob: float) -> Any:
    if not 0 < number("prob", prob, 0, 1) < 1:
        raise EpibayesError(f"prob is {prob}. Give a number between 0 and 1, such as 0.95.")
    tail, runs = (1 - prob) / 2, data.sizes["run"]
    quantiles = data.quantile([tail, 0.5, 1 - tail], "run", skipna=False)
    lower, median, upper = (quantiles.isel(quantile=k, drop=True) for k in range(3))
    mean = data.mean("run")
    sd = data.std("run", ddof=1) if runs > 1 else mean * np.nan
    names = ["mean", "sd", f"q{100 * tail:g}", "median", f"q{100 * (1 - tail):g}", "mcse"]
    parts = [mean, sd, lower, median, upper, sd / np.sqrt(runs)]
    return xr.concat(parts, "statistic").assign_coords(statistic=names)


def _columns(draws: Any) -> dict[str, list[Any]]:
    """Draws as lists. Arrays by chain and draw are laid end to end."""
    if not hasattr(draws, "items"):
        raise EpibayesError("Give draws as a DataFrame, or as a mapping from names to arrays.")
    columns = {str(name): np.ravel(values).tolist() for name, values in draws.items()}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise EpibayesError(
            f"The draws have lengths {lengths}. Give each parameter the same number, 1 or more."
        )
    return columns
