import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epibayes as eb
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.setting import Setting
from epibayes.dynamics.solvers.inputs import inputs_of
from epibayes.inference.plans.smooth import density_of

BASE = eb.System(
    infection="S -> I: beta * S * force",
    recovery="I -> R: gamma * I",
    where={"N": "S + I + R", "force": "mix(A, mix(P, I / N))"},
    infected=["I"],
)
AGES, PLACES = ["0-17", "18-64", "65+"], ["north", "south"]
AGED = BASE.stratify(AGES, vary=["gamma"], mixing={"A": None})
BOTH = AGED.stratify(PLACES, vary=["beta"])
A, P = np.array([[5, 2, 0], [1, 3, 1], [0.2, 2, 1.5]]), np.array([[0.9, 0.1], [0.3, 0.7]])
RATES = {"A": A, "P": P, "beta": [0.1, 0.08], "gamma": [0.3, 0.2, 0.1]}
SIZES, SEEDS = np.array([[300.0, 200], [500, 400], [100, 150]]), np.eye(3, 2)
START = {"S": SIZES - SEEDS, "I": SEEDS}
DAYS = np.arange(1, 31)


def flat(system):
    return eb.System.from_dict(system.written_out())


def test_two_axes_match_the_array_equations_and_the_flat_form():
    def slopes(t, y):
        S, I = y.reshape(2, 3, 2)
        infection = RATES["beta"] * S * (A @ (I / SIZES) @ P.T)
        return np.ravel([-infection, infection - np.c_[RATES["gamma"]] * I])

    y = solve_ivp(slopes, (0, 30), np.ravel([*START.values()]), t_eval=DAYS, rtol=1e-10, atol=1e-10)
    table = BOTH.simulate(DAYS, START, RATES)
    names = [f"I_{age}_{place}" for age in ("0_17", "18_64", "65_plus") for place in PLACES]
    np.testing.assert_allclose(table[names].T, y.y[6:], rtol=1e-6)
    assert flat(BOTH).strata is None
    pd.testing.assert_frame_equal(flat(BOTH).simulate(DAYS, START, RATES), table, rtol=1e-6)
    assert set(flat(BOTH).parameters) == set(BOTH.parameters)


@pytest.mark.parametrize(("solver", "fast"), [("auto", 1), ("stiff", 1), ("auto", 1e4)])
def test_gradients_reach_matrices_strata_and_the_initial_state(solver, fast, check_gradient):
    def solve(x, **options):
        rates = {"A": A * x[0], "P": P * x[1:5].reshape((2, 2)), "beta": x[5:7]}
        rates["gamma"] = {"0-17": eb.linear([x[7], 0.2], [3, 20]), "18-64": fast, "65+": 0.1}
        return BOTH.solve(DAYS, START | {"I": SEEDS * x[8]}, rates, solver=solver, **options)

    x = np.array([1.1, 1, 0.9, 1.2, 0.8, 0.1, 0.08, 0.3, 2])
    check_gradient(solve, x, ["infection", "I_65_plus_south", "S_0_17"])


def test_the_generated_code_does_not_grow_with_the_labels():
    def lines(count):
        system = BASE.stratify(range(count), vary=["gamma"], mixing={"A": None})
        rates = {"A": np.eye(count), "P": 1, "beta": 0.1, "gamma": np.ones(count)}
        setting = Setting(system, DAYS, {"S": np.ones(count)}, rates, 0, "end")
        return inputs_of(setting.problem(2, None, NUMPY)).field.source().count("\n")

    assert lines(3) == lines(90)


def test_a_system_keeps_its_arrays_when_saved_unless_it_was_edited():
    saved = json.loads(json.dumps(BOTH.to_dict()))
    assert eb.System.from_dict(saved).cells.shape == (3, 2)
    saved["flows"]["death"] = "I_0_17_north -> : I_0_17_north"
    assert "death" in eb.System.from_dict(saved).flows
    large = BASE.stratify(range(30), mixing={"A": None}).stratify([f"r{i}" for i in range(20)])
    assert list(large.to_dict()) == ["strata"]
    assert pickle.loads(pickle.dumps(large)).compartments == large.compartments
    assert len(str(large).splitlines()) < 30
    with pytest.raises(eb.EpibayesError, match="make 90,000 compartments; the limit is 20,000"):
        large.stratify([f"x{i}" for i in range(50)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        BASE.stratify(AGES, mixing={"A": [["P2", 1, 0], [0, "2 * P2", 0.5], [1e-3, 1, "1 - P2"]]}),
        BASE.stratify(AGES, mixing={"A": [["P2 * S / N", 1, 0], [0, 1, 0], [1, 1, "t / 9"]]}),
        BASE.stratify(AGES, vary=["gamma"], mixing={"A": A}).stratify(
            PLACES, vary=["gamma_0_17"], mixing={"P": P}
        ),
    ],
)
def test_unusual_strata_equal_their_flat_form(system):
    values = {name: 0.1 + 0.03 * j for j, name in enumerate(system.parameters) if name != "t"}
    start = {name: 10.0 + j for j, name in enumerate(system.compartments)}
    expected = system.simulate(DAYS, start, values, steps=16)
    pd.testing.assert_frame_equal(system.simulate(DAYS, start, values), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_study_and_its_scenarios_equal_those_of_the_flat_form():
    fields = {
        "parameters": RATES
        | {"beta": "b * [1, 0.8] * wave", "b": "LogNormal(-2.3, 0.1)", "size": SIZES}
        | {"wave": eb.tanh(1, 0.5, 12, 3), "gamma": "LogNormal(-1.6, 0.1, shape=3)"},
        "initial": {"S": "size - I", "I": SEEDS, "R_65_plus_south": "0.1 * S_65_plus_north"},
        "observe": {"cases": eb.Observation("infection_65_plus + recovery", "poisson")},
        "data": pd.DataFrame({"cases": 10}, DAYS),
    }
    scenario = eb.Scenario(scale={"A_65_plus_18_64": 0.2, "gamma_0_17": 2, "P": 0.9}, start=9)
    scenario += eb.Scenario(initial={"I_18_64_north": 3})
    studies = [eb.Study(system, **fields) for system in (BOTH, flat(BOTH))]
    for change in (None, scenario):
        paths = [study.at(b=0.1, gamma=[0.3, 0.2, 0.1]).path(change) for study in studies]
        pd.testing.assert_frame_equal(*paths, rtol=1e-5)
    assert paths[0].filter(regex="^[SIR]_").sum(axis=1).iloc[-1] == pytest.approx(1650 + 10)
    fields["parameters"]["beta"] = "b * [1, 0.8]"
    x = np.log([0.1, 0.3, 0.2, 0.1])
    ours, theirs = (density_of(eb.Study(s, **fields), 2)(x) for s in (BOTH, flat(BOTH)))
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-5)
