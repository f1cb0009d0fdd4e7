"""A study cut at its stages, so that each is fitted with the earlier ones held fixed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epibayes.errors import EpibayesError
from epibayes.inference.steps import coarsest
from epibayes.simulation import observing
from epibayes.simulation.draws import Draws
from epibayes.specification.declaration import Declaration


@dataclass(frozen=True, eq=False)
class Stage:
    """A stage's rows, and the priors that first act on them."""

    label: str
    rows: pd.Index
    priors: tuple[str, ...]


def stages_of(study: Declaration, prior: Mapping[str, np.ndarray]) -> list[Stage]:
    """The stages that have priors of their own. One that has none joins the stage before it.

    A prior belongs to the first stage in which changing it changes an expected observation.
    Those that change none, such as dispersions, belong to no stage.
    """
    if len(study.stage_times) < 2:
        raise EpibayesError(
            "This study has only one stage. Declare `stages`, or give a rate a schedule of stages."
        )
    index = study.fitted_index
    begins = np.array(list(study.stage_times.values()))
    stage_of_row = np.maximum(np.searchsorted(begins, study.clock.times(index) - 1e-9) - 1, 0)
    owned: dict[int, list[str]] = {}
    for name, rows in _first_rows(study, prior).items():
        first = set(stage_of_row[rows])
        if len(first) > 1:
            raise EpibayesError(
                f"The elements of '{name}' belong to different stages, so it cannot be fitted one "
                "stage at a time. Give each stage a prior of its own, or fit them jointly."
            )
        for stage in first:
            owned.setdefault(int(stage), []).append(name)
    starts, labels = sorted(owned), list(study.stage_times)
    if len(starts) < 2:
        raise EpibayesError(
            "Every prior already acts in one stage, so there is nothing to fit after it. Use fit()."
        )
    bounds = zip([0, *starts[1:]], [*starts[1:], len(labels)], strict=True)
    return [
        Stage(labels[own], index[(stage_of_row >= low) & (stage_of_row < high)], tuple(owned[own]))
        for own, (low, high) in zip(starts, bounds, strict=True)
    ]


def _first_rows(study: Declaration, prior: Mapping[str, np.ndarray]) -> dict[str, list[int]]:
    """For each element of each prior, the first fitted row that it moves, if it moves any."""
    middle = {name: np.median(value, axis=0) for name, value in prior.items()}
    elements = [(name, at) for name, value in middle.items() for at in np.ndindex(value.shape)]
    values = {k: np.repeat(v[None], len(elements) + 1, axis=0) for k, v in middle.items()}
    for draw, (name, at) in enumerate(elements, 1):
        values[name][(draw, *at)] = np.quantile(prior[name], 0.6, axis=0)[at]
    index = study.fitted_index
    draws = Draws.of(study, values, coarsest(study))
    draws = Draws(study, draws.values, draws.steps, np.zeros_like(draws.seeds))
    expected = draws.settled(1e-2, index=index).collect(
        lambda run: {
            name: observing.expected(series, run) for name, series in study.series.items()
        },
        index=index,
    )
    moved = np.zeros((len(elements), len(index)), dtype=bool)
    for name, means in expected.items():
        rows = study.series[name].rows
        moved[:, rows] |= ~np.isclose(means[1:, rows], means[0, rows], rtol=1e-12, atol=0)
    found: dict[str, list[int]] = {name: [] for name in middle}
    for (name, _), own in zip(elements, moved, strict=True):
        found[name] += [int(own.argmax())] * bool(own.any())
    return found
