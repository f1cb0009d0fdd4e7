import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from epibayes.agents import Population, simulate
from epibayes.errors import EpibayesError


def test_synthesis_meets_its_summary_figures():
    frame = Population.synthesize(
        60_000,
        seed=3,
        ages={"child": 20, "adult": 80},
        household_size={1: 30, 2: 50, 4: 20},
        pupils=["child"],
        school_size=25,
        workers={"adult": 0.75},
        workplace_size=1.5,
        communities=[2, 1],
        vaccination={"child": {"none": 1}, "adult": {"none": 1, "full": 3}},
    ).to_frame()
    assert frame.groupby("age", observed=True)[["school", "workplace"]].count().to_dict(
        "index"
    ) == {
        "child": {"school": 12_000, "workplace": 0},
        "adult": {"school": 0, "workplace": 36_000},
    }
    assert pd.crosstab(frame["age"], frame["vaccination"])["full"].tolist() == [0, 36_000]
    assert frame["community"].value_counts().tolist() == pytest.approx([40_000, 20_000], abs=4)
    assert frame.groupby("household")["community"].nunique().max() == 1
    assert (frame.groupby("school")["community"].nunique() == 2).mean() > 0.99

    homes = frame["household"].value_counts().value_counts()[[1, 2, 4]].to_numpy(int)
    assert stats.chisquare(homes, homes.sum() * np.array([0.3, 0.5, 0.2])).pvalue > 0.001
    poisson = stats.poisson(optimize.brentq(lambda x: x / stats.poisson.sf(0, x) - 1.5, 0.1, 2))
    expected = np.append(poisson.pmf([1, 2, 3]), poisson.sf(3)) / poisson.sf(0)
    places = np.bincount(frame["workplace"].value_counts().clip(upper=4).to_numpy(int))[1:]
    assert stats.chisquare(places, places.sum() * expected).pvalue > 0.001


@given(size=st.integers(1, 200), mean=st.floats(1, 300), share=st.floats(0.01, 1))
def test_any_summary_gives_the_size_asked_for(size, mean, share):
    population = Population.synthesize(
        size, seed=size, household_size=mean, workers={"all": share}, workplace_size=mean
    )
    frame = population.to_frame()
    assert len(population) == len(frame) == size
    assert frame["household"].nunique() == frame["household"].max() + 1
    assert abs(frame["workplace"].count() - share * size) <= 1


@pytest.mark.parametrize("kind", ["frame", "csv", "semicolons", "parquet", "xlsx"])
def test_a_table_gives_the_same_epidemic(town, disease, tmp_path, kind):
    table = town.to_frame().rename(columns={"household": "hid"})
    table["hid"] = "H" + table["hid"].astype(str)
    path = tmp_path / f"people.{kind.replace('semicolons', 'csv')}"
    if kind == "parquet":
        table.to_parquet(path)
    elif kind == "xlsx":
        table.to_excel(path)
    else:
        table.to_csv(path, sep=";" if kind == "semicolons" else ",", index=False)
    again = Population.from_table(table if kind == "frame" else path, household="hid")
    parameters = disease.replace(testing=0.1, lockdown_threshold=20)
    np.testing.assert_equal(
        simulate(again, parameters, 30, seed=1), simulate(town, parameters, 30, seed=1)
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"home": [1]}, "household=COLUMN"),
        ({"household": []}, "no rows"),
        ({"household": [1, None]}, "empty in row 2"),
        ({"household": [1, 1], "community": ["a", "b"]}, "more than one community"),
        ({"household": [1], "school": [1], "workplace": [2]}, "both a school and a workplace"),
        ({"household": [1], "School_ID": [1]}, "school='School_ID'"),
    ],
)
def test_bad_tables(columns, message):
    with pytest.raises(EpibayesError, match=message):
        Population.from_table(pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        ({"ages": {"a": -1}}, "0 or more"),
        ({"ages": [1, 2]}, "mapping"),
        ({"household_size": {"7+": 1}}, "whole number"),
        ({"pupils": ["al"], "school_size": 9}, "Did you mean 'all'"),
        ({"pupils": ["all"]}, "school_size is missing"),
        ({"school_size": 9}, "no pupils"),
        ({"pupils": ["all"], "workers": {"all": 0.5}}, "150%"),
        ({"communities": [1, 1e-6, 1]}, "no household"),
        ({"ages": {"a": 1, "b": 1}, "vaccination": {"a": {"full": 1}}}, "lacks the age groups"),
    ],
)
def test_bad_summaries(figures, message):
    with pytest.raises(EpibayesError, match=message):
        Population.synthesize(100, seed=0, **figures)


def test_survives_json_and_notices_damage(town):
    record = json.loads(json.dumps(town.to_dict()))
    pd.testing.assert_frame_equal(Population.from_dict(record).to_frame(), town.to_frame())
    record["codes"]["age"][3] = 9
    with pytest.raises(EpibayesError, match="damaged in 'age'"):
        Population.from_dict(record)
