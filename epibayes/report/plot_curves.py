"""The pieces of a paper's figures: posterior curves beside published ones, data and contours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epibayes.drawing import style
from epibayes.drawing.style import GREY, INK
from epibayes.errors import EpibayesError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.contour import QuadContourSet

    from epibayes.specification.scenarios import Scenario
    from epibayes.workflow.fit import Fit
    from epibayes.workflow.point import Point

    Curve = str | tuple[str, str | Scenario | None]

_PALETTE = 6  # more curves than this take their colours from a continuous map


def curves(
    fit: Fit | None,
    quantities: Mapping[str, Curve],
    *,
    published: Point | None = None,
    data: pd.Series | pd.DataFrame | None = None,
    start: str | None = None,
    until: str | None = None,
    ylabel: str = "",
    log: bool = False,
    bands: bool = True,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Posterior curves over time, each beside the same at the published values, with the data.

    Parameters
    ----------
    fit
        The fit; or None, for the data or the published curves alone.
    quantities
        By label: an expression such as "cumsum(infection)", or an expression and a scenario.
        Without any, the data are added to what `ax` already shows.
    published
        The study at the published values, ``study.at()``. Its curves are dashed.
    data
        Observed values by date. The columns of a table take the curves' colours in turn.
    start, until
        The first and the last date shown.
    ylabel
        The vertical axis's label. It and the curves' labels may hold mathematics, as in "$H_2$".
    log
        Whether that axis is logarithmic.
    bands, legend
        Whether to draw the 95% credible bands of the expected values, and the legend.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ax, index = style.axes(ax), pd.Index([])
    for (label, curve), colour in zip(quantities.items(), _colours(len(quantities)), strict=True):
        expression, scenario = (curve, None) if isinstance(curve, str) else curve
        if fit is not None:
            values = fit.evaluate(expression, scenario, until=until)
            if values.ndim != 3:
                raise EpibayesError(f'"{expression}" is not one curve over time.')
            values = values.sel({values.dims[-1]: slice(start, until)})
            index = values.get_index(values.dims[-1])
            low, median, high = np.nanquantile(values, [0.025, 0.5, 0.975], axis=(0, 1))
            if bands:
                ax.fill_between(index, low, high, color=colour, alpha=0.18, linewidth=0)
            ax.plot(index, median, color=colour, linewidth=1.3, label=label)
        if published is not None:
            path = published.evaluate(expression, scenario, until=until).loc[start:until]
            index, look = path.index, {"label": label} if fit is None else {"dashes": (4, 2)}
            ax.plot(path, color=colour, linewidth=1, **look)
    if fit is not None and published is not None:
        ax.plot([], [], color=GREY, linewidth=1, dashes=(4, 2), label="At the published values")
    if data is not None:
        shown = pd.DataFrame(data).loc[start:until]
        index = shown.index if index.empty else index
        _dots(ax, shown, joined=not (quantities or ax.lines))
    style.time_axis(ax, index)
    style.count_axis(ax, "", log)
    ax.set_ylabel(ylabel)
    if not log:
        ax.set_ylim(bottom=0)
    if legend:
        style.legend(ax)
    return ax


def _colours(count: int) -> list[str]:
    import matplotlib

    if count <= _PALETTE:
        return list(style.COLOURS[:count])
    shades = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, count))
    return list(map(matplotlib.colors.to_hex, shades))


def _dots(ax: Axes, data: pd.DataFrame, joined: bool) -> None:
    colours = _colours(data.shape[1]) if data.shape[1] != 1 or joined else [INK]
    for (name, values), colour in zip(data.items(), colours, strict=True):
        look: dict[str, Any] = {
            "color": colour,
            "markersize": 2.6,
            "markerfacecolor": "none",
            "mew": 0.6,
        }
        ax.plot(values, "o-" if joined else "o", linewidth=0.6, label=style.text(name), **look)


def contours(
    grids: Sequence[xr.DataArray],
    label: str,
    *,
    levels: Sequence[float] | None = None,
    log: bool = False,
    ax: Sequence[Axes] | None = None,
) -> list[QuadContourSet]:
    """Filled contours of several grids, on one colour scale with one colour bar.

    Parameters
    ----------
    grids
        Each has two dimensions, such as one statistic of a variable of `Fit.surface`. The first
        runs up the plot, and the second across. Their names label the axes.
    label
        The colour bar's label.
    levels
        The contours' values; by default round ones that span all the grids.
    log
        Whether the default levels are evenly spaced in their logarithm.
    ax
        Axes, one for each grid; by default a new figure.

    Returns
    -------
    list
        Matplotlib's contours, whose `levels`, `cmap` and `norm` are that common scale.
    """
    import matplotlib.colors
    import matplotlib.ticker

    if not len(grids) or any(grid.ndim != 2 for grid in grids):
        raise EpibayesError("Give a list of grids with two dimensions. Pick those with .sel().")
    panels = style.panels(ax, len(grids), len(grids), (3.6, 3.2))
    low, high = min(float(grid.min()) for grid in grids), max(float(grid.max()) for grid in grids)
    if levels is None and log and low > 0:
        steps = np.outer(
            10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1.001), [1, 1.5, 2, 3, 5, 7]
        )
        ladder = steps.ravel()
        first, last = ladder.searchsorted(low, "right") - 1, ladder.searchsorted(high)
        levels = ladder[first : last + 1].tolist()
    if levels is None or len(levels) < 2:
        levels = list(matplotlib.ticker.MaxNLocator(12).tick_values(low, high))
    scale = {"levels": levels, "norm": matplotlib.colors.BoundaryNorm(levels, 256)}
    drawn = []
    for panel, grid in zip(panels, grids, strict=True):
        y, x = (grid.get_index(dim) for dim in grid.dims)
        drawn.append(panel.contourf(x, y, grid.to_numpy(), cmap="viridis", **scale))
        for axis, index in ((panel.xaxis, x), (panel.yaxis, y)):
            axis.set_label_text(str(index.name))
            if isinstance(index, pd.DatetimeIndex):
                style.few_dates(axis)
    bar = panels[0].figure.colorbar(drawn[0], ax=list(panels), label=label, aspect=25)
    bar.ax.yaxis.set_major_formatter(style.tick)
    return drawn
