import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import epibayes as eb
from epibayes.inference.density.model import draw_priors
from epibayes.simulation.draws import Draws

DRAIN = eb.System(leaving="I -> R: gamma * I")
STEPS = [0.1, -0.2, 0.05]


def study(walk, **more):
    data = pd.DataFrame({"y": 3.0}, pd.date_range("2024-01-01", periods=21))
    observe = {"y": eb.Observation("leaving", "poisson")}
    parameters = {"gamma": walk, **more}
    return eb.Study(DRAIN, parameters=parameters, initial={"I": 100}, observe=observe, data=data)


def future(count, until="2024-02-18", scenario=None):
    draws = Draws.of(study(eb.random_walk(0.05, 0.3)), {"gamma_steps": [STEPS]}, 2, count=count)
    index = draws.rows(until=until)
    return np.log(draws.evaluate({"x": "gamma"}, scenario, index)["x"])


@pytest.mark.parametrize(
    ("scale", "forth", "back"),
    [("log", np.log, np.exp), ("logit", special.logit, special.expit), ("linear", float, abs)],
)
def test_it_glides_between_its_steps(scale, forth, back):
    point = study(eb.random_walk(0.4, 0.1, scale=scale)).at(gamma_steps=STEPS)
    moved = np.interp(np.arange(1, 22), [0, 7, 14, 21], [0, 0.1, -0.1, -0.05])
    np.testing.assert_allclose(point.evaluate("gamma"), back(forth(0.4) + moved))


def test_the_solver_follows_it():
    point = study(eb.random_walk(0.05, 0.3, every=10, start="2024-01-05")).at(
        gamma_steps=[0.1, -0.2]
    )
    times = np.linspace(0, 21, 21_001)
    rate = 0.05 * np.exp(np.interp(times, [5, 15, 25], [0, 0.1, -0.1]))
    expected = 100 * np.exp(-np.trapezoid(rate, times))
    assert point.evaluate("I").iloc[-1] == pytest.approx(expected, rel=1e-5)


def test_beyond_the_data_it_takes_independent_normal_steps():
    logs = future(4000)
    assert np.ptp(logs[:, :21], axis=0).max() < 1e-12
    steps = np.diff(logs[:, 20::7]) / 0.3
    assert steps.shape == (4000, 4)
    assert stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    np.testing.assert_allclose(np.cov(steps.T), np.eye(4), atol=4.5 * np.sqrt(2 / 4000))


def test_its_future_is_the_same_at_any_horizon_and_under_a_scenario():
    logs = future(5)
    np.testing.assert_array_equal(future(5, "2024-01-30"), logs[:, :30])
    halved = future(5, scenario=eb.Scenario(scale={"gamma": 0.5}, start="2024-01-25"))
    np.testing.assert_allclose(halved - logs, np.tile(np.log(0.5) * (np.arange(49) > 24), (5, 1)))


@pytest.mark.parametrize("sigma", [0.01, 0.3])
def test_an_estimated_sigma_is_the_sd_of_the_steps_in_the_fitted_period(sigma):
    declared = study(eb.random_walk(0.05, f"Normal(mu={sigma}, sigma=1e-9)"))
    draws = Draws.of(declared, draw_priors(declared, 2000, 0), 2)
    steps = np.diff(np.log(draws.evaluate({"x": "gamma"})["x"])[:, 6::7])
    assert stats.kstest(steps.ravel() / sigma, "norm").pvalue > 1e-3


def test_a_scenario_s_sigma_changes_only_the_steps_to_come():
    values = {"gamma_sigma": 0.04, "gamma_steps": STEPS}
    point, until = study(eb.random_walk(0.05)).at(values), "2024-02-18"
    free = point.evaluate("gamma", until=until).to_numpy()
    still = point.evaluate("gamma", eb.Scenario(set={"gamma_sigma": 0}), until=until)
    np.testing.assert_allclose(still, np.append(free[:21], np.full(28, free[20])))
    assert free[-1] != free[20]


def test_it_is_plain_data_and_pymc_agrees_with_numpy():
    declared = study(eb.random_walk("Normal(mu=0.1, sigma=0.01)", "Normal(mu=0.2, sigma=0.01)"))
    restored = pickle.loads(pickle.dumps(declared))
    assert restored.to_dict() == declared.to_dict()
    values = {"gamma_initial": 0.11, "gamma_sigma": 0.25, "gamma_steps": np.array(STEPS)}
    assert set(restored.definitions.priors) == set(values)
    model = restored.model
    found = model.compile_fn(model.observedlogp, mode="FAST_COMPILE")(values)
    assert found == pytest.approx(declared.at(values).log_likelihood(), rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eb.random_walk(0), "cannot leave 0"),
        (lambda: eb.random_walk(1, every=0), "positive number"),
        (lambda: eb.random_walk(1, sigma=-1), "above zero"),
        (lambda: eb.random_walk(1, scale="lg"), "Did you mean 'log'"),
        (lambda: study(eb.random_walk(1, every=1e-4)), "the limit is"),
        (lambda: study(eb.random_walk(1), gamma_sigma=2), "Rename"),
        (lambda: study(eb.random_walk(1, 1)).at(gamma_steps=[1, 2]).path(), "3"),
        (lambda: study(eb.stages([1, eb.random_walk(1)], ["2024-01-09"])).at().path(), "by itself"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(eb.EpibayesError, match=message):
        make()
