"""Outcomes within each unit of a study that has several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from epibayes.analysis.decisions import counterfactuals
from epibayes.analysis.decisions.outcomes import as_dates, kind_of
from epibayes.arrays import Moment
from epibayes.errors import EpibayesError
from epibayes.simulation.draws import Draws
from epibayes.specification import units
from epibayes.specification.scenarios import Scenario

if TYPE_CHECKING:
    import xarray as xr


def by_unit(
    draws: Draws,
    outcomes: Mapping[str, str],
    scenario: Scenario | None,
    until: Moment | None,
    chosen: Sequence[str] | None,
) -> xr.Dataset:
    """See `Fit.by_unit`. Only the chosen units are solved."""
    import xarray as xr

    study = draws.study
    known = units.labels(study)
    labels = known if chosen is None else [known[i] for i in units.positions(study, chosen)]
    if not labels or not isinstance(outcomes, Mapping) or not outcomes:
        raise EpibayesError('Give at least one unit, and outcomes such as {"peak": "max(I)"}.')
    index = draws.rows(scenario, until)
    texts = {
        f"{k} {label}": f"unit({v}, {label!r})" for k, v in outcomes.items() for label in labels
    }
    found = counterfactuals.ready(draws, scenario, index).evaluate(texts, scenario, index)
    variables = {}
    for name, text in outcomes.items():
        values = np.hstack([found[f"{name} {label}"].reshape(len(draws), -1) for label in labels])
        if values.shape[1] != len(labels):
            raise EpibayesError(
                f'The outcome {name} = "{text}" is not one number for each unit. Reduce it with '
                f'sum(), max() or at(), or use evaluate("each({text})").'
            )
        kind = kind_of(study, text)
        shown = as_dates(study.clock, values) if kind == "date" else values
        variables[name] = (["draw", *units.axes(study)], shown, {"kind": kind})
    return xr.Dataset(variables, dict.fromkeys(units.axes(study), labels))
