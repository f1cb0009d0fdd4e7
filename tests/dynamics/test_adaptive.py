import dataclasses
import math

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp

import epibayes as eb
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.setting import Setting
from epibayes.dynamics.solvers import adaptive
from epibayes.dynamics.solvers.kernel import Kernel
from epibayes.dynamics.solvers.native.loading import link, text_of
from epibayes.dynamics.solvers.native.translation import _Module
from epibayes.dynamics.solvers.table import SOLVERS
from epibayes.simulation.draws import Draws

SEIR = eb.System(
    infection="S -> E: beta * S * I / 1000", onset="E -> I: sigma * E", recovery="I -> R: 0.25 * I"
)
ROBERTSON = eb.System(a="A -> B: k * A", b="B -> C: m * B^2", c="B -> A: 1e4 * B * C")
SPRING = eb.System(push=" -> V: -k * X", move=" -> X: V", signed=["V", "X"])
DAYS = np.arange(1.0, 41)
START = {"S": 995, "I": 5}


def seir_by_scipy(beta, sigma):
    def slopes(t, y):
        infection, onset = beta(t) * y[0] * y[2] / 1000, sigma * y[1]
        return [-infection, infection - onset, onset - 0.25 * y[2], onset]

    options = {"t_eval": DAYS, "rtol": 1e-10, "atol": 1e-12}
    y = solve_ivp(slopes, (0, 40), [995, 0, 5, 0], "LSODA", **options).y
    return np.column_stack([*y[:3], np.diff(y[3], prepend=0)])


def reported(system, times, initial, parameters, solver="auto", tolerance=None):
    problem = Setting(system, times, initial, parameters, 0, "end").problem(2, tolerance, NUMPY)
    return SOLVERS[solver].reported(problem)


def test_draws_side_by_side_are_those_solved_alone(monkeypatch):
    system = eb.System(
        infection="S -> I: beta * (1 + 0.3 * sin(t)) * S * I / 1000",
        recovery="I -> R: gamma * I",
        relapse="R -> I: gamma * R / 9",
        doses="S -> R: given",
    )
    parameters = dict.fromkeys(("beta", "gamma", "early"), "HalfNormal(sigma=1)")
    parameters["given"] = eb.stages(["early", 0], [10])
    study = eb.Study(system, parameters=parameters, initial=START, start=0, end=30)
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.05, 0.6, 21) for name in ("beta", "gamma", "early")}
    values["gamma"][3], values["early"][12] = 1e5, 500  # one is stiff, and one empties S
    columns = {name: name for name in ("I", "infection", "doses")}
    alone = Draws.of(study, values, 1).evaluate(columns)

    solved, batch = [], Kernel.batch
    monkeypatch.setattr(adaptive, "_WORTH_LANES", 0)
    monkeypatch.setattr(Kernel, "batch", lambda *a: solved.append(a[-1]) or batch(*a))
    together = Draws.of(study, values, 1).evaluate(columns)
    assert solved[0] is not None
    assert np.flatnonzero(np.isnan(together["I"][:, -1])).tolist() == [12]
    assert not np.delete(together["doses"], 12, axis=0)[:, 11:].any()
    for name in columns:
        np.testing.assert_allclose(together[name], alone[name], rtol=1e-9, atol=1e-12)


def tableau(module, name, diagonal=0.0):
    text = "STATES = WIDTH = CELLS = COMPARTMENTS = 1\n"
    constants = _Module(
        text + text_of(f"epibayes.dynamics.solvers.routines.{module}"), ()
    ).constants
    a = np.diag([0, 0, *[diagonal] * 5]).astype(float)
    a[np.tril_indices(7, -1)] = constants[name]
    return a, constants


def order_of(a, b, along=1.0):
    """The highest order, up to 5, whose conditions (Butcher's, one for each tree) all hold."""
    c = a.sum(axis=1)
    trees = [
        [(c**0, 1)],
        [(c, 2)],
        [(c**2, 3), (a @ c, 6)],
        [(c**3, 4), (c * (a @ c), 8), (a @ c**2, 12), (a @ a @ c, 24)],
        [
            *((c**4, 5), (c**2 * (a @ c), 10), (c * (a @ c**2), 15), (c * (a @ a @ c), 30)),
            *(((a @ c) ** 2, 20), (a @ c**3, 20), (a @ (c * (a @ c)), 40)),
            *((a @ a @ c**2, 60), (a @ a @ a @ c, 120)),
        ],
    ]
    holds = [
        all(abs(b @ x - along**order / n) < 1e-12 for x, n in each)
        for order, each in enumerate(trees, 1)
    ]
    return [*holds, False].index(False)


def test_the_tableaus_meet_the_conditions_of_their_orders():
    a, known = tableau("explicit", "TABLEAU")
    np.testing.assert_allclose(a.sum(axis=1), known["NODES"], atol=1e-14)
    assert (order_of(a, a[-1]), order_of(a, a[-1] - known["ERRORS"])) == (5, 4)
    assert order_of(a, np.reshape(known["DENSE"], (7, 4)) @ 0.3 ** np.arange(1, 5), 0.3) == 4
    a, known = tableau("implicit", "STIFF_TABLEAU", 0.25)
    np.testing.assert_allclose(a.sum(axis=1), known["STIFF_NODES"], atol=1e-14)
    assert (order_of(a, a[-1]), order_of(a, np.array(known["EMBEDDED"]))) == (4, 3)
    assert abs(np.linalg.solve(np.eye(7) + 1e7 * a, np.ones(7))[-1]) < 1e-5  # L-stability


@pytest.mark.parametrize(("solver", "order"), [("explicit", 5), ("stiff", 4), ("rk4", 4)])
def test_the_error_falls_with_the_order_of_the_method(solver, order):
    """Breaks that change nothing, and a tolerance that is always met, fix the steps."""

    def error(count):
        k = eb.stages([1.0] * count, np.arange(1, count) * 4 / count)
        options = {"steps": count / 4} if solver == "rk4" else {"tolerance": 1e-2}
        table = SPRING.simulate([4], {"X": 1}, {"k": k}, start=0, solver=solver, **options)
        return np.hypot(table["X"].item() - np.cos(4), table["V"].item() + np.sin(4))

    assert np.log2(error(48) / error(96)) == pytest.approx(order, abs=0.45)


@pytest.mark.parametrize("solver", ["auto", "stiff"])
@pytest.mark.parametrize("sigma", [0.4, 30, 1e4, 1e9])
def test_any_latent_period_is_solved_in_few_steps(solver, sigma):
    path, report = reported(SEIR, DAYS, START, {"beta": 0.6, "sigma": sigma}, solver)
    expected = seir_by_scipy(lambda t: 0.6, min(sigma, 1e7))
    columns = [0, 2, 5] if sigma > 1e7 else [0, 1, 2, 5]
    np.testing.assert_allclose(path[columns, :, 0].T, expected[:, np.minimum(columns, 3)], 5e-6)
    assert report.steps < 1000
    assert solver == "stiff" or sigma == 30 or (report.implicit > 0) == (sigma > 1)


def test_dense_output_passes_over_rows():
    times = np.linspace(0.01, 40, 4000)
    assert reported(SEIR, times, START, {"beta": 0.6, "sigma": 0.4})[1].steps < 150


def test_robertson_equals_radau_and_has_its_gradient(check_gradient):
    def slopes(t, y):
        a, b, c = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [c - a, a - b - c, b]

    times = 0.4 * 10.0 ** np.arange(7)
    expected = solve_ivp(slopes, (0, times[-1]), [1, 0, 0], "Radau", times, rtol=1e-8, atol=1e-14)
    table = ROBERTSON.simulate(times, {"A": 1}, {"k": 0.04, "m": 3e7}, start=0)
    np.testing.assert_allclose(table[["A", "B", "C"]].T, expected.y, rtol=1e-5)

    def solve(x, **options):
        return ROBERTSON.solve(times, {"A": x[0]}, {"k": x[1], "m": x[2]}, start=0, **options)

    check_gradient(solve, np.array([1, 0.04, 3e7]), ["A", "C", "b"])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_gradients_pass_through_every_schedule(solver, check_gradient):
    def solve(x, **options):
        ramp = eb.tanh(x[0], eb.linear([x[1], 0.2], [5, 17]), 12, x[2], shift=x[3])
        beta = eb.stages([ramp, eb.pchip([0.3, x[4], 0.7], [20, 27, 40])], [22.5])
        rates = {"beta": beta, "sigma": x[5]}
        return SEIR.solve(
            range(41), {"S": 995, "I": x[6]}, rates, start=0, solver=solver, **options
        )

    check_gradient(solve, np.array([0.6, 0.4, 2, 1.3, 0.5, 0.4, 5]), ["I", "onset"])


def test_a_solve_that_outgrows_its_tape_still_has_its_gradient():
    assert reported(SPRING, [300], {"X": 1}, {"k": 4})[1].steps > 2000
    k = pt.dscalar()
    x = SPRING.solve([300], {"X": 1}, {"k": k}, start=0)["X"][0]
    slope = pt.grad(x, k).eval({k: 4.0}, mode="FAST_COMPILE")
    assert slope == pytest.approx(-np.sin(600) * 75, rel=1e-3)


def test_the_density_is_smooth_where_the_number_of_steps_changes():
    study = eb.Study(
        SEIR,
        parameters={"beta": "HalfNormal(1)", "sigma": 0.4},
        initial=START,
        observe={"cases": eb.Observation("1000 * onset", "poisson")},
        data=pd.DataFrame(
            {"cases": (1000 * seir_by_scipy(lambda t: 0.6, 0.4)[:, 3]).round()}, DAYS
        ),
    )
    beta = {"beta": np.linspace(0.59, 0.61, 400)}  # some fifty standard errors either way
    usual, exact = (
        Draws.of(each, beta, 2).log_likelihood()["cases"].sum(axis=1)
        for each in (study, study.replace(tolerance=1e-12))
    )
    assert 0 < abs(usual - exact).max() < 2e-3
    assert abs(np.diff(usual - exact)).max() < 2e-4


def test_failures_have_their_reasons():
    with pytest.raises(eb.EpibayesError, match="failed by 3: a compartment became negative"):
        eb.System(drain="A -> : 4").simulate([1, 2, 3], {"A": 10}, {})
    with pytest.raises(eb.EpibayesError, match="failed by 2"):
        eb.System(growth=" -> A: A^2").simulate([0.5, 2], {"A": 1}, {}, start=0)
    beds = eb.System(admission=" -> H: 20 * (H < 50)", discharge="H -> : 0.1 * H")
    with pytest.raises(eb.EpibayesError, match=r"gave up after .* smooth it with expit"):
        beds.simulate([1000], {}, {}, start=0)


def test_a_supply_that_runs_out_stops_at_zero():
    table = eb.System(v="S -> V: 2e4 * (S > 0)").simulate([2, 200], {"S": 1e5}, {}, start=0)
    np.testing.assert_allclose(table["V"], [4e4, 1e5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "stif"}, "Did you mean 'stiff'"),
        ({"tolerance": 0}, "from 1e-13"),
        ({"tolerance": 1e-6, "steps": 4}, "takes no tolerance"),
        ({"solver": "stiff", "process": "map"}, "[Ll]eave"),
    ],
)
def test_bad_settings_are_refused(options, message):
    rates = {"beta": 0.6, "sigma": 0.4}
    with pytest.raises(eb.EpibayesError, match=message):
        SEIR.simulate(DAYS, START, rates, **options)
    with pytest.raises(eb.EpibayesError, match=message):
        eb.Study(SEIR, parameters=rates, initial=START, **options)


def test_many_draws_equal_one_at_a_time_and_fail_one_at_a_time(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr("epibayes.dynamics.solvers.kernel._WORTH_THREADS", 0)
    sigma = np.where(np.arange(37) == 20, -0.1, np.linspace(0.2, 2, 37))
    rates = {"beta": eb.linear([0.6, "0.2 * sigma"], [5, 30]), "sigma": "HalfNormal(1)"}
    for options in ({}, {"solver": "rk4"}, {"process": "map"}):
        study = eb.Study(SEIR, parameters=rates, initial=START, end=40, **options)
        draws = Draws.of(study, {"sigma": sigma}, 4)
        each = np.concatenate([draws[i : i + 1].run().path for i in range(37)], axis=-1)
        np.testing.assert_allclose(draws.run().path, each, rtol=1e-12)
        assert np.flatnonzero(~draws.run().ok).tolist() == [20]


def test_a_scenario_leaves_the_past_and_an_unchanged_future_exactly_alone():
    study = eb.Study(SEIR, parameters={"beta": 0.6, "sigma": 0.4}, initial=START, end=40)
    point = study.at()
    lockdown = eb.Scenario(scale={"beta": 0.5}, start=17)
    pd.testing.assert_frame_equal(point.path(lockdown)[:17], point.path()[:17], check_exact=True)
    nothing = dataclasses.replace(lockdown, scale={"beta": 1})
    pd.testing.assert_frame_equal(point.path(nothing), point.path(), check_exact=True)


SUBSET = """
TERMS = (0.5, 2, -1.5)

def helper(x: float, n: int) -> float:
    return x / n if n % 2 and not x < -1 else max(x, 0.25, -x) - n // 2

def entry(x: Reals, count: int) -> int:
    odd = 0
    for i in range(count - 1, -1, -1):
        if i == 3:
            continue
        total = 0.0
        for j in unrolled(3):
            total += TERMS[j] * helper(x[i], j + 1)
        while True:
            total, odd = math.tanh(total) * math.exp(-abs(total)), odd + (0 < i <= 5)
            if total < 0.1 or odd > 3:
                break
        x[i] = total
    return odd
"""


def test_compiled_code_does_what_python_does():
    python = {"math": math, "unrolled": range, "Reals": None}
    exec(SUBSET, python)
    x = np.random.default_rng(0).normal(0, 2, 50)
    expected = x.copy()
    assert link(SUBSET, "entry")["entry"](x, 50) == python["entry"](expected, 50)
    np.testing.assert_allclose(x, expected, rtol=1e-12)
