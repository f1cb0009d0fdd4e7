"""An epidemic that all but dies out comes back when its equations say that it does."""

import numpy as np
import pytest
import scipy.linalg

import epibayes as eb


@pytest.mark.parametrize("solver", ["auto", "stiff"])
def test_a_deep_trough_keeps_its_sign_and_its_depth(solver):
    linear = eb.System(infection=" -> E: beta * I", onset="E -> I: 2 * E", recovery="I -> : I")
    beta = eb.stages([0.5, 1.5], [200])
    path = linear.simulate([200, 450], {"I": 1}, {"beta": beta}, start=0, solver=solver)
    down, up = (np.array([[-2, b], [2, -1]]) for b in (0.5, 1.5))
    trough = scipy.linalg.expm(200 * down)[:, 1]
    assert trough[1] < 1e-30
    expected = [trough, scipy.linalg.expm(250 * up) @ trough]
    np.testing.assert_allclose(path[["E", "I"]], expected, rtol=0.02)
