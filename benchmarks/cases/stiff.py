"""A value and gradient on two stiff systems, beside diffrax's Kvaerno5.

One is Robertson's problem. The other is a viral infection of target cells, in which free virus
binds and is cleared 100,000 times faster than cells are renewed. Paths must equal SciPy's Radau to
1e-5, and gradients its central differences to 1e-4. Ours runs at a study's default tolerance, and
diffrax at the coarsest that passes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.integrate

from cases.common import Disagreement, Options, Row, race


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    flows: dict[str, str]
    slopes: Callable[..., list[Any]]
    initial: dict[str, float]
    rates: dict[str, float]
    times: np.ndarray

    @property
    def point(self) -> np.ndarray:
        return np.log([*self.rates.values()])


CASES = [
    Case(
        "Robertson",
        {"a": "A -> B: k1 * A", "b": "B -> C: k2 * B^2", "c": "B -> A: k3 * B * C"},
        lambda A, B, C, k1, k2, k3: [
            k3 * B * C - k1 * A,
            k1 * A - k2 * B**2 - k3 * B * C,
            k2 * B**2,
        ],
        {"A": 1, "B": 0, "C": 0},
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        0.4 * 10.0 ** np.arange(7),
    ),
    Case(
        "within-host",
        {
            "renewal": " -> T: 0.01 * (1e6 - T)",
            "infection": "T -> I: beta * T * V",
            "death": "I -> : delta * I",
            "release": " -> V: p * I",
            "clearance": "V -> : c * V",
        },
        lambda T, I, V, beta, delta, p, c: [
            0.01 * (1e6 - T) - beta * T * V,
            beta * T * V - delta * I,
            p * I - c * V,
        ],
        {"T": 1e6, "I": 1, "V": 0},
        {"beta": 1e-6, "delta": 0.7, "p": 2e3, "c": 1e3},
        np.arange(4.0, 101, 4),
    ),
]


def loss(path: Any, log: Callable[[Any], Any] = np.log) -> Any:
    return (log(path) ** 2).sum()


def by_radau(case: Case, x: np.ndarray) -> np.ndarray:
    return scipy.integrate.solve_ivp(
        lambda t, y: case.slopes(*y, *np.exp(x)),
        (0, case.times[-1]),
        [*case.initial.values()],
        "Radau",
        case.times,
        rtol=1e-9,
        atol=1e-16,
    ).y.T


def with_epibayes(case: Case) -> tuple[Callable[[np.ndarray], Any], np.ndarray]:
    import pymc as pm
    import pytensor.tensor as pt

    import epibayes as eb
    from epibayes.inference.density.compiled import Density

    system, options = eb.System(case.flows), {"start": 0, "tolerance": 1e-7}
    with pm.Model() as model:
        rates = dict(zip(case.rates, pt.exp(pm.Flat("x", shape=len(case.rates))), strict=True))
        path = system.solve(case.times, case.initial, rates, **options)
        pm.Potential("loss", loss(pt.stack([path[name] for name in case.initial]), pt.log))
    table = system.simulate(case.times, case.initial, case.rates, **options)
    return Density(model), table[list(case.initial)].to_numpy()


def with_diffrax(case: Case) -> Callable[[np.ndarray, float], Any]:
    import diffrax
    import jax
    import jax.numpy as jnp

    def value(x: Any, tolerance: Any) -> Any:
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.stack(case.slopes(*y, *p))),
            diffrax.Kvaerno5(),
            *(0.0, case.times[-1], 1e-4, jnp.array([*case.initial.values()], float), jnp.exp(x)),
            saveat=diffrax.SaveAt(ts=case.times),
            stepsize_controller=diffrax.PIDController(
                rtol=tolerance, atol=tolerance * 1e-4, step_ts=case.times
            ),
            max_steps=4096,
            throw=False,
            adjoint=diffrax.RecursiveCheckpointAdjoint(4096),
        ).ys
        return loss(path, jnp.log), path

    function = jax.jit(jax.value_and_grad(value, has_aux=True))
    return lambda x, tolerance: jax.block_until_ready(function(x, tolerance))


def _row(case: Case) -> Row:
    x, exact = case.point, by_radau(case, case.point)
    steps = 1e-4 * np.eye(len(x))
    slope = (
        np.array([loss(by_radau(case, x + h)) - loss(by_radau(case, x - h)) for h in steps]) / 2e-4
    )

    def errors(path: Any, gradient: Any) -> np.ndarray:
        return np.array(
            [abs(path / exact - 1).max(), abs(gradient - slope).max() / abs(slope).max()]
        )

    (ours, path), theirs = with_epibayes(case), with_diffrax(case)
    if not ((own := errors(path, ours(x)[1])) < [1e-5, 1e-4]).all():
        raise Disagreement(f"On {case.name}, our path and gradient are off by {own}.")
    for tolerance in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
        (_, path), gradient = theirs(x, tolerance)
        if (errors(path, gradient) < [1e-5, 1e-4]).all():
            times = 1e3 * np.array(race(lambda: ours(x), lambda t=tolerance: theirs(x, t)))
            note = f"our errors {own[0]:.1g} and {own[1]:.1g}; diffrax at {tolerance:g}"
            return Row("stiff", f"diffrax, {case.name}", *times, "CPU ms", note)
    raise Disagreement(f"On {case.name}, diffrax is off by {errors(path, gradient)}.")


def compare(options: Options) -> Iterator[Row]:
    if options.wants("diffrax", "diffrax"):
        yield from map(_row, CASES)
