"""A seeded family of everyday models, each with data simulated from a draw of its priors."""

from __future__ import annotations

from typing import Any

import numpy as np

import epibayes as eb

_TOWNS = ["a", "b", "c", "d", "e"]


def generated(number: int, seed: int) -> eb.Study:
    """The number sets how transmission varies. The seed sets the rest, and the data."""
    rng = np.random.default_rng([number, seed])
    blank = _blank(number % 6, rng)
    for _ in range(100):
        truth = _drawn(blank, rng)
        data = blank.at(truth).simulate(seed=int(rng.integers(2**32)))
        if data.sum().min() > 100:  # an outbreak that somebody would fit
            return blank.with_data(data)
    raise RuntimeError("No draw of the priors gave an outbreak.")


def _drawn(study: eb.Study, rng: np.random.Generator) -> dict[str, np.ndarray]:
    from epibayes.inference.density.model import draw_priors

    return {name: value[0] for name, value in (draw_priors(study, 2, rng) or {}).items()}


def _blank(kind: int, rng: np.random.Generator) -> eb.Study:
    width = rng.choice([0.3, 0.6])  # of the priors on rates
    rate = f"LogNormal(mu=log(0.6), sigma={width})"
    flows = {"infection": "S -> E: beta * S * I / N", "onset": "E -> I: sigma * E"}
    flows["recovery"] = "I -> R: gamma * I"
    parameters: dict[str, Any] = {
        "N": int(10 ** rng.uniform(4, 6)),
        "beta": rate,
        "sigma": f"LogNormal(mu=log(0.35), sigma={width})",
        "gamma": f"LogNormal(mu=log(0.25), sigma={width})",
        "rho": rng.choice(["Beta(alpha=2, beta=4)", "Uniform(lower=0, upper=1)"]).item(),
    }
    dispersion = {"alpha": "LogNormal(mu=log(15), sigma=0.7)"}
    noise: dict[str, Any] = dispersion if rng.random() < 0.7 else {"likelihood": "poisson"}
    observe, other = {"cases": eb.Observation("rho * onset", **noise)}, {}
    if kind == 1:
        parameters |= {"before": rate, "cut": "Beta(alpha=2, beta=3)"}
        parameters["beta"] = eb.stages(["before", "before * cut"], [int(rng.integers(20, 35))])
    elif kind == 2:
        parameters["beta"] = eb.random_walk(rate, "HalfNormal(sigma=0.15)")
    elif kind == 3:
        flows["waning"] = "R -> S: R / immunity"
        parameters["immunity"] = "LogNormal(mu=log(60), sigma=0.7)"
    elif kind > 3:  # five towns in a hierarchy, centred and then non-centred
        parameters |= {"mu": "Normal(mu=log(0.6), sigma=0.3)", "tau": "HalfNormal(sigma=0.2)"}
        parameters["beta"] = "LogNormal(mu=mu, sigma=tau, dims='town')"
        if kind == 5:
            parameters |= {"z": "Normal(mu=0, sigma=1, dims='town')", "beta": "exp(mu + tau * z)"}
        parameters |= {"size": dispersion["alpha"]}
        observe = {k: eb.Observation(f"rho * unit(onset, '{k}')", alpha="size") for k in _TOWNS}
        other = {"process": {"kind": "units", "over": "town"}, "coords": {"town": _TOWNS}}
    return eb.Study(
        eb.System(**flows, infected=["E", "I"]),
        parameters=parameters,
        initial={"S": "N - E", "E": "LogNormal(mu=log(20), sigma=1)"},
        observe=observe,
        start=0,
        end=150 if kind == 3 else 70,
        **other,
    )
