"""The weekly job: regions, versions of data, pooling and updates, against a grid integral."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import epibayes as eb
from epibayes.cli import main
from epibayes.inference.density import inputs
from epibayes.workflow.regions.results import folder_names

MODEL = """\
[flows]
leaving = "I -> R: gamma * I"
[initial]
I = "N"
[parameters]
N = 1
gamma = "LogNormal(mu=log(0.01), sigma=0.5)"
[observe.cases]
mean = "leaving"
likelihood = "poisson"
"""
WEEK = pd.Timedelta(days=7)
WEEKS = pd.date_range("2024-01-06", periods=16, freq="7D")
SIZES = {"01": 90_000, "02": 50_000, "03": 70_000, "04": 40}
PLACES = pd.DataFrame({"state": list(SIZES), "name": list("ABCD"), "people": list(SIZES.values())})
QUIET = {"executor": 1, "progressbar": False}


def expected(size, gamma, rows=16):
    return -np.diff(size * np.exp(-np.multiply.outer(gamma, 7 * np.arange(rows + 1))))


RNG = np.random.default_rng(5)
FINAL = pd.concat(
    pd.DataFrame({"state": state, "date": WEEKS, "cases": RNG.poisson(expected(size, 0.015))})
    for state, size in SIZES.items()
).reset_index(drop=True)
# Each count is first published a week after its date, at 70% of what it comes to a week later.
FIRST = FINAL.assign(published=FINAL["date"] + WEEK, cases=RNG.binomial(FINAL["cases"], 0.7))
VERSIONS = pd.concat([FIRST, FINAL.assign(published=FINAL["date"] + 2 * WEEK)], ignore_index=True)
VERSIONS = VERSIONS[VERSIONS["published"] <= WEEKS[-1] + WEEK]


def exact(size, counts):
    """The posterior mean and sd of gamma."""
    grid = np.exp(np.linspace(-7, -2, 40_001))
    density = stats.poisson.logpmf(counts, expected(size, grid, len(counts))).sum(1)
    weights = special.softmax(density + stats.norm.logpdf(np.log(grid), np.log(0.01), 0.5))
    return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)


def assert_exact(row, size, counts):
    mean, sd = exact(size, np.asarray(counts))
    assert row["mean"] == pytest.approx(mean, abs=4.5 * sd / np.sqrt(row["ess_bulk"]))
    assert row["sd"] == pytest.approx(sd, rel=0.17)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("regions") / "drain.toml"
    path.write_text(MODEL)
    return path


def job(model, data=FINAL, **options):
    return eb.Regions(model, data, by="state", values=PLACES, take={"N": "people"}, **options)


@pytest.fixture(scope="module")
def week(model):
    return job(model).fit(**QUIET)


def test_each_region_has_the_posterior_of_its_own_data_and_population(week):
    assert (week.table["status"] == "converged").all()
    assert list(week.table["name"]) == list("ABCD")
    for state, rows in FINAL.groupby("state"):
        assert_exact(week.estimates.loc[state, "gamma"], SIZES[state], rows["cases"])
    assert week["02"].study.parameters["N"] == 50_000


def test_the_forecasts_have_the_hubs_form_and_the_models_mean(week):
    table = week.forecasts()
    assert len(table) == 4 * 4 * 23
    assert set(table["reference_date"]) == {"2024-04-27"}
    middle = table[(table["location"] == "01") & (table["output_type_id"] == 0.5)]
    assert list(middle["horizon"]) == [0, 1, 2, 3]
    np.testing.assert_allclose(middle["value"], expected(90_000, 0.015, 20)[16:], rtol=0.01)
    alone = week["01"].hub_forecast(28, location="01")
    pd.testing.assert_frame_equal(alone, table[:92], rtol=0.02)


def test_a_region_that_fails_does_not_stop_the_rest(model):
    broken = FINAL.astype({"cases": object})
    broken.loc[3, "cases"] = "many"
    broken = pd.concat([broken, FINAL[FINAL["state"] == "02"].assign(state="05")])
    places = PLACES.assign(people=[90_000, 50_000, -5, "?"])
    with pytest.warns(eb.EpibayesWarning, match="failed"):
        fits = eb.Regions(model, broken, by="state", values=places, take={"N": "people"}).fit(
            **QUIET
        )
    assert list(fits.table["status"]) == ["failed", "converged", "failed", "failed", "failed"]
    assert "many" in fits.failed["01"]
    assert "not a number" in fits.failed["04"]
    assert "no row" in fits.failed["05"]


def test_pooling_draws_a_small_region_towards_the_others(model, week):
    pooled = job(model, pool="gamma").fit(**QUIET)
    alone, shrunk = (fits.estimates.loc["04", "gamma"] for fits in (week, pooled))
    assert shrunk["sd"] < alone["sd"] / 2
    assert shrunk["median"] == pytest.approx(0.015, rel=0.05)
    assert pooled.between.loc["gamma", "sd"] < 0.15  # a priori it is 0.25


def test_learned_backfill_completes_the_newest_count(model):
    fits = job(model, VERSIONS, as_of="published", only=["01"]).fit(**QUIET)
    nowcast = fits.nowcasts().set_index("output_type_id")
    assert set(nowcast["horizon"]) == {-1}
    assert nowcast["value"][0.01] < FINAL["cases"][15] < nowcast["value"][0.99]
    assert nowcast["value"][0.01] > 1.3 * FIRST["cases"][15]
    assert fits.estimates.loc[("01", "gamma"), "mean"] == pytest.approx(0.015, rel=0.02)


def test_a_backtest_knows_nothing_that_was_published_later(model):
    def run(data):
        return job(model, data, as_of="published", only=["01"]).backtest(WEEKS[9:11], **QUIET)

    later = VERSIONS["published"] > WEEKS[9]
    honest, other = run(VERSIONS), run(VERSIONS.assign(cases=VERSIONS["cases"] * (1 + later)))
    pd.testing.assert_frame_equal(honest.forecasts[:92], other.forecasts[:92])
    assert (honest.forecasts["value"][92:] != other.forecasts["value"][92:]).any()
    assert honest.scores().loc["all", "relative"] < 0.3


def test_one_studys_backtest_uses_the_versions_too(model):
    own = VERSIONS[VERSIONS["state"] == "01"].drop(columns="state")

    def run(data):
        study = eb.read_model(model, data, as_of="published").with_parameters(N=90_000)
        return study.backtest([WEEKS[8]], versions=data, **QUIET).forecasts

    doubled = own.assign(cases=own["cases"] * (1 + (own["published"] > WEEKS[9])))
    columns = ["q2.5", "median", "q97.5", "baseline_median"]
    pd.testing.assert_frame_equal(run(own)[columns], run(doubled)[columns])
    with pytest.raises(eb.EpibayesError, match="only the newest"):
        eb.read_model(model, own, as_of="published").backtest(1)


def test_a_model_file_learns_the_backfill_of_data_with_versions(model):
    own = VERSIONS[VERSIONS["state"] == "01"].drop(columns="state")
    study = eb.read_model(model, own, as_of="published", known_on=WEEKS[9])
    assert study.data["cases"].iloc[-1] == FIRST["cases"][8]
    assert "backfill_cases" in study.definitions.priors
    assert np.exp(study.parameters["_backfill_cases_mu"]) == pytest.approx([0.7], abs=0.01)


def test_an_update_takes_new_rows_and_revisions(week):
    rows = pd.DataFrame({"date": [WEEKS[-1], WEEKS[-1] + WEEK], "cases": [700, 950]})
    updated = week["02"].update(rows, seed=1, cores=1, progressbar=False)
    counts = [*FINAL["cases"][16:31], 700, 950]
    assert list(updated.study.data["cases"]) == counts
    assert updated.diagnose().converged
    assert_exact(updated.summary().loc["gamma"], 50_000, counts)


def test_each_region_has_its_own_covariate(model, tmp_path):
    path = tmp_path / "tested.toml"
    covariate = 'share = { schedule = "covariate", column = "tested" }\n[observe'
    path.write_text(MODEL.replace('"leaving"', '"share * leaving"').replace("[observe", covariate))
    data = FINAL[:32].assign(tested=np.repeat([1, 0.5], 16))
    data["cases"] = (data["cases"] * data["tested"]).round()
    estimates = job(path, data).fit(**QUIET).estimates
    np.testing.assert_allclose(estimates.xs("gamma", level="name")["mean"], 0.015, rtol=0.03)


def test_a_number_that_bounds_a_prior_is_not_left_open(model):
    study = eb.read_model(model, FINAL[:16].drop(columns="state"))
    assert list(inputs.template(study, ["N"])[1]) == ["N"]
    bounded = study.with_parameters(gamma="Uniform(lower=0, upper=1 / N)")
    assert inputs.template(bounded, ["N"])[1] == {}


def test_folders_are_safe_and_distinct():
    labels = ["06", "East", "US", "us", "../up", "a/b", "a_b", "北京", "上海"]
    names = list(folder_names(labels).values())
    assert names[:2] == labels[:2]
    assert len({name.lower() for name in names}) == len(labels)
    assert not any(set(name) & set("./\\") for name in names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": ["1"]}, "no state '1'"),
        ({"pool": "gama"}, "Did you mean 'gamma'"),
        ({"ahead": 0}, "number of rows"),
        ({"target": {"case": "x"}}, "no series 'case'"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        job(model, **options).fit(**QUIET)


@pytest.mark.slow
def test_two_weeks_on_the_command_line(model, tmp_path, monkeypatch):
    def run(*words):
        result = CliRunner().invoke(main, [str(word) for word in words])
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    VERSIONS.to_csv("all.csv", index=False)
    PLACES.to_csv("places.csv", index=False)
    flags = "--by state --as-of published --values places.csv --take N=people --only 01,02"
    first = ["regions", model, "--data", "all.csv", *flags.split(), "--known-on", "2024-03-09"]
    printed = run(*first, "--workers", 1, "--out", "a")
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "a/tasks").iterdir()}
    assert run(*first, "--workers", 1, "--out", "a") == printed
    assert kept == {path: path.stat().st_mtime_ns for path in (tmp_path / "a/tasks").iterdir()}
    assert "2 of 2 regions converged" in (tmp_path / "a/report.html").read_text()

    run(
        "update", "a", "--data", "all.csv", "--known-on", "2024-03-16", "--workers", 1, "--out", "b"
    )
    assert eb.load("b/regions/02").study.data.index[-1] == pd.Timestamp("2024-03-09")
    run("ensemble", "a/forecasts.csv", "b/forecasts.csv", "--out", "both.csv")
    truth = ["--data", "all.csv", "--by", "state", "--as-of", "published"]
    scores = json.loads(run("score", "both.csv", *truth, "--per", "location", "--json"))
    assert [(row["location"], row["forecasts"]) for row in scores] == [
        ("01", 8),
        ("02", 8),
        ("all", 16),
    ]

    FINAL[16:32].drop(columns="state").to_csv("one.csv", index=False)
    run("update", "b/regions/02", "--data", "one.csv", "--out", "c")
    assert len(run("forecast", "c", "--hub", "02", "--samples", 10).splitlines()) == 1 + 4 * 10
