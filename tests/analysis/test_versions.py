"""Data with versions, and the backfill that is learned from them."""

import numpy as np
import pandas as pd
import pytest

from epibayes import EpibayesError
from epibayes.analysis.forecasting.versions import Versions


def triangle(shares, step=7, release=7, rows=40, seed=0, size=2000):
    """Counts that reach each group's `shares` of their final value after 0, 1, ... rows."""
    rng, found = np.random.default_rng(seed), []
    dates = pd.date_range("2024-01-06", periods=rows, freq=f"{step}D")
    for group, own in shares.items():
        known = rng.poisson(size * np.diff([0, *own, 1]), (rows, len(own) + 1)).cumsum(1)
        for now in pd.date_range(end=dates[-1], periods=rows * step // release, freq=f"{release}D"):
            for i, date in enumerate(dates[dates <= now]):
                value = known[i, min((now - date).days // step, len(own))]
                found.append((group, date, now, "cases", float(value)))
    frame = pd.DataFrame(found, columns=["group", "date", "as_of", "series", "value"])
    return Versions.of(frame.drop_duplicates(["group", "date", "value"]))


def test_a_value_stands_until_it_is_restated():
    rows = [(1.0, 1.0, 5), (2.0, 2.0, 7), (1.0, 3.0, 6), (3.0, 3.0, 9), (2.0, 4.0, np.nan)]
    data = Versions.of(pd.DataFrame(rows, columns=["date", "as_of", "value"]).assign(series="y"))
    assert data.known_on(2).table()["y"].tolist() == [5, 7]
    assert data.known_on(3.5).table()["y"].tolist() == [6, 7, 9]
    np.testing.assert_array_equal(data.table()["y"], [6, np.nan, 9])
    with pytest.raises(EpibayesError, match="Nothing was known"):
        data.known_on(0)


def test_each_group_learns_its_own_shares():
    learned = triangle({"slow": [0.5, 0.8], "quick": [0.9, 0.97]}).backfill("cases")
    # Four revisions of both groups are lent to each, beside about 16 of its own.
    np.testing.assert_allclose(np.exp(learned["slow"].mu), [0.5, 0.8], atol=0.05)
    np.testing.assert_allclose(np.exp(learned["quick"].mu), [0.9, 0.97], atol=0.05)


def test_chance_in_small_counts_is_not_taken_for_an_erratic_share():
    learned = triangle(dict.fromkeys("abcdefgh", (0.5,)), size=25).backfill("cases")
    assert np.mean([own.sigma[0] for own in learned.values()]) < 0.1  # a count's own sd is 0.2


@pytest.mark.parametrize(("step", "release"), [(1, 7), (1, 1), (7, 1)])
def test_rows_and_releases_may_have_different_rhythms(step, release):
    shares = [0.2, 0.5, 0.7, 0.9]
    learned = triangle({"": shares}, step, release, rows=70 // min(step, 3)).backfill("cases")
    np.testing.assert_allclose(np.exp(learned[""].mu), shares, rtol=0.03)


def test_erratic_and_downward_revisions_are_learned():
    rng, dates = np.random.default_rng(1), np.arange(200.0)
    first = pd.DataFrame(
        {"date": dates, "as_of": dates, "value": 1e4 * rng.lognormal(0.2, 0.1, 200)}
    )
    final = first.assign(as_of=dates + 1, value=1e4)[:-1]
    learned = Versions.of(pd.concat([first, final]).assign(series="y")).backfill("y")[""]
    assert learned.mu == pytest.approx([0.2], abs=0.05)
    assert learned.sigma == pytest.approx([0.1], abs=0.035)


def test_counts_that_were_never_revised_have_no_backfill():
    assert triangle({"a": []}).backfill("cases") == {}
