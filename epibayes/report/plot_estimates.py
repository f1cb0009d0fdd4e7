"""Plots of estimates: against their priors, against a paper's, and across scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.analysis.summary import scalars
from epibayes.errors import EpibayesError, nearest
from epibayes.report import style
from epibayes.report.style import COLOURS, GREY, INK
from epibayes.workflow.fit import Fit

MAX_PANELS = 24
_WIDEST = 50  # the largest ratio to a published value that is drawn to scale


def _chosen(names: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The rows called `names`. "Rc" stands for every "Rc[...]"."""
    if names is None:
        return list(known)
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        found = [key for key in known if name in (key, key.partition("[")[0])]
        if not found:
            raise EpibayesError(f"There is no '{name}' to plot. {nearest(name, known)}")
        chosen += found
    return chosen


def priors(fit: Fit, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Each posterior over its prior. Where the two coincide, the data said nothing.

    By default it shows the first 24 quantities. It returns an array of axes.
    """
    if "prior" not in fit._groups:
        raise EpibayesError("This fit has an improper prior, which cannot be drawn.")
    fit._warn()
    before, after = (dict(scalars(fit._groups[group])) for group in ("prior", "posterior"))
    varying = [k for k, v in after.items() if k in before and np.isfinite(v).all() and np.ptp(v)]
    chosen = _chosen(names, varying)[: MAX_PANELS if names is None else None]
    panels = style.panels(ax, len(chosen), 4, (1.95, 1.35))
    for panel, name in zip(panels, chosen, strict=True):
        prior, posterior = before[name][np.isfinite(before[name])], after[name].ravel()
        ends = [*np.quantile(prior, [0.01, 0.97]), *np.quantile(posterior, [0.001, 0.999])]
        grid = np.linspace(min(ends), max(ends), 200)
        for values, colour, label in ((prior, GREY, "Prior"), (posterior, COLOURS[0], "Posterior")):
            x, density = _density(values, grid)
            panel.fill_between(x, density, color=colour, alpha=0.45, linewidth=0, label=label)
        panel.set_title(style.text(name), fontsize="small")
        panel.set(yticks=[], ylim=(0, None))
        panel.spines["left"].set_visible(False)
        panel.locator_params(axis="x", nbins=3)
        panel.xaxis.set_major_formatter(style.tick)
        panel.tick_params(labelsize="x-small")
    style.legend(panels[0], fontsize="x-small", loc="upper right", handlelength=1, borderaxespad=0)
    return panels


def _density(values: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A smoothed histogram over the part of `grid` that holds values, scaled to a peak of 1."""
    import scipy.ndimage

    span = max(grid[0], values.min()), min(grid[-1], values.max())
    counts, edges = np.histogram(values, 120, span if span[0] < span[1] else None)
    width = np.subtract(*np.quantile(values, [0.75, 0.25])) * len(values) ** -0.2
    smooth = scipy.ndimage.gaussian_filter1d(counts * 1.0, max(width / (edges[1] - edges[0]), 0.5))
    return (edges[1:] + edges[:-1]) / 2, smooth / smooth.max()


def _forest(ax: Any, table: pd.DataFrame, offset: float, colour: str, label: str | None) -> None:
    y = np.arange(len(table)) + offset
    ax.hlines(y, table["q2.5"], table["q97.5"], color=colour, linewidth=2)
    ax.plot(table["median"], y, "o", color=colour, markersize=4.5, label=label)
    ax.set_yticks(range(len(table)), map(style.text, table.index), fontsize="small")
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.xaxis.set_major_formatter(style.tick)


def _tall(ax: Any, rows: int) -> Any:
    return style.axes(ax, (7.5, 1.1 + 0.26 * rows))


def _log_axis(ax: Any) -> None:
    import matplotlib.ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    multiples = (1,) if decades > 3 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7)
    ax.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=multiples))
    ax.xaxis.set_major_formatter(style.tick)
    ax.xaxis.set_minor_formatter(matplotlib.ticker.NullFormatter())


def comparison(
    fit: Fit, names: str | Sequence[str] | None = None, *, relative: bool = True, ax: Any = None
) -> Any:
    """A forest plot of published values and intervals against the posterior's 95% intervals.

    If `relative`, each row is divided by its published value, so that all share one logarithmic
    axis; rows that cannot be (a zero, or a change of sign) are left out. So are, by default, rows
    that do not vary in the fit.
    """
    table = fit.compare()
    if names is None:
        table = table[table["q2.5"] < table["q97.5"]]
    table = table.loc[_chosen(names, list(table.index))]
    columns = ["published", "published_low", "published_high", "q2.5", "median", "q97.5"]
    values = table[columns].astype(float)
    if relative:
        values = values.div(values["published"], axis=0)
        ratios = values[["q2.5", "median", "q97.5"]]
        values = values[((ratios > 0) & np.isfinite(ratios)).all(axis=1)]
    if values.empty:
        raise EpibayesError("None of these figures can be drawn as a ratio. Use relative=False.")
    ax = _tall(ax, len(values))
    y = np.arange(len(values)) - 0.15
    ax.hlines(y, values["published_low"], values["published_high"], color=COLOURS[1], linewidth=2)
    ax.plot(values["published"], y, "D", color=COLOURS[1], markersize=4, label="Published")
    _forest(ax, values, 0.15, COLOURS[0], "Posterior median and 95% interval")
    ax.set_xlabel("Ratio to the published value" if relative else "Value")
    if relative:
        ax.axvline(1, color=GREY, linewidth=0.7, zorder=0)
        _log_axis(ax)
        _point_past_the_edges(ax, values)
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def _point_past_the_edges(ax: Any, ratios: pd.DataFrame) -> None:
    """Keep a misprint of many orders from squeezing every other row."""
    near = ratios[ratios["median"].between(1 / _WIDEST, _WIDEST)].drop(columns="median")
    low = max(min(near.where(near > 0).min().min(), 0.9), 1 / _WIDEST) / 1.1
    high = min(max(near.max().max(), 1.1), _WIDEST) * 1.1
    if len(near):
        ax.set_xlim(low, high)
        _log_axis(ax)
        for y, ratio in enumerate(ratios["median"]):
            if not low < ratio < high:
                x, mark, side = (0, "← ", "left") if ratio < low else (1, "→ ", "right")
                place = {"transform": ax.get_yaxis_transform(), "ha": side, "va": "center"}
                ax.text(x, y, f" {mark}{ratio:.2g}", color=COLOURS[0], fontsize="small", **place)


def outcomes(
    table: pd.DataFrame,
    outcome: str | None = None,
    quantity: str = "scenario",
    *,
    log: bool = False,
    ax: Any = None,
) -> Any:
    """One outcome of `Fit.counterfactual`'s table, by scenario, with 95% intervals.

    `quantity` is "scenario", "difference" or "averted". By default the first outcome is shown.
    """
    levels = {name: list(table.index.unique(name)) for name in ("outcome", "quantity")}
    outcome = _chosen(outcome, levels["outcome"])[0]
    rows = table.xs((outcome, _chosen(quantity, levels["quantity"])[0]), level=list(levels))
    ax = _tall(ax, len(rows))
    rows = rows[["q2.5", "median", "q97.5"]].astype(float)
    _forest(ax, rows * (100 if quantity == "averted" else 1), 0, COLOURS[0], None)
    if quantity == "scenario":
        base = table.xs((outcome, "baseline"), level=list(levels))["median"]
        ax.plot(base, range(len(rows)), "|", color=INK, markersize=12, label="As fitted")
        style.legend(ax, loc="lower right", bbox_to_anchor=(1, 1))
    else:
        ax.axvline(0, color=INK, linewidth=0.7)
    if log:
        _log_axis(ax)
    unit = {"difference": ", change from the fit", "averted": " averted (%)"}.get(quantity, "")
    ax.set_xlabel(style.text(f"{outcome}{unit}: median and 95% interval"))
    return ax


def sensitivity(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """The table of `Fit.sensitivity`, with 95% intervals."""
    ax = _tall(ax, len(table))
    _forest(ax, table, 0, COLOURS[0], None)
    ax.axvline(0, color=INK, linewidth=0.7)
    ax.set_xlabel("Sensitivity index (% change for 1% in the parameter)")
    return ax
