from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import epibayes as eb

MIXED = {"peak": "max(I)", "when": "argmax(I)", "large": "max(I) > 300"}
GRID = {"scale.beta": np.linspace(0.5, 1, 6), "start": pd.date_range("2022-03-05", periods=3)}


@pytest.fixture(scope="module")
def point(sir_study):
    return sir_study.at(beta=0.6, gamma=0.25)


def test_a_cell_is_its_counterfactual(sir_fit):
    grid = {"scale.beta": [0.6, 0.8], "start": ["2022-03-05", "2022-03-12"]}
    cell = sir_fit.surface(grid, outcomes=MIXED).sel({"scale.beta": 0.8, "start": "2022-03-12"})
    table = sir_fit.counterfactual(scale={"beta": 0.8}, start="2022-03-12", outcomes=MIXED)
    rows = table.loc["custom"].xs("scenario", level="quantity")
    np.testing.assert_allclose(cell["peak"], rows.loc["peak", cell["statistic"].values].tolist())
    assert cell["when"].sel(statistic="median").values == rows.loc["when", "date_median"]
    assert cell["when_never"] == 0
    assert cell["large"] == rows.loc["large", "mean"]


def test_a_surface_matches_a_closed_form(point):
    beta, gamma = np.arange(1, 8) / 10, np.arange(1, 4) / 10
    found = point.surface({"beta": beta, "gamma": gamma}, outcomes={"R0": "R0"})
    np.testing.assert_allclose(found["R0"].sel(statistic="median"), beta[:, None] / gamma)


def test_a_function_may_make_the_scenarios(point):
    def lockdown(cut, day):
        return eb.Scenario(scale={"beta": cut}, start=day)

    own = point.surface(dict(zip(("cut", "day"), GRID.values(), strict=True)), lockdown)
    np.testing.assert_array_equal(own["infections"], point.surface(GRID)["infections"])


def test_an_executor_and_a_kept_batch_give_the_same(point, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        spread = point.surface(GRID, outcomes=MIXED, executor=pool, directory=tmp_path)
    assert list(tmp_path.rglob("*"))
    assert spread.identical(point.surface(GRID, outcomes=MIXED))
    assert spread.identical(point.surface(GRID, outcomes=MIXED, directory=tmp_path))


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({}, {}, "one or two settings"),
        ({"betta": [1]}, {}, "Did you mean 'beta'"),
        ({"beta": 1}, {}, "list of values"),
        ({"beta": [1, 1]}, {}, "none twice"),
        ({"beta": range(1000), "gamma": range(1000)}, {}, "at most"),
        ({"start": ["2022-03-09"]}, {}, "dates a change"),
        ({"beta": [1]}, {"outcomes": {"x": "I"}}, "not a single number"),
        ({"beta": [1]}, {"draws": 0}, "whole number"),
        ({"x": [1]}, {"scenario": lambda x: x}, "must return a Scenario"),
    ],
)
def test_a_mistake_is_named(point, over, options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        point.surface(over, **options)
