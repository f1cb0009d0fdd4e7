"""One region's fit and forecast, as a task that can run on any worker."""

from __future__ import annotations

import dataclasses
import functools
import json
import tempfile
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.analysis import summary
from epibayes.analysis.forecasting import forecasts, refits
from epibayes.batches import Result
from epibayes.dynamics.clock import plain
from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.inference import fitting
from epibayes.inference.samplers import mixing
from epibayes.inference.samplers.settings import Settings
from epibayes.inference.samplers.starting import WarmStart
from epibayes.workflow import changes, storage
from epibayes.workflow.fit import Fit
from epibayes.workflow.study import Study

BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)
_KEPT = 200  # draws from which the next fit starts


@dataclass(frozen=True, eq=False)
class RegionTask:
    """A region's data and values, the priors that pooling gives it, and where its fit starts."""

    region: str
    change: refits.Change
    priors: Mapping[str, str]
    start: Mapping[str, Any] | None

    def to_dict(self) -> dict[str, Any]:
        """As JSON values and arrays."""
        return vars(self) | {"change": self.change.to_dict()}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> RegionTask:
        """The inverse of `to_dict`."""
        return cls(**{**record, "change": refits.Change.from_dict(record["change"])})


def part(result: Result, kind: str) -> dict[str, np.ndarray]:
    """A result's arrays of one kind, by name."""
    prefix = f"{kind}:"
    return {k.removeprefix(prefix): value for k, value in result.items() if k.startswith(prefix)}


def start_from(result: Result) -> dict[str, Any]:
    """What a later fit of the same region reuses."""
    return {"values": part(result, "draws"), "record": result["record"]}


@functools.lru_cache(maxsize=1)
def _model(text: str) -> Study:
    return Study.from_dict(json.loads(text))


def fit_region(shared: Mapping[str, Any], record: Mapping[str, Any]) -> Result:
    """Fit a region, and forecast it `until` a date unless it is only fitted for pooling."""
    began, task = time.process_time(), RegionTask.from_dict(record)
    study = task.change.applied(_model(shared["study"]))
    if task.priors:
        study = study.replace(**changes.redefined(study, task.priors))
    given = dict(shared["settings"])
    stream = [given.pop("seed"), *f"{task.region} {plain(study.fitted_index[-1])}".encode()]
    settings = Settings(
        int(np.random.default_rng(stream).integers(2**32)),
        **given,
        cores=1,
        progressbar=False,
        warm_start=WarmStart.of(task.start) if task.start else None,
        inputs=task.change.inputs,
        lean=not shared["keep"],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpibayesWarning)  # the result holds the verdict
        fit = Fit(study, *fitting.fit(study, settings, refine=True))
        if settings.lean and fit.record["sampler"] == "nuts":
            vars(fit)["_summary"] = _quick_summary(fit._groups["posterior"])
        draws, diagnosis = fit._unjudged(), fit.diagnose()
        result: Result = {
            "record": fit.record,
            "diagnosis": dataclasses.asdict(diagnosis) | {"converged": diagnosis.converged},
            "verdict": repr(diagnosis),
            "summary": fit._summary.to_dict("split"),
        }
        kept = draws.thinned(_KEPT).values
        result |= {f"draws:{name}": np.array(kept[name]) for name in study.definitions.priors}
        result |= {f"pooled:{name}": np.array(draws.values[name]) for name in shared["pool"]}
        if shared["until"] is not None:
            result |= _predicted(fit, shared["until"], settings.rng("forecast"), shared["keep"])
        if shared["keep"]:
            with tempfile.TemporaryDirectory() as folder:
                result["file"] = np.fromfile(Path(fit.save(folder), storage.FIT), np.uint8)
    return result | {"seconds": time.process_time() - began}


def _quick_summary(posterior: xr.Dataset) -> pd.DataFrame:
    """The summary with the sampler's own R-hat and ESS, which equal ArviZ's and cost far less."""
    table = summary.summarize(posterior, chains=False)
    moving = {k: x for k, x in summary.scalars(posterior) if np.ptp(x) > 1e-12 * abs(x).max()}
    x = np.stack(list(moving.values()), axis=-1)
    columns = {"ess_bulk": mixing.ess_bulk, "ess_tail": mixing.ess_tail}
    for name, diagnostic in (columns | ({"r_hat": mixing.r_hat} if len(x) > 1 else {})).items():
        table.loc[list(moving), name] = diagnostic(x)
    return table


def _predicted(fit: Fit[Study], until: object, rng: np.random.Generator, live: bool) -> Result:
    """Bands over the fitted rows, and draws of the rows that are unfinished or still to come.

    Unless it is `live`, a forecast knows of no change that is dated after its data.
    """
    study, draws = fit.study, fit._unjudged()
    index, fitted = study.timeline.through(until), len(study.fitted_index)
    times = np.array([plain(time) for time in index])
    found: Result = {}
    for name, drawn in refits.predictions(draws, index, rng, foresight=live).items():
        series = study.series[name]
        due = series.surveillance.due(index)
        solved = np.isfinite(drawn[:, due]).all(axis=1)
        if solved.mean() < 0.9:
            raise EpibayesError(
                f"'{name}' cannot be predicted to {until}: {1 - solved.mean():.0%} of the solves "
                "fail. Check the rates."
            )
        drawn, last = drawn[solved], series.rows[-1] if len(series.rows) else fitted - 1
        later = due & (np.arange(len(index)) > last)
        found |= {
            f"band:{name}": np.quantile(drawn[:, due], BANDS, axis=0),
            f"band times:{name}": times[due],
            f"forecast:{name}": drawn[:, later],
            f"forecast times:{name}": times[later],
        }
        if live and forecasts.can_nowcast(series):
            rows, final = forecasts.completed(series, draws.thinned(refits.PREDICTIONS), rng)
            found[f"nowcast:{name}"] = final[np.isfinite(final).all(axis=1)]
            found[f"nowcast times:{name}"] = times[rows]
    return found
