import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import epibayes as eb
from epibayes.analysis.forecasting import scoring
from epibayes.analysis.forecasting.as_of import as_known_at, without_foresight
from epibayes.cli import main
from epibayes.simulation.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")

DRAIN = eb.System(leaving="I -> R: gamma * I")
DAYS = pd.date_range("2024-01-01", periods=60)
FLOW = 50_000 * np.exp(-0.05 * np.arange(60)) * -np.expm1(-0.05)
COUNTS = np.random.default_rng(2).negative_binomial(50, 50 / (50 + FLOW))
QUICK = {"sampler": "map", "draws": 1000, "executor": 1, "progressbar": False}


def study(values=COUNTS, likelihood="negbin-ar", gamma="LogNormal(mu=-3, sigma=0.5)", **fields):
    return eb.Study(
        DRAIN,
        parameters={"gamma": gamma},
        initial={"I": 50_000},
        observe={"y": eb.Observation("leaving", likelihood)},
        data=pd.DataFrame({"y": values}, DAYS),
        **{"steps": 1} | fields,
    )


def test_the_crps_of_normal_draws_has_its_closed_form():
    drawn = 3 + 2 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None].repeat(3, axis=1)
    z = np.array([0, -1, 2.5])
    expected = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    found = scoring.score(3 + 2 * z, drawn, logged=False)
    np.testing.assert_allclose(found["crps"], expected, rtol=2e-3)
    assert list(found["covered"]) == [True, True, False]


def test_the_baseline_has_no_trend_and_widens_with_the_root_of_time():
    history, rng = np.expm1(5 + 0.1 * np.arange(30)), np.random.default_rng(0)
    logs = np.log1p(scoring.baseline(history, 9, 10_000, rng, log=True))
    np.testing.assert_allclose(logs.mean(0), 7.9, atol=4.5 * 0.3 / 100)
    np.testing.assert_allclose(logs.std(0), 0.1 * np.sqrt(np.arange(1, 10)), rtol=0.04)
    assert set(scoring.baseline(np.array([7.0, 3]), 1, 50, rng).ravel()) == {0, 7}
    totals = scoring.baseline(np.arange(0.0, 50, 5), 3, 2, rng, totals=True)
    np.testing.assert_allclose(totals, [[50, 55, 60]] * 2)


@pytest.mark.parametrize("changes_at", ["end", "start"])
@pytest.mark.parametrize(
    "schedule",
    [
        eb.stages([0.01, 0.02, 0.03], ["2024-01-10", "2024-01-31"]),
        eb.linear([0.01, 0.06], ["2024-01-10", "2024-02-20"]),
        eb.stages([0.01, eb.linear([0.02, 0.06], ["2024-01-20", "2024-02-20"])], ["2024-01-10"]),
    ],
    ids=["stages", "linear", "nested"],
)
def test_no_schedule_changes_after_the_origin(schedule, changes_at):
    declared = as_known_at(study(gamma=schedule, changes_at=changes_at), DAYS[29])
    run = Draws.of(declared, {}, 1).run()
    free, held = run.series("gamma")[:, 0], without_foresight(run).series("gamma")[:, 0]
    assert free[-1] > free[29]
    np.testing.assert_allclose(held, np.append(free[:30], np.full(30, free[29])))


def test_a_default_prior_forgets_the_later_data_even_after_saving():
    saved = eb.Study.from_dict(study(COUNTS[::-1], "normal").to_dict())
    early = as_known_at(saved, DAYS[19]).definitions["sigma_y"]
    assert str(early) == f"HalfNormal(sigma={COUNTS[::-1][:20].std().round(-1):g})"


@pytest.fixture(scope="module")
def result():
    return study().backtest([DAYS[19], DAYS[39]], **QUICK)


def test_a_right_model_covers_its_data_and_beats_the_baseline(result):
    assert list(result.scores.index) == [("y", 7), ("y", 14)]
    assert list(result.scores["values"]) == [14, 14]
    assert result.forecasts["covered"].sum() >= stats.binom.ppf(0.001, 28, 0.95)
    assert (result.scores["relative"] < 1).all()
    assert not result.fits["failed"].any()
    np.testing.assert_array_equal(result.forecasts["observed"], COUNTS[np.r_[20:34, 40:54]])


def test_data_after_an_origin_do_not_reach_its_forecast(result):
    thinned = study(np.where(np.arange(60) > 19, COUNTS // 3, COUNTS))
    other = thinned.backtest([DAYS[19], DAYS[39]], **QUICK).forecasts
    columns = ["q2.5", "median", "q97.5", "baseline_median"]
    pd.testing.assert_frame_equal(other[columns][:14], result.forecasts[columns][:14])
    assert other["median"][14] < 0.7 * result.forecasts["median"][14]


@pytest.mark.slow
def test_a_walk_keeps_walking_as_in_a_fit_that_ends_at_the_origin():
    declared = study(gamma=eb.random_walk(0.05, 0.1), likelihood="negbin")
    options = {"draws": 500, "tune": 300, "progressbar": False}
    scored = declared.backtest([DAYS[19]], executor=1, **options).forecasts
    alone = declared.replace(fit_until=DAYS[19]).fit(seed=1, cores=1, **options).forecast(14)
    for key in ("q2.5", "median", "q97.5"):  # a 2.5% quantile of 500 draws has an sd of 0.12 sd
        assert (abs(scored[key].to_numpy() - alone[key]) < 0.7 * alone["sd"]).all()


@pytest.mark.slow
def test_the_command_saves_its_tables_and_resumes(tmp_path):
    flags = ["fangcang", "--origins", "1", "--sampler", "map", "--workers", "1", "--json"]
    first = CliRunner().invoke(main, ["backtest", *flags, "--out", str(tmp_path)])
    (kept,) = (tmp_path / "tasks").iterdir()
    written = kept.stat().st_mtime_ns
    again = CliRunner().invoke(main, ["backtest", *flags, "--out", str(tmp_path)])
    assert (again.stdout, kept.stat().st_mtime_ns) == (first.stdout, written)
    assert len(json.loads(first.stdout)) == len(pd.read_csv(tmp_path / "scores.csv")) == 8
    assert len(pd.read_csv(tmp_path / "forecasts.csv")) == 14 + 14 + 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"origins": 100}, "room for 26 origins"),
        ({"origins": 0}, "room for"),
        ({"origins": ["2024-05-01"]}, "data before and after"),
        ({"origins": []}, "data before and after"),
        ({"horizons": [7, -1]}, "positive number"),
        ({"horizons": []}, "at least one"),
        ({"sampler": "nut"}, "Did you mean 'nuts'"),
    ],
)
def test_mistakes_are_named_before_anything_is_fitted(arguments, message):
    with pytest.raises(eb.EpibayesError, match=message):
        study().backtest(**arguments)
