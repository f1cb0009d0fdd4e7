import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from epibayes.dynamics.schedules import Linear, Stages
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError


def test_sir_by_stage_and_by_element(sir):
    assert sir.reproduction_number({"beta": 0.6, "gamma": 0.2, "N": 50}) == pytest.approx(3)
    staged = {"beta": Stages([0.6, 0.3], ["2022-03-10"]), "N": 50}
    staged["gamma"] = Stages([0.2, 0.5], ["2022-03-20"])
    np.testing.assert_allclose(sir.reproduction_number(staged), [3, 1.5, 0.6])
    vector = {"beta": np.array([0.2, 0.4]), "gamma": 0.2, "N": 50}
    np.testing.assert_allclose(sir.reproduction_number(vector), [1, 2])
    np.testing.assert_allclose(sir.reproduction_number(vector, {"S": 25}), [0.5, 1])


def test_seir_with_births_and_deaths():
    system = System(
        {f"death_{name}": f"{name} -> : mu * {name}" for name in "SEIR"},
        birth="-> S: mu * N",
        infection="S -> E: beta * S * I / N",
        onset="E -> I: sigma * E",
        recovery="I -> R: gamma * I",
        where={"N": "S + E + I + R"},
        infected=["E", "I"],
    )
    computed = system.reproduction_number({"beta": 2, "sigma": 0.3, "gamma": 0.4, "mu": 0.1})
    assert computed == pytest.approx(2 * 0.3 / (0.4 * 0.5))


def test_relapse_is_not_a_new_infection():
    system = System(
        infection="S -> I: beta * S * I / N",
        remission="I -> L: a * I",
        relapse="L -> I: b * L",
        cure="L -> R: c * L",
        infected=["I", "L"],
    )
    computed = system.reproduction_number({"beta": 1, "a": 0.5, "b": 0.3, "c": 0.1, "N": 9})
    assert computed == pytest.approx(1 / 0.5 * (0.3 + 0.1) / 0.1)


def test_host_and_vector_give_the_geometric_mean():
    system = System(
        bite="S -> I: a * S * V / H",
        recovery="I -> R: r * I",
        feed="U -> V: b * U * I / H",
        death="V -> : g * V",
        infected=["I", "V"],
    )
    rates = {"a": 0.3, "b": 0.2, "r": 0.1, "g": 0.25, "H": 100}
    computed = system.reproduction_number(rates, {"S": 100, "U": 700})
    assert computed == pytest.approx(np.sqrt(0.3 * 0.2 * 7 / (0.1 * 0.25)))
    with pytest.raises(EpibayesError, match="how many are susceptible"):
        system.reproduction_number(rates)


@pytest.mark.parametrize(
    "matrix",
    [[[1, 2, 0.5], [0.1, 3, 1], [2, 0.3, 0.4]], [[0, 2, 0], [0, 0, 3], [5, 0, 0]]],
    ids=["full", "cyclic"],
)
def test_three_groups_match_the_leading_eigenvalue_and_its_gradient(matrix):
    force = ["+".join(f"b{i}{j} * I{j}" for j in range(3)) for i in range(3)]
    flows = {f"infection{i}": f"S{i} -> I{i}: S{i} * ({force[i]})" for i in range(3)}
    flows |= {f"recovery{i}": f"I{i} -> : I{i}" for i in range(3)}
    system = System(flows, infected=["I0", "I1", "I2"])

    def radius(b):
        rates = {f"b{i}{j}": b[i][j] for i in range(3) for j in range(3)}
        return system.reproduction_number(rates, {"S0": 1, "S1": 1, "S2": 1})

    roots, right = np.linalg.eig(matrix)
    lead = roots.real.argmax()
    assert radius(matrix) == pytest.approx(roots[lead].real)
    b = pt.dmatrix()
    outputs = [radius(b), pytensor.grad(radius(b), b)]
    value, gradient = pytensor.function([b], outputs, mode=Mode("py", None))(matrix)
    assert value == pytest.approx(roots[lead].real)
    expected = np.outer(np.linalg.inv(right)[lead], right[:, lead]).real
    np.testing.assert_allclose(gradient, expected, atol=1e-6)


def test_a_system_alone_finds_its_disease_free_state():
    flows = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}
    rates = {"beta": 0.6, "gamma": 0.2, "N": 1000}
    idle = System(flows, again="R -> I: leak * beta * R * I / N", infected=["I"])
    assert idle.reproduction_number(rates | {"leak": 0}) == pytest.approx(3)
    assert idle.reproduction_number(rates | {"leak": 0.5}) == pytest.approx(3)
    vaccinated = System(flows, dose="S -> V: 0.004 * S", waning="V -> S: V / 1000", infected=["I"])
    assert vaccinated.reproduction_number(rates) == pytest.approx(0.6)
    assert vaccinated.reproduction_number(rates, {"S": 1000}) == pytest.approx(3)
    vectors = System(
        flows | {"infection": "S -> I: beta * S * Iv / N"},
        born="-> Sv: 0.8 * N",
        bite="Sv -> Iv: beta * Sv * I / N",
        death_s="Sv -> : 0.1 * Sv",
        death_i="Iv -> : 0.1 * Iv",
        infected=["I", "Iv"],
    )
    assert vectors.reproduction_number(rates) == pytest.approx(12)
    assert vectors.reproduction_number(rates, {"S": 250}) == pytest.approx(6)


def test_steps_lengthen_the_stay(sir):
    rates = {"beta": 0.45, "gamma": 0.5, "N": 1e6}
    for steps in (1, 4):
        stay = 1 / steps / (1 - np.exp(-0.5 / steps))
        found = sir.next_generation.by_stage(rates, None, "chain", steps)
        assert found == pytest.approx(0.45 * stay)


def test_what_has_no_reproduction_number_is_refused(sir):
    with pytest.raises(EpibayesError, match="needs the infected compartments"):
        System(a="S -> I: S * I").reproduction_number({})
    with pytest.raises(EpibayesError, match="Nothing leaves"):
        System(a="S -> I: S * I", infected=["I"]).reproduction_number({})
    with pytest.raises(EpibayesError, match="not proportional to the number infected"):
        System(a="S -> I: S * I^0.9", b="I -> : I", infected=["I"]).reproduction_number({})
    with pytest.raises(EpibayesError, match="changes smoothly"):
        sir.reproduction_number({"beta": Linear([1, 2], [0, 5]), "gamma": 1, "N": 1})
