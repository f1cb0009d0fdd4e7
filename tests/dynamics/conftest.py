import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from epibayes.dynamics.system import System


@pytest.fixture(scope="session")
def sir():
    return System(
        infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"]
    )


@pytest.fixture(scope="session")
def awkward():
    """An inflow, an outflow, time, a shared term, and every kind of function in one system."""
    return System(
        birth="-> S: mu * N",
        infection="S -> I: beta * (1 + 0.3 * cos(t / 5)) * S * (I / N) ^ alpha",
        recovery="I -> R: gamma * I + min(0.1 * I, 4) * expit(I / 50)",
        waning="R -> S: where(t > 10, 0.02, 0.01) * R * exp(-mu) + 0.1 * sqrt(R + 1) * tanh(R)",
        death="S -> : mu * S * log(2 + abs(gamma))",
        where={"N": "S + I + R"},
    )


def _check_gradient(solve, x, columns, rtol=1e-5):
    """Of a weighted sum of `columns`, against central differences at a much finer tolerance."""
    given = pt.tensor(shape=(len(x),))

    def objective(**options):
        path = solve(given, **options)
        table = pt.stack([path[name] for name in columns])
        return (table * np.random.default_rng(0).normal(size=table.type.shape)).sum()

    mode = pytensor.compile.mode.Mode("py", None)
    gradient = pytensor.function([given], pt.grad(objective(), given), mode=mode)(x)
    value = pytensor.function([given], objective(tolerance=1e-12), mode=mode)
    differences = [(value(x * (1 + h)) - value(x * (1 - h))) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    assert np.all(differences)
    np.testing.assert_allclose(gradient * x, differences, rtol=rtol)


@pytest.fixture(scope="session")
def check_gradient():
    return _check_gradient
