"""Forecasts of the rows that a study holds out, kept with the fit."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epibayes.inference.plans.problem import Problem
from epibayes.inference.samplers.settings import Samples
from epibayes.simulation.draws import Draws
from epibayes.simulation.labels import by_chain
from epibayes.simulation.processes.table import process_of


def add_forecasts(problem: Problem, samples: Samples) -> Samples:
    """Add ArviZ's group "predictions", and a note of how many values its 95% intervals hold."""
    study, fitted = problem.study, len(problem.study.fitted_index)
    index = study.timeline.through(study.data.index[-1])
    seen = {name: series.target.to_numpy()[fitted:] for name, series in study.series.items()}
    total = sum(np.isfinite(values).sum() for values in seen.values())
    if not total:
        return samples
    values = samples.values | process_of(study).inferred(study, samples.groups)
    draws = Draws.of(study, values, problem.steps, problem.settings.seed)
    drawn = draws.predict(problem.settings.rng("held out"), index=index)
    inside, later = 0, {index.name: index[fitted:]}
    samples.groups["predictions"] = forecasts = xr.Dataset()
    for name, observed in seen.items():
        forecasts[name] = by_chain(drawn[name][:, fitted:], samples.chains, list(later), later)
        low, high = np.nanquantile(drawn[name][:, fitted:], [0.025, 0.975], axis=0)
        inside += ((low <= observed) & (observed <= high)).sum()
    samples.record.setdefault("notes", []).append(
        f"The 95% forecast intervals hold {inside} of the {total} held-out values "
        f"({inside / total:.0%})."
    )
    return samples
