"""The posterior of a study whose likelihood can be computed and differentiated."""

from __future__ import annotations

import collections
import functools
import json

from epibayes import cache
from epibayes.errors import EpibayesError
from epibayes.inference.density.compiled import Density
from epibayes.inference.density.model import build_model
from epibayes.inference.impossible import why_impossible
from epibayes.inference.plans.problem import Problem
from epibayes.inference.samplers.nuts import laplace, modes_of, nuts
from epibayes.inference.samplers.settings import Samples
from epibayes.inference.samplers.smc import sample_smc
from epibayes.specification.declaration import Declaration

_RECENT: collections.OrderedDict[str, Density] = collections.OrderedDict()


def sample(problem: Problem) -> Samples:
    """Sample a study whose likelihood can be computed and differentiated."""
    settings = problem.settings
    if settings.sampler == "smc":
        return sample_smc(build_model(problem.study, problem.steps, False), settings)
    starts = settings.take(starts=8)["starts"]
    settings.say("Preparing the model")
    density = density_of(problem.study, problem.steps)
    settings.say("Looking for the mode")
    modes = modes_of(density, problem.prior, settings, starts)
    if not modes:
        raise EpibayesError(why_impossible(problem))
    nearby = modes[0].place(settings.rng("steps").standard_normal((20, density.size)) / 2)
    problem.check_steps(density.constrain(nearby))
    return (laplace if settings.sampler == "map" else nuts)(density, modes, settings)


def density_of(study: Declaration, steps: float) -> Density:
    """The posterior. Studies that differ only in their observed values share one, even on disk."""
    key = structure(study, steps)
    build = functools.partial(build_model, study, steps, deterministics=False)
    if key in _RECENT:
        _RECENT.move_to_end(key)
    elif record := cache.recall(key):
        _RECENT[key] = Density.from_dict(record, build)
    else:
        _RECENT[key] = Density(build())
        if record := _RECENT[key].to_dict():
            cache.keep(key, record)
    while len(_RECENT) > 8:
        _RECENT.popitem(last=False)
    observed = (series for series in study.series.values() if len(series.rows))
    return _RECENT[key].with_data({series.data_name: series.values for series in observed})


def structure(study: Declaration, steps: float) -> str:
    """All that the log-density depends on, except the observed values."""
    record = study.to_dict()
    for key in ("data", "scenarios", "published", "published_values", "name", "title", "caveats"):
        record.pop(key, None)
    rows = {k: [s.rows.tolist(), s.column.isna().tolist()] for k, s in study.series.items()}
    times = list(map(str, study.timeline.index))
    fitted = len(study.fitted_index)
    return json.dumps([record, rows, times, fitted, float(steps), cache.fingerprint()])
