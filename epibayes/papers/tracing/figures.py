"""Every figure and table of the paper. Those of the districts are in `tracing_districts`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.papers import shanghai
from epibayes.papers.tracing import control
from epibayes.papers.tracing.model import OUTCOMES, SERIES, SYSTEM, study
from epibayes.papers.tracing.scenarios import release
from epibayes.papers.tracing.sensitivity import critical_curve, table_2_sensitivity

if TYPE_CHECKING:
    from collections.abc import Sequence

    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Exhibit, POSTERIOR = eb.plot.Exhibit, "given a posterior"
_FIRST, _LAST, _JUNE = "2022-03-01", "2022-05-31", ("2022-06-01", "2022-06-30")
_DAILY, _TOTAL = "Reported cases per day", "Cumulative reported cases"
_TITLES = dict(zip(SERIES, ("Not quarantined", "Quarantined"), strict=True))
# A tile for each district, roughly where it lies: the rows run from north to south.
_TILES = (
    ("", "", "", "chongming"),
    ("jiading", "baoshan", "hongkou", "yangpu"),
    ("", "putuo", "jingan", "huangpu"),
    ("qingpu", "changning", "xuhui", "pudong"),
    ("", "songjiang", "minhang", ""),
    ("", "jinshan", "fengxian", ""),
)
_SYMBOLS = {
    **{name: f"{name[0]}_q" for name in ("Sq", "Eq", "Iq")},
    "infection": r"c\beta(1-q)",
    "traced_susceptible": r"c(1-\beta)q",
    "traced_infected": r"c\beta q",
    "onset": r"\sigma",
    "recovery": r"\gamma",
    "diagnosis": r"\delta",
    "release": r"\lambda",
    "quarantine_infection": r"\beta_q",
    "quarantine_onset": r"\sigma",
    "quarantine_diagnosis": r"\delta_q",
    "discharge": r"\gamma_H",
    "death": "d",
}


def _announced() -> pd.DataFrame:
    return shanghai.city().loc[_FIRST:, list(SERIES)]


def _june() -> pd.Series:
    return _announced().sum(axis=1)[slice(*_JUNE)].rename("Announced")


def _diagram(_: eb.Fit, figure: Figure) -> None:
    eb.plot.system(SYSTEM, symbols=_SYMBOLS, ax=figure.subplots())


def _data(_: eb.Fit, figure: Figure) -> None:
    grid, seen = figure.add_gridspec(2, 3, width_ratios=(1, 1, 1.25)), _announced()[:_LAST]
    cells = (grid[0, 0], grid[0, 1], grid[1, 0], grid[1, 1], grid[:, 2])
    axes = dict(zip("abcde", map(figure.add_subplot, cells), strict=True))
    for keys, values, label in (("ab", seen, _DAILY), ("cd", seen.cumsum(), _TOTAL)):
        for key, (name, title) in zip(keys, _TITLES.items(), strict=True):
            eb.plot.curves(None, {}, data=values[name], ylabel=label, legend=False, ax=axes[key])
            axes[key].set(title=title, xticks=pd.date_range(_FIRST, _LAST, freq="MS"))
    info = shanghai.district_info()
    rank = (info["population"] / info["area_km2"]).rank()
    tiles = axes["e"].imshow([[rank.get(k, np.nan) for k in row] for row in _TILES], cmap="YlOrRd")
    for (y, x), name in ((at, name) for at, name in np.ndenumerate(_TILES) if name):
        text, colour = f"{name.capitalize()}\n{rank[name]:.0f}", "white" if rank[name] > 11 else "k"
        axes["e"].text(x, y, text, ha="center", va="center", fontsize=5.5, color=colour)
    axes["e"].set_axis_off()
    figure.colorbar(tiles, label="Rank of population density", shrink=0.6, ticks=[1, 4, 8, 12, 16])


def _fitted(fit: eb.Fit, figure: Figure) -> None:
    axes, seen = figure.subplots(2, 2), _announced()
    for row, (label, form, values) in enumerate(
        [(_DAILY, "{}", seen), (_TOTAL, "cumsum({})", seen.cumsum())]
    ):
        for ax, (name, flow) in zip(axes[row], SERIES.items(), strict=True):
            eb.plot.curves(
                fit,
                {"Posterior": form.format(flow)},
                published=study().at(),
                data=values[name].rename("Announced"),
                start=_FIRST,
                until=_LAST,
                ylabel=label,
                legend=ax is axes[1, 1],
                ax=ax,
            )
            ax.set_title(_TITLES[name])


def _strategies(fit: eb.Fit, figure: Figure) -> None:
    axes = figure.subplots(2, 2, sharey="col")
    sources = {"At Table 1": (None, study().at()), "Posterior medians": (fit, None)}
    for row, (title, (ours, papers)) in zip(axes, sources.items(), strict=True):
        shared: dict[str, Any] = {"published": papers, "until": _JUNE[1], "bands": False}
        contact, cases = (
            {str(number): (name, f"strategy-{number}") for number in range(1, 17)}
            for name in ("c", "cases")
        )
        label = "Contact rate $c(t)$, per day"
        shared |= {"legend": False}
        eb.plot.curves(ours, contact, start="2022-04-28", ylabel=label, ax=row[0], **shared)
        eb.plot.curves(
            ours, cases, data=_june(), start=_JUNE[0], ylabel=_DAILY, log=True, ax=row[1], **shared
        )
        for ax in row:
            ax.set_title(title)
    axes[0, 0].set_ylim(0, 1.05 * max(ax.dataLim.y1 for ax in axes[:, 0]))
    axes[0, 1].set_ylim(0, 1.5 * max(ax.dataLim.y1 for ax in axes[:, 1]))
    handles = axes[0, 1].get_legend_handles_labels()
    figure.legend(*handles, title="Strategy", loc="outside right center", frameon=False)


def release_contours(
    surfaces: Sequence[xr.Dataset], axes: np.ndarray, point: tuple[float, str]
) -> None:
    """The risk of resurgence and June's cases over a release's level and date, as in Figs. 5 and 6.

    Parameters
    ----------
    surfaces
        Results of `Fit.surface`, over "level" and "date".
    axes
        Two for each, in rows.
    point
        The level and the date to mark.
    """
    named = [s.rename(level="Resumed activity, $\\phi_c$", date="Date, $t_N$") for s in surfaces]
    risks = [100 * surface["resurgence"] for surface in named]
    cases = [surface["june_cases"].sel(statistic="median") for surface in named]
    levels = [0, 5, *range(10, 101, 10)]
    eb.plot.contours(risks, "Risk of resurgence, $P$ (%)", levels=levels, ax=list(axes[:, 0]))
    eb.plot.contours(cases, "Cases in June, $I_{sum}$ (median)", log=True, ax=list(axes[:, 1]))
    for surface, row in zip(surfaces, axes, strict=True):
        for risk, look, text in ((0, ":", "= 0"), (0.05, "--", "≤ 5%")):
            curve = critical_curve(surface, risk)
            if curve.notna().any():
                row[0].plot(curve, look, color="#7CFC00", label=f"Highest with $P$ {text}")
        if row[0].lines:
            row[0].legend(loc="lower right", framealpha=0.4, facecolor="black", labelcolor="white")
        for ax in row:
            ax.plot(pd.Timestamp(point[1]), point[0], "o", color="red", markersize=4, clip_on=False)


def _releases(fit: eb.Fit, figure: Figure) -> str:
    levels = np.round([*np.arange(0.1, 0.75, 0.1), *np.arange(0.75, 1.01, 0.025)], 3)
    over = {"level": levels, "date": pd.date_range("2022-05-18", "2022-06-22", freq="7D")}
    outcomes = {name: OUTCOMES[name] for name in ("resurgence", "june_cases")}
    sources = {"Over Table 1's intervals": study().at().within_intervals(128), "Posterior": fit}
    surfaces = [
        values.surface(over, release, outcomes=outcomes, until=_JUNE[1], progressbar=False)
        for values in sources.values()
    ]
    axes = figure.subplots(2, 2)
    release_contours(surfaces, axes, (0.6, _JUNE[0]))
    for row, title in zip(axes, sources, strict=True):
        row[0].set_title(title)
        row[1].set_title(title)
    early = critical_curve(surfaces[0])[: _JUNE[0]]
    ends = " to ".join(dict.fromkeys(f"{level:g}" for level in (early.min(), early.max())))
    return (
        f"From 18 May to 1 June the critical curve in (a) is at {ends}. The paper has about 0.85."
    )


def _control(_: eb.Fit, figure: Figure) -> None:
    point = study().at()
    policies = {share: control.policy(point, 10, share) for share in control.DIAGNOSIS}
    cases, contact = figure.subplots(1, 2)
    inset: Axes = cases.inset_axes((0.42, 0.66, 0.56, 0.32))
    for share, policy in policies.items():
        daily, label = policy.outcome["median"], f"{share:g} $\\delta_3$"
        cases.plot(daily, linewidth=1)
        inset.plot(daily.iloc[:30], linewidth=0.8)
        rate = policy.levels.reindex(policy.levels.index.union(daily.index)).ffill()
        contact.step(rate.index, rate * point.evaluate("c1"), where="post", label=label)
    cases.axhline(10, color="black", linewidth=0.7, linestyle=":")
    days = pd.DataFrame(index=daily.index)
    eb.plot.curves(None, {}, data=days, ylabel=_DAILY, legend=False, ax=cases)
    eb.plot.curves(None, {}, data=_june(), legend=False, ax=inset)
    eb.plot.curves(None, {}, data=days, ylabel="Contact rate $c(t)$, per day", ax=contact)
    inset.tick_params(labelsize=5.5)
    cases.set_ylim(0, 20)
    contact.set_ylim(0, 42)
    contact.legend(title="Diagnosis rate", ncols=3, frameon=False, loc="upper center")


def _earlier(fit: eb.Fit, figure: Figure) -> None:
    sooner = {f"$\\tau$ = {days}": ("cases", f"earlier-{days}") for days in (3, 5, 7, 10, 14)}
    eb.plot.curves(
        fit,
        {"$\\tau$ = 0": "cases", **sooner},
        published=study().at(),
        start=_FIRST,
        until=_LAST,
        ylabel=_DAILY,
        bands=False,
        ax=figure.subplots(),
    )


EXHIBITS = (
    Exhibit("Fig. 1", "The flow diagram", "recomputed", draw=_diagram),
    Exhibit(
        "Fig. 2",
        "The data, and the districts by density",
        "recomputed",
        "The announced split starts on 5 March. Panel e is a schematic map with a tile for each "
        "district, ranked by the 2020 census.",
        draw=_data,
        height=3.8,
    ),
    Exhibit(
        "Fig. 3",
        "The city's fit",
        POSTERIOR,
        "Bands are 95% credible intervals of the expected values. Its 16 district panels come from "
        "the study tracing-districts.",
        draw=_fitted,
        height=4.6,
    ),
    Exhibit(
        "Fig. 4",
        "Contact and June's cases under 16 strategies",
        POSTERIOR,
        draw=_strategies,
        height=4.8,
    ),
    Exhibit(
        "Fig. 5",
        "The risk of resurgence and June's cases, by the level and date of a release",
        POSTERIOR,
        "The dotted green line is the critical curve, and the red point is strategy 4. The "
        "definition of a resurgence is ours.",
        draw=_releases,
        height=5,
    ),
    Exhibit(
        "Fig. 6",
        "The boundary group's release",
        POSTERIOR,
        "It comes from the study tracing-districts.",
    ),
    Exhibit(
        "Fig. 7",
        "Optimal control under a cap of 10 cases a day",
        "recomputed",
        "It is at Table 1's values, and the formulation is ours. The inset sets the first 30 days "
        "beside June's announced cases.",
        draw=_control,
        height=3.2,
    ),
    Exhibit("Table 1", "The estimates", POSTERIOR, "The death rate d is fixed."),
    Exhibit("Table 2", "June's cases and the risk under 16 strategies", POSTERIOR),
    Exhibit(
        "Table 2 sensitivity",
        "Table 2 over what Table 1 gives",
        "recomputed",
        "This table is ours.",
        table=lambda _: table_2_sensitivity(),
    ),
    Exhibit(
        "Fig. S3",
        "Every measure τ days earlier",
        POSTERIOR,
        "It follows the article's description. The curves are medians.",
        draw=_earlier,
    ),
    Exhibit(
        "Other supplementary figures and tables",
        "The districts' parameters, other caps and other diagnosis rates",
        "out of reach",
        "We did not have the supplement. What the article says of them is among the scenarios.",
    ),
)
