import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epibayes as eb
from epibayes.simulation.draws import Draws

SIR = eb.System(infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"])


def declare(**changes):
    parameters = {
        "N": 2000,
        "early": 0.6,
        "beta": eb.stages(["early", 0.3], ["2022-03-20"]),
        "gamma": eb.stages([0.2, 0.25], ["2022-03-20"]),
    }
    fields = {"parameters": parameters, "start": "2022-03-01", "end": "2022-04-10", "steps": 4}
    return eb.Study(SIR, initial={"S": "N - 5", "I": 5}, **fields | changes)


@pytest.fixture(scope="module")
def study():
    return declare()


def beta(t):
    return 0.6 if t < 19 else 0.3


def gamma(t):
    return 0.2 if t < 19 else 0.25


def step(state, day, beta, gamma):
    def slope(t, y):
        new = beta * y[0] * y[1] / 2000
        return [-new, new - gamma * y[1]]

    return solve_ivp(slope, (day, day + 1), state, rtol=1e-10, atol=1e-10).y[:, -1]


def infected(beta=beta, gamma=gamma, state=(1995, 5)):
    states = itertools.accumulate(
        range(40), lambda y, day: step(y, day, beta(day), gamma(day)), initial=state
    )
    return np.array(list(states))[1:, 1]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"set": {"beta": 0.1}}, {"beta": lambda t: 0.1}),
        ({"set": {"early": "2 * early"}}, {"beta": lambda t: 1.2 if t < 19 else 0.3}),
        (
            {"set": {"beta": 0.1}, "start": "2022-03-11"},
            {"beta": lambda t: beta(t) if t < 10 else 0.1},
        ),
        (
            {"scale": {"beta": 0.5}, "start": "2022-03-11", "end": "2022-03-25"},
            {"beta": lambda t: beta(t) * (0.5 if 10 <= t < 24 else 1)},
        ),
        (
            {"move": {"2022-03-20": "2022-03-13"}},
            {"beta": lambda t: beta(t + 7), "gamma": lambda t: gamma(t + 7)},
        ),
        ({"shift": 3, "only": "gamma"}, {"gamma": lambda t: gamma(t - 3)}),
        ({"shift": -30}, {"beta": lambda t: 0.3, "gamma": lambda t: 0.25}),
        ({"initial": {"I": "10 * I", "S": 1000}}, {"state": (1000, 50)}),
    ],
)
def test_a_change_matches_scipy(study, changes, expected):
    path = study.at().path(eb.Scenario(**changes))
    np.testing.assert_allclose(path["I"], infected(**expected), rtol=1e-5)


def test_a_change_may_act_from_the_start_of_its_day():
    point = declare(changes_at="start").at()
    path = point.path(eb.Scenario(set={"beta": 0}, start="2022-03-11"))
    assert path["infection"].gt(0).idxmin().day == 11


def test_scenarios_add_in_order(study):
    fixed, halved = eb.Scenario(set={"beta": 0.4}), eb.Scenario(scale={"beta": 0.5})
    assert study.at().evaluate("beta", fixed + halved) == pytest.approx(0.2)
    assert study.at().evaluate("beta", halved + fixed) == pytest.approx(0.4)


def test_baseline_keeps_its_fitted_value():
    rates = {"N": 2000, "gamma": 0.2, "beta": "3 * baseline(gamma)"}
    point = declare(parameters=rates).at()
    assert point.evaluate("R0", eb.Scenario(scale={"gamma": 2})) == pytest.approx(1.5)


@settings(max_examples=15)
@given(st.integers(-2, 45), st.sampled_from([0, 0.3]), st.floats(0.1, 2), st.booleans())
def test_a_branch_from_the_fitted_path_equals_a_whole_solve(study, day, part, factor, ramp):
    start = study.clock.at(day + part)
    value = eb.linear(["beta", 0.1], at=[start, study.clock.at(day + 9)]) if ramp else "beta"
    change = eb.Scenario(set={"beta": value}, scale={"gamma": factor}, start=start)
    draws = Draws.of(study, {"early": [0.4, 0.6, 0.8]}, 4)
    trunk = draws.run()
    assert trunk.path is not None
    np.testing.assert_allclose(trunk.under(change).path, draws.run(change).path, rtol=1e-12)


def test_a_change_reaches_the_initial_state_where_a_row_lies_at_the_start(sir_study):
    point = sir_study.replace(start="2022-03-01").at(beta=0.6, gamma=0.25)
    table = point.counterfactual(set={"N": 500}, outcomes={"all": "(S + I + R)[-1]"})
    assert table["median"].tolist()[:2] == pytest.approx([2000, 500])


def test_a_branch_is_not_taken_when_a_value_is_replaced_throughout(study):
    change = eb.Scenario(scale={"beta": 0.5}, start="2022-03-25")
    trunk = Draws.of(study, {"early": [0.6]}, 4).run()
    assert trunk.path is not None
    other = trunk.under(change).overriding({"early": np.full((1, 1), 0.4)})
    np.testing.assert_array_equal(other.path, Draws.of(study, {"early": [0.4]}, 4).run(change).path)


@pytest.mark.parametrize("off", [8, None])
def test_a_switch_matches_a_controller_run_day_by_day(study, off):
    change = eb.Scenario(
        scale={"beta": 0.1}, on="I > 20", off=None if off is None else f"I < {off}"
    )
    earlies = [0.1, 0.55, 0.9]
    found = Draws.of(study, {"early": earlies}, 16).evaluate({"I": "I"}, change)["I"]
    flips = []
    for early, row in zip(earlies, found, strict=True):
        state, locked, expected = (1995, 5), [False], []
        for day in range(40):
            rate = (early if day < 19 else 0.3) * (0.1 if locked[-1] else 1)
            state = step(state, day, rate, gamma(day))
            locked.append(state[1] > 20 or (locked[-1] and off is not None and state[1] >= off))
            expected.append(state[1])
        flips.append(np.count_nonzero(np.diff(locked)))
        np.testing.assert_allclose(row, expected, rtol=1e-5)
    assert flips[0] == 0
    assert flips[2] >= 3


def test_a_switch_acts_only_between_its_dates(study):
    dated = {"scale": {"beta": 0.5}, "start": "2022-03-11", "end": "2022-03-15"}
    always = study.at().path(eb.Scenario(**dated, on="t > 0"))
    np.testing.assert_allclose(always, study.at().path(eb.Scenario(**dated)), rtol=1e-9)


def test_a_scenario_survives_json(study):
    change = eb.Scenario(
        "x", set={"beta": eb.linear([0.5, "beta"], at=["2022-03-05", "2022-03-15"])}, on="I > 9"
    ) + eb.Scenario(shift=2, until="2022-04-20", given="early")
    again = eb.Scenario.from_dict(json.loads(json.dumps(change.to_dict())))
    assert again.condition == "early"
    assert study.at().path(again).equals(study.at().path(change))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"set": {"betta": 1}}, "Did you mean 'beta'"),
        ({"set": "beta=1"}, "takes values by name"),
        ({"set": {"beta": "Normal(0, 1)"}}, "cannot give 'beta' a prior"),
        ({"set": {"beta": 1}, "start": "2022-03-09", "end": "2022-03-02"}, "before it starts"),
        ({"set": {"beta": 1}, "start": 5}, "time axis"),
        ({"move": {"2022-03-21": "2022-03-22"}}, "no break on 2022-03-21"),
        ({"shift": "soon"}, "number of days"),
        ({"only": "beta"}, "limits"),
        ({"on": "I > 5"}, "switches a change"),
        ({"set": {"beta": 0}, "off": "I > 5"}, "Give both"),
        ({"set": {"beta": 0}, "on": "J > 5"}, "no 'J'"),
        ({"set": {"beta": 0}, "on": "max(I) > 100"}, "looks ahead"),
    ],
)
def test_a_mistake_is_named(study, changes, message):
    with pytest.raises(eb.EpibayesError, match=message):
        study.at().path(eb.Scenario(**changes))
