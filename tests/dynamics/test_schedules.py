import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from epibayes.dynamics.clock import Clock
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.grid import Points
from epibayes.dynamics.paths import resolve
from epibayes.dynamics.schedules import Linear, Logistic, Pchip, Stages, Tanh, read_schedule
from epibayes.errors import EpibayesError

TIMES = np.linspace(0, 40, 161)


def values(schedule):
    return resolve(schedule, Points.after(Clock(0.0), TIMES), NUMPY)[:, 0]


@given(st.dictionaries(st.integers(1, 39), st.integers(-20, 20), min_size=2, max_size=8))
def test_interpolation_matches_scipy(knots):
    at, levels = map(list, zip(*sorted(knots.items()), strict=True))
    expected = PchipInterpolator(at, levels)(np.clip(TIMES, at[0], at[-1]))
    np.testing.assert_allclose(values(Pchip(levels, at)), expected, atol=1e-10)
    np.testing.assert_allclose(values(Linear(levels, at)), np.interp(TIMES, at, levels), atol=1e-10)


def test_sigmoids_match_their_formulas():
    x = (TIMES - 12) / 3
    np.testing.assert_allclose(values(Tanh(5, 1, 10, 3, shift=2)), 3 - 2 * np.tanh(x))
    np.testing.assert_allclose(values(Logistic(5, 1, 12, 3)), 5 - 4 / (1 + np.exp(-x)))


def test_a_stage_may_vary_in_time_or_be_empty():
    schedule = Stages([1, 99, Linear([2, 4], [10, 30])], [10, 10])
    expected = np.where(TIMES < 10, 1, np.interp(TIMES, [10, 30], [2, 4]))
    np.testing.assert_allclose(values(schedule), expected)


@pytest.mark.parametrize(
    "schedule", [Stages([1, 2], [3]), Pchip([1, 3, 2], [0, 9, 20]), Tanh(1, 2, 5, 3)], ids=str
)
def test_a_schedule_survives_as_plain_data(schedule):
    np.testing.assert_array_equal(values(read_schedule(schedule.to_dict())), values(schedule))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Stages([1, 2, 3], [5, 2]), "in order"),
        (lambda: Stages([1, 2, 3], [5, "2022-01-01"]), "all dates or all numbers"),
        (lambda: Stages([1, 2, 3], [5]), "needs 2 values"),
        (lambda: Stages([1, 2], ["28 March"]), "not a date"),
        (lambda: Linear([1], [5]), "at least two dates"),
        (lambda: Pchip([1, 2], [5, 5]), "same date twice"),
        (lambda: read_schedule({"schedule": "stage"}), "Did you mean 'stages'"),
    ],
)
def test_a_bad_schedule_is_refused(make, message):
    with pytest.raises(EpibayesError, match=message):
        values(make())
