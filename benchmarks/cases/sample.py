"""One posterior in a process of its own: python -m cases.sample WHO JOB.json. It prints JSON."""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np


def study_of(job: dict[str, Any]) -> Any:
    import epibayes as eb

    if job["model"] == "fangcang":
        return eb.papers.fangcang.study(likelihood="negbin")
    return eb.read_model(job["file"], data=job["data"])


def with_epibayes(job: dict[str, Any]) -> dict[str, Any]:
    """The default fit. Its sampling time includes the search for modes and tuning."""
    from epibayes.inference.plans import smooth
    from epibayes.inference.samplers.table import SAMPLERS, Sampler

    spent = []

    def timed(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            import nutpie  # noqa: F401  (imports count toward the process, not toward sampling)

            start = time.process_time()
            result = function(*arguments)
            spent.append(time.process_time() - start)
            return result

        return call

    smooth.modes_of = timed(smooth.modes_of)
    SAMPLERS["nuts"] = Sampler(timed(SAMPLERS["nuts"].sample), SAMPLERS["nuts"].options)
    study = study_of(job)
    fit = study.fit(seed=1, cores=1, progressbar=False)
    return {
        "draws": {k: fit.idata.posterior[k].values.tolist() for k in study.definitions.priors},
        "sampling": sum(spent),
        "divergences": int(fit.idata.sample_stats["diverging"].sum()),
    }


def boarding_school(observed: dict[str, Any], tuned: bool) -> None:
    import diffrax
    import icomo
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    def change(t: Any, y: Any, p: Any) -> Any:
        infected = p[0] * y[0] * y[1] / 763
        return jnp.stack([-infected, infected - p[1] * y[1]])

    beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))
    inv_phi = numpyro.sample("inv_phi", dist.Exponential(5.0))
    cases = observed["in_bed"]
    days = len(cases)
    fast = {"max_steps": days, "adjoint": diffrax.RecursiveCheckpointAdjoint(days), "throw": False}
    path = icomo.diffeqsolve(
        ts_out=np.arange(days + 1.0),
        y0=jnp.array([762.0, 1.0]),
        args=(beta, gamma),
        ODE=change,
        **(fast if tuned else {}),
    ).ys
    numpyro.sample("in_bed", dist.NegativeBinomial2(path[1:, 1], 1 / inv_phi), obs=cases)


def fangcang(observed: dict[str, Any], tuned: bool) -> None:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    from cases.shelters import EDGES, FIXED, STAGED, START, diffrax_path

    def around(name: str, median: Any, sigma: float) -> Any:
        return numpyro.sample(name, dist.LogNormal(np.log(median), sigma))

    Rc, E0 = around("Rc", [2, 2, 1, 0.7, 0.7], 0.5), around("E0", 64, 1)
    delta = [around(f"delta{i + 1}", STAGED["delta"][i], 0.3) for i in range(3)]
    delta = jnp.array([*delta, delta[0], delta[0]])
    xi = jnp.array([around("xi3", 0.45, 0.3), 1, 0.6, 0.6, 0.6])
    alpha2 = jnp.array([around("alpha2a", 0.0946, 0.5)] * 4 + [around("alpha2b", 0.1292, 0.5)])
    odds = numpyro.sample("logit_eta", dist.Normal(np.log(0.9159 / 0.0841), 0.5))
    eta = jax.nn.sigmoid(odds)
    rho, _, d, healing, alpha1, omega, k, q, theta, mu = FIXED.values()
    beta1, beta2, gamma = STAGED["beta1"], STAGED["beta2"], STAGED["gamma"]
    in_A = eta / (delta + healing + omega)
    in_I = (1 - eta + omega * in_A) / (gamma + mu)
    in_H1 = (delta * in_A + mu * theta * in_I) / (alpha1 + omega)
    in_H2 = (omega * in_H1 + gamma * in_I) / (alpha2 + d)
    loose = (rho * beta1 + (1 - rho) * beta2) * (in_A + q * in_I)
    factor = Rc / (loose + rho * beta1 * k * (in_H1 + in_H2))
    columns = [factor * beta1, factor * beta2, xi, delta, gamma, alpha2, jnp.full(5, eta)]
    start, edges = jnp.asarray(START).at[1].set(E0), np.minimum(EDGES, 96)
    path = diffrax_path(jnp.stack(columns, 1), start, edges, 1 if tuned else None)
    path = jnp.vstack([start, path])
    daily = jnp.diff(path, axis=0, prepend=0)
    means = {"asymptomatic": daily[:, 7], "confirmed": daily[:, 8], "in_hospital": path[:, 5]}
    for name, mean in means.items():
        expected = jnp.maximum(mean[observed[f"{name} rows"]], 0) + 1e-9
        error = dist.NegativeBinomial2(expected, around(f"alpha_{name}", 10, 1))
        numpyro.sample(name, error, obs=observed[name])


def with_icomo(job: dict[str, Any], tuned: bool) -> dict[str, Any]:
    """NumPyro's NUTS as one compiled loop, so that compiling and sampling are timed apart.

    It starts at a point in the posterior's bulk. Tuned, it also has a dense mass matrix that starts
    as the posterior's covariance. Both are given to it free of charge.
    """
    import jax
    import jax.numpy as jnp
    from numpyro.infer import NUTS, init_to_value
    from numpyro.infer.util import initialize_model

    model = fangcang if job["model"] == "fangcang" else boarding_school
    given = ({k: np.array(v) for k, v in job["observed"].items()}, tuned)
    (chains, tune, draws), centre = job["size"], job["centre"]
    begin = init_to_value(values={k: np.array(v) for k, v in centre.items()})
    order = tuple(sorted(centre))
    mass = {"dense_mass": [order], "inverse_mass_matrix": {order: jnp.array(job["covariance"])}}

    def chain(key: Any) -> Any:
        info = initialize_model(key, model, init_strategy=begin, model_args=given)
        kernel = NUTS(potential_fn=info.potential_fn, **(mass if tuned else {}))

        def step(state: Any, _: Any) -> Any:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.diverging)

        state = kernel.init(key, tune, info.param_info)
        z, diverging = jax.lax.scan(step, state, length=tune + draws)[1]
        return {k: v[tune:] for k, v in z.items()}, diverging[tune:].sum()

    keys = jax.random.split(jax.random.key(1), chains)
    compiled = jax.jit(chain).lower(keys[0]).compile()
    if job.get("compile only"):
        return {}
    start = time.process_time()
    results = [jax.block_until_ready(compiled(key)) for key in keys]
    sampling = time.process_time() - start
    free = {k: np.array([z[k] for z, _ in results]) for k in order}
    values = {k: np.exp(v) for k, v in free.items() if k != "logit_eta"}
    if "logit_eta" in free:
        values["eta"] = 1 / (1 + np.exp(-free["logit_eta"]))
    return {
        "draws": {k: v.tolist() for k, v in values.items()},
        "sampling": sampling,
        "divergences": int(sum(count for _, count in results)),
    }


if __name__ == "__main__":
    who, job = sys.argv[1], json.loads(Path(sys.argv[2]).read_text())
    print(json.dumps(with_epibayes(job) if who == "ours" else with_icomo(job, who == "tuned")))
