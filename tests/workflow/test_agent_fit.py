"""Calibration of the agent model, from the study to the command line."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import epibayes as eb
from epibayes import agents
from epibayes.cli import main
from epibayes.inference.abc import fitting as agent_fitting
from epibayes.inference.abc import model as agent_model
from epibayes.inference.abc import summaries
from epibayes.papers import reopening

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")

SMALL = {"draws": 60, "chains": 2, "pilot": 300, "index_cases": 400, "progressbar": False}
SMALL |= {"threshold": 0.3, "correlation_threshold": 0.03}  # fewer stages
SEIR = {"initial_cases": 5, "risk": 0.05, "onset": 0.5, "mild_recovery": 0.25}


@pytest.fixture(scope="module")
def study():
    return reopening.study(agents=800)


@pytest.fixture(scope="module")
def fit(study):
    return study.fit(seed=1, cores=1, **SMALL)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    return str(fit.save(tmp_path_factory.mktemp("agents")))


def mixed(data=None, size=2000, **fields):
    data = pd.Series(1, pd.RangeIndex(1, 21, name="day")) if data is None else data
    values = SEIR | {"community_contacts": "Uniform(lower=5, upper=20)"}
    values |= fields.pop("parameters", {})
    crowd = agents.Population.synthesize(size, seed=0)
    return eb.AgentStudy(crowd, parameters=values, data=data, **fields)


def run(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def test_the_posterior_holds_the_truth_and_has_learned(fit):
    assert isinstance(fit, eb.Fit)
    assert list(fit.summary().index) == ["R0", "community_contacts", "testing"]
    # Not R0: its interval leaves out the error of counting, which is large with so few index cases.
    assert list(fit.compare()["verdict"].iloc[1:]) == ["inside", "inside"]
    assert fit.idata.posterior["testing"].std() < 0.8 * fit.idata.prior["testing"].std()
    assert not fit.record["problems"]
    assert "log_evidence" not in fit.record


def test_a_saved_fit_answers_as_before(fit, saved):
    back = eb.load(saved)
    assert repr(back) == repr(fit)
    assert repr(pickle.loads(pickle.dumps(back.study))) == repr(fit.study)
    question = {"scenario": "threshold-100", "draws": 6, "until": 60}
    pd.testing.assert_frame_equal(back.counterfactual(**question), fit.counterfactual(**question))


def test_r0_matches_the_closed_form_of_a_well_mixed_population():
    contacts = np.linspace(5, 20, 300)
    r0, note = agent_fitting.counted_r0(
        mixed(), {"community_contacts": contacts}, 8000, np.random.default_rng(1)
    )
    # Secondary cases have an sd of about R0 + 0.5, and the error is thrice as large at the ends.
    exact = 0.05 * contacts / 0.25
    np.testing.assert_array_less(abs(r0 - exact), 4 * 3 * (exact + 0.5) / 8000**0.5)
    assert r0.mean() == pytest.approx(exact.mean(), abs=4 * 3 / 8000**0.5)
    assert "misses" not in note


def test_weekly_rows_with_a_gap_are_totals_of_their_own_days():
    weeks = pd.Series(
        [3, 9, np.nan, 20, 9, 4, 1], pd.date_range("2023-01-08", periods=7, freq="7D")
    )
    daily, rng = np.arange(1, 53), np.random.default_rng(0)
    study = mixed(weeks, people=6000, start="2022-12-29")
    expected = [3 * daily[end - 7 : end].sum() for end in (10, 17, 31, 38, 45, 52)]
    assert study.observed(daily, 1.0, rng).tolist() == expected
    assert study.replace(series="severe").observed(daily, 1.0, rng)[:2].tolist() == [30, 51]
    halves = study.observed(np.tile(daily, (400, 1)), 0.5, rng).mean(0)
    np.testing.assert_array_less(abs(halves - np.divide(expected, 2)), np.sqrt(expected) / 10)


def test_a_scenario_that_changes_nothing_equals_the_baseline(fit):
    table = fit.counterfactual(scale={"testing": 1}, start=20, draws=10, until=80)
    assert (table.xs("difference", level="quantity") == 0).all(axis=None)
    assert table.loc[("custom", "infections", "baseline"), "sd"] > 0


def test_a_dated_change_is_the_simulators_own_run(fit):
    change = eb.Scenario(
        set={"testing": "min(3 * testing, 1)"}, scale={"risk": 0.5}, start=9, end=20
    )
    found = fit.evaluate("onsets", change, until=30)
    before = fit.evaluate("onsets", until=30)
    xr.testing.assert_equal(found.sel(time=slice(9)), before.sel(time=slice(9)))
    draw = {name: fit.idata.posterior[name].values[1, 7] for name in fit.study.priors}
    during = {"testing": min(3 * draw["testing"], 1), "risk": 0.015}
    alone = agents.simulate(
        reopening.shenzhen(800),
        reopening.PARAMETERS.replace(draw),
        30,
        seed=int(fit._simulator().seeds[67]),
        changes={10: during, 21: {"testing": draw["testing"], "risk": 0.03}},
    )
    np.testing.assert_array_equal(found[1, 7], alone["onsets"])


def test_the_papers_scenarios_over_the_posterior(fit):
    table = fit.counterfactual(["threshold-100", "no-testing"], draws=20, until=120)["mean"]
    change = table.xs("difference", level="quantity").unstack("scenario")
    for outcome in ("peak_severe", "days_over_capacity", "long_covid"):
        assert change.loc[outcome, "threshold-100"] < min(0, change.loc[outcome, "no-testing"])
    assert table["no-testing", "days_restricted", "scenario"] == 0
    roomy = fit.counterfactual("no-testing", capacity=800, draws=4, until=40)
    assert (roomy["q97.5"].xs("days_over_capacity", level="outcome") == 0).all()
    late = fit.counterfactual("no-testing", start=39, draws=4, until=40)
    assert late.loc[("no-testing", "days_restricted", "scenario"), "mean"] > 0


def test_options_can_be_set(fit):
    options = {"household_mixing": False, "tracing": "none", "lockdown_threshold": None}
    table = fit.counterfactual(set=options, outcomes={"n": "sum(traced)"}, draws=4, until=30)[
        "mean"
    ]
    assert table["custom", "n", "scenario"] == 0 < table["custom", "n", "baseline"]


def test_data_unlike_the_posteriors_runs_are_a_problem(fit):
    predicted = fit.idata.posterior_predictive["onsets"].values.reshape(120, -1)
    tenth = fit.study.replace(data=fit.study.data // 10)
    (problem,), _ = agent_fitting.mismatch(tenth, predicted)
    assert "does not match the data (total" in problem


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.study.fit("nuts"), "needs the gradient"),
        (lambda fit: fit.study.fit(tune=100), "belong to NUTS"),
        (lambda fit: fit.study.fit(tolerance=0), "tolerance is 0"),
        (lambda fit: fit.study.at(testing=0.1), "is an agent model"),
        (lambda fit: fit.study.with_data(fit.study.data), "simulated series"),
        (lambda fit: fit.sensitivity(), "next-generation matrix"),
        (lambda fit: fit._draws(), "no likelihood for each observation"),
        (lambda fit: fit.counterfactual("threshold-5"), "no scenario"),
        (lambda fit: fit.counterfactual(set={"tesing": 0}), "Did you mean 'testing'"),
        (lambda fit: fit.counterfactual(set={"testing": 2}), "from 0 to 1"),
        (lambda fit: fit.counterfactual(set={"testing": 0}, start=400), "no simulated day"),
        (lambda fit: fit.counterfactual(set={"initial_cases": 3}, start=5), "from the start"),
        (lambda fit: fit.counterfactual(set={"risk": 0}, on="cases > 9"), "takes no `on`"),
        (lambda fit: fit.counterfactual(shift=3), "no schedules"),
        (lambda fit: fit.counterfactual(outcomes={"x": "severe"}, draws=2), "every day"),
        (lambda fit: fit.evaluate("max(sever)"), "Did you mean 'severe'"),
        (lambda fit: fit.evaluate("R0", "no-testing"), "only as fitted"),
    ],
)
def test_what_does_not_apply_is_refused(fit, ask, message):
    with pytest.raises(eb.EpibayesError, match=message):
        ask(fit)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: reopening.study("negbin"), "takes no likelihood"),
        (lambda: reopening.study(data=pd.Series([1, 2, 3])), "how many people"),
        (lambda: reopening.study(population=100, agents=200), "from 1 to 100"),
        (lambda: mixed(series="onset"), "Did you mean 'onsets'"),
        (lambda: mixed(pd.Series(3000, range(1, 9))), "population of 2,000"),
        (lambda: mixed(pd.Series(0, range(1, 9))), "not all zero"),
        (lambda: mixed(pd.Series(1, np.arange(1, 9) / 2)), "whole days"),
        (lambda: mixed(pd.DataFrame({"day": range(1, 9), "a": 1, "b": 2})), "fits one series"),
        (lambda: mixed(parameters={"reporting": 2}), "reporting is 2"),
        (lambda: mixed(parameters={"community_contacts": 3}).fit(), "nothing to estimate"),
        (lambda: mixed(parameters={"risk": "Normal(mu=0, sigma=1)"}).fit(), "stays in range"),
    ],
)
def test_bad_studies(make, message):
    with pytest.raises(eb.EpibayesError, match=message):
        make()


def test_every_command_says_that_the_data_are_simulated(saved):
    for arguments in (
        ["show", "reopening", "--option", "agents=800"],
        ["summary", saved],
        ["compare", saved],
        ["scenario", saved, "--set", "testing=0.5", "--from", 10, "--until", 20],
    ):
        result = run(*arguments)
        assert result.exit_code == 0, result.output
        assert "This model simulated the data" in result.stdout
    refused = run("sensitivity", saved)
    assert (refused.exit_code, "next-generation" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_fit_on_two_cores(study, fit):
    again = study.fit(seed=1, cores=2, **SMALL)
    for group in ("posterior", "posterior_predictive"):
        xr.testing.assert_equal(again._groups[group], fit._groups[group])


@pytest.mark.slow
def test_smc_agrees_with_importance_sampling_from_the_prior(study):
    import pymc as pm

    rows = study.rows
    table = agent_model.run_pilot(study, 4000, np.random.default_rng(5), executor=1)
    summary = table.summary(rows.days, rows.values, 0.6)
    found, observed = (
        summary(summaries.features(x, rows.days)) for x in (table.series, rows.values)
    )
    weights = np.exp(-0.5 * (((found - observed) / summary.tolerance) ** 2).sum(1))
    weights /= weights.sum()
    with agent_model.uncompiled(), agent_model.build_model(study, summary):
        sampled = pm.sample_smc(
            300,
            chains=1,
            cores=1,
            random_seed=1,
            progressbar=False,
            compile_kwargs={"mode": agent_model.MODE},
        )
    error = np.sqrt(weights @ weights + 1 / 150)
    for name, draws in table.draws.items():
        mean = weights @ draws
        sd = np.sqrt(weights @ (draws - mean) ** 2)
        assert float(sampled.posterior[name].mean()) == pytest.approx(mean, abs=4 * error * sd)
        assert float(sampled.posterior[name].std()) == pytest.approx(sd, rel=4 * error / 2**0.5)


@pytest.mark.slow
def test_a_users_dated_and_under_reported_series(tmp_path):
    truth = reopening.PARAMETERS.replace(community_contacts=13, testing=0.2, initial_cases=20)
    onsets = agents.simulate(reopening.shenzhen(2000), truth, 50, seed=3)["onsets"]
    counted = np.random.default_rng(0).binomial(onsets, 0.3)
    table = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=50), "cases": counted})
    table.to_csv(tmp_path / "cases.csv", index=False)
    result = run(
        *f"fit reopening --data {tmp_path}/cases.csv --out {tmp_path}/run --seed 1".split(),
        *["--option", "population=2000", "--option", "agents=1000", "--cores", 1],
        *["--draws", 80, "--chains", 2, "--sampler-option", "index_cases=400"],
        *["--sampler-option", "threshold=0.3", "--sampler-option", "correlation_threshold=0.03"],
    )
    assert result.exit_code == 0, result.output
    assert "simulated the data" not in result.output
    posterior = pd.read_csv(tmp_path / "run" / "summary.csv", index_col="name")
    assert (
        0.2 < posterior.loc["reporting", "q2.5"] < 0.3 < posterior.loc["reporting", "q97.5"] < 0.5
    )
    change = ["--set", "testing=0.9", "--from", "2023-01-05", "--until", "2023-02-01", "--json"]
    rows = json.loads(run("scenario", tmp_path / "run", *change).stdout)
    (averted,) = (r for r in rows if (r["outcome"], r["quantity"]) == ("peak_cases", "averted"))
    assert averted["median"] > 0
