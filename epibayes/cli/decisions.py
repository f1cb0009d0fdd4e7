"""`epibayes control` and `epibayes beds`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

import epibayes as eb
from epibayes.cli import printing
from epibayes.cli.figures import fit_or_point, plot_option, save_plot
from epibayes.cli.studies import assignments
from epibayes.dynamics.clock import plain
from epibayes.papers.fangcang import beds as fangcang_beds
from epibayes.papers.tracing import control as tracing_control

_source = click.argument("source", metavar="DIR|STUDY")
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_scenario = click.option("--scenario", metavar="NAME", help="One of the study's, to act under.")


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None and value != ()}


@click.command()
@_source
@click.option("--parameter", metavar="NAME", help="What the policy sets.")
@click.option("--outcome", metavar="EXPRESSION", help="What is capped in every row.")
@click.option("--cap", "caps", type=float, multiple=True, metavar="N", help="Its limit.")
@click.option("--probability", type=float, metavar="P", help="For a fit; by default 0.95.")
@click.option("--from", "start", metavar="DATE", help="When the control begins.")
@click.option("--periods", type=int, metavar="N", help="By default 12.")
@click.option("--period", type=float, metavar="DAYS", help="By default 30.")
@click.option("--between", type=float, nargs=2, metavar="STRICTEST FREE", help="By default 0 1.")
@click.option("--scale", is_flag=True, default=None, help="Multiply the parameter; do not set it.")
@click.option("--hold", type=float, metavar="DAYS", help="The last level lasts this much longer.")
@click.option("--floor", type=float, metavar="N", help="The fewest infected; by default 1.")
@_scenario
@click.option("--draws", type=int, metavar="N", help="The most that the optimiser sees.")
@click.option(
    "--diagnosis", type=float, multiple=True, metavar="SHARE", help="For tracing: times delta3."
)
@plot_option
@_json
def control(
    source: str,
    parameter: str | None,
    outcome: str | None,
    caps: tuple[float, ...],
    diagnosis: tuple[float, ...],
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find piecewise-constant levels of a parameter that keep an outcome under a cap.

    For a saved fit, the cap holds with a posterior probability, which is verified on other draws.
    A STUDY is taken at its published parameters. For tracing, leave out --parameter and --outcome
    to get the paper's problem; --cap and --diagnosis may then be repeated.

    It needs CasADi: pip install 'epibayes[control]'.
    """
    fit, options = fit_or_point(source, as_json), _given(options)
    if fit.study.name == "tracing" and parameter is None and outcome is None:
        return _fig_7(fit, caps, diagnosis, options, plot, as_json)
    if parameter is None or outcome is None or len(caps) != 1:
        raise eb.EpibayesError(
            "Give --parameter, --outcome and one --cap, as in: --parameter beta --scale "
            "--outcome I --cap 100"
        )
    if diagnosis:
        raise eb.EpibayesError("--diagnosis is for the tracing paper's problem. Use --scenario.")
    return _policy(fit.control(parameter, outcome, caps[0], **options), plot, as_json)


def _record(policy: Any) -> dict[str, Any]:
    if isinstance(policy, Exception):
        return {"status": getattr(policy, "status", "failed"), "note": str(policy)}
    return {
        "status": policy.status,
        "levels": [{"from": plain(when), "level": level} for when, level in policy.levels.items()],
        "constant": policy.constant if policy.constant == policy.constant else None,
        **{key: getattr(policy, key) for key in ("cost", "probability", "held", "unseen", "notes")},
        "plug_in": policy.plug_in and _record(policy.plug_in),
    }


def _policy(policy: Any, plot: Path | None, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(_record(policy), indent=2))
    else:
        printing.paragraph(policy.verdict() + "\n")
        frame = policy.table()
        rows = ([printing.when(k), *(f"{x:.3f}" for x in row)] for k, row in frame.iterrows())
        printing.table(["from", *frame.columns], rows)
    save_plot("policy", policy, plot)


def _fig_7(
    fit: Any, caps: Any, diagnosis: Any, options: dict[str, Any], plot: Path | None, as_json: bool
) -> None:
    if "scenario" in options:
        raise eb.EpibayesError("With --scenario, give --parameter activity and --outcome cases.")
    if isinstance(fit, eb.Fit):  # each policy then takes a while
        caps, diagnosis = caps or (100,), diagnosis or (1,)
    caps, diagnosis = caps or tracing_control.CAPS, diagnosis or tracing_control.DIAGNOSIS
    if len(caps) == len(diagnosis) == 1:
        return _policy(tracing_control.policy(fit, caps[0], diagnosis[0], **options), plot, as_json)
    found = tracing_control.policies(fit, caps, diagnosis, **options)
    if as_json:
        records = [{"cap": c, "diagnosis": d, **_record(v)} for (c, d), v in found.items()]
        click.echo(json.dumps(records, indent=2))
    else:
        frame = tracing_control.table(found)
        figures = frame.select_dtypes("number")
        click.echo("Contact as a share of normal. Diagnosis is a share of delta3.")
        rows = (
            [
                f"{key[0]:,g}",
                f"{key[1]:g}",
                found[key].status,
                *(printing.number(x, 3) for x in row),
            ]
            for key, row in figures.iterrows()
        )
        printing.table(["cap", "diagnosis", "status", *figures.columns], rows, text=(2,))
        for (cap, share), error in found.items():
            if isinstance(error, Exception):
                printing.paragraph(f"- Cap {cap:,g}, diagnosis {share:g}: {error}")
    solved = {key: v for key, v in found.items() if v.status == "solved"}
    shown = [key for key in solved if len(diagnosis) == 1 or key[0] == min(solved)[0]]
    labelled = {f"Cap {cap:,g}, {share:g} δ3": solved[cap, share] for cap, share in shown}
    return save_plot("policy", labelled, plot)


@click.command()
@_source
@click.option("--demand", metavar="EXPRESSION", help="The beds in use; by default the study's.")
@click.option("--probability", type=float, multiple=True, metavar="P", help="0.5, 0.8 and 0.95.")
@click.option("--population", type=float, multiple=True, metavar="N", help="The city's size.")
@click.option("--scale", multiple=True, metavar="NAME", help="What grows with the population.")
@_scenario
@click.option("--until", metavar="DATE", help="The last date simulated.")
@click.option("--knot", multiple=True, metavar="DATE=BEDS", help="A point of the bed series.")
@click.option("--knots", type=click.Path(), metavar="FILE", help="A table of dates and beds.")
@click.option("--observed", type=click.Path(), metavar="FILE", help="A table of dates and demand.")
@click.option("--paper", is_flag=True, help="For fangcang: the scenarios that its beds imply.")
@plot_option
@_json
def beds(
    source: str,
    knot: tuple[str, ...],
    knots: str | None,
    observed: str | None,
    paper: bool,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Print the beds that suffice with each probability, for a city of a given size.

    With knots, join them by PCHIP and print the periods of shortage instead. A STUDY is taken at
    its published parameters. For fangcang, beds never run short and only S and E grow with the
    city, as in the paper.
    """
    options = _given(options)
    if knot and knots:
        raise eb.EpibayesError("Give --knot or --knots, not both.")
    supply = _column(knots) if knots else assignments(knot, "--knot") or None
    if knot and len(supply or ()) < len(knot):
        raise eb.EpibayesError("Two knots have the same date. Remove one.")
    demand = _column(observed) if observed else None
    allowed = () if paper or observed else ("demand", "scenario", "until")
    for key in (key for key in options if key not in allowed and (supply is not None or paper)):
        raise eb.EpibayesError(f"--{key} has no part in this question. Leave it out.")
    if observed and supply is None and not paper:
        raise eb.EpibayesError("--observed is compared with a bed series. Give --knot or --knots.")
    fit = fit_or_point(source, as_json)
    if paper:
        return _derived(fit, supply, demand, plot, as_json)
    if supply is None:
        return _needed(fit, options, plot, as_json)
    result = fit.shortage(supply, **options | ({} if demand is None else {"demand": demand}))
    if as_json:
        frame = result.daily.reset_index(names="date")
        printing.records(frame.assign(date=frame["date"].map(printing.when)))
    else:
        chance = printing.percent(result.probability)
        click.echo(f"Probability that {result.demand} exceeds the beds, within the knots: {chance}")
        rows = [
            [*map(printing.when, row[:2]), f"{row[2]:,.0f}", "meets unknown dates" * row[3]]
            for row in result.periods.itertuples(index=False)
        ]
        if rows:
            printing.table(["short from", "to", "largest shortfall", ""], rows, text=(0, 1, 3))
    return save_plot("shortage", result, plot)


def _column(file: str) -> Any:
    table = eb.read_table(file)
    if len(table.columns) != 1:
        raise eb.EpibayesError(
            f"{file} has the columns {', '.join(table.columns)}. Keep the dates and one other."
        )
    return table.iloc[:, 0]


def _needed(fit: Any, options: dict[str, Any], plot: Path | None, as_json: bool) -> None:
    own = fit.study.name == "fangcang"
    frame = fangcang_beds.needed(fit, **options) if own else fit.beds(**options)
    if as_json:
        printing.records(frame.reset_index())
    else:
        scenario = options.get("scenario", "never-short" * own)
        under = f", under the scenario {scenario}" if scenario else ""
        click.echo(f"Beds that cover the peak of {frame.attrs['demand']}{under}")
        rows = []
        for (population, chance), row in frame.iterrows():
            noise = f"{row.mc_low:,.0f} to {row.mc_high:,.0f}" if row.mc_low >= 0 else ""
            numbers = [f"{row.beds:,.0f}", noise, f"{row.per_100k:,.0f}"]
            rows.append([f"{population:,}", f"{chance:g}", *numbers])
        header = ["population", "probability", "beds", "Monte Carlo 95%", "per 100,000"]
        printing.table(header, rows, text=())
        printing.caveats(fit)
    if rising := frame["still_rising"].max():
        printing.paragraph(
            f"Warning: demand is highest in the last row in {printing.percent(rising)} of the "
            "draws. Give a later --until.",
            err=True,
        )
    save_plot("beds", frame, plot)


def _derived(fit: Any, knots: Any, demand: Any, plot: Path | None, as_json: bool) -> None:
    if fit.study.name != "fangcang":
        raise eb.EpibayesError(f"--paper is for fangcang, and this is '{fit.study.name}'.")
    dates, scenarios = fangcang_beds.periods(knots, demand), fangcang_beds.scenarios(knots, demand)
    frame = dates.map(lambda day: None if day != day else printing.when(day))
    results = {}
    if scenarios:
        table = fit.counterfactual(scenarios).xs("scenario", level="quantity")
        results = dict(table.xs("total_asymptomatic", level="outcome").iterrows())
    readings = {"all_rates": "", "shelter_only": "-shelter-only"}
    if as_json:
        for reading, end in readings.items():
            for key in ("q2.5", "median", "q97.5"):
                cells = (results.get(name + end, {}).get(key) for name in frame.index)
                frame[f"{reading}_{key}"] = list(cells)
        printing.records(frame.reset_index())
    else:
        click.echo("The shortage, and asymptomatic infections when the breaks move with it")
        rows = []
        for name, row in frame.iterrows():
            keys = (name + end for end in readings.values())
            totals = (printing.interval(results[key]) if key in results else "" for key in keys)
            rows.append([name, *row.fillna("not known"), *totals])
        header = ["scenario", *frame.columns, "all rates move", "only sheltering moves"]
        printing.table(header, rows, text=(0, 1, 2, 3))
        printing.caveats(fit)
    save_plot("shortage", fangcang_beds.shortage(knots, demand), plot)
