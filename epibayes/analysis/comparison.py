"""Published figures beside what the published parameters give, and beside the posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from epibayes import compat
from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.decisions.outcomes import kind_of, outcomes_under, summarised
from epibayes.analysis.summary import ESTIMATES, estimates
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError
from epibayes.inference.steps import coarsest
from epibayes.simulation.draws import Draws
from epibayes.specification.published import Published

# One rule for every paper: a figure reproduces within this share of itself, or within its rounding.
TOLERANCE = 0.01
REPRODUCTION = ["name", "published", "computed", "verdict", "note"]
# A figure that needs a scenario or a search is computed from so many draws.
COSTLY_DRAWS = 1024
_SEARCHES = {"crossing", "elasticity"}


def _computed(
    draws: Draws, figures: Sequence[Published], prepare: Callable[..., Draws]
) -> list[Any]:
    """Each figure's draws. Figures under one scenario share a simulation."""
    if not figures:
        raise EpibayesError("This study has no published figures. Declare them as `published`.")
    formulas: dict[Any, dict[str, str]] = {}
    for i, figure in enumerate(figures):
        costly = figure.scenario is not None or bool(_SEARCHES & set(parse(figure.formula).calls))
        formulas.setdefault((figure.scenario, costly), {})[f"{i}: {figure.name}"] = figure.formula
    # Scenarios that are asked the same, on the same rows and steps, also share the fitted path.
    groups: dict[Any, tuple[pd.Index, list[Any]]] = {}
    for which, own in formulas.items():
        scenario = draws.study.scenario(which[0])
        index = draws.rows(scenario)
        key = (len(index), prepare(draws, scenario, index).steps, which[1], *own.values())
        groups.setdefault(key, (index, []))[1].append(which)
    values: dict[str, np.ndarray] = {}
    for (_, steps, costly, *_), (index, members) in groups.items():
        scenarios = [draws.study.scenario(which) for which, _ in members]
        chosen = draws.thinned(COSTLY_DRAWS if costly else None).with_steps(steps)
        results = outcomes_under(chosen, formulas[members[0]], scenarios, index)
        for which, result in zip(members, results, strict=True):
            values |= zip(formulas[which], result.values(), strict=True)
    return [values[f"{i}: {figure.name}"] for i, figure in enumerate(figures)]


def _obeys(figure: Published, value: float) -> bool:
    return value < figure.number if figure.relation == "<" else value > figure.number


def judge(figure: Published, computed: float) -> dict[str, Any]:
    """A row of `reproduce`."""
    close = abs(computed - figure.number) <= max(TOLERANCE * abs(figure.number), figure.rounding)
    agrees = close if figure.relation == "=" else _obeys(figure, computed)
    bound = {"=": "", "<": "Published as an upper bound.", ">": "Published as a lower bound."}
    source = figure.source and f"{figure.source}."
    note = " ".join(filter(None, [source, bound[figure.relation], figure.note]))
    row = [figure.name, figure.number, computed, "reproduced" if agrees else "differs", note]
    return dict(zip(REPRODUCTION, row, strict=True))


def reproduce(point: Draws) -> pd.DataFrame:
    """The published results, recomputed from the one draw in `point`.

    One draw gives no probability. Those are taken over the published intervals of the estimates.
    """
    figures = [figure for figure in point.study.published if not figure.estimate]
    if not figures:
        raise EpibayesError("This study has no published results. Declare them as `published`.")
    chances = [f for f in figures if kind_of(point.study, f.formula) == "probability"]
    values: dict[Published, Any] = {}
    if others := [figure for figure in figures if figure not in chances]:
        found = _computed(point, others, lambda draws, *where: draws.settled(1e-6, *where))
        values |= zip(others, found, strict=True)
    if chances:
        values |= zip(chances, _computed(within_intervals(point), chances, ready), strict=True)
    return pd.DataFrame([judge(figure, estimates(values[figure])["mean"]) for figure in figures])


def within_intervals(point: Draws, count: int = COSTLY_DRAWS) -> Draws:
    """Draws that fill the published intervals of the estimates, independently and evenly."""
    study = point.study
    estimated = (f for f in study.published if f.estimate and f.formula in study.definitions)
    bounds = {figure.formula: figure.interval for figure in estimated if figure.interval}
    steps = coarsest(study)
    if not bounds:
        return Draws.of(study, point.values, steps, count=count)
    filled = scipy.stats.qmc.Sobol(len(bounds), seed=0).random(count).T
    spread = {
        name: low + (high - low) * share
        for (name, (low, high)), share in zip(bounds.items(), filled, strict=True)
    }
    return Draws.of(study, {**point.values, **spread}, steps)


def compare(draws: Draws, figures: Sequence[Published], chains: int | None = None) -> pd.DataFrame:
    """Each published figure against the posterior. The draws are `chains` chains, end to end."""
    kinds = [kind_of(draws.study, figure.formula) for figure in figures]
    return compare_values(figures, _computed(draws, figures, ready), chains, kinds)


def compare_values(
    figures: Sequence[Published],
    values: Sequence[np.ndarray],
    chains: int | None = None,
    kinds: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Each published figure against the 95% interval of its draws.

    `overlap` is the share of the published interval that lies in the posterior's, and
    `width_ratio` the posterior's width over the published one. If the paper gave its sampler's
    diagnostics, further columns hold them beside the same of these draws.
    """
    rows = []
    diagnosed = any((f.sd, f.mc_error, f.geweke) != (None, None, None) for f in figures)
    for figure, draws, kind in zip(figures, values, kinds or [""] * len(figures), strict=True):
        posterior = summarised(draws, kind)
        low, high = posterior["q2.5"], posterior["q97.5"]
        left, right = figure.interval or (np.nan, np.nan)
        width = right - left if right > left else np.nan
        verdict, notes = _verdict(figure, draws, low, high, kind)
        rows.append(
            {
                "name": figure.name,
                "published": figure.number,
                "published_low": left,
                "published_high": right,
                **{key: posterior[key] for key in ESTIMATES},
                "overlap": max(min(high, right) - max(low, left), 0) / width,
                "width_ratio": (high - low) / width,
                **(_diagnostics(figure, draws, chains) if diagnosed else {}),
                "verdict": verdict,
                "source": figure.source,
                "note": " ".join(filter(None, [figure.note, *notes])),
            }
        )
    return pd.DataFrame(rows).set_index("name")


def _verdict(
    figure: Published, draws: np.ndarray, low: float, high: float, kind: str
) -> tuple[str, list[str]]:
    verdict, notes = "outside", []
    if kind == "probability":
        verdict = "probability"
    elif low == high and np.isfinite(low):
        verdict = "fixed"
        notes.append("It does not vary in this fit.")
    elif low - figure.rounding <= figure.number <= high + figure.rounding:
        verdict = "inside"
    elif figure.relation != "=" and _obeys(figure, low):
        verdict = "bound holds"
    if undefined := np.isnan(draws).mean():
        verdict = "undefined" if undefined == 1 else verdict
        notes.append(f"It has no value in {undefined:.0%} of the draws, which are left out.")
    return verdict, notes


def _diagnostics(figure: Published, draws: np.ndarray, chains: int | None) -> dict[str, float]:
    theirs = {key: getattr(figure, key) for key in ("sd", "mc_error", "geweke")}
    row = {f"published_{k}": np.nan if value is None else value for k, value in theirs.items()}
    row |= {"mc_error": np.nan, "geweke": np.nan}
    if chains and len(draws) >= 100 * chains and np.isfinite(draws).all() and np.ptp(draws):
        by_chain = draws[: len(draws) // chains * chains].reshape(chains, -1)
        row |= {"mc_error": _error(by_chain), "geweke": geweke(by_chain)}
    return row


def geweke(draws: np.ndarray) -> float:
    """Geweke's (1992) p-value for equal means in the first tenth and the last half of the chains.

    It is uniform between 0 and 1 when they have converged, so a large one proves nothing.
    """
    length = draws.shape[1]
    early, late = draws[:, : length // 10], draws[:, length // 2 :]
    z = (early.mean() - late.mean()) / np.hypot(_error(early), _error(late))
    return float(2 * scipy.stats.norm.sf(abs(z)))


def _error(draws: np.ndarray) -> float:
    import xarray as xr

    data = xr.Dataset({"x": (("chain", "draw"), draws)})
    return float(compat.arviz().mcse(data, method="mean")["x"])
