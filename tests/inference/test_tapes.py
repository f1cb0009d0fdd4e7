"""Tapes against PyTensor's own values and gradients, evaluated in Python."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytensor.tensor.signal
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from epibayes.inference.density.tapes.operations import SCALAR
from epibayes.inference.density.tapes.recorder import Recorder, Unsupported
from epibayes.inference.density.tapes.tracing import record

POINT = np.array([0.3, 1.7, 0.9, 2.4, 0.55, 1.2])
MATRIX = np.arange(12.0).reshape(2, 6) - 3
GRAPHS = {
    "arithmetic": lambda x: (x - x[0]) * x[::-1] / (1 + x) + x ** x[2] + x**2 - 1 / x,
    "exponentials": lambda x: pt.exp(x) + pt.expm1(x) * pt.log(x) + pt.log1p(x) * pt.log10(x),
    "logistic": lambda x: pt.sigmoid(x) * pt.softplus(-30 * x) + pt.log1mexp(-x) + pt.tanh(x),
    "special": lambda x: pt.gammaln(x - 1) + pt.erf(x) * pt.erfc(x) + pt.erfcx(15 * x),
    "circular": lambda x: pt.sin(x) * pt.cos(2 * x) + pt.arctan(x) * pt.sqrt(x) + abs(x - 1),
    "steps": lambda x: x * (pt.floor(x) + pt.ceil(x) + pt.round(x) + pt.sign(x - 1) + x % 0.7),
    "casts": lambda x: x * (3 * x).astype("int64") + x * (x > 1).sum() + x // 0.47,
    "logic": lambda x: pt.switch((x > 1) & ~(x >= 2) | (x < 0.4), x, -(x**3)) * pt.any(x <= 1),
    "extremes": lambda x: pt.maximum(x, 1) * pt.minimum(x, 2) + x.max() * x.min() + x.clip(0.5, 2),
    "indices": lambda x: x[[0, 0, 5, 2]] * x.reshape((2, 3)).T[[0, 1, 2, 2], [1, 0, 1, 0]],
    "joins": lambda x: pt.concatenate([x, pt.stack([x[1], 2.0]), pt.full(2, x[3])]) ** 2,
    "repeats": lambda x: pt.repeat(x[:3], 2) * pt.tile(x[4:], 3) + pt.diff(x).sum(),
    "set": lambda x: pt.set_subtensor(x[1:3], x[0] * x[5]) * x[[0, 4]].set(2.0),
    "add to": lambda x: x[[0, 0, 3]].inc(x[:3] ** 2) * x[2:].inc(x[0]) * x[1].inc(x[2]),
    "sums": lambda x: (x * MATRIX).sum(0) * (x * MATRIX).mean(1)[0] + x.prod() + x.cumprod(),
    "running": lambda x: pt.cumsum(x.reshape((2, 3)), axis=1) ** 2,
    "products": lambda x: (MATRIX @ x) * (x @ x) + x.reshape((2, 3)) @ x.reshape((3, 2)),
    "batches": lambda x: x.reshape((3, 1, 2)) @ (x.reshape((3, 2, 1)) ** 2),
    "softmax": lambda x: pt.special.softmax(x, axis=0) + pt.logsumexp(900 * x) / 900,
    "convolution": lambda x: (
        pt.signal.convolve1d(x, x[:3])[:4] * pt.signal.convolve1d(x, x[3:], "valid")
    ),
}


def value_and_gradient(tape, x, data=()):
    bound = tape.bind(np.array(data, dtype=float))
    x, gradient, value = np.array(x, dtype=float), np.zeros(len(x)), np.zeros(1)
    places = (array.ctypes.data for array in (x, gradient, value))
    assert bound.function.ctypes(*places, bound.context.address) == 0
    return value[0], gradient


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_has_pytensors_values_and_their_slopes(name):
    x = pt.tensor(shape=(6,))
    y = GRAPHS[name](x).ravel()
    mode = pytensor.compile.Mode("py", "stabilize")
    with pytensor.config.change_flags(cxx=""):
        expected = pytensor.function([x], y, mode=mode)
    values = expected(POINT)
    np.testing.assert_allclose(
        record([y], {x: (6,)}, {}).bind(np.empty(0))([POINT])[0], values, 1e-11
    )
    weights = np.cos(np.arange(len(values)))
    slopes = [
        weights @ (expected(POINT + e) - expected(POINT - e)) / 2e-6 for e in 1e-6 * np.eye(6)
    ]
    gradient = value_and_gradient(record([(weights * y).sum()], {x: (6,)}, {}), POINT)[1]
    np.testing.assert_allclose(gradient, slopes, 1e-6, 1e-6)


def single(name):
    recorder = Recorder(1, 0)
    return recorder.finish(recorder.each(name, recorder.x))


@settings(max_examples=200)
@given(st.floats(-25, 30).map(np.exp))
def test_the_gamma_functions_match_scipy(x):
    value, slope = value_and_gradient(single("GammaLn"), [x])
    assert value == pytest.approx(scipy.special.gammaln(x), rel=1e-13, abs=1e-13)
    assert slope[0] == pytest.approx(scipy.special.digamma(x), rel=1e-13, abs=1e-13)


def test_a_branch_not_taken_may_be_nan():
    x = pt.tensor(shape=(2,))
    tape = record([pt.switch(x > 0, pt.sqrt(x) * x, 3 * x).sum()], {x: (2,)}, {})
    value, gradient = value_and_gradient(tape, [4, -1])
    assert (value, list(gradient)) == (5, [3, 3])


def test_what_depends_only_on_data_is_not_repeated():
    x, y = pt.tensor(shape=(1,)), pt.tensor(shape=(50,))
    tape = record([x[0] * pt.gammaln(y).sum()], {x: (1,)}, {y: (50,)})
    assert tape.instructions[tape.start :, 3].sum() == 1
    for data in (np.arange(1, 51), np.full(50, 7)):
        total = scipy.special.gammaln(data).sum()
        assert value_and_gradient(tape, [2], data)[1] == pytest.approx([total])


def test_only_the_choice_takes_three_arguments():
    # The interpreter's shared loop reads two.
    assert [name for name, item in SCALAR.items() if len(item.slopes) > 2] == ["Switch"]


@pytest.mark.parametrize(
    "graph",
    [
        lambda x: x[x[0].astype("int64")],
        lambda x: pt.linalg.solve(pt.eye(6) + x, x),
        lambda x: pt.betainc(x, 2, 0.5),
        lambda x: x[x > 1],
        lambda x: x + pt.random.normal(rng=pytensor.shared(np.random.default_rng(0))),
    ],
)
def test_what_a_tape_cannot_do_is_refused(graph):
    x = pt.tensor(shape=(6,))
    with pytest.raises(Unsupported):
        record([graph(x)], {x: (6,)}, {})
