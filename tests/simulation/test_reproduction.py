"""Reproduction numbers of textbook models, against their closed forms."""

import csv
from pathlib import Path

import numpy as np
import pytensor
import pytest
from pytensor.compile.mode import Mode

import epibayes as eb
from epibayes.simulation import reproduction_notes
from epibayes.simulation.draws import Draws

CASES = Path(__file__).parent / "numbers"
ANSWERS = list(csv.DictReader((CASES / "answers.csv").read_text().splitlines()))
INFECTION, RECOVERY = "S -> I: beta * S * I / N", "I -> R: gamma * I"
VECTORS = {
    "infection": "S -> I: 0.3 * S * Iv / N",
    "bite": "Sv -> Iv: 0.3 * Sv * I / N",
    "death_s": "Sv -> : 0.1 * Sv",
    "death_i": "Iv -> : 0.1 * Iv",
    "infected": ["I", "Iv"],
}
VITAL = {f"death_{name}": f"{name} -> : 0.01 * {name}" for name in "SIR"}
SUMMED = {"where": {"N": "S + I + R"}}
DOSES = {"dose": "S -> V: nu * S", "waning": "V -> S: 0.001 * V"}


def study(system=(), initial=(), parameters=(), **options):
    """An SIR study with R0 = 3, and changes to it."""
    declared = {"infection": INFECTION, "recovery": RECOVERY, "infected": ["I"], **dict(system)}
    made = eb.System(**{k: v for k, v in declared.items() if v is not None})
    values = {"beta": 0.6, "gamma": 0.2, "N": 1000, "nu": 0.004}
    values = {k: v for k, v in values.items() if k in made.parameters} | dict(parameters)
    start = {"S": 990, "I": 10, **dict(initial)}
    return eb.Study(made, parameters=values, initial=start, **{"start": 0, "end": 60} | options)


def number(declared, name="R0", scenario=None, **values):
    draws = Draws.of(
        declared, {k: np.atleast_1d(v) for k, v in values.items()}, declared.steps or 1
    )
    return np.squeeze(draws.run(scenario).evaluate(name))


def notes(declared):
    return " ".join(reproduction_notes.of_study(declared))


@pytest.mark.parametrize("row", ANSWERS, ids=[row["file"] for row in ANSWERS])
def test_the_answers(row):
    declared = eb.read_model(CASES / row["file"])
    if row["right"] == "refused":
        with pytest.raises(eb.EpibayesError, match="not proportional"):
            number(declared)
        return
    needs_path = row["expression"] not in ("R0", "Rc")
    found = (declared.at().evaluate if needs_path else lambda x: number(declared, x))(
        row["expression"]
    )
    assert found == pytest.approx(float(row["right"].split()[0]), rel=5e-5)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("min(beta * S * I / N, 40)", 3),
        ("min(S, max(beta * S * I / N, 0))", 3),
        ("where(I > 0, beta * S * I / N, 0)", 3),
        ("where(I > 100, 0.1, beta) * S * I / N", 3),
        ("(I > 0) * beta * S * I / N", 3),
        ("(I <= 0) * 5 * I + (I >= 0) * beta * S * I / N", 3),
        ("abs(-beta * S * I / N)", 3),
        ("max(0, S * (1 - exp(-beta * I / N)))", 3),
        ("-S * expm1(-beta * I / N)", 3),
        ("S * (1 - (1 - beta / N)^I)", -1000 * np.log(1 - 0.0006) / 0.2),
        ("S * (1 - (1 + beta * I / N / 0.3)^-0.3)", 3),
        ("S * (1 - 1 / (1 + beta * I / N))", 3),
        ("2 * S * log(1 + beta * I / N / 2)", 3),
        ("S * tanh(beta * I / N)", 3),
        ("S * sin(beta * I / N)", 3),
        ("4 * S * (expit(beta * I / N) - 0.5)", 3),
        ("beta * S * I / N / (1 + 0.1 * I) * exp(-I)", 3),
        ("beta * (S / N)^2.5 * I^1", 3),
        ("beta * S * sqrt(I) * sqrt(I) / N", 3),
        ("beta * (N - I - R) * I / N", 3),
        ("beta * S * (I + 2) / N", 3),
        ("beta * S * I^1.03 / N", 0),
        ("beta * S * I^2 / N", 0),
        ("beta * S * max(I - 5, 0) / N", 0),
    ],
)
def test_incidence_is_linearised_from_the_side_of_few_cases(rate, expected):
    assert number(study({"infection": f"S -> I: {rate}"})) == pytest.approx(expected)


TWO = {"turn": "I -> A: 0.1 * I", "leave": "A -> R: 0.2 * A", "infected": ["I", "A"]}


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        ({"infection": "S -> I: beta * S * sqrt(I) / N"}, "not proportional to the number"),
        ({"infection": "S -> I: (I > 0) * 3"}, "not proportional to the number"),
        (TWO | {"infection": "S -> I: beta * min(I, A)"}, "not proportional to the number"),
        ({"treatment": "I -> R: 5 * (I > 0)"}, "'treatment' is not proportional to I"),
        ({"recovery": "I -> R: gamma * I^0.8"}, "not proportional to I"),
        (TWO | {"tracing": "A -> R: 0.1 * I"}, "'tracing' is not proportional to A"),
        ({"recovery": None}, "Nothing leaves"),
        ({"infection": "S -> I: 0.01 * S"}, "No new infection depends"),
        ({"infection": "S -> I: -beta * S * I / N"}, "is negative"),
        (
            {
                "infection": "S -> I: beta * S * W / N",
                "shed": "-> W: I + 0.5 * W",
                "decay": "W -> : 0.1 * W",
                "infected": ["I", "W"],
            },
            "W does not empty",
        ),
    ],
)
def test_a_number_that_does_not_exist_is_refused_with_the_reason(system, reason):
    declared = study(system)
    with pytest.raises(eb.EpibayesError, match=reason):
        number(declared)
    assert "R0" not in declared.reported
    assert reason in str(declared)


def case(expected, system, initial=(), parameters=(), **options):
    return expected, system, initial, parameters, options


def stay(rate, steps=1):
    return 1 / steps / -np.expm1(-rate / steps)


LEAKY = {"breakthrough": "V -> I: 0.25 * beta * V * I / N"}
MODELS = {
    "partial immunity": case(3, {"again": "R -> I: 0.3 * beta * R * I / N"}, {"S": 390, "R": 600}),
    "enhanced second infection": case(
        3,
        {"again": "R -> J: 2 * beta * R * (I + J) / N", "end": "J -> Z: J", "infected": ["I", "J"]},
        {"S": 390, "R": 500, "Z": 100},
    ),
    "waning and reinfection": case(
        3,
        {"again": "R -> I: 0.3 * beta * R * I / N", "waning": "R -> S: 0.01 * R"},
        {"S": 390, "R": 600},
    ),
    "idle waning": case(
        3,
        {"again": "R -> I: 0.3 * beta * R * I / N", "waning": "R -> S: 0 * R"},
        {"S": 90, "R": 900},
    ),
    "idle vaccination into R": case(
        3, {"again": "R -> I: 0.3 * beta * R * I / N", "dose": "S -> R: 0 * S"}, {"S": 90, "R": 900}
    ),
    "leaky vaccine at the start": case(3 * (0.4 + 0.6 / 4), LEAKY, {"S": 400, "V": 600, "I": 0}),
    "leaky vaccine in an SIS": case(
        3 * (0.4 + 0.6 / 4), LEAKY | {"recovery": "I -> S: gamma * I"}, {"S": 400, "V": 600, "I": 0}
    ),
    "leaky vaccine that wanes": case(3 * (0.2 + 0.8 / 4), LEAKY | DOSES),
    "vaccination with a summed N": case(0.6, DOSES | {"where": {"N": "S + V + I + R"}}),
    "vaccination at birth": case(
        0.3 * 0.6 / 0.21,
        VITAL | {"b": "-> S: 0.003 * N", "v": "-> R: 0.007 * N"} | SUMMED,
    ),
    "births and deaths": case(2 * 0.6 / 0.21, VITAL | {"birth": "-> S: 20"}),
    "deaths that are tallied": case(
        2 * 0.6 / 0.21, VITAL | {"birth": "-> S: 20", "death_S": "S -> D: 0.01 * S"}
    ),
    "maternal immunity": case(
        0.9 * 0.6 / 0.21,
        VITAL | {"birth": "-> M: 10", "lost": "M -> S: 0.09 * M", "death_M": "M -> : 0.01 * M"},
    ),
    "capped doses": case(1.5, {"dose": "S -> V: min(0.5 * S, 5)", "waning": "V -> S: 0.01 * V"}),
    "logistic vectors": case(
        6, VECTORS | {"born": "-> Sv: 0.5 * (Sv + Iv) * (1 - (Sv + Iv) / 10000)"}, {"Sv": 3}
    ),
    "vectors that die out": case(
        0, VECTORS | {"born": "-> Sv: 0.05 * Sv * (1 - Sv / 10000)"}, {"Sv": 3000}
    ),
    "vectors with larvae": case(
        6, VECTORS | {"laid": "-> L: 1600", "grown": "L -> Sv: 0.1 * L", "eaten": "L -> : 0.1 * L"}
    ),
    "vectors that start empty": case(
        4.5**0.5, VECTORS | {"born": "-> Sv: 800", "infection": "S -> I: 0.3 * S * Iv / (Sv + Iv)"}
    ),
    "a seasonal exit": case(3, {"recovery": "I -> R: gamma * (1 - cos(t)) * I"}),
    "a saturating treatment": case(1.5, {"treatment": "I -> R: 0.2 * I / (1 + I)"}),
    "a reservoir": case(
        3 + 0.01 * 2 / 0.1 / 0.2,
        {
            "infection": "S -> I: beta * S * I / N + 0.01 * S * W / (N + W)",
            "shed": "-> W: 2 * I",
            "decay": "W -> : 0.1 * W",
            "infected": ["I", "W"],
        },
    ),
    "births to the exposed class": case(
        (0.6 + 0.1) / 0.2,
        {
            "infection": "S -> E: beta * S * I / N",
            "vertical": "-> E: 0.1 * I",
            "onset": "E -> I: E",
            "infected": ["E", "I"],
        },
    ),
    "imported cases": case(3, {"imported": "-> I: 2", "spillover": "S -> I: 1e-4 * S"} | SUMMED),
    "an unlisted exposed class": case(
        3, {"infection": "S -> E: beta * S * I / N", "onset": "E -> I: E"}
    ),
    "an unlisted relapse": case(6, {"relapse": "R -> I: 0.1 * R", "cure": "R -> Z: 0.1 * R"}),
    "an idle relapse": case(3, {"relapse": "R -> I: 0 * R"}, {"S": 390, "R": 600}),
    "the dead listed as infected": case(2, {"death": "I -> D: 0.1 * I", "infected": ["I", "D"]}),
    "a shared cap on exits": case(
        2,
        TWO
        | {
            "recovery": "I -> R: min(gamma * (I + A), 50) * I / (I + A)",
            "leave": "A -> R: min(gamma * (I + A), 50) * A / (I + A)",
        },
    ),
    "competing strains": case(
        4.5,
        {
            "infection": "S -> I: S * (1 - exp(-force)) * beta * I / N / force",
            "other": "S -> J: S * (1 - exp(-force)) * 0.9 * J / N / force",
            "end": "J -> R: gamma * J",
            "where": {"force": "(beta * I + 0.9 * J) / N"},
            "infected": ["I", "J"],
        },
    ),
    "diffusion as one net flow": case(
        0.6 * 0.5 / (0.3 * 0.5 - 0.01),
        {"net": "I -> J: 0.1 * (I - J)", "end": "J -> R: 0.4 * J", "infected": ["I", "J"]},
    ),
    "travel as an exit and an entry": case(
        0.6 * 0.5 / (0.3 * 0.5 - 0.01),
        {
            "away": "-> J: 0.1 * I - 0.1 * J",
            "home": "-> I: 0.1 * J - 0.1 * I",
            "end": "J -> : 0.4 * J",
            "infected": ["I", "J"],
        },
    ),
    "a map in half days": case(0.6 * stay(0.2, 2), {}, process="map", steps=2),
    "a chain with competing exits": case(0.6 * stay(0.5), {"d": "I -> : 0.3 * I"}, process="chain"),
    "a map of probabilities": case(3, {"noise": {"recovery": "probability"}}, process="map"),
    "a map with a capped Poisson exit": case(
        0.6, {"noise": {"recovery": "poisson"}}, parameters={"gamma": 2}, process="map"
    ),
    "a map with vaccination": case(
        0.6 * stay(0.2) * stay(0.4) / (stay(0.4) + stay(0.001)) / stay(0.4) / 0.4,
        DOSES,
        parameters={"nu": 0.4},
        process="map",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_textbook_models(name):
    expected, system, initial, parameters, options = MODELS[name]
    declared = study(system, initial, parameters, **options)
    assert number(declared) == pytest.approx(expected, 1e-6)
    assert "R0" in declared.reported


def test_travel_and_ageing_mix_the_strata():
    base = eb.System(infection=INFECTION, recovery=RECOVERY, infected=["I"])
    record = base.stratify(["a", "b"], vary=["beta"]).to_dict()
    record["flows"] |= {"out": "S_a -> S_b: 0.03 * S_a", "back": "S_b -> S_a: 0.01 * S_b"}
    towns = eb.Study(
        eb.System.from_dict(record),
        parameters={"beta": [0.6, 0.1], "gamma": 0.2, "N": 1000},
        initial={"S": [190, 1000], "I": [10, 0], "R": [800, 0]},
    )
    assert number(towns) == pytest.approx(1.5)
    record["flows"].pop("back")
    ageing = towns.replace(system=eb.System.from_dict(record))
    assert number(ageing) == pytest.approx(3)
    assert "cannot be settled" in notes(ageing)


def test_each_unit_has_its_own_state():
    declared = study(
        DOSES,
        parameters={"nu": [0, 0.001, 0.004]},
        coords={"town": list("abc")},
        process={"kind": "units", "over": "town"},
    )
    np.testing.assert_allclose(number(declared), [3, 1.5, 0.6])
    assert "Disease-free state (in a)" in str(declared)


def test_each_stage_and_draw_has_its_own_state():
    declared = study(
        DOSES, parameters={"nu": eb.stages([0, "later"], [20]), "later": "HalfNormal(1)"}
    )
    np.testing.assert_allclose(number(declared, "Rc", later=[0.001, 0.004]), [[3, 3], [1.5, 0.6]])
    np.testing.assert_allclose(number(declared, "R_control", later=0.004)[[5, 40]], [3, 0.6])
    assert number(declared, "at(R_control, 21)", later=0.004) == pytest.approx(0.6)
    assert number(declared, "at(R_control, 20)", later=0.004) == pytest.approx(3)


def test_the_state_is_shown_and_doubts_name_the_remedy():
    shown = str(study(DOSES))
    assert "Disease-free state\n  S  200\n  V  800" in shown
    assert "[disease_free]" in shown
    assert not notes(study())
    for system in ({"dose": "S -> V: nu * S"}, {"birth": "-> S: 0.01 * N"} | SUMMED):
        assert number(study(system)) == pytest.approx(3)
        assert "cannot be settled" in notes(study(system))
        assert "[disease_free]" in notes(study(system))
    naive = study(DOSES, disease_free={"S": 1000})
    assert number(naive) == pytest.approx(3)
    assert "not an equilibrium" in notes(naive)
    assert not notes(study(DOSES, disease_free={"S": 200, "V": 800}))


def test_a_ramp_is_labelled_with_its_date_and_range():
    declared = study(
        parameters={"beta": eb.linear([0.6, 0.2], at=[20, 40])}, stages={"a": 0, "b": 20}
    )
    np.testing.assert_allclose(number(declared, "Rc"), [3, 3])
    assert "Rc[b] at time 20 (from 1 to 3)" in notes(declared)
    assert "Rc[a]" not in notes(declared)


def test_a_periodic_rate_is_averaged_within_each_stage():
    waves = "level * (1 + 0.5 * cos(2 * pi * t / 365) + 0.3 * sin(2 * pi * t / 182.5 + 1))"
    parameters = {"beta": waves, "level": eb.stages([0.6, 0.3], [20])}
    declared = study(parameters=parameters, stages={"a": 0, "b": 20})
    np.testing.assert_allclose(number(declared, "Rc"), [3, 1.5])
    assert number(declared, scenario=eb.Scenario(scale={"gamma": 2})) == pytest.approx(1.5)
    trend = study(parameters={"beta": "0.6 * exp(-t / 900) * (1 + 0.5 * cos(t / 58))"})
    assert number(trend) == pytest.approx(4.5)
    assert "R0 at time 0" in notes(trend)


@pytest.mark.parametrize("process", ["ode", "map"])
def test_the_effective_number_is_one_at_an_endemic_equilibrium(process):
    system = {
        "infection": "S -> E: S * (beta * I^0.9 + 0.2 * E) / N / (1 + 0.002 * I)",
        "onset": "E -> I: 0.5 * E",
        "recovery": "I -> S: gamma * I + min(0.1 * I, 5)",
        "where": {"N": "S + E + I"},
        "infected": ["E", "I"],
    }
    point = study(system, parameters={"beta": 2}, process=process, end=400).at()
    assert point.evaluate("I[-1]") > 100
    assert point.evaluate("R_effective[-1]") == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("system", "options", "factor"),
    [
        ({"infection": "S -> I: max(0, S * (1 - exp(-beta * I / N)))"}, {}, 5),
        ({}, {"process": "map"}, stay(0.2)),
        (DOSES, {}, 1),
        ({"infection": "S -> I: beta * (1 + 0.5 * cos(t)) * S * I / N"}, {}, 5),
    ],
    ids=["clipped", "map", "vaccination", "seasonal"],
)
def test_the_pymc_model_has_the_same_number_and_its_gradient(system, options, factor):
    model = study(system, parameters={"beta": "HalfNormal(sigma=1)"}, **options).model
    beta, r0 = model["beta"], model["R0"]
    both = pytensor.function([beta], [r0, pytensor.grad(r0, beta)], mode=Mode("py", None))
    np.testing.assert_allclose(both(0.7), [0.7 * factor, factor], rtol=1e-6)


@pytest.mark.slow
def test_jax_evaluates_a_number_that_needs_an_equilibrium():
    pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    model = study(DOSES, parameters={"beta": "HalfNormal(sigma=1)"}).model
    graph = model.replace_rvs_by_values([model["R0"]])
    (found,) = get_jaxified_graph(model.value_vars, graph)(np.log(0.7))
    assert float(found) == pytest.approx(0.7)


def test_an_estimated_power_leaves_no_r0_but_a_fixed_one_does():
    system = {"infection": "S -> I: beta * S * I^alpha / N"}
    declared = study(system, parameters={"alpha": "Uniform(lower=0.8, upper=1.2)"})
    assert declared.reported == ["alpha"]
    np.testing.assert_allclose(number(declared, alpha=[0.9, 1, 1.1]), [np.nan, 3, 0])
    assert "R0" in study(system, parameters={"alpha": 1}).reported
