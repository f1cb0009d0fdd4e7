"""Each draw simulated again under a change, and paired with itself as fitted."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.outcomes import (
    QUANTILES,
    Outcomes,
    as_dates,
    kind_of,
    outcomes_of,
    outcomes_under,
    summarised,
)
from epibayes.analysis.summary import ESTIMATES, estimates
from epibayes.arrays import Moment
from epibayes.dynamics.clock import Clock, plain
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.simulation.draws import Draws
from epibayes.simulation.negative_rates import check_rates
from epibayes.specification.scenarios import Scenario
from epibayes.specification.validation import check_scenario

__all__ = ["counterfactuals", "outcomes_of", "paired", "ready", "simulated"]

# The relative error above which a scenario gets finer steps than the fit had.
TOLERANCE = 2e-3
BANDS = 5

Simulated = dict[str, np.ndarray]


def ready(draws: Draws, scenario: Scenario | None, index: pd.Index) -> Draws:
    """The draws with enough steps for a scenario, once it is known to be valid."""
    if scenario is not None:
        check_scenario(draws.study, scenario)
        check_rates(draws, scenario, index)
    return draws.settled(TOLERANCE, scenario, index)


def simulated(
    draws: Draws, scenarios: Mapping[Any, Scenario], outcomes: Outcomes, until: Moment | None = None
) -> dict[Any, tuple[Simulated, Simulated]]:
    """By scenario, each outcome's draws as fitted and under it, on the same rows and steps."""
    groups: dict[tuple[int, float, bool], tuple[pd.Index, list[Any]]] = {}
    for label, scenario in scenarios.items():
        index = draws.rows(scenario, until)
        key = (len(index), ready(draws, scenario, index).steps, scenario.unchanged is None)
        groups.setdefault(key, (index, []))[1].append(label)
    found: dict[str, Any] = {}
    for (_, steps, _), (index, labels) in groups.items():
        changes = [scenarios[labels[0]].unchanged, *(scenarios[label] for label in labels)]
        before, *others = outcomes_under(draws.with_steps(steps), outcomes, changes, index)
        found |= {label: (before, after) for label, after in zip(labels, others, strict=True)}
    return {label: found[label] for label in scenarios}


def paired(before: np.ndarray, after: np.ndarray, kind: str = "number") -> dict[str, Any]:
    """Estimates of the baseline, the scenario, their difference and the share averted."""
    with np.errstate(divide="ignore", invalid="ignore"):
        difference = np.where(after == before, 0, after - before)
        averted = np.where(difference == 0, 0, -difference / before)
    return {
        "baseline": summarised(before, kind),
        "scenario": summarised(after, kind),
        "difference": summarised(difference, "number" if kind == "date" else kind),
        "averted": estimates(averted if kind == "number" else np.empty(0)),
    }


def counterfactuals(
    draws: Draws, scenarios: Mapping[str, Scenario], outcomes: Outcomes, until: Moment | None = None
) -> pd.DataFrame:
    """By scenario and outcome: baseline, scenario, their difference and the share averted."""
    clock = draws.study.clock
    rows: dict[Any, Any] = {}
    bands = {label: dict(_bands(draws, label, change)) for label, change in scenarios.items()}
    for label, scenario in scenarios.items():
        last = draws.rows(scenario, until)[-1]
        if clock.time(last) <= scenario.begins(clock) < np.inf:
            warnings.warn(
                f"The scenario '{label}' starts after the last row, {plain(last)}, so it changes "
                "nothing. Simulate until a later date.",
                EpibayesWarning,
                stacklevel=3,
            )
    results = simulated(draws, scenarios, outcomes, until)
    kinds = {name: kind_of(draws.study, text) for name, text in outcomes.items()}
    for label, (before, after) in results.items():
        for (title, chosen), name in itertools.product(bands[label].items(), outcomes):
            four = paired(before[name][chosen], after[name][chosen], kinds[name])
            rows |= {(title, name, quantity): row for quantity, row in four.items()}
    labels = pd.MultiIndex.from_tuples(rows, names=["scenario", "outcome", "quantity"])
    table = pd.DataFrame(list(rows.values()), index=labels)
    return table if set(kinds.values()) == {"number"} else _with_kinds(table, kinds, clock)


def _bands(draws: Draws, label: str, scenario: Scenario) -> Iterator[tuple[str, Any]]:
    """All the draws, and then those in each band of the quantity that the scenario is `given`."""
    yield label, slice(None)
    given = scenario.condition
    if given is None:
        return
    try:
        values = outcomes_of(draws, {"given": given}, None, draws.rows())["given"]
    except EpibayesError as error:
        raise EpibayesError(f"Results cannot be shown given '{given}'. {error}") from None
    if not np.isfinite(values).any():
        return
    edges = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0, 1, BANDS + 1)))
    digits = next(n for n in range(2, 18) if len({f"{x:.{n}g}" for x in edges}) == len(edges))
    for low, high in itertools.pairwise(edges):
        inside = (values <= high) & ((values > low) | (values == edges[0]) & (low == edges[0]))
        yield f"{label} | {given} {low:.{digits}g} to {high:.{digits}g}", inside


def _with_kinds(table: pd.DataFrame, kinds: Mapping[str, str], clock: Clock) -> pd.DataFrame:
    """The table with each row's kind, and the quantiles of dates as dates."""
    kind = np.array([kinds[name] for name in table.index.get_level_values("outcome")], dtype=object)
    level = table.index.get_level_values("quantity").isin(["baseline", "scenario"])
    kind[(kind == "date") & ~level] = "number"
    result = table[ESTIMATES].assign(kind=kind)
    if "date" in kinds.values():
        for key in QUANTILES:
            result[f"date_{key}"] = as_dates(clock, table[key].where(kind == "date"))
        result["never"] = table.get("never", np.nan)
    return result
