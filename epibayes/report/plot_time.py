"""Plots over time: the fit, reproduction numbers, trajectories and counterfactuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.dynamics.expressions.parsing import parse
from epibayes.errors import EpibayesError, nearest
from epibayes.report import style
from epibayes.report.style import COLOURS, GREY, INK
from epibayes.specification.declaration import Declaration
from epibayes.specification.scenarios import Scenario
from epibayes.workflow.fit import Fit


def _breaks(ax: Any, study: Any) -> None:
    times = list(study.stage_times.values())[1:] if isinstance(study, Declaration) else []
    for i, time in enumerate(times):
        label = None if i else "Stage break"
        ax.axvline(study.clock.at(time), color=GREY, linewidth=0.7, linestyle=":", label=label)


def _is_flow(study: Any, expression: str) -> bool:
    if not isinstance(study, Declaration):
        return False
    series = study.series.get(expression)
    if series is not None and series.observation.cumulative:
        return False
    return study.counts_flow(parse(expression) if series is None else series.mean)


def _predictions(fit: Fit, scenario: Any, until: Any) -> dict[str, tuple[Any, pd.Series, Any]]:
    """By series: the draws, the data, and which of the data were fitted."""
    if not isinstance(fit.study, Declaration):
        drawn, seen = fit._groups["posterior_predictive"], fit._groups["observed_data"]
        names = [name for name in drawn if drawn[name].dims[-1] in ("date", "time")]
        return {k: (drawn[k], seen[k].to_series(), np.ones(seen[k].size, bool)) for k in names}
    drawn = fit.predict(scenario, until=until)
    return {
        name: (drawn[name], series.target, np.isin(np.arange(len(series.target)), series.rows))
        for name, series in fit.study.series.items()
    }


def fit(
    fit: Fit,
    series: str | Sequence[str] | None = None,
    *,
    scenario: str | Scenario | None = None,
    until: Any = None,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """The data over the median and the 50% and 95% bands of their posterior predictions.

    Data that were not fitted are hollow, and the time after the fitted data is shaded. With `until`
    beyond the data it is a forecast. It returns an array of axes, one for each series.
    """
    found = _predictions(fit, scenario, until)
    names = [series] if isinstance(series, str) else list(series or found)
    for name in (name for name in names if name not in found):
        raise EpibayesError(f"There is no series '{name}'. {nearest(name, found)}")
    many = len(names) > 4
    panels = style.panels(ax, len(names), *((4, (3.0, 2.0)) if many else ()))
    for panel, name in zip(panels, names, strict=True):
        drawn, data, fitted = found[name]
        index = drawn.get_index(drawn.dims[-1])
        flow = _is_flow(fit.study, name)
        rows = slice(int(flow and fit.study.clock.time(index[0]) == 0), None)
        style.fan(panel, index[rows], drawn[..., rows], COLOURS[0], "Predicted (50%, 95%)")
        dots = {"linestyle": "", "marker": "o", "markersize": 2 if many else 3, "color": INK}
        panel.plot(data[fitted], label="Fitted data", **dots)
        if len(others := data[~fitted][: index[-1]].dropna()):
            panel.plot(others, label="Not fitted", markerfacecolor="none", mew=0.6, **dots)
        last = getattr(fit.study, "fitted_index", index)[-1]
        if last < index[-1]:
            panel.axvspan(last, index[-1], color=GREY, alpha=0.1, linewidth=0)
        _breaks(panel, fit.study)
        style.time_axis(panel, index)
        style.count_axis(panel, name + (style.per_row(index) if flow else ""), log)
    if not many:
        style.legend(panels[0])
    return panels


def _curve(fit: Fit, expression: str, scenario: Any, until: Any) -> tuple[pd.Index, np.ndarray]:
    values = fit.evaluate(expression, scenario, until=until)
    if values.ndim != 3 or values.dims[-1] not in ("date", "time"):
        raise EpibayesError(
            f'"{expression}" is not one curve over time. Give a compartment, a flow or an '
            'expression of them, such as "cumsum(infection)".'
        )
    index = values.get_index(values.dims[-1])
    first = int(_is_flow(fit.study, expression) and fit.study.clock.time(index[0]) == 0)
    return index[first:], values.to_numpy()[..., first:]


def trajectories(
    fit: Fit,
    quantities: str | Sequence[str] | Mapping[str, str],
    *,
    scenario: str | Scenario | None = None,
    until: Any = None,
    log: bool = False,
    ylabel: str = "People",
    ax: Any = None,
) -> Any:
    """Expressions over time, such as "I" or "cumsum(infection)", with their 95% bands.

    A mapping gives each a label. The bands are of the expected values, without reporting noise.
    """
    ax = style.axes(ax)
    names = [quantities] if isinstance(quantities, str) else quantities
    chosen = names if isinstance(names, Mapping) else {name: name for name in names}
    for i, (label, expression) in enumerate(chosen.items()):
        index, values = _curve(fit, expression, scenario, until)
        style.fan(ax, index, values, label=style.text(label), inner=False, **style.look(i))
    _breaks(ax, fit.study)
    style.time_axis(ax, index)
    flows = all(_is_flow(fit.study, expression) for expression in chosen.values())
    style.count_axis(ax, ylabel + (style.per_row(index) if flows else ""), log)
    style.legend(ax)
    return ax


def counterfactual(
    fit: Fit,
    scenarios: str | Scenario | Sequence[str] | Mapping[str, Scenario],
    quantity: str | None = None,
    *,
    until: Any = None,
    log: bool = False,
    ylabel: str | None = None,
    ax: Any = None,
) -> Any:
    """A quantity as fitted and under each scenario, with 95% bands.

    `quantity` is an expression; by default the expected value of the first observed series.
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
    unit = style.per_row(index) if _is_flow(fit.study, quantity) else ""
    style.count_axis(ax, ylabel or quantity + unit, log)
    style.legend(ax)
    return ax


def reproduction_number(
    fit: Fit, *, scenario: str | Scenario | None = None, until: Any = None, ax: Any = None
) -> Any:
    """Reproduction numbers over time, with 95% bands.

    Rc is what the day's rates would give if everyone were susceptible; the effective number
    counts those who still are.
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
    _breaks(ax, fit.study)
    return _around_one(ax, index)


def rt(estimate: pd.DataFrame, *, ax: Any = None) -> Any:
    """The table of `estimate_rt`, with its 95% band. Windows with too few cases are grey."""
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


def _around_one(ax: Any, index: pd.Index) -> Any:
    ax.axhline(1, color=INK, linewidth=0.7)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Reproduction number")
    style.time_axis(ax, index)
    style.legend(ax)
    return ax


def ensemble(
    runs: Any, series: str = "onsets", scenarios: Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """A daily series of an `agents.Ensemble`: the median and 95% band over runs, by scenario."""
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
