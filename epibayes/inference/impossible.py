"""Why a likelihood is -inf wherever it was tried."""

from __future__ import annotations

import numpy as np

from epibayes.dynamics.clock import plain
from epibayes.inference.plans.problem import Problem
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.simulation.stiffness import too_fast


def why_impossible(problem: Problem) -> str:
    """A message that names the date, the series and the state, where those can be found."""
    study = problem.study
    opening = "The posterior is zero, or has no gradient, at every starting point."
    if problem.prior is None:
        return f"{opening} Replace the flat priors with proper ones."
    typical = {name: np.median(value, axis=0)[None] for name, value in problem.prior.items()}
    run = Draws.of(study, typical, problem.steps).run(index=study.fitted_index)

    def state(row: int) -> str:
        values = run.initial if row < 0 else {k: run[k][row] for k in study.system.compartments}
        return ", ".join(
            f"{name} = {value.item():.4g}" for name, value in list(values.items())[:20]
        )

    failed = np.isnan(run.path[0, :, 0])
    if failed.any():
        if sentence := too_fast(run):
            return f"{opening} {sentence} Leave the steps to be chosen, or raise them."
        row = int(failed.argmax())
        return (
            f"{opening} At the priors' medians a compartment is negative or infinite by "
            f"{plain(run.index[row])}, coming from {state(row - 1)}. Check the initial state and "
            "the rates, or use more steps."
        )
    for name, density in run.process.log_likelihood(run).items():
        series = study.series[name]
        for row in series.rows[~np.isfinite(density[:, 0])][:1]:
            mean = observing.expected(series, run)[row, 0]
            return (
                f"{opening} At the priors' medians, {name} = {series.target.iloc[row]:g} on "
                f"{plain(run.index[row])} is impossible: its mean is "
                f"{mean:.4g}, with {state(row)}. Check the mean and the "
                "dispersion of that observation."
            )
    return f"{opening} Look for a square root, a logarithm or a division at zero in the model."
