"""Every figure and table of the paper."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.fangcang import beds
from epibayes.papers.fangcang.model import BREAKS, SYSTEM, study
from epibayes.papers.fangcang.scenarios import SCENARIOS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Exhibit, POSTERIOR = eb.plot.Exhibit, "given a posterior"
_LAST = "2022-06-15"
# By column of the data: the axis's label, and the paper's quantity.
_SERIES = {
    "confirmed": ("Cumulative confirmed, $H$", "cumsum(to_symptomatic + conversion)"),
    "asymptomatic": ("Cumulative asymptomatic, $AH$", "1 + cumsum(to_asymptomatic)"),
    "in_hospital": ("Confirmed cases in hospital, $H_2$", "H2"),
    "under_observation": ("Existing asymptomatic, $A + H_1$", "A + H1"),
}
_PERMANENT = (10_000, 30_000, 50_000)
_TOTALS = ("confirmed", "asymptomatic")
_SYMBOLS = {
    "H1": "H_1",
    "H2": "H_2",
    "infection": r"\beta_1, \beta_2",
    "to_asymptomatic": r"\eta\,\xi\sigma/(\xi+\sigma)",
    "to_symptomatic": r"(1-\eta)\,\xi\sigma/(\xi+\sigma)",
    "conversion": r"\omega",
    "sheltering": r"\delta",
    "self_healing": r"\lambda",
    "admission": r"\gamma",
    "mild_sheltering": r"\mu\theta",
    "mild_recovery": r"\mu(1-\theta)",
    "referral": r"\omega",
    "shelter_discharge": r"\alpha_1",
    "hospital_discharge": r"\alpha_2",
    "death": "d",
}


def _announced(column: str) -> pd.Series:
    values = shanghai.city()[column]
    return (values.cumsum() if column in _TOTALS else values)[:_LAST].dropna().rename("Announced")


def _series(fit: eb.Fit, ax: Axes, column: str, scenarios: Mapping[str, Any], **more: Any) -> None:
    label, expression = _SERIES[column]
    curves = {name: (expression, scenario) for name, scenario in scenarios.items()}
    seen = _announced(column)
    eb.plot.curves(fit, curves, published=fit.study.at(), data=seen, ylabel=label, ax=ax, **more)


def _panels(
    columns: tuple[str, ...], scenarios: Mapping[str, Any], fit: eb.Fit, figure: Figure, **more: Any
) -> None:
    for i, (ax, column) in enumerate(zip(figure.subplots(1, len(columns)), columns, strict=True)):
        _series(fit, ax, column, scenarios, legend=not i, **more)


def _existing(fit: eb.Fit, figure: Figure) -> None:
    ax, seen = figure.subplots(), _announced("under_observation")
    ax.bar(seen.index, seen, color="lightgrey", label="Announced")
    ax.axhline(255_000, color="black", linewidth=0.7, linestyle=":", label="The paper's peak")
    label, demand = _SERIES["under_observation"]
    curves, point = {"Posterior": demand}, fit.study.at()
    eb.plot.curves(fit, curves, published=point, until="2022-05-28", ylabel=label, ax=ax)


def _shelters(variants: Mapping[str, Mapping[str, Any]], _: eb.Fit, figure: Figure) -> None:
    """Shelter beds by PCHIP, as far as our knots go, against those under observation."""
    ax = figure.subplots()
    for label, how in {"As built": {}, **variants}.items():
        built = beds.shortage(beds.variant(**how))
        (line,) = ax.plot(built.daily["beds"][built.daily["known"]], linewidth=1.2, label=label)
        ax.plot(built.knots, "s", color=line.get_color(), markersize=3)
    seen = _announced("under_observation").rename("Existing asymptomatic infections")
    for date in pd.to_datetime(BREAKS[:2]):
        ax.axvline(date, color="grey", linewidth=0.7, linestyle=":")
    eb.plot.curves(None, {}, data=seen, ylabel="Shelter beds, or people", ax=ax)


def _hospitals(fit: eb.Fit, figure: Figure) -> None:
    ax, built = figure.subplots(), beds.shortage(beds.HOSPITALS, _announced("in_hospital"))
    known = built.daily["beds"][built.daily["known"]]
    ax.plot(known, color="#D55E00", linewidth=1.2, label="Designated beds")
    ax.plot(built.knots, "s", color="#D55E00", markersize=3)
    tight = {"color": "grey", "alpha": 0.15, "linewidth": 0, "label": "Short of beds, by the paper"}
    ax.axvspan(*pd.to_datetime(BREAKS[2:]), **tight)  # type: ignore[arg-type]
    _series(fit, ax, "in_hospital", {"Posterior": None})


def _diagram(_: eb.Fit, figure: Figure) -> None:
    eb.plot.system(SYSTEM, symbols=_SYMBOLS, ax=figure.subplots())


def _thresholds(fit: eb.Fit, figure: Figure) -> None:
    rates = {"delta": ("$\\delta_2$", 0.9373, 1.2), "beta1": ("$\\beta_{1b}$", 0.0467, 1.0)}
    number = {"R": "at(R_control, '2022-04-09')"}
    for ax, (name, (symbol, root, most)) in zip(figure.subplots(1, 2), rates.items(), strict=True):
        over = {name: np.geomspace(0.1 if name == "delta" else 0.01, most, 16)}
        ours, papers = (
            values.surface(over, outcomes=number, until="2022-04-09", progressbar=False)["R"]
            for values in (fit, study().at())
        )
        low, median, high = (ours.sel(statistic=key) for key in ("q2.5", "median", "q97.5"))
        ax.fill_between(over[name], low, high, alpha=0.18, color="#0072B2", linewidth=0)
        ax.plot(over[name], median, color="#0072B2", label="Posterior")
        ax.plot(over[name], papers.sel(statistic="mean"), "--", color="grey", label="Published")
        ax.plot(root, 1, "o", color="black", markersize=4, label=f"Published threshold, {root}")
        ax.axhline(1, color="black", linewidth=0.7)
        ax.set(xlabel=f"{symbol} (per day)", ylabel="$\\mathcal{R}_0$ in stage 2", ylim=(0, None))
        ax.legend(frameon=False)


def _permanent(fit: eb.Fit, figure: Figure) -> None:
    begins = beds.periods()["begins"]
    moves = {n: {BREAKS[0]: begins[f"permanent-{n}"]} for n in _PERMANENT}
    moves[50_000] = dict(SCENARIOS["permanent-50000"].move)
    readings = {"As in the paper": (), "Only sheltering moves": ("delta",)}
    for row, (title, only) in zip(figure.subplots(2, 2), readings.items(), strict=True):
        scenarios = {f"{n:,} beds": eb.Scenario(move=move, only=only) for n, move in moves.items()}
        for ax, column in zip(row, _TOTALS, strict=True):
            _series(fit, ax, column, scenarios, bands=False, legend=ax is row[0])
            ax.set_title(title)


def _totals(scenarios: Mapping[str, Any], **more: Any) -> Any:
    return functools.partial(_panels, _TOTALS, scenarios, **more)


def _beds(variants: Mapping[str, Mapping[str, Any]]) -> Any:
    return functools.partial(_shelters, variants)


_KNOTS = "It stops on 9 April, the last bed count that we found."
_PRIOR = "It follows the priors on δ."

EXHIBITS = (
    Exhibit("Fig. 1", "A timeline of variants", "out of reach", "It is background, and no result."),
    Exhibit(
        "Fig. 2",
        "Existing asymptomatic infections",
        POSTERIOR,
        "We found announced figures to 12 April only. The model's are not fitted to them.",
        draw=_existing,
    ),
    Exhibit("Fig. 3", "Shelter beds against demand", "recomputed", _KNOTS, draw=_beds({})),
    Exhibit(
        "Fig. 4",
        "Designated beds against inpatients",
        POSTERIOR,
        "The beds stop on 9 April, as we did not find the paper's counts for 30 April and 6 May.",
        draw=_hospitals,
    ),
    Exhibit("Fig. 5", "The flow diagram", "recomputed", draw=_diagram),
    Exhibit(
        "Fig. 6",
        "The fit to three series",
        POSTERIOR,
        "Bands are 95% credible intervals of the expected values.",
        draw=functools.partial(_panels, (*_TOTALS, "in_hospital"), {"Posterior": None}),
    ),
    Exhibit("Fig. 7", "The second stage's R0 against δ2 and β1b", POSTERIOR, draw=_thresholds),
    Exhibit(
        "Fig. 8",
        "Beds without the convention centre (NECC)",
        "recomputed",
        _KNOTS,
        draw=_beds({"Without the NECC": {"necc": None}}),
    ),
    Exhibit(
        "Fig. 9",
        "Cases without the NECC",
        POSTERIOR,
        _PRIOR,
        draw=_totals({"Without the NECC": "no-necc"}),
    ),
    Exhibit(
        "Fig. 10",
        "Beds if the NECC opens earlier or later",
        "recomputed",
        _KNOTS,
        draw=_beds({f"NECC on {day} April": {"necc": f"2022-04-{day:02}"} for day in (5, 13)}),
    ),
    Exhibit(
        "Fig. 11",
        "Cases if the NECC opens earlier or later",
        POSTERIOR,
        _PRIOR,
        draw=_totals({"NECC on 5 April": "necc-early", "NECC on 13 April": "necc-late"}),
    ),
    Exhibit(
        "Fig. 12",
        "Beds with a permanent shelter",
        "recomputed",
        _KNOTS,
        draw=_beds({f"{n:,} permanent": {"permanent": n} for n in _PERMANENT}),
    ),
    Exhibit(
        "Fig. 13",
        "Cases with a permanent shelter",
        POSTERIOR,
        "The paper gives no date for the shortage to begin. We derive it from the beds for 10,000 "
        "and 30,000, and searched for the one that gives its total for 50,000. Curves are medians.",
        draw=_permanent,
        height=5.2,
    ),
    Exhibit(
        "Fig. 14",
        "Cases if beds never run short",
        POSTERIOR,
        _PRIOR,
        draw=functools.partial(
            _panels, ("under_observation", "asymptomatic"), {"Never short": "never-short"}
        ),
    ),
    Exhibit("Table 1", "The initial state", POSTERIOR, "Only E(0) is estimated."),
    Exhibit("Table 2", "The rates", POSTERIOR, "The default fixes eight of its 22 estimates."),
    Exhibit("Table 3", "R0 in each stage", POSTERIOR),
    Exhibit("Table 4", "Sensitivity indices", POSTERIOR),
    Exhibit("Table 5", "The stages if the NECC opens earlier or later", "used as printed"),
    Exhibit("Table 6", "Beds for cities of other sizes", POSTERIOR),
)
