import numpy as np
import pytest
import scipy.stats

import epibayes as eb
from epibayes.inference.plans.smooth import density_of

SIR = eb.System(infection="S -> I: beta * S * I / N", recovery="I -> R: gamma * I", infected=["I"])
# Eleven units fill one block of the kernel and part of the next.
NAMES = list("abcdefghijk")
SIZES = np.linspace(2000, 9000, 11)
TRUTH = {"b0": np.linspace(0.5, 0.8, 11), "gamma": 0.25, "size": np.linspace(20, 40, 11)}
COMMON = {"initial": {"S": "N - 5", "I": 5}, "start": 0, "end": 25, "steps": 2}
BETA = eb.linear(["b0", "0.6 * b0"], at=[8, 14])


def declared(names=NAMES, separately=False, gamma="LogNormal(mu=log(0.25), sigma=0.2)"):
    return eb.Study(
        SIR,
        process={"kind": "units", "over": "town", "separately": separately},
        coords={"town": names},
        parameters={
            "N": SIZES[: len(names)],
            "b0": "LogNormal(mu=log(0.6), sigma=0.3, dims='town')",
            "size": "LogNormal(mu=log(30), sigma=0.3, dims='town')",
            "gamma": gamma,
            "beta": BETA,
        },
        observe={
            k: eb.Observation(f"unit(infection, '{k}')", alpha=f"unit(size, '{k}')") for k in names
        },
        outcomes={"total": "sum(infection)"},
        **COMMON,
    )


def single(i):
    values = {"N": SIZES[i], "b0": TRUTH["b0"][i], "gamma": 0.25, "beta": BETA}
    return eb.Study(SIR, parameters=values, **COMMON).at()


@pytest.fixture(scope="module")
def study():
    data = declared().at(TRUTH).simulate(seed=1)
    data.iloc[3, 2] = data.iloc[7:9, 10] = np.nan
    return declared().with_data(data)


@pytest.mark.parametrize(
    "scenario",
    [
        None,
        eb.Scenario(scale={"b0": 0.5}, start=5),
        eb.Scenario(shift=-3, initial={"I": "N / 100"}),
    ],
)
def test_each_unit_is_the_system_alone_and_the_whole_is_their_sum(study, scenario):
    point = study.at(TRUTH)
    alone = np.array([single(i).evaluate("I", scenario) for i in range(11)])
    each = point.evaluate("each(I)", scenario).unstack().loc[NAMES]
    np.testing.assert_allclose(each, alone, rtol=1e-5)
    np.testing.assert_allclose(point.evaluate("I", scenario), alone.sum(axis=0), rtol=1e-5)
    some = point.evaluate("unit(max(I), 'b', 'k')", scenario)
    assert some == pytest.approx(alone[[1, 10]].max(axis=1).sum(), rel=1e-5)


def test_reproduction_numbers_and_outcomes_are_labelled_by_unit(study):
    point = study.at(TRUTH)
    assert point.evaluate("R0")["c"] == pytest.approx(TRUTH["b0"][2] / 0.25)
    found = point.by_unit({"peak": "max(I)"}, units=["k", "a"])["peak"]
    assert found.sel(town="k").item() == pytest.approx(single(10).evaluate("max(I)"), rel=1e-5)


def test_a_condition_can_be_each_units_own(study):
    own, plain = (
        eb.Scenario(scale={"beta": 0.2}, on=on, off=off)
        for on, off in [("unit(I > 60)", "unit(0)"), ("I > 60", "0")]
    )
    found = study.at(TRUTH).evaluate("each(sum(infection))", own)
    expected = [single(i).evaluate("sum(infection)", plain) for i in range(11)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_vector_kernel_agrees_with_the_scalar_one_and_with_finite_differences(study):
    density = density_of(study, 2).without_jacobian()
    x = density.unconstrain({k: np.array([v]) for k, v in TRUTH.items()})[0]
    value, gradient = density(x)
    priors = {"b0": (0.3, 0.6), "size": (0.3, 30), "gamma": (0.2, 0.25)}
    prior = sum(
        np.sum(scipy.stats.lognorm.logpdf(TRUTH[k], sd, scale=m)) for k, (sd, m) in priors.items()
    )
    assert value == pytest.approx(prior + study.at(TRUTH).log_likelihood(), abs=0.02)
    slopes = [(density(x + e)[0] - density(x - e)[0]) / 2e-6 for e in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
    assert density(x + 6)[0] == -np.inf  # the steps cannot follow such rates


def test_the_graph_has_one_likelihood_term(study):
    assert len(study.model.observed_RVs) == 1


def test_a_fit_recovers_the_truth_saves_and_runs_scenarios(study, tmp_path):
    fit = study.fit(seed=1, chains=2, draws=300, tune=200, cores=1, progressbar=False)
    table = fit.summary().loc[[f"b0[{name}]" for name in NAMES]]
    assert (abs(table["mean"] - TRUTH["b0"]) < 4 * table["sd"]).all()
    loaded = eb.load(fit.save(tmp_path / "run"))
    assert loaded.summary().loc["R0[k]", "mean"] == pytest.approx(fit.summary()["mean"]["R0[k]"])
    halved = loaded.counterfactual(scale={"beta": 0.5}, start=5)
    assert 0.3 < halved.xs("averted", level="quantity")["median"].item() < 1


def test_separate_fits_are_the_joint_fit_of_units_that_share_nothing(study, tmp_path):
    options = {"sampler": "map", "seed": 1, "progressbar": False, "draws": 200}
    joint, apart = (declared(NAMES[:2], way, 0.25).with_data(study.data) for way in (False, True))
    expected = joint.fit(**options).summary()["map"]
    found = apart.fit(executor=1, directory=tmp_path, **options).summary()["map"]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert len(list(tmp_path.rglob("*.npz"))) == 2


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_separate_chains_are_judged_together(study, tmp_path):
    apart = declared(NAMES[:2], True, 0.25).with_data(study.data)
    fit = apart.fit(seed=1, draws=100, tune=100, chains=2, executor=1, progressbar=False)
    verdict = eb.load(fit.save(tmp_path)).diagnose()
    assert 0.3 < verdict.bfmi < 2
    assert verdict.r_hat < 1.1
    assert fit.record["target_accept"] >= 0.9


def test_mistakes(study):
    point = study.at(TRUTH)
    for text, message in [
        ("unit(I, 'z')", "no town 'z'"),
        ("unit(I)", "Say which unit"),
        ("each(elasticity(R0, b0))", "Put it outside"),
    ]:
        with pytest.raises(eb.EpibayesError, match=message):
            point.evaluate(text)
    with pytest.raises(eb.EpibayesError, match="share 'gamma'"):
        declared(separately=True)
    with pytest.raises(eb.EpibayesError, match="not in coords"):
        study.replace(process={"kind": "units", "over": "city"})
    with pytest.raises(eb.EpibayesError, match="has one population"):
        single(0).by_unit({"peak": "max(I)"})
    with pytest.raises(eb.EpibayesError, match="not one number for each unit"):
        point.by_unit({"path": "I"})
