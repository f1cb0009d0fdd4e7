import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import epibayes as eb
from epibayes.cli import main
from epibayes.inference.results import assemble
from epibayes.inference.samplers.settings import Samples, Settings

DRAIN = eb.System(leaving="I -> R: gamma * I")
DAYS = pd.date_range("2024-01-01", periods=28)
FLOW = 10_000 * np.exp(-0.05 * np.arange(100)) * -np.expm1(-0.05)
COUNT = 4000


def fit_of(observation=None, values=None, index=DAYS, **fields):
    """A fit whose posterior is all but a point, at gamma = 0.05."""
    study = eb.Study(
        DRAIN,
        parameters={"gamma": "LogNormal(mu=-3, sigma=1)"},
        initial={"I": 10_000},
        observe={"y": observation or eb.Observation("leaving", "poisson")},
        data=pd.DataFrame({"y": FLOW[: len(index)].round() if values is None else values}, index),
        **fields,
    )
    record = {"sampler": "smc", "seed": 1, "steps": 1}
    samples = Samples({"gamma": np.random.default_rng(0).normal(0.05, 1e-9, COUNT)}, 4, record)
    return eb.Fit(study, assemble(study, samples, None, 1, Settings(1)), record)


def assert_means(table, expected):
    assert (abs(table["mean"] - expected) < 4.5 * table["sd"] / np.sqrt(COUNT)).all()


@pytest.fixture(scope="module")
def fit():
    return fit_of(fit_until=DAYS[24])


def test_a_forecast_follows_the_fitted_rows_and_shows_what_was_held_out(fit):
    table = fit.forecast().loc["y"]
    assert list(table.index) == list(pd.date_range(DAYS[25], periods=14))
    assert_means(table, FLOW[25:39])
    np.testing.assert_allclose(table["q97.5"], stats.poisson.ppf(0.975, FLOW[25:39]), atol=3)
    np.testing.assert_array_equal(table["observed"], [*FLOW[25:28].round(), *[np.nan] * 11])


def test_weekly_data_get_weekly_forecasts():
    table = fit_of(index=DAYS[6::7]).forecast().loc["y"]
    assert list(table.index) == list(pd.date_range("2024-02-04", periods=4, freq="7D"))
    assert_means(table, FLOW[28:56].reshape(4, 7).sum(axis=1))


@pytest.mark.parametrize("changes_at", ["end", "start"])
def test_a_change_acts_from_the_last_fitted_row(changes_at):
    table = fit_of(changes_at=changes_at).forecast(2, scale={"gamma": 2})
    assert_means(table, 10_000 * np.exp(-1.4 - 0.1 * np.arange(2)) * -np.expm1(-0.1))


def test_a_scenario_that_changes_nothing_gives_the_same_forecast(fit):
    pd.testing.assert_frame_equal(fit.forecast(5, scale={"gamma": 1}), fit.forecast(5))


def test_predictions_cover_every_row_and_may_look_one_step_ahead():
    observation = eb.Observation("leaving", "normal-ar", sigma=1, phi=0.5)
    fit = fit_of(observation, FLOW[:28] + 100)
    free, stepped = (
        fit.predict(until="2024-01-30", one_step=one_step)["y"].mean(("chain", "draw")) - FLOW[:30]
        for one_step in (False, True)
    )
    np.testing.assert_allclose(free, [0] * 28 + [50, 25], atol=0.1)
    np.testing.assert_allclose(stepped, [0] + [50] * 28 + [25], atol=0.1)


def test_a_nowcast_is_the_final_count_given_the_count_so_far():
    values = np.append(FLOW[:26].round(), [60, 70])
    table = fit_of(eb.Observation("leaving", alpha=5, truncation=[0.3, 0.4, 0.3]), values).nowcast()
    assert list(table.loc["y"].index) == list(DAYS[-2:])
    final = np.arange(3000)[:, None]
    weights = stats.nbinom.pmf(final, 5, 5 / (5 + FLOW[26:28]))
    weights *= stats.binom.pmf([60, 70], final, [0.7, 0.3])
    weights /= weights.sum(0)
    mean = (final * weights).sum(0)
    assert_means(table, mean)
    np.testing.assert_allclose(table["sd"], np.sqrt(((final - mean) ** 2 * weights).sum(0)), 0.06)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.forecast(0), "positive number"),
        (lambda fit: fit.forecast("2024-03-01"), "positive number"),
        (lambda fit: fit.forecast(0.5), "Look further ahead"),
        (lambda fit: fit.forecast(1e8), "too far"),
        (lambda fit: fit.forecast(3, until="2024-03-01"), "not both"),
        (lambda fit: fit.forecast(scale={"gama": 2}), "Did you mean 'gamma'"),
        (lambda fit: fit.nowcast(), "No series is truncated"),
    ],
)
def test_mistakes_are_named(fit, ask, message):
    with pytest.raises(eb.EpibayesError, match=message):
        ask(fit)


def test_the_command_prints_the_same_forecast_in_each_form(fit, tmp_path):
    def run(*flags):
        return CliRunner().invoke(main, ["forecast", str(tmp_path), "--horizon", "2", *flags])

    fit.save(tmp_path)
    medians = list(fit.forecast(2, scale={"gamma": 2})["median"])
    doubled = ["--scale", "gamma=2"]
    assert [row["median"] for row in json.loads(run(*doubled, "--json").stdout)] == medians
    assert list(pd.read_csv(io.StringIO(run(*doubled, "--csv").stdout))["median"]) == medians
    assert ["2024-01-26", f"{medians[0]:.0f}"] in (
        line.split()[:2] for line in run(*doubled).stdout.splitlines()
    )
    assert run("--from", "2024-02-01").exit_code == run("--nowcast").exit_code == 2
