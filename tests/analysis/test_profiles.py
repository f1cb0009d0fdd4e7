"""Profiles against a search along the one other parameter."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import epibayes as eb
from epibayes.analysis.checks.profiles import CUTOFF, interval
from epibayes.simulation.draws import Draws


def best(fit, values_of):
    def loss(gamma):
        values = {k: [v] for k, v in (values_of(gamma) | {"gamma": gamma}).items()}
        return -Draws.of(fit.study, values, fit.record["steps"]).log_likelihood()["cases"].sum()

    return -scipy.optimize.minimize_scalar(loss, bounds=(0.05, 0.5), options={"xatol": 1e-6}).fun


def test_a_parameter_and_a_reproduction_number(sir_fit):
    found = sir_fit.profile("beta", [0.55, 0.65])["log_likelihood"]
    exact = [best(sir_fit, lambda _, beta=beta: {"beta": beta}) for beta in found.index]
    np.testing.assert_allclose(found, exact, atol=0.01)
    found = sir_fit.profile("R0", [2.0, 2.8])["log_likelihood"]
    exact = [best(sir_fit, lambda gamma, r=r: {"beta": r * gamma}) for r in found.index]
    np.testing.assert_allclose(found, exact, atol=0.01)


def test_the_interval_ends_where_the_likelihood_has_fallen_by_the_cutoff(sir_fit):
    table = sir_fit.profile("beta")
    assert table["converged"].all()
    ends = [best(sir_fit, lambda _, b=b: {"beta": b}) for b in table.attrs["interval"]]
    np.testing.assert_allclose(table["log_likelihood"].max() - np.array(ends), CUTOFF, atol=0.1)
    assert table.attrs["verdict"].startswith("The data identify beta")


def test_a_fixed_parameter(sir_fit):
    table = sir_fit.profile("N", [1000, 2000, 4000])
    assert table["fall"].idxmin() == 2000
    assert table.loc[1000, "fall"] > CUTOFF


def test_an_interval_is_open_where_the_profile_does_not_fall():
    x = np.linspace(-3, 3, 13)
    assert interval(pd.Series(x**2 / 2, x)) == pytest.approx((-1.96, 1.96), abs=1e-3)
    assert interval(pd.Series(np.maximum(x, 0) ** 2 / 2, x))[0] == -np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gama",), "Did you mean 'gamma'"),
        (("I",), "not a single number"),
        (("beta", [0.5]), "two or more"),
        (("beta", [-2, -1]), "No parameters give beta"),
    ],
)
def test_bad_questions_are_refused(sir_fit, arguments, message):
    with pytest.raises(eb.EpibayesError, match=message):
        sir_fit.profile(*arguments)
