"""The hubverse's format, its scores and its ensembles."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from epibayes import EpibayesError
from epibayes.analysis.forecasting import hub_scores, hubs, scoring
from epibayes.analysis.forecasting.versions import Versions

LEVELS = np.array(hubs.LEVELS)
WEEKS = pd.date_range("2024-01-06", periods=12, freq="7D")


def normal(mean, sd, location="01", reference="2024-03-02"):
    """A hub's table of normal quantiles for two weeks."""
    drawn = scipy.stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, mean, sd)
    labels = {"reference_date": reference, "target": "cases", "location": location}
    return hubs.to_hub(np.column_stack([drawn, drawn]), WEEKS[8:10], np.arange(2), labels)


def test_the_score_and_its_parts_follow_the_definition_by_intervals():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.gamma(3, 10, (50, 23)), axis=1), rng.gamma(2, 20, 50)
    alpha, low, high = 2 * LEVELS[:11], x[:, :11], x[:, :11:-1]
    parts = {
        "dispersion": (alpha / 2 * (high - low)).sum(1),
        "overprediction": (low - y[:, None]).clip(0).sum(1) + (x[:, 11] - y).clip(0) / 2,
        "underprediction": (y[:, None] - high).clip(0).sum(1) + (y - x[:, 11]).clip(0) / 2,
    }
    found = scoring.interval_scores(y, x, LEVELS)
    for name, value in parts.items():
        np.testing.assert_allclose(found[name], value / 11.5)
    np.testing.assert_allclose(found["wis"], sum(parts.values()) / 11.5)
    on_logs = scoring.interval_scores(np.log1p(y), np.log1p(x), LEVELS)
    np.testing.assert_allclose(found["wis_log"], on_logs["wis"])
    assert (found["coverage_95"] == ((x[:, 1] <= y) & (y <= x[:, 21]))).all()
    assert (found["coverage_50"] == ((x[:, 6] <= y) & (y <= x[:, 16]))).all()


def test_a_file_comes_back_as_it_was_written(tmp_path):
    table = normal(100, 10)
    table.to_csv(tmp_path / "a.csv", index=False)
    assert list(table) == [
        *("reference_date", "target", "horizon", "target_end_date", "location"),
        *("output_type", "output_type_id", "value"),
    ]
    pd.testing.assert_frame_equal(hubs.read_hub(tmp_path / "a.csv"), table, check_dtype=False)


def test_a_sample_is_one_path_through_the_dates():
    drawn = np.arange(200.0)[:, None] + [0, 1000]
    labels = {"reference_date": WEEKS[8], "target": "cases", "location": "01"}
    table = hubs.to_hub(drawn, WEEKS[8:10], np.arange(2), labels, "sample", 50)
    paths = table.pivot(index="output_type_id", columns="horizon", values="value")
    assert len(paths) == 50
    assert (paths[1] - paths[0] == 1000).all()


@pytest.mark.parametrize(
    ("reference", "first"), [("2024-03-02", 0), ("2024-02-28", 0), ("2024-03-09", -1)]
)
def test_horizon_0_is_the_row_that_holds_the_reference_date(reference, first):
    assert list(hubs.horizons(WEEKS[8:11], reference, WEEKS)) == [first, first + 1, first + 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="horizon"), "no column horizon"),
        (lambda t: pd.concat([t, t]), "twice"),
        (lambda t: t.assign(value=t["value"].to_numpy()[::-1]), "fall as the level rises"),
        (lambda t: t.assign(value="many"), "'many' is not a number"),
        (lambda t: t.assign(output_type="pmf"), "no row is a quantile"),
    ],
)
def test_a_faulty_table_is_refused(change, message):
    with pytest.raises(EpibayesError, match=message):
        hubs.read_hub(change(normal(100, 10)))


def test_ensembles_of_normals_have_their_closed_forms():
    models = [normal(100, 10), normal(130, 20), normal(200, 5)]
    first = hubs.ensemble(models[:2], "mean", [3, 1])["value"][:23]
    np.testing.assert_allclose(first, scipy.stats.norm.ppf(LEVELS, 107.5, 12.5), atol=0.05)
    np.testing.assert_allclose(hubs.ensemble(models)["value"], models[1]["value"])
    mixed = hubs.ensemble(models[:2], "mixture", [3, 1])["value"][:23]
    below = 0.75 * scipy.stats.norm.cdf(mixed, 100, 10) + 0.25 * scipy.stats.norm.cdf(
        mixed, 130, 20
    )
    np.testing.assert_allclose(below, LEVELS, atol=0.008)


def test_a_forecast_is_combined_from_the_models_that_made_it():
    both = pd.concat([normal(100, 10), normal(50, 5, "02")])
    table = hubs.ensemble([both, normal(120, 10)], "mean")
    medians = table[table["output_type_id"] == 0.5].groupby("location")["value"].mean()
    np.testing.assert_allclose(medians, [110, 50], atol=0.01)
    with pytest.raises(EpibayesError, match="different quantile levels"):
        hubs.ensemble([both, both[both["output_type_id"] != 0.5]])


def test_the_naive_baseline_knows_only_what_was_published_by_then():
    first = pd.DataFrame({"date": WEEKS, "as_of": WEEKS + pd.Timedelta(days=7), "value": 60.0})
    revised = first.assign(as_of=pd.Timestamp("2024-06-01"), value=100.0)
    data = Versions.of(pd.concat([first, revised]).assign(series="cases", group="01"))
    scored = hub_scores.score_each(normal(100, 10), data)
    assert list(scored["observed"]) == [100, 100]
    np.testing.assert_allclose(scored["baseline_wis"], 40)
    table = hub_scores.summarize(scored, ["location", "horizon"])
    assert list(table.index) == [("01", 0), ("01", 1), ("all", "all")]
    np.testing.assert_allclose(table["relative"], table["wis"] / 40)


def test_skill_is_measured_on_the_rows_that_the_baseline_has():
    rows = pd.DataFrame({"date": WEEKS, "series": "cases", "value": 100.0})
    data = Versions.of(pd.concat([rows.assign(group="01"), rows.assign(group="02")]))
    ours = pd.concat([normal(100, 10), normal(500, 1, "02")])
    table = hub_scores.summarize(hub_scores.score_each(ours, data, normal(100, 20)), "location")
    assert table.loc["all", "relative"] == pytest.approx(0.5, abs=1e-3)
    assert np.isnan(table.loc["02", "relative"])
