"""Columns as covariates, denominators and standard errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import epibayes as eb
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Points
from epibayes.inference.plans.smooth import structure
from epibayes.specification.inputs import as_known_at

INFLOW = eb.System(arrival="-> X: rate")
TIMES = pd.Index([7, 14, 21, 28], name="time")
TABLE = pd.DataFrame({"y": [3, 9, 4, 6], "x": [2, 6, np.nan, 4], "n": [10, 20, 30, 40]}, TIMES)


def study(rate, observation="arrival", data=TABLE, **more):
    observe = {"y": observation}
    return eb.Study(
        INFLOW, parameters={"rate": rate}, initial={}, observe=observe, data=data, **more
    )


def at(times, **settings):
    covariate = eb.covariate(TABLE["x"], **settings)
    return covariate.evaluate(Points.before(Clock(0.0), times), None, NUMPY).ravel()


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({}, [2, 2, 6, 6, 4, 4]),
        ({"interpolation": "forward"}, [2, 2, 2, 6, 6, 4]),
        ({"interpolation": "linear"}, [2, 2, 4, 5, 4, 4]),
        ({"lag": 7, "before": 0}, [0, 0, 2, 6, 6, 4]),
        ({"after": 0}, [2, 2, 6, 6, 4, 0]),
        ({"after": "repeat", "period": 21}, [2, 2, 6, 6, 4, 6]),
        ({"as_rate": True}, np.array([2, 2, 6, 6, 4, 4]) / 7),
    ],
)
def test_it_is_interpolated_and_continued_as_stated(settings, wanted):
    np.testing.assert_allclose(at([3, 7, 10.5, 21, 28, 33], **settings), wanted)


def test_a_cubic_is_scipys_and_an_end_can_be_an_error():
    wanted = interpolate.PchipInterpolator([7, 14, 28], [2, 6, 4])([10, 20])
    np.testing.assert_allclose(at([10, 20], interpolation="cubic"), wanted)
    with pytest.raises(eb.EpibayesError, match="no values after 28"):
        at([29], after="error")


def test_doses_as_a_rate_arrive_in_their_own_rows_and_a_study_carries_them():
    declared = study(eb.covariate("x", as_rate=True, after=0))
    for each in (declared, pickle.loads(pickle.dumps(declared))):
        arrived = each.at().path(until=42)["arrival"]
        np.testing.assert_allclose(arrived, [2, 6, 6, 4, 0, 0], atol=1e-6)
    doubled = declared.with_data(TABLE * 2, every=7).at().path(eb.Scenario(scale={"rate": 3}))
    np.testing.assert_allclose(doubled["arrival"], [12, 36, 36, 24])


def test_it_can_stand_inside_a_schedule_and_a_shift_leaves_it_alone():
    point = study(eb.stages([eb.covariate("x"), 1], [14])).at()
    np.testing.assert_allclose(point.path()["arrival"], [14, 42, 7, 7])
    np.testing.assert_allclose(point.path(eb.Scenario(shift=7))["arrival"], [14, 42, 42, 7])


def test_a_backtest_sees_no_later_row_unless_it_was_known_ahead():
    for known_ahead, wanted in ((False, [6, 6]), (True, [5, 4])):
        declared = study(eb.covariate("x", interpolation="linear", known_ahead=known_ahead))
        then = as_known_at(declared.parameters, declared.data, declared.clock, 21)
        np.testing.assert_allclose(
            declared.replace(parameters=then).at().evaluate("rate")[2:], wanted
        )


def test_years_with_decimals_are_instants_of_the_calendar():
    table = pd.DataFrame({"time": [2023.0, 2024.0, 2025.0], "pop": [0, 365, 731]})
    options = {"time_format": "decimal-year"}
    rate = eb.covariate("pop", table, interpolation="linear", options=options)
    point = eb.Study(
        INFLOW, parameters={"rate": rate}, initial={}, start="2023-12-31", end="2024-01-03"
    ).at()
    np.testing.assert_allclose(point.evaluate("rate"), [366, 367, 368])


def test_denominators_come_from_a_column_and_are_held_in_a_forecast():
    point = study(0.02, eb.Observation("X", "binomial", trials="n")).at()
    wanted = stats.binom(TABLE["n"], 0.02 * TIMES).logpmf(TABLE["y"]).sum()
    assert point.log_likelihood() == pytest.approx(wanted)
    simulated = point.simulate(until=42, seed=1)
    assert list(simulated["n"]) == [10, 20, 30, 40, 40, 40]
    assert point.study.with_data(simulated).series["y"].values.tolist() == list(simulated["y"])
    counts = point.study.with_likelihood("poisson").at()
    np.testing.assert_allclose(counts.evaluate("y"), point.evaluate("y"))


@pytest.mark.parametrize(("sigma", "added"), [(None, 0), (3, 9)])
def test_a_known_standard_error_stands_alone_or_adds_to_sigma(sigma, added):
    declared = study(0.2, eb.Observation("X", "normal", standard_error="n / 10", sigma=sigma))
    wanted = stats.norm(0.2 * TIMES, np.sqrt((TABLE["n"] / 10) ** 2 + added)).logpdf(TABLE["y"])
    assert declared.at().log_likelihood() == pytest.approx(wanted.sum())


def test_values_below_a_detection_limit_are_censored():
    observation = eb.Observation("X", "lognormal", sigma=0.5, detection_limit=5)
    declared = study(0.2, observation, TABLE.assign(y=[0, 9, 2.5, 6]))
    law = stats.lognorm(0.5, scale=0.2 * TIMES)
    wanted = np.where([1, 0, 1, 0], law.logcdf(5), law.logpdf([1, 9, 1, 6])).sum()
    assert declared.at().log_likelihood() == pytest.approx(wanted)
    assert "2 of them censored" in str(declared)


def test_a_censored_value_takes_an_error_on_and_passes_none():
    observation = eb.Observation("X", "normal-ar", sigma=2, phi=0.5)
    declared = study(0.2, observation, TABLE.assign(y=["3", "<4", "4", "6"]))
    mean, error = 0.2 * TIMES, np.array([3, 0, 4, 6]) - 0.2 * TIMES
    wanted = (
        stats.norm(0, 2 / np.sqrt(0.75)).logpdf(error[0])
        + stats.norm(mean[1] + 0.5 * error[0], 2).logcdf(4)
        + stats.norm(0.25 * error[0], 2 * np.sqrt(1.25)).logpdf(error[2])
        + stats.norm(0.5 * error[2], 2).logpdf(error[3])
    )
    assert pickle.loads(pickle.dumps(declared)).at().log_likelihood() == pytest.approx(wanted)


def test_studies_that_differ_in_an_input_do_not_share_a_density():
    tables = [TABLE, TABLE.assign(x=1), *(TABLE.assign(y=[f"<{k}", 9, 4, 6]) for k in (3, 5))]
    keys = {structure(study(eb.covariate("x"), data=table), 1) for table in tables}
    assert len(keys) == len(tables)


def test_backfill_scales_the_latest_values_only():
    point = study(1, eb.Observation("arrival", "poisson", backfill=[0.5, 1.1])).at()
    wanted = stats.poisson([7, 7, 7.7, 3.5]).logpmf(TABLE["y"]).sum()
    assert point.log_likelihood() == pytest.approx(wanted)
    np.testing.assert_allclose(point.evaluate("y"), 7)


@pytest.mark.parametrize(
    ("observation", "data", "message"),
    [
        ({"likelihood": "binomial"}, TABLE, "needs its denominator"),
        ({"likelihood": "binomial", "trials": "m"}, TABLE, "no column 'm'"),
        ({"likelihood": "binomial", "trials": "x"}, TABLE, "value at 21, but 'x' has none"),
        ({"likelihood": "binomial", "trials": 5}, TABLE, "at 14 it is 9"),
        ({"likelihood": "normal", "standard_error": "n"}, TABLE.assign(n=0), "above zero"),
        ({"likelihood": "poisson", "trials": "n"}, TABLE, "has no trials"),
        ({"likelihood": "gamma"}, TABLE.assign(y=0), "give a detection_limit"),
        ({"cumulative": True}, TABLE.assign(y=["<3", 1, 2, 3]), "running totals cannot"),
        ({"likelihood": "chisq", "detection_limit": 4}, TABLE, "cannot take censored"),
        ({"likelihood": "multinomial"}, TABLE, "needs several columns"),
    ],
)
def test_mistakes_are_named(observation, data, message):
    with pytest.raises(eb.EpibayesError, match=message):
        study(0.02, {"mean": "X", **observation}, data)
