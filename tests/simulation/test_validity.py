"""Scenarios and data that cannot be right are refused."""

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.simulation.draws import Draws
from epibayes.simulation.negative_rates import check_rates
from epibayes.specification import capacity

FLOWS = {
    "infection": "S -> I: (1 - cut) * S * (beta * I + mild * A) / N",
    "easing": "I -> A: gamma * I",
    "recovery": "A -> R: gamma * A",
}
VALUES = {"beta": "LogNormal(mu=0, sigma=1)", "mild": 0.1, "gamma": 0.5, "cut": 0, "N": 100}
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def study(flows=(), parameters=(), **options):
    system = eb.System(FLOWS | dict(flows), infected=["I", "A"])
    settings = {"initial": {"S": "N - I", "I": 1}, "start": 0, "end": 30} | options
    return eb.Study(system, parameters=VALUES | dict(parameters), **settings)


def check(declared, **changes):
    draws = Draws.of(declared, {"beta": np.linspace(0.2, 1.2, 1001)}, 1)
    check_rates(draws, eb.Scenario(**changes), draws.rows())


UNITS = {"coords": {"town": ["a", "b"]}, "process": {"kind": "units", "over": "town"}}


@pytest.mark.parametrize("options", [{}, {"process": "map"}, {"process": "chain"}, UNITS])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scale": {"beta": -0.5}}, "'infection' negative from 0"),
        ({"set": {"cut": 1.2}, "start": 10, "end": 10.5}, "from 10, where cut is 1.2"),
        ({"set": {"beta": "beta - 0.2015"}}, "in 0.2% of the draws"),
        ({"set": {"mild": -0.01}}, "mild is -0.01"),
        ({"set": {"gamma": "0.5 + 0.6 * sin(t)"}}, "'easing' negative"),
        ({"scale": {"gamma": -1}, "on": "I > 5"}, "gamma is -0.5"),
    ],
)
def test_a_negative_rate_is_refused(options, changes, message):
    with pytest.raises(eb.EpibayesError, match=message):
        check(study(**options), **changes)


def test_every_way_to_run_a_scenario_refuses_it(sir_fit):
    scenario = eb.Scenario(scale={"beta": -0.01})
    for ask in (sir_fit.counterfactual, sir_fit.predict, sir_fit.outcomes):
        with pytest.raises(eb.EpibayesError, match="negative"):
            ask(scenario)
    with pytest.raises(eb.EpibayesError, match="negative"):
        sir_fit.surface({"scale.beta": [1, 0.5, -0.01, 0.2]}, progressbar=False)


def test_zero_rates_and_net_flows_pass():
    check(study(), set={"cut": 1, "gamma": 0})
    check(study({"born": "-> S: 0.1 * S * (1 - S / K)"}, {"K": 200}), set={"K": 50})
    check(study({"net": "R -> S: d * (R - S)"}, {"d": 0}), set={"d": 0.1})
    check(study(), set={"cut": 2}, start=40)


def observing(mean, data=IN_BED, **options):
    table = pd.DataFrame({"time": np.arange(len(data)) + 1, "y": data})
    return study(observe={"y": eb.Observation(mean)}, data=table, end=None, **options)


@pytest.mark.parametrize(
    ("mean", "options", "message"),
    [
        ("I", {}, "reach 298 at 6, but I can come to at most 100"),
        ("I + A", {"parameters": {"N": 200}}, "at most 200"),
        ("I", {"initial": {"S": "N - I", "I": "LogNormal(mu=0, sigma=1)"}}, "at most 100"),
        ("I", {"parameters": {"N": "Uniform(lower=50, upper=150)"}}, "at most 150"),
        ("rho * I", {"parameters": {"rho": "Beta(alpha=2, beta=2)"}}, "at most 100"),
        ("0.1 * I", {"parameters": {"N": 1000}}, "at most 100"),
        ("easing", {"parameters": {"N": 763}}, "add up to 1,559"),
        ("unit(I, 'b')", {"parameters": {"N": [1000, 100]}, **UNITS}, "at most 100"),
    ],
)
def test_data_that_exceed_the_population_are_refused(mean, options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        observing(mean, **options).fit()


@pytest.mark.parametrize(
    ("mean", "options"),
    [
        ("I", {"parameters": {"N": 763}}),
        ("I", {"parameters": {"N": "LogNormal(mu=4, sigma=1)"}}),
        ("k * I", {"parameters": {"k": "HalfNormal(sigma=1)"}}),
        ("I / k", {"parameters": {"k": "Beta(alpha=2, beta=2)"}}),
        ("I", {"flows": {"born": "-> S: 50"}}),
        ("easing", {"flows": {"waning": "R -> S: R"}}),
        ("I^2", {}),
        ("R", {"data": np.random.default_rng(1).negative_binomial(10, 1 / 11, 60)}),
        ("I", {"parameters": {"N": 200}, **UNITS}),
    ],
)
def test_data_that_the_population_can_give_pass(mean, options):
    assert capacity.excesses(observing(mean, **options)) == []
