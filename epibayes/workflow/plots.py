"""What `Study.plot` and `Fit.plot` draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from epibayes.drawing import predictions, style
from epibayes.drawing.predictions import Prediction
from epibayes.drawing.style import GREY
from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.declaration import Declaration

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mark_stages(ax: Axes, study: object) -> None:
    """A dotted line where each stage begins."""
    if not isinstance(study, Declaration):
        return
    for i, time in enumerate(list(study.stage_times.values())[1:]):
        label = None if i else "Stage break"
        ax.axvline(study.clock.at(time), color=GREY, linewidth=0.7, linestyle=":", label=label)


def is_flow(study: object, expression: str) -> bool:
    """Whether an expression, or a series, is a count over each row."""
    if not isinstance(study, Declaration):
        return False
    series = study.series.get(expression)
    if series is not None and series.observation.cumulative:
        return False
    return study.counts_flow(parse(expression) if series is None else series.mean)


def beside_data(study: Declaration, drawn: xr.Dataset) -> dict[str, Prediction]:
    """Draws of a study's series, by (chain, draw, row), with its data."""
    found = {}
    for name, series in study.series.items():
        index, flow = drawn[name].get_index(drawn[name].dims[-1]), is_flow(study, name)
        first = int(flow and study.clock.time(index[0]) == 0)
        values = drawn[name].to_numpy().reshape(-1, len(index))[:, first:]
        fitted = np.isin(np.arange(len(series.target)), series.rows)
        label = name + (style.per_row(index) if flow else "")
        data = series.target[fitted], series.target[~fitted].dropna()
        found[name] = Prediction(label, index[first:], values, *data)
    return found


def as_sampled(groups: Mapping[str, xr.Dataset]) -> dict[str, Prediction]:
    """The predictions that a fit has stored, for a model that is costly to run again."""
    drawn, found = groups["posterior_predictive"], {}
    for name in (str(name) for name in drawn if drawn[name].dims[-1] in ("date", "time")):
        data = groups["observed_data"][name].to_series()
        values = drawn[name].to_numpy().reshape(-1, len(data))
        found[name] = Prediction(name, data.index, values, data, data[:0])
    return found


def draw_series(
    study: object,
    found: Mapping[str, Prediction],
    series: str | Sequence[str] | None,
    log: bool | None,
    ax: Axes | Sequence[Axes] | None,
    legend: str = "Predicted",
) -> np.ndarray:
    """One panel for each series."""
    names = [series] if isinstance(series, str) else list(series or found)
    for name in (name for name in names if name not in found):
        raise EpibayesError(f"There is no series '{name}'. {nearest(name, found)}")
    many = len(names) > 4
    panels = style.panels(ax, len(names), *((4, (3.0, 2.0)) if many else ()))
    for panel, name in zip(panels, names, strict=True):
        predictions.draw(panel, found[name], log, many, legend)
        limits = panel.get_xlim()
        mark_stages(panel, study)
        panel.set_xlim(limits)
    if not many:
        style.legend(panels[0])
    return panels
