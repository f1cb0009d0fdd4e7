"""The particle filter on measles in Consett, beside pypomp. The model is King and Ionides's."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cases.common import ROOT, Disagreement, Options, Row, race

PARTICLES, WEEKS, STEPS = 5000, 42, 7


def with_pypomp(file: Path, values: dict[str, float]) -> Callable[[int], float]:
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

    def run(seed: int) -> float:
        model.pfilter(PARTICLES, key=jax.random.key(seed), thresh=0.5)
        return float(np.ravel(model.theta.logLik)[0])

    return run


def compare(options: Options) -> Iterator[Row]:
    file = options.file("consett_measles_1948.csv")
    if not file or not options.wants("pypomp", "pypomp"):
        return
    import jax

    import epibayes as eb

    study = eb.read_model(ROOT / "examples" / "consett-measles.toml", data=file)
    point, seeds = study.at(), itertools.count()
    with jax.enable_x64(False):  # its default, and faster
        theirs = with_pypomp(file, {k: float(v) for k, v in study.parameters.items()})
        filters = (lambda seed: point.log_likelihood(particles=PARTICLES, seed=seed), theirs)
        answers = np.array([[run(seed) for seed in range(8)] for run in filters])
        means, error = answers.mean(axis=1), np.sqrt(answers.var(axis=1, ddof=1).sum() / 8)
        note = f"log-likelihoods {means[0]:.2f} and {means[1]:.2f}, give or take {error:.2f}"
        if not abs(means[0] - means[1]) < 4 * error:
            raise Disagreement(note)
        times = race(*(lambda run=run: run(next(seeds)) for run in filters), rounds=5)
    rates = (PARTICLES * WEEKS * STEPS / seconds for seconds in times)
    yield Row("filter", "pypomp", *rates, "particle-steps per CPU second", note)
