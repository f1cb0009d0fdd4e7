import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epibayes.agents import Ensemble, ensemble, jobs, simulate
from epibayes.errors import EpibayesError

SCENARIOS = {"open": {}, "tested": {"testing": 0.05}, "locked": {"lockdown_threshold": 10}}


@pytest.fixture(scope="module")
def runs(town, disease):
    return ensemble(town, disease, 40, seed=7, scenarios=SCENARIOS, runs=50, executor=1)


def test_same_result_on_one_core_two_cores_and_in_processes(town, disease, runs):
    job = {"seed": 7, "scenarios": SCENARIOS, "runs": 50}
    xr.testing.assert_identical(ensemble(town, disease, 40, executor=2, **job).data, runs.data)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        xr.testing.assert_identical(
            ensemble(town, disease, 40, executor=pool, **job).data, runs.data
        )


def test_same_result_on_a_dask_cluster(town, disease, runs):
    distributed = pytest.importorskip("distributed")
    job = {"seed": 7, "scenarios": SCENARIOS, "runs": 50}
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        for executor in (client, cluster.scheduler_address):
            found = ensemble(town, disease, 40, executor=executor, **job)
            xr.testing.assert_identical(found.data, runs.data)


def test_a_rerun_does_only_what_failed(town, disease, runs, tmp_path, monkeypatch):
    job = {"seed": 7, "scenarios": SCENARIOS, "runs": 50, "directory": tmp_path}
    seen = []

    def watched(population, parameters, *arguments, **options):
        if parameters["testing"] and not seen.count("mended"):
            raise MemoryError("no room")
        seen.append(parameters["testing"])
        return simulate(population, parameters, *arguments, **options)

    monkeypatch.setattr(jobs, "simulate", watched)
    with pytest.raises(EpibayesError, match=r"1 of 3 tasks failed.*no room.*resume"):
        ensemble(town, disease, 40, executor=1, **job)
    seen[:] = ["mended"]
    xr.testing.assert_identical(ensemble(town, disease, 40, executor=2, **job).data, runs.data)
    assert seen[1:] == [0.05] * 50


def test_a_scenarios_own_names_stay_out_of_the_others(town, disease):
    scenarios = {"busy": {"contact_scale_adult": 3}, "open": {}}
    run = ensemble(town, disease, 20, seed=1, scenarios=scenarios, runs=1).data.sel(scenario="open")
    alone = simulate(town, disease, 20, seed=run["seed"].item())
    np.testing.assert_array_equal(run["infections"][0], alone["infections"])


def test_a_run_is_replayed_from_its_seed(town, disease, runs):
    run = runs.data.sel(scenario="locked", run=13)
    again = simulate(town, disease.replace(SCENARIOS["locked"]), 40, seed=int(run["seed"]))
    np.testing.assert_equal({name: run[name].values for name in again}, again)
    fewer = ensemble(town, disease, 40, seed=7, scenarios=SCENARIOS, runs=3)
    xr.testing.assert_identical(fewer.data, runs.data.isel(run=slice(3)))


def test_pairing_shrinks_the_error_of_a_difference(runs):
    apart = runs.summary().loc["infections", "mcse"]
    paired = runs.summary(versus="open").loc[("infections", "tested")]
    assert paired["mcse"] < 0.7 * np.hypot(apart["open"], apart["tested"])
    assert paired["q97.5"] < 0


def test_outcomes_of_a_series_worked_by_hand(runs):
    data = runs.data.isel(scenario=[0], run=[0], day=slice(5)).copy(deep=True)
    data["severe"][:] = [0, 4, 9, 6, 0]
    data["cases"][:] = [0, 5, 12, 20, 0]
    data["restricted"][:] = [600, 300, 0, 0, 0]
    data["long_covid"][:] = [0, 0, 1, 2, 3]
    found = Ensemble(data).outcomes(capacity=4).squeeze()
    expected = {
        "peak_severe": 9,
        "peak_severe_day": 3,
        "peak_cases_day": 4,
        "over_capacity": 1,
        "days_over_capacity": 2,
        "bed_days_over_capacity": 7,
        "bed_days": 19,
        "long_covid": 3,
        "days_with_cases": 3,
        "days_restricted": 1.5,
    }
    assert {name: found[name].item() for name in expected} == expected
    city = Ensemble(data).rescale(1200).rescale(6000).outcomes(capacity=40).squeeze()
    assert (city["peak_severe"], city["days_over_capacity"], city["days_restricted"]) == (
        90,
        2,
        1.5,
    )


def test_summary_and_bands_agree_with_numpy(runs):
    severe = runs.data["severe"].sel(scenario="tested").values
    peaks, row = severe.max(1), runs.summary(prob=0.9).loc[("peak_severe", "tested")]
    assert list(row.index) == ["mean", "sd", "q5", "median", "q95", "mcse"]
    sd = peaks.std(ddof=1)
    expected = [peaks.mean(), sd, *np.quantile(peaks, [0.05, 0.5, 0.95]), sd / 50**0.5]
    np.testing.assert_allclose(row, expected)
    difference = severe - runs.data["severe"].sel(scenario="open").values
    band = runs.bands(versus="open")["severe"].sel(scenario="tested", statistic="q97.5")
    np.testing.assert_allclose(band, np.quantile(difference, 0.975, axis=0))


def test_draws_and_scenarios_that_depend_on_them(town, disease):
    draws = pd.DataFrame({"risk": [0.0, 0.04, 0.08]})
    scenarios = {"fitted": {}, "masks": lambda p: {"risk": p["risk"] / 2}}
    data = ensemble(
        town, disease, 30, seed=1, draws=draws, runs=2, scenarios=scenarios, from_day=8
    ).data
    assert data["draw"].values.tolist() == [0, 0, 1, 1, 2, 2]
    assert data["infections"].isel(run=[0, 1]).sum() == 0
    last = data.sel(scenario="masks", run=5)
    again = simulate(
        town, disease.replace(risk=0.08), 30, seed=int(last["seed"]), changes={8: {"risk": 0.04}}
    )
    np.testing.assert_array_equal(last["infections"], again["infections"])


def test_survives_netcdf(runs, tmp_path):
    runs.data.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    back = Ensemble(xr.load_dataset(tmp_path / "runs.nc", engine="h5netcdf"))
    pd.testing.assert_frame_equal(back.summary(capacity=9), runs.summary(capacity=9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": ["open"]}, "by name"),
        ({"scenarios": {"a": {"tesing": 1}}}, "Did you mean 'testing'"),
        ({"scenarios": {"a": {}, "b": {"sequela_new": 0.1}}}, "different sequelae"),
        ({"scenarios": {"a": {"initial_cases": 3}}, "from_day": 2}, "from the start"),
        ({"from_day": 11}, "from 1 to 10"),
        ({"draws": {"risk": [0.1, 0.2], "onset": [0.3]}}, "same number"),
        ({"draws": {"risk": [0.1, np.nan]}}, "risk is nan"),
        ({"runs": 0}, "runs is 0"),
        ({"executor": 2.5}, "no executor"),
        ({"executor": 0}, "number of workers"),
    ],
)
def test_bad_arguments(town, disease, arguments, message):
    with pytest.raises(EpibayesError, match=message):
        ensemble(town, disease, 10, seed=1, **arguments)


def test_unknown_baseline(runs):
    with pytest.raises(EpibayesError, match="Did you mean 'open'"):
        runs.summary(versus="opn")
