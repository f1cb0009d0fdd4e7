"""Published figures beside what the published parameters give, and beside the posterior."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.counterfactuals import outcomes_of, ready
from epibayes.analysis.summary import estimates
from epibayes.errors import EpibayesError
from epibayes.inference.draws import Draws
from epibayes.inference.published import Published

# One rule for every paper: a figure reproduces within this share of itself, or within its rounding.
TOLERANCE = 0.01
REPRODUCTION = ["name", "published", "computed", "verdict", "note"]


def _computed(
    draws: Draws, figures: Sequence[Published], prepare: Callable[..., Draws]
) -> list[Any]:
    """Each figure's draws. Neighbours under one scenario share a simulation."""
    if not figures:
        raise EpibayesError("This study has no published figures. Declare them as `published`.")
    values: list[np.ndarray] = []
    for which, group in itertools.groupby(figures, lambda figure: figure.scenario):
        scenario = draws.study.scenario(which)
        index = draws.rows(scenario)
        formulas = {f"{i}: {figure.name}": figure.formula for i, figure in enumerate(group)}
        values += outcomes_of(prepare(draws, scenario, index), formulas, scenario, index).values()
    return values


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
    """The published results, recomputed from the one draw in `point`."""
    figures = [figure for figure in point.study.published if not figure.estimate]
    values = _computed(point, figures, lambda draws, *where: draws.settled(1e-6, *where))
    return pd.DataFrame([judge(f, float(v[0])) for f, v in zip(figures, values, strict=True)])


def compare(draws: Draws, figures: Sequence[Published]) -> pd.DataFrame:
    """Each published figure against the posterior's 95% interval.

    `overlap` is the share of the published interval that lies in the posterior's, and
    `width_ratio` the posterior's width over the published one.
    """
    rows = []
    for figure, values in zip(figures, _computed(draws, figures, ready), strict=True):
        posterior = estimates(values)
        low, high = posterior["q2.5"], posterior["q97.5"]
        left, right = figure.interval or (np.nan, np.nan)
        width = right - left if right > left else np.nan
        verdict = "outside"
        if low - figure.rounding <= figure.number <= high + figure.rounding:
            verdict = "inside"
        elif figure.relation != "=" and _obeys(figure, low):
            verdict = "bound holds"
        notes = [figure.note]
        if low == high:
            verdict = "fixed"
            notes.append("It does not vary in this fit.")
        if undefined := np.isnan(values).mean():
            verdict = "undefined" if undefined == 1 else verdict
            notes.append(f"It has no value in {undefined:.0%} of the draws, which are left out.")
        rows.append(
            {
                "name": figure.name,
                "published": figure.number,
                "published_low": left,
                "published_high": right,
                **{key: posterior[key] for key in ("mean", "sd", "q2.5", "median", "q97.5")},
                "overlap": max(min(high, right) - max(low, left), 0) / width,
                "width_ratio": (high - low) / width,
                "verdict": verdict,
                "source": figure.source,
                "note": " ".join(filter(None, notes)),
            }
        )
    return pd.DataFrame(rows).set_index("name")
