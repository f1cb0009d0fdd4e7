"""Draws arranged as the groups of ArviZ's data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epibayes.arrays import ByName
from epibayes.dynamics.expressions.parsing import parse
from epibayes.inference.custom_parts import CustomParts
from epibayes.inference.density.many_draws import log_priors
from epibayes.inference.density.model import prior_model
from epibayes.inference.samplers.settings import Samples, Settings
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain, labelled, series_dims
from epibayes.simulation.processes.table import process_of
from epibayes.specification.declaration import Declaration

if TYPE_CHECKING:
    import pymc as pm


ALL_SERIES = "observations"


def assemble(
    study: Declaration,
    samples: Samples,
    prior: Mapping[str, np.ndarray] | None,
    steps: float,
    settings: Settings,
) -> dict[str, Any]:
    """Datasets by group name. A group that the sampler supplied is kept as it is."""
    values = {name: samples.values[name] for name in study.definitions.priors}
    values |= process_of(study).inferred(study, samples.groups)
    draws = Draws.of(study, values, steps, settings.seed)
    groups = dict(samples.groups)
    groups["posterior"] = quantities(draws, samples.chains).assign(groups.get("posterior", {}))
    if "posterior_predictive" not in groups:
        groups["posterior_predictive"] = _predictions(
            draws, samples.chains, settings.rng("predict")
        )
    if "log_likelihood" not in groups:
        groups["log_likelihood"] = pointwise(study, draws.log_likelihood(), samples.chains)
    if prior is not None:
        before = Draws.of(study, prior, steps, settings.seed)
        groups["prior"] = quantities(before, 1)
        groups["prior_predictive"] = _predictions(before, 1, settings.rng("prior predict"))
    groups["observed_data"] = xr.Dataset(
        {
            name: xr.DataArray(study.series[name].values, dims=dim, coords={dim: labels})
            for name, (dim, labels) in series_dims(study).items()
        }
    )
    if not study.has_code:
        groups["log_prior"] = log_prior(prior_model(study)[0], values, samples.chains)
    elif study.can_build:
        _add_custom(study, groups, samples, steps, settings)
    return {name: group for name, group in groups.items() if group}


def _add_custom(
    study: Declaration, groups: dict[str, Any], samples: Samples, steps: float, settings: Settings
) -> None:
    parts = CustomParts(study, steps, samples.values, samples.chains)
    groups["posterior"] = groups["posterior"].assign(parts.posterior())
    groups["log_prior"] = log_prior(parts.model, samples.values, samples.chains)
    if terms := parts.log_likelihood():
        groups["observed_data"].update(parts.observed_data())
        groups["posterior_predictive"].update(parts.predictions(settings.rng("predict terms")))
        groups["log_likelihood"] = _with_more(groups["log_likelihood"], terms, samples.chains)


def _with_more(known: xr.Dataset, terms: ByName, chains: int) -> xr.Dataset:
    """The pointwise log-likelihood, joined by that of observations that have no dates."""
    columns, names = [], []
    for name, own in known.items():
        columns.append(own.to_numpy().reshape(-1, own.shape[-1]))
        names += list(own["series"].to_numpy()) if name == ALL_SERIES else [name] * own.shape[-1]
    names += [name for name, own in terms.items() for _ in range(own.shape[1])]
    joined, coords = np.hstack([*columns, *terms.values()]), {"series": ("observation", names)}
    return xr.Dataset({ALL_SERIES: by_chain(joined, chains, ["observation"], coords)})


def log_prior(model: pm.Model, values: ByName, chains: int) -> xr.Dataset:
    """Each prior's log-density, which power-scaling needs."""
    terms = log_priors(model, values)
    return xr.Dataset({name: by_chain(np.array(v), chains, [], {}) for name, v in terms.items()})


def quantities(draws: Draws, chains: int) -> xr.Dataset:
    """Everything that the study reports, for each draw."""
    study = draws.study
    values = draws.evaluate({name: name for name in study.reported})
    index = study.timeline.index
    return xr.Dataset({k: labelled(study, parse(k), v, index, chains) for k, v in values.items()})


def _predictions(draws: Draws, chains: int, rng: np.random.Generator) -> xr.Dataset:
    study = draws.study
    drawn = draws.predict(rng, index=study.fitted_index)
    return xr.Dataset(
        {
            name: by_chain(drawn[name][:, study.series[name].rows], chains, [dim], {dim: labels})
            for name, (dim, labels) in series_dims(study).items()
        }
    )


def pointwise(study: Declaration, terms: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    """The log-likelihood as one variable, which is what `az.loo` needs.

    Several series are joined along "observation", with their names and dates as coordinates.
    """
    if not (dims := series_dims(study)):
        return xr.Dataset()
    if len(dims) == 1:
        ((name, (dim, labels)),) = dims.items()
        return xr.Dataset({name: by_chain(terms[name], chains, [dim], {dim: labels})})
    joined = np.concatenate([terms[name] for name in dims], axis=1)
    names = np.repeat(list(dims), [len(labels) for _, labels in dims.values()])
    times = np.concatenate([labels.to_numpy() for _, labels in dims.values()])
    coords = {"series": ("observation", names), study.fitted_index.name: ("observation", times)}
    return xr.Dataset({ALL_SERIES: by_chain(joined, chains, ["observation"], coords)})
