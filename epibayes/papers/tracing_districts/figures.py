"""The paper's figures of the districts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.tracing.figures import release_contours
from epibayes.papers.tracing_districts.data import BOUNDARY
from epibayes.papers.tracing_districts.results import surfaces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Exhibit, POSTERIOR = eb.plot.Exhibit, "given a posterior"


def _fitted(fit: eb.Fit, figure: Figure) -> None:
    seen, names = shanghai.districts().cumsum(), fit.study.coords["district"]
    for ax, name in zip(figure.subplots(4, 4, sharex=True).flat, names, strict=False):
        total = {name: f"cumsum(unit(cases, '{name}'))"}
        eb.plot.curves(fit, total, data=seen[name], until="2022-05-31", legend=False, ax=ax)
        ax.set_title(name.capitalize())
    figure.supylabel("Cumulative reported cases", fontsize=8)


def _releases(fit: eb.Fit, figure: Figure) -> None:
    axes, group = figure.subplots(2, 2), f"unit(cases, {', '.join(map(repr, BOUNDARY))})"
    apart = {name.capitalize(): (f"unit(cases, '{name}')", "one-at-a-time") for name in BOUNDARY}
    linked = {f"{day} May": (group, f"linked-{day}-may") for day in (11, 17, 24)}
    panels: dict[str, dict[str, Any]] = {
        "One district at a time": apart,
        "The group together": {**linked, "Never": group},
    }
    for ax, (title, curves) in zip(axes[0], panels.items(), strict=True):
        eb.plot.curves(
            fit,
            curves,
            ylabel="Cases per day",
            log=True,
            ax=ax,
            start="2022-05-08",
            until="2022-06-30",
        )
        ax.set_title(title)
    dates = pd.date_range("2022-05-08", "2022-05-29", freq="3D")
    levels = np.round(np.linspace(0.7, 1, 7), 2)
    grid = surfaces(fit, levels, dates, draws=100, progressbar=False)
    release_contours([grid], axes[1:], (1, "2022-05-17"))


def _claims(fit: eb.Fit) -> pd.DataFrame:
    table = fit.compare()
    return table[table["source"] == "Fig. 6"]


EXHIBITS = (
    Exhibit(
        "Fig. 3",
        "The fit in the 16 districts",
        POSTERIOR,
        "Circles are the announced totals, and bands are 95% credible intervals.",
        draw=_fitted,
        height=6,
    ),
    Exhibit(
        "Fig. 6",
        "The boundary group returns to normal contact",
        POSTERIOR,
        "It is conditional on the paper's tracing and diagnosis rates. The red point is the linked "
        "release on 17 May. Its claims come as a table.",
        draw=_releases,
        table=_claims,
        height=5.2,
    ),
    Exhibit(
        "Tables S1 to S5",
        "The districts' parameters and dates",
        "out of reach",
        "We did not have the supplement. The command districts gives ours.",
    ),
)
