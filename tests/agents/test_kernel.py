"""The compiled kernel against plain NumPy, closed forms and conservation laws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from epibayes.agents import Parameters, Population, reproduction_number, simulate
from epibayes.agents.randomness import bits, stream, uniform
from epibayes.dynamics.system import System

HEALTH = ["susceptible", "exposed", "asymptomatic", "mild", "severe", "recovered", "dead"]
S, E, A, M, V, R, D = range(7)


def assert_same_means(first, second, name):
    """Means over the first axis agree within 4.5 standard errors."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    error = np.sqrt(first.var(0, ddof=1) / len(first) + second.var(0, ddof=1) / len(second))
    np.testing.assert_array_less(abs(first.mean(0) - second.mean(0)), 4.5 * error + 1e-9, name)


def plain_algorithm(frame, p, days, runs, rng):
    """Algorithm 1 with fresh sums and fresh draws every day. Arrays are by run and agent."""
    n = len(frame)
    shape = (runs, n)
    layers = {
        name: frame[name].to_numpy(int, na_value=-1)
        for name in ("household", "school", "workplace", "community")
    }

    def in_group(layer, values):
        group = layers[layer] + 1 + (n + 1) * np.arange(runs)[:, None]
        return np.bincount(group.ravel(), values.ravel())[group] * (layers[layer] >= 0)

    size = np.bincount(layers["household"])[layers["household"]]
    contacts = {
        "household": np.where(size >= 3, p["household_contacts_3"], p["household_contacts"]),
        "school": p["school_contacts"],
        "workplace": p["work_contacts"],
        "community": p["community_contacts"],
    }
    scale = np.array([p.get(f"contact_scale_{age}", 1) for age in frame["age"]])
    scale *= [1 - p.get(f"vaccine_efficacy_{level}", 0) for level in frame["vaccination"]]
    weight = np.array([p.get(f"{name}_infectiousness", 0) for name in HEALTH])
    matrix = np.zeros((7, 7))
    matrix[E, [A, M]] = p["onset"] * np.array(
        [p["asymptomatic_share"], 1 - p["asymptomatic_share"]]
    )
    matrix[A, R] = p["asymptomatic_recovery"]
    matrix[M, [V, R]] = p["mild_to_severe"], p["mild_recovery"]
    matrix[V, [D, R]] = p["severe_exit"] * np.array([p["death_share"], 1 - p["death_share"]])
    matrix[R, S] = p["waning"]
    cumulative = (matrix + np.diag(1 - matrix.sum(1))).cumsum(1)[:, :-1]

    seeded = rng.random(shape).argsort(1) < p["initial_cases"]
    health, ever = seeded * rng.integers(E, M + 1, shape), seeded
    mobile, fatigue = np.ones(shape, bool), np.zeros(shape, bool)
    record = []
    for _ in range(days):
        healthy = np.isin(health, [S, R] if p["released"] == "uninfected" else [S, E, A, M, R])
        mobile |= healthy & (rng.random(shape) < p["release"])
        exposure = 0
        for layer, count in contacts.items():
            here = health != D if layer == "household" and p["household_mixing"] else mobile
            share = in_group(layer, here * weight[health]) / np.maximum(in_group(layer, here), 1)
            exposure += p["risk"] * count * scale * share * (here | (not p["restriction_protects"]))
        old, u = health, rng.random(shape)
        health = np.where(old == S, u < exposure, (u[..., None] > cumulative[old]).sum(-1))
        infected, onset = (old == S) & (health == E), (old == E) & (health != E)
        fatigue |= (old != R) & (health == R) & (rng.random(shape) < p["sequela_fatigue"])
        mobile &= health != D

        cases = np.isin(health, [A, M]) & mobile
        total = cases.sum(1, keepdims=True)
        caught = rng.random(shape) < p["testing"] / (1 + np.exp(-p["reaction_speed"] * total))
        sources = cases & {"all_cases": True, "found_cases": caught, "none": False}[p["tracing"]]
        near = sum(in_group(layer, sources) for layer in ("household", "school", "workplace")) > 0
        caught &= (cases | near) & mobile
        mobile &= ~caught
        if p["lockdown_threshold"] is not None:
            count = {
                "community_cases": in_group("community", cases),
                "community_onsets": in_group("community", onset),
                "total_cases": total * (in_group("community", cases) > 0),
            }[p["lockdown_trigger"]]
            acts = rng.random(shape)[:, layers["community"]] < p["lockdown_probability"]
            mobile &= ~((count > p["lockdown_threshold"]) & acts)
        today = {name: health == index for index, name in enumerate(HEALTH)} | {
            "restricted": ~mobile & (health != D),
            "infections": infected,
            "reinfections": infected & ever,
            "onsets": onset,
            "admissions": (old == M) & (health == V),
            "detected": caught & cases,
            "traced": caught & ~cases,
            "sequela_fatigue": fatigue & (health != D),
        }
        ever = ever | infected
        record.append({name: flags.sum(1) for name, flags in today.items()})
    return {name: np.transpose([day[name] for day in record]) for name in record[0]}


@pytest.mark.parametrize(
    "policy",
    [
        {},
        {"testing": 0.3, "reaction_speed": 0.02},
        {"testing": 0.2, "tracing": "found_cases", "household_mixing": False},
        {"testing": 0.4, "tracing": "none", "released": "uninfected"},
        {"testing": 0.1, "lockdown_threshold": 12},
        {"lockdown_threshold": 3, "lockdown_trigger": "community_onsets"},
        {"lockdown_threshold": 30, "lockdown_trigger": "total_cases", "lockdown_probability": 0.4},
        {"lockdown_threshold": 12, "restriction_protects": False, "household_mixing": False},
    ],
    ids=str,
)
def test_kernel_has_the_law_of_the_plain_algorithm(town, disease, policy):
    parameters, days = disease.replace(policy), 30
    plain = plain_algorithm(town.to_frame(), parameters, days, 200, np.random.default_rng(2))
    runs = [simulate(town, parameters, days, seed=seed) for seed in range(600)]
    for name, expected in plain.items():
        found = np.array([run[name] for run in runs])
        assert_same_means(found.cumsum(1)[:, [14, 29]], expected.cumsum(1)[:, [14, 29]], name)


def test_well_mixed_limit_is_the_engines_chain():
    n, days, runs = 1000, 50, 1500
    flows = {
        "infection": "S -> E: beta * S * I / N",
        "onset": "E -> I: sigma * E",
        "recovery": "I -> R: gamma * I",
    }
    table = System(flows, noise=dict.fromkeys(flows, "probability")).simulate(
        range(1, days + 1),
        {"S": n - 5, "E": 5},
        {"beta": 0.6, "sigma": 0.4, "gamma": 0.25, "N": n},
        process="chain",
        steps=1,
        draws=runs,
        seed=3,
    )
    chain = table[["S", "E", "I"]].to_numpy().reshape(runs, days, 3).transpose(0, 2, 1)

    crowd = Population.synthesize(n, seed=0)
    seir = Parameters(
        initial_cases=5, risk=0.06, community_contacts=10, onset=0.4, mild_recovery=0.25
    )
    found = [simulate(crowd, seir, days, seed=seed) for seed in range(runs)]
    found = np.array([[run["susceptible"], run["exposed"], run["mild"]] for run in found])
    assert_same_means(found, chain, "daily means")
    for day in (10, 25, 49):
        assert stats.ks_2samp(found[:, 0, day], chain[:, 0, day]).pvalue > 0.001


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**63 - 1),
    values=st.fixed_dictionaries(
        dict.fromkeys(["risk", "testing", "waning", "death_share", "onset"], st.floats(0, 1))
        | dict.fromkeys(["household_mixing", "restriction_protects"], st.booleans())
        | {
            "lockdown_threshold": st.none() | st.integers(0, 50),
            "tracing": st.sampled_from(["all_cases", "found_cases", "none"]),
        }
    ),
    initial=st.sampled_from([0, 1, 15, 600]),
    day=st.integers(1, 60),
)
def test_agents_are_conserved(town, disease, seed, values, initial, day):
    run = simulate(
        town, disease.replace(initial_cases=initial), 60, seed=seed, changes={day: values}
    )
    assert (sum(run[name] for name in HEALTH) == 600).all()
    assert all((series >= 0).all() for series in run.values())
    assert (run["restricted"] + run["dead"] <= 600).all()
    assert (run["dead"] == run["deaths"].cumsum()).all()
    assert (run["susceptible"] == 600 - initial + (run["waned"] - run["infections"]).cumsum()).all()
    assert (np.diff(run["exposed"]) == (run["infections"] - run["onsets"])[1:]).all()
    assert (run["reinfections"].cumsum() <= run["waned"].cumsum()).all()
    assert (run["long_covid"] >= run["sequela_fatigue"]).all()
    assert (run["long_covid"] <= run["sequela_fatigue"] + run["sequela_cough"]).all()


def test_waning_without_virus_is_not_reinfection(town, disease):
    run = simulate(town, disease.replace(risk=0, initial_cases=300), 200, seed=1)
    assert run["waned"].sum() > 200
    assert run["reinfections"].sum() == 0


def test_conditions_are_drawn_once_and_independently():
    everyone = {"initial_cases": 20_000, "onset": 0.5, "mild_recovery": 0.5, "risk": 0}
    parameters = Parameters(everyone, sequela_a=0.3, sequela_b=0.1)
    run = simulate(Population.synthesize(20_000, seed=0), parameters, 80, seed=1)
    for name, share in {"sequela_a": 0.3, "sequela_b": 0.1, "long_covid": 1 - 0.7 * 0.9}.items():
        assert (np.diff(run[name]) >= 0).all()
        assert stats.binomtest(run[name][-1], 20_000, share).pvalue > 0.001


def test_a_change_leaves_the_past_alone_and_a_null_change_everything(town, disease):
    parameters = disease.replace(testing=0.1, lockdown_threshold=20, household_mixing=False)
    base = simulate(town, parameters, 50, seed=4)
    null = simulate(town, parameters, 50, seed=4, changes={20: {}, 31: {"testing": 0.1}})
    stop = simulate(town, parameters, 50, seed=4, changes={5: {"risk": 0, "onset": 1}})
    for name in base:
        np.testing.assert_array_equal(null[name], base[name])
        np.testing.assert_array_equal(stop[name][:4], base[name][:4])
    assert stop["infections"][4:].sum() == stop["exposed"][4:].sum() == 0
    assert stop["onsets"][4] == base["exposed"][3] > 0


def test_equal_parameters_give_equal_runs_whatever_their_order(town, disease):
    first = simulate(town, disease, 40, seed=1)
    second = simulate(town, dict(reversed(list(disease.items()))), 40, seed=1)
    np.testing.assert_equal(first, second)


def test_counted_r0_in_a_crowd_is_rate_times_duration():
    parameters = Parameters(
        initial_cases=1,
        risk=0.04,
        community_contacts=10,
        exposed_infectiousness=0.5,
        onset=0.4,
        mild_recovery=0.2,
        testing=0.3,
        reaction_speed=0,
        release=0.1,
        released="uninfected",
    )
    crowd = Population.synthesize(5000, seed=0)
    free = reproduction_number(crowd, parameters, seed=1, index_cases=4000)
    assert free.mean == pytest.approx(0.4 * (0.5 / 0.4 + 1 / 0.2), abs=4 * free.mcse)
    # Poisson counts over two geometric stays.
    variance = 2.5 + 0.2**2 * 0.6 / 0.4**2 + 0.4**2 * 0.8 / 0.2**2
    assert free.mcse == pytest.approx(np.sqrt(variance / 4000), rel=0.15)
    # A case is tested, with efficiency 0.15, on the evening of its onset and of each day after.
    held = reproduction_number(crowd, parameters, seed=1, index_cases=4000, policy=True)
    assert held.mean == pytest.approx(0.4 * (1.25 + 0.85 / (1 - 0.8 * 0.85)), abs=4 * held.mcse)


def test_counted_r0_in_couples_saturates():
    couples = Population.synthesize(1000, seed=0, household_size={2: 1})
    p = Parameters(initial_cases=1, risk=0.1, household_contacts=6, onset=1, mild_recovery=0.2)
    counted = reproduction_number(couples, p, seed=2, index_cases=4000)
    daily = 0.1 * 6 / 2
    assert counted.mean == pytest.approx(daily / (1 - 0.8 * (1 - daily)), abs=4 * counted.mcse)


def test_generator_is_splitmix64():
    assert [bits(np.uint64(0), k) for k in range(2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_draws_are_uniform_and_unrelated_across_days_and_purposes():
    keys = [np.uint64(stream(np.uint64(1), *use)) for use in [(2, 3), (2, 4), (3, 2), (3, 3)]]
    draws = np.array([[uniform(key, agent) for agent in range(10_000)] for key in keys])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    assert abs(np.corrcoef(draws) - np.eye(4)).max() < 4 / np.sqrt(10_000)
