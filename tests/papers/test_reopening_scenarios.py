import json

import numpy as np
import pytest
import xarray as xr

from epibayes.agents import Ensemble, Population
from epibayes.errors import EpibayesError
from epibayes.papers import reopening
from epibayes.papers.reopening import experiments
from epibayes.papers.reopening.claims import CLAIMS, TESTING, THRESHOLDS
from epibayes.papers.reopening.parameters import Value


@pytest.fixture(scope="module")
def runs():
    return reopening.run_scenarios(seed=2, runs=6)


def test_every_parameter_has_a_source_and_few_are_the_papers():
    table = reopening.provenance()
    assert set(table["source"]) == {"published", "read", "estimated", "tuned", "assumed"}
    table = table.loc["parameters"]
    # Contacts at home are given by size, so the value for all sizes is not in use.
    assert set(reopening.PARAMETERS) - set(table.index) == {"household_contacts"}
    published = set(table.index[table["source"] == "published"])
    assert len(sequelae := {name for name in published if name.startswith("sequela_")}) == 6
    assert published - sequelae == {"release", "tracing", "lockdown_probability"}


def test_population_resembles_the_authors():
    frame = reopening.shenzhen().to_frame()
    assert frame["community"].value_counts().tolist() == pytest.approx([19_316, 13_198], abs=7)
    # A count of groups has an sd of about sqrt(count) * (sd of size / mean size).
    for layer, count, sd in [
        ("household", 13_013, 57),
        ("school", 274, 4.4),
        ("workplace", 22_116, 72),
    ]:
        assert frame[layer].nunique() == pytest.approx(count, abs=4 * sd)


def test_scenarios_agree_with_an_independent_implementation(runs):
    # Means of 10 runs of a separate implementation, on the authors' own population.
    expected = {
        "peak_cases": [279, 1658, 7711, 10_759, 13_126, 13_825, 14_666],
        "peak_severe": [18, 83, 312, 421, 473, 499, 519],
    }
    summary = runs.summary()
    for outcome, means in expected.items():
        found = summary.loc[outcome].loc[THRESHOLDS + TESTING]
        error = found["sd"] * np.sqrt(1 / 6 + 1 / 10)
        np.testing.assert_array_less(abs(found["mean"] - means), 5 * error)


@pytest.mark.parametrize("claim", [name for name in CLAIMS if name.startswith(("lower", "less"))])
def test_an_ordering_holds_and_fails_with_the_scenarios_reversed(runs, claim):
    assert CLAIMS[claim](runs).holds
    swapped = runs.data.assign_coords(scenario=THRESHOLDS[::-1] + TESTING[::-1])
    assert not CLAIMS[claim](Ensemble(swapped)).holds


@pytest.mark.parametrize(("second_wave", "holds"), [(100, False), (600, True)])
def test_waves_are_counted(runs, second_wave, holds):
    day = runs.data["day"]
    curve = 1000 * np.exp(-(((day - 50) / 15) ** 2)) + second_wave * np.exp(
        -(((day - 200) / 15) ** 2)
    )
    data = runs.data.assign(cases=curve.broadcast_like(runs.data["cases"]))
    assert CLAIMS["waves recur at every threshold"](Ensemble(data)).holds is holds


def test_a_direct_city_agrees_with_a_rescaled_one(monkeypatch):
    monkeypatch.setattr(experiments, "CITY", Value(4 * 32_514, "assumed"))
    job = {"names": "test-7-days", "seed": 1, "days": 100, "runs": 10}
    direct = reopening.run_scenarios(city="direct", **job)
    rescaled = reopening.run_scenarios(city="rescaled", **job)
    assert direct.data.attrs["agents"] == rescaled.data.attrs["people"] == 130_056
    assert json.loads(direct.data.attrs["parameters"])["initial_cases"] == 40
    a, b = (result.summary().loc[["bed_days", "long_covid"]] for result in (direct, rescaled))
    np.testing.assert_array_less(abs(a["mean"] - b["mean"]), 4 * np.hypot(a["mcse"], b["mcse"]))


def test_scenarios_run_on_a_users_population():
    town = Population.synthesize(500, seed=0, ages={"a": 1, "b": 1}, vaccination={"full": 1})
    job = {"names": ["no-testing"], "seed": 1, "days": 40, "runs": 3, "population": town}
    assert (reopening.run_scenarios(**job).outcomes()["infections"] > 100).all()
    immune = reopening.run_scenarios(parameters={"vaccine_efficacy_full": 1}, **job).outcomes()
    xr.testing.assert_equal(immune["infections"], 0 * immune["infections"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": "test-7-day"}, "Did you mean 'test-7-days'"),
        ({"reading": "literl"}, "Did you mean 'literal'"),
        ({"city": True}, "rescaled, direct"),
        ({"city": "direct", "population": Population.synthesize(9, seed=0)}, "its own population"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(EpibayesError, match=message):
        reopening.run_scenarios(seed=1, **arguments)


@pytest.mark.slow
def test_reproduction():
    listed = json.loads(json.dumps(reopening.reproduce(), allow_nan=False))
    rows = {row["name"]: row for row in listed}
    assert len(rows) == len(listed)
    assert {tuple(row) for row in listed} == {("name", "published", "computed", "verdict", "note")}
    holds = {name: row["verdict"] == "reproduced" for name, row in rows.items()}

    for name, row in rows.items():
        if name.startswith("peak") and "no-policy" not in name:
            assert holds[name]
            assert row["note"].startswith("Not an independent check")
    assert not holds["peak onsets [no-policy]"]
    assert not holds["sd of peak onsets [closures]"]
    assert not holds["reinfections [closures]"]
    assert holds["more testing, lower severe peak [default]"]
    assert holds["more testing, later severe peak [default]"]
    prevents = "testing every 2 days prevents an outbreak"
    assert [name for name in reopening.READINGS if holds[f"{prevents} [{name}]"]] == ["literal"]
    for name in reopening.READINGS:
        assert not all(holds[f"{claim} [{name}]"] for claim in CLAIMS)
