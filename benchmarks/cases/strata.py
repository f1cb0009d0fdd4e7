"""Large stratified models: the wait for a first gradient, and a gradient's cost beside diffrax.

Each of ours is measured in a process of its own. The first gradient starts from a model file and
empty caches, and includes every import.
"""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cases.common import Disagreement, Options, Row, child, empty_caches, race

AGES, REGIONS, DAYS, SIZE = 16, 50, 365, 1e5
POINT = np.log([0.4, 0.2])  # of transmission and recovery
ACCURACY = 1e-4
MODEL = """
[system]
infected = ["E", "I"]
[flows]
infection = "S -> E: beta * susceptibility * S * mix(C, I / N)"
onset = "E -> I: E / 3"
recovery = "I -> R: gamma * I"
[strata.age]
labels = {labels}
vary = ["N", "susceptibility"]
[initial]
S = "N - I"
I = "N / 1e4"
[parameters]
N = {sizes}
C = {contacts}
beta = "LogNormal(mu=-1, sigma=0.2)"
gamma = "LogNormal(mu=-1.6, sigma=0.2)"
susceptibility = "LogNormal(mu=0, sigma=0.1)"
[data]
file = "cases.csv"
[observe.cases]
mean = "onset"
"""


def contacts(ages: int) -> np.ndarray:
    return np.random.default_rng(ages).dirichlet(np.ones(ages), ages)


def first_gradient(file: str) -> None:
    import epibayes as eb
    from epibayes.inference.plans.smooth import density_of

    density = density_of(eb.read_model(file), 2)
    assert np.isfinite(density(np.zeros(density.size))[0])


def cold(options: Options) -> Iterator[Row]:
    seconds = {}
    for ages in (16, 85):
        with tempfile.TemporaryDirectory() as folder:
            rows = "".join(f"{day},100\n" for day in range(1, 101))
            Path(folder, "cases.csv").write_text(f"time,cases\n{rows}")
            labels = json.dumps([f"{age}-{age + 1}" for age in range(ages)])
            text = MODEL.format(
                labels=labels, sizes=[SIZE] * ages, contacts=contacts(ages).tolist()
            )
            (file := Path(folder, "model.toml")).write_text(text)
            seconds[ages] = child(["-m", "cases.strata", file], **empty_caches(folder))[1]
    yield Row("first-gradient", "the target for 16 ages", seconds[16], 10, "CPU s")
    yield Row("first-gradient", "twice 16 ages, for 85", seconds[85], 2 * seconds[16], "CPU s")


def travel() -> np.ndarray:
    """Each region meets its two neighbours on a ring."""
    ring = np.roll(np.eye(REGIONS), 1, axis=0)
    return 0.9 * np.eye(REGIONS) + 0.05 * (ring + ring.T)


def seeds() -> np.ndarray:
    return np.outer(np.full(AGES, 10.0), np.arange(REGIONS) == 0)


def loss(onsets: Any) -> Any:
    return ((onsets / 1e5 - 1) ** 2).sum()


def with_epibayes() -> Callable[[np.ndarray], Any]:
    import pymc as pm

    import epibayes as eb
    from epibayes.inference.density.compiled import Density

    system = eb.System(
        infection="S -> E: beta * S * mix(C, mix(P, I)) / N",
        onset="E -> I: E / 3",
        recovery="I -> R: gamma * I",
    )
    system = system.stratify(range(AGES), mixing={"C": None})
    system = system.stratify([f"r{region}" for region in range(REGIONS)])
    with pm.Model() as model:
        beta, gamma = pm.math.exp(pm.Flat("x", shape=2))
        rates = {"beta": beta, "gamma": gamma, "C": contacts(AGES), "P": travel(), "N": SIZE}
        initial = {"S": SIZE - seeds(), "I": seeds()}
        path = system.solve(range(1, DAYS + 1), initial, rates, tolerance=1e-7)
        pm.Potential("loss", loss(path["onset"]))
    return Density(model)


def with_diffrax(tolerance: float) -> Callable[[np.ndarray], Any]:
    """Tsit5 with a checkpoint at every step, which is diffrax's quickest adjoint."""
    import diffrax
    import jax
    import jax.numpy as jnp

    mixing = jnp.asarray(contacts(AGES))

    def change(t: Any, y: Any, rates: Any) -> Any:
        S, E, I, _ = y[0]
        met = 0.9 * I + 0.05 * (jnp.roll(I, 1, axis=1) + jnp.roll(I, -1, axis=1))
        infection, onset, recovery = rates[0] * S * (mixing @ met) / SIZE, E / 3, rates[1] * I
        return jnp.stack([-infection, infection - onset, onset - recovery, recovery]), onset.sum()

    def value(x: Any) -> Any:
        start = jnp.stack([SIZE - seeds(), 0 * seeds(), seeds(), 0 * seeds()]), jnp.zeros(())
        totals = diffrax.diffeqsolve(
            *(diffrax.ODETerm(change), diffrax.Tsit5(), 0.0, DAYS, 0.1, start, jnp.exp(x)),
            saveat=diffrax.SaveAt(ts=jnp.arange(DAYS + 1.0), fn=lambda t, y, _: y[1]),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance / 100),
            max_steps=512,
            adjoint=diffrax.RecursiveCheckpointAdjoint(512),
        ).ys
        return loss(jnp.diff(totals))

    function = jax.jit(jax.value_and_grad(value))
    return lambda x: jax.block_until_ready(function(x))


def compare(options: Options) -> Iterator[Row]:
    yield Row("regions", "the target", child(["-m", "cases.strata"])[2], 1024, "MB")
    if not options.wants("diffrax", "diffrax"):
        return
    ours, theirs = with_epibayes(), with_diffrax(1e-7)
    a, b = (np.hstack(function(POINT)) for function in (ours, theirs))
    if not (error := abs(a / b - 1).max()) < ACCURACY:
        raise Disagreement(f"The value or the gradient differs by {error:.2g}.")
    times = race(lambda: ours(POINT), lambda: theirs(POINT), rounds=4)
    note = f"both at a tolerance of 1e-7; they agree to {error:.1g}"
    yield Row("regions", "diffrax", 1e3 * times[0], 1e3 * times[1], "CPU ms", note)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        first_gradient(sys.argv[1])
    else:
        with_epibayes()(POINT)
