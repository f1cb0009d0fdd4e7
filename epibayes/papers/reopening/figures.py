"""Every figure and table of the paper. It fits nothing, so none of them needs a posterior."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import epibayes as eb
from epibayes.papers.reopening.experiments import run_scenarios

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Exhibit = eb.plot.Exhibit
SEED, _FIRST_WAVE = 1, slice(120)
# The paper's strategies (a) to (d).
STRATEGIES = {
    "test-2-days": "A test every 48 hours",
    "test-7-days": "Every 7 days",
    "test-14-days": "Every 14 days",
    "no-testing": "No testing or quarantine",
}
_STAGES = {"exposed": "$E$", "asymptomatic": "$I_{asym}$", "mild": "$I_{mild}$"}
_STAGES |= {"severe": "$I_{severe}$"}
_HEALTH = eb.System(
    e="S -> E: e_t * S",
    sigma1="E -> I_asym: sigma_1 * E",
    sigma2="E -> I_mild: sigma_2 * E",
    sigma3="I_mild -> I_severe: sigma_3 * I_mild",
    r1="I_asym -> R: r_1 * I_asym",
    r2="I_mild -> R: r_2 * I_mild",
    r3="I_severe -> R: r_3 * I_severe",
    d="I_severe -> D: d_t * I_severe",
    ri="R -> S: r_i * R",
    infected=["E", "I_asym", "I_mild", "I_severe"],
)


@functools.cache
def _runs(*scenarios: str) -> xr.Dataset:
    return run_scenarios(scenarios, seed=SEED, city="rescaled").data


def _bands(ax: Axes, curves: dict[str, xr.DataArray], ylabel: str) -> None:
    """The median and the 95% band of each curve over its runs."""
    for label, values in curves.items():
        low, median, high = values.quantile([0.025, 0.5, 0.975], "run")
        (line,) = ax.plot(values["day"], median, linewidth=1.2, label=label)
        ax.fill_between(values["day"], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="Day", ylabel=ylabel)
    ax.margins(x=0)
    ax.yaxis.set_major_formatter("{x:,.0f}")


def _threshold(cases: int, _: eb.Fit, figure: Figure) -> None:
    runs, axes = _runs(f"threshold-{cases}").squeeze("scenario"), figure.subplots(3, sharex=True)
    _bands(axes[0], {symbol: runs[name] for name, symbol in _STAGES.items()}, "Existing infections")
    _bands(axes[1], {"": runs["onsets"]}, "New cases per day")
    _bands(axes[2], {"": runs["onsets"].cumsum("day")}, "Cumulative cases")
    axes[0].legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.95))
    for ax in axes:
        ax.label_outer()


def _severe(_: eb.Fit, figure: Figure) -> None:
    ax, severe = figure.subplots(), _runs(*STRATEGIES)["severe"].sel(day=_FIRST_WAVE)
    _bands(ax, {text: severe.loc[name] for name, text in STRATEGIES.items()}, "Severe cases")
    ax.legend(frameon=False)


def _long_covid(_: eb.Fit, figure: Figure) -> None:
    runs = _runs(*STRATEGIES).sel(day=_FIRST_WAVE)
    names = [str(name) for name in runs if str(name).startswith("sequela_")]
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    for ax, (strategy, title) in zip(axes.flat, STRATEGIES.items(), strict=True):
        labels = (name.removeprefix("sequela_").replace("_", " ").capitalize() for name in names)
        curves = {label: runs[k].loc[strategy] for label, k in zip(labels, names, strict=True)}
        _bands(ax, curves, "People with the symptom")
        ax.set_title(title)
        ax.label_outer()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )


def _diagram(_: eb.Fit, figure: Figure) -> None:
    symbols = {f"I_{kind}": f"I_{{{kind}}}" for kind in ("asym", "mild", "severe")}
    symbols |= {f"sigma{i}": rf"\sigma_{i}" for i in "123"} | {f"r{i}": f"r_{i}" for i in "123"}
    symbols |= {"e": "e_{i,t}", "d": "d", "ri": "ri"}
    eb.plot.system(_HEALTH, symbols=symbols, ax=figure.subplots())


_RUNS = (
    "Curves are medians of 30 runs with 95% bands, rescaled to the city by head count. Most values "
    "are our estimates or assumptions."
)

EXHIBITS = (
    *(
        Exhibit(
            f"Fig. {number}",
            f"Lockdown above {cases:,} cases in a community, with a test every 48 hours",
            "recomputed",
            _RUNS if number == 1 else "It is drawn like Fig. 1.",
            draw=functools.partial(_threshold, cases),
            height=5,
        )
        for number, cases in enumerate((10, 100, 1000), 1)
    ),
    Exhibit(
        "Fig. 4",
        "Severe cases under the paper's four strategies",
        "recomputed",
        "It is drawn like Fig. 1.",
        draw=_severe,
    ),
    Exhibit(
        "Fig. 5",
        "Six symptoms of long COVID under those strategies",
        "recomputed",
        "It is drawn like Fig. 1, with the published share for each symptom.",
        draw=_long_covid,
        height=4.6,
    ),
    Exhibit(
        "Fig. 6",
        "The simulation's four steps",
        "out of reach",
        "It is a sketch without numbers. Its rescaling by distance is not in the article.",
    ),
    Exhibit("Fig. 7", "An agent's states of health", "recomputed", draw=_diagram),
    Exhibit("Table 1", "The notation", "used as printed"),
    Exhibit("Algorithm 1", "The daily steps", "used as printed", "It has several readings."),
)
