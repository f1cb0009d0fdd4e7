import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit, lambertw

from epibayes.dynamics.schedules import Linear, Stages
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError

START = {"S": 990, "I": 10}
RATES = {"beta": 0.6, "gamma": 0.2, "N": 1000}
DAYS = np.arange(1, 41)


def reference(slopes, initial, times, breaks=()):
    """SciPy's solution, restarted at each break. `slopes` also gets the number of the stage."""
    knots = np.unique([0, *times, *breaks])
    states = [np.array(initial, dtype=float)]
    for span in itertools.pairwise(knots):
        stage = np.searchsorted(breaks, np.mean(span))
        run = solve_ivp(slopes, span, states[-1], "DOP853", args=(stage,), rtol=1e-12, atol=1e-12)
        states.append(run.y[:, -1])
    return np.array(states)[np.searchsorted(knots, times)]


def sir_slopes(beta):
    def slopes(t, y, stage):
        infection, recovery = beta(t, stage) * y[0] * y[1] / 1000, 0.2 * y[1]
        return [-infection, infection - recovery, recovery]

    return slopes


def test_path_and_flow_totals_match_scipy(sir):
    exact = reference(sir_slopes(lambda t, stage: 0.6), [990, 10, 0], DAYS)
    table = sir.simulate(DAYS, START, RATES)
    np.testing.assert_allclose(table[["S", "I", "R"]], exact, rtol=1e-7)
    np.testing.assert_allclose(table["infection"], -np.diff(exact[:, 0], prepend=990), rtol=1e-6)
    np.testing.assert_allclose(table["recovery"], np.diff(exact[:, 2], prepend=0), rtol=1e-6)


def test_final_size_matches_the_closed_form(sir):
    left = -lambertw(-3 * 0.99 * np.exp(-3)).real / 3
    assert sir.simulate([400], START, RATES, start=0)["S"].iloc[0] == pytest.approx(1000 * left)


def test_breaks_between_uneven_times_match_scipy(sir):
    times, breaks, levels = [0.5, 3, 3.25, 11, 30], [2.7, 11, 17.01], [0.6, 0.1, 0.9, 0.3]
    exact = reference(sir_slopes(lambda t, stage: levels[stage]), [990, 10, 0], times, breaks)
    table = sir.simulate(times, START, RATES | {"beta": Stages(levels, breaks)}, start=0)
    np.testing.assert_allclose(table[["S", "I", "R"]], exact, rtol=1e-7)


def test_every_kind_of_function_matches_scipy(awkward):
    def slopes(t, y, stage):
        (S, I, R), N = y, y.sum()
        infection = 0.5 * (1 + 0.3 * np.cos(t / 5)) * S * (I / N) ** 0.9
        recovery = 0.2 * I + min(0.1 * I, 4) * expit(I / 50)
        waning = [0.01, 0.02][stage] * R * np.exp(-0.01) + 0.1 * np.sqrt(R + 1) * np.tanh(R)
        change = 0.01 * N - infection + waning - 0.01 * S * np.log(2.2)
        return [change, infection - recovery, recovery - waning]

    rates = {"mu": 0.01, "beta": 0.5, "alpha": 0.9, "gamma": 0.2}
    table = awkward.simulate(DAYS, START, rates, steps=2000)
    exact = reference(slopes, [990, 10, 0], DAYS, [10])
    np.testing.assert_allclose(table[["S", "I", "R"]], exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("schedule", "beta"),
    [
        (0.6, lambda t, stage: 0.6),
        (Stages([0.6, 0.3], [10]), lambda t, stage: [0.6, 0.3][stage]),
        (Linear([0.9, 0.3], [0, 10]), lambda t, stage: np.interp(t, [0, 10], [0.9, 0.3])),
    ],
    ids=["constant", "stages", "linear"],
)
def test_the_order_of_convergence_is_four(sir, schedule, beta):
    exact = reference(sir_slopes(beta), [990, 10, 0], DAYS, [10])
    errors = [
        abs(sir.simulate(DAYS, START, RATES | {"beta": schedule}, steps=steps)["I"] - exact[:, 1])
        for steps in (4, 8, 16)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(np.max(errors, axis=1))), 4, atol=0.15)


@pytest.mark.parametrize(("changes_at", "first_row"), [("end", "03-06"), ("start", "03-05")])
def test_a_dated_change_first_shows_in_the_documented_row(sir, changes_at, first_row):
    dates = pd.date_range("2022-03-01", periods=10)
    rates = RATES | {"beta": Stages([0.6, 0], ["2022-03-05"])}
    table = sir.simulate(dates, START, rates, changes_at=changes_at)
    assert table["infection"].eq(0).idxmax() == pd.Timestamp(f"2022-{first_row}")


@pytest.mark.parametrize("changes_at", ["end", "start"])
def test_a_vector_holds_for_the_interval_that_ends_at_each_time(sir, changes_at):
    rates = RATES | {"beta": np.array([0.5, 0, 0.5, 0])}
    table = sir.simulate([1, 2, 4, 5], START, rates, changes_at=changes_at)
    assert list(table["infection"] > 0) == [True, False, True, False]


def test_a_row_at_the_start_holds_the_initial_state(sir):
    table = sir.simulate([0, 1], START, RATES, start=0)
    assert list(table.iloc[0]) == [990, 10, 0, 0, 0]
    assert list(sir.simulate([0], START, RATES, start=0).iloc[0]) == [990, 10, 0, 0, 0]


def test_a_failed_solve_names_the_time(sir):
    with pytest.raises(EpibayesError, match="failed by 1: a compartment became negative"):
        sir.simulate(DAYS, START, RATES | {"gamma": -50})


def test_a_pickled_system_gives_the_same_path(awkward):
    rates = {"mu": 0.01, "beta": 0.5, "alpha": 0.9, "gamma": 0.2}
    before = awkward.simulate(DAYS, START, rates, steps=4)
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(awkward))))
    pd.testing.assert_frame_equal(copy.simulate(DAYS, START, rates, steps=4), before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {"s": 1}}, "Did you mean 'S'"),
        ({"parameters": {"beta": 1}}, r"parameter\(s\) N, gamma"),
        ({"parameters": RATES | {"gama": 1}}, "Did you mean 'gamma'"),
        ({"parameters": RATES | {"beta": [1, 2]}}, "there are 40 times"),
        ({"parameters": RATES | {"beta": "fast"}}, "not a number"),
        ({"parameters": RATES | {"beta": None}}, "not a number"),
        ({"initial": {"S": [1, 2]}}, "single number"),
        ({"initial": {"S": Stages([1, 2], [3])}}, "single number"),
        ({"times": [2, 1]}, "must rise"),
        ({"times": []}, "at least one time"),
        ({"steps": 0}, "positive number"),
        ({"steps": 1e9}, "the limit is"),
        ({"start": 5}, "before the start"),
        ({"start": "2022-01-01"}, "does not fit"),
    ],
)
def test_bad_input_is_refused(sir, changes, message):
    with pytest.raises(EpibayesError, match=message):
        sir.simulate(**{"times": DAYS, "initial": START, "parameters": RATES} | changes)


@pytest.mark.parametrize(
    ("declaration", "message"),
    [
        ({}, "needs 1 to"),
        ({"a": "S - I: 1"}, "not of the form"),
        ({"a": "S -> S: 1"}, "not of the form"),
        ({"a": "S -> I: 2 S"}, "In the flow 'a'"),
        ({"S": "S -> I: 1"}, "names two things"),
        ({"a": "S -> I: a * S"}, "is a flow"),
        ({"a": "S -> I: 1 / 0"}, "no finite real value"),
        ({"a": "S -> I: expp(S)"}, "Did you mean 'exp'"),
        ({"a": "S -> I: x", "where": {"x": "y", "y": "x"}}, "in a circle"),
        ({"a": "S -> I: S", "infected": "I"}, "takes a list"),
        ({"a": "S -> I: S", "infected": ["E"]}, "not a compartment"),
    ],
)
def test_a_bad_declaration_is_refused(declaration, message):
    with pytest.raises(EpibayesError, match=message):
        System(**declaration)


def test_equations_are_printed(sir):
    assert "dI/dt = infection - recovery" in repr(sir)
    assert r"\frac{dR}{dt} &= I \gamma" in sir.latex()
