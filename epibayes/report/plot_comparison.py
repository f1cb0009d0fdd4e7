"""The forest plot of a paper's figures against one or several posteriors."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.drawing import style
from epibayes.drawing.style import COLOURS, GREY, INK
from epibayes.errors import EpibayesError
from epibayes.report import comparisons
from epibayes.report.plot_estimates import chosen, log_axis
from epibayes.workflow.side_by_side import compare_published

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epibayes.workflow.fit import Fit

_WIDEST = 50  # the largest ratio to a published value that is drawn to scale
_PUBLISHED = ["published", "published_low", "published_high"]
_POSTERIOR = ["q2.5", "median", "q97.5"]


def comparison(
    fit: Fit | Mapping[str, Fit] | pd.DataFrame,
    names: str | Sequence[str] | None = None,
    *,
    relative: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of published values and intervals against 95% credible intervals.

    Parameters
    ----------
    fit
        A fit; several fits of one paper, by label; or the table of `compare_published`.
    names
        The figures to show. "Rc" stands for every "Rc[...]". By default all that vary.
    relative
        Whether each row is divided by its published value, so that all share one logarithmic
        axis. Rows that cannot be, such as a zero, are then left out.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        A published bound is a triangle that points the way it allows. A dagger marks a figure
        whose agreement is no independent check, and the reason stands under the plot.
    """
    table = _long(fit)
    fits = table.index.unique("fit")
    varies = (table["q2.5"] < table["q97.5"]) & (table["verdict"] != "fixed")
    known = list(table[varies | (names is not None)].index.unique("name"))
    wanted = chosen(names, known)
    # A value that one fit holds fixed would look like perfect agreement beside another's interval.
    table = table[varies | ~varies.groupby(level="name").transform("any")].loc[wanted]
    values = table[[*_PUBLISHED, *_POSTERIOR]].astype(float)
    if relative:
        values = values.div(values["published"], axis=0)
        values = values[(values["median"] > 0) & np.isfinite(values["median"])]
    if values.empty:
        raise EpibayesError("None of these figures can be drawn as a ratio. Use relative=False.")
    rows = values.index.unique("name")
    ax = style.axes(ax, (7.5, height(len(rows), len(fits))))
    offsets = np.linspace(-0.5, 0.5, len(fits) + 3)[1:-1]
    relations = table["relation"].groupby(level="name").first()[rows]
    _published(ax, values.groupby(level="name").first().loc[rows], relations, offsets[0])
    if relative:
        _ratio_axis(ax, values)
    for i, label in enumerate(fits):
        own = values[values.index.get_level_values("fit") == label]
        y = rows.get_indexer(own.index.get_level_values("name")) + offsets[i + 1]
        colour = COLOURS[i % len(COLOURS)]
        ax.hlines(y, own["q2.5"].clip(lower=1e-9 if relative else None), own["q97.5"], colour, lw=2)
        text = f"{style.text(label)}: median and 95% interval"
        ax.plot(own["median"], y, "os^v"[i % 4], color=colour, markersize=4, label=text)
        if relative:
            _point_past_the_edges(ax, own["median"], y, colour)
    _label(ax, table.loc[rows, "note"], "Ratio to the published value" if relative else "Value")
    style.legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def height(rows: int, fits: int = 1) -> float:
    """The inches that a forest plot needs."""
    return 1.5 + rows * (0.14 + 0.09 * fits)


def _long(fit: Fit | Mapping[str, Fit] | pd.DataFrame) -> pd.DataFrame:
    if isinstance(fit, Mapping | list | tuple):
        return compare_published(fit)
    table = fit if isinstance(fit, pd.DataFrame) else fit.compare()
    if "fit" in table.index.names:
        return table
    return table.assign(fit="Posterior").set_index("fit", append=True)


def _published(ax: Axes, values: pd.DataFrame, relations: pd.Series, offset: float) -> None:
    y = np.arange(len(values)) + offset
    ax.hlines(y, values["published_low"], values["published_high"], color=INK, linewidth=2)
    kinds = {"=": ("D", ""), "<": ("<", " upper bound"), ">": (">", " lower bound")}
    for relation, (marker, text) in kinds.items():
        if (own := (relations == relation).to_numpy()).any():
            look: dict[str, Any] = {"color": INK, "markersize": 3.5 if relation == "=" else 6}
            ax.plot(values["published"][own], y[own], marker, label=f"Published{text}", **look)
    ax.xaxis.set_major_formatter(style.tick)


def _label(ax: Axes, notes: pd.Series, title: str) -> None:
    signs, footnotes = comparisons.marks(notes)
    marked = pd.Series(signs, notes.index).groupby(level="name", sort=False)
    labels = [f"{name} {''.join(dict.fromkeys(own))}".rstrip() for name, own in marked]
    ax.set_yticks(range(len(labels)), map(style.text, labels), fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)
    for row in range(1, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.08, linewidth=0, zorder=0)
    ax.set_xlabel(title)
    if footnotes:
        text = style.text("\n".join(textwrap.fill(note, 110) for note in footnotes))
        place: dict[str, Any] = {
            "xycoords": ("axes fraction", ax.xaxis.label),
            "textcoords": "offset points",
        }
        ax.annotate(text, (1, 0), (0, -6), ha="right", va="top", fontsize="x-small", **place)


def _ratio_axis(ax: Axes, ratios: pd.DataFrame) -> None:
    """A misprint of many orders must not squeeze every other row."""
    near = ratios[ratios["median"].between(1 / _WIDEST, _WIDEST)]
    ends = [*near.to_numpy()[near.to_numpy() > 0], 0.9, 1.1]
    ax.axvline(1, color=GREY, linewidth=0.7, zorder=0)
    ax.set_xscale("log")
    ax.set_xlim(max(min(ends), 1 / _WIDEST) / 1.1, min(max(ends), _WIDEST) * 1.1)
    log_axis(ax)


def _point_past_the_edges(ax: Axes, ratios: pd.Series, rows: np.ndarray, colour: str) -> None:
    low, high = ax.get_xlim()
    for y, ratio in zip(rows, ratios, strict=True):
        if not low < ratio < high:
            x, mark, side = (0, "← ", "left") if ratio < low else (1, "→ ", "right")
            place: dict[str, Any] = {
                "transform": ax.get_yaxis_transform(),
                "ha": side,
                "va": "center",
            }
            ax.text(x, y, f" {mark}{ratio:.2g}", color=colour, fontsize="x-small", **place)
