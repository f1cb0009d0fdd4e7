import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.inference.plans.smooth import density_of

GIVEN = eb.System(vaccination="S -> V: rate")
ROWS = {"start": 0, "end": 112, "data": pd.DataFrame({"x": np.nan}, [28, 56, 84, 112])}
# A rate in time, and its integral to day 112.
RATES = [
    ("2e4 * (t > 10) * (t < 11)", 2e4),
    ("where(t >= 28, where(t <= 28 + 1 / 24, 2400, 0), 0)", 100),
    ("100 * (abs(t - 40.3) < 0.01)", 2),
    ("100 * ((t - 70)^2 < 1e-4)", 2),
    ("t - 7 * floor(t / 7) >= 6.5", 8),
    ("cos(2 * pi * (t - 3) / 28) > 0.9999", 4 * 28 * np.arccos(0.9999) / np.pi),
    ("max(0, 1 - abs(t - 50))", 1),
    ("t < 0.5", 0.5),
]


@pytest.mark.parametrize("options", [{}, {"steps": 0.1}], ids=["auto", "rk4"])
@pytest.mark.parametrize(("rate", "total"), RATES)
def test_steps_end_on_every_discontinuity_of_a_definition(rate, total, options):
    study = eb.Study(GIVEN, parameters={"rate": rate}, initial={"S": 1e5}, **ROWS, **options)
    assert study.at().evaluate("V[-1]") == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"steps": 0.1}, {"process": "map"}])
def test_steps_end_on_a_discontinuity_of_a_rate(options):
    system = eb.System(campaign=" -> V: dose * on * (t < day + 1)", where={"on": "t > day"})
    table = system.simulate([28, 56], {}, {"dose": 2e4, "day": 10.25}, **options)
    np.testing.assert_allclose(table["campaign"], [2e4, 0])


def test_a_narrow_smooth_pulse_is_not_stepped_over():
    rate = "exp(-((t - 61.7) / 0.01)^2) + expit(200 * (t - 9)) - expit(200 * (t - 9.5))"
    study = eb.Study(GIVEN, parameters={"rate": rate}, initial={"S": 1e5}, **ROWS)
    assert study.at().evaluate("V[-1]") == pytest.approx(0.01 * np.sqrt(np.pi) + 0.5, rel=1e-5)


EVENTS = eb.System(
    infection="S -> I: where(t > lockdown, after, 0.5) * S * I / 1e4",
    recovery="I -> R: 0.2 * I",
    seeding="S -> I: seed * pulse(begin)",
    vaccination="S -> R: coverage * S * pulse(first, every)",
    infected=["I"],
)
VALUES = {"lockdown": 30.3, "after": 0.2, "seed": 5, "begin": 3.4}
VALUES |= {"coverage": 0.05, "first": 10.2, "every": 9.13}


def test_a_pulse_moves_its_amount_and_shows_in_the_row_after_its_time():
    values = VALUES | {"seed": 0, "first": 7, "every": 7}
    table = EVENTS.simulate(range(1, 23), {"S": 1e4}, values)
    expected = np.zeros(22)
    expected[[7, 14, 21]] = 500 * 0.95 ** np.arange(3)
    np.testing.assert_allclose(table["vaccination"], expected)


def test_a_late_start_shifts_the_whole_epidemic():
    values = VALUES | {"coverage": 0, "lockdown": 1e3}
    late = EVENTS.simulate(np.arange(1, 31) + 3.4, {"S": 1e4}, values, start=0)
    early = EVENTS.simulate(range(1, 31), {"S": 9995, "I": 5}, values | {"seed": 0})
    np.testing.assert_allclose(late[["S", "I"]], early[["S", "I"]], rtol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_the_times_of_events_have_gradients(solver, check_gradient):
    def solve(x, **options):
        values = {name: x[j] for j, name in enumerate(VALUES)}
        return EVENTS.solve(range(1, 60), {"S": 1e4}, values, solver=solver, **options)

    check_gradient(solve, np.array([*VALUES.values()], float), ["I", "infection", "vaccination"])


@pytest.mark.slow
def test_a_date_in_a_definition_can_be_estimated():
    sir = eb.System(infection="S -> I: beta * S * I / 1e5", recovery="I -> R: 0.2 * I")
    dates = pd.date_range("2022-03-01", periods=50)
    study = eb.Study(
        sir,
        parameters={
            "beta": "where(t > date('2022-03-20') + delay, low, 0.5)",
            "delay": "Normal(mu=0, sigma=3)",
            "low": "LogNormal(mu=-2, sigma=0.5)",
        },
        initial={"S": 1e5, "I": 10},
        observe={"cases": eb.Observation("infection", "poisson")},
        data=pd.DataFrame({"cases": np.nan}, dates),
    )
    study = study.with_data(study.at(delay=2.6, low=0.15).simulate(seed=1))
    density, x = density_of(study, 2), np.array([2.5, -1.9])
    differences = [(density(x + h)[0] - density(x - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(density(x)[1], differences, rtol=1e-4)
    delay = study.fit("map", seed=1, progressbar=False).summary().loc["delay"]
    assert abs(delay["mean"] - 2.6) < 4 * delay["sd"] < 0.5


@pytest.mark.parametrize("rate", ["pulse(S)", "pulse(t)", "exp(pulse(3))", "pulse(1) * pulse(2)"])
def test_a_pulse_must_be_a_factor_with_a_time_of_its_own(rate):
    with pytest.raises(eb.EpibayesError, match=r"amount \* pulse\(time\)"):
        eb.System(flow=f"S -> I: {rate}")


@pytest.mark.parametrize("options", [{"steps": 4}, {"process": "map"}, {"process": "chain"}])
def test_fixed_steps_refuse_a_pulse(options):
    with pytest.raises(eb.EpibayesError, match="the pulse in the flow 'seeding'"):
        EVENTS.simulate([1, 2], {"S": 1e4}, VALUES, **options)


def test_a_dated_series_is_read_by_its_dates():
    def doses(rate, times=pd.date_range("2022-03-07", periods=3, freq="7D")):  # noqa: B008
        return GIVEN.simulate(times, {"S": 1e5}, {"rate": rate})["vaccination"].tolist()

    daily = pd.Series(np.arange(40.0), pd.date_range("2022-02-20", periods=40))
    weekly = [daily[day : day + 7].sum() for day in (9, 16, 23)]
    assert doses(daily) == pytest.approx(weekly)
    assert doses(daily[::-1].rename(lambda day: str(day.date()))) == pytest.approx(weekly)
    assert doses(pd.Series([5, 1, 2.0], [3, 1, 2]), [1, 2, 3]) == pytest.approx([1, 2, 5])
    assert doses(pd.Series([5, 1, 2.0]), [1, 2, 3]) == pytest.approx([5, 1, 2])
    with pytest.raises(eb.EpibayesError, match="has values for 2022-02-20 to 2022-02-22"):
        doses(daily[:3])
    with pytest.raises(eb.EpibayesError, match="missing for 2022-03-02"):
        doses(daily.mask(daily == 10))


@pytest.mark.parametrize("options", [{}, {"steps": 0.1}], ids=["auto", "rk4"])
def test_each_stratum_has_its_own_times(options):
    campaign = eb.System(doses=" -> V: 100 * (t > day) * (t < day + 0.5)")
    system = campaign.stratify(["a", "b"], vary=["day"]).stratify(["x", "y"])
    table = system.simulate([28, 56], {}, {"day": [10.2, 27.9]}, **options)
    np.testing.assert_allclose(table[["doses_a_x", "doses_b_y"]], [[50, 10], [0, 40]], atol=1e-6)
