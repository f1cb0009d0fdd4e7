"""The paper's experiments as ensembles, and the source of every value in them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from epibayes.agents import Ensemble, Population, ensemble
from epibayes.arrays import Workers
from epibayes.errors import EpibayesError, nearest
from epibayes.papers.reopening.parameters import PARAMETERS, VALUES, Value
from epibayes.papers.reopening.population import AGENTS, CITY, SUMMARY, shenzhen
from epibayes.papers.reopening.scenarios import (
    DAYS,
    MATCH_VALUES,
    READING_VALUES,
    READINGS,
    SCENARIO_VALUES,
    SCENARIOS,
)


def run_scenarios(
    names: str | Iterable[str] | None = None,
    *,
    seed: int,
    reading: str = "default",
    parameters: Mapping[str, Any] | None = None,
    population: Population | None = None,
    city: str | None = None,
    runs: int | None = None,
    days: int = DAYS,
    executor: Workers = None,
    directory: str | os.PathLike[str] | None = None,
) -> Ensemble:
    """Run some of the paper's `SCENARIOS`, by default all, paired by common random numbers.

    Parameters
    ----------
    reading
        One of `READINGS`, the ways to read the paper's algorithm.
    parameters
        Values that replace the study's. A scenario's own values replace these in turn.
    population
        By default `shenzhen()`: two communities, with 32,514 agents.
    city
        "rescaled" multiplies the counts up to Shenzhen's 17.56 million. "direct" simulates them
        all, from as many initial cases per head.
    runs
        Runs of each scenario: 30 by default, or 1 of the direct city.
    executor, directory
        As in `epibayes.agents.ensemble`.

    Returns
    -------
    Ensemble
        Daily series by scenario and run.
    """
    names = [names] if isinstance(names, str) else SCENARIOS if names is None else names
    scenarios = {name: SCENARIOS[_known("scenario", name, SCENARIOS)] for name in names}
    values = PARAMETERS.replace(READINGS[_known("reading", reading, READINGS)]).replace(parameters)
    if city is not None and _known("way to run the city", city, ["rescaled", "direct"]) == "direct":
        if population is not None:
            raise EpibayesError("city='direct' makes its own population. Leave out one of the two.")
        initial = round(values["initial_cases"] * CITY.value / AGENTS.value)
        values, runs = values.replace(initial_cases=initial), 1 if runs is None else runs
        population = shenzhen(CITY.value)
    result = ensemble(
        shenzhen() if population is None else population,
        values,
        days,
        seed=seed,
        scenarios=scenarios,
        runs=runs,
        executor=executor,
        directory=directory,
    )
    return result.rescale(CITY.value) if city == "rescaled" else result


def provenance() -> pd.DataFrame:
    """Every value of the study, by part and name, with its `source` and a `note`.

    A source is "published" (in the paper), "read" (from the authors' files), "estimated" (from
    their outputs, by regression), "tuned" (to their outputs, by trial) or "assumed".

    Returns
    -------
    DataFrame
        By part and name: "value", "source" and "note".
    """
    parts = {
        "parameters": VALUES,
        "population": {"agents": AGENTS, "city": CITY, **SUMMARY},
        **{f"scenario {name}": table for name, table in SCENARIO_VALUES.items()},
        **{f"reading {name}": table for name, table in READING_VALUES.items()},
        **{f"match {name}": table for name, table in MATCH_VALUES.items()},
    }
    rows = {(part, name): entry for part, table in parts.items() for name, entry in table.items()}
    index = pd.MultiIndex.from_tuples(rows, names=["part", "name"])
    return pd.DataFrame(list(rows.values()), index, Value._fields)


def _known(kind: str, name: str, choices: Iterable[str]) -> str:
    if name not in list(choices):
        raise EpibayesError(f"The study has no {kind} {name!r}. {nearest(name, choices)}")
    return name
