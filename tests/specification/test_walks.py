import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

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


def test_the_solver_is_exact_across_the_kinks_of_a_steep_walk():
    steps = [1.5, -2.0, 1.0, -1.0, 2.0, -1.5, 0.5]
    point = study(eb.random_walk(0.02, 1, every=3)).at(gamma_steps=steps)
    logs = np.cumsum([0, *steps])
    area = 0.02 * 3 * (np.diff(np.exp(logs)) / steps).sum()
    assert point.evaluate("I").iloc[-1] == pytest.approx(100 * np.exp(-area), rel=1e-6)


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


def prior_paths(drift, until="2024-03-31", count=4000):
    """The logarithm on days 7, 14, ..., of which the first three are fitted."""
    declared = study(drift)
    steps = declared.definitions["gamma"].count
    fixed = drift.kind != "gaussian_process"
    values = np.random.default_rng(0).normal(0, drift.sigma if fixed else 1, (count, steps))
    draws = Draws.of(declared, {"gamma_steps": values}, 2)
    return np.log(draws.evaluate({"x": "gamma"}, index=draws.rows(until=until))["x"] / 0.05)


def matern(r):
    return (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r)


@pytest.mark.parametrize(
    ("drift", "covariance"),
    [
        (eb.autoregression(0.05, 0.3, 0.8), lambda lag: 0.09 / 0.36 * 0.8**lag),
        (eb.autoregression(0.05, 0.3, -0.5), lambda lag: 0.09 / 0.75 * (-0.5) ** lag),
        (eb.gaussian_process(0.05, 0.5, 21, every=3.5), lambda lag: 0.25 * matern(lag / 3)),
        (
            eb.gaussian_process(0.05, 0.5, 14, "squared-exponential", every=3.5),
            lambda lag: 0.25 * np.exp(-(lag**2) / 8),
        ),
    ],
)
def test_a_stationary_drift_has_its_covariance_over_the_data_and_beyond(drift, covariance):
    logs = prior_paths(drift)
    weeks = np.arange(13)
    wanted = covariance(abs(weeks[:, None] - weeks))
    error = 4.5 * np.sqrt(2 / len(logs)) * wanted[0, 0]
    np.testing.assert_allclose(np.cov(logs[:, 6::7].T), wanted, atol=error)
    np.testing.assert_allclose(prior_paths(drift, "2024-02-01")[:, :32], logs[:, :32])


def test_a_spline_is_a_cubic_b_spline_that_leaves_from_its_initial_value():
    steps = [0.1, -0.2, 0.05, 0.3, -0.1]
    curve = interpolate.BSpline(7 * np.arange(-3, 7), np.cumsum([0, *steps]), 3)
    point = study(eb.spline(0.05, 0.3)).at(gamma_steps=steps)
    wanted = 0.05 * np.exp(curve(np.arange(1, 22)) - curve(0))
    np.testing.assert_allclose(point.evaluate("gamma"), wanted)
    logs = prior_paths(eb.spline(0.05, 0.3), count=50)
    assert abs(np.diff(logs, 2)).max() < 0.05  # no kink, even where the data end


def test_a_scenario_that_shifts_dates_keeps_the_scale():
    point = study(eb.random_walk(0.4, 0.1)).at(gamma_steps=STEPS)
    shifted = point.evaluate("gamma", eb.Scenario(shift=3))
    np.testing.assert_allclose(shifted[3:], point.evaluate("gamma")[:-3])


def districts(drift):
    """As many units as steps, so that only their names tell the two axes apart."""
    data = pd.DataFrame(3.0, pd.date_range("2024-01-01", periods=21), ["y_a", "y_b", "y_c"])
    return eb.Study(
        DRAIN,
        parameters={"gamma": drift},
        initial={"I": 100},
        observe={"y": eb.Observation("leaving", "poisson", by="district")},
        data=data,
        coords={"district": list("abc")},
        process={"kind": "units", "over": "district"},
    )


@pytest.mark.parametrize("units", [None, "shared", "each"])
def test_units_share_a_walk_or_each_take_their_own(units):
    declared = districts(eb.random_walk(0.05, 0.3, units=units))
    assert ("All units take the same steps in gamma" in str(declared)) == (units is None)
    steps = np.outer(STEPS, [1, 2, 3] if units == "each" else [1, 1, 1])
    draws = Draws.of(declared, {"gamma_steps": [steps if units == "each" else STEPS]}, 2, count=500)
    texts = {name: f"log(unit(gamma, '{name}') / 0.05)" for name in "abc"}
    found = np.array(list(draws.evaluate(texts, index=draws.rows(until="2024-01-28")).values()))
    np.testing.assert_allclose(found[:, 0, 6:21:7], np.cumsum(steps, 0).T)
    later = np.corrcoef(found[:, :, 27] - found[:, :, 20])
    np.testing.assert_allclose(later, np.eye(3) if units == "each" else 1, atol=4 / np.sqrt(500))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [eb.autoregression, eb.spline, eb.gaussian_process])
def test_each_drift_by_unit_is_on_a_tape_with_the_same_likelihood(kind):
    from epibayes.inference.density import graphs
    from epibayes.inference.density.tapes.tape import Tape

    declared = districts(kind("LogNormal(mu=-3, sigma=0.1)", units="each"))
    model = declared.model
    assert isinstance(graphs.log_density(model)[0], Tape)
    values = {name: value[0] for name, value in draw_priors(declared, 1, 0).items()}
    (observed,) = model.observed_RVs
    mean = observed.owner.inputs[-1].eval(values, mode="FAST_COMPILE", on_unused_input="ignore")
    wanted = declared.at(**values).log_likelihood()
    assert stats.poisson(mean).logpmf(3).sum() == pytest.approx(wanted, rel=1e-5)
