import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epibayes as eb
from epibayes.analysis.decisions import beds
from epibayes.dynamics.clock import Clock
from epibayes.papers.fangcang import beds as paper

DAYS = pd.date_range("2022-03-01", periods=10, name="date")


@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=6))
def test_a_bed_series_meets_its_knots_and_never_overshoots(counts):
    index = pd.Index(np.arange(-2.0, 4 * len(counts)))
    found = beds.supply({4 * i: n for i, n in enumerate(counts)}, index, Clock(0.0))
    for i, pair in enumerate(itertools.pairwise(counts)):
        between = found["beds"].loc[4 * i : 4 * i + 4]
        np.testing.assert_allclose(between.iloc[[0, -1]], pair, atol=1e-6)
        assert between.between(min(pair) - 1e-6, max(pair) + 1e-6).all()
    assert found["known"].sum() == 4 * len(counts) - 3


def test_periods_of_an_observed_shortage(sir_study):
    demand = pd.Series([1, 12, 15, 9, 10, 11, np.nan, 3, 20, 30], DAYS)
    result = sir_study.at().shortage({DAYS[0]: 10, DAYS[8]: 10}, demand)
    assert result.periods.to_numpy().tolist() == [
        [DAYS[1], DAYS[2], 5, False],
        [DAYS[5], DAYS[5], 1, True],
        [DAYS[8], DAYS[9], 20, True],
    ]


def test_the_beds_suffice_in_that_share_of_draws(sir_fit):
    peaks = sir_fit.evaluate("max(I)").to_numpy()
    for (_, chance), row in sir_fit.beds("I").iterrows():
        assert (peaks <= row["beds"] - 1).mean() < chance <= (peaks <= row["beds"]).mean()
        assert row["mc_low"] <= row["beds"] <= row["mc_high"]
    supply = dict.fromkeys(["2022-03-01", "2022-04-09"], np.median(peaks))
    assert sir_fit.shortage(supply, "I").probability == pytest.approx(0.5, abs=0.01)


def test_a_city_scales_with_its_population_parameter(sir_study):
    point = sir_study.replace(initial={"S": "N - I", "I": 5}).at(beta=0.6, gamma=0.25)
    found = point.beds("I", population=2e6, scale=["N", "I"])["beds"].item()
    assert found == pytest.approx(1000 * point.evaluate("max(I)"), abs=1)
    with pytest.raises(eb.EpibayesError, match="rates depend on the size"):
        sir_study.at(beta=0.6, gamma=0.25).beds("I", population=2e6)
    with pytest.raises(eb.EpibayesError, match="not in proportion"):
        point.beds("I", population=2e6)


def test_a_peak_beyond_the_horizon_is_flagged(sir_study):
    table = sir_study.at(beta=0.6, gamma=0.25).beds("I", until="2022-03-05")
    assert table["still_rising"].item() == 1


def test_table_6():
    table = paper.needed(eb.papers.fangcang.study().at(), [1e6, 10e6, 90e6])
    np.testing.assert_allclose(table["beds"], [2_196, 14_016, 119_048], rtol=1e-3)


def test_the_knots_give_the_papers_first_two_breaks():
    found = paper.periods()
    assert list(found.loc["as-built"][:2]) == list(pd.to_datetime(["2022-04-02", "2022-04-09"]))
    assert found.loc["necc-early", "begins"] == pd.Timestamp("2022-04-06")
    assert found.loc[["no-necc", "necc-late"], "eases"].isna().all()
    assert paper.variant(necc=None)["2022-04-09"] == 110_000


def test_derived_scenarios():
    point, scenarios = eb.papers.fangcang.study().at(), paper.scenarios()
    totals = {k: point.evaluate("total_asymptomatic", v) for k, v in scenarios.items()}
    assert "no-necc" not in totals
    assert totals["as-built"] == pytest.approx(point.evaluate("total_asymptomatic"))
    assert totals["as-built"] > totals["permanent-10000"] > totals["permanent-50000"]


def test_later_knots_determine_the_other_breaks():
    demand = pd.Series(160_000.0, pd.date_range("2022-04-01", "2022-04-30"))
    knots = paper.SHELTERS | {"2022-04-20": 160_000, "2022-04-21": 260_000, "2022-04-30": 260_000}
    found = paper.periods(knots, demand)["ends"]
    assert (found["no-necc"].day, found["necc-late"].day, found["as-built"].day) == (21, 13, 9)


@pytest.mark.parametrize(
    ("knots", "message"),
    [
        ({"2022-03-01": 5}, "at least two"),
        ({"2022-03-01": 5, "2022-03-09": -1}, "0 or more"),
        ({"2022-03-01": 5, "2022-3-1": 6}, "no date twice"),
        ({"2021-03-01": 5, "2021-03-09": 6}, "between the knots"),
        ({1: 5, 2: 6}, "time axis"),
        ([5, 6], "beds by date"),
    ],
)
def test_bad_knots(sir_study, knots, message):
    with pytest.raises(eb.EpibayesError, match=message):
        sir_study.at(beta=0.6, gamma=0.25).shortage(knots, "I")
