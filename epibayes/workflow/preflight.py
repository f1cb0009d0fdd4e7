"""What is checked before sampling, so that no mistake shows only once the work is done."""

from __future__ import annotations

import json
import warnings

import numpy as np

from epibayes import cache
from epibayes.analysis.decisions.outcomes import kind_of, outcomes_under
from epibayes.errors import EpibayesError
from epibayes.inference.density.model import draw_priors
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.steps import coarsest
from epibayes.memory import check_draws
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario


def check(study: Declaration, settings: Settings) -> None:
    """Refuse a fit that would not fit in memory, or whose published figures cannot be computed."""
    rows = sum(len(series.rows) for series in study.series.values())
    # Each observation gets a prediction and a log-likelihood.
    check_size(settings, len(study.definitions.priors) + 2 * rows)
    asked = [
        (f"The published figure '{figure.name}'", figure.formula, figure.scenario)
        for figure in study.published
        if figure.scenario is not None or figure.formula not in study.definitions
    ]
    _rehearse(study, asked)


def check_size(settings: Settings, numbers: int) -> None:
    """Refuse more draws or chains than memory holds, when each draw has so many numbers."""
    check_draws(settings.chains, settings.draws, settings.tune, numbers)


def check_scenarios(study: Declaration) -> None:
    """Refuse outcomes and scenarios that the report could not compute."""
    asked: list[tuple[str, str, str | Scenario | None]]
    asked = [(f"The outcome '{name}'", formula, None) for name, formula in study.outcomes.items()]
    asked += [(f"The scenario '{name}'", "0", name) for name in study.scenarios]
    _rehearse(study, asked)


def _rehearse(study: Declaration, asked: list[tuple[str, str, str | Scenario | None]]) -> None:
    """Compute each expression once, at the middle of the priors. A success is remembered."""
    if not asked or study.data is None or not study.definitions.priors:
        return
    record = {name: value for name, value in study.to_dict().items() if name != "data"}
    rows = list(map(str, study.data.index))
    key = json.dumps([record, rows, [what for what, _, _ in asked], cache.fingerprint()])
    if cache.recall(key) or (prior := draw_priors(study, 21, 0)) is None:
        return
    middle = {name: np.median(values, axis=0)[None] for name, values in prior.items()}
    draws = Draws.of(study, middle, study.steps or coarsest(study))
    for what, formula, name in asked:
        try:
            with warnings.catch_warnings(action="ignore"):
                scenario = study.scenario(name)
                kind_of(study, formula)
                outcomes_under(draws, {formula: formula}, [scenario], draws.rows(scenario))
        except EpibayesError as error:
            raise EpibayesError(f"{what} cannot be computed. {error}") from None
    cache.keep(key, True)
