import importlib.util
import pickle
import sys

import numpy as np
import pytest
import scipy.integrate

import epibayes as eb

needs_sunode = pytest.mark.skipif(
    importlib.util.find_spec("sunode") is None, reason="sunode is not installed"
)

SYSTEM = eb.System(
    infection="S -> I: beta * S * I^mixing / N * (1 + 0.2 * sin(t / 3))",
    recovery="I -> R: gamma * min(I, 150) + where(I > 1e9, I, 0)",
    imports="-> I: imported * expit(t - 5)",
    infected=["I"],
)
STEPPED = eb.System(infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I")
VALUES = {"b1": 0.7, "b2": 0.3, "gamma": 0.25, "I_0": 6}


def study_of(system, beta):
    blank = eb.Study(
        system,
        parameters={
            **{name: f"LogNormal(mu=log({VALUES[name]}), sigma=0.2)" for name in ("b1", "b2")},
            "gamma": "LogNormal(mu=log(0.25), sigma=0.2)",
            "beta": beta,
            "N": 2000,
            "mixing": 0.97,
            "imported": 0.5,
        },
        initial={"S": "N - I", "I": "LogNormal(mu=log(6), sigma=0.2)"},
        observe={
            "cases": eb.Observation("infection", "poisson"),
            "ill": eb.Observation("I", "poisson"),
        },
        start=0,
        end=20,
    )
    data = blank.at(VALUES).simulate(seed=1)
    data.loc[0.0] = [np.nan, 5]
    return blank.with_data(data.sort_index())


def test_without_sunode_the_message_says_how_to_install_it(monkeypatch, sir_study):
    monkeypatch.setitem(sys.modules, "sunode", None)
    study = sir_study.replace(solver="sunode")
    assert eb.Study.from_dict(study.to_dict()).solver == "sunode"
    for use in (study.fit, study.at(beta=0.5, gamma=0.25).path):
        with pytest.raises(eb.EpibayesError, match="conda install -c conda-forge sunode"):
            use()


def test_a_solver_is_checked_and_can_be_changed_back(sir_study):
    with pytest.raises(eb.EpibayesError, match="Did you mean 'sunode'"):
        sir_study.replace(solver="sunod")
    with pytest.raises(eb.EpibayesError, match="not the process 'chain'"):
        sir_study.replace(solver="sunode", process="chain")
    assert sir_study.replace(solver="sunode").replace(solver="rk4").process == sir_study.process


@needs_sunode
@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "beta"),
    [(STEPPED, eb.stages(["b1", "b2"], [8.5])), (SYSTEM, eb.linear(["b1", "b2"], [4, 12.5]))],
    ids=["stages", "smooth"],
)
def test_sunode_agrees_with_the_built_in_solver(system, beta):
    study = study_of(system, beta)
    own, other = study.replace(steps=256), study.replace(solver="sunode", steps=2)
    paths = [each.at(VALUES).path().to_numpy() for each in (own, other)]
    np.testing.assert_allclose(*paths, rtol=1e-5, atol=1e-6)

    point = {f"{name}_log__": np.log(1.1 * value) for name, value in VALUES.items()}
    results = []
    for model in (own.model, pickle.loads(pickle.dumps(other)).model):
        both = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
        results.append(np.hstack(both(point)))
    np.testing.assert_allclose(*results, rtol=2e-4)


@needs_sunode
@pytest.mark.slow
def test_sunode_solves_robertsons_problem_which_the_built_in_solver_refuses():
    system = eb.System(a="A -> B: k * A", b="B -> C: 3e7 * B^2", c="B -> A: 1e4 * B * C")
    study = eb.Study(system, parameters={"k": 0.04}, initial={"A": 1}, end=400)
    with pytest.raises(eb.EpibayesError, match=r"stiff.*sunode"):
        study.at().path()

    def slopes(_, y):
        a, b, c = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [c - a, a - b - c, b]

    exact = scipy.integrate.solve_ivp(slopes, (0, 400), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14)
    path = study.replace(solver="sunode").at().path()
    np.testing.assert_allclose(path[["A", "B", "C"]].iloc[-1], exact.y[:, -1], rtol=1e-5)


@needs_sunode
@pytest.mark.slow
def test_a_fit_through_sunode_has_the_same_mode(tmp_path):
    study = study_of(STEPPED, eb.stages(["b1", "b2"], [8.5]))
    options = {"sampler": "map", "draws": 100, "seed": 1, "starts": 2, "progressbar": False}
    own, other = (study.replace(solver=name).fit(**options) for name in ("rk4", "sunode"))
    np.testing.assert_allclose(own.summary()["map"], other.summary()["map"], rtol=1e-3)
    other.save(tmp_path)
    assert eb.load(tmp_path).record["solver"] == "sunode"
    with pytest.raises(eb.EpibayesError, match="initial S is -6"):
        other.study.at(VALUES, N=0).path()
