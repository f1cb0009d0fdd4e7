"""Solve prior draws of every model file in a folder, and say how each failure came about.

    python benchmarks/solver_priors.py FOLDER [--draws 500] [--seed 1]

It also compares the log-likelihood of the likeliest tenth with that at a tolerance of 1e-11.
"""

from __future__ import annotations

import argparse
import collections
import re
import time
from pathlib import Path

import numpy as np

import epibayes as eb
from epibayes.inference.density.model import draw_priors
from epibayes.inference.steps import coarsest
from epibayes.simulation.draws import Draws
from epibayes.simulation.stiffness import why_unsolved


def log_likelihood(draws: Draws) -> np.ndarray:
    return sum(terms.sum(axis=1) for terms in draws.log_likelihood().values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for file in sorted(options.folder.glob("*.toml")):
        study = eb.read_model(file)
        prior = draw_priors(study, options.draws, options.seed)
        draws, index = Draws.of(study, prior, coarsest(study)), study.fitted_index
        draws[:1].run(index=index).path  # noqa: B018  (compiles)
        start = time.process_time()
        solved = np.concatenate([run.ok for run in draws.runs(index=index)])
        each = 1e6 * (time.process_time() - start) / len(draws)
        usual = log_likelihood(draws)
        best = np.argsort(np.nan_to_num(usual, nan=-np.inf))[-len(draws) // 10 :]
        exact = Draws.of(study.replace(tolerance=1e-11), draws[best].values, 2 * draws.steps)
        error = abs(log_likelihood(exact) - usual[best]).max()
        print(
            f"{file.stem:16} {solved.sum()} of {len(draws)} solved, {each:,.0f} us each, ", end=""
        )
        print(f"log-likelihood within {error:.1g}")
        reasons = (why_unsolved(draws[i : i + 1].run(index=index)) for i in np.flatnonzero(~solved))
        kinds = collections.Counter(re.sub(r"-?\d[\d.,e+-]*", "#", text) for text in reasons)
        for reason, count in kinds.items():
            print(f"    {count}: {reason}")


if __name__ == "__main__":
    main()
