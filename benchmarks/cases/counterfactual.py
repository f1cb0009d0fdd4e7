"""The tracing study's 16 release strategies on 4,000 draws, beside a loop over SciPy's solve_ivp.

The loop solves the shared past once for each draw, restarts at every break, and takes whichever of
LSODA and RK45 is faster. It is timed on a few draws, and scaled up.
"""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.integrate

from cases.common import Disagreement, Options, Row

DRAWS, TIMED, END = 4000, 6, 184
ACCURACY = 1e-3
OUTCOMES = {"final_size": "sum(cases)", "peak_cases": "max(cases)"}


def strategies(p: dict[str, float]) -> list[list[tuple[float, float]]]:
    """Contact from 28 April, day 58, as the corners of a broken line."""
    c1, c4, k = p["c1"], p["c4"], p["k"]
    eased = [(58, c4), (91, c4 + 33 * k)]
    releases = [
        [*eased, (92, c4 + 33 * k), (92 + days, level * c1)]
        for days in (0, 14, 28)
        for level in (0.6, 0.8, 1)
    ]
    faster = [
        [(58, c4), (58 + days, c1 * round((8.212 + multiple * 0.150 * days) / 31.895, 5))]
        for multiple, days in ((2, 33), (3, 33), (4, 33), (5, 32))
    ]
    return [[(58, c4)], [(58, c4), (76, c4 + 18 * k)], eased, *releases, *faster]


def with_scipy(p: dict[str, float], method: str) -> np.ndarray:
    """(strategy, outcome) for one draw."""
    beta, beta_q, delta_q = p["beta"], p["beta_q"], p["delta_q"]

    def change(t: float, y: Any, c: float, slope: float, q: float, delta: float) -> list[float]:
        S, E, I, R, Sq, Eq, Iq, H, _ = y.tolist()
        met = (c + slope * t) * S * I / (S + E + I + R)
        inside, found = beta_q * Sq * Iq / (Sq + Eq + Iq + 1e-20), delta * I + delta_q * Iq
        return [
            Sq / 14 - met * (beta + (1 - beta) * q),
            met * beta * (1 - q) - E / 3,
            E / 3 - (1 / 7 + delta) * I,
            (I + H) / 7,
            met * (1 - beta) * q - Sq / 14 - inside,
            met * beta * q + inside - Eq / 3,
            Eq / 3 - delta_q * Iq,
            found - (1 / 7 + 2.995e-5) * H,
            found,
        ]

    def advance(y: Any, days: int, *rates: float) -> tuple[Any, list[float]]:
        options = {"args": rates, "rtol": 1e-5, "atol": 1e-4, "t_eval": np.arange(1, days + 1)}
        path = scipy.integrate.solve_ivp(change, (0, days), y, method, **options).y
        return path[:, -1], path[-1].tolist()

    def at(name: str, breaks: tuple[int, ...], day: int) -> float:
        return p[f"{name}{1 + sum(day >= edge for edge in breaks)}"]

    shared, past = [24_900_000, p["E0"], 1, 0, 277, 0, 1, 0, 0], [0.0]
    for a, b in itertools.pairwise([0, 27, 32, 33, 40, 44, 48, 58]):
        rates = at("c", (32, 40, 48), a), 0, at("q", (27, 44), a), at("delta", (33, 44), a)
        shared, totals = advance(shared, b - a, *rates)
        past += totals
    results = []
    for corners in strategies(p):
        y, totals = shared, list(past)
        for (a, c), (b, later) in itertools.pairwise([*corners, (END, corners[-1][1])]):
            if b > a:
                y, more = advance(y, int(b - a), c, (later - c) / (b - a), p["q3"], p["delta3"])
                totals += more
        results.append([totals[-1], np.diff(totals).max()])
    return np.array(results)


def compare(options: Options) -> Iterator[Row]:
    if not options.wants("solve_ivp", "scipy"):
        return
    import epibayes as eb

    study = eb.papers.tracing.study(likelihood="negbin")
    warnings.filterwarnings("ignore", "NOT CONVERGED")  # any plausible draws serve for timing
    fit = study.fit("map", draws=DRAWS, seed=1, progressbar=False)
    names = [f"strategy-{number}" for number in range(1, 17)]
    start = time.process_time()
    fit.counterfactual(names, outcomes=OUTCOMES)
    ours = time.process_time() - start

    from epibayes.analysis.decisions.counterfactuals import simulated

    scenarios = {name: study.scenarios[name] for name in names}
    few = simulated(fit._draws()[:TIMED], scenarios, OUTCOMES)
    expected = np.array([[few[name][1][key] for key in OUTCOMES] for name in names])
    scalars = {k: v.values[0] for k, v in fit.idata.posterior.data_vars.items() if v.ndim == 2}
    draws = [{k: float(v[i]) for k, v in scalars.items()} for i in range(TIMED)]
    times, errors = [], []
    for method in ("LSODA", "RK45"):
        start = time.process_time()
        found = np.stack([with_scipy(p, method) for p in draws], axis=-1)
        times.append((time.process_time() - start) * DRAWS / TIMED)
        errors.append(np.abs(found / expected - 1).max())
    if not max(errors) < ACCURACY:
        raise Disagreement(f"An outcome differs by {max(errors):.2g} of its size.")
    note = f"outcomes agree to {max(errors):.1g}"
    yield Row("counterfactual", "solve_ivp", ours, min(times), "CPU s", note)
