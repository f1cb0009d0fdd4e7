"""How often the agent calibration's intervals hold the truth, and what its tolerance costs.

    python benchmarks/agent_calibration.py            # the default study, from a table of runs
    python benchmarks/agent_calibration.py --real     # the four priors that a user's series gets
    python benchmarks/agent_calibration.py --runs 0 --fits 20 --agents 1000    # whole fits, by SMC

Truths are drawn from the priors, so a 90% interval of the exact posterior covers 90% of them.
A whole fit takes thousands of runs. The table serves every replicate instead: its runs, weighted by
the fit's own summary and kernel, are draws from the same approximate posterior that SMC samples.
"Widening" sets the posterior's sd against that of the same runs once the part that their summaries
explain is regressed out, which stands for a tolerance of zero.
The exit status is 1 if a coverage is under its level by more than three standard errors.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import threadpoolctl

import epibayes as eb
from epibayes.inference.abc import model as agent_model
from epibayes.inference.abc import summaries
from epibayes.papers import reopening
from epibayes.papers.reopening.calibration import REAL_PRIORS

LEVELS = (0.5, 0.9, 0.95)
Row = dict[str, Any]


def judged(draws: np.ndarray, weights: np.ndarray, truth: float) -> Row:
    rank = weights @ (draws < truth)
    error = weights @ draws - truth
    return {f"{level:.0%}": abs(rank - 0.5) < level / 2 for level in LEVELS} | {"error": error}


def from_table(study: eb.AgentStudy, options: argparse.Namespace) -> Iterator[Row]:
    where = {"executor": options.workers, "directory": options.keep}
    pilot, table, truths = (
        agent_model.run_pilot(study, runs, np.random.default_rng([options.seed, k]), **where)
        for k, runs in enumerate([agent_model.PILOT_RUNS, options.runs, options.replicates])
    )
    tried, found, observed = (
        summaries.features(x.series, study.rows.days) for x in (pilot, table, truths)
    )
    pilot_draws = np.column_stack(list(pilot.draws.values()))
    default = summaries.default_tolerance(len(study.priors))
    for k, data in enumerate(observed):
        summary = summaries.Summary.learn(pilot_draws, tried, data, default)
        gaps = summary(found) - summary(data)
        for times in (1, 2):
            weights = np.exp(-0.5 * (gaps**2).sum(1) / (times * summary.tolerance) ** 2)
            near = weights > 1e-6 * weights.max()
            weights = weights[near] / weights[near].sum()
            design = (
                np.column_stack([np.ones(len(weights)), gaps[near]]) * np.sqrt(weights)[:, None]
            )
            for name, prior in table.draws.items():
                draws = prior[near]
                centred = (draws - weights @ draws) * np.sqrt(weights)
                adjusted = centred - design @ np.linalg.lstsq(design, centred)[0]
                yield judged(draws, weights, truths.draws[name][k]) | {
                    "method": f"table, tolerance {times * default:.2f}",
                    "parameter": name,
                    "sd / prior sd": np.linalg.norm(centred) / prior.std(),
                    "widening": np.linalg.norm(centred) / np.linalg.norm(adjusted),
                    "effective runs": 1 / (weights @ weights),
                }


def from_fits(study: eb.AgentStudy, options: argparse.Namespace) -> Iterator[Row]:
    rng = np.random.default_rng([options.seed, 3])
    truths = agent_model.run_pilot(study, options.fits, rng, executor=options.workers)
    size = {"draws": options.draws, "chains": 1, "pilot": 500, "index_cases": 400, "cores": 1}
    for k, series in enumerate(truths.series):
        replicate = study.replace(data=pd.Series(series, study.rows.labels))
        with warnings.catch_warnings(action="ignore", category=eb.EpibayesWarning):
            fit = replicate.fit(seed=k, progressbar=False, **size)
        for name in study.priors:
            draws = fit.idata.posterior[name].to_numpy().ravel()
            yield judged(draws, np.full(len(draws), 1 / len(draws)), truths.draws[name][k]) | {
                "method": "whole fits",
                "parameter": name,
                "sd / prior sd": draws.std() / float(fit.idata.prior[name].std()),
            }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agents", type=int, default=5000)
    parser.add_argument("--real", action="store_true", help="also estimate reporting and seeds")
    parser.add_argument("--runs", type=int, default=20_000, help="in the table")
    parser.add_argument("--replicates", type=int, default=1000, help="judged with the table")
    parser.add_argument("--fits", type=int, default=0, help="replicates judged by a whole fit")
    parser.add_argument("--draws", type=int, default=100, help="particles in each whole fit")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--keep", metavar="DIR", help="keep the table's runs here, to resume")
    options = parser.parse_args()

    study = reopening.study(agents=options.agents, parameters=REAL_PRIORS if options.real else None)
    rows = list(from_table(study, options)) if options.runs else []
    rows += from_fits(study, options) if options.fits else []
    groups = pd.DataFrame(rows).groupby(["method", "parameter"], sort=False)
    shares = [f"{level:.0%}" for level in LEVELS]
    table = groups[shares].mean().join(groups.median().drop(columns=[*shares, "error"]))
    table.insert(0, "replicates", groups.size())
    table["mean error"] = groups["error"].mean()
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    print(f"Coverages are means, and the next columns medians. {time.process_time():.0f} CPU s.")
    errors = np.sqrt([[level * (1 - level) / n for level in LEVELS] for n in table["replicates"]])
    return int((table[shares].to_numpy() < LEVELS - 3 * errors).any())


if __name__ == "__main__":
    with threadpoolctl.threadpool_limits(1):
        sys.exit(main())
