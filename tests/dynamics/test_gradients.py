import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from epibayes.dynamics.schedules import Linear, Logistic, Pchip, Stages, Tanh
from epibayes.dynamics.solvers.kernel import failed_solves
from epibayes.errors import EpibayesError

TIMES = np.array([1, 2, 3.5, 6, 9, 12])
POINT = np.array([0.9, 0.5, 0.65, 0.3, 0.8, 0.45, 0.2, 12.0])
UNCOMPILED = Mode("py", None)

BETAS = {
    "scalar": lambda x: x[0],
    "stages": lambda x: Stages(x[:3], [2.5, 6]),
    "linear": lambda x: Linear(x[:3], [1, 4.2, 10]),
    "pchip": lambda x: Pchip(x[:5], [0, 2, 5, 8, 11]),
    "tanh": lambda x: Tanh(x[0], x[1], 4, 3 * x[2], shift=x[3]),
    "logistic": lambda x: Logistic(x[0], x[1], 4, x[2], shift=x[3]),
    "nested": lambda x: Stages([x[0], Linear([x[1], x[2]], [3, 9])], [3]),
    "vector": lambda x: x[:6],
}


def sir_inputs(x, kind="stages"):
    return {"S": 1000 - x[7], "I": x[7]}, {"beta": BETAS[kind](x), "gamma": x[6], "N": 1000}


def score(path):
    """A number that depends on every state and a flow at every time."""
    weights = np.cos(np.arange(len(TIMES)))
    return (weights * (0.1 * path["S"] + path["I"] - 0.3 * path["R"] + path["infection"])).sum()


def value_and_gradient(system, inputs, mode):
    x = pt.vector("x", shape=POINT.shape)
    total = score(system.solve(TIMES, *inputs(x), start=0, steps=3))
    return pytensor.function([x], [total, pytensor.grad(total, x)], mode=mode)


def assert_matches_differences(function, system, inputs):
    def plain(x):
        return score(system.simulate(TIMES, *inputs(x), start=0, steps=3))

    differences = [(plain(POINT + h) - plain(POINT - h)) / 2e-6 for h in 1e-6 * np.eye(len(POINT))]
    value, gradient = function(POINT)
    assert value == pytest.approx(plain(POINT), rel=1e-12)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("kind", BETAS)
def test_gradient_through_each_schedule(sir, kind):
    def inputs(x):
        return sir_inputs(x, kind)

    assert_matches_differences(value_and_gradient(sir, inputs, UNCOMPILED), sir, inputs)


def test_gradient_through_every_kind_of_function(awkward):
    def inputs(x):
        rates = {"mu": x[3] / 20, "beta": Stages(x[:2], [5]), "alpha": x[4], "gamma": x[6]}
        return {"S": 1000 * x[5], "I": x[7], "R": x[2]}, rates

    assert_matches_differences(value_and_gradient(awkward, inputs, UNCOMPILED), awkward, inputs)


@pytest.fixture(scope="module", params=[UNCOMPILED, "NUMBA"], ids=["python", "numba"])
def function(request, sir):
    return value_and_gradient(sir, sir_inputs, request.param)


def test_gradient_in_each_backend(function, sir):
    assert_matches_differences(function, sir, sir_inputs)


@pytest.mark.parametrize("gamma", [-80, 1e9, np.nan, np.inf])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_failed_solve_is_counted_and_leaves_no_trace(function, gamma):
    good, before = function(POINT), failed_solves()
    value, gradient = function(np.where(np.arange(8) == 6, gamma, POINT))
    assert not np.isfinite(value)
    assert not gradient.any()
    assert failed_solves() == before + 1
    np.testing.assert_array_equal(function(POINT)[1], good[1])


def test_a_failed_solve_is_minus_infinity_throughout(sir):
    path = sir.solve(TIMES, {"S": 990, "I": 10}, {"beta": 1, "gamma": -80, "N": 1000})
    assert (path["I"].eval(mode=UNCOMPILED) == -np.inf).all()
    assert not path.ok.eval(mode=UNCOMPILED)


def test_a_function_can_be_pickled_again_and_again(function):
    copy = function
    for _ in range(2):
        copy = pickle.loads(pickle.dumps(copy))
        np.testing.assert_array_equal(copy(POINT)[1], function(POINT)[1])


def test_a_vector_of_unknown_length_is_checked_when_it_is_known(sir):
    beta = pt.dvector()
    path = sir.solve(TIMES, {"S": 990, "I": 10}, {"beta": beta, "gamma": 0.2, "N": 1000})
    with pytest.raises(AssertionError, match="SpecifyShape"):
        path["I"].eval({beta: np.ones(3)}, mode=UNCOMPILED)


def test_a_path_offers_shared_terms_and_refuses_other_names(awkward):
    rates = {"mu": 0.01, "beta": 0.5, "alpha": 0.9, "gamma": 0.2}
    path = awkward.solve(TIMES, {"S": 990, "I": 10}, rates)
    everyone = awkward.simulate(TIMES, {"S": 990, "I": 10}, rates, steps=8)[["S", "I", "R"]]
    np.testing.assert_allclose(path["N"].eval(mode=UNCOMPILED), everyone.sum(axis=1))
    with pytest.raises(EpibayesError, match="Did you mean 'infection'"):
        path["infections"]
