"""A chain's hidden counts as real numbers: a model for NUTS, checked against whole numbers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.inference.density.compiled import Density
from epibayes.inference.plans.hidden_paths import FEW, Inferred, importance, nears_extinction
from epibayes.inference.plans.problem import Problem
from epibayes.inference.plans.smooth import density_of
from epibayes.inference.samplers.modes import find_modes
from epibayes.inference.samplers.nuts import nuts
from epibayes.inference.samplers.settings import Samples
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.simulation.processes.hidden_counts import NAME, TILT, Hidden
from epibayes.simulation.processes.stochastic import with_path
from epibayes.simulation.runs import Run

_LEAST_EFFICIENCY = 0.5
_NEARLY_NONE = 3  # infected people
_LARGEST_SHIFT = 0.25  # of a posterior mean, in posterior standard deviations


def _candidates(problem: Problem, density: Density, hidden: Hidden) -> np.ndarray:
    """Draws of the priors, each with hidden counts that are some multiple of the smoothed data."""
    study, rng, count = problem.study, problem.settings.rng("starts"), 200
    level = np.zeros(len(hidden.nodes))
    for series in (series for series in study.series.values() if len(series.rows)):
        smooth = pd.Series(abs(series.values)).rolling(5, center=True, min_periods=1).mean()
        level += np.interp(np.arange(len(level)), hidden.ends[series.rows] - 1, smooth)
    logs = np.broadcast_to(np.log1p(level), hidden.free.shape)[hidden.free]
    logs = logs + rng.uniform(0, 2.5, (count, 1))
    if problem.prior is None:
        return np.hstack([rng.standard_normal((count, density.size - logs.shape[1])), logs])
    return density.unconstrain({k: v[:count] for k, v in problem.prior.items()} | {NAME: logs})


def sample(problem: Problem, trial: Run) -> tuple[Samples, Inferred]:
    """NUTS on the parameters and the relaxed counts. `trial` is any run over the fitted rows."""
    study, settings, hidden = problem.study, problem.settings, Hidden(trial)
    starts = settings.take(starts=4)["starts"]
    settings.say("Compiling the model")
    density = density_of(study, problem.steps)
    settings.say("Looking for the mode")
    candidates = _candidates(problem, density, hidden)
    modes = find_modes(density.with_data({TILT: 1}).rows, candidates, starts, density.dense)
    if not modes:
        raise EpibayesError(
            "The chain's density is zero at every starting point. Check that its rates are "
            'finite under the priors, or give the chain method = "filter".'
        )
    samples = nuts(density, modes, settings)
    for mode in samples.record["modes"]:
        del mode["at"][NAME]
    logs = samples.values.pop(NAME)
    settings.say("Checking against whole counts")
    return samples, _checked(problem, samples, hidden, logs)


def _checked(problem: Problem, samples: Samples, hidden: Hidden, logs: np.ndarray) -> Inferred:
    """Round each draw, and weigh it by its exact probability over its relaxed density."""
    study = problem.study
    run = Draws.of(study, samples.values, problem.steps).run(index=study.fitted_index)
    states = len(study.system.compartments)
    real, (rounded, rates) = hidden.counts(run, logs, False)[0], hidden.counts(run, logs, True)
    with np.errstate(all="ignore"):
        exact = hidden.log_probabilities(run, rounded, rates)
    log_weights = sum(term.sum(axis=0) for term in exact.values()) - real[-1].sum(axis=0)
    log_weights += logs.sum(axis=1)  # the Jacobian, which the relaxed density includes
    path, terms = hidden.by_row(rounded, states), {}
    for name, series in study.series.items():
        if name in hidden.flows:
            terms[name] = exact[hidden.flows[name]][hidden.steps[name]].T
        elif len(series.rows):
            terms[name] = observing.log_likelihood(series, with_path(run, path)).T
            before = observing.log_likelihood(series, with_path(run, hidden.by_row(real, states)))
            log_weights += terms[name].sum(axis=1) - before.sum(axis=0)
    efficiency, shift = importance(log_weights, samples.values)
    samples.record["exact_check"] = {"efficiency": efficiency, "shift": shift}
    samples.groups["sample_stats"]["log_weight"] = (
        ("chain", "draw"),
        log_weights.reshape(samples.chains, -1),
    )
    verdict = (
        f"Hidden counts were sampled as real numbers. Weights against the chain in whole numbers "
        f"keep {efficiency:.1%} of the sample and move no mean by more than {shift:.2g} sd."
    )
    # Real counts never reach zero, so even weights say nothing of the paths that die out.
    even = efficiency >= _LEAST_EFFICIENCY and shift <= _LARGEST_SHIFT
    if nears_extinction(run, path, _NEARLY_NONE if even else FEW):
        samples.record["exact_check"]["extinction"] = True
        samples.record["problems"].append(
            "Hidden counts were sampled as real numbers, but they come near zero, where that "
            'misses extinction. Give the chain method = "filter".'
        )
    elif even:
        samples.record["notes"].append(verdict)
    else:
        samples.record["problems"].append(
            f'{verdict} The counts are too small for this: give the chain method = "filter".'
        )
    return Inferred(path, terms)
