import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from epibayes.agents import Parameters, reproduction_number, simulate
from epibayes.errors import EpibayesError


def test_round_trips_with_numpy_values(disease):
    changed = disease.replace(
        risk=np.float32(0.5), initial_cases=np.array([4.0]), lockdown_threshold=np.inf
    )
    assert Parameters(json.loads(json.dumps(dict(changed), allow_nan=False))) == changed
    assert pickle.loads(pickle.dumps(changed)) == changed
    assert (changed["initial_cases"], disease["initial_cases"]) == (4, 15)


def test_the_manual_lists_every_parameter_and_series(town):
    least = Parameters(initial_cases=1, risk=0.1, onset=0.5, mild_recovery=0.2)
    manual = (Path(__file__).parents[2] / "docs" / "agents.md").read_text(encoding="utf-8")
    assert {*least, *simulate(town, least, 1, seed=0)} <= set(re.findall(r"`(\w+)`", manual))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"comunity_contacts": 1}, "Did you mean 'community_contacts'"),
        ({"risk": 1.5}, "from 0 to 1"),
        ({"risk": "0.1"}, "risk is '0.1'"),
        ({"work_contacts": np.inf}, "finite"),
        ({"initial_cases": 2.5}, "whole number"),
        ({"initial_cases": 601}, "population of 600"),
        ({"household_mixing": "no"}, "True or False"),
        ({"tracing": "found"}, "found_cases"),
        ({"household_contacts_big": 3}, "household size"),
        ({"household_contacts_1": 3}, "no effect"),
        ({"contact_scale_olde": 3}, "Did you mean 'contact_scale_old'"),
        ({"mild_recovery": 0.99}, "more than 1"),
        ({"severe_exit": 0}, "never leave"),
        ({"lockdown_threshold": 0, "release": 0}, "never leave"),
        ({f"sequela_{k}": 0.1 for k in range(15)}, "At most 16"),
    ],
)
def test_bad_values(town, disease, values, message):
    with pytest.raises(EpibayesError, match=message):
        simulate(town, disease.replace(values), 5, seed=0)


def test_missing_values_are_named():
    with pytest.raises(EpibayesError, match="onset, mild_recovery"):
        Parameters(initial_cases=1, risk=0.1)


def test_changes_need_days(town, disease):
    with pytest.raises(EpibayesError, match="day of a change is 'risk'"):
        simulate(town, disease, 5, seed=0, changes={"risk": 0.1})


@pytest.mark.parametrize("onset", [0, 1e-9])
def test_r0_of_an_endless_infection_is_refused(town, disease, onset):
    with pytest.raises(EpibayesError, match="cannot be counted"):
        reproduction_number(town, disease.replace(onset=onset), seed=0)
