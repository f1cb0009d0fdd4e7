import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import epibayes as eb
from epibayes.analysis import infectiousness

WEIGHTS = [0, 0.2, 0.5, 0.3]


def test_flu_2009_matches_epiestim(others_file):
    weights = pd.read_csv(others_file("outside/flu2009_serial_interval.csv"))["p"]
    expected = pd.read_csv(others_file("outside/flu2009_expected_rt.csv"))
    found = eb.estimate_rt(others_file("outside/flu2009_incidence.csv"), weights)
    assert found.index.strftime("%Y-%m-%d").tolist() == expected["date_end"].tolist()
    assert found["start"].dt.strftime("%Y-%m-%d").tolist() == expected["date_start"].tolist()
    np.testing.assert_allclose(
        found[["mean", "sd", "q2.5", "median", "q97.5"]],
        expected[["mean", "sd", "q025", "q50", "q975"]],
        atol=1e-6,
        rtol=0,
    )


@settings(max_examples=10)
@given(st.floats(-0.2, 0.3))
def test_exponential_growth_gives_the_euler_lotka_number(rate):
    found = eb.estimate_rt(1e9 * np.exp(rate * np.arange(20)), WEIGHTS)
    expected = 1 / (WEIGHTS @ np.exp(-rate * np.arange(4)))
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-6)
    assert found["informed"].iloc[2:].all()


def test_moments_give_a_gamma_shared_between_neighbouring_lags():
    weights = infectiousness.discretised(4.7, 2.9, 100)
    delay = scipy.stats.gamma((3.7 / 2.9) ** 2, loc=1, scale=2.9**2 / 3.7)
    for lag in range(6):
        share = scipy.integrate.quad(
            lambda x, lag=lag: delay.pdf(x) * (1 - abs(x - lag)), lag - 1, lag + 1, points=[lag]
        )
        assert weights[lag] == pytest.approx(share[0], abs=1e-7)
    assert weights @ np.arange(len(weights)) == pytest.approx(4.7)


def test_moments_are_in_days_on_weekly_rows():
    counts = np.arange(10.0, 200, 10)
    weekly = pd.Series(counts, pd.date_range("2022-01-02", periods=19, freq="7D"), name="cases")
    expected = eb.estimate_rt(counts, mean=2, sd=1, window=2)["mean"]
    np.testing.assert_allclose(eb.estimate_rt(weekly, mean=14, sd=7, window=2)["mean"], expected)


def test_imported_cases_infect_but_are_not_infected():
    found = eb.estimate_rt([1e6] * 15, WEIGHTS, imported=[4e5] * 15)
    assert found["mean"].iloc[-1] == pytest.approx(0.6, rel=1e-5)


@pytest.mark.parametrize(
    ("cases", "flag"),
    [
        ([50] * 5 + [0] * 15 + [9], "no recent cases"),
        ([0] * 12, "no recent cases"),
        ([0] * 10 + [30, 30], "too early"),
        ([9, 9, 9, 1, 0, 0, 0, 0, 0, 0, 60], "unexplained cases"),
        ([1] * 12, "few cases"),
        ([50] * 9 + [np.nan] * 4 + [50] * 3, "missing data"),
        ([50] * 9 + [np.nan] * 3 + [50] * 7, "missing data"),
        ([50] * 5 + [np.nan] + [50] * 8, ""),
        ([3] * 8, "unseen past"),
        ([0] * 3 + [50] * 8, ""),
        ([500] * 8 + [0] * 7, ""),
    ],
)
def test_what_the_data_do_not_inform_is_flagged(cases, flag):
    last = eb.estimate_rt(cases, WEIGHTS).iloc[-1]
    assert (last["flag"], last["informed"]) == (flag, not flag)
    assert np.isfinite(last["mean"])


@pytest.mark.parametrize("rate", [-0.06, 0, 0.1])
@pytest.mark.parametrize("level", [3, 100, 1e4])
def test_a_series_that_opens_mid_epidemic_is_right_or_flagged(rate, level):
    whole = pd.Series(level * np.exp(rate * np.arange(-60, 40)))
    right = eb.estimate_rt(whole, mean=5.7, sd=4.1, since=67)["mean"].to_numpy()
    found = eb.estimate_rt(whole[60:].to_numpy(), mean=5.7, sd=4.1)
    np.testing.assert_allclose(found["mean"][found["informed"]], right[found["informed"]], 0.05)
    assert found["flag"].iloc[0] == "unseen past"
    if level > 3:
        np.testing.assert_allclose(found["mean"], right, rtol=0.005)
        assert found["informed"].iloc[-1]


def test_a_series_that_opens_on_its_first_cases_is_given_no_past():
    cases = [1, 3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    found, seen = (eb.estimate_rt([0] * k + cases, mean=4, sd=2)["mean"] for k in (0, 9))
    np.testing.assert_allclose(found, seen.iloc[9:])


def test_one_missing_day_costs_no_estimate():
    whole = 500 * np.exp(0.05 * np.arange(70))
    right = eb.estimate_rt(whole, mean=5.7, sd=4.1, since=30)
    found = eb.estimate_rt(np.where(np.arange(70) == 40, np.nan, whole), mean=5.7, sd=4.1, since=30)
    assert found["informed"].all()
    np.testing.assert_allclose(found["mean"], right["mean"], rtol=1e-4)
    assert (found.loc[40:46, "sd"] > right.loc[40:46, "sd"]).all()
    assert np.isnan(eb.estimate_rt([50] * 9 + [np.nan] * 7, WEIGHTS)["mean"].iloc[-1])


def test_the_part_weeks_of_a_line_list_are_no_rise_or_fall():
    onsets = pd.date_range("2024-01-05", "2024-04-02").repeat(40).strftime("%Y-%m-%d")
    weekly = eb.read_table({"onset": list(onsets)}, line_list=True, every="week")
    assert weekly["cases"].iloc[[0, -1]].tolist() == [120, 80]
    found = eb.estimate_rt(weekly["cases"], mean=14, sd=5, window=1)
    np.testing.assert_allclose(found["mean"], 1, atol=0.02)
    assert found["flag"].iloc[-2:].tolist() == ["", "incomplete"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"incidence": [1, 2, 3]}, "needs 8 rows"),
        ({"incidence": [5] * 9 + [-1]}, "negative"),
        ({"incidence": pd.DataFrame({"day": range(9), "a": 1, "b": 2})}, "Choose one"),
        ({"serial_interval": [0.5, 0.5]}, "put a 0 in front"),
        ({"serial_interval": [0, 2, 3]}, "add up to 5"),
        ({"serial_interval": None}, "in one way"),
        ({"mean": 3, "sd": 1}, "in one way"),
        ({"serial_interval": None, "mean": 0.9, "sd": 1}, "finer data"),
        ({"window": 0}, "whole number"),
        ({"prior_sd": 0}, "above 0"),
        ({"imported": [6] * 10}, "must include"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(eb.EpibayesError, match=message):
        eb.estimate_rt(**{"incidence": [5] * 10, "serial_interval": WEIGHTS} | changes)
