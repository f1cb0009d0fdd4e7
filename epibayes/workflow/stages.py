"""Fitting one stage after another, as papers often do."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.stages import Stage, stages_of
from epibayes.errors import EpibayesError
from epibayes.inference.density.model import draw_priors
from epibayes.workflow.changes import redefined
from epibayes.workflow.estimate import StudyT
from epibayes.workflow.fit import Fit
from epibayes.workflow.point import Point


class StagedFit(Mapping[str, Fit]):
    """A `Fit` for each stage, by label. Each takes the earlier stages' means as known.

    Attributes
    ----------
    point
        The whole study at those means, for paths and scenarios.
    """

    def __init__(self, fits: Mapping[str, Fit], point: Point) -> None:
        self._fits, self.point = dict(fits), point

    def __getitem__(self, label: str) -> Fit:
        return self._fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return "\n\n".join(f"Stage {label}\n{fit!r}" for label, fit in self.items())

    def summary(self) -> pd.DataFrame:
        """By stage, the summary of what was estimated in it.

        Returns
        -------
        DataFrame
            As `Fit.summary`, under an outer index of stages.
        """
        tables = {label: fit.summary() for label, fit in self.items()}
        varying = {k: table[table["q2.5"] < table["q97.5"]] for k, table in tables.items()}
        return pd.concat(varying, names=["stage"])

    def compare(self) -> pd.DataFrame:
        """By stage, the published estimates beside the posterior.

        Returns
        -------
        DataFrame
            As `Fit.compare`, under an outer index of stages.
        """
        tables = {label: fit.compare() for label, fit in self.items() if fit.study.published}
        if not tables:
            raise EpibayesError("This study has no published estimates. Declare them as such.")
        return pd.concat(tables, names=["stage"])

    def save(self, directory: str | os.PathLike[str]) -> Path:
        """Save each fit in a folder of its own: stage-1, stage-2 and so on.

        Parameters
        ----------
        directory
            The folder that holds them.

        Returns
        -------
        Path
            That folder.
        """
        for number, fit in enumerate(self.values(), 1):
            fit.save(Path(directory) / f"stage-{number}")
        return Path(directory)


def fit_in_turn(study: StudyT, fit_one: Callable[[StudyT], Fit[StudyT]]) -> StagedFit:
    """See `Study.fit_stages`."""
    if study.data is None or not study.definitions.priors:
        raise EpibayesError("There is nothing to fit. Give the study data and priors.")
    prior = draw_priors(study, 200, 0)
    if prior is None:
        raise EpibayesError("Fitting by stage needs proper priors. Replace the flat ones.")
    stages = stages_of(study, prior)
    # A later stage's values have no effect until it is fitted.
    held = {name: np.median(prior[name], axis=0) for stage in stages for name in stage.priors}
    fits, means = {}, {}
    for stage in stages:
        fit = fits[stage.label] = fit_one(_alone(study, stage, stages, held))
        means = {name: draws.mean(axis=0) for name, draws in fit._unjudged().values.items()}
        held |= {name: means[name] for name in stage.priors}
    return StagedFit(fits, Point(study.replace(published_values={}), means | held))


def _alone(study: StudyT, stage: Stage, stages: list[Stage], held: Mapping[str, Any]) -> StudyT:
    """The study of one stage: its rows of data, its priors and its published estimates."""
    last, inputs = stage.rows[-1], {f: set(study.inputs_of([f.formula])) for f in study.published}
    later = {name for other in stages[stages.index(stage) + 1 :] for name in other.priors}
    figures = [
        figure
        for figure, used in inputs.items()
        if figure.estimate
        and figure.scenario is None
        and used.intersection(stage.priors)
        and not used & later
    ]
    fixed = {name: value.tolist() for name, value in held.items() if name not in stage.priors}
    begun = {k for k, time in study.stage_times.items() if time < study.clock.time(last)}
    by_stage = any("stage" in prior.dims for prior in study.definitions.priors.values())
    data = study.data.loc[:last].copy()
    data.loc[data.index < stage.rows[0]] = np.nan
    cut = study.replace(
        title=f"{study.title or study.name}: the stage '{stage.label}' alone",
        data=data,
        start=study.clock.start,
        fit_until=last,
        end=last,
        stages={label: date for label, date in study.stages.items() if by_stage or label in begun},
        scenarios={},
        published=figures,
        caveats=[*study.caveats, "Earlier stages are held at their means, as if known."],
    )
    return cut.replace(**redefined(cut, fixed))
