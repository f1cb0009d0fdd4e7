import contextlib
import keyword
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from epibayes.dynamics.expressions import symbolic
from epibayes.dynamics.expressions.backends import NUMPY
from epibayes.dynamics.expressions.parsing import parse
from epibayes.dynamics.solvers.codegen import RK4, code, solver_source
from epibayes.dynamics.system import System
from epibayes.errors import EpibayesError

PIECES = [*"+-*/^()[],.<>=:'\"#\\@{} ", "**", "S", "I", "lambda", "if", "exp", "max", "_0", "t"]
PIECES += ["1", "0", "9e9", "1e999", "0x1", "1j", "β", "²", "\0", "\n", "where", "sum", "pi"]
SOUP = st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=12)
UNARY = ["exp", "log", "log1p", "expm1", "sqrt", "sin", "cos", "tanh", "abs", "expit", "logit", "-"]


def arithmetic(atoms):
    return st.recursive(
        st.sampled_from(atoms),
        lambda part: (
            st.builds("({} {} {})".format, part, st.sampled_from([*"+-*/^<>", ">="]), part)
            | st.builds("{}({})".format, st.sampled_from(UNARY), part)
            | st.builds("{}({}, {})".format, st.sampled_from(["max", "min"]), part, part)
            | st.builds("where({}, {}, {})".format, part, part, part)
        ),
        max_leaves=6,
    )


@settings(max_examples=400)
@given(SOUP)
def test_any_text_gives_a_result_or_our_own_error(text):
    with contextlib.suppress(EpibayesError), np.errstate(all="ignore"):
        value = parse(text).evaluate(lambda name: NUMPY.constant(2), NUMPY.functions)
        assert value.dtype == float


@settings(max_examples=250)
@given(SOUP | arithmetic(["S", "I", "k", "t", "0", "1", "2", "0.5", "1e300", "9", "pi"]))
def test_any_rate_gives_valid_source_or_our_own_error(text):
    with contextlib.suppress(EpibayesError):
        system = System(flow=f"S -> I: {text}")
        compile(solver_source(system.equations, RK4), "kernel", "exec")
        assert system.latex()


@settings(max_examples=150)
@given(arithmetic(["x", "y", "z", "1.7", "2", "-3"]))
def test_generated_code_agrees_with_numpy(text):
    values = {"x": 0.37, "y": 0.81, "z": 2.3}

    def power(base, exponent):
        """Under any power but a small whole number, a base stops at zero."""
        if (base < 0).all():
            raise FloatingPointError  # `test_a_negative_base` has these
        return base**exponent

    try:
        with np.errstate(all="raise"):
            functions = NUMPY.functions | {"**": power}
            expected = parse(text).evaluate(lambda k: NUMPY.constant(values[k]), functions)
    except EpibayesError:
        return
    source = code(symbolic.to_sympy(parse(text), sympy.Symbol))
    assert eval(source, {"math": math}, values) == pytest.approx(
        expected.item(), abs=1e-9, rel=1e-9
    )


@given(st.floats(-3, -0.1), st.integers(-8, 8), st.floats(0.1, 3))
def test_a_negative_base_keeps_whole_powers_and_is_otherwise_zero(x, whole, y):
    def value(text):
        source = code(symbolic.to_sympy(parse(text), sympy.Symbol))
        return eval(source, {"math": math}, {"x": x, "y": y})

    assert value(f"x ^ {whole}") == pytest.approx(x**whole)
    assert value("x ^ y") == value("x ^ 2.5") == 0


@pytest.mark.parametrize("name", [*keyword.kwlist, "S", "E", "I", "N", "beta", "gamma", "β", "_0"])
def test_reserved_words_are_ordinary_names(name):
    assert parse(f"2 * {name} ^ 2").evaluate({name: 3}.get, NUMPY.functions) == 18


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "a.b", "(lambda: 1)()", "[x for x in y]", "a if b else c", "f(*a)", "'a'"],
)
def test_code_is_refused(text):
    with pytest.raises(EpibayesError):
        parse(text).evaluate(lambda name: NUMPY.constant(1), NUMPY.functions)


@pytest.mark.parametrize("text", ["(" * 300 + "1" + ")" * 300, "-" * 5000 + "1", "x+" * 20000])
def test_a_huge_expression_is_refused(text):
    with pytest.raises(EpibayesError, match=r"Give names to its parts|Cannot read"):
        parse(text)


def test_substitution_replaces_whole_names_only():
    result = parse("exp(exp) * exposed + 1e3 * e3").substitute({"exp": "a + b", "e3": "c"})
    assert str(result) == "exp((a + b)) * exposed + 1e3 * c"
