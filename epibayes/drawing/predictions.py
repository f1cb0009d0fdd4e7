"""Data over the nested bands of their predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epibayes.arrays import Floats
from epibayes.drawing import style
from epibayes.drawing.style import COLOURS, GREY, INK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = (0.95, 0.8, 0.5)
_WIDE = 30  # how far the bands may rise above the data before a linear scale hides the data


@dataclass(frozen=True)
class Prediction:
    """Draws of a series, as (draw, row of `index`), with its data by date."""

    label: str
    index: pd.Index
    draws: Floats
    fitted: pd.Series
    others: pd.Series  # held out, or skipped

    def since(self, first: pd.Timestamp | float) -> Prediction:
        """The rows from `first` on."""
        kept = self.index >= first
        data = (self.fitted.loc[first:], self.others.loc[first:])  # type: ignore[misc]
        return Prediction(self.label, self.index[kept], self.draws[:, kept], *data)


def draw(ax: Axes, series: Prediction, log: bool | None, small: bool, legend: str) -> None:
    """Draw one series. Without `log`, the scale is linear unless that would hide the data."""
    usable = np.isfinite(series.draws).any(axis=0)
    index, draws = series.index[usable], series.draws[:, usable]
    draws = np.where(np.isfinite(draws), draws, np.nan)
    quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
    levels = [(1 + sign * band) / 2 for band in _BANDS for sign in (-1, 1)]
    *bounds, median = quantile(draws, [*levels, 0.5], axis=0)
    for low, high in zip(bounds[::2], bounds[1::2], strict=True):
        if len(index) == 1:
            ax.vlines(index, low, high, COLOURS[0], alpha=0.25, linewidth=8)
        ax.fill_between(index, low, high, color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.plot(index, median, color=COLOURS[0], linewidth=1.5, label=f"{legend} (50%, 80%, 95%)")
    size, others = 2 if small else 3, series.others.loc[: index[-1]]
    if len(series.fitted):
        ax.plot(series.fitted, "o", markersize=size, color=INK, label="Data")
    if len(others):
        ax.plot(others, "o", markersize=size, color=INK, mfc="none", mew=0.6, label="Not fitted")
    if len(series.fitted) and len(index) > 1 and series.fitted.index[-1] < index[-1]:
        last = series.fitted.index[-1]
        ax.axvline(last, color=INK, linewidth=0.8, linestyle="--", label="Last observation")
        ax.axvspan(last, index[-1], color=GREY, alpha=0.07, linewidth=0)
    seen = max([np.median(median), *series.fitted, *others])
    if log is None:
        log = bool(bounds[0].min() >= 0 and bounds[1].max() > _WIDE * max(seen, 1))
    elif not log and len(series.fitted):
        top = 1.05 * max(3 * seen, bounds[-1].max())
        ax.set_ylim(top=top if 0 < top < ax.get_ylim()[1] else None)
    style.time_axis(ax, index)
    style.count_axis(ax, series.label, log)
