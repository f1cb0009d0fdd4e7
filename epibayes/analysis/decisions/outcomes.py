"""Outcomes for each draw, and summaries that suit numbers, dates and probabilities."""

from __future__ import annotations

import ast
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.summary import ESTIMATES, estimates
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.parsing import Expression, parse
from epibayes.dynamics.grid import MAX_STEPS
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.simulation.draws import Draws
from epibayes.simulation.runs import Run
from epibayes.specification import units
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario

Outcomes = Mapping[str, Expression | str]
QUANTILES = ("q2.5", "median", "q97.5")

_TIMES = ("first", "last", "stays", "argmax", "date")
_RETRIES = 3
_CELLS = 5_000_000  # numbers held at once, roughly


def kind_of(study: Declaration, expression: Expression | str) -> str:
    """What an outcome is: a "probability" (true or false in a draw), a "date" or a "number"."""
    named = {**study.derived, **study.measures}

    def visit(node: ast.expr) -> str:
        match node:
            case ast.Compare():
                return "probability"
            case ast.Name(id=name) if name in named:
                return visit(named[name].tree)
            case ast.Call(func=ast.Name(id=name)) if name in _TIMES:
                return "date"
            case ast.Call(func=ast.Name(id="at" | "max" | "min" | "baseline"), args=arguments):
                is_at = getattr(node.func, "id", "") == "at"
                kinds = set(map(visit, arguments[:1] if is_at else arguments))
                return kinds.pop() if len(kinds) == 1 else "number"
            case ast.Call(func=ast.Name(id="unit"), args=[inner, _]) | ast.Subscript(value=inner):
                return visit(inner)
            case ast.BinOp(op=op):
                sides = (visit(node.left), type(op), visit(node.right))
                return _COMBINED.get(sides, "number")
        return "number"

    return visit(parse(str(expression)).tree)


_COMBINED: Mapping[tuple[str, type, str], str] = {
    ("date", ast.Add, "number"): "date",
    ("number", ast.Add, "date"): "date",
    ("date", ast.Sub, "number"): "date",
    ("probability", ast.Mult, "probability"): "probability",
}


def outcomes_of(
    draws: Draws, outcomes: Outcomes, scenario: Scenario | None, index: pd.Index
) -> dict[str, np.ndarray]:
    """One number for each draw, by outcome."""
    return outcomes_under(draws, outcomes, [scenario], index)[0]


def outcomes_under(
    draws: Draws, outcomes: Outcomes, scenarios: Sequence[Scenario | None], index: pd.Index
) -> list[dict[str, np.ndarray]]:
    """The same for each of several scenarios, which share the fitted path until they part from it.

    A draw whose solve fails is tried again with finer steps, and is NaN if it still does.
    """
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise EpibayesError('Give outcomes as expressions by name, such as {"peak": "max(I)"}.')
    values = np.empty((len(scenarios), len(outcomes), len(draws)))
    failed = np.zeros((len(scenarios), len(draws)), dtype=bool)
    start = 0
    for trunk in _trunks(draws, scenarios, index):
        part = slice(start, start := start + len(trunk.seeds))
        for i, scenario in enumerate(scenarios):
            values[i, :, part], failed[i, part] = _measured(trunk.under(scenario), outcomes)
    for i in np.flatnonzero(failed.any(axis=1)).tolist():
        _retry(draws, outcomes, scenarios[i], index, values[i], np.flatnonzero(failed[i]))
    return [dict(zip(outcomes, own, strict=True)) for own in values]


def _trunks(draws: Draws, scenarios: Sequence[Scenario | None], index: pd.Index) -> Iterator[Run]:
    """The draws as fitted, in runs that are small enough for any of the scenarios."""
    study, one = draws.study, draws[:1].run(None, index)
    points = max(len(one.under(scenario).grid.points.time) for scenario in scenarios)
    cells = len(index) * (len(study.system.compartments) + len(study.system.flows)) + 4 * points
    size = max(_CELLS // (cells * units.count(study)), 1)
    shared = sum(s is not None and s.begins(study.clock) > 0 for s in scenarios) > 2
    for start in range(0, len(draws), size):
        trunk = draws[start : start + size].run(None, index)
        if shared and None not in scenarios:
            trunk.path  # noqa: B018  (solved once here, it is where the others branch from)
        yield trunk


def _measured(run: Run, outcomes: Outcomes) -> tuple[np.ndarray, Any]:
    """The values (outcome, draw), and which draws failed."""
    values = np.empty((len(outcomes), len(run.seeds)))
    for row, (name, text) in zip(values, outcomes.items(), strict=True):
        value = run.evaluate(text if isinstance(text, Expression) else str(text))
        if value[..., 0].size != 1:
            raise EpibayesError(
                f'The outcome {name} = "{text}" is not a single number. Reduce it with '
                "sum(), max(), at() or an index such as [-1]."
            )
        row[:] = value.ravel()
    return values, np.logical_not(run.ok) if "path" in vars(run) else False


def _retry(
    draws: Draws,
    outcomes: Outcomes,
    scenario: Scenario | None,
    index: pd.Index,
    values: np.ndarray,
    failed: np.ndarray,
) -> None:
    steps, span = draws.steps, draws.study.clock.time(index[-1])
    for _ in range(_RETRIES if draws.study.process.default_steps is None else 0):
        steps *= 2
        if not len(failed) or steps * span + len(index) > MAX_STEPS / 2:
            break
        runs = draws[failed].with_steps(steps).runs(scenario, index)
        found, still = zip(*(_measured(run, outcomes) for run in runs), strict=True)
        values[:, failed] = np.concatenate(found, axis=1)
        failed = failed[np.concatenate(still)]
    if len(failed):
        values[:, failed] = np.nan
        warnings.warn(
            f"The solve failed in {len(failed):,} of {len(draws):,} draws, which are left out. "
            "Check that no rate is negative or huge.",
            EpibayesWarning,
            stacklevel=2,
        )


def summarised(values: np.ndarray, kind: str) -> dict[str, float]:
    """Estimates. A probability is its "mean" alone, and a date also has the share "never"."""
    row = estimates(values)
    if kind == "probability":
        return dict.fromkeys(ESTIMATES, np.nan) | {"mean": row["mean"]}
    known = values[~np.isnan(values)]
    if kind == "date" and len(known):
        # A quantile is one of the rows, not a moment between two.
        levels = np.quantile(known, [0.025, 0.5, 0.975], method="inverted_cdf")
        row |= dict(zip(QUANTILES, map(float, levels), strict=True))
        row["never"] = float(np.isinf(known).mean())
    return row


def as_dates(clock: Clock, times: Any) -> np.ndarray:
    """Times since the start as dates, NaT for never; on an axis of plain times, as those."""
    times = np.asarray(times, dtype=float)
    if not clock.dated:
        return clock.start + times
    finite = np.isfinite(times)
    seconds = np.round(np.where(finite, times, 0) * 86_400).astype("timedelta64[s]")
    dates = np.datetime64(str(clock.start), "s") + seconds
    return np.where(finite, dates, np.datetime64("NaT", "s")).astype("datetime64[ns]")
