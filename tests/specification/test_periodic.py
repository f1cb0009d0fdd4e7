import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import epibayes as eb
from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY, tensors
from epibayes.dynamics.grid import Points
from epibayes.dynamics.schedules import read_schedule

INFLOW = eb.System(arrival="-> X: rate")
DAYS = pd.date_range("2023-03-10", "2025-02-01")


def daily(rate, days=DAYS):
    """The solver's integral of the rate over each day."""
    return INFLOW.simulate(days, {}, {"rate": read_schedule(rate.to_dict())})["arrival"]


def values(schedule, times, backend=NUMPY):
    found = schedule.evaluate(Points.after(Clock(0.0), times), backend.constant, backend)
    return found.ravel() if backend is NUMPY else found.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("start", ["1951-06-01", "2023-03-10"])
def test_a_yearly_harmonic_peaks_on_its_day_whatever_the_start(start):
    found = daily(eb.harmonic(2, 0.5, "01-15"), pd.date_range(start, periods=365))
    assert (found.idxmax().month, round((found.idxmax().day - 15) / 3)) == (1, 0)
    assert (found.mean(), found.max()) == pytest.approx((2, 3), rel=1e-3)


def test_further_harmonics_divide_the_period():
    t = np.linspace(0, 30, 61)
    schedule = eb.harmonic(2, [0.5, 0.2], [1, 3], "log", period=12, origin=2)
    waves = 0.5 * np.cos(np.pi * (t - 3) / 6) + 0.2 * np.cos(np.pi * (t - 5) / 3)
    np.testing.assert_allclose(values(schedule, t), 2 * np.exp(waves))


def test_holidays_cover_their_own_days_in_leap_years_too():
    spans = [["12-22", "01-05"], ["02-27", "03-01"], ["09-08", "09-08"]]
    days = DAYS.strftime("%m-%d")
    off = (days >= "12-22") | (days <= "01-05") | ((days >= "02-27") & (days <= "03-01"))
    off |= days == "09-08"
    np.testing.assert_allclose(daily(eb.school_terms(1, 3, holidays=spans)), np.where(off, 3, 1))
    np.testing.assert_allclose(daily(eb.school_terms(1, 3, terms=spans)), np.where(off, 1, 3))


def test_numbers_count_from_the_beginning_of_the_cycle():
    weekend = eb.school_terms(1, 0, holidays=[[5.5, 7]], period=7)
    np.testing.assert_allclose(daily(weekend, range(1, 15)), [1, 1, 1, 1, 1, 0.5, 0] * 2, atol=1e-9)
    found = daily(eb.school_terms(1, 0, terms=[[7, 100]]))["2024"]
    assert (found.sum(), found["2024-01-07"], found["2024-01-08"]) == pytest.approx((93, 0, 1))


def test_a_periodic_spline_is_scipys():
    heights, t = np.array([1.0, 4, 2, 0.5, 3]), np.linspace(0, 25, 101)
    bump = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    wanted = sum(heights[k % 5] * np.nan_to_num(bump(t / 2 - k)) for k in range(-2, 16))
    for backend in (NUMPY, tensors()):
        np.testing.assert_allclose(
            values(eb.periodic_spline(heights, period=10), t, backend), wanted
        )
    lines = eb.periodic_spline([1, 4, 2], knots=[1, 2, 7], degree=1, period=10)
    np.testing.assert_allclose(values(lines, t), np.interp(t, [1, 2, 7], [1, 4, 2], period=10))
    assert daily(lines, range(1, 11)).sum() == pytest.approx(2.5 + 15 + 6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: daily(eb.harmonic(1, 0.1), [1, 2]), "follows the calendar"),
        (lambda: eb.harmonic(1, [0.1, 0.2], 3), "one peak for each"),
        (lambda: eb.harmonic(1, 0.1, "13-01"), "not a day of the year"),
        (lambda: eb.harmonic(1, 0.1, "01-15", period=52), "the period is 52"),
        (lambda: eb.school_terms(1, 2), "either terms or holidays"),
        (lambda: eb.school_terms(1, 2, [[3, 400]]), "not within one period"),
        (lambda: eb.periodic_spline("heights"), "needs its knots"),
        (lambda: eb.periodic_spline([1, 2], 3), "needs 3 values"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(eb.EpibayesError, match=message):
        make()
