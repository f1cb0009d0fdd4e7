"""The particle filter beside pypomp, on measles in Consett and in London.

The models are those of King and Ionides, and of He, Ionides and King (2010). Both filters resample
when the effective number of particles falls below half. pypomp runs in single precision with its
approximate variates, which are its defaults and its fastest.
"""

from __future__ import annotations

import itertools
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.common import ROOT, Disagreement, Options, Row, race

PARTICLES, WEEKS, STEPS = 5000, 42, 7
LONDON = ("london_measles.csv", "london_covariates.csv", "london_measles_estimates.csv")


def consett_in_pypomp(file: Path, values: dict[str, float]) -> Callable[[int], float]:
    """Its fast binomial, on all particles at once, with our rule for resampling."""
    import jax
    import jax.numpy as jnp
    import pypomp
    from jax.scipy.special import gammaln, xlogy

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": jnp.round(theta_["eta"] * theta_["N"]), "I": 1.0, "H": 0.0}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        S, I = X_["S"], X_["I"]
        hazards = (theta_["Beta"] * I / theta_["N"], theta_["mu_IR"] + 0 * I)
        infected, recovered = (
            pypomp.random.fast_binomial(key, n, -jnp.expm1(-hazard * dt))
            for key, n, hazard in zip(jax.random.split(key), (S, I), hazards, strict=True)
        )
        return {"S": S - infected, "I": I + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        y, k, mean = Y_["cases"], theta_["k"], theta_["rho"] * X_["H"]
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + k * jnp.log(k / (k + mean)) + xlogy(y, mean / (k + mean))

    cases = pd.read_csv(file, index_col="week").loc[:WEEKS].astype(float)
    model = pypomp.Pomp(
        ys=cases.set_axis(cases.index.astype(float)),
        theta=pypomp.PompParameters(values),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=STEPS,
        accumvars=["H"],
    )
    return _filter(model)


def london_in_pypomp(estimates: Path) -> Callable[[int], float]:
    """Its own copy of the model and of the data, without the week that is recorded as 0."""
    import pypomp
    from pypomp.models.measles import model_001
    from pypomp.models.measles.uk_measles import UKMeasles

    values = pd.read_csv(estimates).iloc[0][list(model_001.param_names)].astype(float).to_dict()
    theta = pypomp.PompParameters(values)
    return _filter(UKMeasles.pomp("London", theta, model="001", clean=True))


def _filter(model: Any) -> Callable[[int], float]:
    import jax

    def run(seed: int) -> float:
        model.pfilter(PARTICLES, key=jax.random.key(seed), thresh=0.5)
        return float(np.ravel(model.theta.logLik)[0])

    return run


def _raced(name: str, study: Any, theirs: Callable[[int], float], runs: int, rounds: int) -> Row:
    point, seeds = study.at(), itertools.count()
    filters = (lambda seed: point.log_likelihood(particles=PARTICLES, seed=seed), theirs)
    answers = np.array([[run(seed) for seed in range(runs)] for run in filters])
    means, error = answers.mean(axis=1), np.sqrt(answers.var(axis=1, ddof=1).sum() / runs)
    note = f"log-likelihoods {means[0]:.2f} and {means[1]:.2f}, give or take {error:.2f}"
    if not abs(means[0] - means[1]) < 4 * error:
        raise Disagreement(note)
    times = race(*(lambda run=run: run(next(seeds)) for run in filters), rounds=rounds)
    rates = (PARTICLES * len(study.fitted_index) * STEPS / seconds for seconds in times)
    return Row("filter", f"pypomp, {name}", *rates, "particle-steps per CPU second", note)


def compare(options: Options) -> Iterator[Row]:
    if not options.wants("pypomp", "pypomp"):
        return
    import jax

    import epibayes as eb

    with jax.enable_x64(False):
        if file := options.file("consett_measles_1948.csv"):
            study = eb.read_model(ROOT / "examples" / "consett-measles.toml", data=file)
            theirs = consett_in_pypomp(file, {k: float(v) for k, v in study.parameters.items()})
            yield _raced("Consett", study, theirs, 8, 5)
        files = [file for name in LONDON if (file := options.file(name))]
        if len(files) == len(LONDON):
            with tempfile.TemporaryDirectory() as folder:
                for file in (*files, ROOT / "examples" / "london-measles.toml"):
                    model = shutil.copy(file, folder)
                study = eb.read_model(model)
            data = study.data.copy()
            data.loc["1955-08-26"] = np.nan
            study = study.with_data(data)
            runs, rounds = (3, 1) if options.quick else (6, 3)
            yield _raced("London", study, london_in_pypomp(files[-1]), runs, rounds)
