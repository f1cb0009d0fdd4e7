"""What all plots share: colours, axes and bands."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from epibayes.drawing import fonts
from epibayes.errors import EpibayesError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's palette, which survives every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#222222", "#888888"
_DASHES = ("-", "--", ":", "-.")


def look(i: int) -> dict[str, Any]:
    """The colour of the i-th curve, and a dash that tells it from others of that colour."""
    return {"colour": COLOURS[i % len(COLOURS)], "linestyle": _DASHES[i // len(COLOURS) % 4]}


def text(label: Any) -> str:
    """A user's name as literal text: Matplotlib would read dollars as mathematics."""
    fonts.cover(str(label))
    return str(label).replace("$", r"\$")


def panels(ax: Any, count: int, columns: int = 1, size: Sequence[float] = (7.5, 2.6)) -> Any:
    """`count` tidied axes in a flat array: those given, or new ones, each of `size` inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = min(columns, count)
        rows = math.ceil(count / columns)
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    found = np.array(ax, dtype=object).ravel()
    if len(found) < count:
        raise EpibayesError(f"This plot needs {count} axes, and was given {len(found)}.")
    for one in found[:count]:
        one.spines[["top", "right"]].set_visible(False)
    return found[:count]


def axes(ax: Axes | None = None, size: Sequence[float] = (7.5, 3.4)) -> Axes:
    """One tidied axes: that given, or a new one."""
    return panels(ax, 1, size=size)[0]


def fan(
    ax: Axes,
    index: Any,
    draws: Any,
    colour: str,
    label: str | None = None,
    inner: bool = True,
    **line: Any,
) -> None:
    """The median of (draws..., row), with its 95% band and, if `inner`, its 50% band."""
    values = np.asarray(draws, dtype=float).reshape(-1, len(index))
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    low, lower, median, upper, high = quantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    step: Literal["pre"] | None = "pre" if line.get("drawstyle") == "steps-pre" else None
    for bounds in [(low, high), (lower, upper)][: 1 + inner]:
        ax.fill_between(index, *bounds, color=colour, alpha=0.2, linewidth=0, step=step)
    ax.plot(index, median, color=colour, label=label, **{"linewidth": 1.5, **line})


def time_axis(ax: Axes, index: Any) -> None:
    """Real dates along the bottom, or plain times."""
    import matplotlib.dates

    ax.margins(x=0.01)
    if isinstance(pd.Index(index), pd.DatetimeIndex):
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(
            matplotlib.dates.ConciseDateFormatter(
                locator,
                formats=["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
                zero_formats=["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
                offset_formats=["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y"],
            )
        )
    else:
        ax.set_xlabel("Time")


def count_axis(ax: Axes, label: str, log: bool = False) -> None:
    """A vertical axis in plain numbers. A logarithmic one is linear below 1, so that it shows 0."""
    if log:
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ax.set_ylim(bottom=max(ax.dataLim.y0 / 1.5, 0))
    ax.yaxis.set_major_formatter(tick)
    ax.set_ylabel(text(label))


def tick(value: float, _: Any = None) -> str:
    """A tick's label, with no exponent or offset to miss."""
    return f"{value / 1e6:g}M" if 1e6 <= abs(value) < 1e12 else f"{value:,.6g}"


def per_row(index: pd.Index) -> str:
    """The interval that a row counts, such as " per day"."""
    gaps = set(np.round(np.diff(index) / (pd.Timedelta(days=1) if index.name == "date" else 1), 9))
    if index.name != "date" or len(gaps) != 1:
        return (
            " per month" if index.name == "date" and gaps <= {28, 29, 30, 31} else " per interval"
        )
    days = gaps.pop()
    return {1: " per day", 7: " per week"}.get(days, f" per {days:g} days")


def legend(ax: Axes, **options: Any) -> None:
    """A quiet legend; beside the plot if it is long."""
    long = len(ax.get_legend_handles_labels()[0]) > 6
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if long else {}
    ax.legend(**{"frameon": False, "fontsize": "small", **beside, **options})


def few_dates(axis: Any) -> None:
    """Day and month on an axis that has little room."""
    import matplotlib.dates

    most = 5 if axis.axis_name == "x" else 7
    axis.set_major_locator(matplotlib.dates.AutoDateLocator(minticks=2, maxticks=most))
    axis.set_major_formatter(matplotlib.dates.DateFormatter("%d %b"))
