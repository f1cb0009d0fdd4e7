"""Plots over time: the fit, reproduction numbers, trajectories and counterfactuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.arrays import Moment
from epibayes.drawing import style
from epibayes.drawing.style import COLOURS, GREY, INK
from epibayes.errors import EpibayesError, nearest
from epibayes.specification.scenarios import Scenario
from epibayes.workflow.fit import Fit
from epibayes.workflow.plots import is_flow, mark_stages

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(
    fit: Fit,
    series: str | Sequence[str] | None = None,
    *,
    scenario: str | Scenario | None = None,
    until: Moment | None = None,
    log: bool = False,
    ax: Any = None,
) -> np.ndarray:
    """The data over the median and the 50%, 80% and 95% bands of their posterior predictions.

    Data that were not fitted are hollow. With `until` beyond the data it is a forecast.

    Parameters
    ----------
    fit
        The fit.
    series, scenario, until, log, ax
        As in `Fit.plot`.

    Returns
    -------
    ndarray of Axes
        One for each series.
    """
    return fit.plot(series, scenario=scenario, until=until, log=log, ax=ax)


def _curve(
    fit: Fit, expression: str, scenario: Any, until: Moment | None
) -> tuple[pd.Index, np.ndarray]:
    values = fit.evaluate(expression, scenario, until=until)
    if values.ndim != 3 or values.dims[-1] not in ("date", "time"):
        raise EpibayesError(
            f'"{expression}" is not one curve over time. Give a compartment, a flow or an '
            'expression of them, such as "cumsum(infection)".'
        )
    index = values.get_index(values.dims[-1])
    first = int(is_flow(fit.study, expression) and fit.study.clock.time(index[0]) == 0)
    return index[first:], values.to_numpy()[..., first:]


def trajectories(
    fit: Fit,
    quantities: str | Sequence[str] | Mapping[str, str],
    *,
    scenario: str | Scenario | None = None,
    until: Moment | None = None,
    log: bool = False,
    ylabel: str = "People",
    ax: Axes | None = None,
) -> Axes:
    """Expressions over time, such as "I" or "cumsum(infection)", with their 95% bands.

    The bands are of the expected values, without reporting noise.

    Parameters
    ----------
    fit
        The fit.
    quantities
        Expressions, or expressions by label.
    scenario
        A `Scenario`, or the name of one of the study's.
    until
        The last date simulated; by default the scenario's or the study's end.
    log
        Whether the vertical scale is logarithmic.
    ylabel
        The label of the vertical axis.
    ax
        Matplotlib axes to draw on; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.
    """
    ax = style.axes(ax)
    names = [quantities] if isinstance(quantities, str) else quantities
    chosen = names if isinstance(names, Mapping) else {name: name for name in names}
    for i, (label, expression) in enumerate(chosen.items()):
        index, values = _curve(fit, expression, scenario, until)
        style.fan(ax, index, values, label=style.text(label), inner=False, **style.look(i))
    mark_stages(ax, fit.study)
    style.time_axis(ax, index)
    flows = all(is_flow(fit.study, expression) for expression in chosen.values())
    style.count_axis(ax, ylabel + (style.per_row(index) if flows else ""), log)
    style.legend(ax)
    return ax


def counterfactual(
    fit: Fit,
    scenarios: str | Scenario | Sequence[str] | Mapping[str, Scenario],
    quantity: str | None = None,
    *,
    until: Moment | None = None,
    log: bool = False,
    ylabel: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantity as fitted and under each scenario, with 95% bands.

    Parameters
    ----------
    fit
        The fit.
    scenarios
        A `Scenario`, one or more names of the study's, or scenarios by label.
    quantity
        An expression; by default the expected value of the first observed series.
    until
        The last date simulated; by default the scenario's or the study's end.
    log
        Whether the vertical scale is logarithmic.
    ylabel
        The label of the vertical axis.
    ax
        Matplotlib axes to draw on; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.
    """
    ax = style.axes(ax)
    if quantity is None:
        quantity = next(iter(getattr(fit.study, "series", None) or ["onsets"]))
    chosen = fit._scenarios(scenarios, {})
    for i, (label, scenario) in enumerate(chosen.items()):
        index, values = _curve(fit, quantity, scenario, until)
        style.fan(ax, index, values, label=style.text(label), inner=False, **style.look(i))
    style.fan(ax, *_curve(fit, quantity, None, index[-1]), INK, "As fitted", inner=False)
    style.time_axis(ax, index)
    unit = style.per_row(index) if is_flow(fit.study, quantity) else ""
    style.count_axis(ax, ylabel or quantity + unit, log)
    style.legend(ax)
    return ax


def reproduction_number(
    fit: Fit,
    *,
    scenario: str | Scenario | None = None,
    until: Moment | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Reproduction numbers over time, with 95% bands.

    Rc is what the day's rates would give if everyone were susceptible; the effective number
    counts those who still are.

    Parameters
    ----------
    fit
        The fit.
    scenario
        A `Scenario`, or the name of one of the study's.
    until
        The last date simulated; by default the scenario's or the study's end.
    ax
        Matplotlib axes to draw on; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.
    """
    ax = style.axes(ax)
    smooth = fit.study.definitions.is_smooth(fit.study.system.parameters)
    line = {"drawstyle": "default" if smooth else "steps-pre"}
    index, control = _curve(fit, "R_control", scenario, until)
    _, effective = _curve(fit, "R_effective", scenario, until)
    style.fan(ax, index, control, COLOURS[0], "Rc, everyone susceptible", False, **line)
    if np.median(abs(effective / control - 1)[..., -1]) < 0.05:  # one band would hide the other
        effective = np.median(effective, axis=(0, 1))
    style.fan(ax, index, effective, COLOURS[1], "Effective", False, linestyle="--", **line)
    mark_stages(ax, fit.study)
    return _around_one(ax, index)


def rt(estimate: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table of `estimate_rt`, with its 95% band. Windows with too few cases are grey.

    Parameters
    ----------
    estimate
        What `estimate_rt` returned.
    ax
        Matplotlib axes to draw on; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.
    """
    ax = style.axes(ax)
    informed = estimate["informed"].to_numpy(bool)
    good = estimate[["q2.5", "median", "q97.5"]].where(estimate["informed"])
    ax.fill_between(good.index, good["q2.5"], good["q97.5"], color=COLOURS[2], alpha=0.25, lw=0)
    ax.plot(good["median"], color=COLOURS[2], label="Rt, renewal equation")
    if not informed.all():
        where = {"where": ~informed, "transform": ax.get_xaxis_transform(), "step": "mid"}
        label = "Too few cases for Rt"
        ax.fill_between(good.index, 0, 1, color=GREY, alpha=0.15, lw=0, label=label, **where)
    return _around_one(ax, estimate.index)


def _around_one(ax: Axes, index: pd.Index) -> Axes:
    ax.axhline(1, color=INK, linewidth=0.7)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Reproduction number")
    style.time_axis(ax, index)
    style.legend(ax)
    return ax


def ensemble(
    runs: Any,
    series: str = "onsets",
    scenarios: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A daily series of an `agents.Ensemble`: the median and 95% band over runs, by scenario.

    Parameters
    ----------
    runs
        The ensemble.
    series
        The name of the series.
    scenarios
        The scenarios to show; by default all.
    ax
        Matplotlib axes to draw on; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.
    """
    ax = style.axes(ax)
    known = list(runs.data["scenario"].values)
    if series not in runs.data:
        raise EpibayesError(f"There is no series '{series}'. {nearest(series, runs.data)}")
    for i, name in enumerate(scenarios or known):
        if name not in known:
            raise EpibayesError(f"There is no scenario '{name}'. {nearest(name, known)}")
        values = runs.data[series].sel(scenario=name).transpose(..., "day")
        style.fan(ax, values["day"], values, label=style.text(name), inner=False, **style.look(i))
    ax.set_xlabel("Day")
    style.count_axis(ax, f"{series} (people)")
    style.legend(ax)
    return ax
