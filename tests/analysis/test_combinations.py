"""Ridges of models whose identifiable combinations can be read off their equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epibayes as eb
from epibayes.analysis.checks.combinations import formula, groups


def around(value):
    return f"LogNormal(mu=log({value}), sigma=0.3)"


def ridges(sir_study, mean="infection", initial=None, **parameters):
    study = sir_study.replace(
        parameters={"N": 2000, "gamma": 0.25, **parameters},
        initial=initial or sir_study.initial,
        observe={"cases": eb.Observation(mean, "poisson")},
        data=None,
        scenarios={},
    )
    return study.check().ridges


@pytest.mark.parametrize("f", [0.6, around(0.6)])
def test_a_sum_is_named_before_sampling(sir_study, f):
    (ridge,) = ridges(sir_study, b=around(0.3), f=f, xi=around(0.4), beta="b + f * xi")
    assert ridge.exact
    assert repr(ridge).startswith("Only b + f*xi is identified")


def test_a_product_and_a_ratio_are_named(sir_study):
    (ridge,) = ridges(sir_study, c=around(10), p=around(0.1), k=around(2), beta="c * p / k")
    assert ridge.identified == ("c*p/k",)


def test_reporting_trades_off_against_the_size_of_the_epidemic(sir_study):
    priors = {"N": around(2000), "I0": around(5), "rho": around(0.3), "beta": 0.6}
    (ridge,) = ridges(sir_study, "rho * infection", {"S": "N - I0", "I": "I0"}, **priors)
    assert set(ridge.parameters) == {"N", "I0", "rho"}
    values = {"N": 3.0, "I0": 5.0, "rho": 7.0}
    moved = {"N": 6.0, "I0": 10.0, "rho": 3.5}
    assert len(ridge.identified) == 2
    for text in ridge.identified:
        assert eval(text, {}, values) == pytest.approx(eval(text, {}, moved))


def test_a_parameter_that_acts_after_the_data_is_named(sir_study):
    beta = eb.stages(["early", "late"], ["2022-06-01"])
    (ridge,) = ridges(sir_study, early=around(0.6), late=around(0.3), beta=beta)
    assert repr(ridge) == "The data do not depend on late at all."


def test_a_hyperparameter_is_not_called_unseen(sir_study):
    assert ridges(sir_study, centre=around(0.6), beta="LogNormal(mu=log(centre), sigma=0.2)") == []


def test_an_identified_model_has_no_warning(sir_study):
    found = sir_study.check()
    assert found.warnings == []
    assert list(found.identifiability["verdict"]) == ["informed"] * 3


def test_exponential_growth_does_not_identify_the_reproduction_number(sir_study):
    """Reports are rho * beta * I0 * exp((beta - gamma) * t)."""
    vague = {**sir_study.parameters, "N": 1e9, "rho": around(0.3)}
    early = sir_study.replace(
        parameters=vague,
        observe={"cases": eb.Observation("rho * infection", "poisson")},
        initial={"S": "N", "I": 500},
        data=None,
        end="2022-03-10",
        scenarios={},
    )
    found = early.check()
    assert [ridge.identified for ridge in found.ridges] == [("beta - gamma", "beta*rho")]
    assert "R0" in found.prior_driven


def test_a_combination_with_no_simple_form_is_hedged(sir_study):
    (ridge,) = ridges(sir_study, a=around(0.5), b=around(0.5), beta="a * exp(b * a) / (1 + b)")
    assert ridge.exact
    assert ridge.identified[0].startswith("roughly a")


def test_values_can_be_given_and_must_be_with_an_improper_prior(sir_study):
    flat = sir_study.replace(parameters={**sir_study.parameters, "beta": "HalfFlat()"})
    with pytest.raises(eb.EpibayesError, match="Give a value for beta and gamma"):
        flat.check()
    assert flat.check({"beta": 0.6, "gamma": 0.25}).ridges == []
    with pytest.raises(eb.EpibayesError, match="Did you mean 'beta'"):
        sir_study.check({"beat": 1})
    with pytest.raises(eb.EpibayesError, match="Give a number"):
        sir_study.check({"beta": "fast"})


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_the_planted_dependence_is_the_one_found(seed, size):
    rng = np.random.default_rng(seed)
    matrix = 10 * rng.standard_normal((60, 8))
    planted = sorted(rng.choice(8, size, replace=False))
    matrix[:, planted[0]] = matrix[:, planted[1:]] @ rng.uniform(0.5, 2, size - 1)
    assert groups(matrix.T @ matrix) == [(planted, True)]


def test_collinear_columns_are_no_ridge_if_the_data_still_separate_them():
    matrix = np.array([[1, 1], [0, 0.05]])
    assert groups(100 * matrix.T @ matrix) == [([0, 1], False)]
    assert groups(1e6 * matrix.T @ matrix) == []


@pytest.mark.parametrize(
    ("text", "gradient"),
    [
        ("x - 2.5*y", lambda x, y: (1 + 0 * x, -2.5 + 0 * y)),
        ("x*y^2", lambda x, y: (y**2, 2 * x * y)),
        ("x + 3/y", lambda x, y: (1 + 0 * x, -3 / y**2)),
    ],
)
def test_formulas_come_back_from_their_gradients(text, gradient):
    rng = np.random.default_rng(1)
    values = rng.uniform(1, 2, (5, 2))
    slopes = np.transpose(gradient(*values.T)) * rng.uniform(1, 9, (5, 1))
    assert formula(["x", "y"], values, slopes, {}) == text
