"""A whole fit: draw the priors, choose the steps, sample, check the steps, assemble the results."""

from __future__ import annotations

import importlib.metadata
import platform
from typing import Any

import threadpoolctl

from epibayes.dynamics.solvers import cvodes
from epibayes.dynamics.solvers.kernel import failed_solves
from epibayes.errors import EpibayesError
from epibayes.inference import steps as solver
from epibayes.inference.density.model import draw_priors
from epibayes.inference.plans.problem import Plan
from epibayes.inference.refinement import Guard, Restart, sample_refined
from epibayes.inference.results import assemble, quantities
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.samplers.table import sampler_named
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration

PRIOR_DRAWS = 500

_LIBRARIES = ("epibayes", "pymc", "pytensor", "arviz", "nutpie", "numba", "numpy", "scipy")


def run(
    plan: Plan, study: Declaration, settings: Settings, refine: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ArviZ groups, and the record of how they were made."""
    sampler_named(settings.sampler)
    if not any(len(series.rows) for series in study.series.values()):
        raise EpibayesError(
            "There is nothing to fit: no observation has data. Give the data (--data FILE), and "
            "check that their dates lie after the start and not after fit_until."
        )
    if not study.definitions.priors:
        raise EpibayesError(
            "There is nothing to estimate: every parameter is fixed. Give one a prior, such as "
            '"LogNormal(mu=0, sigma=1)".'
        )
    if study.solver == "sunode":
        cvodes.require()
    earlier = settings.warm_start.record if settings.warm_start and settings.lean else None
    prior = draw_priors(study, PRIOR_DRAWS, settings.rng("prior")) if earlier is None else None
    steps = (earlier or {}).get("steps") or solver.first_guess(study, prior)
    guard = Guard(study, prior, steps, refine)
    if prior is not None:
        draws = Draws.of(study, prior, guard.steps)
        if refine and study.steps is not None and solver.matter(study):
            solved = draws.thinned(80).run(index=study.fitted_index).ok.any()
            if not solved:
                settings.say(guard.restart(Restart(solver.suited(draws), "every solve failed")))
        trial = draws.thinned(2)  # a mistake in any expression shows now, not after sampling
        trial.evaluate({name: name for name in study.reported})
        trial.predict(0, index=study.fitted_index)
    failures = failed_solves()
    with threadpoolctl.threadpool_limits(1):
        samples = sample_refined(plan, guard, settings)
    steps = guard.steps
    record: dict[str, Any] = samples.record | {
        "seed": int(settings.seed),
        "steps": steps,
        "solver": study.solver_name,
        "failed_solves": failed_solves() - failures - samples.record.get("failed_in_search", 0),
        "versions": versions(),
    }
    if study.solver == "sunode":
        record["versions"]["sunode"] = cvodes.require().__version__
    if settings.lean:
        draws = Draws.of(study, samples.values, steps, settings.seed)
        posterior = quantities(draws, samples.chains).assign(samples.groups.get("posterior", {}))
        return samples.groups | {"posterior": posterior}, record
    settings.say("Simulating from the draws")
    return assemble(study, samples, prior, steps, settings), record


def versions() -> dict[str, str]:
    """Those of Python and of the libraries that a result rests on."""
    found = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return found | {"python": platform.python_version()}
