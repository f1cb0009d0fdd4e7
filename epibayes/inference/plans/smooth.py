"""The posterior of a study whose likelihood can be computed and differentiated."""

from __future__ import annotations

import collections
import functools
import json
from collections.abc import Mapping, Sequence

import numpy as np

from epibayes import cache
from epibayes.dynamics.solvers.kernel import failed_solves
from epibayes.errors import EpibayesError, nearest
from epibayes.inference.density.compiled import Density
from epibayes.inference.density.inputs import template
from epibayes.inference.density.model import build_model
from epibayes.inference.density.targets import NoGradient
from epibayes.inference.impossible import why_impossible
from epibayes.inference.plans.problem import Problem
from epibayes.inference.samplers.gradient_free_smc import sample_smc
from epibayes.inference.samplers.modes import modes_of
from epibayes.inference.samplers.settings import Samples
from epibayes.inference.samplers.table import sampler_named
from epibayes.specification.declaration import Declaration
from epibayes.specification.inputs import covariate_columns

_WITHOUT_GRADIENT = ("IMH", "MH")  # kernels of SMC
_RECENT: collections.OrderedDict[str, Density] = collections.OrderedDict()


def sample(problem: Problem) -> Samples:
    """Sample a study whose likelihood can be computed and differentiated."""
    study, settings = problem.study, problem.settings
    sampler = sampler_named(settings.sampler)
    options = settings.take(**sampler.options)
    settings.say("Preparing the model")
    try:
        if _kernel(options) in _WITHOUT_GRADIENT:
            return sample_smc(build_model(study, problem.steps, False), settings)
        density = density_of(study, problem.steps, settings.inputs)
    except NoGradient:
        if settings.sampler != "smc":
            raise
        return sample_smc(build_model(study, problem.steps, False), settings)
    if study.tolerance is None:
        density = density.with_free_tolerance()
    settings.say("Looking for modes")
    before = failed_solves()
    modes = modes_of(density, problem.prior, settings, options["starts"])
    far_out = failed_solves() - before  # the search goes where the posterior does not
    if not modes:
        raise EpibayesError(why_impossible(problem))
    nearby = modes[0].place(settings.rng("steps").standard_normal((20, density.size)) / 2)
    problem.check_steps(density.constrain(nearby))
    samples = sampler.sample(density, modes, settings)
    samples.record["failed_in_search"] = far_out
    return samples


def _kernel(options: Mapping[str, object]) -> object:
    kernel, known = options.get("kernel", "HMC"), ("HMC", *_WITHOUT_GRADIENT)
    if kernel not in known:
        raise EpibayesError(f"SMC has no kernel '{kernel}'. {nearest(str(kernel), known)}")
    return kernel


def density_of(study: Declaration, steps: float, inputs: Sequence[str] = ()) -> Density:
    """The posterior. Studies that differ only in their observed values share one, even on disk.

    So do those that differ in the fixed parameters named in `inputs`.
    """
    if study.has_code:  # the user's own code has no fingerprint
        return Density(build_model(study, steps, False))
    study, given = template(study, inputs)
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
    return _RECENT[key].with_data({s.data_name: s.values for s in observed} | given)


def structure(study: Declaration, steps: float) -> str:
    """All that the log-density depends on, except the observed values."""
    record = study.to_dict()
    # Covariates, denominators, standard errors and limits are constants of the density.
    data = record.pop("data", None) or {}
    own = {s.observation.column or name for name, s in study.series.items()}
    own -= set(covariate_columns(study.parameters, study.observe))
    record["columns"] = {k: v for k, v in data.get("columns", {}).items() if k not in own}
    record["limits"] = [np.r_[s.low, s.high].tolist() for s in study.series.values() if s.censored]
    for key in ("scenarios", "published", "published_values", "name", "title", "caveats"):
        record.pop(key, None)
    rows = {k: [s.rows.tolist(), s.column.isna().tolist()] for k, s in study.series.items()}
    times = list(map(str, study.timeline.index))
    fitted = len(study.fitted_index)
    return json.dumps([record, rows, times, fitted, float(steps), cache.fingerprint()])
