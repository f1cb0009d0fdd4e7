import numpy as np
import pytest


def test_indices_of_r0_match_the_closed_form(sir_fit):
    table = sir_fit.sensitivity(parameters=["beta", "gamma"])
    np.testing.assert_allclose(table.loc[["beta", "gamma"], "median"], [1, -1], rtol=1e-6)


def test_the_index_of_the_final_size_matches_the_closed_form(sir_study):
    point = sir_study.replace(end="2022-09-01").at(beta=0.6, gamma=0.25)
    left = point.evaluate("S[-1]") / 2000
    # From log(s / s0) = -R0 (1 - s).
    expected = -2.4 * (1 - left) / (1 - 2.4 * left)
    assert point.sensitivity("S[-1]", "beta")["median"].item() == pytest.approx(expected, rel=1e-4)


def test_thresholds_match_the_closed_form(sir_fit):
    table, summary = sir_fit.threshold(["beta", "gamma"], level=2), sir_fit.summary()
    for key in ("q2.5", "median", "q97.5"):
        assert table.loc["beta", key] == pytest.approx(2 * summary.loc["gamma", key])
        assert table.loc["gamma", key] == pytest.approx(summary.loc["beta", key] / 2)
    assert (table["reachable"] == 1).all()


def test_a_threshold_out_of_reach_has_no_value(sir_study):
    row = sir_study.at(beta=0.6, gamma=0.25).threshold("beta", level=-1).iloc[0]
    assert row["reachable"] == 0
    assert np.isnan(row["median"])
