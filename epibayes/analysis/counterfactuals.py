"""Each draw simulated again under a change, and paired with itself as fitted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.summary import estimates
from epibayes.dynamics.expressions import Expression
from epibayes.errors import EpibayesError
from epibayes.inference.draws import Draws
from epibayes.inference.scenarios import Scenario
from epibayes.inference.validation import check_scenario

# The relative error above which a scenario gets finer steps than the fit had.
TOLERANCE = 2e-3


def ready(draws: Draws, scenario: Scenario | None, index: pd.Index) -> Draws:
    """The draws with enough steps for a scenario, once it is known to be valid."""
    if scenario is not None:
        check_scenario(draws.study, scenario)
    return draws.settled(TOLERANCE, scenario, index)


def outcomes_of(
    draws: Draws,
    outcomes: Mapping[str, Expression | str],
    scenario: Scenario | None,
    index: pd.Index,
) -> dict[str, np.ndarray]:
    """One number for each draw, by outcome."""
    values = draws.evaluate(outcomes, scenario, index)
    for name, value in values.items():
        if value[0].size != 1:
            raise EpibayesError(
                f'The outcome {name} = "{outcomes[name]}" is not a single number. Reduce it with '
                "sum(), max(), at() or an index such as [-1]."
            )
    return {name: value.ravel() for name, value in values.items()}


def counterfactuals(
    draws: Draws,
    scenarios: Mapping[str, Scenario],
    outcomes: Mapping[str, Expression | str],
    until: Any = None,
) -> pd.DataFrame:
    """By scenario and outcome: baseline, scenario, their difference and the share averted."""
    baselines: dict[Any, dict[str, np.ndarray]] = {}
    rows = {}
    for label, scenario in scenarios.items():
        index = draws.rows(scenario, until)
        solved = ready(draws, scenario, index)
        key = (len(index), solved.steps)
        if key not in baselines:
            baselines[key] = outcomes_of(solved, outcomes, None, index)
        for name, after in outcomes_of(solved, outcomes, scenario, index).items():
            before = baselines[key][name]
            with np.errstate(divide="ignore", invalid="ignore"):
                difference = np.where(after == before, 0, after - before)
                averted = np.where(difference == 0, 0, -difference / before)
            paired = {
                "baseline": before,
                "scenario": after,
                "difference": difference,
                "averted": averted,
            }
            rows |= {(label, name, quantity): estimates(v) for quantity, v in paired.items()}
    labels = pd.MultiIndex.from_tuples(rows, names=["scenario", "outcome", "quantity"])
    return pd.DataFrame(list(rows.values()), index=labels)
