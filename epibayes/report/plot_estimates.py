"""Plots of estimates: against their priors, and across scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.analysis.summary import estimates, scalars
from epibayes.drawing import style
from epibayes.drawing.style import COLOURS, GREY, INK
from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epibayes.workflow.fit import Fit

MAX_PANELS = 24


def chosen(names: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The rows called `names`. "Rc" stands for every "Rc[...]"."""
    if names is None:
        return list(known)
    rows = []
    for name in [names] if isinstance(names, str) else names:
        found = [key for key in known if name in (key, key.partition("[")[0])]
        if not found:
            raise EpibayesError(f"There is no '{name}' to plot. {nearest(name, known)}")
        rows += found
    return rows


def priors(
    fit: Fit,
    names: str | Sequence[str] | None = None,
    *,
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Each posterior over its prior. Where the two coincide, the data said nothing.

    Parameters
    ----------
    fit
        The fit.
    names
        Rows of the summary; by default the first 24. "Rc" stands for every "Rc[...]".
    ax
        Axes, one for each name; by default a new figure.

    Returns
    -------
    ndarray
        The axes.
    """
    if "prior" not in fit._groups:
        raise EpibayesError("This fit has an improper prior, which cannot be drawn.")
    fit._warn()
    before, after = (dict(scalars(fit._groups[group])) for group in ("prior", "posterior"))
    varying = [k for k, v in after.items() if k in before and np.isfinite(v).all() and np.ptp(v)]
    shown = chosen(names, varying)[: MAX_PANELS if names is None else None]
    panels = style.panels(ax, len(shown), 4, (1.95, 1.35))
    for panel, name in zip(panels, shown, strict=True):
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


def _forest(ax: Axes, table: pd.DataFrame, colour: str = COLOURS[0], width: float = 2) -> None:
    y = np.arange(len(table))
    ax.hlines(y, table["q2.5"], table["q97.5"], color=colour, linewidth=width)
    ax.plot(table["median"], y, "o", color=colour, markersize=2.5 + width)
    ax.set_yticks(range(len(table)), map(style.text, table.index), fontsize="small")
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.xaxis.set_major_formatter(style.tick)


def _tall(ax: Axes | None, rows: int) -> Axes:
    return style.axes(ax, (7.5, 1.1 + 0.26 * rows))


def log_axis(ax: Axes) -> None:
    """A logarithmic horizontal axis in plain numbers."""
    import matplotlib.ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    multiples: tuple[float, ...]
    multiples = (1,) if decades > 3 else (1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7)
    if ax.get_xlim()[1] > 1e5 and 1.5 < decades <= 3:  # long labels
        multiples = (1, 3)
    ax.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=multiples))
    ax.xaxis.set_major_formatter(style.tick)
    ax.xaxis.set_minor_formatter(matplotlib.ticker.NullFormatter())


def outcomes(
    table: pd.DataFrame,
    outcome: str | None = None,
    quantity: str = "scenario",
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """One outcome of `Fit.counterfactual`'s table, by scenario, with 95% intervals.

    Parameters
    ----------
    table
        What `Fit.counterfactual` returned.
    outcome
        By default the first.
    quantity
        "scenario", "difference" or "averted".
    log
        Whether the axis is logarithmic.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    levels = {name: list(table.index.unique(name)) for name in ("outcome", "quantity")}
    outcome = chosen(outcome, levels["outcome"])[0]
    rows = table.xs((outcome, chosen(quantity, levels["quantity"])[0]), level=list(levels))
    ax = _tall(ax, len(rows))
    rows = rows[["q2.5", "median", "q97.5"]].astype(float)
    _forest(ax, rows * (100 if quantity == "averted" else 1))
    if quantity == "scenario":
        base = table.xs((outcome, "baseline"), level=list(levels))["median"]
        ax.plot(base, range(len(rows)), "|", color=INK, markersize=12, label="As fitted")
        style.legend(ax, loc="lower right", bbox_to_anchor=(1, 1))
    else:
        ax.axvline(0, color=INK, linewidth=0.7)
    if log:
        log_axis(ax)
    unit = {"difference": ", change from the fit", "averted": " averted (%)"}.get(quantity, "")
    ax.set_xlabel(style.text(f"{outcome}{unit}: median and 95% interval"))
    return ax


def distributions(
    fit: Fit,
    outcome: str | None = None,
    scenarios: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The whole posterior distribution of an outcome, as fitted and under each scenario.

    Parameters
    ----------
    fit
        The fit.
    outcome
        One of the study's outcomes that is a number; by default the first.
    scenarios
        Names of the study's scenarios; by default all.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        Each density stands on its median and 95% credible interval. The axis is logarithmic if
        the values are positive and far apart.
    """
    fitted = fit.outcomes()
    numbers = [str(k) for k, v in fitted.items() if v.attrs.get("kind", "number") == "number"]
    if not numbers:
        raise EpibayesError("The study has no outcome that is a number. Declare one in `outcomes`.")
    name = chosen(outcome, numbers)[0]
    only = {name: str(fit.study.measures[name])}
    draws = {"As fitted": fitted[name].to_numpy().ravel()}
    for label in chosen(scenarios, list(fit.study.scenarios)):
        draws[label] = fit.outcomes(label, outcomes=only)[name].to_numpy().ravel()
    return ridges(draws, name, ax)


def ridges(draws: Mapping[str, np.ndarray], label: str, ax: Axes | None = None) -> Axes:
    """A density for each row of draws, over its median and 95% interval. The first is grey."""
    finite = {name: values[np.isfinite(values)] for name, values in draws.items()}
    table = pd.DataFrame({name: estimates(values) for name, values in finite.items()}).T
    least = min(values.min(initial=np.inf) for values in finite.values())
    log = least > 0 and table["q97.5"].max() > 20 * table["q2.5"].min()
    ax = _tall(ax, len(table) + 1)
    for row, values in enumerate(finite.values()):
        scaled = np.log(values) if log else values
        if len(scaled) and np.ptp(scaled) > 1e-9 * abs(scaled).max():
            x, density = _density(scaled, np.quantile(scaled, [0.002, 0.998]))
            look: dict[str, Any] = {
                "color": COLOURS[0] if row else GREY,
                "alpha": 0.35,
                "linewidth": 0,
            }
            ax.fill_between(np.exp(x) if log else x, row, row - 0.75 * density, **look)
    _forest(ax, table, INK, width=1)
    ax.axvline(table["median"].iloc[0], color=GREY, linewidth=0.7, zorder=0)
    ax.set_ylim(len(table) - 0.6, -1)
    if log:
        log_axis(ax)
    ax.set_xlabel(style.text(f"{label}: posterior density, median and 95% interval"))
    return ax


def sensitivity(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Sensitivity indices, with 95% credible intervals.

    Parameters
    ----------
    table
        What `Fit.sensitivity` returned.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ax = _tall(ax, len(table))
    _forest(ax, table)
    ax.axvline(0, color=INK, linewidth=0.7)
    ax.set_xlabel("Sensitivity index (% change for 1% in the parameter)")
    return ax
