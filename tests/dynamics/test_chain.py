import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from epibayes.dynamics.schedules import Stages
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError

# Every kind of noise: A has competing hazards and a Poisson exit, B two probabilities.
MIXED = System(
    left="A -> B: a * A",
    right="A -> C: b * A",
    extra="A -> C: c",
    arrival="-> A: d",
    first="B -> C: p * B",
    second="B -> : q * B",
    shedding="-> W: 0.25 * B",
    noise={"extra": "poisson", "first": "probability", "second": "probability", "shedding": "none"},
)
RATES = {"a": 0.5, "b": 0.9, "c": 3, "d": 20, "p": 0.3, "q": 0.4}
START = {"A": 100, "B": 50}


def one_step(h, A=100, B=50, a=0.5, b=0.9, c=3, d=20, p=0.3, q=0.4):
    leaving = A * -np.expm1(-(a + b) * h) / (a + b)
    means = [a * leaving, b * leaving, c * h, d * h, p * B * h, q * B * h, 0.25 * B * h]
    return pd.Series(means, list(MIXED.flows))


@pytest.mark.parametrize("h", [1, 0.25])
def test_one_step_has_the_moments_of_its_laws(h):
    draws = 100_000
    table = MIXED.simulate([h], START, RATES, start=0, process="chain", draws=draws, seed=1)
    assert table.attrs == {"process": "chain", "step": h}
    means = one_step(h)
    covariance = np.diag(means * (1 - means / [100, 100, np.inf, np.inf, 50, 50, means.iloc[-1]]))
    covariance[0, 1] = covariance[1, 0] = -means["left"] * means["right"] / 100
    sd = np.sqrt(np.diag(covariance)) + 1e-9
    flows = table[means.index]
    assert (abs(flows.mean() - means) < 4 * sd / np.sqrt(draws)).all()
    assert (abs(flows.cov() - covariance) < 4 * np.outer(sd, sd) * np.sqrt(2 / draws)).all(
        axis=None
    )


def test_the_map_moves_the_expected_flows():
    table = MIXED.simulate([1, 2], START, RATES, process="map")
    pd.testing.assert_series_equal(table.iloc[0][list(MIXED.flows)], one_step(1), check_names=False)
    second = one_step(1, table["A"].iloc[0], table["B"].iloc[0])
    np.testing.assert_allclose(table.iloc[1][list(MIXED.flows)].to_numpy(), second)


def test_the_map_approaches_the_ode_at_first_order(sir):
    setting = np.arange(1, 30), {"S": 990, "I": 10}, {"beta": 0.6, "gamma": 0.2, "N": 1000}
    exact = sir.simulate(*setting)["I"]
    errors = [abs(sir.simulate(*setting, process="map", steps=k)["I"] - exact) for k in (32, 64)]
    assert errors[0].max() / errors[1].max() == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("point", [[0.5, 0.9, 0.2, 0.3, 100], [0, 0, 0, 0.3, 100]], ids=str)
def test_the_gradient_of_the_map_matches_differences(point):
    def score(run, x):
        rates = RATES | {"a": Stages([x[0], x[2]], [2]), "b": x[1], "p": x[3]}
        path = run([1, 2, 4], {"A": x[4], "B": 50}, rates, start=0, steps=2, process="map")
        return (path["left"] + 0.3 * path["C"] - path["W"]).sum()

    x = pt.dvector()
    gradient = pytensor.grad(score(MIXED.solve, x), x).eval({x: point}, mode=Mode("py", None))
    steps = 1e-5 * np.eye(5)
    ups, downs = ([score(MIXED.simulate, point + h) for h in sign * steps] for sign in (1, -1))
    np.testing.assert_allclose(gradient, np.subtract(ups, downs) / 2e-5, rtol=1e-6)


@settings(max_examples=30)
@given(st.lists(st.floats(0, 1), min_size=6, max_size=6), st.integers(0, 40))
def test_counts_are_whole_and_never_negative(values, size):
    rates = dict(zip(RATES, np.multiply(values, [50, 50, 200, 3, 1, 1]), strict=True))
    start = {"A": size + 0.3, "B": 3}
    table = MIXED.simulate(range(1, 9), start, rates, process="chain", draws=20, seed=size)
    assert (table >= 0).all(axis=None)
    assert (table.drop(columns=["W", "shedding"]) % 1 == 0).all(axis=None)
    change = table.eval("arrival - left - right - extra").groupby("draw").cumsum()
    np.testing.assert_array_equal(table["A"], size + change)


def test_a_seed_fixes_each_draw_whatever_the_number_of_draws():
    def run(rates=RATES, **options):
        return MIXED.simulate(range(1, 9), START, rates, process="chain", **options)

    many = run(draws=5, seed=3)
    pd.testing.assert_frame_equal(run(seed=3), many.loc[0])
    pd.testing.assert_frame_equal(run(draws=2, seed=3), many.loc[:1])
    assert not many.loc[0].equals(many.loc[1])
    assert not run(seed=4).equals(many.loc[0])
    changed = run(RATES | {"p": 0.5}, draws=5, seed=3)
    pd.testing.assert_series_equal(changed["A"], many["A"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": RATES | {"p": Stages([0.3, 1.2], [3])}}, "failed by 4: .* above 1"),
        ({"parameters": RATES | {"d": -1}}, "failed by 1"),
        ({"initial": {"A": -5}}, "failed by 1"),
        ({"process": "chains"}, "Did you mean 'chain'"),
        ({"process": "ode", "seed": 1}, "Only a chain"),
        ({"draws": 0}, "whole number"),
        ({"draws": 10**9}, "fewer draws"),
        ({"seed": -1}, "A seed is"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"times": range(1, 6), "initial": START, "parameters": RATES, "process": "chain"}
    with pytest.raises(EpibayesError, match=message):
        MIXED.simulate(**arguments | changes)


def test_bad_noise_is_refused():
    with pytest.raises(EpibayesError, match="Did you mean 'poisson'"):
        System(a="A -> B: A", noise={"a": "Poison"})
    with pytest.raises(EpibayesError, match="leaves no compartment"):
        System(a="-> B: 1", noise={"a": "hazard"})
    with pytest.raises(EpibayesError, match="cannot be counted"):
        System(a="A -> B: A", signed=["A"]).simulate([1], {}, {}, process="chain")
    with pytest.raises(EpibayesError, match="no single solution"):
        MIXED.solve([1], START, RATES, process="chain")
