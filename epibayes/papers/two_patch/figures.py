"""Every figure and table of the paper."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.papers.two_patch.model import reports, study
from epibayes.papers.two_patch.scenarios import (
    AFRESH,
    FIRST_DAY,
    LEAKS,
    PUDONG_LOCKDOWN,
    SCENARIOS,
    TESTING,
)
from epibayes.papers.two_patch.tables import surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Exhibit, POSTERIOR = eb.plot.Exhibit, "given a posterior"
_LAST_FITTED, _DAILY = "2022-04-21", "Reported cases per day"
_NEW = eb.Scenario(history=AFRESH)  # the fitted path itself would only repeat the data
_REGIONS = {"Pudong": "report_pudong", "Puxi": "report_puxi"}


def _by_region() -> pd.DataFrame:
    return reports().rename(columns=lambda name: f"{name.capitalize()}, announced")


def _reports(fit: eb.Fit | None, ax: Axes, curves: dict[str, Any], **options: Any) -> None:
    """Curves beside the paper's own, which are the expected flows at Table 3."""
    city = reports().sum(axis=1).rename("Announced")
    shared = {"published": study("poisson").at(), "data": city, "ylabel": _DAILY, "ax": ax}
    eb.plot.curves(fit, curves, **shared | options)


def _data(_: eb.Fit, figure: Figure) -> None:
    eb.plot.curves(None, {}, data=_by_region(), ylabel=_DAILY, ax=figure.subplots())


def _fitted(fit: eb.Fit, figure: Figure) -> None:
    for ax, (name, flow) in zip(figure.subplots(1, 2), _REGIONS.items(), strict=True):
        seen = reports()[name.lower()].rename("Announced")
        _reports(fit, ax, {"Posterior": (flow, _NEW)}, data=seen, until=_LAST_FITTED)
        ax.set_title(name)


def _held_out(fit: eb.Fit, figure: Figure) -> None:
    total, apart = figure.subplots(1, 2)
    _reports(fit, total, {"Shanghai": ("report", _NEW)})
    _reports(fit, apart, {k: (flow, _NEW) for k, flow in _REGIONS.items()}, data=_by_region())
    for ax in (total, apart):
        ax.axvline(pd.Timestamp(_LAST_FITTED), color="black", linewidth=0.7, linestyle=":")


def _campaign(fit: eb.Fit, figure: Figure) -> None:
    ax = figure.subplots()
    _reports(fit, ax, {"With the campaign": ("report", _NEW + SCENARIOS["campaign"])})
    days = pd.to_datetime(["2022-04-21 12:00", "2022-04-27 12:00"])
    ax.axvspan(*days, color="grey", alpha=0.15, linewidth=0)


def _leakage(fit: eb.Fit, figure: Figure) -> None:
    leaks = {f"$\\varepsilon$ = {leak}": ("report", f"leak-{leak}") for leak in LEAKS}
    curves = {"$\\varepsilon$ = 0": ("report", _NEW), **leaks}
    papers, ours = figure.subplots(1, 2, sharey=True)
    _reports(fit, ours, curves, published=None, legend=False, until="2022-05-15")
    _reports(None, papers, curves, until="2022-05-15")
    papers.set_title("At Table 3")
    ours.set_title("Posterior")


def _dates(fit: eb.Fit, figure: Figure) -> None:
    def millions(result: Any) -> Any:
        totals = surface(result).xs("scenario", level="quantity") / 1e6
        return totals.rename_axis(["Lockdown begins", "Blanket testing begins"]).to_xarray()

    papers, ours = millions(study("poisson").at())["mean"], millions(fit)
    grids = {"At Table 3": papers, "Posterior, 2.5%": ours["q2.5"]}
    grids |= {"Posterior median": ours["median"], "Posterior, 97.5%": ours["q97.5"]}
    axes = figure.subplot_mosaic("SSSTTT;aabbcc", per_subplot_kw={"S": {"projection": "3d"}})
    solid, *flat = axes.values()
    scale, *_ = eb.plot.contours(list(grids.values()), "Total infections (millions)", ax=flat)
    for ax, (title, grid) in zip(flat, grids.items(), strict=True):
        y, x = map(grid.get_index, grid.dims)
        ax.clabel(ax.contour(x, y, grid, 5, colors="white", linewidths=0.5), fontsize=6)
        ax.plot(pd.Timestamp(TESTING), pd.Timestamp(PUDONG_LOCKDOWN), "o", color="red", ms=3)
        ax.set(title=title, xticks=x[1::3])
    days = ((papers.get_index(dim) - pd.Timestamp(FIRST_DAY)).days for dim in papers.dims)
    lockdown, testing = np.meshgrid(*days, indexing="ij")
    solid.plot_surface(testing, lockdown, papers.to_numpy(), cmap=scale.cmap, norm=scale.norm)  # type: ignore[attr-defined]
    solid.set(title="At Table 3, in millions", xlabel="Testing, day", ylabel="Lockdown, day")


EXHIBITS = (
    Exhibit("Fig. 1", "Daily cases in Pudong and Puxi", "recomputed", draw=_data),
    Exhibit(
        "Fig. 2",
        "The fitted days, 19 March to 21 April",
        POSTERIOR,
        "Curves are posterior medians with 95% credible bands.",
        draw=_fitted,
    ),
    Exhibit(
        "Fig. 3",
        "The fitted and the held-out days",
        POSTERIOR,
        "The dotted line ends the fitted days.",
        draw=_held_out,
    ),
    Exhibit(
        "Fig. 4",
        "The testing campaign of 22 to 27 April",
        POSTERIOR,
        "The paper raises τ from 0.16 to 0.198 on the shaded days. We raise it in that proportion.",
        draw=_campaign,
    ),
    Exhibit(
        "Fig. 5",
        "A share ε of cross-river transmission goes on under lockdown",
        POSTERIOR,
        draw=_leakage,
    ),
    Exhibit(
        "Fig. 6",
        "Total infections by the dates of the two measures",
        POSTERIOR,
        "All panels share one colour scale. The red point marks the real dates, and day 0 is 19 "
        "March.",
        draw=_dates,
        height=5.2,
    ),
    Exhibit("Table 1", "The two populations", "used as printed"),
    Exhibit(
        "Table 2", "The priors", "used as printed", "Those of γ and τ follow the authors' script."
    ),
    Exhibit("Table 3", "The estimates", POSTERIOR, "By default σ is fixed at 1."),
)
