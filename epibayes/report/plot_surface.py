"""An outcome over one or two policy settings."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.drawing import style
from epibayes.drawing.style import COLOURS
from epibayes.errors import EpibayesError, nearest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def surface(
    grid: Any, outcome: str | None = None, statistic: str = "median", *, ax: Axes | None = None
) -> Axes:
    """An outcome over one setting as a curve with its 95% band, or over two as a map.

    Parameters
    ----------
    grid
        What `Fit.surface` returned.
    outcome
        By default the first.
    statistic
        "median", "mean", "sd", "q2.5" or "q97.5".
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    outcome = str(outcome or next(iter(grid.data_vars)))
    for name, valid in ((outcome, grid.data_vars), (statistic, grid["statistic"].values)):
        if name not in valid:
            raise EpibayesError(f"The surface has no '{name}'. {nearest(name, valid)}")
    values = grid[outcome]
    settings = [dim for dim in values.dims if dim != "statistic" and values.sizes[dim] > 1]
    values = values.squeeze(drop=True)
    probability = "statistic" not in values.dims
    chosen = values if probability else values.sel(statistic=statistic)
    label = style.text(f"Probability of {outcome}" if probability else f"{outcome} ({statistic})")
    if len(settings) not in (1, 2):
        raise EpibayesError("A surface is drawn over one or two settings. Pick some with .sel().")
    ax = style.axes(ax, (5.5, 3.8))
    x = _positions(values, settings[-1])
    if len(settings) == 1:
        ax.plot(x, chosen, color=COLOURS[0], marker="o", markersize=3)
        if not probability:
            band = (values.sel(statistic=key) for key in ("q2.5", "q97.5"))
            ax.fill_between(x, *band, color=COLOURS[0], alpha=0.2, linewidth=0)
        if chosen.dtype.kind != "M":
            ax.yaxis.set_major_formatter(style.tick)
        ax.set_ylabel(label if probability else f"{label[:-1]}, 95% band)")
    else:
        _map(ax, x, _positions(values, settings[0]), chosen.to_numpy(), label, probability)
        ax.set_ylabel(style.text(settings[0]))
    for axis in (ax.xaxis, ax.yaxis):
        if "Date" in type(axis.get_major_locator()).__name__:
            style.few_dates(axis)
    ax.set_xlabel(style.text(settings[-1]))
    return ax


def _positions(values: Any, setting: str) -> Any:
    labels = values.get_index(setting)
    if isinstance(labels[0], str):
        with contextlib.suppress(ValueError):
            return pd.to_datetime(labels, format="ISO8601")
    return labels


def _map(ax: Axes, x: Any, y: Any, z: np.ndarray, label: str, probability: bool) -> None:
    import matplotlib.dates
    import matplotlib.ticker

    dated = z.dtype.kind == "M"
    z = np.ma.masked_invalid(matplotlib.dates.date2num(z) if dated else z)
    wide = not (dated or probability) and 0 < 30 * z.min() < z.max()
    scale = {"vmin": 0, "vmax": 1} if probability else {"norm": "log" if wide else "linear"}
    cells = ax.pcolormesh(x, y, z, shading="nearest", cmap="cividis", **scale)
    bar = ax.figure.colorbar(cells, ax=ax, label=label)
    if dated:
        style.few_dates(bar.ax.yaxis)
    else:
        if wide and z.max() < 1000 * z.min():
            bar.ax.yaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter(style.tick)
        bar.ax.yaxis.set_minor_formatter("")
