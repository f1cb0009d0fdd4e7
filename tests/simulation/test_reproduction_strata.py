"""Reproduction numbers of many strata, against dense matrices in NumPy."""

import numpy as np
import pytest

import epibayes as eb
from epibayes.simulation import reproduction, reproduction_notes
from epibayes.simulation.draws import Draws
from epibayes.simulation.negative_rates import check_rates

AGES, PLACES = 8, 15
RNG = np.random.default_rng(3)
A = RNG.uniform(0.1, 2, (AGES, AGES))
RING = np.roll(np.eye(PLACES), 1, axis=0)
P = np.eye(PLACES) + 0.002 * (RING + RING.T)
N = RNG.uniform(1e3, 1e4, (AGES, PLACES)).round()
BETA, GAMMA = RNG.uniform(0.05, 0.06, PLACES), RNG.uniform(0.1, 0.3, AGES)
FLOWS = {
    "infection": "S -> E: k * beta * S * mix(A, mix(P, I / N))",
    "onset": "E -> I: 0.5 * E",
    "recovery": "I -> R: gamma * I",
}
VALUES = {"A": A, "P": P, "beta": BETA, "gamma": GAMMA, "N": N}


def system(**flows):
    base = eb.System(FLOWS | flows, infected=["E", "I"])
    aged = base.stratify([f"a{i}" for i in range(AGES)], vary=["gamma", "N"], mixing={"A": None})
    vary = ["beta", *(k for k in aged.parameters if k.startswith("N_"))]
    return aged.stratify([f"p{i}" for i in range(PLACES)], vary=vary)


def study(flows=(), parameters=(), **options):
    return eb.Study(
        system(**dict(flows)),
        parameters=VALUES | {"k": "HalfNormal(sigma=1)"} | dict(parameters),
        initial={"S": "0.7 * N", "I": "0.1 * N", "R": "0.2 * N"},
        end=20,
        **options,
    )


def run(declared):
    return Draws.of(declared, {"k": np.array([1.0, 0.5, 2.0])}, 1).run()


def dense(susceptible=N, travel=0):
    gains = (BETA * susceptible).reshape(-1, 1) * np.kron(A, P) / N.ravel()
    losses = np.diag(np.repeat(GAMMA, PLACES)) - np.kron(
        np.eye(AGES), travel * np.ones((1, 1)) + 0 * P
    )
    return abs(np.linalg.eigvals(gains @ np.linalg.inv(losses))).max()


def test_weakly_coupled_places():
    declared = study()
    assert declared.system.next_generation.folds
    np.testing.assert_allclose(run(declared)["R0"], [dense() * np.array([1, 0.5, 2])], rtol=1e-7)
    assert f"summed over the strata, at the priors' centres)\n  S  {N.sum():.0f}" in str(declared)
    given = run(study(disease_free={"S": "N / 2"}))["R0"]
    assert given[0, 0] == pytest.approx(dense() / 2)
    alone = declared.system.reproduction_number(VALUES | {"k": 1}, {"S": N})
    assert alone == pytest.approx(dense())
    with pytest.raises(eb.EpibayesError, match="how many are susceptible"):
        declared.system.reproduction_number(VALUES | {"k": 1})


def test_stages_and_an_estimated_matrix():
    changes = {"A": "k * contacts", "contacts": A, "gamma": "faster * g", "g": GAMMA}
    declared = study(
        parameters=changes | {"faster": eb.stages([1, 2], [10])}, stages={"a": 0, "b": 10}
    )
    expected = dense() * np.outer([1, 0.5], [1, 0.25, 4])
    np.testing.assert_allclose(run(declared)["Rc"][:, 0], expected, rtol=1e-7)


def test_travel_of_the_infected_is_no_new_infection():
    travel = 0.3 * (RING - np.eye(PLACES))
    declared = study({"moving": "-> I: mix(T, I)"}, {"T": travel})
    assert run(declared)["R0"][0, 0] == pytest.approx(dense(travel=travel))


def test_vaccination_settles_in_each_stratum():
    declared = study({"dose": "S -> V: gamma * S", "waning": "V -> S: 0.1 * V"})
    assert run(declared)["R0"][0, 0] == pytest.approx(dense(N * 0.1 / (0.1 + GAMMA[:, None])))


def test_restless_strata_say_that_they_are_not_settled():
    declared = study({"moving": "-> S: mix(T, S)"}, {"T": RING - np.eye(PLACES)})
    assert run(declared)["R0"][0, 0] == pytest.approx(dense())
    assert "cannot be settled" in " ".join(reproduction_notes.of_study(declared))


def test_refusals_reach_them():
    with pytest.raises(eb.EpibayesError, match="not proportional"):
        run(study({"infection": "S -> E: k * beta * S * mix(A, mix(P, I^0.9 / N))"}))["R0"]
    draws = Draws.of(study(), {"k": np.ones(2)}, 1)
    with pytest.raises(eb.EpibayesError, match="'recovery' negative from 5, where gamma is -1"):
        check_rates(draws, eb.Scenario(set={"gamma_a3": -1}, start=5), draws.rows())


def test_the_effective_number_follows_each_stratum():
    solved = run(study())
    left = [[solved[f"S_a{i}_p{j}"][-1, 0] for j in range(PLACES)] for i in range(AGES)]
    assert solved["R_effective"][-1, 0] == pytest.approx(dense(np.array(left)))
    last = reproduction.effective(solved, slice(-1, None))
    np.testing.assert_allclose(last, solved["R_effective"][-1:], rtol=1e-7)
