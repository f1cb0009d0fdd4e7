import numpy as np
import pandas as pd
import pytest

import epibayes as eb

DRAIN = eb.System(leaving="I -> R: gamma * I")
UNEVEN = ["2024-01-03", "2024-01-08", "2024-01-13", "2024-01-24", "2024-02-10"]


def study(dates, **fields):
    data = pd.DataFrame({"y": 3.0}, pd.to_datetime(dates))
    parameters = {"gamma": 0.01}
    observe = {"y": eb.Observation("leaving", "poisson")}
    return eb.Study(
        DRAIN, parameters=parameters, initial={"I": 1000}, observe=observe, data=data, **fields
    )


@pytest.mark.parametrize(
    ("dates", "start", "following"),
    [
        (["2024-01-07", "2024-01-14", "2024-01-21"], "2023-12-31", ["2024-01-28", "2024-02-04"]),
        (["2023-11-30", "2023-12-31", "2024-01-31"], "2023-10-31", ["2024-02-29", "2024-03-31"]),
        (["2024-03-31", "2024-06-30", "2024-09-30"], "2023-12-31", ["2024-12-31", "2025-03-31"]),
        (["2024-03-15", "2024-04-15", "2024-05-15"], "2024-02-15", ["2024-06-15", "2024-07-15"]),
        (UNEVEN, "2023-12-29", ["2024-02-15", "2024-02-20"]),
    ],
    ids=["weekly", "monthly", "quarterly", "mid-month", "uneven"],
)
def test_each_row_counts_its_own_interval_in_the_data_and_beyond(dates, start, following):
    found = study(dates).at().evaluate("y", until=following[-1])
    edges = pd.to_datetime([start, *dates, *following])
    assert list(found.index) == list(edges[1:])
    remaining = 1000 * np.exp(-0.01 * (edges - edges[0]).days.to_numpy())
    np.testing.assert_allclose(found, -np.diff(remaining), rtol=1e-5)


def test_an_early_start_does_not_swell_the_first_count():
    declared = study(["2024-03-03", "2024-03-10", "2024-03-17"], start="2024-01-01")
    first = declared.at().evaluate("y")["2024-03-03"]
    assert first == pytest.approx(1000 * (np.exp(-0.55) - np.exp(-0.62)), rel=1e-5)
    assert len(declared.series["y"].rows) == 3


def test_a_count_on_the_start_itself_covers_no_time_and_is_left_out():
    declared = study(["2024-01-01", "2024-01-02", "2024-01-03"], start="2024-01-01")
    assert list(declared.series["y"].rows) == [1, 2]


def test_a_study_without_data_has_a_row_a_day():
    fields = {"parameters": {"gamma": 1}, "initial": {"I": 1}}
    assert list(eb.Study(DRAIN, **fields, start=0, end=3).timeline.index) == [1, 2, 3]


def test_ends_out_of_reach_are_refused():
    with pytest.raises(eb.EpibayesError, match="before the first row"):
        study(UNEVEN).timeline.through("2024-01-01")
    with pytest.raises(eb.EpibayesError, match="too far"):
        study(UNEVEN).timeline.check_reach(1e8)
