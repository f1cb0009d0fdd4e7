"""What the paper says of its scenarios, each as a test of an ensemble of them all.

The paper gives its results as pictures and words, so the cut-offs that make them testable are ours.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import find_peaks

from epibayes.agents import Ensemble
from epibayes.papers.reopening.population import CITY

# From the strictest policy to the loosest.
THRESHOLDS = ["threshold-10", "threshold-100", "threshold-1000"]
TESTING = ["test-2-days", "test-7-days", "test-14-days", "no-testing"]

OUTBREAK = 0.1  # infections per head
WAVE = 0.25  # the least prominence of a wave, as a share of the highest


class Finding(NamedTuple):
    """Whether a claim holds, and the figures that decide it."""

    holds: bool
    evidence: str


def _listed(values: xr.DataArray, form: str = ",.0f") -> str:
    means = values.mean("run").to_series()
    return "; ".join(f"{name} {mean:{form}}" for name, mean in means.items())


def _ordered(values: xr.DataArray, scenarios: Sequence[str], sign: int, what: str) -> Finding:
    """Each paired step from one scenario to the next has this sign, by two standard errors."""
    values = values.sel(scenario=scenarios)
    steps = sign * values.diff("scenario")
    error = steps.std("run", ddof=1) / np.sqrt(steps.sizes["run"])
    return Finding(bool((steps.mean("run") > 2 * error).all()), f"Mean {what}: {_listed(values)}.")


def _rises(outcome: str, scenarios: Sequence[str]) -> Callable[[Ensemble], Finding]:
    return lambda runs: _ordered(runs.outcomes()[outcome], scenarios, 1, outcome)


def _lasts_longer(runs: Ensemble) -> Finding:
    days = runs.outcomes()["days_with_cases"]
    holds, evidence = _ordered(days, THRESHOLDS, -1, "days with cases")
    unfinished = (runs.data["cases"].sel(scenario=THRESHOLDS).isel(day=-1) > 0).all("run")
    if unfinished.sum() > 1:
        evidence += " Two thresholds outlast the simulation, so their order is unknown."
    return Finding(holds, evidence)


def _peaks_later(runs: Ensemble) -> Finding:
    return _ordered(runs.outcomes()["peak_severe_day"], TESTING, -1, "day of the severe peak")


def _long_covid_sooner(runs: Ensemble) -> Finding:
    burden = runs.data["long_covid"].sum("day")
    return _ordered(burden, TESTING, 1, "person-days with long COVID")


def _waves(cases: np.ndarray) -> int:
    weekly = np.convolve(cases, np.ones(7))
    return len(find_peaks(weekly, prominence=WAVE * weekly.max())[0])


def _recurs(runs: Ensemble) -> Finding:
    data = runs.data.sel(scenario=THRESHOLDS)
    waves = xr.apply_ufunc(_waves, data["cases"], input_core_dims=[["day"]], vectorize=True)
    recurs = (waves > 1) & data["lockdowns"].any("day")
    return Finding(
        bool((recurs.mean("run") > 0.5).all()),
        f"Runs with a lockdown and a second wave (a prominence of {WAVE:.0%} of the peak in "
        f"weekly cases), needed in most: {_listed(recurs, '.0%')}.",
    )


def _hundreds_of_thousands(runs: Ensemble) -> Finding:
    peak = float(runs.rescale(CITY.value).outcomes()["peak_cases"].loc["threshold-1000"].mean())
    return Finding(
        1e5 <= peak < 1e6,
        f"Mean peak of {peak:,.0f} cases, rescaled by head count; the paper's own rescaling is "
        "not available.",
    )


def _drops_after_50_days(runs: Ensemble) -> Finding:
    found = runs.outcomes().sel(scenario="threshold-1000").mean("run")
    onsets, cases = float(found["peak_onsets_day"]), float(found["peak_cases_day"])
    return Finding(
        max(onsets, cases) <= 50, f"New cases peak on day {onsets:.0f}, current on {cases:.0f}."
    )


def _prevents_outbreak(runs: Ensemble) -> Finding:
    infections = runs.outcomes()["infections"].loc["test-2-days"]
    share = float(infections.mean()) / runs.data.attrs["people"]
    return Finding(share < OUTBREAK, f"{share:.1%} are infected; {OUTBREAK:.0%} is an outbreak.")


CLAIMS: dict[str, Callable[[Ensemble], Finding]] = {
    "lower threshold, lower peak of current cases": _rises("peak_cases", THRESHOLDS),
    "lower threshold, lower peak of new cases": _rises("peak_onsets", THRESHOLDS),
    "lower threshold, longer epidemic": _lasts_longer,
    "more testing, lower severe peak": _rises("peak_severe", TESTING),
    "more testing, later severe peak": _peaks_later,
    "less testing, more long COVID sooner": _long_covid_sooner,
    "waves recur at every threshold": _recurs,
    "threshold 1000 gives hundreds of thousands of cases": _hundreds_of_thousands,
    "threshold 1000 peaks within 50 days": _drops_after_50_days,
    "testing every 2 days prevents an outbreak": _prevents_outbreak,
}
