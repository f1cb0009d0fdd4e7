"""Plots of calibration, profile likelihoods and PRCC. Each takes and returns Matplotlib axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.stats

from epibayes.analysis.checks import uniformity
from epibayes.analysis.checks.calibration import Calibration
from epibayes.drawing import style
from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE, _FAULT, _BAND = style.COLOURS[0], style.COLOURS[1], "0.88"
_PANELS, _LINES, _BINS = 24, 8, 10


def ranks(
    calibration: Calibration,
    names: str | Sequence[str] | None = None,
    *,
    kind: str = "ecdf",
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """The ranks of simulation-based calibration, in one panel for each quantity.

    Parameters
    ----------
    calibration
        What `Study.sbc` returned.
    names
        The quantities; by default the 24 that are furthest from uniform.
    kind
        "ecdf", the ranks' distribution function less the uniform one, where a quantity fails if it
        leaves the band; or "hist", their histogram with a 99% band for each bar.
    ax
        Axes, one for each quantity; by default a new figure.

    Returns
    -------
    ndarray
        The axes.
    """
    table = calibration.table
    if kind not in ("ecdf", "hist"):
        raise EpibayesError(f"There is no rank plot '{kind}'. {nearest(kind, ['ecdf', 'hist'])}")
    worst = table.index[table.index.isin(table["p"].nsmallest(_PANELS).index)]
    chosen = list(worst if names is None else [names] if isinstance(names, str) else names)
    for name in (name for name in chosen if name not in table.index):
        raise EpibayesError(f"'{name}' was not ranked. {nearest(name, table.index)}")
    columns = 4 if len(chosen) > 6 else 3
    panels = style.panels(ax, len(chosen), columns, (2.8, 2.1))
    for i, (panel, name) in enumerate(zip(panels, chosen, strict=True)):
        verdict = table.loc[name, "verdict"]
        colour = _LINE if verdict == "uniform" else _FAULT
        (_ecdf if kind == "ecdf" else _histogram)(panel, calibration, name, colour)
        title = name if verdict == "uniform" else f"{name}: {verdict}"
        panel.set_title(style.text(title), fontsize="medium")
        panel.set_xlim(0, 1)
        if i % columns == 0:
            panel.set_ylabel("ECDF less uniform" if kind == "ecdf" else "Fits")
        if i >= len(chosen) - columns:
            panel.set_xlabel("Fractional rank of the truth")
    return panels


def _ecdf(ax: Axes, calibration: Calibration, name: str, colour: str) -> None:
    count, draws = len(calibration.ranks), calibration.draws
    levels = np.linspace(0, 1, draws + 2)

    def less_uniform(below: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], below / count, [1]]) - levels

    low, high = map(less_uniform, uniformity.band(count, draws, calibration.level))
    ax.fill_between(levels, low, high, color=_BAND, linewidth=0)
    below = uniformity.cumulative(calibration.ranks[name].to_numpy(), draws)
    ax.plot(levels, less_uniform(below), color=colour)


def _histogram(ax: Axes, calibration: Calibration, name: str, colour: str) -> None:
    places = (calibration.ranks[name] + 0.5) / (calibration.draws + 1)
    ax.axhspan(*scipy.stats.binom.interval(0.99, len(places), 1 / _BINS), color=_BAND, linewidth=0)
    ax.hist(places, _BINS, range=(0, 1), color=colour, rwidth=0.8, zorder=2)


def profile(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A profile likelihood. Values above the dashed line form its 95% interval.

    Parameters
    ----------
    table
        What `Fit.profile` returned.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    if "cutoff" not in getattr(table, "attrs", ()):
        raise EpibayesError("This is not a profile. Give the table that `fit.profile` returns.")
    ax = style.axes(ax, (6, 3.8))
    cutoff, heights = table.attrs["cutoff"], -table["fall"]
    ax.plot(table.index, heights, "o-", color=_LINE, markersize=4)
    if not table["converged"].all():
        short = heights[~table["converged"]]
        ax.plot(short.index, short, "x", color=_FAULT, label="the optimiser stopped short")
    ax.axhline(-cutoff, color="0.4", linestyle="--", label="95% bound")
    for end in filter(math.isfinite, table.attrs["interval"]):
        ax.axvline(end, color="0.4", linestyle=":")
    if table.index[0] > 0 and table.index[-1] > 30 * table.index[0]:
        ax.set_xscale("log")
    bottom = np.clip(1.05 * heights.min(), -5 * cutoff, -1.5 * cutoff)
    ax.set(
        xlabel=style.text(table.index.name),
        ylabel="Log-likelihood less its best",
        ylim=(bottom, 0.3),
    )
    ax.legend(frameon=False, loc="lower center")
    return ax


def prcc(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Partial rank correlations as bars; or, for an outcome in time, the strongest as lines.

    Parameters
    ----------
    table
        What `Fit.prcc` returned.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    if "prcc" not in getattr(table, "columns", ()):
        raise EpibayesError("These are not PRCCs. Give the table that `fit.prcc` returns.")
    label = style.text(f"PRCC with {table.attrs.get('outcome', 'the outcome')}")
    if table.index.nlevels == 1:
        ax = style.axes(ax, (6, 1.2 + 0.28 * len(table)))
        values = table["prcc"]
        errors = np.abs([values - table["low"], table["high"] - values])
        ax.barh(
            table.index.map(style.text),
            values,
            xerr=errors,
            color=np.where(values > 0, _FAULT, _LINE),
        )
        ax.axvline(0, color="0.4", linewidth=0.8)
        ax.set(xlabel=label, xlim=(-1.05, 1.05), ylim=(len(table) - 0.4, -0.6))
        return ax
    ax = style.axes(ax, (8, 4))
    strengths = table["prcc"].abs().groupby("parameter").mean()
    for i, name in enumerate(strengths.nlargest(_LINES).index):
        rows, look = table.xs(name, level="parameter"), style.look(i)
        colour = look.pop("colour")
        ax.plot(rows.index, rows["prcc"], color=colour, label=style.text(name), **look)
        ax.fill_between(rows.index, rows["low"], rows["high"], color=colour, alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(ylabel=label, ylim=(-1.05, 1.05))
    style.time_axis(ax, table.index.levels[0])
    style.legend(ax)
    return ax
