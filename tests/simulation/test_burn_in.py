"""Starting at an equilibrium or after a burn-in, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import epibayes as eb
from epibayes.simulation.draws import Draws

MEASLES = eb.System(
    birth="-> S: mu * N",
    infection="S -> I: beta * S * I / N",
    recovery="I -> R: I / 13",
    **{f"death_{x}": f"{x} -> : mu * {x}" for x in "SIR"},
    infected=["I"],
)
MU, N = 1 / (70 * 365), 1e6


def measles(beta, burn_in="equilibrium", **more):
    parameters = {"beta": beta, "mu": MU, "N": N}
    initial = {"S": 1e5, "I": 100, "R": "N - S - I"}
    return eb.Study(MEASLES, parameters=parameters, initial=initial, burn_in=burn_in, **more)


def endemic(beta):
    r0 = beta / (1 / 13 + MU)
    return N / r0, MU * N * (r0 - 1) / beta


@pytest.mark.parametrize("initial", [{"S": "N - 1", "I": 1}, {"S": 1e5, "I": 100, "R": 899_900}])
def test_each_draw_starts_at_its_own_endemic_equilibrium(initial):
    betas = np.geomspace(0.08, 10, 30)
    found = Draws.of(
        measles("HalfNormal(sigma=1)").replace(initial=initial), {"beta": betas}, 2
    ).evaluate({"S": "S", "I": "I"})
    for name, wanted in zip("SI", endemic(betas), strict=True):
        np.testing.assert_allclose(found[name][:, [0, -1]].T, [wanted] * 2, rtol=1e-4)


def test_below_the_threshold_it_starts_free_of_disease():
    path = measles(0.05).at().path()
    assert path["S"].iloc[0] == pytest.approx(N)
    assert path["I"].iloc[0] < 1e-6


def test_a_dated_change_disturbs_the_equilibrium_and_an_undated_one_moves_it():
    point = measles(1.3, end=30).at()
    dated = point.path(eb.Scenario(set={"beta": 0.6}, start=0))
    assert dated["S"].iloc[0] == pytest.approx(endemic(1.3)[0], rel=1e-3)
    assert dated["I"].iloc[-1] < 0.5 * endemic(1.3)[1]
    throughout = point.path(eb.Scenario(set={"beta": 0.6}))
    assert throughout["I"].iloc[-1] == pytest.approx(endemic(0.6)[1], rel=1e-4)
    seeded = point.path(eb.Scenario(initial={"I": "2 * I"}))
    assert seeded["I"].iloc[0] == pytest.approx(2 * endemic(1.3)[1], rel=1e-2)


@pytest.mark.parametrize(
    "beta",
    [
        eb.harmonic(0.5, 0.3, 20, period=100),
        "0.5 * (1 + 0.3 * cos(2 * pi * (t - 20) / 100))",
    ],
)
def test_a_burn_in_runs_through_the_seasons_before_the_start(beta):
    def change(t, x):
        new = 0.5 * (1 + 0.3 * np.cos(2 * np.pi * (t - 20) / 100)) * x[0] * x[1] / N
        return MU * (N - x[0]) - new, new - (1 / 13 + MU) * x[1]

    wanted = integrate.solve_ivp(change, (-130, 10), [1e5, 100], rtol=1e-10, atol=1e-10).y[:, -1]
    study = measles(beta, 130, start="2024-01-01", end="2024-01-11")
    reopened = type(study).from_dict(study.to_dict())
    np.testing.assert_allclose(reopened.at().path()[["S", "I"]].iloc[-1], wanted, rtol=1e-5)


def test_time_in_a_rate_is_negative_during_a_burn_in():
    system = eb.System(arrival="-> X: 1 + 2 * (t > 0) - t / 10")
    study = eb.Study(system, parameters={}, initial={"X": 0}, burn_in=10, end=2)
    assert study.at().path()["X"].iloc[-1] == pytest.approx(15 + 6 - 0.2)


@pytest.mark.parametrize("process", ["map", "chain"])
def test_discrete_steps_have_their_own_equilibrium(process):
    system = eb.System(arrival="-> X: 500", leaving="X -> D: 0.5 * X")
    study = eb.Study(
        system, parameters={}, initial={"D": 3}, burn_in="equilibrium", process=process
    )
    start = Draws.of(study, {}, 1).run().initial
    assert start["X"].item() == pytest.approx(500 / -np.expm1(-0.5), abs=0.5)
    assert start["D"].item() == 3  # it only counts, so it has no equilibrium


def test_a_system_that_never_settles_fails_and_a_wrong_setting_is_refused():
    system = eb.System(arrival="-> X: 1 + 1 / (1 + X)")
    study = eb.Study(system, parameters={}, initial={"X": 1}, burn_in="equilibrium")
    with pytest.raises(eb.EpibayesError):
        study.at().path()
    with pytest.raises(eb.EpibayesError, match="burn_in must be"):
        measles(1.0, "endemic")


@pytest.mark.slow
def test_the_gradient_passes_through_the_equilibrium_on_a_tape():
    from epibayes.inference.density import graphs
    from epibayes.inference.density.compiled import Density
    from epibayes.inference.density.tapes.tape import Tape

    data = pd.DataFrame({"y": [55000.0, 61000.0]}, pd.Index([1, 2], name="time"))
    observe = {"y": eb.Observation("S", "normal", sigma=5000)}
    model = measles("LogNormal(mu=0, sigma=1)", data=data, observe=observe).model
    assert isinstance(graphs.log_density(model)[0], Tape)

    def wanted(x):
        return stats.norm.logpdf(x) + stats.norm(endemic(np.exp(x))[0], 5000).logpdf(data).sum()

    value, gradient = Density(model)(np.array([0.1]))
    assert value == pytest.approx(wanted(0.1), rel=1e-5)
    assert gradient[0] == pytest.approx((wanted(0.10001) - wanted(0.09999)) / 2e-5, rel=1e-3)
