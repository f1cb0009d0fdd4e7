"""Reports of a pool that drains at a known rate: 1000 (1 - exp(-0.1 t)) have left by t."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import epibayes as eb
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws

DRAIN = eb.System(leaving="I -> R: gamma * I")
DAYS = pd.date_range("2024-01-01", periods=42)  # from a Monday
T = np.arange(1, 43)


def left(t):
    return -1000 * np.expm1(-0.1 * np.maximum(t, 0))


FLOW = left(T) - left(T - 1)


def study(index=DAYS, values=5.0, mean="leaving", fields=None, **options):
    table = pd.DataFrame({"y": values}, index)
    fields = {"parameters": {"gamma": 0.1}, "data": table} | (fields or {})
    observe = {"y": eb.Observation(mean, "poisson", **options)}
    return eb.Study(DRAIN, initial={"I": 1000}, observe=observe, **fields)


def mean_of(declared, complete=True, until=None):
    draws = Draws.of(declared, {}, 8)
    run = draws.run(index=draws.rows(until=until))
    return observing.expected(declared.series["y"], run, complete)[:, 0]


def reported_by(times, delay):
    return np.array([integrate.quad(lambda d: delay.pdf(d) * left(t - d), 0, t)[0] for t in times])  # noqa: B023


def test_under_reporting_scales_the_mean_and_may_change_in_time():
    share = eb.stages([0.2, 0.5], ["2024-01-10"])
    found = mean_of(study(mean="leaving + 0", reporting=share))
    np.testing.assert_allclose(found, FLOW * np.where(T <= 10, 0.2, 0.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("written", "delay"),
    [
        ("Gamma(mu=5, sigma=2)", stats.gamma(6.25, scale=0.8)),
        ("Gamma(beta=0.25, alpha=0.5)", stats.gamma(0.5, scale=4)),
        ("Gamma(mu=4, sigma=0.1)", stats.gamma(1600, scale=0.0025)),
        ("LogNormal(mu=log(8), sigma=1.2)", stats.lognorm(1.2, scale=8)),
        ("Weibull(alpha=2, beta=6)", stats.weibull_min(2, scale=6)),
        ("Exponential(scale=3)", stats.expon(scale=3)),
        ("Exponential(lam=0.02)", stats.expon(scale=50)),
    ],
)
@pytest.mark.parametrize("days", [1, 7])
def test_a_delay_is_the_convolution_whatever_the_rows(written, delay, days):
    found = mean_of(study(DAYS[days - 1 :: days], delay=written)).cumsum()
    # Events are spread evenly over their day, which is off by at most rate'' / 8 = 1.25.
    np.testing.assert_allclose(found, reported_by(T[days - 1 :: days], delay), atol=1.25)


def test_lags_and_tables_shift_the_days():
    later = [np.append(np.zeros(k), FLOW)[:42] for k in range(4)]
    for delay, expected in [
        (3, later[3]),
        (2.25, 0.75 * later[2] + 0.25 * later[3]),
        ([0.5, 0, 0.2, 0.3], 0.5 * later[0] + 0.2 * later[2] + 0.3 * later[3]),
    ]:
        np.testing.assert_allclose(mean_of(study(delay=delay)), expected, atol=1e-5)


def test_a_delayed_level_keeps_its_first_value_before_the_start():
    found = mean_of(study(mean="I", delay=3))
    np.testing.assert_allclose(found, 1000 - left(T - 3), rtol=1e-6)


def test_a_delay_on_uneven_times_is_read_between_the_bins():
    times = np.array([1.5, 2.25, 4.8, 9.1, 11.0, 17.35])
    found = mean_of(study(pd.Index(times, name="time"), delay=2, fields={"start": 0}))
    np.testing.assert_allclose(found.cumsum(), left(times - 2), atol=1.25)


def test_a_delay_s_arguments_can_be_estimated():
    declared = study(delay="Gamma(mu=LogNormal(mu=1, sigma=0.3), sigma=2)")
    assert list(declared.definitions.priors) == ["delay_mu_y"]
    both = Draws.of(declared, {"delay_mu_y": [3, 5]}, 8).evaluate({"y": "y"})["y"]
    for found, mu in zip(both, (3, 5), strict=True):
        np.testing.assert_allclose(found, mean_of(study(delay=f"Gamma(mu={mu}, sigma=2)")))


def test_weekday_weights_start_on_monday_and_average_one():
    weights = np.array([3, 2, 2, 2, 2, 1, 0])
    found = mean_of(study(DAYS[2:], weekday=list(weights), fields={"start": "2023-12-31"}))
    np.testing.assert_allclose(found, FLOW * np.tile(weights, 6) * 7 / 12, atol=1e-5)
    assert study(weekday=True).definitions.priors["weekday_y"].dims == ("weekday",)


def test_weekly_totals_in_a_daily_table_survive_a_missing_week():
    values = np.where((T % 7 == 0) & (T != 21), 5, np.nan)
    declared = study(values=values, interval=7, fields={"data": kept(values)})
    weeks = np.array([7, 14, 28, 35, 42, 49, 56])
    simulated = declared.at().simulate(until="2024-02-26")["y"]
    assert list(np.flatnonzero(simulated.notna()) + 1) == list(weeks)
    found = mean_of(declared, until="2024-02-26")[weeks - 1]
    np.testing.assert_allclose(found, left(weeks) - left(weeks - 7), rtol=1e-6)


def kept(values):
    return pd.DataFrame({"y": values, "other": 1.0}, DAYS)


def test_mondays_cover_the_weekend_in_the_data_and_beyond():
    declared = study(values=np.where(DAYS.day_of_week < 5, 5, np.nan), interval="since-last")
    simulated = declared.at().simulate(until="2024-02-25")["y"]
    assert (simulated.notna() == (simulated.index.day_of_week < 5)).all()
    due = np.flatnonzero(simulated.notna())
    found = mean_of(declared, until="2024-02-25")[due]
    np.testing.assert_allclose(found, np.diff(left(due + 1), prepend=0), rtol=1e-6)


@settings(max_examples=15)
@given(st.sets(st.integers(0, 41), min_size=25), st.floats(0, 6))
def test_irregular_totals_lose_no_event(rows, lag):
    rows = sorted(rows | {0})
    values = np.where(np.isin(np.arange(42), rows), 5, np.nan)
    totals = mean_of(study(values=values, interval="since-last", delay=lag))[rows].cumsum()
    np.testing.assert_allclose(totals, mean_of(study(delay=lag)).cumsum()[rows], atol=1e-6)


@pytest.mark.parametrize(
    ("as_of", "arrived"), [(None, [1, 0.8, 0.5]), ("2024-02-12", [1, 1, 0.8]), ("2025-01-01", 1)]
)
def test_truncation_thins_the_latest_rows_and_no_later_ones(as_of, arrived):
    declared = study(truncation=[0.5, 0.3, 0.2], as_of=as_of)
    expected = np.ones(45)
    expected[39:42] = arrived
    so_far, final = (mean_of(declared, complete, "2024-02-14") for complete in (False, True))
    np.testing.assert_allclose(so_far / final, expected, rtol=1e-6)


def test_truncation_acts_on_the_days_within_a_week():
    found = mean_of(study(DAYS[6::7], truncation=[0.5, 0.3, 0.2]), complete=False)
    assert found[-1] == pytest.approx(FLOW[-7:] @ [1, 1, 1, 1, 1, 0.8, 0.5], rel=1e-6)


def test_every_setting_survives_saving():
    declared = study(
        reporting="Beta(alpha=2, beta=2)",
        delay="Gamma(mu=LogNormal(mu=1, sigma=0.3), sigma=2)",
        weekday=True,
        interval="since-last",
        truncation=np.array([0.5, 0.5]),
        as_of=pd.Timestamp("2024-02-12"),
    )
    restored = eb.Study.from_dict(declared.to_dict())
    assert restored.to_dict() == declared.to_dict()
    assert set(restored.definitions.priors) == {"reporting_y", "delay_mu_y", "weekday_y"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reporting": 20}, "share"),
        ({"delay": -1}, "negative"),
        ({"delay": [0.2, 0.2]}, "add up to 0.4"),
        ({"delay": "Normal(mu=3, sigma=1)"}, "cannot be distributed as Normal"),
        ({"delay": "Gamma(5, 2)"}, r"Gamma\(mu=..., sigma=...\)"),
        ({"delay": "Gamma(mu=5, sigma=0)"}, "above zero"),
        ({"delay": "gama"}, "Did you mean 'gamma'"),
        ({"delay": "I / 100"}, "changes in time"),
        ({"delay": 2, "index": DAYS[6::7], "fields": {"steps": 0.5}}, "Raise steps to 1"),
        ({"weekday": [1, 2]}, "7 weights"),
        ({"weekday": True, "index": pd.Index(T, name="time")}, "needs dates"),
        ({"interval": "week"}, "number of days"),
        ({"interval": 10, "index": DAYS[6::7]}, "between two rows"),
        ({"interval": 7, "mean": "I"}, "is a level"),
        ({"as_of": "2024-03-01"}, "Give the truncation"),
        ({"truncation": 1, "as_of": "2024-01-20"}, "before the last row"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        study(**options)
