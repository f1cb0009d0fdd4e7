"""Reproduction numbers against simulations, which know nothing of the next-generation matrix."""

from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import epibayes as eb
from epibayes.simulation.draws import Draws

SAVED = Path(__file__).parent / "saved"
# Two host groups with vaccination, latency, relapse, travel, infected births and a reservoir.
FLOWS = {
    "birth": "-> S: 5e17",
    "dose": "S -> V: a0 * S",
    "waning": "V -> S: a1 * V",
    "infection": "S -> E: max(0, scale * S * (b0 * I + b1 * J + b2 * W) / N)",
    "breakthrough": "V -> J: scale * b3 * V * -expm1(-I / N)",
    "vertical": "-> E: scale * b4 * I / 5",
    "onset": "E -> I: a2 * E",
    "remission": "I -> E: a3 * I",
    "travel": "I -> J: min(a4 * I, 1e16)",
    "recovery": "J -> R: a5 * J",
    "shedding": "-> W: a6 * J",
    "decay": "W -> : a7 * W",
    **{f"death_{name}": f"{name} -> : 0.1 * {name}" for name in "SVEIJR"},
}
RATES = [*(f"a{i}" for i in range(8)), *(f"b{i}" for i in range(5))]


@pytest.mark.parametrize("process", ["ode", "map"])
def test_random_systems_grow_exactly_where_the_number_is_above_one(process):
    system = eb.System(FLOWS, where={"N": "S + V + E + I + J + R"}, infected=list("EIJW"))
    priors = dict.fromkeys([*RATES, "scale"], "HalfNormal(sigma=1)")
    declared = eb.Study(
        system, parameters=priors, initial={"S": 1e18, "I": 1e5}, end=400, process=process
    )
    rng, count = np.random.default_rng(11), 200
    values = {name: rng.uniform(0.1, 1, count) for name in RATES}
    for name in ("a0", "a3", "b2", "b3", "b4"):  # switched off at random
        values[name] *= rng.random(count) > 0.3
    unscaled = Draws.of(declared, values | {"scale": np.ones(count)}, 1).run()["R0"][0]
    target = rng.choice([0.97, 1.03], count)
    run = Draws.of(declared, values | {"scale": target / unscaled}, 1).run()
    np.testing.assert_allclose(run["R0"][0], target)
    infected = run.evaluate("E + I + J")
    np.testing.assert_array_equal(infected[-1] > infected[-100], target > 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_number_is_the_secondary_cases_counted_in_the_chain(seed):
    """Those infected go to a compartment of their own, so that only first cases infect."""
    flows = {
        "onset": "E -> I: a * E",
        "isolation": "E -> R: b * E",
        "remission": "I -> E: c * I",
        "recovery": "I -> R: d * I",
    }
    force = "S * (beta * I + 0.2 * E) / 1e9"
    values = dict(
        zip([*"abcd", "beta"], np.random.default_rng(seed).uniform(0.2, 1.5, 5), strict=True)
    )
    steps, cases, draws = 1 + seed, 2000, 40
    system = eb.System(flows, infection=f"S -> E: {force}", infected=["E", "I"])
    declared = eb.Study(system, parameters=values, initial={"S": 1e9}, process="chain", steps=steps)
    counting = eb.System(flows, infection=f"S -> second: {force}")
    table = counting.simulate(
        [200],
        {"S": 1e9, "E": cases},
        values,
        start=0,
        steps=steps,
        process="chain",
        draws=draws,
        seed=seed,
    )
    counted = table["second"] / cases
    found = Draws.of(declared, {}, steps).run()["R0"].item()
    assert abs(found - counted.mean()) < 4 * counted.sem()
    assert abs(system.reproduction_number(values, {"S": 1e9}) - counted.mean()) > 8 * counted.sem()


def floquet(matrices, period):
    """The R at which the linearised epidemic neither grows nor falls over a period, by SciPy."""

    def growth(r):
        def slopes(t, y):
            gains, losses = map(np.array, matrices(t))
            return ((gains / r - losses) @ y.reshape(2, 2)).ravel()

        solved = scipy.integrate.solve_ivp(slopes, (0, period), [1, 0, 0, 1], rtol=1e-8, atol=1e-30)
        return np.log(abs(np.linalg.eigvals(solved.y[:, -1].reshape(2, 2))).max())

    return scipy.optimize.brentq(growth, 1.5, 8, xtol=1e-6)


def r0_of(flows, infected, initial, **options):
    declared = eb.Study(
        eb.System(flows, infected=infected), parameters={}, initial=initial, **options
    )
    return Draws.of(declared, {}, 1).run()["R0"].item()


def test_a_seasonal_seir_has_its_floquet_threshold():
    flows = {
        "infection": "S -> E: 0.3 * (1 + 0.9 * cos(2 * pi * t / 60)) * S * I",
        "onset": "E -> I: 0.1 * E",
        "recovery": "I -> R: 0.1 * I",
    }
    expected = floquet(
        lambda t: ([[0, 0.3 + 0.27 * np.cos(np.pi * t / 30)], [0, 0]], [[0.1, 0], [-0.1, 0.1]]), 60
    )
    assert abs(expected - 3) > 0.1  # averaging the rate is not enough
    assert r0_of(flows, ["E", "I"], {"S": 1}) == pytest.approx(expected, rel=2e-4)


def test_seasonal_vectors_follow_their_own_cycle():
    flows = {
        "infection": "S -> I: 0.3 * S * Iv",
        "recovery": "I -> R: 0.1 * I",
        "born": "-> Sv: 0.05 * (1 + 0.9 * cos(2 * pi * t / 120))",
        "bite": "Sv -> Iv: 0.2 * Sv * I",
        "death_s": "Sv -> : 0.05 * Sv",
        "death_i": "Iv -> : 0.05 * Iv",
    }
    turn = 2j * np.pi / 120

    def matrices(t):
        vectors = 1 + (0.045 * np.exp(turn * t) / (0.05 + turn)).real
        return [[0, 0.3], [0.2 * vectors, 0]], [[0.1, 0], [0, 0.05]]

    found = r0_of(flows, ["I", "Iv"], {"S": 1, "Sv": 0.1})
    assert found == pytest.approx(floquet(matrices, 120), rel=5e-4)


def test_a_weekly_map_multiplies_its_steps():
    flows = {
        "infection": "S -> I: (1 + 0.9 * cos(2 * pi * t / 7)) * S * I",
        "end": "I -> : 0.5 * I",
    }
    daily = 1 + 0.9 * np.cos(2 * np.pi * np.arange(7) / 7)
    expected = scipy.optimize.brentq(lambda r: np.prod(daily / r + np.exp(-0.5)) - 1, 1, 9)
    assert r0_of(flows, ["I"], {"S": 1}, process="map") == pytest.approx(expected)


def test_a_released_fit_with_a_faulty_number_opens_whole_and_says_so():
    """It is a map, saved with the number of continuous time."""
    with pytest.warns(eb.EpibayesWarning, match="stored R0 of this fit came from a rule"):
        fit = eb.load(SAVED / "daily-steps")
    posterior = fit.idata["posterior"]
    np.testing.assert_allclose(posterior["R0"], posterior["beta"] / 0.5)
    with pytest.warns(eb.EpibayesWarning, match="NOT CONVERGED"):
        np.testing.assert_allclose(fit.evaluate("R0"), posterior["beta"] / -np.expm1(-0.5))


@pytest.mark.slow
def test_a_model_without_an_r0_is_fitted_and_says_why():
    system = eb.System(a="S -> I: beta * S * I^0.9 / 1000", b="I -> R: 0.2 * I", infected=["I"])
    declared = eb.Study(
        system,
        parameters={"beta": "LogNormal(mu=-0.5, sigma=0.3)"},
        initial={"S": 990, "I": 10},
        observe={"cases": eb.Observation("a", "poisson")},
        end=30,
    )
    fit = declared.replace(data=declared.at(beta=0.6).simulate(seed=1)).fit(seed=1, cores=1)
    assert list(fit.summary().index) == ["beta"]
    assert "There is no R0. The flow 'a' is not proportional" in " ".join(repr(fit).split())
    assert (fit.evaluate("R_effective").isel(time=-1) < 1).all()
