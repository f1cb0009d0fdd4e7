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
