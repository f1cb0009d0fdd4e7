"""Every figure and table of the paper."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.aerosol.equations import SYSTEM
from epibayes.papers.aerosol.model import ASYMPTOMATIC, CONVERTED, SYMPTOMATIC

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Exhibit, POSTERIOR = eb.plot.Exhibit, "given a posterior"
_FIRST, _LAST = "2022-02-26", "2022-05-31"
# By column of the data: the axis's label, and the paper's running total.
_TOTALS = {
    "asymptomatic": ("Cumulative asymptomatic cases, $X$", f"1 + cumsum({ASYMPTOMATIC})"),
    "confirmed": ("Cumulative symptomatic cases, $Y$", f"cumsum({SYMPTOMATIC} + {CONVERTED})"),
}
_SYMBOLS = {
    **{name: f"{name[0]}_{name[1]}" for name in SYSTEM.compartments if len(name) == 2},
    "infection_s": r"\lambda",
    "infection_v": r"(1-\varphi)\lambda",
    "asymptomatic_s": r"(\sigma+d)(1-p)",
    "asymptomatic_v": r"(\sigma+d)(1-\eta p)",
    "symptomatic_s": r"(\sigma+d)p",
    "symptomatic_v": r"(\sigma+d)\eta p",
    **{f"conversion_{k}": r"\delta" for k in "sv"},
    **{f"sheltering_{k}": "a" for k in "sv"},
    **{f"admission_{k}": "b" for k in "sv"},
    "intensive_s": r"\omega\gamma_H",
    "intensive_v": r"\kappa\omega\gamma_H",
    "death_s": r"\mu\gamma_D",
    "death_v": r"\varepsilon\mu\gamma_D",
    "death_c": r"\pi\gamma_{cD}",
}


def _data(_: eb.Fit, figure: Figure) -> None:
    city = shanghai.city().loc[_FIRST:_LAST, list(_TOTALS)].rename(columns=str.capitalize)
    daily, total = figure.subplots(1, 2)
    eb.plot.curves(None, {}, data=city, ylabel="Cases per day", ax=daily)
    eb.plot.curves(None, {}, data=city.cumsum(), ylabel="Cumulative cases", ax=total)


def _diagram(_: eb.Fit, figure: Figure) -> None:
    eb.plot.system(SYSTEM, symbols=_SYMBOLS, ax=figure.subplots())


def _totals(
    scenarios: Mapping[str, str | None],
    fit: eb.Fit,
    figure: Figure,
    days: tuple[str, str] = (_FIRST, _LAST),
) -> str:
    """X and Y, as in Figs. 3 to 10. It returns what builds in their agreement with the paper."""
    seen = shanghai.city().loc[_FIRST:_LAST].cumsum()
    for ax, (column, (label, total)) in zip(figure.subplots(1, 2), _TOTALS.items(), strict=True):
        eb.plot.curves(
            fit,
            {name: (total, scenario) for name, scenario in scenarios.items()},
            published=fit.study.at(),
            data=seen[column].rename("Announced"),
            start=days[0],
            until=days[1],
            ylabel=label,
            bands=len(scenarios) < 3,
            legend=column == "asymptomatic",
            ax=ax,
        )
    return " ".join({figure.caveat for figure in fit.study.published if figure.estimate})


def _stage(number: int, name: str, first: str, last: str) -> eb.plot.Exhibit:
    draw = functools.partial(_totals, {"Posterior": None}, days=(first, last))
    note = "The band is the 95% credible interval of the expected total."
    return Exhibit(f"Fig. {number}", f"The fit {name}", POSTERIOR, note, draw=draw)


def _scenario(number: int, title: str, name: str, note: str = "") -> eb.plot.Exhibit:
    draw = functools.partial(_totals, {"Posterior median and 95%": name})
    return Exhibit(f"Fig. {number}", title, POSTERIOR, note, draw=draw)


_COVERAGE = {"72.6% vaccinated": None, "80%": "coverage-80", "90%": "coverage-90"}

EXHIBITS = (
    Exhibit("Fig. 1", "The announced cases", "recomputed", draw=_data),
    Exhibit(
        "Fig. 2",
        "The flow diagram",
        "recomputed",
        "The arrows to R are recoveries.",
        draw=_diagram,
        height=3.6,
    ),
    _stage(3, "before the lockdown", _FIRST, "2022-03-28"),
    _stage(4, "during the lockdown", "2022-03-28", "2022-04-30"),
    _stage(5, "in May", "2022-05-01", _LAST),
    _scenario(6, "No lockdown", "no-lockdown"),
    _scenario(
        7, "No aerosol transmission", "no-aerosol", "It follows the prior on the aerosol share."
    ),
    _scenario(8, "No further shelters", "no-shelters"),
    _scenario(9, "Adequate medical resources", "adequate-resources"),
    Exhibit(
        "Fig. 10",
        "Other vaccine coverage",
        POSTERIOR,
        "The text names only 72.6% and 100%. The curves are medians.",
        draw=functools.partial(_totals, {**_COVERAGE, "100%": "full-vaccination"}),
    ),
    Exhibit("Table 1", "The parameters' meanings", "used as printed"),
    Exhibit("Table 2", "The fixed values", "used as printed", "The rows 1/σ and 1/γ hold rates."),
    Exhibit("Table 3", "The first stage's estimates", POSTERIOR, "The default fixes d and a."),
    Exhibit(
        "Table 4", "The second stage's estimates", POSTERIOR, "The default fixes dm, r0 and t0."
    ),
    Exhibit("Table 5", "The third stage's estimates", POSTERIOR, "The default fixes ξ and d."),
)
