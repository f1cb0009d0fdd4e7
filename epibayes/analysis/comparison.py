"""Published figures beside what the published parameters give, and beside the posterior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

from epibayes import compat
from epibayes.analysis.decisions.counterfactuals import ready
from epibayes.analysis.decisions.outcomes import kind_of, outcomes_under, summarised
from epibayes.analysis.summary import ESTIMATES, estimates, summarize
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
# Sentences of a row's note. The first brings in the figure's caveat, and comes last.
CIRCULAR = "Not an independent check:"
BOUNDS = {"<": "Published as an upper bound.", ">": "Published as a lower bound."}
# The columns of `compare` that comparison.csv leaves out.
_NOT_STORED = ["probability", "r_hat", "ess_bulk", "mcse", "relation", "rounding"]
_CONVERGENCE = ["r_hat", "ess_bulk", "mcse"]
_Z = float(scipy.stats.norm.ppf(0.975))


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


def _obeys(figure: Published, value: float | np.ndarray) -> bool | np.ndarray:
    return value < figure.number if figure.relation == "<" else value > figure.number


def _note(figure: Published, *sentences: str) -> str:
    caveat = figure.caveat and f"{CIRCULAR} {figure.caveat}"
    return " ".join(filter(None, [*sentences, figure.note, caveat]))


def judge(figure: Published, computed: float) -> dict[str, Any]:
    """A row of `reproduce`."""
    close = abs(computed - figure.number) <= max(TOLERANCE * abs(figure.number), figure.rounding)
    agrees = close if figure.relation == "=" else _obeys(figure, computed)
    note = _note(figure, figure.source and f"{figure.source}.", BOUNDS.get(figure.relation, ""))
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
    """Each published figure against the 95% interval of its draws; see `Fit.compare`."""
    rows = []
    diagnosed = any((f.sd, f.mc_error, f.geweke) != (None, None, None) for f in figures)
    kinds, checks = kinds or [""] * len(figures), _convergence(values, chains)
    for figure, draws, kind, check in zip(figures, values, kinds, checks, strict=True):
        posterior = summarised(draws, kind)
        low, high = posterior["q2.5"], posterior["q97.5"]
        left, right = _interval(figure)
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
                "note": _note(figure, *notes),
                "probability": np.nan if kind == "probability" else _probability(figure, draws),
                **check,
                "relation": figure.relation,
                "rounding": figure.rounding,
            }
        )
    return pd.DataFrame(rows).set_index("name")


def stored(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of a comparison that comparison.csv holds."""
    return table.drop(columns=_NOT_STORED)


def _interval(figure: Published) -> tuple[float, float]:
    """The published interval, or the 95% one that a published mean and sd imply."""
    if figure.interval is not None:
        return figure.interval[0], figure.interval[1]
    half = _Z * figure.sd if figure.sd else np.nan
    return figure.number - half, figure.number + half


def _probability(figure: Published, draws: np.ndarray) -> float:
    """The share of draws that obey a published bound, or lie in a published interval."""
    known, (left, right) = draws[~np.isnan(draws)], _interval(figure)
    if len(known) and figure.relation != "=":
        return float(np.mean(_obeys(figure, known)))
    if len(known) and left < right:
        return float(np.mean((left <= known) & (known <= right)))
    return np.nan


def _verdict(
    figure: Published, draws: np.ndarray, low: float, high: float, kind: str
) -> tuple[str, list[str]]:
    verdict, notes, (left, right) = "outside", [], _interval(figure)
    # A value printed more coarsely than its own interval has only lost its trailing zeros.
    rounding = min(figure.rounding, (right - left) / 2) if left < right else figure.rounding
    if kind == "probability":
        verdict = "probability"
    elif np.isfinite(low) and np.isclose(low, high, rtol=1e-12, atol=0):
        verdict = "fixed"
        notes.append("It does not vary in this fit.")
    elif figure.relation != "=" and _obeys(figure, low) and _obeys(figure, high):
        verdict = "bound holds"
    elif low - rounding <= figure.number <= high + rounding:
        verdict = "inside"
    elif left <= low and high <= right:
        verdict = "within"
    elif left <= high and low <= right:
        verdict = "overlaps"
    if figure.interval is None and figure.sd:
        notes.append("The published interval is taken as the mean ± 1.96 sd.")
    if undefined := np.isnan(draws).mean():
        verdict = "undefined" if undefined == 1 else verdict
        notes.append(f"It has no value in {undefined:.0%} of the draws, which are left out.")
    return verdict, notes


def _convergence(values: Sequence[np.ndarray], chains: int | None) -> list[dict[str, float]]:
    """For each figure, the R-hat, bulk ESS and Monte Carlo error of the draws that are compared."""
    rows = [dict.fromkeys(_CONVERGENCE, np.nan) for _ in values]
    if not chains:
        return rows
    for length in {len(draws) for draws in values if len(draws) >= 4 * chains}:
        alike = [i for i, draws in enumerate(values) if len(draws) == length]
        whole = np.column_stack([values[i] for i in alike])[: length - length % chains]
        data = xr.Dataset(
            {"x": (("chain", "draw", "figure"), whole.reshape(chains, -1, len(alike)))}
        )
        for i, row in zip(alike, summarize(data)[_CONVERGENCE].to_dict("records"), strict=True):
            rows[i] = row
    return rows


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
    data = xr.Dataset({"x": (("chain", "draw"), draws)})
    return float(compat.arviz().mcse(data, method="mean")["x"])
