"""Outcomes over a grid of scenarios, summarised a few cells at a time."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.decisions.outcomes import (
    QUANTILES,
    Outcomes,
    as_dates,
    kind_of,
    outcomes_under,
    summarised,
)
from epibayes.analysis.summary import ESTIMATES, INTERVAL
from epibayes.arrays import Moment, Workers
from epibayes.batches import Failure, run_batch
from epibayes.dynamics.clock import moment, plain
from epibayes.errors import EpibayesError, nearest
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.specification.validation import check_scenario

if TYPE_CHECKING:
    import xarray as xr

MAX_CELLS = 100_000
_CELLS_AT_ONCE = 16
_FIELDS = ("start", "end", "shift")
_TABLES = ("set", "scale", "initial", "move")
_STATISTICS = [*ESTIMATES, "never"]


def varied(study: Declaration, base: Scenario, extra: Scenario) -> Callable[..., Scenario]:
    """The scenario at each point of a grid: `base`, and then `extra` with the settings filled in.

    Where neither `extra` nor the settings change a value, a start or an end dates `base` itself.
    """

    def build(**settings: Any) -> Scenario:
        changes: dict[str, Any] = {key: dict(getattr(extra, key)) for key in _TABLES}
        for name, value in settings.items():
            table, dot, key = name.partition(".")
            if name in _FIELDS:
                changes[name] = value
            elif dot and table in _TABLES:
                changes[table][key] = value
            elif name in study.definitions:
                changes["set"][name] = value
            else:
                visible = (key for key in study.definitions if not key.startswith("_"))
                raise EpibayesError(
                    f"A surface cannot vary '{name}'. It varies start, end, shift, move.DATE, "
                    "scale.PARAMETER, initial.COMPARTMENT or a parameter. " + nearest(name, visible)
                )
        return combined(base, dataclasses.replace(extra, **changes))

    return build


def combined(base: Scenario, extra: Scenario) -> Scenario:
    """`base + extra`. Dates in `extra` with nothing of its own to date go to `base`."""
    dates = {key: value for key in ("start", "end") if (value := getattr(extra, key)) is not None}
    if dates and not (extra.set or extra.scale):
        if not any(step.set or step.scale for step in base.steps()):
            raise EpibayesError("A start or an end dates a change. Give one to set or to scale.")
        first, *rest = (dataclasses.replace(step, **dates, then=()) for step in base.steps())
        base = dataclasses.replace(first, then=rest)
    return base + extra


def surface(
    draws: Draws,
    over: Mapping[str, Iterable[Any]],
    build: Callable[..., Scenario],
    outcomes: Outcomes,
    until: Moment | None = None,
    executor: Workers = 1,
    directory: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """See `Fit.surface`. `build` takes the settings by name."""
    axes = _axes(over)
    points = (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))
    scenarios = [build(**point) for point in points]
    horizons = [s.horizon for s in scenarios if s.horizon is not None]
    index = draws.rows(
        until=max(horizons, key=draws.study.clock.time, default=None) if until is None else until
    )
    for scenario in (scenarios[0], scenarios[-1]):  # a mistake shows now, not in every worker
        check_scenario(draws.study, scenario)
    groups = [scenarios[i : i + _CELLS_AT_ONCE] for i in range(0, len(scenarios), _CELLS_AT_ONCE)]
    outcomes_under(ready(draws[:1], None, index), outcomes, [None], index)
    record = draws.study.to_dict()
    shared = {
        "study": {key: record[key] for key in record.keys() - {"scenarios", "published"}},
        "draws": {"values": dict(draws.values), "steps": draws.steps, "seeds": draws.seeds},
        "outcomes": {name: str(text) for name, text in outcomes.items()},
        "until": plain(index[-1]),
    }
    tasks = [[scenario.to_dict() for scenario in group] for group in groups]
    where: dict[str, Any] = {"executor": executor, "directory": directory}
    parts = []
    for result in run_batch(
        _task, tasks, shared=shared, label="Surface", progressbar=progressbar, **where
    ):
        if isinstance(result, Failure):
            raise EpibayesError(f"Part of the surface failed. {result.message}")
        parts.append(result["statistics"])
    shape = (*map(len, axes.values()), len(outcomes), len(_STATISTICS))
    dataset = _labelled(draws.study, np.concatenate(parts).reshape(shape), axes, outcomes)
    return dataset.assign_attrs(draws=len(draws), until=plain(index[-1]), interval=INTERVAL)


def _axes(over: Any) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping) or not 1 <= len(over) <= 2:
        raise EpibayesError(
            'A surface needs one or two settings with their values, such as {"beta": [0.2, 0.4]}.'
        )
    axes = {}
    for name, values in over.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise EpibayesError(f"Give a list of values for '{name}', not {values!r}.")
        listed = list(itertools.islice(values, MAX_CELLS + 1))
        axes[str(name)] = [
            value.item() if isinstance(value, np.number) else value for value in listed
        ]
        if not listed or len(set(map(str, listed))) < len(listed):
            raise EpibayesError(f"'{name}' needs at least one value, and none twice.")
    if np.prod([len(values) for values in axes.values()]) > MAX_CELLS:
        raise EpibayesError(f"A surface has at most {MAX_CELLS:,} cells. Give fewer values.")
    return axes


def _task(shared: Mapping[str, Any], task: Sequence[Any]) -> dict[str, np.ndarray]:
    """The statistics of some cells: (cell, outcome, statistic)."""
    draws = Draws(Declaration.from_dict(shared["study"]), **shared["draws"])
    index, outcomes = draws.rows(until=shared["until"]), shared["outcomes"]
    scenarios = [Scenario.from_dict(record) for record in task]
    draws = draws.with_steps(max(ready(draws, scenario, index).steps for scenario in scenarios))
    kinds = {name: kind_of(draws.study, text) for name, text in outcomes.items()}
    cells = [
        [summarised(values, kinds[name]) for name, values in cell.items()]
        for cell in outcomes_under(draws, outcomes, scenarios, index)
    ]
    table = [[[row.get(key, np.nan) for key in _STATISTICS] for row in cell] for cell in cells]
    return {"statistics": np.array(table)}


def _coordinate(values: list[Any]) -> Any:
    """Dates and numbers as such; anything else, such as an expression, as text."""
    try:
        moments = [moment(value) for value in values]
    except EpibayesError:
        return list(map(str, values))
    return pd.Index(moments) if len(set(map(type, moments))) == 1 else list(map(str, values))


def _labelled(
    study: Declaration, statistics: np.ndarray, axes: Mapping[str, list[Any]], outcomes: Outcomes
) -> xr.Dataset:
    import xarray as xr

    for name in axes.keys() & {*outcomes, "statistic"}:
        raise EpibayesError(f"'{name}' names both a setting and a result. Rename the outcome.")
    variables: dict[str, Any] = {}
    for i, (name, text) in enumerate(outcomes.items()):
        kind, own = kind_of(study, text), statistics[..., i, :]
        attributes = {"kind": kind, "expression": str(text)}
        if kind == "probability":
            variables[name] = (list(axes), own[..., 0], attributes)
        elif kind == "date":
            times = np.where(np.isin(ESTIMATES, QUANTILES), own[..., :-1], np.nan)
            variables[name] = ([*axes, "statistic"], as_dates(study.clock, times), attributes)
            variables[f"{name}_never"] = (list(axes), own[..., -1], {"kind": "probability"})
        else:
            variables[name] = ([*axes, "statistic"], own[..., :-1], attributes)
    coords = {name: _coordinate(values) for name, values in axes.items()}
    return xr.Dataset(variables, coords | {"statistic": ESTIMATES})
