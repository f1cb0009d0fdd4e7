"""A whole calibration: pilot runs, SMC, a count of secondary cases, and a check of the match."""

from __future__ import annotations

import dataclasses
import importlib.metadata
import itertools
import math
import platform
from collections.abc import Mapping
from typing import Any

import numpy as np
import threadpoolctl
import xarray as xr

from epibayes import agents
from epibayes.agents.checks import number, whole
from epibayes.errors import EpibayesError
from epibayes.inference.abc import model as agent_model
from epibayes.inference.abc import summaries
from epibayes.inference.samplers.gradient_free_smc import sample_smc
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.samplers.table import sampler_named
from epibayes.simulation.labels import by_chain
from epibayes.specification.agents import SIMULATED, AgentDeclaration

CHAINS, DRAWS = 4, 500
COUNTED_DRAWS, INDEX_CASES = 200, 40_000
# A feature's distance from the median of the posterior's runs; their 95% interval ends at 1.
# For a normal these are 3 and 6 sd. The second is wide since a chance slow start has a long tail.
_UNUSUAL, _UNMATCHED = 1.5, 3
_REFUSED = {
    "nuts": "NUTS needs the gradient of a likelihood",
    "map": "The map sampler maximises a likelihood",
}


def fit(study: AgentDeclaration, settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ArviZ groups, and the record of how they were made."""
    asked, runs, index_cases, settings = _chosen(study, settings)
    where = {"executor": settings.cores, "progressbar": settings.progressbar}
    rows = study.rows

    # The pilot also compiles the simulator, before any worker starts.
    settings.say(f"Simulating {runs:,} times from the priors, to choose the summaries")
    pilot = agent_model.run_pilot(study, runs, settings.rng("pilot"), **where)
    summary = pilot.summary(rows.days, rows.values, asked)
    with agent_model.uncompiled(), threadpoolctl.threadpool_limits(1):
        samples = sample_smc(agent_model.build_model(study, summary), settings, agent_model.MODE)
    draws = {name: samples.values[name].astype(float) for name in study.priors}

    settings.say("Simulating from the draws, and counting secondary cases")
    predicted = agent_model.predict(study, draws, settings.rng("predict"), **where)
    problems, unusual = mismatch(study, predicted)
    r0, counting = counted_r0(study, draws, index_cases, settings.rng("R0"))

    dims, coords = [rows.labels.name], {rows.labels.name: rows.labels}

    def scalars(values: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
        return xr.Dataset({name: by_chain(v, chains, [], {}) for name, v in values.items()})

    def series(values: np.ndarray, chains: int) -> xr.Dataset:
        return xr.Dataset({study.series: by_chain(values, chains, dims, coords)})

    # SMC's marginal likelihood is that of a kernel on summaries, and compares with no other.
    statistics = samples.groups["sample_stats"].drop_vars("log_marginal_likelihood")
    groups = {
        "posterior": scalars({"R0": r0} | draws, samples.chains),
        "posterior_predictive": series(predicted, samples.chains),
        "prior": scalars(pilot.draws, 1),
        "prior_predictive": series(pilot.series, 1),
        "observed_data": xr.Dataset(
            {study.series: (dims, rows.values)}, coords, {"title": study.title}
        ),
        "sample_stats": statistics,
    }
    libraries = ("epibayes", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy")
    record = {key: samples.record[key] for key in ("sampler", "draws", "chains")} | {
        "seed": int(settings.seed),
        "pilot": runs,
        "tolerance": summary.tolerance,
        "problems": problems,
        "warnings": unusual,
        "notes": [
            *[SIMULATED] * study.simulated,
            _cost(summary.tolerance, asked),
            *unusual,
            counting,
        ],
        "versions": {"python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in libraries},
    }
    return groups, record


def _chosen(study: AgentDeclaration, settings: Settings) -> tuple[float, int, int, Settings]:
    """The tolerance, the numbers of pilot runs and of index cases, and the settings of SMC."""
    sampler_named(settings.sampler)
    if settings.sampler in _REFUSED:
        raise EpibayesError(
            f"{_REFUSED[settings.sampler]}, and an agent model has none that can be computed: it "
            "can only be simulated. Use the smc sampler, which is its default."
        )
    if settings.tune is not None or settings.target_accept is not None:
        raise EpibayesError("tune and target_accept belong to NUTS. Leave them out for agents.")
    options = settings.take(
        tolerance=summaries.default_tolerance(max(len(study.priors), 1)),
        pilot=agent_model.PILOT_RUNS,
        index_cases=INDEX_CASES,
        kernel="IMH",
        threshold=0.5,
        correlation_threshold=0.05,
    )
    tolerance = number("tolerance", options.pop("tolerance"), 0.05, 100)
    runs = whole("pilot", options.pop("pilot"), 200)
    index_cases = whole("index_cases", options.pop("index_cases"), 2 * COUNTED_DRAWS)
    sizes: dict[str, Any] = {"draws": settings.draws or DRAWS, "chains": settings.chains or CHAINS}
    return tolerance, runs, index_cases, dataclasses.replace(settings, options=options, **sizes)


def _cost(tolerance: float, asked: float) -> str:
    raised = f", raised from {asked:.2g} since no pilot run came near" if tolerance > asked else ""
    return (
        "This posterior is approximate: runs are matched to the data on summaries, within a "
        f"tolerance of {tolerance:.2g}{raised}. The tolerance widens intervals by up to about "
        f"{math.hypot(1, tolerance) - 1:.0%}, and what the summaries leave out widens them further."
    )


def mismatch(study: AgentDeclaration, predicted: np.ndarray) -> tuple[list[str], list[str]]:
    """Problems and notes on data unlike the posterior's runs, which the sampler cannot see."""
    rows = study.rows
    observed, runs = (summaries.features(x, rows.days) for x in (rows.values, predicted))
    low, median, high = np.quantile(runs, [0.025, 0.5, 0.975], axis=0)
    reach = np.where(observed < median, median - low, high - median)
    distance = abs(observed - median) / np.maximum(reach, 1e-3)
    listed = "; ".join(
        f"{summaries.FEATURES[k]} {observed[k]:,.1f} against {low[k]:,.1f} to {high[k]:,.1f}"
        for k in np.flatnonzero(distance > _UNUSUAL)
    )
    if distance.max() > _UNMATCHED:
        problem = (
            f"The model does not match the data ({listed} in 95% of its runs), so the intervals "
            "mean little. Check the population and the start, or widen or add priors."
        )
        return [problem], []
    return [], [f"The data are unusual for the model: {listed} in 95% of its runs."] * bool(listed)


def counted_r0(
    study: AgentDeclaration,
    draws: Mapping[str, np.ndarray],
    index_cases: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, str]:
    """R0 for each draw, and a note on its error.

    A count for one draw is noisy, and that noise is no uncertainty about R0. So secondary cases
    are counted at some of the draws, and a quadratic in the parameters is fitted to the counts.
    """
    rows = list(agent_model.each(draws))
    picked = np.resize(rng.permutation(len(rows)), COUNTED_DRAWS)
    counts, errors = np.transpose(
        [
            agents.reproduction_number(
                study.population,
                study.simulator_values(rows[k]),
                seed=int(rng.integers(2**63)),
                index_cases=index_cases // COUNTED_DRAWS,
            )
            for k in picked
        ]
    )
    columns = [(v - v.mean()) / (v.std() or 1) for k, v in draws.items() if _moves_r0(k)]
    terms = itertools.combinations_with_replacement([np.ones(len(rows)), *columns], 2)
    design = np.column_stack([a * b for a, b in terms])
    smooth = design @ np.linalg.lstsq(design[picked], counts)[0]
    scatter = np.sum((counts - smooth[picked]) ** 2) / (len(picked) - design.shape[1])
    note = (
        f"R0 counts those whom {index_cases:,} index cases infect with no testing "
        "or lockdown, smoothed over the draws by a quadratic. Its Monte Carlo error is "
        f"{math.sqrt(scatter * design.shape[1] / len(picked)):.1g}."
    )
    # The scatter has a relative error of 10%, so this is five of them.
    if (excess := scatter - np.mean(errors**2)) > 0.5 * np.mean(errors**2):
        note += f" The quadratic misses a draw's own R0 by about {math.sqrt(excess):.1g}."
    return smooth, note


def _moves_r0(name: str) -> bool:
    policy = ("testing", "reaction_speed", "release", "lockdown_", "reporting", "capacity")
    return not name.startswith((*policy, "initial_cases", "waning", "sequela_"))
