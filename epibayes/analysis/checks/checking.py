"""The cheap checks of a study before it is sampled, and of a fit after."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.analysis.checks import identifiability, predictive
from epibayes.analysis.checks.combinations import find_ridges, listed
from epibayes.analysis.checks.findings import Findings
from epibayes.analysis.checks.prior_density import PriorDensity, flatten
from epibayes.analysis.checks.sensitivity_matrix import Linearisation
from epibayes.analysis.summary import scalars
from epibayes.errors import EpibayesError, nearest
from epibayes.inference import steps as solver
from epibayes.inference.density.model import draw_priors
from epibayes.simulation import reproduction_notes
from epibayes.simulation.draws import Draws
from epibayes.specification import capacity
from epibayes.specification.declaration import Declaration

if TYPE_CHECKING:
    import xarray as xr


MIN_DRAWS = 100
_SCENARIO_DRAWS = 500, 150  # of the posterior and of the prior
_PRIOR_DRAWS = 500
_CHAIN_NOTE = (
    "Ridges are those of the chain's expected flows. Its own randomness can hide more, and can "
    "also tell apart what the expected flows cannot."
)


def _named(dataset: xr.Dataset, names: Any) -> dict[str, np.ndarray]:
    return {k: v.ravel().astype(float) for k, v in scalars(dataset[[*names]])}


def prior_values(
    study: Declaration, groups: Mapping[str, xr.Dataset]
) -> dict[str, np.ndarray] | None:
    """The draws of the priors that a fit keeps, unless one is improper."""
    if "prior" not in groups:
        return None
    return {name: groups["prior"][name].to_numpy()[0] for name in study.definitions.priors}


def _factors(
    draws: Draws | None, groups: Mapping[str, xr.Dataset], found: Findings
) -> dict[str, Any]:
    """The log-prior and the log-likelihood of each draw, as far as they can be had."""
    factors: dict[str, Any] = {}
    if draws is None:
        return factors
    with found.attempting("Sensitivity to a power of the prior"):
        if "log_prior" in groups:
            stored = groups["log_prior"].items()
            terms = {k: v.to_numpy().reshape(len(draws), -1).sum(axis=1) for k, v in stored}
        else:
            terms = PriorDensity(draws.study).log_density(draws.values)
        factors["prior"] = _finite(sum(terms[k] for k in identifiability.estimated(draws.study)))
    with found.attempting("Sensitivity to a power of the likelihood"):
        if "log_likelihood" not in groups:
            raise EpibayesError("The fit has no log-likelihood.")
        arrays = (value.to_numpy() for value in groups["log_likelihood"].values())
        factors["likelihood"] = _finite(
            sum(a.reshape(np.prod(a.shape[:2]), -1).sum(1) for a in arrays)
        )
    return factors


def _finite(log_density: Any) -> np.ndarray:
    if not np.isfinite(log_density).all():
        raise EpibayesError("Some draws have no finite density.")
    return log_density


def assess(
    found: Findings, groups: Mapping[str, xr.Dataset], draws: Draws | None, parameters: list[str]
) -> pd.DataFrame:
    """The table of identifiability. `draws` is None for a model that only simulates."""
    posterior, prior = groups["posterior"], groups.get("prior")
    if (count := posterior.sizes["chain"] * posterior.sizes["draw"]) < MIN_DRAWS:
        raise EpibayesError(f"The fit has {count} draws. Fit with {MIN_DRAWS} or more.")
    if prior is None:
        found.notes.append(
            "There are no draws of the priors, as when one is improper, so what is prior-driven is "
            "judged by power-scaling alone."
        )
    shown = list(posterior if prior is None else [name for name in posterior if name in prior])
    if draws is not None:
        hidden = set(draws.study.definitions.priors) - set(parameters)
        shown = [name for name in draws.study.reported if name not in hidden]
    before = None if prior is None else _named(prior, shown)
    evidence = identifiability.Evidence(
        _named(posterior, parameters), before, _factors(draws, groups, found)
    )
    tables = [evidence.judge(_named(posterior, shown), before)]
    if draws is not None and draws.study.scenarios:
        which = np.linspace(0, count - 1, min(count, _SCENARIO_DRAWS[0])).astype(int)
        values = prior_values(draws.study, groups)
        early = values and Draws.of(draws.study, values, draws.steps).thinned(_SCENARIO_DRAWS[1])
        results: dict[str, np.ndarray] = {}
        expected: dict[str, np.ndarray] = {}
        effects = identifiability.Effects(draws[which], early or None)
        for label, scenario in draws.study.scenarios.items():
            with found.attempting(f"The scenario {label}"):
                for known, new in zip((results, expected), effects(label, scenario), strict=True):
                    known |= new
        tables.append(evidence.judge(results, expected, "counterfactual", which))
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def check_fit(
    groups: Mapping[str, xr.Dataset], draws: Draws | None, parameters: list[str], seed: int
) -> Findings:
    """Identifiability, ridges at the posterior's most central draw, and predictive checks."""
    found = Findings()
    with found.attempting("Identifiability"):
        found.add_identifiability(assess(found, groups, draws, parameters))
    if draws is None:
        found.notes.append(
            "The model is a simulator, with no likelihood or sensitivity matrix and with costly "
            "runs. So power-scaling, ridges, predictions and scenarios were not checked."
        )
        return found
    with found.attempting("The size of the population"):
        found.warnings += capacity.excesses(draws.study, draws.thinned(200).run().values)
    with found.attempting("The reproduction numbers"):
        doubts, notes = reproduction_notes.of_fit(draws)
        found.warnings += doubts
        found.notes += notes
    with found.attempting("Ridges"):
        study, prior = draws.study, prior_values(draws.study, groups)
        values = {name: draws.values[name] for name in study.definitions.priors}
        points = flatten(values)
        distance = abs(points - np.median(points, axis=0)) / np.maximum(points.std(axis=0), 1e-300)
        model = Linearisation(study, draws.steps, values, prior)
        found.add_ridges(find_ridges(model, points[(distance**2).sum(1).argmin()], bool(prior)))
        found.notes += [_CHAIN_NOTE] * study.process.random
    with found.attempting("The predictions"):
        found.predictive = predictive.check(draws, seed)
        found.warnings += found.predictive.attrs["warnings"]
        if not found.predictive.attrs["warnings"]:
            names = listed(list(map(str, found.predictive.index)))
            found.passed.append(f"The predictions of {names} look like the data.")
    return found


def check_study(study: Declaration, at: Mapping[str, Any]) -> Findings:
    """Ridges, and the prior shares to expect, from the sensitivity matrix at plausible values."""
    priors = study.definitions.priors
    if not priors:
        raise EpibayesError(
            "Every parameter is fixed, so there is nothing to identify. Give one a prior."
        )
    for name in (name for name in at if name not in priors):
        raise EpibayesError(f"'{name}' has no prior. {nearest(name, priors)}")
    prior = draw_priors(study, _PRIOR_DRAWS, 0)
    if prior is None and (missing := [name for name in priors if name not in at]):
        raise EpibayesError(
            "A prior is improper, so there are no typical values to examine. Give a value for "
            f"{listed(missing)} in `at`, or with --at NAME=VALUE."
        )
    given = {name: _value(name, value, prior) for name, value in at.items()}
    like = {name: given[name] if prior is None else prior[name] for name in priors}
    model = Linearisation(study, solver.first_guess(study, prior), like, prior)
    values = {} if prior is None else model.values(model.plausible())
    point = flatten({name: (values | given)[name] for name in priors})[0]
    found = Findings(warnings=capacity.excesses(study))
    if prior is not None and len(model.moved):
        found.add_identifiability(_expected(model, point), expected=True)
    found.add_ridges(find_ridges(model, point, prior is not None))
    found.warnings += predictive.running_total_warnings(study)
    fitted = any(len(series.rows) for series in study.series.values())
    where = "values that roughly fit the data" if fitted else "the priors' medians"
    found.notes.append(
        f"This is a linear approximation at {'the values given' if at else where}, with the noise "
        "of the observations at the median of its prior. Check the fit too."
    )
    found.notes += [_CHAIN_NOTE] * study.process.random
    return found


def _value(name: str, value: Any, prior: Mapping[str, np.ndarray] | None) -> np.ndarray:
    try:
        numbers = np.asarray(value, dtype=float)
        shaped = numbers if prior is None else np.broadcast_to(numbers, prior[name].shape[1:])
        if np.isfinite(shaped).all():
            return shaped[None]
    except (TypeError, ValueError):
        pass
    raise EpibayesError(f"{name} cannot be {value!r}. Give a number, or one for each element.")


def _expected(model: Linearisation, point: np.ndarray) -> pd.DataFrame:
    """The table of identifiability that a normal posterior with this information would give."""
    widths = model.widths(point)
    matrix = model.matrix(point, widths)
    covariance = np.linalg.inv(np.eye(len(widths)) + matrix.T @ matrix)
    rows = {}
    for name, slope in model.gradients(point, widths).items():
        if np.isfinite(slope).all() and slope @ slope > 0:
            variance = slope @ covariance @ slope
            pulls = (covariance @ slope) ** 2 / variance
            rows[name] = {
                "kind": identifiability.kind_of(name, model.names),
                "contraction": 1 - variance / (slope @ slope),
                "prior_share": pulls.sum(),
                "rests_on": identifiability.main_sources(model.names, pulls),
            }
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=identifiability.COLUMNS)
    return identifiability.with_verdicts(table.rename_axis("name"), model.names)
