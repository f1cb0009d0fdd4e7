"""4,000 draws by the tracing paper's 16 strategies, against a loop over SciPy's solve_ivp.

Run: python benchmarks/counterfactuals.py. Times are CPU time on one core. The loop is timed on a
few draws and scaled, and its answers check ours.
"""

from __future__ import annotations

import itertools
import time

import numpy as np
from scipy.integrate import solve_ivp

from epibayes.analysis import comparison, counterfactuals
from epibayes.papers import tracing

DRAWS, LOOPED = 4_000, 2
BREAKS = (0, 27, 32, 33, 40, 44, 48, 58, 76, 90, 91, 92, 106, 120, 122)


def contact(p: dict[str, float], strategy: int) -> tuple[list[float], list[float]]:
    """The knots of the contact rate from 28 April."""
    c4, eased = p["c4"], p["c4"] + 33 * p["k"]
    if strategy <= 3:
        days = (0, 18, 33)[strategy - 1]
        return [58, 58 + days + 1e-9], [c4, c4 + days * p["k"]]
    if strategy <= 12:
        days, level = divmod(strategy - 4, 3)
        return [58, 91, 92, 92 + 14 * days + 1e-9], [c4, eased, eased, (0.6 + level / 5) * p["c1"]]
    days = 33 - (strategy == 16)
    return [58, 58 + days], [c4, (8.212 + (strategy - 11) * 0.15 * days) / 31.895 * p["c1"]]


def june_cases(p: dict[str, float], strategy: int) -> float:
    """One solve, restarted at each break."""
    knots = contact(p, strategy)

    def slope(t: float, y: np.ndarray, c: float | None, q: float, delta: float) -> list[float]:
        s, e, i, sq, eq, iq, h, r, _ = y
        met = (c or np.interp(t, *knots)) * s * i / (s + e + i + r)
        inside, beta = p["beta_q"] * sq * iq / (sq + eq + iq), p["beta"]
        found = delta * i + p["delta_q"] * iq
        return [
            sq / 14 - met * (beta + (1 - beta) * q),
            met * beta * (1 - q) - e / 3,
            e / 3 - i / 7 - delta * i,
            met * (1 - beta) * q - inside - sq / 14,
            met * beta * q + inside - eq / 3,
            eq / 3 - p["delta_q"] * iq,
            found - h / 7 - 2.995e-5 * h,
            (i + h) / 7,
            found * (t >= 92),
        ]

    y = np.array([24.9e6, p["E0"], 1, 277, 0, 1, 0, 0, 0])
    for a, b in itertools.pairwise(BREAKS):
        c = None if a >= 58 else p[f"c{1 + (a >= 32) + (a >= 40) + (a >= 48)}"]
        q, delta = p[f"q{1 + (a >= 27) + (a >= 44)}"], p[f"delta{1 + (a >= 33) + (a >= 44)}"]
        y = solve_ivp(slope, (a, b), y, args=(c, q, delta), rtol=1e-6, atol=1e-6).y[:, -1]
    return float(y[-1])


def main() -> None:
    study = tracing.study()
    draws = comparison.within_intervals(study.at()._draws(), 4096)[:DRAWS]
    strategies = {n: study.scenarios[f"strategy-{n}"] for n in range(1, 17)}
    began = time.process_time()
    found = counterfactuals.simulated(draws, strategies, {"june": "june_cases"}, "2022-06-30")
    ours = time.process_time() - began

    began, errors = time.process_time(), []
    for draw, number in itertools.product(range(LOOPED), strategies):
        values = {name: float(value[draw]) for name, value in draws.values.items()}
        errors.append(found[number][1]["june"][draw] / june_cases(values, number) - 1)
    loop = (time.process_time() - began) * DRAWS / LOOPED
    print(f"epibayes {ours:.2f} s; SciPy loop {loop:.0f} s; ratio {loop / ours:.0f}")
    print(f"largest relative difference {np.abs(errors).max():.1e}")


if __name__ == "__main__":
    main()
