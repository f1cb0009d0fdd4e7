"""The Fangcang equations written out by hand, for the peers. They import nothing from epibayes."""

from __future__ import annotations

from typing import Any

import numpy as np

EDGES = np.array([0, 37, 44, 52, 65, 111])  # days since 24 February
FIXED = {
    **{"rho": 0.9091, "sigma": 1 / 1.52, "d": 2.3142e-5, "lambda": 0.1, "alpha1": 0.1651},
    **{"omega": 0.0039, "k": 4.0013e-5, "q": 0.0367, "theta": 0.8187, "mu": 0.0072},
}
STAGED = {
    "beta1": np.array([1.8137, 0.95, 0.7542, 0.5829, 0.4713]),
    "beta2": np.array([2.9502, 2.9502, 0.8514, 0.8514, 0.8514]),
    "xi": np.array([0.45, 1, 0.6, 0.6, 0.6]),
    "delta": np.array([0.8312, 0.181, 0.6636, 0.8312, 0.8312]),
    "gamma": np.array([0.8621, 0.8621, 0.8621, 0.7485, 0.8621]),
    "alpha2": np.array([0.0946, 0.0946, 0.0946, 0.0946, 0.1292]),
    "eta": np.full(5, 0.9159),
}
# S, E, A, I, H1, H2, R, and the running totals of asymptomatic and confirmed cases.
START = np.array([24_890_000, 64, 1, 0, 4, 0, 0, 0, 0], dtype=float)


def slopes(y: Any, p: Any) -> list[Any]:
    """The right-hand side. `p` holds one stage's values in the order of `STAGED`."""
    S, E, A, I, H1, H2, R = (y[i] for i in range(7))
    beta1, beta2, xi, delta, gamma, alpha2, eta = (p[i] for i in range(7))
    rho, sigma, d, healing, alpha1, omega, k, q, theta, mu = FIXED.values()
    loose = A + q * I
    force = rho * beta1 * (loose + k * (H1 + H2)) + (1 - rho) * beta2 * loose
    infected = S * force / (S + E + A + I + H1 + H2 + R)
    found = xi * sigma / (xi + sigma) * E
    confirmed = (1 - eta) * found + omega * A
    return [
        -infected,
        infected - found,
        eta * found - (omega + delta + healing) * A,
        confirmed - (gamma + mu) * I,
        delta * A + mu * theta * I - (omega + alpha1) * H1,
        gamma * I + omega * H1 - (alpha2 + d) * H2,
        healing * A + mu * (1 - theta) * I + alpha1 * H1 + alpha2 * H2,
        eta * found,
        confirmed,
    ]


def rk4(change: Any, y: Any, h: float) -> Any:
    """One classical Runge-Kutta step."""
    k1 = change(y)
    k2 = change(y + h / 2 * k1)
    k3 = change(y + h / 2 * k2)
    return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + change(y + h * k3))


def diffrax_path(table: Any, start: Any, edges: np.ndarray, steps: int | None) -> Any:
    """The state after each day, by Tsit5, a stage at a time so that no step spans a jump.

    With `steps` a day, every step is kept in place of checkpoints and interpolation, which is
    diffrax at its fastest. With None, it is icomo at its defaults.
    """
    import diffrax
    import jax
    import jax.numpy as jnp

    lengths = np.diff(edges)
    longest = int(lengths.max())

    def change(t: Any, y: Any, p: Any) -> Any:
        return jnp.stack(slopes(y, p))

    def stage(y: Any, given: Any) -> Any:
        p, days = given
        if steps is None:
            import icomo

            times = jnp.minimum(jnp.arange(longest + 1.0), days)
            path = icomo.diffeqsolve(ts_out=times, y0=y, args=p, ODE=change).ys[1:]
        else:
            path = diffrax.diffeqsolve(
                *(diffrax.ODETerm(change), diffrax.Tsit5(), 0.0, 1.0 * days, 1 / steps, y, p),
                saveat=diffrax.SaveAt(steps=True),
                max_steps=longest * steps,
                adjoint=diffrax.RecursiveCheckpointAdjoint(longest * steps),
                throw=False,
            ).ys[steps - 1 :: steps]
        return path[days - 1], path

    paths = jax.lax.scan(stage, start, (table, lengths))[1]
    return jnp.concatenate([paths[i, :days] for i, days in enumerate(lengths)])
