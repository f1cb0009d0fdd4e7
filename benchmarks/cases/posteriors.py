"""Effective draws per CPU second, and the whole process, beside icomo with NumPyro.

Both cases read the same runs. A peer's whole process is its start-up plus the sampling that gives
it a least bulk ESS of 400, at its measured rate. Ours is the whole default fit, whatever its ESS.
"""

from __future__ import annotations

import functools
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cases.common import ROOT, Disagreement, Options, Row, child, empty_caches, say
from cases.sample import study_of

ENOUGH = 400
# Chains, tuning draws and draws, in a full and in a quick run.
SIZES = {
    ("boarding school", "defaults"): ((4, 1000, 1000), (2, 1000, 1000)),
    ("boarding school", "tuned"): ((4, 400, 1000), (2, 400, 1000)),
    ("fangcang", "defaults"): ((4, 1000, 1000), (1, 150, 150)),
    ("fangcang", "tuned"): ((4, 400, 1000), (1, 400, 1000)),
}


def _run(who: str, job: dict[str, Any], folder: str) -> dict[str, Any]:
    """Draws as (chain, draw, scalar) in the order of their names, with ESS and times."""
    from epibayes import compat

    file = Path(folder) / "job.json"
    file.write_text(json.dumps(job))
    output, seconds, _ = child(["-m", "cases.sample", who, file], **empty_caches(folder))
    result = json.loads(output.splitlines()[-1]) | {"process": seconds}
    parts = [np.array(result["draws"][name]) for name in sorted(result["draws"])]
    result["x"] = np.concatenate([v.reshape(*v.shape[:2], -1) for v in parts], axis=2)
    result["ess"] = np.array([float(compat.arviz().ess(x)) for x in result["x"].transpose(2, 0, 1)])
    result["rate"] = result["ess"].min() / result["sampling"]
    say(
        f"  {job['model']}, {who}: {seconds:.1f} s, of which sampling {result['sampling']:.1f}; "
        f"least ESS {result['ess'].min():.0f}; {result['divergences']} divergences"
    )
    return result


def _for_peer(job: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    observed = {}
    for name, series in study_of(job).series.items():
        observed |= {name: series.values.tolist(), f"{name} rows": series.rows.tolist()}
    draws = {k: np.concatenate(v) for k, v in ours["draws"].items()}
    free = {k: np.log(v) for k, v in draws.items() if k != "eta"}
    centre = {k: np.exp(v.mean(axis=0)).tolist() for k, v in free.items()}
    if "eta" in draws:
        free["logit_eta"] = np.log(draws["eta"] / (1 - draws["eta"]))
        centre["logit_eta"] = free["logit_eta"].mean()
    covariance = np.cov(np.column_stack([free[k] for k in sorted(free)]).T).tolist()
    return job | {"observed": observed, "centre": centre, "covariance": covariance}


def _agree(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    gap = ours["x"].mean(axis=(0, 1)) - theirs["x"].mean(axis=(0, 1))
    error = ours["x"].std(axis=(0, 1)) * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
    if (worst := np.abs(gap / error).max()) > 4.5:
        raise Disagreement(f"A posterior mean differs by {worst:.1f} Monte Carlo errors.")


@functools.cache
def _runs(options: Options) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    """For each model and peer: the label, then our runs and the peer's, cold and warm."""
    jobs = [{"model": "fangcang"}]
    if data := options.file("boarding_school_1978.csv"):
        file = str(ROOT / "examples" / "boarding-school.toml")
        jobs.insert(0, {"model": "boarding school", "file": file, "data": str(data)})
    found = []
    for job in jobs:
        labels = {who: f"icomo, {who}, {job['model']}" for who in ("tuned", "defaults")}
        wanted = [who for who, label in labels.items() if options.wants(label, "icomo", "numpyro")]
        if not wanted:
            continue
        with tempfile.TemporaryDirectory() as folder:
            ours = {state: _run("ours", job, folder) for state in ("cold", "warm")}
        for who in wanted:
            given = _for_peer(job, ours["warm"]) | {"size": SIZES[job["model"], who][options.quick]}
            with tempfile.TemporaryDirectory() as folder:
                theirs = {"cold": _run(who, given, folder)}
                # The same program again, now cached. It need not sample to show its start-up.
                theirs["warm"] = {"process": _start_up(who, given, folder), "sampling": 0.0}
            _agree(ours["warm"], theirs["cold"])
            found.append((labels[who], ours, theirs))
    return found


def _start_up(who: str, job: dict[str, Any], folder: str) -> float:
    file = Path(folder) / "job.json"
    file.write_text(json.dumps(job | {"compile only": True}))
    seconds = child(["-m", "cases.sample", who, file], **empty_caches(folder))[1]
    say(f"  {job['model']}, {who}: {seconds:.1f} s to start warm")
    return seconds


def ess(options: Options) -> Iterator[Row]:
    for label, ours, theirs in _runs(options):
        rates = ours["warm"]["rate"], theirs["cold"]["rate"]
        note = f"divergences {ours['warm']['divergences']} and {theirs['cold']['divergences']}"
        yield Row("ess", label, *rates, "least bulk ESS per CPU second", note)


def first_posterior(options: Options) -> Iterator[Row]:
    for label, ours, theirs in _runs(options):
        for state in ("cold", "warm"):
            start_up = theirs[state]["process"] - theirs[state]["sampling"]
            total = start_up + ENOUGH / theirs["cold"]["rate"]
            yield Row(
                "first-posterior", f"{label}, {state}", ours[state]["process"], total, "CPU s"
            )
