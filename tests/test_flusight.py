"""The FluSight benchmark, on a made-up season in the hub's layout."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

SCRIPT = runpy.run_path(str(Path(__file__).resolve().parents[1] / "benchmarks" / "flusight.py"))


def test_the_population_is_that_of_the_nearest_season():
    places = pd.DataFrame(columns=["location", "population_2023_24", "population_2024_25"])
    assert SCRIPT["population_column"](places, 2023) == "population_2023_24"
    assert SCRIPT["population_column"](places, 2031) == "population_2024_25"


@pytest.mark.slow
def test_a_season_with_gaps_and_fractions_is_forecast_and_scored(tmp_path):
    weeks = pd.date_range("2031-09-06", periods=12, freq="7D")
    counts = np.round(40 * 1.1 ** np.arange(12), 1)
    rows = pd.DataFrame({"reference_date": "2031-11-29", "date": weeks, "value": counts})
    late = rows.assign(location="02", value=np.append(counts[:-1], np.nan))
    empty = rows.assign(location="04", value=np.nan)
    known = pd.concat([rows.assign(location="01"), late, empty])
    known.to_csv(tmp_path / "target_as_of.csv", index=False, na_rep="NA")
    places = {"location": ["01", "02", "04"], "name": list("ABC"), "population_2025_26": 9e6}
    pd.DataFrame(places).to_csv(tmp_path / "locations.csv", index=False)
    hub = pd.DataFrame({"reference_date": "2031-11-29", "location": "01", "horizon": range(4)})
    hub = hub.assign(
        observed=150, baseline_wis=50, baseline_wis_log=1, baseline_in50=0, baseline_in95=1
    )
    hub.to_csv(tmp_path / "scores-2031-32.csv", index=False)

    flags = ["--data", tmp_path, "--season", "2031-32", "--workers", 1, "--out", tmp_path / "f.csv"]
    result = CliRunner().invoke(SCRIPT["main"], list(map(str, flags)))
    assert result.exit_code == 0, result.output
    assert "04 failed" in result.output
    table = pd.read_csv(tmp_path / "f.csv", dtype={"location": str})
    assert table.groupby(["location", "horizon"]).size().to_dict() == {
        (location, horizon): 23 for location in ("01", "02") for horizon in range(4)
    }
    assert set(table["target"]) == {"wk inc flu hosp"}
    own = table[table["location"] == "01"]
    loss = ((own["value"] > 150) - own["output_type_id"]) * (own["value"] - 150)
    assert f"{2 * loss.mean() / 50:.3f}" in result.output.split("epibayes")[-1].splitlines()[0]
