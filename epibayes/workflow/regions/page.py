"""One page for all regions: their verdicts, their next values and a small plot of each."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epibayes.analysis import rounding
from epibayes.batches import Result
from epibayes.drawing import style
from epibayes.dynamics.clock import index_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS, _PER_FIGURE, _MOST_DRAWN = 4, 24, 240
_SHOWN = 30  # fitted rows in a plot


@dataclass(frozen=True, eq=False)
class Page:
    """What the page shows. `observed` gives the values of a region's series."""

    title: str
    headline: str
    notes: Sequence[str]
    series: Sequence[str]
    names: Mapping[str, str]
    table: pd.DataFrame
    between: pd.DataFrame
    results: Mapping[str, Result]
    observed: Callable[[str, str], pd.Series]


def draw_regions(fits: Page, series: str, regions: list[str], pyplot: bool = False) -> Figure:
    """A panel for each region, with its data, its fit, its nowcast and its forecast."""
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    columns = min(_COLUMNS, len(regions))
    rows = math.ceil(len(regions) / columns)
    figure = (plt.figure if pyplot else Figure)(
        figsize=(2.9 * columns, 2.0 * rows + 0.2), layout="constrained"
    )
    grid = [figure.add_subplot(rows, columns, i + 1) for i in range(len(regions))]
    for ax, region in zip(style.panels(grid, len(regions)), regions, strict=True):
        result, seen = fits.results[region], fits.observed(region, series).dropna()[-_SHOWN:]
        times, bands = index_of(result[f"band times:{series}"].tolist()), result[f"band:{series}"]
        first, last = (seen.index[0], seen.index[-1]) if len(seen) else (times[0], times[0])
        parts = ((times >= first) & (times <= last), style.GREY), (times >= last, style.COLOURS[0])
        for shown, colour in parts:
            low, lower, median, upper, high = bands[:, shown]
            for bounds in (low, high), (lower, upper):
                ax.fill_between(times[shown], *bounds, color=colour, alpha=0.22, linewidth=0)
            ax.plot(times[shown], median, color=colour, linewidth=1.2)
        ax.plot(seen.index, seen, ".", color=style.INK, markersize=4)
        if (final := result.get(f"nowcast:{series}")) is not None and final.size:
            when = index_of(result[f"nowcast times:{series}"].tolist())
            ax.vlines(when, *np.quantile(final, [0.025, 0.975], axis=0), color=style.COLOURS[1])
        late = " (not converged)" * (not result["diagnosis"]["converged"])
        ax.set_title(style.text(fits.names.get(region, region)) + late, fontsize=10, loc="left")
        style.count_axis(ax, "")
        ax.set_ylim(bottom=min(0, ax.get_ylim()[0]) if bands.min() < 0 else 0)
        if isinstance(times, pd.DatetimeIndex):
            style.few_dates(ax.xaxis)
        ax.tick_params(labelsize=7.5)
    return figure


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"


def _rows(fits: Page) -> list[dict[str, object]]:
    def shown(value: float) -> str:
        return "" if pd.isna(value) else rounding.number(value, 3)

    rows = []
    for region, row in fits.table.iterrows():
        cells = []
        for name in fits.series:
            latest, median, low, high = (
                shown(row.get(f"{name}_{key}", np.nan))
                for key in ("latest", "next", "next_q2.5", "next_q97.5")
            )
            cells += [latest, median, f"{low} to {high}" * bool(low)]
        cells += ["" if pd.isna(row["r_hat"]) else f"{row['r_hat']:.3f}", shown(row["ess_bulk"])]
        label = f"{fits.names[region]} ({region})" if region in fits.names else region
        rows.append({"label": label, "status": row["status"], "cells": cells})
    return rows


def render(fits: Page, command: str | None) -> str:
    """The page, which quotes `command` if there is one."""
    import jinja2

    drawn = list(fits.results)[:_MOST_DRAWN]
    figures = {
        series: [
            _embedded(draw_regions(fits, series, drawn[start : start + _PER_FIGURE]))
            for start in range(0, len(drawn), _PER_FIGURE)
        ]
        for series in fits.series
    }
    loader = jinja2.PackageLoader("epibayes.workflow.regions", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template("page.html").render(
        fits=fits,
        rows=_rows(fits),
        figures=figures,
        undrawn=len(fits.results) - len(drawn),
        troubles=fits.table.loc[fits.table["status"] != "converged", "verdict"].to_dict(),
        between=fits.between.map(rounding.number, digits=3).to_dict("index"),
        command=command,
    )
