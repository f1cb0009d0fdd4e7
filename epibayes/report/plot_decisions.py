"""Plots of policies, beds and districts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.analysis.decisions.beds import Shortage
from epibayes.analysis.decisions.control import Policy
from epibayes.drawing import style
from epibayes.drawing.style import COLOURS, GREY, INK
from epibayes.errors import EpibayesError
from epibayes.report import plot_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERVAL = ("q2.5", "median", "q97.5")


def policy(
    result: Policy | Mapping[str, Policy], ax: Sequence[Axes] | np.ndarray | None = None
) -> np.ndarray:
    """A policy's levels, above its outcome and the cap.

    A policy for a posterior comes with the plug-in policy. Each then shows its median outcome and
    the quantile that the cap is meant to bound, over the unseen draws.

    Parameters
    ----------
    result
        What `Fit.control` returned, or several such policies by label.
    ax
        Two axes; by default a new figure.

    Returns
    -------
    ndarray
        The axes.
    """
    if isinstance(result, Mapping):
        several = dict(result)
    elif result.probability is None:
        several = {"Policy": result}
    else:
        several = {f"{result.probability:.0%} policy": result}
        several |= {"Plug-in policy": result.plug_in} if result.plug_in else {}
    if not several:
        raise EpibayesError("There is no policy to plot.")
    above, below = both = style.panels(ax, 2)
    for i, (name, one) in enumerate(several.items()):
        look, outcome = style.look(i), one.outcome
        line = {"color": look["colour"], "linestyle": look["linestyle"]}
        held = "" if one.held is None else f": cap held in {one.held:.0%} of unseen draws"
        edges, levels = [*one.levels.index, outcome.index[-1]], [*one.levels, one.levels.iloc[-1]]
        above.step(edges, levels, where="post", label=style.text(name) + held, **line)
        below.plot(
            outcome.index, outcome["median"], label="Median" * (i == 0 and bool(held)), **line
        )
        if held:
            label = "Quantile at the stated probability" * (i == 0)
            below.plot(outcome.index, outcome["bound"], ":", color=look["colour"], label=label)
    question = one.question
    caps = sorted({one.question.cap for one in several.values()})
    for cap in caps:
        below.axhline(cap, color=INK, linewidth=0.8, linestyle="--", label="Cap" * (cap == caps[0]))
    low, high = sorted(question.between)
    above.set_ylim(low - 0.03 * (high - low), high + 0.03 * (high - low))
    above.set_ylabel(style.text(f"{'Factor on ' * question.scale}{question.parameter}"))
    wide = below.dataLim.y1 > 3 * caps[0]
    style.count_axis(below, question.outcome + style.per_row(outcome.index) * one.counts, log=wide)
    below.set_ylim(bottom=0)
    for axes in both:
        style.time_axis(axes, outcome.index)
        axes.set_xlim(edges[0], edges[-1])
    style.legend(above, **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if i > 2 else {}))
    style.legend(below)
    return both


def beds(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The beds that suffice, against the population or else against the probability.

    Parameters
    ----------
    table
        What `Fit.beds` returned.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ax = style.axes(ax)
    by_population = len(table.index.unique("population")) > 1
    across, lines = ("population", "probability")[:: 1 if by_population else -1]
    for i, (value, part) in enumerate(table.sort_index().groupby(lines)):
        x, colour = part.index.get_level_values(across), style.look(i)["colour"]
        label = f"Enough with probability {value:g}" if by_population else f"{value:,} people"
        ax.plot(x, part["beds"], "o-", color=colour, markersize=4, label=label)
        ax.vlines(x, part["mc_low"], part["mc_high"], color=colour, linewidth=1)
    ax.set_xlabel("Population" if by_population else "Probability that the beds suffice")
    ax.xaxis.set_major_formatter(style.tick)
    style.count_axis(ax, "Beds")
    ax.set_ylim(bottom=0)
    style.legend(ax)
    return ax


def shortage(result: Shortage, ax: Axes | None = None) -> Axes:
    """The bed series and its knots, the demand, and the periods of shortage.

    Parameters
    ----------
    result
        What `Fit.shortage` returned.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ax, daily = style.axes(ax), result.daily
    index = daily.index
    ax.plot(index, daily["beds"].where(daily["known"]), color=COLOURS[0], label="Beds (PCHIP)")
    if not daily["known"].all():
        ax.plot(index, daily["beds"], ":", color=COLOURS[0], label="Beds, outside the knots")
    ax.plot(result.knots.index, result.knots, "o", color=COLOURS[0], markersize=4)
    spread = bool((daily["q97.5"] > daily["q2.5"]).any())
    label = f"Demand: {style.text(result.demand)}{' (median, 95%)' * spread}"
    ax.plot(index, daily["median"], color=COLOURS[1], label=label)
    ax.fill_between(index, daily["q2.5"], daily["q97.5"], color=COLOURS[1], alpha=0.2, linewidth=0)
    half = (index[1] - index[0]) / 2 if len(index) > 1 else index[0] - index[0]
    for i, period in enumerate(result.periods.itertuples()):
        span = period.first - half, period.last + half
        ax.axvspan(*span, color=GREY, alpha=0.2, linewidth=0, label="Shortage" * (i == 0))
    style.time_axis(ax, index)
    style.count_axis(ax, "Beds or people")
    style.legend(ax, loc="upper left")
    return ax


def districts(table: pd.DataFrame, ax: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
    """Each district's Rc, and its date under 5 cases a day against its density.

    Parameters
    ----------
    table
        What `tracing_districts.districts` returned.
    ax
        Two axes; by default a new figure.

    Returns
    -------
    ndarray
        The axes.
    """
    left, right = both = style.panels(ax, 2, columns=2, size=(5.2, 4.6))
    rows = np.arange(len(table))
    phases = {"Rc_march": "March", "Rc_may": "31 May", "Rc_reopened": "Reopened"}
    for i, (name, label) in enumerate(phases.items()):
        low, median, high = (table[f"{name}_{key}"] for key in _INTERVAL)
        left.hlines(rows + 0.2 * (1 - i), low, high, color=COLOURS[i], linewidth=1)
        left.plot(median, rows + 0.2 * (1 - i), "os^"[i], color=COLOURS[i], ms=4, label=label)
    left.axvline(1, color=INK, linewidth=0.8, linestyle="--")
    left.set_yticks(rows, table.index.str.capitalize())
    left.set(xlabel="Rc (median, 95%)", ylabel="District, by rising density", xlim=(0, None))
    style.legend(left, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    for i, (group, part) in enumerate(table.dropna(subset="under_5_median").groupby("group")):
        low, median, high = (part[f"under_5_{key}"] for key in _INTERVAL)
        colour = COLOURS[3 + i]
        right.vlines(part["density"], low, high.fillna(high.max()), color=colour, linewidth=1)
        right.plot(part["density"], median, "oD"[i], color=colour, ms=4, label=group.capitalize())
    right.set(
        xscale="log", xlabel="People per km²", ylabel="Under 5 cases a day from (median, 95%)"
    )
    right.xaxis.set_major_formatter(style.tick)
    style.few_dates(right.yaxis)
    style.legend(right, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return both


def releases(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """June's cases under each release beside the paper's, with the risk of resurgence.

    Parameters
    ----------
    table
        What `tracing_districts.releases` returned.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ax, rows = style.axes(ax), -np.arange(len(table))
    ax.hlines(rows, table["q2.5"], table["q97.5"], color=COLOURS[0])
    ax.plot(table["median"], rows, "o", color=COLOURS[0], label="Posterior (median, 95%)")
    if table["published"].notna().any():
        ax.plot(table["published"], rows, "x", color=COLOURS[1], label="Published")
    ax.set_yticks(rows, [f"{k}\nresurgence {p:.0%}" for k, p in table["resurgence"].items()])
    ax.set(xscale="log", xlabel="Cases in June, boundary group")
    ax.xaxis.set_major_formatter(style.tick)
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def release_surfaces(surface: Any, ax: Sequence[Axes] | np.ndarray | None = None) -> np.ndarray:
    """The risk of resurgence and June's cases, over the level and date of a release.

    Parameters
    ----------
    surface
        What `tracing_districts.surfaces` returned.
    ax
        Two axes; by default a new figure.

    Returns
    -------
    ndarray
        The axes.
    """
    both = style.panels(ax, 2, columns=2, size=(5.2, 3.8))
    surface = surface.sortby(["level", "date"]).transpose("level", "date", ...)
    for axes, outcome in zip(both, ("resurgence", "june_cases"), strict=True):
        plot_surface.surface(surface, outcome, ax=axes)
        axes.set(xlabel="Date of the linked release", ylabel="Contact, as a share of normal")
    return both
