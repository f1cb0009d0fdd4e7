import json

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats
from scipy.integrate import solve_ivp

from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError

BASE = System(
    infection="S -> I: beta * S * mix(C, I / N)",
    recovery="I -> R: gamma * I",
    where={"N": "S + I + R"},
    infected=["I"],
)
AGES = ["young", "adult", "old"]
AGED = BASE.stratify(AGES, vary=["gamma"])
C = np.array([[5, 2, 0.5], [1, 3, 1], [0.2, 2, 1.5]])
SIZES, GAMMA = np.array([300.0, 500, 200]), np.array([0.3, 0.2, 0.1])
RATES = {"beta": 0.1, "C": C, "gamma": GAMMA}
START = {"S": SIZES - [5, 0, 0], "I": [5, 0, 0]}
DAYS = np.arange(1, 31)


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def test_strata_match_the_vector_equations():
    def slopes(t, y):
        infection = 0.1 * y[:3] * (C @ (y[3:] / SIZES))
        return [*-infection, *(infection - GAMMA * y[3:])]

    exact = solve_ivp(
        slopes, (0, 30), [*START["S"], 5, 0, 0], t_eval=DAYS, rtol=1e-11, atol=1e-11
    ).y
    table = AGED.simulate(DAYS, START, RATES)
    np.testing.assert_allclose(table[[f"I_{age}" for age in AGES]].T, exact[3:], rtol=1e-6)
    np.testing.assert_allclose(table["I"], exact[3:].sum(0), rtol=1e-6)
    np.testing.assert_allclose(table["infection"].cumsum(), 995 - exact[:3].sum(0), rtol=1e-6)
    np.testing.assert_allclose(table["N"], 1000)


def test_r0_is_that_of_the_full_next_generation_matrix():
    expected = radius(0.1 * SIZES[:, None] * C / SIZES / GAMMA)
    assert AGED.reproduction_number(RATES, {"S": SIZES}) == pytest.approx(expected)


def test_values_may_be_labelled_flat_or_symbolic():
    expected = AGED.simulate(DAYS, START, RATES, steps=8)["infection"]
    labelled = {"beta": 0.1, "C": pd.DataFrame(C, AGES, AGES).iloc[::-1, ::-1]}
    labelled["gamma"] = {"old": 0.1, "young": 0.3, "adult": 0.2}
    copy = System.from_dict(json.loads(json.dumps(AGED.to_dict())))
    table = copy.simulate(DAYS, {"S": START["S"], "I_young": 5}, labelled, steps=8)
    np.testing.assert_allclose(table["infection"], expected)
    matrix = pt.dmatrix()
    path = AGED.solve(DAYS, START, RATES | {"C": matrix})
    np.testing.assert_allclose(path["infection"].eval({matrix: C}, mode=Mode("py", None)), expected)


def test_text_keeps_a_prior_in_one_place():
    flat = AGED.spread({"gamma": "HalfNormal(1, shape=3)", "S": "size - 1"})
    assert flat["gamma"] == "HalfNormal(1, shape=3)"
    assert (flat["gamma_old"], flat["S_adult"]) == ("(gamma)[2]", "(size - 1)[1]")


def test_two_stratifications_give_the_kronecker_product():
    flows = {"infection": "S -> I: S * mix(A, mix(P, I))", "recovery": "I -> : I"}
    ages = System(flows, infected=["I"]).stratify(["a", "b"], mixing={"A": [[2, "k"], [0, 1]]})
    both = ages.stratify([1, 2])
    assert "mix" in str(ages)
    sizes, patches = np.array([[1, 2], [3, 4]]), np.array([[1, 0.2], [0.4, 0.7]])
    expected = radius(sizes.reshape(4, 1) * np.kron([[2, 0.5], [0, 1]], patches))
    computed = both.reproduction_number({"k": 0.5, "P": patches}, {"S": sizes})
    assert computed == pytest.approx(expected)


def test_erlang_stays_follow_the_gamma_distribution():
    system = System(cure="I -> R: a * I", relapse="I -> L: I * b", death="I -> : mu * I")
    staged = system.erlang({"I": 4}, competing=["death"])
    table = staged.simulate(DAYS, {"I": 1000}, {"a": 0.15, "b": 0.05, "mu": 0.01})
    left = 1000 * stats.gamma.sf(DAYS, 4, scale=5 / 4) * np.exp(-0.01 * DAYS)
    np.testing.assert_allclose(table["I"], left, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(table["cure"], 3 * table["relapse"])
    np.testing.assert_allclose(table.eval("I + R + L") + table["death"].cumsum(), 1000)


def test_stages_and_strata_leave_r0_alone_in_either_order():
    expected = AGED.reproduction_number(RATES, {"S": SIZES})
    for system in (
        BASE.erlang({"I": 3}).stratify(AGES, vary=["gamma"]),
        AGED.erlang({"I_old": 2, "I_young": 1}),
    ):
        assert system.reproduction_number(RATES, {"S": SIZES}) == pytest.approx(expected)
        assert sum(system.spread({"I": [1, 2, 3]}).values()) == 6
        assert set(system.spread({"I": [1, 2, 3]})) <= set(system.compartments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BASE.stratify("ab"), "different labels"),
        (lambda: BASE.stratify(["a", "a"]), "different labels"),
        (lambda: BASE.stratify(["0-4", "0 to 4", "0.4"]), "cannot label"),
        (lambda: BASE.stratify(AGES, vary=["gama"]), "Did you mean 'gamma'"),
        (lambda: BASE.stratify(AGES, vary=["C"]), "varies already"),
        (lambda: BASE.stratify(AGES, mixing={"D": C}), r"No rate has mix\(D"),
        (lambda: BASE.stratify(AGES, mixing={"C": C[:2]}), "one value for each"),
        (lambda: System(a="S -> : mix(2, S)").stratify(AGES), "name of a matrix"),
        (lambda: System(a="S -> : S_old * S").stratify(AGES), "would name two things"),
        (lambda: AGED.spread({"gamma": [1, 2]}), "one value for each"),
        (lambda: AGED.spread({"gamma": 1, "gamma_old": 2}), "given twice"),
        (lambda: AGED.spread({"I": 10}), "how it is divided"),
        (lambda: BASE.erlang({"I": 2.5}), "1 to 100 stages"),
        (lambda: BASE.erlang({"R": 2}), "No flow ends"),
        (lambda: BASE.erlang({"E": 2}), "not a compartment"),
        (lambda: System(a="I -> : I ^ 2").erlang({"I": 2}), "not written as a multiple"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(EpibayesError, match=message):
        call()
