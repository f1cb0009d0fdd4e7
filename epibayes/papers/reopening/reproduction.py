"""The simulator beside the paper's claims, and beside the authors' own runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import xarray as xr
from scipy import stats

from epibayes.agents import Ensemble, ensemble
from epibayes.papers.reopening.claims import CLAIMS
from epibayes.papers.reopening.experiments import run_scenarios
from epibayes.papers.reopening.parameters import PARAMETERS
from epibayes.papers.reopening.population import shenzhen
from epibayes.papers.reopening.scenarios import DAYS, MATCHES, READINGS

Row = dict[str, Any]

SEED, CLAIM_RUNS, MATCH_RUNS = 1, 20, 100
RELATIVE_TOLERANCE, DAY_TOLERANCE = 0.15, 3

# Read from the authors' 30 runs named "open_no_lockdown"; the paper prints none of these figures.
# Their 365 rows are numbered from 0. Row 0 already holds onsets, so it is Algorithm 1's day 1.
AUTHORS_RUNS = 30
AUTHORS_PEAKS = {  # mean height and mean row
    "exposed": (6382, 21.5),
    "asymptomatic": (2795, 26.9),
    "mild": (7780, 26.7),
    "severe": (428, 32.1),
    "onsets": (2091, 22.4),
}
AUTHORS_PEAK_SD = {"severe": 28, "onsets": 238}
AUTHORS_TOTALS = {"onsets": 31_267, "severe": 10_688}
AUTHORS_ONSETS = {10: 131, 30: 989, 50: 28}
AUTHORS_REINFECTIONS, AUTHORS_FIRST_SEQUELA, AUTHORS_OTHER_SEQUELAE = 244, 1136, 833

_CIRCULAR = "Not an independent check: "
_MATCH_NOTES = {
    "closures": _CIRCULAR + "the rates were estimated from these same runs, and the contacts and "
    "random closures were tuned to them.",
    "smooth": _CIRCULAR + "the rates were estimated from these same runs, and the contacts were "
    "tuned to them.",
    "no-policy": "The study's values with no policy, as the runs' name implies. The rates come "
    "from these same runs; the contacts were tuned with closures, which the runs seem to contain.",
}


def reproduce() -> list[Row]:
    """Rows of `name`, `published`, `computed`, `verdict` and `note`, in under a CPU minute.

    First come the paper's claims under each reading of its algorithm, with 1 for holds and 0 for
    fails. Then come the figures of the authors' runs, with a tolerance of 15% or 3 days.

    Returns
    -------
    list of dict
        One row for each claim and reading, and for each figure of the authors' runs.
    """
    population = shenzhen()
    rows: list[Row] = []
    for reading in READINGS:
        runs = run_scenarios(seed=SEED, reading=reading, population=population, runs=CLAIM_RUNS)
        rows += _claims(reading, runs)
    matches = {**MATCHES, "no-policy": {}}
    data = ensemble(
        population, PARAMETERS, DAYS, seed=SEED, scenarios=matches, runs=MATCH_RUNS
    ).data
    data = data.assign_coords(day=data["day"] - 1)
    for match in matches:
        rows += _curves(match, data.sel(scenario=match))
    return [*rows, *_aftermath(data.sel(scenario="closures"))]


def _row(name: str, published: float, computed: float, agrees: bool, note: str) -> Row:
    return {
        "name": name,
        "published": published,
        "computed": computed,
        "verdict": "reproduced" if agrees else "differs",
        "note": note,
    }


def _mean(name: str, published: float, by_run: xr.DataArray, note: str, day: bool = False) -> Row:
    mean, error = float(by_run.mean()), float(stats.sem(by_run.values))
    tolerance = DAY_TOLERANCE if day else RELATIVE_TOLERANCE * published
    note = f"{note} Monte Carlo error {error:.2g}."
    return _row(name, published, mean, abs(mean - published) <= tolerance, note)


def _claims(reading: str, runs: Ensemble) -> Iterator[Row]:
    retuned = " This reading has tuned contacts of its own." if "risk" in READINGS[reading] else ""
    for claim, test in CLAIMS.items():
        holds, evidence = test(runs)
        yield _row(f"{claim} [{reading}]", 1, int(holds), holds, evidence + retuned)


def _curves(match: str, data: xr.Dataset) -> Iterator[Row]:
    note = _MATCH_NOTES[match]
    for series, (height, day) in AUTHORS_PEAKS.items():
        yield _mean(f"peak {series} [{match}]", height, data[series].max("day"), note)
        yield _mean(f"peak {series} day [{match}]", day, data[series].idxmax("day"), note, day=True)
    for series, total in AUTHORS_TOTALS.items():
        yield _mean(f"{series} summed over days [{match}]", total, data[series].sum("day"), note)
    for day, onsets in AUTHORS_ONSETS.items():
        yield _mean(f"onsets on day {day} [{match}]", onsets, data["onsets"].sel(day=day), note)
    low, high = stats.f.interval(0.95, data.sizes["run"] - 1, AUTHORS_RUNS - 1)
    for series, published in AUTHORS_PEAK_SD.items():
        sd = float(data[series].max("day").std(ddof=1))
        agrees = low <= (sd / published) ** 2 <= high
        spread = "The spread between runs, judged by an F test at 5%."
        yield _row(f"sd of peak {series} [{match}]", published, sd, agrees, spread)


def _aftermath(data: xr.Dataset) -> Iterator[Row]:
    totals, last = data.sum("day"), data.isel(day=-1)
    yield _mean(
        "reinfections [closures]",
        AUTHORS_REINFECTIONS,
        totals["reinfections"],
        "Second infections. The authors' column goes on rising with no virus left, so it counts "
        "losses of immunity instead.",
    )
    yield _mean(
        "losses of immunity [closures]",
        AUTHORS_REINFECTIONS,
        totals["waned"],
        _CIRCULAR + "the rate of waning was estimated from this same figure.",
    )
    yield _mean(
        "respiratory sequelae [closures]",
        AUTHORS_FIRST_SEQUELA,
        last["sequela_respiratory"],
        "The published share, of a number recovered that was tuned to these same runs.",
    )
    yield _mean(
        "cardiovascular sequelae [closures]",
        AUTHORS_OTHER_SEQUELAE,
        last["sequela_cardiovascular"],
        "The authors' sequelae 2 to 6 all level off at 821 to 833, the share that the paper gives "
        "for the second. The published shares are used here.",
    )
