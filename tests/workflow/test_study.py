import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import epibayes as eb

VALUES = {"beta": 0.6, "gamma": 0.25}


@pytest.fixture(scope="module")
def rich(sir_study):
    """A study that uses most fields."""
    return sir_study.replace(
        parameters={
            **sir_study.parameters,
            "b": "LogNormal(mu=log(0.5), sigma=0.3, dims='stage')",
            "beta": eb.stages("b", ["2022-03-20"]),
            "inverse": "Exponential(lam=5)",
        },
        initial={"S": "N - I", "I": "Gamma(alpha=5, beta=1)"},
        observe={"cases": eb.Observation("0.3 * infection", alpha="1 / inverse")},
        fit_until="2022-04-01",
        derived={"early": "at(I, '2022-03-05')"},
        published_values={"b": [0.6, 0.3], "gamma": 0.25, "I_0": 5, "inverse": 0.1},
        caveats=["Invented on 2022-01-01."],
    )


@pytest.mark.parametrize(
    "carry",
    [
        lambda study: eb.Study.from_dict(json.loads(json.dumps(study.to_dict(), allow_nan=False))),
        lambda study: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(study)))),
        copy.deepcopy,
        lambda study: study.replace(),
    ],
    ids=["json", "pickle", "deepcopy", "replace"],
)
def test_a_copy_is_the_same_study(rich, carry):
    other = carry(rich)
    assert other.to_dict() == rich.to_dict()
    assert repr(other) == repr(rich)
    assert other.at().log_likelihood() == rich.at().log_likelihood()


def test_printing_shows_every_prior_even_a_default_one(sir_study):
    text = repr(sir_study.with_likelihood("negbin").with_parameters(I="HalfNormal(sigma=5)"))
    for part in ("alpha_cases", "LogNormal(mu=log(10), sigma=1)", "I_0", "39 values", "dS/dt"):
        assert part in text


def test_the_pymc_model_has_the_same_likelihood(rich):
    model = rich.model
    point = {f"{name}_log__": np.log(value) for name, value in rich.published_values.items()}
    observed = model.compile_fn(model.observedlogp, inputs=model.value_vars, mode="FAST_COMPILE")
    assert observed(point) == pytest.approx(rich.at().log_likelihood(), abs=1e-3)
    assert {"R0", "Rc", "cases"} <= set(model.named_vars)


@pytest.mark.slow
def test_the_pymc_model_runs_under_plain_pm_sample(sir_study, sir_fit):
    import pymc as pm

    with sir_study.model:
        idata = pm.sample(300, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    ours = sir_fit.summary().loc["R0"]
    assert float(idata.posterior["R0"].mean()) == pytest.approx(ours["mean"], abs=0.5 * ours["sd"])


@pytest.mark.slow
def test_a_flat_prior_is_fitted_and_a_discrete_one_is_sent_to_smc(sir_study):
    fit = sir_study.with_parameters(beta="HalfFlat()").fit("map", seed=1, progressbar=False)
    beta = fit.summary().loc["beta"]
    assert abs(beta["map"] - 0.6) < 4 * beta["sd"] < 0.3
    with pytest.raises(eb.EpibayesError, match="smc"):
        sir_study.with_parameters(I="DiscreteUniform(1, 9)").fit(progressbar=False)


def test_with_likelihood_drops_only_a_prior_that_nothing_else_uses(rich):
    assert "inverse" not in rich.with_likelihood("poisson").definitions
    assert "sigma_cases" in rich.with_likelihood("normal").definitions.priors
    assert rich.with_likelihood("negbin").to_dict() == rich.to_dict()
    kept = rich.replace(derived={"size": "1 / inverse"}).with_likelihood("poisson")
    assert "inverse" in kept.definitions


def test_with_data_takes_table_options(sir_study):
    table = sir_study.data.cumsum().rename(columns={"cases": "Total"}).iloc[:10].reset_index()
    for columns in ({"cases": "Total"}, "Total"):
        study = sir_study.with_data(table, columns=columns, cumulative=True, first_total="count")
        assert study.data["cases"].tolist() == sir_study.data["cases"].iloc[:10].tolist()
    series = sir_study.data["cases"].rename("anything")
    assert sir_study.with_data(series).data.equals(sir_study.data)


def test_a_study_moves_to_other_dates_as_a_whole(rich):
    later = rich.data.set_axis(rich.data.index + pd.Timedelta(days=365))
    moved = rich.with_data(later, start="2023-02-28")
    assert moved.at().log_likelihood() == rich.at().log_likelihood()
    assert moved.at().evaluate("early") == rich.at().evaluate("early")
    assert (moved.fit_until, moved.scenarios["distancing"].start) == ("2023-04-01", "2023-03-10")
    assert (moved.published, moved.caveats[0]) == ((), rich.caveats[0])
    apart = rich.with_data(later, start="2023-02-28", move={"2022-03-20": "2023-03-25"})
    assert apart.parameters["beta"].dates == ("2023-03-25",)
    with pytest.raises(eb.EpibayesError, match="Did you mean '2022-03-20'"):
        rich.with_data(rich.data, move={"2022-03-21": "2022-03-25"})


def test_with_parameters_reaches_implied_priors_and_overrides_published_values(rich):
    study = rich.with_likelihood("normal").with_parameters(
        sigma_cases=3, I_0=7, gamma="1 / 5", N=99
    )
    assert list(study.definitions.priors) == ["b"]
    assert study.at().evaluate("R0") == pytest.approx(3)
    assert study.at().path().iloc[0][["S", "I", "R"]].sum() == pytest.approx(99)
    with pytest.raises(eb.EpibayesError, match="Did you mean 'gamma'"):
        rich.with_parameters(gama=1)


def test_each_stratum_can_have_a_definition_of_its_own(sir_study):
    system = sir_study.system.stratify(["a", "b"], vary=["beta", "gamma", "N"])
    study = eb.Study(
        system,
        parameters={
            "beta": {"b": eb.stages([0.9, 0.1], [5]), "a": "HalfNormal(sigma=1)"},
            "gamma": 0.25,
            "N": pd.Series({"b": 300, "a": 100}),
        },
        initial={"S": "N - I", "I": {"a": 1, "b": "I_a + 1"}},
    )
    path = study.replace().at(beta_a=0.6).path()
    alone = sir_study.system.simulate(
        path.index, {"S": 99, "I": 1}, {"beta": 0.6, "gamma": 0.25, "N": 100}
    )
    np.testing.assert_allclose(path["I_a"], alone["I"], rtol=1e-5, atol=1e-8)
    assert path.iloc[-1][["S_b", "I_b", "R_b"]].sum() == pytest.approx(300)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"N": 9, "beta": 1}}, "flow recovery .* 'gamma', which has no value"),
        ({"parameters": [1]}, "takes a dictionary"),
        ({"initial": {"J": 1}}, "'J', which is not a compartment"),
        ({"initial": {"I": "M"}}, "'M', which is not a parameter"),
        ({"initial": {"I": [1, 2]}}, "not a single number"),
        ({"initial": {"I": "S", "S": "I"}}, "in a circle"),
        ({"observe": {"cases": "infections"}}, "Did you mean 'infection'"),
        ({"observe": {"case": "infection"}}, "Did you mean 'cases'"),
        ({"observe": {"beta": {"mean": "I", "column": "cases"}}}, "an observation and a parameter"),
        ({"derived": {"beta": "1"}}, "a parameter and a derived quantity"),
        ({"derived": {"date": "1"}}, "names an axis"),
        ({"outcomes": {"peak": "maximum(I)"}}, "'maximum', which is not a function"),
        ({"published_values": {"bta": 1}}, "Did you mean 'beta'"),
        ({"published": [eb.Published("R0", 2, scenario="distance")]}, "Did you mean 'distancing'"),
        ({"coords": {"age": "young"}}, "list of different labels"),
        ({"end": "2020-01-01"}, "end is before the start"),
        ({"start": 0}, "both as dates"),
        ({"initial": {}}, "stay empty"),
        ({"steps": -1}, "positive number"),
        ({"stepz": 1}, "Did you mean 'steps'"),
    ],
)
def test_a_mistake_is_named_before_anything_compiles(sir_study, monkeypatch, changes, message):
    monkeypatch.setattr("epibayes.cache.load", lambda _: pytest.fail("something compiled"))
    with pytest.raises(eb.EpibayesError, match=message):
        sir_study.replace(**changes)


def test_what_is_missing_is_named(sir_study):
    with pytest.raises(eb.EpibayesError, match="nothing to estimate"):
        sir_study.with_parameters(VALUES).fit()
    with pytest.raises(eb.EpibayesError, match="nothing to fit"):
        sir_study.replace(data=None).fit()
    with pytest.raises(eb.EpibayesError, match="no observation has data"):
        sir_study.replace(data=None).at(VALUES).log_likelihood()
    with pytest.raises(eb.EpibayesError, match="gamma has the prior"):
        sir_study.at(beta=1).path()


def test_a_reservoir_is_not_counted_among_the_infections():
    system = eb.System(
        infection="S -> E: S * W / 1e5",
        onset="E -> I: E / 2",
        recovery="I -> R: I / 3",
        shedding="-> W: 100 * I",
        decay="W -> : W",
        infected=["E", "I", "W"],
    )
    point = eb.Study(system, parameters={}, initial={"S": 1000, "I": 1}, start=0, end=100).at()
    path = point.path()
    assert point.evaluate("infections") == pytest.approx(1000 - path["S"].iloc[-1], rel=1e-4)
    assert point.evaluate("peak_infected") == pytest.approx((path["E"] + path["I"]).max(), rel=1e-4)
